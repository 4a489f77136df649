"""Trips that have not left: those of the timetable, those that are planned, and those that are cancelled."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.gtfs.patterns import Sighting
from torchmsvar.gtfs.relationship import Relationship
from torchmsvar.gtfs.timetable import Departure, Timetable, dates_around
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.io.dates import DAY
from torchmsvar.state.known_runs import KnownRuns
from torchmsvar.trips.building import fill_from_timetable
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.trips import Trips
from torchmsvar.visits.performed import TripPerformed

OVERDUE_SECONDS = 600.0
"""The lateness beyond which an unseen trip of the timetable was likelier missed than late."""
LONGEST_DELAY_SECONDS = 3600.0
"""The lateness beyond which an unseen trip is dropped even if its bus is known to be late."""

_SETTING_DOWN_SECONDS = 45.0  # From reaching one trip's last stop to being ready at the next one's first.
_SAME_START_SECONDS = 60.0  # Timetables are often in whole minutes.
_LONGEST_TRIP_SECONDS = 3 * 3600.0  # A cancellation stays in the feed for this long, where no end is scheduled.


def bus_is_free(departure: Departure, timetable: Timetable, known: KnownRuns) -> float:
    """Estimate when a departure's bus can be at the origin, or return NaN.

    The bus ends the last trip of its block that has been seen, and runs any trips between in their scheduled times.
    """
    unseen: list[Departure] = []
    for earlier in reversed(timetable.earlier_in_block(departure)):
        if _scheduled_end(earlier, timetable) < known.now - 2 * LONGEST_DELAY_SECONDS:
            break
        if (seen := known.sighting(earlier)) is None:
            unseen.insert(0, earlier)
            continue
        free = _expected_end(earlier, seen, timetable, known.now)
        for each in unseen:
            start = timetable.start_of(each)
            free = np.maximum(free + _SETTING_DOWN_SECONDS, start) + _scheduled_end(each, timetable) - start
        return free + _SETTING_DOWN_SECONDS
    return np.nan


def _expected_end(departure: Departure, seen: Sighting, timetable: Timetable, now: float) -> float:
    """Return when a trip ends if its bus keeps its delay, or NaN if that is too long ago to bear on the next trip."""
    delay = seen.time - timetable.due(departure, seen.place)
    if not seen.place:  # An early bus waits at the origin.
        delay = max(0.0, delay)
    end = _scheduled_end(departure, timetable) + delay
    if not now <= end + OVERDUE_SECONDS:
        return np.nan
    has_ended = seen.place >= len(timetable.pattern_of(departure.trip).stops) - 1
    return end if has_ended else max(now, end)


def _scheduled_end(departure: Departure, timetable: Timetable) -> float:
    return timetable.due(departure, len(timetable.pattern_of(departure.trip).stops) - 1)


class PlanningWindow(NamedTuple):
    """The moment of a forecast, and how long before or after it a planned departure may be."""

    at: pd.Timestamp
    now: float
    overdue_seconds: float
    horizon_seconds: float
    day_start_hour: float


class _PlannedTrip(NamedTuple):
    """A trip that may be about to leave."""

    name: str
    date: str
    start: float
    departure: Departure | None
    performed: TripPerformed | None
    relationship: Relationship
    bus_free: float = np.nan

    def cell(self, column: str) -> str:
        """Return a cell of the trip's row of trips_performed, or ""."""
        return self.performed.get(column) if self.performed else ""


def upcoming_trips(
    seen: Trips,
    performed: Sequence[TripPerformed],
    timetable: Timetable | None,
    window: PlanningWindow,
    known: KnownRuns,
) -> list[Trips]:
    """Make one route's trips that have not been `seen`. Seen trips that are cancelled are marked so in place."""
    layout = seen.layout
    route_key = layout.timetable_route
    timetable = timetable if route_key else None
    plans = _plans(layout, timetable, performed, window, known.cancelled(route_key) if route_key else {})
    taken = {*seen.slot, *map(timetable.first_twin, filter(None, seen.slot))} if timetable else set()
    timely = []
    for plan in _without_seen(plans, seen, timetable, window.now):
        if plan.departure in taken and not plan.relationship.is_cancelled:
            continue
        if timetable and plan.departure:
            plan = plan._replace(bus_free=bus_is_free(plan.departure, timetable, known))
        # An extra trip that is cancelled is simply gone.
        is_gone = timetable and not plan.departure and plan.relationship.is_cancelled
        if _is_timely(plan, window) and not is_gone:
            timely.append(plan)
    return [_as_trips(layout, timetable, timely, window)] if timely else []


def _plans(
    layout: RouteLayout,
    timetable: Timetable | None,
    performed: Sequence[TripPerformed],
    window: PlanningWindow,
    cancelled: Mapping[Departure, Relationship],
) -> list[_PlannedTrip]:
    """Make one plan for each trip. A row of trips_performed takes precedence over the timetable."""
    plans = {}
    for plan in _from_performed(performed, layout, timetable, window):
        plans[plan.departure or (id_key(plan.name), plan.date)] = plan
    if timetable:
        for departure in [*_due_soon(layout, timetable, window), *sorted(cancelled)]:
            plan = plans.get(departure) or _from_timetable(departure, timetable)
            plans[departure] = plan._replace(relationship=cancelled.get(departure, plan.relationship))
    return list(plans.values())


def _without_seen(
    plans: list[_PlannedTrip], seen: Trips, timetable: Timetable | None, now: float
) -> Iterable[_PlannedTrip]:
    """Yield the plans that match no seen trip by scheduled id and start or, for a row of trips_performed, by name."""
    recent = np.flatnonzero(~(seen.heard < now - DAY / 2))
    starts = np.where(np.isnan(seen.start), seen.due[:, 0], seen.start)
    by_start = {(seen.gtfs_trip[row], starts[row]): row for row in recent}
    by_name = {id_key(seen.trip[row]): row for row in recent}
    for plan in plans:
        trip_id = plan.cell(col.GTFS_TRIP)
        if timetable and plan.departure:
            trip_id = timetable.trip_names[plan.departure.trip]
        row = by_start.get((trip_id, plan.start))
        if row is None and plan.performed:
            row = by_name.get(id_key(plan.name))
        if row is None:
            yield plan
        elif plan.relationship.is_cancelled and seen.date[row] == plan.date:
            seen.status[row] = plan.relationship


def _is_timely(plan: _PlannedTrip, window: PlanningWindow) -> bool:
    if plan.relationship.is_cancelled:
        return np.isnan(plan.start) or window.now - _LONGEST_TRIP_SECONDS < plan.start < window.now + DAY
    if plan.performed and not (plan.performed.is_in_service and plan.performed.is_plan):
        return False
    overdue = window.overdue_seconds if plan.performed else min(OVERDUE_SECONDS, window.overdue_seconds)
    return bool(window.now - overdue <= np.fmax(plan.start, plan.bus_free) <= window.now + window.horizon_seconds)


def _due_soon(layout: RouteLayout, timetable: Timetable, window: PlanningWindow) -> Iterable[Departure]:
    for pattern in layout.pattern.tolist():
        for date in dates_around(window.now):
            trips, zeros = timetable.of_pattern(timetable.patterns[pattern], date)
            wait = zeros + timetable.start[trips] - window.now
            soon = (wait > -LONGEST_DELAY_SECONDS) & (wait <= window.horizon_seconds)
            for trip, zero in zip(trips[soon].tolist(), zeros[soon].tolist(), strict=True):
                yield Departure(trip, date, zero)


def _from_timetable(departure: Departure, timetable: Timetable) -> _PlannedTrip:
    name = timetable.trip_names[departure.trip]
    start = timetable.start_of(departure)
    if timetable.repeats[departure.trip] and np.isfinite(start):
        name = f"{name}-{pd.Timestamp(start, unit='s', tz=timetable.zone):%H%M%S}"
    return _PlannedTrip(name, departure.date, start, departure, None, Relationship.UNSTATED)


def _from_performed(
    performed: Sequence[TripPerformed], layout: RouteLayout, timetable: Timetable | None, window: PlanningWindow
) -> Iterable[_PlannedTrip]:
    """Yield the plans in rows of trips_performed, in the order in which they came, so that a trip's last row counts."""
    today = clock.service_date(window.at, window.day_start_hour)
    for row in performed:
        if not row.is_plan and row.is_in_service and not row.relationship.is_cancelled:
            continue
        start = np.nan
        date = row.get(col.DATE) or today
        if row.start is not None:
            moment = clock.in_zone(row.start, window.at.tz)
            start = clock.moment_seconds(moment)
            date = row.get(col.DATE) or clock.service_date(moment, window.day_start_hour)
        departure = _departure_of(row, date, start, layout, timetable) if timetable else None
        if departure and timetable and np.isnan(start):
            start = timetable.start_of(departure)
        if date == today or not np.isnan(start):
            yield _PlannedTrip(row.get(col.TRIP), date, start, departure, row, row.relationship)


def _departure_of(
    row: TripPerformed, date: str, start: float, layout: RouteLayout, timetable: Timetable
) -> Departure | None:
    """Find the departure of the timetable that a row of trips_performed names, or that starts just when it does."""
    if row.relationship.is_extra:
        return None
    patterns = [timetable.patterns[number] for number in layout.pattern]
    for column in (col.GTFS_TRIP, col.TRIP):
        trip = timetable.trip(row.get(column))
        if trip >= 0 and timetable.pattern_of(trip) in patterns:
            return timetable.on_date(trip, date, start)
    options = [option for pattern in patterns for option in timetable.options(pattern, 0.0, start, [date])]
    nearest = min(options, default=None)
    return nearest.departure if nearest and nearest.miss <= _SAME_START_SECONDS and row.get(col.DATE) else None


def _as_trips(
    layout: RouteLayout, timetable: Timetable | None, plans: list[_PlannedTrip], window: PlanningWindow
) -> Trips:
    variant = np.zeros(len(plans), int)
    if timetable:
        for row, plan in enumerate(plans):
            trip = plan.departure.trip if plan.departure else timetable.trip(plan.cell(col.GTFS_TRIP))
            if trip >= 0:
                variant[row] = layout.variant_of.get(timetable.pattern_of(trip).number, 0)
    trips = Trips.unknown(layout, variant)
    origin = np.arange(len(trips)), trips.origin
    trips.date[:] = [plan.date for plan in plans]
    trips.trip[:] = [plan.name for plan in plans]
    trips.start[:] = trips.scheduled[origin] = trips.due[origin] = [plan.start for plan in plans]
    trips.bus_free[:] = [plan.bus_free for plan in plans]
    trips.offset[:] = (window.at.utcoffset() or pd.Timedelta(0)).total_seconds()
    trips.vehicle[:] = [plan.cell(col.VEHICLE) for plan in plans]
    trips.gtfs_trip[:] = [plan.cell(col.GTFS_TRIP) for plan in plans]
    trips.status[:] = np.fromiter((plan.relationship for plan in plans), object)
    for row, plan in enumerate(plans):
        trips.own[row] = [plan.cell(column) for column in layout.line.own_columns]
        if end := plan.cell(col.END_STOP):
            ends = np.intersect1d(layout.columns_of(end), layout.columns(trips.variant[row])[1:])
            trips.last_stop[row] = ends[-1] if len(ends) else trips.last_stop[row]
    fill_from_timetable(trips, [plan.departure for plan in plans], timetable)
    return trips
