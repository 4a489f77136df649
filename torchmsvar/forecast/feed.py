"""A forecast in the timetable's terms, for a GTFS-realtime feed.

Apps show a trip or a stop that is left out at its scheduled time. So a cancelled trip and a skipped stop are
published as such, and an early bus's passed stops are kept until they were due.
"""

import datetime
import zoneinfo
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from torchmsvar.forecast.batch import RouteSamples
from torchmsvar.gtfs.realtime import StopForecasts, TripForecast
from torchmsvar.gtfs.relationship import Relationship
from torchmsvar.io.dates import DAY
from torchmsvar.trips.trips import Trips, seconds_held


class _Times(NamedTuple):
    """One trip's POSIX times at every stop of the route, with NaN where there is none."""

    arrival: Float[np.ndarray, " stop"]
    departure: Float[np.ndarray, " stop"]
    uncertainty: Float[np.ndarray, " stop"]
    occupancy: Float[np.ndarray, " stop"]
    to_come: Bool[np.ndarray, " stop"]
    """The stops that the bus has yet to reach."""
    here: Bool[np.ndarray, " stop"]
    """The stop at which the bus stands, if any."""


def trip_forecasts(
    route_samples: RouteSamples,
    wait: Float[np.ndarray, "bus stop"],
    uncertainty: Float[np.ndarray, "bus stop"],
    occupancy: Float[np.ndarray, "bus stop"],
) -> Iterator[TripForecast]:
    """Yield the feed's trips: each bus but those in doubt, which riders should not wait for, then the closing trips."""
    layout, trips = route_samples.layout, route_samples.trips
    now, closing = route_samples.now, route_samples.closing
    promised = route_samples.promised
    here = _standing_at(route_samples)
    passed_unseen = now + route_samples.passed_unseen

    # At each stop: the forecast if the bus is to come, or else its record, or else when it probably passed.
    arrival = np.where(promised, now + wait, np.where(np.isnan(trips.times), passed_unseen, trips.times))
    arrival = np.where(here & np.isnan(arrival), trips.fix_time[:, None], arrival)
    departure = np.where(promised | here, arrival + _stay(route_samples, arrival), np.fmax(arrival, trips.left))
    departure = np.where(here, np.fmax(departure, now), departure)
    departure = np.where((promised | here) & trips.has_scheduled_wait, np.fmax(departure, trips.due), departure)

    # The samples at a waiting bus's origin are of leaving.
    is_origin = route_samples.waiting[:, None] & (np.arange(layout.width) == trips.origin[:, None])
    departure = np.where(is_origin, np.where(np.isnan(passed_unseen), now + wait, passed_unseen), departure)
    uncertainty = np.where(promised | is_origin, uncertainty, 0)

    for bus in range(len(trips)):
        # A run of a service that keeps a headway has no start time until its bus gives it one.
        is_unknown = trips.status[bus] == Relationship.UNSCHEDULED and layout.timetable_route and not trips.vehicle[bus]
        if not route_samples.doubted[bus] and not is_unknown:
            times = _Times(arrival[bus], departure[bus], uncertainty[bus], occupancy[bus], promised[bus], here[bus])
            yield from _trip(route_samples, trips, bus, times, trips.vehicle[bus])

    nothing = np.full(layout.width, np.nan)
    nowhere = np.zeros(layout.width, bool)
    for row in range(len(closing)):
        left = np.fmax(closing.times[row], closing.left[row])
        times = _Times(closing.times[row], left, np.zeros(layout.width), nothing, nowhere, nowhere)
        yield from _trip(route_samples, closing, row, times, vehicle="")  # Its vehicle may be on another by now.


def _standing_at(route_samples: RouteSamples) -> Bool[np.ndarray, "bus stop"]:
    """Mark the stop at which each bus was last seen to stand, unless it has surely gone on since."""
    trips = route_samples.trips
    was_at_a_stop = route_samples.waiting | (trips.has_fix & np.isnan(trips.fix_share))
    may_be_there = route_samples.waiting | (route_samples.ahead == route_samples.promised).all(axis=1)
    is_that_stop = np.arange(route_samples.layout.width) == trips.stop_reached[:, None]
    is_standing = trips.started & was_at_a_stop & may_be_there
    return is_standing[:, None] & is_that_stop & np.isnan(route_samples.passed_unseen)


def _stay(route_samples: RouteSamples, arrival: Float[np.ndarray, "bus stop"]) -> Float[np.ndarray, "bus stop"]:
    """Return the seconds that each bus stays at each stop: the usual dwell, and any wait for the timetable."""
    stay = np.zeros_like(arrival)
    modelled = route_samples.layout.modelled[0]
    if operations := route_samples.line.operations:
        held = seconds_held(route_samples.runs, arrival[:, modelled[:-1]])
        stay[:, modelled[1:-1]] = (held + operations.dwell)[:, 1:]
    stay[np.arange(len(stay)), route_samples.trips.last_stop] = 0
    return stay


def _trip(route_samples: RouteSamples, trips: Trips, row: int, times: _Times, vehicle: str) -> Iterator[TripForecast]:
    """Yield one trip's forecast, or nothing if the feed has nothing left to say of it."""
    line, layout, now = route_samples.line, route_samples.layout, route_samples.now
    status = Relationship(trips.status[row])
    calls = None if status.is_cancelled else _calls(route_samples, trips, row, times)
    trip_id = trips.gtfs_trip[row] or trips.trip[row]
    name = trip_id if status == Relationship.NEW and layout.timetable_route else trips.trip[row]
    if status.is_cancelled or calls is not None:
        yield TripForecast(
            entity=":".join([line.route or "", line.direction or "", trips.date[row], name]),
            trip_id=trip_id,
            status=status.name,
            copy_of=trips.copy_of[row],
            route=layout.route_id,
            direction=layout.direction[trips.variant[row]],
            date=trips.date[row],
            start=_start_clock(trips, row, route_samples.at),
            vehicle=vehicle,
            heard=float(np.fmin(now, trips.heard[row])),
            calls=calls,
        )


def _calls(route_samples: RouteSamples, trips: Trips, row: int, times: _Times) -> StopForecasts | None:
    """Return a trip's calls from the first that is current or not yet due, or None if it has none to publish."""
    layout, now, variant = route_samples.layout, route_samples.now, trips.variant[row]
    columns = layout.columns(variant)
    is_new = trips.status[row] in (Relationship.NEW, Relationship.REPLACEMENT)  # The feed has all of such a trip.
    # Only the timetable's trips have stops to call off.
    skipped = trips.skipped[row, columns] | (columns > trips.last_stop[row])
    is_listed = ~skipped | trips.skipped[row, columns] | (layout.timetable_route is not None and not is_new)
    is_due = (trips.due[row, columns] > now) & is_listed
    is_current = (times.to_come | times.here)[columns] | is_due
    timed = np.flatnonzero(~np.isnan(times.arrival[columns]))
    if not len(timed) or not is_current.any():
        return None
    first = min(int(is_current.argmax()), timed[0] if is_new else len(columns))
    kept = (np.arange(len(columns)) >= first) & is_listed

    # A stop that was passed without a time gets one between its neighbours'.
    usual = layout.seconds[variant, columns].cumsum()
    between = usual + np.interp(usual, usual[timed], times.arrival[columns[timed]] - usual[timed])
    arrival = np.where(np.isnan(times.arrival[columns]), between.clip(max=now), times.arrival[columns])
    sequence = trips.gtfs_sequence[row, columns]
    if layout.timetable_route is None:
        sequence = _sequence(sequence, np.array(route_samples.line.gtfs_sequence, float))
    every = StopForecasts(
        stop_id=layout.stop_ids[variant, columns],
        sequence=sequence,
        skipped=skipped,
        to_come=times.to_come[columns],
        arrival=arrival,
        departure=np.fmax(arrival, times.departure[columns]),
        uncertainty=times.uncertainty[columns],
        occupancy=times.occupancy[columns],
    )
    return StopForecasts(*(field[kept] for field in every))


def _start_clock(trips: Trips, row: int, at: pd.Timestamp) -> float:
    """Return the scheduled start as GTFS writes it: in seconds from noon less 12 hours, which may not be midnight."""
    if not np.isnan(trips.start_clock[row]):
        return float(trips.start_clock[row])
    start = trips.due[row, 0] if np.isnan(trips.start[row]) else trips.start[row]
    offset = datetime.timedelta(seconds=float(np.nan_to_num(trips.offset[row])))
    zone = at.tz if isinstance(at.tz, zoneinfo.ZoneInfo) else datetime.timezone(offset)
    noon = datetime.datetime.fromisoformat(f"{trips.date[row]}T12:00").replace(tzinfo=zone)
    return float(start - noon.timestamp() + DAY / 2)


def _sequence(stated: Float[np.ndarray, " stop"], trained: Float[np.ndarray, " stop"]) -> Float[np.ndarray, " stop"]:
    """Fill a trip's missing `stop_sequence` numbers from training's, shifted or stretched to fit its own, or NaN."""
    known = ~np.isnan(stated)
    if not known.any():
        return trained
    first, last = np.flatnonzero(known)[[0, -1]]
    for basis in (trained, np.arange(len(stated)) + 1.0):
        step = (stated[last] - stated[first]) / (basis[last] - basis[first]) if last > first else 1.0
        guess = stated[first] + step * (basis - basis[first])
        is_whole = step > 0 and not (guess % 1).any()
        if np.array_equal(guess[known], stated[known]) and is_whole and (last > first or stated[first] == basis[first]):
            return guess
    return stated
