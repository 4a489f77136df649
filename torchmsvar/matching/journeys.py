"""Joining pieces into journeys: one bus's way along one pattern, whatever ids it had meanwhile."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.ragged import joined
from torchmsvar.gtfs.patterns import Sighting
from torchmsvar.matching.map_matching import TOP_SPEED
from torchmsvar.matching.pieces import LEAST_METRES, ORIGIN_METRES, STANDING_METRES, Piece
from torchmsvar.matching.pings import NO_BOARDING, UNITS
from torchmsvar.matching.stop_times import Fixes, StopTimes, time_stops

LEFT_ORIGIN = 0.5
"""The `Trail.place` of leaving the origin, at which a trail begins."""
SPARSE_SECONDS = 90.0
"""The gap above which pings are sparse: a stop's time between two of them may be a minute out."""

_BACK_METRES = 100.0  # How far behind its last fix a bus may seem to be, and still be going on.
_SAME_TRIP_SECONDS = 2 * 3600.0  # The longest silence within a trip that has an id of its own.
_NEW_ID_SECONDS = 360.0  # With nothing else to go by, a new vehicle id must take over within one sparse ping.
_UNDER_WAY_METRES = 100.0  # More than a bus creeps up its stand.
_TIMED_AT_ONCE = 256  # Journeys. Their fixes then stay in the processor's cache.
_UNKNOWN_FROM = np.array([[1e6], [1e6], [NO_BOARDING]])  # In each unit, a number from this on is no load.
# A bus that still names its trip is given longer than most detours take. With no id, it has likelier turned off.
_ASTRAY_SECONDS = 600.0
UNNAMED_ASTRAY_SECONDS = 150.0


class Trail(NamedTuple):
    """Where a bus has been, from leaving its origin to reaching its last stop. It never goes back."""

    time: Float[np.ndarray, " fix"]
    place: Float[np.ndarray, " fix"]
    """The number of a call on reaching its stop, and a half more on leaving it."""
    standing: Float[np.ndarray, " fix"]
    """The seconds for which the bus had been at that place."""


class Journey:
    """One bus's way along one pattern, as pieces that continue each other. They never change, so results are cached."""

    def __init__(self, pieces: tuple[Piece, ...]) -> None:
        self.pieces = pieces
        self.pattern = pieces[0].pattern
        self.label = pieces[0].label
        self.vehicle = pieces[-1].vehicle
        self.heard = pieces[-1].heard
        self.began = pieces[0].start.time
        self.progress = max(piece.furthest for piece in pieces) - min(piece.nearest for piece in pieces)
        self.pings, self.own, along, skipped = _end_to_end(pieces)
        self.fixes = Fixes(self.pings["time"], along, skipped)

    @property
    def has_travelled(self) -> bool:
        """Whether the bus has been seen to follow the path."""
        return self.progress >= LEAST_METRES

    @property
    def share(self) -> float:
        """The share of the path that the bus has covered."""
        origin, end = self.pattern.path.ends
        return min(1.0, self.progress / (end - origin))

    @property
    def began_at_origin(self) -> bool:
        """Whether the first fix was at or near the origin."""
        path = self.pattern.path
        return bool(self.fixes.along[0] < path.stops[0] + max(ORIGIN_METRES, path.loops[0]))

    @property
    def is_astray(self) -> bool:
        """Whether the bus has been pinging off its path for so long that it has probably left its trip."""
        piece = self.pieces[-1]
        patience = UNNAMED_ASTRAY_SECONDS if piece.guessed else _ASTRAY_SECONDS
        return piece.pings_since > 1 and self.heard - self.fixes.time[-1] > patience

    @property
    def standing(self) -> float:
        """The seconds for which the bus had been at one place at its last ping."""
        return max(self.pieces[-1].standing, float(self._stood[-1]))

    @property
    def metres_from_origin(self) -> float:
        """The straight-line distance from the last fix to the origin."""
        east, north = self.pattern.timetable.places[self.pattern.stops[0]]
        return float(np.hypot(self.pings["east"][-1] - east, self.pings["north"][-1] - north))

    @cached_property
    def times(self) -> StopTimes:
        """The arrivals and departures at the pattern's stops."""
        return _time([self])[0]

    @cached_property
    def trail(self) -> Trail:
        """The fixes between the terminals, and the two ends where pings are close enough to tell them from layovers."""
        arrival, departure, *_, place = self.times
        ends = np.array([[departure.time[0], arrival.time[-1]], [LEFT_ORIGIN, len(arrival.time) - 1], [0, 0]])
        is_known = ~np.isnan(ends[0]) & (np.array([departure.gap[0], arrival.gap[-1]]) <= SPARSE_SECONDS)
        on_the_way = np.stack([self.fixes.time, place, self._stood])[:, (place > ends[1, 0]) & (place < ends[1, 1])]
        trail = np.concatenate([ends[:, :1][:, is_known[:1]], on_the_way, ends[:, 1:][:, is_known[1:]]], axis=1)
        return Trail(np.maximum.accumulate(trail[0]), trail[1], trail[2])

    @cached_property
    def _stood(self) -> Float[np.ndarray, " fix"]:
        time, along, _ = self.fixes
        came = np.searchsorted(np.maximum.accumulate(along), along - STANDING_METRES)
        return time - time[came]

    @cached_property
    def first_sight(self) -> Sighting:
        """Where the bus was first seen to move on, or until then its `last_sight`."""
        from_where = max(self.pattern.path.ends[0], self.pieces[0].start.along)
        under_way = self.own & (self.fixes.along > from_where + _UNDER_WAY_METRES)
        fix = int(under_way.argmax())
        return self._sight(fix if under_way[fix] else -1)

    @property
    def last_sight(self) -> Sighting:
        """The time and place of the last fix."""
        return self._sight(-1)

    def _sight(self, fix: int) -> Sighting:
        path = self.pattern.path
        along = self.fixes.along.item(fix)
        place = path.place(along) if along > path.ends[0] + _UNDER_WAY_METRES else 0.0
        return Sighting(self.fixes.time.item(fix), place)

    @cached_property
    def reports(self) -> Float[np.ndarray, "unit call"]:
        """The load on leaving each stop, in each of the `UNITS`, or NaN."""
        departure = self.times.departure
        return np.where(np.isnan(departure.time), np.nan, self._reported(departure.fix))

    @cached_property
    def reports_so_far(self) -> Float[np.ndarray, "unit call"]:
        """The `reports`, with the newest ping's on the bus's link, since a counter may report well after a stop."""
        times, reports = self.times, self.reports.copy()
        link = times.reached
        newest, on_arriving = self._reported(np.array([-1, times.arrival.fix[link]])).T
        if np.isnan(times.covered) and (link == 0 or np.array_equal(newest, on_arriving, equal_nan=True)):
            link -= 1  # The bus stands at a stop, and has not yet counted those who get on there.
        if link >= 0 and times.reached < len(self.pattern.stops) - 1 and not np.isnan(newest).all():
            reports[:, link] = newest
        return reports

    def _reported(self, fix: Int[np.ndarray, " some"]) -> Float[np.ndarray, "unit some"]:
        loads = np.array([self.pings[column][fix] for column in UNITS], float)
        return np.where((loads >= 0) & (loads < _UNKNOWN_FROM), loads.round(), np.nan)


def _end_to_end(pieces: Sequence[Piece]) -> Sequence[Shaped[np.ndarray, " fix"]]:
    """Concatenate the pieces' `pings`, `own`, `along` and `skipped`."""
    fields = [(piece.pings, piece.own, piece.along, piece.skipped) for piece in pieces]
    if len(pieces) == 1:
        return fields[0]
    kept = _without_inner_loans(joined([piece.own for piece in pieces]))
    return [joined(parts)[kept] for parts in zip(*fields, strict=True)]


def _without_inner_loans(own: Bool[np.ndarray, " fix"]) -> Bool[np.ndarray, " fix"]:
    """Mark all fixes but those borrowed between two pieces, which are the other piece's own or another bus's."""
    first_own, last_own = np.flatnonzero(own)[[0, -1]]
    kept = own.copy()
    kept[:first_own] = True
    kept[last_own:] = True
    return kept


def time_together(journeys: Sequence[Journey]) -> None:
    """Work out and cache the `times` of many journeys, which is much faster than one at a time."""
    for start in range(0, len(journeys), _TIMED_AT_ONCE):
        some = journeys[start : start + _TIMED_AT_ONCE]
        for journey, times in zip(some, _time(some), strict=True):
            journey.times = times


def _time(journeys: Sequence[Journey]) -> list[StopTimes]:
    over = [not journey.pieces[-1].is_last for journey in journeys]
    paths = [journey.pattern.path for journey in journeys]
    fixes = [journey.fixes for journey in journeys]
    return time_stops(fixes, [path.stops for path in paths], [path.loops for path in paths], over)


def join_pieces(pieces: Iterable[Piece]) -> list[tuple[Piece, ...]]:
    """Group pieces into chains of one journey each, in order of their start."""
    chains: list[list[Piece]] = []
    open_chains: dict[int, list[list[Piece]]] = defaultdict(list)
    for piece in sorted(pieces, key=lambda piece: (piece.start, piece.vehicle, piece.pattern.number)):
        recent = open_chains[piece.pattern.number]
        while recent and recent[0][-1].heard <= piece.start.time - _SAME_TRIP_SECONDS:
            del recent[0]
        reach = piece.start.along + _BACK_METRES
        fitting = [chain for chain in recent if chain[-1].end.along < reach and _continues(chain[-1], piece, chain[0])]
        if fitting:
            min(fitting, key=lambda chain: piece.start.along - chain[-1].end.along).append(piece)
        else:
            chains.append([piece])
            recent.append(chains[-1])
    return [tuple(chain) for chain in chains]


def _continues(earlier: Piece, later: Piece, first: Piece) -> bool:
    """Say whether `later` can follow `earlier` in the journey that began with `first`."""
    seconds = later.start.time - earlier.end.time
    metres = later.start.along - earlier.end.along
    if not (seconds > 0 and -_BACK_METRES < metres < TOP_SPEED * seconds + _BACK_METRES):
        return False
    if earlier.heard <= later.start.time - _SAME_TRIP_SECONDS:
        return False
    label = first.label
    if later.label != label:  # A bus that stops naming its trip is still on it.
        return later.vehicle == earlier.vehicle and not later.label.is_named and seconds < _NEW_ID_SECONDS
    repeats = label.trip >= 0 and first.pattern.timetable.repeats[label.trip]
    if label.is_named and (label.start >= 0 or not repeats):  # The label names one run, whichever vehicle has it.
        return True
    has_new_id = earlier.is_last and later.is_first
    return seconds < _NEW_ID_SECONDS and (later.vehicle == earlier.vehicle or has_new_id)
