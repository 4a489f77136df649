"""The posterior density of the parameters with the regimes summed out, and its gradient.

By Fisher's identity the gradient is that of the complete-data density, averaged over the smoothed regimes. So it takes
one forward-backward pass, and no automatic differentiation.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.distributions import ffbs
from torchmsvar.distributions.linalg import add_up
from torchmsvar.distributions.student import log_standard_density
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.paths import hidden_markov
from torchmsvar.sampler.sweep.switching import SwitchingParameters, TransitionCounts
from torchmsvar.sampler.sweep.transition_coef import COEF_SCALE


class MarginalParameters(NamedTuple):
    """Each regime's whitened regression, and the switching."""

    emission: Float[Tensor, "chain state dim width"]
    switching: SwitchingParameters


class Gradient(NamedTuple):
    """The log density's gradient in the regressions, the logs of the switching probabilities, and the coefficients."""

    emission: Float[Tensor, "chain state dim width"]
    logits: Float[Tensor, "chain origin state"]
    coef: Float[Tensor, "chain state state covariate"]


class MarginalPosterior:
    """The density and its gradient, for given rows and, under Student-t errors, given degrees of freedom.

    Only the prior of `counts` is used. Everything is in the prior's dtype.
    """

    def __init__(
        self,
        rows: Float[Tensor, "#chain row width"],
        df: Float[Tensor, "chain state"] | None,
        counts: TransitionCounts,
        data: Sequences,
        prior: Prior,
    ) -> None:
        self._columns = rows.to(prior.gram.dtype).mT.contiguous().expand(len(counts.counts), -1, -1)
        self._df = None if df is None else df[..., None]
        self._counts, self._data, self._prior = counts, data, prior
        # Under the prior, the diagonal of a whitened regression has these powers, as chi variables do.
        self._powers = prior.df[:, None, None] - torch.arange(prior.dim, 0, -1, device=rows.device)
        self._is_move = (data.grid[:, 1:, None, None] < len(data.rows)).to(prior.gram.dtype)

    def at(
        self, parameters: MarginalParameters, with_density: bool
    ) -> tuple[Gradient, Float[Tensor, " chain"] | float]:
        """The gradient, and the log density up to a constant. Without `with_density`, zero stands for that."""
        emission, switching = parameters
        dim, df = self._prior.dim, self._df
        white = torch.bmm(emission.flatten(1, 2), self._columns).unflatten(1, (-1, dim))
        distance = white.square().sum(2)
        diagonal = emission.diagonal(emission.shape[3] - dim, 2, 3)
        log_likelihood = log_standard_density(distance, dim, df) + diagonal.log().sum(2, keepdim=True)
        model = hidden_markov(log_likelihood.mT, switching, self._data)
        smoothed = ffbs.smooth(model)

        membership = self._data.off_grid(smoothed.probabilities.movedim(-1, 1))
        weight = membership if df is None else membership * (df + dim) / (df + distance)
        of_prior = emission @ self._prior.gram
        of_rows = torch.bmm(white.mul_(weight[:, :, None]).flatten(1, 2), self._columns.mT)
        of_emission = -of_prior - of_rows.view_as(emission)
        powers = self._powers + membership.sum(2, keepdim=True)
        of_emission.diagonal(emission.shape[3] - dim, 2, 3).addcdiv_(powers, diagonal)
        gradient = Gradient(of_emission, *self._switching_gradient(switching, model, smoothed, membership))
        if not with_density:
            return gradient, 0.0
        log_prior = (self._powers * diagonal.log() - (of_prior * emission).sum(-1) / 2).sum((1, 2))
        log_prior += self._counts.log_prior(switching) - switching.coef.square().sum((1, 2, 3)) / (2 * COEF_SCALE**2)
        return gradient, smoothed.log_density.sum((1, 2)) + log_prior

    def _switching_gradient(
        self,
        switching: SwitchingParameters,
        model: ffbs.HiddenMarkov,
        smoothed: ffbs.Smoothed,
        membership: Float[Tensor, "chain state row"],
    ) -> tuple[Float[Tensor, "chain origin state"], Float[Tensor, "chain state state covariate"]]:
        """For the logit of any choice, that is how often it was made, less how often it was expected."""
        data, of_coef = self._data, switching.coef
        if self._counts.switching == "periodic":
            chosen = add_up(membership.mT, data.period.expand(len(membership), -1), data.periods)
        else:
            moves = smoothed.pairs * self._is_move
            if switching.has_covariates:  # What is expected differs from step to step, so it is taken off here.
                moves = moves - moves.sum(-1, keepdim=True) * model.transition[:, :, 1:]
                covariates = data.on_grid(data.transition_covariates.T.to(moves.dtype))[..., 1:]
                of_coef = torch.einsum("cstjk,xst->cjkx", moves, covariates) - switching.coef / COEF_SCALE**2
            moves = moves.sum((1, 2))
            first = membership @ data.opens.to(membership.dtype)
            if self._counts.switching == "stationary":
                moves += _moves_behind_first_regimes(first, switching)
            chosen = torch.cat([moves, first[:, None]], 1)
        chosen += self._counts.concentration
        of_logits = chosen.addcmul_(chosen.sum(-1, keepdim=True), self._counts.shares(switching), value=-1)
        if self._counts.switching == "stationary":
            of_logits[:, -1] = 0
        return of_logits, of_coef


def _moves_behind_first_regimes(
    first: Float[Tensor, "chain state"], switching: SwitchingParameters
) -> Float[Tensor, "chain state state"]:
    """The gradient of the first regimes' log stationary probability in the log transitions (Schweitzer, 1968)."""
    stationary, transition = switching.initial, switching.transition
    eye = torch.eye(first.shape[1], dtype=first.dtype, device=first.device)
    worth = torch.linalg.solve_ex(eye - transition + stationary[:, None], (first / stationary)[..., None]).result
    return stationary[..., None] * transition * worth.mT
