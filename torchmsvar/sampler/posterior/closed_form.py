"""A route's posterior of one regime, kept as a distribution and not as draws. It is as large as a few of those."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from pyro.distributions import Gamma
from torch import Tensor

from torchmsvar.devices.noise import standard_normal
from torchmsvar.distributions.linalg import cholesky, inverse_cholesky, invert_tril
from torchmsvar.distributions.mniw import MatrixNormalInverseWishart
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior

_PRIOR_ROWS_PER_HOLE = 10  # In the column that has most.
_LEAST_FREEDOM = 0.1  # The share of the rows that is left for the noise, however many the coefficients.


class Conjugate(NamedTuple):
    """The posterior under a fixed prior, which is matrix-normal inverse-Wishart.

    With holes it is a mixture of such, over what the holes hold. That is kept as the one with the mean Gram matrix,
    but only where the prior far outweighs the holes, so that next to nothing of the spread is lost.
    """

    packed: Float[Tensor, " entry"]
    """The lower triangle of the Gram matrix's Cholesky factor, row by row."""
    df: Float[Tensor, ""]

    @staticmethod
    def suits(data: Sequences, prior: Prior) -> bool:
        """Whether the holes are few enough."""
        return _PRIOR_ROWS_PER_HOLE * int(data.missing.sum(0).max()) <= float(prior.df)

    @classmethod
    def of(cls, data: Sequences, prior: Prior, fills: Float[Tensor, "chain hole"]) -> "Conjugate":
        """From some draws of the holes."""
        rows = data.filled(fills).to(prior.gram.dtype)
        tril = cholesky(prior.gram[0, 0] + (rows.mT @ rows).mean(0)).to(data.rows.dtype)
        return cls(pack_triangle(tril), prior.df[0].to(tril).cpu() + len(data.rows))

    def moments(
        self, dim: int, wide: torch.dtype
    ) -> tuple[Float[Tensor, "dim width"], Float[Tensor, "regressor regressor"]]:
        """The posterior mean, whitened, and the coefficients' covariance over the columns."""
        root = invert_tril(_unpack_triangle(self.packed, wide))
        return root[-dim:] * (float(self.df) - dim - 1) ** 0.5, root[:-dim, :-dim].T @ root[:-dim, :-dim]

    def draw(self, shape: torch.Size, dim: int) -> Float[Tensor, "*shape dim width"]:
        """Independent whitened regressions, on the CPU."""
        root = invert_tril(_unpack_triangle(self.packed, torch.float64))
        return MatrixNormalInverseWishart.from_root(root, self.df.cpu(), dim).rsample_whitened(shape)


class Equationwise(NamedTuple):
    """The common regression's posterior, given its groups' priors: a normal inverse-gamma for each equation.

    An equation counts only the rows in which its own value is known. Holes among its regressors have one draw, and
    a column with holes counts for less.
    """

    packed: Float[Tensor, " entry"]
    """The lower triangle of the Cholesky factor of the rows' mean u u', row by row."""
    mean: Float[Tensor, "dim width"]
    """Whitened by the noise to expect on new rows, which includes the error of the coefficients."""
    prior_sd: Float[Tensor, "dim width"]
    """Each coefficient's. It is zero where there is none."""
    known_rows: Float[Tensor, " dim"]

    def moments(
        self, dim: int, wide: torch.dtype
    ) -> tuple[Float[Tensor, "dim width"], Float[Tensor, "regressor regressor"]]:
        """As `Conjugate.moments`. The mean's noise already allows for the coefficients."""
        regressors = self.mean.shape[1] - dim
        return self.mean.to(wide), self.mean.new_zeros(regressors, regressors, dtype=wide)

    def draw(self, shape: torch.Size, dim: int) -> Float[Tensor, "*shape dim width"]:
        """Independent whitened regressions, on the CPU."""
        return self.factorised(torch.device("cpu")).draw(shape.numel()).unflatten(0, shape)

    def factorised(self, device: torch.device) -> "Factorised":
        """What draws need, on a device."""
        mean, prior_sd, known_rows = (each.cpu().double() for each in self[1:])
        tril = _unpack_triangle(self.packed, torch.float64)
        moments = tril @ tril.T
        new_noise = mean.diagonal(mean.shape[1] - len(mean)) ** -2
        sd, columns = prior_sd.topk(int((prior_sd > 0).sum(1).max()))
        colour = self.mean.new_zeros(*columns.shape, columns.shape[1], device="cpu")
        freedom = known_rows.clone()
        for value, count in enumerate((sd > 0).sum(1).tolist()):
            own, own_sd = columns[value, :count], sd[value, :count]
            precision = moments[own][:, own] * own_sd.outer(own_sd) * known_rows[value] / new_noise[value]
            root = inverse_cholesky(precision + torch.eye(count, dtype=precision.dtype))
            colour[value, :count, :count] = root * own_sd
            freedom[value] -= count - root.square().sum()
        freedom = freedom.maximum(_LEAST_FREEDOM * known_rows)
        # Cross-validation's noise is the rows' own, times rows / freedom.
        scale = known_rows / freedom.square()
        narrow = (each.to(device, self.mean.dtype) for each in (mean, colour, freedom, scale))
        return Factorised(columns.to(device), *narrow)


class Factorised(NamedTuple):
    """An `Equationwise` posterior, ready to be drawn from."""

    columns: Int[Tensor, "dim column"]
    mean: Float[Tensor, "dim width"]
    colour: Float[Tensor, "dim column column"]
    """Takes standard normals to the errors of an equation's coefficients."""
    freedom: Float[Tensor, " dim"]
    scale: Float[Tensor, " dim"]
    """A residual's precision is a chi-square with `freedom` times this, over that of `mean`."""

    def draw(self, count: int) -> Float[Tensor, "count dim width"]:
        """Independent whitened regressions."""
        dim, width = self.mean.shape
        precision = Gamma(self.freedom / 2, 0.5 / self.scale, validate_args=False).sample((count,))
        errors = standard_normal((dim, count, self.columns.shape[1]), self.mean) @ self.colour
        whitened = errors.transpose(0, 1) * self.mean.diagonal(width - dim)[:, None]
        spread = self.mean.new_zeros(count, dim, width).scatter(2, self.columns.expand(count, -1, -1), whitened)
        return spread.addcmul_(precision.sqrt()[..., None], self.mean)


ClosedForm = Conjugate | Equationwise


def pack_triangle(tril: Float[Tensor, "width width"]) -> Float[Tensor, " entry"]:
    """The lower triangle, row by row, on the CPU."""
    return tril.cpu()[torch.ones(tril.shape, dtype=torch.bool).tril_()]


def _unpack_triangle(packed: Float[Tensor, " entry"], dtype: torch.dtype) -> Float[Tensor, "width width"]:
    width = math.isqrt(2 * len(packed))
    is_lower = torch.ones(width, width, dtype=torch.bool).tril_()
    return torch.zeros(width, width, dtype=dtype).masked_scatter_(is_lower, packed.cpu().to(dtype))
