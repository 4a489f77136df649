"""Standard random draws, made by Pyro's distributions where a tensor already is."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from pyro.distributions import Normal, Uniform
from torch import Tensor


def standard_normal(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent standard normals of the dtype and on the device of `like`."""
    return Normal(like.new_zeros(()), like.new_ones(()), validate_args=False).rsample(torch.Size(shape))


def standard_uniform(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent uniforms on [0, 1) of the dtype and on the device of `like`."""
    return Uniform(like.new_zeros(()), like.new_ones(()), validate_args=False).rsample(torch.Size(shape))


def uniform_array(*shape: int) -> np.ndarray:
    """The same on the host, from torch's generator, for the steps of a forecast that are in NumPy."""
    return standard_uniform(shape, torch.empty((), dtype=torch.float64)).numpy()


def standard_exponential(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent exponentials of rate one, finite and above zero."""
    return standard_uniform(shape, like).clamp_(min=1e-30).log_().neg_()


def normal_quantile(chance: Tensor) -> Tensor:
    """`torch.special.ndtri`, which Apple GPUs lack. Where 2p - 1 would lose p, it follows the tail's expansion."""
    tail = chance.clamp(min=torch.finfo(chance.dtype).tiny).log_().mul_(-2).sub_(math.log(2 * math.pi))
    rough = tail - tail.log()
    far = tail.sub_(rough.log()).sub_(2 / (rough + 2)).sqrt_().neg_()
    return (2 * chance - 1).erfinv_().mul_(math.sqrt(2)).where(chance > torch.finfo(chance.dtype).eps ** 0.6, far)
