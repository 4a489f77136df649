"""The likelihood of every row under every chain's and regime's whitened regression."""

import functools
import math

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.distributions.linalg import log_diagonal
from torchmsvar.distributions.student import log_standard_density

# Both were the quickest at the paper's size, on two cores.
_BAND = 24  # The most rows of a whitened regression that are multiplied together.
_ROW_STEP = 128  # A piece has a multiple of this many rows of data.


def piece_bytes(device: torch.device) -> int:
    """The size of one piece of a large operation: within a CPU's cache, or enough to fill a GPU."""
    return 2**22 if device.type == "cpu" else 2**28


def log_likelihood(
    rows: Float[Tensor, "#chain row width"],
    emission: Float[Tensor, "chain state dim width"],
    df: Float[Tensor, "chain state"] | None = None,
) -> Float[Tensor, "chain row state"]:
    """The log density of each row's own values in each regime, with Student-t errors if there is a `df`."""
    dim = emission.shape[-2]
    standard = log_standard_density(squared_distance(rows, emission), dim, None if df is None else df[..., None])
    return standard.add_(log_diagonal(emission[..., -dim:]).sum(-1, keepdim=True)).mT


def squared_distance(
    rows: Float[Tensor, "#chain row width"], matrices: Float[Tensor, "chain state out width"]
) -> Float[Tensor, "chain state row"]:
    """The squared length of each matrix times each row. They end in a triangle, so a band skips later columns."""
    out, width = matrices.shape[-2:]
    size = math.ceil(out / math.ceil(out / _BAND))
    bands = [matrices[..., top : top + size, : width - out + top + size] for top in range(0, out, size)]
    return functools.reduce(Tensor.add_, (_band_distance(rows, band) for band in bands))


def _band_distance(rows: Tensor, band: Float[Tensor, "chain state out width"]) -> Float[Tensor, "chain state row"]:
    chains, states, out, width = band.shape
    weights = band.flatten(1, 2).contiguous()
    fitting = piece_bytes(rows.device) // (chains * states * out * rows.element_size())
    pieces = rows[..., :width].mT.expand(chains, -1, -1).split(max(1, fitting // _ROW_STEP) * _ROW_STEP, -1)
    return torch.cat([torch.bmm(weights, piece).square_().unflatten(1, (states, out)).sum(2) for piece in pieces], -1)
