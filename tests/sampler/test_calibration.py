"""The default posterior's 90 % intervals, on a few of the models that scripts/benchmark_calibration.py counts."""

import numpy as np
import pytest
from statsmodels.tsa.ar_model import AutoReg

import torchmsvar
from scripts.benchmark_calibration import Family, Truth, coverage
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.jobs.fit import Execution, fit_series
from torchmsvar.sampler.settings import SamplerSettings

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "family",
    [
        Family(100, 3, 20, covariates=1, raw_units=True),
        Family(200, 4, 6, states=2),
        pytest.param(Family(15, 3, 50), marks=SLOW),
        pytest.param(Family(150, 20, 8), marks=SLOW),
        pytest.param(Family(300, 1, 25, states=2, apart=4.0, differ=False), marks=SLOW),
    ],
    ids=str,
)
def test_intervals_hold_the_truth_about_nine_times_in_ten(family):
    """Each share is within 85 to 95 %, but for two and a half of its standard errors, and never far below."""
    table = coverage(family, family.fits).drop(columns="converged").dropna(axis=1)
    if family.steps == 15:  # These bands are wider than they need be, as docs/series.md says.
        assert 0.9 < table.pop("responses").mean() < 0.99
    assert ((table.mean() - 0.9).abs() < 0.05 + 2.5 * table.sem()).all()
    assert table.mean().min() > 0.7


def test_a_steep_trends_posterior_is_that_of_least_squares():
    y = (30 + np.random.default_rng(0).normal(size=500)).cumsum()
    posterior, expected = torchmsvar.sample_posterior(y, states=1), AutoReg(y, 1).fit()
    assert posterior.covariance.mean().item() == pytest.approx(expected.sigma2, rel=0.05)
    assert posterior.coef.std().item() == pytest.approx(expected.bse[1], rel=0.15)


def test_a_routes_closed_form_is_as_honest():
    held, errors = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        truth = Truth.draw(Family(200, 12, 1), rng)
        y = truth.simulate(np.zeros((1, 12)), np.zeros(1, int), np.zeros((200, 0)), False, rng)[0]
        y[rng.random(y.shape) < 0.03] = np.nan
        how = Execution(0, torchmsvar.devices.pick_device("cpu"))
        posterior = fit_series(make_series(y), SamplerSettings(states=1), how, {}, is_route=True)
        assert posterior.diagnostics.stored_draws is None
        coef, variance = posterior.coef.flatten(0, 2).numpy(), posterior.covariance.flatten(0, 2).diagonal(0, 1, 2)
        low, high = np.quantile(coef, [0.05, 0.95], axis=0)
        held.append((low < truth.coef[0]) & (truth.coef[0] < high))
        errors.append((variance.mean(0).numpy() - (truth.scale_tril[0] ** 2).sum(1)) / variance.std(0).numpy())
    # The quantiles of 100 exact draws would hold 88 %. The own lags are 144 trials, with a standard error of 3 %.
    assert 0.84 < np.mean(held) < 0.93
    assert 0.77 < np.mean(held, 0).diagonal().mean() < 0.97
    assert 0.8 < np.sqrt(np.square(errors).mean()) < 1.3
