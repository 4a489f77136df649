"""Trips that have not left: those of the timetable, those that are planned, and those that are cancelled."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.state.assembly import Assembler, status_of
from torchmsvar.state.notices import Notice
from torchmsvar.state.trips import CANCELED, NEW, Trips
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.schedule import Departure, Schedule, dates_around

_OVERDUE_SECONDS = 600.0  # After this, a trip of the timetable that has not been seen was likelier missed than late.
_LONGEST_DELAY_SECONDS = 3600.0  # Even if its bus is known to be that late.
_SETTING_DOWN_SECONDS = 45.0  # From reaching one trip's last stop to being ready at the next one's first.
_SAME_START_SECONDS = 60.0
_LONGEST_TRIP_SECONDS = 3 * 3600.0  # A cancellation stays in the feed for this long, where no end is scheduled.


class Sighting(NamedTuple):
    """Where a departure's bus last was, as `Pattern.due` counts places."""

    time: float
    place: float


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


def upcoming_trips(
    assembler: Assembler,
    seen: Trips,
    taken: set[Departure],
    cancelled: set[Departure],
    notices: Sequence[Notice],
    window: Window,
    sighting: Callable[[Departure], Sighting | None],
) -> list[Trips]:
    """The trips that have not been `seen`. Those that have, and are cancelled, are marked so in place."""
    schedule = assembler.schedule
    plans = {
        plan.departure or (id_key(plan.name), plan.date): plan for plan in _from_notices(notices, assembler, window)
    }
    if schedule:
        for departure in [*_due_soon(assembler, window), *sorted(cancelled)]:
            plan = plans.get(departure) or _from_timetable(departure, schedule)
            plans[departure] = plan._replace(is_cancelled=plan.is_cancelled or departure in cancelled)

    recent = np.flatnonzero(~(seen.heard < window.now - DAY / 2))
    rows: dict[object, int] = {id_key(seen.trip[row]): row for row in recent}
    starts = np.where(np.isnan(seen.start), seen.due[:, 0], seen.start)
    rows |= {(seen.gtfs_trip[row], starts[row]): row for row in recent}
    groups = defaultdict(list)
    for plan in plans.values():
        scheduled_id = (
            schedule.trip_ids[plan.departure.trip] if schedule and plan.departure else _said(plan, col.GTFS_TRIP)
        )
        row = rows.get((scheduled_id, plan.start), rows.get(id_key(plan.name)) if plan.notice else None)
        if row is not None and plan.is_cancelled and seen.date[row] == plan.date:
            seen.status[row] = CANCELED
        if row is not None or (plan.departure in taken and not plan.is_cancelled):
            continue
        free = bus_is_free(plan.departure, schedule, sighting, window.now) if schedule and plan.departure else np.nan
        if _is_timely(plan, free, window):
            variant = (
                assembler.stops.variant_of(schedule.pattern_of(plan.departure.trip))
                if schedule and plan.departure
                else 0
            )
            groups[variant].append((plan, free))
    return [_as_trips(assembler, variant, group, window) for variant, group in groups.items()]


def bus_is_free(
    departure: Departure, schedule: Schedule, sighting: Callable[[Departure], Sighting | None], now: float
) -> float:
    """When the block's last trip to have been seen, and any between, can be over at the timetable's pace. Or NaN."""
    between = []
    for earlier in reversed(schedule.earlier_in_block(departure)):
        pattern = schedule.pattern_of(earlier.trip)
        last = len(pattern.stops) - 1
        start, end = schedule.start(earlier), earlier.zero + float(pattern.due(earlier.trip, last)[0])
        if end < now - 2 * _LONGEST_DELAY_SECONDS:
            break
        if (seen := sighting(earlier)) is None:
            between.append((start, end))
            continue
        due = earlier.zero + float(pattern.due(earlier.trip, seen.place)[0])
        free = end + (seen.time - due if seen.place else max(0.0, seen.time - due))
        if seen.place >= last or now > free + _OVERDUE_SECONDS:
            break
        free = max(now, free)
        for start, end in reversed(between):
            free = max(free + _SETTING_DOWN_SECONDS, start) + end - start
        return free + _SETTING_DOWN_SECONDS
    return np.nan


def _said(plan: _Plan, column: str) -> str:
    return plan.notice.get(column) if plan.notice else ""


def _is_timely(plan: _Plan, free: float, window: Window) -> bool:
    if plan.is_cancelled:
        return np.isnan(plan.start) or window.now - _LONGEST_TRIP_SECONDS < plan.start < window.now + DAY
    if plan.notice and not (plan.notice.is_in_service and plan.notice.is_plan):
        return False
    overdue = window.overdue_seconds if plan.notice else min(_OVERDUE_SECONDS, window.overdue_seconds)
    return bool(window.now - overdue <= np.fmax(plan.start, free) <= window.now + window.horizon_seconds)


def _due_soon(assembler: Assembler, window: Window) -> Iterable[Departure]:
    schedule = assembler.schedule
    assert schedule is not None
    for variant in assembler.stops.variants:
        for date in dates_around(window.now):
            trips, zeros = schedule.of_pattern(schedule.patterns[variant.pattern], date)
            wait = zeros + schedule.gtfs.start[trips] - window.now
            soon = (wait > -_LONGEST_DELAY_SECONDS) & (wait <= window.horizon_seconds)
            yield from (
                Departure(trip, date, zero)
                for trip, zero in zip(trips[soon].tolist(), zeros[soon].tolist(), strict=True)
            )


def _from_timetable(departure: Departure, schedule: Schedule) -> _Plan:
    name, start = schedule.trip_ids[departure.trip], schedule.start(departure)
    if schedule.gtfs.repeats[departure.trip] and np.isfinite(start):
        name = f"{name}-{pd.Timestamp(start, unit='s', tz=schedule.gtfs.zone):%H%M%S}"
    return _Plan(name, departure.date, start, departure, None, False)


def _from_notices(notices: Sequence[Notice], assembler: Assembler, window: Window) -> Iterable[_Plan]:
    """In the order in which they came, so that the last word on a trip counts."""
    today = (window.at.tz_localize(None) - pd.Timedelta(hours=window.day_start_hour)).date().isoformat()
    for notice in notices:
        if not notice.is_plan and notice.is_in_service and not notice.is_cancelled:
            continue
        start, date = np.nan, notice.get(col.DATE) or today
        if notice.start is not None:
            moment = clock.in_zone(notice.start, window.at.tz)
            start = clock.moment_seconds(moment)
            wall = moment.tz_localize(None) - pd.Timedelta(hours=window.day_start_hour)
            date = notice.get(col.DATE) or wall.date().isoformat()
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


def _as_trips(assembler: Assembler, variant: int, group: list[tuple[_Plan, float]], window: Window) -> Trips:
    plans = [plan for plan, _ in group]
    trips = assembler.unknown(len(plans), variant)
    columns = assembler.stops.variants[variant].columns
    trips.started[:] = False
    trips.date[:] = [plan.date for plan in plans]
    trips.trip[:] = [plan.name for plan in plans]
    trips.start[:] = trips.scheduled[:, columns[0]] = trips.due[:, columns[0]] = [plan.start for plan in plans]
    trips.bus_free[:] = [free for _, free in group]
    trips.offset[:] = (window.at.utcoffset() or pd.Timedelta(0)).total_seconds()
    trips.vehicle[:] = [_said(plan, col.VEHICLE) for plan in plans]
    trips.gtfs_trip[:] = [_said(plan, col.GTFS_TRIP) for plan in plans]
    trips.relation[:] = [_said(plan, col.TRIP_RELATION) for plan in plans]
    trips.status[:] = [status_of(relation) for relation in trips.relation]
    for number, plan in enumerate(plans):
        trips.own[number] = [_said(plan, column) for column in assembler.line.own_columns]
        ends = (
            np.intersect1d(assembler.stops.columns_of(_said(plan, col.END_STOP)), columns[1:])
            if _said(plan, col.END_STOP)
            else []
        )
        if len(ends):
            trips.last_stop[number] = ends[-1]
    if assembler.schedule:
        pattern = assembler.schedule.patterns[assembler.stops.variants[variant].pattern]
        assembler.fill_from_timetable(trips, pattern, [plan.departure for plan in plans])
    # An extra trip that is cancelled is simply gone.
    cancelled = np.array([plan.is_cancelled for plan in plans])
    is_extra = trips.status == NEW
    trips.status[cancelled] = CANCELED
    return trips[~(cancelled & is_extra)]
