"""The sampler: a state, how it starts, and one sweep."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.distributions.mniw import draw_whitened
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep import split_merge
from torchmsvar.sampler.sweep.blocks import tally
from torchmsvar.sampler.sweep.collapsed import Target
from torchmsvar.sampler.sweep.emission import log_likelihood
from torchmsvar.sampler.sweep.missing import draw_missing
from torchmsvar.sampler.sweep.nudge import is_small, nudge
from torchmsvar.sampler.sweep.one_regime import Settled, draw_regression
from torchmsvar.sampler.sweep.reassign import reassign
from torchmsvar.sampler.sweep.roster import Roster, calling_rate
from torchmsvar.sampler.sweep.rough import rough_regimes
from torchmsvar.sampler.sweep.search import climb
from torchmsvar.sampler.sweep.switching import Chances, draw_chances, draw_regimes

MOVES = ("reassign", "split_or_merge", "nudge")
_REASSIGN_EVERY, _SPLIT_EVERY = 4, 32


class State(NamedTuple):
    """All that one sweep hands to the next. The regressions are drawn anew from it."""

    sweep: int
    regimes: Int[Tensor, "chain row"]
    fills: Float[Tensor, "chain hole"]
    chances: Chances


class SweepInfo(NamedTuple):
    """What one sweep drew and did. A numerical failure shows as a log-likelihood that is not finite."""

    roster: Roster
    emission: Float[Tensor, "chain slot dim width"]
    log_likelihood: Float[Tensor, " chain"]
    log_joint: Float[Tensor, " chain"]
    moved: Float[Tensor, " chain"]
    in_use: Int[Tensor, " chain"]
    accepted: Tensor
    """Whether each chain took its proposed transitions."""
    taken: Float[Tensor, "chain move"]
    """For each of `MOVES`: one if it changed anything, zero if not, and NaN if it was not made."""


def init(chains: int, data: Sequences, prior: Prior, *, collapsed: bool = True) -> State:
    """Start each chain from its own rough split of the rows, with every hole at the mean.

    Without the `collapsed` moves no new regime would open, so the rows are then dealt to all at random.
    """
    if collapsed:
        regimes = rough_regimes(data.rows[:, -data.dim :], chains, prior.states)
    else:
        regimes = hmm.choose(data.rows.new_ones(chains, len(data.rows), prior.states))
    return State(0, regimes, data.rows.new_zeros(chains, data.holes), Chances.even(chains, data, prior))


def sweep(
    state: State,
    data: Sequences,
    prior: Prior,
    *,
    collapsed: bool = True,
    search: float = 0.0,
    scan: bool = False,
    settled: Settled | None = None,
) -> tuple[State, SweepInfo]:
    """Update every chain once. It is exact unless `search`, a temperature, is above zero.

    With one regime, `settled` saves working out again what is the same at every sweep.
    """
    if prior.states == 1:
        return _sweep_one_regime(state, data, prior, settled or Settled.of(data, prior))
    exact_moves = collapsed and not search
    reassigns, splits = (exact_moves and state.sweep % every == 0 for every in (_REASSIGN_EVERY, _SPLIT_EVERY))
    rate = calling_rate(prior.states, prior.dim, data.rows.device, reassigns or bool(search)) if collapsed else 1
    roster = Roster.call(state.regimes, prior.states, rate, spare=bool(search))
    target = Target(data.filled(state.fills), data, prior, roster)
    partition = target.partition(roster.slot.gather(1, state.regimes), state.chances)
    taken = dict.fromkeys(MOVES, data.rows.new_full((len(state.regimes),), torch.nan))
    if search:
        partition = climb(partition, target, search, state.sweep)
    if reassigns:
        partition, taken["reassign"] = reassign(partition, target)
    if splits:
        partition, taken["split_or_merge"] = split_merge.split_or_merge(partition, target)

    emission, tallies = partition.regressions.draw(prior.dim), target.tallies(partition.slots)
    chances, accepted = draw_chances(partition.chances, tallies)
    if exact_moves and is_small(prior.states, *emission.shape[-2:]):
        emission, chances, taken["nudge"] = nudge(emission, chances, tallies, target)
    in_play = chances.among(roster)
    slots, log_marginal = draw_regimes(log_likelihood(target.rows, emission), in_play, data, scan=scan)
    slots = slots.where(roster.admits(partition.slots, slots), partition.slots)
    fills, slots = draw_missing(state.fills, slots, emission, in_play, data, roster, state.sweep)

    regimes = target.regimes(slots)
    moved, in_use = (regimes != state.regimes).to(fills.dtype).mean(-1), (tally(regimes, prior.states) > 0).sum(-1)
    moves = torch.stack([each.to(moved.dtype) for each in taken.values()], 1)
    info = SweepInfo(roster, emission, log_marginal, target.log_joint(partition), moved, in_use, accepted, moves)
    return State(state.sweep + 1, regimes, fills, chances), info


def _sweep_one_regime(state: State, data: Sequences, prior: Prior, settled: Settled) -> tuple[State, SweepInfo]:
    rows, roster, chains = data.filled(state.fills), Roster.call(state.regimes, 1, 1), len(state.regimes)
    emission, log_joint = draw_regression(rows[:, data.holey_rows], len(data.rows), settled, prior, chains)
    log_marginal = log_likelihood(rows, emission).sum((1, 2), dtype=log_joint.dtype)
    fills, _ = draw_missing(state.fills, state.regimes, emission, state.chances, data, roster, state.sweep)
    moved, moves = rows.new_zeros(chains), rows.new_full((chains, len(MOVES)), torch.nan)
    info = SweepInfo(roster, emission, log_marginal, log_joint, moved, moved.long() + 1, moved == 0, moves)
    return state._replace(sweep=state.sweep + 1, fills=fills), info


def from_prior(prior: Prior, chains: int, dtype: torch.dtype) -> Float[Tensor, "chain state dim width"]:
    """A regression for every regime, as if it were empty."""
    return draw_whitened(prior.root[0, 0].to(dtype), prior.df.to(dtype).expand(chains, prior.states), prior.dim)


def every_regression(
    info: SweepInfo, empty: Callable[[], Float[Tensor, "chain state dim width"]]
) -> Float[Tensor, "chain state dim width"]:
    """The sweep's regressions, with those that `empty` gives, from the prior, for the regimes that sat it out."""
    if info.roster.rate == 1:
        return info.emission
    chain = torch.arange(len(info.emission), device=info.emission.device)[:, None]
    return empty().index_put((chain, info.roster.regime), info.emission)
