"""Redrawing the regimes of some rows at once, each from its predictive given all the other rows."""

import math

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.noise import standard_uniform
from torchmsvar.distributions import hmm
from torchmsvar.sampler.sweep.collapsed import Partition, Target

_MOST_OFFERED = 256  # Rows. Of more, so many move together that the batch is refused.


def reassign(current: Partition, target: Target) -> tuple[Partition, Bool[Tensor, " chain"]]:
    """The exact move, and the chains in which it moved a row.

    Rows that move together disturb each other's predictives, by an amount that depends on the data.
    So each chain offers a random number of rows, from one up, evenly on a log scale.
    """
    picks = pick_rows(current, min(_MOST_OFFERED, current.slots.shape[1]))
    count = standard_uniform((len(picks), 1), target.rows).mul_(math.log(picks.shape[1] + 1)).exp_()
    may_read = target.active.rate < 1  # Otherwise shapes are static.
    picks = picks[:, : int(count.max())] if may_read else picks
    is_offered = torch.arange(1, picks.shape[1] + 1, device=picks.device) <= count
    old = current.slots.gather(1, picks)

    there = log_conditional(current, picks, target)
    new = hmm.sample_categorical(there.exp()).where(is_offered, old)
    has_moved = (new != old).any(1)
    if may_read and not has_moved.any():
        return current, has_moved
    proposed = target.moved(current, current.slots.scatter(1, picks, new))
    back = log_conditional(proposed, picks, target)

    by_row = (back.gather(2, old[..., None]) - there.gather(2, new[..., None]))[..., 0]
    log_hastings = by_row.where(is_offered, 0).sum(1)
    return target.metropolis(current, proposed, log_hastings.where(has_moved, -torch.inf))


def pick_rows(current: Partition, count: int) -> Int[Tensor, "chain pick"]:
    """Some rows at random, for each chain."""
    return standard_uniform(current.slots.shape, current.regressions.df).topk(count).indices


def log_conditional(
    partition: Partition, picks: Int[Tensor, "chain pick"], target: Target, temperature: Tensor | float = 1.0
) -> Float[Tensor, "chain pick slot"]:
    """Nearly the log probability of each slot for some rows, given all the other rows' slots."""
    switching = target.counts(partition.slots).mean(partition.switching).among(target.active)
    weight = switching.between_neighbours(partition.slots, picks, target.data)
    weight = weight.where(target.in_use(partition)[:, None], weight / target.active.rate)
    fit = partition.regressions.log_predictive(
        target.rows_at(picks), partition.slots.gather(1, picks), target.prior.dim
    )
    if target.tails is not None:
        fit = fit + target.tails.log_prior().take_along_dim(picks[..., None], 1)
    return (fit / temperature + weight.log()).log_softmax(-1)
