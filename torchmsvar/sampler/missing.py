"""The Gibbs step for missing values."""

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.distributions.base import standard_normal
from torchmsvar.distributions.linalg import cholesky
from torchmsvar.sampler.blocks import Blocks
from torchmsvar.sampler.sequences import Holey, Sequences

AT_ONCE = 16
"""A step's holes are drawn jointly up to this many. More take turns, since the cost is cubic in their number."""


def draw_missing(
    fills: Float[Tensor, "chain hole"],
    emission: Float[Tensor, "chain state dim width"],
    regimes: Int[Tensor, "chain row"],
    data: Sequences,
    turn: int,
    wide: torch.dtype,
) -> Float[Tensor, "chain hole"]:
    """Draw the holes of even steps given the odd ones, then the reverse.

    A value stands in its own row and, as a lag, in the next, and each makes its log density
    quadratic. A sequence's first step has no row of its own, and a standard normal prior instead.
    """
    if not data.holes:
        return fills
    roles = [emission[..., -data.dim :], emission[..., -2 * data.dim : -data.dim]][: 1 + bool(data.lag)]
    slopes = [role.mT @ emission for role in roles]
    curvatures = [role.mT.to(wide) @ role.to(wide) for role in roles]
    for half in data.holey:
        fills = _draw_half(fills, half, data.filled(fills), regimes, slopes, curvatures, turn)
    return fills


def _draw_half(
    fills: Float[Tensor, "chain hole"],
    half: Holey,
    rows: Float[Tensor, "chain row width"],
    regimes: Int[Tensor, "chain row"],
    slopes: list[Float[Tensor, "chain state dim width"]],
    curvatures: list[Float[Tensor, "chain state dim dim"]],
    turn: int,
) -> Float[Tensor, "chain hole"]:
    (chains, states, dim, _), wide = slopes[0].shape, curvatures[0].dtype
    width = min(AT_ONCE, half.dims.shape[1])
    slot = torch.arange(width, device=fills.device)
    used = slot < half.holes[:, None]
    chosen = (slot + turn * width) % half.holes[:, None]
    dims, holes = half.dims.gather(1, chosen), half.first_hole[:, None] + chosen
    pairs = (dims[:, :, None] * dim + dims[:, None, :]).flatten(1)

    current = fills[:, holes]
    unmodelled = ~half.present[0, :, None]
    gradient = (current * unmodelled).to(wide)
    precision = torch.diag_embed((unmodelled | ~used).to(wide))
    for row, present, slope, curvature in zip(half.rows, half.present, slopes, curvatures, strict=False):
        regime, counts = regimes.index_select(1, row), used & present[:, None]
        pull = Blocks.of(regime, states).multiply(slope, rows.index_select(1, row))
        gradient = gradient + pull.gather(2, dims.expand(chains, -1, -1)) * counts
        entries = curvature.flatten(1).gather(1, (regime[..., None] * dim**2 + pairs).flatten(1))
        both = (counts[:, :, None] & counts[:, None, :]).to(wide)
        precision = torch.addcmul(precision, entries.view(chains, -1, width, width), both)

    tril = cholesky(precision)
    white = standard_normal(current.shape, fills)[..., None] - torch.linalg.solve_triangular(
        tril, gradient[..., None], upper=False
    )
    drawn = current + torch.linalg.solve_triangular(tril.mT, white, upper=True)[..., 0].to(fills.dtype)
    # Unused slots all write to one spare hole, which is then cut off.
    targets = holes.where(used, fills.shape[1]).flatten()
    return pad(fills, (0, 1)).index_copy_(1, targets, drawn.flatten(1))[:, :-1]
