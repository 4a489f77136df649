import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch

import torchmsvar
from torchmsvar.evaluation.cases import score_cases, summarise
from torchmsvar.evaluation.compare import choose_states, gap_interval, wide_table
from torchmsvar.forecast import backtest
from torchmsvar.forecast.backtest import crps
from torchmsvar.io.clock import moment_seconds
from torchmsvar.models.model import prepared


def test_crps_matches_scoringrules():
    rng = np.random.default_rng(0)
    samples, truth = rng.gamma(2, size=(40, 9)), rng.gamma(2, size=9)
    np.testing.assert_allclose(crps(samples, truth), scoringrules.crps_ensemble(truth, samples.T, estimator="fair"))


def test_a_true_forecast_has_its_textbook_scores():
    rng = np.random.default_rng(0)
    cases = pd.DataFrame(score_cases(rng.normal(size=(400, 8000)), rng.normal(size=8000))).assign(group=0)
    expected = {"rmse": 1, "mae": 0.798, "crps": 0.564, "cover50": 0.5, "cover80": 0.8, "cover90": 0.9}
    assert summarise(cases, ["group"]).loc[0, list(expected)].to_dict() == pytest.approx(expected, abs=0.02)


def test_five_weekdays_beat_history_with_honest_intervals():
    visits = torchmsvar.simulate(days=11, stops=10, seed=2)
    model = torchmsvar.fit(visits, until="2025-03-07", chains=2, warmup=20, draws=30)
    evaluation = torchmsvar.evaluate(model, visits, since="2025-03-10", every_minutes=30)
    table = evaluation.table().set_index(["forecaster", "target"])
    assert (table.crps["model"] < 0.97 * table.crps["history"]).all()
    assert table.cover90["model"].between(0.83, 0.96).all()
    by_distance = evaluation.table("stops_ahead").query("forecaster == 'model' and target == 'arrival'")
    assert by_distance.crps.iloc[0] < by_distance.crps.iloc[5] / 2
    assert set(evaluation.table("hour").hour) >= set(range(7, 22))


def test_replay_scores_what_forecast_gives(model, day):
    cases = torchmsvar.evaluate(model, day, every_minutes=12.5 * 60, samples=4000).cases.query("forecaster == 'model'")
    frame = model.forecast(day, "2025-03-07 12:30", samples=4000).to_frame().merge(day)
    errors = (frame.arrival_mean - frame.actual_arrival_time).dt.total_seconds()
    np.testing.assert_allclose(cases.error[cases.target == "arrival"], errors, atol=5)


def test_replay_sees_nothing_after_each_moment(model, day, monkeypatch):
    ahead, real = [], backtest.sample_requests

    def spy(requests, *rest):
        ahead.extend(request.trips.heard.max() - moment_seconds(request.at) for request in requests)
        return real(requests, *rest)

    monkeypatch.setattr(backtest, "sample_requests", spy)
    torchmsvar.evaluate(model, day, every_minutes=60, samples=2)
    assert len(ahead) > 10
    assert max(ahead) <= 0


def test_test_days_that_overlap_training_are_warned_of(model, visits):
    with pytest.warns(torchmsvar.DataWarning, match="overlap training on 1 of them"):
        torchmsvar.evaluate(model, visits, since="2025-03-06", until="2025-03-07", every_minutes=240)


def test_regimes_are_raised_until_the_gain_stops():
    assert choose_states({1: 1.0, 5: 0.9, 10: 0.895, 20: 0.5}) == 5
    assert choose_states({1: 1.0, 5: 1.1}) == 1


def test_gap_intervals_resample_days_not_cases():
    reference = pd.DataFrame({"service_date": np.repeat(range(8), 500), "crps": 5.0})
    low, high = gap_interval(reference.assign(crps=5 + reference.service_date % 2), reference, 0)
    assert (low, high) == (0.125, 0.875)  # The 2.5 and 97.5 % points of Binomial(8, 1/2) / 8.


@pytest.mark.slow
def test_compare_gives_every_variant_beside_default_and_history(visits):
    table = torchmsvar.compare(visits, states=[1, 2], chains=1, warmup=2, draws=4, every_minutes=240, samples=50)
    assert len(table) == 3 * 10
    assert (table[table.chosen].groupby("model").size() == 3).all()
    default = table[table.model == "default"].set_index("target").crps
    np.testing.assert_allclose(table.crps - table.target.map(default), table.crps_gap, atol=1e-9)
    assert (table.gap_low <= table.gap_high).all()
    assert wide_table(table).model.tolist()[:3] == ["history", "default", "bgmm-s"]


@pytest.mark.parametrize("count", [2, 7, 200])
def test_coverage_is_by_numpys_quantiles(count):
    samples, truth = np.split(np.random.default_rng(count).normal(size=(count + 1, 500)), [count])
    scores = score_cases(samples, truth[0])
    for level in (50, 80, 90):
        low, high = np.quantile(samples, [0.5 - level / 200, 0.5 + level / 200], axis=0)
        assert (scores[f"cover{level}"] == ((low <= truth[0]) & (truth[0] <= high))).all()


def test_what_impute_filled_is_neither_scored_nor_learnt_from(model, visits, tmp_path):
    recorded = visits[visits.service_date >= "2025-03-06"].reset_index(drop=True)
    recorded = recorded.drop(index=recorded.index[3::11])
    recorded["departure_load"] = recorded.departure_load.mask(recorded.index % 13 == 5)
    recorded = recorded.drop(columns=["boarding_1", "alighting_1", "schedule_arrival_time"])
    filled = torchmsvar.impute(model, recorded, samples=20)
    assert min(filled.arrival_imputed.sum(), (filled.load_imputed & ~filled.arrival_imputed).sum()) > 20
    filled.to_csv(tmp_path / "filled.csv", index=False)

    def outcome(data):
        cases = torchmsvar.evaluate(model, data, since="2025-03-07", every_minutes=120, samples=8).cases
        learnt = torchmsvar.fit(data, states=1, chains=1, warmup=2, draws=8)
        return cases, prepared(learnt).history.values

    expected = outcome(recorded)
    for data in (filled, tmp_path / "filled.csv"):
        cases, values = outcome(data)
        pd.testing.assert_frame_equal(cases, expected[0])
        torch.testing.assert_close(values, expected[1], equal_nan=True)
