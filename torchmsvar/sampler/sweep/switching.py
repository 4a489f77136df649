"""The regimes: the probabilities that govern them, and their paths."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from pyro.distributions import Gamma
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.distributions import hmm
from torchmsvar.noise import standard_uniform
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.blocks import tally


class Chances(NamedTuple):
    """P(regime = k) is in proportion to `transition[previous, k] * weights[period, k]`.

    A Markov chain has equal weights, and a mixture has equal transitions.
    """

    initial: Float[Tensor, "chain state"]
    transition: Float[Tensor, "chain state state"]
    weights: Float[Tensor, "chain period state"]
    """Scaled to a mean of one."""

    @classmethod
    def even(cls, chains: int, data: Sequences, prior: Prior) -> "Chances":
        """Every regime as likely as any other."""
        ones = prior.gram.new_ones(chains, prior.states, prior.states)
        return cls(ones[:, 0] / prior.states, ones / prior.states, ones.new_ones(chains, data.periods, prior.states))


def draw_chances(
    current: Chances, regimes: Int[Tensor, "chain row"], data: Sequences, prior: Prior
) -> tuple[Chances, Bool[Tensor, " chain"]]:
    """Update the regime probabilities given the paths, and say which chains took their proposal."""
    states, always = prior.states, torch.ones_like(regimes[:, 0], dtype=torch.bool)
    if prior.switching == "periodic":
        counts = tally(data.period * states + regimes, data.periods * states).unflatten(1, (-1, states))
        return current._replace(weights=states * _dirichlet(counts, prior)), always

    # A sequence's first regime is counted as a move from one more, imaginary regime.
    origin = regimes.roll(1, 1).masked_fill(data.opens, states)
    counts = tally(origin * states + regimes, (states + 1) * states).unflatten(1, (-1, states))
    drawn = _dirichlet(counts, prior)
    if prior.switching == "free":
        return current._replace(initial=drawn[:, -1], transition=drawn[:, :-1].contiguous()), always

    # A stationary first regime depends on the transitions, so the conjugate draw is only a proposal.
    initial = hmm.stationary(drawn[:, :-1]).clamp(min=hmm.smallest_probability(drawn.dtype))
    log_ratio = (counts[:, -1] * (initial.log() - current.initial.log())).sum(-1)
    accepted = standard_uniform(log_ratio.shape, log_ratio).log() < log_ratio
    return current._replace(
        initial=initial.where(accepted[:, None], current.initial),
        transition=drawn[:, :-1].where(accepted[:, None, None], current.transition),
    ), accepted


def filter_regimes(
    log_likelihood: Float[Tensor, "chain row state"], chances: Chances, data: Sequences, *, scan: bool = False
) -> hmm.Filtered:
    """The forward pass over every chain and sequence."""
    evidence = log_likelihood + chances.weights.log().index_select(1, data.period)
    padded = pad(evidence, (0, 0, 0, 1)).index_select(1, data.grid.flatten()).unflatten(1, data.grid.shape)
    return hmm.filter_forward(
        chances.initial[:, None], chances.transition, padded.transpose(0, 1).contiguous(), scan=scan
    )


def draw_regimes(
    log_likelihood: Float[Tensor, "chain row state"], chances: Chances, data: Sequences, *, scan: bool = False
) -> tuple[Int[Tensor, "chain row"], Float[Tensor, " chain"]]:
    """Draw whole paths by forward filtering, backward sampling. Also gives the marginal log-likelihood."""
    filtered = filter_regimes(log_likelihood, chances, data, scan=scan)
    paths = hmm.sample_backward(filtered.probabilities, chances.transition, scan=scan)
    return paths.transpose(0, 1).flatten(1).index_select(1, data.place), filtered.log_marginal.sum(-1)


def _dirichlet(counts: Int[Tensor, "chain row state"], prior: Prior) -> Float[Tensor, "chain row state"]:
    """Dirichlet draws as normalised gammas, whose kernel, unlike `Dirichlet`'s, exists on the meta device."""
    concentration = counts.to(prior.gram.dtype) + prior.concentration
    gammas = Gamma(concentration, concentration.new_ones(()), validate_args=False).rsample()
    return (gammas / gammas.sum(-1, keepdim=True)).clamp(min=hmm.smallest_probability(gammas.dtype))
