"""A network's service day, from rows that come in any order.

    rows -> `Reader` -> `State.add` -> `State.day` -> a route's `Trips`

Every forecast starts here, whether its rows came at once or one by one. `day` depends only on which rows have
been added, and on the order of corrections to one visit or one trip.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.state.assembly import Assembler, recorded_trips, with_fixes
from torchmsvar.state.clock import Clock, Heard
from torchmsvar.state.fleet import Fleet, Span
from torchmsvar.state.lines import Key, Lines
from torchmsvar.state.moment import Moment
from torchmsvar.state.notices import Notices
from torchmsvar.state.records import RecordedRun, Records
from torchmsvar.state.rows import Reader, Rows
from torchmsvar.state.trips import CANCELED, Day, Trips
from torchmsvar.state.upcoming import Window, upcoming_trips
from torchmsvar.state.zones import Zones
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.export import count_faults
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.tracker import Tracker
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.schedule import Schedule, schedule_of

RECENT_SECONDS = 26 * 3600.0
"""Older pings have no bearing on a forecast: this covers the longest service day."""

_DAYS_KEPT = 3  # Yesterday's night runs, today's, and a day to spare for a vehicle whose date is wrong.


class News(NamedTuple):
    """What some rows changed."""

    lines: set[LineKey]
    """Those with new visits or notices."""
    has_pings: bool
    """Whether any ping is new. Its line is known only once it is matched."""


class Asked(NamedTuple):
    """The arguments of `State.day` that are a model's own."""

    key: Key
    faults: Faults
    plan_minutes: tuple[float, float] | None


class State:
    """The trips, vehicles and fixes of a network. Use it from one thread at a time.

    Args:
        reader: says how rows are read, and holds the timetable.
        lines: the models' lines, by route and direction.
        every_route: whether to match the pings of routes that have no bearing on those lines too.
        is_live: whether to keep the `clock`, and be able to `forget`. A batch, whose moments are given, needs neither.
        earlier: lines that have been related to the timetable already, which need not be again.
    """

    def __init__(
        self,
        reader: Reader,
        lines: Mapping[Key, Line],
        every_route: bool = True,
        is_live: bool = True,
        earlier: Lines | None = None,
    ) -> None:
        self._is_live = is_live
        self.reader = reader
        self.schedule: Schedule | None = schedule_of(reader.gtfs) if reader.gtfs else None
        self.lines = Lines(lines, self.schedule, earlier)
        self.clock = Clock()
        self.zones = Zones(reader.settings.timezone)
        self.tracker: Tracker | None = None
        if self.schedule:
            routes = {stops.route for stops in self.lines.stops.values() if stops.route}
            wanted = None if every_route else self.schedule.interlined(routes)
            self.tracker = Tracker(self.schedule, reader.settings.day_start_hour, wanted)
        self._fleet = Fleet()
        self._notices = Notices()
        self._records = Records(reader.settings, reader.own, self._fleet, self.lines)
        self._days: dict[float, None] = {}  # In the order in which they were last heard of.
        self._moment: Moment | None = None
        self._tracked_routes: set[str] = set()

    def set_lines(self, lines: Mapping[Key, Line], earlier: Lines) -> None:
        """Go on with other models."""
        self.lines = self._records.lines = Lines(lines, self.schedule, earlier)
        self._moment = None

    def add(self, rows: Rows, faults: Faults, limited: bool = False) -> News:
        """Take all of some rows, or raise `InputError` and take none.

        With `limited`, rows that would give a route too many runs in a day are refused.
        """
        self.zones.check(rows)
        noticed = {notice.trip_key for notice in rows.notices}
        notices = self._notices.including(rows.notices)
        change = self._records.prepare(rows.visits, noticed, notices, self.zones.named or rows.zone, rows.name, faults)
        if limited:
            self._records.check_limit(change)

        # Nothing is refused from here on.
        self._moment = None
        self.zones.learn(rows, (run.visits for runs in change.runs.values() for run in runs))
        changed = self._records.commit(change)
        lines = {run.line for run in changed}
        for notice in rows.notices:
            line = self.lines.line_of_notice(notice)
            self._notices.add(notice, line)
            lines.add(line)
        pinged = self.tracker.add(rows.pings, faults) if self.tracker and rows.pings is not None else {}

        if self._is_live:
            changed.sort(key=lambda run: run.span.times[-1:].tolist())
            self.clock.hear([*map(self._heard, changed), *(Heard(*each, is_resting=False) for each in pinged.items())])
            for day in rows.days:
                self._days.pop(day, None)
                self._days[day] = None
        return News(lines, bool(pinged))

    def forget(self) -> None:
        """Keep the three days that were last heard of, and the present's."""
        if len(self._days) <= _DAYS_KEPT or self.clock.present is None:
            return
        today = (self.clock.present + self.zones.offset_at(self.clock.present)) // DAY
        kept = {*list(self._days)[-_DAYS_KEPT:], *(self._days.keys() & {today - 1, today})}
        if len(kept) == len(self._days):
            return
        self._days = {day: None for day in self._days if day in kept}
        self._moment = None
        self._records.commit(self._records.without_days(kept, self._notices.including([]), self.zones.named))
        self._notices.forget(min(kept) * DAY)
        self.clock.forget(min(kept) * DAY)
        if self.tracker:
            self.tracker.forget(kept)

    def day(self, key: Key, at: pd.Timestamp, faults: Faults, plan_minutes: tuple[float, float] | None = None) -> Day:
        """One model's trips at a moment, from the rows at or before it.

        Args:
            key: the model's route and direction.
            at: the moment, in the records' clock unless it names its own.
            faults: takes what is dropped or repaired.
            plan_minutes: how long overdue, and how far ahead, a trip that has not left may be. None leaves them out.
        """
        return self.days([Asked(key, faults, plan_minutes)], at)[0]

    def days(self, asked: Sequence[Asked], at: pd.Timestamp) -> list[Day]:
        """The same for several models. Those that are in no timetable are laid out together."""
        at = self.zones.in_clock(at)
        now = clock.moment_seconds(at)
        moment = self._move_to(now)
        settings = self.reader.settings
        for key, faults, _ in asked:
            self.lines.stops[key].report(faults)
        recorded = self._recorded([each for each in asked if not self.lines.stops[each.key].timetable_line], moment)
        notices = self._notices.grouped(self.lines.model_of)

        days = []
        for key, faults, plan_minutes in asked:
            stops = self.lines.stops[key]
            assembler = Assembler(self.lines.lines[key], stops, self.schedule, self.reader.own, settings.mend)
            if line := stops.timetable_line:
                trips = with_fixes(
                    assembler.timetabled(moment.timetabled(line), faults), assembler.tracked(moment.tracked(line))
                )
                self._mark_replaced(trips, now)
            else:
                trips = assembler.with_own_columns(next(recorded))
            if plan_minutes is not None and (line or key in notices):
                overdue, horizon = plan_minutes
                window = Window(at, now, 60 * overdue, 60 * horizon, settings.day_start_hour)
                own = self._notices.of_lines(notices.get(key, ()))
                trips = Trips.join([trips, *upcoming_trips(assembler, trips, own, window, moment)])
            days.append(Day(at, now, stops, trips))
        return days

    def advance(self, now: float) -> set[str]:
        """Match the pings up to a moment, and give the timetable's routes that have changed since the last call."""
        self._move_to(now)
        routes = self._tracked_routes
        self._tracked_routes = set()
        return routes

    def active_lines(self, now: float, seconds: float) -> list[LineKey]:
        """The lines on which a bus was heard within so long before a moment."""
        return self._move_to(now).active_lines(seconds)

    def recorded_lines(self) -> list[LineKey]:
        """The lines that have any stop visits."""
        return sorted(line for line, days in self._records.runs.items() if days)

    def count_pings(self, now: float, faults: Faults, routes: Sequence[str] | None = None) -> None:
        """Count the pings up to a moment that were set aside, on some of the timetable's routes or on all."""
        if self.tracker:
            self._move_to(now)
            count_faults(self.tracker, routes, faults)

    def _move_to(self, now: float) -> Moment:
        if self._moment and self._moment.now == now:
            return self._moment
        if self.tracker:
            # The start moves by whole hours, or every vehicle would have changed at every moment.
            routes = self.tracker.advance((now - RECENT_SECONDS) // 3600 * 3600, now)
            self._tracked_routes |= routes
            for route in routes:
                self._fleet.replace(route, _spans(self.tracker.runs[route]))
        self._moment = Moment(now, self.lines, self._records, self.tracker)
        return self._moment

    def _recorded(self, asked: Sequence[Asked], moment: Moment) -> Iterator[Trips]:
        lines = [self.lines.lines[each.key] for each in asked]
        runs = [moment.recorded(each.key) for each in asked]
        trips, line = recorded_trips(lines, runs, moment.now, [each.faults for each in asked], self.reader)
        self._mark_replaced(trips, moment.now)
        bounds = line.searchsorted(np.arange(len(lines) + 1)).tolist()
        for own, start, end in zip(lines, bounds, bounds[1:], strict=False):
            yield trips.part(slice(start, end), len(own.stops))

    def _heard(self, run: RecordedRun) -> Heard:
        times = run.span.times
        if run.visits.has(col.DEPARTURE):
            times = np.concatenate([times, run.visits.numbers(col.DEPARTURE)])
            times = np.sort(times[~np.isnan(times)])
        timed = np.flatnonzero(~np.isnan(run.visits.numbers(col.TIME)))
        has_ended = len(timed) > 1 and run.visits.text(col.STOP)[timed[-1]] in self.lines.terminals
        return Heard(run.span.vehicle or run.trip, times, has_ended)

    def _mark_replaced(self, trips: Trips, now: float) -> None:
        """Note which unfinished trips have lost their vehicle to another."""
        rows = np.flatnonzero(trips.started & ~trips.ended & (trips.status != CANCELED) & (trips.vehicle != ""))
        running = trips[rows]
        began = np.fmin(np.fmin.reduce(running.times, axis=1), running.fix_time)
        each = zip(running.vehicle, began.tolist(), running.located.tolist(), strict=True)
        trips.replaced[rows] = [self._fleet.has_moved_on(*own, now) for own in each]


def _spans(runs: Sequence[Run]) -> Iterator[Span]:
    """Each run's first, second and last fix. A bus that has only named a trip, somewhere along it, has not begun it."""
    for run in runs:
        journey = run.journey
        if not run.is_approaching and (journey.has_travelled or journey.began_at_origin):
            times = journey.fixes.time[journey.own]
            times = np.concatenate([times[:2], times[2:][-1:]])
            yield Span(journey.vehicle, times, times)
