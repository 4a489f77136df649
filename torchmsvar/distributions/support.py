"""The set of covariances, with or without coefficients beside them, and its map from unconstrained vectors."""

import math
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from torchmsvar.distributions.base import full_precision
from torchmsvar.distributions.linalg import cholesky


class EndsInCovariance(constraints.Constraint):
    """Matrices of `dim` rows: `leading` columns of any numbers, then a symmetric positive-definite square.

    Torch has no bijection for its own `positive_definite`, and to register one would change the host program.
    """

    event_dim = 2

    def __init__(self, dim: int, leading: int) -> None:
        self.dim, self.leading = dim, leading

    def check(self, value: Float[Tensor, "*batch dim width"]) -> Bool[Tensor, "*batch"]:
        """Whether each matrix is one."""
        square = value[..., self.leading :]
        scale = square.diagonal(dim1=-2, dim2=-1).abs().sqrt()
        symmetric = (square - square.mT).abs() <= 1e-5 * scale[..., None] * scale[..., None, :]
        return (symmetric & cholesky(square).isfinite()).flatten(-2).all(-1) & value.isfinite().flatten(-2).all(-1)


class _FromVector(Transform):
    """The vector lists the leading columns and a Cholesky factor, whose diagonal is in logs, row by row."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, support: EndsInCovariance) -> None:
        super().__init__()
        self.codomain, self.dim, self.leading = support, support.dim, support.leading

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _FromVector) and (self.dim, self.leading) == (other.dim, other.leading)

    @full_precision
    def _call(self, x: Tensor) -> Tensor:
        free, factor = self._unpack(x)
        tril = factor.tril(-1) + factor.diagonal(dim1=-2, dim2=-1).exp().diag_embed()
        return torch.cat([free, tril @ tril.mT], -1)

    def _inverse(self, y: Tensor) -> Tensor:
        tril = cholesky(y[..., self.leading :])
        factor = tril.tril(-1) + tril.diagonal(dim1=-2, dim2=-1).log().diag_embed()
        return torch.cat([y[..., : self.leading], factor], -1).flatten(-2)[..., self._cells(y)]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        powers = torch.arange(self.dim + 1, 1, -1, dtype=x.dtype, device=x.device)
        return (self._unpack(x)[1].diagonal(dim1=-2, dim2=-1) * powers).sum(-1) + self.dim * math.log(2)

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-1], self.dim, self.leading + self.dim))

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-2], self.dim * self.leading + self.dim * (self.dim + 1) // 2))

    def _cells(self, like: Tensor) -> Tensor:
        row, column = torch.tril_indices(self.dim, self.leading + self.dim, self.leading, device=like.device)
        return row * (self.leading + self.dim) + column

    def _unpack(self, x: Tensor) -> tuple[Tensor, Tensor]:
        shape = self.forward_shape(x.shape)
        matrix = x.new_zeros(shape).flatten(-2).index_copy(-1, self._cells(x), x).view(shape)
        return matrix[..., : self.leading], matrix[..., self.leading :]


biject_to.register(EndsInCovariance, _FromVector)
transform_to.register(EndsInCovariance, _FromVector)
