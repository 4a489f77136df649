"""The network under one edition of the timetable: its models, its state, and the last forecast of each route."""

import logging
import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import islice

import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.devices import wait_for
from torchmsvar.forecast.batch import RouteSamples, sample_requests
from torchmsvar.forecast.forecast import Forecast
from torchmsvar.forecast.forecaster import Forecaster
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.realtime import entity_bytes
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import columns as col
from torchmsvar.matching.pings import on_map
from torchmsvar.service.accuracy import Accuracy
from torchmsvar.service.coverage import ExpectedTrips
from torchmsvar.service.intake import Taken
from torchmsvar.service.labels import RouteLabels
from torchmsvar.service.models import ServedModels, Share
from torchmsvar.service.options import Options
from torchmsvar.service.positions_feed import position_entities
from torchmsvar.service.running import RouteStatus
from torchmsvar.service.schemas import Summary
from torchmsvar.service.views import RouteView, without_model
from torchmsvar.trips.reader import Records

log = logging.getLogger("torchmsvar")

_ROUTES_AT_ONCE = 32  # More are no faster, and their samples take more memory.
_TURN_SECONDS = 2.0  # So much work makes the cost of publishing small.


class ServedNetwork:
    """The served routes' models, state and latest forecasts. Use it from one thread.

    Attributes:
        views: what is published of each served route. A view is empty until the route's first forecast.
        due: how many trips of each route and direction of the timetable should be under way.
    """

    def __init__(self, options: Options, gtfs: Timetable | None, accuracy: Accuracy) -> None:
        self.share = Share(options.routes, gtfs)
        self.files = ServedModels(options.model_path, self.share, options, gtfs)
        self._forecaster = Forecaster(self.files.models, gtfs, is_live=True, every_route=not options.routes)
        self.state = self._forecaster.state
        self.views: dict[RouteKey, RouteView] = {}
        self.due: Counter[RouteKey] = Counter()
        self._options = options
        self._accuracy = accuracy
        self._expected = ExpectedTrips(gtfs) if gtfs else None
        self._vehicle_labels: dict[str, str] = {}
        self._waiting: dict[RouteKey, None] = {}
        self._forecast_at: dict[RouteKey, float] = {}
        self._begin_with(self.state.index.layouts)

    def add(self, taken: Taken) -> None:
        """Add stored rows to the state, and queue the routes that they concern for a forecast."""
        try:
            routes = self.state.add(taken if isinstance(taken, Records) else self._projected(taken), Faults())[0]
        except Exception as error:  # The rows after them must still be used.
            log.error("Some rows that were stored cannot be used: %r", error)
            return
        self._enqueue(filter(None, map(self.state.index.model_of, routes)))

    def reload(self) -> None:
        """Take up new, changed and removed model files, and start the routes that they concern afresh."""
        if not self.files.reload():
            return
        old, old_sources = self.state.index.layouts, self._forecaster.models.sources
        self._forecaster.set_models(self.files.models)
        new, sources = self.state.index.layouts, self.files.models.sources
        changed = {
            key
            for key in old.keys() | new.keys()
            if (key in old) != (key in new) or old_sources.get(key) is not sources.get(key)
        }
        for key in changed:
            for table in (self.views, self._forecast_at, self._waiting):
                table.pop(key, None)
            self._accuracy.drop(key)
        self._begin_with(changed & new.keys())

    def update(self, now: float, refresh_seconds: float) -> None:
        """Forecast in turn, for a few seconds, the routes with new rows or a forecast older than `refresh_seconds`."""
        matched = self.state.advance(now)
        self._enqueue(key for key, layout in self.state.index.layouts.items() if layout.route_id in matched)
        if not now:
            return
        self.due = self._expected.at(now) if self._expected else Counter()
        began = time.monotonic()
        while keys := self.next_routes(now, refresh_seconds):
            for key in keys:
                self._waiting.pop(key, None)
            self._forecast(keys, now)
            # After a start, a new timetable or new models, to publish too soon would leave buses out.
            if time.monotonic() > began + _TURN_SECONDS and len(self._forecast_at) == len(self.views):
                return

    def next_routes(self, now: float, refresh_seconds: float) -> list[RouteKey]:
        """Return the routes whose new rows have waited longest or, if none wait, those whose forecast is too old."""
        overdue = (key for key, made in self._forecast_at.items() if abs(now - made) > refresh_seconds)
        in_turn = self._waiting or sorted(overdue, key=self._forecast_at.__getitem__)
        return list(islice(in_turn, _ROUTES_AT_ONCE)) if now else []

    def unmodelled(self, now: float) -> list[Summary]:
        """Return a summary of each route that has buses and no model."""
        heard = self.state.active_routes(now, 60 * self.files.models.config.forecast.stale_minutes)
        model_of = self.state.index.model_of
        return [without_model(*key) for key in heard if key[0] in self.share and model_of(key) is None]

    def forget(self, before: float) -> None:
        """Drop the days that are over, and the pings before a time."""
        self.state.forget()
        if tracker := self.state.tracker:
            tracker.forget_before(before)
            for vehicle in self._vehicle_labels.keys() - tracker.vehicles.keys():
                del self._vehicle_labels[vehicle]

    def _projected(self, pings: pd.DataFrame) -> Records:
        assert self.state.reader.timetable is not None
        labelled = pings[[col.VEHICLE, col.VEHICLE_LABEL]].dropna().drop_duplicates(col.VEHICLE, keep="last")
        self._vehicle_labels.update(labelled.itertuples(index=False))
        return Records("The positions", pings=on_map(pings, self.state.reader.timetable))

    def _enqueue(self, keys: Iterable[RouteKey]) -> None:
        """Queue routes for a forecast. A route that is already waiting keeps its place."""
        self._waiting |= dict.fromkeys(sorted(set(keys).difference(self._waiting), key=self._batch_key))

    def _begin_with(self, keys: Collection[RouteKey]) -> None:
        self._enqueue(keys)
        for key in keys:
            layout = self.state.index.layouts[key]
            self.views[key] = RouteView(RouteLabels(layout, self.state.timetable))
            changes = Faults()
            if self._options.models:  # The server's own models catch up with the timetable in each nightly refit.
                layout.report(changes)
            for change in changes:
                log.warning("Route %r differs from its timetable. %r", layout.line.name, str(change))

    def _batch_key(self, key: RouteKey) -> tuple[str, str]:
        """Return a sort key that brings together the routes that can be forecast in one batch."""
        return repr(self._forecaster.model(key).kind(self.state.index.layouts[key])), repr(key)

    def _forecast(self, keys: Sequence[RouteKey], now: float) -> None:
        """Forecast a batch of routes. A batch that fails is tried in halves, so one route cannot hold up others."""
        try:
            self.views |= {key: self._view(key, each) for key, each in zip(keys, self._sample(keys, now), strict=True)}
        except Exception as error:
            wait_for(self._forecaster.model(keys[0]).device)  # If that has failed, no route can be forecast.
            if len(keys) > 1:
                self._forecast(keys[: len(keys) // 2], now)
                self._forecast(keys[len(keys) // 2 :], now)
            else:
                problem = f"No forecast: {error if isinstance(error, InputError) else repr(error)}"
                self.views[keys[0]] = replace(
                    self.views[keys[0]], status=None, entities=b"", positions=(), problem=problem
                )
        self._forecast_at |= dict.fromkeys(keys, now)

    def _sample(self, keys: Sequence[RouteKey], now: float) -> list[RouteSamples]:
        requests = self._forecaster.requests(keys, pd.Timestamp(now, unit="s", tz="UTC"))
        return sample_requests(requests, self._options.samples_for(len(self.views)), seed=0)

    def _view(self, key: RouteKey, route_samples: RouteSamples) -> RouteView:
        status, labels = RouteStatus.of(route_samples), self.views[key].route_labels
        updates = Forecast(route_samples).to_gtfs_realtime(shown=True)
        positions = position_entities(updates, status, labels, self._vehicle_labels, self._options.forecast_occupancy)
        self._accuracy.follow(key, route_samples)
        timetable_key = route_samples.layout.timetable_route
        due = max(0, self.due[timetable_key] - status.cancelled) if timetable_key else 0
        return RouteView(labels, status, entity_bytes(updates), positions, due=due, vehicle_labels=self._vehicle_labels)
