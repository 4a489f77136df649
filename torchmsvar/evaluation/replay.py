"""Stopping recorded days at regular moments, and forecasting from what was known at each."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchmsvar.devices import stream
from torchmsvar.evaluation.held_out import HeldOut
from torchmsvar.route.forecast.batch import check_request
from torchmsvar.route.forecast.outlook import OnLine, look_ahead
from torchmsvar.route.forecast.routes import Request
from torchmsvar.state.lines import Key
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import columns as col

_SAME_VISIT_SECONDS = 300
_LEAST_BATCH = 32  # Routes, or moments of one. With fewer, most of the time goes on small operations.


class Moment(NamedTuple):
    """A forecast at the model's stops, and the same buses' runs as they turned out."""

    now: float
    outlook: OnLine
    shown: Float[np.ndarray, "bus stop"]
    truth: Runs


def replay(
    held_out: HeldOut, every_seconds: float, samples: int, seed: int, faults: Faults
) -> Iterator[tuple[Key, Moment]]:
    """Forecast each route on each of its test days, at the clock's multiples of `every_seconds`."""
    days: dict[str, dict[Key, Runs]] = defaultdict(dict)
    for key, tested in held_out.routes.items():
        for date, rows in tested.visits.groupby(col.DATE, observed=True):
            if len(truth := tested.route.line.lay_out(rows, faults)):
                days[str(date)][key] = truth
    for date, truths in sorted(days.items()):
        for keys, requests in _batches(held_out, date, truths, every_seconds):
            for request in requests:
                check_request(request, samples)
            outlooks = look_ahead(requests, samples, stream(seed, date, requests[0].day.now))
            for key, outlook in zip(keys, outlooks, strict=True):
                if len(outlook):
                    shown = outlook.answers.shown[:, outlook.stops.modelled]
                    yield key, Moment(outlook.now, outlook.on_line(), shown, _same_runs(outlook.runs, truths[key]))


def _batches(
    held_out: HeldOut, date: str, truths: dict[Key, Runs], every_seconds: float
) -> Iterator[tuple[list[Key], list[Request]]]:
    """Every route that is running at a moment. Where those are few, the next moments join them."""
    midnight = np.datetime64(date, "s").astype(float) - next(iter(truths.values())).offset[0]
    grid = np.arange(midnight, midnight + 2 * 86_400, every_seconds)[:, None]
    running = []
    for truth in truths.values():
        starts = truth.times[np.arange(len(truth)), truth.first]
        running.append(((grid >= starts) & (grid < truth.last_time)).any(axis=1))
    keys: list[Key] = []
    requests = []
    for now, is_running in zip(grid[:, 0].tolist(), np.stack(running, axis=1), strict=True):
        own = list(compress(truths, is_running))
        keys += own
        for request in held_out.requests(own, now, planned=False):
            trips = request.day.trips
            requests.append(
                request._replace(day=request.day._replace(trips=trips[(trips.date == date) & trips.started]))
            )
        if len(requests) >= _LEAST_BATCH:
            yield keys, requests
            keys, requests = [], []
    if requests:
        yield keys, requests


def _same_runs(runs: Runs, truth: Runs) -> Runs:
    """By name or, for a run found from its first few pings, as the one on which its vehicle passed that stop then."""
    then = abs(truth.times[:, runs.reached].T - runs.last_time[:, None]) < _SAME_VISIT_SECONDS
    alike = 2 * (runs.trip[:, None] == truth.trip) + ((runs.vehicle[:, None] == truth.vehicle) & then)
    return Runs.join([truth, Runs.blank(1, truth.times.shape[1], truth.own.shape[1])])[
        np.where(alike.any(axis=1), alike.argmax(axis=1), -1)
    ]
