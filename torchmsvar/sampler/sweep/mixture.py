"""Cheap guesses at regimes, from a few rounds of EM for a mixture of diagonal Gaussians."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.noise import standard_uniform
from torchmsvar.distributions import hmm

_SPLIT_ROUNDS, _START_ROUNDS = 6, 20  # Of EM. The collapsed moves refine what it gives.
_SMALLEST_SEED = 0.02  # The share of the rows that start on the second side is between this and a half.
_MOST_AT_START = 12  # Regimes. That is twice as many as real routes fill.


def mixture_split(
    values: Float[Tensor, "chain row dim"], members: Bool[Tensor, "chain row"]
) -> Float[Tensor, "chain row 2"]:
    """Each member's log probability of two sides, on a random subset of the values, grown from one random row."""
    chains, _, dim = values.shape
    draw = standard_uniform((chains, 1, dim), values)
    counted = draw <= draw.amin(-1, keepdim=True).maximum(dim ** -standard_uniform((chains, 1, 1), values))
    mixture = _Mixture(values * counted, members)
    seed = (values * counted).take_along_dim(hmm.sample_categorical(members.to(values.dtype))[:, None, None], 1)
    likeness = mixture.log_density(seed / 2, (1 + seed.square()) / 2) - mixture.log_density(0 * seed, 1 + 0 * seed)
    rank = likeness[..., 0].where(members, -torch.inf).argsort(dim=1, descending=True).argsort(1)
    share = (2 * _SMALLEST_SEED) ** standard_uniform((chains, 1), values) / 2
    second = (rank < share * members.sum(1, keepdim=True)).to(values.dtype)
    return mixture.fit(torch.stack([1 - second, second], -1), _SPLIT_ROUNDS, counted)


def mixture_regimes(values: Float[Tensor, "row dim"], chains: int, states: int) -> Int[Tensor, "chain row"]:
    """A different split for each chain, grown from random rows. It has regimes to spare, since merging is easy."""
    rows, dim = values.shape
    count = min(states, _MOST_AT_START, max(2, rows // (2 * dim)))
    seeds = values[hmm.sample_categorical(values.new_ones(chains, count, rows))]
    mixture = _Mixture(values[None], torch.ones_like(values[None, :, 0], dtype=torch.bool))
    nearest = mixture.log_density(seeds / 2, torch.ones_like(seeds)).softmax(-1)
    return hmm.sample_categorical(mixture.fit(nearest, _START_ROUNDS, 1.0).exp())


class _Mixture:
    def __init__(self, values: Float[Tensor, "#chain row dim"], members: Bool[Tensor, "#chain row"]) -> None:
        self.dim = values.shape[-1]
        self.powers = torch.cat([torch.ones_like(values[..., :1]), values, values.square()], -1) * members[..., None]

    def log_density(
        self, mean: Float[Tensor, "chain state dim"], variance: Tensor, log_size: Tensor | float = 0.0
    ) -> Float[Tensor, "chain row state"]:
        constant = log_size - (mean.square() / variance + variance.log()).sum(-1, keepdim=True) / 2
        return self.powers @ torch.cat([constant, mean / variance, -0.5 / variance], -1).mT

    def fit(
        self, shares: Float[Tensor, "chain row state"], rounds: int, counted: Tensor | float
    ) -> Float[Tensor, "chain row state"]:
        """Each component is shrunk by one row's worth toward a standard normal, which it is where not `counted`."""
        for _ in range(rounds):
            count, total, squares = (shares.mT @ self.powers).split([1, self.dim, self.dim], -1)
            mean = total / (count + 1)
            variance = 1 + counted * ((squares + 1) / (count + 1) - mean.square() - 1)
            log_shares = self.log_density(mean, variance, (count + 1).log()).log_softmax(-1)
            shares = log_shares.exp()
        return log_shares
