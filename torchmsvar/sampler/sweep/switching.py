"""The regimes: the probabilities that govern them, and their paths."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from pyro.distributions import Gamma
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.distributions import hmm
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.settings import Switching
from torchmsvar.sampler.sweep.blocks import tally
from torchmsvar.sampler.sweep.metropolis import accept, per_chain
from torchmsvar.sampler.sweep.roster import Roster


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

    def among(self, roster: Roster) -> "Chances":
        """The same for a roster's slots."""
        if roster.rate == 1:
            return self
        rows, columns = roster.regime[..., None], roster.regime[:, None]
        return Chances(
            self.initial.gather(1, roster.regime),
            self.transition.take_along_dim(rows, 1).take_along_dim(columns, 2),
            self.weights.take_along_dim(columns, 2) * roster.called[:, None],
        )

    def between_neighbours(
        self, regimes: Int[Tensor, "chain row"], row: Int[Tensor, "#chain pick"], data: Sequences
    ) -> Float[Tensor, "chain pick state"]:
        """The prior weight of each regime for some rows, given the regimes before and after them."""
        chain, following = torch.arange(len(regimes), device=row.device)[:, None], (row + 1) % regimes.shape[1]
        entering = self.initial[:, None].where(data.opens[row, None], self.transition[chain, regimes[chain, row - 1]])
        leaving = self.transition.mT[chain, regimes[chain, following]].where(~data.opens[following, None], 1)
        return entering * leaving * self.weights[chain, data.period[row]]


class Tallies(NamedTuple):
    """How often a path chose each regime: in each period, or else after each regime and at a sequence's start."""

    counts: Float[Tensor, "chain origin state"]
    concentration: Float[Tensor, "origin state"]
    switching: Switching

    @classmethod
    def of(cls, regimes: Int[Tensor, "chain row"], data: Sequences, prior: Prior) -> "Tallies":
        """Count."""
        states, periodic = prior.states, prior.switching == "periodic"
        origin = data.period if periodic else regimes.roll(1, 1).masked_fill(data.opens, states)
        concentration = prior.gram.new_full((data.periods if periodic else states + 1, states), prior.concentration)
        concentration.diagonal().add_(0 if periodic else prior.stickiness)
        counts = tally(origin * states + regimes, concentration.numel()).unflatten(1, concentration.shape)
        return cls(counts.to(concentration.dtype), concentration, prior.switching)

    def log_marginal(self) -> Float[Tensor, " chain"]:
        """The path's log probability with the chances integrated out. A stationary first regime is left out of it."""
        prior, after = self.concentration, self.counts + self.concentration
        by_origin = (after.lgamma() - prior.lgamma()).sum(-1) - after.sum(-1).lgamma() + prior.sum(-1).lgamma()
        return self._over_free_origins(by_origin)

    def log_opening(self, chances: Chances) -> Float[Tensor, " chain"]:
        """What `log_marginal` leaves out."""
        return (self.counts[:, -1] * chances.initial.log()).sum(-1) * (self.switching == "stationary")

    def mean(self, like: Chances) -> Chances:
        """The expected chances, with the first regime taken as free."""
        return self._as_chances(self.counts + self.concentration, like)

    def draw(self, like: Chances) -> Chances:
        """The conjugate draw. With a stationary first regime, which depends on the transitions, it is a proposal."""
        concentration = self.counts + self.concentration
        # `Gamma`'s kernel, unlike `Dirichlet`'s, exists on the meta device.
        gammas = Gamma(concentration, concentration.new_ones(()), validate_args=False).rsample()
        return self._settled(self._as_chances(gammas, like))

    def walk(
        self, chances: Chances, steps: Float[Tensor, "chain origin state"]
    ) -> tuple[Chances, Float[Tensor, " chain"]]:
        """The chances with steps added to their logarithms, and their log prior density on that scale."""
        periodic = self.switching == "periodic"
        old = chances.weights if periodic else torch.cat([chances.transition, chances.initial[:, None]], 1)
        logs = (old.log() + steps).log_softmax(-1)
        log_prior = self._over_free_origins((self.concentration * logs).sum(-1))
        return self._settled(self._as_chances(logs.exp(), chances)), log_prior

    def _over_free_origins(self, terms: Float[Tensor, "chain origin"]) -> Float[Tensor, " chain"]:
        return terms[:, : -1 if self.switching == "stationary" else None].sum(-1)

    def _settled(self, chances: Chances) -> Chances:
        if self.switching != "stationary":
            return chances
        return chances._replace(initial=_at_least_possible(hmm.stationary(chances.transition)))

    def _as_chances(self, weights: Float[Tensor, "chain origin state"], like: Chances) -> Chances:
        shares = _at_least_possible(weights / weights.sum(-1, keepdim=True))
        if self.switching == "periodic":
            return like._replace(weights=shares.shape[-1] * shares)
        return like._replace(initial=shares[:, -1], transition=shares[:, :-1].contiguous())


def draw_chances(current: Chances, tallies: Tallies) -> tuple[Chances, Bool[Tensor, " chain"]]:
    """Update the regime probabilities given the paths, and say which chains took their proposal."""
    drawn = tallies.draw(current)
    accepted = accept(tallies.log_opening(drawn) - tallies.log_opening(current))
    return per_chain(accepted, drawn, current), accepted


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


def _at_least_possible(chances: Tensor) -> Tensor:
    return chances.clamp(min=hmm.smallest_probability(chances.dtype))
