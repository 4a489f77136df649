"""The departures of each service day, and which of them a bus may be running."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.files import PathLike
from torchmsvar.core.ragged import group_by
from torchmsvar.gtfs.files import GtfsSource
from torchmsvar.gtfs.patterns import Pattern, RouteKey, find_patterns
from torchmsvar.gtfs.tables import GtfsTables
from torchmsvar.io.dates import DAY

NEAR_SECONDS = 900.0
"""The greatest `miss` at which a bus is taken to run a departure that it does not name."""

_MOST_GUESSED_SECONDS = 600.0  # Further than this from a stated time, a blank timetable cannot tell trips apart.
_DAYS_CACHED = 64

Claimant = TypeVar("Claimant", bound=Hashable)


class Departure(NamedTuple):
    """One run of a trip of the timetable."""

    trip: int
    """The trip's row of `timetable.trips`."""
    date: str
    zero: float
    """The seconds to add to the trip's scheduled times to make them POSIX times."""


class Option(NamedTuple):
    """A candidate departure for a bus, with the `miss` by which the bus's time differs from it."""

    miss: float
    departure: Departure


class Timetable(GtfsTables):
    """A GTFS timetable, with its patterns and each day's departures ready to be looked up."""

    def __init__(self, feed: GtfsSource) -> None:
        super().__init__(feed)
        self.trip_names = self.trips["trip_id"].to_numpy()
        self.blocks = self.trips["block_id"].to_numpy()
        self._days: dict[str, _Day] = {}

    @cached_property
    def patterns(self) -> list[Pattern]:
        """Every pattern of stops, those with most trips first. A pattern's number is its index in this list."""
        return find_patterns(self)

    @cached_property
    def by_route_key(self) -> dict[RouteKey, list[Pattern]]:
        """The patterns of each route and direction."""
        return group_by(self.patterns, lambda pattern: pattern.route_key)

    @cached_property
    def routes(self) -> dict[str, list[Pattern]]:
        """The patterns of each route, in both directions."""
        return group_by(self.patterns, lambda pattern: pattern.route)

    @cached_property
    def _pattern_of(self) -> Int[np.ndarray, " trip"]:
        numbers = np.full(len(self.trips), -1)
        for pattern in self.patterns:
            numbers[pattern.trips] = pattern.number
        return numbers

    def trip(self, name: str) -> int:
        """The row of the trip that has this id and two stops or more, or -1."""
        row = self.trip_ids.row(name) if name else -1
        return row if row >= 0 and self._pattern_of[row] >= 0 else -1

    def pattern_of(self, trip: int) -> Pattern:
        """A trip's pattern."""
        return self.patterns[self._pattern_of[trip]]

    def start_of(self, departure: Departure) -> float:
        """The POSIX time at which a departure is due to leave its first stop, or NaN."""
        return float(departure.zero + self.start[departure.trip])

    def due(self, departure: Departure, place: float) -> float:
        """The POSIX time at which a departure is due at a place, counted in calls as in `Pattern.due`, or NaN."""
        return departure.zero + self.pattern_of(departure.trip).due(departure.trip, place)

    def on_date(self, trip: int, date: str, start: float = np.nan) -> Departure:
        """A trip's departure on a service date. For a frequency-based trip, `start` is the departure's POSIX time."""
        if self.repeats[trip] and np.isfinite(start - self.start[trip]):
            return Departure(trip, date, float(start - self.start[trip]))
        return Departure(trip, date, self.day_start(date))

    def is_running(self, departure: Departure) -> bool:
        """Whether the calendar runs a departure's trip on its date."""
        return bool(self._day(departure.date).running[departure.trip])

    def first_twin(self, departure: Departure) -> Departure:
        """Return the departure that stands for all of that day's with the same stops, start and block.

        Where two calendars overlap, a trip is listed twice and one bus runs both.
        """
        return departure._replace(trip=int(self._day(departure.date).first_twin[departure.trip]))

    def of_pattern(self, pattern: Pattern, date: str) -> tuple[Int[np.ndarray, " run"], Float[np.ndarray, " run"]]:
        """The `trip` and the `zero`, as in `Departure`, of each of a pattern's departures on a service date."""
        day = self._day(date)
        rows = slice(*np.searchsorted(day.pattern, [pattern.number, pattern.number + 1]))
        return day.trip[rows], day.zero[rows]

    def options(self, pattern: Pattern, place: float, time: float, dates: Iterable[str]) -> list[Option]:
        """The departures of a pattern that were due near a time at a place, counted in calls as in `Pattern.due`."""
        found = []
        for date in dates if pattern.has_times else ():
            trips, zeros = self.of_pattern(pattern, date)
            due, guessed = pattern.all_due(trips, place)
            misses = miss(time - due - zeros)
            for run in np.flatnonzero((misses <= NEAR_SECONDS) & (guessed <= _MOST_GUESSED_SECONDS)):
                found.append(Option(float(misses[run]), Departure(int(trips[run]), date, float(zeros[run]))))
        return found

    def earlier_in_block(self, departure: Departure) -> list[Departure]:
        """The departures that the same bus runs before this one, in order."""
        if not self.blocks[departure.trip] or self.repeats[departure.trip]:
            return []
        day = self._day(departure.date)
        trips = self._block_trips[self.blocks[departure.trip]]
        trips = trips[day.running[trips] & (day.first_twin[trips] == trips)]
        trips = trips[self.start[trips] < self.start[departure.trip]]
        return [departure._replace(trip=trip) for trip in trips.tolist()]

    def interlined(self, routes: Iterable[str]) -> set[str]:
        """The given routes, and those that share a block with them."""
        trips = self.trips
        blocks = set(self.blocks[trips["route_id"].isin(set(routes))]) - {""}
        return {*routes, *trips["route_id"][trips["block_id"].isin(blocks)]}

    @cached_property
    def calling_at(self) -> Mapping[int, list[tuple[Pattern, int]]]:
        """The patterns that call at each station, each with the index of that call."""
        found = defaultdict(list)
        for pattern in self.patterns:
            for call, station in enumerate(pattern.stations.tolist()):
                found[station].append((pattern, call))
        return dict(found)

    @cached_property
    def _block_trips(self) -> dict[str, Int[np.ndarray, " trip"]]:
        order = np.argsort(self.start, kind="stable")
        order = order[(self._pattern_of[order] >= 0) & ~self.repeats[order]]
        return {block: np.array(trips) for block, trips in group_by(order.tolist(), self.blocks.item).items()}

    def _day(self, date: str) -> "_Day":
        if (day := self._days.get(date)) is None:
            day = self._read_day(date)
            self._days = dict(list(self._days.items())[-_DAYS_CACHED:]) | {date: day}
        return day

    def _read_day(self, date: str) -> "_Day":
        trip, zero = self.runs_on(date)
        running = np.bincount(trip, minlength=len(self.trip_names)) > 0
        once = trip[~self.repeats[trip] & ~np.isnan(self.start[trip])]
        twins = pd.Series(once).groupby([self._pattern_of[once], self.start[once], self.blocks[once]], sort=False)
        first_twin = np.arange(len(running))
        first_twin[once] = twins.transform("first")
        kept = np.flatnonzero(first_twin[trip] == trip)
        kept = kept[np.argsort(self._pattern_of[trip[kept]], kind="stable")]
        return _Day(self._pattern_of[trip[kept]], trip[kept], zero[kept], running, first_twin)


class _Day(NamedTuple):
    pattern: Int[np.ndarray, " run"]
    trip: Int[np.ndarray, " run"]
    zero: Float[np.ndarray, " run"]
    running: Bool[np.ndarray, " trip"]
    first_twin: Int[np.ndarray, " trip"]


TimetableLike: TypeAlias = PathLike | Mapping[str, pd.DataFrame] | Timetable
"""A GTFS zip or folder, its tables by name, or what `read_gtfs` has made of them."""


def read_gtfs(feed: TimetableLike) -> Timetable:
    """Read a timetable once, to give as `gtfs` to any number of calls. What it holds is not public.

    Args:
        feed: a GTFS zip or folder, or its tables by name. One that has been read is given back.
    """
    if isinstance(feed, Timetable):
        return feed
    timetable = Timetable(feed)
    timetable.faults.warn()
    return timetable


def miss(lateness: Float[np.ndarray, "*batch"] | float) -> Float[np.ndarray, "*batch"]:
    """The cost in seconds of matching a departure at this lateness. Being early is rarer, so it counts double."""
    return np.maximum(lateness, -2 * lateness)


def dates_around(time: float) -> list[str]:
    """The service dates that a POSIX time may belong to, in any zone and with times that pass 24:00."""
    return (np.arange(-2, 2) + int(time // DAY)).astype("datetime64[D]").astype(str).tolist()


def pair_off(options: Mapping[Claimant, Sequence[Option]], taken: set[Departure]) -> dict[Claimant, Departure]:
    """Assign departures to buses one to one, greedily by least `miss`. The assigned ones are added to `taken`."""
    pairs = [(option, claimant) for claimant in options for option in options[claimant]]
    paired: dict[Claimant, Departure] = {}
    for option, claimant in sorted(pairs, key=lambda pair: pair[0]):
        if claimant not in paired and option.departure not in taken:
            paired[claimant] = option.departure
            taken.add(option.departure)
    return paired
