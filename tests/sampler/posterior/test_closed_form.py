"""A posterior of one regime that is kept whole, beside the Gibbs sampler's own draws of it."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchmsvar
from tests.support import AT, LAST_TRAINING_DAY
from torchmsvar.conditioning.gaussian import Gaussian
from torchmsvar.conditioning.padding import Padding
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.jobs.fit import Execution, fit_series
from torchmsvar.sampler.posterior.stored import Stored
from torchmsvar.sampler.settings import SamplerSettings


def fitted(closed, holes=0.0, **settings):
    y = np.random.default_rng(0).normal(size=(2, 15, 3)).cumsum(1)
    y[np.random.default_rng(1).random(y.shape) < holes] = np.nan
    sampler = SamplerSettings(states=1, chains=20, warmup=10, draws=100, early_stop=False, **settings)
    return fit_series(make_series(y), sampler, Execution(0, torch.device("cpu")), {}, is_route=closed)


def test_its_draws_are_like_the_samplers():
    whole, drawn = fitted(True, prior="paper"), fitted(False, prior="paper")
    assert Stored.of(whole).emission.numel() == 0
    for name in ("coef", "intercept", "covariance"):
        ours, theirs = (getattr(each, name).flatten(0, 1).flatten(1) for each in (whole, drawn))
        np.testing.assert_allclose((ours.mean(0) - theirs.mean(0)) / theirs.std(0), 0, atol=0.15)
        np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.15)


def test_under_the_pooled_prior_each_equation_is_a_textbook_ridge_regression():
    form = Stored.of(fitted(True)).closed_form
    rows = make_series(np.random.default_rng(0).normal(size=(2, 15, 3)).cumsum(1)).packed().rows.numpy()
    drawn = form.draw(torch.Size([40_000]), 3)[:, -1].numpy()
    mean, x = form.mean[-1].numpy(), rows[:, :-1]
    spread = np.linalg.inv(x.T @ x * mean[-1] ** 2 + np.diag(form.prior_sd[-1, :-1].numpy() ** -2.0))
    freedom = len(x) - np.trace(spread @ x.T @ x) * mean[-1] ** 2
    noise = freedom / len(x) / mean[-1] ** 2
    assert stats.kstest(drawn[:, -1] ** 2 * noise * freedom, stats.chi2(freedom).cdf).pvalue > 1e-3
    errors = (drawn[:, :-1] - drawn[:, -1:] * mean[:-1] / mean[-1]) / mean[-1]
    white = errors @ np.linalg.inv(np.linalg.cholesky(spread)).T
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(6), atol=0.03)


def test_draws_are_kept_where_the_holes_matter():
    assert fitted(True, holes=0.2, prior="paper").diagnostics.stored_draws == 2000


@pytest.mark.parametrize("closed", [True, False])
def test_a_forecast_has_the_mean_and_covariance_of_the_posterior_predictive(closed):
    """That is Student's t, here from the textbook's formulae."""
    rows = make_series(np.random.default_rng(0).normal(size=(2, 15, 3)).cumsum(1)).packed().rows.numpy()
    x, y, new = rows[:, :4], rows[:, 4:], np.array([1.0, 3.0, -2.0, 2.5])
    spread = np.linalg.inv(x.T @ x + np.diag([2, 1, 1, 1]))
    coef = y.T @ x @ spread
    covariance = stats.invwishart(5 + len(y), np.eye(3) + y.T @ y - coef @ x.T @ y).mean() * (1 + new @ spread @ new)

    law = Gaussian.of(fitted(closed, prior="paper"), Padding(torch.zeros(0, dtype=torch.bool), 3), torch.float64)
    emission, doubt = law.emission[0].numpy(), law.coef_covariance[0].numpy()
    colour = np.linalg.inv(emission[:, 4:])
    tolerance = 1e-4 if closed else 0.04
    assert new @ spread @ new > 0.5
    np.testing.assert_allclose(-colour @ emission[:, :4] @ new, coef @ new, atol=tolerance)
    np.testing.assert_allclose(
        colour @ colour.T * (1 + new @ doubt @ new), covariance, atol=tolerance * covariance.max()
    )


def test_a_long_route_keeps_all_of_its_posterior_in_a_small_file(tmp_path):
    visits = torchmsvar.simulate(days=5, stops=50, headway_minutes=20)
    long = torchmsvar.fit(visits, torchmsvar.Config.load(forecast={"model_share": 1}), until=LAST_TRAINING_DAY)
    long.save(tmp_path / "route")
    opened = torchmsvar.load(tmp_path / "route")
    of_profile = sum(each.nbytes for name, each in long.state_dict().items() if name.startswith("_profile."))
    assert (tmp_path / "route").stat().st_size - of_profile < 1.2e6
    assert of_profile < 0.2e6
    assert opened.posterior.coef.shape[:3] == (4, 25, 1)
    assert torch.equal(opened.posterior.coef, long.posterior.coef)
    assert opened.forecast(visits, AT).to_frame().equals(long.forecast(visits, AT).to_frame())
    assert "stored in closed form" in opened.summary()


def test_the_ess_that_is_shown_counts_only_the_draws_that_were_kept():
    posterior = fitted(False, prior="paper", storage_mb=0.005)
    found = posterior.diagnostics
    assert found.ess_stored == found.stored_draws == posterior.coef.shape[:2].numel() < found.ess_forecast / 10
    assert f"ESS {found.stored_draws} in the draws kept" in str(found)


def test_a_closed_form_stops_at_the_first_look_that_has_converged_and_resumes_to_the_same_end(tmp_path, monkeypatch):
    visits = torchmsvar.simulate(days=3, stops=6).drop(index=[20, 33, 71])
    monkeypatch.setattr("torchmsvar.sampler.jobs.fit.has_converged", lambda probes: probes.shape[1] > 40)
    whole = torchmsvar.fit(visits, states=1).posterior
    assert (whole.log_likelihood.shape[1], whole.diagnostics.ending) == (10 + 48, "converged")

    def fail_between_looks(record):
        if record.sweep == 10 + 40:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        torchmsvar.fit(visits, states=1, checkpoint=tmp_path, callback=fail_between_looks)
    records = []
    resumed = torchmsvar.fit(visits, states=1, checkpoint=tmp_path, resume=True, callback=records.append).posterior
    assert records[0].sweep > 10 + 36
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0, equal_nan=True)
