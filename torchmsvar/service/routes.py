"""One route's way from the state to what is published of it."""

import pandas as pd

from torchmsvar.route.forecast.forecast import make_forecast, outlook_of
from torchmsvar.route.forecast.routes import Request
from torchmsvar.route.model import Route
from torchmsvar.service.accuracy import Accuracy
from torchmsvar.service.views import View
from torchmsvar.state.state import State
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.gtfs_realtime import entity_bytes
from torchmsvar.transit.tables import columns as col

_FULL = {col.PERCENT: 100.0, col.LEVELS: 3.0}  # The level is STANDING_ROOM_ONLY.


class LiveRoute:
    """A model that is being served."""

    def __init__(self, key: str, route: Route, capacity: float | None) -> None:
        self.key = key
        self.route = route
        self._capacity = _FULL.get(route.line.load_unit, capacity)

    def view(self, state: State, now: float, samples: int, accuracy: Accuracy) -> View:
        """Forecast at a moment."""
        line, forecaster, _ = self.route
        at = pd.Timestamp(now, unit="s", tz="UTC")
        day = state.day((line.route, line.direction), at, Faults(), forecaster.config.forecast.plan_minutes)
        forecast = make_forecast(Request(forecaster, day, Faults()), samples, 0)
        if accuracy.is_due(self.key, now):
            accuracy.settle(self.key, now, outlook_of(forecast).day_trips)
            accuracy.note(self.key, now, outlook_of(forecast))
        feed = forecast.to_gtfs_realtime(self._capacity, shown=True)
        return View(line, day.stops, forecast, entity_bytes(feed), self._capacity)
