"""The time to show a rider, by the ETA Accuracy Benchmark (github.com/TransitApp/ETA-Accuracy-Benchmark)."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.kernels import rows_covering
from torchmsvar.stacking import send

BUCKET_ENDS, _EARLY, _LATE = np.array([[180, 360, 600, 900], [30, 60, 60, 90], [90, 150, 210, 270]])
_STEP, _BELOW, _ABOVE = 5, 60, 18
"""Candidates lie on a grid about the median."""
_SHARPNESS = 80.0
_NEGLIGIBLE = -40.0  # The log of a weight. Much smaller ones are subnormal numbers, on which a CPU is slow.
_ONLY_MEDIAN_SECONDS = 1500.0


def bucket_of(wait: Float[np.ndarray, "*batch"]) -> Int[np.ndarray, "*batch"]:
    """By how long the bus really took to come. Waits past the last bucket count with it."""
    return np.asarray(sum((wait >= end).view(np.int8) for end in BUCKET_ENDS[:-1]))


def is_accurate(shown: Float[np.ndarray, "*batch"], wait: Float[np.ndarray, "*batch"]) -> Bool[np.ndarray, "*batch"]:
    """Whether a countdown of `shown` seconds was accurate, for a bus that came after `wait`."""
    bucket = bucket_of(wait)
    return (-_EARLY[bucket] <= wait - shown) & (wait - shown <= _LATE[bucket])


def best_countdown(ranked: Float[Tensor, "row sample"], median: Float[Tensor, " row"]) -> Float[Tensor, " row"]:
    """The wait likeliest to count as accurate, from sorted samples. It fades into the median far ahead."""
    nearness = ((_ONLY_MEDIAN_SECONDS - median) / (_ONLY_MEDIAN_SECONDS - BUCKET_ENDS[-1])).clamp_(0, 1)
    near = rows_covering(nearness > 0)
    best = median.clone()
    best[near] = _likeliest(ranked[near], median[near])
    return torch.lerp(median, best, nearness).clamp_(min=0)


def _likeliest(ranked: Float[Tensor, "row sample"], median: Float[Tensor, " row"]) -> Float[Tensor, " row"]:
    """Many times are nearly as likely as the best, and which one wins is chance.

    So they are averaged, with weights that fall steeply with their likelihood, and the result does not jump.
    """
    early, late = _EARLY // _STEP, _LATE // _STEP
    count = _BELOW + _ABOVE + 1
    grid = median[:, None] + send(_STEP * np.arange(-_BELOW - early.max(), _ABOVE + late.max() + 1.0), median)
    cell = (ranked - grid[:, :1]).div_(_STEP).add_(1).nan_to_num_(grid.shape[1]).clamp_(0, grid.shape[1]).long()
    in_cell = ranked.new_zeros(len(cell), grid.shape[1] + 1).scatter_add_(1, cell, ranked.new_ones(()).expand_as(cell))
    below_grid = in_cell.cumsum(1)
    ends = send(np.array([-np.inf, *BUCKET_ENDS[:-1], np.inf]), median).repeat(len(median), 1)
    below_ends = torch.searchsorted(ranked, ends).to(ranked.dtype)

    # A candidate is accurate for the samples of each bucket that lie in a range about it.
    accurate = torch.zeros_like(below_grid[:, :count])
    for bucket, edges in enumerate(zip(early.max() - early, early.max() + late, strict=True)):
        limits = below_ends[:, bucket, None], below_ends[:, bucket + 1, None]
        soonest, latest = (below_grid[:, edge : edge + count].clamp(*limits) for edge in edges)
        accurate += latest - soonest
    candidates = grid[:, early.max() : early.max() + count]
    share = (accurate / ranked.shape[1]).masked_fill_(candidates <= -_STEP, -1)
    log_weight = (share - share.amax(1, keepdim=True)).mul_(_SHARPNESS).clamp_(min=_NEGLIGIBLE)
    return (log_weight.softmax(1) * candidates).sum(1)
