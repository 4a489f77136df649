"""Passenger counters that are dead, and running sums that start short."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.state.trips import Trips
from torchmsvar.transit.faults import Counts, Kind

_TOO_UNLIKELY = 0.003


def with_riders_on_board(runs: Trips, faults: Counts) -> Trips:
    """Raise a running sum that falls below zero: those riders were on board at the origin."""
    if not runs.summed.any():
        return runs
    short = -np.fmin.reduce(runs.loads, axis=1, initial=0) * runs.summed
    faults.mark(Kind.STAYED_ON, short > 0, runs.describe)
    return replace(runs, loads=runs.loads + short[:, None])


def empty_shares(runs: Trips) -> Float[np.ndarray, " stop"]:
    """How often a bus is still empty at each stop, among the vehicles that counted somebody that day."""
    order, vehicle = by_vehicle(runs)
    alive = np.ones(len(runs), bool)
    alive[order] = np.bincount(vehicle, (runs.loads[order] > 0).any(axis=1))[vehicle] > 0
    empty, known = np.fmax.accumulate(runs.loads[alive], axis=1) == 0, ~np.isnan(runs.loads[alive]).all(axis=1)
    return (empty.sum(axis=0) + 1) / (known.sum() + 1)


def without_dead_counters(runs: Trips, faults: Counts) -> Trips:
    """Make holes of a vehicle's zeros, where they go on for longer than its route's `empty_shares` would have it."""
    most = np.fmax.reduce(runs.loads, axis=1)
    zero = most == 0
    if not zero.any():
        return runs
    counted_to = runs.loads.shape[1] - 1 - np.isnan(runs.loads)[:, ::-1].argmin(axis=1)
    log_chance = np.log(runs.layout.empty[runs.variant, counted_to]) * zero
    order, vehicle = by_vehicle(runs)
    streak = vehicle + np.cumsum(most[order] > 0)
    log_chance[order] = np.bincount(streak, log_chance[order])[streak]
    dead = zero & (log_chance < np.log(_TOO_UNLIKELY))
    faults.mark(Kind.DEAD_COUNTER, dead, runs.describe)
    return replace(runs, loads=np.where(dead[:, None], np.nan, runs.loads))


def resumed_after_another(runs: Trips) -> Bool[np.ndarray, " run"]:
    """Whether a run was recorded after its vehicle's next run had reached a second stop."""
    times = np.sort(runs.times, axis=1)
    found = np.zeros(len(runs), bool)
    order, vehicle = by_vehicle(runs)
    found[order[:-1]] = (np.diff(vehicle) == 0) & (runs.last_time[order[:-1]] > times[order[1:], 1])
    return found


def by_vehicle(runs: Trips) -> tuple[Int[np.ndarray, " known"], Int[np.ndarray, " known"]]:
    """The runs that name a vehicle, each vehicle's day on a route together and in time order, and a number for that."""
    known = np.flatnonzero(runs.vehicle != "")
    key = runs.route[known]
    for names in (runs.date, runs.vehicle):
        key = key * len(known) + pd.factorize(names[known])[0]
    order = np.lexsort([np.fmin.reduce(runs.times[known], axis=1), key])
    return known[order], np.cumsum(np.diff(key[order], prepend=-1) != 0)
