"""Runs that have not reached their last stop, yet are plainly or probably over."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool

from torchmsvar.transit.runs.pattern import run_openings
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import to_seconds

_SILENT_SECONDS = 300.0
_PASSED_BY, _PASSED_STOPS = 2, 2

Elsewhere = Mapping[str, tuple[float, float]]
"""By vehicle: when its latest trip, on any route, started, and when it was last seen on it."""


def latest_trips(visits: pd.DataFrame, now: float) -> Elsewhere:
    """From the sorted visits of any routes. A trip counts once it has two times, so that it has really begun."""
    if col.VEHICLE not in visits or not len(visits):
        return {}
    seconds, starts = to_seconds(visits[col.TIME]), np.flatnonzero(run_openings(visits, every_line=True))
    seconds = np.where(seconds <= now, seconds, np.nan)
    first, last, vehicles = (
        np.fmin.reduceat(seconds, starts),
        np.fmax.reduceat(seconds, starts),
        visits[col.VEHICLE].array,
    )
    begun = np.flatnonzero((last > first) & (vehicles.codes[starts] >= 0))
    begun = begun[first[begun].argsort(kind="stable")]
    return dict(
        zip(vehicles[starts[begun]], zip(first[begun].tolist(), last[begun].tolist(), strict=True), strict=True)
    )


def replaced(day: Runs, elsewhere: Elsewhere) -> Bool[np.ndarray, " run"]:
    """Whether a run's vehicle has since begun another trip. A vehicle seen on two at once today is not believed."""
    first, heard, found = np.fmin.reduce(day.times, axis=1), day.heard, np.zeros(len(day), bool)
    for run in np.flatnonzero(~day.ended & (day.vehicle != "")):
        own = day.vehicle == day.vehicle[run]
        later = own & (first > first[run]) & (heard > heard[run])
        # A driver may sign on to the next trip early, so its origin alone proves little.
        begun = (later & ((heard > first) | (first > heard[run] + _SILENT_SECONDS))).any()
        start, last = elsewhere.get(day.vehicle[run], (-np.inf, -np.inf))
        if begun or (start > first[run] and last > heard[run]):
            found[run] = not resumed_after_another(day[own & day.ended]).any()
    return found


def overtaken(day: Runs, now: float) -> Bool[np.ndarray, " run"]:
    """Whether a silent run has been left well behind by two that started after it. The day must be in order."""
    reached, found = day.reached, np.zeros(len(day), bool)
    for run in np.flatnonzero(~day.ended & (now - day.heard > _SILENT_SECONDS)):
        beyond = min(reached[run] + _PASSED_STOPS, day.times.shape[1] - 1)
        found[run] = (reached[run + 1 :] >= beyond).sum() >= _PASSED_BY
    return found


def resumed_after_another(runs: Runs) -> Bool[np.ndarray, " run"]:
    """Whether a run was recorded after its vehicle's next run had reached a second stop."""
    times, found, last = np.sort(runs.times, axis=1), np.zeros(len(runs), bool), runs.last_time
    for own in by_vehicle(runs):
        found[own[:-1]] = last[own[:-1]] > times[own[1:], 1]
    return found


def by_vehicle(runs: Runs) -> Iterator[np.ndarray]:
    """The runs of each vehicle on each day, in time order."""
    known = np.flatnonzero(runs.vehicle != "")
    key = pd.factorize(runs.date[known] + " " + runs.vehicle[known])[0]
    order = np.lexsort([np.fmin.reduce(runs.times[known], axis=1), key])
    yield from np.split(known[order], np.flatnonzero(np.diff(key[order])) + 1)
