import copy
import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import torchmsvar
from tests.support import LAST_TRAINING_DAY, QUICK, fault_counts
from torchmsvar import Config, InputError, collate_runs
from torchmsvar.core.presets import read_preset
from torchmsvar.models.model import prepared

NOON = "2025-03-07 12:30"


def test_a_saved_model_opens_whole(model, files):
    loaded = torchmsvar.load(files / "route.safetensors")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0, equal_nan=True)
    assert (loaded.config, loaded.stops, loaded.days, loaded.summary()) == (
        model.config,
        model.stops,
        model.days,
        model.summary(),
    )


def newer(content):
    size = int.from_bytes(content[:8], "little")
    header = json.loads(json.loads(content[8 : 8 + size])["__metadata__"]["torchmsvar"]) | {"format": 99}
    return safetensors.torch.save(safetensors.torch.load(content), {"torchmsvar": json.dumps(header)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[:-100], "cut short"),
        (lambda content: b"", "cut short"),
        (lambda content: content[:-5000] + bytes([content[-5000] ^ 1]) + content[-4999:], "checksum"),
        (lambda content: content.replace(b"S03", b"S33"), "checksum"),
        (newer, "format 99, newer.*Upgrade"),
        (lambda content: safetensors.torch.save({"x": torch.ones(1)}), "not a torchmsvar model"),
    ],
)
def test_a_spoilt_file_is_refused(spoil, message, files, tmp_path):
    (path := tmp_path / "model").write_bytes(spoil((files / "route.safetensors").read_bytes()))
    with pytest.raises(InputError, match=message):
        torchmsvar.load(path)


def test_a_failed_save_leaves_the_old_file_and_no_other(model, tmp_path, monkeypatch):
    (path := tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(InputError, match="Cannot write"):
        model.save(path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("model", "old")]


def test_the_model_is_a_well_behaved_module(model, visits, day, device):
    expected = model.forecast(day, NOON, samples=3000).to_frame()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(twin.forecast(day, NOON, samples=3000).to_frame(), expected)
    wide = twin.double().to(device)
    assert (wide.posterior.coef.dtype, model.posterior.coef.dtype) == (torch.float64, torch.float32)
    np.testing.assert_allclose(
        wide.forecast(day, NOON, samples=3000).to_frame().link_seconds_mean, expected.link_seconds_mean, rtol=0.03
    )

    other = torchmsvar.fit(visits, QUICK, until=LAST_TRAINING_DAY, seed=1)
    assert not other.forecast(day, NOON, samples=3000).to_frame().equals(expected)
    other.load_state_dict(model.state_dict())
    pd.testing.assert_frame_equal(other.forecast(day, NOON, samples=3000).to_frame(), expected)


def test_the_tensor_interface_takes_any_mask_and_repeats_what_is_seen(model, visits, device):
    dataset = model.dataset(visits)
    batch = collate_runs([dataset[4], dataset[5]])
    batch = batch._replace(
        lengths=torch.tensor([6, 4]),
        **{name: getattr(batch, name)[:, :6] for name in ("values", "clock", "vehicle", "extras")},
    )
    seen = (torch.rand(batch.values.shape) < 0.5) & ~batch.values.isnan()
    seen[1, 4:] = False
    drawn = copy.deepcopy(model).to(device)(batch, seen, samples=50)
    values = drawn.values.cpu()
    assert (values.shape, drawn.regime_probabilities.shape) == ((50, 2, 6, 15), (2, 6, 2))
    assert torch.equal(values[:, seen], batch.values[seen].float().expand(50, -1))
    assert (values >= 0).all()
    assert (values[..., 2::2][:, ~seen[..., 2::2]].std(0) > 1).all()
    hidden_changed = batch._replace(values=batch.values.where(seen, 1e6))
    assert torch.equal(model(hidden_changed, seen, samples=50).values, model(batch, seen, samples=50).values)
    with pytest.raises(InputError, match="collate_runs"):
        model(dataset[0])


def test_the_tensor_interface_agrees_with_the_models_own_forecast(files, day):
    model = torchmsvar.load(files / "route.safetensors", forecast={"model_share": 1})
    at = day.actual_arrival_time[26] + pd.Timedelta("50s")
    past = day[day.actual_arrival_time <= at]
    last = past.groupby("trip_id_performed").actual_arrival_time.max()
    waited = torch.tensor((at - last).dt.total_seconds().to_numpy())[None]
    drawn = model(collate_runs([model.dataset(past)[0]]), waited=waited, samples=5000).values[:, 0, -1]
    frame = model.forecast(past, at, samples=5000).to_frame().query("trip_id_performed == @last.index[-1]")
    np.testing.assert_allclose(drawn[:, 2::2].mean(0)[-len(frame) :], frame.link_seconds_mean, rtol=0.02)


def test_later_days_do_not_reach_the_fit(model, visits):
    alone = torchmsvar.fit(visits[visits.service_date <= LAST_TRAINING_DAY], QUICK)
    torch.testing.assert_close(alone.state_dict(), model.state_dict(), atol=0, rtol=0, equal_nan=True)


def test_a_refit_starts_from_the_old_regimes_with_a_shorter_warm_up(visits):
    job = {"config": "paper", "states": 3, "chains": 1, "draws": 5}
    old = torchmsvar.fit(visits, until=LAST_TRAINING_DAY, warmup=60, **job)
    job["config"] = Config.load("paper", sampler={"warmup": 8})
    warm, cold = torchmsvar.fit(visits, start=old, **job), torchmsvar.fit(visits, **job)
    assert (warm.posterior.moved.shape[1], cold.posterior.moved.shape[1]) == (7, 13)
    at_random = torchmsvar.fit(visits, **job | {"config": Config.load(job["config"], sampler={"collapsed": False})})
    assert warm.posterior.log_likelihood[0, 0] > at_random.posterior.log_likelihood[0, 0] + 300

    def agreement_with_old(new):
        """The share of pairs of the old runs that both models put together, or both apart."""
        before, after = (each.posterior.regime_probabilities[:4, 1:].argmax(-1).flatten() for each in (old, new))
        return ((before == before[:, None]) == (after == after[:, None])).float().mean()

    # A cold start's search may well be higher after one sweep, but it finds groups of its own.
    assert agreement_with_old(warm) > max(0.97, agreement_with_old(cold))
    with pytest.raises(InputError, match="other stops"):
        torchmsvar.fit(visits[visits.stop_id != "S04"], start=old, **job)


def test_a_warning_points_at_the_line_that_called_the_package(model, visits):
    with pytest.warns(torchmsvar.DataWarning) as caught:
        torchmsvar.evaluate(model, visits[:800], since="2025-03-03", every_minutes=480, samples=5)
    with pytest.warns(torchmsvar.DataWarning) as of_faults:
        torchmsvar.read_visits(visits[:80].iloc[[*range(80), 3]])
    assert {each.filename for each in [*caught, *of_faults]} == {__file__}


def test_no_run_is_thrown_away_for_a_hole(visits):
    holey = visits.drop(columns=["boarding_1", "alighting_1"]).sample(frac=0.8, random_state=0)
    holey.loc[holey.vehicle_id < "V04", "departure_load"] = np.nan
    model = torchmsvar.fit(holey, QUICK)
    assert prepared(model).history.lengths.sum() == visits.groupby(["service_date", "trip_id_performed"]).ngroups
    assert fault_counts(model.faults)["runs with no loads"] > 200


def test_training_data_that_cannot_be_fitted_is_named(visits):
    with pytest.raises(InputError, match="too few runs to fit: 5"):
        torchmsvar.fit(visits[:40])
    with pytest.raises(InputError, match="link 1, from stop S01 to stop S02"):
        torchmsvar.fit(visits, Config.load(data={"max_link_seconds": 1}))
    with pytest.raises(InputError, match=r"several routes.*A direction 0; B direction 0"):
        torchmsvar.fit(visits.assign(route_id=np.where(visits.vehicle_id < "V03", "A", "B")))
    with pytest.raises(InputError, match="one leader only"):
        torchmsvar.fit(visits, Config.load(sampler={"lags": 2}))
    with pytest.raises(InputError, match="no column 'snow'"):
        torchmsvar.fit(visits, Config.load(model={"covariates": ["snow"]}))


def test_the_default_preset_file_states_the_built_in_defaults():
    assert Config.load("default") == Config()
    assert set(read_preset("default")["sampler"]) == set(Config().sampler.model_dump(exclude_none=True)) - {
        "warmup",
        "draws",
        "early_stop",
    }


def test_the_paper_preset_is_as_published():
    sampler = Config.load("paper").sampler
    assert (sampler.states, sampler.warmup, sampler.draws, sampler.concentration, sampler.switching) == (
        30,
        9000,
        1000,
        0.2,
        "stationary",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sampler]\nchians = 2", "unknown setting 'sampler.chians'. Did you mean 'chains'"),
        ("[sampler]\nchains = 0", "'sampler.chains' cannot be 0"),
        ("[sampler]\nprior = 'paper'", "Set `states` too"),
        ("[data]\ntimezone = 'Mars'", "America/Bahia"),
        ("[data]\nstops = ['A', []]", "'data.stops' cannot be"),
        ("extends = 'mine.toml'", "extends itself"),
        ("chains 2", "cannot be read as TOML"),
    ],
)
def test_a_wrong_setting_is_named_with_its_file(text, message, tmp_path):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        Config.load(path)
