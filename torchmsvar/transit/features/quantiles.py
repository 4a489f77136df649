"""Quantile tables: monotone maps between a value and a standard normal score.

A table holds the value at each score of a fixed grid. A flat stretch is a point mass, such as
"load unchanged", and a value on it stands for a whole interval of scores.
"""

import statistics

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.noise import normal_quantile

REACH = 4.0
KNOTS = 201
_STEP = 2 * REACH / (KNOTS - 1)


def quantile_table(values: Float[np.ndarray, " row"], low: float, high: float) -> Float[np.ndarray, " knot"]:
    """The sample's quantiles, with tails that grow geometrically beyond it but stay within bounds."""
    grid = torch.linspace(-REACH, REACH, KNOTS, dtype=torch.float64)
    edge = max(0.5, statistics.NormalDist().inv_cdf(1 - 1.5 / (len(values) + 2)))
    inside = grid.clamp(-edge, edge)
    table, inner = (np.quantile(values, torch.special.ndtr(z).numpy()) for z in (inside, inside - inside.sign()))
    beyond = (grid - inside).abs().numpy()
    slope = (np.arcsinh(table) - np.arcsinh(inner)).clip(-0.7, 0.7)
    table = np.where(beyond * slope != 0, np.sinh(np.arcsinh(table) + beyond * slope), table)
    return np.maximum.accumulate(table).clip(low, high)


def score_range(
    tables: Float[Tensor, "table knot"], values: Float[Tensor, "*batch table"]
) -> tuple[Float[Tensor, "*batch table"], Float[Tensor, "*batch table"]]:
    """The lowest and highest score that give each value. NaN stays NaN."""
    by_table = values.flatten(0, -2).T.clamp(tables[:, :1], tables[:, -1:]).contiguous()
    ends = []
    for right in (False, True):
        above = torch.searchsorted(tables, by_table, right=right).clamp(1, KNOTS - 1)
        start, end = tables.gather(1, above - 1), tables.gather(1, above)
        fraction = ((by_table - start) / (end - start)).where(end > start, float(right))
        ends.append(((above - 1 + fraction) * _STEP - REACH).T.reshape(values.shape).where(~values.isnan(), torch.nan))
    return ends[0], ends[1]


def score_within(low: Tensor, high: Tensor, chance: Tensor | float) -> Tensor:
    """The standard normal quantile at `chance` within an interval."""
    start, end = torch.special.ndtr(low), torch.special.ndtr(high)
    return normal_quantile(start + chance * (end - start)).where(high > low, low)


def grid_position(scores: Float[Tensor, "*batch"]) -> tuple[Int[Tensor, "*batch"], Float[Tensor, "*batch"]]:
    """The knot below each score, and how far past it the score is."""
    position = scores.nan_to_num(0.0).add_(REACH).div_(_STEP).clamp_(0, KNOTS - 1.001)
    return position.int(), position.frac_()


def look_up(
    tables: Float[Tensor, "*table knot"], knot: Int[Tensor, "*batch"], fraction: Float[Tensor, "*batch"]
) -> Float[Tensor, "*batch"]:
    """Interpolate. `knot` indexes the flattened tables."""
    flat, index = tables.flatten(), knot.flatten()
    below, above = (end.index_select(0, index).view_as(knot) for end in (flat, flat[1:]))
    return below.lerp(above, fraction)
