"""Cutting tracks into pieces, in each of which a bus goes forward, and choosing those that are worth keeping."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.core.ragged import Groups, group_by, joined
from torchmsvar.gtfs.patterns import Pattern, RouteKey
from torchmsvar.matching.map_matching import OFF_COST, Track, placed
from torchmsvar.matching.stretches import Pings, TripLabel

LEAST_METRES = 250.0
"""The distance along a path after which a bus is taken to follow it, and not to cross it or to shunt."""
LEAST_SHARE = 0.2
"""The share of its path that a finished piece must cover to be a run, unless it names its trip."""
ORIGIN_METRES = 200.0
"""The distance from a terminal within which buses lay over."""
STANDING_METRES = 50.0
"""The distance within which a bus counts as standing still: the jitter of a fix among tall buildings."""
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


@dataclass(eq=False, slots=True)
class Piece:
    """One vehicle's fixes along a pattern, from a start or restart to the next."""

    vehicle: str
    label: TripLabel
    pattern: Pattern
    pings: Pings
    along: Float[np.ndarray, " fix"]
    own: Bool[np.ndarray, " fix"]
    """Whether each fix has the piece's label, and is not borrowed from the trip before or after."""
    skipped: Int[np.ndarray, " fix"]
    """How many pings just before each fix were off the path."""
    start: Fix
    """The first fix that is not borrowed."""
    end: Fix
    """The last fix that is not borrowed."""
    nearest: float
    """The least `along` of the fixes that are not borrowed."""
    furthest: float
    guessed: bool
    """Whether the pattern is not that of a trip that the pings name."""
    is_first: bool
    """Whether the vehicle's id first appears with this piece."""
    is_last: bool
    """Whether its last fix is the vehicle's last ping."""
    heard: float
    """The time of the piece's last ping, on the path or off it."""
    pings_since: int
    """How many pings there have been since the last fix."""
    standing: float
    """The seconds for which the bus had been at one place at the last ping."""
    rivals: tuple["Piece", ...] = ()
    """Pieces of the same pings along other patterns of the route, which fit about as well."""

    @property
    def signature(self) -> tuple[object, ...]:
        """A key that two pieces of one vehicle share only if they are the same."""
        fixes = self.pings["serial"].tobytes(), self.along.tobytes(), self.skipped.tobytes()
        rivals = tuple(rival.signature for rival in self.rivals)
        ends = self.is_first, self.is_last, self.heard, self.pings_since, self.standing
        return self.label, self.pattern, fixes, ends, rivals


class StretchOwner(NamedTuple):
    """The vehicle and the trip label of a stretch."""

    vehicle: str
    label: TripLabel


def pieces_of_trips(tracks: Sequence[Track], owners: Sequence[StretchOwner]) -> tuple[list[list[Piece]], list[bool]]:
    """Return each stretch's pieces along the trip that it names, and whether the bus also went far elsewhere."""
    if not tracks:
        return [], []
    cuts = _Cuts(tracks, np.array([owner.label.trip for owner in owners]))
    travelled = cuts.progress >= LEAST_METRES
    # A bus that has hardly moved is believed at the origin, and elsewhere if most of its pings are there.
    is_near_origin = cuts.along[cuts.fixes.last] < cuts.origin + ORIGIN_METRES + LEAST_METRES
    is_waiting = cuts.latest(~np.isnan(cuts.progress)) & is_near_origin
    has_most_pings = cuts.fixes.sum(cuts.own) > cuts.stretches.sum(cuts.is_own_ping)[cuts.track] / 2
    is_frozen = np.array([track.stretch.is_frozen for track in tracks])[cuts.track]
    kept = travelled | is_waiting | (has_most_pings & ~is_frozen)

    made = cuts.pieces(kept.nonzero()[0], cuts.latest(kept)[kept], owners, guessed=False)
    pieces: list[list[Piece]] = [[] for _ in tracks]
    for track, piece in zip(cuts.track[kept].tolist(), made, strict=True):
        pieces[track].append(piece)
    return pieces, (_unexplained_metres(cuts, travelled) > _UNEXPLAINED_METRES).tolist()


def _unexplained_metres(cuts: "_Cuts", travelled: Bool[np.ndarray, " cut"]) -> Float[np.ndarray, " track"]:
    """Measure the extent of each stretch's own pings that are neither on a `travelled` cut nor before the first."""
    track = cuts.track[travelled]
    is_first = Groups.by_key(track).nth == 0
    start = np.where(is_first, cuts.stretches.first[track], cuts.first_ping[travelled])
    unexplained = cuts.is_own_ping.copy()
    unexplained[Groups(cuts.last_ping[travelled] - start + 1).counting_from(start)] = False

    rest = unexplained.nonzero()[0]
    of_track = cuts.stretches.first.searchsorted(rest, "right") - 1
    groups = Groups.by_key(of_track)
    east, north = cuts.pings["east"][rest], cuts.pings["north"][rest]
    metres = np.zeros(len(cuts.tracks))
    width, height = (groups.max(axis) - groups.min(axis) for axis in (east, north))
    metres[of_track[groups.first]] = np.hypot(width, height)
    return metres


class _Guess(NamedTuple):
    """A cut along a pattern that the pings do not name."""

    score: float
    moving: tuple[float, float]
    """The span of time in which the bus was clear of both ends of the cut."""
    route: RouteKey
    cut: int

    def overlaps(self, span: tuple[float, float]) -> bool:
        """Say whether much of the time for which the bus was moving lies within a span of time."""
        start, end = self.moving
        return min(end, span[1]) - max(start, span[0]) >= _MOST_OVERLAP * (end - start)


def guessed_pieces(
    tracks: Sequence[Sequence[Track]], owners: Sequence[StretchOwner], named: Sequence[Sequence[Piece]]
) -> list[list[Piece]]:
    """Return each stretch's best pieces along any of its tracks. None overlaps another, or a `named` piece."""
    pieces: list[list[Piece]] = [[] for _ in tracks]
    stretch_of = Groups.of(tracks).of_row.tolist()
    if not stretch_of:
        return pieces
    cuts = _Cuts([track for of_stretch in tracks for track in of_stretch], None)
    by_stretch = group_by(_guesses(cuts), lambda guess: stretch_of[cuts.track[guess.cut]])
    best = {stretch: _best_guesses(guesses, named[stretch]) for stretch, guesses in by_stretch.items()}

    chosen = [(guess.cut, group is groups[-1]) for groups in best.values() for group in groups for guess in group]
    cut, is_latest = np.array(chosen, int).reshape(-1, 2).T
    made = iter(cuts.pieces(cut, is_latest.astype(bool), [owners[stretch] for stretch in stretch_of], guessed=True))
    for stretch, groups in best.items():
        for group in groups:
            piece = next(made)
            piece.rivals = tuple(next(made) for _ in group[1:])
            pieces[stretch].append(piece)
    return pieces


def _guesses(cuts: "_Cuts") -> list[_Guess]:
    """Score the cuts that are long enough to be runs."""
    fixes = cuts.fixes
    share = np.minimum(1.0, cuts.progress / (cuts.end - cuts.origin))
    # A short piece may be all that there is so far, or all that a vehicle did under one id.
    is_open = cuts.is_last & (cuts.last_ping >= cuts.stretches.last[cuts.track] - 1)
    is_run = (cuts.progress >= LEAST_METRES) & (is_open | (share > LEAST_SHARE))

    fit = fixes.sum(OFF_COST - cuts.cost.astype(float)) / (cuts.last_ping - cuts.first_ping + 1)
    # Of two patterns that fit alike, the one that was run to its end wins, and then the one with more trips.
    completeness = np.where(is_open, 1.0, 1 - _UNFINISHED_DISCOUNT * (1 - share))
    commonness = 1 + _BONUS_PER_LOG_TRIP * np.log([len(track.pattern.trips) for track in cuts.tracks])
    score = cuts.progress * fit * completeness * commonness[cuts.track]

    is_moving = cuts.along > fixes.each(fixes.min(cuts.along) + _MOVING_METRES)
    is_moving &= cuts.along < fixes.each(fixes.max(cuts.along) - _MOVING_METRES)
    first, last = fixes.first_where(is_moving), fixes.last_where(is_moving)
    moving = cuts.pings["time"][cuts.ping[np.where(first <= last, [first, last], fixes.last)]]
    return [
        _Guess(float(score[cut]), tuple(moving[:, cut].tolist()), cuts.tracks[cuts.track[cut]].pattern.route_key, cut)
        for cut in is_run.nonzero()[0].tolist()
    ]


def _best_guesses(guesses: Sequence[_Guess], named: Sequence[Piece]) -> list[list[_Guess]]:
    """Choose one stretch's best guesses, in order of time. Each list holds a guess and then its rivals."""
    busy = [tuple(piece.pings["time"][[0, -1]]) for piece in named if np.ptp(piece.along) >= LEAST_METRES]
    groups: list[list[_Guess]] = []
    for guess in sorted(guesses, key=lambda each: -each.score):
        if any(guess.overlaps(span) for span in busy):
            continue
        better = next((group for group in groups if guess.overlaps(group[0].moving)), None)
        if better is None:
            groups.append([guess])
        elif guess.score >= _RIVAL_SCORE * better[0].score and guess.route == better[0].route:
            better.append(guess)
    return sorted(groups, key=lambda group: group[0].moving)


class _Cuts:
    """The fixes of some tracks, cut wherever a run starts. A cut becomes a piece if it is chosen."""

    def __init__(self, tracks: Sequence[Track], trips: Int[np.ndarray, " track"] | None) -> None:
        self.tracks = tracks
        # By ping.
        self.stretches = Groups.of([track.steps for track in tracks])
        self.pings = joined([track.stretch.pings for track in tracks])
        self.is_own_ping = joined([track.stretch.own for track in tracks])
        # By fix.
        self.ping, self.along, self.cost, restarts = placed(tracks)
        self.own = self.is_own_ping[self.ping]
        self.fixes = Groups.starting_at(restarts)
        # By cut.
        self.first_ping = self.ping[self.fixes.first]
        self.last_ping = self.ping[self.fixes.last]
        self.track = self.stretches.first.searchsorted(self.first_ping, "right") - 1
        self.is_last = np.array([track.stretch.is_last for track in tracks])[self.track]
        self.origin, self.end = np.array([track.pattern.path.ends for track in tracks])[self.track].T
        if trips is not None:
            self._snap(trips)
        own_along = np.where(self.own, self.along, np.nan)
        self.nearest = self.fixes.min(own_along)
        self.furthest = self.fixes.max(own_along)
        self.progress = self.furthest - self.nearest

    def _snap(self, trips: Int[np.ndarray, " track"]) -> None:
        """Move a fix to the stop at which its ping says that the bus is standing, if it is near that stop."""
        is_stopped = self.is_own_ping & ~np.isnan(self.pings["stopped_at"])
        if not is_stopped.any():
            return
        timetable = self.tracks[0].pattern.timetable
        stops = [track.pattern.path.stops for track in self.tracks]
        calls = Groups.of(stops)
        sequence = calls.rising(timetable.calls["sequence"][calls.counting_from(timetable.first[trips])])
        fix = is_stopped[self.ping].nonzero()[0]
        track = self.track[self.fixes.of_row[fix]]
        call = sequence.search(track, self.pings["stopped_at"][self.ping[fix]], "left")
        stop = joined(stops)[np.minimum(call, calls.last[track])]
        self.along[fix] = np.where(abs(stop - self.along[fix]) < _SNAP_METRES, stop, self.along[fix])

    def latest(self, among: Bool[np.ndarray, " cut"]) -> Bool[np.ndarray, " cut"]:
        """Mark the last cut on each track, among some cuts."""
        track = self.track[among]
        is_latest = among.copy()
        is_latest[among] = track != np.append(track[1:], -1)
        return is_latest

    def pieces(
        self,
        cut: Int[np.ndarray, " piece"],
        is_latest: Bool[np.ndarray, " piece"],
        owners: Sequence[StretchOwner],
        guessed: bool,
    ) -> list[Piece]:
        """Make a piece of each cut. A stretch's latest piece also counts the off-path pings that follow it."""
        track = self.track[cut]
        first_ping, last_ping = self.first_ping[cut], self.last_ping[cut]
        last_own_ping = self.stretches.last_where(self.is_own_ping)[track]
        last_heard = np.where(is_latest, np.maximum(last_ping, last_own_ping), last_ping)
        skipped = np.zeros(len(self.ping), np.int32)
        skipped[1:] = self.ping[1:] - self.ping[:-1] - 1
        skipped[self.fixes.first] = 0
        is_first = np.array([each.stretch.is_first for each in self.tracks])[track]

        facts = zip(
            self._at(self.fixes.first_where(self.own)[cut]),
            self._at(self.fixes.last_where(self.own)[cut]),
            self.nearest[cut].tolist(),
            self.furthest[cut].tolist(),
            [guessed] * len(cut),
            (is_first & (first_ping <= self.stretches.first[track] + 1)).tolist(),
            (self.is_last[cut] & (last_ping == self.stretches.last[track])).tolist(),
            self.pings["time"][last_heard].tolist(),
            (last_heard - last_ping).tolist(),
            self._seconds_standing(first_ping, last_heard).tolist(),
            strict=True,
        )
        rows = map(slice, self.fixes.first[cut].tolist(), (self.fixes.last[cut] + 1).tolist())
        # Copies, so that a piece that is kept does not keep all the others' memory.
        return [
            Piece(
                owners[number].vehicle,
                owners[number].label,
                self.tracks[number].pattern,
                self.pings.take(self.ping[fixes]),
                self.along[fixes].copy(),
                self.own[fixes].copy(),
                skipped[fixes].copy(),
                *rest,
            )
            for number, fixes, rest in zip(track.tolist(), rows, facts, strict=True)
        ]

    def _at(self, fix: Int[np.ndarray, " piece"]) -> list[Fix]:
        return list(map(Fix, self.pings["time"][self.ping[fix]].tolist(), self.along[fix].tolist()))

    def _seconds_standing(
        self, first: Int[np.ndarray, " piece"], last: Int[np.ndarray, " piece"]
    ) -> Float[np.ndarray, " piece"]:
        """Return for how long each bus had been where its `last` ping is.

        A lone fix elsewhere is taken for a jump, so it takes two in a row to show that the bus was not there.
        """
        spans = Groups(last - first + 1)
        ping = spans.counting_from(first)
        east, north = (self.pings[name][ping] - spans.each(self.pings[name][last]) for name in ("east", "north"))
        is_away = east * east + north * north > STANDING_METRES**2
        was_away = np.roll(is_away, 1)
        was_away[spans.first] = True
        since = np.maximum(spans.last_where(is_away & was_away) + 1, spans.first)
        return self.pings["time"][last] - self.pings["time"][ping[since]]
