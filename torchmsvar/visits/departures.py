"""Trip assignment for recorded stop visits, and the names and scheduled times that it adds from the timetable."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import repeat
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.core.faults import Counts, Faults, Kind
from torchmsvar.gtfs.patterns import Pattern, RouteKey, Sighting
from torchmsvar.gtfs.relationship import Relationship
from torchmsvar.gtfs.timetable import Departure, Option, Timetable, pair_off
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.io.table import map_distinct
from torchmsvar.visits.performed import TripPerformed
from torchmsvar.visits.stops import place_visits
from torchmsvar.visits.visits import Visits


class _RecordedRun(NamedTuple):
    """One run's ids and stops, as its stop visits give them."""

    date: str
    trip: str
    gtfs_trip: str
    route: str
    direction: str
    relationship: Relationship
    start: float
    """The scheduled start, or NaN."""
    stations: Int[np.ndarray, " visit"]
    """Each visit's station, or -1 for a stop that the timetable lacks."""
    left: Float[np.ndarray, " visit"]
    """The last time recorded at each visit, or NaN."""


def route_named(route: str, direction: str, timetable: Timetable | None) -> RouteKey:
    """Return a route and direction's key: the timetable's if it has them, or else their normalised ids."""
    if timetable and route and (key := (timetable.route_id(route), id_key(direction))) in timetable.by_route_key:
        return key
    return id_key(route), id_key(direction)


def with_route_keys(visits: Visits, timetable: Timetable | None) -> Visits:
    """Add each run's route key, found by the trip that it names, by its route and direction, or else by its stops."""
    if timetable:
        keys = [_route_key_of(run, timetable) for run in _recorded_runs(visits, timetable)]
    else:
        keys = list(map(cache(route_named), visits.first(col.ROUTE), visits.first(col.DIRECTION), repeat(None)))
    return visits.assign({col.ROUTE_KEY: visits.runs.each(np.fromiter(keys, object))})


def route_of_performed(row: TripPerformed, timetable: Timetable | None) -> RouteKey:
    """Return the key of the route that a row of trips_performed is about."""
    for column in (col.GTFS_TRIP, col.TRIP):
        if timetable and (trip := timetable.trip(row.get(column))) >= 0:
            return timetable.pattern_of(trip).route_key
    return route_named(row.get(col.ROUTE), row.get(col.DIRECTION), timetable)


def with_departures(visits: Visits, timetable: Timetable) -> Visits:
    """Add each run's departure, or "" if it has none, and the number of the pattern that it follows, or -1."""
    runs = _recorded_runs(visits, timetable)
    departures = _find_departures(runs, timetable)
    patterns = [
        timetable.pattern_of(departure.trip) if departure else _likeliest_pattern(run, timetable)
        for run, departure in zip(runs, departures, strict=True)
    ]
    slot = np.fromiter((departure or "" for departure in departures), object)
    pattern = np.array([each.number if each else -1 for each in patterns], int)
    return visits.assign({col.SLOT: visits.runs.each(slot), col.PATTERN: visits.runs.each(pattern)})


def last_sightings(visits: Visits, timetable: Timetable) -> Iterator[tuple[Sighting, Departure]]:
    """Yield each assigned run's last timed call, and its departure. Cancelled runs are left out."""
    for run, departure in zip(_recorded_runs(visits, timetable), visits.first(col.SLOT), strict=True):
        stations = timetable.pattern_of(departure.trip).stations.tolist() if departure else []
        seen = None
        call = 0
        for station, time in zip(run.stations.tolist(), run.left.tolist(), strict=True):
            if station in stations[call:] and not np.isnan(time):
                call = stations.index(station, call)
                seen = Sighting(time, float(call))
        if seen and not run.relationship.is_cancelled:
            yield seen, departure


def _recorded_runs(visits: Visits, timetable: Timetable) -> list[_RecordedRun]:
    stop = timetable.stop_ids.rows(visits[col.STOP])
    station = np.where(stop >= 0, timetable.station[stop], -1)
    left = np.fmax(visits[col.TIME], visits.numbers(col.DEPARTURE))
    names = [visits.first(name) for name in (col.DATE, col.TRIP, col.GTFS_TRIP, col.ROUTE, col.DIRECTION)]
    relationships = map(Relationship, visits.first(col.TRIP_RELATION))
    starts = visits.runs.min(visits.numbers(col.TRIP_START)).tolist()
    calls = ([column[rows] for rows in visits.runs.slices] for column in (station, left))
    return list(map(_RecordedRun, *names, relationships, starts, *calls))


def _route_key_of(run: _RecordedRun, timetable: Timetable) -> RouteKey:
    if (trip := _named_trip(run, timetable)) >= 0:
        return timetable.pattern_of(trip).route_key
    key = route_named(run.route, run.direction, timetable)
    if key in timetable.by_route_key or (run.route and timetable.route_id(run.route) not in timetable.routes):
        return key
    pattern = _likeliest_pattern(run, timetable)
    return pattern.route_key if pattern else key


def _find_departures(runs: Sequence[_RecordedRun], timetable: Timetable) -> list[Departure | None]:
    """Give each run the departure that it names, or else the free one nearest in time. No two share one."""
    found: dict[int, Departure] = {}
    taken: set[Departure] = set()
    options = {}
    for number, run in enumerate(runs):
        if run.relationship.is_extra:
            continue
        trip = _named_trip(run, timetable)
        names_one_run = trip >= 0 and (not timetable.repeats[trip] or not np.isnan(run.start))
        departure = timetable.on_date(trip, run.date, run.start) if names_one_run else None
        if departure and departure not in taken:
            found[number] = departure
            taken.add(departure)
        else:
            near = _options(run, timetable)
            options[number] = [each for each in near if trip < 0 or names_one_run or each.departure.trip == trip]
    found |= pair_off(options, taken)
    return [found.get(number) for number in range(len(runs))]


def _named_trip(run: _RecordedRun, timetable: Timetable) -> int:
    """Return the trip that a run names, or -1. The id is no match unless the trip serves most of the run's stops."""
    trip = timetable.trip(run.gtfs_trip)
    if trip < 0:
        trip = timetable.trip(run.trip)
    is_match = trip >= 0 and 2 * _shared_stops(run, timetable.pattern_of(trip)) > len(run.stations)
    return trip if is_match else -1


def _likeliest_pattern(run: _RecordedRun, timetable: Timetable) -> Pattern | None:
    """Return the named trip's pattern, or else the one that sets off as the run did and has most of its stops."""
    if (trip := _named_trip(run, timetable)) >= 0:
        return timetable.pattern_of(trip)
    for visit in np.flatnonzero(run.stations >= 0).tolist():
        if patterns := [pattern for pattern, _ in _setting_off(run, visit, timetable)]:
            return max(patterns, key=lambda pattern: _shared_stops(run, pattern))  # Ties go to the most trips.
    return None


def _shared_stops(run: _RecordedRun, pattern: Pattern) -> int:
    """Count a run's visits to stations that a pattern serves."""
    served = set(pattern.stations.tolist())
    return sum(station in served for station in run.stations.tolist())


def _setting_off(run: _RecordedRun, visit: int, timetable: Timetable) -> list[tuple[Pattern, int]]:
    """Return the route's patterns that go from a visit's stop on to the run's next, each with its call there."""
    route = timetable.route_id(run.route) if run.route else ""
    onward = [station for station in run.stations[visit + 1 :].tolist() if station not in (-1, run.stations[visit])]
    return [
        (pattern, call)
        for pattern, call in timetable.calling_at.get(int(run.stations[visit]), ())
        if (pattern.route == route or route not in timetable.routes)
        and (onward[0] in pattern.stations[call + 1 :] if onward else call < len(pattern.stops) - 1)
    ]


def _options(run: _RecordedRun, timetable: Timetable) -> list[Option]:
    """Return the departures that fit a run's first timed visit, on the patterns that have most of its stops."""
    timed = np.flatnonzero((run.stations >= 0) & ~np.isnan(run.left))
    if not len(timed):
        return []
    calls = _setting_off(run, timed[0], timetable)
    most = max((_shared_stops(run, pattern) for pattern, _ in calls), default=0)
    return [
        option
        for pattern, call in calls
        if _shared_stops(run, pattern) == most
        for option in timetable.options(pattern, call, run.left[timed[0]], [run.date])
    ]


def with_scheduled_times(visits: Visits, timetable: Timetable, mend: bool, faults: Faults) -> Visits:
    """Fill in scheduled times and trip ids from the timetable, for visits that have been through `with_departures`."""
    runs = visits.runs
    count_unscheduled(visits, timetable, faults)
    used, pattern = np.unique(visits[col.PATTERN][runs.first], return_inverse=True)
    patterns = [timetable.patterns[number].stop_ids.tolist() if number >= 0 else [""] for number in used]
    position = place_visits(visits, pattern, patterns, timetable, mend, Faults())
    departures = visits.first(col.SLOT)
    trip = runs.each(np.array([each.trip if each else -1 for each in departures], int))
    zero = runs.each(np.array([each.zero if each else np.nan for each in departures]))
    call = np.where((trip >= 0) & (position >= 0), timetable.first[trip] + position, -1)
    known = trip_columns(timetable, trip, call, zero)
    # Where a run has a departure, the timetable's trip id replaces the recorded one.
    stand_in = np.where(trip >= 0, "", visits.text(col.GTFS_TRIP))
    return filled(visits.assign({col.GTFS_TRIP: stand_in}) if col.GTFS_TRIP in visits else visits, known)


def with_names(visits: Visits, timetable: Timetable) -> Visits:
    """Fill the missing names of the routes and stops of visits that have been through `with_route_keys`."""
    keys = [key if key in timetable.by_route_key else ("", "") for key in visits.first(col.ROUTE_KEY)]
    route, direction = np.array(keys, object).reshape(-1, 2).T
    names = {col.ROUTE: route, col.DIRECTION: direction, col.ROUTE_NAME: map_distinct(timetable.short_name, route)}
    stop = timetable.stop_ids.rows(visits[col.STOP])
    route_columns = {name: visits.runs.each(of_run) for name, of_run in names.items()}
    return filled(visits, route_columns | stop_columns(timetable, stop))


def count_unscheduled(visits: Visits, timetable: Timetable, faults: Counts) -> None:
    """Count the runs that match no trip of the timetable, and are not marked as extra."""
    is_extra = map_distinct(lambda each: Relationship(each).is_extra, visits.first(col.TRIP_RELATION), bool)
    is_unmatched = np.zeros(len(visits), bool)
    is_assigned = ~np.isnan(visits.numbers(col.PATTERN)[visits.runs.first])
    is_unmatched[visits.runs.first] = is_assigned & ~visits.first(col.SLOT).astype(bool) & ~is_extra
    faults.mark(Kind.NOT_IN_TIMETABLE, is_unmatched & np.isfinite(timetable.start).any(), visits.describe)


def trip_columns(
    timetable: Timetable, trip: Int[np.ndarray, " row"], call: Int[np.ndarray, " row"], zero: np.ndarray
) -> dict[str, np.ndarray]:
    """Look up visits' scheduled times and ids, given their rows of the timetable's trips and calls, or -1."""

    def of_call(column: str) -> Float[np.ndarray, " row"]:
        return np.where(call >= 0, timetable.calls[column][call], np.nan)

    return {
        col.SCHEDULED: of_call("arrival") + zero,
        col.SCHEDULED_DEPARTURE: of_call("departure") + zero,
        col.TRIP_START: timetable.start[trip] + zero,
        col.GTFS_SEQUENCE: of_call("sequence"),
        col.TIMEPOINT: np.where(trip >= 0, of_call("timepoint"), np.nan),
        col.GTFS_TRIP: np.where(trip >= 0, timetable.trip_names[trip], ""),
        col.BLOCK: np.where(trip >= 0, timetable.blocks[trip], ""),
    }


def stop_columns(timetable: Timetable, stop: Int[np.ndarray, " row"]) -> dict[str, np.ndarray]:
    """Look up the names and coordinates of some stops, by which a model finds its stops in a later edition."""
    latitude, longitude = np.where(stop[:, None] >= 0, timetable.degrees[stop], np.nan).T
    names = np.where(stop >= 0, timetable.stops["stop_name"].to_numpy()[stop], "")
    return {col.STOP_NAME: names, col.STOP_LATITUDE: latitude, col.STOP_LONGITUDE: longitude}


def filled(visits: Visits, known: Mapping[str, np.ndarray]) -> Visits:
    """Fill the missing values of some columns from `known`. A column that has no value at all is not added."""
    columns = {}
    for name, values in known.items():
        if values.dtype == object and any(values):
            columns[name] = np.where(visits[name] == "", values, visits[name]) if name in visits else values
        elif values.dtype != object and not np.isnan(values).all():
            has_column = name in visits and visits[name].dtype == values.dtype
            columns[name] = np.where(np.isnan(visits[name]), values, visits[name]) if has_column else values
    return visits.assign(columns)
