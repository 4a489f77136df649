"""New editions of the timetable, while the service runs."""

from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import torchmsvar
from tests.service.support import client_of, feed_of, settle, stored_pings, stored_visits
from torchmsvar.cli import main
from torchmsvar.io.writing import records
from torchmsvar.service import core
from torchmsvar.service.options import Options
from torchmsvar.service.store.editions import editions_of
from torchmsvar.simulation.feeds import zipped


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
    assert set(hill.trip_schedule_relationship) == {"Added"}
    assert set(high.trip_schedule_relationship) == {"SCHEDULED", "CANCELED"}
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


def test_a_timetable_is_new_only_if_its_tables_are(publish, town):
    publish(zipped(town.old.tables))
    with closing(core.Service(publish.options)) as service:
        send(service, town.old, "08:00")
        network, copies = service.network, publish.options.state / "timetables"
        backwards = {name: table.iloc[::-1, ::-1] for name, table in reversed(town.old.tables.items())}
        publish(zipped(backwards | {"feed_info": pd.DataFrame({"feed_version": [2]})}), service)
        assert service.network is network
        assert len(list(copies.iterdir())) == 1
        calls = town.old.tables["stop_times"].copy()
        calls.loc[calls.index[0], "departure_time"] = "05:59:59"
        publish(zipped(town.old.tables | {"stop_times": calls}), service)
        assert service.network is not network
        assert len(list(copies.iterdir())) == 2


@pytest.mark.slow
@pytest.mark.parametrize("lost", [[0], [1], [0, 1]], ids=["old", "in use", "both"])
@pytest.mark.parametrize("lose", [Path.unlink, lambda path: path.write_bytes(b"PK")], ids=["missing", "damaged"])
def test_a_lost_copy_of_a_timetable_is_named_and_costs_no_ping(town, town_gtfs, tmp_path, lost, lose, capsys):
    options = Options(None, tmp_path / "state", "records", town_gtfs, samples=8)
    for tables, clock in ((town.old.tables, "08:00"), (renamed(town.old.tables), "08:20")):
        town_gtfs.write_bytes(zipped(tables))
        with closing(core.Service(options)) as service:
            send(service, town.old, clock)
            with service.store.reading() as contents:
                copies = [edition.path for edition in editions_of(contents)]
    count = len(stored_pings(options.state))
    for number in lost:
        lose(copies[number])
    for flags in (["--positions"], []):
        assert main(["export", str(options.state), *flags, "--out", str(tmp_path / f"{len(flags)}.csv")]) == 0
        assert copies[lost[0]].name in capsys.readouterr().err
    assert len(pd.read_csv(tmp_path / "1.csv")) == count
    with closing(core.Service(options)) as service:
        assert service.snapshot.buses
        assert "copies of timetables" in " ".join(client_of(service).get("/healthz").json()["warnings"])


def test_an_address_that_asks_to_be_left_alone_is(agency, town, tmp_path):
    agency.answer = lambda _: (200, {}, zipped(town.old.tables))
    with closing(core.Service(Options(None, tmp_path / "state", "records", agency.url))) as service:
        agency.answer = lambda _: (503, {"Retry-After": "7200"}, b"")
        assert service.timetables.look() == 7200
