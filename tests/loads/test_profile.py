"""The load profile: what it learns, and its samples beside dense Gaussian conditioning."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchmsvar
from torchmsvar.core.faults import Faults
from torchmsvar.forecast.blending import blend_loads
from torchmsvar.forecast.forecast import samples_of
from torchmsvar.forecast.prepared import ModelParts
from torchmsvar.loads.fit import learn_profile
from torchmsvar.models.model import RouteModel, prepared, recorded_trips

STOPS, RUNS, PER_GAP = 6, 60, 2.0
CORRELATION = 0.3 + 0.7 * 0.7 ** abs(np.arange(STOPS)[:, None] - np.arange(STOPS))
SMALL = torchmsvar.Config.load(sampler={"states": 1, "chains": 1, "warmup": 3, "draws": 5}, forecast={"model_share": 0})


def usual_root(hour):
    """With a crowd of half an hour at 10:00."""
    return 4 + np.sin(np.linspace(0, 3, STOPS)) + 2 * np.exp(-(((hour[:, None] - 10) / 0.25) ** 2) / 2)


def route(days, seed=0):
    """Root loads that are Gaussian about `usual_root`, and rise with the root of the gap."""
    rng, tables = np.random.default_rng(seed), []
    for date in pd.bdate_range("2025-03-03", periods=days):
        start = 6 * 3600 + np.cumsum(rng.uniform(150, 750, RUNS))
        times = start[:, None] + np.cumsum(rng.uniform(100, 140, (RUNS, STOPS)), axis=1) - 120
        effect = np.nan_to_num(np.sqrt(np.diff(times, axis=0, prepend=np.nan).clip(0)) / 20.8 - 1)
        noise = 0.5 * rng.multivariate_normal(np.zeros(STOPS), CORRELATION, RUNS)
        roots = usual_root(times[:, 0] / 3600) + PER_GAP * effect.cumsum(1) / np.arange(1, STOPS + 1) + noise
        columns = {
            "service_date": f"{date:%F}",
            "trip_id_performed": np.repeat([f"T{run:02}" for run in range(RUNS)], STOPS),
            "stop_id": np.tile([f"S{stop}" for stop in range(STOPS)], RUNS),
            "actual_arrival_time": date + pd.to_timedelta(times.ravel().round(), "s"),
            "departure_load": (roots**2 - 3 / 8).ravel(),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


@pytest.fixture(scope="module")
def records():
    return route(days=16)


@pytest.fixture(scope="module")
def fitted(records):
    return torchmsvar.fit(records, SMALL, until="2025-03-18")


def on_the_road(records, trip="T30", stop="S1"):
    """The last day's rows until just after a trip came to a stop."""
    day = records[records.service_date == records.service_date.max()]
    at = day.set_index(["trip_id_performed", "stop_id"]).actual_arrival_time[trip, stop] + pd.Timedelta("1s")
    return day[day.actual_arrival_time <= at].copy(), at


def roots_of(forecast, trip="T30"):
    samples = samples_of(forecast)
    bus = samples.trips.trip.tolist().index(trip)
    return np.sqrt(samples.loads[:, bus, :-1] + 3 / 8), samples.seconds[:, bus]


def test_the_fit_finds_the_usual_loads_the_gaps_effect_and_the_correlation(fitted):
    profile = prepared(fitted).profile
    hours = np.array([8, 9, 10, 11, 12])
    np.testing.assert_allclose(profile.usual[0, 6 * hours], usual_root(hours)[:, :-1], atol=0.45)
    assert (profile.slopes[0] * profile.spread).numpy() == pytest.approx(PER_GAP, rel=0.15)
    np.testing.assert_allclose(profile.correlation, CORRELATION[:-1, :-1], atol=0.12)
    assert profile.slopes[1:].abs().max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("counts", ["live", "next-day"])
def test_the_intervals_hold_what_they_say_and_beat_history(fitted, records, counts):
    scores = torchmsvar.evaluate(fitted, records, counts=counts, every_minutes=6, samples=100)
    ours, history = scores.table().query("target == 'load'").itertuples()
    assert 0.86 < ours.cover90 < 0.95
    assert ours.crps < 0.95 * history.crps
    assert scores.crowding().reported.all() == (counts == "live")
    reliability = scores.reliability().query("forecaster == 'model' and cases > 40")
    assert (reliability.probability - reliability.crowded).abs().max() < 0.12


def without_covariates(model):
    parts = prepared(model).parts
    profile = type(parts.profile)(**{name: tensor.clone() for name, tensor in parts.profile.stored.items()})
    profile.slopes.zero_()
    profile.variance[0] = profile.variance[1]
    return RouteModel(ModelParts(parts.line, parts.config, parts.pace, profile)), profile


def test_samples_given_a_count_are_the_dense_gaussian_conditional(fitted, records, device):
    model, profile = without_covariates(fitted)
    deviation = (profile.spread * profile.variance[1].sqrt()).numpy()
    covariance = profile.correlation.numpy() * deviation * deviation[:, None]
    rows, at = on_the_road(records)
    model.to(device)
    free = roots_of(model.forecast(rows.assign(departure_load=np.nan), at, samples=20_000))[0][:, 2:]
    np.testing.assert_allclose(np.cov(free.T), covariance[2:, 2:], atol=0.01)

    def given(load):
        rows.loc[(rows.trip_id_performed == "T30") & (rows.stop_id == "S1"), "departure_load"] = load
        return roots_of(model.forecast(rows, at, samples=20_000))[0][:, 2:]

    low, high = given(16 - 3 / 8), given(36 - 3 / 8)
    slope = covariance[2:, 1] / covariance[1, 1]
    np.testing.assert_allclose(high.mean(0) - low.mean(0), 2 * slope, atol=0.01)
    np.testing.assert_allclose(np.cov(high.T), covariance[2:, 2:] - np.outer(slope, covariance[1, 2:]), atol=0.01)


def test_samples_given_a_status_are_those_of_the_free_ones_that_fit_it(fitted, records):
    """Rejection sampling is the reference. With 40 places, standing room only is from 20 to 32 riders."""
    model = without_covariates(fitted)[0]
    model._config = model.config.replace(data={"capacity": 40})
    rows = on_the_road(records)[0].assign(departure_load=np.nan)
    free = roots_of(model.forecast(rows, on_the_road(records, stop="S0")[1], samples=40_000))[0]
    kept = free[(free[:, 1] ** 2 - 3 / 8 > 20) & (free[:, 1] ** 2 - 3 / 8 <= 32), 2]
    rows.loc[(rows.trip_id_performed == "T30") & (rows.stop_id == "S1"), "departure_load"] = 3
    rows["load_unit"] = "occupancy levels"
    given = roots_of(model.forecast(rows, on_the_road(records)[1], samples=8000))[0]
    assert stats.ks_2samp(kept, given[:, 2]).statistic < 0.03
    assert stats.ks_2samp(free[:, 2], given[:, 2]).statistic > 0.08


def test_a_sample_in_which_a_bus_falls_behind_is_one_in_which_it_is_fuller(fitted, records):
    """With the same noise, a model with the gap's slope and one with none differ by each sample's own gaps."""
    rows, at = on_the_road(records, "T29", "S2")
    planned = {"T98": at + pd.Timedelta("1min"), "T99": at + pd.Timedelta("4min")}
    (plain, _), (by_gap, profile) = without_covariates(fitted), without_covariates(fitted)
    profile.slopes[0] = 2
    forecasts = [
        model.forecast(rows[rows.trip_id_performed < "T30"], at, samples=500, planned=planned, seed=1)
        for model in (plain, by_gap)
    ]
    (without, seconds), (roots, _) = (roots_of(each, "T99") for each in forecasts)
    root_gaps = np.sqrt(seconds - roots_of(forecasts[0], "T98")[1])[:, :4].mean(axis=1)
    line = stats.linregress(root_gaps, (roots - without)[:, 3])
    assert line.rvalue > 0.999
    assert line.slope == pytest.approx(2 * profile.spread[3].item() / 20.8, rel=0.05)


def test_the_blend_with_the_var_keeps_the_profiles_order_of_samples():
    modelled, profiled = torch.tensor([[[9.0, 1, 5]], [[2, 6, 4]]])
    assert blend_loads(modelled, profiled, np.array([0.5])).tolist() == [[1.5, 7.5, 4.5]]


def test_a_wild_report_at_a_quiet_stop_is_not_magnified(records):
    quiet = records.departure_load.where(records.stop_id != "S1", records.departure_load / 100)
    model = torchmsvar.fit(records.assign(departure_load=quiet), SMALL, until="2025-03-07")
    rows, at = on_the_road(records)
    frame = model.forecast(rows, at).to_frame().query("trip_id_performed == 'T30'")
    assert frame.load_q50.max() < 100
    assert set(frame.load_unit) == {"passengers"}


def test_one_day_is_enough_and_four_runs_are_not(fitted, records):
    trips = recorded_trips(fitted, records[records.service_date == "2025-03-03"], Faults())[1]
    profile = learn_profile(trips, torch.zeros(()))
    assert all(table.isfinite().all() for table in profile.buffers())
    assert 0.4 < profile.spread.mean() < 1.2
    assert not learn_profile(trips[:4], torch.zeros(())).is_fitted
