import errno
import os
import signal
from contextlib import nullcontext

import pytest
import torch

from tests.support import QUICK, two_regimes
from torchmsvar import Config, InputError, SamplingError, fit, sample_posterior
from torchmsvar.sampler.data.series import Scaling
from torchmsvar.sampler.jobs import checkpoint
from torchmsvar.sampler.sweep import gibbs

JOB = {"states": 2, "chains": 2, "warmup": 6, "draws": 8}


class CrashError(Exception):
    pass


def at_sweep(sweep, action):
    return lambda record: action() if record.sweep == sweep else None


def crash(*_):
    raise CrashError


@pytest.fixture
def y():
    series = two_regimes()
    series[0, 3:9, 0] = torch.nan
    return series


@pytest.fixture
def every_sweep(monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoints, "due", lambda self: self.folder is not None)


def assert_resumes(y, folder, after):
    sweeps = []
    resumed = sample_posterior(
        y, checkpoint=folder, resume=True, callback=lambda record: sweeps.append(record.sweep), **JOB
    )
    assert sweeps == list(range(after + 1, 15))
    torch.testing.assert_close(
        resumed.state_dict(), sample_posterior(y, **JOB).state_dict(), atol=0, rtol=0, equal_nan=True
    )


@pytest.mark.parametrize("sweep", [1, 4, 11])
@pytest.mark.usefixtures("every_sweep")
def test_a_resumed_fit_equals_an_unbroken_one(y, sweep, tmp_path, device):
    with pytest.raises(CrashError):
        sample_posterior(y.to(device), checkpoint=tmp_path, callback=at_sweep(sweep, crash), **JOB)
    assert_resumes(y.to(device), tmp_path, sweep - 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["student", "transition covariates", "carried statistics"])
@pytest.mark.usefixtures("every_sweep")
def test_so_does_one_with_more_in_its_state(y, kind, tmp_path):
    options = {
        "student": {"errors": "student"},
        "transition covariates": {"transition_covariates": torch.randn(8, 60, 2)},
        "carried statistics": {"config": "paper", "states": 6, "y": torch.randn(2, 60, 16).double().cumsum(1)},
    }[kind]
    job = JOB | {"y": y} | options
    with pytest.raises(CrashError):
        sample_posterior(**job, checkpoint=tmp_path, callback=at_sweep(9, crash))
    resumed = sample_posterior(**job, checkpoint=tmp_path, resume=True)
    torch.testing.assert_close(
        resumed.state_dict(), sample_posterior(**job).state_dict(), atol=0, rtol=0, equal_nan=True
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_the_sweep_in_hand(y, number, tmp_path):
    handler = signal.getsignal(number)
    with pytest.raises(SamplingError, match="Stopped after sweep 9 of 14"):
        sample_posterior(y, checkpoint=tmp_path, callback=at_sweep(9, lambda: signal.raise_signal(number)), **JOB)
    assert signal.getsignal(number) is handler
    assert_resumes(y, tmp_path, 9)


@pytest.mark.usefixtures("every_sweep")
def test_a_crash_while_saving_leaves_the_checkpoint_before(y, tmp_path):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(CrashError):
        sample_posterior(y, checkpoint=tmp_path, callback=at_sweep(5, lambda: patch.setattr(os, "fsync", crash)), **JOB)
    assert_resumes(y, tmp_path, 4)


@pytest.mark.usefixtures("every_sweep")
def test_a_full_disk_does_not_stop_the_fit_or_spoil_the_last_checkpoint(y, tmp_path, caplog):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        posterior = sample_posterior(
            y, checkpoint=tmp_path, callback=at_sweep(5, lambda: patch.setattr(os, "fsync", full)), **JOB
        )
    assert posterior.moved.shape[1] == 14
    assert "No space left" in caplog.text
    assert_resumes(y, tmp_path, 4)


@pytest.mark.usefixtures("every_sweep")
def test_a_numerical_failure_keeps_the_last_sound_checkpoint(y, tmp_path):
    real = gibbs.log_likelihood
    with pytest.MonkeyPatch.context() as patch:
        spoil = at_sweep(1, lambda: patch.setattr(gibbs, "log_likelihood", lambda *a: real(*a) * torch.nan))
        with pytest.raises(SamplingError, match="at sweep 2"):
            sample_posterior(y, checkpoint=tmp_path, callback=spoil, **JOB)
    assert_resumes(y, tmp_path, 1)


@pytest.mark.usefixtures("every_sweep")
def test_without_resume_a_fit_goes_on_from_its_own_checkpoint_and_leaves_any_other(y, tmp_path, monkeypatch):
    with pytest.raises(CrashError):
        sample_posterior(y, checkpoint=tmp_path, callback=at_sweep(10, crash), **JOB)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for data, changes, words in (
        (y[1:], {}, "data differ"),
        (y, {"seed": 1}, "seed"),
        (y, {"draws": 9}, "Add --resume"),
    ):
        with pytest.raises(InputError, match=f"another fit's.*{words}.*delete that folder"):
            sample_posterior(data, checkpoint=tmp_path, **JOB | changes)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT", checkpoint.FORMAT + 1)
        with pytest.raises(InputError, match="earlier release"):
            sample_posterior(y, checkpoint=tmp_path, **JOB)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    sweeps = []
    sample_posterior(y, checkpoint=tmp_path, callback=lambda record: sweeps.append(record.sweep), **JOB)
    assert sweeps == list(range(10, 15))


def test_resuming_another_job_is_refused_with_the_difference(y, tmp_path):
    sample_posterior(y, checkpoint=tmp_path, **JOB)
    with pytest.raises(InputError, match=r"sampler.draws was 8 and is now 7"):
        sample_posterior(y, checkpoint=tmp_path, resume=True, **JOB | {"draws": 7})
    with pytest.raises(InputError, match="seed was 0 and is now 3"):
        sample_posterior(y, checkpoint=tmp_path, resume=True, seed=3, **JOB)
    with pytest.raises(InputError, match="the training data differ"):
        sample_posterior(y[1:], checkpoint=tmp_path, resume=True, **JOB)
    assert_resumes(y, tmp_path, 14)


@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.usefixtures("every_sweep")
def test_a_fit_that_is_given_more_draws_equals_a_longer_one(y, stopped, tmp_path):
    with pytest.raises(CrashError) if stopped else nullcontext():
        sample_posterior(y, checkpoint=tmp_path, callback=at_sweep(10 * stopped, crash), **JOB | {"draws": 5})
    assert_resumes(y, tmp_path, 9 if stopped else 11)


def test_with_more_draws_the_stored_ones_are_spread_over_them_all(y, tmp_path):
    job = JOB | {"checkpoint": tmp_path, "storage_mb": 0.005}
    first = sample_posterior(y, **job)
    longer = sample_posterior(y, resume=True, **job | {"draws": 16})
    assert first.coef.shape[1] == longer.coef.shape[1] == 4
    assert torch.equal(longer.coef[:, :2].sort(2).values, first.coef[:, 1::2].sort(2).values)


def test_a_fit_that_stopped_early_goes_on_without_the_stages_that_it_discarded(y, tmp_path, monkeypatch):
    monkeypatch.setattr("torchmsvar.sampler.jobs.stages._FIRST_STAGE", 4)
    monkeypatch.setattr("torchmsvar.sampler.jobs.fit.has_converged", lambda probes: probes.shape[1] == 8)
    first = sample_posterior(y, states=1, checkpoint=tmp_path)
    with pytest.raises(InputError, match="has made 12 draws"):
        sample_posterior(y, states=1, checkpoint=tmp_path, resume=True, draws=11)
    longer = sample_posterior(y, states=1, checkpoint=tmp_path, resume=True, draws=20)
    assert (longer.moved.shape[1], longer.coef.shape[1]) == (30, 16)
    assert torch.equal(longer.coef[:, :8], first.coef)


def test_a_fit_resumes_on_a_processor_that_rounds_otherwise(y, visits, tmp_path, monkeypatch, caplog):
    def both(resume):
        sample_posterior(y, checkpoint=tmp_path / "series", resume=resume, **JOB)
        fit(visits, QUICK, checkpoint=tmp_path / "route", resume=resume)

    both(resume=False)
    exact = Scaling.apply
    monkeypatch.setattr(Scaling, "apply", lambda self, values: exact(self, values) * (1 + 1e-15))
    with caplog.at_level("INFO", "torchmsvar"):
        both(resume=True)
    assert caplog.text.count("Resuming chains") == 2
    visits.loc[5, "departure_load"] += 1
    with pytest.raises(InputError, match="the training data differ"):
        both(resume=True)


def test_resuming_nothing_starts_afresh_and_says_so(y, tmp_path, caplog):
    assert_resumes(y, tmp_path / "new", 0)
    assert "starts afresh" in caplog.text


def test_costly_checkpoints_are_spaced_to_a_small_share_of_the_time(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(checkpoint.time, "monotonic", lambda: now[0])
    for cost, wait in ((0.01, 5), (2.0, 50)):
        monkeypatch.setattr(checkpoint, "write_archive", lambda *_, cost=cost: now.append(now.pop() + cost))
        store = checkpoint.Checkpoints(tmp_path, {}, resume=False)
        store.save("x", {})
        now[0] += wait - 0.1
        assert not store.due()
        now[0] += 0.2
        assert store.due()


@pytest.mark.parametrize("sweep", [5, 13, 20])
@pytest.mark.usefixtures("every_sweep")
def test_a_fit_in_stages_and_groups_resumes_to_the_same_cap(y, sweep, tmp_path, monkeypatch):
    monkeypatch.setattr("torchmsvar.sampler.jobs.stages._FIRST_STAGE", 4)
    monkeypatch.setattr("torchmsvar.sampler.jobs.fit.split_chains", lambda *_: [range(1), range(1, 2)])
    config = Config.load(sampler=JOB | {"warmup": 2, "draws": 28, "early_stop": True, "strength": 0.01})
    with pytest.raises(CrashError):
        sample_posterior(y, config=config, checkpoint=tmp_path, callback=at_sweep(sweep, crash))
    resumed = sample_posterior(y, config=config, checkpoint=tmp_path, resume=True)
    assert (resumed.diagnostics.ending, resumed.moved.shape[1], resumed.coef.shape[1]) == ("cap", 30, 16)
    torch.testing.assert_close(
        resumed.state_dict(), sample_posterior(y, config=config).state_dict(), atol=0, rtol=0, equal_nan=True
    )
