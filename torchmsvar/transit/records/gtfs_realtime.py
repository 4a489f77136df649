"""Forecasts as a GTFS-realtime feed of TripUpdates."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from torchmsvar.errors import InputError
from torchmsvar.transit.tables.columns import plain

# Each status holds up to this share of the capacity.
_OCCUPANCY = {
    "EMPTY": 0.02,
    "MANY_SEATS_AVAILABLE": 0.3,
    "FEW_SEATS_AVAILABLE": 0.5,
    "STANDING_ROOM_ONLY": 0.8,
    "CRUSHED_STANDING_ROOM_ONLY": 1.0,
    "FULL": math.inf,
}
# An extra trip is NEW, which older bindings know only as ADDED.
_RELATIONS = {"added": "NEW", "new": "NEW", "duplicated": "NEW", "unscheduled": "UNSCHEDULED"}


class TripForecast(NamedTuple):
    """One run's forecast, in POSIX seconds."""

    route: str | None
    direction: str | None
    date: str
    trip: str
    gtfs_trip: str
    vehicle: str
    relation: str
    start: float
    """The scheduled start in seconds since the service date's midnight, or NaN."""
    heard: float
    stops: Shaped[np.ndarray, " stop"]
    """The stops ahead."""
    sequence: Float[np.ndarray, " stop"]
    arrival: Float[np.ndarray, " stop"]
    departure: Float[np.ndarray, " stop"]
    uncertainty: Float[np.ndarray, " stop"]
    load: Float[np.ndarray, " stop"]


def realtime_bindings() -> Any:
    """The protocol buffers' classes, which are an extra."""
    try:
        from google.transit import gtfs_realtime_pb2
    except ImportError as error:
        raise InputError("GTFS-realtime needs its bindings. Run `pip install gtfs-realtime-bindings`.") from error
    return gtfs_realtime_pb2


def empty_feed(timestamp: int) -> Any:
    """A full-dataset `FeedMessage` with only its header."""
    bindings = realtime_bindings()
    header = bindings.FeedHeader(gtfs_realtime_version="2.0", incrementality="FULL_DATASET", timestamp=timestamp)
    return bindings.FeedMessage(header=header)


def trip_updates(trips: Iterable[TripForecast], at: pd.Timestamp, capacity: float | None) -> Any:
    """A full-dataset `FeedMessage`."""
    bindings = realtime_bindings()
    if at.tz is None:
        raise InputError("GTFS-realtime needs absolute times, and the records have no zone. Give --timezone.")
    if capacity is not None and not capacity > 0:
        raise InputError(f"capacity cannot be {capacity}. Give the passengers that a vehicle holds.")
    feed = empty_feed(int(at.timestamp()))
    for trip in trips:
        update = feed.entity.add(
            id=":".join([trip.route or "", trip.direction or "", trip.date, trip.trip])
        ).trip_update
        update.timestamp = int(trip.heard)
        update.trip.trip_id, update.trip.start_date = trip.gtfs_trip or trip.trip, trip.date.replace("-", "")
        relation = _RELATIONS.get(plain(trip.relation), "SCHEDULED")
        known = bindings.TripDescriptor.ScheduleRelationship
        update.trip.schedule_relationship = known.Value(relation if relation in known.keys() else "ADDED")  # noqa: SIM118
        if trip.start >= 0:
            update.trip.start_time = (
                f"{int(trip.start // 3600):02}:{int(trip.start // 60 % 60):02}:{int(trip.start % 60):02}"
            )
        if trip.route:
            update.trip.route_id = trip.route
        if trip.direction in ("0", "1"):
            update.trip.direction_id = int(trip.direction)
        if trip.vehicle:
            update.vehicle.id = trip.vehicle
        time = math.ceil(at.timestamp()) - 1
        arrivals, departures, widths = (
            each.round().astype(int).tolist() for each in (trip.arrival, trip.departure, trip.uncertainty)
        )
        for position, (name, number, load) in enumerate(
            zip(trip.stops, trip.sequence.tolist(), trip.load.tolist(), strict=True)
        ):
            stop = update.stop_time_update.add(stop_id=name)
            if 0 <= number < 2**32:
                stop.stop_sequence = int(number)
            if relation == "UNSCHEDULED":
                stop.schedule_relationship = bindings.TripUpdate.StopTimeUpdate.UNSCHEDULED
            stop.arrival.time = time = max(time + 1, arrivals[position])
            stop.departure.time = time = max(time, departures[position])
            stop.arrival.uncertainty = stop.departure.uncertainty = max(1, widths[position])  # 0 would mean certain.
            if capacity is not None and not math.isnan(load):
                status = next(name for name, share in _OCCUPANCY.items() if load <= share * capacity)
                stop.departure_occupancy_status = bindings.VehiclePosition.OccupancyStatus.Value(status)
    return feed


class FeedStamps:
    """Caches go by the header's timestamp, so it must never fall, and must rise whenever the content changes."""

    def __init__(self, timestamp: int = 0) -> None:
        self.timestamp, self._content = timestamp, b""

    def serialise(self, entities: bytes, now: float) -> bytes:
        """The next version of a feed. Protocol buffers are joined by laying them end to end."""
        self.timestamp, self._content = max(int(now), self.timestamp + (entities != self._content)), entities
        return empty_feed(self.timestamp).SerializeToString() + entities


def entity_bytes(feed: Any) -> bytes:
    """A feed without its header, which it loses."""
    feed.ClearField("header")
    return feed.SerializePartialToString()
