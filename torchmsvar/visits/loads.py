"""The load on leaving each stop, from whichever counts a table has."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.io import columns as col
from torchmsvar.io.columns import ALIGHTINGS, BOARDINGS, LOAD, SEQUENCE
from torchmsvar.io.table import Table, ranks

_THROUGH_RUNNING_SECONDS = 1800


def load_columns(
    table: Table,
    run: Int[np.ndarray, " row"],
    superseded: Bool[np.ndarray, " row"],
    seconds: Float[np.ndarray, " row"],
    mend: bool,
) -> dict[str, np.ndarray]:
    """Return the load column, if any, and which loads are running sums. Rows must be in order along each run."""
    skipped = table[col.SKIPPED] if mend and col.SKIPPED in table else np.zeros(len(run), bool)
    stated, summed = _stated_and_summed(table.columns, run, superseded, skipped)
    if stated is not None and skipped.any():
        stated = np.where(skipped & np.isnan(stated), pd.Series(stated).groupby(run).ffill().to_numpy(), stated)
    if summed is None:
        return {} if stated is None else {LOAD: stated}
    is_summed = ~np.isnan(summed)
    if mend and is_summed.any() and col.VEHICLE in table:
        summed = summed + _carried_over(summed, run, seconds, table[col.VEHICLE], table[col.STOP])[run]
    return {LOAD: summed if stated is None else np.where(is_summed, summed, stated), col.SUMMED: is_summed}


def _carried_over(
    summed: np.ndarray, run: np.ndarray, seconds: np.ndarray, vehicle: np.ndarray, stop: np.ndarray
) -> Float[np.ndarray, " run"]:
    """Return the riders aboard as each run starts, who stayed on from their bus's run that just ended at that stop."""
    first = np.flatnonzero(np.diff(run, prepend=-1))
    last = np.append(first[1:], len(run)) - 1
    order, carried = np.lexsort([seconds[first], ranks(vehicle[first])]), np.zeros(len(first))
    end, start = last[order[:-1]], first[order[1:]]
    soon = abs(seconds[start] - seconds[end]) <= _THROUGH_RUNNING_SECONDS
    lowest = np.fmin.reduceat(summed, first)
    same_bus = (vehicle[end] == vehicle[start]) & (vehicle[end] != "")
    for pair in np.flatnonzero(soon & same_bus & (stop[end] == stop[start])):
        earlier = order[pair]
        carried[order[pair + 1]] = np.nan_to_num(summed[last[earlier]] + max(carried[earlier], -lowest[earlier]))
    return carried


def _stated_and_summed(
    numbers: Mapping[str, np.ndarray], run: np.ndarray, superseded: np.ndarray, skipped: np.ndarray
) -> tuple[Float[np.ndarray, " row"] | None, Float[np.ndarray, " row"] | None]:
    """Return the stated load, and the running sum of boardings less alightings for the runs that need it."""
    nothing = np.full(len(run), np.nan)
    uncounted = numbers.get("record_use", nothing) == 1
    on, off = (_both_doors([numbers.get(name, nothing) for name in names]) for names in (BOARDINGS, ALIGHTINGS))
    has_counts = all(any(name in numbers for name in names) for names in (BOARDINGS, ALIGHTINGS))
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
    if not has_counts or (stated is not None and not np.isnan(stated).any()):
        return stated, None

    def so_far(values: np.ndarray) -> np.ndarray:
        return pd.Series(values).groupby(run).cumsum().to_numpy()

    # TIDES numbers its visits without gaps, so a gap is a lost row, and the sum is unknown from there on.
    sequence = numbers.get(SEQUENCE, nothing)
    lost = ~superseded & ~np.isfinite(net) | (np.where(opens, sequence, np.diff(sequence, prepend=0)) > 1)
    net = np.where(np.isfinite(net), net, 0)
    summed = np.where(so_far(lost) > 0, np.nan, (so_far(net * ~superseded) + net * superseded).round(6))
    if stated is None:
        return None, summed
    # Beside a load column, a run of zeros is a bus with no counter, not an empty one.
    return stated, np.where((so_far(~np.isnan(stated)) == 0) & (so_far(on > 0) > 0), summed, np.nan)


def _both_doors(doors: list[np.ndarray]) -> np.ndarray:
    front, back = doors
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isnan(front), back, front + np.nan_to_num(back))
