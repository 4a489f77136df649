"""Faster forms of operations whose CPU kernels in torch are several times too slow. None synchronises with a GPU."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

_SPARE_BITS = 2**29 - 1  # The low bits, which are zero in a float64 that was made from a float32.


def sort(rows: Float[Tensor, "*batch sample"]) -> Float[Tensor, "*batch sample"]:
    """Sort each row in ascending order. On a CPU, NumPy sorts the same memory thirty times as fast."""
    return torch.from_numpy(np.sort(rows.numpy())) if rows.is_cpu else rows.sort().values


def sort_with_order(
    rows: Float[Tensor, "*batch sample"],
) -> tuple[Float[Tensor, "*batch sample"], Int[Tensor, "*batch sample"]]:
    """Sort each row, and return the original indices too. On a CPU they ride in the spare bits of a float64."""
    if not rows.is_cpu or rows.dtype != torch.float32:
        return rows.sort()
    keys = rows.numpy().astype(np.float64)
    bits = keys.view(np.int64)
    bits |= np.arange(rows.shape[-1])
    keys.sort()
    order = bits & _SPARE_BITS
    bits ^= order
    return torch.from_numpy(keys.astype(np.float32)), torch.from_numpy(order)


def count_above(
    values: Float[Tensor, "*batch sample"], edges: Float[Tensor, "*#batch edge"]
) -> Int[Tensor, "*batch sample"]:
    """The number of `edges` that each value is above. There should be only a few edges."""
    is_above = (values[..., None, :] - edges[..., None]).gt_(0)  # As floats, which a CPU sums sooner than bools.
    return is_above.sum(-2).long()


def interpolate(
    knots: Float[Tensor, "#row knot"], below: Int[Tensor, "row sample"], fraction: Float[Tensor, "row sample"]
) -> Float[Tensor, "row sample"]:
    """Interpolate linearly from the knot `below` to the next. On two cores, `gather` is twice as fast as `take`."""
    knots = knots.expand(len(below), -1)
    return knots.gather(1, below).lerp_(knots[:, 1:].gather(1, below), fraction)


def on_numbers(
    work: Callable[[Tensor, Tensor], Tensor], values: Float[Tensor, " value"], other: Shaped[Tensor, " value"]
) -> Float[Tensor, "*result value"]:
    """Apply elementwise `work` that gives NaN for NaN. A CPU skips the NaN values, which in padded runs are most."""
    if not values.is_cpu or values.requires_grad:
        return work(values, other)
    known = torch.from_numpy(np.flatnonzero(~np.isnan(values.numpy())))
    results = work(take(values, known), take(other, known))
    return results.new_full((*results.shape[:-1], len(values)), torch.nan).index_copy_(-1, known, results)


def rows_covering(needed: Bool[Tensor, " row"]) -> Int[Tensor, " chosen"] | slice:
    """The rows to work on: on a CPU those that are needed, and elsewhere all, since finding them would synchronise."""
    return torch.from_numpy(np.flatnonzero(needed.numpy())) if needed.is_cpu else slice(None)


def running_max_(values: Float[Tensor, "batch step sample"]) -> Float[Tensor, "batch step sample"]:
    """Take the cumulative maximum over the steps, in place."""
    if not values.is_cpu:
        return values.copy_(values.cummax(1).values)
    for before, step in pairwise(values.unbind(1)):
        step.clamp_(min=before)
    return values


def running_sum_(values: Float[Tensor, "batch step sample"]) -> Float[Tensor, "batch step sample"]:
    """Take the cumulative sum over the steps, in place."""
    if not values.is_cpu:
        return values.cumsum_(1)
    for before, step in pairwise(values.unbind(1)):
        step.add_(before)
    return values


def sums_by_group(
    values: Float[Tensor, "row *rest"], group: Int[Tensor, " row"], groups: int
) -> Float[Tensor, "group *rest"]:
    """Each group's sum, added in a fixed order. On CUDA, `index_add` has none, so a seed would not repeat."""
    totals = values.new_zeros(groups, *values.shape[1:])
    return totals.index_add_(0, group, values) if values.is_cpu else totals.index_put_((group,), values, True)


def take(table: Float[Tensor, "row *rest"], index: Int[Tensor, "*batch"]) -> Float[Tensor, "..."]:
    """Return `table[index]` in a third of the time, and with a gradient that is summed in a fixed order."""
    if table.requires_grad and not table.is_cpu:  # On CUDA, `index_select` and `gather` sum gradients in any order.
        return table[index]
    if index.ndim == 1:
        return table.index_select(0, index)
    return table.index_select(0, index.flatten()).view(*index.shape, *table.shape[1:])
