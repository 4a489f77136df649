"""Draws of the parameters, as the filter takes them."""

from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.distributions.prediction.observed import Observed


class Parameters(NamedTuple):
    """They apply to standardised columns. A regression is whitened, and has the columns of at least one lag."""

    emission: Float[Tensor, "draw state dim width"]
    df: Float[Tensor, "draw state"] | None
    """None if the errors are Gaussian."""
    initial: Float[Tensor, "draw state"]
    transition: Float[Tensor, "draw state state"]
    transition_coef: Float[Tensor, "draw state state covariate"]
    period_weights: Float[Tensor, "draw period state"]
    """Scaled to a mean of one."""

    def transitions(self, observed: Observed, steps: range) -> Float[Tensor, "draw #sequence #step state state"]:
        """The transition matrices into some steps, without the periods' weights."""
        transition = self.transition[:, None, None]
        if not self.transition_coef.shape[-1]:
            return transition
        covariates = observed.transition_covariates[:, steps.start : steps.stop, None, None]
        return hmm.tilted(transition, self.transition_coef[:, None, None], covariates)

    def weights(self, observed: Observed, steps: range) -> Float[Tensor, "draw #sequence #step state"]:
        """Each regime's weight in the periods of some steps."""
        if self.period_weights.shape[1] == 1:
            return self.period_weights[:, None]
        return self.period_weights[:, observed.period[:, steps.start : steps.stop]]

    def into(self, observed: Observed, step: int, weighted: bool = True) -> Float[Tensor, "#sequence draw state state"]:
        """The probability of each regime at a step after each one at the step before."""
        steps = range(step, step + 1)
        if step == observed.lags:
            transition = self.initial[:, None, None].expand(-1, 1, *self.transition.shape[1:])
        else:
            transition = self.transitions(observed, steps)[:, :, 0]
        if weighted:
            transition = transition * self.weights(observed, steps)
        return hmm.at_least_possible(transition).transpose(0, 1)
