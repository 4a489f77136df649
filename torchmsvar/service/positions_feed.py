"""A route's part of the feed of VehiclePositions, which is where riders' apps look for how full a bus is."""

from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from torchmsvar.gtfs.realtime import empty_feed, entity_bytes
from torchmsvar.service.labels import RouteLabels
from torchmsvar.service.running import RouteStatus


class Position(NamedTuple):
    """One bus's serialised entity."""

    vehicle: str
    heard: float
    entity: bytes


def newest_positions(positions: Iterable[Position]) -> bytes:
    """Join the routes' entities. A bus whose last trip on another route has not been closed is given once."""
    return b"".join({each.vehicle: each.entity for each in sorted(positions, key=attrgetter("heard"))}.values())


def position_entities(
    updates: Any, status: RouteStatus, labels: RouteLabels, vehicle_labels: Mapping[str, str], with_forecasts: bool
) -> list[Position]:
    """Serialise a position for each bus that is on a trip of the `updates`, with the occupancy that it has measured.

    With `with_forecasts`, a bus that has measured none gets the status that is forecast for its next stop.
    """
    trips, positions = status.trips, []
    buses = {trips.vehicle[bus]: bus for bus in np.flatnonzero(trips.started & ~status.doubted).tolist()}
    for entity in updates.entity:
        update = entity.trip_update
        if not update.vehicle.id or (bus := buses.get(update.vehicle.id)) is None:
            continue
        if trips.gtfs_trip[bus] not in (update.trip.trip_id, update.trip_properties.trip_id, ""):
            continue  # It is the vehicle's next trip.
        del buses[update.vehicle.id]
        feed = empty_feed(0)
        vehicle = feed.entity.add(id=entity.id).vehicle
        vehicle.trip.CopyFrom(update.trip)
        if update.HasField("trip_properties"):  # Here a copy of a trip goes by its own id.
            own = update.trip_properties
            vehicle.trip.MergeFrom(type(update.trip)(**{field.name: value for field, value in own.ListFields()}))
        vehicle.vehicle.id = update.vehicle.id
        vehicle.vehicle.label = vehicle_labels.get(update.vehicle.id, update.vehicle.id)
        vehicle.timestamp = int(np.fmin(update.timestamp, trips.located[bus]))
        if not np.isnan(place := labels.place(trips, bus)).any():
            vehicle.position.latitude, vehicle.position.longitude = place.tolist()

        occupancy, percent = status.measured.status[bus], status.measured.percent[bus]
        if with_forecasts and np.isnan(occupancy) and status.ahead[bus].any():
            occupancy = status.statuses[bus, status.ahead[bus].argmax()]
        if not np.isnan(occupancy):
            vehicle.occupancy_status = round(occupancy)
        if not np.isnan(percent):
            vehicle.occupancy_percentage = round(percent)
        positions.append(Position(update.vehicle.id, trips.heard[bus], entity_bytes(feed)))
    return positions
