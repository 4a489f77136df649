"""The sampler: a state, how it starts, and one sweep."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions import MatrixNormalInverseWishart, hmm
from torchmsvar.distributions.emission import log_likelihood, squared_distance
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.hierarchy import Common, Hierarchy
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.active_set import ActiveSet, activation_rate
from torchmsvar.sampler.sweep.blocks import count_each, own_products
from torchmsvar.sampler.sweep.carried import Carried
from torchmsvar.sampler.sweep.collapsed import Partition, Target
from torchmsvar.sampler.sweep.common import draw_for_one_regime, draw_for_regimes
from torchmsvar.sampler.sweep.hamiltonian import hamiltonian_move, is_small
from torchmsvar.sampler.sweep.marginal import MarginalParameters
from torchmsvar.sampler.sweep.missing import draw_missing
from torchmsvar.sampler.sweep.mixture import mixture_regimes
from torchmsvar.sampler.sweep.paths import draw_regimes
from torchmsvar.sampler.sweep.reassign import reassign
from torchmsvar.sampler.sweep.search import search_step
from torchmsvar.sampler.sweep.split_merge import split_or_merge
from torchmsvar.sampler.sweep.switching import SwitchingParameters, TransitionCounts, accept_switching
from torchmsvar.sampler.sweep.tails import Tails
from torchmsvar.sampler.sweep.transition_coef import draw_with_covariates

MOVES = ("reassign", "split_or_merge", "hamiltonian")
"""As `Diagnostics.moves` names them. The last is the Hamiltonian move."""
# In sweeps. At the paper's size, each move then takes about a twentieth of the time.
_REASSIGN_EVERY, _SPLIT_EVERY = 4, 32
_HAMILTONIAN_EVERY = 3  # Sweeps. A trajectory takes as long as several, and is worth over ten.
# Sweeps between draws of the common regression. From this many values on, a draw takes as long as two or three sweeps.
_COMMON_EVERY, _WIDE_COMMON_EVERY, _WIDE_DIM = 4, 16, 32


class State(NamedTuple):
    """All that one sweep hands to the next. The regressions are drawn anew from it."""

    sweep: int
    """How many have been made. Inside a CUDA graph this is a tensor, so `update` never branches on it."""
    regimes: Int[Tensor, "chain row"]
    fills: Float[Tensor, "chain hole"]
    switching: SwitchingParameters
    tails: Tails | None = None
    """None if the errors are Gaussian."""
    carried: Carried | None = None
    common: Common | None = None
    """None if the prior is fixed."""


class SweepInfo(NamedTuple):
    """What one sweep drew and did. A numerical failure shows as a log-likelihood that is not finite."""

    active: ActiveSet
    emission: Float[Tensor, "chain slot dim width"]
    log_likelihood: Float[Tensor, " chain"]
    log_joint: Float[Tensor, " chain"]
    moved: Float[Tensor, " chain"]
    in_use: Int[Tensor, " chain"]
    accepted: Bool[Tensor, " chain"]
    """Whether each chain took its proposed transitions."""
    taken: Float[Tensor, "chain move"]
    """For each of `MOVES`: one if it changed anything, zero if not, and NaN if it was not made."""


class Moves(NamedTuple):
    """What a sweep does besides the Gibbs steps. On a GPU, this alone decides which operations it makes."""

    search: Literal["", "split", "merge"] = ""
    """The last proposal of a step of the search, if one is taken."""
    reassign: bool = False
    split_or_merge: bool = False
    hamiltonian: bool = False
    common: bool = False
    """Whether the pooled prior's common regression is drawn."""
    collapsed: bool = False
    """Whether the fit makes any such moves."""

    @classmethod
    def due(cls, sweep: int, prior: Prior, collapsed: bool, searching: bool) -> "Moves":
        """The moves of the sweep with this number."""
        if prior.states == 1:
            return cls()
        common = prior.hierarchy is not None and sweep % (2 if searching else prior_lifetime(prior)) == 0
        if not collapsed:
            return cls(common=common)
        if searching:
            return cls(search="split" if sweep % 2 else "merge", common=common, collapsed=True)
        return cls(
            common=common,
            reassign=sweep % _REASSIGN_EVERY == 0,
            split_or_merge=sweep % _SPLIT_EVERY == 0,
            hamiltonian=sweep % _HAMILTONIAN_EVERY == 0 and is_small(prior.states, prior.dim, prior.gram.shape[-1]),
            collapsed=True,
        )


def prior_lifetime(prior: Prior) -> int:
    """The sweeps for which the regimes' prior stays the same. A fixed prior is treated as a wide one."""
    # A strength that is given, as a route's is, ties the regimes so closely that they mix no faster than their centre.
    is_often = prior.hierarchy and (prior.dim < _WIDE_DIM or prior.hierarchy.strength)
    return _COMMON_EVERY if is_often else _WIDE_COMMON_EVERY


def init(chains: int, data: Sequences, prior: Prior, *, collapsed: bool = True) -> State:
    """Start each chain from its own rough mixture of the rows, with every hole at the mean.

    Without the `collapsed` moves no new regime would open, so the rows are then dealt to all at random.
    """
    if collapsed:
        regimes = mixture_regimes(data.rows[:, -data.dim :], chains, prior.states)
    else:
        regimes = hmm.sample_categorical(data.rows.new_ones(chains, len(data.rows), prior.states))
    switching = SwitchingParameters.even(chains, data, prior)
    tails = Tails.start(chains, prior.states, len(data.rows), prior.gram) if prior.errors == "student" else None
    common = prior.hierarchy.start(chains) if prior.hierarchy else None
    return State(0, regimes, data.rows.new_zeros(chains, data.holes), switching, tails, None, common)


def sweep(
    state: State, data: Sequences, prior: Prior, *, collapsed: bool = True, search: float = 0.0
) -> tuple[State, SweepInfo]:
    """Update every chain once, with the moves that are due. It is exact unless `search`, a temperature, is above 0."""
    return update(state, data, prior, Moves.due(state.sweep, prior, collapsed, bool(search)), search)


def update(
    state: State,
    data: Sequences,
    prior: Prior,
    moves: Moves,
    temperature: Tensor | float,
    *,
    fused: bool = False,
    closed_form: Callable[[int], Float[Tensor, "chain dim width"]] | None = None,
) -> tuple[State, SweepInfo]:
    """One sweep with the given moves. The temperature is the search's, and `fused` is as in `draw_regimes`.

    If the posterior of one regime is known, `closed_form` gives so many draws from it.
    """
    if prior.hierarchy and prior.states == 1:
        return _sweep_one_regime(state, data, prior.hierarchy, closed_form)
    common = state.common
    prior = prior.given(common)
    rows = data.filled(state.fills)
    active = _sample_active_set(state, data, prior, moves)
    target = Target.of(rows, data, prior, active, state.tails)

    # The regimes, with the regressions integrated out.
    slots = active.slot.gather(1, state.regimes)
    if state.carried:
        partition = Partition(slots, state.carried.regressions_of(slots, target), state.switching)
    else:
        partition = target.partition(slots, state.switching)
    if moves.common and common and prior.hierarchy:
        common = draw_for_regimes(common, partition.regressions, prior.hierarchy)
        target = target._replace(prior=prior.given(common))
        partition = target.partition(slots, state.switching)
    partition, taken = _collapsed_moves(partition, target, moves, temperature)

    # The parameters, given the regimes.
    emission = partition.regressions.draw(prior.dim)
    counts = target.counts(partition.slots)
    switching, accepted = _draw_switching(partition, counts, target, greedy=bool(moves.search))
    if moves.hamiltonian:
        (emission, switching), taken["hamiltonian"] = hamiltonian_move(
            MarginalParameters(emission, switching), counts, target
        )

    # The regimes, the tails and the holes, given the parameters.
    in_play = switching.among(active)
    tails = target.tails
    slots, log_marginal = draw_regimes(log_likelihood(rows, emission, tails and tails.df), in_play, data, fused=fused)
    slots = slots.where(active.admits(partition.slots, slots), partition.slots)
    if tails:
        distance = own_products(emission, rows, slots).square().sum(-1).to(tails.df.dtype)
        tails = Tails.draw(distance, target.regimes(slots), prior.states, prior.dim)
    fills, slots = draw_missing(
        state.fills, slots, emission, in_play, data, active, state.sweep, tails and tails.among(active)
    )

    regimes = target.regimes(slots)
    moved = (regimes != state.regimes).to(fills.dtype).mean(-1)
    in_use = (count_each(regimes, prior.states) > 0).sum(-1)
    not_made = torch.full_like(moved, torch.nan)
    shares = torch.stack([taken.get(name, not_made).to(moved.dtype) for name in MOVES], 1)
    info = SweepInfo(active, emission, log_marginal, target.log_joint(partition), moved, in_use, accepted, shares)
    return State(state.sweep + 1, regimes, fills, switching, tails, Carried.of(partition, target), common), info


def _sample_active_set(state: State, data: Sequences, prior: Prior, moves: Moves) -> ActiveSet:
    # Transitions that depend on covariates are normalised over all the regimes, row by row, so none sits out.
    if not moves.collapsed or state.switching.has_covariates:
        return ActiveSet.sample(state.regimes, prior.states, 1)
    rate = activation_rate(prior.states, prior.dim, data.rows.device, bool(moves.search) or moves.reassign)
    return ActiveSet.sample(state.regimes, prior.states, rate, spare=bool(moves.search))


def _collapsed_moves(
    partition: Partition, target: Target, moves: Moves, temperature: Tensor | float
) -> tuple[Partition, dict[str, Tensor]]:
    """The partition after the moves on it, and the chains that took each."""
    if moves.search:
        return search_step(partition, target, temperature, splits=moves.search == "split"), {}
    taken = {}
    if moves.reassign:
        partition, taken["reassign"] = reassign(partition, target)
    if moves.split_or_merge:
        partition, taken["split_or_merge"] = split_or_merge(partition, target)
    return partition, taken


def _draw_switching(
    partition: Partition, counts: TransitionCounts, target: Target, greedy: bool
) -> tuple[SwitchingParameters, Bool[Tensor, " chain"]]:
    current = partition.switching
    if current.has_covariates:
        drawn = draw_with_covariates(current, partition.slots, counts, target.data, greedy=greedy)
    else:
        drawn = counts.draw(current)
    return accept_switching(current, drawn, counts)


def _sweep_one_regime(
    state: State, data: Sequences, hierarchy: Hierarchy, closed_form: Callable[[int], Tensor] | None
) -> tuple[State, SweepInfo]:
    """Under the pooled prior, one regime has no path and no MNIW, and so no log joint."""
    chains, fills, tails, common = len(state.regimes), state.fills, state.tails, state.common
    assert common
    rows = data.filled(fills)
    if closed_form:
        emission = closed_form(chains)[:, None]
    else:
        weighed = tails.weigh(rows) if tails else rows
        common = draw_for_one_regime(common, weighed.to(common.noise.dtype), hierarchy)
        emission = (common.residual * common.noise.rsqrt()[..., None]).to(rows.dtype)[:, None]
    log_marginal = log_likelihood(rows, emission, tails and tails.df).sum((1, 2), dtype=common.noise.dtype)
    if tails:
        tails = Tails.draw(squared_distance(rows, emission)[:, 0].to(tails.df.dtype), state.regimes, 1, data.dim)
    active = ActiveSet.sample(state.regimes, 1, 1)
    fills, _ = draw_missing(fills, state.regimes, emission, state.switching, data, active, state.sweep, tails)
    moved = rows.new_zeros(chains)
    log_joint = torch.full_like(log_marginal, torch.nan)
    moves = rows.new_full((chains, len(MOVES)), torch.nan)
    info = SweepInfo(active, emission, log_marginal, log_joint, moved, moved.long() + 1, moved == 0, moves)
    return state._replace(sweep=state.sweep + 1, fills=fills, tails=tails, common=common), info


def from_prior(prior: Prior, chains: int, dtype: torch.dtype) -> Float[Tensor, "chain state dim width"]:
    """A regression for every regime, as if it were empty."""
    df = prior.df[:, None].to(dtype).expand(chains, prior.states)
    return MatrixNormalInverseWishart.from_root(prior.root.to(dtype), df, prior.dim).rsample_whitened()
