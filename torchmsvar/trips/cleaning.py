"""Turning the implausible times and loads of trips into missing values."""

import bisect
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.faults import Counts, Faults, Kind
from torchmsvar.io import columns as col
from torchmsvar.trips.operations import LONG_LAYOVER
from torchmsvar.trips.trips import REPORTS, Trips, departure_order
from torchmsvar.visits.counters import LEAST_STUCK_STOPS

_DEAD_COUNTER_CHANCE = 0.003  # A streak of zero loads that is less likely than this is put down to the counter.


def with_riders_on_board(runs: Trips, faults: Counts) -> Trips:
    """Raise loads that are a running sum falling below zero: the missing riders were on board at the origin."""
    if not runs.summed.any():
        return runs
    shortfall = np.where(runs.summed, -np.fmin.reduce(runs.loads, axis=1, initial=0), 0)
    faults.mark(Kind.STAYED_ON, shortfall > 0, runs.describe)
    return replace(runs, loads=runs.loads + shortfall[:, None])


def empty_shares(runs: Trips) -> Float[np.ndarray, " stop"]:
    """Return how often a bus is still empty at each stop, among the vehicles that counted somebody that day."""
    order, vehicle = by_vehicle(runs)
    has_working_counter = np.ones(len(runs), bool)
    has_working_counter[order] = np.bincount(vehicle, (runs.loads[order] > 0).any(axis=1))[vehicle] > 0
    loads = runs.loads[has_working_counter]
    empty = np.fmax.accumulate(loads, axis=1) == 0
    known = ~np.isnan(loads).all(axis=1)
    return (empty.sum(axis=0) + 1) / (known.sum() + 1)


def without_faulty_counters(trips: Trips, faults: Counts, is_live: bool = False) -> Trips:
    """Make the loads missing on the runs whose counter is dead or stuck.

    With `is_live`, a high count that stays the same is believed: the bus may be full, and its count cut off.
    """
    is_dead, is_stuck = dead_counters(trips), stuck_counters(trips, is_live)
    faults.mark(Kind.DEAD_COUNTER, is_dead, trips.describe)
    faults.mark(Kind.STUCK_COUNTER, is_stuck, trips.describe)
    is_faulty = (is_dead | is_stuck)[:, None]
    blanked: dict[str, Any] = {name: np.where(is_faulty, np.nan, getattr(trips, name)) for name in REPORTS}
    return replace(trips, **blanked)


def dead_counters(trips: Trips) -> Bool[np.ndarray, " run"]:
    """Mark a vehicle's runs of zero loads, where they go on for longer than the route's `empty_shares` make likely."""
    peak_load = np.fmax.reduce(trips.loads, axis=1)
    is_empty = peak_load == 0
    if not is_empty.any():
        return is_empty
    runs = trips.at_model_stops()
    counted_to = runs.loads.shape[1] - 1 - np.isnan(runs.loads)[:, ::-1].argmin(axis=1)
    log_chance = np.where(is_empty, np.log(runs.layout.empty[runs.variant, counted_to]), 0)
    order, vehicle = by_vehicle(trips)
    streak = vehicle + np.cumsum(peak_load[order] > 0)
    log_chance[order] = np.bincount(streak, log_chance[order])[streak]
    return is_empty & (log_chance < np.log(_DEAD_COUNTER_CHANCE))


def stuck_counters(trips: Trips, is_live: bool) -> Bool[np.ndarray, " run"]:
    """Mark the runs on which a vehicle counts one number of riders throughout, as on its run before or after."""
    load = np.fmax.reduce(trips.loads, axis=1)
    is_level = (load > 0) & (load == np.fmin.reduce(trips.loads, axis=1))
    is_level &= np.isfinite(trips.loads).sum(axis=1) >= LEAST_STUCK_STOPS
    is_stuck = np.zeros(len(trips), bool)
    if is_level.any():
        lines = [each.line for each in trips.layout.routes]
        most = np.array([line.scale.busy if is_live and line.scale else np.inf for line in lines])
        most[[line.load_unit != col.PASSENGERS for line in lines]] = 0  # A status may well stay the same.
        order, vehicle = by_vehicle(trips)
        level = np.where(is_level & (load < most[trips.route]), load, np.nan)[order]
        again = np.flatnonzero((np.diff(vehicle) == 0) & (np.diff(level) == 0))
        is_stuck[order[again]] = is_stuck[order[again + 1]] = True
    return is_stuck


def resumed_after_another(runs: Trips) -> Bool[np.ndarray, " run"]:
    """Return whether each run was recorded after its vehicle's next run had reached a second stop."""
    times = np.sort(runs.times, axis=1)
    found = np.zeros(len(runs), bool)
    order, vehicle = by_vehicle(runs)
    found[order[:-1]] = (np.diff(vehicle) == 0) & (runs.last_time[order[:-1]] > times[order[1:], 1])
    return found


def by_vehicle(runs: Trips) -> tuple[Int[np.ndarray, " known"], Int[np.ndarray, " known"]]:
    """Return the rows of runs with a vehicle, by route, date, vehicle and time, and number each vehicle's day."""
    known = np.flatnonzero(runs.vehicle != "")
    key = runs.route[known]
    for names in (runs.date, runs.vehicle):
        key = key * len(known) + pd.factorize(names[known])[0]
    order = np.lexsort([np.fmin.reduce(runs.times[known], axis=1), key])
    return known[order], np.cumsum(np.diff(key[order], prepend=-1) != 0)


def clean(trips: Trips, faults: Counts, mend: bool = True) -> Trips:
    """Apply the rules for times out of order, layovers and loads. Long links are counted, and `as_batch` drops them."""
    trips = without_backward_times(trips, faults)
    layout, variant = trips.layout, trips.variant
    runs = from_departure(trips.at_model_stops(), layout.layover[variant], layout.has_operations[variant])
    trips = trips.with_runs(runs)
    trips = with_riders_on_board(trips, faults) if mend else trips
    low, high = layout.load_range[variant].T[..., None]
    is_plausible = (trips.loads >= low) & (trips.loads <= high)
    faults.mark(Kind.BAD_LOAD, ~is_plausible & ~np.isnan(trips.loads) & ~np.isnan(low), trips.describe)
    faults.mark(Kind.SMALL_NEGATIVE, is_plausible & (trips.loads < 0), trips.describe)
    faults.mark(Kind.LONG_LINK, np.diff(runs.times) > layout.max_seconds[variant], runs.describe)
    return replace(trips, loads=np.where(is_plausible, np.maximum(trips.loads, 0), np.nan))


def finished_runs(trips: Trips, faults: Faults, mend: bool = True) -> Trips:
    """Turn one route's finished trips into clean runs at the model's stops, in order of departure."""
    trips = clean(trips, faults, mend)
    runs = timed_runs((without_faulty_counters(trips, faults) if mend else trips).at_model_stops(), faults)
    return runs[departure_order(runs)]


def timed_runs(runs: Trips, faults: Counts) -> Trips:
    """Keep the runs that have a time at any stop, or are cancelled."""
    is_untimed = np.isnan(runs.times).all(axis=1) & ~runs.is_cancelled
    faults.mark(Kind.NO_TIMES, is_untimed, runs.describe)
    return runs[~is_untimed] if is_untimed.any() else runs


def from_departure(
    runs: Trips, layover: Float[np.ndarray, " #run"] | float, applies: np.ndarray | bool = True
) -> Trips:
    """Start each run when it left the origin. Where buses lay over, a run with no such time has no first link."""
    unknown = np.isnan(runs.left[:, 0])
    lacks_departure = applies & unknown & (runs.reached > 0) & (layover > LONG_LAYOVER)
    has_departure = applies & ~unknown & ~(runs.left[:, :1] > runs.times[:, 1:]).any(axis=1)
    times = runs.times.copy()
    times[lacks_departure, 0] = np.nan
    times[has_departure, 0] = runs.left[has_departure, 0]
    scheduled = runs.scheduled.copy()
    scheduled[:, 0] = np.where(applies, runs.due[:, 0], scheduled[:, 0])
    return replace(runs, times=times, scheduled=scheduled)


def without_backward_times(runs: Trips, faults: Counts) -> Trips:
    """Turn into missing values the fewest times that leave each run's other times in order."""
    backwards = np.zeros(runs.times.shape, bool)
    for run in np.flatnonzero((runs.times < np.fmax.accumulate(runs.times, axis=1)).any(axis=1)):
        timed = np.flatnonzero(~np.isnan(runs.times[run]))[::-1]
        backwards[run, timed] = True
        # Searching from the end settles ties in favour of the earlier stop.
        backwards[run, timed[_longest_non_decreasing(-runs.times[run, timed])]] = False
    faults.mark(Kind.BACKWARDS, backwards, runs.describe)
    return replace(runs, times=np.where(backwards, np.nan, runs.times))


def count_missing(runs: Trips, has_loads: bool, faults: Faults) -> None:
    """Count the finished runs' missing values as faults: late starts, short turns, missed stops and absent loads."""
    stop = np.arange(runs.times.shape[1])
    between = (stop > runs.first[:, None]) & (stop < runs.reached[:, None])
    faults.mark(Kind.LATE_START, runs.first > 0, runs.describe)
    faults.mark(Kind.SHORT_TURN, np.isnan(runs.times[:, -1]), runs.describe)
    faults.mark(Kind.MISSED_STOP, between & np.isnan(runs.times), runs.describe)
    faults.mark(Kind.NO_COUNTER, has_loads & np.isnan(runs.loads).all(axis=1), runs.describe)


def _longest_non_decreasing(values: Float[np.ndarray, " stop"]) -> list[int]:
    """Return the indices of a longest non-decreasing subsequence."""
    tails: list[float] = []
    chains: list[list[int]] = []
    for index, value in enumerate(values):
        length = bisect.bisect_right(tails, value)
        tails[length : length + 1] = [value]
        chains[length : length + 1] = [[*(chains[length - 1] if length else []), index]]
    return chains[-1]
