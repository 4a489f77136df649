"""The nightly refit, and the same by hand."""

import logging
import os
import runpy
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import torchmsvar
from tests.service.support import client_of, eventually, settle, stored_pings
from torchmsvar.cli import main
from torchmsvar.core.faults import Faults
from torchmsvar.gtfs.timetable import read_gtfs
from torchmsvar.io.writing import records
from torchmsvar.models.model import prepared
from torchmsvar.models.reading import read_history
from torchmsvar.service import core, nightly, refit
from torchmsvar.service.judging import errors_on
from torchmsvar.service.options import Options
from torchmsvar.simulation.feeds import zipped
from torchmsvar.trips.laying_out import lay_out

SAMPLER = {"states": 1, "chains": 1, "warmup": 5, "draws": 20}
FLAGS = [f"--set=sampler.{name}={value}" for name, value in SAMPLER.items()]
DAY = "2025-03-06"


def scaled(pings, factor=0.5):
    """As if each trip had taken so many times as long, which the timetable does not know."""
    start = pings.groupby([pings.timestamp // 86_400, "trip_id_scheduled"]).timestamp.transform("min")
    return pings.assign(
        timestamp=(start + factor * (pings.timestamp - start)).round(), vehicle_id=pings.trip_id_scheduled
    )


@pytest.fixture
def pings(feeds):
    """Two days', and the first few of the third."""
    table = feeds.pings.assign(timestamp=feeds.pings.event_timestamp.map(pd.Timestamp.timestamp))
    days = table.event_timestamp.between("2025-03-05 03:00-03:00", "2025-03-07 06:30-03:00")
    return table[days & (table.event_timestamp.dt.hour < 13)].drop(columns="event_timestamp")


@pytest.fixture
def service(feeds, tmp_path, monkeypatch):
    """Its refits run in this process."""
    monkeypatch.setattr(core, "_RELOAD_SECONDS", 0)
    monkeypatch.setattr(os, "nice", lambda _: 0)
    monkeypatch.setattr(nightly.Workers, "as_completed", lambda _, jobs, count: map(refit.refit, jobs))
    (gtfs := tmp_path / "gtfs.zip").write_bytes(zipped(feeds.gtfs))
    config = torchmsvar.Config.load(sampler=SAMPLER)
    with closing(core.Service(Options(None, tmp_path / "state", "records", gtfs, samples=8, config=config))) as service:
        yield service


def verdicts_of(options, date):
    (scratch := options.state / "scratch").mkdir()
    return [decision.verdict for decision in refit.refit(refit.RefitJob(options, date, np.inf, scratch))[1]]


def night(service):
    settle(service)
    with closing(nightly.Nightly(service)) as watcher:
        watcher.look()
        watcher.look()
    settle(service)
    return service.refit


def test_a_better_model_is_put_in_and_a_fit_by_hand_gives_the_same(service, pings, tmp_path, caplog):
    caplog.set_level(logging.INFO, "torchmsvar")
    service.take("positions", records(scaled(pings)))
    report = night(service)
    (verdict,) = report.routes
    assert (report.date, report.state, verdict.replaced) == (DAY, "done", True)
    assert verdict.new_error < 0.7 * verdict.old_error
    assert "has a new model" in caplog.text
    assert client_of(service).get("/accuracy").json()["refit"]["routes"][0]["replaced"]
    (served,) = (file.path for file in service.network.files.models.sources.values())
    assert night(service) is report

    gtfs = ["--gtfs", str(service.options.gtfs)]
    for name, exporting, fitting in (("pings", ["--positions"], gtfs), ("visits", [], gtfs), ("alone", [], [])):
        table = str(tmp_path / f"{name}.parquet")
        main(["export", str(service.options.state), *exporting, "--out", table])
        main(["fit", table, *fitting, "--all-routes", "--until", DAY, "--out", str(tmp_path / name), *FLAGS])
        line, ours = (prepared(torchmsvar.load(path)).line for path in (tmp_path / name / served.name, served))
        assert (line.stops, line.labels) == (ours.stops, tuple(f"Street {n}" for n in range(1, 9)))
        assert line.timetable
        assert line.usual_seconds == pytest.approx(ours.usual_seconds, abs=1)
    by_hand, by_night = map(safetensors.torch.load_file, (tmp_path / "pings" / served.name, served))
    torch.testing.assert_close(by_hand, by_night, rtol=0, atol=0, equal_nan=True)


@pytest.mark.slow
def test_a_refit_replaces_the_servers_own_model_and_no_file_of_the_users(service, pings):
    state = service.options.state
    own = dict.fromkeys(("refit/notes.txt", "refit-0123456789abcdef/notes.txt", "timetables/2024.zip"), b"mine")
    for name, content in own.items():
        (state / name).parent.mkdir(exist_ok=True)
        (state / name).write_bytes(content)
    left_by_a_crash = service.store.files.new_scratch()
    service.take("positions", records(scaled(pings)))
    night(service)
    (served,) = (file.path for file in service.network.files.models.sources.values())
    assert not left_by_a_crash.exists()
    assert {path.name for path in state.iterdir() if path.is_dir()} == {"models", *(name.split("/")[0] for name in own)}

    worse = state.parent / "worse.safetensors"
    torchmsvar.fit(None, gtfs=service.options.gtfs).save(worse)
    service.store.files.write(served, worse.read_bytes())
    service.refit = None
    assert night(service).routes[0].replaced
    assert torchmsvar.load(served).days

    torchmsvar.fit(None, gtfs=service.options.gtfs, chains=3).save(served)
    own[f"models/{served.name}"] = served.read_bytes()
    service.refit = None
    (verdict,) = night(service).routes
    assert not verdict.replaced
    assert served.name in verdict.reason
    assert {name: (state / name).read_bytes() for name in own} == own


def test_a_refit_learns_from_the_last_days_and_the_store_keeps_the_rest(service, pings, monkeypatch):
    monkeypatch.setattr(refit, "_DAYS", 1)
    service.take("positions", records(scaled(pings)))
    night(service)
    (served,) = (file.path for file in service.network.files.models.sources.values())
    assert torchmsvar.load(served).days == (DAY,)
    assert len(stored_pings(service.options.state)) == len(pings)


def test_a_model_that_does_worse_on_the_last_day_is_not_put_in(service, pings, caplog):
    """A day of snow is followed by one on which buses keep to the timetable."""
    caplog.set_level(logging.INFO, "torchmsvar")
    pings = pings.drop(columns="occupancy_percentage")  # Or it would get new loads.
    has_snow = pings.timestamp < pd.Timestamp(f"{DAY} 10:00-03:00").timestamp()
    service.take("positions", records(pd.concat([scaled(pings[has_snow], 2.5), pings[~has_snow]])))
    (verdict,) = night(service).routes
    assert not verdict.replaced
    assert verdict.new_error > verdict.old_error
    assert "had not seen" in verdict.reason
    assert "keeps its old model" in caplog.text
    assert service.network.files.models.sources == {}


def test_the_runs_that_a_trial_learnt_from_are_no_news_to_either_model(service, pings):
    """So the timetable's error is the same, however fast the day's first buses were."""
    is_early = pings.groupby("trip_id_scheduled").timestamp.transform("min") % 86_400 < 10 * 3600
    is_of_day = pings.timestamp // 86_400 == pd.Timestamp(DAY).timestamp() // 86_400
    verdicts = []
    for factor in (0.5, 0.7):
        options = replace(service.options, state=service.options.state.with_name(str(factor)))
        day = pd.concat([scaled(pings[is_of_day & is_early], factor), scaled(pings[is_of_day & ~is_early])])
        with closing(core.Service(options)) as own:
            own.take("positions", records(day))
        verdicts += verdicts_of(options, DAY)
    assert all("had not seen" in verdict.reason for verdict in verdicts)
    assert verdicts[0].old_error == verdicts[1].old_error
    assert verdicts[0].new_error < verdicts[1].new_error


@pytest.mark.slow
def test_a_network_of_many_routes_gets_its_models_on_the_first_night(tmp_path, monkeypatch):
    """Its links are all far from their timetable's times, and its evening has a peak that the trial has not seen."""
    monkeypatch.setattr(os, "nice", lambda _: 0)
    city = runpy.run_path(Path(__file__).parents[2] / "scripts" / "served_city.py")["City"](80)
    (gtfs := tmp_path / "gtfs.zip").write_bytes(city.timetable())
    options = Options(None, tmp_path / "state", "records", gtfs, samples=8)
    pings = city.pings("2025-03-10").drop(columns="reached").query("timestamp % 30 == 0")
    with closing(core.Service(options)) as service:
        for _, hour in pings.groupby(pings.timestamp // 3600):
            assert not service.take("positions", records(hour))
    assert sum(verdict.replaced for verdict in verdicts_of(options, "2025-03-10")) >= 76


def test_visits_that_are_sent_are_refitted_too_and_an_absurd_value_does_not_fail_it(service, feeds):
    visits = feeds.visits[feeds.visits.actual_arrival_time < "2025-03-07 06:30"]
    rows = records(visits)
    rows[100]["departure_load"], rows[205]["boarding_1"], rows[207]["alighting_1"] = 1e300, -1e18, 10**30
    rows[310]["schedule_arrival_time"] = "9999-12-31T00:00:00"
    assert len(service.take("visits", rows)) <= 1
    report = night(service)
    assert (report.state, [verdict.replaced for verdict in report.routes]) == ("done", [True])


def test_a_refit_that_fails_is_a_problem_and_is_tried_again(service, pings, monkeypatch):
    service.take("positions", records(scaled(pings)))
    with monkeypatch.context() as patch:
        patch.setattr(refit, "fit_network", lambda *_: 1 / 0)
        assert night(service).state == "failed"
    (problem,) = client_of(service).get("/healthz").json()["problems"]
    assert f"The refit with the records up to {DAY} failed. ZeroDivisionError" in problem
    assert service.snapshot.buses
    assert night(service).state == "done"
    assert client_of(service).get("/healthz").json()["problems"] == []


def test_a_large_store_is_refitted_some_routes_at_a_time(town, town_service, monkeypatch):
    monkeypatch.setattr(os, "nice", lambda _: 0)
    pings = town.old.pings_before(town.old.at("09:00"), minutes=180)
    monkeypatch.setattr(refit, "_ROWS_AT_ONCE", len(pings) // 2 + 1)
    town_service.take("positions", records(pings))
    options = replace(town_service.options, routes="1,2,L", config=torchmsvar.Config.load(sampler=SAMPLER))
    verdicts = verdicts_of(options, town.old.date)
    assert sorted(verdict.route_name for verdict in verdicts) == ["1", "1", "2", "2", "L"]
    assert all(verdict.new_error for verdict in verdicts)


def test_a_trials_error_is_that_of_the_forecasts_that_a_user_would_get(feeds, monkeypatch):
    """At one moment, against the true arrivals and the definition of the CRPS."""
    monkeypatch.setattr("torchmsvar.service.judging._MOMENTS", 1)
    monkeypatch.setattr("torchmsvar.forecast.backtest._SAMPLES", 2000)
    model, visits = torchmsvar.load(feeds.model), feeds.visits[feeds.visits.service_date == "2025-03-07"]
    found = read_history(visits, model.config, read_gtfs(feeds.gtfs), Faults(), None)
    route = prepared(model)
    first = (
        visits.actual_arrival_time[visits.actual_arrival_time > "2025-03-07 09:00"].min().tz_localize("America/Bahia")
    )
    (error,) = errors_on([(route, found.trips(lay_out(route.line, found.timetable), Faults()))], first.timestamp())

    forecast = model.forecast(visits, first + pd.Timedelta("5s"), gtfs=feeds.gtfs, samples=2000)
    true = visits.set_index(["trip_id_performed", "stop_id"]).actual_arrival_time.dt.tz_localize("America/Bahia")
    begun = true[true <= first].index.get_level_values(0)
    scores, weights = [], []
    for (trip, stop), own in forecast.samples_frame().groupby(["trip_id_performed", "stop_id"]):
        if trip in begun and true[trip, stop] > first + pd.Timedelta("5s"):
            miss = (own.arrival_time - true[trip, stop]).dt.total_seconds().to_numpy()
            scores.append(abs(miss).mean() - abs(miss[:, None] - miss).mean() / 2)
            weights.append(true[trip].between(first, true[trip, stop], "right").sum() ** -0.5)
    assert len(scores) > 5
    assert error == pytest.approx(np.average(scores, weights=weights), rel=0.05)


@pytest.mark.slow
def test_a_server_begins_with_nothing_and_refits_in_another_process_through_a_kill(start, feeds, pings, tmp_path):
    (gtfs := tmp_path / "gtfs.zip").write_bytes(zipped(feeds.gtfs))
    process, client = start("--gtfs", gtfs, *FLAGS)
    assert client.post("/positions", json=records(scaled(pings))).json()["refused"] == []
    eventually(lambda: client.get("/accuracy").json()["refit"])
    assert client.get("/healthz").json()["buses"]
    process.kill()
    process, client = start("--gtfs", gtfs, *FLAGS)
    eventually(lambda: client.get("/accuracy").json()["refit"]["state"] == "done", seconds=120)
    assert len(list((tmp_path / "state" / "models").iterdir())) == 1
    process.terminate()
    assert process.wait(30) == 0
    assert "1 of 1 models are replaced" in process.stderr.read()
