import math
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest
from google.transit import gtfs_realtime_pb2

from tests.service.support import eventually
from torchmsvar.service import polling
from torchmsvar.service.core import Options, Service
from torchmsvar.transit.timetable.gtfs import read_gtfs

NOW = pd.Timestamp("2025-03-07 08:30", tz="America/Bahia")


@pytest.fixture
def agency():
    """A feed on loopback, which answers with whatever `server.answer` is."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.headers)
            status, body, missing = server.answer
            self.send_response(status)
            self.send_header("Content-Length", str(len(body) + missing))
            self.send_header("ETag", '"one"')
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked = []
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def _message(pings):
    feed = gtfs_realtime_pb2.FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": int(NOW.timestamp())})
    for number, ping in enumerate(pings.itertuples()):
        vehicle = {
            "vehicle": {"id": ping.vehicle_id},
            "trip": {"trip_id": ping.trip_id_scheduled},
            "position": {"latitude": ping.latitude, "longitude": ping.longitude},
            "timestamp": int(ping.event_timestamp.timestamp()),
        }
        feed.entity.add(id=str(number), vehicle=vehicle)
    return feed.SerializeToString()


def test_a_polled_feed_gives_forecasts_and_its_failures_only_show(agency, feeds, tmp_path, monkeypatch, caplog):
    service = Service(Options(feeds.model, tmp_path / "state", "records", read_gtfs(feeds.gtfs)))
    message = _message(feeds.pings[feeds.pings.event_timestamp.between(NOW - pd.Timedelta("40min"), NOW)])
    agency.answer = 200, message, 0
    poller = polling.Poller(f"http://127.0.0.1:{agency.server_port}/?key=hush", "X-Key: hush", 0.02)
    monkeypatch.setattr(polling, "_LONGEST_WAIT", 0.05)
    thread = threading.Thread(target=poller.run, args=(service,))
    thread.start()

    def trips():
        service.step(math.inf)
        return len(gtfs_realtime_pb2.FeedMessage.FromString(service.snapshot.feed).entity)

    try:
        eventually(lambda: len(agency.asked) > 1)
        assert (agency.asked[1]["X-Key"], agency.asked[1]["If-None-Match"]) == ("hush", '"one"')
        assert trips() >= 2
        assert any(bus.started for bus in next(iter(service.snapshot.views.values())).detail.forecasts)
        updates = service.snapshot.feed
        for agency.answer, words in (
            ((503, b"", 0), "503"),
            ((200, message[:99], 50), "cut short"),
            ((200, updates, 0), "trip updates"),
        ):
            eventually(lambda words=words: words in poller.problem)
        agency.answer = 304, b"", 0
        eventually(lambda: not poller.problem)
        monkeypatch.setattr(polling, "_STALE_SECONDS", 0)
        eventually(lambda: "frozen" in poller.problem)
        assert trips() == 0
    finally:
        poller.stop()
        thread.join()
        service.store.close()
    assert "503" in caplog.text
    assert "hush" not in caplog.text
