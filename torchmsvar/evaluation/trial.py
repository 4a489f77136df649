"""Some models of one route, tried side by side on a day's trips."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.route.forecast.crps import crps
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.outlook import look_ahead
from torchmsvar.route.forecast.routes import Request
from torchmsvar.state.past import Past
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Day
from torchmsvar.transit.faults import Faults

_MOMENTS = 32
_SAMPLES = 100
_AFTER_SECONDS = 5.0  # A forecast is made a little after the news that it rests on.


class Contender(NamedTuple):
    """A model, and its line's stops in the timetable of the trips."""

    forecaster: Forecaster
    stops: RouteStops


def errors_on(day: Past, contenders: Sequence[Contender], since: float = -np.inf) -> list[float] | None:
    """Each one's CRPS of the same arrivals, in seconds, from moments after a time. None if there are no such arrivals.

    A stop counts for less the further ahead it is, or the far ones alone would decide.
    """
    times = np.sort(day.trips.trails(day.stops).time)
    if not len(times := times[times >= since]):
        return None
    moments = np.unique(times[np.linspace(0, len(times) - 1, _MOMENTS).astype(int)].round() + _AFTER_SECONDS)
    truth = _arrivals(day)
    losses, stops_ahead = np.stack([_losses(day, each, moments, truth) for each in contenders], axis=1)
    is_shared = ~np.isnan(losses).any(axis=0)
    if not is_shared.any():
        return None
    return np.average(losses[:, is_shared], axis=1, weights=stops_ahead[0, is_shared] ** -0.5).tolist()


def _arrivals(day: Past) -> Float[np.ndarray, "run call"]:
    """At the calls that are nearest to the fixes. Between those, a time is only a guess."""
    trips = day.trips
    trails = trips.trails(day.stops)
    timed = np.take_along_axis(trips.times, day.stops.call_columns[trips.variant], axis=1)
    arrivals = np.full(timed.shape, np.nan)
    for run in np.unique(trails.run):
        own = trails.cut(trails.run == run)
        calls = np.unique(own.place + 0.25).astype(int)  # The road to the next call runs from 0.5 to 1.
        passing = np.interp(calls, own.place, own.time, np.nan, np.nan)
        arrivals[run, calls] = np.where(np.isnan(timed[run, calls]), passing, timed[run, calls])
    return arrivals


def _losses(
    day: Past, contender: Contender, moments: Float[np.ndarray, " moment"], truth: Float[np.ndarray, "run call"]
) -> Float[np.ndarray, "2 moment run call"]:
    """The CRPS of each arrival that is forecast, and how many stops ahead it is. Elsewhere, NaN."""
    forecaster, stops = contender
    known = day.on(forecaster.line, stops).as_of([(day.trips.date[0], now) for now in moments])
    requests = [
        Request(forecaster, Day(pd.Timestamp(now, unit="s"), now, stops, trips), Faults())
        for now, trips in zip(moments, known, strict=True)
    ]
    run_of = {trip: run for run, trip in enumerate(day.trips.trip)}
    found = np.full((2, len(moments), *truth.shape), np.nan)
    for moment, outlook in enumerate(look_ahead(requests, _SAMPLES, seed=0)):
        runs = np.array([run_of[trip] for trip in outlook.trips.trip], int)
        columns = stops.call_columns[outlook.trips.variant]
        is_ahead = np.take_along_axis(outlook.ahead, columns, axis=1)
        wait = truth[runs] - outlook.now
        bus, call = np.nonzero(is_ahead & (wait > 0))
        samples = np.sort(outlook.seconds[:, bus, columns[bus, call]], axis=0)
        found[:, moment, runs[bus], call] = crps(samples, wait[bus, call]), is_ahead.cumsum(axis=1)[bus, call]
    return found
