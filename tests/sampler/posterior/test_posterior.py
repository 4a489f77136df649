"""What a user does with a posterior of their own series."""

import copy

import numpy as np
import pytest
import torch
from scipy import special
from statsmodels.tsa.vector_ar.var_model import VARProcess

import torchmsvar
from tests.support import TRUTH, two_regimes
from torchmsvar import InputError, Posterior, sample_posterior
from torchmsvar.distributions import MarkovSwitchingVAR
from torchmsvar.sampler.posterior.stored import Stored

PLAIN = torchmsvar.Config.load("paper", sampler={"collapsed": False, "switching": "free"})
SHORT = {"config": PLAIN, "states": 2, "chains": 2, "warmup": 10, "draws": 5}


@pytest.fixture(scope="module")
def given():
    generator = torch.Generator().manual_seed(0)
    x, w = torch.randn(2, 8, 60, 1, generator=generator).double()
    return {"covariates": 4 + 2 * x, "transition_covariates": 1 + 3 * w}


@pytest.fixture(scope="module")
def y():
    torch.manual_seed(0)
    return two_regimes().double()


@pytest.fixture(scope="module")
def full(y, given):
    """With every option."""
    return sample_posterior(y, lags=2, errors="student", **given, **SHORT)


@pytest.fixture(scope="module")
def plain(y):
    return sample_posterior(y.float(), **SHORT)


def test_a_forecast_keeps_what_is_known_and_adds_the_steps(plain, y):
    values = y[:3, :7].float().clone()
    values[0, 2, 1] = values[1, 5:] = torch.nan
    before = torch.get_rng_state()
    drawn = plain.forecast(values, steps=4, samples=33)
    assert (drawn.shape, drawn.dtype) == ((33, 3, 11, 2), torch.float32)
    assert torch.equal(before, torch.get_rng_state())
    known = ~values.isnan()
    assert (drawn[:, :, :7][:, known] == values[known]).all()
    assert (drawn[:, :, :7][:, ~known].std(0) > 0).all()
    assert (drawn[:, :, 7:].std(0) > 0).all()
    assert torch.equal(drawn, plain.forecast(values.numpy(), 4, 33))
    assert not torch.equal(drawn, plain.forecast(values, 4, 33, seed=None))
    assert plain.forecast(values[:, :1]).shape == (500, 3, 2, 2)


def test_the_steps_to_come_are_as_the_distribution_samples_them(full, y, given):
    drawn = full.forecast(y[:1, :2], 3, 40_000, **{name: each[:1, :5] for name, each in given.items()})[:, 0, 2:]
    expected = as_distribution(full, y[0, :2], given, 0, 3).sample((4000,)).flatten(0, 2)
    levels = torch.tensor([0.05, 0.5, 0.95]).double()
    below = (drawn <= expected.quantile(levels, 0)[:, None]).double().mean(1)
    torch.testing.assert_close(below, levels[:, None, None].expand_as(below), atol=0.012, rtol=0)


def as_distribution(posterior, first, given, sequence, steps):
    names = ("coef", "intercept", "covariance", "initial", "covariate_coef", "df", "transition_coef")
    parameters = {name: getattr(posterior, name) for name in names}
    inputs = {name: each[sequence, 2 : 2 + steps] for name, each in given.items()}
    return MarkovSwitchingVAR(posterior.transition_at([0.0]), first=first, steps=steps, **parameters, **inputs)


def test_the_parameters_mean_what_they_do_in_the_distribution(full, y, given):
    by_sequence = torch.stack([as_distribution(full, y[n, :2], given, n, 58).log_prob(y[n, 2:]) for n in range(8)])
    units = 8 * 58 * y.flatten(0, 1).std(0, correction=0).log().sum()
    # A sweep's likelihood is traced before its degrees of freedom are drawn, so only a Gaussian fit's can be compared.
    gaussian = sample_posterior(y, lags=2, **given, **SHORT)
    traced = sum(as_distribution(gaussian, y[n, :2], given, n, 58).log_prob(y[n, 2:]) for n in range(8)) + units
    torch.testing.assert_close(gaussian.log_likelihood[:, -5:], traced)
    torch.testing.assert_close(full.log_score(y, draws=1, **given).sum(1), by_sequence[:, 1, 0])


def test_a_log_score_is_that_of_the_mean_density(full, y, given):
    by_draw = as_distribution(full, y[0, :2], given, 0, 1).log_prob(y[0, 2:3])
    assert full.log_score(y, **given)[0, 2].item() == pytest.approx(special.logsumexp(by_draw, b=1 / 10))


@pytest.mark.slow
def test_a_long_sequence_with_holes_gets_calibrated_samples():
    y = two_regimes(30, 150)
    posterior = sample_posterior(y[:20], **SHORT | {"warmup": 40})
    hidden = torch.rand(y[20:].shape) < 0.3
    hidden[:, 60:72] = True
    drawn = posterior.forecast(y[20:].masked_fill(hidden, torch.nan), 0, 100, particles=16)
    ranks = (drawn < y[20:]).float().mean(0)[hidden]
    assert ((ranks > 0.05) & (ranks < 0.95)).float().mean().item() == pytest.approx(0.89, abs=0.035)
    assert (drawn.mean(0) - y[20:])[hidden].std() < 0.75 * (y.mean((0, 1)) - y[20:])[hidden].std()


def test_an_explosive_regime_does_not_spoil_a_long_hole(plain, y):
    explosive = copy.deepcopy(plain)
    Stored.of(explosive).emission[:, :, 1, :, 1:3] = -torch.tensor([[4.0, 3.0], [2.0, 5.0]])
    explosive.transition[:, :, 1] = torch.tensor([0.01, 0.99])
    values = y[:2].index_fill(1, torch.arange(3, 55), torch.nan)
    drawn = explosive.forecast(values, 0, 50)
    assert drawn.isfinite().all()
    assert drawn.median(0).values.abs().max() < 20
    assert explosive.log_score(values).isfinite().all()


@pytest.mark.parametrize("orthogonal", [True, False])
def test_impulse_responses_match_statsmodels(full, orthogonal):
    found = full.impulse_responses(6, orthogonal=orthogonal)
    assert found.shape == (2, 5, 2, 7, 2, 2)
    for regime in range(2):
        coef, covariance = full.coef[1, 3, regime].numpy(), full.covariance[1, 3, regime].numpy()
        process = VARProcess(np.stack(np.split(coef, 2, axis=1)), None, covariance)
        np.testing.assert_allclose(found[1, 3, regime], (process.orth_ma_rep if orthogonal else process.ma_rep)(6))


def test_a_saved_posterior_opens_whole(full, y, given, tmp_path, files):
    full.save(path := tmp_path / "posterior.safetensors")
    loaded = Posterior.load(path)
    torch.testing.assert_close(loaded.state_dict(), full.state_dict(), atol=0, rtol=0, equal_nan=True)
    assert torch.equal(loaded.forecast(y[:, :59], 1, 5, **given), full.forecast(y[:, :59], 1, 5, **given))
    with pytest.raises(InputError, match=r"It is a posterior, which `torchmsvar.Posterior.load` opens"):
        torchmsvar.load(path)
    with pytest.raises(InputError, match=r"It is a model, which `torchmsvar.load` opens"):
        Posterior.load(files / "route.safetensors")
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        Posterior.load(path)


def test_one_that_is_kept_in_closed_form_forecasts_too(visits):
    config = torchmsvar.Config.load(model={"calendar": False, "recent": False, "timetable": False})
    posterior = torchmsvar.fit(visits, config, states=1, chains=1, warmup=1, draws=4).posterior
    assert posterior.diagnostics.stored_draws is None
    dim, count = posterior.covariate_coef.shape[-2:]
    drawn = posterior.forecast(torch.zeros(1, 1, dim), samples=4000, covariates=torch.zeros(1, 2, count))[:, 0, 1]
    torch.testing.assert_close(drawn.mean(0), posterior.intercept.mean((0, 1, 2)), atol=0.07, rtol=0)


def test_both_options_are_off_unless_asked_for(plain, full):
    assert (plain.df, plain.transition_coef.shape[-1]) == (None, 0)
    assert {"df", "transition_coef"} & set(plain.to_arviz().posterior) == set()
    assert full.to_arviz().posterior["transition_coef"].dims[2:] == ("regime", "next_regime", "transition_covariate")


@pytest.mark.slow
@pytest.mark.parametrize("config", ["paper", "default"])
def test_heavy_tails_and_the_drivers_of_transitions_are_recovered_through_holes(config):
    drivers = 10 + 4 * torch.randn(30, 150, 1)
    slopes, df = torch.tensor([[0.0, 0.4], [-0.2, 0.0]])[..., None], torch.tensor([3.0, 12.0])
    truth = MarkovSwitchingVAR(
        **TRUTH, first=torch.zeros(2), steps=150, df=df, transition_covariates=drivers - 10, transition_coef=slopes
    )
    y = truth.sample().masked_fill(torch.rand(30, 150, 2) < 0.05, torch.nan)
    states = {"paper": 2, "default": None}[config]
    posterior = sample_posterior(
        y, config=config, states=states, chains=2, warmup=80, draws=60, errors="student", transition_covariates=drivers
    )
    for name, expected in TRUTH.items():
        torch.testing.assert_close(getattr(posterior, name).mean((0, 1)), expected, atol=0.12, rtol=0.08)
    torch.testing.assert_close(posterior.transition_coef.mean((0, 1)), slopes, atol=0.06, rtol=0)
    torch.testing.assert_close(1 / posterior.df.mean((0, 1)), 1 / df, atol=0.06, rtol=0)


@pytest.mark.slow
def test_heavy_tails_alone_are_not_taken_for_a_second_regime():
    y = torch.distributions.StudentT(3.0).sample((10, 200, 1))
    short = {"chains": 2, "warmup": 20, "draws": 20}
    assert sample_posterior(y, **short).initial.shape[-1] > 1
    posterior = sample_posterior(y, errors="student", **short)
    assert posterior.initial.shape[-1] == 1
    assert posterior.df.mean().item() == pytest.approx(3, abs=0.6)
    assert posterior.covariance.mean().item() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": torch.zeros(1, 1, 5, 2)}, r"Give \[step, column\] or"),
        ({"values": torch.zeros(1, 5, 3)}, "3 columns, and the fit had 2"),
        ({"values": torch.full((1, 5, 2), torch.inf)}, r"infinite at \[0, 0, 0\]"),
        ({"values": torch.zeros(1, 1, 2)}, "needs more than 2"),
        ({"covariates": None}, r"had 1 covariates, and 0 were given. Give them as \[1, 6, 1\]"),
        ({"covariates": torch.zeros(1, 5, 1)}, r"must be \[1, 6, covariate\]"),
        ({"transition_covariates": torch.full((1, 6, 1), torch.nan)}, r"not finite at \[0, 2, 0\]"),
        ({"period": torch.ones(1, 6)}, "was not in the fit"),
        ({"steps": -1}, "steps cannot be -1"),
        ({"samples": 2.5}, "samples cannot be 2.5"),
        ({"draws": 0}, "draws cannot be 0"),
    ],
)
def test_bad_arguments_are_named(full, arguments, message):
    sound = {"values": torch.zeros(1, 5, 2)} | dict.fromkeys(
        ["covariates", "transition_covariates"], torch.zeros(1, 6, 1)
    )
    with pytest.raises(InputError, match=message):
        full.forecast(**sound | arguments)


def test_what_cannot_be_combined_is_refused(y, given, visits):
    with pytest.raises(InputError, match="no transitions for transition_covariates"):
        sample_posterior(y, config="bgmm-j", **given)
    with pytest.raises(InputError, match=r"Leave out sampler.errors"):
        torchmsvar.fit(visits, torchmsvar.Config.load(sampler={"errors": "student"}))
