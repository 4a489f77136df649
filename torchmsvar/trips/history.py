"""`TripHistory`: whole days of records, to train a model on or to score its forecasts against."""

import hashlib
from collections import Counter
from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.limits import check_limit
from torchmsvar.core.ragged import group_by
from torchmsvar.gtfs.patterns import RouteKey, route_in_words
from torchmsvar.gtfs.relationship import are_cancelled
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.io.writing import as_plain_text
from torchmsvar.matching.archive import NoRunsError, too_sparse
from torchmsvar.matching.pings import UNITS
from torchmsvar.matching.stop_visits import best_unit, visits_of_runs
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.trips.building import RouteRecords, build_trips
from torchmsvar.trips.joining import join_counts, tracked_visits, unrecorded
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.reader import Reader, Records
from torchmsvar.trips.route_index import RouteIndex, list_routes, only_route
from torchmsvar.trips.trips import Trips
from torchmsvar.trips.zones import Zones
from torchmsvar.visits.counters import count_faulty_counters
from torchmsvar.visits.departures import with_departures, with_names, with_route_keys, with_scheduled_times
from torchmsvar.visits.normalise import normalise, without_repeated_rows
from torchmsvar.visits.performed import PerformedTrips
from torchmsvar.visits.schema import VISITS
from torchmsvar.visits.vehicles import Size
from torchmsvar.visits.visits import Visits


@dataclass(frozen=True, eq=False)
class TripHistory:
    """The finished runs of any routes, from stop visits and from pings."""

    name: str
    recorded: Visits
    """The stop visits, with each run's route and, given a timetable, its departure. Cancelled trips are left out."""
    matched: list[MatchedRun]
    timetable: Timetable | None
    zones: Zones
    mend: bool
    sizes: Mapping[str, Size]

    @classmethod
    def of(
        cls,
        records: Records,
        reader: Reader,
        faults: Faults,
        until: clock.Moment | None = None,
        routes: Collection[str] | None = None,
    ) -> "TripHistory":
        """Normalise the visits and map-match the pings, up to a service date. `routes` limits the map matching."""
        settings, timetable = reader.settings, reader.timetable
        zones = Zones(settings.timezone)
        zones.check(records)
        performed = PerformedTrips().including(records.performed)
        visits = normalise(
            without_repeated_rows(records.visits, faults), performed, records.zone, settings, faults, are_finished=True
        )
        zones.learn(records, visits)
        visits = with_route_keys(visits.take(~are_cancelled(visits.text(col.TRIP_RELATION))), timetable)
        if timetable:
            visits = with_names(with_departures(visits, timetable), timetable)

        matched: list[MatchedRun] = []
        kept = 0
        # Later pings are not matched, since they bear on how the runs before them end.
        last = None if until is None else clock.read_date(until, "until")
        try:
            for span in records.archive.runs(routes, last, performed, faults) if records.archive else ():
                matched += span.runs
                kept += span.used
                check_limit("pings on the runs to be kept", kept, records.name)
        except NoRunsError as error:
            if not len(visits):
                raise
            faults.add(Kind.UNUSED_FILE, 1, str(error))
        history = cls(records.name, visits, matched, timetable, zones, settings.mend, records.sizes).between(
            until=until
        )
        passengers = records.passengers
        if last and len(passengers):
            passengers = passengers.take(~(passengers[col.TIME] > history.ends))
        recorded = join_counts(history.recorded, history.matched, passengers, timetable, True, faults)
        count_faulty_counters(recorded, faults)
        return replace(history, recorded=recorded)

    def __bool__(self) -> bool:
        return bool(len(self.recorded) or self.matched)

    @cached_property
    def visits(self) -> Visits:
        """The recorded visits, and those of the other matched runs. Loads in a worse unit are left out."""
        if not self.matched or self.timetable is None:
            return self.recorded
        if not len(self.recorded):
            return visits_of_runs(self.matched, self.timetable)
        tracked = tracked_visits(unrecorded(self.matched, self.recorded), self.timetable)
        if col.LOAD_UNIT in tracked and tracked[col.LOAD_UNIT][0] != self.load_unit:
            tracked = tracked.drop(col.LOAD, col.LOAD_UNIT)
        return Visits.concat([self.recorded, tracked])

    @cached_property
    def names(self) -> dict[RouteKey, RouteKey]:
        """The route and direction that the records most often give each route, by its key."""
        visits = self.recorded
        counts = Counter(zip(*(visits.first(name) for name in (col.ROUTE_KEY, col.ROUTE, col.DIRECTION)), strict=True))
        names = {route_key: (route, direction) for (route_key, route, direction), _ in reversed(counts.most_common())}
        return {run.journey.pattern.route_key: run.journey.pattern.route_key for run in self.matched} | names

    @property
    def dates(self) -> list[str]:
        """The service dates, in order."""
        return sorted({*self.recorded.first(col.DATE), *(run.date for run in self.matched)})

    @property
    def ends(self) -> float:
        """The time of the last record or ping."""
        return np.fmax.reduce(
            [-np.inf, *self.recorded.runs.max(self.recorded[col.TIME]), *(run.journey.heard for run in self.matched)]
        )

    @property
    def load_unit(self) -> str | None:
        """The best unit that any of the loads have. Recorded loads that state none are in passengers."""
        has_loads = self.recorded.runs.sum(self.recorded.numbers(col.LOAD) > 0) > 0
        units = {unit or col.PASSENGERS for unit in self.recorded.first(col.LOAD_UNIT)[has_loads]}
        return next(
            (unit for unit in UNITS.values() if unit in {*units, best_unit(self.matched)}), min(units, default=None)
        )

    def only_route(self, name: str) -> RouteKey:
        """Return the names of the history's only route and direction, and refuse a history that has several."""
        return only_route(self.names.values(), name)

    def between(self, since: clock.Moment | None = None, until: clock.Moment | None = None) -> "TripHistory":
        """Keep the service dates from `since` to `until`, both included."""
        first = "0" if since is None else clock.read_date(since, "since")
        last = "9" if until is None else clock.read_date(until, "until")
        date = self.recorded.first(col.DATE)
        matched = [run for run in self.matched if first <= run.date <= last]
        return self._keeping((first <= date) & (date <= last), matched)

    def ended_before(self, time: float) -> "TripHistory":
        """Keep the runs that were over by a time."""
        has_ended = self.recorded.runs.max(self.recorded[col.TIME]) < time
        return self._keeping(has_ended, [run for run in self.matched if run.journey.heard < time])

    def on(self, keys: Container[RouteKey]) -> "TripHistory":
        """Keep the runs of some routes and directions."""
        is_kept = np.array([route_key in keys for route_key in self.recorded.first(col.ROUTE_KEY)], bool)
        return self._keeping(is_kept, [run for run in self.matched if run.journey.pattern.route_key in keys])

    def choose(self, route: str | None, direction: str | None) -> "TripHistory":
        """Keep the route and direction that a user names. Either may be None, and one that is not found is refused."""
        wanted = [{id_key(name or "")} for name in (route, direction)]
        if self.timetable and route:
            wanted[0].add(id_key(self.timetable.route_id(route)))
        chosen = set(self.names)
        for part, name in enumerate((route, direction)):
            if name is not None and any(names[part] for names in self.names.values()):
                chosen = {key for key in chosen if wanted[part] & {id_key(key[part]), id_key(self.names[key][part])}}
        return self._on_required(chosen, (route or "", direction or ""))

    def of_model(self, index: RouteIndex, key: RouteKey) -> "TripHistory":
        """Keep the records of one model's route, and refuse a history that has only other routes."""
        history = self._on_required({route_key for route_key in self.names if index.model_of(route_key) == key}, key)
        history.only_route(self.name)
        return history

    def by_route(self) -> dict[RouteKey, "TripHistory"]:
        """Split the history by route and direction, in the order of their names."""
        keys = sorted(self.names, key=self.names.__getitem__)
        number = {route_key: index for index, route_key in enumerate(keys)}
        of_run = np.array([number[route_key] for route_key in self.recorded.first(col.ROUTE_KEY)], int)
        recorded = self.recorded.split(self.recorded.runs.each(of_run))
        matched = group_by(self.matched, lambda run: run.journey.pattern.route_key)
        return {
            route_key: replace(self, recorded=recorded.get(index, Visits.empty()), matched=matched.get(route_key, []))
            for index, route_key in enumerate(keys)
        }

    def trips(self, layout: RouteLayout, faults: Faults) -> Trips:
        """Lay out the trips of one route, as they were recorded."""
        visits = self.recorded if layout.timetable_route else self.visits
        matched = [run for run in self.matched if run.journey.pattern.route_key == layout.timetable_route]
        records = RouteRecords(layout, visits, matched, faults, self.sizes)
        trips = build_trips([records], self.timetable, self.mend).of_route(0)
        return trips[trips.started]

    def to_frame(self, faults: Faults, other_columns: Sequence[pd.DataFrame] = ()) -> pd.DataFrame:
        """Make the table of stop visits that users see, with the `other_columns` of their records."""
        visits = self.visits
        if self.matched and not len(visits):
            raise too_sparse(self.name)
        if self.timetable and len(self.recorded):
            recorded = with_scheduled_times(self.recorded, self.timetable, self.mend, faults)
            visits = Visits.concat([recorded, visits.take(slice(len(recorded), None))])
        visits = visits.sorted()
        frame = self.zones.to_frame(visits)
        if not other_columns or col.POSITION not in visits or not len(visits):
            return frame
        # The user's own columns come as they were given or, failing that, from a table of trips.
        standard = (*VISITS.columns, col.SOURCE, col.ROUTE_KEY, col.SLOT)
        custom = [name for name, column in visits.columns.items() if column.dtype == object and name not in standard]
        of_trips = visits.to_frame(None, custom)
        tables = list(map(as_plain_text, other_columns))
        given = pd.concat(tables, ignore_index=True) if len(tables) > 1 else tables[0]
        given = given.reindex(np.nan_to_num(visits[col.POSITION], nan=-1).astype(int)).reset_index(drop=True)
        fuller = [name for name in of_trips if name not in given or given[name].count() < of_trips[name].count()]
        others = pd.concat([given.drop(columns=fuller, errors="ignore"), of_trips[fuller]], axis=1)
        return pd.concat([frame.drop(columns=others.columns, errors="ignore"), others], axis=1)

    def digest(self) -> str:
        """Hash the visits, the matched runs' fixes and the timetable."""
        total = hashlib.sha256(self.timetable.digest.encode() if self.timetable else b"")
        names = sorted(self.recorded.columns.keys() - {col.SOURCE, col.ROW, col.ROUTE_KEY, col.SLOT})
        total.update(repr(names + sorted(self.sizes.items())).encode())
        total.update(pd.util.hash_pandas_object(self.recorded.to_pandas(names), index=False).to_numpy().tobytes())
        for of_run in sorted(map(_digest_of, self.matched)):  # Their order differs from one process to the next.
            total.update(of_run)
        return total.hexdigest()

    def _keeping(self, is_kept: Bool[np.ndarray, " run"], matched: list[MatchedRun]) -> "TripHistory":
        return replace(self, recorded=self.recorded.take(self.recorded.runs.each(is_kept)), matched=matched)

    def _on_required(self, keys: Collection[RouteKey], asked: RouteKey) -> "TripHistory":
        if self and not keys:
            known = list_routes(self.names.values())
            raise InputError(f"{self.name} has no route {route_in_words(*asked)}. It has {known}.")
        return self if len(keys) == len(self.names) else self.on(keys)


def _digest_of(run: MatchedRun) -> bytes:
    names = f"{run.date} {run.name} {run.relation} {run.journey.vehicle}".encode()
    arrays = run.journey.fixes.time, run.journey.fixes.along, run.journey.reports
    return hashlib.sha256(names + b"".join(each.tobytes() for each in arrays)).digest()
