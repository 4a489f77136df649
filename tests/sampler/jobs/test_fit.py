import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchmsvar
from tests.support import TRUTH, two_regimes
from torchmsvar import InputError, SamplingError, sample_posterior
from torchmsvar.distributions import MarkovSwitchingVAR
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.jobs.budget import plan_budget, split_chains, with_sizes
from torchmsvar.sampler.jobs.tuning import fit_pooled
from torchmsvar.sampler.posterior.labels import align_labels
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs

SHORT = {"states": 2, "chains": 2, "warmup": 5, "draws": 8}
BOTH = pytest.mark.parametrize("config", ["paper", "default"])


def same(first, second):
    return all(
        torch.equal(a.nan_to_num(), b.nan_to_num())
        for a, b in zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    )


def assert_recovered(posterior, tolerance):
    for name, truth in TRUTH.items():
        torch.testing.assert_close(
            getattr(posterior, name).mean((0, 1)).cpu().float(), truth, atol=tolerance, rtol=0.05
        )


@pytest.mark.slow
@BOTH
def test_known_parameters_are_recovered(config, device, dtype):
    y = two_regimes(40, 100).to(device, dtype)
    posterior = sample_posterior(y, config=config, states=2, chains=2, warmup=60, draws=40)
    assert (posterior.coef.shape, posterior.coef.dtype) == ((2, 40, 2, 2, 2), dtype)
    assert_recovered(posterior, 0.12)


@pytest.mark.slow
@BOTH
def test_parameters_are_recovered_with_a_fifth_of_the_values_missing(config, device):
    y = two_regimes(40, 100)
    y[torch.rand(y.shape) < 0.2] = torch.nan
    assert_recovered(sample_posterior(y.to(device), config=config, states=2, chains=2, warmup=100, draws=40), 0.17)


def test_the_number_of_regimes_comes_from_the_data_whatever_the_seed():
    short = {"chains": 2, "warmup": 20, "draws": 10}
    found = sample_posterior(two_regimes(20, 30), **short).diagnostics
    (gain, error), (further, _) = found.regime_gains
    assert (found.regimes, gain > 5 * error, further < 4) == (2, True, True)
    assert "Regimes chosen: 2." in str(found)
    noise = torch.randn(20, 30, 2)
    first, second = (sample_posterior(noise, seed=seed, **short).diagnostics for seed in (0, 1))
    assert (first.regimes, first.regime_gains) == (1, second.regime_gains)


def test_between_stages_a_chain_in_a_local_mode_starts_again_from_the_best(monkeypatch):
    start = gibbs.init

    def with_one_regime_in_chain_0(*arguments, **options):
        state = start(*arguments, **options)
        state.regimes[0] = 0
        return state

    monkeypatch.setattr(gibbs, "init", with_one_regime_in_chain_0)
    config = torchmsvar.Config.load(sampler={"collapsed": False, "concentration": 1e-4})
    posterior = sample_posterior(two_regimes(), config=config, states=2)
    before, after = (posterior.log_likelihood[:, sweeps].mean(1) for sweeps in (slice(80, 100), slice(110, None)))
    assert before[0] < before[1] - 100
    assert after.max() - after.min() < 5
    assert posterior.diagnostics.ending == "converged"


def test_covariate_coefficients_are_in_the_users_units():
    x = 50 + 10 * torch.randn(4, 300, 1)
    posterior = sample_posterior(7 + 0.3 * x + 0.1 * torch.randn(4, 300, 1), covariates=x, **SHORT | {"states": 1})
    assert posterior.covariate_coef.mean().item() == pytest.approx(0.3, abs=0.005)
    assert posterior.intercept.mean().item() == pytest.approx(7, abs=0.3)


def test_the_pooled_regression_finds_a_faint_effect_that_many_values_share():
    y = torch.randn(6, 50, 30).double()
    for step in range(1, 50):
        y[:, step] += 0.1 * y[:, step - 1]
    series = make_series(y)
    pooled = fit_pooled(series.packed(), series.layout)[0].estimate
    lag = -pooled[:, 1:31] / pooled[:, 31:].diagonal()[:, None]
    assert (lag - 0.1 * torch.eye(30)).square().mean().sqrt() < 0.015  # Least squares would miss by 0.06.


@pytest.mark.slow
def test_chains_are_independent():
    posterior = sample_posterior(torch.randn(3, 40, 2), config="paper", states=1, chains=4, warmup=0, draws=1500)
    correlation = posterior.intercept[:, :, 0, 0].corrcoef() - torch.eye(4)
    assert correlation.abs().max() < 4 / math.sqrt(1500)


@BOTH
def test_a_seed_decides_the_fit_and_spares_the_callers_generator(config, device):
    y = two_regimes().to(device)
    before = torch.get_rng_state()
    first = sample_posterior(y, config=config, **SHORT)
    assert torch.equal(before, torch.get_rng_state())
    torch.rand(3)
    assert same(first, sample_posterior(y, config=config, callback=lambda _: torch.rand(1), **SHORT))
    assert not same(first, sample_posterior(y, config=config, seed=1, **SHORT))


def test_reduced_matmul_precision_and_autocast_do_not_change_the_fit(device):
    y, during = two_regimes().to(device), []
    plain = sample_posterior(y, config="paper", **SHORT)
    sweep = gibbs.update
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type), pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                gibbs,
                "update",
                lambda *a, **k: during.append(torch.backends.cuda.matmul.fp32_precision) or sweep(*a, **k),
            )
            assert same(plain, sample_posterior(y, config="paper", **SHORT))
        assert (set(during), torch.backends.cuda.matmul.fp32_precision) == ({"ieee"}, "tf32")
    finally:
        torch.set_float32_matmul_precision("highest")


@BOTH
def test_padding_does_not_leak(config):
    y, lengths, fits = two_regimes(3, 50), torch.tensor([1, 2, 50]), []
    for padding in (0.0, 1e30, torch.nan):
        y[torch.arange(50) >= lengths[:, None]] = padding
        fits.append(sample_posterior(y, lengths, config=config, **SHORT))
    assert same(fits[0], fits[1])
    assert same(fits[0], fits[2])


def test_the_traced_likelihood_is_the_sum_over_days_of_unequal_length(device):
    y, lengths = two_regimes(4, 50).double(), [1, 2, 50, 17]
    posterior = sample_posterior(y, lengths, config="paper", device=device, **SHORT).cpu()
    last = {name: getattr(posterior, name)[1, -1] for name in [*TRUTH, "initial"]}
    days = [
        MarkovSwitchingVAR(**last, first=d[0], steps=n - 1).log_prob(d[1:n])
        for d, n in zip(y, lengths, strict=True)
        if n > 1
    ]
    units = (sum(lengths) - len(lengths)) * posterior._scale.log().sum()
    torch.testing.assert_close(posterior.log_likelihood[1, -1], sum(days) + units)


@BOTH
@pytest.mark.parametrize("precision", ["mixed", "float32"])
def test_twin_constant_and_outlying_columns_give_a_finite_fit(config, precision, device):
    y = 10_000 + torch.randn(6, 200, 4)
    y[..., 1], y[..., 2] = y[..., 0] + 1e-3 * torch.randn(6, 200), 0
    y[0, 5, 3] += 100
    posterior = sample_posterior(
        y.to(device), config=torchmsvar.Config.load(config, sampler={"precision": precision}), **SHORT
    )
    assert all(each.isfinite().all() for each in (posterior.coef, posterior.covariance, posterior.regime_probabilities))


def test_so_do_exact_twins_in_a_long_series():
    y = torch.nn.functional.pad(torch.randn(20_000, 1).double().expand(-1, 2), (0, 1))
    assert sample_posterior(y, **SHORT).covariance.isfinite().all()


def test_an_empty_regime_draws_from_its_prior():
    y = torch.randn(1, 31, 1).double()
    posterior = sample_posterior(y, config="paper", states=40, chains=8, warmup=50, draws=100)
    always_empty = posterior.regime_probabilities.sum((0, 1)) == 0
    assert always_empty.any()
    variances = posterior.covariance[:, :, always_empty].flatten() / y.var(correction=0)
    assert variances.median().item() == pytest.approx(0.423, abs=0.04)  # The median of InverseGamma(3/2, 1/2).


def test_permuted_labels_are_aligned():
    path, labels = torch.tensor([0] * 9 + [1] * 6 + [2] * 3), torch.stack([torch.randperm(3) for _ in range(12)])
    order, membership = align_labels(labels[:, path], 3)
    assert torch.equal(order, labels)
    assert torch.equal(membership.argmax(-1), path)


@pytest.mark.filterwarnings("ignore::torchmsvar.ConvergenceWarning")
@pytest.mark.parametrize("piece_bytes", [1, 500, 2**30])
def test_every_draw_is_relabelled_whatever_the_size_of_a_piece(monkeypatch, piece_bytes):
    monkeypatch.setattr("torchmsvar.sampler.posterior.assembly.piece_bytes", lambda _: piece_bytes)
    posterior = sample_posterior(two_regimes(20), config="paper", states=2, chains=6, warmup=40, draws=11, seed=0)
    assert (posterior.intercept[:, :, 1, 0] > 3).all()
    assert not any(tensor.is_inference() for tensor in posterior.buffers())


@pytest.mark.slow
def test_chains_from_different_starts_share_labels_and_pass_the_diagnostics():
    posterior = sample_posterior(two_regimes(20), config="paper", states=2, chains=6, warmup=80, draws=200)
    assert (posterior.intercept[:, :, 1, 0] > 3).all()
    assert posterior.diagnostics.rhat_forecast < 1.05
    assert posterior.diagnostics.problems() == []


def test_chains_frozen_in_a_poor_split_are_reported():
    config = torchmsvar.Config.load("paper", sampler={"collapsed": False})
    with pytest.warns(torchmsvar.ConvergenceWarning) as caught:
        sample_posterior(separate_regimes(3, 12)[0], config=config, states=3, chains=6, warmup=80, draws=20)
    assert {str(each.message).split(":")[0] for each in caught} >= {"A chain is stuck", "The chains disagree"}
    assert caught[0].filename == __file__


def separate_regimes(states, dim):
    """The values, their regimes, and the likeliest regimes under the true parameters."""
    truth = torch.randint(states, (6, 120))
    means, spreads = 2 * torch.randn(states, dim), (0.5 * torch.randn(states, dim)).exp()
    y = means[truth] + spreads[truth] * torch.randn(6, 120, dim)
    return y, truth, torch.distributions.Normal(means, spreads).log_prob(y[:, :, None]).sum(-1).argmax(-1)


def test_in_eight_dimensions_they_are_found_as_well_as_the_true_parameters_allow():
    """These regimes overlap: even the true parameters misplace some steps. So no sampler could place every one."""
    y, truth, best = separate_regimes(4, 8)
    posterior = sample_posterior(y, config="paper", states=30, chains=2, warmup=40, draws=100)
    found, truth, best = (each[:, 1:].flatten() for each in (posterior.regime_probabilities.argmax(-1), truth, best))
    # One outlying step has a regime to itself in half of the posterior, so either label may be its likeliest.
    assert found.bincount()[:4].min() > 1
    assert (found >= 4).sum() <= 1
    placed = (found * 4 + truth).bincount(minlength=16)[:16].view(4, 4).amax(1).sum()
    assert 0.99 * (best == truth).sum() <= placed
    assert (best != truth).any()
    assert posterior.diagnostics.problems() == []


@pytest.mark.parametrize(("config", "states", "dim"), [("paper", 4, 14), ("default", 6, 30)])
def test_with_thirty_allowed_every_chain_finds_the_true_regimes_and_nothing_is_reported(config, states, dim):
    y, truth, _ = separate_regimes(states, dim)
    posterior = sample_posterior(y, config=config, states=30, chains=2, warmup=40, draws=200)
    found = posterior.regime_probabilities[:, 1:].argmax(-1).flatten()
    assert len(found.unique()) == len((found * states + truth[:, 1:].flatten()).unique()) == states
    assert posterior.diagnostics.agreement > 0.99
    assert posterior.diagnostics.moved < 0.01
    assert posterior.diagnostics.problems() == []
    assert posterior.covariance.shape[2] == 30


def test_two_lags_are_recovered_in_the_users_units_through_holes():
    coef = torch.tensor([[[0.5, 0.02, -0.3, 0.0], [0.0, 0.2, 3.0, 0.4]]])
    truth = {"coef": coef, "intercept": torch.tensor([[1.0, 5.0]]), "covariance": torch.tensor([[[1.0, 0], [0, 50]]])}
    y = MarkovSwitchingVAR(torch.ones(1, 1), **truth, first=torch.zeros(2, 2), steps=400).sample((20,))
    y[torch.rand(y.shape) < 0.1] = torch.nan
    posterior = sample_posterior(y, lags=2, states=1, chains=2, warmup=20, draws=20)
    spread = y[~y.isnan().any(-1)].std(0)
    assert ((posterior.coef.mean((0, 1)) - coef) * spread.repeat(2) / spread[:, None]).abs().max() < 0.05
    assert ((posterior.intercept.mean((0, 1)) - truth["intercept"]) / spread).abs().max() < 0.08
    assert not posterior.regime_probabilities[:, :2].any()
    assert posterior.to_arviz("ab").posterior["lagged_value"].to_numpy().tolist() == [
        "a[-1]",
        "b[-1]",
        "a[-2]",
        "b[-2]",
    ]


def test_a_sticky_prior_favours_staying():
    posterior = sample_posterior(torch.randn(1, 12, 1), config="paper", stickiness=200, **SHORT)
    assert posterior.transition.diagonal(0, -2, -1).mean() > 0.98


def test_the_default_stops_once_converged_but_runs_exactly_the_sweeps_that_are_given(tmp_path):
    y = torch.randn(4, 30, 2)
    stopped = sample_posterior(y)
    assert (stopped.moved.shape[1], stopped.diagnostics.ending) == (10 + 60, "converged")
    assert "had converged" in str(stopped.diagnostics)
    (path := tmp_path / "mine.toml").write_text('extends = "default"\n[sampler]\ndraws = 190')
    for given in ({"draws": 190}, {"config": path}, {"config": torchmsvar.Config.load(sampler={"draws": 190})}):
        exact = sample_posterior(y, states=1, chains=1, **given)
        assert (exact.moved.shape[1], exact.diagnostics.ending) == (230, "as given")


def test_the_summary_of_one_regime_says_nothing_of_regimes():
    one, two = (str(sample_posterior(two_regimes(), **SHORT | {"states": count}).diagnostics) for count in (1, 2))
    assert one.startswith("Forecasts: R-hat")
    assert [word in one for word in ("egime", "Log joint", "Proposals")] == [False] * 3
    assert [word in two for word in ("change regime", "Log joint", "Proposals")] == [True] * 3


def test_arviz_gets_named_dimensions():
    posterior = sample_posterior(two_regimes(), **SHORT)
    coef = posterior.to_arviz(["a", "b"]).posterior["coef"]
    assert coef.dims == ("chain", "draw", "regime", "value", "lagged_value")
    np.testing.assert_array_equal(coef.sel(value="a", lagged_value="b"), posterior.coef[..., 0, 1])


def test_the_callback_gets_every_sweep():
    records = []
    posterior = sample_posterior(two_regimes(), callback=records.append, **SHORT)
    assert [(record.sweep, record.warmup) for record in records] == [(n, n <= 5) for n in range(1, 14)]
    torch.testing.assert_close(records[-1].log_likelihood.float(), posterior.log_likelihood[:, -1])


def test_stored_draws_keep_to_their_budget_while_traces_keep_every_sweep():
    posterior = sample_posterior(torch.randn(2, 30, 20), config="paper", storage_mb=0.1, **SHORT | {"draws": 50})
    assert 0.08e6 < posterior._emission.nbytes < 0.1e6
    assert posterior.log_likelihood.shape == (2, 55)


def test_a_small_memory_budget_splits_the_chains_or_is_refused_at_once():
    y, groups = torch.randn(4, 50, 40), set()
    settings = SamplerSettings(prior="paper", states=20, chains=4, warmup=1, draws=1)
    whole = plan_budget(make_series(y), settings, 20, y.device).estimate_mb
    tight = torchmsvar.Config(sampler=settings.replace(memory_mb=whole - 1))
    posterior = sample_posterior(y, config=tight, callback=lambda record: groups.add(record.chains))
    assert groups == {range(2), range(2, 4)}
    assert len(posterior.log_likelihood[:, -1].unique()) == 4
    with pytest.raises(InputError, match=r"Raise sampler.memory_mb"):
        sample_posterior(y, config=torchmsvar.Config(sampler=settings.replace(memory_mb=1)), callback=pytest.fail)


def test_the_budget_grows_with_the_card_and_the_storage_with_the_chains(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=80e9))
    monkeypatch.setattr("torchmsvar.sampler.jobs.budget._free_mb", lambda _: 80e3)
    series, paper = make_series(torch.randn(15, 134, 63)), torchmsvar.Config.load("paper").sampler
    for chains in (4, 64, 256):
        budget = plan_budget(series, paper.replace(chains=chains), 30, torch.device("cuda"))
        assert (budget.chains_at_once, budget.stored_draws) == (chains, 16)
    assert plan_budget(series, paper.replace(chains=64), 30, torch.device("cpu")).stored_draws == 16


def test_a_resumed_fit_keeps_the_sizes_that_it_had_on_another_card():
    stored = {"sampler.memory_mb": 40_000, "sampler.storage_mb": 7}
    sized = with_sizes(SamplerSettings(), torch.device("cpu"), stored)
    assert (sized.memory_mb, sized.storage_mb) == (40_000, 7)


@pytest.mark.parametrize(("chains", "at_once", "ranks"), [(4, 4, 1), (4, 4, 2), (5, 2, 2), (1, 1, 3), (7, 3, 1)])
def test_every_chain_is_in_one_group_that_fits(chains, at_once, ranks):
    groups = split_chains(chains, at_once, ranks)
    assert [chain for group in groups for chain in group] == list(range(chains))
    assert max(map(len, groups)) <= at_once
    assert len(groups) >= min(chains, ranks)


def test_a_numerical_failure_is_an_error_that_names_the_sweep(monkeypatch):
    real = gibbs.log_likelihood
    factors = iter([1.0, torch.nan] + [1.0] * 99)
    monkeypatch.setattr(gibbs, "log_likelihood", lambda *arguments: real(*arguments) * next(factors))
    with pytest.raises(SamplingError, match="Chain 1 failed numerically at sweep 2"):
        sample_posterior(two_regimes(), config="paper", **SHORT)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": torch.zeros(5, 2, 2, 2)}, r"Give \[step, column\] or"),
        ({"y": "text"}, "must be a tensor"),
        ({"y": torch.tensor([[[0.0, torch.nan]] * 5])}, r"Column \[1\] of y is never observed"),
        ({"y": torch.full((1, 5, 1), torch.inf)}, r"infinite at \[0, 0, 0\]"),
        ({"lengths": [9, 1]}, "from 0 to 5"),
        ({"lengths": [1, 1]}, "No sequence has two steps"),
        ({"covariates": torch.zeros(2, 4, 1)}, r"must be \[2, 5, covariate\]"),
        ({"states": 0}, "'states' cannot be 0"),
        ({"device": "cuda:99"}, "not available"),
        ({"dtype": torch.float16}, "float32 or torch.float64"),
        ({"config": "papre"}, "neither a settings file nor a preset"),
        ({"resume": True}, "needs the checkpoint folder"),
        ({"distributed": True}, "needs a process group"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        sample_posterior(**{"y": torch.randn(2, 5, 2)} | arguments)


def test_on_a_long_line_the_pooled_regression_keeps_the_nearest_regressors(monkeypatch):
    monkeypatch.setattr("torchmsvar.sampler.priors.groups._NEAREST", 7)
    series = make_series(torch.randn(6, 100, 20).double().cumsum(-1))
    pooled = fit_pooled(series.packed(), series.layout)[0].estimate
    apart = (torch.arange(20)[:, None] - torch.arange(20)).abs()
    assert not pooled[4:-4, 1:][apart.repeat(1, 2)[4:-4] > 2].any()
    white = series.packed().rows @ pooled.T
    torch.testing.assert_close(white.T.cov(), torch.eye(20).double(), atol=0.2, rtol=0)


def test_the_pooled_regression_is_the_same_by_rows_as_by_columns(monkeypatch):
    y = torch.randn(3, 12, 9).cumsum(2).masked_fill(torch.rand(3, 12, 9) < 0.05, torch.nan)
    series, found = make_series(y), []
    for dual_below in (0.0, 100.0):
        monkeypatch.setattr("torchmsvar.sampler.priors.pooled._DUAL_BELOW", dual_below)
        torch.manual_seed(0)
        found.append(fit_pooled(series.packed(), series.layout)[0].estimate)
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)
