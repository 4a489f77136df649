"""Batched linear algebra that never waits for the device. A failure gives NaN, not an exception."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

_PANEL = 16
_MANY = 8
_WIDEST_SOLVE = 64  # Rows. Beyond this, a CPU inverts a triangle sooner by halves.


def cholesky(matrix: Float[Tensor, "*batch dim dim"]) -> Float[Tensor, "*batch dim dim"]:
    """The lower Cholesky factor, or NaN where the matrix is not positive definite."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    failed = factor.new_ones(()).where(info == 0, torch.nan)[..., None, None]
    return factor * failed if factor.requires_grad else factor.mul_(failed)


def invert_tril(tril: Float[Tensor, "*batch dim dim"]) -> Float[Tensor, "*batch dim dim"]:
    """The inverse of a lower-triangular matrix."""
    dim = tril.shape[-1]
    if dim <= _WIDEST_SOLVE or not tril.is_cpu:
        eye = torch.eye(dim, dtype=tril.dtype, device=tril.device)
        return torch.linalg.solve_triangular(tril, eye, upper=False)
    # A solve spends most of its time on the identity's zeros.
    top, bottom = slice(dim // 2), slice(dim // 2, dim)
    first = invert_tril(tril[..., top, top])
    second = invert_tril(tril[..., bottom, bottom])
    inverse = tril.new_zeros(tril.shape)
    inverse[..., top, top] = first
    inverse[..., bottom, top] = -(second @ tril[..., bottom, top] @ first)
    inverse[..., bottom, bottom] = second
    return inverse


def log_diagonal(tril: Float[Tensor, "*batch dim dim"]) -> Float[Tensor, "*batch dim"]:
    """The logarithms that sum to a triangular matrix's log-determinant."""
    return tril.diagonal(dim1=-2, dim2=-1).log()


def inverse_cholesky(matrix: Float[Tensor, "*batch dim dim"]) -> Float[Tensor, "*batch dim dim"]:
    """The inverse of the lower Cholesky factor, or NaN where the matrix is not positive definite."""
    # On a CPU torch factorises a batch one matrix after another, but multiplies it in parallel.
    is_large = matrix.shape[:-2].numel() >= _MANY and matrix.shape[-1] > _PANEL
    if not (is_large and matrix.is_cpu) or matrix.requires_grad:
        return invert_tril(cholesky(matrix))
    stack = matrix.flatten(0, -3)
    inverse = torch.zeros_like(stack)
    for start in range(0, matrix.shape[-1], _PANEL):
        panel, done = slice(start, start + _PANEL), inverse[:, :start, :start]
        beside = stack[:, panel, :start] @ done.mT
        corner = invert_tril(cholesky(stack[:, panel, panel].baddbmm(beside, beside.mT, alpha=-1)))
        inverse[:, panel, panel], inverse[:, panel, :start] = corner, (-corner @ beside) @ done
    return inverse.view_as(matrix)


def add_up(
    rows: Float[Tensor, "batch row x"], group: Int[Tensor, "batch row"], groups: int
) -> Float[Tensor, "batch group x"]:
    """Each group's sum of rows. On CUDA, `index_add` has no fixed order, and a seed would not repeat."""
    return (_add_by_index if rows.is_cpu else _add_by_product)(rows, group, groups)


def _add_by_index(rows: Tensor, group: Tensor, groups: int) -> Tensor:
    index = group + groups * torch.arange(len(group), device=group.device)[:, None]
    totals = rows.new_zeros(len(group) * groups, rows.shape[-1])
    return totals.index_add_(0, index.flatten(), rows.flatten(0, 1)).unflatten(0, (-1, groups))


def _add_by_product(rows: Tensor, group: Tensor, groups: int) -> Tensor:
    return (group[:, None, :] == torch.arange(groups, device=group.device)[:, None]).to(rows.dtype) @ rows
