"""Forecasts from stop visits that arrive one at a time."""

import zoneinfo
from collections.abc import Callable, Iterable, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from torchmsvar.devices import own_defaults
from torchmsvar.errors import InputError
from torchmsvar.route.forecast.engine import DayFilter, Engine
from torchmsvar.route.forecast.forecast import Forecast, make_forecast
from torchmsvar.route.forecast.plans import Departure, planned_runs, read_plans
from torchmsvar.route.forecast.records import forecast_records
from torchmsvar.route.forecast.scene import Known, runs_as_of
from torchmsvar.route.reading import line_visits, zone_at
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import LIMITS, check_limit
from torchmsvar.transit.positions.intake import Feeds
from torchmsvar.transit.positions.recent import RecentPings
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key, tidy
from torchmsvar.transit.tables.sources import Data

Event = Mapping[str, Any]

_DAYS_KEPT = 3
_EVENTS_PER_STOP = 4 * _DAYS_KEPT
_FAR_AHEAD_SECONDS = 7 * 86_400
_SKEW_SECONDS = 600
_UNSETTLED = 16
_FATAL = (Kind.NO_KEY, Kind.UNREADABLE)


class _Trip(NamedTuple):
    """All that was sent under one trip id, which may recur from day to day."""

    events: list[Event]
    visits: VisitArrays
    order: Int[np.ndarray, " row"]
    """Each visit's position in `events`."""
    zone: clock.Zone
    runs: Runs
    latest: float
    heard: tuple[int, ...] = ()
    """For each of `times`, the number of the update that brought it."""
    times: tuple[float, ...] = ()
    """Each value that `latest` has had."""


class LiveForecaster:
    """Takes one route's stop visits in any order, and forecasts as `RouteModel.forecast` would from the same rows.

    A repeated visit changes nothing, and a visit sent again with other values corrects the first.
    The three service days last heard of are kept. After a restart, send the day's events again.
    """

    @own_defaults()
    def __init__(self, engine: Callable[[], Engine], gtfs: Gtfs | None = None) -> None:
        self._gtfs, self._pings = gtfs, RecentPings(gtfs, engine().config.data) if gtfs else None
        self._engine, self._line, self._config = engine, engine().line, engine().config
        self._trips: dict[str, _Trip] = {}
        self._days: dict[str, set[str]] = {}
        self._filters: dict[str, DayFilter] = {}
        self._planned: dict[str, Departure] = {}
        self._newest: _Trip | None = None
        self._updates = 0
        self._blank: dict[str, list[str]] = {col.TRIP: [], col.STOP: [], col.TIME: []}
        self._no_runs = self._line.lay_out(self._read(pd.DataFrame(self._blank, dtype=object), Faults()), Faults())
        self._settled: tuple[list[Runs], Runs] = [], self._no_runs

    @property
    def latest(self) -> pd.Timestamp | None:
        """The newest time in the trips that are kept, bar one whose clock is wrong, or None before the first event."""
        if self._newest is None:
            return self._pings.latest if self._pings else None
        return pd.Timestamp(round(1e6 * self._newest.latest), unit="us", tz=self._newest.zone)

    def update(self, events: Event | Iterable[Event] | pd.DataFrame | bytes) -> bool:
        """Take one stop visit or several, with the columns that `read_visits` takes.

        Returns whether anything changed. Visits of other routes are ignored. If any event cannot be
        read, `InputError` is raised and none is taken. With a timetable, the events may all be positions
        instead, as rows or as the bytes of a GTFS-realtime message.
        """
        given = (
            [events]
            if isinstance(events, Mapping)
            else events
            if isinstance(events, pd.DataFrame | bytes)
            else list(events)
        )
        if self._pings and (changed := self._pings.take(given)) is not None:
            return changed
        if isinstance(given, bytes):
            raise InputError("Positions need a timetable. Make the forecaster with model.live(gtfs=...).")
        rows = given.to_dict("records") if isinstance(given, pd.DataFrame) else given
        by_trip: dict[str, list[Event]] = {}
        for row in rows:
            name, event = self._named(row)
            by_trip.setdefault(name, []).append(event)
        revised = {trip: new for trip, more in by_trip.items() if (new := self._with(trip, more)) is not None}
        for date in {date for trip in revised.values() for date in trip.runs.date}:
            check_limit(
                "runs of a route in a day", len(self._days.get(date, set()) | set(revised)), f"The feed on {date}"
            )
        self._updates += 1
        for name, trip in sorted(revised.items(), key=lambda item: item[1].latest):
            self._keep(name, trip)
        while len(self._days) > _DAYS_KEPT:
            self._forget(next(iter(self._days)))
        self._newest = self._find_newest()
        return bool(revised)

    def plan(self, departures: Mapping[str, clock.Moment] | Data) -> None:
        """Add or change planned departures, by trip or in a table. One lapses when its bus is seen or long overdue."""
        for trip, plan in read_plans(departures, self._line, self._config).items():
            if self._newest is not None:
                clock.in_zone(plan.time, self._newest.zone)  # Refuse now what would fail every forecast.
            self._planned.pop(trip, None)
            self._planned[trip] = plan
        self._planned = dict(list(self._planned.items())[-LIMITS["runs of a route in a day"][0] :])

    @own_defaults()
    def forecast(self, at: clock.Moment | None = None, *, samples: int = 500, seed: int | None = 0) -> Forecast:
        """Forecast from the visits at or before `at`, which by default is `latest`."""
        if (at := self.latest if at is None else at) is None:
            raise InputError("No stop visit has come in yet, so there is no latest time. Give `at`.")
        moment = clock.read_moment(at, "at")
        if self._gtfs and self._pings:
            events = pd.DataFrame(
                [event for trip in self._trips.values() for event in trip.events] or self._blank, dtype=object
            )
            feeds = Feeds(events, self._gtfs, None if self._trips else self._pings.table)
            return forecast_records(self._engine(), feeds, moment, self._planned, samples, seed)
        named = self._config.data.timezone
        zone = (
            zone_at(self._newest.visits.table, moment)
            if self._newest
            else zoneinfo.ZoneInfo(named)
            if named
            else moment.tz
        )
        moment = clock.in_zone(moment, zone)
        now = clock.moment_seconds(moment)
        known = [
            trip.runs if trip.latest <= now else runs_as_of(trip.visits, self._line, now, Faults())
            for trip in self._trips.values()
        ]
        # The trip last heard of is last, so the same others are joined from one update to the next.
        same = sum(1 for _ in takewhile(lambda pair: pair[0] is pair[1], zip(self._settled[0], known, strict=False)))
        if same < len(self._settled[0]) or len(known) > same + 2 * _UNSETTLED:
            same = max(0, len(known) - _UNSETTLED)
            self._settled = known[:same], Runs.join([self._no_runs, *known[:same]])
        seen = Runs.join([self._settled[1], *known[same:]])
        planned = planned_runs(self._planned, seen, moment, self._config)
        return make_forecast(
            self._engine(), Known(now, seen, planned, {}), moment, samples, seed, self._filters, Faults()
        )

    def _find_newest(self) -> _Trip | None:
        """A mistyped year must not hold the clock, so a trip far ahead of the one last heard from does not count."""
        timed = [trip for trip in self._trips.values() if trip.latest > 0]
        credible = (trip for trip in timed if trip.latest <= timed[-1].latest + _FAR_AHEAD_SECONDS)
        ranked = sorted(credible, key=lambda trip: -trip.latest)
        rival = next((trip for trip in ranked[1:] if _vehicle(trip) != _vehicle(ranked[0])), None)
        return rival if rival and _runs_fast(ranked[0], rival) else next(iter(ranked), None)

    def _read(self, table: pd.DataFrame, faults: Faults) -> pd.DataFrame:
        return line_visits(table, self._line, self._config, faults, required=False)

    def _named(self, row: Any) -> tuple[str, Event]:
        """An event's trip, and the event under our column names."""
        if not isinstance(row, Mapping):
            raise InputError(f"An event must map column names to values, not be a {type(row).__name__}.")
        values = list(row.values())
        found = col.match_columns(row, self._config.data.columns, self._config.model.covariates)
        event = {name: values[index] for name, index in found.items() if tidy(values[index])}
        if nested := [name for name, value in event.items() if isinstance(value, list | dict)]:
            raise InputError(f"The event's '{nested[0]}' holds several values. Give one.")
        for needed in ([col.TRIP], [col.STOP], [col.TIME, col.DEPARTURE, col.SEQUENCE]):
            if not event.keys() & needed:
                raise InputError(f"The event has no '{needed[0]}'. Send it again with one.")
        return id_key(tidy(event[col.TRIP])), {col.TIME: None} | event

    def _with(self, name: str, more: list[Event]) -> _Trip | None:
        """The trip with more events, or None if they add nothing."""
        old = self._trips[name].events if name in self._trips else []
        trip = self._trip_of([*old, *more][-_EVENTS_PER_STOP * len(self._line.stops) :])
        return None if _counting(trip) == (_counting(self._trips[name]) if old else []) else trip

    def _trip_of(self, events: list[Event]) -> _Trip:
        faults = Faults()
        try:
            visits = self._read(pd.DataFrame(events, dtype=object), faults)
        except InputError as error:
            raise InputError(f"Among the events of trip {events[-1][col.TRIP]}: {error}") from error
        for fault in faults:
            if fault.kind in (kind.value[0] for kind in _FATAL):
                raise InputError(f"Trip {events[-1][col.TRIP]} has {fault.kind}: {fault.example}. Mend the event.")
        arrays, labels = VisitArrays.of(visits), visits.index.to_numpy()
        zone, arrivals = getattr(visits[col.TIME].dtype, "tz", None), arrays.numbers(col.TIME)
        if self._newest and not np.isnan(arrivals).all() and (zone is None) != (self._newest.zone is None):
            raise InputError("Some events have a UTC offset and some do not. Give the agency's zone with --timezone.")
        kept, runs = np.sort(labels), self._line.lay_out_apart(arrays, faults)
        times = [arrays.numbers(name) for name in {col.TIME, col.DEPARTURE} & arrays.names]
        latest = float(np.fmax.reduce(np.concatenate(times), initial=-np.inf))
        return _Trip([events[index] for index in kept], arrays, np.searchsorted(kept, labels), zone, runs, latest)

    def _keep(self, name: str, trip: _Trip) -> None:
        old = self._trips.pop(name, trip)
        news = old is trip or trip.latest > old.latest
        heard, times = (*old.heard, *[self._updates] * news), (*old.times, *[trip.latest] * news)
        self._trips[name] = trip._replace(heard=heard[-len(self._line.stops) :], times=times[-len(self._line.stops) :])
        dates = sorted(set(trip.visits.text(col.DATE)))
        for date in dates:
            self._days.setdefault(date, set()).add(name)
        self._days[dates[-1]] = self._days.pop(dates[-1])

    def _forget(self, date: str) -> None:
        for name in self._days.pop(date) & self._trips.keys():
            trip = self._trips[name]
            if others := sorted(trip.order[trip.visits.text(col.DATE) != date]):
                rest = self._trip_of([trip.events[index] for index in others])
                self._trips[name] = rest._replace(heard=trip.heard, times=trip.times)
            else:
                del self._trips[name]
        self._filters = {day: kept for day, kept in self._filters.items() if day in self._days}


def _counting(trip: _Trip) -> list[Event]:
    """The events in order along the run, which for repeats of one visit is the order in which they came."""
    return [trip.events[index] for index in trip.order]


def _vehicle(trip: _Trip) -> object:
    return next(filter(None, trip.runs.vehicle[-1:]), id(trip))


def _runs_fast(leader: _Trip, rival: _Trip) -> bool:
    """Whether the trip with the latest time is far ahead of the next, which was on the road at the same time.

    A bus that has gone on for a while since the other was last heard from is believed.
    """
    if leader.latest - rival.latest <= _SKEW_SECONDS or rival.runs.ended[-1:].all():
        return False
    since = [time for heard, time in zip(leader.heard, leader.times, strict=True) if heard >= rival.heard[-1]]
    at_once = leader.heard[0] == rival.heard[-1]  # Rows that came in one batch say nothing of when they were made.
    earliest = np.nanmin(leader.runs.times, initial=np.inf) if at_once else min(since, default=np.inf)
    return bool(leader.latest - earliest < _SKEW_SECONDS and earliest - rival.latest > _SKEW_SECONDS)
