"""The service on the simulated town's positions."""

import shutil
import time

import pandas as pd
import pytest

import torchmsvar
from tests.service.support import client_of, feed_of, settle, stored_visits
from tests.validator import TRIP
from torchmsvar.service import core
from torchmsvar.service.options import Options
from torchmsvar.transit.simulation.feeds import zipped
from torchmsvar.transit.tables.writing import records

TIME = "actual_arrival_time"


@pytest.fixture
def serve(town, tmp_path):
    """Starts a service with no model of route F, in place of any before it. Gives a way to send rows, and a client."""
    shutil.copytree(town.models, tmp_path / "models", ignore=shutil.ignore_patterns("F-*"))
    started = []

    def start(day, clock="records"):
        for service in started:
            service.close()
        (gtfs := tmp_path / "gtfs.zip").write_bytes(zipped(day.tables))
        started.append(core.Service(Options(tmp_path / "models", tmp_path / "state", clock, gtfs, samples=20)))
        client = client_of(started[-1])

        def send(path, rows):
            assert client.post(path, json=rows if isinstance(rows, list) else records(rows)).json()["refused"] == []
            settle(started[-1])

        return send, client

    yield start
    started[-1].close()


def test_boards_show_each_bus_at_its_own_stops_and_a_route_with_no_model_goes_by_the_timetable(town, serve, caplog):
    send, client = serve(town.new)
    send("/positions", town.new.pings_before(town.new.at("09:35"), minutes=30))

    def coming(stop):
        return {bus["trip_id"]: bus["destination"] for bus in client.get(f"/stop?stop_id={stop}").json()["coming"]}

    assert coming("farm-0") == {"branch0-0930b": "College", "branch0-1030b": "College"}
    assert list(coming("station-0bay")) == ["bay0-0942b"]
    assert "express0-1018b" in coming("station-0").keys() - coming("market-0").keys()
    assert coming("forge-0") == {}
    assert client.get("/route?route_id=1-summer&direction_id=1").json()["route_id"] == "1-spring"
    (shuttle,) = [route for route in client.get("/routes").json() if route["route_id"] == "F-summer"]
    assert shuttle["buses"] > 0
    assert "F-summer" in {entity.trip_update.trip.route_id for entity in feed_of(client).entity}
    assert "forge-0" in caplog.text
    assert client.get("/healthz").json()["problems"] == []


def test_a_trip_of_the_timetable_is_cancelled_and_restored_and_an_extra_one_added(town, serve):
    send, client = serve(town.old)
    send("/positions", town.old.pings_before(town.old.at("07:05"), minutes=15))
    notice = {"service_date": town.old.date, "trip_id_performed": "hill0-0733a", "schedule_trip_start": "07:33:00"}
    extra = {"trip_id_performed": "hill0-0748a", "schedule_trip_start": "07:40:00", "route_id": "2", "direction_id": 0}
    for relation, expected in (("Canceled", TRIP.CANCELED), ("Scheduled", TRIP.SCHEDULED)):
        send(
            "/trips",
            [notice | {"schedule_relationship": relation}, notice | extra | {"schedule_relationship": "Added"}],
        )
        updates = [entity.trip_update.trip for entity in feed_of(client).entity]
        said = {trip.trip_id: trip.schedule_relationship for trip in updates}
        assert said["hill0-0733a"] == expected
        assert (said["hill0-0748a"], said["hill0-0748a-extra"]) == (TRIP.SCHEDULED, TRIP.NEW)


def test_the_stored_runs_are_those_of_all_the_pings_whatever_restarts_there_were(town, serve, tmp_path):
    day = town.old
    pings = day.pings[(day.pings.route_id != "1-spring") & (day.pings.timestamp < day.at("11:00").timestamp())]
    hour = (pings.timestamp - pings.timestamp.min()) // 3600
    for number, rows in pings.groupby(hour):
        if number in (0, 1, 4):
            send, _ = serve(day)
        send("/positions", rows)
    keys = ["trip_id_performed", "trip_stop_sequence"]
    stored = pd.DataFrame(stored_visits(tmp_path / "state")).astype({keys[1]: int}).sort_values(keys)
    expected = torchmsvar.visits_from_positions(pings, day.gtfs).sort_values(keys)
    assert stored[keys].to_numpy().tolist() == expected[keys].to_numpy().tolist()
    assert pd.to_datetime(stored[TIME]).tolist() == expected[TIME].tolist()


def test_a_timetable_that_has_run_out_and_a_feed_from_the_future_are_problems(town, serve):
    send, client = serve(town.old, "wall")
    assert ["timetable has no service" in text for text in client.get("/healthz").json()["problems"]] == [True]
    send("/positions", town.old.pings[:20].assign(timestamp=int(time.time()) + 3600))
    assert "60 minutes in the future" in client.get("/healthz").json()["problems"][1]
