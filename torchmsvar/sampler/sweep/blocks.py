"""Rows sorted by regime into blocks of one size, so that work per regime is one product of static shape."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad


def block_shape(rows: int, states: int) -> tuple[int, int]:
    """How many blocks hold the rows however they are assigned, and their size."""
    size = min(max(16, rows // states // 32 * 16), 256, -(-rows // 2))
    return rows // size + states, size


def count_each(index: Int[Tensor, "chain row"], bins: int) -> Int[Tensor, "chain bin"]:
    """Count each index. Unlike `bincount`, this does not wait for the device."""
    return index.new_zeros(len(index), bins).scatter_add_(1, index, torch.ones_like(index))


class Blocks(NamedTuple):
    """Where each row goes. A regime's last block is padded with zeros."""

    slot: Int[Tensor, "chain row"]
    regime: Int[Tensor, "chain block"]
    size: int

    @classmethod
    def of(cls, regimes: Int[Tensor, "chain row"], states: int) -> "Blocks":
        """Lay out rows that have these regimes."""
        chains, rows = regimes.shape
        blocks, size = block_shape(rows, states)
        counts = count_each(regimes, states)
        room = (counts + size - 1) // size * size
        padding_before = (room - counts).cumsum(1) - (room - counts)
        ranked, order = regimes.sort(dim=1, stable=True)
        slot = torch.arange(rows, device=regimes.device) + padding_before.gather(1, ranked)
        starts = torch.arange(0, blocks * size, size, device=regimes.device).repeat(chains, 1)
        regime = torch.searchsorted(room.cumsum(1), starts, right=True).clamp(max=states - 1)
        return cls(torch.empty_like(slot).scatter_(1, order, slot), regime, size)

    def arrange(self, rows: Float[Tensor, "#chain row width"]) -> Float[Tensor, "chain block size width"]:
        """Put the rows in their blocks."""
        (chains, blocks), (copies, count, width) = self.regime.shape, rows.shape
        index = torch.arange(copies * count, device=rows.device).view(copies, count).expand(chains, -1)
        source = index.new_full((chains, blocks * self.size), copies * count).scatter_(1, self.slot, index)
        table = pad(rows.flatten(0, 1), (0, 0, 0, 1))
        return table.index_select(0, source.flatten()).view(chains, blocks, self.size, width)


def own_products(
    matrices: Float[Tensor, "chain state out width"],
    rows: Float[Tensor, "#chain row width"],
    regimes: Int[Tensor, "chain row"],
) -> Float[Tensor, "chain row out"]:
    """Multiply each row by the matrix of its own regime."""
    if matrices.shape[1] == 1:
        return rows @ matrices[:, 0].mT
    chain = torch.arange(len(matrices), device=rows.device)[:, None]
    if regimes.shape[1] <= matrices.shape[1]:  # There would be more blocks than rows.
        return (matrices[chain, regimes] @ rows[..., None])[..., 0]
    blocks = Blocks.of(regimes, matrices.shape[1])
    return (blocks.arrange(rows) @ matrices[chain, blocks.regime].mT).flatten(1, 2)[chain, blocks.slot]
