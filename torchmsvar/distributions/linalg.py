"""Batched factorisations that never wait for the device. A failure gives NaN, not an exception."""

import torch
from jaxtyping import Float
from torch import Tensor

_PANEL = 32
_MANY = 8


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


def inverse_cholesky(matrix: Float[Tensor, "*batch dim dim"]) -> Float[Tensor, "*batch dim dim"]:
    """The inverse of the lower Cholesky factor, or NaN where the matrix is not positive definite."""
    # On a CPU torch factorises a batch one matrix after another, but multiplies it in parallel.
    if matrix.device.type != "cpu" or matrix.shape[:-2].numel() < _MANY or matrix.requires_grad:
        return invert_tril(cholesky(matrix))
    stack = matrix.flatten(0, -3)
    inverse = torch.zeros_like(stack)
    for start in range(0, matrix.shape[-1], _PANEL):
        panel, done = slice(start, start + _PANEL), inverse[:, :start, :start]
        beside = stack[:, panel, :start] @ done.mT
        corner = invert_tril(cholesky(stack[:, panel, panel].baddbmm(beside, beside.mT, alpha=-1)))
        inverse[:, panel, panel], inverse[:, panel, :start] = corner, (-corner @ beside) @ done
    return inverse.view_as(matrix)
