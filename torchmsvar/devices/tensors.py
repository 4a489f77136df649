"""Padding, joining and indexing tensors, and sending arrays to a device."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.buffers import Buffers

Tree = TypeVar("Tree")


def padded_tensor(tensor: Tensor, *shape: int, fill: float = 0.0) -> Tensor:
    """A copy of a tensor, with its first axes padded to `shape`."""
    result = tensor.new_full((*shape, *tensor.shape[len(shape) :]), fill)
    result[tuple(map(slice, tensor.shape))] = tensor
    return result


def concatenate(parts: Sequence[Tree]) -> Tree:
    """Join arrays, tensors, or tuples or `Buffers` of them, along their first axes. Other values are the first's."""
    untyped: Any = parts
    first = untyped[0]
    if len(parts) == 1:
        return first
    if isinstance(first, np.ndarray):
        return np.concatenate(untyped)  # type: ignore[return-value]
    if isinstance(first, Tensor):
        return torch.cat(untyped)  # type: ignore[return-value]
    if isinstance(first, Buffers):
        return type(first)(**{name: torch.cat([part.stored[name] for part in untyped]) for name in first.stored})  # type: ignore[return-value]
    if isinstance(first, tuple):
        fields = map(concatenate, zip(*untyped, strict=True))
        return first._make(fields) if hasattr(first, "_make") else tuple(fields)  # type: ignore[return-value]
    return first


def send(array: np.ndarray, like: Tensor) -> Tensor:
    """Make an array a tensor on the device of `like`, and in its dtype if of floats. It does not wait for CUDA."""
    dtype = f"f{like.element_size()}" if array.dtype.kind == "f" else None
    tensor = torch.from_numpy(np.ascontiguousarray(array, dtype))
    return tensor if like.is_cpu else tensor.to(like.device, non_blocking=like.is_cuda)


def rows_of(
    table: Float[Tensor, "*#batch row x"], index: Int[Tensor, "*batch chosen"]
) -> Float[Tensor, "*batch chosen x"]:
    """Select rows from each of a batch of tables, or from one table that the batch shares."""
    tables = table.expand(*index.shape[:-1], *table.shape[-2:])
    return tables.gather(-2, index[..., None].expand(*index.shape, table.shape[-1]))
