"""The load on leaving each stop, from whichever counts a table has."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.tables.columns import ALIGHTINGS, BOARDINGS, LOAD, SEQUENCE


def departure_loads(
    numbers: Mapping[str, Float[np.ndarray, " row"]], run: Int[np.ndarray, " row"], superseded: Bool[np.ndarray, " row"]
) -> Float[np.ndarray, " row"] | None:
    """The stated load, or else the running sum of boardings less alightings. Rows must be in order along each run."""
    nothing = np.full(len(run), np.nan)
    uncounted = numbers.get("record_use", nothing) == 1
    on, off = (_both_doors([numbers.get(name, nothing) for name in names]) for names in (BOARDINGS, ALIGHTINGS))
    has_counts = all(any(name in numbers for name in names) for names in (BOARDINGS, ALIGHTINGS))
    net = np.where(uncounted | (np.isnan(on) & np.isnan(off)), np.nan, np.nan_to_num(on) - np.nan_to_num(off))
    opens = np.diff(run, prepend=-1) != 0

    stated = numbers.get(LOAD)
    if stated is None and "load_count" in numbers:
        # GTFS-ride counts on arriving unless it says otherwise. That is the load on leaving the stop before.
        count, departing = np.where(uncounted, np.nan, numbers["load_count"]), numbers.get("load_type", nothing) == 1
        on_next_arrival = np.roll(np.where(departing | opens, np.nan, count), -1)
        stated = np.where(departing, count, np.where(np.isnan(count + net), on_next_arrival, count + net))
    if not has_counts or (stated is not None and not np.isnan(stated).any()):
        return stated

    def so_far(values: np.ndarray) -> np.ndarray:
        return pd.Series(values).groupby(run).cumsum().to_numpy()

    # TIDES numbers its visits without gaps, so a gap is a lost row, and the sum is unknown from there on.
    sequence = numbers.get(SEQUENCE, nothing)
    lost = ~superseded & ~np.isfinite(net) | (np.where(opens, sequence, np.diff(sequence, prepend=0)) > 1)
    net = np.where(np.isfinite(net), net, 0)
    summed = np.where(so_far(lost) > 0, np.nan, (so_far(net * ~superseded) + net * superseded).round(6))
    if stated is None:
        return summed
    # Beside a load column, a run of zeros is a bus with no counter, not an empty one.
    return np.where((so_far(~np.isnan(stated)) == 0) & (so_far(on > 0) > 0), summed, stated)


def _both_doors(doors: list[np.ndarray]) -> np.ndarray:
    front, back = doors
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isnan(front), back, front + np.nan_to_num(back))
