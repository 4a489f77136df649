"""Choosing a VAR's weights in its blends with the pace and the load profile, by a backtest on held-back days."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float

from torchmsvar.devices.noise import standard_uniform
from torchmsvar.forecast.backtest import backtest_models, crps
from torchmsvar.forecast.blending import blend_ranked
from torchmsvar.forecast.prepared import ModelParts, PreparedModel
from torchmsvar.trips.trips import Trips

_TRIED_SHARES = (0.0, 0.5, 1.0)
_STEPS = 20  # A share is rounded to a multiple of one over this.
_LEAST_SHARE = 0.2  # A smaller one gains under 1 %, for the cost of sampling the model.
_MOMENTS = 48
_STEADYING_SECONDS = 60.0
# On validation days the best share was about 0 for routes from pings. For those from stop records it was 0.4 with
# four training days, and 0.75 with fourteen.
_HALF_DAYS = 5.0
_OF_LOADS = 0.5  # The loads' best share was about 0 with three days of counts, and 0.4 with fourteen of inferred loads.
_PRIOR_SPREAD = 0.2
# So many moments are worth one, since they share their days and often their buses. A day's loads err together the more.
_DEPENDENCE, _LOAD_DEPENDENCE = 2.0, 10.0


def _prior_share(trips: Trips) -> float:
    """Return the VAR's prior weight. It is 0 for pings, whose interpolated stop times the VAR takes as exact."""
    if trips.has_fix.any():
        return 0.0
    days = len(trips.dates)
    return days / (days + _HALF_DAYS) if days else 1.0  # The pace has then seen nothing of the route.


def model_shares(trial: ModelParts | None, trips: Trips, days: Sequence[str], seed: int) -> tuple[float, float]:
    """Choose the shares of the times and of the loads: by their CRPS on some days, shrunk toward the prior shares.

    It draws random numbers. With no `trial` fit to backtest, they are the prior shares.
    """
    of_times = of_loads = np.empty((0, len(_TRIED_SHARES)))
    if trial:
        of_times, of_loads = _losses(trial, trips[np.isin(trips.date, days)], seed)
    prior = _prior_share(trips)
    return best_share(of_times, prior), best_share(of_loads, _OF_LOADS * prior, _LOAD_DEPENDENCE)


def best_share(losses: Float[np.ndarray, "moment share"], prior: float, dependence: float = _DEPENDENCE) -> float:
    """Update a prior share. The CRPS is close to a parabola in it, so three losses give a minimum and its error."""
    at_none, at_half, at_all = losses.T
    curvature = 2 * (at_none - 2 * at_half + at_all)
    slope = at_all - at_none
    share = prior
    if len(losses) > 1 and curvature.sum() > 0:
        lowest = 0.5 - slope.sum() / (2 * curvature.sum())
        unexplained = slope + 2 * curvature * (lowest - 0.5)
        variance = dependence * np.square(unexplained).sum() / (2 * curvature.sum()) ** 2
        share += (lowest - prior) * _PRIOR_SPREAD**2 / (_PRIOR_SPREAD**2 + variance)
    return round(min(float(share), 1.0) * _STEPS) / _STEPS if share >= _LEAST_SHARE else 0.0


def _losses(trial: ModelParts, trips: Trips, seed: int) -> Float[np.ndarray, "2 moment share"]:
    """Sum the CRPS of times and of loads by moment and share. Far arrivals count for less, or they would decide."""
    var_alone = PreparedModel(trial._replace(config=trial.config.replace(forecast={"model_share": 1.0})))
    pace_alone = PreparedModel(trial._replace(encoder=None))
    # The VAR learns the times that are interpolated between pings, so scoring on those would flatter it.
    arrivals = np.take_along_axis(trips.sure_times(), trips.layout.call_columns[trips.variant], axis=1)
    cases = backtest_models([(var_alone, trips), (pace_alone, trips)], arrivals, _moments(trips), seed)
    modelled, paced = torch.from_numpy(cases.samples)
    weight = cases.is_promised[1] * (paced[:, paced.shape[1] // 2].numpy() + _STEADYING_SECONDS) ** -0.5
    blends = (blend_ranked(modelled, paced, np.array([share]), np.array([np.inf])).numpy() for share in _TRIED_SHARES)
    of_times = [weight * crps(each.T, cases.wait) for each in blends]
    modelled_loads, profiled = cases.load_samples.swapaxes(1, 2)
    of_loads = [crps(profiled + share * (modelled_loads - profiled), cases.load) for share in _TRIED_SHARES]
    sums = [np.bincount(cases.moment, np.nan_to_num(each)) for each in (*of_times, *of_loads)]
    return np.reshape(sums, (2, len(_TRIED_SHARES), -1)).swapaxes(1, 2)


def _moments(trips: Trips) -> list[tuple[str, float]]:
    """Choose the backtest's moments, each a little after a stop visit, spread evenly over the visits."""
    run, stop = np.isfinite(trips.times).nonzero()
    order = np.argsort(trips.times[run, stop])
    chosen = order[np.linspace(0, len(order) - 1, min(_MOMENTS, len(order))).astype(int)]
    after = standard_uniform((len(chosen),), torch.empty((), dtype=torch.float64)).numpy()
    times = trips.times[run[chosen], stop[chosen]] + _STEADYING_SECONDS * after
    return list(zip(trips.date[run[chosen]], times.round(), strict=True))
