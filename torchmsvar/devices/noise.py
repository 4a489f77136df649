"""Standard random draws, made by Pyro's distributions in the dtype and on the device of a given tensor."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import Normal, Uniform
from torch import Tensor

_BLOCK = 16  # Torch draws normals in blocks of this many, and the last block over again if it is not whole.


def standard_normal(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent standard normals of the dtype and on the device of `like`."""
    return Normal(like.new_zeros(()), like.new_ones(()), validate_args=False).rsample(torch.Size(shape))


def standard_uniform(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent uniforms on [0, 1) of the dtype and on the device of `like`."""
    return Uniform(like.new_zeros(()), like.new_ones(()), validate_args=False).rsample(torch.Size(shape))


def paired_normals(shape: Sequence[int], like: Tensor) -> Tensor:
    """Antithetic standard normals, paired along the last axis, which takes half the draws and halves a mean's noise.

    On a CPU, a longer first axis leaves the earlier entries as they were.
    """
    half_shape = (*shape[:-1], (shape[-1] + 1) // 2)
    half = standard_normal((math.prod(half_shape) + _BLOCK,), like)[:-_BLOCK].view(half_shape)
    return torch.cat([half, -half[..., : shape[-1] // 2]], -1)


def as_uniform(normal: Tensor) -> Tensor:
    """The standard normal CDF of each value, kept clear of 0 and 1."""
    return torch.erfc(normal * -math.sqrt(0.5)).div_(2).clamp_(1e-7, 1 - 1e-7)


def standard_exponential(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent exponentials of rate one, finite and above zero."""
    return standard_uniform(shape, like).clamp_(min=1e-30).log_().neg_()


def normal_quantile(chance: Tensor) -> Tensor:
    """The standard normal quantile function, finite at 0 and 1. Apple GPUs lack `torch.special.ndtri`."""
    tail = torch.minimum(chance, 1 - chance).clamp_(min=torch.finfo(chance.dtype).tiny)
    log_tail = tail.log()
    # Abramowitz and Stegun's 26.2.23 is within 0.0005 of the upper quantile.
    t = (-2 * log_tail).sqrt_()
    numerator = (t * 0.010328).add_(0.802853).mul_(t).add_(2.515517)
    denominator = (t * 0.001308).add_(0.189269).mul_(t).add_(1.432788).mul_(t).add_(1)
    rough = t.addcdiv_(numerator, denominator, value=-1)
    # One step of Halley's method cubes that error.
    excess = torch.erfc(rough * math.sqrt(0.5)).div_(2 * tail).sub_(1)
    newton = log_tail.addcmul_(rough, rough, value=0.5).exp_().mul_(excess).mul_(math.sqrt(2 * math.pi))
    return rough.addcdiv_(newton, (rough * newton).mul_(-0.5).add_(1)).copysign_(chance - 0.5)
