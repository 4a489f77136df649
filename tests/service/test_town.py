"""The service on the simulated town's positions."""

import shutil
import time
from contextlib import closing

import pandas as pd
import pytest

import torchmsvar
from tests.service.support import client_of, feed_of, settle, stored_visits
from tests.validator import TRIP
from torchmsvar.io.writing import records
from torchmsvar.service import core
from torchmsvar.service.options import Options
from torchmsvar.simulation.feeds import zipped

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


def test_a_dispatcher_sees_how_each_bus_stands(town, serve):
    day, now = town.old, town.old.at("09:10")
    send, client = serve(day)
    pings = day.pings_before(now)
    send("/positions", pings.assign(vehicle_label="No. " + pings.vehicle_id))
    route = client.get("/route?route_id=2-spring&direction_id=0").json()
    assert (route["route_name"], route["headsign"]) == ("2", "Summit")
    buses, planned = ([bus for bus in route["forecasts"] if bus["started"] == started] for started in (True, False))
    assert (route["buses"], route["planned"]) == (len(buses), len(planned))
    assert buses
    assert planned
    assert {bus["bunching_probability"] for bus in planned} == {None}
    for bus in buses:
        last = pings[pings.vehicle_id == bus["vehicle_id"]].iloc[-1]
        assert bus["vehicle_label"] == f"No. {last.vehicle_id}"
        assert pd.Timestamp(bus["last_heard"]).timestamp() == last.timestamp
        assert (bus["latitude"], bus["longitude"]) == pytest.approx((last.latitude, last.longitude), abs=4e-4)
        stop = route["stops"][bus["ahead"][0]["position"] - 1]["stop_id"]
        came = day.run(bus["trip_id"])[TIME][stop]
        calls = day.tables["stop_times"]
        due = calls.arrival_time[(calls.trip_id == bus["trip_id"]) & (calls.stop_id == stop)].item()
        assert bus["late_seconds"] == pytest.approx((came - day.at(due)).total_seconds(), abs=45)
        others = day.visits[(day.visits.stop_id == stop) & (day.visits[TIME] < came)]
        assert bus["gap_seconds"] == pytest.approx((came - others[TIME].max()).total_seconds(), abs=45)


def test_lateness_needs_no_time_at_the_next_stop_and_a_gap_none_for_the_bus_ahead(town, town_gtfs, tmp_path):
    """The timetable has times only at the origin, as Madison's does, and the middle bus has only just been heard."""
    day, calls = town.old, town.old.tables["stop_times"].copy()
    calls.loc[calls.trip_id.duplicated(), ["arrival_time", "departure_time"]] = None
    town_gtfs.write_bytes(zipped(day.tables | {"stop_times": calls}))
    pings = day.pings_before(day.at("07:57"))
    pings = pings[(pings.trip_id != "full0-0748a") | (pings.timestamp > day.at("07:56").timestamp())]
    with closing(core.Service(Options(None, tmp_path / "state", "records", town_gtfs, samples=100))) as service:
        service.take("positions", records(pings))
        settle(service)
        buses = {bus["trip_id"]: bus for bus in client_of(service).get("/buses").json()}
    assert (buses["full0-0748a"]["late_seconds"], buses["full0-0754a"]["late_at"]) == (None, "West End")
    late = day.run("full0-0754").actual_departure_time["west-end-0"] - day.at("07:54")
    assert buses["full0-0754a"]["late_seconds"] == pytest.approx(late.total_seconds(), abs=20)
    true_gap = day.run("full0-0754")[TIME]["market-0"] - day.run("full0-0748")[TIME]["market-0"]
    assert buses["full0-0754a"]["gap_seconds"] == pytest.approx(true_gap.total_seconds(), abs=120)


def test_a_search_finds_routes_buses_and_stops_in_any_case(town, serve):
    send, client = serve(town.old)
    send("/positions", town.old.pings_before(town.old.at("09:10"), minutes=10))

    def found(text):
        return client.get("/search", params={"q": text}).json()

    assert [(each["route_name"], each["headsign"]) for each in found("súmmit 2")["routes"]] == [("2", "Summit")]
    assert [each["stop_id"] for each in found("MARK")["stops"]] == ["market-0", "market-1"]
    bus = client.get("/buses").json()[0]
    assert found(bus["vehicle_label"])["buses"][0] == bus
    assert found(" ") == found("nowhere") == {"routes": [], "buses": [], "stops": []}


def test_shares_divide_the_matching_and_together_publish_every_bus(town, town_gtfs, tmp_path):
    rows, buses, matched = records(town.old.pings_before(town.old.at("09:10"))), {}, {}
    for share in (None, "1,F", "2,L"):
        options = Options(None, tmp_path / str(share), "records", town_gtfs, routes=share, samples=8)
        with closing(core.Service(options)) as service:
            assert service.take("positions", rows) == {}
            settle(service)
            buses[share] = sorted(
                (bus["trip_id"], bus["vehicle_id"]) for bus in client_of(service).get("/buses").json()
            )
            matched[share] = {route[0] for route, runs in service.network.state.tracker.runs.items() if runs}
    assert sorted(buses["1,F"] + buses["2,L"]) == buses[None]
    # Routes 1 and 2 share their buses, which are followed from one to the other.
    assert [matched[share] - set("12") for share in matched] == [set("FL"), set("F"), set("L")]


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
