"""Series as people hold them, and the names and dates that carry through."""

import arviz
import numpy as np
import pandas as pd
import pytest
import torch

from torchmsvar import InputError, Posterior, report, sample_posterior
from torchmsvar.report.style import render

SHORT = {"states": 2, "chains": 2, "warmup": 6, "draws": 20}
QUARTERS = pd.period_range("1990Q1", periods=64, freq="Q")
RNG = np.random.default_rng(0)
OIL = pd.DataFrame({"oil": RNG.normal(size=64), "war": RNG.random(64) < 0.3}, QUARTERS)
FRAME = pd.DataFrame({"growth": RNG.normal(size=60) + 3 * OIL["oil"][:60], "$rate$": RNG.normal(50, 5, 60)})


@pytest.fixture(scope="module")
def named():
    return sample_posterior(FRAME.mask(FRAME > 58), covariates=OIL[:60], lags=2, **SHORT)


@pytest.fixture(scope="module")
def plain():
    return sample_posterior(FRAME, **SHORT)


@pytest.mark.parametrize(
    "given", [FRAME.to_numpy(), FRAME.to_numpy()[None], [FRAME], FRAME.convert_dtypes(), FRAME.astype(object)]
)
def test_every_form_of_one_sequence_gives_the_same_fit(plain, given):
    assert torch.equal(sample_posterior(given, **SHORT).coef, plain.coef)
    assert torch.equal(plain.log_score(given), plain.log_score(FRAME))


def test_a_series_and_a_vector_are_one_column():
    fits = [sample_posterior(y, **SHORT) for y in (FRAME["growth"], FRAME["growth"].to_numpy(), FRAME[["growth"]])]
    assert all(torch.equal(fit.coef, fits[0].coef) for fit in fits)
    assert fits[0].forecast_table()["value"].tolist() == ["growth"]


def test_a_list_of_unequal_lengths_is_as_if_padded_and_columns_are_matched_by_name():
    y, x = np.zeros((2, 40, 2)), np.zeros((2, 40, 2))
    y[0], y[1, :20], x[0], x[1, :20] = FRAME[:40], FRAME[40:], OIL[:40], OIL[40:60]
    padded = sample_posterior(y, [40, 20], covariates=x, **SHORT)
    parts = [FRAME[:40], FRAME[40:].iloc[:, ::-1]]
    listed = sample_posterior(parts, covariates=[OIL[:40], OIL[40:60]], **SHORT)
    assert torch.equal(listed.covariate_coef, padded.covariate_coef)

    table = listed.forecast_table(parts, 2, covariates=[OIL[:42], OIL[40:62].iloc[:, ::-1]], samples=4000)
    assert table["step"].tolist() == QUARTERS[[40, 41, 60, 61]].repeat(2).tolist()
    growth = table[table["value"] == "growth"]
    np.testing.assert_allclose(growth["mean"], 3 * OIL["oil"].iloc[[40, 41, 60, 61]], atol=1.2)
    assert listed.to_arviz().log_likelihood["step"].to_numpy()[[0, -1]].tolist() == ["0: 1990Q2", "1: 2004Q4"]


def test_the_summary_has_the_names_and_the_draws_figures(named):
    table = named.summary()
    row, draws = table.loc[0, "coef", "growth, $rate$[-2]"], named.coef[:, :, 0, 0, 3].numpy()
    expected = [draws.mean(), draws.std(ddof=1), np.quantile(draws, 0.05), arviz.rhat(draws)]
    np.testing.assert_allclose(row[["mean", "sd", "q05", "rhat"]].astype(float), expected, rtol=1e-3)
    assert table.loc[(0, "covariate_coef", "growth, oil"), "mean"] == pytest.approx(3, abs=0.6)
    assert not table["note"].any()


def test_an_explosive_regime_is_named():
    y = RNG.normal(size=(6, 40, 1))
    for step in range(2, 40):
        y[:, step] += 0.5 * y[:, step - 1] + 0.7 * y[:, step - 2]
    posterior = sample_posterior(y, lags=2, states=1)
    row = posterior.summary().loc[0, "spectral_radius", ""]
    assert (row["note"], row["mean"]) == ("explosive", pytest.approx(np.roots([1, -0.5, -0.7]).max(), abs=0.01))
    assert "Regime 0 is explosive" in str(posterior.diagnostics)


def test_a_table_of_forecasts_has_the_holes_and_the_next_dates(named):
    table = named.forecast_table(steps=4, covariates=OIL, quantiles=[0.025, 0.5])
    assert table.columns.tolist() == ["sequence", "step", "ahead", "value", "mean", "sd", "q2.5", "q50"]
    assert table["step"][table["ahead"] < 1].tolist() == FRAME.index[FRAME["$rate$"] > 58].tolist()
    assert table.iloc[-1, :4].tolist() == [0, QUARTERS[-1], 4, "$rate$"]
    samples = named.forecast(FRAME.mask(FRAME > 58), 4, covariates=OIL)
    assert table["mean"].iloc[-1] == pytest.approx(samples[:, 0, -1, 1].mean().item())


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.date_range("2025-03-24", periods=5, freq="B"), pd.Timestamp("2025-03-31")),
        (pd.to_datetime(["2025-01-31", "2025-02-28", "2025-03-31"]), pd.Timestamp("2025-04-30")),
        (pd.date_range("2025-03-28", periods=3, tz="Europe/Paris"), pd.Timestamp("2025-03-31", tz="Europe/Paris")),
        (pd.Index([1990, 1995, 2000]), 2005),
        (pd.to_datetime(["2025-01-01", "2025-01-02", "2025-01-09"]), None),
        (pd.Index(["a", "b", "c"]), None),
    ],
)
def test_regular_labels_are_carried_on_and_others_are_not_made_up(plain, index, following):
    step = plain.forecast_table(FRAME[: len(index)].set_axis(index), samples=2)["step"][0]
    assert pd.isna(step) if following is None else step == following


def test_arviz_gets_the_log_likelihood_of_each_dated_step(plain):
    exported = plain.to_arviz()
    by_step = exported.log_likelihood["y"]
    assert (by_step["step"][0], exported.posterior["value"][0]) == ("1990Q2", "growth")
    y = torch.tensor(FRAME.to_numpy())
    np.testing.assert_allclose(by_step.sum("step"), plain.distribution(y[:1], 59).log_prob(y[1:]))
    with pytest.warns() as _:  # So few draws are not enough for its diagnostics.
        assert arviz.loo(exported).iloc[0] == pytest.approx(plain.log_score(FRAME).sum().item(), abs=15)


def test_names_and_dates_outlast_a_file_and_a_state_dict(named, tmp_path):
    named.save(tmp_path / "posterior")
    host = torch.nn.ModuleDict({"own": Posterior(), "other": torch.nn.Linear(1, 1)})
    host.load_state_dict(torch.nn.ModuleDict({"own": named, "other": torch.nn.Linear(1, 1)}).state_dict())
    for restored in (Posterior.load(tmp_path / "posterior"), host["own"]):
        pd.testing.assert_frame_equal(*(each.forecast_table(covariates=OIL[:61]) for each in (restored, named)))


def test_the_figures_draw_the_posteriors_own_numbers(named, plain):
    history, fan = report.regime_history(named), report.forecast_fan(plain, steps=3, names=["growth"])
    responses = report.impulse_responses(named, 5, regime=1)
    np.testing.assert_allclose(history.axes[0].lines[0].get_ydata(), FRAME["growth"])
    assert history.axes[0].lines[0].get_xdata()[0] == np.datetime64("1990-01-01")
    np.testing.assert_allclose(fan.axes[0].lines[0].get_ydata()[-3:], plain.forecast_table(steps=3)["q50"][::2])
    expected = np.median(named.impulse_responses(5)[:, :, 1, :, 0, 1].flatten(0, 1), axis=0)
    np.testing.assert_allclose(responses.axes[1].lines[1].get_ydata(), expected)
    assert all(render(figure) for figure in (history, fan, responses))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": FRAME.reset_index()}, "Column 'index' of y is not numbers"),
        ({"y": FRAME[::-1]}, "dates of y do not rise"),
        ({"y": FRAME.set_axis(["a", "a"], axis=1)}, "two columns named 'a'"),
        ({"y": [FRAME, FRAME.add_prefix("x")]}, r"y\[1\] has the columns"),
        ({"y": [FRAME.to_numpy(), FRAME.to_numpy()[:, :1]]}, "the same columns"),
        ({"y": list(FRAME.to_numpy())}, "could be steps or sequences"),
        ({"y": FRAME, "covariates": OIL[1:61]}, "index of covariates differs"),
        ({"y": [FRAME[:9], FRAME], "covariates": [OIL[:5], OIL[:60]]}, "a row for each step"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        sample_posterior(**arguments)
