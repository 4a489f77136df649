"""The second promise. The files beside this one were written by releases, and are never made again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchmsvar
from torchmsvar.cli import main
from torchmsvar.storage import container

RELEASED = Path(__file__).parent
ROUTE_JOB = {"states": 2, "chains": 1, "warmup": 10, "draws": 6}
STOPPED_AFTER = 12  # The sweep at which each release's fit with those arguments got SIGTERM.


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3"])
def test_a_released_model_gives_its_recorded_forecast(name):
    model, expected = (
        torchmsvar.load(RELEASED / f"{name}.safetensors"),
        pd.read_csv(RELEASED / f"{name}-forecast.csv"),
    )
    frame = model.forecast(RELEASED / "format-1-visits.csv", "2025-03-07 08:31", samples=20_000).to_frame()
    assert frame[["trip_id_performed", "stop_id"]].equals(expected[["trip_id_performed", "stop_id"]])
    for column in expected.filter(regex="^(link|load)_"):  # Within Monte Carlo error, so on any torch release.
        np.testing.assert_allclose(frame[column], expected[column], rtol=0.03, atol=0.4)

    columns = ["arrival_mean", "arrival_q05", "arrival_q50", "arrival_q95"]
    arrivals = pd.read_csv(RELEASED / f"{name}-arrivals.csv", parse_dates=columns)
    tolerance = pd.Timedelta("2s") + 0.05 * (arrivals.arrival_q95 - arrivals.arrival_q05)
    for column in columns:
        assert ((frame[column] - arrivals[column]).abs() <= tolerance).all(), column


def test_a_released_posterior_gives_its_recorded_log_score():
    posterior = torchmsvar.Posterior.load(RELEASED / "format-3-posterior.safetensors")
    y = torch.arange(80.0).view(2, 20, 2) ** 2 % 17
    score = posterior.log_score(y, covariates=y.flip(1), transition_covariates=y.flip(0)[..., :1])
    assert score.sum().item() == pytest.approx(-199.989, abs=0.01)


def test_the_released_format_1_checkpoint_resumes(tmp_path):
    for file in (RELEASED / "format-1.checkpoint").iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    y, sweeps = torch.arange(80.0).view(2, 20, 2) ** 2 % 17, []
    job = {"config": "paper", "states": 2, "chains": 2, "warmup": 2, "draws": 4}
    torchmsvar.sample_posterior(
        y, checkpoint=tmp_path, resume=True, callback=lambda record: sweeps.append(record.sweep), **job
    )
    assert sweeps == [5, 6]


def test_a_format_3_checkpoint_resumes_with_the_groups_of_chains_that_it_began_with(tmp_path):
    """It has `ffbs = "scan"`, whose memory made two groups of chains where one now fits. The first was stopped."""
    shutil.copytree(RELEASED / "format-3.checkpoint", tmp_path, dirs_exist_ok=True)
    y, seen = torch.arange(800.0).view(2, 200, 2) ** 2 % 17, []
    config = torchmsvar.Config.load("paper", sampler={"memory_mb": 11})
    job = {"config": config, "states": 6, "warmup": 2, "draws": 4}
    torchmsvar.sample_posterior(y, callback=lambda record: seen.append(record.chains), **job)
    assert set(seen) == {range(4)}
    seen.clear()
    posterior = torchmsvar.sample_posterior(
        y, checkpoint=tmp_path, resume=True, callback=lambda record: seen.append(record.chains), **job
    )
    assert seen == [range(2)] * 2 + [range(2, 4)] * 6
    assert posterior.initial.shape == (4, 4, 6)


def test_the_format_1_model_evaluates_reports_and_saves_again(tmp_path, capsys):
    given = [str(RELEASED / name) for name in ("format-1.safetensors", "format-1-visits.csv")]
    assert main(["evaluate", *given]) == 0
    assert "history" in capsys.readouterr().out
    assert main(["report", *given, "--out", str(tmp_path / "report.html")]) == 0
    assert "Can the chains be trusted?" in (tmp_path / "report.html").read_text()
    torchmsvar.load(given[0]).save(tmp_path / "again")
    frames = [
        torchmsvar.load(path).forecast(given[1], "2025-03-07 08:31").to_frame()
        for path in (given[0], tmp_path / "again")
    ]
    pd.testing.assert_frame_equal(*frames)


def test_a_format_1_fit_with_default_settings_resumes_under_the_settings_that_it_stored(tmp_path, capsys):
    """The command gave no sweeps, so it had that release's 300 + 700, and it was stopped after 305."""
    shutil.copytree(RELEASED / "format-1-route.checkpoint", tmp_path / "route.checkpoint")
    command = [
        "fit",
        str(RELEASED / "format-1-training.csv"),
        "--states",
        "2",
        "--out",
        str(tmp_path / "route"),
        "--resume",
    ]
    assert main([*command, "--draws", "9"]) == 1
    assert "sampler.draws was 700 and is now 9" in capsys.readouterr().err
    assert main(command) == 0
    assert "after sweep 305" in capsys.readouterr().err
    model = torchmsvar.load(tmp_path / "route")
    assert (model.config.sampler.warmup, model.config.sampler.draws, model.posterior.moved.shape) == (
        300,
        700,
        (4, 1000),
    )
    assert model.posterior.diagnostics.rhat_forecast < 1.05
    assert len(model.forecast(RELEASED / "format-1-training.csv", "2025-03-04 06:02")) == 1


def resume(fit, data, name, folder, **job):
    """What `fit` returns when it goes on from a copy of a released checkpoint, and the sweeps that it then made."""
    shutil.copytree(RELEASED / f"{name}.checkpoint", folder, dirs_exist_ok=True)
    sweeps = []
    result = fit(data, checkpoint=folder, resume=True, callback=lambda record: sweeps.append(record.sweep), **job)
    return result, sweeps


def assert_goes_on_from(posterior, last_stored):
    """The trace keeps the release's last log-likelihood, and the new sweeps stay at the level of the stored ones."""
    stored, new = posterior.log_likelihood[0, :STOPPED_AFTER], posterior.log_likelihood[0, STOPPED_AFTER:]
    assert stored[-1].item() == pytest.approx(last_stored, abs=0.01)
    assert new.mean().item() == pytest.approx(stored.mean().item(), abs=5)


def test_a_series_checkpoint_of_format_2_goes_on_from_its_stored_sweep(tmp_path):
    y = torch.arange(80.0).view(2, 20, 2) ** 2 % 17
    job = {"states": 2, "chains": 2, "warmup": 2, "draws": 4}
    posterior, sweeps = resume(torchmsvar.sample_posterior, y, "format-2", tmp_path, **job)
    assert sweeps == [5, 6]
    np.testing.assert_allclose(posterior.log_likelihood[:, 3], [-101.16, -100.77], atol=0.01)
    np.testing.assert_allclose(posterior.log_likelihood[:, 4:], -101, atol=4)


@pytest.mark.parametrize(("name", "last_stored"), [("format-2-route", -524.70), ("format-3-route", -577.39)])
def test_a_routes_checkpoint_goes_on_with_the_model_that_its_release_had(name, last_stored, tmp_path):
    """The ten days have a short peak and trips with schedules of their own, which only format 3 learns."""
    model, sweeps = resume(torchmsvar.fit, RELEASED / "format-2-training.csv", name, tmp_path, **ROUTE_JOB)
    assert sweeps == [13, 14, 15, 16]
    assert_goes_on_from(model.posterior, last_stored)


def test_a_routes_checkpoint_of_format_1_goes_on_without_the_repairs_of_later_releases(tmp_path):
    """The records have a dead counter, and two runs with one trip id."""
    records = RELEASED / "format-1-faulty-training.csv"
    repairs = {"runs whose counter stays at zero", "runs that share a trip id with an earlier run"}
    assert repairs <= set(torchmsvar.inspect(records).faults.kind)
    model, sweeps = resume(torchmsvar.fit, records, "format-1-faulty-route", tmp_path, **ROUTE_JOB)
    assert sweeps == [13, 14, 15, 16]
    assert not repairs & {fault.kind for fault in model.faults}
    assert_goes_on_from(model.posterior, -167.92)


def test_a_state_dict_with_no_pace_leaves_the_times_to_its_model():
    model = torchmsvar.load(RELEASED / "format-2.safetensors")
    expected = model.forecast(RELEASED / "format-1-visits.csv", "2025-03-07 08:31").to_frame()
    released = container.read_archive(RELEASED / "format-2.safetensors", "model")[1]
    model._pace.model_share.fill_(0.5)
    model.load_state_dict(released)
    found = model.forecast(RELEASED / "format-1-visits.csv", "2025-03-07 08:31").to_frame()
    pd.testing.assert_frame_equal(found, expected)
