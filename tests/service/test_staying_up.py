import contextlib
import signal
import sqlite3
import threading
import time
from pathlib import Path

import httpx
import pandas as pd
import pytest

import torchmsvar
from tests.service.support import eventually, feed_of, rows_of, settle, stored_visits, trips_in
from torchmsvar.cli import main
from torchmsvar.service import core, live
from torchmsvar.service.models import Share
from torchmsvar.service.options import Options
from torchmsvar.service.store.writing import Store


def _keys(rows):
    return {(row["trip_id_performed"], row["stop_id"]) for row in rows}


@pytest.mark.slow
def test_what_was_acknowledged_survives_kills_and_sigterm_ends_cleanly(start, day, tmp_path):
    rows, taken = rows_of(day), []
    for delay in (0.15, 0.4):
        process, client = start()
        client.get("/healthz")
        killer = threading.Timer(delay, process.kill)
        killer.start()
        with contextlib.suppress(httpx.TransportError):
            for row in rows[len(taken) :]:
                client.post("/visits", json=[row]).raise_for_status()
                taken.append(row)
        killer.join()
        process.wait()
        assert _keys(taken) <= _keys(stored_visits(tmp_path / "state"))
    assert 0 < len(taken) < len(rows)

    process, client = start()
    client.post("/visits", json=rows[len(taken) :])
    newest = pd.Timestamp(rows[-1]["actual_arrival_time"]).timestamp()
    eventually(lambda: feed_of(client).header.timestamp >= newest and feed_of(client).entity)
    before = feed_of(client)
    process.kill()
    process, client = start()
    assert trips_in(feed_of(client)) == trips_in(before)
    assert feed_of(client).header.timestamp >= before.header.timestamp
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    assert "Traceback" not in process.stderr.read()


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


def test_a_replaced_model_is_picked_up_and_a_broken_one_is_not(client, service, models, day, monkeypatch):
    monkeypatch.setattr(core, "_RELOAD_SECONDS", 0)
    client.post("/visits", json=rows_of(day))
    path, (key, first) = models / "A.safetensors", next(iter(service.network.models.routes.items()))
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    settle(service)
    assert service.network.models.routes[key] is first
    assert "A.safetensors" in client.get("/healthz").json()["problems"][0]
    assert feed_of(client).entity
    time.sleep(0.01)
    path.write_bytes(whole)
    settle(service)
    assert service.network.models.routes[key] is not first
    assert client.get("/healthz").json()["problems"] == []


def test_one_failing_route_does_not_hold_up_the_others(client, service, day, monkeypatch):
    view = live.LiveNetwork._view
    monkeypatch.setattr(live.LiveNetwork, "_view", lambda self, key, *a: 1 / 0 if "B" in key else view(self, key, *a))
    client.post("/visits", json=rows_of(day) + rows_of(day, "B"))
    settle(service)
    assert {route for route, _ in trips_in(feed_of(client))} == {"A"}
    assert client.get("/routes").json()[0]["route_id"] == "B"


def test_old_days_are_forgotten_and_the_rest_can_be_fitted(models, visits, tmp_path):
    service = core.Service(Options(models, tmp_path / "state", "records", keep_days=3.5))
    service.take("visits", rows_of(visits))
    settle(service)
    service.close()
    main(["export", str(tmp_path / "state"), "--out", str(tmp_path / "out.csv")])
    found = torchmsvar.read_visits(tmp_path / "out.csv")
    assert sorted(set(found.service_date.astype(str))) == [f"2025-03-0{n}" for n in range(4, 8)]
    assert len(found) == len(rows_of(visits[visits.service_date > "2025-03-03"]))


def test_an_export_before_the_first_visit_is_still_a_table(tmp_path):
    Store(tmp_path / "state").close()
    main(["export", str(tmp_path / "state"), "--out", str(tmp_path / "out.csv")])
    exported = pd.read_csv(tmp_path / "out.csv")
    assert exported.empty
    assert {"trip_id_performed", "stop_id", "actual_arrival_time"} <= set(exported)


def test_a_version_1_store_opens_and_a_later_one_is_refused(models, tmp_path):
    (tmp_path / "state").mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "state" / "store.sqlite")) as db:
        db.executescript((Path(__file__).parents[1] / "released" / "store-1.sql").read_text())
        service = core.Service(Options(models, tmp_path / "state", "records"))
        service.close()
        assert service.snapshot.views[next(iter(service.network.models.routes))].summary.buses > 0
        assert len(stored_visits(tmp_path / "state")) == 12
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(torchmsvar.InputError, match="Upgrade"):
        stored_visits(tmp_path / "state")


def test_shares_split_a_network():
    names = [str(number) for number in range(60)]
    parts = [[name for name in names if name in Share(f"{part}/3")] for part in (1, 2, 3)]
    assert sorted(name for part in parts for name in part) == sorted(names)
    assert min(map(len, parts)) > 10
    assert [name for name in names if name in Share("7, 22")] == ["7", "22"]
