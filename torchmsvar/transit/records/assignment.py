"""Which route, and which departure of the timetable, each run of stop visits is."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import repeat
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.transit.records.performed import TripPerformed
from torchmsvar.transit.records.visits import Visits
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey, Pattern, Sighting
from torchmsvar.transit.timetable.relationship import Relationship
from torchmsvar.transit.timetable.schedule import Departure, Option, Timetable, pair_off


class _RecordedRun(NamedTuple):
    """What the records say of one run."""

    date: str
    trip: str
    gtfs_trip: str
    route: str
    direction: str
    relationship: Relationship
    start: float
    """The scheduled start, or NaN."""
    stations: Int[np.ndarray, " visit"]
    """-1 for a stop that the timetable lacks."""
    left: Float[np.ndarray, " visit"]
    """The last time recorded at each, or NaN."""


def line_named(route: str, direction: str, schedule: Timetable | None) -> LineKey:
    """Return the key of a route and direction: the timetable's if it has them, or else what all spellings share."""
    if schedule and route and (line := (schedule.route_id(route), id_key(direction))) in schedule.lines:
        return line
    return id_key(route), id_key(direction)


def with_lines(visits: Visits, schedule: Timetable | None) -> Visits:
    """Add the key of each run's route: by the trip that it names, by its own names, or else by its stops."""
    if schedule:
        lines = [_line_of(run, schedule) for run in _recorded_runs(visits, schedule)]
    else:
        lines = list(map(cache(line_named), visits.first(col.ROUTE), visits.first(col.DIRECTION), repeat(None)))
    return visits.assign({col.LINE: visits.runs.each(np.fromiter(lines, object))})


def line_of_performed(row: TripPerformed, schedule: Timetable | None) -> LineKey:
    """Return the key of the route that a row of trips_performed is about."""
    for column in (col.GTFS_TRIP, col.TRIP):
        if schedule and (trip := schedule.trip(row.get(column))) >= 0:
            return schedule.pattern_of(trip).line
    return line_named(row.get(col.ROUTE), row.get(col.DIRECTION), schedule)


def with_departures(visits: Visits, schedule: Timetable) -> Visits:
    """Add each run's departure, or "" if it has none, and the number of the pattern that it follows, or -1."""
    runs = _recorded_runs(visits, schedule)
    departures = _find_departures(runs, schedule)
    patterns = [
        schedule.pattern_of(departure.trip) if departure else _likeliest_pattern(run, schedule)
        for run, departure in zip(runs, departures, strict=True)
    ]
    slot = np.fromiter((departure or "" for departure in departures), object)
    pattern = np.array([each.number if each else -1 for each in patterns], int)
    return visits.assign({col.SLOT: visits.runs.each(slot), col.PATTERN: visits.runs.each(pattern)})


def last_sightings(visits: Visits, schedule: Timetable) -> Iterator[tuple[Sighting, Departure]]:
    """Yield the last of its trip's calls at which each run that has a departure was timed."""
    for run, departure in zip(_recorded_runs(visits, schedule), visits.first(col.SLOT), strict=True):
        stations = schedule.pattern_of(departure.trip).stations.tolist() if departure else []
        seen = None
        call = 0
        for station, time in zip(run.stations.tolist(), run.left.tolist(), strict=True):
            if station in stations[call:] and not np.isnan(time):
                call = stations.index(station, call)
                seen = Sighting(time, float(call))
        if seen and not run.relationship.is_cancelled:
            yield seen, departure


def _recorded_runs(visits: Visits, schedule: Timetable) -> list[_RecordedRun]:
    stop = schedule.stop_ids.rows(visits[col.STOP])
    station = np.where(stop >= 0, schedule.station[stop], -1)
    left = np.fmax(visits[col.TIME], visits.numbers(col.DEPARTURE))
    names = [visits.first(name) for name in (col.DATE, col.TRIP, col.GTFS_TRIP, col.ROUTE, col.DIRECTION)]
    relationships = map(Relationship, visits.first(col.TRIP_RELATION))
    starts = visits.runs.min(visits.numbers(col.TRIP_START)).tolist()
    calls = ([column[rows] for rows in visits.runs.slices] for column in (station, left))
    return list(map(_RecordedRun, *names, relationships, starts, *calls))


def _line_of(run: _RecordedRun, schedule: Timetable) -> LineKey:
    if (trip := _named_trip(run, schedule)) >= 0:
        return schedule.pattern_of(trip).line
    line = line_named(run.route, run.direction, schedule)
    if line in schedule.lines or (run.route and schedule.route_id(run.route) not in schedule.routes):
        return line
    pattern = _likeliest_pattern(run, schedule)
    return pattern.line if pattern else line


def _find_departures(runs: Sequence[_RecordedRun], schedule: Timetable) -> list[Departure | None]:
    """Each run's departure: the one that it names, or else the free one that is nearest in time. No two share one."""
    found: dict[int, Departure] = {}
    taken: set[Departure] = set()
    options = {}
    for number, run in enumerate(runs):
        if run.relationship.is_extra:
            continue
        trip = _named_trip(run, schedule)
        names_one_run = trip >= 0 and (not schedule.repeats[trip] or not np.isnan(run.start))
        departure = schedule.on_date(trip, run.date, run.start) if names_one_run else None
        if departure and departure not in taken:
            found[number] = departure
            taken.add(departure)
        else:
            near = _options(run, schedule)
            options[number] = [each for each in near if trip < 0 or names_one_run or each.departure.trip == trip]
    found |= pair_off(options, taken)
    return [found.get(number) for number in range(len(runs))]


def _named_trip(run: _RecordedRun, schedule: Timetable) -> int:
    """The trip that a run names, or -1. An id that happens to be a trip's, of other stops, is no match."""
    trip = schedule.trip(run.gtfs_trip)
    if trip < 0:
        trip = schedule.trip(run.trip)
    return (
        trip
        if trip >= 0 and 2 * _shared(run, schedule.pattern_of(trip)) >= len(run.stations) + bool(len(run.stations))
        else -1
    )


def _likeliest_pattern(run: _RecordedRun, schedule: Timetable) -> Pattern | None:
    """Of the patterns that set off as a run did, the one with most of its stops, and then with most trips."""
    if (trip := _named_trip(run, schedule)) >= 0:
        return schedule.pattern_of(trip)
    for visit in np.flatnonzero(run.stations >= 0).tolist():
        if patterns := [pattern for pattern, _ in _setting_off(run, visit, schedule)]:
            return max(patterns, key=lambda pattern: _shared(run, pattern))
    return None


def _shared(run: _RecordedRun, pattern: Pattern) -> int:
    served = set(pattern.stations.tolist())
    return sum(station in served for station in run.stations.tolist())


def _setting_off(run: _RecordedRun, visit: int, schedule: Timetable) -> list[tuple[Pattern, int]]:
    """The patterns of a run's route that go from one of its stops on to the next, and their calls at the first."""
    route = schedule.route_id(run.route) if run.route else ""
    onward = [station for station in run.stations[visit + 1 :].tolist() if station not in (-1, run.stations[visit])]
    return [
        (pattern, call)
        for pattern, call in schedule.calling_at.get(int(run.stations[visit]), ())
        if (pattern.route == route or route not in schedule.routes)
        and (onward[0] in pattern.stations[call + 1 :] if onward else call < len(pattern.stops) - 1)
    ]


def _options(run: _RecordedRun, schedule: Timetable) -> list[Option]:
    timed = np.flatnonzero((run.stations >= 0) & ~np.isnan(run.left))
    if not len(timed):
        return []
    calls = _setting_off(run, timed[0], schedule)
    most = max((_shared(run, pattern) for pattern, _ in calls), default=0)
    return [
        option
        for pattern, call in calls
        if _shared(run, pattern) == most
        for option in schedule.options(pattern, call, run.left[timed[0]], [run.date])
    ]
