import copy
import gc
import os
import signal

import numpy as np
import pandas as pd
import pytest

import torchmsvar
from tests.support import LAST_TRAINING_DAY, QUICK, assert_alike
from torchmsvar import SamplingError
from torchmsvar.evaluation import replay
from torchmsvar.forecast import backtest
from torchmsvar.forecast.forecast import samples_of
from torchmsvar.io.clock import moment_seconds
from torchmsvar.models.workers import Workers

AT = "2025-03-07 17:30"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, model):
    """One model under three names."""
    folder = tmp_path_factory.mktemp("network")
    for route in ("a", "b", "c"):
        renamed = copy.deepcopy(model)
        renamed._line = model._line.model_copy(update={"route": route})
        renamed.save(folder / f"{route}.safetensors")
    return folder


def test_a_route_of_two_regimes_gets_what_its_model_gives_within_sampling_noise(folder, day):
    table = pd.concat([day[8 * skip :].assign(route_id=route) for skip, route in enumerate(["c", "b", "new", "a"])])
    network = torchmsvar.Network(folder)
    found = network.forecast(table, AT, samples=20_000)
    assert network.left_out == ["Route new direction 0 is left out: There is no model for it."]
    assert list(network.forecast(table[table.route_id == "b"], AT)) == [("b", "0")]
    assert network.forecast(table, "2025-03-07 02:00") == {}
    assert list(found) == [("a", "0"), ("b", "0"), ("c", "0")]
    for key, forecast in found.items():
        assert_alike(forecast, network[key].forecast(table, AT, samples=20_000), 0.03)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Routes of different lengths, of which some share a size class, and their records with holes."""
    folder, tables = tmp_path_factory.mktemp("mixed"), []
    for number, (stops, states, share) in enumerate(
        [(9, 1, 0.5), (16, 1, 1), (12, 1, 0), (5, 1, 0.7), (9, 2, 0.5), (14, 2, 0.5)]
    ):
        visits = torchmsvar.simulate(days=5, stops=stops, seed=number).assign(route_id=str(number))
        config = torchmsvar.Config.load(QUICK, sampler={"states": states}, forecast={"model_share": share})
        torchmsvar.fit(visits, config, until=LAST_TRAINING_DAY).save(folder / f"{number}.safetensors")
        today = visits[visits.service_date == "2025-03-07"].sample(frac=0.93, random_state=number).sort_index()
        tables.append(today.assign(vehicle_id=f"{number}-" + today.vehicle_id))
    return torchmsvar.Network(folder), pd.concat(tables)


def test_a_routes_forecast_does_not_depend_on_which_others_share_its_batch(mixed, monkeypatch):
    """With one regime the very samples are the same, but for rounding."""
    network, table = mixed
    monkeypatch.setattr("torchmsvar.forecast.batch.piece_values", lambda device: 2**27)
    together = network.forecast(table, AT, samples=10_000)
    assert len({id(samples_of(each).batch) for each in together.values()}) == 4  # With no share, one needs no VAR.
    assert len(together) == 6
    for key, forecast in together.items():
        alone = network[key].forecast(table, AT, samples=10_000)
        assert_alike(forecast, alone, 1e-3 if network[key].posterior.initial.shape[-1] == 1 else 0.04)
        assert forecast.faults == alone.faults


def test_evaluate_forecasts_all_the_routes_of_a_moment_together(mixed, monkeypatch):
    network, table = mixed
    calls, sample_requests = [], backtest.sample_requests
    monkeypatch.setattr(replay, "_LEAST_BATCH", 1)
    monkeypatch.setattr(
        backtest, "sample_requests", lambda own, *rest: calls.append(own) or sample_requests(own, *rest)
    )
    scores = torchmsvar.evaluate(network, table, every_minutes=180, samples=20)
    assert scores.cases.route.nunique() == 6
    moments = [{moment_seconds(request.at) for request in call} for call in calls]
    assert len(set().union(*moments)) == sum(map(len, moments)) == len(calls)
    assert max(map(len, calls)) == 6


def test_the_samples_of_two_routes_are_independent(tmp_path, mixed):
    network, table = mixed
    model = copy.deepcopy(network["0", "0"])
    for route in "ab":
        model._line = model._line.model_copy(update={"route": route})
        model.save(tmp_path / f"{route}.safetensors")
    own = table[table.route_id == "0"].drop(columns="vehicle_id")
    twins = torchmsvar.Network(tmp_path).forecast(pd.concat([own.assign(route_id=route) for route in "ab"]), AT)
    first, second = (samples_of(each).seconds[:, 0, -1] for each in twins.values())
    assert np.sort(first) == pytest.approx(np.sort(second), abs=0.1)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15


def test_a_worker_passes_on_errors_is_reported_if_killed_and_ends_with_its_owner():
    workers, own_id = Workers(eval), "print('noise') or __import__('os').getpid()"
    (first,) = workers.as_completed([own_id], 1)
    with pytest.raises(ZeroDivisionError):
        list(workers.as_completed(["1 / 0"], 1))
    assert list(workers.as_completed([own_id], 1)) == [first]
    os.kill(first, signal.SIGKILL)
    with pytest.raises(SamplingError, match="A worker was killed"):
        list(workers.as_completed([own_id], 1))
    workers.close()
    (second,) = workers.as_completed([own_id], 1)
    assert second != first
    del workers
    gc.collect()
    for ended in (first, second):
        with pytest.raises(ProcessLookupError):
            os.kill(ended, 0)


def test_jobs_go_to_whichever_worker_is_free():
    workers = Workers(eval)
    found = list(workers.as_completed([f"__import__('os').getpid(), {number}" for number in range(7)], 2))
    workers.close()
    assert sorted(number for _, number in found) == list(range(7))
    assert len({pid for pid, _ in found} - {os.getpid()}) == 2


def test_a_live_network_forecasts_as_one_call_on_the_same_rows(town):
    at = town.old.at("08:20")
    pings = town.old.pings_before(at)
    live = town.network.live(gtfs=town.old.gtfs)
    for part in np.array_split(np.random.default_rng(0).permutation(len(pings)), 5):
        assert live.update(pings.iloc[part])
    found, expected = live.forecast(at), town.network.forecast(pings, at, gtfs=town.old.gtfs)
    assert list(found) == list(expected)
    assert sum(map(len, found.values())) > 5
    for key, forecast in found.items():
        pd.testing.assert_frame_equal(forecast.to_frame(), expected[key].to_frame())
