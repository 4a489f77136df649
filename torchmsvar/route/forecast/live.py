"""One route's forecasts, from rows that come at once or one at a time."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from torchmsvar.devices import own_defaults
from torchmsvar.errors import InputError
from torchmsvar.route.forecast.forecast import Forecast, make_forecast
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.routes import Request
from torchmsvar.state.lines import Key
from torchmsvar.state.notices import refuse_repeats
from torchmsvar.state.rows import Event, Reader, Rows
from torchmsvar.state.state import State
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds
from torchmsvar.transit.positions.pings import ping_columns
from torchmsvar.transit.records.lines import several_lines
from torchmsvar.transit.records.visits import name_of
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import tidy
from torchmsvar.transit.tables.sources import Data
from torchmsvar.transit.timetable.gtfs import Gtfs


def route_state(forecaster: Forecaster, gtfs: Gtfs | None, is_live: bool) -> tuple[State, Key]:
    """An empty state for one model, and the model's key in it."""
    line, config = forecaster.line, forecaster.config
    settings = config.data.model_copy(update={"stops": config.data.stops or line.stops})
    key = line.route, line.direction
    reader = Reader(settings, config.model.covariates, gtfs)
    state = State(reader, {key: line}, every_route=False, is_live=is_live, earlier=forecaster.lines)
    forecaster.lines = state.lines
    return state, key


def state_of_records(forecaster: Forecaster, records: Data | Feeds, faults: Faults) -> tuple[State, Key]:
    """The same, with some records of any routes in it, or with positions."""
    state, key = route_state(forecaster, records.gtfs if isinstance(records, Feeds) else None, is_live=False)
    state.add(state.reader.records(records, faults), faults)
    if state.lines.stops[key].timetable_line is None:
        own = [line for line in state.recorded_lines() if state.lines.model_of(line) == key]
        if any(len({line[part] for line in own} - {""}) > 1 for part in (0, 1)):
            raise several_lines(name_of(records), own)
    return state, key


def forecast_records(
    forecaster: Forecaster, records: Data | Feeds, at: pd.Timestamp, planned: Any, samples: int, seed: int | None
) -> Forecast:
    """Forecast one route from a batch of rows."""
    faults = Faults()
    state, key = state_of_records(forecaster, records, faults)
    _plan(state, planned)
    day = state.day(key, at, faults, forecaster.config.forecast.plan_minutes)
    state.count_pings(day.now, faults, [day.stops.route or ""])
    return make_forecast(Request(forecaster, day, faults), samples, seed)


def _plan(state: State, planned: Any) -> None:
    faults = Faults()
    rows = state.reader.plans(planned, faults)
    refuse_repeats(rows.notices, rows.name)
    state.add(rows, faults)
    faults.warn()


class LiveForecaster:
    """Takes stop visits or positions in any order, and forecasts as `RouteModel.forecast` would from the same rows.

    A repeated visit changes nothing, and a visit sent again with other values corrects the first.
    The three days last heard of are kept. After a restart, send the day's events again.
    """

    @own_defaults()
    def __init__(self, forecaster: Callable[[], Forecaster], gtfs: Gtfs | None = None) -> None:
        self._forecaster = forecaster
        self._state, self._key = route_state(forecaster(), gtfs, is_live=True)

    @property
    def latest(self) -> pd.Timestamp | None:
        """The newest time that has come in, bar one whose clock is wrong, or None before the first event."""
        present = self._state.clock.present
        return None if present is None else self._state.zones.timestamp(present)

    def update(self, events: Event | Iterable[Event] | pd.DataFrame | bytes) -> bool:
        """Take one stop visit or several, with the columns that `read_visits` takes.

        Returns whether anything of this route changed. Other routes' visits only show where their vehicles are. If
        any event cannot be read, `InputError` is raised and none is taken. With a timetable, the events may all be
        positions instead, as rows or as the bytes of a GTFS-realtime message.
        """
        if isinstance(events, Mapping):
            events = [events]
        elif not isinstance(events, pd.DataFrame | bytes):
            events = list(events)
        if not isinstance(events, bytes) and not len(events):
            return False
        news = self._state.add(self._read(events), Faults(), limited=True)
        self._state.forget()
        return news.has_pings or any(self._state.lines.model_of(line) == self._key for line in news.lines)

    def plan(self, departures: Mapping[str, clock.Moment] | Data) -> None:
        """Add or change planned departures, by trip or in a table. One lapses when its bus is seen or long overdue."""
        _plan(self._state, departures)

    @own_defaults()
    def forecast(self, at: clock.Moment | None = None, *, samples: int = 500, seed: int | None = 0) -> Forecast:
        """Forecast from the rows at or before `at`, which by default is `latest`."""
        if (at := self.latest if at is None else at) is None:
            raise InputError("No stop visit has come in yet, so there is no latest time. Give `at`.")
        forecaster = self._forecaster()
        faults = Faults()
        day = self._state.day(self._key, clock.read_moment(at, "at"), faults, forecaster.config.forecast.plan_minutes)
        return make_forecast(Request(forecaster, day, faults), samples, seed)

    def _read(self, events: list[Event] | pd.DataFrame | bytes) -> Rows:
        reader = self._state.reader
        if isinstance(events, list) and (odd := [event for event in events if not isinstance(event, Mapping)]):
            raise InputError(f"An event must map column names to values, not be a {type(odd[0]).__name__}.")
        if isinstance(events, bytes):
            return reader.ping_events(events, "The message")
        headers = list(events.columns if isinstance(events, pd.DataFrame) else events[0])
        is_located = {col.PING_TIME, col.LATITUDE, col.LONGITUDE} <= ping_columns(
            headers, reader.settings.columns
        ).keys()
        if reader.gtfs and is_located and col.TIME not in headers:
            return reader.ping_events(events, "The events")
        events = events.to_dict("records") if isinstance(events, pd.DataFrame) else events
        for event in events:
            self._check(event)
        return reader.visit_events(events, "The events")

    def _check(self, event: Event) -> None:
        reader = self._state.reader
        values = list(event.values())
        found = col.match_columns(event, reader.settings.columns, reader.own)
        if nested := [name for name, index in found.items() if isinstance(values[index], list | dict)]:
            raise InputError(f"The event's '{nested[0]}' holds several values. Give one.")
        for needed in ([col.TRIP], [col.STOP], [col.TIME, col.DEPARTURE, col.SEQUENCE]):
            if not any(name in found and tidy(values[found[name]]) for name in needed):
                raise InputError(f"The event has no '{needed[0]}'. Send it again with one.")
