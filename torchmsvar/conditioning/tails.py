"""The upper tail of the standard normal, which stays accurate far out."""

import math

import torch
from torch import Tensor

from torchmsvar.devices.noise import normal_quantile

_FAR = 8.0  # Not far beyond this, erfc underflows in float32.


def log_survival(bound: Tensor) -> Tensor:
    """Log P(Normal(0, 1) > bound). Far out it follows the tail's expansion."""
    near, far = bound.clamp(max=_FAR), bound.clamp(min=_FAR)
    ratio = torch.erfc(near * math.sqrt(0.5)) / far
    return ratio.log_().addcmul_(far, far, value=-0.5).add_(_FAR**2 / 2 + math.log(_FAR / 2))


def normal_above(bound: Tensor, uniform: Tensor) -> Tensor:
    """Standard normals above `bound`, by inversion. Far out the excess is scaled as in an exponential tail."""
    survival = torch.erfc(bound.clamp(max=_FAR) * math.sqrt(0.5)) / 2
    drawn = -normal_quantile(uniform * survival)
    return drawn.where(bound <= _FAR, bound + (drawn - _FAR) * _FAR / bound).maximum(bound)
