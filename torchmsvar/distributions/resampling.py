"""Choosing among weighted particles."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.noise import standard_uniform
from torchmsvar.distributions.hmm import at_least_possible


def systematic_resample(
    weight: Float[Tensor, "*batch particle"], offset: Float[Tensor, "*batch 1"] | float, count: int
) -> Int[Tensor, "*batch count"]:
    """Systematic resampling: the particles at evenly spaced points of weights that sum to one."""
    points = (torch.arange(count, device=weight.device, dtype=weight.dtype) + offset).div_(count)
    points = points.expand(*weight.shape[:-1], -1).contiguous()
    return torch.searchsorted(weight.cumsum(-1), points, right=True).clamp_(max=weight.shape[-1] - 1)


def without_repeats(
    log_weight: Float[Tensor, "*batch candidate"], count: int
) -> tuple[Int[Tensor, "*batch count"], Float[Tensor, "*batch count"]]:
    """Keep `count` different candidates, with new log weights that are unbiased (Fearnhead and Clifford, 2003).

    A candidate's chance is in proportion to the root of its weight, up to one, so that an unlikely one may yet be
    borne out by the data. If no more than `count` have any weight, they are all kept as they are.
    """
    merit = at_least_possible((log_weight / 2).softmax(-1))
    below = merit.sort(-1).values.cumsum(-1).flip(-1)[..., :count]
    # With the m largest certain, the others share count - m places.
    places = torch.arange(count, 0, -1, dtype=merit.dtype, device=merit.device)
    chance = (merit * (places / below).amax(-1, keepdim=True)).clamp(max=1)
    offset = standard_uniform((*chance.shape[:-1], 1), chance).clamp(1e-4, 1 - 1e-4)  # Clear of the sums' rounding.
    kept = systematic_resample(chance / count, offset, count)
    return kept, (log_weight - chance.log()).gather(-1, kept)
