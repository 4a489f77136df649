"""The matrix-normal distribution."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float
from pyro.distributions import constraints
from torch import Tensor

from torchmsvar.devices.noise import standard_normal
from torchmsvar.distributions.base import BatchedDistribution, full_precision
from torchmsvar.distributions.linalg import cholesky, log_diagonal


class MatrixNormal(BatchedDistribution):
    """Gaussian matrices with Cov(X[i, j], X[k, l]) = row_covariance[i, k] * column_covariance[j, l].

    Each argument owns its last two axes, and the axes before them broadcast.
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.independent(constraints.real, 2),
        "row_covariance": constraints.positive_definite,
        "column_covariance": constraints.positive_definite,
    }
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    @full_precision
    def __init__(
        self,
        loc: Float[Tensor, "*#batch row column"],
        row_covariance: Float[Tensor, "*#batch row row"],
        column_covariance: Float[Tensor, "*#batch column column"],
        validate_args: bool | None = None,
    ) -> None:
        self.loc, self.row_covariance, self.column_covariance = loc, row_covariance, column_covariance
        batch = torch.broadcast_shapes(loc.shape[:-2], row_covariance.shape[:-2], column_covariance.shape[:-2])
        super().__init__(batch, loc.shape[-2:], validate_args)

    @property
    def mean(self) -> Float[Tensor, "*batch row column"]:
        """The mean."""
        return self.loc.expand(self.shape())

    @full_precision
    def rsample(self, sample_shape: Sequence[int] = ()) -> Float[Tensor, "*sample_and_batch row column"]:
        """Draw matrices."""
        noise = standard_normal(self.shape(torch.Size(sample_shape)), self.loc)
        return self.loc + cholesky(self.row_covariance) @ noise @ cholesky(self.column_covariance).mT

    @full_precision
    def log_prob(self, value: Float[Tensor, "*sample_and_batch row column"]) -> Float[Tensor, "*sample_and_batch"]:
        """The log density of matrices."""
        if self._validate_args:
            self._validate_sample(value)
        rows, columns = self.event_shape
        row_tril, column_tril = cholesky(self.row_covariance), cholesky(self.column_covariance)
        white = torch.linalg.solve_triangular(row_tril, value - self.loc, upper=False)
        white = torch.linalg.solve_triangular(column_tril, white.mT, upper=False)
        log_scale = columns * log_diagonal(row_tril).sum(-1) + rows * log_diagonal(column_tril).sum(-1)
        return self._over_batch(
            -(white.square().sum((-2, -1)) + rows * columns * math.log(2 * math.pi)) / 2 - log_scale
        )
