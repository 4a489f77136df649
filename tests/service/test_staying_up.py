import contextlib
import signal
import sys
import threading
import time

import httpx
import pandas as pd
import pytest

from tests.service.support import eventually, feed_of, rows_of, settle, stored_visits, trips_in
from tests.support import AT
from torchmsvar.service import core, live, threads
from torchmsvar.service.models import Share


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


def test_a_replaced_model_is_picked_up_and_a_broken_one_is_not(client, service, models, day, monkeypatch):
    monkeypatch.setattr(core, "_RELOAD_SECONDS", 0)
    client.post("/visits", json=rows_of(day))
    path, (key, first) = models / "A.safetensors", next(iter(service.network.files.models.sources.items()))
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    settle(service)
    assert service.network.files.models.sources[key] is first
    assert "A.safetensors" in client.get("/healthz").json()["problems"][0]
    assert feed_of(client).entity
    time.sleep(0.01)
    path.write_bytes(whole)
    settle(service)
    assert service.network.files.models.sources[key] is not first
    assert client.get("/healthz").json()["problems"] == []


def test_routes_take_turns_but_none_is_left_out_after_a_start(client, service, day, monkeypatch):
    monkeypatch.setattr(live, "_ROUTES_AT_ONCE", 1)
    monkeypatch.setattr(live, "_TURN_SECONDS", 0)

    def moments_after(minutes):
        until = AT + pd.Timedelta(minutes=minutes)
        client.post("/visits", json=rows_of(day, "A", until) + rows_of(day, "B", until))
        service.step()
        return [view.summary.at.timestamp() == service.snapshot.now for view in service.snapshot.views.values()]

    assert [moments_after(minutes) for minutes in (0, 10, 20)] == [[True, True], [True, False], [False, True]]


def test_one_failing_route_does_not_hold_up_the_others(client, service, day, monkeypatch):
    view = live.ServedNetwork._view
    monkeypatch.setattr(live.ServedNetwork, "_view", lambda self, key, *a: 1 / 0 if "B" in key else view(self, key, *a))
    client.post("/visits", json=rows_of(day) + rows_of(day, "B"))
    settle(service)
    assert {route for route, _ in trips_in(feed_of(client))} == {"A"}
    assert client.get("/routes").json()[0]["route_id"] == "B"


def test_shares_split_a_network():
    names = [str(number) for number in range(60)]
    parts = [[name for name in names if name in Share(f"{part}/3")] for part in (1, 2, 3)]
    assert sorted(name for part in parts for name in part) == sorted(names)
    assert min(map(len, parts)) > 10
    assert [name for name in names if name in Share("7, 22")] == ["7", "22"]


def test_a_thread_that_dies_is_restarted_and_reported(client, service, monkeypatch, caplog):
    monkeypatch.setattr(threads, "_PAUSE_SECONDS", 0)
    steps = []

    def step():
        steps.append(len(steps))
        return 60 if len(steps) > 2 else sys.exit()

    service.threads.start("positions", step)
    eventually(lambda: len(steps) == 3)
    (problem,) = client.get("/healthz").json()["problems"]
    assert "positions died of SystemExit, and was restarted" in problem
    assert caplog.text.count("died") == 1
    assert 'torchmsvar_thread_restarts_total{thread="positions"} 2.0' in client.get("/metrics").text
