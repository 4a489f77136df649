"""Records of whole trips, as in TIDES trips_performed: that a trip is planned, cancelled, or run by some vehicle."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.ragged import group_by
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.relationship import Relationship, is_in_service
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.io.dates import Stamps
from torchmsvar.io.table import Table, map_distinct
from torchmsvar.visits.schema import service_days
from torchmsvar.visits.visits import Visits

_MOST_ROWS_PER_ROUTE = 20_000  # Ten days at the most runs that a route may have.


class TripPerformed(NamedTuple):
    """A row of TIDES trips_performed, or as much of one as is given."""

    cells: dict[str, str]
    """The text under our column names, without the missing values."""
    start: pd.Timestamp | None
    is_plan: bool
    """Whether the trip is to be forecast before its bus is seen."""

    def get(self, column: str) -> str:
        """Return a cell, which may be empty."""
        return self.cells.get(column, "")

    @property
    def trip_key(self) -> str:
        """The trip's id, normalised so that all of its spellings compare equal."""
        return id_key(self.get(col.TRIP))

    @property
    def relationship(self) -> Relationship:
        """How the trip relates to the timetable."""
        return Relationship(self.get(col.TRIP_RELATION))

    @property
    def is_in_service(self) -> bool:
        """Whether the trip is meant to carry passengers."""
        return is_in_service(self.get(col.TRIP_TYPE))


FindPerformed: TypeAlias = Callable[[str, str, str], list[TripPerformed]] | None
"""Looks up the latest rows for a trip id, service date and route, a dated one first. None if there are no rows."""


def trips_performed(table: Table, zone: clock.Zone, is_plan: bool) -> list[TripPerformed]:
    """Turn each parsed row of a table of trips into a `TripPerformed`."""
    days = service_days(table)
    texts = {name: column for name, column in table.columns.items() if column.dtype == object and name != col.SOURCE}
    texts[col.DATE] = clock.date_text(days)
    if col.RELATION in texts:  # In this table it is the trip's.
        texts[col.TRIP_RELATION] = map_distinct(Relationship.read, texts.pop(col.RELATION))

    row_number = np.arange(len(table))
    stated = Stamps.of(table, col.TRIP_START)
    dated = clock.date_clock_times(stated, days, row_number, zone, np.zeros(1, bool))
    seconds = clock.place(dated, zone, row_number).seconds
    zone = zone or (None if np.isnan(stated.offset).all() else clock.fixed_zone(np.nanmin(stated.offset)))
    starts = [None if start is pd.NaT else start for start in clock.from_seconds(seconds, zone)]
    rows = zip(*texts.values(), strict=True)
    cells = ({name: cell for name, cell in zip(texts, row, strict=True) if cell} for row in rows)
    return [TripPerformed(given, start, is_plan) for given, start in zip(cells, starts, strict=True)]


def refuse_repeats(plans: Iterable[TripPerformed], name: str) -> None:
    """Refuse a list of departures that names a trip of a route twice."""
    running = (plan for plan in plans if plan.start and plan.is_in_service and not plan.relationship.is_cancelled)
    keys = [(plan.get(col.ROUTE), plan.get(col.DIRECTION), plan.get(col.TRIP)) for plan in running]
    if len(set(keys)) < len(keys):
        raise InputError(f"{name} plans a trip more than once. Give the departures of one service day.")


def with_performed(visits: Visits, find: FindPerformed) -> Visits:
    """Fill the missing values of each run from its trip's rows of trips_performed."""
    if find is None:
        return visits
    runs = visits.runs
    found = list(map(find, *(visits.first(name) for name in (col.TRIP, col.DATE, col.ROUTE))))
    cells = [{name: cell for row in reversed(rows) for name, cell in row.cells.items()} for rows in found]
    columns = {}
    for name in dict.fromkeys(chain(*cells)):
        if name not in visits or visits[name].dtype == object:
            of_trip = runs.each(np.array([of_run.get(name, "") for of_run in cells], object))
            columns[name] = np.where(visits.text(name) == "", of_trip, visits.text(name))

    # A bare planned time may be in another clock than the records', and says nothing of a bus that has come.
    starts = [[clock.moment_seconds(row.start) for row in rows if row.start and len(row.cells) > 1] for rows in found]
    if any(starts):
        stated = visits.numbers(col.TRIP_START)
        of_trip = runs.each(np.array([times[0] if times else np.nan for times in starts]))
        columns[col.TRIP_START] = np.where(runs.each(np.isnan(runs.min(stated))), of_trip, stated)
    return visits.assign(columns)


class PerformedTrips:
    """The latest row of trips_performed for each trip and service date, indexed by route and by trip id."""

    def __init__(self) -> None:
        self._of_route: dict[RouteKey, dict[tuple[str, str], tuple[int, TripPerformed]]] = {}
        self._of_trip: dict[str, dict[tuple[RouteKey, str], TripPerformed]] = {}
        self._count = 0

    def add(self, row: TripPerformed, route_key: RouteKey) -> None:
        """Keep a row under a route key. A route that has too many rows loses its oldest."""
        self._count += 1
        self._remove(route_key, row.trip_key, row.get(col.DATE))
        rows = self._of_route.setdefault(route_key, {})
        rows[row.trip_key, row.get(col.DATE)] = self._count, row
        self._of_trip.setdefault(row.trip_key, {})[route_key, row.get(col.DATE)] = row
        if len(rows) > _MOST_ROWS_PER_ROUTE:
            self._remove(route_key, *next(iter(rows)))

    def forget(self, before: float) -> None:
        """Drop the rows whose service date is earlier than the UTC date of a time."""
        date = str(np.datetime64(int(before), "s").astype("datetime64[D]"))
        for route, rows in self._of_route.items():
            for key in [key for key in rows if "" < key[1] < date]:
                self._remove(route, *key)

    @property
    def routes(self) -> Iterable[RouteKey]:
        """The keys of the routes that rows have been added under."""
        return self._of_route.keys()

    def of_routes(self, routes: Iterable[RouteKey]) -> list[TripPerformed]:
        """Return the rows of some routes, in the order in which they were added."""
        found = [each for route_key in routes for each in self._of_route[route_key].values()]
        return [row for _, row in sorted(found, key=lambda each: each[0])]

    def including(self, new: Sequence[TripPerformed]) -> FindPerformed:
        """Return a look-up among the kept rows and some new ones, which take precedence and are not kept."""
        of_trip = group_by(new, lambda row: row.trip_key)

        def find(trip: str, date: str, route: str) -> list[TripPerformed]:
            rows = [*self._of_trip.get(id_key(trip), {}).values(), *of_trip.get(id_key(trip), ())]
            routes = ("", id_key(route))
            latest = {
                row.get(col.DATE): row
                for row in rows
                if row.get(col.DATE) in ("", date) and (not route or id_key(row.get(col.ROUTE)) in routes)
            }
            return [latest[each] for each in (date, "") if each in latest]

        return find if self._of_trip or of_trip else None

    def _remove(self, route: RouteKey, trip: str, date: str) -> None:
        if self._of_route.get(route, {}).pop((trip, date), None):
            del self._of_trip[trip][route, date]
            if not self._of_trip[trip]:
                del self._of_trip[trip]
