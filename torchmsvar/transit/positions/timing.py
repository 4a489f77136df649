"""When a run reached and left each stop, from where its fixes were."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.positions.pieces import ORIGIN_METRES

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
    """How many pings just before each were off the path."""


class Crossings(NamedTuple):
    """When a run crossed one edge of each stop."""

    time: Float[np.ndarray, " call"]
    """NaN if it has not, or did so unseen."""
    fix: Int[np.ndarray, " call"]
    """The fix that first showed it."""
    gap: Float[np.ndarray, " call"]
    """The seconds from the fix before that."""


class StopTimes(NamedTuple):
    """A run's times, and how far it has got."""

    arrival: Crossings
    departure: Crossings
    passed: Bool[np.ndarray, " call"]
    """The stops between the first fix and the last."""
    reached: int
    """The last stop that the bus has come to. One that is short of the origin counts as there."""
    covered: float
    """The share of the way from there to the next, or NaN while it is still at the stop."""
    place: Float[np.ndarray, " fix"]
    """As in a `Trail`."""


def time_stops(fixes: Fixes, stops: Float[np.ndarray, " call"], over: bool) -> StopTimes:
    """A bus arrives on coming within 20 m of a stop, and leaves on getting 20 m past. `over` says that it is done."""
    lowest_ahead = np.minimum.accumulate(fixes.along[::-1])[::-1]
    highest_behind = np.maximum.accumulate(fixes.along)
    slack = _origin_slack(fixes, lowest_ahead, stops), _end_slack(fixes, highest_behind, stops, over)
    edges = _edges(stops, *slack)
    enters, leaves = edges[::2], edges[1::2]
    # At the origin it is the last pass that counts, since a bus may go by on its way to lay over.
    along = np.where(lowest_ahead <= leaves[0], lowest_ahead, (lowest_ahead + highest_behind) / 2)

    # Time is shared between two fixes by distance, with each stop counting as so much more road.
    dwells = _DWELL_METRES * ((np.arange(len(edges)) + 1) // 2)
    effort = along + np.interp(along, edges, dwells)
    both = _cross(fixes, along, effort, edges, edges + dwells)
    arrival = Crossings(*(field[::2] for field in both))
    departure = Crossings(*(field[1::2] for field in both))

    departure.time[-1] = np.nan
    if enters[0] < along[0] <= leaves[0]:  # It was already waiting at the origin.
        arrival.time[0] = fixes.time[0]
        arrival.fix[0] = 0
    unseen = np.isnan(arrival.time)
    for field, later in zip(arrival, departure, strict=True):
        field[unseen] = later[unseen]

    reached = max(0, int(np.searchsorted(enters, along[-1])) - 1)
    covered = np.nan
    if reached < len(stops) - 1 and along[-1] > leaves[reached]:
        covered = (along[-1] - leaves[reached]) / (enters[reached + 1] - leaves[reached])
    passed = (enters < along[-1]) & (leaves >= along[0])
    place = np.interp(along, edges, np.arange(len(edges)) / 2)
    return StopTimes(arrival, departure, passed, reached, float(covered), place)


def _origin_slack(fixes: Fixes, lowest_ahead: Float[np.ndarray, " fix"], stops: Float[np.ndarray, " call"]) -> float:
    """Buses lay over near a terminal, rather than at its pole. This is how far past the origin this one did."""
    past = lowest_ahead - stops[0]
    stood = (past < ORIGIN_METRES) & _lays_over(fixes.time, lowest_ahead)
    slack = max(0.0, past[0], past[stood].max(initial=0))
    return slack if slack < ORIGIN_METRES else 0.0


def _end_slack(
    fixes: Fixes, highest_behind: Float[np.ndarray, " fix"], stops: Float[np.ndarray, " call"], over: bool
) -> float:
    """How far short of the last stop a bus has ended its run, even if it has since pulled up to the pole."""
    short = stops[-1] - highest_behind
    ended = _lays_over(fixes.time, highest_behind)
    came = np.argmax(short <= short[-1] + 2 * _STOP_METRES)
    ended[-1] = over or fixes.time[-1] - fixes.time[came] > _LAYOVER_SECONDS / 2
    return short[ended & (short < ORIGIN_METRES)].max(initial=0)


def _lays_over(time: Float[np.ndarray, " fix"], along: Float[np.ndarray, " fix"]) -> Bool[np.ndarray, " fix"]:
    """Whether a bus that never goes back stays long at each of its places."""
    moved_on = np.searchsorted(along, along + 2 * _STOP_METRES) - 1
    return time[moved_on] - time > _LAYOVER_SECONDS


def _edges(stops: Float[np.ndarray, " call"], origin_slack: float, end_slack: float) -> Float[np.ndarray, " edge"]:
    """Where each stop begins and ends. One at the very place of a terminal is passed on leaving or reaching that."""
    at_origin = int((stops[1:-1] < stops[0] + _STOP_METRES).sum())
    at_end = int((stops[1 + at_origin : -1] > stops[-1] - _STOP_METRES).sum())
    apart = np.r_[stops[0], stops[1 + at_origin : -1 - at_end], stops[-1]]
    edges = _edges_apart(apart, origin_slack, end_slack)
    after_origin = edges[1] + _HAIR_METRES * np.arange(-2 * at_origin, 1)
    before_end = edges[-2] + _HAIR_METRES * np.arange(2 * at_end + 1)
    return np.r_[edges[0], after_origin, edges[2:-2], before_end, edges[-1]]


def _edges_apart(
    stops: Float[np.ndarray, " call"], origin_slack: float, end_slack: float
) -> Float[np.ndarray, " edge"]:
    """A stop takes at most two fifths of a link, or a terminal four fifths."""
    room = 0.4 * np.diff(stops)
    reach = np.minimum(_STOP_METRES, room)
    enters = stops - np.append(_TERMINAL_METRES, reach)
    leaves = stops + np.append(reach, _TERMINAL_METRES)
    enters[-1] = stops[-1] - min(_TERMINAL_METRES + end_slack, 2 * room[-1])
    leaves[0] = stops[0] + min(_TERMINAL_METRES + origin_slack, 2 * room[0])
    leaves[:-1] = np.minimum(leaves[:-1], enters[1:] - _HAIR_METRES)
    return np.stack([enters, leaves], axis=1).ravel()


def _cross(
    fixes: Fixes,
    along: Float[np.ndarray, " fix"],
    effort: Float[np.ndarray, " fix"],
    edges: Float[np.ndarray, " edge"],
    effort_at_edges: Float[np.ndarray, " edge"],
) -> Crossings:
    after = np.searchsorted(along, edges, "right")
    seen = (after > 0) & (after < len(along))
    after = after.clip(max=len(along) - 1)
    before = (after - 1).clip(0)
    gap = fixes.time[after] - fixes.time[before]
    skipped = fixes.skipped[after]
    detour = (skipped >= _DETOUR_PINGS) | ((skipped > 0) & (gap > _DETOUR_SECONDS))
    sure = seen & ~detour & (gap <= _longest_gap(fixes.time))
    share = (effort_at_edges - effort[before]) / np.maximum(effort[after] - effort[before], 1e-6)
    return Crossings(np.where(sure, fixes.time[before] + share.clip(0, 1) * gap, np.nan).round(), after, gap)


def _longest_gap(time: Float[np.ndarray, " fix"]) -> float:
    gaps = np.sort(np.diff(time))
    usual = gaps[(len(gaps) - 1) // 2] if len(gaps) else 0.0
    return min(max(_SILENCE_SECONDS, _USUAL_GAPS * usual), _LONGEST_GAP_SECONDS)
