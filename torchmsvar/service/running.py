"""What is kept of a route's forecast once its samples are gone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.forecast.batch import RouteSamples
from torchmsvar.forecast.forecast import BUNCHED_SECONDS, bunching_chance
from torchmsvar.forecast.summary import SummaryStats
from torchmsvar.io import columns as col
from torchmsvar.matching.pings import NO_BOARDING
from torchmsvar.service.coverage import GRACE_SECONDS
from torchmsvar.trips.occupancy import last_reported
from torchmsvar.trips.trips import Trips

_LONGEST_GAP_SECONDS = 2 * 3600.0  # A longer one is more likely a gap in the feed.


class Measured(NamedTuple):
    """What each bus last reported on its trip, as a load, a status and a percentage of capacity, or NaN."""

    load: Float[np.ndarray, " bus"]
    status: Float[np.ndarray, " bus"]
    percent: Float[np.ndarray, " bus"]

    @classmethod
    def of(cls, route_samples: RouteSamples) -> "Measured":
        """Pass on what was reported as it was, and work out the rest from the load."""
        trips, gauge = route_samples.trips, route_samples.gauge()
        at = np.arange(len(trips))[:, None], last_reported(trips)[:, None]
        load, status, percent = trips.loads[at], trips.occupancy[at], trips.percent[at]
        if route_samples.line.load_unit != col.LEVELS:
            percent = np.where(np.isnan(percent), 100 * load / gauge.capacity[:, None], percent)
        status = np.where(np.isnan(status), gauge.status(load), status)
        load = percent if route_samples.line.load_unit == col.PERCENT else load  # Not the middle of its step.
        return cls(load[:, 0], np.where(trips.no_boarding, NO_BOARDING, status[:, 0]), percent[:, 0])


class RouteStatus(NamedTuple):
    """The state of a route's buses and planned trips, in their order on the route. What does not apply is NaN."""

    at: pd.Timestamp
    trips: Trips
    summary: SummaryStats
    ahead: Bool[np.ndarray, "bus stop"]
    doubted: Bool[np.ndarray, " bus"]
    stalled: Bool[np.ndarray, " bus"]
    late: Float[np.ndarray, " bus"]
    late_at: Int[np.ndarray, " bus"]
    """The stop at which `late` is measured, or -1 for the bus's next stop."""
    gap: Float[np.ndarray, " bus"]
    bunching: Float[np.ndarray, " bus"]
    crowding: Float[np.ndarray, "bus stop"]
    statuses: Float[np.ndarray, "bus stop"]
    measured: Measured
    cancelled: int
    """The number of cancelled trips that would otherwise be under way."""

    @classmethod
    def of(cls, route_samples: RouteSamples) -> "RouteStatus":
        """Summarise a route's samples."""
        closing = route_samples.closing
        is_missed = closing.is_cancelled & (closing.due_to_leave + GRACE_SECONDS <= route_samples.now)
        is_bus = route_samples.trips.started & ~route_samples.doubted
        late, late_at = _lateness(route_samples)
        return cls(
            at=route_samples.at,
            trips=route_samples.trips,
            summary=route_samples.summary,
            ahead=route_samples.ahead,
            doubted=route_samples.doubted,
            stalled=route_samples.stalled,
            late=np.where(is_bus, late, np.nan),
            late_at=np.where(is_bus & ~np.isnan(late), late_at, -1),
            gap=np.where(is_bus, _gaps(route_samples, is_bus), np.nan),
            bunching=_bunching(route_samples, is_bus),
            crowding=_crowding(route_samples),
            statuses=route_samples.statuses(),
            measured=Measured.of(route_samples),
            cancelled=int(is_missed.sum()),
        )


def _times(route_samples: RouteSamples) -> Float[np.ndarray, "bus stop"]:
    """Return each bus's POSIX time at each stop: as recorded, or else the forecast's median."""
    unseen = route_samples.passed_unseen
    return route_samples.now + np.where(np.isnan(unseen), route_samples.summary.arrival[2], unseen)


def _lateness(route_samples: RouteSamples) -> tuple[Float[np.ndarray, " bus"], Int[np.ndarray, " bus"]]:
    trips = route_samples.trips
    bus = np.arange(len(trips))
    times = _times(route_samples)
    on_arriving = times - trips.scheduled
    origin = trips.origin
    has_come = ~route_samples.ahead[bus, origin]
    on_arriving[bus[has_come], origin[has_come]] = np.nan  # A bus comes to its origin early, to wait.
    late = np.where(np.isnan(trips.left - trips.due), on_arriving, trips.left - trips.due)
    # Some timetables have a time only at the origin.
    is_next = route_samples.promised & (route_samples.promised.cumsum(axis=1) == 1)
    apart = np.where(is_next, 0, abs(times - route_samples.now))
    stop = np.where(np.isnan(late + apart), np.inf, apart).argmin(axis=1)
    return late[bus, stop], np.where(is_next[bus, stop], -1, stop)


def _gaps(route_samples: RouteSamples, is_bus: Bool[np.ndarray, " bus"]) -> Float[np.ndarray, " bus"]:
    """Return the seconds by which each bus trails the bus before it.

    Each other bus is compared at the first stop ahead for which it has a time, since it may have passed unseen.
    """
    day = route_samples.day_trips
    is_over = ~np.isin(day.trip, route_samples.trips.trip) & (day.last_time > route_samples.now - _LONGEST_GAP_SECONDS)
    times = _times(route_samples)
    others = np.concatenate([np.where(is_bus[:, None], times, np.nan), day.times[is_over]])
    behind = np.where(route_samples.promised, times, np.nan) - others[:, None]
    gaps = np.take_along_axis(behind, np.isnan(behind).argmin(axis=2, keepdims=True), axis=2)[..., 0]
    np.fill_diagonal(gaps, np.nan)
    return np.fmin.reduce(np.where((gaps >= 0) & (gaps < _LONGEST_GAP_SECONDS), gaps, np.nan), axis=0, initial=np.nan)


def _bunching(route_samples: RouteSamples, is_bus: Bool[np.ndarray, " bus"]) -> Float[np.ndarray, " bus"]:
    """Return each bus's probability of bunching. Planned trips are left out: they may never run, or leave late."""
    chance = np.full(len(route_samples), np.nan)
    buses = np.flatnonzero(is_bus)
    if len(buses) > 1:
        seconds = route_samples.seconds_of(buses)
        chance[buses[1:]] = bunching_chance(seconds, route_samples.ahead[buses], BUNCHED_SECONDS)
    return chance


def _crowding(route_samples: RouteSamples) -> Float[np.ndarray, "bus stop"]:
    capacity = route_samples.gauge().capacity[:, None]
    if np.isnan(capacity).all() or not route_samples.model.has_loads:
        return np.full(route_samples.ahead.shape, np.nan)
    is_known = route_samples.ahead & ~np.isnan(route_samples.loads[0] + capacity)
    return np.where(is_known, (route_samples.loads > capacity).mean(axis=0), np.nan)
