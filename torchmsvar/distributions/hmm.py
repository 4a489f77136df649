"""The probabilities of a hidden Markov chain. These functions know nothing of emissions.

`initial[k]` is P(first regime = k), and `transition[j, k]` is P(next regime = k | regime = j).
Transitions may have an axis of steps, and then each step has the one that leads into it.
A padded step has log-likelihood zero in every regime, so it tells nothing and needs no other care.
"""

from collections.abc import Sequence

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.noise import standard_exponential

_IMPOSSIBLE = -1e30  # Stands for log 0, whose gradient would be NaN.


def smallest_probability(dtype: torch.dtype) -> float:
    """The least probability of which the product of two does not underflow: 1e-154, or 1e-19 in float32."""
    return float(torch.finfo(dtype).tiny ** 0.5)


def at_least_possible(probability: Tensor) -> Tensor:
    """Raised to the `smallest_probability`."""
    return probability.clamp(min=smallest_probability(probability.dtype))


def tilted(
    probabilities: Float[Tensor, "*#batch state"],
    coef: Float[Tensor, "*#batch state covariate"],
    covariates: Float[Tensor, "*#batch #state covariate"],
) -> Float[Tensor, "*batch state"]:
    """A multinomial logit: each probability times the exponential of its coefficients times the covariates."""
    return (_log(probabilities) + (coef * covariates).sum(-1)).softmax(-1)


def stationary(transition: Float[Tensor, "*batch state state"]) -> Float[Tensor, "*batch state"]:
    """The long-run share of each regime from a uniform start.

    Squaring the lazy chain 32 times involves no subtraction, so unlike a linear solve it stays
    accurate for nearly reducible chains, and it is defined for reducible and periodic ones.
    """
    power = (transition + torch.eye(transition.shape[-1], dtype=transition.dtype, device=transition.device)) / 2
    for _ in range(2):
        power = _normalise(torch.linalg.matrix_power(power, 2**16))
    return power.mean(-2)


def log_forward(
    initial: Float[Tensor, "*#batch state"],
    transition: Float[Tensor, "*#batch #step state state"],
    log_likelihood: Float[Tensor, "*#batch step state"],
) -> Float[Tensor, "*batch step state"]:
    """Log p(regime, the steps so far), in log space: differentiable, and exact when some moves are impossible."""
    first, *later = log_likelihood.unbind(-2)
    log_transitions = _log(transition).expand(*transition.shape[:-3], 1 + len(later), -1, -1).unbind(-3)
    forward = [_log(initial) + first]
    for log_transition, step in zip(log_transitions[1:], later, strict=True):
        forward.append((forward[-1][..., None] + log_transition).logsumexp(-2) + step)
    return torch.stack(torch.broadcast_tensors(*forward), -2)


def log_marginal(
    initial: Float[Tensor, "*#batch state"],
    transition: Float[Tensor, "*#batch #step state state"],
    log_likelihood: Float[Tensor, "*#batch step state"],
) -> Float[Tensor, "*batch"]:
    """The log-likelihood with the regimes summed out."""
    return log_forward(initial, transition, log_likelihood)[..., -1, :].logsumexp(-1)


def sample_categorical(weights: Float[Tensor, "*batch state"]) -> Int[Tensor, "*batch"]:
    """Draw an index in proportion to `weights`, without the host check that `Categorical` makes."""
    return (weights / race_times(weights.shape, weights)).argmax(-1)


def race_times(shape: Sequence[int], like: Tensor) -> Tensor:
    """Exponential noise on the device of `like`. The argmax of any weights divided by it is a categorical draw."""
    return standard_exponential(shape, like.new_empty((), dtype=torch.float32))


def _normalise(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)


def _log(probability: Tensor) -> Tensor:
    possible = probability > 0
    return torch.where(possible, probability.where(possible, 1).log(), _IMPOSSIBLE)
