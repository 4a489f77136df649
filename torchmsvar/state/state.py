"""A network's service day, from rows that come in any order.

    rows -> `Reader` -> `State.add` -> `State.day` -> a route's `Trips`

Every forecast starts here, whether its rows came at once or one by one. `day` depends only on which rows have
been added, and on the order of corrections to one visit or one trip.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.state.assembly import Assembler, as_recorded, with_fixes
from torchmsvar.state.clock import Clock
from torchmsvar.state.fleet import Fleet, Span
from torchmsvar.state.lines import Key, Lines, loosely
from torchmsvar.state.notices import Notice, Notices
from torchmsvar.state.records import Change, RecordedRun, Records
from torchmsvar.state.rows import Reader, Rows
from torchmsvar.state.trips import CANCELED, Day, Trips
from torchmsvar.state.upcoming import Sighting, Window, upcoming_trips
from torchmsvar.state.zones import Zones
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.positions.export import count_faults
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.tracker import Tracker
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.recorded import Recorded, find_departures, likeliest_pattern, named_trip
from torchmsvar.transit.timetable.schedule import Departure, Schedule, dates_around, schedule_of

RECENT_SECONDS = 26 * 3600.0
"""Older pings have no bearing on a forecast: this covers the longest service day."""

_DAYS_KEPT = 3
_CLOCK_PINGS = 200

_Timetabled = list[tuple[RecordedRun, VisitArrays, Recorded, Departure | None]]


class News(NamedTuple):
    """What some rows changed."""

    lines: set[LineKey]
    """Those with new visits or notices."""
    has_pings: bool
    """Whether any ping is new. Its line is known only once it is matched."""


class State:
    """The trips, vehicles and fixes of a network. Use it from one thread at a time.

    Args:
        reader: says how rows are read, and holds the timetable.
        lines: the models' lines, by route and direction.
        every_route: whether to follow the vehicles of routes that have no bearing on those lines too.
    """

    def __init__(self, reader: Reader, lines: Mapping[Key, Line], every_route: bool = True) -> None:
        self.reader = reader
        self.schedule: Schedule | None = schedule_of(reader.gtfs) if reader.gtfs else None
        self.lines = Lines(lines, self.schedule)
        self.clock = Clock()
        self.zones = Zones(reader.settings.timezone)
        self.tracker: Tracker | None = None
        if self.schedule:
            routes = {stops.route for stops in self.lines.stops.values() if stops.route}
            wanted = None if every_route else self.schedule.interlined(routes)
            self.tracker = Tracker(self.schedule, reader.settings.day_start_hour, wanted)
        self._fleet = Fleet()
        self._notices = Notices()
        self._records = Records(reader.settings, reader.own, self._fleet, self.line_of, self._stops_of)
        self._days: dict[float, None] = {}
        self._now: float | None = None
        self._timetabled: dict[LineKey, _Timetabled] = {}
        self._sightings: dict[LineKey, dict[Departure, Sighting]] = {}
        self._tracked_routes: set[str] = set()

    def set_lines(self, lines: Mapping[Key, Line]) -> None:
        """Go on with other models."""
        self.lines = Lines(lines, self.schedule, self.lines)
        self._now = None

    def add(self, rows: Rows, faults: Faults, limited: bool = False) -> News:
        """Take all of some rows, or raise `InputError` and take none.

        With `limited`, rows that would give a route too many runs in a day are refused.
        """
        self.zones.check(rows)
        zone = self.zones.named or rows.zone
        noticed = {notice.trip_key for notice in rows.notices}
        notices = self._notices.including(rows.notices)
        change = self._records.prepare(rows.visits, noticed, notices, zone, rows.name, faults)
        if limited:
            self._check_limit(change)
        self._now = None
        self.zones.learn(rows, [run.visits for runs in change.runs.values() for run in runs])
        changed = self._records.commit(change)
        lines = {run.line for run in changed}
        lines |= {self._notices.add(notice, self.line_of_notice(notice)) for notice in rows.notices}
        heard = [self._heard(run) for run in sorted(changed, key=lambda run: run.span.times[-1:].tolist())]
        days = [] if rows.visits is None else [rows.visits.days]
        pinged = {}
        if rows.pings is not None and self.tracker:
            pinged = self.tracker.add(rows.pings, faults)
            heard += [(vehicle, times[-_CLOCK_PINGS:].tolist(), False) for vehicle, times in pinged.items()]
            days.append(rows.pings["time"].to_numpy() // DAY)
        self.clock.hear(heard)
        for day in [day for each in days for day in np.unique(each[~np.isnan(each)]).tolist()]:
            self._days[day] = self._days.pop(day, None)
        return News(lines, bool(pinged))

    def forget(self) -> None:
        """Keep the three days that were last heard of, and the present's."""
        if len(self._days) <= _DAYS_KEPT or self.clock.present is None:
            return
        today = (self.clock.present + self.zones.offset_at(self.clock.present)) // DAY
        kept = {*list(self._days)[-_DAYS_KEPT:], *(self._days.keys() & {today - 1, today})}
        if len(kept) < len(self._days):
            self._days = {day: None for day in self._days if day in kept}
            self._records.commit(self._records.without_days(kept, self._notices.including([]), self.zones.named))
            self._notices.forget(min(kept) * DAY)
            self.clock.forget(min(kept) * DAY)
            if self.tracker:
                self.tracker.forget(kept, DAY)
            self._now = None

    def advance(self, now: float) -> set[str]:
        """Match the pings up to a moment, and give the timetable's routes whose runs have changed since the last call."""
        self._move_to(now)
        routes, self._tracked_routes = self._tracked_routes, set()
        return routes

    def active_lines(self, now: float, seconds: float) -> list[LineKey]:
        """The lines on which a bus was heard within so long before a moment."""
        self._move_to(now)
        found = {
            line for line in self._records.runs for run in self._recent_runs(line, now) if _was_heard(run, now, seconds)
        }
        runs = (run for own in self.tracker.runs.values() for run in own) if self.tracker else ()
        return sorted(found | {run.journey.pattern.line for run in runs if run.journey.fixes.time[-1] >= now - seconds})

    def recorded_lines(self) -> list[LineKey]:
        """The lines that have any stop visits."""
        return sorted(line for line, days in self._records.runs.items() if days)

    def day(self, key: Key, at: pd.Timestamp, faults: Faults, plan_minutes: tuple[float, float] | None = None) -> Day:
        """One model's trips at a moment, from the rows at or before it.

        Args:
            key: the model's route and direction.
            at: the moment, in the records' clock unless it names its own.
            faults: takes what is dropped or repaired.
            plan_minutes: how long overdue, and how far ahead, a trip that has not left may be. None leaves them out.
        """
        at = self.zones.in_clock(at)
        now = clock.moment_seconds(at)
        self._move_to(now)
        stops, settings = self.lines.stops[key], self.reader.settings
        assembler = Assembler(self.lines.lines[key], stops, self.schedule, self.reader.own, settings.mend)
        stops.report(faults)
        taken: set[Departure] = set()
        cancelled: set[Departure] = set()
        if stops.timetable_line and self.tracker and self.schedule:
            timetabled = self._with_departures(stops.timetable_line, now)
            tracked = self._tracked(stops.timetable_line, now)
            trips = with_fixes(assembler.timetabled(timetabled, faults), assembler.tracked(tracked))
            taken = {each[-1] for each in timetabled if each[-1]} | {run.slot for run in tracked if run.slot}
            said = self.tracker.cancelled.get(stops.timetable_line[0], ())
            cancelled = {each for each in said if self.schedule.pattern_of(each.trip).line == stops.timetable_line}
        else:
            trips = assembler.recorded(self._runs_of_model(key, now), now, faults)
        self._mark_replaced(trips, now)
        if plan_minutes is not None:
            window = Window(at, now, 60 * plan_minutes[0], 60 * plan_minutes[1], settings.day_start_hour)
            notices = self._notices.of_lines(lambda line: self.lines.model_of(line) == key)
            upcoming = upcoming_trips(assembler, trips, taken, cancelled, notices, window, self._sighting)
            trips = Trips.join([trips, *upcoming])
        return Day(at, now, stops, trips)

    def count_pings(self, now: float, faults: Faults, routes: Sequence[str] | None = None) -> None:
        """Count the pings up to a moment that were set aside, on some of the timetable's routes or on all."""
        if self.tracker:
            self._move_to(now)
            count_faults(self.tracker, routes, faults)

    def line_of(self, run: RecordedRun) -> LineKey:
        """The timetable's line for a run, by its trip, its names or its stops, or else the names that it gives."""
        route, direction = run.first(col.ROUTE), run.first(col.DIRECTION)
        schedule = self.schedule
        if schedule is None:
            return loosely((route, direction))
        recorded = as_recorded(run, run.visits, schedule)
        if (trip := named_trip(recorded, schedule)) >= 0:
            return schedule.pattern_of(trip).line
        line = self.line_named(route, direction)
        if line not in schedule.lines and (not route or schedule.gtfs.route_id(route) in schedule.routes):
            pattern = likeliest_pattern(recorded, schedule)
            return pattern.line if pattern else line
        return line

    def line_named(self, route: str, direction: str) -> LineKey:
        """The timetable's line that has these names, or else what all their spellings share."""
        if (
            self.schedule
            and route
            and (line := (self.schedule.gtfs.route_id(route), loosely((None, direction))[1])) in self.schedule.lines
        ):
            return line
        return loosely((route, direction))

    def line_of_notice(self, notice: Notice) -> LineKey:
        """The same for what is said of a trip."""
        for column in (col.GTFS_TRIP, col.TRIP) if self.schedule else ():
            if self.schedule and (trip := self.schedule.trip(notice.get(column))) >= 0:
                return self.schedule.pattern_of(trip).line
        return self.line_named(notice.get(col.ROUTE), notice.get(col.DIRECTION))

    def _stops_of(self, line: LineKey) -> tuple[str, ...] | None:
        key = self.lines.model_of(self.line_named(*line))
        return None if key is None else self.lines.stops[key].ids

    def _heard(self, run: RecordedRun) -> tuple[str, list[float], bool]:
        times = np.concatenate([run.span.times, run.visits.numbers(col.DEPARTURE)])
        timed = np.flatnonzero(~np.isnan(run.visits.numbers(col.TIME)))
        has_ended = len(timed) > 1 and run.visits.text(col.STOP)[timed[-1]] in self.lines.terminals
        return run.span.vehicle or run.trip, np.sort(times[~np.isnan(times)]).tolist(), has_ended

    def _check_limit(self, change: Change) -> None:
        new = [run for runs in change.runs.values() for run in runs]
        kept = self._records.runs
        added = Counter((r.line, r.date) for r in new if (r.owner, r.trip) not in kept.get(r.line, {}).get(r.date, {}))
        for (line, date), count in added.items():
            check_limit(
                "runs of a route in a day", count + len(kept.get(line, {}).get(date, {})), f"The feed on {date}"
            )

    def _move_to(self, now: float) -> None:
        if now == self._now:
            return
        self._now = now
        self._timetabled.clear()
        self._sightings.clear()
        if self.tracker:
            # The start moves by whole hours, or every vehicle would have changed at every moment.
            routes = self.tracker.advance((now - RECENT_SECONDS) // 3600 * 3600, now)
            self._tracked_routes |= routes
            for route in routes:
                self._fleet.replace(route, _spans(self.tracker.runs[route]))

    def _recent_runs(self, line: LineKey, now: float) -> Iterator[RecordedRun]:
        """Those of the service dates on which any was heard in the day before a moment."""
        dates = dates_around(now)
        for date, runs in self._records.runs.get(line, {}).items():
            near = dates[0] <= date <= dates[-1]
            if any(_was_heard(run, now, DAY) or (near and run.is_cancelled) for run in runs.values()):
                yield from runs.values()

    def _runs_of_model(self, key: Key | None, now: float, *others: LineKey) -> list[RecordedRun]:
        """In an order that does not depend on how the rows came, and with no two of one name."""
        lines = {*others, *(line for line in self._records.runs if key and self.lines.model_of(line) == key)}
        runs = sorted(
            (run for line in lines for run in self._recent_runs(line, now)), key=lambda r: (r.date, r.trip, r.owner)
        )
        return _merged(runs, self.reader.own)

    def _with_departures(self, line: LineKey, now: float) -> _Timetabled:
        """A timetable line's recorded runs, what was known of each, and the departure that it is."""
        assert self.schedule is not None
        if line not in self._timetabled:
            runs = self._runs_of_model(self.lines.model_of(line), now, line)
            known = [(run, run.visits.as_of(now)) for run in runs]
            known = [
                (run, visits)
                for run, visits in known
                if visits.size and (run.is_cancelled or _was_heard(run, now, np.inf))
            ]
            recorded = [as_recorded(run, visits, self.schedule) for run, visits in known]
            found = zip(known, recorded, find_departures(recorded, self.schedule), strict=True)
            self._timetabled[line] = [(*both, each, departure) for both, each, departure in found]
        return self._timetabled[line]

    def _tracked(self, line: LineKey, now: float) -> list[Run]:
        assert self.tracker is not None
        runs = [run for run in self.tracker.runs.get(line[0], []) if run.journey.pattern.line == line]
        dates = {run.date for run in runs if run.journey.heard > now - DAY}
        return [run for run in runs if run.date in dates]

    def _sighting(self, departure: Departure) -> Sighting | None:
        """Where the bus of a departure on any route was last seen."""
        assert self.schedule is not None
        assert self._now is not None
        line = self.schedule.pattern_of(departure.trip).line
        if line not in self._sightings:
            found = self._sightings[line] = {}
            for run, _, recorded, its in self._with_departures(line, self._now):
                if its and not run.is_cancelled and (seen := _last_recorded(recorded, its, self.schedule)):
                    found[its] = seen
            for each in self._tracked(line, self._now):
                if each.departure and not each.is_approaching:
                    times = each.journey.times
                    seen = Sighting(float(each.journey.fixes.time[-1]), times.reached + np.nan_to_num(times.covered))
                    found[each.departure] = max(seen, found.get(each.departure, seen))
        return self._sightings[line].get(departure)

    def _mark_replaced(self, trips: Trips, now: float) -> None:
        began = np.fmin(np.fmin.reduce(trips.times, axis=1), trips.fix_time)
        heard = trips.located
        running = trips.started & ~trips.ended & (trips.status != CANCELED) & (trips.vehicle != "")
        for row in np.flatnonzero(running).tolist():
            trips.replaced[row] = self._fleet.has_moved_on(trips.vehicle[row], began[row], heard[row], now)


def _was_heard(run: RecordedRun, now: float, seconds: float) -> bool:
    times = run.span.times
    last = int(times.searchsorted(now, "right")) - 1
    return last >= 0 and bool(times[last] >= now - seconds)


def _merged(runs: list[RecordedRun], own: Sequence[str]) -> list[RecordedRun]:
    """A run of which some rows name the route and some do not has two owners."""
    merged: list[RecordedRun] = []
    for run in runs:
        if merged and (merged[-1].date, merged[-1].trip) == (run.date, run.trip):
            visits = VisitArrays.join([merged[-1].visits, run.visits], own)
            merged[-1] = RecordedRun(run.owner, visits.cut(visits.numbers(col.SEQUENCE).argsort(kind="stable")))
            merged[-1].is_cancelled = run.is_cancelled
        else:
            merged.append(run)
    return merged


def _spans(runs: Sequence[Run]) -> Iterator[Span]:
    """A bus that has only named a trip, somewhere along it, has not begun it."""
    for run in runs:
        journey = run.journey
        if not run.is_approaching and (journey.has_travelled or journey.began_at_origin):
            times = journey.fixes.time[journey.own]
            times = times[np.unique([0, min(1, len(times) - 1), len(times) - 1])]
            yield Span(journey.vehicle, times, times)


def _last_recorded(recorded: Recorded, departure: Departure, schedule: Schedule) -> Sighting | None:
    stations = schedule.pattern_of(departure.trip).stations.tolist()
    seen, call = None, 0
    for station, time in zip(recorded.stations.tolist(), recorded.left.tolist(), strict=True):
        if station in stations[call:] and not np.isnan(time):
            call = stations.index(station, call)
            seen = Sighting(time, float(call))
    return seen
