"""A prior centre for each regime: the pooled regression, with its residuals shifted and rescaled.

A regime has thousands of parameters and a few hundred rows, so regimes that start alike split on
noise, and each chain splits differently. Two numbers per value are few enough for the data to pin
down. They are fitted by stochastic EM.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.switching import Chances, draw_chances, draw_regimes

_STARTS = 8
_ROUNDS = 40
_SHRINK_ROWS = 20.0


class Centres(NamedTuple):
    """Each regime's whitened regression, and a path of regimes that fits them."""

    emission: Float[Tensor, "state dim width"]
    regimes: Int[Tensor, " row"]


def fit_centres(
    pooled: Float[Tensor, "dim width"],
    rows: Float[Tensor, "row width"],
    data: Sequences,
    kind: Int[Tensor, " dim"],
    prior: Prior,
    start: Int[Tensor, " row"] | None,
) -> Centres:
    """The best of a few random starts, or the fit from `start`. Missing values, filled in `rows`, do not count."""
    same_kind, known, residual = (kind[:, None] == kind).to(rows), (~data.missing).to(rows.dtype), rows @ pooled.T
    powers = torch.cat([known, known * residual, known * residual.square()], -1)
    regimes = (
        hmm.choose(rows.new_ones(_STARTS, len(rows), prior.states)) if start is None else start[None].to(rows.device)
    )
    chances = Chances.even(len(regimes), data, prior)
    for _ in range(_ROUNDS if prior.states > 1 else 1):
        member = regimes[:, None] == torch.arange(prior.states, device=rows.device)[:, None]
        shift, variance = _moments(member.to(rows.dtype) @ powers, same_kind)
        weights = torch.cat([shift.square() / variance + variance.log(), -2 * shift / variance, 1 / variance], -1)
        chances, _ = draw_chances(chances, regimes, data, prior)
        regimes, fit = draw_regimes(powers @ weights.mT / -2, chances, data)

    # Only the regimes' differences are kept, since the pooled variances allow for new rows and these do not.
    best, (usual_shift, usual_variance) = fit.argmax(), _moments(powers.sum(0), same_kind)
    centres = pooled.repeat(prior.states, 1, 1)
    centres[..., 0] -= shift[best] - usual_shift
    return Centres(centres * (usual_variance / variance[best]).sqrt()[..., None], regimes[best])


def _moments(sums: Float[Tensor, "*batch 3*dim"], same_kind: Float[Tensor, "dim dim"]) -> tuple[Tensor, Tensor]:
    """Each value's mean and variance, shrunk toward those of all the values of its kind."""
    count, total, squares = sums.chunk(3, -1)

    def shrunk(amount: Tensor, prior_amount: float) -> Tensor:
        of_kind = (amount @ same_kind + prior_amount) / (count @ same_kind + 1)
        return (amount + _SHRINK_ROWS * of_kind) / (count + _SHRINK_ROWS)

    mean = shrunk(total, 0.0)
    return mean, shrunk((squares - 2 * mean * total + count * mean.square()).clamp(min=0), 1.0)
