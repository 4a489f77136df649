"""Making things of different sizes alike, so that they can be worked on together."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.buffers import Buffers

Tree = TypeVar("Tree")


def padded_tensor(tensor: Tensor, *shape: int, fill: float = 0.0) -> Tensor:
    """A tensor whose first axes have been lengthened to `shape`."""
    result = tensor.new_full((*shape, *tensor.shape[len(shape) :]), fill)
    result[tuple(map(slice, tensor.shape))] = tensor
    return result


def concatenate(parts: Sequence[Tree]) -> Tree:
    """Arrays, tensors, or tuples or `Buffers` of them, joined along their first axes. All else is the first's."""
    first: Any = parts[0]
    every: Any = parts
    if len(parts) == 1:
        return first
    if isinstance(first, np.ndarray):
        return np.concatenate(every)  # type: ignore[return-value]
    if isinstance(first, Tensor):
        return torch.cat(every)  # type: ignore[return-value]
    if isinstance(first, Buffers):
        return type(first)(**{name: torch.cat([part.stored[name] for part in every]) for name in first.stored})  # type: ignore[return-value]
    if isinstance(first, tuple):
        fields = map(concatenate, zip(*every, strict=True))
        return first._make(fields) if hasattr(first, "_make") else tuple(fields)  # type: ignore[return-value]
    return first


def send(array: np.ndarray, like: Tensor) -> Tensor:
    """An array on the device of `like`, whose dtype it takes if it holds floats. The host does not wait for CUDA."""
    dtype = f"f{like.element_size()}" if array.dtype.kind == "f" else None
    tensor = torch.from_numpy(np.ascontiguousarray(array, dtype))
    return tensor if like.is_cpu else tensor.to(like.device, non_blocking=like.is_cuda)


def rows_of(
    table: Float[Tensor, "*#batch row x"], index: Int[Tensor, "*batch chosen"]
) -> Float[Tensor, "*batch chosen x"]:
    """Some rows of each of a batch of tables, or of one that the batch shares."""
    every = table.expand(*index.shape[:-1], *table.shape[-2:])
    return every.gather(-2, index[..., None].expand(*index.shape, table.shape[-1]))
