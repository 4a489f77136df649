"""Counts that come to the server days late, and the occupancy that it publishes."""

import gzip
import os
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from google.transit import gtfs_realtime_pb2

import torchmsvar
from tests.service.support import HEADERS, client_of, settle
from torchmsvar.io.writing import records
from torchmsvar.models.model import prepared
from torchmsvar.service import core, nightly, refit
from torchmsvar.service.counts import CountsFolder
from torchmsvar.service.judging import Ruling
from torchmsvar.service.options import Options
from torchmsvar.service.store.backup import back_up
from torchmsvar.service.store.own_files import count_files
from torchmsvar.simulation.feeds import zipped

SAMPLER = {"states": 1, "chains": 1, "warmup": 3, "draws": 5}


@pytest.fixture
def service(feeds, tmp_path, monkeypatch):
    """It fits its own models, in this process."""
    monkeypatch.setattr(core, "_RELOAD_SECONDS", 0)
    monkeypatch.setattr(os, "nice", lambda _: 0)
    monkeypatch.setattr(nightly.Workers, "as_completed", lambda _, jobs, count: map(refit.refit, jobs))
    (gtfs := tmp_path / "gtfs.zip").write_bytes(zipped(feeds.gtfs))
    config = torchmsvar.Config.load(sampler=SAMPLER, data={"capacity": 40})
    with closing(
        core.Service(Options(None, tmp_path / "state", "records", gtfs, samples=20, config=config))
    ) as service:
        yield service


def drive(service, feeds, since, until, bare=True):
    """The mornings' pings between two times."""
    time = feeds.pings.event_timestamp
    pings = feeds.pings[time.between(f"2025-03-{since}-03:00", f"2025-03-{until}-03:00") & (time.dt.hour < 11)]
    service.take("positions", records(pings.drop(columns="occupancy_percentage") if bare else pings))
    settle(service)


def counts_of(feeds, day, times=1):
    """Of three buses, with no trip id."""
    visits = feeds.visits[feeds.visits.vehicle_id.isin(["V01", "V02", "V03"])]
    visits = visits[(visits.service_date == f"2025-03-{day}") & (visits.actual_arrival_time.dt.hour < 11)]
    table = visits[["vehicle_id", "stop_id", "actual_arrival_time"]].assign(
        departure_load=times * visits.departure_load
    )
    return table.to_csv(index=False).encode()


def night(service):
    with closing(nightly.Nightly(service)) as watcher:
        watcher.look()
        watcher.look()
    settle(service)
    return service.refit.routes[0]


def served(service):
    return prepared(torchmsvar.load(next(service.options.model_path.iterdir())))


def vehicles(client):
    feed = gtfs_realtime_pb2.FeedMessage.FromString(client.get("/vehicle-positions.pb").content)
    return {entity.vehicle.vehicle.id: entity.vehicle for entity in feed.entity}


def test_a_file_of_counts_gives_loads_after_the_refit_and_they_are_published_as_forecasts(service, feeds):
    client = client_of(service)
    drive(service, feeds, "03 03:00", "05 06:10")
    for content in (counts_of(feeds, "03"), counts_of(feeds, "03")):
        receipt = client.post("/counts?name=../apc.csv.gz", content=gzip.compress(content, mtime=0), headers=HEADERS)
    assert receipt.json() == {
        "taken": content.count(b"\n") - 1,
        "first_day": "2025-03-03",
        "last_day": "2025-03-03",
        "faults": [],
    }
    assert [path.name[-11:] for path in count_files(service.options.state)] == ["-apc.csv.gz"]
    assert night(service).loads_replaced

    drive(service, feeds, "05 06:10", "05 08:05")
    buses = [bus for bus in client.get("/route?route_id=SIM&direction_id=0").json()["forecasts"] if bus["started"]]
    ahead = [visit for bus in buses for visit in bus["ahead"][:-1]]
    assert len(ahead) > 3
    assert all(visit["load"] > 0 and visit["occupancy_status"] and not visit["load_measured"] for visit in ahead)
    assert {(bus["load_unit"], bus["measured_load"]) for bus in buses} == {("passengers", None)}
    assert {name: each.trip.trip_id for name, each in vehicles(client).items()} == {
        bus["vehicle_id"]: bus["trip_id"] for bus in buses
    }
    assert not any(each.HasField("occupancy_status") for each in vehicles(client).values())

    service.network._options = replace(service.options, forecast_occupancy=True)
    drive(service, feeds, "05 08:05", "05 08:06")
    assert any(each.HasField("occupancy_status") for each in vehicles(client).values())
    assert not any(each.HasField("occupancy_percentage") for each in vehicles(client).values())


@pytest.mark.slow
def test_a_refit_judges_times_and_loads_apart(service, feeds, monkeypatch):
    client = client_of(service)

    def next_night(day, times_are_better, counts=None):
        monkeypatch.setattr(refit, "judge_times", lambda *_: Ruling(times_are_better, ""))
        drive(service, feeds, f"{day:02} 03:00", f"{day + 1:02} 06:10")
        if counts:
            assert client.post("/counts", content=counts, headers=HEADERS).status_code == 200
        return night(service), served(service)

    first = next_night(3, True, counts_of(feeds, "03"))[1]
    # Counts that say that three times as many now ride are better than the old, though the times are not.
    verdict, second = next_night(4, False, counts_of(feeds, "04", times=3))
    assert (verdict.replaced, verdict.loads_replaced) == (False, True)
    assert verdict.new_load_error < verdict.old_load_error
    assert second.pace.seconds.equal(first.pace.seconds)
    assert second.profile.usual.mean() > first.profile.usual.mean() + 0.5

    for path in count_files(service.options.state):
        path.unlink()
    verdict, third = next_night(5, True)
    assert (verdict.replaced, verdict.loads_replaced) == (True, False)
    assert not third.pace.seconds.equal(second.pace.seconds)
    assert third.profile.usual.equal(second.profile.usual)
    drive(service, feeds, "06 06:10", "06 08:05")
    assert client.get("/route?route_id=SIM&direction_id=0").json()["forecasts"][-1]["ahead"][1]["load"] > 0


def test_a_watched_folders_files_are_kept_and_health_says_what_is_wrong_with_the_counts(service, feeds, tmp_path):
    client, folder = client_of(service), tmp_path / "uploads"
    drive(service, feeds, "03 08:00", "03 08:10")
    folder.mkdir()
    (folder / "monday.csv").write_bytes(counts_of(feeds, "03"))
    (folder / "fleet.csv").write_text("vehicle_id,capacity_seated\nV01,30\n")
    (folder / "notes.csv").write_text("a,b\n1,2\n")
    watcher = CountsFolder(service, folder)
    watcher.look()
    assert not count_files(service.options.state)  # They may still be growing.
    watcher.look()
    assert sorted(path.name[:10] for path in count_files(service.options.state)) == ["2025-03-03", "every-date"]
    assert len(list(folder.iterdir())) == 3

    def warnings():
        return " ".join(client.get("/healthz").json()["warnings"])

    assert "notes.csv" in warnings()
    (folder / "notes.csv").unlink()
    watcher.look()
    assert "counts" not in warnings()
    service.counts_came -= 5 * 86_400
    assert "No passenger counts have come for 5 days" in warnings()
    service.counts_gap = 7 * 86_400  # They come weekly.
    assert "counts" not in warnings()

    back_up(service.options.state, tmp_path / "copy")
    assert len(count_files(tmp_path / "copy")) == 2
    service.store.files.delete_counts(before="2025-03-04")
    assert [path.name[:10] for path in count_files(service.options.state)] == ["every-date"]


@pytest.mark.parametrize("content", [b"", b"\x00\x01", b"a,b\n1,2\n", b"PK\x03\x04broken"])
def test_a_file_that_holds_no_counts_is_refused_and_not_stored(service, content):
    answer = client_of(service).post("/counts", content=content, headers=HEADERS)
    assert answer.status_code == 422
    assert not count_files(service.options.state)


def test_measured_occupancy_is_passed_on_and_the_forecasts_of_it_are_scored(feeds, tmp_path):
    (gtfs := tmp_path / "gtfs.zip").write_bytes(zipped(feeds.gtfs))
    options = Options(feeds.model, tmp_path / "state", "records", gtfs, samples=50)
    with closing(core.Service(options)) as service:
        client, times = client_of(service), pd.date_range("2025-03-07 07:30", periods=16, freq="2min").strftime("%d %R")
        for since, until in zip(["07 06:00", *times], times, strict=False):
            drive(service, feeds, since, until, bare=False)
        so_far = feeds.pings[feeds.pings.event_timestamp <= "2025-03-07 08:00-03:00"].groupby("vehicle_id").last()
        moving = {name: each for name, each in vehicles(client).items() if each.HasField("occupancy_percentage")}
        assert moving
        for name, each in moving.items():
            assert each.occupancy_percentage == so_far.occupancy_percentage[name]
            assert each.HasField("occupancy_status")
            assert (
                np.hypot(
                    *(so_far.loc[name, ["latitude", "longitude"]] - [each.position.latitude, each.position.longitude])
                )
                < 5e-4
            )
        scores = client.get("/accuracy").json()["days"][0]["loads"]
    ours, history, last_report = scores
    assert ours["cases"] == history["cases"] == last_report["cases"] > 30
    assert ours["mae"] < last_report["mae"]
    with closing(core.Service(options)) as service:
        assert client_of(service).get("/accuracy").json()["days"][0]["loads"] == scores
