"""What is kept of a route's forecast once its samples are gone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from torchmsvar.route.forecast.answers import Answers
from torchmsvar.route.forecast.forecast import BUNCHED_SECONDS, bunching_chance
from torchmsvar.route.forecast.outlook import Outlook
from torchmsvar.service.census import GRACE_SECONDS
from torchmsvar.state.trips import CANCELED, Trips


class Running(NamedTuple):
    """A route's buses and planned trips, in the order of its queue. What does not apply to one is NaN."""

    at: pd.Timestamp
    trips: Trips
    answers: Answers
    ahead: Bool[np.ndarray, "bus stop"]
    doubted: Bool[np.ndarray, " bus"]
    stalled: Bool[np.ndarray, " bus"]
    late: Float[np.ndarray, " bus"]
    gap: Float[np.ndarray, " bus"]
    bunching: Float[np.ndarray, " bus"]
    crowding: Float[np.ndarray, "bus stop"]
    cancelled: int
    """How many trips would be under way, had they not been."""

    @classmethod
    def of(cls, outlook: Outlook, capacity: float | None) -> "Running":
        """The `capacity` is in the units of the loads."""
        closing = outlook.closing
        is_missed = (closing.status == CANCELED) & (closing.due_to_leave(outlook.stops) + GRACE_SECONDS <= outlook.now)
        is_bus = outlook.trips.started & ~outlook.doubted
        return cls(
            at=outlook.at,
            trips=outlook.trips,
            answers=outlook.answers,
            ahead=outlook.ahead,
            doubted=outlook.doubted,
            stalled=outlook.stalled,
            late=np.where(is_bus, _lateness(outlook), np.nan),
            gap=np.where(is_bus, _gaps(outlook, is_bus), np.nan),
            bunching=_bunching(outlook, is_bus),
            crowding=_crowding(outlook, capacity),
            cancelled=int(is_missed.sum()),
        )


def _at_next_stop(outlook: Outlook) -> tuple[np.ndarray, Float[np.ndarray, " bus"]]:
    """Each bus's next stop, and its median time there."""
    stop = outlook.promised.argmax(axis=1)
    time = outlook.now + outlook.answers.arrival[2, np.arange(len(outlook)), stop]
    return stop, np.where(outlook.promised.any(axis=1), time, np.nan)


def _lateness(outlook: Outlook) -> Float[np.ndarray, " bus"]:
    trips = outlook.trips
    bus = np.arange(len(trips))
    stop, time = _at_next_stop(outlook)
    on_leaving = trips.left - trips.due
    last_known = on_leaving.shape[1] - 1 - np.isnan(on_leaving)[:, ::-1].argmin(axis=1)
    late = time - trips.scheduled[bus, stop]
    return np.where(np.isnan(late), on_leaving[bus, last_known], late)


def _gaps(outlook: Outlook, is_bus: Bool[np.ndarray, " bus"]) -> Float[np.ndarray, " bus"]:
    """From the last time before its own, whether recorded that day or forecast."""
    stop, time = _at_next_stop(outlook)
    day = outlook.day_trips
    recorded = np.where(day.date[:, None] == outlook.trips.date, day.times[:, stop], np.nan)
    arrival = np.where(np.isnan(outlook.passed_unseen), outlook.answers.arrival[2], outlook.passed_unseen)
    forecast = np.where(is_bus[:, None] & outlook.ahead[:, stop], outlook.now + arrival[:, stop], np.nan)
    np.fill_diagonal(forecast, np.nan)
    others = np.concatenate([recorded, forecast])
    return time - np.fmax.reduce(np.where(others <= time, others, np.nan), axis=0, initial=np.nan)


def _bunching(outlook: Outlook, is_bus: Bool[np.ndarray, " bus"]) -> Float[np.ndarray, " bus"]:
    """Between buses alone: a trip that is only planned may never run, or may leave late."""
    chance = np.full(len(outlook), np.nan)
    buses = np.flatnonzero(is_bus)
    if len(buses) > 1:
        chance[buses[1:]] = bunching_chance(outlook.seconds[:, buses], outlook.ahead[buses], BUNCHED_SECONDS)
    return chance


def _crowding(outlook: Outlook, capacity: float | None) -> Float[np.ndarray, "bus stop"]:
    if capacity is None or not outlook.line.has_loads:
        return np.full(outlook.ahead.shape, np.nan)
    is_known = outlook.ahead & ~np.isnan(outlook.loads[0])
    return np.where(is_known, (outlook.loads > capacity).mean(axis=0), np.nan)
