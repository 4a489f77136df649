"""Helpers for the service's tests."""

import time

from google.transit import gtfs_realtime_pb2

from tests.support import AT
from tests.validator import broken_rules
from torchmsvar.transit.tables.writing import records

TOKEN = "a-secret"
HEADERS = {"Authorization": f"Bearer {TOKEN}"}


def rows_of(day, route="A", until=AT):
    """A route's visits up to a moment, in the order in which they happened."""
    seen = day[day.actual_arrival_time <= until].sort_values("actual_arrival_time")
    return records(seen.assign(route_id=route, vehicle_id=route + seen.vehicle_id))


def feed_of(client):
    feed = gtfs_realtime_pb2.FeedMessage.FromString(client.get("/trip-updates.pb").content)
    assert broken_rules(feed) == []
    return feed


def trips_in(feed):
    return {(entity.trip_update.trip.route_id, entity.trip_update.trip.trip_id) for entity in feed.entity}


def eventually(condition):
    for _ in range(300):
        if found := condition():
            return found
        time.sleep(0.1)
    raise AssertionError("It did not happen in 30 s.")
