"""Which trip of the timetable a run of stop visits is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.transit.tables.columns import plain
from torchmsvar.transit.timetable.patterns import Pattern
from torchmsvar.transit.timetable.schedule import Departure, Option, Schedule, pair_off


class Recorded(NamedTuple):
    """What the records say of one run."""

    date: str
    trip: str
    gtfs_trip: str
    route: str
    relation: str
    start: float
    """The scheduled start, or NaN."""
    stations: Int[np.ndarray, " visit"]
    """-1 for a stop that the timetable lacks."""
    left: Float[np.ndarray, " visit"]
    """The last time recorded at each, or NaN."""

    @property
    def is_extra(self) -> bool:
        """Whether it is said to be no trip of the timetable."""
        return plain(self.relation) in ("added", "new", "duplicated")


def find_departures(runs: Sequence[Recorded], schedule: Schedule) -> list[Departure | None]:
    """Each run's departure: the one that it names, or else the free one that is nearest in time. No two share one."""
    found: dict[int, Departure] = {}
    taken: set[Departure] = set()
    options = {}
    for number, run in enumerate(runs):
        if run.is_extra:
            continue
        trip = named_trip(run, schedule)
        names_one_run = trip >= 0 and (not schedule.gtfs.repeats[trip] or not np.isnan(run.start))
        departure = schedule.on_date(trip, run.date, run.start) if names_one_run else None
        if departure and departure not in taken:
            found[number] = departure
            taken.add(departure)
        else:
            near = _options(run, schedule)
            options[number] = [each for each in near if trip < 0 or names_one_run or each.departure.trip == trip]
    found |= pair_off(options, taken)
    return [found.get(number) for number in range(len(runs))]


def named_trip(run: Recorded, schedule: Schedule) -> int:
    """The trip that a run names, or -1. An id that happens to be a trip's, of other stops, is no match."""
    trip = schedule.trip(run.gtfs_trip)
    if trip < 0:
        trip = schedule.trip(run.trip)
    return (
        trip
        if trip >= 0 and 2 * _shared(run, schedule.pattern_of(trip)) >= len(run.stations) + bool(len(run.stations))
        else -1
    )


def likeliest_pattern(run: Recorded, schedule: Schedule) -> Pattern | None:
    """Of the patterns that set off as a run did, the one with most of its stops, and then with most trips."""
    if (trip := named_trip(run, schedule)) >= 0:
        return schedule.pattern_of(trip)
    for visit in np.flatnonzero(run.stations >= 0).tolist():
        if patterns := [pattern for pattern, _ in _setting_off(run, visit, schedule)]:
            return max(patterns, key=lambda pattern: _shared(run, pattern))
    return None


def _shared(run: Recorded, pattern: Pattern) -> int:
    served = set(pattern.stations.tolist())
    return sum(station in served for station in run.stations.tolist())


def _setting_off(run: Recorded, visit: int, schedule: Schedule) -> list[tuple[Pattern, int]]:
    """The patterns of a run's route that go from one of its stops on to the next, and their calls at the first."""
    route = schedule.gtfs.route_id(run.route) if run.route else ""
    onward = [station for station in run.stations[visit + 1 :].tolist() if station not in (-1, run.stations[visit])]
    return [
        (pattern, call)
        for pattern, call in schedule.calling_at.get(int(run.stations[visit]), ())
        if (pattern.route == route or route not in schedule.routes)
        and (onward[0] in pattern.stations[call + 1 :] if onward else call < len(pattern.stops) - 1)
    ]


def _options(run: Recorded, schedule: Schedule) -> list[Option]:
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
