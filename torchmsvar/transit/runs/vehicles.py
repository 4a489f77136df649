"""The runs of one vehicle."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool

from torchmsvar.transit.runs.runs import Runs


def resumed_after_another(runs: Runs) -> Bool[np.ndarray, " run"]:
    """Whether a run was recorded after its vehicle's next run had reached a second stop."""
    times = np.sort(runs.times, axis=1)
    found = np.zeros(len(runs), bool)
    last = runs.last_time
    for own in by_vehicle(runs):
        found[own[:-1]] = last[own[:-1]] > times[own[1:], 1]
    return found


def by_vehicle(runs: Runs) -> Iterator[np.ndarray]:
    """The runs of each vehicle on each day, in time order."""
    known = np.flatnonzero(runs.vehicle != "")
    key = pd.factorize(runs.date[known] + " " + runs.vehicle[known])[0]
    order = np.lexsort([np.fmin.reduce(runs.times[known], axis=1), key])
    yield from np.split(known[order], np.flatnonzero(np.diff(key[order])) + 1)
