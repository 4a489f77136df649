"""Giving a fitted regression the columns of a larger one, so that the two can be stacked."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.tensors import padded_tensor
from torchmsvar.sampler.data.series import Scaling
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sampler.posterior.stored import Stored


class Padding(NamedTuple):
    """The new values come last, and are standard normals that nothing depends on. There is always a lag."""

    is_own: Bool[Tensor, " covariate"]
    """Which covariates the regression has."""
    dim: int

    def regressors(self, own_dim: int, count: int) -> Int[Tensor, " regressor"]:
        """Where its `count` regressors go: the intercept, the covariates and any lag."""
        lagged = 1 + len(self.is_own) + torch.arange(own_dim)
        return torch.cat([torch.zeros(1, dtype=torch.long), 1 + self.is_own.nonzero()[:, 0], lagged])[:count]

    def emission(self, own: Float[Tensor, "*batch own_dim own_width"]) -> Float[Tensor, "*batch dim width"]:
        """A whitened regression."""
        own_dim = own.shape[-2]
        regressors = self.regressors(own_dim, own.shape[-1] - own_dim).to(own.device)
        wider = own.new_zeros(*own.shape[:-2], self.dim, 1 + len(self.is_own) + 2 * self.dim)
        wider[..., :own_dim, regressors] = own[..., :-own_dim]
        root = wider[..., -self.dim :]
        root.diagonal(dim1=-2, dim2=-1).fill_(1)
        root[..., :own_dim, :own_dim] = own[..., -own_dim:]
        return wider

    def scalings(self, posterior: Posterior) -> tuple[Scaling, Scaling]:
        """How the values and the covariates are standardised, each as [route, step, column]."""
        stored = Stored.of(posterior)
        count = int(self.is_own.sum())
        is_own = self.is_own.to(stored.loc.device)
        values = padded_tensor(stored.loc[count:], self.dim), padded_tensor(stored.scale[count:], self.dim, fill=1)
        covariates = (
            stored.loc.new_zeros(len(is_own)).masked_scatter(is_own, stored.loc[:count]),
            stored.loc.new_ones(len(is_own)).masked_scatter(is_own, stored.scale[:count]),
        )
        return Scaling(*(each[None, None] for each in values)), Scaling(*(each[None, None] for each in covariates))
