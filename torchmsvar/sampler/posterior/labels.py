"""Giving each regime the same label in every chain and draw."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

_ROUNDS = 3


def align_labels(
    regimes: Int[Tensor, "draw row"], states: int
) -> tuple[Int[Tensor, "draw state"], Float[Tensor, "row state"]]:
    """Match each draw's regimes to the consensus by the rows that they share, commonest regime first.

    Returns each draw's old label for each new one, and the share of draws that put a row in a regime.
    """
    draws, rows = regimes.shape
    if states == 1:
        return torch.zeros(draws, 1, dtype=torch.long), torch.ones(rows, 1, dtype=torch.float32)
    from scipy.optimize import linear_sum_assignment  # It is slow to import, and forecasting never needs it.

    old = regimes.long()
    ones = torch.ones(rows, draws, dtype=torch.float32)
    membership = ones.new_zeros(rows, states).scatter_(1, old[-1, :, None], 1.0)
    for _ in range(_ROUNDS):
        overlaps = (ones.new_zeros(states, states).index_add_(0, draw, membership).T for draw in old)
        order = torch.from_numpy(np.stack([linear_sum_assignment(overlap, maximize=True)[1] for overlap in overlaps]))
        new = order.argsort(1).gather(1, old).T
        membership = torch.zeros_like(membership).scatter_add_(1, new, ones) / draws
    by_use = membership.sum(0).argsort(descending=True, stable=True)
    return order[:, by_use], membership[:, by_use]
