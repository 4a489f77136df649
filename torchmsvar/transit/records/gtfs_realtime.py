"""Forecasts as a GTFS-realtime feed of TripUpdates."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from torchmsvar.errors import InputError

# Each status holds up to this share of the capacity.
_OCCUPANCY = {
    "EMPTY": 0.02,
    "MANY_SEATS_AVAILABLE": 0.3,
    "FEW_SEATS_AVAILABLE": 0.5,
    "STANDING_ROOM_ONLY": 0.8,
    "CRUSHED_STANDING_ROOM_ONLY": 1.0,
    "FULL": math.inf,
}


class TripForecast(NamedTuple):
    """One run's forecast, in POSIX seconds."""

    route: str | None
    direction: str | None
    date: str
    trip: str
    gtfs_trip: str
    vehicle: str
    stops: Shaped[np.ndarray, " stop"]
    """The stops ahead."""
    sequence: Int[np.ndarray, " stop"]
    arrival: Float[np.ndarray, " stop"]
    uncertainty: Float[np.ndarray, " stop"]
    load: Float[np.ndarray, " stop"]


def trip_updates(trips: Iterable[TripForecast], at: pd.Timestamp, capacity: float | None) -> Any:
    """A full-dataset `FeedMessage`. Dwell is not modelled apart from the link, so departure equals arrival."""
    try:
        from google.transit import gtfs_realtime_pb2 as bindings
    except ImportError as error:
        raise InputError("GTFS-realtime needs its bindings. Run `pip install gtfs-realtime-bindings`.") from error
    if at.tz is None:
        raise InputError("GTFS-realtime needs absolute times, and the records have no zone. Give --timezone.")
    if capacity is not None and not capacity > 0:
        raise InputError(f"capacity cannot be {capacity}. Give the passengers that a vehicle holds.")
    feed = bindings.FeedMessage()
    feed.header.gtfs_realtime_version = "2.0"
    feed.header.incrementality = bindings.FeedHeader.FULL_DATASET
    feed.header.timestamp = int(at.timestamp())
    for trip in trips:
        update = feed.entity.add(
            id=":".join([trip.route or "", trip.direction or "", trip.date, trip.trip])
        ).trip_update
        update.timestamp = feed.header.timestamp
        update.trip.trip_id, update.trip.start_date = trip.gtfs_trip or trip.trip, trip.date.replace("-", "")
        update.trip.schedule_relationship = bindings.TripDescriptor.SCHEDULED
        if trip.route:
            update.trip.route_id = trip.route
        if trip.direction in ("0", "1"):
            update.trip.direction_id = int(trip.direction)
        if trip.vehicle:
            update.vehicle.id = trip.vehicle
        time = math.ceil(at.timestamp()) - 1
        for position in range(len(trip.stops)):
            time = max(time + 1, round(trip.arrival[position]))
            stop = update.stop_time_update.add(stop_id=trip.stops[position], stop_sequence=trip.sequence[position])
            for event in (stop.arrival, stop.departure):
                event.time, event.uncertainty = time, max(1, round(trip.uncertainty[position]))  # 0 would mean certain.
            if capacity is not None and not np.isnan(trip.load[position]):
                status = next(name for name, share in _OCCUPANCY.items() if trip.load[position] <= share * capacity)
                stop.departure_occupancy_status = bindings.VehiclePosition.OccupancyStatus.Value(status)
    return feed
