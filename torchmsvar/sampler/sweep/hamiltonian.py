"""Hamiltonian Monte Carlo on all the parameters at once, with the path of regimes summed out.

Where regimes overlap, the path and the parameters hold each other in place, and Gibbs steps creep along a ridge of
the posterior. A trajectory follows the ridge. Each of its steps costs a forward-backward pass, so large models skip it.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchmsvar.devices.noise import standard_normal, standard_uniform
from torchmsvar.distributions.linalg import cholesky, invert_tril
from torchmsvar.sampler.sweep.collapsed import Target
from torchmsvar.sampler.sweep.marginal import Gradient, MarginalParameters, MarginalPosterior
from torchmsvar.sampler.sweep.metropolis import accept, per_chain
from torchmsvar.sampler.sweep.switching import TransitionCounts

_MOST_PARAMETERS = 32  # With 64 and with 99, on US macroeconomic series, it gained nothing.
_LEAPFROG_STEPS = 14  # These and the steps' sizes gave the most effective draws a second on absolute stock returns.
_REGRESSION_STEP = 1.2
"""In units in which the log density's curvature is at most about two, so that a step is stable up to 1.4."""
_LOGIT_STEP = 5.0
"""Over the square root of the rows. That is stable unless the regimes are plain to see and often switch."""
_SHORTEST = 0.7  # Each trajectory's step is those, times a random number from this to one.


def is_small(states: int, dim: int, width: int) -> bool:
    """Whether a model has several regimes, and few enough parameters. That is never more than four regimes."""
    return states > 1 and states * (dim * width + states) <= _MOST_PARAMETERS


def hamiltonian_move(
    current: MarginalParameters, counts: TransitionCounts, target: Target
) -> tuple[MarginalParameters, Bool[Tensor, " chain"]]:
    """The new parameters, and the chains that moved. Only the shapes and the prior of `counts` are used."""
    rows = target.plain_rows.to(target.prior.gram.dtype)
    posterior = MarginalPosterior(rows, target.tails and target.tails.df, counts, target.data, target.prior)
    coordinates = _Coordinates.about(current, counts, rows, target)

    position = rows.new_zeros(len(current.emission), sum(coordinates.sizes))
    step = _SHORTEST + (1 - _SHORTEST) * standard_uniform((len(position), 1), position)
    momentum = standard_normal(position.shape, position)
    gradient, log_density = posterior.at(coordinates.origin, with_density=True)
    energy = momentum.square().sum(1) / 2 - log_density
    momentum.addcmul_(step, coordinates.force(gradient), value=0.5)
    for steps_left in reversed(range(_LEAPFROG_STEPS)):
        proposed = coordinates.parameters(position.addcmul_(step, momentum))
        gradient, log_density = posterior.at(proposed, with_density=not steps_left)
        momentum.addcmul_(step, coordinates.force(gradient), value=1 if steps_left else 0.5)

    accepted = accept(energy - (momentum.square().sum(1) / 2 - log_density))
    proposed = proposed._replace(emission=proposed.emission.to(current.emission.dtype))
    return per_chain(accepted, proposed, current), accepted


class _Coordinates(NamedTuple):
    """Linear coordinates that are zero at the current parameters, and in which a unit is a long step."""

    origin: MarginalParameters
    counts: TransitionCounts
    emission_step: Float[Tensor, "#chain 1 width width"]
    logit_step: float
    sizes: list[int]

    @classmethod
    def about(
        cls,
        origin: MarginalParameters,
        counts: TransitionCounts,
        rows: Float[Tensor, "#chain row width"],
        target: Target,
    ) -> "_Coordinates":
        """A regression's steps are whitened by the Gram matrix of all the rows, which bounds that of any regime."""
        root = invert_tril(cholesky(target.prior.gram + (rows.mT @ rows)[:, None]))
        sizes = [each[0].numel() for each in (origin.emission, counts.counts, origin.switching.coef)]
        wide = origin._replace(emission=origin.emission.to(rows.dtype))
        return cls(wide, counts, _REGRESSION_STEP * root, _LOGIT_STEP / rows.shape[1] ** 0.5, sizes)

    def parameters(self, position: Float[Tensor, "chain coordinate"]) -> MarginalParameters:
        emission, switching = self.origin
        of_emission, of_logits, of_coef = position.split(self.sizes, 1)
        change = _triangle(of_emission.view(emission.shape)) @ self.emission_step
        switching = self.counts.shifted(switching, self.logit_step * of_logits.view(self.counts.counts.shape))
        coef = switching.coef.add(of_coef.view(switching.coef.shape), alpha=self.logit_step)
        return MarginalParameters(emission + change, switching._replace(coef=coef))

    def force(self, gradient: Gradient) -> Float[Tensor, "chain coordinate"]:
        """A gradient in these coordinates."""
        of_emission = _triangle(gradient.emission @ self.emission_step.mT)
        of_switching = torch.cat([gradient.logits.flatten(1), gradient.coef.flatten(1)], 1)
        return torch.cat([of_emission.flatten(1), self.logit_step * of_switching], 1)


def _triangle(emission: Float[Tensor, "chain state dim width"]) -> Float[Tensor, "chain state dim width"]:
    """With zeros where a whitened regression has them: above the diagonal of its last columns."""
    return emission.tril(emission.shape[3] - emission.shape[2])
