"""Trips that have not left: those of the timetable, those that are planned, and those that are cancelled."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.state.assembly import Assembler, status_of
from torchmsvar.state.blocks import LONGEST_DELAY_SECONDS, OVERDUE_SECONDS, bus_is_free
from torchmsvar.state.moment import Moment
from torchmsvar.state.notices import Notice
from torchmsvar.state.trips import CANCELED, NEW, Trips
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.schedule import Departure, Schedule, dates_around

_SAME_START_SECONDS = 60.0  # Timetables are often in whole minutes.
_LONGEST_TRIP_SECONDS = 3 * 3600.0  # A cancellation stays in the feed for this long, where no end is scheduled.


class Window(NamedTuple):
    """The moment, and how far from it a planned departure may be."""

    at: pd.Timestamp
    now: float
    overdue_seconds: float
    horizon_seconds: float
    day_start_hour: float


class _Plan(NamedTuple):
    """A trip that may be about to leave."""

    name: str
    date: str
    start: float
    departure: Departure | None
    notice: Notice | None
    is_cancelled: bool
    bus_free: float = np.nan

    def said(self, column: str) -> str:
        """A cell of its notice, which may be empty."""
        return self.notice.get(column) if self.notice else ""


def upcoming_trips(
    assembler: Assembler, seen: Trips, notices: Sequence[Notice], window: Window, moment: Moment
) -> list[Trips]:
    """The trips that have not been `seen`. Those that have, and are cancelled, are marked so in place."""
    schedule = assembler.schedule
    line = assembler.stops.timetable_line
    plans = _plans(assembler, notices, window, moment.cancelled(line) if line else set())
    taken = moment.taken(line) if line else set()
    groups = defaultdict(list)
    for plan in _without_seen(plans, seen, schedule, window.now):
        if plan.departure in taken and not plan.is_cancelled:
            continue
        variant = 0
        bus_free = np.nan
        if schedule and plan.departure:
            variant = assembler.stops.variant_of(schedule.pattern_of(plan.departure.trip))
            bus_free = bus_is_free(plan.departure, schedule, moment.sighting, window.now)
        if _is_timely(plan, bus_free, window):
            groups[variant].append(plan._replace(bus_free=bus_free))
    return [_as_trips(assembler, variant, group, window) for variant, group in groups.items()]


def _plans(assembler: Assembler, notices: Sequence[Notice], window: Window, cancelled: set[Departure]) -> list[_Plan]:
    """One for each trip. What a notice says of it comes before what the timetable does."""
    plans = {}
    for plan in _from_notices(notices, assembler, window):
        plans[plan.departure or (id_key(plan.name), plan.date)] = plan
    if assembler.schedule:
        for departure in [*_due_soon(assembler, window), *sorted(cancelled)]:
            plan = plans.get(departure) or _from_timetable(departure, assembler.schedule)
            plans[departure] = plan._replace(is_cancelled=plan.is_cancelled or departure in cancelled)
    return list(plans.values())


def _without_seen(plans: list[_Plan], seen: Trips, schedule: Schedule | None, now: float) -> Iterable[_Plan]:
    """A plan is of a trip that was seen if it has that one's scheduled id and start or, in a notice, its name."""
    recent = np.flatnonzero(~(seen.heard < now - DAY / 2))
    starts = np.where(np.isnan(seen.start), seen.due[:, 0], seen.start)
    by_start = {(seen.gtfs_trip[row], starts[row]): row for row in recent}
    by_name = {id_key(seen.trip[row]): row for row in recent}
    for plan in plans:
        trip_id = schedule.trip_ids[plan.departure.trip] if schedule and plan.departure else plan.said(col.GTFS_TRIP)
        row = by_start.get((trip_id, plan.start))
        if row is None and plan.notice:
            row = by_name.get(id_key(plan.name))
        if row is None:
            yield plan
        elif plan.is_cancelled and seen.date[row] == plan.date:
            seen.status[row] = CANCELED


def _is_timely(plan: _Plan, bus_free: float, window: Window) -> bool:
    if plan.is_cancelled:
        return np.isnan(plan.start) or window.now - _LONGEST_TRIP_SECONDS < plan.start < window.now + DAY
    if plan.notice and not (plan.notice.is_in_service and plan.notice.is_plan):
        return False
    overdue = window.overdue_seconds if plan.notice else min(OVERDUE_SECONDS, window.overdue_seconds)
    return bool(window.now - overdue <= np.fmax(plan.start, bus_free) <= window.now + window.horizon_seconds)


def _due_soon(assembler: Assembler, window: Window) -> Iterable[Departure]:
    schedule = assembler.schedule
    assert schedule is not None
    for variant in assembler.stops.variants:
        for date in dates_around(window.now):
            trips, zeros = schedule.of_pattern(schedule.patterns[variant.pattern], date)
            wait = zeros + schedule.gtfs.start[trips] - window.now
            soon = (wait > -LONGEST_DELAY_SECONDS) & (wait <= window.horizon_seconds)
            for trip, zero in zip(trips[soon].tolist(), zeros[soon].tolist(), strict=True):
                yield Departure(trip, date, zero)


def _from_timetable(departure: Departure, schedule: Schedule) -> _Plan:
    name = schedule.trip_ids[departure.trip]
    start = schedule.start(departure)
    if schedule.gtfs.repeats[departure.trip] and np.isfinite(start):
        name = f"{name}-{pd.Timestamp(start, unit='s', tz=schedule.gtfs.zone):%H%M%S}"
    return _Plan(name, departure.date, start, departure, None, False)


def _from_notices(notices: Sequence[Notice], assembler: Assembler, window: Window) -> Iterable[_Plan]:
    """In the order in which they came, so that the last word on a trip counts."""
    today = clock.service_date(window.at, window.day_start_hour)
    for notice in notices:
        if not notice.is_plan and notice.is_in_service and not notice.is_cancelled:
            continue
        start = np.nan
        date = notice.get(col.DATE) or today
        if notice.start is not None:
            moment = clock.in_zone(notice.start, window.at.tz)
            start = clock.moment_seconds(moment)
            date = notice.get(col.DATE) or clock.service_date(moment, window.day_start_hour)
        departure = _departure_of(notice, date, start, assembler)
        if departure and assembler.schedule and np.isnan(start):
            start = assembler.schedule.start(departure)
        if date == today or not np.isnan(start):
            yield _Plan(notice.get(col.TRIP), date, start, departure, notice, notice.is_cancelled)


def _departure_of(notice: Notice, date: str, start: float, assembler: Assembler) -> Departure | None:
    """The trip of the timetable that a notice names, or that starts just when it does."""
    schedule = assembler.schedule
    if schedule is None or col.plain(notice.get(col.TRIP_RELATION)) in ("added", "new", "duplicated"):
        return None
    patterns = [schedule.patterns[variant.pattern] for variant in assembler.stops.variants]
    for column in (col.GTFS_TRIP, col.TRIP):
        trip = schedule.trip(notice.get(column))
        if trip >= 0 and schedule.pattern_of(trip) in patterns:
            return schedule.on_date(trip, date, start)
    options = [option for pattern in patterns for option in schedule.options(pattern, 0.0, start, [date])]
    nearest = min(options, default=None)
    return nearest.departure if nearest and nearest.miss <= _SAME_START_SECONDS and notice.get(col.DATE) else None


def _as_trips(assembler: Assembler, variant: int, plans: list[_Plan], window: Window) -> Trips:
    trips = assembler.unknown(len(plans), variant)
    columns = assembler.stops.variants[variant].columns
    trips.started[:] = False
    trips.date[:] = [plan.date for plan in plans]
    trips.trip[:] = [plan.name for plan in plans]
    trips.start[:] = [plan.start for plan in plans]
    trips.scheduled[:, columns[0]] = trips.start
    trips.due[:, columns[0]] = trips.start
    trips.bus_free[:] = [plan.bus_free for plan in plans]
    trips.offset[:] = (window.at.utcoffset() or pd.Timedelta(0)).total_seconds()
    trips.vehicle[:] = [plan.said(col.VEHICLE) for plan in plans]
    trips.gtfs_trip[:] = [plan.said(col.GTFS_TRIP) for plan in plans]
    trips.relation[:] = [plan.said(col.TRIP_RELATION) for plan in plans]
    trips.status[:] = [status_of(relation) for relation in trips.relation]
    for number, plan in enumerate(plans):
        trips.own[number] = [plan.said(column) for column in assembler.line.own_columns]
        if end := plan.said(col.END_STOP):
            ends = np.intersect1d(assembler.stops.columns_of(end), columns[1:])
            trips.last_stop[number] = ends[-1] if len(ends) else columns[-1]
    if assembler.schedule:
        pattern = assembler.schedule.patterns[assembler.stops.variants[variant].pattern]
        assembler.fill_from_timetable(trips, pattern, [plan.departure for plan in plans])
    # An extra trip that is cancelled is simply gone.
    cancelled = np.array([plan.is_cancelled for plan in plans])
    is_extra = trips.status == NEW
    trips.status[cancelled] = CANCELED
    return trips[~(cancelled & is_extra)]
