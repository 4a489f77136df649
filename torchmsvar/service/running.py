"""What is kept of a route's forecast once its samples are gone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.route.forecast.answers import Answers
from torchmsvar.route.forecast.forecast import BUNCHED_SECONDS, bunching_chance
from torchmsvar.route.forecast.outlook import Outlook
from torchmsvar.service.census import GRACE_SECONDS
from torchmsvar.state.trips import Trips

_LONGEST_GAP_SECONDS = 2 * 3600.0  # A longer one is more likely a gap in the feed.


class Running(NamedTuple):
    """A route's buses and planned trips, in the order of its queue. What does not apply to one is NaN."""

    at: pd.Timestamp
    trips: Trips
    answers: Answers
    ahead: Bool[np.ndarray, "bus stop"]
    doubted: Bool[np.ndarray, " bus"]
    stalled: Bool[np.ndarray, " bus"]
    late: Float[np.ndarray, " bus"]
    late_at: Int[np.ndarray, " bus"]
    """The stop at which that is, or -1 for its next."""
    gap: Float[np.ndarray, " bus"]
    bunching: Float[np.ndarray, " bus"]
    crowding: Float[np.ndarray, "bus stop"]
    cancelled: int
    """How many trips would be under way, had they not been."""

    @classmethod
    def of(cls, outlook: Outlook, capacity: float | None) -> "Running":
        """The `capacity` is in the units of the loads."""
        closing = outlook.closing
        is_missed = closing.is_cancelled & (closing.due_to_leave + GRACE_SECONDS <= outlook.now)
        is_bus = outlook.trips.started & ~outlook.doubted
        late, late_at = _lateness(outlook)
        return cls(
            at=outlook.at,
            trips=outlook.trips,
            answers=outlook.answers,
            ahead=outlook.ahead,
            doubted=outlook.doubted,
            stalled=outlook.stalled,
            late=np.where(is_bus, late, np.nan),
            late_at=np.where(is_bus & ~np.isnan(late), late_at, -1),
            gap=np.where(is_bus, _gaps(outlook, is_bus), np.nan),
            bunching=_bunching(outlook, is_bus),
            crowding=_crowding(outlook, capacity),
            cancelled=int(is_missed.sum()),
        )


def _times(outlook: Outlook) -> Float[np.ndarray, "bus stop"]:
    """As recorded, or else the median."""
    unseen = outlook.passed_unseen
    return outlook.now + np.where(np.isnan(unseen), outlook.answers.arrival[2], unseen)


def _lateness(outlook: Outlook) -> tuple[Float[np.ndarray, " bus"], Int[np.ndarray, " bus"]]:
    trips = outlook.trips
    bus = np.arange(len(trips))
    times = _times(outlook)
    on_arriving = times - trips.scheduled
    origin = trips.origin
    on_arriving[bus, origin] += np.where(outlook.ahead[bus, origin], 0, np.nan)  # It came there early, to wait.
    late = np.where(np.isnan(trips.left - trips.due), on_arriving, trips.left - trips.due)
    # Some timetables have a time only at the origin.
    is_next = outlook.promised & (outlook.promised.cumsum(axis=1) == 1)
    apart = np.where(is_next, 0, abs(times - outlook.now))
    stop = np.where(np.isnan(late + apart), np.inf, apart).argmin(axis=1)
    return late[bus, stop], np.where(is_next[bus, stop], -1, stop)


def _gaps(outlook: Outlook, is_bus: Bool[np.ndarray, " bus"]) -> Float[np.ndarray, " bus"]:
    """Each other bus is compared at the first stop ahead for which it has a time, since it may have passed unseen."""
    day = outlook.day_trips
    is_over = ~np.isin(day.trip, outlook.trips.trip) & (day.last_time > outlook.now - _LONGEST_GAP_SECONDS)
    times = _times(outlook)
    others = np.concatenate([np.where(is_bus[:, None], times, np.nan), day.times[is_over]])
    behind = np.where(outlook.promised, times, np.nan) - others[:, None]
    gaps = np.take_along_axis(behind, np.isnan(behind).argmin(axis=2, keepdims=True), axis=2)[..., 0]
    np.fill_diagonal(gaps, np.nan)
    return np.fmin.reduce(np.where((gaps >= 0) & (gaps < _LONGEST_GAP_SECONDS), gaps, np.nan), axis=0, initial=np.nan)


def _bunching(outlook: Outlook, is_bus: Bool[np.ndarray, " bus"]) -> Float[np.ndarray, " bus"]:
    """Between buses alone: a trip that is only planned may never run, or may leave late."""
    chance = np.full(len(outlook), np.nan)
    buses = np.flatnonzero(is_bus)
    if len(buses) > 1:
        chance[buses[1:]] = bunching_chance(outlook.seconds_of(buses), outlook.ahead[buses], BUNCHED_SECONDS)
    return chance


def _crowding(outlook: Outlook, capacity: float | None) -> Float[np.ndarray, "bus stop"]:
    if capacity is None or not outlook.line.has_loads:
        return np.full(outlook.ahead.shape, np.nan)
    is_known = outlook.ahead & ~np.isnan(outlook.loads[0])
    return np.where(is_known, (outlook.loads > capacity).mean(axis=0), np.nan)
