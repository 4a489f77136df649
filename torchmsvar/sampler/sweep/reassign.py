"""Redrawing the regimes of some rows at once, each from its predictive given all the other rows."""

import math

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.noise import standard_uniform
from torchmsvar.sampler.sweep.collapsed import Partition, Target
from torchmsvar.sampler.sweep.emission import Regressions

_MOST_OFFERED = 256
_MOST_MOVED = 12


def reassign(current: Partition, target: Target) -> tuple[Partition, Bool[Tensor, " chain"]]:
    """The exact move, and the chains in which it moved a row.

    Rows that move together disturb each other's predictives, by an amount that depends on the data.
    So each chain offers a random number of rows, from one up, evenly on a log scale.
    """
    picks = pick_rows(current, min(_MOST_OFFERED, current.slots.shape[1]))
    count = standard_uniform((len(picks), 1), target.rows).mul_(math.log(picks.shape[1] + 1)).exp_()
    may_read = target.roster.rate < 1  # Otherwise shapes are static.
    picks = picks[:, : int(count.max())] if may_read else picks
    offered = torch.arange(1, picks.shape[1] + 1, device=picks.device) <= count
    rows, old = _rows_at(picks, target), current.slots.gather(1, picks)

    there = log_chances(current, picks, target)
    new = hmm.choose(there.exp()).where(offered, old)
    moved = (new != old).sum(1)
    if may_read and not moved.any():
        return current, moved > 0
    regressions = _with_moves(current.regressions, rows, old, new)
    proposed = current._replace(slots=current.slots.scatter(1, picks, new), regressions=regressions)
    back = log_chances(proposed, picks, target)

    log_hastings = (back.gather(2, old[..., None]) - there.gather(2, new[..., None]))[..., 0].where(offered, 0).sum(1)
    return target.metropolis(current, proposed, log_hastings.where((moved > 0) & (moved <= _MOST_MOVED), -torch.inf))


def pick_rows(current: Partition, count: int) -> Int[Tensor, "chain pick"]:
    """Some rows at random, for each chain."""
    return standard_uniform(current.slots.shape, current.regressions.df).topk(count).indices


def log_chances(
    partition: Partition, picks: Int[Tensor, "chain pick"], target: Target, temperature: float = 1.0
) -> Float[Tensor, "chain pick slot"]:
    """Nearly the log probability of each slot for some rows, given all the other rows' slots."""
    chances = target.tallies(partition.slots).mean(partition.chances).among(target.roster)
    weight = chances.between_neighbours(partition.slots, picks, target.data)
    weight = weight.where(target.in_use(partition)[:, None], weight / target.roster.rate)
    fit = partition.regressions.log_predictive(
        _rows_at(picks, target), partition.slots.gather(1, picks), target.prior.dim
    )
    return (fit / temperature + weight.log()).log_softmax(-1)


def _rows_at(picks: Int[Tensor, "chain pick"], target: Target) -> Float[Tensor, "chain pick width"]:
    chain = torch.arange(len(target.rows), device=picks.device)[:, None]
    return target.rows[chain, picks]


def _with_moves(
    regressions: Regressions, rows: Float[Tensor, "chain pick width"], old: Int[Tensor, "chain pick"], new: Tensor
) -> Regressions:
    """Change the statistics by the few rows that move, so that the rounding of all the others cancels."""
    movers = (new != old).to(rows.dtype).topk(min(_MOST_MOVED, old.shape[1])).indices
    slot, wide = torch.arange(regressions.df.shape[1], device=rows.device)[:, None], regressions.gram.dtype
    sign = (new.gather(1, movers)[:, None] == slot).to(wide) - (old.gather(1, movers)[:, None] == slot).to(wide)
    moving = rows.take_along_dim(movers[..., None], 1).to(wide)
    change = (moving.mT[:, None] * sign[:, :, None]).flatten(1, 2) @ moving
    return Regressions.of(
        change.view_as(regressions.gram).add_(regressions.gram), regressions.df + sign.sum(-1), rows.dtype
    )
