"""`Forecaster`: models with the state of their routes. Routes, networks, evaluations and the service all use it."""

from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.devices import DeviceLike, pick_device
from torchmsvar.forecast.batch import check_request, sample_requests
from torchmsvar.forecast.config import Config
from torchmsvar.forecast.forecast import Forecast, has_news
from torchmsvar.forecast.prepared import PreparedModel
from torchmsvar.forecast.requests import Request
from torchmsvar.gtfs.patterns import RouteKey, route_in_words
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import clock
from torchmsvar.state.state import NetworkState
from torchmsvar.trips.line import Line
from torchmsvar.trips.reader import Reader
from torchmsvar.trips.route_index import RouteIndex, loose_key


class ModelSource(Protocol):
    """A route's model that may not be loaded yet, but can say which route it is for."""

    @property
    def line(self) -> Line:
        """The route and direction that the model is for."""

    def prepared(self) -> PreparedModel:
        """Load the model if need be, and return it ready for forecasts."""


class Models:
    """The models of a network's routes. A single route is a network of one.

    Args:
        sources: each route's model.
        config: the settings by which records are read, and by which the timetable's routes are forecast.
        without_files: the ids of the routes that are to be forecast from the timetable if they have no model.
        device: where the models that are made from the timetable go.
    """

    def __init__(
        self,
        sources: Iterable[ModelSource],
        config: Config,
        without_files: Container[str] = (),
        device: DeviceLike = "cpu",
    ) -> None:
        self.config = config
        self.sources = {source.line.key: source for source in sources}
        self._without_files = without_files
        self._device = device
        self._route_index: RouteIndex | None = None
        self._of_timetable: dict[RouteKey, PreparedModel] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_route_index": None, "_of_timetable": {}}

    def index(self, timetable: Timetable | None, earlier: RouteIndex | None = None) -> RouteIndex:
        """Lay out every route under a timetable. The result is kept until another is given."""
        if self._route_index is None or self._route_index.timetable is not timetable:
            fitted = [source.line for source in self.sources.values()]
            index = RouteIndex(fitted, timetable, earlier)
            unmodelled = [key for key in index.unserved() if key[0] in self._without_files]
            if timetable and unmodelled:
                others = [Line.of_pattern(timetable.by_route_key[key][0], self.config.data) for key in unmodelled]
                index = RouteIndex(fitted + others, timetable, earlier, index)
            self._route_index = index
        return self._route_index

    def prepared(self, line: Line) -> PreparedModel:
        """Return a route's fitted model or, if it has none, one made from the timetable."""
        if source := self.sources.get(line.key):
            return source.prepared()
        if line.key not in self._of_timetable or self._of_timetable[line.key].line is not line:
            self._of_timetable[line.key] = PreparedModel.of_timetable(line, self.config, pick_device(self._device))
        return self._of_timetable[line.key]

    def reader(self, timetable: Timetable | None) -> Reader:
        """Make the reader of the routes' records. A lone model lends it its stops, which smart-card rides need."""
        lines = [source.line for source in self.sources.values()]
        stops = (self.config.data.stops or lines[0].stops) if self.is_one_route else None
        covariates = dict.fromkeys(name for line in lines for name in line.own_columns)
        return Reader(self.config.data.model_copy(update={"stops": stops}), list(covariates), timetable)

    @property
    def is_one_route(self) -> bool:
        """Whether there is one model, and no other route is forecast."""
        return len(self.sources) == 1 and self._without_files == ()


class Forecaster:
    """Models, and the `state` that takes their routes' records to forecast from. Use it from one thread at a time."""

    def __init__(
        self, models: Models, timetable: Timetable | None, is_live: bool, every_route: bool | None = None
    ) -> None:
        self.models = models
        every_route = not models.is_one_route if every_route is None else every_route
        self.state = NetworkState(models.reader(timetable), models.index(timetable), every_route, is_live)

    def set_models(self, models: Models) -> None:
        """Replace the models, keeping the records received so far."""
        self.models = models
        self.state.set_index(models.index(self.state.timetable, earlier=self.state.index))

    def model(self, key: RouteKey) -> PreparedModel:
        """Return one route's model."""
        return self.models.prepared(self.state.index.layouts[key].line)

    def requests(self, keys: Iterable[RouteKey], at: pd.Timestamp, planned: bool = True) -> list[Request]:
        """Make a request for each of some routes at a moment, with the trips yet to leave only if `planned`."""
        at = self.state.zones.in_clock(at)
        models = {key: self.model(key) for key in keys}
        faults = {key: Faults() for key in models}
        plan_minutes = {key: model.config.forecast.plan_minutes for key, model in models.items() if planned}
        trips = self.state.trips(faults, at, plan_minutes)
        return [Request(models[key], each, at, faults[key]) for key, each in zip(models, trips, strict=True)]

    def forecast_route(self, at: pd.Timestamp, samples: int, seed: int | None, faults: Faults) -> Forecast:
        """Forecast the only route. Its forecast also has the `faults` that were found in reading."""
        (request,) = self.requests(self.models.sources, at)
        faults.merge(request.faults)
        return Forecast(sample_requests([request._replace(faults=faults)], samples, seed)[0])

    def forecast_all(
        self, at: pd.Timestamp, samples: int, seed: int | None
    ) -> tuple[dict[RouteKey, Forecast], list[str]]:
        """Forecast each route that is in service. Also return a message for each such route that has no forecast."""
        index = self.state.index
        now = clock.moment_seconds(self.state.zones.in_clock(at))
        heard = self.state.active_routes(now, 60 * self.models.config.forecast.stale_minutes)
        in_service = set(map(index.model_of, heard))
        # A timetable may have trips about to leave where no bus has been heard.
        keys = [
            key
            for key, layout in index.layouts.items()
            if key in in_service or (layout.timetable_route and key not in index.displaced)
        ]
        reasons: dict[RouteKey, str] = {}
        for key in keys:
            with _noting_errors(reasons, key):
                self.model(key)
        requests = {}
        for request in self.requests([key for key in keys if key not in reasons], at):
            with _noting_errors(reasons, request.model.line.key):
                check_request(request, samples)
                requests[request.model.line.key] = request
        sampled = sample_requests(list(requests.values()), samples, seed)
        forecasts = dict(zip(requests, map(Forecast, sampled), strict=True))

        reasons |= {key: "There is no model for it." for key in heard if index.model_of(key) is None}
        reasons |= {key: why for key, why in index.unplaced().items() if key not in keys}
        in_order = sorted(forecasts, key=loose_key)
        kept = {key: forecasts[key] for key in in_order if key in in_service or has_news(forecasts[key])}
        return kept, [f"Route {route_in_words(*key)} is left out: {why}" for key, why in reasons.items()]


@contextmanager
def _noting_errors(reasons: dict[RouteKey, str], key: RouteKey) -> Iterator[None]:
    """Record an `InputError` as a route's reason, so that its damaged file or excess of runs spares the others."""
    try:
        yield
    except InputError as error:
        reasons[key] = str(error)
