"""What is heard, beside what the timetable says."""

import time
from contextlib import closing
from types import SimpleNamespace

import pandas as pd
import pytest

from tests.service.support import client_of, eventually, settle
from torchmsvar.io.writing import records
from torchmsvar.service import core, freshness, health
from torchmsvar.service.options import Options
from torchmsvar.simulation.feeds import zipped


@pytest.fixture
def at(town, tmp_path, monkeypatch):
    """Sets the wall clock, sends any pings, and gives the findings by name. The timetable ends on 20 March."""
    dates = pd.date_range("2025-03-01", "2025-03-20").strftime("%Y%m%d")
    calendar = pd.DataFrame({"service_id": "daily", "date": dates, "exception_type": 1})
    (gtfs := tmp_path / "gtfs.zip").write_bytes(zipped(town.old.tables | {"calendar_dates": calendar}))
    wall = [town.old.at("05:00").timestamp()]
    monkeypatch.setattr(core, "time", SimpleNamespace(time=lambda: wall[0], monotonic=time.monotonic))
    with closing(core.Service(Options(None, tmp_path / "state", "wall", gtfs, samples=8))) as service:
        monitor = health.Monitor(service)

        def at(clock, pings=None, days=0):
            wall[0] = town.old.at(clock).timestamp() + 86_400 * days
            if pings is not None:
                service.take("positions", records(pings))
            settle(service)
            monitor.watch()
            return {each.name: each for each in monitor.findings()}

        at.client = client_of(service)
        yield at


def recent(town, clock):
    return town.old.pings_before(town.old.at(clock), minutes=15)


def test_silence_is_a_problem_only_while_trips_are_due_and_only_the_strict_status_shows_it(at, town, caplog):
    assert at("08:00", recent(town, "08:00")) == {}
    assert at.client.head("/healthz/strict").status_code == 200
    assert "No bus has been heard for 30 minutes" in at("08:30")["silent"].text
    assert [at.client.get(path).status_code for path in ("/healthz", "/healthz/strict")] == [200, 503]
    assert at.client.get("/healthz").json()["status"] == "degraded"
    at("08:31")
    assert caplog.text.count("No bus has been heard") == 1
    assert at("23:00") == {}


def test_a_feed_that_has_lost_most_of_its_buses_is_a_problem(at, town):
    for clock in ("08:00", "08:11"):
        found = at(clock, recent(town, clock).query("route_id == 'L-spring'"))
    assert list(found) == ["few buses"]
    troubles = {each["route_name"]: each["troubles"] for each in at.client.get("/routes").json()}
    assert "No bus heard" in troubles["1"][0]


def test_trips_that_match_nothing_are_named(at, town):
    pings = recent(town, "08:00")
    found = at("08:00", pings.assign(trip_id="winter-" + pings.trip_id))["unknown trips"]
    assert found.is_problem
    assert "such as 'winter-" in found.text


def test_a_feed_from_the_future_is_a_problem_until_it_is_mended(at, town):
    assert "in the future" in at("08:00", recent(town, "11:00"))["future"].text
    assert at("08:01", recent(town, "08:01")) == {}


def test_the_timetables_last_week_is_a_warning_and_its_end_a_problem(at):
    assert at("05:00", days=7) == {}
    warning = at("05:00", days=8)["dates"]
    assert (warning.is_problem, "runs out on 2025-03-20" in warning.text) == (False, True)
    assert at.client.get("/healthz/strict").status_code == 200
    assert "ran out on 2025-03-20" in at("05:00", days=15)["dates"].text
    assert at.client.get("/healthz/strict").status_code == 503


def test_sent_positions_that_only_get_new_times_are_frozen(at, town, monkeypatch):
    stuck = recent(town, "08:00").drop_duplicates("vehicle_id", keep="last")
    began = time.monotonic()
    for minute in range(4):
        monkeypatch.setattr(freshness, "time", SimpleNamespace(monotonic=lambda minute=minute: began + 59 * minute))
        found = at(f"08:0{minute}", stuck.assign(timestamp=stuck.timestamp + 60 * minute))
        assert ("frozen" in found) == (minute == 3)
    assert at("08:04", recent(town, "08:04")) == {}


@pytest.mark.parametrize(("free", "total", "is_warned"), [(0.9e9, 5e9, True), (2e9, 5e9, False), (2e9, 1e12, False)])
def test_a_disk_that_is_nearly_full_is_a_warning(at, monkeypatch, free, total, is_warned):
    monkeypatch.setattr(health.shutil, "disk_usage", lambda _: SimpleNamespace(free=free, total=total))
    assert [each.is_problem for each in at("05:00").values()] == [False] * is_warned


def test_metrics_give_times_that_stand_still_when_the_feed_does_and_counters_from_zero(at, town):
    def metrics():
        lines = at.client.get("/metrics").text.splitlines()
        return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines if line[0] != "#")}

    assert metrics()['torchmsvar_rows_total{kind="positions",outcome="refused"}'] == 0
    pings = recent(town, "08:00")
    at("08:00", pings)
    assert (
        metrics()['torchmsvar_forecast_timestamp_seconds{direction="0",route="1-spring"}']
        == town.old.at("08:00").timestamp()
    )
    at("09:00")
    assert metrics()["torchmsvar_newest_record_timestamp_seconds"] == pings.timestamp.max()
    assert metrics()["torchmsvar_timetable_end_timestamp_seconds"] == pd.Timestamp("2025-03-21 00:00-03:00").timestamp()
    assert not [name for name in metrics() if "_age_" in name or "_left_" in name]


def test_a_refit_that_hangs_is_a_problem(town_service, monkeypatch):
    monkeypatch.setitem(health._LONGEST_STEPS, "refits", 0.05)
    town_service.threads.start("refits", town_service.threads.stopping.wait)
    eventually(lambda: any("refits has hung" in each.text for each in health.Monitor(town_service).findings()))
