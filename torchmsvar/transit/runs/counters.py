"""Passenger counters that are dead, and running sums that start short."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.runs.vehicles import by_vehicle

_TOO_UNLIKELY = 0.003
_USUALLY_EMPTY = 0.03  # For a model that has not learnt its own.


def with_riders_on_board(runs: Runs, faults: Faults) -> Runs:
    """Raise a running sum that falls below zero: those riders were on board at the origin."""
    short = -np.fmin.reduce(runs.loads, axis=1, initial=0) * runs.summed
    faults.mark(Kind.STAYED_ON, short > 0, runs.describe)
    return replace(runs, loads=runs.loads + short[:, None]) if short.any() else runs


def empty_shares(runs: Runs) -> Float[np.ndarray, " stop"]:
    """How often a bus is still empty at each stop, among the vehicles that counted somebody that day."""
    alive = np.ones(len(runs), bool)
    for own in by_vehicle(runs):
        alive[own] = (runs.loads[own] > 0).any()
    empty, known = np.fmax.accumulate(runs.loads[alive], axis=1) == 0, ~np.isnan(runs.loads[alive]).all(axis=1)
    return (empty.sum(axis=0) + 1) / (known.sum() + 1)


def without_dead_counters(runs: Runs, empty: tuple[float, ...] | None, faults: Faults) -> Runs:
    """Make holes of a vehicle's zeros, where they go on for longer than chance would have it."""
    zero = np.fmax.reduce(runs.loads, axis=1) == 0
    if not zero.any():
        return runs
    counted_to = runs.loads.shape[1] - 1 - np.isnan(runs.loads)[:, ::-1].argmin(axis=1)
    chance = np.array(empty)[counted_to] if empty else np.full(len(runs), _USUALLY_EMPTY)
    dead: Bool[np.ndarray, " run"] = zero & (chance < _TOO_UNLIKELY)
    for own in by_vehicle(runs):
        streak = np.cumsum(np.fmax.reduce(runs.loads[own], axis=1) > 0)
        together = np.bincount(streak, np.log(chance[own]) * zero[own])[streak]
        dead[own] = zero[own] & (together < np.log(_TOO_UNLIKELY))
    faults.mark(Kind.DEAD_COUNTER, dead, runs.describe)
    return replace(runs, loads=np.where(dead[:, None], np.nan, runs.loads))
