"""The backtest by which a nightly refit judges a route's new model against the one in use."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from torchmsvar.route.forecast.backtest import side_by_side_on
from torchmsvar.route.forecast.crps import crps
from torchmsvar.route.forecast.forecaster import PreparedModel
from torchmsvar.state.trips import Trips

_MOMENTS = 32
_AFTER_SECONDS = 5.0  # A forecast is made a little after the news that it rests on.


def errors_on(models: Sequence[tuple[PreparedModel, Trips]], since: float = -np.inf) -> list[float] | None:
    """Score some models, each with one day's trips on its own layout, from moments after a time.

    Returns each one's CRPS of the same arrivals in seconds, or None if there are no such arrivals. A stop counts for
    less the further ahead it is, or the far ones alone would decide.
    """
    day = models[0][1]
    times = np.sort(day.trails().time)
    if not len(times := times[times >= since]):
        return None
    moments = np.unique(times[np.linspace(0, len(times) - 1, _MOMENTS).astype(int)].round() + _AFTER_SECONDS)
    cases = side_by_side_on(models, _arrivals(day), [(day.date[0], now) for now in moments], seed=0)
    if not len(cases.wait):
        return None
    return [float(np.average(crps(own.T, cases.wait), weights=cases.stops_ahead**-0.5)) for own in cases.samples]


def _arrivals(trips: Trips) -> Float[np.ndarray, "run call"]:
    """At the calls that are nearest to the fixes. Between those, a time is only a guess."""
    trails = trips.trails()
    timed = np.take_along_axis(trips.times, trips.layout.call_columns[trips.variant], axis=1)
    arrivals = np.full(timed.shape, np.nan)
    for run in np.unique(trails.run):
        own = trails.cut(trails.run == run)
        calls = np.unique(own.place + 0.25).astype(int)  # The road to the next call runs from 0.5 to 1.
        passing = np.interp(calls, own.place, own.time, np.nan, np.nan)
        arrivals[run, calls] = np.where(np.isnan(timed[run, calls]), passing, timed[run, calls])
    return arrivals
