"""How far a route's model should take over from the pace, as shown by training days that neither has seen."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from jaxtyping import Float

from torchmsvar.noise import uniform_array
from torchmsvar.route.forecast.arrivals import blend
from torchmsvar.route.forecast.crps import crps
from torchmsvar.route.forecast.engine import DayFilter
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.outlook import look_ahead
from torchmsvar.route.forecast.scene import cleaned, set_scenes
from torchmsvar.state.past import Past
from torchmsvar.state.trips import Day
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.tables.clock import from_seconds

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_MOMENTS, _SAMPLES = 60, 100
_SURENESS = 2.0  # Standard errors by which the model must gain. The best of four shares is picked, from like moments.
_STEADYING_SECONDS = 60.0


def model_share(forecaster: Forecaster, past: Past, days: Sequence[str]) -> float:
    """The share with the lowest CRPS on some days of a route's past. It draws random numbers."""
    with torch.inference_mode():
        losses = np.reshape(list(_losses(forecaster, past, days)), (-1, len(_SHARES)))
    gains = losses[:, :1] - losses
    best = int(gains.sum(axis=0).argmax())
    return _SHARES[best] if gains[:, best].sum() > _SURENESS * np.linalg.norm(gains[:, best]) else 0.0


def _losses(forecaster: Forecaster, past: Past, days: Sequence[str]) -> Iterator[Float[np.ndarray, " share"]]:
    """At some moments. A stop counts for less the further off it is, or the far ones alone would decide."""
    assert forecaster.engine is not None
    line, config, pace, engine = forecaster.line, forecaster.config, forecaster.pace, forecaster.engine
    settings = (config.replace(forecast={"model_share": share}) for share in (0.5, 1, 0))
    between, *alone = (Forecaster(line, each, pace, engine) for each in settings)
    filters: dict[str, DayFilter] = {}
    for date, now in _moments(past, days):
        known, whole = past.as_of(date, now)
        day = cleaned(line, Day(from_seconds(np.array([now]))[0], now, past.stops, known), Faults())
        truth = whole.sure_times()  # The model learns the lines that are drawn between pings, which would flatter it.
        row = {name: run for run, name in enumerate(whole.trip)}
        for scene in set_scenes(between, day, filters, Faults()):
            modelled, paced = (look_ahead(each, [scene], _SAMPLES)[0] for each in alone)
            wait = truth[[row[name] for name in scene.trips.trip]] - now
            scored = paced.promised & (wait > 0)
            weight = (np.median(paced.seconds[:, scored], axis=0) + _STEADYING_SECONDS) ** -0.5
            blends = (blend(modelled.seconds[:, scored], paced.seconds[:, scored], share) for share in _SHARES)
            yield np.array([weight @ crps(seconds, wait[scored]) for seconds in blends])


def _moments(past: Past, days: Sequence[str]) -> list[tuple[str, float]]:
    """Spread over the times at which buses were at stops, and a little after each."""
    trips = past.trips[np.isin(past.trips.date, days)]
    run, stop = np.isfinite(trips.times).nonzero()
    order = np.argsort(trips.times[run, stop])
    chosen = order[np.linspace(0, len(order) - 1, min(_MOMENTS, len(order))).astype(int)]
    times = trips.times[run[chosen], stop[chosen]] + _STEADYING_SECONDS * uniform_array(len(chosen))
    return list(zip(trips.date[run[chosen]], times.round(), strict=True))
