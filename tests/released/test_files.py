"""The second promise. The files beside this one were written by releases, and are never made again."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchmsvar
from torchmsvar import archive
from torchmsvar.cli import main

RELEASED = Path(__file__).parent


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


def test_a_checkpoint_of_format_2_resumes_under_its_own_settings(tmp_path, monkeypatch):
    """Format 3 changed nothing in the checkpoints of a series, so one is made here with the older number."""
    y, sweeps = torch.arange(80.0).view(2, 20, 2) ** 2 % 17, []
    job = {"config": "paper", "states": 2, "chains": 2, "warmup": 2, "draws": 4, "checkpoint": tmp_path}

    def stop(record):
        if record.sweep == 4:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch, pytest.raises(torchmsvar.SamplingError):  # noqa: PT012
        patch.setattr(archive, "FORMAT", 2)
        torchmsvar.sample_posterior(y, callback=stop, **job)
    torchmsvar.sample_posterior(y, resume=True, callback=lambda record: sweeps.append(record.sweep), **job)
    assert sweeps == [5, 6]


def test_a_routes_checkpoint_of_format_2_resumes_without_what_format_3_learns(tmp_path, monkeypatch):
    def stop(record):
        if record.sweep == 4:
            signal.raise_signal(signal.SIGTERM)

    visits = torchmsvar.simulate(days=2, stops=4)
    job = {"states": 1, "chains": 1, "warmup": 2, "draws": 4, "checkpoint": tmp_path}
    then = torchmsvar.Config.load(model={"fine_calendar": False, "scheduled_links": False})
    with monkeypatch.context() as patch, pytest.raises(torchmsvar.SamplingError):  # noqa: PT012
        patch.setattr(archive, "FORMAT", 2)
        torchmsvar.fit(visits, then, callback=stop, **job)
    assert torchmsvar.fit(visits, resume=True, **job).config.model == then.model


def test_a_state_dict_with_no_pace_leaves_the_times_to_its_model():
    model = torchmsvar.load(RELEASED / "format-2.safetensors")
    expected = model.forecast(RELEASED / "format-1-visits.csv", "2025-03-07 08:31").to_frame()
    released = archive.read_archive(RELEASED / "format-2.safetensors", "model")[1]
    model._pace.model_share.fill_(0.5)
    model.load_state_dict(released)
    found = model.forecast(RELEASED / "format-1-visits.csv", "2025-03-07 08:31").to_frame()
    pd.testing.assert_frame_equal(found, expected)
