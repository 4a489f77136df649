"""When runs leave their origin, and what keeping to the timetable adds to their links. All are at the model's stops."""

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.state.trips import Trips
from torchmsvar.transit.runs.operations import LONGEST_HOLD, held_seconds


def departures(runs: Trips, times: Float[np.ndarray, "run stop"] | None = None) -> Float[np.ndarray, " run"]:
    """Work out when each run left the origin: its first time, less the usual time to that stop."""
    times = runs.times if times is None else times
    first = runs.first
    return times[np.arange(len(runs)), first] - runs.layout.elapsed[runs.variant, first]


def departure_order(runs: Trips) -> Int[np.ndarray, " run"]:
    """Return the indices that put runs in order of their route, service date and departure."""
    return np.lexsort([runs.trip.astype(str), departures(runs), runs.date.astype(str), runs.route])


def whole_timetable(runs: Trips) -> Float[np.ndarray, "run stop"]:
    """Return the scheduled departures, carried on at the timetable's usual pace past the last that is known."""
    pace = np.zeros_like(runs.due)
    pace[:, 1:] = runs.layout.usual_scheduled.cumsum(axis=1)[runs.variant]
    last = np.maximum.accumulate(np.where(np.isnan(runs.due), 0, np.arange(pace.shape[1])), axis=1)
    return np.take_along_axis(runs.due - pace, last, 1) + pace


def seconds_held(runs: Trips, arrival: Float[np.ndarray, "run #link"]) -> Float[np.ndarray, "run link"]:
    """Work out how long a bus waits for its time at the start of each link, if it comes there at `arrival`."""
    if not runs.layout.has_timepoints:
        return np.zeros_like(runs.due[:, 1:])
    return held_seconds(whole_timetable(runs)[:, :-1] - arrival, runs.layout.holding[runs.variant])


def seconds_by_schedule(runs: Trips) -> Float[np.ndarray, "run link"]:
    """Work out what each trip's own scheduled times add to its links."""
    layout = runs.layout
    if not layout.keeps_to_schedule.any():
        return np.zeros_like(runs.due[:, 1:])
    longer = np.nan_to_num(np.diff(runs.due) - layout.usual_scheduled[runs.variant]).clip(-LONGEST_HOLD, LONGEST_HOLD)
    return layout.keeps_to_schedule[runs.variant, None] * longer
