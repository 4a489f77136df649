"""Standard random draws, made by Pyro's distributions where a tensor already is."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import Normal, Uniform
from torch import Tensor

_LACKS_NDTRI = "mps"
_BLOCK = 16  # Torch draws normals in blocks of this many, and the last block over again if it is not whole.


def standard_normal(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent standard normals of the dtype and on the device of `like`."""
    return Normal(like.new_zeros(()), like.new_ones(()), validate_args=False).rsample(torch.Size(shape))


def standard_uniform(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent uniforms on [0, 1) of the dtype and on the device of `like`."""
    return Uniform(like.new_zeros(()), like.new_ones(()), validate_args=False).rsample(torch.Size(shape))


def paired_normals(shape: Sequence[int], like: Tensor) -> Tensor:
    """Standard normals whose last axis is of opposite pairs, which takes half the draws and halves a mean's noise.

    On a CPU, a longer first axis leaves the earlier entries as they were.
    """
    half_shape = (*shape[:-1], (shape[-1] + 1) // 2)
    half = standard_normal((math.prod(half_shape) + _BLOCK,), like)[:-_BLOCK].view(half_shape)
    return torch.cat([half, -half[..., : shape[-1] // 2]], -1)


def as_uniform(normal: Tensor) -> Tensor:
    """The uniforms that standard normals stand for, clear of 0 and 1."""
    return torch.erfc(normal * -math.sqrt(0.5)).div_(2).clamp_(1e-7, 1 - 1e-7)


def standard_exponential(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent exponentials of rate one, finite and above zero."""
    return standard_uniform(shape, like).clamp_(min=1e-30).log_().neg_()


def normal_quantile(chance: Tensor) -> Tensor:
    """It is finite at zero."""
    chance = chance.clamp(min=torch.finfo(chance.dtype).tiny)
    return quantile_by_erfinv(chance) if chance.device.type == _LACKS_NDTRI else torch.special.ndtri(chance)


def quantile_by_erfinv(chance: Tensor) -> Tensor:
    """For Apple GPUs, which lack `ndtri`. Where 2p - 1 would lose p, it follows the tail's expansion."""
    tail = chance.log().mul_(-2).sub_(math.log(2 * math.pi))
    rough = tail - tail.log()
    far = tail.sub_(rough.log()).sub_(2 / (rough + 2)).sqrt_().neg_()
    return (2 * chance - 1).erfinv_().mul_(math.sqrt(2)).where(chance > torch.finfo(chance.dtype).eps ** 0.6, far)
