"""Building `Trips` from stop visits and matched pings. Fits, forecasts, evaluation and the service all share it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.core.faults import Faults, Kind, SharedFaults
from torchmsvar.core.ragged import Groups, group_by, joined
from torchmsvar.gtfs.patterns import PLAIN_SPEED, Pattern
from torchmsvar.gtfs.relationship import Relationship
from torchmsvar.gtfs.timetable import Departure, Timetable
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.matching.pings import NO_BOARDING
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.trips.cleaning import timed_runs
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.occupancy import in_own_unit
from torchmsvar.trips.trips import REPORTS, Trips
from torchmsvar.visits.departures import count_unscheduled
from torchmsvar.visits.stops import call_options, place_visits
from torchmsvar.visits.vehicles import Size, sizes_of
from torchmsvar.visits.visits import Visits

_TIMES_AND_LOADS = ("times", "left", *REPORTS)
_FIX_FIELDS = ("fix_time", "fix_stop", "fix_share", "pinged", "astray", "standing", "trail", "no_boarding")


class RouteRecords(NamedTuple):
    """One route's stop visits and matched runs, with the layout that they are to be put on."""

    layout: RouteLayout
    visits: Visits
    """The stop visits. If the timetable has the route, each run has been assigned its departure."""
    matched: Sequence[MatchedRun]
    """The runs that were found in pings."""
    faults: Faults
    """The counts to which dropped and repaired records are added."""
    sizes: Mapping[str, Size] = {}
    """The vehicles' sizes that came with the records. They overrule the model's."""


def build_trips(routes: Sequence[RouteRecords], timetable: Timetable | None, mend: bool = True) -> Trips:
    """Lay out the trips of some routes together, on the stack of their layouts. Nothing is cleaned yet.

    `mend` is off only for a fit that resumes a checkpoint of format 1, whose release made fewer repairs.
    """
    layout = RouteLayout.stack([each.layout for each in routes])
    recorded = _from_visits(routes, layout, timetable, mend)
    if not any(each.matched for each in routes):
        return recorded
    assert timetable is not None
    trips = _with_fixes(recorded, _from_matched_runs(routes, layout, timetable))
    return trips[trips.route.argsort(kind="stable")]


def _from_visits(routes: Sequence[RouteRecords], layout: RouteLayout, timetable: Timetable | None, mend: bool) -> Trips:
    # Within a route, rows that name it and rows that do not may be of one run.
    parts = [each.visits for each in routes]
    visits = Visits.concat(parts).drop(col.DIRECTION).assign({col.ROUTE: Groups.of(parts).of_row}).sorted()
    if not len(visits):
        return Trips.unknown(layout, np.empty(0, int))
    runs = visits.runs
    route = visits[col.ROUTE][runs.first]
    route_faults = [each.faults for each in routes]
    faults = SharedFaults(route_faults, visits[col.ROUTE])

    # A run follows its own pattern or, if that is not one of its route's, the route's main one.
    patterns = zip(route.tolist(), visits.numbers(col.PATTERN)[runs.first].tolist(), strict=True)
    known_variant = np.array([routes[number].layout.variant_of.get(pattern, -1) for number, pattern in patterns])
    trips = Trips.unknown(layout, layout.route.searchsorted(route) + known_variant.clip(0))
    stops = [ids[calls].tolist() for ids, calls in zip(layout.stop_ids, layout.calls, strict=True)]
    call = place_visits(visits, trips.variant, stops, timetable, mend, faults)
    counts = _fill_grids(trips, visits, call)

    trips.started[:] = True
    trips.date[:] = visits.first(col.DATE)
    trips.trip[:] = visits.first(col.TRIP)
    trips.vehicle[:] = visits.first(col.VEHICLE, from_the_end=mend)
    trips.gtfs_trip[:] = visits.first(col.GTFS_TRIP)
    trips.status[:] = visits.first(col.TRIP_RELATION)
    trips.slot[:] = np.where(known_variant >= 0, visits.first(col.SLOT), "")
    trips.start[:] = runs.min(np.where(call >= 0, visits.numbers(col.TRIP_START), np.nan))
    trips.summed[:] = visits.numbers(col.SUMMED)[runs.first] == 1
    for number, each in enumerate(routes):
        for index, name in enumerate(each.layout.line.own_columns):
            is_on_route = route == number
            trips.own[is_on_route, index] = visits.first(name)[is_on_route]
    if col.END_STOP in visits:
        stated_end = call_options(visits.first(col.END_STOP), trips.variant, stops, timetable).max(axis=1)
        trips.last_stop[:] = np.where(stated_end > 0, layout.call_columns[trips.variant, stated_end], trips.last_stop)
    trips.ended[:] = (~np.isnan(trips.times) & (np.arange(layout.width) >= trips.last_stop[:, None])).any(axis=1)

    if timetable:
        count_unscheduled(visits, timetable, faults)
    fill_from_timetable(trips, trips.slot, timetable)
    _fill_loads(trips, counts, routes)
    return timed_runs(trips, SharedFaults(route_faults, route))


def _fill_grids(trips: Trips, visits: Visits, call: Int[np.ndarray, " row"]) -> Float[np.ndarray, "run stop"]:
    """Write each visit at its trip and stop, and return the loads that are said to be in passengers.

    Of two visits to one stop, the first arrival and the last load count. A load with no unit is in the route's.
    """
    placed = np.flatnonzero(call >= 0)
    run = visits.runs.of_row[placed]
    cell = run * trips.layout.width + trips.layout.call_columns[trips.variant[run], call[placed]]

    def fill(grid: np.ndarray, name: str, step: int = 1) -> None:
        if name in visits:
            values = visits[name][placed]
            known = np.flatnonzero(~np.isnan(values))[::step]
            grid.ravel()[cell[known]] = values[known] == 1 if grid.dtype == bool else values[known]

    fill(trips.times, col.TIME, step=-1)
    fill(trips.scheduled, col.SCHEDULED, step=-1)
    fill(trips.due, col.SCHEDULED)
    fill(trips.due, col.SCHEDULED_DEPARTURE)
    fill(trips.left, col.DEPARTURE)
    counts = np.full_like(trips.loads, np.nan)
    by_unit = {col.PASSENGERS: counts, col.PERCENT: trips.percent, col.LEVELS: trips.occupancy}
    fill(trips.loads, col.LOAD)
    unit = visits.first(col.LOAD_UNIT)
    for name, grid in by_unit.items() if col.LOAD_UNIT in visits else ():
        grid[unit == name], trips.loads[unit == name] = trips.loads[unit == name], np.nan
    fill(trips.gtfs_sequence, col.GTFS_SEQUENCE)
    fill(trips.skipped, col.SKIPPED)
    trips.left[~(trips.left >= trips.times)] = np.nan
    first_timed = visits.runs.first_where((call >= 0) & ~np.isnan(visits[col.TIME]))
    trips.offset[:] = visits[col.OFFSET].take(first_timed, mode="clip").round()
    return counts


def _fill_loads(trips: Trips, counts: Float[np.ndarray, "run stop"], routes: Sequence[RouteRecords]) -> None:
    """Give trips their vehicles' sizes, and turn their `counts` and other reports into each route's unit, in place."""
    for number in np.unique(trips.route).tolist():
        own, line = trips.of_route(number), routes[number].layout.line
        counted = counts[trips.route == number, : own.layout.width]
        if sizes := {**(line.scale.sizes if line.scale else {}), **routes[number].sizes}:
            own.seats[:], own.capacity[:] = sizes_of(sizes, own.vehicle, own.date, own.gtfs_trip)
        # An archive may write a field that was never set as 0. In the route's own unit, `clean` finds dead counters.
        for unit, grid in ((col.PERCENT, own.percent), (col.LEVELS, own.occupancy)):
            if unit != line.load_unit and (grid == 0).any():
                grid[~np.isin(own.vehicle, own.vehicle[(grid > 0).any(axis=1)])] = np.nan
        own.loads[:] = in_own_unit(own, line)
        if (counted > 0).any():
            per_passenger = {col.PERCENT: 100 / own.capacity[:, None], col.LEVELS: np.nan}.get(line.load_unit, 1)
            own.loads[:] = np.where(np.isnan(counted * per_passenger), own.loads, counted * per_passenger)
            is_lost = (counted > 0) & np.isnan(own.loads) & (line.has_loads or line.scale is not None)
            routes[number].faults.mark(Kind.OTHER_UNIT, is_lost.any(axis=1), own.describe)


def _from_matched_runs(routes: Sequence[RouteRecords], layout: RouteLayout, timetable: Timetable) -> Trips:
    runs: list[MatchedRun] = []
    variant: list[int] = []
    for number, each in enumerate(routes):
        for pattern, pattern_runs in group_by(each.matched, lambda run: run.journey.pattern.number).items():
            runs += pattern_runs
            variant += [int(layout.route.searchsorted(number)) + each.layout.variant_of[pattern]] * len(pattern_runs)
    trips = Trips.unknown(layout, np.array(variant, int))
    journeys = [run.journey for run in runs]
    times = [journey.times for journey in journeys]

    cells = _cells(trips, np.arange(len(trips)))[1]
    trips.times[cells] = joined([each.arrival.time for each in times])
    trips.left[cells] = joined([each.departure.time for each in times])
    counts = np.full_like(trips.loads, np.nan)
    reports = np.concatenate([journey.reports_so_far for journey in journeys], axis=1)
    counts[cells], trips.percent[cells], trips.occupancy[cells] = reports
    trips.trail[:] = np.fromiter((journey.trail for journey in journeys), object)

    trips.started[:] = True
    trips.date[:] = [run.date for run in runs]
    trips.trip[:] = [run.name for run in runs]
    trips.status[:] = np.fromiter((run.relation for run in runs), object)
    trips.slot[:] = np.fromiter((run.slot or "" for run in runs), object)
    trips.vehicle[:] = [journey.vehicle for journey in journeys]
    trips.offset[:] = [clock.utc_offset(journey.began, timetable.zone) for journey in journeys]
    trips.fix_time[:] = [journey.fixes.time[-1] for journey in journeys]
    trips.fix_stop[:] = layout.call_columns[trips.variant, [each.reached for each in times]]
    trips.fix_share[:] = [each.covered for each in times]
    trips.pinged[:] = [journey.heard for journey in journeys]
    trips.astray[:] = [run.has_left or run.journey.is_astray for run in runs]
    trips.standing[:] = [journey.standing for journey in journeys]
    trips.no_boarding[:] = [journey.pings["occupancy_status"][-1] == NO_BOARDING for journey in journeys]
    trips.ended[:] = trips.fix_stop == trips.last_stop
    for row, run in enumerate(runs):
        if run.is_approaching:
            _make_unstarted(trips, row, run)
        if run.relation == Relationship.DUPLICATED and run.journey.label.trip >= 0:
            _note_original(trips, row, run, timetable)
    fill_from_timetable(trips, [run.departure for run in runs], timetable)
    counts[~trips.started] = np.nan
    _fill_loads(trips, counts, routes)
    return trips


def _make_unstarted(trips: Trips, row: int, run: MatchedRun) -> None:
    """Turn the run of a bus on its way to the origin into an unstarted trip, with when the bus can be there."""
    trips.bus_free[row] = trips.fix_time[row] + run.journey.metres_from_origin / PLAIN_SPEED
    trips.started[row] = trips.ended[row] = False
    for array in (trips.times, trips.left, trips.percent, trips.occupancy, trips.fix_time):
        array[row] = np.nan


def _note_original(trips: Trips, row: int, run: MatchedRun, timetable: Timetable) -> None:
    """Note which trip a duplicate copies, and when it started, as its pings say or else as its first fix suggests."""
    label = run.journey.label
    trips.gtfs_trip[row] = timetable.trip_names[label.trip]
    if label.start >= 0:
        trips.start_clock[row] = label.start
    elif run.journey.pattern is timetable.pattern_of(label.trip):
        time, place = run.journey.first_sight
        left = time - run.journey.pattern.due(label.trip, place) + timetable.start[label.trip]
        trips.start_clock[row] = np.round(left - timetable.day_start(run.date))


def fill_from_timetable(
    trips: Trips, departures: Iterable[Departure | str | None], timetable: Timetable | None
) -> None:
    """Give trips their scheduled times, and the ids and relationships that the feed is to have, in place."""
    stated = trips.status.copy()
    is_extra = (stated == Relationship.NEW) | (stated == Relationship.DUPLICATED)
    trips.status[:] = np.where(is_extra, np.array(Relationship.NEW, object), stated)
    trips.status[stated == Relationship.UNSTATED] = Relationship.SCHEDULED
    rows = np.flatnonzero(trips.layout.pattern[trips.variant] >= 0)
    if timetable is None or not len(rows):
        return

    departure_of = list(departures)
    template = np.empty(len(rows), int)  # The timetable's trip from which each takes its stops and their numbers.
    zero = np.full(len(rows), np.nan)
    for number, row in enumerate(rows.tolist()):
        pattern = timetable.patterns[trips.layout.pattern[trips.variant[row]]]
        if isinstance(departure := departure_of[row], Departure):
            template[number], _, zero[number] = departure
            _name_scheduled(trips, row, departure, stated[row], timetable)
        else:
            template[number] = _name_extra(trips, row, pattern, stated[row], timetable)

    calls, cells = _cells(trips, rows)
    call = calls.counting_from(timetable.first[template])
    for grid, name in ((trips.scheduled, "arrival"), (trips.due, "departure")):
        grid[cells] = np.where(np.isnan(grid[cells]), timetable.calls[name][call] + calls.each(zero), grid[cells])
    trips.gtfs_sequence[cells] = timetable.calls["sequence"][call]
    trips.start[rows] = np.where(np.isnan(trips.start[rows]), timetable.start[template] + zero, trips.start[rows])


def _name_scheduled(trips: Trips, row: int, departure: Departure, stated: str, timetable: Timetable) -> None:
    """Give a trip the id, start time and relationship of its departure in the timetable."""
    trip = departure.trip
    trips.gtfs_trip[row] = timetable.trip_names[trip]
    start = timetable.start[trip] if timetable.repeats[trip] else timetable.calls["arrival"][timetable.first[trip]]
    trips.start_clock[row] = start + departure.zero - timetable.day_start(trips.date[row])
    if stated not in (Relationship.REPLACEMENT, Relationship.CANCELED, Relationship.DELETED):
        trips.status[row] = Relationship.UNSCHEDULED if timetable.keeps_headway[trip] else Relationship.SCHEDULED


def _name_extra(trips: Trips, row: int, pattern: Pattern, stated: str, timetable: Timetable) -> int:
    """Give a trip that is not in the timetable an id that the timetable lacks. Returns a trip with the same stops."""
    original = timetable.trip(trips.gtfs_trip[row])
    name = trips.trip[row]
    trips.gtfs_trip[row] = name if timetable.trip_ids.row(name) < 0 else f"{name}-extra"
    if not Relationship(stated).is_cancelled:
        trips.status[row] = Relationship.NEW
    is_copy = stated == Relationship.DUPLICATED and original in pattern.trips
    if not is_copy or timetable.keeps_headway[original] or np.isnan(timetable.start[original]):
        trips.start_clock[row] = np.nan
        return pattern.trips[0]
    trips.status[row] = Relationship.DUPLICATED
    trips.copy_of[row] = timetable.trip_names[original]
    if np.isnan(trips.start_clock[row]):
        start = np.fmin.reduce(trips.times[row]) if np.isnan(trips.start[row]) else trips.start[row]
        trips.start_clock[row] = start - timetable.day_start(trips.date[row])
    return original


def _cells(trips: Trips, rows: Int[np.ndarray, " some"]) -> tuple[Groups, tuple[np.ndarray, np.ndarray]]:
    """Return the calls of some trips, end to end, and the row and column of each call in the grids."""
    variant = trips.variant[rows]
    calls = Groups(trips.layout.call_counts[variant])
    return calls, (calls.each(rows), trips.layout.call_columns[calls.each(variant), calls.nth])


def _with_fixes(recorded: Trips, matched: Trips) -> Trips:
    """Join recorded and matched trips. A trip in both keeps its records, and takes its fix and the rest from pings."""
    if not len(recorded):
        return matched

    def keys(trips: Trips) -> list[tuple[object, ...]]:
        return list(zip(trips.date, trips.gtfs_trip, trips.variant, np.nan_to_num(trips.start_clock), strict=True))

    rows = {key: row for row, key in enumerate(keys(recorded))}
    twin = np.array([rows.get(key, -1) for key in keys(matched)])
    both = (twin >= 0) & matched.started
    shared = twin[both]
    for name in _TIMES_AND_LOADS:
        grid = getattr(recorded, name)
        grid[shared] = np.where(np.isnan(grid[shared]), getattr(matched, name)[both], grid[shared])
    for name in _FIX_FIELDS:
        getattr(recorded, name)[shared] = getattr(matched, name)[both]
    recorded.ended[shared] |= matched.ended[both]
    return Trips.join([recorded, matched[twin < 0]])
