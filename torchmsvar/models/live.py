"""Live forecasts, from stop visits or positions that arrive one at a time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.garbage import collection_paused
from torchmsvar.devices import own_defaults
from torchmsvar.forecast.forecast import Forecast
from torchmsvar.forecast.forecaster import Forecaster, Models
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.timetable import TimetableLike, read_gtfs
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import tidy
from torchmsvar.io.schema import Event
from torchmsvar.io.sources import Data
from torchmsvar.matching.pings import holds_pings, on_map
from torchmsvar.trips.reader import Records
from torchmsvar.visits.schema import VISITS, with_covariates

Events: TypeAlias = Event | Iterable[Event] | pd.DataFrame | bytes
PublicKey: TypeAlias = tuple[str | None, str | None]
"""A route and direction as users give them, with None where the records name none."""


def public_key(key: RouteKey) -> PublicKey:
    """Turn a route's key into the form that users see."""
    return key[0] or None, key[1] or None


class _Live:
    """The intake of events and plans, which `LiveForecaster` and `LiveNetwork` share."""

    @own_defaults()
    def __init__(self, models: Models, gtfs: TimetableLike | None) -> None:
        self._forecaster = Forecaster(models, None if gtfs is None else read_gtfs(gtfs), is_live=True)
        self._state = self._forecaster.state

    @property
    def latest(self) -> pd.Timestamp | None:
        """The newest time that has come in, bar one whose clock is wrong, or None before the first event."""
        present = self._state.clock.present
        return None if present is None else self._state.zones.timestamp(present)

    def update(self, events: Events) -> bool:
        """Take one event or several: stop visits or, with a timetable, vehicle positions.

        Visits have the columns that `read_visits` takes. Positions are rows, or the bytes of a GTFS-realtime message.
        Returns whether anything that is forecast changed. Other routes' visits only show where their vehicles are. If
        any event cannot be read, `InputError` is raised and none is taken.
        """
        if isinstance(events, Mapping):
            events = [events]
        elif not isinstance(events, pd.DataFrame | bytes):
            events = list(events)
        if not isinstance(events, bytes) and not len(events):
            return False
        changed, has_pings = self._state.add(self._read(events), Faults(), is_limited=True)
        self._state.forget()
        return has_pings or any(map(self._state.index.model_of, changed))

    def plan(self, departures: Mapping[str, clock.Moment] | Data) -> None:
        """Add or change planned departures, by trip or in a table. One lapses when its bus is seen or long overdue."""
        faults = Faults()
        self._state.add(self._state.reader.plans(departures, faults), faults)
        faults.warn()

    def _moment(self, at: clock.Moment | None) -> pd.Timestamp:
        if (at := self.latest if at is None else at) is None:
            raise InputError("No stop visit or position has come in yet, so there is no latest time. Give `at`.")
        return clock.read_moment(at, "at")

    def _read(self, events: list[Event] | pd.DataFrame | bytes) -> Records:
        reader = self._state.reader
        if isinstance(events, list) and (odd := [event for event in events if not isinstance(event, Mapping)]):
            raise InputError(f"An event must map column names to values, not be a {type(odd[0]).__name__}.")
        if not isinstance(events, bytes):
            columns = events.columns if isinstance(events, pd.DataFrame) else events[0]
            if not (reader.timetable and holds_pings(columns, reader.settings)):
                rows = events.to_dict("records") if isinstance(events, pd.DataFrame) else events
                for event in rows:
                    self._check(event)
                return reader.events("visits", rows, "The events")
        if reader.timetable is None:
            raise InputError("Positions need a timetable. Make the forecaster with model.live(gtfs=...).")
        name = "The message" if isinstance(events, bytes) else "The events"
        return Records(name, pings=on_map(reader.pings(events, name), reader.timetable))

    def _check(self, event: Event) -> None:
        reader = self._state.reader
        values = list(event.values())
        found = with_covariates(VISITS, reader.covariates).find(event, reader.settings.columns)
        if nested := [name for name, index in found.items() if isinstance(values[index], list | dict)]:
            raise InputError(f"The event's '{nested[0]}' holds several values. Give one.")
        for needed in ([col.TRIP], [col.STOP], [col.TIME, col.DEPARTURE, col.SEQUENCE]):
            if not any(name in found and tidy(values[found[name]]) for name in needed):
                raise InputError(f"The event has no '{needed[0]}'. Send it again with one.")


class LiveForecaster(_Live):
    """A route's forecaster, which takes stop visits or positions in any order.

    It forecasts as `RouteModel.forecast` would from the same rows. A repeated visit changes nothing, and a visit sent
    again with other values corrects the first. The three days last heard of are kept. After a restart, send the
    day's events again.
    """

    @own_defaults()
    def forecast(self, at: clock.Moment | None = None, *, samples: int = 500, seed: int | None = 0) -> Forecast:
        """Forecast from the rows at or before `at`, which by default is `latest`."""
        return self._forecaster.forecast_route(self._moment(at), samples, seed, Faults())


class LiveNetwork(_Live):
    """A network's forecaster, which takes rows as a `LiveForecaster` does and forecasts as `Network.forecast` would.

    Attributes:
        left_out: why a route in service had no forecast in the last call.
    """

    left_out: Sequence[str] = ()

    @own_defaults()
    @collection_paused()
    def forecast(
        self, at: clock.Moment | None = None, *, samples: int = 500, seed: int | None = 0
    ) -> dict[PublicKey, Forecast]:
        """Forecast each route that is in service, from the rows at or before `at`, which by default is `latest`."""
        forecasts, self.left_out = self._forecaster.forecast_all(self._moment(at), samples, seed)
        return {public_key(key): forecast for key, forecast in forecasts.items()}


def catch_up(live: LiveForecaster, files: Data) -> None:
    """Give a live forecaster the records in some files, which are read as a fit would read them."""
    state = live._state  # noqa: SLF001
    state.add(state.reader.read(files, Faults()), Faults())
