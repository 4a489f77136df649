"""Batched factorisations that never wait for the device. A failure gives NaN, not an exception."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

_PANEL = 32
_MANY = 16


def cholesky(matrix: Float[Tensor, "*batch dim dim"]) -> Float[Tensor, "*batch dim dim"]:
    """The lower Cholesky factor, or NaN where the matrix is not positive definite."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill((info > 0)[..., None, None], torch.nan)


def invert_tril(tril: Float[Tensor, "*batch dim dim"]) -> Float[Tensor, "*batch dim dim"]:
    """The inverse of a lower-triangular matrix."""
    eye = torch.eye(tril.shape[-1], dtype=tril.dtype, device=tril.device)
    return torch.linalg.solve_triangular(tril, eye, upper=False)


def log_diagonal(tril: Float[Tensor, "*batch dim dim"]) -> Float[Tensor, "*batch dim"]:
    """The logarithms that sum to a triangular matrix's log-determinant."""
    return tril.diagonal(dim1=-2, dim2=-1).log()


def divide_by_cholesky(
    rows: Float[Tensor, "*sample_and_batch row dim"], matrix: Float[Tensor, "*batch dim dim"]
) -> Float[Tensor, "*sample_and_batch row dim"]:
    """`rows` times the inverse of the Cholesky factor of `matrix`.

    The matrix is factorised in its own dtype, and the division is done in that of `rows`.
    """
    # On a CPU torch factorises a batch one matrix after another, but multiplies it in parallel.
    many = matrix.shape[:-2].numel() >= _MANY and matrix.shape[:-2] == rows.shape[:-2]
    if matrix.device.type == "cpu" and many and not matrix.requires_grad:
        return _divide(rows.flatten(0, -3), _panels(matrix.flatten(0, -3))).view_as(rows)
    return torch.linalg.solve_triangular(cholesky(matrix).to(rows.dtype), rows, upper=False, left=False)


class _Panel(NamedTuple):
    """Some columns of a Cholesky factor: the inverse of their diagonal block, and what lies below it."""

    inverse: Float[Tensor, "batch width width"]
    below: Float[Tensor, "batch rest width"]


def _panels(matrix: Float[Tensor, "batch dim dim"]) -> list[_Panel]:
    """A left-looking blocked Cholesky factorisation, nearly all of it matrix products."""
    panels: list[_Panel] = []
    for start in range(0, matrix.shape[-1], _PANEL):
        column = matrix[:, start:, start : start + _PANEL].clone()
        height, width = column.shape[-2:]
        for earlier in panels:
            level = earlier.below[:, -height:]
            column.baddbmm_(level, level[:, :width].mT, alpha=-1)
        inverse = invert_tril(cholesky(column[:, :width]))
        panels.append(_Panel(inverse, column[:, width:] @ inverse.mT))
    return panels


def _divide(rows: Float[Tensor, "batch row dim"], panels: list[_Panel]) -> Float[Tensor, "batch row dim"]:
    solved = rows[..., :0]
    for block, panel in zip(reversed(rows.split(_PANEL, -1)), reversed(panels), strict=True):
        rest = torch.baddbmm(block, solved, panel.below.to(rows.dtype), alpha=-1)
        solved = torch.cat([rest @ panel.inverse.to(rows.dtype), solved], -1)
    return solved
