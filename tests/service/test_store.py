import contextlib
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchmsvar
from tests.service.support import rows_of, stored_pings, stored_visits
from torchmsvar.cli import main
from torchmsvar.io.writing import records
from torchmsvar.service import core
from torchmsvar.service.options import Options
from torchmsvar.service.store import export
from torchmsvar.service.store.reading import read_store
from torchmsvar.service.store.writing import Store

RELEASED = Path(__file__).parents[1] / "released"


def test_a_second_server_on_the_same_state_is_refused(service, tmp_path):
    with pytest.raises(torchmsvar.InputError, match="in use by another server"):
        Store(tmp_path / "state")


def test_a_full_disk_gives_an_error_and_stores_nothing(client, service, day, tmp_path):
    service.store._db.execute("PRAGMA max_page_count = 12")
    assert client.post("/visits", json=rows_of(day)).status_code == 507
    assert stored_visits(tmp_path / "state") == []
    assert client.get("/healthz").json()["status"] == "degraded"
    service.store._db.execute("PRAGMA max_page_count = 100000")
    assert client.post("/visits", json=rows_of(day)).status_code == 200
    assert client.get("/healthz").json()["status"] == "ok"


def test_an_export_before_the_first_visit_is_still_a_table(tmp_path):
    Store(tmp_path / "state").close()
    main(["export", str(tmp_path / "state"), "--out", str(tmp_path / "out.csv")])
    exported = pd.read_csv(tmp_path / "out.csv")
    assert exported.empty
    assert {"trip_id_performed", "stop_id", "actual_arrival_time"} <= set(exported)


def test_a_version_1_store_opens_and_a_later_one_is_refused(models, tmp_path):
    (tmp_path / "state").mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "state" / "store.sqlite")) as db:
        db.executescript((RELEASED / "store-1.sql").read_text())
        service = core.Service(Options(models, tmp_path / "state", "records"))
        service.close()
        assert service.snapshot.views[next(iter(service.network.views))].summary.buses > 0
        assert len(stored_visits(tmp_path / "state")) == 12
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(torchmsvar.InputError, match="Upgrade"):
        stored_visits(tmp_path / "state")


def test_a_version_1_store_of_positions_is_migrated_whole(tmp_path):
    """The release kept the pings of its last 27 hours, and the runs of all three days."""
    (state := tmp_path / "state").mkdir()
    with contextlib.closing(sqlite3.connect(state / "store.sqlite")) as db:
        db.executescript((RELEASED / "store-1-positions.sql").read_text())
        pings = pd.read_sql(
            "SELECT vehicle, time, json_extract(rows, '$[0].latitude') FROM entries WHERE kind = 'ping'", db
        )
    keys, time = ["service_date", "trip_id_performed", "stop_id"], "actual_arrival_time"
    expected = pd.read_csv(RELEASED / "store-1-export.csv", dtype=str)[[*keys, time]]
    assert sorted(map(tuple, pd.DataFrame(stored_visits(state))[[*keys, time]].values)) == sorted(
        map(tuple, expected.values)
    )

    with contextlib.closing(core.Service(Options(None, state, "records", RELEASED / "store-1-gtfs.zip"))) as service:
        assert service.snapshot.buses > 0
    with read_store(state) as contents:
        assert not list(contents.entries("ping"))
    found = stored_pings(state)
    assert len(pings) == 173
    assert sorted(zip(found.vehicle_id, found.timestamp, found.latitude, strict=True)) == sorted(
        map(tuple, pings.values)
    )
    both = expected.merge(pd.DataFrame(stored_visits(state)), "left", keys, validate="1:1")
    assert (abs(pd.to_datetime(both[f"{time}_x"]) - pd.to_datetime(both[f"{time}_y"])) < pd.Timedelta("30s")).all()


def test_a_version_2_store_opens_whole(tmp_path):
    """It was sent the pings of the version 1 store, of which the last are still loose, and four visits."""
    (state := tmp_path / "state").mkdir()
    (state / "timetables").mkdir()
    shutil.copy(RELEASED / "store-1-gtfs.zip", state / "timetables" / "a69164c5a989581b.zip")
    with contextlib.closing(sqlite3.connect(state / "store.sqlite")) as db:
        db.executescript((RELEASED / "store-2.sql").read_text())
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.executescript((RELEASED / "store-1-positions.sql").read_text())
        query = "SELECT vehicle, time, json_extract(rows, '$[0].latitude') FROM entries WHERE kind = 'ping'"
        sent = db.execute(query).fetchall()

    with contextlib.closing(core.Service(Options(None, state, "records", RELEASED / "store-1-gtfs.zip"))) as service:
        assert service.snapshot.buses == 1
        assert [day.date for day in service.accuracy.scores()] == ["2025-03-06"]
    found = stored_pings(state)
    assert sorted(zip(found.vehicle_id, found.timestamp, found.latitude, strict=True)) == sorted(sent)
    assert sum(visit["service_date"] == "2025-03-03" for visit in stored_visits(state)) == 4


def test_a_ping_takes_few_bytes_and_comes_back_as_it_was_sent(town, town_service):
    pings = town.old.pings
    for _, rows in pings.groupby(pings.timestamp // 60):
        assert town_service.take("positions", rows.astype(object).where(rows.notna(), None).to_dict("records")) == {}
        town_service.store.pack_pings()
    town_service.close()
    state = town_service.options.state
    assert sum(file.stat().st_size for file in state.rglob("*") if file.is_file()) < 60 * len(pings)
    found, sent = (each.sort_values(["timestamp", "vehicle_id", "latitude"]) for each in (stored_pings(state), pings))
    for name in ("timestamp", "latitude", "longitude"):
        np.testing.assert_array_equal(found[name], sent[name])
    assert found.trip_id_scheduled.tolist() == sent.trip_id.tolist()


def test_an_export_in_many_parts_is_the_same_table(town, town_service, tmp_path, monkeypatch):
    town_service.take("positions", records(town.old.pings_before(town.old.at("07:30"))))
    town_service.take("visits", records(town.old.visits[-200:]))
    main(["export", str(tmp_path / "state"), "--out", str(tmp_path / "whole.csv")])
    monkeypatch.setattr(export, "_ROWS_AT_ONCE", 70)
    monkeypatch.setattr(export, "_RUNS_AT_ONCE", 7)
    main(["export", str(tmp_path / "state"), "--out", str(tmp_path / "parts.csv")])
    whole, parts = (sorted((tmp_path / name).read_text().splitlines()) for name in ("whole.csv", "parts.csv"))
    assert parts == whole
    exported = pd.read_csv(tmp_path / "whole.csv")
    assert len(exported) > 400
    assert exported.route_id.notna().all()
    assert exported.stop_name.notna().all()
    assert exported.schedule_arrival_time.notna().mean() > 0.7


def test_visits_under_other_names_and_with_no_route_are_exported_with_their_trips_route(client, service, day):
    rows = pd.DataFrame(rows_of(day)[:30]).drop(columns="route_id")
    trips = rows.drop_duplicates("trip_id_performed")[["service_date", "trip_id_performed"]]
    client.post("/trips", json=records(trips.assign(route_id="B", schedule_trip_start="2025-03-07T06:00:00Z")))
    assert client.post("/visits", json=records(rows[:15].rename(columns=str.upper))).json()["refused"] == []
    assert client.post("/visits", json=records(rows[15:])).json()["refused"] == []
    exported = pd.DataFrame(stored_visits(service.options.state))
    assert exported.stop_id.tolist() == rows.stop_id.tolist()
    assert set(exported.route_id) == {"B"}
