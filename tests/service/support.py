"""Helpers for the service's tests."""

import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
from fastapi.testclient import TestClient
from google.transit import gtfs_realtime_pb2

from tests.support import AT
from tests.validator import broken_rules
from torchmsvar.io.writing import records
from torchmsvar.service.health import Monitor
from torchmsvar.service.http import make_app
from torchmsvar.service.store.export import Positions, StoredVisits
from torchmsvar.service.store.reading import read_store

TOKEN = "a-secret"
HEADERS = {"Authorization": f"Bearer {TOKEN}"}


class Agency(HTTPServer):
    """A server on loopback. `answer(request)` gives its status, headers and body, and `asked` has what it was sent."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append(self.headers)
            if not (answer := self.server.answer(self)):
                return
            status, headers, body = answer
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.url, self.asked = f"http://127.0.0.1:{self.server_port}", []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, request, address):
        """A client may hang up."""

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def message_of(pings):
    """The town's pings as GTFS-realtime."""
    feed = gtfs_realtime_pb2.FeedMessage(header={"gtfs_realtime_version": "2.0"})
    for number, ping in enumerate(pings.itertuples()):
        vehicle = {
            "vehicle": {"id": ping.vehicle_id, "label": f"No. {ping.vehicle_id}"},
            "trip": {"trip_id": ping.trip_id},
            "position": {"latitude": ping.latitude, "longitude": ping.longitude},
            "timestamp": ping.timestamp,
        }
        feed.entity.add(id=str(number), vehicle=vehicle)
    return feed.SerializeToString()


def client_of(service, token=TOKEN):
    service.options = replace(service.options, token=token)
    return TestClient(make_app(service, Monitor(service)), headers=HEADERS)


def settle(service):
    """Do the work of the thread that forecasts."""
    while service.step():
        pass


def stored_visits(state):
    with read_store(state) as contents:
        visits = StoredVisits(contents)
        visits.add_found()
        visits.add_sent()
    return [row for table in visits.parts() for row in table.to_dict("records")]


def stored_pings(state):
    with read_store(state) as contents:
        pings = pd.concat(Positions(contents).parts())
    return pings.assign(timestamp=(pings.event_timestamp - pd.Timestamp(0, tz="UTC")).dt.total_seconds())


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


def eventually(condition, seconds=30):
    for _ in range(10 * seconds):
        if found := condition():
            return found
        time.sleep(0.1)
    raise AssertionError(f"It did not happen in {seconds} s.")
