"""A cache of the stop visits so far, by trip, so that only the trips with new rows are normalised again."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.core.faults import Faults
from torchmsvar.core.limits import check_limit
from torchmsvar.core.ragged import Groups
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.relationship import are_cancelled
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.io.dates import day_of
from torchmsvar.io.table import Table
from torchmsvar.visits.normalise import without_repeated_rows
from torchmsvar.visits.schema import service_days, visit_stamps
from torchmsvar.visits.visits import Visits

_MOST_ROWS = 5000  # Of one trip id. It may stand for a bus's whole day, three days running, with corrections.
_BOOKKEEPING = (col.SOURCE, col.ROW, col.TRIP_KEY)


class TripKey(NamedTuple):
    """The key of rows that must be normalised together: a trip id or, where they have none, a vehicle."""

    route: str
    direction: str
    trip: str
    vehicle: str


class RouteDay:
    """The visits of one route and direction on one service date."""

    def __init__(self, visits: Visits) -> None:
        self.visits = visits

    def was_heard(self, now: float, seconds: float) -> bool:
        """Return whether the day has an arrival within `seconds` before `now`."""
        time = self.visits[col.TIME]
        first, last = self._span
        overlaps = first <= now and now - seconds <= last
        return overlaps and (last <= now or ((now - seconds <= time) & (time <= now)).any())

    @cached_property
    def has_cancelled(self) -> bool:
        """Whether any of the day's trips is cancelled."""
        return col.TRIP_RELATION in self.visits and bool(are_cancelled(self.visits.first(col.TRIP_RELATION)).any())

    @cached_property
    def _span(self) -> tuple[float, float]:
        return np.fmin.reduce(self.visits[col.TIME]), np.fmax.reduce(self.visits[col.TIME])


def by_route_day(visits: Visits) -> dict[tuple[RouteKey, str], Visits]:
    """Split visits that have been through `with_route_keys` by route and service date."""
    numbers: dict[tuple[RouteKey, str], int] = {}
    keys = zip(visits.first(col.ROUTE_KEY), visits.first(col.DATE), strict=True)
    of_run = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
    return dict(zip(numbers, visits.drop(col.ROUTE_KEY).split(visits.runs.each(of_run)).values(), strict=True))


class VisitCache:
    """Each trip's rows as they were parsed, and the visits that were made of them.

    Attributes:
        days: the visits, by route and service date.
    """

    def __init__(self) -> None:
        self.days: dict[RouteKey, dict[str, RouteDay]] = defaultdict(dict)
        self._numbers: dict[TripKey, int] = {}
        self._rows: dict[int, Table] = {}
        self._days_of: dict[int, set[tuple[RouteKey, str]]] = defaultdict(set)
        self._next = itertools.count()

    def rows_to_renew(
        self, new: Table, trips: Container[str], related: Iterable[int], faults: Faults
    ) -> dict[int, Table]:
        """Gather all rows of the trips that `new` rows change, of `trips` by id, and of `related` trips by number."""
        renewed = {number: self._rows[number] for number in related if number in self._rows}
        if trips:
            numbers = (number for key, number in self._numbers.items() if key.trip in trips)
            renewed |= {number: self._rows[number] for number in numbers if number in self._rows}
        if not len(new):
            return renewed
        new = new.assign({col.TRIP_KEY: self._numbered(new)})
        old = [self._rows[number] for number in np.unique(new[col.TRIP_KEY]).tolist() if number in self._rows]
        rows = without_repeated_rows(Table.concat([*old, new]), faults)
        for number, of_trip in rows.split(rows[col.TRIP_KEY]).items():
            if not _are_the_same(of_trip, self._rows.get(number, Table({}))):
                renewed[number] = of_trip.take(slice(-_MOST_ROWS, None)) if len(of_trip) > _MOST_ROWS else of_trip
        return renewed

    def rows_on(self, days: Collection[float]) -> dict[int, Table]:
        """Return the rows on `days`, counted from 1970, of each trip that also has rows on other days."""
        staying = {number: np.isin(days_of_rows(rows), list(days)) for number, rows in self._rows.items()}
        return {number: self._rows[number].take(rows) for number, rows in staying.items() if not rows.all()}

    def replace(self, rows: Mapping[int, Table], visits: Visits, is_limited: bool) -> set[RouteKey]:
        """Put new rows and visits in place of those of some trips, and return the routes that change.

        With `is_limited`, a change that would give a route too many runs in a day is refused, and nothing changes.
        """
        new = by_route_day(visits)
        days = {}
        for route_key, date in {day for number in rows for day in self._days_of.get(number, ())} | new.keys():
            parts = [new[route_key, date]] if (route_key, date) in new else []
            if old := self.days[route_key].get(date):
                parts.insert(0, old.visits.take(~np.isin(old.visits[col.TRIP_KEY], list(rows))))
            days[route_key, date] = Visits.concat(parts)
            if is_limited:
                check_limit("runs of a route in a day", len(days[route_key, date].runs.sizes), f"The feed on {date}")

        for (route_key, date), of_day in days.items():
            self.days[route_key].pop(date, None)
            if len(of_day):
                self.days[route_key][date] = RouteDay(of_day)
        self._rows |= rows
        for number in rows:
            self._days_of.pop(number, None)
        for day, of_day in new.items() if rows else ():
            for number in np.unique(of_day[col.TRIP_KEY]).tolist():
                self._days_of[number].add(day)
        if emptied := {number for number, of_trip in rows.items() if not len(of_trip)}:
            self._rows = {number: of_trip for number, of_trip in self._rows.items() if number not in emptied}
            self._numbers = {key: number for key, number in self._numbers.items() if number in self._rows}
        return {route_key for route_key, _ in days}

    def _numbered(self, rows: Table) -> Int[np.ndarray, " row"]:
        """Number each row's `TripKey`. Rows often come trip by trip, and then only the first of each is looked at."""
        groups = Groups.starting_at(rows.changes(col.ROUTE, col.DIRECTION, col.TRIP, col.VEHICLE))
        numbers = []
        names = (rows.text(name)[groups.first] for name in (col.ROUTE, col.DIRECTION, col.TRIP, col.VEHICLE))
        for route, direction, trip, vehicle in zip(*names, strict=True):
            key = TripKey(id_key(route), id_key(direction), id_key(trip), "" if trip else id_key(vehicle))
            numbers.append(self._numbers.setdefault(key, next(self._next)))
        return groups.each(np.array(numbers))


def days_of_rows(rows: Table) -> Float[np.ndarray, " row"]:
    """Return each parsed row's day on its own clock, counted from 1970."""
    stamps = visit_stamps(rows)
    return np.where(stamps.dated, day_of(stamps.wall), service_days(rows) + day_of(np.nan_to_num(stamps.wall)))


def _are_the_same(rows: Table, others: Table) -> bool:
    """Compare a trip's rows. Their order counts only within a stop, where a later row corrects an earlier one."""
    if len(rows) != len(others):
        return False
    both = Table.concat([each.take(each[col.STOP].argsort(kind="stable")) for each in (rows, others)])
    hashes = pd.util.hash_pandas_object(both.to_pandas(both.drop(*_BOOKKEEPING).columns), index=False).to_numpy()
    return np.array_equal(hashes[: len(rows)], hashes[len(rows) :])
