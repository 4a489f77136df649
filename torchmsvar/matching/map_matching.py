"""Map matching: placing a stretch of pings along a path, so that the stretch as a whole makes sense.

This is Viterbi's recursion. A ping is at one of its candidate places, or off the path. Going backwards or too
fast costs more the further it goes, up to the price of starting a new run. So a bus that drives back to the
origin is off the path, and one that goes round again restarts. Costs are minus log probabilities.

Each ping's forward message is kept, so new pings take one step each. The traceback stops where it meets the last one.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.ragged import Groups, as_records, joined
from torchmsvar.gtfs.paths import CANDIDATES
from torchmsvar.gtfs.patterns import Pattern
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.matching.stretches import SILENCE_SECONDS, Pings, Stretch

OFF_COST = 2.0  # As much as lying two standard deviations from the path.
TOP_SPEED = 33.0  # Metres a second, which is 120 km/h.

_RESTART_COST = 8.0  # Four pings off the path.
_NEXT_LAP_COST = 1.5  # From the end of a path to its start, which is less than one ping off it.
_END_METRES = 300.0  # A sparse feed's last ping of a lap may be this far from the end.
_LATE_START_COST = 0.1  # Settles the tie between the two ends of a loop.
_JITTER_METRES = 25.0  # A standing bus's fixes go back this far for nothing,
_METRES_BACK_PER_COST = 15.0  # and a restart is reached at about 150 m.
_SLACK_METRES = 120.0  # A few seconds' error in a ping's time, at top speed,
_METRES_AHEAD_PER_COST = 50.0  # and a restart is reached at about 500 m too far.

_OFF, _NOT_STARTED = CANDIDATES, CANDIDATES + 1
_STEP = np.dtype(
    [
        ("serial", "i8"),
        ("time", "f8"),
        ("cost", "f4", CANDIDATES),
        # For each candidate, and then for being off the path: the last place on the path, and when that was.
        ("place", "f4", _OFF + 1),
        ("off_since", "f8"),
        # For each state: the least total cost, the state before it on that sequence, and whether a run starts with it.
        ("total", "f4", _NOT_STARTED + 1),
        ("came_from", "i1", _NOT_STARTED + 1),
        ("restarts", "?", _NOT_STARTED + 1),
        ("state", "i1"),
    ],
    align=True,
)
_BEFORE_ANY = np.zeros(1, _STEP)
_BEFORE_ANY["total"][:, :_NOT_STARTED] = np.inf

_StepFields = dict[str, Shaped[np.ndarray, "*state step"]]
"""The fields of some steps, each in an array of its own, in which NumPy is several times faster."""
_CELL_METRES = 400.0  # About the distance between stops.
_MOST_GUESSES = 16  # Both ways of eight variants, which one bus may run in a day.


class PathPositions(NamedTuple):
    """The fixes of some tracks, concatenated: the pings that were placed on their paths."""

    ping: Int[np.ndarray, " fix"]
    along: Float[np.ndarray, " fix"]
    cost: Float[np.ndarray, " fix"]
    restarts: Bool[np.ndarray, " fix"]
    """Whether a run starts with each fix."""


class Track:
    """The Viterbi state of one stretch along one pattern, with a step for each ping. `match_tracks` fills it in."""

    def __init__(self, stretch: Stretch, pattern: Pattern, earlier: "Track | None") -> None:
        self.stretch = stretch
        self.pattern = pattern
        self.steps = _BEFORE_ANY[:0]
        if earlier is not None:
            old = earlier.steps[: len(stretch.pings)]
            same = old["serial"] == stretch.pings["serial"][: len(old)]
            self.steps = old if same.all() else old[: same.argmin()]

    @property
    def new_pings(self) -> Shaped[np.ndarray, " ping"]:
        """The pings that have no step yet."""
        return self.stretch.pings[len(self.steps) :]

    @property
    def last_step(self) -> Shaped[np.ndarray, "1"]:
        """The forward message that the new pings go on from."""
        return self.steps[-1:] if len(self.steps) else _BEFORE_ANY


def placed(tracks: Sequence[Track]) -> PathPositions:
    """Return where the tracks' likeliest state sequences put their pings."""
    steps = joined([track.steps for track in tracks])
    on = (steps["state"] < _OFF).nonzero()[0]
    state = steps["state"][on].astype(int)
    along = steps["place"][on, state].astype(float)
    return PathPositions(on, along, steps["cost"][on, state], steps["restarts"][on, state])


def match_tracks(tracks: Sequence[Track]) -> None:
    """Run the Viterbi recursion over the new pings of all tracks at once, in place."""
    if not tracks:
        return
    tracks = sorted(tracks, key=lambda track: track.pattern.number)
    new = Groups.of([track.new_pings for track in tracks])
    # Every track's first step is laid out, then every second one, and so on. The longest tracks come first in each
    # round, so that those still going are a slice.
    longest_first = np.argsort(-new.sizes, kind="stable")
    rounds = Groups(np.bincount(new.nth))
    of_ping = rounds.first[new.nth] + new.each(longest_first.argsort())
    steps = _with_candidates(tracks, of_ping)

    before = joined([tracks[track].last_step for track in longest_first.tolist()])
    last = {name: before[name].T for name in steps}
    length = np.array([track.pattern.path.ends[1] for track in tracks], np.float32)[longest_first]
    for rows in rounds.slices:
        going = rows.stop - rows.start
        step = {name: column[..., rows] for name, column in steps.items()}
        _forward({name: column[..., :going] for name, column in last.items()}, step, length[:going])
        last = step
    _trace_back(steps, rounds, of_ping[new.last[longest_first[: np.count_nonzero(new.sizes)]]])

    records = as_records({name: column.T for name, column in steps.items()}, _STEP)
    for track, rows in zip(tracks, new.slices, strict=True):
        known = len(track.steps)
        fresh = records.take(of_ping[rows])
        track.steps = joined([track.steps, fresh]) if known else fresh
        _meet_earlier_trace(track.steps, known)


def _with_candidates(tracks: Sequence[Track], of_ping: Int[np.ndarray, " ping"]) -> _StepFields:
    """Make blank steps, with candidate places and costs, for the new pings of tracks that are sorted by pattern."""
    found = []
    for pattern, of_pattern in groupby(tracks, lambda track: track.pattern):
        pings = joined([track.new_pings for track in of_pattern])
        found.append((pings["serial"], pings["time"], *pattern.path.candidates(pings["east"], pings["north"])))
    of_step = np.empty_like(of_ping)
    of_step[of_ping] = np.arange(len(of_ping))
    serial, time, along, cost = (np.concatenate(each, -1).take(of_step, -1) for each in zip(*found, strict=True))
    steps = {name: np.zeros((*_STEP[name].shape, len(of_ping)), _STEP[name].base) for name in _STEP.names or ()}
    steps["place"][:_OFF] = along
    return steps | {"serial": serial, "time": time, "cost": cost}


def _forward(last: _StepFields, step: _StepFields, length: Float[np.ndarray, " track"]) -> None:
    """Fill in one step of each track, from the step before."""
    here = step["place"][:_OFF]
    placed_at = np.empty((_OFF + 1, len(length)))
    placed_at[:_OFF] = last["time"]
    placed_at[_OFF] = last["off_since"]
    move, restarts = _moves(last["place"], here, (step["time"] - placed_at).astype(np.float32), length)

    started = last["total"][:_NOT_STARTED]
    least, best = _least(move + started[:, None])
    afresh = last["total"][_NOT_STARTED] + np.float32(_LATE_START_COST) * (here > length / 2)
    is_first = afresh <= least
    step["total"][:_OFF] = np.minimum(afresh, least) + step["cost"]
    step["came_from"][:_OFF] = np.where(is_first, _NOT_STARTED, best)
    step["restarts"][:_OFF] = is_first | _pick(restarts, best)

    # Being off the path remembers the last place on it.
    least, left = _least(started)
    step["total"][_OFF] = least + OFF_COST
    step["came_from"][_OFF] = left
    step["place"][_OFF] = _pick(last["place"], left)
    step["off_since"][:] = np.where(left == _OFF, last["off_since"], last["time"])

    step["total"][_NOT_STARTED] = last["total"][_NOT_STARTED] + OFF_COST
    step["came_from"][_NOT_STARTED] = _NOT_STARTED


def _moves(
    before: Float[np.ndarray, "state track"],
    here: Float[np.ndarray, "candidate track"],
    seconds: Float[np.ndarray, "state track"],
    length: Float[np.ndarray, " track"],
) -> tuple[Float[np.ndarray, "state candidate track"], Bool[np.ndarray, "state candidate track"]]:
    """Return the cost of each move, and whether it is so high that a new run starts."""
    ahead = here - before[:, None]
    within_reach = np.where(seconds > SILENCE_SECONDS, -np.inf, TOP_SPEED * seconds + _SLACK_METRES)
    backwards = (-_JITTER_METRES - ahead) / _METRES_BACK_PER_COST
    too_fast = (ahead - within_reach[:, None]) / _METRES_AHEAD_PER_COST
    cost = np.maximum(np.maximum(backwards, too_fast), 0)
    is_next_lap = (before > length - _END_METRES)[:, None] & (here < length / 2)
    discount = np.float32(_RESTART_COST - _NEXT_LAP_COST) * is_next_lap  # Twice as fast as `np.where`.
    restart = _RESTART_COST - discount
    return np.minimum(cost, restart), cost >= restart


def _least(costs: Float[np.ndarray, "state *rest"]) -> tuple[Float[np.ndarray, "*rest"], Int[np.ndarray, "*rest"]]:
    """Return the least cost, and the first state that has it. `argmin` is slow across so few states."""
    least = costs.min(axis=0)
    is_later = costs[0] > least
    state = is_later.astype(np.int8)
    for cost in costs[1:-1]:
        is_later &= cost > least
        state += is_later
    return least, state


def _pick(values: Shaped[np.ndarray, "state *rest"], state: Int[np.ndarray, "*rest"]) -> Shaped[np.ndarray, "*rest"]:
    return values.take(state.astype(int) * state.size + np.arange(state.size).reshape(state.shape))


def _trace_back(steps: _StepFields, rounds: Groups, final: Int[np.ndarray, " track"]) -> None:
    """Set each new step's state on the likeliest sequence, going back from each track's `final` step."""
    state = _least(steps["total"][:, final])[1]
    for rows in reversed(rounds.slices):
        going = state[: rows.stop - rows.start]
        steps["state"][rows] = going
        going[:] = _pick(steps["came_from"][:, rows], going)


def _meet_earlier_trace(steps: Shaped[np.ndarray, " step"], known: int) -> None:
    """Trace back through the first `known` steps, until the states agree with those of the earlier trace."""
    if not known:
        return
    states = steps["state"]
    came_from = steps["came_from"]
    state = came_from[known, states[known]] if known < len(steps) else steps["total"][-1].argmin()
    for step in range(known - 1, -1, -1):
        if states[step] == state:
            break
        states[step] = state
        state = came_from[step, state]


class PatternIndex:
    """A grid over the network, with the patterns that have a stop in or beside each cell."""

    def __init__(self, timetable: Timetable) -> None:
        self._timetable = timetable

    def patterns(self, pings: Pings, route: str) -> list[Pattern]:
        """Return the patterns that share most ground with some pings, of one route or, given "", of any."""
        patterns = self._timetable.routes[route] if route else self._timetable.patterns
        if route and len(patterns) <= _MOST_GUESSES:
            return patterns
        cells = np.unique(_cells(pings["east"], pings["north"])).tolist()
        serving = [number for cell in cells for number in self._serving.get(cell, ())]
        shared = np.bincount(np.array(serving, int), minlength=len(self._timetable.patterns))
        # A stable sort leaves the pattern with more trips first.
        ranked = sorted((each for each in patterns if shared[each.number]), key=lambda each: -shared[each.number])
        return ranked[:_MOST_GUESSES]

    @cached_property
    def _serving(self) -> dict[int, list[int]]:
        corners = _CELL_METRES / 2 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        serving = defaultdict(list)
        for pattern in self._timetable.patterns:
            around = self._timetable.places[pattern.stops, None] + corners
            for cell in np.unique(_cells(around[..., 0], around[..., 1])).tolist():
                serving[cell].append(pattern.number)
        return dict(serving)


def _cells(east: Float[np.ndarray, "*point"], north: Float[np.ndarray, "*point"]) -> Int[np.ndarray, "*point"]:
    return (east // _CELL_METRES).astype(np.int64) * 2**32 + (north // _CELL_METRES).astype(np.int64)
