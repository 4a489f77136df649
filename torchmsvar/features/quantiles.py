"""Quantile tables: monotone maps between a value and a standard normal score.

A table holds the value at each score of a fixed grid. A flat stretch is a point mass, such as
"load unchanged", and a value on it stands for a whole interval of scores.
"""

import statistics
from functools import lru_cache, partial

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import on_numbers, take
from torchmsvar.devices.noise import normal_quantile, standard_normal, standard_uniform

REACH = 4.0
KNOTS = 201
_STEP = 2 * REACH / (KNOTS - 1)
_FACTORS = 3
_ROUNDS = 40
_PRIOR_RUNS = 20


def quantile_table(values: Float[np.ndarray, " row"], low: float, high: float) -> Float[np.ndarray, " knot"]:
    """Tabulate a sample's quantiles, with tails that grow geometrically beyond it but stay within bounds."""
    beyond, levels = _levels(len(values))
    table, inner = np.interp(levels * (len(values) - 1), np.arange(len(values)), np.sort(values))
    slope = (np.arcsinh(table) - np.arcsinh(inner)).clip(-0.7, 0.7)
    table = np.where(beyond * slope != 0, np.sinh(np.arcsinh(table) + beyond * slope), table)
    return np.maximum.accumulate(table).clip(low, high)


@lru_cache(maxsize=1024)
def _levels(count: int) -> tuple[Float[np.ndarray, " knot"], Float[np.ndarray, "2 knot"]]:
    """Return how far each knot is beyond what `count` values show, and its level there and one deviation inward."""
    normal = statistics.NormalDist()
    grid = np.linspace(-REACH, REACH, KNOTS)
    edge = max(0.5, normal.inv_cdf(1 - 1.5 / (count + 2)))
    inside = grid.clip(-edge, edge)
    return abs(grid - inside), np.vectorize(normal.cdf)([inside, inside - np.sign(inside)])


def score_range(
    tables: Float[Tensor, "*table knot"], values: Float[Tensor, "*batch"], table: Int[Tensor, "*#batch"]
) -> Float[Tensor, "2 *batch"]:
    """Return each value's lowest and highest score in its `table`, a flat index into `tables`. NaN stays NaN."""
    first = (KNOTS * table).int().expand_as(values).flatten()
    return on_numbers(partial(_score_range, tables.flatten()), values.flatten(), first).view(2, *values.shape)


def _score_range(
    knots: Float[Tensor, " knot"], value: Float[Tensor, " value"], first: Int[Tensor, " value"]
) -> Float[Tensor, "2 value"]:
    value = value.clamp(take(knots, first), take(knots[KNOTS - 1 :], first))
    # Bisection finds the last knot that is below the value, and the last that is not above it.
    plain = value.detach()
    sought = torch.stack([plain, plain.nextafter(plain.new_full((), torch.inf))]).flatten()
    knot = first.repeat(2)
    count = KNOTS - 1
    while count > 1:
        half = count // 2
        knot.add_(knots[half:].index_select(0, knot).lt_(sought).int(), alpha=half)
        count -= half
    knot = knot.view(2, -1)
    start, end = take(knots, knot), take(knots[1:], knot)
    side = torch.arange(2, dtype=knots.dtype, device=knots.device)[:, None]
    is_flat = (end == start).to(value.dtype)
    fraction = (value - start + side * is_flat) / (end - start + is_flat)
    return fraction.add_(knot - first).mul_(_STEP).sub_(REACH)


def place_among(tables: Float[np.ndarray, "row knot"], values: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    """Find the last place at which each rising table reaches its value, in knots from the first, on the host."""
    row = np.arange(len(values))
    below = ((tables <= values[:, None]).sum(axis=1) - 1).clip(0, tables.shape[1] - 2)
    start, end = tables[row, below], tables[row, below + 1]
    is_flat = end == start
    return below + np.where(is_flat, values >= end, (values - start) / (end - start + is_flat)).clip(0, 1)


def score_within(low: Tensor, high: Tensor, chance: Tensor | float) -> Tensor:
    """Return a truncated standard normal's quantile at `chance`. Only an interval that is a point has a gradient."""
    start, end = torch.special.ndtr(low.detach()), torch.special.ndtr(high.detach())
    return normal_quantile(start + chance * (end - start)).where(high > low, low)


def median_score(low: Float[Tensor, "*batch"], high: Float[Tensor, "*batch"]) -> Float[Tensor, "*batch"]:
    """Return the standard normal's median within each interval. NaN stays NaN."""
    return on_numbers(partial(score_within, chance=0.5), low.flatten(), high.flatten()).view_as(low)


def grid_position(
    scores: Float[Tensor, "cell sample"], table: Int[Tensor, " cell"]
) -> tuple[Int[Tensor, "cell sample"], Float[Tensor, "cell sample"]]:
    """Return the knot below each score, as a flat index into all the tables, and how far past it the score is."""
    position = scores.add(REACH).nan_to_num_(REACH).div_(_STEP).clamp_(0, KNOTS - 1.001)
    return position.long().add_(table[:, None], alpha=KNOTS), position.frac_()


def draw_tied_scores(low: Float[Tensor, "run dim"], high: Float[Tensor, "run dim"]) -> Float[Tensor, "run dim"]:
    """Draw a score within each value's interval, or NaN where there is none.

    Spreading values on a point mass at random over their intervals would weaken every correlation, and so narrow
    the forecast of any sum. They are drawn under a small factor model instead, fitted by stochastic EM.
    """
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
