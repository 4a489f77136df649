"""New editions of the timetable, while the service runs."""

from contextlib import closing

import pandas as pd
import pytest

import torchmsvar
from tests.service.support import client_of, feed_of, settle, stored_pings, stored_visits
from torchmsvar.service import core
from torchmsvar.service.options import Options
from torchmsvar.transit.simulation.feeds import zipped
from torchmsvar.transit.tables.writing import records


@pytest.fixture(params=["file", "address"])
def publish(request, agency, tmp_path, monkeypatch):
    """Puts some bytes where `publish.options` has its timetable."""
    monkeypatch.setattr(core, "_RELOAD_SECONDS", 0)
    path = tmp_path / "gtfs.zip"

    def publish(content, service=None):
        path.write_bytes(content)
        agency.answer = lambda _: (200, {}, content)
        if service:
            service.timetables.look()
            service.timetables.look()  # A file is read once it has stopped changing.
            settle(service)

    source = path if request.param == "file" else f"{agency.url}/gtfs.zip"
    publish.options = Options(None, tmp_path / "state", "records", source, samples=8)
    return publish


def send(service, day, clock):
    assert service.take("positions", records(day.pings_before(day.at(clock), minutes=20))) == {}
    settle(service)
    settle(service)


def renamed(tables):
    return {name: own.assign(trip_id="new-" + own.trip_id) if "trip_id" in own else own for name, own in tables.items()}


def editions_in_feed(service):
    trips = [entity.trip_update.trip for entity in feed_of(client_of(service)).entity]
    return {trip.route_id.split("-")[1] for trip in trips}


def test_an_edition_waits_for_its_first_day_and_a_broken_one_leaves_the_old(publish, town):
    publish(zipped(town.old.tables))
    with closing(core.Service(publish.options)) as service:
        health = client_of(service)
        send(service, town.old, "08:00")
        assert "runs out on 2025-03-06" in health.get("/healthz").json()["warnings"][0]
        no_calls = town.new.tables | {"stop_times": town.new.tables["stop_times"][:0]}
        for broken in (zipped(town.new.tables)[:-200], b"<html>Not found</html>", zipped(no_calls)):
            publish(broken, service)
            (problem,) = health.get("/healthz").json()["problems"]
            assert "the old one stays" in problem
            assert editions_in_feed(service) == {"spring"}

        publish(zipped(town.new.tables), service)
        assert editions_in_feed(service) == {"spring"}
        assert health.get("/healthz").json()["problems"] == []
        assert "runs out on 2025-03-07" in health.get("/healthz").json()["warnings"][0]
        send(service, town.new, "08:00")
        assert editions_in_feed(service) == {"summer"}
        assert service.snapshot.buses >= 8
    exported = pd.DataFrame(stored_visits(publish.options.state))
    assert set(zip(exported.service_date, exported.route_id.str[2:], strict=True)) == {
        (town.old.date, "spring"),
        (town.new.date, "summer"),
    }


def test_an_edition_in_the_middle_of_a_day_keeps_the_buses_under_their_new_trip_ids(publish, town):
    publish(zipped(town.old.tables))
    with closing(core.Service(publish.options)) as service:
        send(service, town.old, "08:00")
        before = {bus["vehicle_id"]: bus["trip_id"] for bus in client_of(service).get("/buses").json()}
        publish(zipped(renamed(town.old.tables)), service)
        after = {bus["vehicle_id"]: bus["trip_id"] for bus in client_of(service).get("/buses").json()}
    assert len(before) > 5
    assert {vehicle: trip.removeprefix("new-") for vehicle, trip in after.items()} == before
    assert [trip for trip in after.values() if not trip.startswith("new-")] == ["bus04-075500"]  # A shuttle's run.


def test_for_a_fit_earlier_pings_take_the_ids_of_the_same_trips_and_the_rest_are_extra(publish, town):
    calls = town.old.tables["stop_times"]
    is_moved = calls.trip_id.str.startswith("hill")
    later = (pd.to_datetime(calls.arrival_time, format="%H:%M:%S") + pd.Timedelta("2min")).dt.strftime("%T")
    times = {name: calls[name].mask(is_moved, later) for name in ("arrival_time", "departure_time")}
    publish(zipped(town.old.tables))
    with closing(core.Service(publish.options)) as service:
        send(service, town.old, "08:00")
        publish(zipped(renamed(town.old.tables | {"stop_times": calls.assign(**times)})), service)
    pings = stored_pings(publish.options.state).query("timestamp < timestamp.max()")
    hill, high = (pings[pings.trip_id_scheduled.str.contains(name)] for name in ("hill", "full"))
    assert set(hill.schedule_relationship) == {"Added"}
    assert set(high.schedule_relationship) == {"SCHEDULED", "CANCELED"}
    assert high.trip_id_scheduled.str.startswith("new-").all()


def test_a_restart_needs_no_timetable_but_a_first_start_does(publish, town):
    publish(b"")
    with pytest.raises(torchmsvar.InputError, match="gtfs"):
        core.Service(publish.options)
    publish(zipped(town.old.tables))
    with closing(core.Service(publish.options)) as service:
        send(service, town.old, "08:00")
    publish(b"")
    with closing(core.Service(publish.options)) as service:
        assert editions_in_feed(service) == {"spring"}
        assert client_of(service).get("/healthz/strict").status_code == 503
