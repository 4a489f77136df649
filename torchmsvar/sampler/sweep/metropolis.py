"""Taking or refusing a proposal, for all chains at once."""

from typing import Any, TypeVar

from jaxtyping import Bool
from torch import Tensor

from torchmsvar.devices.noise import standard_uniform

T = TypeVar("T")


def accept(log_ratio: Tensor) -> Tensor:
    """Metropolis decisions. NaN is refused."""
    return standard_uniform(log_ratio.shape, log_ratio).log() < log_ratio


def per_chain(accepted: Bool[Tensor, " chain"], proposed: T, current: T) -> T:
    """Each chain's choice between two tensors, or two named tuples of them."""
    first: Any = proposed
    second: Any = current
    if isinstance(first, Tensor):
        return first.where(accepted.view(-1, *[1] * (first.ndim - 1)), second)  # type: ignore[return-value]
    return first._make(per_chain(accepted, *pair) for pair in zip(first, second, strict=True))
