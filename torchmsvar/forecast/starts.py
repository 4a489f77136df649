"""The departure times of buses that have yet to leave their origin."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchmsvar.devices.tensors import send
from torchmsvar.features.quantiles import place_among
from torchmsvar.trips.operations import LEVELS, LONG_LAYOVER
from torchmsvar.trips.trips import Trips

LONGEST_LAYOVER_SECONDS = 3600.0  # A bus that seems to be due later than this has a wrong schedule.
_LEAST_OVERDUE_SECONDS = 30.0  # The mean wait for a bus that is later than any in training, if not half its delay.


def is_waiting(trips: Trips) -> Bool[np.ndarray, " run"]:
    """Tell whether each trip's bus has not been seen yet, or is on its layover."""
    origin = trips.origin
    has_long_layover = trips.layout.layover[trips.variant] > LONG_LAYOVER
    has_not_left = has_long_layover & np.isnan(trips.left[np.arange(len(trips)), origin])
    at_origin = trips.stop_reached == origin
    return ~trips.started | (at_origin & np.where(trips.has_fix, np.isnan(trips.fix_share), has_not_left))


class Starts(NamedTuple):
    """Each bus's departure distribution in seconds from now: that of training, given that it is after `not_before`."""

    quantiles: Float[np.ndarray, "bus level"]
    """The departure's quantiles at `LEVELS`. They are all equal where the training days show no such bus."""
    not_before: Float[np.ndarray, " bus"]
    passed: Float[np.ndarray, " bus"]
    """The quantile level of `not_before`."""
    mean_wait: Float[np.ndarray, " bus"]
    """The mean of an exponential wait, for a bus that is later than nearly all in training. Otherwise zero."""

    @classmethod
    def of(cls, trips: Trips, now: Float[np.ndarray, " bus"]) -> "Starts":
        """Estimate departures. A bus that is there in time waits until due; a late or unscheduled one lays over."""
        bus = np.arange(len(trips))
        due = trips.due_to_leave - now
        due = np.where(trips.started, np.minimum(due, LONGEST_LAYOVER_SECONDS), due)
        at_origin = np.fmin(trips.times[bus, trips.origin], trips.fix_time - trips.standing)
        came = np.where(trips.started, at_origin, trips.bus_free) - now
        ready = np.nan_to_num(np.fmax(due, came))
        case = np.where(np.isnan(due), 2, came > due)  # In time, late or unscheduled.
        quantiles = ready[:, None] + trips.layout.leaving[trips.variant, case]
        # Between pings a bus may have left unseen.
        not_before = np.fmax(np.where(trips.has_fix, trips.fix_time - now, 0.0), came)
        passed = np.interp(place_among(quantiles, not_before), np.arange(len(LEVELS)), LEVELS)
        is_beyond = (quantiles[:, -1] > quantiles[:, 0]) & (not_before >= quantiles[:, -2])
        mean_wait = np.maximum(_LEAST_OVERDUE_SECONDS, (not_before - quantiles[:, len(LEVELS) // 2]) / 2)
        passed = np.where(not_before >= quantiles[:, 0], passed, 0.0)
        return cls(quantiles, not_before, passed, np.where(is_beyond, mean_wait, 0.0))

    @property
    def median(self) -> Float[np.ndarray, " bus"]:
        """The median departure of each bus, computed on the host."""
        return self.quantile(torch.full((len(self.passed), 1), 0.5, dtype=torch.float64)).numpy()[:, 0]

    def quantile(self, level: Float[Tensor, "bus sample"]) -> Float[Tensor, "bus sample"]:
        """Return the departure times at some quantile levels of each bus's distribution."""
        quantiles = send(self.quantiles, level)
        not_before, passed, mean_wait = (send(each[:, None], level) for each in self[1:])
        place = (torch.lerp(passed, torch.ones_like(passed), level) - LEVELS[0]) / (LEVELS[1] - LEVELS[0])
        place = place.clamp_(0, len(LEVELS) - 1.001)
        below = place.long()
        as_trained = torch.lerp(quantiles.gather(1, below), quantiles.gather(1, below + 1), place.frac())
        exponential = not_before - mean_wait * (-level).log1p()
        return torch.where(mean_wait > 0, exponential, as_trained.maximum(not_before))
