"""The runs that are known at one moment, from stop visits and from pings, each assigned to its departure."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from torchmsvar.core.faults import Faults
from torchmsvar.core.ragged import group_by
from torchmsvar.gtfs.patterns import RouteKey, Sighting
from torchmsvar.gtfs.relationship import Relationship, are_cancelled
from torchmsvar.gtfs.timetable import Departure, dates_around
from torchmsvar.io import columns as col
from torchmsvar.io.dates import DAY
from torchmsvar.io.table import Table, repeated
from torchmsvar.matching.tracker import Tracker
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.state.visit_cache import VisitCache
from torchmsvar.trips.building import RouteRecords
from torchmsvar.trips.joining import join_counts
from torchmsvar.trips.route_index import RouteIndex
from torchmsvar.visits.departures import last_sightings, with_departures
from torchmsvar.visits.vehicles import Size
from torchmsvar.visits.visits import Visits

_NO_VISITS = Visits.empty()


class KnownRuns:
    """A view of the cached visits and of a tracker advanced to `now`. It is valid until either changes."""

    def __init__(
        self,
        now: float,
        index: RouteIndex,
        cache: VisitCache,
        tracker: Tracker | None,
        passengers: Table,
        sizes: Mapping[str, Size],
    ) -> None:
        self.now = now
        self._dates = dates_around(now)
        self._index = index
        self._days = cache.days
        self._tracker = tracker
        self._passengers = (
            passengers.take(abs(passengers[col.TIME] - now + DAY / 2) <= DAY / 2) if len(passengers) else passengers
        )
        self._sizes = sizes
        self._timetabled: dict[RouteKey, Visits] = {}
        self._sightings: dict[RouteKey, dict[Departure, Sighting]] = {}

    def active_routes(self, seconds: float) -> list[RouteKey]:
        """Return the routes and directions on which a bus was heard within the last `seconds`."""
        keys = {
            route_key
            for route_key, days in self._days.items()
            if any(day.was_heard(self.now, seconds) for day in days.values())
        }
        matched = (run.journey for runs in self._tracker.runs.values() for run in runs) if self._tracker else ()
        keys |= {journey.pattern.route_key for journey in matched if journey.fixes.time[-1] >= self.now - seconds}
        return sorted(keys)

    def records(self, key: RouteKey, faults: Faults) -> RouteRecords:
        """Gather the visits and the matched runs of one model's route."""
        layout = self._index.layouts[key]
        if route_key := layout.timetable_route:
            visits, matched = self._with_departures(route_key), self._matched(route_key)
        else:
            visits, matched = self._visits(self._routes_of_model.get(key, ())), []
        # The events of other routes fit no run of this one, which is no fault.
        timetable = self._tracker.timetable if self._tracker and route_key else None
        visits = join_counts(
            visits, matched, self._passengers, timetable, False, Faults() if len(self._passengers) else faults
        )
        return RouteRecords(layout, visits, matched, faults, self._sizes)

    def cancelled(self, route_key: RouteKey) -> dict[Departure, Relationship]:
        """Return the departures of one of the timetable's routes that pings say are cancelled."""
        assert self._tracker is not None
        of_route = self._tracker.cancelled.get(route_key[0], {}).items()
        return {
            each: status
            for each, status in of_route
            if self._tracker.timetable.pattern_of(each.trip).route_key == route_key
        }

    def sighting(self, departure: Departure) -> Sighting | None:
        """Return where the bus of a departure on any route was last seen."""
        assert self._tracker is not None
        timetable = self._tracker.timetable
        route_key = timetable.pattern_of(departure.trip).route_key
        if route_key not in self._sightings:
            under_way = [run for run in self._matched(route_key) if not run.is_approaching]
            sightings = [(_last_fix(run), run.departure) for run in under_way if run.departure]
            sightings += last_sightings(self._with_departures(route_key), timetable)
            self._sightings[route_key] = {timetable.first_twin(each): seen for seen, each in sorted(sightings)}
        return self._sightings[route_key].get(departure)

    @cached_property
    def _routes_of_model(self) -> dict[RouteKey | None, list[RouteKey]]:
        return group_by(self._days, self._index.model_of)

    def _visits(self, keys: Iterable[RouteKey]) -> Visits:
        """Return some routes' visits as they are now known, on the service dates that were heard of in the last day."""
        days = [
            day.visits
            for route_key in sorted(keys)
            for date, day in sorted(self._days.get(route_key, {}).items())
            if day.was_heard(self.now, DAY) or (self._dates[0] <= date <= self._dates[-1] and day.has_cancelled)
        ]
        return Visits.concat(days).as_of(self.now) if days else _NO_VISITS

    def _with_departures(self, route_key: RouteKey) -> Visits:
        assert self._tracker is not None
        if route_key not in self._timetabled:
            model = self._index.model_of(route_key)
            visits = self._visits({route_key, *(self._routes_of_model.get(model, ()) if model else ())})
            if len(visits):
                visits = visits.drop(col.DIRECTION).assign({col.ROUTE: repeated(route_key[0], len(visits))}).sorted()
                has_begun = visits.runs.sum(~np.isnan(visits[col.TIME])) > 0
                visits = visits.take(visits.runs.each(has_begun | are_cancelled(visits.first(col.TRIP_RELATION))))
                visits = with_departures(visits, self._tracker.timetable)
            self._timetabled[route_key] = visits
        return self._timetabled[route_key]

    def _matched(self, route_key: RouteKey) -> list[MatchedRun]:
        """Return the runs found in pings on a route, on the service dates of those heard in the last day."""
        tracker = self._tracker
        assert tracker is not None
        runs = [run for run in tracker.runs.get(route_key[0], []) if run.journey.pattern.route_key == route_key]
        dates = {run.date for run in runs if run.journey.heard > self.now - DAY}
        runs = [run for run in runs if run.date in dates]
        return [run._replace(has_left=True) if tracker.has_left(run.journey) else run for run in runs]


def _last_fix(run: MatchedRun) -> Sighting:
    """Return when and where pings last showed a run or, if it has ended, when it reached its last stop."""
    times = run.journey.times
    if not np.isnan(ended := times.arrival.time[-1]):
        return Sighting(float(ended), times.reached)
    return Sighting(float(run.journey.fixes.time[-1]), times.reached + np.nan_to_num(times.covered))
