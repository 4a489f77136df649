"""Passenger counters that are dead, and running sums that start short."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.faults import Counts, Kind
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.runs.vehicles import by_vehicle

_TOO_UNLIKELY = 0.003
USUALLY_EMPTY = 0.03
"""For a model that has not learnt its own share."""


def with_riders_on_board(runs: Runs, applies: Bool[np.ndarray, " #run"] | bool, faults: Counts) -> Runs:
    """Raise a running sum that falls below zero: those riders were on board at the origin."""
    if not runs.summed.any():
        return runs
    short = -np.fmin.reduce(runs.loads, axis=1, initial=0) * (runs.summed & applies)
    faults.mark(Kind.STAYED_ON, short > 0, runs.describe)
    return replace(runs, loads=runs.loads + short[:, None])


def empty_shares(runs: Runs) -> Float[np.ndarray, " stop"]:
    """How often a bus is still empty at each stop, among the vehicles that counted somebody that day."""
    order, vehicle = by_vehicle(runs)
    alive = np.ones(len(runs), bool)
    alive[order] = np.bincount(vehicle, (runs.loads[order] > 0).any(axis=1))[vehicle] > 0
    empty, known = np.fmax.accumulate(runs.loads[alive], axis=1) == 0, ~np.isnan(runs.loads[alive]).all(axis=1)
    return (empty.sum(axis=0) + 1) / (known.sum() + 1)


def without_dead_counters(
    runs: Runs,
    route: Int[np.ndarray, " run"],
    empty: Float[np.ndarray, "route stop"],
    applies: Bool[np.ndarray, " run"],
    faults: Counts,
) -> Runs:
    """Make holes of a vehicle's zeros, where they go on for longer than its route's `empty_shares` would have it."""
    most = np.fmax.reduce(runs.loads, axis=1)
    zero = (most == 0) & applies
    if not zero.any():
        return runs
    counted_to = runs.loads.shape[1] - 1 - np.isnan(runs.loads)[:, ::-1].argmin(axis=1)
    log_chance = np.log(empty[route, counted_to]) * zero
    order, vehicle = by_vehicle(runs, route)
    streak = vehicle + np.cumsum(most[order] > 0)
    log_chance[order] = np.bincount(streak, log_chance[order])[streak]
    dead = zero & (log_chance < np.log(_TOO_UNLIKELY))
    faults.mark(Kind.DEAD_COUNTER, dead, runs.describe)
    return replace(runs, loads=np.where(dead[:, None], np.nan, runs.loads))
