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

_TRIED = (0.0, 0.5, 1.0)
_STEPS = 20
_LEAST_SHARE = 0.2  # A smaller one gains under 1 %, for the cost of sampling the model.
_MOMENTS, _SAMPLES = 48, 100
_STEADYING_SECONDS = 60.0
# On validation days the best share was about 0 for routes from pings. For those from stop records it was 0.4 with
# four training days, and 0.75 with fourteen.
_HALF_DAYS = 5.0
_PRIOR_SPREAD = 0.2
_DEPENDENCE = 2.0  # So many moments are worth one, since they share their days and often their buses.


def likely_share(past: Past) -> float:
    """Before any days have been held back. Stop times between pings are partly guesses, which the model takes whole."""
    if past.trips.has_fix.any():
        return 0.0
    days = len(past.days)
    return days / (days + _HALF_DAYS) if days else 1.0  # The pace has then seen nothing of the route.


def model_share(forecaster: Forecaster | None, past: Past, days: Sequence[str]) -> float:
    """The share with the lowest CRPS on some days, drawn toward the likely one by as much as they leave in doubt.

    It draws random numbers. With no forecaster to try, it is the likely one.
    """
    with torch.inference_mode():
        losses = np.reshape(list(_losses(forecaster, past, days)) if forecaster else [], (-1, len(_TRIED)))
    return best_share(losses, likely_share(past))


def best_share(losses: Float[np.ndarray, "moment share"], likely: float) -> float:
    """The CRPS is close to a parabola in the share, so three points give its lowest, and the error of that."""
    at_none, at_half, at_all = losses.T
    curvature = 2 * (at_none - 2 * at_half + at_all)
    slope = at_all - at_none
    share = likely
    if len(losses) > 1 and curvature.sum() > 0:
        lowest = 0.5 - slope.sum() / (2 * curvature.sum())
        unexplained = slope + 2 * curvature * (lowest - 0.5)
        variance = _DEPENDENCE * np.square(unexplained).sum() / (2 * curvature.sum()) ** 2
        share += (lowest - likely) * _PRIOR_SPREAD**2 / (_PRIOR_SPREAD**2 + variance)
    return round(min(float(share), 1.0) * _STEPS) / _STEPS if share >= _LEAST_SHARE else 0.0


def _losses(forecaster: Forecaster, past: Past, days: Sequence[str]) -> Iterator[Float[np.ndarray, " share"]]:
    """At some moments. A stop counts for less the further off it is, or the far ones alone would decide."""
    assert forecaster.engine is not None
    line, config, pace, engine = forecaster.line, forecaster.config, forecaster.pace, forecaster.engine
    between = Forecaster(line, config.replace(forecast={"model_share": 0.5}), pace, engine)
    filters: dict[str, DayFilter] = {}
    scenes = []
    waits = []
    for date, now in _moments(past, days):
        known, whole = past.as_of(date, now)
        day = cleaned(line, Day(from_seconds(np.array([now]))[0], now, past.stops, known), Faults())
        for scene in set_scenes(between, day, filters, Faults()):
            row = {name: run for run, name in enumerate(whole.trip)}
            # The model learns the lines that are drawn between pings, so those would flatter it.
            waits.append(whole[np.array([row[name] for name in scene.trips.trip])].sure_times() - now)
            scenes.append(scene)

    size = engine.windows_per_piece(_SAMPLES)
    pieces = ([scene._replace(model_share=1) for scene in scenes[at : at + size]] for at in range(0, len(scenes), size))
    by_model = [outlook for piece in pieces for outlook in look_ahead(between, piece, _SAMPLES)]
    without = Forecaster(line, config, pace, None)
    by_pace = look_ahead(without, [scene._replace(model_share=0) for scene in scenes], _SAMPLES)
    for modelled, paced, wait in zip(by_model, by_pace, waits, strict=True):
        scored = paced.promised & (wait > 0)
        weight = (np.median(paced.seconds[:, scored], axis=0) + _STEADYING_SECONDS) ** -0.5
        blends = (blend(modelled.seconds[:, scored], paced.seconds[:, scored], share) for share in _TRIED)
        yield np.array([weight @ crps(seconds, wait[scored]) for seconds in blends])


def _moments(past: Past, days: Sequence[str]) -> list[tuple[str, float]]:
    """Spread over the times at which buses were at stops, and a little after each."""
    trips = past.trips[np.isin(past.trips.date, days)]
    run, stop = np.isfinite(trips.times).nonzero()
    order = np.argsort(trips.times[run, stop])
    chosen = order[np.linspace(0, len(order) - 1, min(_MOMENTS, len(order))).astype(int)]
    times = trips.times[run[chosen], stop[chosen]] + _STEADYING_SECONDS * uniform_array(len(chosen))
    return list(zip(trips.date[run[chosen]], times.round(), strict=True))
