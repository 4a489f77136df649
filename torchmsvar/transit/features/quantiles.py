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
    tables: Float[Tensor, "table knot"], values: Float[Tensor, "table row"], table: Int[Tensor, "value row"]
) -> Float[Tensor, "2 value row"]:
    """The lowest and highest score that give some of the values, each in its `table`. NaN stays NaN."""
    values, table = values.clamp(tables[:, :1], tables[:, -1:]).contiguous(), table.expand(2, -1, -1)
    above = torch.stack([torch.searchsorted(tables, values, right=right) for right in (False, True)])
    above, value = above.gather(1, table).clamp_(1, KNOTS - 1), values.gather(0, table[0])
    knot, flat = (above - 1).add_(table, alpha=KNOTS), tables.flatten()
    start, end = flat[knot], flat[1:][knot]
    side = torch.arange(2, dtype=tables.dtype, device=tables.device).view(2, 1, 1)
    fraction = ((value - start) / (end - start)).where((end > start) | value.isnan(), side)
    return fraction.add_(above).mul_(_STEP).sub_(REACH + _STEP)


def score_within(low: Tensor, high: Tensor, chance: Tensor | float) -> Tensor:
    """The standard normal quantile at `chance` within an interval."""
    start, end = torch.special.ndtr(low), torch.special.ndtr(high)
    return normal_quantile(start + chance * (end - start)).where(high > low, low)


def grid_position(scores: Float[Tensor, "*batch"]) -> tuple[Int[Tensor, "*batch"], Float[Tensor, "*batch"]]:
    """The knot below each score, and how far past it the score is."""
    position = scores.add(REACH).nan_to_num_(REACH).div_(_STEP).clamp_(0, KNOTS - 1.001)
    return position.int(), position.frac_()


def look_up(
    at_knots: Float[Tensor, " table*knot"],
    at_next_knots: Float[Tensor, " table*knot"],
    knot: Int[Tensor, " value"],
    fraction: Float[Tensor, " value"],
) -> Float[Tensor, " value"]:
    """Interpolate in tables that lie end to end."""
    return at_knots.index_select(0, knot).lerp_(at_next_knots.index_select(0, knot), fraction)
