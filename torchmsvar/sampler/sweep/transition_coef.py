"""The update of transitions that depend on covariates, which are a multinomial logit for each regime of origin.

Write a row of the transition matrix as gammas g over their total. After regime j, regime k then wins a race of
exponential clocks with rates g[j, k] exp(coef[j, k] @ x). Given each row's winning time, the pairs (j, k) are
independent, and g is conjugate (Caron and Doucet, 2012). So every pair's coefficients take a Metropolis step at
once, with g integrated out, and then g is drawn.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from pyro.distributions import Gamma
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.devices.noise import standard_exponential, standard_normal, standard_uniform
from torchmsvar.distributions import hmm
from torchmsvar.distributions.linalg import add_up, cholesky, log_diagonal
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.sweep.metropolis import accept
from torchmsvar.sampler.sweep.switching import SwitchingParameters, TransitionCounts, origins

COEF_SCALE = 2.0
"""The prior's standard deviation, per standard deviation of a covariate. The log odds of two regimes then have 2.8,
near the 2.5 that Gelman and others (2008) take as weakly informative."""
_SHORTEST_STEP = 0.01  # Of a Newton step. Far from the mode, only a short one is accepted.


class _Races(NamedTuple):
    """All that the coefficients' density depends on."""

    origin: Int[Tensor, "chain row"]
    time: Float[Tensor, "chain row"]
    """Times the total of its origin's gammas."""
    total: Float[Tensor, "chain state 1"]
    powers: Float[Tensor, "row covariate+1 covariate+1"]
    """The outer product of (1, x)."""
    shape: Float[Tensor, "chain state state"]
    """Of each gamma's posterior."""
    won: Float[Tensor, "chain state state covariate"]
    """The sum of x over the rows that went from one regime to another."""


class _Point(NamedTuple):
    """Some coefficients, with their log density and the Gaussian that fits it there."""

    coef: Float[Tensor, "chain state state covariate"]
    rate: Float[Tensor, "chain state state"]
    log_density: Float[Tensor, "chain state state"]
    newton: Float[Tensor, "chain state state covariate 1"]
    """The Newton step, whitened by the next."""
    curvature_tril: Float[Tensor, "chain state state covariate covariate"]

    @classmethod
    def at(cls, coef: Float[Tensor, "chain state state covariate"], races: _Races) -> "_Point":
        states = coef.shape[1]
        exposure = races.time[..., None] * _log_tilt(coef, races.origin, races.powers[:, 0, 1:]).exp()
        terms = exposure[..., None, None] * races.powers[:, None]
        moments = add_up(terms.flatten(2), races.origin, states + 1)[:, :-1].unflatten(2, terms.shape[2:])
        rate = races.total + moments[..., 0, 0]
        mean = moments[..., 0, 1:] / rate[..., None]
        spread = moments[..., 1:, 1:] / rate[..., None, None] - mean[..., None] * mean[..., None, :]

        log_density = (coef * (races.won - coef / (2 * COEF_SCALE**2))).sum(-1) - races.shape * rate.log()
        gradient = races.won - races.shape[..., None] * mean - coef / COEF_SCALE**2
        curvature = races.shape[..., None, None] * spread
        curvature.diagonal(dim1=-2, dim2=-1).add_(1 / COEF_SCALE**2)
        tril = cholesky(curvature)
        return cls(coef, rate, log_density, torch.linalg.solve_triangular(tril, gradient[..., None], upper=False), tril)

    def propose(self, step: Float[Tensor, "chain state state 1 1"]) -> Float[Tensor, "chain state state covariate"]:
        """Go part of the way to the Gaussian's mean, with the noise that would keep that Gaussian as it is."""
        white = step * self.newton + (step * (2 - step)).sqrt() * standard_normal(self.newton.shape, step)
        return self.coef + torch.linalg.solve_triangular(self.curvature_tril.mT, white, upper=True)[..., 0]

    def log_proposal(self, other: "_Point", step: Tensor) -> Float[Tensor, "chain state state"]:
        """The log density with which `propose` gives the other point, less a constant."""
        white = self.curvature_tril.mT @ (other.coef - self.coef)[..., None] - step * self.newton
        return log_diagonal(self.curvature_tril).sum(-1) - (white.square() / (2 * step * (2 - step))).sum((-2, -1))


def draw_with_covariates(
    current: SwitchingParameters,
    regimes: Int[Tensor, "chain row"],
    counts: TransitionCounts,
    data: Sequences,
    *,
    greedy: bool = False,
) -> SwitchingParameters:
    """As `TransitionCounts.draw`. A `greedy` update also takes any step uphill, which is not exact."""
    coef = _with_new_level(current.coef)
    races = _draw_races(current._replace(coef=coef), regimes, counts, data)
    here = _Point.at(coef, races)
    # A third of the steps are whole, and the others are even on a log scale.
    uniform = standard_uniform((*here.rate.shape, 1, 1), coef)
    step = (_SHORTEST_STEP ** (1 - 1.5 * uniform)).clamp(max=1)
    there = _Point.at(here.propose(step), races)
    gain = there.log_density - here.log_density
    accepted = accept(gain + there.log_proposal(here, step) - here.log_proposal(there, step))
    if greedy:
        accepted |= gain > 0
    rate = there.rate.where(accepted, here.rate)
    # A sequence's first regime has no covariates, so its gammas have equal rates.
    rates = pad(rate / rate.amin(-1, keepdim=True), (0, 0, 0, 1), value=1)
    return counts.draw(current._replace(coef=there.coef.where(accepted[..., None], coef)), rates)


def _with_new_level(coef: Float[Tensor, "chain state state covariate"]) -> Float[Tensor, "chain state state covariate"]:
    """What all destinations share has no effect, so it is drawn from the prior. The races would hold it in place."""
    level = coef.mean(2, keepdim=True)
    return coef - level + standard_normal(level.shape, coef) * (COEF_SCALE / coef.shape[2] ** 0.5)


def _draw_races(
    current: SwitchingParameters, regimes: Int[Tensor, "chain row"], counts: TransitionCounts, data: Sequences
) -> _Races:
    chains, states = current.initial.shape
    origin = origins(regimes, data, states)
    covariates = data.transition_covariates.to(current.coef.dtype)
    chain = torch.arange(chains, device=origin.device)[:, None]
    rates = current.transition[chain, origin % states] * _log_tilt(current.coef, origin, covariates).exp()
    time = standard_exponential(origin.shape, rates) / rates.sum(-1)
    prior_total = counts.concentration[:-1].sum(-1, keepdim=True).expand(chains, -1, -1)
    total = hmm.at_least_possible(Gamma(prior_total, rates.new_ones(()), validate_args=False).sample())
    won = add_up(covariates.expand(chains, -1, -1), origin * states + regimes, (states + 1) * states)
    with_one = pad(covariates, (1, 0), value=1)
    powers = with_one[:, :, None] * with_one[:, None]
    shape = (counts.counts + counts.concentration)[:, :-1]
    return _Races(origin, time, total, powers, shape, won.unflatten(1, (-1, states))[:, :-1])


def _log_tilt(
    coef: Float[Tensor, "chain state state covariate"],
    origin: Int[Tensor, "chain row"],
    covariates: Float[Tensor, "row covariate"],
) -> Float[Tensor, "chain row state"]:
    """That of a row which opens a sequence means nothing."""
    chain = torch.arange(len(coef), device=coef.device)[:, None]
    return (coef[chain, origin % coef.shape[1]] * covariates[:, None]).sum(-1)
