"""Each regime's regression: its conjugate draw, and the likelihood of every row under it."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions import MatrixNormalInverseWishart
from torchmsvar.distributions.linalg import log_diagonal
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.blocks import Blocks, tally

_BAND = 24
_ROW_STEP = 128


def piece_bytes(device: torch.device) -> int:
    """The size of one piece of the likelihood product: within a CPU's cache, or enough to fill a GPU."""
    return 2**22 if device.type == "cpu" else 2**28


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
    return torch.sub(constant[..., None], sum(_distance(rows, band) for band in bands), alpha=0.5).mT


def _scatter_matrices(rows: Tensor, regimes: Tensor, states: int) -> Float[Tensor, "chain state width width"]:
    """The sum of u u' over each regime's rows, in one pass."""
    blocks = Blocks.of(regimes, states)
    arranged = blocks.arrange(rows)
    add_up = _add_by_index if rows.device.type == "cpu" else _add_by_product
    return add_up((arranged.mT @ arranged).flatten(2), blocks.regime, states).unflatten(-1, (rows.shape[-1], -1))


def _add_by_index(blocks: Float[Tensor, "chain block x"], regime: Int[Tensor, "chain block"], states: int) -> Tensor:
    index = regime + states * torch.arange(len(regime), device=regime.device)[:, None]
    totals = blocks.new_zeros(len(regime) * states, blocks.shape[-1])
    return totals.index_add_(0, index.flatten(), blocks.flatten(0, 1)).unflatten(0, (-1, states))


def _add_by_product(blocks: Float[Tensor, "chain block x"], regime: Int[Tensor, "chain block"], states: int) -> Tensor:
    """The same in a fixed order. On CUDA, `index_add` has none, and a seed would not repeat."""
    return (regime[:, None, :] == torch.arange(states, device=regime.device)[:, None]).to(blocks.dtype) @ blocks


def _distance(rows: Tensor, band: Float[Tensor, "chain state height width"]) -> Float[Tensor, "chain state row"]:
    """The squared length of `band` times each row, in pieces."""
    chains, states, height, width = band.shape
    weights = band.flatten(1, 2).contiguous()
    fitting = piece_bytes(rows.device) // (chains * states * height * rows.element_size())
    pieces = rows[..., :width].mT.expand(chains, -1, -1).split(max(1, fitting // _ROW_STEP) * _ROW_STEP, -1)
    return torch.cat(
        [torch.bmm(weights, piece).square_().unflatten(1, (states, height)).sum(2) for piece in pieces], -1
    )
