"""Writing forecasts as a GTFS-realtime feed of TripUpdates, and parsing GTFS-realtime messages."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from torchmsvar.core.errors import InputError
from torchmsvar.gtfs.files import clock_text


class StopForecasts(NamedTuple):
    """The forecasts for a trip's calls, in order. Times are POSIX seconds."""

    stop_id: Shaped[np.ndarray, " call"]
    sequence: Float[np.ndarray, " call"]
    skipped: Bool[np.ndarray, " call"]
    to_come: Bool[np.ndarray, " call"]
    """Whether the bus has yet to arrive, so that its time cannot be in the past."""
    arrival: Float[np.ndarray, " call"]
    departure: Float[np.ndarray, " call"]
    uncertainty: Float[np.ndarray, " call"]
    occupancy: Float[np.ndarray, " call"]
    """The number of an occupancy status, or NaN."""


class TripForecast(NamedTuple):
    """The content of one `TripUpdate`."""

    entity: str
    trip_id: str
    status: str
    """The name of the trip's schedule relationship."""
    copy_of: str
    route: str | None
    direction: str
    date: str
    start: float
    """The scheduled start in seconds of the service day, or NaN."""
    vehicle: str
    heard: float
    calls: StopForecasts | None


def realtime_bindings() -> Any:
    """Import the GTFS-realtime protocol buffer classes, which are an optional dependency."""
    try:
        from google.transit import gtfs_realtime_pb2
    except ImportError as error:
        raise InputError("GTFS-realtime needs its bindings. Run `pip install gtfs-realtime-bindings`.") from error
    return gtfs_realtime_pb2


def parse_message(content: bytes, name: str) -> Any:
    """Parse bytes as a `FeedMessage`. `name` is what an error calls them."""
    feed = realtime_bindings().FeedMessage()
    from google.protobuf.message import DecodeError

    try:
        feed.ParseFromString(content)
    except DecodeError as error:
        raise InputError(f"{name} is cut short, or is not a GTFS-realtime message. Fetch it again.") from error
    return feed


def empty_feed(timestamp: int) -> Any:
    """A full-dataset `FeedMessage` with only its header."""
    bindings = realtime_bindings()
    header = bindings.FeedHeader(gtfs_realtime_version="2.0", incrementality="FULL_DATASET", timestamp=timestamp)
    return bindings.FeedMessage(header=header)


def trip_updates(trips: Iterable[TripForecast], at: pd.Timestamp) -> Any:
    """Build a full-dataset `FeedMessage` with a `TripUpdate` for each trip."""
    if at.tz is None:
        raise InputError("GTFS-realtime needs absolute times, and the records have no zone. Give --timezone.")
    feed = empty_feed(int(at.timestamp()))
    for trip in trips:
        update = feed.entity.add(id=trip.entity).trip_update
        update.timestamp = int(trip.heard)
        if trip.vehicle:
            update.vehicle.id = trip.vehicle
        _describe(update, trip)
        if trip.calls is not None:
            _add_calls(update, trip.calls, trip.status, math.ceil(at.timestamp()))
    return feed


def _describe(update: Any, trip: TripForecast) -> None:
    relations = realtime_bindings().TripDescriptor.ScheduleRelationship
    # Older bindings know a NEW trip only as ADDED.
    update.trip.schedule_relationship = dict(relations.items()).get(trip.status, relations.Value("ADDED"))
    if trip.route:
        update.trip.route_id = trip.route
    if trip.direction in ("0", "1"):
        update.trip.direction_id = int(trip.direction)
    # A copy names the trip that it copies, and has its own id and start among its properties.
    identity = update.trip_properties if trip.copy_of else update.trip
    update.trip.trip_id = trip.copy_of
    identity.trip_id = trip.trip_id
    identity.start_date = trip.date.replace("-", "")
    if 0 <= trip.start < 100 * 3600:
        identity.start_time = clock_text(round(trip.start))


def _add_calls(update: Any, calls: StopForecasts, status: str, now: int) -> None:
    """Add a trip's stop time updates. Each arrival is at least a second after the departure before it."""
    bindings = realtime_bindings()
    time = 0
    for stop_id, sequence, skipped, to_come, arrival, departure, uncertainty, occupancy in zip(
        *(field.tolist() for field in calls), strict=True
    ):
        call = update.stop_time_update.add(stop_id=stop_id)
        if 0 <= sequence < 2**32:
            call.stop_sequence = int(sequence)
        if skipped:
            call.schedule_relationship = bindings.TripUpdate.StopTimeUpdate.SKIPPED
            continue
        if status == "UNSCHEDULED":
            call.schedule_relationship = bindings.TripUpdate.StopTimeUpdate.UNSCHEDULED
        arrives, leaves = call.arrival, call.departure  # Each such look-up makes a new object.
        arrives.time = time = max(time + 1, round(arrival), now if to_come else 0)
        leaves.time = time = max(time, round(departure))
        arrives.uncertainty = leaves.uncertainty = max(1, round(uncertainty))  # 0 would mean certain.
        if not math.isnan(occupancy):
            call.departure_occupancy_status = round(occupancy)


class FeedStamps:
    """A feed's header timestamp. Caches go by it, so it never falls, and rises whenever the content changes."""

    def __init__(self, timestamp: int = 0) -> None:
        self.timestamp, self._content = timestamp, b""

    def serialise(self, entities: bytes, now: float) -> bytes:
        """Put a new header before a feed's serialised entities. Protocol buffers are merged by concatenation."""
        earliest = self.timestamp if entities == self._content else self.timestamp + 1
        self.timestamp, self._content = max(int(now), earliest), entities
        return empty_feed(self.timestamp).SerializeToString() + entities


def entity_bytes(feed: Any) -> bytes:
    """Serialise a feed without its header, which is cleared in place."""
    feed.ClearField("header")
    return feed.SerializePartialToString()
