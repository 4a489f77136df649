"""Splitting one regime in two, or merging two, after Jain and Neal (2004).

Two slots are picked. From their rows alone, a few rounds of two-way reassignment reach a likely split.
If the second slot is empty, one more round proposes the split. If not, the proposal is to merge, and
that round gives the chance of the way back.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.sampler.sweep.collapsed import Partition, Target
from torchmsvar.sampler.sweep.mixture import mixture_split
from torchmsvar.sampler.sweep.regressions import Regressions

_ROUNDS = 3  # Of two-way reassignment, after a mixture has given the first split.
_OUTSIDE = 2  # The side of a row that is in neither slot.


class _SlotPair(NamedTuple):
    """Two slots, and the rows that a move between them works on: theirs, and any others that fill up the shape."""

    slots: Int[Tensor, "chain 2"]
    picks: Int[Tensor, "chain pick"]
    rows: Float[Tensor, "chain pick width"]
    is_member: Bool[Tensor, "chain pick"]

    @classmethod
    def of(cls, slots: Int[Tensor, "chain 2"], current: Partition, target: Target) -> "_SlotPair":
        """Their order does not depend on how the members are now split."""
        is_member = (current.slots == slots[:, :1]) | (current.slots == slots[:, 1:])
        picks = is_member.byte().argsort(dim=1, descending=True, stable=True)
        if target.active.rate < 1:  # Otherwise shapes are static.
            picks = picks[:, : max(1, int(is_member.sum(1).max()))]
        return cls(slots, picks, target.rows_at(picks), is_member.gather(1, picks))

    @classmethod
    def chosen(cls, choice: Int[Tensor, "chain 1"], current: Partition, target: Target) -> "_SlotPair":
        """From an index into `_pair_probabilities`."""
        count = target.active.regime.shape[1]
        return cls.of(torch.cat([choice // count, choice % count], 1), current, target)

    def halves(self, sides: Int[Tensor, "chain pick"], target: Target) -> Regressions:
        """The two regressions, if the members take these sides."""
        return Regressions.given(self.rows, sides.where(self.is_member, _OUTSIDE), _OUTSIDE, target.prior)

    def with_sides(self, sides: Int[Tensor, "chain pick"], current: Partition, target: Target) -> Partition:
        """The partition in which each member is in the slot that its side names."""
        chain = torch.arange(len(sides), device=sides.device)[:, None]
        regressions = current.regressions.with_replaced((chain, self.slots), self.halves(sides, target))
        own = self.slots.gather(1, sides).where(self.is_member, current.slots.gather(1, self.picks))
        return Partition(current.slots.scatter(1, self.picks, own), regressions, current.switching)


def split_or_merge(current: Partition, target: Target) -> tuple[Partition, Bool[Tensor, " chain"]]:
    """The exact move, and the chains that took it."""
    there = _pair_probabilities(target.in_use(current), target.active.is_active)
    choice = hmm.sample_categorical(there)[:, None]
    pair = _SlotPair.chosen(choice, current, target)
    is_second = current.slots.gather(1, pair.picks) == pair.slots[:, 1:]
    splitting = ~is_second.any(1, keepdim=True)

    log_sides = _launch(current, pair, target)
    sides = hmm.sample_categorical(log_sides.exp()).where(splitting, is_second.long())
    log_split = log_sides.gather(2, sides[..., None])[..., 0].where(pair.is_member, 0).sum(1, keepdim=True)
    proposed = pair.with_sides(sides * splitting, current, target)

    back = _pair_probabilities(target.in_use(proposed), target.active.is_active)
    log_hastings = (back.gather(1, choice) / there.gather(1, choice)).log() + log_split.where(~splitting, -log_split)
    has_moved = (proposed.slots != current.slots).any(1)
    return target.metropolis(current, proposed, log_hastings[:, 0].where(has_moved, -torch.inf))


def some_split(current: Partition, target: Target) -> Partition:
    """For the search: a likely split of a regime that is picked by size. With no empty slot, the smallest joins in."""
    size = (current.regressions.df - target.prior.df[:, None]).clamp(min=0)
    second = size.where(target.active.is_active, torch.inf).argmin(1, keepdim=True)
    first = hmm.sample_categorical(size.sqrt().scatter(1, second, 0))[:, None]
    pair = _SlotPair.of(torch.cat([first, second], 1), current, target)
    return pair.with_sides(hmm.sample_categorical(_launch(current, pair, target).exp()), current, target)


def some_merge(current: Partition, target: Target) -> Partition:
    """For the search: two regimes as one."""
    in_use = target.in_use(current)
    pair = _SlotPair.chosen(hmm.sample_categorical(_pair_probabilities(in_use, in_use))[:, None], current, target)
    return pair.with_sides(torch.zeros_like(pair.picks), current, target)


def _pair_probabilities(
    in_use: Bool[Tensor, "chain slot"], is_active: Bool[Tensor, "chain slot"]
) -> Float[Tensor, "chain pair"]:
    """The first slot is in use. The second is as likely to be empty as in use, where there are both."""
    different = ~torch.eye(in_use.shape[1], dtype=torch.bool, device=in_use.device)
    kinds = torch.stack([in_use, is_active & ~in_use])
    pairs = (in_use[:, :, None] & kinds[:, :, None] & different).flatten(2).float()
    probabilities = (pairs / pairs.sum(2, keepdim=True).clamp(min=1)).sum(0)
    probabilities[:, 0] = probabilities.sum(1) == 0  # With no second slot, the first is merged with itself.
    return probabilities / probabilities.sum(1, keepdim=True)


def _merged(regressions: Regressions, pair: _SlotPair, target: Target) -> Regressions:
    chain = torch.arange(len(pair.slots), device=pair.slots.device)[:, None]
    gram, df = (each[chain, pair.slots].sum(1, keepdim=True) for each in (regressions.gram, regressions.df))
    return Regressions.of(gram - target.prior.gram, df - target.prior.df[:, None], target.rows.dtype)


def _launch(current: Partition, pair: _SlotPair, target: Target) -> Float[Tensor, "chain pick 2"]:
    """Each member's log probability of each side. Nothing here may depend on how the members are now split."""
    prior = target.prior
    residual = pair.rows @ _merged(current.regressions, pair, target).mean(prior.dim)[:, 0].mT
    log_sides = mixture_split(residual, pair.is_member)
    for _ in range(_ROUNDS):
        sides = hmm.sample_categorical(log_sides.exp()).where(pair.is_member, _OUTSIDE)
        halves = pair.halves(sides, target)
        size = halves.df - prior.df[:, None] + prior.concentration
        log_sides = (halves.log_predictive(pair.rows, sides, prior.dim) + size.log()[:, None]).log_softmax(-1)
    return log_sides
