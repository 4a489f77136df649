"""A network's service day, from rows that come in any order.

    rows -> `Reader` -> `NetworkState.add` -> `NetworkState.trips` -> each route's `Trips`

Every forecast starts here, whether its rows came at once or one by one. The trips depend only on which rows have been
added, and on the order of corrections to one visit or one trip.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchmsvar.core.faults import Faults
from torchmsvar.core.ragged import group_by
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.relationship import are_cancelled
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.dates import DAY, day_of
from torchmsvar.io.table import Table
from torchmsvar.matching.stop_visits import count_faults
from torchmsvar.matching.tracker import Tracker
from torchmsvar.state.fleet import Fleet, VehicleSpan, spans_of_matched_runs, spans_of_visits
from torchmsvar.state.known_runs import KnownRuns
from torchmsvar.state.present import RecordClock, VehicleUpdate
from torchmsvar.state.upcoming import PlanningWindow, upcoming_trips
from torchmsvar.state.visit_cache import VisitCache, days_of_rows
from torchmsvar.trips.building import build_trips
from torchmsvar.trips.reader import Reader, Records
from torchmsvar.trips.route_index import RouteIndex
from torchmsvar.trips.trips import Trips
from torchmsvar.trips.zones import Zones
from torchmsvar.visits.departures import route_of_performed, with_route_keys
from torchmsvar.visits.normalise import normalise, without_repeated_rows
from torchmsvar.visits.performed import FindPerformed, PerformedTrips
from torchmsvar.visits.vehicles import Size
from torchmsvar.visits.visits import Visits

RECENT_SECONDS = 26 * 3600.0
"""The age beyond which a ping has no bearing on a forecast. It covers the longest service day."""
_DAYS_KEPT = 3  # Yesterday's night runs, today's, and a day to spare for a vehicle whose date is wrong.


class NetworkState:
    """The trips, vehicles and fixes of a network. Use it from one thread at a time.

    Args:
        reader: says how rows are read, and holds the timetable.
        index: the models' routes.
        every_route: whether also to match the pings of routes that have no bearing on the models'.
        is_live: whether to keep the `clock`, take more visits after the first, and be able to `forget`.
    """

    def __init__(self, reader: Reader, index: RouteIndex, every_route: bool, is_live: bool) -> None:
        self.reader = reader
        self.index = index
        self.timetable = reader.timetable
        self.clock = RecordClock()
        self.zones = Zones(reader.settings.timezone)
        self.tracker: Tracker | None = None
        if self.timetable:
            routes = {layout.route_id for layout in index.layouts.values() if layout.route_id}
            wanted = None if every_route else self.timetable.interlined(routes)
            self.tracker = Tracker(self.timetable, reader.settings.day_start_hour, wanted)
        self._is_live = is_live
        self._fleet = Fleet()
        self._performed = PerformedTrips()
        self._cache = VisitCache()
        self._passengers = Table({})
        self._sizes: dict[str, Size] = {}
        self._days: dict[float, None] = {}  # In the order in which they were last heard of.
        self._known: KnownRuns | None = None
        self._changed_routes: set[str] = set()

    @property
    def recorded_routes(self) -> list[RouteKey]:
        """The routes and directions that have any stop visits."""
        return sorted(key for key, days in self._cache.days.items() if days)

    def set_index(self, index: RouteIndex) -> None:
        """Replace the models' routes, keeping the rows that have been added."""
        self.index = index
        self._known = None

    def add(self, records: Records, faults: Faults, is_limited: bool = False) -> tuple[set[RouteKey], bool]:
        """Add all of some records, or raise `InputError` and add none.

        With `is_limited`, rows that would give a route too many runs in a day are refused.

        Returns:
            The routes that have new visits or trips, and whether any ping is new.
        """
        self.zones.check(records)
        performed = self._performed.including(records.performed)
        zone = self.zones.named or records.zone
        rows = self._rows_to_renew(records, faults) if self._is_live else {}
        table = Table.concat(list(rows.values())) if self._is_live else without_repeated_rows(records.visits, faults)
        routes, visits = self._renew(rows, table, performed, zone, faults, is_limited)

        # Nothing is refused from here on.
        self.zones.learn(records, visits)
        self._sizes |= records.sizes
        if len(records.passengers):
            self._passengers = Table.concat([self._passengers, records.passengers])
        for row in records.performed:
            routes.add(route := route_of_performed(row, self.timetable))
            self._performed.add(row, route)
        pings = records.archive.table(faults) if records.archive else records.pings
        if self.tracker and records.performed:
            self.tracker.set_performed(self._performed.including([]))
        pinged = self.tracker.add(pings, faults) if self.tracker and pings is not None else {}
        if self._is_live:
            from_pings = [VehicleUpdate(vehicle, times, is_resting=False) for vehicle, times in pinged.items()]
            self.clock.hear(self._clock_updates(visits) + from_pings)
            days = np.concatenate([days_of_rows(records.visits), *map(day_of, pinged.values())])
            for day in np.unique(days[~np.isnan(days)]).tolist():
                self._days.pop(day, None)
                self._days[day] = None
        return routes, bool(pinged)

    def forget(self) -> None:
        """Keep only the three days that were last heard of, and the present's."""
        if len(self._days) <= _DAYS_KEPT or self.clock.present is None:
            return
        today = (self.clock.present + self.zones.offset_at(self.clock.present)) // DAY
        kept = {*list(self._days)[-_DAYS_KEPT:], *(self._days.keys() & {today - 1, today})}
        if len(kept) == len(self._days):
            return
        self._days = {day: None for day in self._days if day in kept}
        rows = self._cache.rows_on(kept)
        self._renew(rows, Table.concat(list(rows.values())), self._performed.including([]), self.zones.named, Faults())
        self._performed.forget(min(kept) * DAY)
        self.clock.forget(min(kept) * DAY)
        if self.tracker:
            self.tracker.forget(kept)

    def trips(
        self, faults: Mapping[RouteKey, Faults], at: pd.Timestamp, plan_minutes: Mapping[RouteKey, tuple[float, float]]
    ) -> list[Trips]:
        """Lay out some models' trips at a moment: finished, running, about to leave and cancelled.

        Args:
            faults: the models to lay out, each with the counts to which dropped and repaired records are added.
            at: the moment, in the records' clock.
            plan_minutes: how long overdue, and how far ahead, a trip that has not left may be. A model that is not
                here gets no such trips.
        """
        if not faults:
            return []
        now = clock.moment_seconds(at)
        known = self._move_to(now)
        for key, route_faults in faults.items():
            self.index.layouts[key].report(route_faults)
        seen = build_trips(list(map(known.records, faults, faults.values())), self.timetable)
        self._mark_replaced(seen, now)

        performed_routes = group_by(self._performed.routes, self.index.model_of)
        routes = []
        for number, key in enumerate(faults):
            trips = seen.of_route(number)
            if key in plan_minutes and (trips.layout.timetable_route or key in performed_routes):
                overdue, horizon = plan_minutes[key]
                window = PlanningWindow(at, now, 60 * overdue, 60 * horizon, self.reader.settings.day_start_hour)
                performed = self._performed.of_routes(performed_routes.get(key, ()))
                trips = Trips.join([trips, *upcoming_trips(trips, performed, self.timetable, window, known)])
            routes.append(trips)
        return routes

    def advance(self, now: float) -> set[str]:
        """Map-match the pings up to a moment, and return the timetable's routes that changed since the last call."""
        self._move_to(now)
        routes = self._changed_routes
        self._changed_routes = set()
        return routes

    def active_routes(self, now: float, seconds: float) -> list[RouteKey]:
        """Return the routes and directions on which a bus was heard within `seconds` before `now`."""
        return self._move_to(now).active_routes(seconds)

    def count_pings(self, now: float, faults: Faults, routes: Sequence[str] | None = None) -> None:
        """Count the pings up to a moment that were set aside, on some of the timetable's routes or on all."""
        if self.tracker:
            self._move_to(now)
            count_faults(self.tracker, routes, faults)

    def _move_to(self, now: float) -> KnownRuns:
        if self._known and self._known.now == now:
            return self._known
        if self.tracker:
            # The start moves by whole hours, or every vehicle would have changed at every moment.
            routes = self.tracker.advance((now - RECENT_SECONDS) // 3600 * 3600, now)
            self._changed_routes |= routes
            for route in routes:
                self._fleet.replace(route, spans_of_matched_runs(self.tracker.runs[route]))
        self._known = KnownRuns(now, self.index, self._cache, self.tracker, self._passengers, self._sizes)
        return self._known

    def _rows_to_renew(self, records: Records, faults: Faults) -> dict[int, Table]:
        new = records.visits
        related: list[Any] = []
        if any(name in new for name in col.BOARDINGS) and np.isnan(new.numbers(col.LOAD)).any():
            # A running sum of boardings carries over from the vehicle's trip before.
            related = [source for vehicle in set(new.text(col.VEHICLE)) for source in self._fleet.sources(vehicle)]
        return self._cache.rows_to_renew(new, {row.trip_key for row in records.performed}, related, faults)

    def _renew(
        self,
        rows: Mapping[int, Table],
        table: Table,
        performed: FindPerformed,
        zone: clock.Zone,
        faults: Faults,
        is_limited: bool = False,
    ) -> tuple[set[RouteKey], Visits]:
        """Normalise a table, which has all the `rows` of some trips. Returns the routes that change, and the visits."""
        self._known = None
        if not rows and not len(table):
            return set(), Visits.empty()
        visits = normalise(table, performed, zone, self.reader.settings, faults, self.index.stops_of)
        visits = with_route_keys(visits.drop(col.SOURCE, col.ROW), self.timetable)
        routes = self._cache.replace(rows, visits, is_limited)

        spans: dict[int, list[VehicleSpan]] = {number: [] for number in rows}
        numbers = np.nan_to_num(visits.numbers(col.TRIP_KEY)[visits.runs.first]).tolist()
        is_cancelled = are_cancelled(visits.first(col.TRIP_RELATION))
        for number, span, cancelled in zip(numbers, spans_of_visits(visits), is_cancelled, strict=True):
            if span.vehicle and len(span.times) and not cancelled:
                spans.setdefault(number, []).append(span)
        for number, of_trip in spans.items():
            self._fleet.replace(number, of_trip)
        return routes, visits

    def _clock_updates(self, visits: Visits) -> list[VehicleUpdate]:
        """Make the clock's updates from some runs, in the order of their last arrivals."""
        arrival, departure = visits[col.TIME], visits.numbers(col.DEPARTURE)
        vehicles = visits.first(col.VEHICLE, from_the_end=True)
        updates = []
        for run in np.argsort(np.nan_to_num(visits.runs.max(arrival)), kind="stable").tolist():
            rows = slice(visits.runs.first[run], visits.runs.last[run] + 1)
            times = np.concatenate([arrival[rows], departure[rows]])
            timed = np.flatnonzero(~np.isnan(arrival[rows]))
            has_ended = len(timed) > 1 and visits[col.STOP][rows][timed[-1]] in self.index.terminals
            vehicle = vehicles[run] or visits[col.TRIP][rows.start]
            updates.append(VehicleUpdate(vehicle, np.sort(times[~np.isnan(times)]), has_ended))
        return updates

    def _mark_replaced(self, trips: Trips, now: float) -> None:
        """Note which unfinished trips have lost their vehicle to another."""
        rows = np.flatnonzero(trips.started & ~trips.ended & ~trips.is_cancelled & (trips.vehicle != ""))
        running = trips[rows]
        began = np.fmin(np.fmin.reduce(running.times, axis=1), running.fix_time)
        buses = zip(running.vehicle, began.tolist(), running.located.tolist(), strict=True)
        trips.replaced[rows] = [self._fleet.has_moved_on(*bus, now) for bus in buses]
