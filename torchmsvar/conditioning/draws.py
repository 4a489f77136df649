"""Posterior draws in the form that conditioning needs, and the filter over steps that are over."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.conditioning.evidence import Observations
from torchmsvar.conditioning.padding import Padding
from torchmsvar.distributions import ffbs, hmm
from torchmsvar.distributions.linalg import invert_tril, log_diagonal
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sampler.posterior.stored import Stored


class Draws(NamedTuple):
    """A few draws of the parameters. The regressions are whitened, and apply to standardised columns."""

    emission: Float[Tensor, "route draw state dim width"]
    lag: Float[Tensor, "route draw dim state*dim"]
    """The columns of `emission` that multiply the previous step."""
    colour: Float[Tensor, "route draw dim state dim"]
    """The transposed Cholesky factors of the covariances, side by side."""
    log_precision: Float[Tensor, "route draw state dim"]
    """Minus the log standard deviation of each value given those before it."""
    initial: Float[Tensor, "route draw state"]
    transition: Float[Tensor, "route draw state state"]
    log_weights: Float[Tensor, "route period draw state"]
    wide: torch.dtype
    """The dtype of factorisations and of the filter."""
    reach: float = torch.inf
    """The most that a sample moves from its start. Under an explosive regime, it would grow from step to step."""

    @classmethod
    def of(cls, posterior: Posterior, padding: Padding, most: int, wide: torch.dtype) -> "Draws":
        """Up to `most` draws, spread evenly over the chains and sweeps, as a stack of one route."""
        stored = Stored.of(posterior)
        chosen = stored.spread(most)
        every = stored.emission, stored.initial, stored.transition, stored.period_weights
        emission, *switching = (tensor.flatten(0, 1)[chosen][None] for tensor in every)
        initial, transition, weights = map(hmm.at_least_possible, switching)
        emission = padding.emission(emission)
        dim = padding.dim
        return cls(
            emission=emission,
            lag=emission[..., -2 * dim : -dim].flatten(2, 3).mT.contiguous(),
            colour=invert_tril(emission[..., -dim:]).permute(0, 1, 4, 2, 3).contiguous(),
            log_precision=log_diagonal(emission[..., -dim:]),
            initial=initial,
            transition=transition,
            log_weights=weights.log().transpose(1, 2).contiguous(),
            wide=wide,
        )

    def whiten(self, rows: Float[Tensor, "batch step width"]) -> Float[Tensor, "batch step draw state dim"]:
        """Each row's whitened residual under every draw and regime."""
        return torch.einsum("bsw,bdkiw->bsdki", rows, self.emission)

    def log_likelihood(self, evidence: Observations) -> Float[Tensor, "batch step draw state"]:
        """That of each step, less a constant, with the mean for what is unseen."""
        distance = torch.linalg.vector_norm(self.whiten(evidence.rows(evidence.values)), dim=-1).square_()
        return self.log_precision.sum(-1)[:, None] - distance / 2

    def of_period(self, evidence: Observations) -> Float[Tensor, "batch step draw state"]:
        """The log of each regime's weight in each step's period."""
        route = torch.arange(len(self.log_weights), device=self.log_weights.device)
        return self.log_weights[route[:, None], evidence.period]


def predict_regimes(
    draws: Draws, day: Observations, dim: Int[Tensor, " batch"]
) -> Float[Tensor, "batch step draw state"]:
    """P(regime) at each step of some whole sequences, given the steps before it. Each has `dim` values of its own.

    This is exact after whole steps. A step with a hole is taken to say nothing about its regime, and
    the hole is set to the mean where it is a lag.
    """
    batch = len(day.values)
    has_hole = (~day.values.isnan()).sum(-1) < dim[:, None]
    fit = draws.log_likelihood(day).masked_fill_(has_hole[..., None, None], 0) + draws.of_period(day)
    # To the filter, each draw of each sequence is a chain.
    initial = draws.initial.to(draws.wide).expand(batch, -1, -1).flatten(0, 1)[:, None]
    transition = draws.transition.to(draws.wide).expand(batch, -1, -1, -1).flatten(0, 1)
    model = ffbs.HiddenMarkov(initial, transition[:, None, None], fit.transpose(1, 2).flatten(0, 1)[:, None])
    filtered = ffbs.filter_forward(model).probabilities[:, 0]
    predicted = torch.cat([initial, filtered[:, :-1] @ transition], 1)
    return predicted.unflatten(0, (batch, -1)).transpose(1, 2)
