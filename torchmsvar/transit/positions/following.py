"""Placing a stretch of pings along a path, so that the stretch as a whole makes sense.

This is Viterbi's recursion. A ping is at one of its candidate places, or off the path. Going backwards or too
fast costs more the further it goes, up to the price of starting a new run. So a bus that drives back to the
origin is off the path, and one that goes round again restarts. Costs are minus log probabilities.

Each ping's forward message is kept, so new pings take one step each. The way back stops where it meets the last one.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.transit.positions.vehicles import SILENCE_SECONDS, Stretch
from torchmsvar.transit.timetable.paths import CANDIDATES
from torchmsvar.transit.timetable.patterns import Pattern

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
_PINGS_AT_ONCE = 100_000  # Bounds the memory of the search for candidates.

_OFF, _NOT_STARTED = CANDIDATES, CANDIDATES + 1
_STEP = np.dtype(
    [
        ("serial", "i8"),
        ("time", "f8"),
        ("cost", "f4", CANDIDATES),
        # For each candidate, and then for being off the path: the last place on the path, and when that was.
        ("place", "f4", _OFF + 1),
        ("off_since", "f8"),
        # For each state: the least total cost, the state before it on that way, and whether a run starts with it.
        ("total", "f4", _NOT_STARTED + 1),
        ("came_from", "i1", _NOT_STARTED + 1),
        ("restarts", "?", _NOT_STARTED + 1),
        ("state", "i1"),
    ]
)
_BEFORE_ANY = np.zeros(1, _STEP)
_BEFORE_ANY["total"][:, :_NOT_STARTED] = np.inf


class Placed(NamedTuple):
    """The pings of a track that are on its path."""

    ping: Int[np.ndarray, " fix"]
    along: Float[np.ndarray, " fix"]
    cost: Float[np.ndarray, " fix"]
    restarts: Bool[np.ndarray, " fix"]
    """Whether a run starts with each."""


class Track:
    """A stretch along one pattern. Its results are there once it has been through `follow`."""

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
        """Those that have no step yet."""
        return self.stretch.pings[len(self.steps) :]

    @property
    def last_step(self) -> Shaped[np.ndarray, "1"]:
        """The forward message that the new pings go on from."""
        return self.steps[-1:] if len(self.steps) else _BEFORE_ANY

    def placed(self) -> Placed:
        """Where the likeliest way puts the pings."""
        on = np.flatnonzero(self.steps["state"] < _OFF)
        state = self.steps["state"][on]
        along = self.steps["place"][on, state].astype(float)
        return Placed(on, along, self.steps["cost"][on, state], self.steps["restarts"][on, state])


def follow(tracks: Sequence[Track]) -> None:
    """Take every track on through its new pings, all at once."""
    # The longest come first, so that those still going at any step are a slice.
    tracks = sorted(tracks, key=lambda track: -len(track.new_pings))
    lengths = np.array([len(track.new_pings) for track in tracks], int)
    first = lengths.cumsum() - lengths
    steps = np.zeros(lengths.sum(), _STEP)
    _find_candidates(tracks, first, steps)
    last = np.concatenate([_BEFORE_ANY[:0], *(track.last_step for track in tracks)], dtype=_STEP)
    length = np.array([track.pattern.path.stops[-1] for track in tracks], np.float32)
    for step in range(lengths.max(initial=0)):
        going = int((lengths > step).sum())
        rows = first[:going] + step
        last = _forward(last[:going], steps[rows], length[:going])
        steps[rows] = last
    for track, start, count in zip(tracks, first.tolist(), lengths.tolist(), strict=True):
        known = len(track.steps)
        track.steps = np.concatenate([track.steps, steps[start : start + count]], dtype=_STEP)
        _trace_back(track.steps, known)


def _find_candidates(tracks: Sequence[Track], first: Int[np.ndarray, " track"], steps: np.ndarray) -> None:
    of_pattern = defaultdict(list)
    for track, start in zip(tracks, first.tolist(), strict=True):
        of_pattern[track.pattern].append((track.new_pings, np.arange(start, start + len(track.new_pings))))
    for pattern, parts in of_pattern.items():
        pings, rows = (np.concatenate(each, dtype=each[0].dtype) for each in zip(*parts, strict=True))
        steps["serial"][rows] = pings["serial"]
        steps["time"][rows] = pings["time"]
        places = np.stack([pings["east"], pings["north"]], axis=1).astype(float)
        for start in range(0, len(rows), _PINGS_AT_ONCE):
            some = slice(start, start + _PINGS_AT_ONCE)
            steps["place"][rows[some], :_OFF], steps["cost"][rows[some]] = pattern.path.candidates(places[some])


def _forward(
    last: Shaped[np.ndarray, " track"], step: Shaped[np.ndarray, " track"], length: Float[np.ndarray, " track"]
) -> Shaped[np.ndarray, " track"]:
    """Fill in one step of each track, from the step before."""
    track = np.arange(len(step))
    here = step["place"][:, :_OFF]
    placed_at = np.repeat(last["time"][:, None], _OFF + 1, axis=1)
    placed_at[:, _OFF] = last["off_since"]
    move, restarts = _moves(last["place"], here, step["time"][:, None] - placed_at, length)

    ways = move + last["total"][:, None, :_NOT_STARTED]
    best = ways.argmin(axis=2)
    chosen = track[:, None], np.arange(CANDIDATES), best
    afresh = last["total"][:, _NOT_STARTED:] + _LATE_START_COST * (here > length[:, None] / 2)
    is_first = afresh <= ways[chosen]
    step["total"][:, :_OFF] = np.minimum(afresh, ways[chosen]) + step["cost"]
    step["came_from"][:, :_OFF] = np.where(is_first, _NOT_STARTED, best)
    step["restarts"][:, :_OFF] = is_first | restarts[chosen]

    # Being off the path remembers the last place on it.
    left = last["total"][:, :_NOT_STARTED].argmin(axis=1)
    step["total"][:, _OFF] = last["total"][track, left] + OFF_COST
    step["came_from"][:, _OFF] = left
    step["place"][:, _OFF] = last["place"][track, left]
    step["off_since"] = placed_at[track, left]

    step["total"][:, _NOT_STARTED] = last["total"][:, _NOT_STARTED] + OFF_COST
    step["came_from"][:, _NOT_STARTED] = _NOT_STARTED
    return step


def _moves(
    before: Float[np.ndarray, "track state"],
    here: Float[np.ndarray, "track candidate"],
    seconds: Float[np.ndarray, "track state"],
    length: Float[np.ndarray, " track"],
) -> tuple[Float[np.ndarray, "track candidate state"], Bool[np.ndarray, "track candidate state"]]:
    """The cost of each move, and whether it is so high that a new run starts."""
    ahead = here[:, :, None] - before[:, None]
    backwards = (-ahead - _JITTER_METRES) / _METRES_BACK_PER_COST
    too_fast = (ahead - TOP_SPEED * seconds[:, None] - _SLACK_METRES) / _METRES_AHEAD_PER_COST
    cost = np.maximum(backwards, too_fast).clip(0)
    at_the_end = before > length[:, None] - _END_METRES
    in_first_half = here < length[:, None] / 2
    restart = np.where(at_the_end[:, None] & in_first_half[:, :, None], _NEXT_LAP_COST, _RESTART_COST)
    restarts = (cost >= restart) | (seconds[:, None] > SILENCE_SECONDS)
    return np.where(restarts, restart, cost).astype(np.float32), restarts


def _trace_back(steps: np.ndarray, known: int) -> None:
    """Set each step's state on the likeliest way. The first `known` have those of an earlier way."""
    states = steps["state"]
    came_from = steps["came_from"]
    state = int(steps["total"][-1].argmin())
    for step in range(len(steps) - 1, -1, -1):
        if step < known and states[step] == state:
            break
        states[step] = state
        state = came_from[step, state]
