"""When runs reached and left each stop, from where their fixes were. Any number of runs are timed together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.core.ragged import Groups, Rising, joined
from torchmsvar.matching.pieces import ORIGIN_METRES

_STOP_METRES = 20.0  # A stop reaches this far either way: a bus's length, and a fix's error.
_TERMINAL_METRES = 50.0  # A terminal has room for several buses.
_HAIR_METRES = 1e-3  # Keeps edges in order.
_DWELL_METRES = 70.0  # Between two pings, a stop takes about as long as this much more road would.
_LAYOVER_SECONDS = 120.0  # Longer than a red light.
# No time is given across a silence. A feed that is sparse throughout is allowed a gap like its usual one.
_SILENCE_SECONDS = 300.0
_USUAL_GAPS = 1.5
_LONGEST_GAP_SECONDS = 450.0
# Nor across a detour: this many pings off the path, or any number for this long.
_DETOUR_PINGS = 3
_DETOUR_SECONDS = 150.0


class Fixes(NamedTuple):
    """A run's pings on its path, in time order."""

    time: Float[np.ndarray, " fix"]
    along: Float[np.ndarray, " fix"]
    skipped: Int[np.ndarray, " fix"]
    """How many pings just before each fix were off the path."""


class EdgeCrossings(NamedTuple):
    """When a run crossed one edge of each stop: where its zone on the path begins, or where it ends."""

    time: Float[np.ndarray, " call"]
    """The time of the crossing, or NaN if the run has not crossed or did so unseen."""
    fix: Int[np.ndarray, " call"]
    """The first fix past the edge."""
    gap: Float[np.ndarray, " call"]
    """The seconds between that fix and the one before."""


class StopTimes(NamedTuple):
    """A run's times, and how far it has got."""

    arrival: EdgeCrossings
    departure: EdgeCrossings
    timed: range
    """The calls from the first that has a time to the last."""
    reached: int
    """The last stop that the bus has come to. One that is short of the origin counts as there."""
    covered: float
    """The share of the way from the stop `reached` to the next, or NaN while the bus is still at the stop."""
    place: Float[np.ndarray, " fix"]
    """Each fix's place: the number of a call on reaching its stop, and a half more on leaving it."""


def time_stops(
    fixes: Sequence[Fixes],
    stops: Sequence[Float[np.ndarray, " _call"]],
    loops: Sequence[tuple[float, float]],
    over: Sequence[bool],
) -> list[StopTimes]:
    """Interpolate runs' stop times. A bus arrives on coming within 20 m of a stop, and leaves on getting 20 m past.

    `loops` holds each run's `PatternPath.loops`, and `over` says whether each run has ended.
    """
    runs = Groups.of([each.time for each in fixes])
    calls = Groups.of(stops)
    every = Fixes(*map(joined, zip(*fixes, strict=True)))
    metres = joined(stops)

    lowest_ahead = runs.lowest_to_come(every.along)
    highest_behind = runs.highest_so_far(every.along)
    near_origin, near_end = np.maximum(ORIGIN_METRES, loops).T
    origin_slack = _origin_slack(runs, every.time, lowest_ahead, metres[calls.first], near_origin)
    end_slack = _end_slack(runs, every.time, highest_behind, metres[calls.last], near_end, np.array(over))
    edges = _edges(calls, metres, origin_slack, end_slack)
    enters, leaves = edges[::2], edges[1::2]
    # At the origin it is the last pass that counts, since a bus may go by on its way to lay over.
    at_origin = lowest_ahead.values <= runs.each(leaves[calls.first])
    along = np.where(at_origin, lowest_ahead.values, (lowest_ahead.values + highest_behind.values) / 2)

    place, both = _cross(runs, every._replace(along=along), Groups(2 * calls.sizes), edges)
    arrival = EdgeCrossings(*(field[::2] for field in both))
    departure = EdgeCrossings(*(field[1::2] for field in both))
    departure.time[calls.last] = np.nan
    was_waiting = (enters[calls.first] < along[runs.first]) & (along[runs.first] <= leaves[calls.first])
    arrival.time[calls.first[was_waiting]] = every.time[runs.first[was_waiting]]
    arrival.fix[calls.first[was_waiting]] = 0
    unseen = np.isnan(arrival.time)
    for field, later in zip(arrival, departure, strict=True):
        field[unseen] = later[unseen]

    has_entered = enters < calls.each(along[runs.last])
    reached = np.maximum(calls.sum(has_entered) - 1, 0)
    past_leaving = 2 * (place[runs.last] - reached) - 1
    covered = np.where(past_leaving > 0, past_leaving, np.nan)

    is_timed = ~np.isnan(arrival.time)
    first_timed = np.minimum(calls.first_where(is_timed), calls.last) - calls.first
    last_timed = np.maximum(calls.last_where(is_timed) - calls.first, -1)
    timed = map(range, first_timed.tolist(), (last_timed + 1).tolist())

    # Copies, so that a run that is kept does not keep all the others' memory.
    return [
        StopTimes(_copy(arrival, of_run), _copy(departure, of_run), span, call, share, place[rows].copy())
        for rows, of_run, span, call, share in zip(
            runs.slices, calls.slices, timed, reached.tolist(), covered.tolist(), strict=True
        )
    ]


def _copy(crossings: EdgeCrossings, calls: slice) -> EdgeCrossings:
    return EdgeCrossings(crossings.time[calls].copy(), crossings.fix[calls].copy(), crossings.gap[calls].copy())


def _origin_slack(
    runs: Groups,
    time: Float[np.ndarray, " fix"],
    lowest_ahead: Rising,
    origin: Float[np.ndarray, " run"],
    near: Float[np.ndarray, " run"],
) -> Float[np.ndarray, " run"]:
    """Return how far past the origin each bus laid over. Buses lay over near a terminal, rather than at its pole."""
    past = lowest_ahead.values - runs.each(origin)
    stood = _lays_over(runs, time, lowest_ahead, past < runs.each(near))
    stood[runs.first] = True
    slack = _greatest(runs, past, stood)
    return np.where(slack < near, slack, 0.0)


def _end_slack(
    runs: Groups,
    time: Float[np.ndarray, " fix"],
    highest_behind: Rising,
    end: Float[np.ndarray, " run"],
    near: Float[np.ndarray, " run"],
    over: Bool[np.ndarray, " run"],
) -> Float[np.ndarray, " run"]:
    """Return how far short of the last stop each bus ended its run, even if it has since pulled up to the pole."""
    short = runs.each(end) - highest_behind.values
    is_near = short < runs.each(near)
    ended = _lays_over(runs, time, highest_behind, is_near)
    came = highest_behind.search(np.arange(len(end)), highest_behind.values[runs.last] - 2 * _STOP_METRES, "left")
    ended[runs.last] = is_near[runs.last] & (over | (time[runs.last] - time[came] > _LAYOVER_SECONDS / 2))
    return _greatest(runs, short, ended)


def _greatest(
    runs: Groups, metres: Float[np.ndarray, " fix"], among: Bool[np.ndarray, " fix"]
) -> Float[np.ndarray, " run"]:
    """Return each run's greatest `metres` among some fixes, and at least zero."""
    greatest = np.zeros(len(runs.sizes))
    np.maximum.at(greatest, runs.of_row[among], metres[among])
    return greatest


def _lays_over(
    runs: Groups, time: Float[np.ndarray, " fix"], along: Rising, among: Bool[np.ndarray, " fix"]
) -> Bool[np.ndarray, " fix"]:
    """Mark the fixes, among some, at which the bus stays long enough for a layover."""
    rows = among.nonzero()[0]
    moved_on = along.search(runs.of_row[rows], along.values[rows] + 2 * _STOP_METRES, "left") - 1
    stays = np.zeros(len(time), bool)
    stays[rows] = time[moved_on] - time[rows] > _LAYOVER_SECONDS
    return stays


def _edges(
    calls: Groups,
    stops: Float[np.ndarray, " call"],
    origin_slack: Float[np.ndarray, " run"],
    end_slack: Float[np.ndarray, " run"],
) -> Float[np.ndarray, " edge"]:
    """Return where each stop begins and ends. A stop at a terminal's very place is passed on leaving or reaching it."""
    is_inner = np.ones(len(stops), bool)
    is_inner[calls.first] = is_inner[calls.last] = False
    at_origin = is_inner & (stops < calls.each(stops[calls.first]) + _STOP_METRES)
    at_end = is_inner & ~at_origin & (stops > calls.each(stops[calls.last]) - _STOP_METRES)
    is_apart = ~(at_origin | at_end)
    apart = Groups(calls.sum(is_apart))
    edges = np.empty((len(stops), 2))
    edges[is_apart] = _edges_apart(apart, stops[is_apart], origin_slack, end_slack)

    # Those that share a terminal's edge are a hair apart, and end or begin where it was.
    twin = at_origin.nonzero()[0]
    origin = calls.first[calls.of_row[twin]]
    to_come = calls.sum(at_origin)[calls.of_row[twin]] - (twin - origin)
    edges[twin] = edges[origin, 1:] - _HAIR_METRES * (2 * to_come[:, None] + [1, 0])
    edges[calls.first, 1] -= 2 * _HAIR_METRES * calls.sum(at_origin)
    twin = at_end.nonzero()[0]
    end = calls.last[calls.of_row[twin]]
    gone = calls.sum(at_end)[calls.of_row[twin]] - (end - twin)
    edges[twin] = edges[end, :1] + _HAIR_METRES * (2 * gone[:, None] + [0, 1])
    edges[calls.last, 0] += 2 * _HAIR_METRES * calls.sum(at_end)
    return edges.ravel()


def _edges_apart(
    calls: Groups,
    stops: Float[np.ndarray, " call"],
    origin_slack: Float[np.ndarray, " run"],
    end_slack: Float[np.ndarray, " run"],
) -> Float[np.ndarray, "call 2"]:
    """Return the edges of stops at distinct places. A stop takes at most two fifths of a link, a terminal four."""
    origin, end = calls.first, calls.last
    room = 0.4 * (stops[1:] - stops[:-1])
    reach = np.minimum(_STOP_METRES, room)
    edges = np.empty((len(stops), 2))
    enters, leaves = edges.T
    enters[1:] = stops[1:] - reach
    enters[origin] = stops[origin] - _TERMINAL_METRES
    enters[end] = stops[end] - np.minimum(_TERMINAL_METRES + end_slack, 2 * room[end - 1])
    leaves[:-1] = stops[:-1] + reach
    leaves[origin] = stops[origin] + np.minimum(_TERMINAL_METRES + origin_slack, 2 * room[origin])
    leaves[:-1] = np.minimum(leaves[:-1], enters[1:] - _HAIR_METRES)
    leaves[end] = stops[end] + _TERMINAL_METRES
    return edges


def _cross(
    runs: Groups, fixes: Fixes, edges: Groups, metres: Float[np.ndarray, " edge"]
) -> tuple[Float[np.ndarray, " fix"], EdgeCrossings]:
    """Return each fix's place among the edges, and each edge's time among the fixes, which never go back."""
    first, last = edges.each(runs.first), edges.each(runs.last)
    after = runs.rising(fixes.along).search(edges.of_row, metres, "right")
    place = _places(runs, fixes.along, edges, metres, after)

    seen = (after > first) & (after <= last)
    after = np.minimum(after, last)
    before = np.maximum(after - 1, first)
    gap = fixes.time[after] - fixes.time[before]
    skipped = fixes.skipped[after]
    detour = (skipped >= _DETOUR_PINGS) | ((skipped > 0) & (gap > _DETOUR_SECONDS))
    sure = seen & ~detour & (gap <= edges.each(_longest_gap(runs, fixes.time, edges.max(gap))))

    start = _with_dwells(fixes.along[before], place[before])
    end = _with_dwells(fixes.along[after], place[after])
    share = (_with_dwells(metres, edges.nth / 2) - start) / np.maximum(end - start, 1e-6)
    time = np.where(sure, fixes.time[before] + share.clip(0, 1) * gap, np.nan).round()
    return place, EdgeCrossings(time, after - first, gap)


def _places(
    runs: Groups,
    along: Float[np.ndarray, " fix"],
    edges: Groups,
    metres: Float[np.ndarray, " edge"],
    fix_after: Int[np.ndarray, " edge"],
) -> Float[np.ndarray, " fix"]:
    """Return each fix's place, interpolated so that the nth edge of a run is at place n / 2."""
    behind = np.bincount(fix_after, minlength=len(along))[: len(along)].cumsum() - 1
    first = runs.each(edges.first)
    behind = behind.clip(first, runs.each(edges.last - 1))
    share = (along - metres[behind]) / (metres[1:] - metres[:-1])[behind]
    return (behind - first + share.clip(0, 1)) / 2


def _with_dwells(along: Float[np.ndarray, " edge"], place: Float[np.ndarray, " edge"]) -> Float[np.ndarray, " edge"]:
    """Return the distance by which time is shared between two fixes, with each stop counting as so much more road."""
    call = np.floor(place)
    return along + _DWELL_METRES * (call + np.minimum(2 * (place - call), 1))


def _longest_gap(
    runs: Groups, time: Float[np.ndarray, " fix"], widest: Float[np.ndarray, " run"]
) -> Float[np.ndarray, " run"]:
    """Return each run's longest gap to interpolate across. It is worked out only if the `widest` might be too long."""
    longest = np.full(len(widest), _SILENCE_SECONDS)
    for run in (widest > _SILENCE_SECONDS).nonzero()[0]:
        gaps = np.sort(np.diff(time[runs.first[run] : runs.last[run] + 1]))
        usual = gaps[(len(gaps) - 1) // 2]
        longest[run] = min(max(_SILENCE_SECONDS, _USUAL_GAPS * usual), _LONGEST_GAP_SECONDS)
    return longest
