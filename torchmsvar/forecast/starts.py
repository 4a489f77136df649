"""When the buses that have yet to leave their origin will."""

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
    """Whether a bus has not been seen, or is on its layover."""
    origin = trips.origin
    has_not_left = (trips.layout.layover[trips.variant] > LONG_LAYOVER) & np.isnan(
        trips.left[np.arange(len(trips)), origin]
    )
    at_origin = trips.stop_reached == origin
    return ~trips.started | (at_origin & np.where(trips.has_fix, np.isnan(trips.fix_share), has_not_left))


class Starts(NamedTuple):
    """Each bus leaves as the training days' did, given that this is after `not_before`. Times are from now."""

    quantiles: Float[np.ndarray, "bus level"]
    """At `LEVELS`. They are all alike where the training days show nothing of such a bus."""
    not_before: Float[np.ndarray, " bus"]
    passed: Float[np.ndarray, " bus"]
    """The level of that."""
    mean_wait: Float[np.ndarray, " bus"]
    """For a bus that is later than nearly all of those, and so waits as if it had no memory. Otherwise zero."""

    @classmethod
    def of(cls, trips: Trips, now: Float[np.ndarray, " bus"]) -> "Starts":
        """A bus that is there in time waits until it is due. One that is late, or has no schedule, has its layover."""
        bus = np.arange(len(trips))
        due = trips.due_to_leave - now
        due = np.where(trips.started, np.minimum(due, LONGEST_LAYOVER_SECONDS), due)
        at_origin = np.fmin(trips.times[bus, trips.origin], trips.fix_time - trips.standing)
        came = np.where(trips.started, at_origin, trips.bus_free) - now
        ready = np.nan_to_num(np.fmax(due, came))
        quantiles = ready[:, None] + trips.layout.leaving[trips.variant, np.where(np.isnan(due), 2, came > due)]
        # Between pings a bus may have left unseen.
        not_before = np.fmax(np.where(trips.has_fix, trips.fix_time - now, 0.0), came)
        passed = np.interp(place_among(quantiles, not_before), np.arange(len(LEVELS)), LEVELS)
        is_beyond = (quantiles[:, -1] > quantiles[:, 0]) & (not_before >= quantiles[:, -2])
        mean_wait = np.maximum(_LEAST_OVERDUE_SECONDS, (not_before - quantiles[:, len(LEVELS) // 2]) / 2)
        return cls(quantiles, not_before, passed * (not_before >= quantiles[:, 0]), mean_wait * is_beyond)

    @property
    def median(self) -> Float[np.ndarray, " bus"]:
        """On the host."""
        return self.quantile(torch.full((len(self.passed), 1), 0.5, dtype=torch.float64)).numpy()[:, 0]

    def quantile(self, level: Float[Tensor, "bus sample"]) -> Float[Tensor, "bus sample"]:
        """The times of leaving, at some levels of their distribution."""
        quantiles = send(self.quantiles, level)
        not_before, passed, mean_wait = (send(each[:, None], level) for each in self[1:])
        place = (torch.lerp(passed, torch.ones_like(passed), level) - LEVELS[0]) / (LEVELS[1] - LEVELS[0])
        place = place.clamp_(0, len(LEVELS) - 1.001)
        below = place.long()
        as_trained = torch.lerp(quantiles.gather(1, below), quantiles.gather(1, below + 1), place.frac())
        return (not_before - mean_wait * (-level).log1p()).where(mean_wait > 0, as_trained.maximum(not_before))
