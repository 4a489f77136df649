"""The load on leaving each stop, from whichever counts a table has."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.ragged import Groups
from torchmsvar.io import columns as col
from torchmsvar.io.columns import ALIGHTINGS, BOARDINGS, LOAD, SEQUENCE
from torchmsvar.io.table import Table, factorize, ranks
from torchmsvar.visits.schema import COUNT_COLUMNS

_THROUGH_RUNNING_SECONDS = 1800
# What a counter may miss, as a share of all who got on or off. If more are left, the records end before the riders'
# trips did. If more get off than on, they were on board at the start, which is common, so that bound is the tighter.
_MOST_LEFT_ON, _MOST_SHORT = 0.15, 0.05
_LEAST_ENDS = 3  # Runs, from whose last loads a drift can be told from riders who stay on.


def has_counts(table: Table) -> bool:
    """Say whether any of some parsed rows has a load or a boarding."""
    return any((table.numbers(name) > 0).any() for name in COUNT_COLUMNS)


def load_columns(
    table: Table,
    run: Int[np.ndarray, " row"],
    superseded: Bool[np.ndarray, " row"],
    seconds: Float[np.ndarray, " row"],
    mend: bool,
    are_finished: bool,
) -> dict[str, np.ndarray]:
    """Return the load column, if any, and which loads are running sums. Rows must be in order along each run.

    Unless the runs `are_finished`, a load depends on no later row.
    """
    skipped = table[col.SKIPPED] if mend and col.SKIPPED in table else np.zeros(len(run), bool)
    stated, summed, moved = _stated_and_summed(table.columns, run, superseded, skipped)
    if stated is not None and skipped.any():
        stated = np.where(skipped & np.isnan(stated), pd.Series(stated).groupby(run).ffill().to_numpy(), stated)
    if summed is None:
        return {} if stated is None else {LOAD: stated}
    is_summed = ~np.isnan(summed)
    if mend and is_summed.any():
        summed = _balanced(summed, moved, Groups.by_key(run), seconds, table, are_finished)
    return {LOAD: summed if stated is None else np.where(is_summed, summed, stated), col.SUMMED: is_summed}


def carried_through(
    loads: Float[np.ndarray, " row"], has_no_row: Bool[np.ndarray, " row"], runs: Groups
) -> Float[np.ndarray, " row"]:
    """Keep the load through the stops between two counts. Many counters write no row where the doors stay shut."""
    row = np.arange(len(loads))
    before = np.maximum.accumulate(np.where(has_no_row, -1, row))
    is_between = (before >= runs.each(runs.first)) & (row < runs.each(runs.last_where(~has_no_row)))
    return np.where(is_between, loads[before], loads)


def _balanced(
    summed: np.ndarray, moved: np.ndarray, runs: Groups, seconds: np.ndarray, table: Table, are_finished: bool
) -> Float[np.ndarray, " row"]:
    """Carry riders on through each stretch between empty buses, and take the counter's drift out.

    The drift is a share of the riders who `moved` on or off so far. A finished stretch's makes its last load zero.
    """
    left, lowest, total = summed[runs.last], np.fmin.reduceat(summed, runs.first), moved[runs.last]
    stop = factorize(table[col.STOP])[0]
    is_terminal = (3 * np.bincount(stop[runs.last], minlength=stop.max() + 1) > np.bincount(stop))[stop[runs.last]]
    carried, drift = np.zeros((2, len(left)))
    for stretch in _stretches(runs, seconds, table.text(col.VEHICLE), stop, np.isnan(left)):
        error, movements = left[stretch].cumsum(), total[stretch].cumsum()
        share = error[-1] / max(1, movements[-1])
        if are_finished and is_terminal[stretch[-1]] and -_MOST_SHORT <= share <= _MOST_LEFT_ON:
            drift[stretch] = share
            carried[stretch[1:]] = (error - share * movements)[:-1]
            continue
        ends = np.zeros(len(stretch))
        for done, (earlier, later) in enumerate(pairwise(stretch), 1):
            # Riders who were on board before the count began show as a sum below zero.
            ends[done] = left[earlier] + max(ends[done - 1], -lowest[earlier])
            carried[later] = max(0, ends[done] - movements[done - 1] * _trend(movements[:done], ends[1 : done + 1]))
    loads = (summed + runs.each(carried) - runs.each(drift) * moved).round(6)
    return np.where(runs.each(drift != 0), loads.clip(0), loads)


def _stretches(
    runs: Groups, seconds: np.ndarray, vehicle: np.ndarray, stop: np.ndarray, is_unknown: Bool[np.ndarray, " run"]
) -> list[Int[np.ndarray, " some"]]:
    """Group runs through which riders may stay on: each starts soon after its bus ended the last, at that stop."""
    order = np.lexsort([seconds[runs.first], ranks(vehicle[runs.first])])
    end, start = runs.last[order[:-1]], runs.first[order[1:]]
    is_soon = abs(seconds[start] - seconds[end]) <= _THROUGH_RUNNING_SECONDS
    is_same_bus = (vehicle[end] == vehicle[start]) & (vehicle[end] != "")
    goes_on = is_soon & is_same_bus & (stop[end] == stop[start]) & ~is_unknown[order[:-1]]
    return np.split(order, 1 + np.flatnonzero(~goes_on))


def _trend(movements: Float[np.ndarray, " run"], ends: Float[np.ndarray, " run"]) -> float:
    """Estimate the drift of a stretch that is not over: the slope by which its runs' last loads grow."""
    apart = movements - movements.mean()
    if len(ends) < _LEAST_ENDS or not apart.any():
        return 0.0
    return float(np.clip(apart @ ends / (apart @ apart), 0, _MOST_LEFT_ON))


def _stated_and_summed(
    numbers: Mapping[str, np.ndarray], run: np.ndarray, superseded: np.ndarray, skipped: np.ndarray
) -> tuple[Float[np.ndarray, " row"] | None, Float[np.ndarray, " row"] | None, Float[np.ndarray, " row"]]:
    """Return the stated load and, for the runs that need them, the running sums of those on less and plus those off."""
    nothing = np.full(len(run), np.nan)
    uncounted = numbers.get("record_use", nothing) == 1
    on, off = (_both_doors([numbers.get(name, nothing) for name in names]) for names in (BOARDINGS, ALIGHTINGS))
    has_doors = all(any(name in numbers for name in names) for names in (BOARDINGS, ALIGHTINGS))
    net = np.where(uncounted | (np.isnan(on) & np.isnan(off)), np.nan, np.nan_to_num(on) - np.nan_to_num(off))
    net = np.where(skipped & np.isnan(net), 0, net)
    opens = np.diff(run, prepend=-1) != 0

    stated = numbers.get(LOAD)
    if "load_count" in numbers:
        # GTFS-ride counts on arriving unless it says otherwise. That is the load on leaving the stop before.
        count, departing = np.where(uncounted, np.nan, numbers["load_count"]), numbers.get("load_type", nothing) == 1
        on_next_arrival = np.roll(np.where(departing | opens, np.nan, count), -1)
        on_leaving = np.where(departing, count, np.where(np.isnan(count + net), on_next_arrival, count + net))
        stated = on_leaving if stated is None else np.where(np.isnan(stated), on_leaving, stated)
    if not has_doors or (stated is not None and not np.isnan(stated).any()):
        return stated, None, nothing

    def so_far(values: np.ndarray) -> np.ndarray:
        return pd.Series(values).groupby(run).cumsum().to_numpy()

    # TIDES numbers its visits without gaps, so a gap is a lost row, and the sum is unknown from there on.
    sequence = numbers.get(SEQUENCE, nothing)
    lost = ~superseded & ~np.isfinite(net) | (np.where(opens, sequence, np.diff(sequence, prepend=0)) > 1)
    net = np.where(np.isfinite(net), net, 0)
    summed = np.where(so_far(lost) > 0, np.nan, (so_far(net * ~superseded) + net * superseded).round(6))
    moved = so_far(np.nan_to_num([on, off], posinf=0).clip(0).sum(axis=0) * ~superseded)
    if stated is None:
        return None, summed, moved
    # Beside a load column, a run of zeros is a bus with no counter, not an empty one.
    return stated, np.where((so_far(~np.isnan(stated)) == 0) & (so_far(on > 0) > 0), summed, np.nan), moved


def _both_doors(doors: list[np.ndarray]) -> np.ndarray:
    front, back = doors
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isnan(front), back, front + np.nan_to_num(back))
