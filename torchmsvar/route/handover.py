"""How far a route's model should take over from the pace, as shown by training days that neither has seen."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from torchmsvar.kernels import sort, take
from torchmsvar.noise import standard_uniform
from torchmsvar.route.forecast.answers import has_passed
from torchmsvar.route.forecast.arrivals import Rows, delay_the_troubled, sample_model, sample_paths
from torchmsvar.route.forecast.batch import pieces
from torchmsvar.route.forecast.blending import blend_ranked
from torchmsvar.route.forecast.crps import crps
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.noise import Noise
from torchmsvar.route.forecast.routes import Request, Routes
from torchmsvar.route.forecast.scene import Scenes
from torchmsvar.state.past import Past
from torchmsvar.state.trips import Day
from torchmsvar.transit.faults import Faults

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
        losses = _losses(forecaster, past, days) if forecaster else np.empty((0, len(_TRIED)))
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


def _losses(forecaster: Forecaster, past: Past, days: Sequence[str]) -> Float[np.ndarray, "moment share"]:
    """At some moments. A stop counts for less the further off it is, or the far ones alone would decide."""
    config = forecaster.config.replace(forecast={"model_share": 0.5})
    between = Forecaster(forecaster.line, config, forecaster.pace, forecaster.engine)
    moments = _moments(past, days)
    requests = [
        Request(between, Day(pd.Timestamp(now, unit="s"), now, past.stops, known), Faults())
        for (_, now), known in zip(moments, past.as_of(moments), strict=True)
    ]
    # The model learns the lines that are drawn between pings, so those would flatter it.
    trips = past.trips[np.isin(past.trips.date, days)]
    truth = dict(zip(zip(trips.date, trips.trip, strict=True), trips.sure_times(), strict=True))
    scenes = (Scenes.of(Routes([requests[number] for number in piece])) for piece in pieces(requests, _SAMPLES))
    return np.concatenate([np.empty((0, len(_TRIED))), *(_scored(each, truth) for each in scenes if each.modelled)])


def _scored(scenes: Scenes, truth: Mapping[tuple[str, str], np.ndarray]) -> Float[np.ndarray, "moment share"]:
    buses = scenes.buses
    rows = Rows.of(buses)
    times = np.array([truth[key] for key in zip(buses.trips.date, buses.trips.trip, strict=True)])
    wait = times[rows.bus, rows.column] - buses.now[rows.bus]
    scored = rows.is_ahead & ~scenes.doubted[rows.bus] & (wait > 0)
    noise = Noise.draw(scenes, _SAMPLES)
    ranked = []
    for paths in sample_paths(
        scenes._replace(model_share=np.full(len(times), 0.5)), noise, sample_model(scenes, noise)
    ):
        assert paths is not None
        delay_the_troubled(paths, scenes, noise)
        ranked.append(sort(take(paths.flatten(0, 1), rows.among(paths, scored))))
    is_promised = ~has_passed(ranked[1]).cpu().numpy()
    modelled, paced = (each.relu_() for each in ranked)
    weight = is_promised * (paced[:, _SAMPLES // 2].cpu().numpy() + _STEADYING_SECONDS) ** -0.5
    losses = []
    for share in _TRIED:
        seconds = blend_ranked(modelled, paced, np.array([share]), np.array([np.inf])).cpu().numpy()
        losses.append(
            np.bincount(buses.queue[rows.bus[scored]], weight * crps(seconds.T, wait[scored]), buses.queue[-1] + 1)
        )
    return np.stack(losses, axis=1)


def _moments(past: Past, days: Sequence[str]) -> list[tuple[str, float]]:
    """Spread over the times at which buses were at stops, and a little after each."""
    trips = past.trips[np.isin(past.trips.date, days)]
    run, stop = np.isfinite(trips.times).nonzero()
    order = np.argsort(trips.times[run, stop])
    chosen = order[np.linspace(0, len(order) - 1, min(_MOMENTS, len(order))).astype(int)]
    after = standard_uniform((len(chosen),), torch.empty((), dtype=torch.float64)).numpy()
    times = trips.times[run[chosen], stop[chosen]] + _STEADYING_SECONDS * after
    return list(zip(trips.date[run[chosen]], times.round(), strict=True))
