"""The pieces of a track in which a bus goes forward, and which of them are worth keeping."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.positions.following import OFF_COST, Track
from torchmsvar.transit.positions.vehicles import Label, Pings, Stretch
from torchmsvar.transit.timetable.patterns import Pattern

LEAST_METRES = 250.0
"""A bus that has gone this far along a path is taken to follow it, and not to cross it or to shunt."""
LEAST_SHARE = 0.2
"""A finished piece that covers less of its path is no run, unless it names its trip."""
ORIGIN_METRES = 200.0
"""Buses lay over this near a terminal."""
STANDING_METRES = 50.0
"""The jitter of a fix among tall buildings."""

_SNAP_METRES = 80.0  # A long stand, and that jitter.
_MOVING_METRES = 100.0  # Nearer than this to either end of a piece, a bus may be on the trip before or after.
_MOST_OVERLAP = 0.2  # The share of its time that a guess may have in common with a better one.
_RIVAL_SCORE = 0.85  # A guess that is this nearly as good as the best is left to the timetable to settle.
_UNFINISHED_DISCOUNT = 0.1  # Less than makes a guess no rival, so this and the next only break ties.
_BONUS_PER_LOG_TRIP = 0.002
_UNEXPLAINED_METRES = 500.0  # More than a loop round the block to a layover.


class Fix(NamedTuple):
    """A time, and the metres along the path."""

    time: float
    along: float


@dataclass(frozen=True, eq=False)
class Piece:
    """One vehicle's fixes along a pattern, from a start or restart to the next."""

    vehicle: str
    label: Label
    pattern: Pattern
    pings: Pings
    along: Float[np.ndarray, " fix"]
    own: Bool[np.ndarray, " fix"]
    """Whether each has the piece's label, and is not borrowed from the trip before or after."""
    skipped: Int[np.ndarray, " fix"]
    """How many pings just before each were off the path."""
    guessed: bool
    """Whether the pattern is not that of a trip that the pings name."""
    is_first: bool
    """Whether the vehicle's id is new with it."""
    is_last: bool
    """Whether its last fix is the vehicle's last ping."""
    heard: float
    """The last ping that is the piece's, on the path or off it."""
    pings_since: int
    """How many there have been since its last fix."""
    standing: float
    """For how long the bus had then been at one place."""
    rivals: tuple["Piece", ...] = ()
    """The same pings along other patterns of the route, which fit about as well."""

    @cached_property
    def start(self) -> Fix:
        """Its first own fix."""
        fix = self.own.argmax()
        return Fix(float(self.pings["time"][fix]), float(self.along[fix]))

    @cached_property
    def end(self) -> Fix:
        """Its last."""
        fix = np.flatnonzero(self.own)[-1]
        return Fix(float(self.pings["time"][fix]), float(self.along[fix]))

    @property
    def signature(self) -> tuple[object, ...]:
        """What two pieces of one vehicle share only if they are the same."""
        fixes = self.pings["serial"].tobytes(), self.along.tobytes(), self.skipped.tobytes()
        rivals = tuple(rival.signature for rival in self.rivals)
        ends = self.is_first, self.is_last, self.heard, self.pings_since, self.standing
        return self.label, self.pattern, fixes, ends, rivals


@dataclass(frozen=True)
class _Candidate:
    """A piece before it is made: its rows among its track's fixes, and how well it does."""

    fixes: "_Fixes"
    rows: slice
    progress: float
    is_long_enough: bool
    """Whether it is a run, even if it names no trip."""
    score: float
    moving: tuple[float, float]
    """When the bus was clear of both ends."""

    def overlaps(self, span: tuple[float, float]) -> bool:
        """Whether the bus was moving for much of a span of time."""
        start, end = self.moving
        return min(end, span[1]) - max(start, span[0]) >= _MOST_OVERLAP * (end - start)


class _Fixes:
    """The pings of a track that are on its path."""

    def __init__(self, track: Track, trip: int) -> None:
        self.stretch = track.stretch
        self.pattern = track.pattern
        self.ping, along, self.cost, restarts = track.placed()
        self.time = self.stretch.pings["time"][self.ping]
        self.own = self.stretch.own[self.ping]
        self.along = along if trip < 0 else self._snapped(along, trip)
        self.bounds = [*np.flatnonzero(restarts).tolist(), len(self.ping)]

    def _snapped(self, along: Float[np.ndarray, " fix"], trip: int) -> Float[np.ndarray, " fix"]:
        """A bus that says that it is at a stop, and is near it, is at it."""
        stopped_at = np.where(self.own, self.stretch.pings["stopped_at"][self.ping], np.nan)
        if np.isnan(stopped_at).all():
            return along
        sequence = self.pattern.column("sequence", np.array([trip]))[0]
        stop = self.pattern.path.stops[np.searchsorted(sequence, stopped_at).clip(max=len(sequence) - 1)]
        return np.where(~np.isnan(stopped_at) & (abs(stop - along) < _SNAP_METRES), stop, along)

    def candidates(self, least_metres: float) -> list[_Candidate]:
        """Each piece that has a ping of the stretch's own, and goes at least this far."""
        if not len(self.ping):
            return []
        own_along = np.where(self.own, self.along, np.nan)
        progress = np.fmax.reduceat(own_along, self.bounds[:-1]) - np.fmin.reduceat(own_along, self.bounds[:-1])
        pieces = np.flatnonzero(progress >= least_metres).tolist()
        return [self._candidate(slice(*self.bounds[piece : piece + 2]), progress[piece]) for piece in pieces]

    def _candidate(self, rows: slice, progress: float) -> _Candidate:
        along = self.along[rows]
        time = self.time[rows]
        ping = self.ping[rows]
        stops = self.pattern.path.stops
        share = min(1.0, progress / (stops[-1] - stops[0]))
        fit = (OFF_COST - self.cost[rows]).sum() / (ping[-1] - ping[0] + 1)
        # A short piece may be all that there is so far, or all that a vehicle did under one id.
        is_open = self.stretch.is_last and ping[-1] >= len(self.stretch.pings) - 2
        # Of two patterns that fit alike, the one that was run to its end wins, and then the one with more trips.
        completeness = 1.0 if is_open else 1 - _UNFINISHED_DISCOUNT * (1 - share)
        commonness = 1 + _BONUS_PER_LOG_TRIP * np.log(len(self.pattern.trips))
        score = progress * fit * completeness * commonness
        moving = time[(along > along.min() + _MOVING_METRES) & (along < along.max() - _MOVING_METRES)]
        moving = moving if len(moving) else time[-1:]
        return _Candidate(
            self, rows, float(progress), bool(is_open or share > LEAST_SHARE), float(score), (moving[0], moving[-1])
        )


def pieces_of_trip(track: Track, vehicle: str, label: Label) -> tuple[list[Piece], bool]:
    """The pieces along the trip that a stretch names, and whether the bus also went far in some other way."""
    fixes = _Fixes(track, label.trip)
    stretch = track.stretch
    candidates = fixes.candidates(0.0)
    kept = [each for each in candidates if each.progress >= LEAST_METRES or _is_credible(each, each is candidates[-1])]
    pieces = [_piece(each, vehicle, label, False, each is kept[-1]) for each in kept]

    explained = ~stretch.own
    travelled = [each for each in kept if each.progress >= LEAST_METRES]
    if travelled:
        explained[: fixes.ping[travelled[0].rows][0]] = True  # The way to the origin.
    for each in travelled:
        explained[fixes.ping[each.rows][0] : fixes.ping[each.rows][-1] + 1] = True
    rest = stretch.pings[~explained]
    return pieces, len(rest) > 1 and np.hypot(np.ptp(rest["east"]), np.ptp(rest["north"])) > _UNEXPLAINED_METRES


def _is_credible(candidate: _Candidate, is_latest: bool) -> bool:
    """A bus that has hardly moved is believed at the origin, and elsewhere if it has not been heard anywhere else."""
    fixes = candidate.fixes
    if is_latest and fixes.along[candidate.rows][-1] < fixes.pattern.path.stops[0] + ORIGIN_METRES + LEAST_METRES:
        return True
    return bool(fixes.own[candidate.rows].sum() > fixes.stretch.own.sum() / 2)


def guessed_pieces(tracks: Sequence[Track], vehicle: str, label: Label, named: Sequence[Piece]) -> list[Piece]:
    """The best pieces along any of several patterns, which overlap neither each other nor the `named` ones."""
    candidates = [each for track in tracks for each in _Fixes(track, -1).candidates(LEAST_METRES)]
    busy = [tuple(piece.pings["time"][[0, -1]]) for piece in named if np.ptp(piece.along) >= LEAST_METRES]
    groups: list[list[_Candidate]] = []  # Each is a guess, and then its rivals.
    for each in sorted(candidates, key=lambda each: -each.score):
        if not each.is_long_enough or any(each.overlaps(span) for span in busy):
            continue
        better = next((group for group in groups if each.overlaps(group[0].moving)), None)
        if better is None:
            groups.append([each])
        elif each.score >= _RIVAL_SCORE * better[0].score and each.fixes.pattern.line == better[0].fixes.pattern.line:
            better.append(each)
    groups.sort(key=lambda group: group[0].moving)
    pieces = []
    for group in groups:
        best, *rivals = (_piece(each, vehicle, label, True, group is groups[-1]) for each in group)
        pieces.append(replace(best, rivals=tuple(rivals)))
    return pieces


def _piece(candidate: _Candidate, vehicle: str, label: Label, guessed: bool, is_latest: bool) -> Piece:
    fixes = candidate.fixes
    rows = candidate.rows
    stretch = fixes.stretch
    ping = fixes.ping[rows]
    last_heard = max(ping[-1], np.flatnonzero(stretch.own)[-1]) if is_latest else ping[-1]
    return Piece(
        vehicle=vehicle,
        label=label,
        pattern=fixes.pattern,
        pings=stretch.pings[ping],
        along=fixes.along[rows].copy(),
        own=fixes.own[rows].copy(),
        skipped=np.diff(ping, prepend=ping[0] - 1).astype(np.int32) - 1,
        guessed=guessed,
        is_first=stretch.is_first and ping[0] <= 1,
        is_last=stretch.is_last and ping[-1] == len(stretch.pings) - 1,
        heard=float(stretch.pings["time"][last_heard]),
        pings_since=int(last_heard - ping[-1]),
        standing=_seconds_standing(stretch, ping[0], last_heard),
    )


def _seconds_standing(stretch: Stretch, first: int, last: int) -> float:
    """A lone fix elsewhere is taken for a jump, so it takes two in a row to show that the bus was not there."""
    pings = stretch.pings[first : last + 1]
    away = np.hypot(pings["east"] - pings["east"][-1], pings["north"] - pings["north"][-1]) > STANDING_METRES
    moved = np.flatnonzero(away & np.append(True, away[:-1]))
    since = moved[-1] + 1 if len(moved) else 0
    return float(pings["time"][-1] - pings["time"][since])
