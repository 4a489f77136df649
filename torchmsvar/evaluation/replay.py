"""Stopping recorded days at regular moments, and forecasting from what was known at each."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from torchmsvar.core.errors import DataWarning, InputError, warn
from torchmsvar.core.faults import Faults
from torchmsvar.core.ragged import group_by
from torchmsvar.devices import stream
from torchmsvar.forecast.backtest import backtest
from torchmsvar.forecast.batch import RouteSamples
from torchmsvar.forecast.forecaster import Forecaster
from torchmsvar.forecast.prepared import PreparedModel
from torchmsvar.forecast.requests import Request
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.io import clock
from torchmsvar.io.dates import DAY
from torchmsvar.io.table import Table
from torchmsvar.matching.archive import too_sparse
from torchmsvar.matching.stop_visits import timed_calls
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.models.model import RouteModel, prepared
from torchmsvar.models.network import Network
from torchmsvar.trips.cleaning import clean, without_faulty_counters
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.reader import Records
from torchmsvar.trips.trips import Trips
from torchmsvar.visits.schema import COUNT_COLUMNS

_LEAST_BATCH = 32  # Requests, each a route at a moment. With fewer, most of the time goes on small operations.


class HeldOutRoute(NamedTuple):
    """One route's model, and its finished trips."""

    model: PreparedModel
    trips: Trips
    """The trips of the test days, as they were recorded."""
    earlier: list[MatchedRun]
    """The map-matched runs of the days before the test days, if the records are positions."""


class HeldOut(NamedTuple):
    """The test set: the routes that have any records on the test days, and the forecaster that holds those."""

    forecaster: Forecaster
    routes: dict[RouteKey, HeldOutRoute]

    @classmethod
    def of(
        cls,
        model: RouteModel | Network,
        forecaster: Forecaster,
        records: Records,
        since: clock.Moment | None,
        until: clock.Moment | None,
        faults: Faults,
        counts: str | None = None,
    ) -> "HeldOut":
        """Gather the test set. Without `since`, its days are those after the last training day, if there are any."""
        state, keys = forecaster.state, list(forecaster.models.sources)
        history = TripHistory.of(records, state.reader, faults)
        if history.matched and not any(map(timed_calls, history.matched)):
            raise too_sparse(records.name)
        if not isinstance(model, Network):
            history = history.of_model(state.index, keys[0])
        recorded_as = group_by(history.names, state.index.model_of)
        history = history.on({route for key in keys for route in recorded_as.get(key, ())})

        trained = {day for each in (model.values() if isinstance(model, Network) else [model]) for day in each.days}
        days = history.between(since, until).dates
        later = [day for day in days if day > max(trained, default="")]
        days = later if since is None and later else days
        if not days:
            raise nothing_to_score(records.name)
        if shared := sorted(trained.intersection(days)):
            warn(
                f"The test days overlap training on {len(shared)} of them, from {shared[0]}, so the scores flatter "
                "the model. Fit with --until, and test on later days.",
                DataWarning,
            )

        state.add(_known_live(records, bool(history.matched), counts), Faults())
        tested = {}
        for key in [key for key in keys if key in recorded_as]:
            route_history = history.on(recorded_as[key])
            if len(trips := route_history.between(days[0], days[-1]).trips(state.index.layouts[key], faults)):
                earlier = [run for run in route_history.matched if run.date < days[0]]
                tested[key] = HeldOutRoute(forecaster.model(key), trips, earlier)
        if not tested:
            raise nothing_to_score(records.name)
        return cls(forecaster, tested)

    def requests(self, keys: Sequence[RouteKey], now: float, planned: bool) -> list[Request]:
        """Make the forecast requests of some routes at a moment, with or without the trips that have yet to leave."""
        return self.forecaster.requests(keys, self.forecaster.state.zones.timestamp(now), planned)


def _known_live(records: Records, is_tracked: bool, counts: str | None) -> Records:
    """Leave out what comes only after the day: beside positions all else, and otherwise the visits' loads."""
    if counts == "live" or not (counts or is_tracked):
        return records
    visits = Table({}) if is_tracked else records.visits.drop(*COUNT_COLUMNS)
    return replace(records, visits=visits, passengers=Table({}))


def nothing_to_score(name: str) -> InputError:
    """Make the error for test days with no run on them."""
    return InputError(f"{name} has no run to score on the test days. Check the dates and the route.")


def load_unit(model: RouteModel | Network) -> str:
    """Return the unit of a model's or a network's loads."""
    routes = list(map(prepared, model.values() if isinstance(model, Network) else [model]))
    return next((route for route in routes if route.has_loads), routes[0]).line.load_unit


class ForecastAndTruth(NamedTuple):
    """A forecast, and the same buses' runs at the model's stops as they turned out."""

    route_samples: RouteSamples
    truth: Trips


def replay(
    held_out: HeldOut, every_seconds: float, samples: int, seed: int, faults: Faults
) -> Iterator[tuple[RouteKey, ForecastAndTruth]]:
    """Forecast each route on each of its test days, at the clock's multiples of `every_seconds`."""
    days: dict[str, dict[RouteKey, Trips]] = defaultdict(dict)
    for key, tested in held_out.routes.items():
        trips = without_faulty_counters(clean(tested.trips, faults), faults)
        for day in trips[~np.isnan(trips.at_model_stops().times).all(axis=1)].days():
            days[day.date[0]][key] = day
    for date, finished in sorted(days.items()):
        # A bus whose trip is not found among them gets the last row, in which nothing is known.
        truths = {
            key: Trips.join([day, Trips.unknown(day.layout, np.zeros(1, int))]).at_model_stops()
            for key, day in finished.items()
        }
        recorded = {key: truth[:-1] for key, truth in truths.items()}
        for keys, requests in _batches(held_out, date, recorded, every_seconds):
            batch_seed = stream(seed, date, clock.moment_seconds(requests[0].at))
            outcomes = backtest(requests, [finished[key] for key in keys], samples, batch_seed)
            for key, (route_samples, rows) in zip(keys, outcomes, strict=True):
                if len(route_samples):
                    yield key, ForecastAndTruth(route_samples, truths[key][rows])


def _batches(
    held_out: HeldOut, date: str, truths: dict[RouteKey, Trips], every_seconds: float
) -> Iterator[tuple[list[RouteKey], list[Request]]]:
    """Yield a batch of requests for the routes running at each moment. Where they are few, later moments join."""
    midnight = np.datetime64(date, "s").astype(float) - next(iter(truths.values())).offset[0]
    grid = np.arange(midnight, midnight + 2 * DAY, every_seconds)[:, None]
    running = []
    for truth in truths.values():
        starts = truth.times[np.arange(len(truth)), truth.first]
        running.append(((grid >= starts) & (grid < truth.last_time)).any(axis=1))
    keys: list[RouteKey] = []
    requests = []
    for now, is_running in zip(grid[:, 0].tolist(), np.stack(running, axis=1), strict=True):
        running_keys = list(compress(truths, is_running))
        keys += running_keys
        for request in held_out.requests(running_keys, now, planned=False):
            trips = request.trips
            requests.append(request._replace(trips=trips[(trips.date == date) & trips.started]))
        if len(requests) >= _LEAST_BATCH:
            yield keys, requests
            keys, requests = [], []
    if requests:
        yield keys, requests
