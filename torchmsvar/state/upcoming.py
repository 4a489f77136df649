"""Trips that have not left: those of the timetable, those that are planned, and those that are cancelled."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.state.blocks import LONGEST_DELAY_SECONDS, OVERDUE_SECONDS, bus_is_free
from torchmsvar.state.building import fill_from_timetable
from torchmsvar.state.layout import RouteLayout
from torchmsvar.state.moment import Moment
from torchmsvar.state.trips import Trips
from torchmsvar.transit.records.performed import TripPerformed
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.relationship import Relationship
from torchmsvar.transit.timetable.schedule import Departure, Timetable, dates_around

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
    notice: TripPerformed | None
    relationship: Relationship
    bus_free: float = np.nan

    def said(self, column: str) -> str:
        """A cell of its notice, which may be empty."""
        return self.notice.get(column) if self.notice else ""


def upcoming_trips(
    seen: Trips, said: Sequence[TripPerformed], schedule: Timetable | None, window: Window, moment: Moment
) -> list[Trips]:
    """Make one route's trips that have not been `seen`. Those that have, and are cancelled, are marked so in place."""
    layout = seen.layout
    line = layout.timetable_line
    schedule = schedule if line else None
    plans = _plans(layout, schedule, said, window, moment.cancelled(line) if line else {})
    taken = {*seen.slot, *map(schedule.first_twin, filter(None, seen.slot))} if schedule else set()
    timely = []
    for plan in _without_seen(plans, seen, schedule, window.now):
        if plan.departure in taken and not plan.relationship.is_cancelled:
            continue
        if schedule and plan.departure:
            plan = plan._replace(bus_free=bus_is_free(plan.departure, schedule, moment.sighting, window.now))
        # An extra trip that is cancelled is simply gone.
        is_gone = schedule and not plan.departure and plan.relationship.is_cancelled
        if _is_timely(plan, window) and not is_gone:
            timely.append(plan)
    return [_as_trips(layout, schedule, timely, window)] if timely else []


def _plans(
    layout: RouteLayout,
    schedule: Timetable | None,
    said: Sequence[TripPerformed],
    window: Window,
    cancelled: Mapping[Departure, Relationship],
) -> list[_Plan]:
    """Make one plan for each trip. What is said of it comes before what the timetable has."""
    plans = {}
    for plan in _from_notices(said, layout, schedule, window):
        plans[plan.departure or (id_key(plan.name), plan.date)] = plan
    for departure in [*_due_soon(layout, schedule, window), *sorted(cancelled)] if schedule else ():
        assert schedule is not None
        plan = plans.get(departure) or _from_timetable(departure, schedule)
        plans[departure] = plan._replace(relationship=cancelled.get(departure, plan.relationship))
    return list(plans.values())


def _without_seen(plans: list[_Plan], seen: Trips, schedule: Timetable | None, now: float) -> Iterable[_Plan]:
    """A plan is of a trip that was seen if it has that one's scheduled id and start or, in a notice, its name."""
    recent = np.flatnonzero(~(seen.heard < now - DAY / 2))
    starts = np.where(np.isnan(seen.start), seen.due[:, 0], seen.start)
    by_start = {(seen.gtfs_trip[row], starts[row]): row for row in recent}
    by_name = {id_key(seen.trip[row]): row for row in recent}
    for plan in plans:
        trip_id = schedule.trip_names[plan.departure.trip] if schedule and plan.departure else plan.said(col.GTFS_TRIP)
        row = by_start.get((trip_id, plan.start))
        if row is None and plan.notice:
            row = by_name.get(id_key(plan.name))
        if row is None:
            yield plan
        elif plan.relationship.is_cancelled and seen.date[row] == plan.date:
            seen.status[row] = plan.relationship


def _is_timely(plan: _Plan, window: Window) -> bool:
    if plan.relationship.is_cancelled:
        return np.isnan(plan.start) or window.now - _LONGEST_TRIP_SECONDS < plan.start < window.now + DAY
    if plan.notice and not (plan.notice.is_in_service and plan.notice.is_plan):
        return False
    overdue = window.overdue_seconds if plan.notice else min(OVERDUE_SECONDS, window.overdue_seconds)
    return bool(window.now - overdue <= np.fmax(plan.start, plan.bus_free) <= window.now + window.horizon_seconds)


def _due_soon(layout: RouteLayout, schedule: Timetable, window: Window) -> Iterable[Departure]:
    for pattern in layout.pattern.tolist():
        for date in dates_around(window.now):
            trips, zeros = schedule.of_pattern(schedule.patterns[pattern], date)
            wait = zeros + schedule.start[trips] - window.now
            soon = (wait > -LONGEST_DELAY_SECONDS) & (wait <= window.horizon_seconds)
            for trip, zero in zip(trips[soon].tolist(), zeros[soon].tolist(), strict=True):
                yield Departure(trip, date, zero)


def _from_timetable(departure: Departure, schedule: Timetable) -> _Plan:
    name = schedule.trip_names[departure.trip]
    start = schedule.start_of(departure)
    if schedule.repeats[departure.trip] and np.isfinite(start):
        name = f"{name}-{pd.Timestamp(start, unit='s', tz=schedule.zone):%H%M%S}"
    return _Plan(name, departure.date, start, departure, None, Relationship.UNSTATED)


def _from_notices(
    notices: Sequence[TripPerformed], layout: RouteLayout, schedule: Timetable | None, window: Window
) -> Iterable[_Plan]:
    """In the order in which they came, so that the last word on a trip counts."""
    today = clock.service_date(window.at, window.day_start_hour)
    for notice in notices:
        if not notice.is_plan and notice.is_in_service and not notice.relationship.is_cancelled:
            continue
        start = np.nan
        date = notice.get(col.DATE) or today
        if notice.start is not None:
            moment = clock.in_zone(notice.start, window.at.tz)
            start = clock.moment_seconds(moment)
            date = notice.get(col.DATE) or clock.service_date(moment, window.day_start_hour)
        departure = _departure_of(notice, date, start, layout, schedule) if schedule else None
        if departure and schedule and np.isnan(start):
            start = schedule.start_of(departure)
        if date == today or not np.isnan(start):
            yield _Plan(notice.get(col.TRIP), date, start, departure, notice, notice.relationship)


def _departure_of(
    notice: TripPerformed, date: str, start: float, layout: RouteLayout, schedule: Timetable
) -> Departure | None:
    """The trip of the timetable that a notice names, or that starts just when it does."""
    if notice.relationship.is_extra:
        return None
    patterns = [schedule.patterns[number] for number in layout.pattern]
    for column in (col.GTFS_TRIP, col.TRIP):
        trip = schedule.trip(notice.get(column))
        if trip >= 0 and schedule.pattern_of(trip) in patterns:
            return schedule.on_date(trip, date, start)
    options = [option for pattern in patterns for option in schedule.options(pattern, 0.0, start, [date])]
    nearest = min(options, default=None)
    return nearest.departure if nearest and nearest.miss <= _SAME_START_SECONDS and notice.get(col.DATE) else None


def _as_trips(layout: RouteLayout, schedule: Timetable | None, plans: list[_Plan], window: Window) -> Trips:
    named = (
        [plan.departure.trip if plan.departure else schedule.trip(plan.said(col.GTFS_TRIP)) for plan in plans]
        if schedule
        else []
    )
    patterns = [schedule.pattern_of(trip).number if schedule and trip >= 0 else -1 for trip in named] or [-1] * len(
        plans
    )
    trips = Trips.unknown(layout, np.array([layout.variant_of.get(pattern, 0) for pattern in patterns]))
    origin = np.arange(len(trips)), trips.origin
    trips.date[:] = [plan.date for plan in plans]
    trips.trip[:] = [plan.name for plan in plans]
    trips.start[:] = trips.scheduled[origin] = trips.due[origin] = [plan.start for plan in plans]
    trips.bus_free[:] = [plan.bus_free for plan in plans]
    trips.offset[:] = (window.at.utcoffset() or pd.Timedelta(0)).total_seconds()
    trips.vehicle[:] = [plan.said(col.VEHICLE) for plan in plans]
    trips.gtfs_trip[:] = [plan.said(col.GTFS_TRIP) for plan in plans]
    trips.status[:] = np.fromiter((plan.relationship for plan in plans), object)
    for row, plan in enumerate(plans):
        trips.own[row] = [plan.said(column) for column in layout.line.own_columns]
        if end := plan.said(col.END_STOP):
            ends = np.intersect1d(layout.columns_of(end), layout.columns(trips.variant[row])[1:])
            trips.last_stop[row] = ends[-1] if len(ends) else trips.last_stop[row]
    fill_from_timetable(trips, [plan.departure for plan in plans], schedule)
    return trips
