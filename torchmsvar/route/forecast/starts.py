"""When the buses that have yet to leave their origin will."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Trips
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.operations import Operations
from torchmsvar.transit.runs.starting import LEVELS

LONGEST_LAYOVER_SECONDS = 3600.0  # A bus that seems to be due later than this has a wrong schedule.
_LEAST_OVERDUE_SECONDS = 30.0  # The mean wait for a bus that is later than any in training, if not half its delay.


def is_waiting(trips: Trips, stops: RouteStops, operations: Operations | None) -> Bool[np.ndarray, " run"]:
    """Whether a bus has not been seen, or is on its layover."""
    origin = trips.origin(stops)
    records_layovers = bool(operations and operations.records_layovers)
    has_not_left = records_layovers & np.isnan(trips.left[np.arange(len(trips)), origin])
    at_origin = trips.stop_reached(stops) == origin
    return ~trips.started | (at_origin & np.where(trips.has_fix, np.isnan(trips.fix_share), has_not_left))


class Starts(NamedTuple):
    """Each bus leaves at `ready` plus a delay like the training days', given that this is after `not_before`."""

    ready: Float[np.ndarray, " bus"]
    delays: Float[np.ndarray, "bus level"]
    """Quantiles at `LEVELS`. They are all alike where the training days show nothing of such a bus."""
    not_before: Float[np.ndarray, " bus"]

    @classmethod
    def of(cls, trips: Trips, stops: RouteStops, line: Line, now: float) -> "Starts":
        """A bus that is there in time waits until it is due. One that is late, or has no schedule, has its layover."""
        at_origin = np.arange(len(trips)), trips.origin(stops)
        due = trips.due_to_leave(stops)
        due = np.where(trips.started, np.minimum(due, now + LONGEST_LAYOVER_SECONDS), due)
        came = np.where(trips.started, np.fmin(trips.times[at_origin], trips.fix_time - trips.standing), trips.bus_free)
        ready = np.nan_to_num(np.fmax(due, came), nan=now)
        in_time, late, unscheduled = np.zeros((3, len(LEVELS)))
        in_time[:] = line.starting.delays or 0.0
        late[:] = line.starting.turnarounds or in_time.clip(0)
        unscheduled[:] = line.starting.layovers or (line.operations.layover if line.operations else 0.0)
        delays = np.select([np.isnan(due)[:, None], (came > due)[:, None]], [unscheduled, late], in_time)
        # Between pings a bus may have left unseen.
        return cls(ready, delays, np.fmax(np.where(trips.has_fix, trips.fix_time, now), came))

    @property
    def is_certain(self) -> bool:
        """Whether there is nothing to draw."""
        return not np.ptp(self.delays, axis=1).any()

    def quantile(self, level: Float[np.ndarray, "*sample bus"]) -> Float[np.ndarray, "*sample bus"]:
        """The times of leaving, at some levels of their distribution."""
        times = np.empty_like(level)
        for bus, (ready, delays, not_before) in enumerate(zip(*self, strict=True)):
            own = level[..., bus]
            overdue = not_before - ready
            if not np.ptp(delays):
                times[..., bus] = max(ready + delays[0], not_before)
            elif overdue < delays[-2]:
                passed = np.interp(overdue, delays, LEVELS, left=0)
                times[..., bus] = ready + np.interp(passed + own * (1 - passed), LEVELS, delays).clip(overdue)
            else:
                mean_wait = max(_LEAST_OVERDUE_SECONDS, (overdue - np.median(delays)) / 2)
                times[..., bus] = not_before - mean_wait * np.log1p(-own)
        return times
