"""How far a route's model should take over from the pace, as shown by training days that neither has seen."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float

from torchmsvar.devices.noise import standard_uniform
from torchmsvar.forecast.backtest import backtest_models, crps
from torchmsvar.forecast.blending import blend_ranked
from torchmsvar.forecast.prepared import ModelParts, PreparedModel
from torchmsvar.trips.trips import Trips

_TRIED = (0.0, 0.5, 1.0)
_STEPS = 20
_LEAST_SHARE = 0.2  # A smaller one gains under 1 %, for the cost of sampling the model.
_MOMENTS = 48
_STEADYING_SECONDS = 60.0
# On validation days the best share was about 0 for routes from pings. For those from stop records it was 0.4 with
# four training days, and 0.75 with fourteen.
_HALF_DAYS = 5.0
_PRIOR_SPREAD = 0.2
_DEPENDENCE = 2.0  # So many moments are worth one, since they share their days and often their buses.


def likely_share(trips: Trips) -> float:
    """Before any days have been held back. Stop times between pings are partly guesses, which the model takes whole."""
    if trips.has_fix.any():
        return 0.0
    days = len(trips.dates)
    return days / (days + _HALF_DAYS) if days else 1.0  # The pace has then seen nothing of the route.


def model_share(trial: ModelParts | None, trips: Trips, days: Sequence[str], seed: int) -> float:
    """Choose the share with the lowest CRPS on some days, drawn toward the likely one by as much as they leave in doubt.

    It draws random numbers. With no `trial` fit to backtest, it is the likely one.
    """
    losses = _losses(trial, trips[np.isin(trips.date, days)], seed) if trial else np.empty((0, len(_TRIED)))
    return best_share(losses, likely_share(trips))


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


def _losses(trial: ModelParts, trips: Trips, seed: int) -> Float[np.ndarray, "moment share"]:
    """A stop counts for less the further off it is, or the far ones alone would decide."""
    var_alone = PreparedModel(trial._replace(config=trial.config.replace(forecast={"model_share": 1.0})))
    pace_alone = PreparedModel(trial._replace(encoder=None))
    # The VAR learns the lines that are drawn between pings, so those would flatter it.
    arrivals = np.take_along_axis(trips.sure_times(), trips.layout.call_columns[trips.variant], axis=1)
    cases = backtest_models([(var_alone, trips), (pace_alone, trips)], arrivals, _moments(trips), seed)
    modelled, paced = torch.from_numpy(cases.samples)
    weight = cases.is_promised[1] * (paced[:, paced.shape[1] // 2].numpy() + _STEADYING_SECONDS) ** -0.5
    blends = (blend_ranked(modelled, paced, np.array([share]), np.array([np.inf])).numpy() for share in _TRIED)
    return np.stack([np.bincount(cases.moment, weight * crps(each.T, cases.wait)) for each in blends], axis=1)


def _moments(trips: Trips) -> list[tuple[str, float]]:
    """Spread over the times at which buses were at stops, and a little after each."""
    run, stop = np.isfinite(trips.times).nonzero()
    order = np.argsort(trips.times[run, stop])
    chosen = order[np.linspace(0, len(order) - 1, min(_MOMENTS, len(order))).astype(int)]
    after = standard_uniform((len(chosen),), torch.empty((), dtype=torch.float64)).numpy()
    times = trips.times[run[chosen], stop[chosen]] + _STEADYING_SECONDS * after
    return list(zip(trips.date[run[chosen]], times.round(), strict=True))
