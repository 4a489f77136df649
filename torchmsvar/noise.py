"""Standard random draws, made by Pyro's distributions where a tensor already is."""

from collections.abc import Sequence

import torch
from pyro.distributions import Normal, Uniform
from torch import Tensor


def standard_normal(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent standard normals of the dtype and on the device of `like`."""
    return Normal(like.new_zeros(()), like.new_ones(()), validate_args=False).rsample(torch.Size(shape))


def standard_uniform(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent uniforms on [0, 1) of the dtype and on the device of `like`."""
    return Uniform(like.new_zeros(()), like.new_ones(()), validate_args=False).rsample(torch.Size(shape))


def standard_exponential(shape: Sequence[int], like: Tensor) -> Tensor:
    """Independent exponentials of rate one, finite and above zero."""
    return standard_uniform(shape, like).clamp_(min=1e-30).log_().neg_()
