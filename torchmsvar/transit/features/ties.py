"""Scores for values that lie on a point mass, which fixes only an interval for them.

Spreading such values at random over their intervals would weaken every correlation, and so narrow
the forecast of any sum. They are drawn under a small factor model instead, fitted by stochastic EM.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.noise import standard_normal, standard_uniform
from torchmsvar.transit.features.quantiles import score_within

_FACTORS = 3
_ROUNDS = 40
_PRIOR_RUNS = 20


def draw_tied_scores(low: Float[Tensor, "run dim"], high: Float[Tensor, "run dim"]) -> Float[Tensor, "run dim"]:
    """A score within each interval, or NaN where there is none."""
    missing = low.isnan()
    low, high = low.nan_to_num(-6.0), high.nan_to_num(6.0)
    eye = torch.eye(_FACTORS, dtype=low.dtype)
    loadings, noise = 0.1 * standard_normal((_FACTORS, low.shape[1]), low), torch.ones_like(low[0])
    scores = score_within(low, high, standard_uniform(low.shape, low))
    for _ in range(_ROUNDS):
        covariance = torch.linalg.inv(eye + loadings / noise @ loadings.T)
        factors = scores @ (loadings / noise).T @ covariance
        factors += standard_normal(factors.shape, low) @ torch.linalg.cholesky(covariance).T
        loadings = torch.linalg.solve(factors.T @ factors + _PRIOR_RUNS * eye, factors.T @ scores)
        mean = factors @ loadings
        noise = (scores - mean).square().mean(0).clamp(min=0.2)
        scale = noise.sqrt()
        drawn = score_within((low - mean) / scale, (high - mean) / scale, standard_uniform(low.shape, low))
        scores = (mean + scale * drawn).clamp(low, high)
    return scores.masked_fill(missing, torch.nan)
