"""Backtests: forecasts from past moments, each bus of which is paired with how its trip turned out.

A fit uses one to weigh its VAR against its pace, a nightly refit to judge its new model, and `evaluate` to score any.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.faults import Faults
from torchmsvar.forecast.batch import RouteSamples, sample_requests
from torchmsvar.forecast.prepared import PreparedModel
from torchmsvar.forecast.requests import Request
from torchmsvar.io.table import Table
from torchmsvar.matching.journeys import Trail
from torchmsvar.trips.cleaning import clean, without_faulty_counters
from torchmsvar.trips.trips import REPORTS, Trails, Trips

_SAME_VISIT_SECONDS = 300
_SAMPLES = 100


def crps(samples: Float[np.ndarray, "sample case"], truth: Float[np.ndarray, " case"]) -> Float[np.ndarray, " case"]:
    """Return the continuous ranked probability score, in the form that is unbiased for any number of samples."""
    count, ranked = len(samples), np.sort(samples, axis=0)
    spread = (2 * np.arange(1, count + 1) - count - 1) @ ranked / max(1, count * (count - 1))
    return np.abs(samples - truth).mean(axis=0) - spread


def backtest(
    requests: Sequence[Request], finished: Sequence[Trips], samples: int, seed: int
) -> Iterator[tuple[RouteSamples, Int[np.ndarray, " bus"]]]:
    """Forecast some requests. Each forecast comes with each bus's row among the request's `finished` trips, or -1."""
    for route_samples, truth in zip(sample_requests(requests, samples, seed), finished, strict=True):
        yield route_samples, _same_trips(route_samples.trips, truth)


def _same_trips(trips: Trips, truth: Trips) -> Int[np.ndarray, " bus"]:
    """Match each trip to its row of `truth`, or -1: by date and id, or else by its vehicle at that stop and time.

    The second way is for a run that was identified from its first few pings, and may since have got another id.
    """
    was_there = abs(truth.times[:, trips.reached].T - trips.last_time[:, None]) < _SAME_VISIT_SECONDS
    is_namesake = (trips.trip[:, None] == truth.trip) & (trips.date[:, None] == truth.date)
    match = 2 * is_namesake + ((trips.vehicle[:, None] == truth.vehicle) & was_there)
    return np.where(match.any(axis=1), match.argmax(axis=1), -1)


class ArrivalCases(NamedTuple):
    """Arrivals that several models all forecast, a row for each moment, bus and stop ahead."""

    moment: Int[np.ndarray, " case"]
    stops_ahead: Int[np.ndarray, " case"]
    wait: Float[np.ndarray, " case"]
    """How many seconds the bus really took to come."""
    is_promised: Bool[np.ndarray, "model case"]
    samples: Float[np.ndarray, "model case sample"]
    """The forecast waits, in seconds and in rising order."""
    load: Float[np.ndarray, " case"]
    """The true load on leaving, or NaN."""
    load_samples: Float[np.ndarray, "model case sample"]
    """The forecast loads, in rising order, or NaN."""


def backtest_models(
    models: Sequence[tuple[PreparedModel, Trips]],
    arrivals: Float[np.ndarray, "run call"],
    moments: Sequence[tuple[str, float]],
    seed: int,
) -> ArrivalCases:
    """Backtest some models of one route, each with the same finished trips on its own layout.

    `arrivals` has the true time at each of those trips' calls, or NaN. A moment is a service date and a time.
    """
    tables = []
    for model, finished in models:
        known = zip(moments, trips_as_of(finished, moments), strict=True)
        requests = [Request(model, trips, pd.Timestamp(now, unit="s"), Faults()) for (_, now), trips in known]
        loads = without_faulty_counters(clean(finished, Faults()), Faults()).loads
        outcomes = backtest(requests, [finished] * len(requests), _SAMPLES, seed)
        tables.append(Table.concat([_cases(number, *each, arrivals, loads) for number, each in enumerate(outcomes)]))
    shared = reduce(np.intersect1d, (table["key"] for table in tables))
    tables = [table.take(np.intersect1d(table["key"], shared, return_indices=True)[1]) for table in tables]
    first = tables[0]
    is_promised, waits, loads = (np.stack([each[name] for each in tables]) for name in ("promised", "waits", "loads"))
    return ArrivalCases(first["moment"], first["stops_ahead"], first["wait"], is_promised, waits, first["load"], loads)


def _cases(
    moment: int,
    route_samples: RouteSamples,
    run: Int[np.ndarray, " bus"],
    arrivals: Float[np.ndarray, "run call"],
    loads: Float[np.ndarray, "run stop"],
) -> Table:
    bus, stop = route_samples.ahead.nonzero()
    call = route_samples.layout.calls.cumsum(axis=1)[route_samples.trips.variant[bus], stop] - 1
    columns = {
        "key": np.ravel_multi_index((np.full(len(bus), moment), run[bus], call), (moment + 1, *arrivals.shape)),
        "moment": np.full(len(bus), moment),
        "stops_ahead": route_samples.ahead.cumsum(axis=1)[bus, stop],
        "wait": arrivals[run[bus], call] - route_samples.now,
        "promised": route_samples.promised[bus, stop],
        "waits": np.sort(route_samples.seconds[:, bus, stop].T.astype(np.float32)),
        "load": loads[run[bus], stop],
        "loads": np.sort(route_samples.loads[:, bus, stop].T.astype(np.float32)),
    }
    return Table(columns).take(columns["wait"] > 0)


def trips_as_of(finished: Trips, moments: Sequence[tuple[str, float]]) -> Iterator[Trips]:
    """Yield, for each service date and time, the trips that had left their origins, as they were then known."""
    trails = finished.trails()
    lengths = np.bincount(trails.run, minlength=len(finished))
    first = lengths.cumsum() - lengths
    for date, now in moments:
        counts = np.bincount(trails.run[trails.time <= now], minlength=len(finished))
        begun = np.flatnonzero((counts > 0) & (finished.date == date))
        trips = finished[begun]
        trips.ended[:] = counts[begun] == lengths[begun]
        _go_back(trips, counts[begun], trails.cut(first[begun] + counts[begun] - 1))
        yield trips


def _go_back(trips: Trips, counts: Int[np.ndarray, " run"], last: Trails) -> None:
    """Rewind each run, in place, to the first `counts` fixes of its trail, which end with `last`."""
    call, within = np.divmod(last.place, 1)
    stop = trips.layout.call_columns[trips.variant, call.astype(int)]
    has_left = within >= 0.5
    tracked = trips.has_fix
    column = np.arange(trips.layout.width)
    trips.times[column > stop[:, None]] = np.nan
    trips.left[column >= (stop + has_left)[:, None]] = np.nan
    for name in REPORTS:
        getattr(trips, name)[column >= (stop + (has_left | ~tracked))[:, None]] = np.nan
    for run in np.flatnonzero(tracked):
        trips.trail[run] = Trail._make(each[: counts[run]] for each in trips.trail[run])
    trips.fix_time[:] = trips.pinged[:] = np.where(tracked, last.time, np.nan)
    trips.fix_stop[:] = stop
    trips.fix_share[:] = np.where(tracked & has_left, 2 * within - 1, np.nan)
    trips.standing[:] = last.standing
    trips.astray[:] = False
