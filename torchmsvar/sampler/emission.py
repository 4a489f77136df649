"""Each regime's regression: its conjugate draw, and the likelihood of every row under it."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions import MatrixNormalInverseWishart
from torchmsvar.distributions.linalg import log_diagonal
from torchmsvar.sampler.blocks import Blocks, tally
from torchmsvar.sampler.prior import Prior

_BAND = 32


def piece_bytes(device: torch.device) -> int:
    """The size of one piece of the likelihood product: within a CPU's cache, or enough to fill a GPU."""
    return 2**23 if device.type == "cpu" else 2**28


def emission_posterior(
    rows: Float[Tensor, "#chain row width"], regimes: Int[Tensor, "chain row"], prior: Prior
) -> MatrixNormalInverseWishart:
    """The distribution of (A, mu, Sigma) given the regimes, for all chains and regimes. An empty one has its prior."""
    gram = _scatter_matrices(rows, regimes, prior.states).to(prior.gram.dtype).add_(prior.gram)
    df = (prior.df[:, None] + tally(regimes, prior.states)).to(rows.dtype)
    return MatrixNormalInverseWishart.from_gram(gram, df, prior.dim)


def log_likelihood(
    rows: Float[Tensor, "#chain row width"], emission: Float[Tensor, "chain state dim width"]
) -> Float[Tensor, "chain row state"]:
    """The log density of each row's own values in each regime."""
    dim, width = emission.shape[-2:]
    # The precision's root is triangular, so a band of its rows skips the columns of later values.
    bands = [emission[..., top : top + _BAND, : width - dim + top + _BAND] for top in range(0, dim, _BAND)]
    constant = log_diagonal(emission[..., -dim:]).sum(-1) - dim / 2 * math.log(2 * math.pi)
    return torch.sub(constant[:, None], sum(_distance(rows, band) for band in bands), alpha=0.5)


def _scatter_matrices(rows: Tensor, regimes: Tensor, states: int) -> Float[Tensor, "chain state width width"]:
    """The sum of u u' over each regime's rows, in one pass."""
    blocks = Blocks.of(regimes, states)
    arranged = blocks.arrange(rows)
    # Blocks are summed by a product, not by `index_add`, whose order of addition varies on CUDA.
    owner = blocks.regime[:, None, :] == torch.arange(states, device=rows.device)[:, None]
    return (owner.to(rows.dtype) @ (arranged.mT @ arranged).flatten(2)).unflatten(-1, (rows.shape[-1], -1))


def _distance(rows: Tensor, band: Float[Tensor, "chain state height width"]) -> Float[Tensor, "chain row state"]:
    """The squared length of `band` times each row, in pieces."""
    chains, _, height, width = band.shape
    rows = rows[..., :width].expand(chains, -1, -1)
    per_piece = max(1, piece_bytes(rows.device) // (chains * height * rows.shape[1] * rows.element_size()))
    lengths = [
        torch.linalg.vector_norm(torch.bmm(rows, piece.flatten(1, 2).mT).unflatten(-1, (-1, height)), dim=-1)
        for piece in band.split(per_piece, 1)
    ]
    return torch.cat(lengths, -1).square_()
