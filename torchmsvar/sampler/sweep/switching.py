"""The probabilities that govern the regimes, and their conjugate update."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.distributions.dirichlet import SparseDirichlet
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.settings import Switching
from torchmsvar.sampler.sweep.active_set import ActiveSet
from torchmsvar.sampler.sweep.blocks import count_each
from torchmsvar.sampler.sweep.metropolis import accept, per_chain


class SwitchingParameters(NamedTuple):
    """P(regime = k) is in proportion to `transition[previous, k] * exp(coef[previous, k] @ x) * weights[period, k]`.

    A Markov chain has equal weights, and a mixture has equal transitions. x is the row's transition covariates.
    """

    initial: Float[Tensor, "chain state"]
    transition: Float[Tensor, "chain state state"]
    weights: Float[Tensor, "chain period state"]
    """Scaled to a mean of one."""
    coef: Float[Tensor, "chain state state covariate"]

    @classmethod
    def even(cls, chains: int, data: Sequences, prior: Prior) -> "SwitchingParameters":
        """Every regime as likely as any other."""
        states = prior.states
        transition = prior.gram.new_full((chains, states, states), 1 / states)
        coef = transition.new_zeros(chains, states, states, data.transition_covariates.shape[1])
        return cls(transition[:, 0].clone(), transition, transition.new_ones(chains, data.periods, states), coef)

    @property
    def has_covariates(self) -> bool:
        """Whether the transitions differ from row to row."""
        return self.coef.shape[-1] > 0

    def among(self, active: ActiveSet) -> "SwitchingParameters":
        """The same for the slots of an active set. With transition covariates, that has every regime."""
        if active.rate == 1:
            return self
        rows, columns = active.regime[..., None], active.regime[:, None]
        return self._replace(
            initial=self.initial.gather(1, active.regime),
            transition=self.transition.take_along_dim(rows, 1).take_along_dim(columns, 2),
            weights=self.weights.take_along_dim(columns, 2) * active.is_active[:, None],
        )

    def leaving(
        self, origin: Int[Tensor, "chain row"], covariates: Float[Tensor, "#chain row covariate"]
    ) -> Float[Tensor, "chain row state"]:
        """The probability of each regime after `origin`."""
        chain = torch.arange(len(origin), device=origin.device)[:, None]
        if not self.has_covariates:
            return self.transition[chain, origin]
        return hmm.tilted(self.transition[chain, origin], self.coef[chain, origin], covariates[..., None, :])

    def between_neighbours(
        self, regimes: Int[Tensor, "chain row"], row: Int[Tensor, "#chain pick"], data: Sequences
    ) -> Float[Tensor, "chain pick state"]:
        """The prior weight of each regime for some rows, given the regimes before and after them."""
        chain = torch.arange(len(regimes), device=row.device)[:, None]
        following = (row + 1) % regimes.shape[1]
        entering = self.leaving(regimes[chain, row - 1], data.transition_covariates[row])
        entering = self.initial[:, None].where(data.opens[row, None], entering)
        onward = self._entering(regimes[chain, following], data.transition_covariates[following])
        return entering * onward.where(~data.opens[following, None], 1) * self.weights[chain, data.period[row]]

    def log_path(self, regimes: Int[Tensor, "chain row"], data: Sequences) -> Float[Tensor, " chain"]:
        """The log probability of the paths."""
        entering = self.leaving(regimes.roll(1, 1), data.transition_covariates)
        probabilities = self.initial[:, None].where(data.opens[:, None], entering) * self.weights[:, data.period]
        return probabilities.gather(2, regimes[..., None]).log().sum((1, 2))

    def _entering(
        self, regime: Int[Tensor, "chain row"], covariates: Float[Tensor, "#chain row covariate"]
    ) -> Float[Tensor, "chain row state"]:
        """The probability of `regime` after each one."""
        if not self.has_covariates:
            return self.transition.mT[torch.arange(len(regime), device=regime.device)[:, None], regime]
        every = hmm.tilted(self.transition[:, None], self.coef[:, None], covariates[..., None, None, :])
        return every.take_along_dim(regime[..., None, None], -1)[..., 0]


class TransitionCounts(NamedTuple):
    """How often a path chose each regime: in each period, or else after each regime and at a sequence's start."""

    counts: Float[Tensor, "chain origin state"]
    concentration: Float[Tensor, "origin state"]
    switching: Switching

    @classmethod
    def of(cls, regimes: Int[Tensor, "chain row"], data: Sequences, prior: Prior) -> "TransitionCounts":
        """Count."""
        states, periodic = prior.states, prior.switching == "periodic"
        origin = data.period if periodic else origins(regimes, data, states)
        concentration = prior.gram.new_full((data.periods if periodic else states + 1, states), prior.concentration)
        concentration.diagonal().add_(0 if periodic else prior.stickiness)
        counts = count_each(origin * states + regimes, concentration.numel()).unflatten(1, concentration.shape)
        return cls(counts.to(concentration.dtype), concentration, prior.switching)

    def log_marginal(self) -> Float[Tensor, " chain"]:
        """The path's log probability with the parameters integrated out. A stationary first regime is left out."""
        prior, after = self.concentration, self.counts + self.concentration
        by_origin = (after.lgamma() - prior.lgamma()).sum(-1) - after.sum(-1).lgamma() + prior.sum(-1).lgamma()
        return self._over_free_origins(by_origin)

    def log_initial(self, switching: SwitchingParameters) -> Float[Tensor, " chain"]:
        """What `log_marginal` leaves out."""
        return (self.counts[:, -1] * switching.initial.log()).sum(-1) * (self.switching == "stationary")

    def mean(self, like: SwitchingParameters) -> SwitchingParameters:
        """The expected parameters, with the first regime taken as free."""
        return self._as_parameters(self.counts + self.concentration, like)

    def draw(self, like: SwitchingParameters, rates: Tensor | float = 1.0) -> SwitchingParameters:
        """The conjugate draw. With a stationary first regime, which depends on the transitions, it is a proposal.

        A Dirichlet draw is of gammas, normalised. Transition covariates give those gammas unequal `rates`.
        """
        shares = SparseDirichlet(self.counts + self.concentration, validate_args=False).sample()
        return self._with_stationary_start(self._as_parameters(shares / rates, like))

    def shares(self, switching: SwitchingParameters) -> Float[Tensor, "chain origin state"]:
        """The probabilities of the choices that are counted."""
        if self.switching == "periodic":
            return switching.weights / switching.weights.shape[-1]
        return torch.cat([switching.transition, switching.initial[:, None]], 1)

    def log_prior(self, switching: SwitchingParameters) -> Float[Tensor, " chain"]:
        """The prior's log density for the logarithms of the probabilities, up to a constant."""
        return self._over_free_origins((self.concentration * self.shares(switching).log()).sum(-1))

    def shifted(
        self, switching: SwitchingParameters, steps: Float[Tensor, "chain origin state"]
    ) -> SwitchingParameters:
        """The probabilities with steps added to their logarithms."""
        weights = (self.shares(switching).log() + steps).softmax(-1)
        return self._with_stationary_start(self._as_parameters(weights, switching))

    def _over_free_origins(self, terms: Float[Tensor, "chain origin"]) -> Float[Tensor, " chain"]:
        return terms[:, : -1 if self.switching == "stationary" else None].sum(-1)

    def _with_stationary_start(self, switching: SwitchingParameters) -> SwitchingParameters:
        if self.switching != "stationary":
            return switching
        return switching._replace(initial=hmm.at_least_possible(hmm.stationary(switching.transition)))

    def _as_parameters(
        self, weights: Float[Tensor, "chain origin state"], like: SwitchingParameters
    ) -> SwitchingParameters:
        shares = hmm.at_least_possible(weights / weights.sum(-1, keepdim=True))
        if self.switching == "periodic":
            return like._replace(weights=shares.shape[-1] * shares)
        return like._replace(initial=shares[:, -1], transition=shares[:, :-1].contiguous())


def origins(regimes: Int[Tensor, "chain row"], data: Sequences, states: int) -> Int[Tensor, "chain row"]:
    """The regime before each row's. A sequence starts from one more, imaginary regime."""
    return regimes.roll(1, 1).masked_fill(data.opens, states)


def accept_switching(
    current: SwitchingParameters, drawn: SwitchingParameters, counts: TransitionCounts
) -> tuple[SwitchingParameters, Bool[Tensor, " chain"]]:
    """Correct a draw that left out a stationary first regime, and say which chains took it."""
    accepted = accept(counts.log_initial(drawn) - counts.log_initial(current))
    return per_chain(accepted, drawn, current), accepted
