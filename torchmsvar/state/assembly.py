"""Making a route's `Trips` of its recorded runs and of the runs that were found in pings."""

import datetime
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from jaxtyping import Bool, Int

from torchmsvar.state.records import RecordedRun, TimetabledRun
from torchmsvar.state.rows import Reader
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import CANCELED, DUPLICATED, NEW, SCHEDULED, UNSCHEDULED, Trips
from torchmsvar.transit.faults import Counts, Faults, Kind, SharedFaults
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.pings import UNITS
from torchmsvar.transit.positions.vehicles import COPY
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.runs.layout import OnLines, lay_out, lay_out_lines
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import AnyRuns
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.timetable.patterns import PLAIN_SPEED, Pattern
from torchmsvar.transit.timetable.recorded import likeliest_pattern
from torchmsvar.transit.timetable.schedule import Departure, Schedule

_STATUSES = {"added": NEW, "new": NEW, "duplicated": NEW, "unscheduled": UNSCHEDULED}
_RECORDED = ("times", "left", "loads")
_OF_A_FIX = ("fix_time", "fix_stop", "fix_share", "pinged", "astray", "standing", "trail")


def status_of(relation: str) -> str:
    """What a schedule relationship says, where there is no timetable to go by."""
    return _STATUSES.get(col.plain(relation), SCHEDULED)


class Assembler:
    """Lays trips out on one route's stops."""

    def __init__(
        self, line: Line, stops: RouteStops, schedule: Schedule | None, own: Sequence[str], mend: bool
    ) -> None:
        self.line = line
        self.stops = stops
        self.schedule = schedule if stops.timetable_line else None
        self._own = own
        self._mend = mend

    def unknown(self, count: int, variant: int) -> Trips:
        """Trips of which nothing is known yet."""
        return Trips.unknown(count, variant, self.stops, len(self.line.own))

    def join(self, parts: Sequence[Trips]) -> Trips:
        """Any number of sets of trips as one."""
        return Trips.join(parts or [self.unknown(0, 0)])

    def timetabled(self, runs: Sequence[TimetabledRun], faults: Faults) -> Trips:
        """The same, each on the stops of its trip, or else of the pattern that fits it best."""
        assert self.schedule is not None
        assert self.stops.timetable_line is not None
        patterns = self.schedule.lines[self.stops.timetable_line]
        groups = defaultdict(list)
        for run in runs:
            if run.departure:
                pattern: Pattern | None = self.schedule.pattern_of(run.departure.trip)
            else:
                pattern = likeliest_pattern(run.recorded, self.schedule)
                if not run.recorded.is_extra and patterns[0].has_times:
                    faults.add(Kind.NOT_IN_TIMETABLE, 1, run.visits.describe(0))
            if pattern in patterns:
                groups[pattern].append(run)
            else:
                groups[patterns[0]].append(run._replace(departure=None))
        return self.join([self._timetabled(pattern, group, faults) for pattern, group in groups.items()])

    def tracked(self, runs: Sequence[Run]) -> Trips:
        """The runs that were found in pings."""
        groups = defaultdict(list)
        for run in runs:
            groups[run.journey.pattern].append(run)
        return self.join([self._tracked(pattern, group) for pattern, group in groups.items()])

    def fill_from_timetable(self, trips: Trips, pattern: Pattern, departures: Sequence[Departure | None]) -> None:
        """Give trips of one pattern their ids, their stops' numbers, and the scheduled times that they lack."""
        assert self.schedule is not None
        gtfs = pattern.gtfs
        columns = self.stops.variants[self.stops.variant_of(pattern)].columns
        found = np.array([each is not None for each in departures], bool)
        trip = np.array([each.trip if each else pattern.trips[0] for each in departures], int)
        zero = np.array([each.zero if each else np.nan for each in departures])
        arrival = pattern.column("arrival", trip)
        for grid, times in ((trips.scheduled, arrival), (trips.due, pattern.column("departure", trip))):
            stated = grid[:, columns]
            grid[:, columns] = np.where(np.isnan(stated), times + zero[:, None], stated)
        trips.gtfs_sequence[:, columns] = pattern.column("sequence", trip)
        trips.start[:] = np.where(np.isnan(trips.start), gtfs.start[trip] + zero, trips.start)

        day_start = np.array([gtfs.day_start(date) for date in trips.date])
        trips.start_clock[:] = np.where(gtfs.repeats[trip], gtfs.start[trip], arrival[:, 0]) + zero - day_start
        trips.status[:] = np.where(found, np.where(gtfs.keeps_headway[trip], UNSCHEDULED, SCHEDULED), NEW)
        # An extra trip needs an id that the timetable lacks.
        unused = [name if gtfs.trip_ids.row(name) < 0 else f"{name}-extra" for name in trips.trip]
        trips.gtfs_trip[:] = np.where(found, self.schedule.trip_ids[trip], np.array(unused, object))

    def with_own_columns(self, runs: AnyRuns) -> AnyRuns:
        """With the user's columns that the line has, in place of all that were read."""
        if not self._own and not self.line.own:
            return runs
        own = np.full((len(runs), len(self.line.own)), "", object)
        for index, name in enumerate(self.line.own_columns):
            if name in self._own:
                own[:, index] = runs.own[:, self._own.index(name)]
        return replace(runs, own=own)

    def _timetabled(self, pattern: Pattern, runs: list[TimetabledRun], faults: Faults) -> Trips:
        visits = self._at_own_bays(VisitArrays.join([each.visits for each in runs]), pattern)
        laid_out = lay_out(visits, pattern.stop_ids.tolist(), faults, self._mend, self._own)
        trips = Trips.of(self.with_own_columns(laid_out), self.stops.variant_of(pattern), self.stops)
        self.fill_from_timetable(trips, pattern, [each.departure for each in runs])
        cancelled = {(each.run.date, each.run.trip) for each in runs if each.run.is_cancelled}
        trips.status[[key in cancelled for key in zip(trips.date, trips.trip, strict=True)]] = CANCELED
        return trips[_is_seen(trips, faults)]

    @staticmethod
    def _at_own_bays(visits: VisitArrays, pattern: Pattern) -> VisitArrays:
        """A bus that used another bay of a station has made its call there."""
        gtfs = pattern.gtfs
        names = visits.text(col.STOP)
        bays = dict(zip(pattern.stations.tolist(), pattern.stop_ids, strict=True))
        moved = False
        for name in set(names) - set(pattern.stop_ids):
            row = gtfs.stop_ids.row(name)
            if row >= 0 and row not in pattern.stops and gtfs.station[row] in bays:
                names[names == name] = bays[gtfs.station[row]]
                moved = True
        return visits.with_columns({}, {col.STOP: names}) if moved else visits

    def _tracked(self, pattern: Pattern, runs: list[Run]) -> Trips:
        variant = self.stops.variant_of(pattern)
        columns = self.stops.variants[variant].columns
        trips = self.unknown(len(runs), variant)
        journeys = [run.journey for run in runs]
        times = [journey.times for journey in journeys]
        trips.date[:] = [run.date for run in runs]
        trips.trip[:] = [run.name for run in runs]
        trips.vehicle[:] = [journey.vehicle for journey in journeys]
        trips.relation[:] = [run.relation for run in runs]
        trips.offset[:] = [_utc_offset(journey.began, pattern) for journey in journeys]
        trips.times[:, columns] = [each.arrival.time for each in times]
        trips.left[:, columns] = [each.departure.time for each in times]
        for name in [name for name, unit in UNITS.items() if unit == self.line.load_unit and self.line.has_loads]:
            trips.loads[:, columns] = [journey.loads(name) for journey in journeys]
        trips.fix_time[:] = [journey.fixes.time[-1] for journey in journeys]
        trips.fix_stop[:] = columns[[each.reached for each in times]]
        trips.fix_share[:] = [each.covered for each in times]
        trips.pinged[:] = [journey.heard for journey in journeys]
        trips.astray[:] = [journey.is_astray for journey in journeys]
        trips.standing[:] = [journey.standing for journey in journeys]
        trips.ended[:] = trips.fix_stop == columns[-1]
        self.fill_from_timetable(trips, pattern, [run.departure for run in runs])
        for number, run in enumerate(runs):
            trips.trail[number] = run.journey.trail
            if run.is_approaching:
                _make_unstarted(trips, number, run)
            if run.relation == COPY:
                self._make_copy(trips, number, run)
        return trips

    def _make_copy(self, trips: Trips, number: int, run: Run) -> None:
        assert self.schedule is not None
        gtfs = self.schedule.gtfs
        journey = run.journey
        original = journey.label.trip
        if original < 0 or journey.pieces[0].guessed or gtfs.keeps_headway[original] or np.isnan(gtfs.start[original]):
            return
        time, place = journey.first_sight
        left = time - journey.pattern.due(original, place) + gtfs.start[original] - gtfs.day_start(run.date)
        trips.status[number] = DUPLICATED
        trips.copy_of[number] = self.schedule.trip_ids[original]
        trips.start_clock[number] = journey.label.start if journey.label.start >= 0 else round(left)
        columns = self.stops.variants[trips.variant[number]].columns
        trips.gtfs_sequence[number, columns] = journey.pattern.column("sequence", np.array([original]))[0]


def recorded_trips(
    lines: Sequence[Line], runs: Sequence[Sequence[RecordedRun]], now: float, faults: Sequence[Faults], reader: Reader
) -> tuple[Trips, Int[np.ndarray, " run"]]:
    """Lines' runs that had a time by a moment, or are cancelled, on their own stops; and the line of each."""
    sources = [[run.source for run in own] for own in runs]
    visits = VisitArrays.join_slices(chain(*sources))
    line = np.repeat(np.arange(len(lines)), [sum([rows.stop - rows.start for _, rows in own]) for own in sources])
    on_lines = OnLines([each.stops for each in lines], line[visits.has_come(now)], faults)
    laid_out, line = lay_out_lines(visits.as_of(now), on_lines, reader.settings.mend, reader.own)
    trips = Trips.started_on(laid_out, 0)
    said = np.flatnonzero(trips.relation != "")
    trips.status[said] = [status_of(relation) for relation in trips.relation[said]]
    if cancelled := {
        (number, run.date, run.trip) for number, own in enumerate(runs) for run in own if run.is_cancelled
    }:
        trips.status[[key in cancelled for key in zip(line.tolist(), trips.date, trips.trip, strict=True)]] = CANCELED
    is_seen = _is_seen(trips, SharedFaults(faults, line))
    return (trips, line) if is_seen.all() else (trips[is_seen], line[is_seen])


def _is_seen(trips: Trips, faults: Counts) -> Bool[np.ndarray, " run"]:
    untimed = np.isnan(trips.times).all(axis=1) & (trips.status != CANCELED)
    faults.mark(Kind.NO_TIMES, untimed, trips.describe)
    return ~untimed


def with_fixes(recorded: Trips, tracked: Trips) -> Trips:
    """Both sets of trips. One that is in both keeps its records, and takes its fix and other times from the pings."""
    if not len(recorded) or not len(tracked):
        return tracked if len(tracked) else recorded

    def keys(trips: Trips) -> list[tuple[object, ...]]:
        return list(zip(trips.date, trips.gtfs_trip, trips.variant, np.nan_to_num(trips.start_clock), strict=True))

    rows = {key: row for row, key in enumerate(keys(recorded))}
    twin = np.array([rows.get(key, -1) for key in keys(tracked)])
    both = (twin >= 0) & tracked.started
    shared = twin[both]
    for name in _RECORDED:
        ours = getattr(recorded, name)
        ours[shared] = np.where(np.isnan(ours[shared]), getattr(tracked, name)[both], ours[shared])
    for name in _OF_A_FIX:
        getattr(recorded, name)[shared] = getattr(tracked, name)[both]
    recorded.ended[shared] |= tracked.ended[both]
    return Trips.join([recorded, tracked[twin < 0]])


def _make_unstarted(trips: Trips, number: int, run: Run) -> None:
    """A bus on its way to the origin says only when it can be there."""
    trips.bus_free[number] = trips.fix_time[number] + run.journey.metres_from_origin / PLAIN_SPEED
    trips.started[number] = trips.ended[number] = False
    for grid in (trips.times, trips.left, trips.loads, trips.fix_time):
        grid[number] = np.nan


def _utc_offset(time: float, pattern: Pattern) -> float:
    offset = datetime.datetime.fromtimestamp(time, pattern.gtfs.zone).utcoffset()
    return offset.total_seconds() if offset else 0.0
