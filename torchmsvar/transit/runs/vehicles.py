"""The runs of one vehicle."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchmsvar.transit.runs.runs import Runs


def resumed_after_another(runs: Runs) -> Bool[np.ndarray, " run"]:
    """Whether a run was recorded after its vehicle's next run had reached a second stop."""
    times = np.sort(runs.times, axis=1)
    found = np.zeros(len(runs), bool)
    order, vehicle = by_vehicle(runs)
    found[order[:-1]] = (np.diff(vehicle) == 0) & (runs.last_time[order[:-1]] > times[order[1:], 1])
    return found


def by_vehicle(
    runs: Runs, route: Int[np.ndarray, " run"] | int = 0
) -> tuple[Int[np.ndarray, " known"], Int[np.ndarray, " known"]]:
    """The runs that name a vehicle, each vehicle's day on a route together and in time order, and a number for that."""
    known = np.flatnonzero(runs.vehicle != "")
    key = np.broadcast_to(route, len(runs))[known]
    for names in (runs.date, runs.vehicle):
        key = key * len(known) + pd.factorize(names[known])[0]
    order = np.lexsort([np.fmin.reduce(runs.times[known], axis=1), key])
    return known[order], np.cumsum(np.diff(key[order], prepend=-1) != 0)
