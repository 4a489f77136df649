"""The Gibbs sampler: a state, how it starts, and one sweep."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.blocks import tally
from torchmsvar.sampler.sweep.emission import emission_posterior, log_likelihood
from torchmsvar.sampler.sweep.missing import draw_missing
from torchmsvar.sampler.sweep.switching import Chances, draw_chances, draw_regimes


class State(NamedTuple):
    """All that one sweep hands to the next. The regressions are drawn anew from it."""

    sweep: int
    regimes: Int[Tensor, "chain row"]
    fills: Float[Tensor, "chain hole"]
    chances: Chances


class SweepInfo(NamedTuple):
    """What one sweep drew and did. A numerical failure shows as a log-likelihood that is not finite."""

    emission: Float[Tensor, "chain state dim width"]
    log_likelihood: Float[Tensor, " chain"]
    moved: Float[Tensor, " chain"]
    in_use: Int[Tensor, " chain"]
    accepted: Bool[Tensor, " chain"]


def init(chains: int, data: Sequences, prior: Prior) -> State:
    """Start each chain from its own random regimes, with every hole at the mean."""
    regimes = hmm.choose(data.rows.new_ones(chains, len(data.rows), prior.states))
    return State(0, regimes, data.rows.new_zeros(chains, data.holes), Chances.even(chains, data, prior))


def sweep(state: State, data: Sequences, prior: Prior, *, scan: bool = False) -> tuple[State, SweepInfo]:
    """Update every chain once."""
    rows = data.filled(state.fills)
    emission = emission_posterior(rows, state.regimes, prior).rsample_whitened()
    chances, accepted = draw_chances(state.chances, state.regimes, data, prior)
    regimes, log_marginal = draw_regimes(log_likelihood(rows, emission), chances, data, scan=scan)
    fills, regimes = draw_missing(state.fills, regimes, emission, chances, data, state.sweep)

    moved = (regimes != state.regimes).to(rows.dtype).mean(-1)
    in_use = (tally(regimes, prior.states) > 0).sum(-1)
    return State(state.sweep + 1, regimes, fills, chances), SweepInfo(emission, log_marginal, moved, in_use, accepted)
