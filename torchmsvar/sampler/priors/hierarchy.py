"""The pooled prior: regimes lie near a common regression, whose coefficients lie near their group's mean.

The common regression, the groups' means and precisions, and how near the regimes lie are all unknown, and are sampled.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.distributions.linalg import cholesky, invert_tril, log_diagonal
from torchmsvar.distributions.mniw import log_normaliser
from torchmsvar.sampler.priors.groups import PriorGroups

_RIDGE = 0.1  # Of a regressor's variance. Collinear regressors would leave some slopes with no prior at all.
_STRENGTH_SHARES = (0.1, 10.0, 1.0)  # Of `sampler.strength`: for a regime's level, its slopes and its covariance.
_LEAST_LEVEL_ROWS = 5.0  # Under the weakest strength, an empty regime's level still lies among the data.


class Common(NamedTuple):
    """Each chain's common regression, and the MNIW prior that it gives every regime."""

    residual: Float[Tensor, "chain dim width"]
    """Takes a row to each value's residual: minus the coefficients, and one at the value itself."""
    noise: Float[Tensor, "chain dim"]
    """The variance of each residual."""
    group_precision: Float[Tensor, "chain group"]
    weights: Float[Tensor, "chain 3"]
    """How many rows the prior is worth to a regime's level, to its slopes and to its covariance."""
    gram: Float[Tensor, "chain 1 width width"]
    df: Float[Tensor, " chain"]
    root: Float[Tensor, "chain 1 width width"]
    log_normaliser: Float[Tensor, "chain 1"]


class Hierarchy(NamedTuple):
    """What is fixed of the pooled prior."""

    columns: tuple[Int[Tensor, " _column"], ...]
    """Those that each value is regressed on."""
    group: Int[Tensor, "dim width"]
    is_grouped: Bool[Tensor, "dim width"]
    """False for the intercepts, and where there is no coefficient."""
    group_size: Float[Tensor, " group"]
    rows: int
    whitener: Float[Tensor, "regressor width"]
    """Takes a row to a one and its regressors, centred and whitened."""
    estimate: Float[Tensor, "dim width"]
    """A whitened point estimate of the common regression, which the chains start from."""
    least_noise: float
    strength: float | None
    """The prior's weight as a multiple of the rows, if it is not learnt."""
    coefficient_prior: Float[Tensor, "2 dim width"] | None = None
    """The mean and standard deviation of each of `Common.residual`, if the groups are not sampled."""

    @classmethod
    def of(
        cls,
        groups: PriorGroups,
        rows: Float[Tensor, "row width"],
        estimate: Float[Tensor, "dim width"],
        least_noise: float,
        strength: float | None,
    ) -> "Hierarchy":
        """From rows whose holes are filled."""
        dim, device = len(estimate), rows.device
        regressors = rows[:, :-dim]
        moments = regressors.T @ regressors / len(rows)
        moments.diagonal()[1:] += _RIDGE
        return cls(
            columns=tuple(used.nonzero()[:, 0].to(device) for used in groups.is_used),
            group=groups.group.to(device),
            is_grouped=groups.is_grouped.to(device),
            group_size=groups.sizes.to(rows),
            rows=len(rows),
            whitener=pad(invert_tril(cholesky(moments)), (0, dim)),
            estimate=estimate,
            least_noise=least_noise,
            strength=strength,
        )

    @property
    def estimated_noise(self) -> Float[Tensor, " dim"]:
        """The variance of each value's residual under the point estimate."""
        return self.estimate.diagonal(len(self.whitener)) ** -2

    def start(self, chains: int) -> Common:
        """The point estimate. Weights that are learnt start at a row for each value."""
        noise = self.estimated_noise
        weights = noise.new_full((3,), len(noise))
        if self.strength:
            weights = self.strength * self.rows * noise.new_tensor(_STRENGTH_SHARES)
            weights[0] += _LEAST_LEVEL_ROWS
        own = self.estimate * noise.sqrt()[:, None], noise, torch.ones_like(self.group_size), weights
        return self.common(*(each.expand(chains, *each.shape).contiguous() for each in own))

    def basis(self, residual: Float[Tensor, "chain dim width"]) -> Float[Tensor, "chain width width"]:
        """Takes a row to the terms in which the regimes' deviations are independent: whitened regressors, residuals."""
        return torch.cat([self.whitener.expand(len(residual), -1, -1), residual], 1)

    def common(
        self,
        residual: Float[Tensor, "chain dim width"],
        noise: Float[Tensor, "chain dim"],
        group_precision: Float[Tensor, "chain group"],
        weights: Float[Tensor, "chain 3"],
    ) -> Common:
        """Add the regimes' prior. Its mean is the common regression, in the coefficients and the inverse covariance."""
        dim = noise.shape[1]
        level, slopes, covariance = weights.split(1, 1)
        df = covariance + dim + 1
        precision = torch.cat([level, slopes.expand(-1, len(self.whitener) - 1), df * noise], 1)
        root = (self.basis(residual) * precision.rsqrt()[..., None])[:, None]
        tril = invert_tril(root)
        normaliser = log_normaliser(log_diagonal(root), df, dim)
        return Common(residual, noise, group_precision, weights, tril @ tril.mT, df[:, 0], root, normaliser)
