"""A user's arrays, brought to the CPU in float64, or refused with the reason."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.core.errors import InputError


def on_host(array: Any, name: str) -> Tensor:
    """A tensor, an array or nested lists. Gradients pass through."""
    if isinstance(array, Tensor):
        return array.cpu().double()
    try:
        return torch.tensor(np.ascontiguousarray(array, dtype=np.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor, an array or a DataFrame of numbers, not a {type(array).__name__}."
        ) from error


def refuse(bad: Bool[Tensor, "..."], message: str) -> None:
    """Raise if anything is bad, with the first such index in the message."""
    if bad.any():
        raise InputError(message.format(bad.nonzero()[0].tolist()))


def check_count(count: Any, name: str, least: int) -> None:
    """Refuse all but a whole number from `least`."""
    if not hasattr(count, "__index__") or count < least:
        raise InputError(f"{name} cannot be {count!r}. Give a whole number, from {least} up.")


def checked_values(array: Any, name: str) -> Float[Tensor, "sequence step dim"]:
    """The series themselves."""
    values = on_host(array, name)
    if values.ndim != 3 or 0 in values.shape:
        raise InputError(f"{name} has shape {tuple(values.shape)}. Give at least one sequence, step and column.")
    return values


def checked_covariates(
    array: Any, name: str, needed: Bool[Tensor, "sequence step"]
) -> Float[Tensor, "sequence step covariate"]:
    """None gives no columns. Steps at which they are not `needed` may hold anything."""
    sequences, steps = needed.shape
    covariates = torch.zeros(sequences, steps, 0, dtype=torch.float64) if array is None else on_host(array, name)
    if covariates.shape[:-1] != needed.shape:
        raise InputError(f"{name} has shape {tuple(covariates.shape)}. It must be [{sequences}, {steps}, covariate].")
    refuse(~covariates.isfinite() & needed[..., None], name + " is not finite at {}. Fill it in.")
    return covariates


def checked_period(array: Any, needed: Bool[Tensor, "sequence step"]) -> Int[Tensor, "sequence step"]:
    """None gives one period throughout."""
    period = torch.zeros(needed.shape) if array is None else on_host(array, "period")
    if period.shape != needed.shape or not ((period >= 0) & (period % 1 == 0))[needed].all():
        raise InputError(f"period must be whole numbers from 0, of shape {list(needed.shape)}.")
    return period.where(needed, 0).long()
