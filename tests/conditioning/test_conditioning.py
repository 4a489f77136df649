"""Forecasts against enumeration of the regimes with dense Gaussian conditioning."""

import itertools

import numpy as np
import pytest
import torch
from scipy import linalg, special, stats

from torchmsvar import Posterior
from torchmsvar.conditioning.draws import Draws, predict_regimes
from torchmsvar.conditioning.evidence import Observations, Outline
from torchmsvar.conditioning.gaussian import Gaussian, sample_gaussian
from torchmsvar.conditioning.padding import Padding
from torchmsvar.conditioning.particles import sample_switching
from torchmsvar.conditioning.tails import log_survival, normal_above
from torchmsvar.devices.tensors import concatenate
from torchmsvar.distributions.mniw import whiten

NAN = np.nan
COEF = np.array(
    [[[0.2, 0.1, 0.8], [0.0, 0.6, 0.4], [0.1, 0.0, 0.5]], [[0.0, 0.5, -0.6], [0.3, 0.0, 0.5], [0.0, 0.2, 0.3]]]
)
INTERCEPT = np.array([[0.0, 0.5, 0.0], [0.8, -0.5, 1.0]])
COVARIANCE = np.array(
    [[[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]], [[1.5, -0.4, 0], [-0.4, 0.7, 0.3], [0, 0.3, 1.2]]]
)
TRANSITION, INITIAL, PREVIOUS = np.array([[0.85, 0.15], [0.25, 0.75]]), np.array([0.6, 0.4]), np.array([0.3, -0.2, 0.5])
PADDING = Padding(torch.zeros(2, dtype=torch.bool), 5)
"""Two covariates and two values that the regressions lack."""


def exact(values, bound=None, regimes=(0, 1), initial=INITIAL, transition=TRANSITION):
    """Each value's mean and covariance, and each step's chance of regime 1."""
    steps, flat = len(values), values.ravel()
    seen, parts = ~np.isnan(flat), []
    for path in itertools.product(regimes, repeat=steps):
        lag = np.pad(linalg.block_diag(np.empty((0, 0)), *COEF[list(path[1:])]), ((3, 0), (0, 3)))
        solve = np.linalg.inv(np.eye(3 * steps) - lag)
        mean = solve @ (INTERCEPT[list(path)].ravel() + np.pad(COEF[path[0]] @ PREVIOUS, (0, 3 * steps - 3)))
        covariance = solve @ linalg.block_diag(*COVARIANCE[list(path)]) @ solve.T
        log_weight = np.log(initial[path[0]] * transition[path[:-1], path[1:]].prod())
        log_weight += stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(flat[seen])
        gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
        mean, covariance = mean + gain @ (flat[seen] - mean[seen]), covariance - gain @ covariance[seen]
        if bound:
            index, sd = 3 * bound[0] + bound[1], np.sqrt(covariance.diagonal()[3 * bound[0] + bound[1]])
            edge, loading = (bound[2] - mean[index]) / sd, covariance[:, index] / sd
            tail = stats.truncnorm(edge, np.inf)
            log_weight += stats.norm.logsf(edge)
            mean, covariance = mean + loading * tail.mean(), covariance + np.outer(loading, loading) * (tail.var() - 1)
        parts.append((log_weight, mean, covariance + np.outer(mean, mean), path))
    log_weights, *moments = map(np.array, zip(*parts, strict=True))
    mean, second, regime = (np.tensordot(special.softmax(log_weights), each, 1) for each in moments)
    return mean, second - np.outer(mean, mean), regime


def posterior_of(regimes, device, dtype):
    """One draw, of the known parameters."""
    emission = whiten(torch.tensor(np.concatenate([INTERCEPT[..., None], COEF], -1)), torch.tensor(COVARIANCE))
    tensors = {
        "_emission": emission[regimes],
        "initial": INITIAL[regimes],
        "transition": TRANSITION[regimes][:, regimes],
        "period_weights": np.full((1, len(regimes)), 0.5),
    }
    tensors = {name: torch.as_tensor(each)[None, None] for name, each in tensors.items()}
    nothing = {"_loc": torch.zeros(3), "_scale": torch.ones(3), "_probes": torch.zeros(0)}
    return Posterior(**tensors, **nothing).to(device, dtype)


def evidence_of(cases, device, dtype):
    """Some sequences, the longest first, each with its bounds as (step, value, least)."""
    values, lower = np.full((2, len(cases), len(cases[0][0]), PADDING.dim), NAN)
    bound = np.full(values.shape[:2], -1)
    for case, (own, *bounds) in enumerate(cases):
        values[case, : len(own), :3] = own
        for step, column, least in filter(None, bounds):
            lower[case, step, column], bound[case, step] = least, column
    outline = Outline(~np.isnan(values), bound, np.array([len(case[0]) for case in cases]))
    previous = np.tile(np.append(PREVIOUS, [NAN, NAN]), (len(cases), 1))
    values, lower, previous = (torch.tensor(each).to(device, dtype) for each in (values, lower, previous))
    return Observations(
        values, lower, torch.randn_like(values[..., :2]), values[..., 0].isinf().long(), previous
    ), outline


def samples_of(drawn, outline, case, values):
    """A row per sample, with the known values in their places."""
    own = drawn.values.cpu().numpy()[outline.runs[0] == case, :3].reshape(values.size, -1).T
    return np.where(np.isnan(values.ravel()), own, values.ravel())


PREFIXES = np.array([[0.5, 0.2, NAN], [-2.2, NAN, NAN], [2.0, NAN, NAN], [NAN, NAN, NAN]])
HOLES = np.array([[NAN, 1.0, NAN], [3.5, NAN, 2.5], [NAN, NAN, NAN], [NAN, 2.0, NAN]])
CASES = [(PREFIXES, None), (PREFIXES, (1, 1, 1.5)), (HOLES, None), (HOLES, (2, 1, 2.0))]


@pytest.mark.parametrize("stacked", [False, True])
def test_buses_match_dense_conditioning_with_followers_holes_and_the_time_waited(device, dtype, stacked):
    """In a stack, every second route has its regimes the other way round."""
    cases = [*CASES, (PREFIXES[:2], (1, 1, 1.5))]
    labels = [[1, 0] if stacked and case % 2 else [0, 1] for case in range(len(cases) if stacked else 1)]
    draws = concatenate([Draws.of(posterior_of(each, device, dtype), PADDING, 1, torch.float64) for each in labels])
    evidence, outline = evidence_of(cases, device, dtype)
    drawn = sample_switching(draws, evidence, outline, draws.initial.expand(len(cases), -1, -1), 100_000, 1.5)
    for case, (values, bound) in enumerate(cases):
        mean, covariance, regime = exact(values, bound)
        samples = samples_of(drawn, outline, case, values)
        np.testing.assert_allclose(samples.mean(0), mean, atol=0.03)
        np.testing.assert_allclose(np.cov(samples.T), covariance, atol=0.06)
        found = drawn.regime_probabilities[case, : len(values), labels[case * stacked].index(1)]
        np.testing.assert_allclose(found.cpu(), regime, atol=0.012)
        assert 10_000 < drawn.effective_samples[case] < 99_000


def test_a_rare_and_lasting_regime_is_found_where_only_the_followers_show_it(device, dtype):
    initial, transition = np.array([1 - 1e-6, 1e-6]), np.array([[1, 1e-12], [1e-12, 1]])
    values = np.array([[0.4, 0.0, 0.7], [0.3, -3.0, 4.0], [-3.0, 1.5, NAN], [3.0, NAN, NAN]])
    mean, _, regime = exact(values, initial=initial, transition=transition)
    assert regime[0] > 0.9
    assert exact(values[:1], initial=initial, transition=transition)[2][0] < 1e-5

    draws = Draws.of(posterior_of([0, 1], device, dtype), PADDING, 1, torch.float64)
    draws = draws._replace(transition=draws.transition.new_tensor(transition)[None, None])
    evidence, outline = evidence_of([(values, None)], device, dtype)
    drawn = sample_switching(draws, evidence, outline, draws.initial.new_tensor(initial)[None, None], 4000, 1.5)
    np.testing.assert_allclose(drawn.regime_probabilities[0, :, 1].cpu(), regime, atol=0.02)
    np.testing.assert_allclose(samples_of(drawn, outline, 0, values).mean(0), mean, atol=0.1)


def one_regime(regimes, cases, device, dtype, samples=200_000):
    law = concatenate([Gaussian.of(posterior_of([each], device, dtype), PADDING, torch.float64) for each in regimes])
    evidence, outline = evidence_of(cases, device, dtype)
    noise = torch.randn(outline.lengths.sum(), PADDING.dim, samples, device=device, dtype=dtype)
    return sample_gaussian(law, evidence, outline, noise), outline


def test_one_regime_matches_dense_conditioning_for_a_stack_of_routes(device, dtype):
    cases = [*CASES, (HOLES[:3], (0, 2, 2.0)), (PREFIXES[:2], (1, 1, 1.5)), (PREFIXES[:1], (0, 2, 3.0))]
    regimes = [case % 2 for case in range(len(cases))]
    drawn, outline = one_regime(regimes, cases, device, dtype)
    for case, (values, bound) in enumerate(cases):
        mean, covariance, _ = exact(values, bound, [regimes[case]])
        samples = samples_of(drawn, outline, case, values)
        np.testing.assert_allclose(samples.mean(0), mean, atol=0.015)
        np.testing.assert_allclose(np.cov(samples.T), covariance, atol=0.03)
        assert (drawn.effective_samples[case] < 199_999) == bool(bound and bound[0])


def test_one_regime_with_every_bus_waiting_matches_rejection(device):
    bounds = [(0, 2, 0.0), (1, 1, 0.0), (2, 1, 1.5)]
    mean, covariance, _ = exact(PREFIXES, None, [0])
    free = np.random.default_rng(0).multivariate_normal(mean, covariance, 2_000_000, check_valid="ignore")
    kept = free[np.all([free[:, 3 * step + column] > least for step, column, least in bounds], axis=0)]
    samples = samples_of(*one_regime([0], [(PREFIXES, *bounds)], device, torch.float32), 0, PREFIXES)
    assert len(kept) > 50_000
    assert np.abs(kept.mean(0) - mean).max() > 0.5
    np.testing.assert_allclose(samples.mean(0), kept.mean(0), atol=0.02)
    np.testing.assert_allclose(np.cov(samples.T), np.cov(kept.T), atol=0.03)


def test_the_followers_matter_in_those_cases():
    for values in (PREFIXES, HOLES):
        alone = np.where(np.arange(4)[:, None] < 1, values, NAN)
        assert np.abs(exact(values)[0][:3] - exact(alone)[0][:3]).max() > 0.4
        assert abs(exact(values)[2][0] - exact(alone)[2][0]) > 0.03


def test_the_filter_over_whole_steps_matches_enumeration(device):
    whole = np.array([[0.5, 1.0, 0.2], [1.5, 0.0, 2.0], [0.0, 1.0, 1.0], [NAN] * 3])
    draws = Draws.of(posterior_of([0, 1], device, torch.float64), PADDING, 1, torch.float64)
    evidence = evidence_of([(whole,)], device, torch.float64)[0]
    chances = predict_regimes(draws, evidence, torch.tensor([3], device=device))
    assert chances[0, -1, 0, 1].item() == pytest.approx(exact(whole)[2][-1])


@pytest.mark.parametrize("edge", [-torch.inf, -3.0, 0.0, 5.0, 12.0, 100.0])
def test_truncated_normals_hold_far_into_the_tail(edge, dtype):
    bound = torch.full((20_000,), edge, dtype=dtype)
    assert log_survival(bound)[0].item() == pytest.approx(stats.norm.logsf(edge), abs=0.02)
    assert stats.kstest(normal_above(bound, torch.rand_like(bound)), stats.truncnorm(edge, np.inf).cdf).statistic < 0.02


def test_doubt_about_the_regression_widens_a_step_by_its_leverage():
    law = Gaussian.of(posterior_of([0], "cpu", torch.float64), PADDING, torch.float64)
    law.coef_covariance[0, 0, 0] = 0.5
    values = np.full((1, 3), NAN)
    evidence, outline = evidence_of([(values,)], "cpu", torch.float64)
    drawn = sample_gaussian(law, evidence, outline, torch.randn(1, PADDING.dim, 200_000).double())
    np.testing.assert_allclose(np.cov(samples_of(drawn, outline, 0, values).T), 1.5 * COVARIANCE[0], atol=0.03)
