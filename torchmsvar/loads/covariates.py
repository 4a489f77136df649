"""What a run's loads are predicted from: its time of day, its gap to the bus ahead, and the day's earlier loads."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.features.batch import LONGEST_HEADWAY
from torchmsvar.trips.trips import Trips

SLOT_SECONDS, SLOTS, DAY_TYPES = 600, 181, 3
"""A table of usual values has an entry every ten minutes for 30 hours, for weekdays, Saturdays and Sundays."""
ROOT_SHIFT = 3 / 8
"""Anscombe's constant. The root of a Poisson count plus this has about the same variance at any mean."""
_HALF_LIFE_SECONDS = 3600.0  # Of an earlier bus's weight. Other values, and two at once, did no better on validation.
FAR_TAIL = 4.0
"""The standard deviations beyond which a surprise says no more of other buses or stops."""
MOST_GAP_EFFECT = 1.0
"""That of four times the usual gap. A longer one is more likely a bus that went unrecorded."""


class TimeOfDay(NamedTuple):
    """When some runs left their origins."""

    day_type: Int[np.ndarray, " run"]
    clock: Float[np.ndarray, " run"]
    """Seconds since the service date's midnight."""

    @classmethod
    def of(cls, trips: Trips, departure: Float[np.ndarray, " run"]) -> "TimeOfDay":
        """Take the day type from each trip's service date."""
        weekday = (trips.date.astype("datetime64[D]").astype(int) + 3) % 7
        return cls((weekday - 4).clip(0), np.nan_to_num(departure - trips.midnight))

    def cut(self, index: np.ndarray | slice) -> "TimeOfDay":
        """Select some runs."""
        return TimeOfDay(self.day_type[index], self.clock[index])

    @property
    def slots(self) -> tuple[Int[np.ndarray, " run"], Float[np.ndarray, "run 1"]]:
        """The slot before each run, and how far the run is toward the next."""
        below, fraction = np.divmod((self.clock / SLOT_SECONDS).clip(0, SLOTS - 1.001), 1)
        return below.astype(int), fraction[:, None]

    def look_up(self, table: Float[np.ndarray, "day_type slot column"]) -> Float[np.ndarray, "run column"]:
        """Interpolate a table of usual values."""
        below, fraction = self.slots
        return (1 - fraction) * table[self.day_type, below] + fraction * table[self.day_type, below + 1]


def root_of(load: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
    """Put loads on the scale on which they are modelled."""
    return np.sqrt(load + ROOT_SHIFT)


def leaders_of(day: Trips) -> Int[np.ndarray, "run stop"]:
    """Return, for each of a day's trips in order, the last one before it that serves each stop, or -1."""
    serves = day.layout.calls[day.variant] & (np.arange(day.layout.width) <= day.last_stop[:, None])
    latest = np.maximum.accumulate(np.where(serves, np.arange(len(day))[:, None], -1))
    return np.concatenate([np.full_like(latest[:1], -1), latest[:-1]])


def boarding_times(trips: Trips) -> Float[np.ndarray, "run stop"]:
    """Return each stop's arrival, but the origin's departure, since riders go on boarding through a layover."""
    is_origin = np.arange(trips.layout.width) == trips.origin[:, None]
    return np.where(is_origin, np.fmax(trips.times, trips.left), trips.times)


def at_leaders(grid: Float[np.ndarray, "run stop"], leader: Int[np.ndarray, "some stop"]) -> np.ndarray:
    """Look up each leader's value at its stop. With no leader it is NaN."""
    return np.where(leader >= 0, np.take_along_axis(grid, leader, axis=0), np.nan)


def root_gaps(seconds: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
    """Return the roots of gaps to the bus ahead. A bus that has overtaken it has none."""
    return np.sqrt(seconds.clip(0, LONGEST_HEADWAY))


def gap_effects(root_gap: Float[np.ndarray, "run stop"], usual: Float[np.ndarray, "run 1"]) -> np.ndarray:
    """Return how much longer than usual each root gap is, as a share. An unknown gap is taken as usual."""
    return np.nan_to_num(root_gap / usual - 1).clip(max=MOST_GAP_EFFECT)


def recent_surprises(
    surprise: Float[np.ndarray, "run stop"], clock: Float[np.ndarray, " run"], vehicle: np.ndarray, chosen: np.ndarray
) -> tuple[Float[np.ndarray, "chosen stop 3"], Float[np.ndarray, " chosen"]]:
    """Return what the earlier runs of a day say of the `chosen` ones, and how much they say, from 0 to 1.

    A *surprise* is a root load less the usual one, in standard deviations. The three covariates are its recent mean at
    the stop, its recent mean at all stops, and its mean on the same vehicle's runs. Each is shrunk by one run's worth.
    """
    total, count = np.nan_to_num(surprise).clip(-FAR_TAIL, FAR_TAIL), (~np.isnan(surprise)).astype(float)
    is_earlier = np.arange(len(clock)) < chosen[:, None]
    weight = is_earlier * 0.5 ** (abs(clock[chosen, None] - clock) / _HALF_LIFE_SECONDS)
    is_same_vehicle = is_earlier & (vehicle[chosen, None] == vehicle) & (vehicle != "")
    seen = weight @ count
    at_stop = weight @ total / (seen + 1)
    overall = (each @ total.mean(axis=1) / (each @ count.mean(axis=1) + 1) for each in (weight, is_same_vehicle))
    covariates = np.broadcast_arrays(at_stop, *(each[:, None] for each in overall))
    return np.stack(covariates, axis=-1), (seen / (seen + 1)).mean(axis=1)
