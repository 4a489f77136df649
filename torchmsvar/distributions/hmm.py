"""Hidden-Markov recursions. They take probabilities and log-likelihoods, and know nothing of emissions.

`initial[k]` is P(first regime = k), and `transition[j, k]` is P(next regime = k | regime = j).
A padded step has log-likelihood zero in every regime, so it tells nothing and needs no other care.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.noise import standard_exponential

_IMPOSSIBLE = -1e30  # Stands for log 0, whose gradient would be NaN.


class Filtered(NamedTuple):
    """P(regime at a step | the steps so far), and the log-likelihood with the regimes summed out."""

    probabilities: Float[Tensor, "step chain sequence state"]
    log_marginal: Float[Tensor, "chain sequence"]


def smallest_probability(dtype: torch.dtype) -> float:
    """The least probability of which the product of two does not underflow: 1e-154, or 1e-19 in float32."""
    return float(torch.finfo(dtype).tiny ** 0.5)


def stationary(transition: Float[Tensor, "*batch state state"]) -> Float[Tensor, "*batch state"]:
    """The long-run share of each regime from a uniform start.

    Squaring the lazy chain 32 times involves no subtraction, so unlike a linear solve it stays
    accurate for nearly reducible chains, and it is defined for reducible and periodic ones.
    """
    power = (transition + torch.eye(transition.shape[-1], dtype=transition.dtype, device=transition.device)) / 2
    for _ in range(2):
        power = _normalise(torch.linalg.matrix_power(power, 2**16))
    return power.mean(-2)


def log_marginal(
    initial: Float[Tensor, "*#batch state"],
    transition: Float[Tensor, "*#batch state state"],
    log_likelihood: Float[Tensor, "*#batch step state"],
) -> Float[Tensor, "*batch"]:
    """Sum the regimes out in log space: differentiable, and exact when some moves are impossible."""
    log_transition = _log(transition)
    first, *later = log_likelihood.unbind(-2)
    forward = _log(initial) + first
    for step in later:
        forward = (forward[..., None] + log_transition).logsumexp(-2) + step
    return forward.logsumexp(-1)


def filter_forward(
    initial: Float[Tensor, "chain #sequence state"],
    transition: Float[Tensor, "chain state state"],
    log_likelihood: Float[Tensor, "step chain sequence state"],
    *,
    scan: bool = False,
) -> Filtered:
    """Filter the regime, treating no move as less likely than `smallest_probability`.

    That bound lets each step be a matrix product. With `scan`, the number of operations grows with
    the logarithm of the length, and the arithmetic by a factor of state * log(step).
    """
    floor = smallest_probability(transition.dtype)
    initial, transition = initial.clamp(min=floor), transition.clamp(min=floor)
    peak = log_likelihood.amax(-1, keepdim=True)
    # Far below the bound on moves, a likelihood changes nothing, and underflowing it takes a CPU ten times as long.
    likelihood = (log_likelihood - peak).clamp_(min=1.6 * math.log(floor)).exp_()
    joint = (_filter_by_scan if scan else _filter_in_turn)(initial, transition, likelihood)
    evidence = joint.sum(-1, keepdim=True)
    return Filtered(joint.div_(evidence), (evidence.log() + peak).sum(0)[..., 0])


def sample_backward(
    filtered: Float[Tensor, "step chain sequence state"],
    transition: Float[Tensor, "chain state state"],
    *,
    scan: bool = False,
) -> Int[Tensor, "step chain sequence"]:
    """Draw whole paths of regimes from filtered probabilities. A seed gives the same paths with `scan`."""
    entries = _handicap(filtered)
    into = transition.clamp(min=smallest_probability(transition.dtype)).mT.contiguous()
    last = entries[-1].argmax(-1, keepdim=True)
    if scan:
        return _trace_by_scan(last, (entries[:-1, ..., None, :] * into[:, None]).argmax(-1))
    path = last.repeat(len(entries), 1, 1, 1)
    steps = zip(entries[:-1].unbind(), path[:-1].unbind(), path[1:].expand_as(entries[1:]).unbind(), strict=True)
    for entry, regime, following in reversed(list(steps)):
        torch.argmax(entry.mul_(into.gather(1, following)), -1, keepdim=True, out=regime)
    return path[..., 0]


def choose(weights: Float[Tensor, "*batch state"]) -> Int[Tensor, "*batch"]:
    """Draw an index in proportion to `weights`, without the host check that `Categorical` makes."""
    return _handicap(weights).argmax(-1)


def _handicap(weights: Tensor) -> Tensor:
    """Divide by exponentials: however the result is reweighted, its argmax is a categorical draw."""
    return weights / standard_exponential(weights.shape, weights.new_empty((), dtype=torch.float32))


def _filter_in_turn(initial: Tensor, transition: Tensor, likelihood: Tensor) -> Tensor:
    """Turn `likelihood`, in place, into P(regime, this step | the steps before), in three operations a step."""
    with_total = torch.cat([transition, transition.sum(-1, keepdim=True)], -1)
    product = likelihood.new_empty(*likelihood.shape[1:-1], with_total.shape[-1])
    predicted, total = product[..., :-1], product[..., -1:]
    likelihood[0] *= initial
    for previous, step in pairwise(likelihood.unbind()):
        torch.bmm(previous, with_total, out=product)
        step.mul_(predicted.div_(total))
    return likelihood


def _filter_by_scan(initial: Tensor, transition: Tensor, likelihood: Tensor) -> Tensor:
    """The same, from prefix products of the steps' matrices. The first step's rows are all alike."""
    first = initial * likelihood[:1]
    spans = transition[:, None] * likelihood[..., None, :]
    spans[:1] = first[..., None, :]
    reach = 1
    while reach < len(spans):
        spans = spans / spans.amax((-2, -1), keepdim=True)
        spans = torch.cat([spans[:reach], spans[:-reach] @ spans[reach:]])
        reach *= 2
    return torch.cat([first, _normalise(spans[:-1, ..., 0, :]) @ transition * likelihood[1:]])


def _trace_by_scan(last: Tensor, earlier: Tensor) -> Tensor:
    """Compose by doubling the maps `earlier[t]`, from the regime at step t + 1 to that at step t."""
    maps = torch.cat([earlier, last.expand(earlier.shape[1:])[None]])
    reach = 1
    while reach < len(maps):
        maps = torch.cat([maps[:-reach].gather(-1, maps[reach:]), maps[-reach:]])
        reach *= 2
    return maps[..., 0]


def _normalise(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)


def _log(probability: Tensor) -> Tensor:
    possible = probability > 0
    return torch.where(possible, probability.where(possible, 1).log(), _IMPOSSIBLE)
