"""Stopping recorded days at regular moments, and forecasting from what was known at each."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from torchmsvar.devices import stream
from torchmsvar.evaluation.held_out import HeldOut
from torchmsvar.route.forecast.backtest import backtest
from torchmsvar.route.forecast.outlook import Outlook
from torchmsvar.route.forecast.routes import Request
from torchmsvar.state.cleaning import clean
from torchmsvar.state.counters import without_dead_counters
from torchmsvar.state.trips import Trips
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.tables import clock
from torchmsvar.transit.timetable.patterns import LineKey

_LEAST_BATCH = 32  # Routes, or moments of one. With fewer, most of the time goes on small operations.


class Moment(NamedTuple):
    """A forecast, and the same buses' runs at the model's stops as they turned out."""

    outlook: Outlook
    truth: Trips


def replay(
    held_out: HeldOut, every_seconds: float, samples: int, seed: int, faults: Faults
) -> Iterator[tuple[LineKey, Moment]]:
    """Forecast each route on each of its test days, at the clock's multiples of `every_seconds`."""
    days: dict[str, dict[LineKey, Trips]] = defaultdict(dict)
    for key, tested in held_out.routes.items():
        trips = clean(tested.trips, faults)
        trips = trips.with_runs(without_dead_counters(trips.at_model_stops(), faults))
        for day in trips[~np.isnan(trips.at_model_stops().times).all(axis=1)].days():
            days[day.date[0]][key] = day
    for date, finished in sorted(days.items()):
        # A bus whose trip is not found among them gets the last row, in which nothing is known.
        truths = {
            key: Trips.join([day, Trips.unknown(day.layout, np.zeros(1, int))]).at_model_stops()
            for key, day in finished.items()
        }
        for keys, requests in _batches(
            held_out, date, {key: truth[:-1] for key, truth in truths.items()}, every_seconds
        ):
            own_seed = stream(seed, date, clock.moment_seconds(requests[0].at))
            outcomes = backtest(requests, [finished[key] for key in keys], samples, own_seed)
            for key, (outlook, rows) in zip(keys, outcomes, strict=True):
                if len(outlook):
                    yield key, Moment(outlook, truths[key][rows])


def _batches(
    held_out: HeldOut, date: str, truths: dict[LineKey, Trips], every_seconds: float
) -> Iterator[tuple[list[LineKey], list[Request]]]:
    """Every route that is running at a moment. Where those are few, the next moments join them."""
    midnight = np.datetime64(date, "s").astype(float) - next(iter(truths.values())).offset[0]
    grid = np.arange(midnight, midnight + 2 * 86_400, every_seconds)[:, None]
    running = []
    for truth in truths.values():
        starts = truth.times[np.arange(len(truth)), truth.first]
        running.append(((grid >= starts) & (grid < truth.last_time)).any(axis=1))
    keys: list[LineKey] = []
    requests = []
    for now, is_running in zip(grid[:, 0].tolist(), np.stack(running, axis=1), strict=True):
        own = list(compress(truths, is_running))
        keys += own
        for request in held_out.requests(own, now, planned=False):
            trips = request.trips
            requests.append(request._replace(trips=trips[(trips.date == date) & trips.started]))
        if len(requests) >= _LEAST_BATCH:
            yield keys, requests
            keys, requests = [], []
    if requests:
        yield keys, requests
