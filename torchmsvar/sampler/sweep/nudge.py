"""A random walk on all the parameters at once, with the path of regimes summed out.

Where regimes overlap, the path and the parameters hold each other in place, and Gibbs steps creep.
Candidates are scattered about a random centre, as the current value is, and one is chosen by its
posterior density (Tjelmeland, 2004). A random walk is lost in many dimensions, so large models skip it.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.noise import standard_normal
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.collapsed import Target
from torchmsvar.sampler.sweep.emission import log_likelihood
from torchmsvar.sampler.sweep.switching import Chances, Tallies, filter_regimes

_MOST_CANDIDATES, _ROW_BUDGET = 64, 2**15
_MOST_PARAMETERS = 32
_REGRESSION_STEP, _CHANCE_STEP = 1.0, 7.0
"""Over the square root of the rows per regime."""


def is_small(states: int, dim: int, width: int) -> bool:
    """Whether a model has several regimes, and few enough parameters to walk."""
    return states > 1 and states * (dim * width + states) <= _MOST_PARAMETERS


def candidates(rows: int) -> int:
    """Each costs a forward pass, so a long series has fewer."""
    return max(4, min(_MOST_CANDIDATES, _ROW_BUDGET // rows))


def nudge(
    emission: Float[Tensor, "chain state dim width"], chances: Chances, tallies: Tallies, target: Target
) -> tuple[Float[Tensor, "chain state dim width"], Chances, Bool[Tensor, " chain"]]:
    """The new parameters, and the chains that moved. Only the shapes and the prior of `tallies` are used."""
    (chains, states, dim, width), data = emission.shape, target.data

    count = candidates(len(data.rows))

    def steps(like: Tensor, size: float) -> Float[Tensor, "chain candidate *rest"]:
        noise = standard_normal((chains, count, *like.shape[1:]), like)
        return (noise - noise[:, :1]) * (size * (states / len(data.rows)) ** 0.5)

    emissions = emission[:, None] + steps(emission, _REGRESSION_STEP).tril(width - dim)
    copies = Chances._make(each.repeat_interleave(count, 0) for each in chances)
    walked, log_prior = tallies.walk(copies, steps(tallies.counts, _CHANCE_STEP).flatten(0, 1))
    fit = log_likelihood(target.rows, emissions.flatten(1, 2)).unflatten(2, (count, states))
    log_marginal = filter_regimes(fit.transpose(1, 2).flatten(0, 1), walked, data).log_marginal.sum(-1)
    density = (log_marginal + log_prior).view(chains, -1) + _log_prior(emissions, target.prior)

    choice = hmm.choose(density.nan_to_num(-torch.inf).softmax(-1))
    index = choice + count * torch.arange(chains, device=choice.device)
    return emissions.flatten(0, 1)[index], Chances._make(each[index] for each in walked), choice > 0


def _log_prior(
    emissions: Float[Tensor, "chain candidate state dim width"], prior: Prior
) -> Float[Tensor, "chain candidate"]:
    """Up to a constant: the prior's pseudo-rows whiten to normals, and the diagonal has the powers of chi variables."""
    whitened, dim = emissions.to(prior.gram.dtype), prior.dim
    powers = prior.df[:, None, None, None] - torch.arange(dim, 0, -1, device=whitened.device)
    diagonal = whitened[..., -dim:].diagonal(dim1=-2, dim2=-1)
    return (powers * diagonal.log() - (whitened @ prior.gram[:, None] * whitened).sum(-1) / 2).sum((-2, -1))
