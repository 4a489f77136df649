"""Posterior draws in the form that conditioning needs, and the filter over steps that are over."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.distributions import hmm
from torchmsvar.distributions.linalg import invert_tril, log_diagonal
from torchmsvar.sampler.data.series import Scaling
from torchmsvar.sampler.posterior.posterior import Posterior, Stored
from torchmsvar.sampler.sweep.emission import log_likelihood


class Draws(NamedTuple):
    """A few draws of the parameters. The regressions are whitened, and apply to standardised columns."""

    emission: Float[Tensor, "draw state dim width"]
    lag: Float[Tensor, "draw dim state*dim"]
    """The columns of `emission` that multiply the previous step. Zero if there are none."""
    colour: Float[Tensor, "draw dim state dim"]
    """The transposed Cholesky factors of the covariances, side by side."""
    log_precision: Float[Tensor, "draw state dim"]
    """Minus the log standard deviation of each value given those before it."""
    initial: Float[Tensor, "draw state"]
    transition: Float[Tensor, "draw state state"]
    log_weights: Float[Tensor, "draw period state"]
    values: Scaling
    covariates: Scaling
    wide: torch.dtype
    """The dtype of factorisations and of the filter."""

    @classmethod
    def of(cls, posterior: Posterior, most: int, wide: torch.dtype) -> "Draws":
        """Up to `most` draws, spread evenly over the chains and sweeps."""
        stored = Stored.of(posterior)
        total, dim = posterior.initial.shape[:2].numel(), stored.emission.shape[-2]
        count = min(most, total)
        chosen = (2 * torch.arange(count, device=posterior.initial.device) + 1) * total // (2 * count)
        emission, *chances = (
            tensor.flatten(0, 1)[chosen if count < total else slice(None)]
            for tensor in (stored.emission, posterior.initial, posterior.transition, posterior.period_weights)
        )
        initial, transition, weights = (chance.clamp(min=hmm.smallest_probability(chance.dtype)) for chance in chances)
        lag = emission[..., 1 + len(stored.loc) - dim : -dim]
        return cls(
            emission=emission,
            lag=pad(lag, (0, dim - lag.shape[-1])).flatten(1, 2).mT.contiguous(),
            colour=invert_tril(emission[..., -dim:]).permute(0, 3, 1, 2).contiguous(),
            log_precision=log_diagonal(emission[..., -dim:]),
            initial=initial,
            transition=transition,
            log_weights=weights.log(),
            values=Scaling(stored.loc[-dim:], stored.scale[-dim:]),
            covariates=Scaling(stored.loc[:-dim], stored.scale[:-dim]),
            wide=wide,
        )

    def rows(
        self,
        covariates: Float[Tensor, "*batch covariate"],
        previous: Float[Tensor, "*batch dim"],
        values: Float[Tensor, "*batch dim"],
    ) -> Float[Tensor, "*batch width"]:
        """The standardised rows that `emission` multiplies, with zero, the mean, for NaN."""
        lagged = self.values.apply(previous)[
            ..., : self.emission.shape[-1] - 1 - covariates.shape[-1] - values.shape[-1]
        ]
        parts = [torch.ones_like(values[..., :1]), self.covariates.apply(covariates), lagged, self.values.apply(values)]
        return torch.cat(parts, -1).nan_to_num(0.0)


def advance(
    draws: Draws,
    chances: Float[Tensor, "draw state"],
    previous: Float[Tensor, " dim"],
    values: Float[Tensor, "step dim"],
    covariates: Float[Tensor, "step covariate"],
    period: Int[Tensor, " step"],
) -> Float[Tensor, "step draw state"]:
    """From P(regime) at the first of some steps, give P(regime) at the step after each.

    This is exact for whole steps. A step with a hole is taken to say nothing about its regime, and
    the hole is set to the mean where it is a lag. The sums are in the wide dtype, so that the result does
    not depend on how a sequence is cut into calls.
    """
    wide = draws.wide
    if chances.shape[-1] == 1:
        return chances.expand(len(values), -1, -1)
    rows = draws.rows(covariates, torch.cat([previous[None], values[:-1]]), values).to(wide)
    evidence = log_likelihood(rows[None], draws.emission.to(wide)).masked_fill(values.isnan().any(-1)[:, None], 0)
    evidence = (evidence + draws.log_weights[:, period]).transpose(0, 1)[:, :, None].contiguous()
    transition = draws.transition.to(wide)
    filtered = hmm.filter_forward(chances.to(wide)[:, None], transition, evidence).probabilities
    return (filtered @ transition)[:, :, 0]
