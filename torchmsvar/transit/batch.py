"""Runs as tensors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


class RunBatch(NamedTuple):
    """Sequences of runs in order of departure, padded to one length. A single sequence has no batch axis."""

    values: Float[Tensor, "*batch run dim"]
    """In seconds and passengers, as `RouteModel.value_names` labels them. NaN is missing, or padding."""
    clock: Float[Tensor, "*batch run"]
    """The departure, in seconds since the service date's midnight."""
    weekday: Int[Tensor, "*batch"]
    """Monday is 0."""
    vehicle: Int[Tensor, "*batch run"]
    """Any number that is the same for the runs of one vehicle, or -1."""
    extras: Float[Tensor, "*batch run extra"]
    """As `RouteModel.extra_names` labels them. NaN stands for the average."""
    lengths: Int[Tensor, "*batch"]

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "RunBatch":
        """The same runs on a device, with `dtype` for the floating-point fields."""
        return RunBatch(*(field.to(dtype=dtype if field.is_floating_point() else None).to(device) for field in self))


def collate_runs(days: Sequence[RunBatch]) -> RunBatch:
    """Pad single sequences into a batch. This is the `collate_fn` for a `DataLoader`."""
    values, clock, weekday, vehicle, extras, lengths = map(list, zip(*days, strict=True))
    return RunBatch(
        values=pad_sequence(values, batch_first=True, padding_value=torch.nan),
        clock=pad_sequence(clock, batch_first=True),
        weekday=torch.stack(weekday),
        vehicle=pad_sequence(vehicle, batch_first=True, padding_value=-1),
        extras=pad_sequence(extras, batch_first=True, padding_value=torch.nan),
        lengths=torch.stack(lengths),
    )
