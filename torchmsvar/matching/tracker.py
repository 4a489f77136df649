"""Incremental map matching and trip assignment: from pings, as they come, to each route's runs.

    pings -> a vehicle's stretches -> tracks along patterns -> pieces -> journeys -> claims -> runs

A stretch is one vehicle's pings under one trip label. A track is a stretch map-matched to one pattern, and a piece is
a part of a track in which the bus goes forward. Pieces join into a journey, which claims a departure of the timetable.

The runs depend only on which pings there are, and not on how they came. Each step keeps what it made of the
parts that have not changed, so a new ping costs one step of its track, and the timing of its own journey.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.ragged import Groups, Item, as_records
from torchmsvar.gtfs.patterns import Pattern
from torchmsvar.gtfs.relationship import Relationship
from torchmsvar.gtfs.timetable import Departure, Timetable
from torchmsvar.io import columns as col
from torchmsvar.io.dates import day_of
from torchmsvar.matching.journeys import UNNAMED_ASTRAY_SECONDS, Journey, join_pieces, time_together
from torchmsvar.matching.map_matching import PatternIndex, Track, match_tracks
from torchmsvar.matching.pieces import Piece, StretchOwner, guessed_pieces, pieces_of_trips
from torchmsvar.matching.pings import describe_ping, sound_pings
from torchmsvar.matching.stretches import (
    PING,
    SILENCE_SECONDS,
    Labeller,
    Pings,
    Stretch,
    TripLabel,
    find_stretches,
    merged,
    without_polled_repeats,
)
from torchmsvar.matching.trip_assignment import Claim, MatchedRun, assign_trips
from torchmsvar.visits.performed import FindPerformed

_PINGS_AT_ONCE = 200_000  # Bounds the memory of the tracks that are matched together.
_STEPS_AT_ONCE = 1_000_000  # A stretch may be tried along many patterns, and each try takes memory.
_FAR_COST = 8.0  # As much as lying four standard deviations from a path.


@dataclass
class MatchedStretch:
    """The result of matching one stretch."""

    label: TripLabel
    began: float
    count: int
    """How many of the stretch's pings are not borrowed."""
    repeats: int
    """How many of those pings only repeated a fix."""
    pieces: list[Piece] = field(default_factory=list)
    tracks: dict[Pattern, Track] = field(default_factory=dict)
    """The track along each pattern that was tried, kept only while the stretch may go on."""


@dataclass
class Vehicle:
    """One vehicle id's pings, and the matched stretches of those in the window."""

    pings: Pings
    matched: dict[object, MatchedStretch] = field(default_factory=dict)
    window: tuple[int, int] | None = None
    """The range of `pings` that `matched` was made from, or None if the pings have changed since."""
    is_wanted: bool = False

    @property
    def pings_in_window(self) -> Pings:
        """The pings in the `window`, or none if there is no window."""
        return self.pings[slice(*self.window or (0, 0))]


class Tracker:
    """Matches pings, which may come in any order, to runs. `add` takes pings, and `advance` updates `runs`.

    Args:
        timetable: the timetable.
        day_start_hour: the local hour at which a service day begins.
        routes: if given, only the vehicles that have named one of these routes, or none, are followed, and on
            other routes only for one stretch, which shows that the bus has moved on.
        heard: the times of each vehicle's first and last ping, if there are more pings than the tracker has at a time.

    Attributes:
        runs: each route's runs, in order of their start.
        cancelled: each route's departures that pings say are cancelled.
    """

    def __init__(
        self,
        timetable: Timetable,
        day_start_hour: float,
        routes: Collection[str] | None = None,
        heard: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.timetable = timetable
        self.vehicles: dict[str, Vehicle] = {}
        self.runs: dict[str, list[MatchedRun]] = {}
        self.cancelled: dict[str, dict[Departure, Relationship]] = {}
        self._day_start_hour = day_start_hour
        self._routes = routes
        self._heard = heard
        self._labeller = Labeller(timetable)
        self._pattern_index = PatternIndex(timetable)
        self._labels: dict[int, TripLabel] = {}
        self._pieces: dict[str, set[Piece]] = defaultdict(set)
        self._claims: dict[str, dict[tuple[Piece, ...], Claim]] = {}
        self._serial = 0

    def add(self, table: pd.DataFrame, faults: Faults) -> dict[str, Float[np.ndarray, " ping"]]:
        """Add a table of pings from `on_map`, and return the times of each vehicle's new pings."""
        table = sound_pings(table, faults)
        first_serial = self._serial
        pings, wanted = self._as_pings(table)

        new_times = {}
        for name, rows in table.groupby(col.VEHICLE, observed=True).indices.items():
            vehicle = self.vehicles.setdefault(str(name), Vehicle(pings[:0].copy()))
            with_repeats = len(vehicle.pings) + len(rows)
            added = pings.take(rows)
            vehicle.pings = merged(vehicle.pings, added)
            vehicle.is_wanted |= bool(wanted[rows].any())
            if repeats := with_repeats - len(vehicle.pings):
                faults.add(Kind.PING_REPEATED, repeats, describe_ping(table, rows[-1]))
            since_earliest = vehicle.pings[vehicle.pings["time"].searchsorted(added["time"].min()) :]
            new = since_earliest["time"][since_earliest["serial"] >= first_serial]
            if len(new):
                vehicle.window = None
                new_times[str(name)] = new
        return new_times

    def set_performed(self, performed: FindPerformed) -> None:
        """Set the look-up in trips_performed, and relabel the pings that have already come."""
        self._labeller.performed = performed
        named = np.array([code for code, label in self._labels.items() if label.performed], np.int64)
        for vehicle in self.vehicles.values() if len(named) else ():
            codes, time = vehicle.pings["label"], vehicle.pings["time"]
            stretches = Groups.by_key(codes)
            for rows in compress(stretches.slices, np.isin(codes[stretches.first], named)):
                label = self._labeller.with_performed(self._labels[codes[rows.start]], time[rows.start])
                if label.code != codes[rows.start]:
                    self._labels[label.code] = label
                    codes[rows] = label.code
                    vehicle.window = None

    def has_left(self, journey: Journey) -> bool:
        """Say whether a journey's bus has gone on pinging under another label, out of service or far from its path."""
        if journey.pieces[-1].is_last or journey.times.reached == len(journey.pattern.stops) - 1:
            return False
        pings = self.vehicles[journey.vehicle].pings_in_window
        since = pings[pings["time"].searchsorted(journey.heard, "right") :]
        if len(since) < 2:
            return False
        if not any(self._labels[code].in_service for code in since["label"][-2:]):
            return True
        last = since[-2:]
        is_off_path = journey.pattern.path.candidates(last["east"], last["north"])[1].min() > _FAR_COST
        return bool(is_off_path and last["time"][-1] - journey.fixes.time[-1] > UNNAMED_ASTRAY_SECONDS)

    def advance(self, since: float = -np.inf, until: float = np.inf) -> set[str]:
        """Match the pings of a span of time, and return the routes whose runs may have changed."""
        changed: set[str] = set()
        names = self._out_of_date(since, until)
        for group in in_batches(names, lambda name: len(self.vehicles[name].pings_in_window), _PINGS_AT_ONCE):
            old = {name: self.vehicles[name].matched for name in group}
            self._match(group)
            for name in group:
                changed |= self._swap_pieces(old[name], self.vehicles[name].matched)
        time_together([journey for route in changed for journey in self._claim(route)])
        for route in changed:
            self.runs[route], self.cancelled[route] = assign_trips(list(self._claims[route].values()), self.timetable)
        return changed

    def runs_of(self, routes: Collection[str] | None) -> list[MatchedRun]:
        """Return the runs of some routes, or of all."""
        return [run for route, runs in self.runs.items() if routes is None or route in routes for run in runs]

    def forget(self, kept_days: Collection[float]) -> None:
        """Drop the pings of all days but `kept_days`, which are counted from 1970."""
        self._keep(lambda time: np.isin(day_of(time), list(kept_days)))

    def forget_before(self, since: float) -> None:
        """Drop the pings before a time."""
        self._keep(lambda time: time >= since)

    def last_labels(self, since: float, until: float) -> Iterator[TripLabel]:
        """Yield the label of each vehicle's last ping in a span of time."""
        for vehicle in self.vehicles.values():
            time = vehicle.pings["time"]
            last = int(time.searchsorted(until, "right")) - 1
            if last >= 0 and time[last] >= since:
                yield self._labels[vehicle.pings["label"][last]]

    def of_other_routes(self, routes: Collection[str]) -> dict[int, str]:
        """Map the code of each label that names a route other than these to that route."""
        return {code: label.route for code, label in self._labels.items() if label.route and label.route not in routes}

    def _keep(self, is_kept: Callable[[Float[np.ndarray, " ping"]], Bool[np.ndarray, " ping"]]) -> None:
        for name, vehicle in list(self.vehicles.items()):
            kept = is_kept(vehicle.pings["time"])
            if not kept.all():
                vehicle.pings = vehicle.pings.compress(kept)
                vehicle.window = None
            if not len(vehicle.pings) and not vehicle.matched:
                del self.vehicles[name]
        in_use = {code for vehicle in self.vehicles.values() for code in np.unique(vehicle.pings["label"]).tolist()}
        self._labels = {code: label for code, label in self._labels.items() if code in in_use}

    def _as_pings(self, table: pd.DataFrame) -> tuple[Pings, Bool[np.ndarray, " ping"]]:
        """Return a table's rows as labelled and numbered pings, and whether each may be of a wanted route."""
        labels, which = self._labeller.labels(table)
        codes = [label.code for label in labels]
        self._labels.update(zip(codes, labels, strict=True))
        wanted = np.array([self._routes is None or not each.route or each.route in self._routes for each in labels])

        columns = {name: table[name].to_numpy() for name in PING.names or () if name in table}
        columns["label"] = np.array(codes, np.int64)[which]
        columns["serial"] = np.arange(self._serial, self._serial + len(table))
        self._serial += len(table)
        return as_records(columns, PING), wanted[which]

    def _out_of_date(self, since: float, until: float) -> Iterator[str]:
        """Move each wanted vehicle's window to a span of time, and yield the vehicles that must be matched again."""
        for name, vehicle in self.vehicles.items():
            time = vehicle.pings["time"]
            window = int(time.searchsorted(since)), int(time.searchsorted(until, "right"))
            if vehicle.is_wanted and window != vehicle.window:
                vehicle.window = window
                yield name

    def _match(self, names: list[str]) -> None:
        """Match each changed stretch to the trip that it names, and to guessed patterns where that is not enough."""
        jobs = [job for name in names for job in self._changed_stretches(name) if job.matched.label.in_service]
        named = [job for job in jobs if job.matched.label.trip >= 0]
        tracks = [job.track(self.timetable.pattern_of(job.matched.label.trip)) for job in named]
        match_tracks(tracks)
        unexplained = [job for job in jobs if job.matched.label.trip < 0]
        for job, pieces, went_elsewhere in zip(named, *pieces_of_trips(tracks, _owners(named)), strict=True):
            job.matched.pieces = pieces
            if went_elsewhere:
                unexplained.append(job)

        tries = ((job, self._guessed_tracks(job)) for job in unexplained)
        for batch in in_batches(tries, lambda each: len(each[0].stretch.pings) * len(each[1]), _STEPS_AT_ONCE):
            some, guesses = zip(*batch, strict=True)
            match_tracks([track for of_job in guesses for track in of_job])
            found = guessed_pieces(guesses, _owners(some), [job.matched.pieces for job in some])
            for job, pieces in zip(some, found, strict=True):
                job.matched.pieces += pieces
                job.finish()
        for job in set(named).difference(unexplained):
            job.finish()

    def _guessed_tracks(self, job: "_StretchJob") -> list[Track]:
        patterns = self._pattern_index.patterns(job.stretch.pings, job.matched.label.route)
        return [job.track(pattern) for pattern in patterns if pattern not in job.matched.tracks]

    def _changed_stretches(self, name: str) -> list["_StretchJob"]:
        vehicle = self.vehicles[name]
        pings = vehicle.pings_in_window
        old = vehicle.matched
        vehicle.matched = {}
        by_start = {(matched.label, matched.began): matched for matched in old.values()}
        jobs = []
        for stretch in self._wanted(find_stretches(pings, self._heard[name] if self._heard and len(pings) else None)):
            signature = stretch.signature
            if (matched := old.get(signature)) is None:
                fresh = without_polled_repeats(stretch)
                began = float(stretch.pings["time"][stretch.own.argmax()])
                count = int(np.count_nonzero(stretch.own))
                repeats = count - int(np.count_nonzero(fresh.own))
                matched = MatchedStretch(self._labels[stretch.label], began, count, repeats)
                jobs.append(_StretchJob(name, fresh, matched, by_start.get((matched.label, began)), pings["time"][-1]))
            elif stretch.pings["time"][-1] < pings["time"][-1] - SILENCE_SECONDS:
                matched.tracks = {}
            vehicle.matched[signature] = matched
        return jobs

    def _wanted(self, stretches: list[Stretch]) -> Iterator[Stretch]:
        """Yield the stretches that name a wanted route or none, and the first on another route after a wanted one."""
        was_ours = False
        for stretch in stretches:
            route = self._labels[stretch.label].route
            is_ours = self._routes is None or route in self._routes
            if is_ours or was_ours or not route:
                yield stretch
            was_ours = is_ours if route else was_ours

    def _swap_pieces(self, old: dict[object, MatchedStretch], new: dict[object, MatchedStretch]) -> set[str]:
        before = {piece for matched in old.values() for piece in matched.pieces}
        after = {piece for matched in new.values() for piece in matched.pieces}
        for piece in before ^ after:
            self._pieces[piece.pattern.route] ^= {piece}
        return {piece.pattern.route for piece in before ^ after}

    def _claim(self, route: str) -> list[Journey]:
        """Join a route's pieces into journeys afresh, and return the journeys that are new."""
        old = self._claims.get(route, {})
        self._claims[route] = {
            chain: old.get(chain) or Claim(Journey(chain), self.timetable, self._day_start_hour)
            for chain in join_pieces(self._pieces[route])
        }
        return [claim.journey for chain, claim in self._claims[route].items() if chain not in old]


@dataclass(eq=False)
class _StretchJob:
    """A stretch that is being matched, and its result from before it changed."""

    vehicle: str
    stretch: Stretch
    matched: MatchedStretch
    earlier: MatchedStretch | None
    last_heard: float

    def track(self, pattern: Pattern) -> Track:
        """Make and keep a track along a pattern, which goes on from the earlier one."""
        track = Track(self.stretch, pattern, self.earlier.tracks.get(pattern) if self.earlier else None)
        self.matched.tracks[pattern] = track
        return track

    def finish(self) -> None:
        """Keep the earlier pieces that have not changed, since their journeys have been timed."""
        if self.earlier:
            same = {piece.signature: piece for piece in self.earlier.pieces}
            self.matched.pieces = [same.get(piece.signature, piece) for piece in self.matched.pieces]
        if self.stretch.pings["time"][-1] < self.last_heard - SILENCE_SECONDS:
            self.matched.tracks = {}


def _owners(jobs: Iterable[_StretchJob]) -> list[StretchOwner]:
    return [StretchOwner(job.vehicle, job.matched.label) for job in jobs]


def in_batches(items: Iterable[Item], size: Callable[[Item], int], limit: int) -> Iterator[list[Item]]:
    """Group items into batches, each of which ends as soon as its total size passes a limit."""
    batch = []
    total = 0
    for item in items:
        batch.append(item)
        total += size(item)
        if total > limit:
            yield batch
            batch = []
            total = 0
    if batch:
        yield batch
