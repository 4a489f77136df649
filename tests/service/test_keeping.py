"""What the store deletes, what it does with damage and a full disk, and its backups."""

import logging
import os
import shutil
import sqlite3
import sys
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import torchmsvar
from tests.service.support import client_of, feed_of, rows_of, settle, stored_pings, stored_visits, trips_in
from torchmsvar.cli import main
from torchmsvar.io.writing import records
from torchmsvar.service import core
from torchmsvar.service.options import Options
from torchmsvar.service.store import writing
from torchmsvar.service.store.reading import read_store
from torchmsvar.simulation.feeds import zipped

DAY = 86_400
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def options(town_gtfs, tmp_path):
    return Options(None, tmp_path / "state", "records", town_gtfs, samples=8)


@pytest.fixture
def pings(town):
    return town.old.pings_before(town.old.at("08:00"), minutes=10)


@contextmanager
def running(options, *tables, **changes):
    """A service that has been sent each table in a request of its own."""
    with closing(core.Service(replace(options, **changes))) as service:
        for table in tables:
            assert service.take("positions", records(table)) == {}
        settle(service)
        yield service


def moved(pings, days):
    return pings.assign(timestamp=pings.timestamp + days * DAY)


def set_wall(monkeypatch, seconds):
    monkeypatch.setattr(core, "time", SimpleNamespace(time=lambda: float(seconds), monotonic=time.monotonic))


def database(state):
    return closing(sqlite3.connect(state / "store.sqlite", isolation_level=None))


def test_records_are_kept_until_keep_days_is_given_and_the_store_remembers_it(options, pings, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "torchmsvar")
    now = pings.timestamp.max()

    def days_left(days_later=0, **changes):
        set_wall(monkeypatch, now + days_later * DAY)
        with running(options, moved(pings, days_later), clock="wall", **changes):
            pass
        with running(options, clock="wall"):
            return sorted(set(((stored_pings(options.state).timestamp - now) / DAY).round()))

    set_wall(monkeypatch, now)
    with running(options, *(moved(pings, -days) for days in (400, 100, 50)), clock="wall"):
        pass
    assert days_left() == [-400, -100, -50, 0]
    assert "Deleted" not in caplog.text
    assert days_left(keep_days=200) == [-100, -50, 0]
    assert f"Deleted {len(pings)} pings and 0 other rows from before 2024-08-18" in caplog.text
    assert days_left(120) == [-50, 0, 120]
    assert days_left(1000, keep_days=np.inf) == [-50, 0, 120, 1000]


def test_neither_a_wrong_clock_nor_wrong_dates_delete_anything(options, pings, monkeypatch):
    set_wall(monkeypatch, pings.timestamp.max())
    with running(options, pings, clock="wall", keep_days=2):
        pass
    set_wall(monkeypatch, pings.timestamp.max() + 365 * DAY)
    with running(options, clock="wall"):
        pass
    set_wall(monkeypatch, pings.timestamp.max())
    for clock in ("wall", "records"):
        with running(options, moved(pings, 365), moved(pings, 365.1), clock=clock, keep_days=2):
            pass
    with running(options, clock="wall"):
        assert (stored_pings(options.state).timestamp <= pings.timestamp.max()).sum() == len(pings)


def test_two_rows_a_year_ahead_do_not_move_a_replays_present_but_a_year_later_does(options, pings):
    wrong = moved(pings.drop_duplicates("vehicle_id", keep="last")[:2], 365)
    for tables in ([pd.concat([pings, wrong])], [moved(wrong, 1)], []):
        with running(options, *tables) as service:
            assert service.snapshot.now == pytest.approx(pings.timestamp.max(), abs=60)
            assert service.snapshot.buses
    with running(options, moved(pings, 30), moved(pings, 30.01)) as service:
        assert service.snapshot.now > pings.timestamp.max() + 30 * DAY


def test_old_visits_and_only_the_servers_own_timetables_go_with_keep_days(options, town, pings, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "torchmsvar")
    set_wall(monkeypatch, pings.timestamp.max())
    with running(options, pings, clock="wall") as service:
        service.take("visits", records(town.old.visits[:20]))
    (old,) = (options.state / "timetables").iterdir()
    users = shutil.copy(old, old.with_name("0123456789abcdef.zip"))
    options.gtfs.write_bytes(zipped(town.old.tables | {"stops": town.old.tables["stops"].assign(stop_name="New")}))
    for days in (1, 9, 9):
        set_wall(monkeypatch, pings.timestamp.max() + days * DAY)
        with running(options, moved(pings, days), clock="wall", keep_days=3):
            pass
    assert (old.exists(), users.exists(), len(list(old.parent.iterdir()))) == (False, True, 2)
    assert f"Deleted {old}" in caplog.text
    assert " pings and 20 other rows" in caplog.text


def test_another_programs_database_is_left_alone(options):
    options.state.mkdir()
    with database(options.state) as db:
        db.execute("CREATE TABLE buses (name)")
    before = (options.state / "store.sqlite").read_bytes()
    with pytest.raises(torchmsvar.InputError, match="not a store of torchmsvar's"):
        core.Service(options)
    assert (options.state / "store.sqlite").read_bytes() == before


def test_no_flipped_bit_gives_other_pings_or_goes_unreported(options, pings):
    with running(options, pings[:50], pings[50:]):
        pass
    rng = np.random.default_rng(0)
    with database(options.state) as db:
        (content,) = db.execute("SELECT content FROM pings WHERE id = 1").fetchone()
        for bit in rng.choice(8 * len(content), 100, replace=False):
            flipped = bytearray(content)
            flipped[bit // 8] ^= 1 << bit % 8
            db.execute("UPDATE pings SET content = ? WHERE id = 1", (flipped,))
            with read_store(options.state) as contents:
                assert pd.concat(contents.pings()).latitude.tolist() == pings.latitude[50:].tolist()
            assert [(fault.kind, fault.count) for fault in contents.damage] == [
                ("damaged packets of pings in the store", 1)
            ]


def test_a_damaged_loose_packet_is_neither_joined_nor_deleted_and_the_rest_is_served(options, pings, monkeypatch):
    with running(options, pings[:20], pings[20:60], pings[60:]):
        pass
    with database(options.state) as db:
        db.execute("UPDATE pings SET content = zeroblob(size) WHERE id = 1")
    monkeypatch.setattr(writing, "_MOST_LOOSE_PACKETS", 2)
    with running(options) as service, database(options.state) as db:
        assert service.snapshot.buses
        assert "damaged packets of pings in the store: 1 " in client_of(service).get("/healthz").json()["warnings"][0]
        assert db.execute("SELECT total(is_loose), sum(content = zeroblob(20)) FROM pings").fetchone() == (0, 1)
    assert len(stored_pings(options.state)) == len(pings[20:].drop_duplicates())


def test_a_damaged_visit_is_skipped_and_named(service, day, tmp_path, capsys):
    service.take("visits", rows_of(day)[:10])
    with database(tmp_path / "state") as db:
        db.execute("UPDATE entries SET rows = replace(rows, '2025', '2024') WHERE id = 1")
        db.execute("UPDATE entries SET rows = CAST(x'ff' AS TEXT) WHERE id = 2")
    assert main(["export", str(tmp_path / "state"), "--out", str(tmp_path / "out.csv")]) == 0
    assert "damaged rows in the store: 2" in capsys.readouterr().err
    assert len(pd.read_csv(tmp_path / "out.csv")) == 8


def test_a_version_2_store_gets_checksums_and_a_list_of_its_files(tmp_path):
    names = "timetables/a69164c5a989581b.zip", "models/route-1-0-0123abcd.safetensors", "models/mine.safetensors"
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(RELEASED / "store-1-gtfs.zip", tmp_path / name)
    with database(tmp_path) as db:
        db.executescript((RELEASED / "store-2.sql").read_text())
        db.execute("REPLACE INTO notes VALUES ('refit', '{}')")
        with closing(writing.Store(tmp_path)) as store:
            assert [store.files.is_foreign(tmp_path / name) for name in names] == [False, False, True]
        assert db.execute(
            "SELECT count(*) > 1, count(*) - count(crc32) FROM pings LEFT JOIN checksums ON id = packet"
        ).fetchone() == (1, 0)


def test_a_locked_store_is_not_called_a_full_one(client, service, day, tmp_path):
    service.store._db.execute("PRAGMA busy_timeout = 0")
    with database(tmp_path / "state") as db:
        db.execute("BEGIN IMMEDIATE")
        answer = client.post("/visits", json=rows_of(day))
        (problem,) = client.get("/healthz").json()["problems"]
    assert answer.status_code == 503
    assert all(
        "locked by another program" in text and "disk" not in text.split("sqlite")[1] for text in (answer.text, problem)
    )
    assert client.post("/visits", json=rows_of(day)).status_code == 200
    assert client.get("/healthz").json()["problems"] == []


@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of files.")
@pytest.mark.parametrize("is_new", [False, True])
def test_a_server_starts_on_a_full_disk_says_so_and_goes_on_once_there_is_room(options, town, pings, is_new):
    """No file may grow, for which SQLite has the same error as for its index on a full disk."""
    import resource

    if not is_new:
        with running(options, pings):
            pass
    later = records(town.old.pings_before(town.old.at("08:05"), minutes=5))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        service = core.Service(options)
        client = client_of(service)
        buses, status = service.snapshot.buses, client.post("/positions", json=later).status_code
        problems = client.get("/healthz").json()["problems"]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with closing(service):
        assert (bool(buses), status) == (not is_new, 507)
        assert "is full" in problems[0]
        assert client.post("/positions", json=later).status_code == 200
        service._reloaded = 0
        settle(service)
        assert client.get("/healthz").json()["problems"] == []
    assert len(stored_pings(options.state)) == len(later) + len(pings) * (not is_new)
    assert stored_visits(options.state)


def test_a_backup_made_during_writes_has_all_that_was_acknowledged_and_a_server_starts_from_it(options, town, tmp_path):
    pings, sent, copy = town.old.pings_before(town.old.at("08:30"), minutes=40), [], tmp_path / "copy"
    with running(options, pings[:400]) as service:
        service.store.files.write(options.state / "models" / "a.bin.safetensors", b"a model")
        ended = threading.Event()

        def send():
            for start in range(400, len(pings), 2):
                service.take("positions", records(pings[start : start + 2]))
                sent.append(start + 2)
                service.store.pack_pings()
                if ended.is_set():
                    return

        (writer := threading.Thread(target=send)).start()
        while len(sent) < 3:
            time.sleep(0.01)
        acknowledged = sent[-1]
        status = main(["backup", str(options.state), "--out", str(copy)])
        ended.set()
        writer.join()
    assert status == 0
    shutil.rmtree(options.state)
    count = len(stored_pings(copy))
    assert count >= acknowledged
    assert stored_pings(copy).latitude.tolist() == pings.latitude[:count].tolist()
    with running(options, pings[:count]) as fresh, running(options, state=copy, gtfs=tmp_path / "gone.zip") as restored:
        assert trips_in(feed_of(client_of(restored))) == trips_in(feed_of(client_of(fresh))) != set()
        assert not restored.store.files.is_foreign(copy / "models" / "a.bin.safetensors")
        assert (copy / "models" / "a.bin.safetensors").read_bytes() == b"a model"


def test_a_backup_replaces_nothing_names_damage_and_leaves_no_part(options, pings, tmp_path, capsys):
    with running(options, pings[:20], pings[20:]), database(options.state) as db:
        db.execute("UPDATE pings SET content = zeroblob(size) WHERE id = 1")
    for state, out, status, words in (
        ("state", "copy", 0, "damaged packets"),
        ("state", "copy", 1, "there already"),
        ("none", "other", 1, "holds no store"),
    ):
        assert main(["backup", str(tmp_path / state), "--out", str(tmp_path / out)]) == status
        assert words in capsys.readouterr().err
    assert sorted(os.listdir(tmp_path)) == ["copy", "gtfs.zip", "state"]


def test_an_export_from_a_date_on_has_whole_service_days(options, town, pings, tmp_path):
    with running(options, moved(pings, -1), pings) as service:
        service.take("visits", records(town.old.visits[:20]))
    for flags, column in ((["--positions"], "event_timestamp"), ([], "service_date")):
        out = tmp_path / f"{column}.csv"
        main(["export", str(options.state), *flags, "--since", town.old.date, "--out", str(out)])
        assert set(pd.read_csv(out)[column].str[:10]) == {town.old.date}
    assert len(pd.read_csv(tmp_path / "event_timestamp.csv")) == len(pings)


def test_a_file_that_somebody_has_changed_is_no_longer_the_servers_to_delete_or_replace(tmp_path):
    changed, untouched = (tmp_path / "timetables" / name for name in ("changed.zip", "untouched.zip"))
    with closing(writing.Store(tmp_path)) as store:
        for path in (changed, untouched):
            store.files.write(path, b"the server's")
        changed.write_bytes(b"mended by a user")
        with pytest.raises(torchmsvar.InputError, match="not the server's own"):
            store.files.write(changed, b"newer")
        store.files.delete_timetables(but=())
    assert [path.read_bytes() for path in changed.parent.iterdir()] == [b"mended by a user"]
