"""Forecasts against enumeration of the regimes with dense Gaussian conditioning."""

import itertools

import numpy as np
import pytest
import torch
from scipy import linalg, special, stats

from torchmsvar import Posterior
from torchmsvar.distributions.mniw import whiten
from torchmsvar.forecasting.draws import Draws, advance
from torchmsvar.forecasting.evidence import Evidence
from torchmsvar.forecasting.particles import _log_survival, _normal_above, sample_sequences

NAN = np.nan
COEF = np.array(
    [[[0.2, 0.1, 0.8], [0.0, 0.6, 0.4], [0.1, 0.0, 0.5]], [[0.0, 0.5, -0.6], [0.3, 0.0, 0.5], [0.0, 0.2, 0.3]]]
)
INTERCEPT = np.array([[0.0, 0.5, 0.0], [0.8, -0.5, 1.0]])
COVARIANCE = np.array(
    [[[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]], [[1.5, -0.4, 0], [-0.4, 0.7, 0.3], [0, 0.3, 1.2]]]
)
TRANSITION, INITIAL, PREVIOUS = np.array([[0.85, 0.15], [0.25, 0.75]]), np.array([0.6, 0.4]), np.array([0.3, -0.2, 0.5])
LOC, SCALE = np.array([10.0, -3.0, 0.0]), np.array([2.0, 0.5, 1.0])


def exact(values, bound=None):
    """Each value's mean and covariance, and each step's chance of regime 1."""
    steps, flat = len(values), values.ravel()
    seen, parts = ~np.isnan(flat), []
    for path in itertools.product(range(2), repeat=steps):
        lag = np.pad(linalg.block_diag(*COEF[list(path[1:])]), ((3, 0), (0, 3)))
        solve = np.linalg.inv(np.eye(3 * steps) - lag)
        mean = solve @ (INTERCEPT[list(path)].ravel() + np.pad(COEF[path[0]] @ PREVIOUS, (0, 3 * steps - 3)))
        covariance = solve @ linalg.block_diag(*COVARIANCE[list(path)]) @ solve.T
        log_weight = np.log(INITIAL[path[0]] * TRANSITION[path[:-1], path[1:]].prod())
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


def known_draws(device, dtype):
    emission = whiten(torch.tensor(np.concatenate([INTERCEPT[..., None], COEF], -1)), torch.tensor(COVARIANCE))
    tensors = {
        "_emission": emission,
        "initial": INITIAL,
        "transition": TRANSITION,
        "period_weights": np.full((1, 2), 0.5),
    }
    tensors = {name: torch.as_tensor(each)[None, None] for name, each in tensors.items()}
    posterior = Posterior(
        **tensors, _loc=torch.tensor(LOC), _scale=torch.tensor(SCALE), _probes=torch.zeros(0), _strength=torch.zeros(())
    ).to(device, dtype)
    return Draws.of(posterior, 1, torch.float64)


PREFIXES = np.array([[0.5, 0.2, NAN], [-2.2, NAN, NAN], [2.0, NAN, NAN], [NAN, NAN, NAN]])
HOLES = np.array([[NAN, 1.0, NAN], [3.5, NAN, 2.5], [NAN, NAN, NAN], [NAN, 2.0, NAN]])
CASES = [(PREFIXES, None), (PREFIXES, (1, 1, 1.5)), (HOLES, None), (HOLES, (2, 1, 2.0))]


def test_buses_match_dense_conditioning_with_followers_holes_and_the_time_waited(device, dtype):
    draws, lower = known_draws(device, dtype), np.full((len(CASES), 4, 3), NAN)
    for case, (_, bound) in enumerate(CASES):
        if bound:
            lower[case, bound[0], bound[1]] = bound[2]

    def in_units(standard):
        return torch.tensor(LOC + SCALE * standard).to(device, dtype)

    values = in_units(np.stack([values for values, _ in CASES]))
    evidence = Evidence(
        values,
        in_units(lower),
        values[..., :0],
        values[..., 0].isinf().long(),
        in_units(np.tile(PREVIOUS, (4, 1))),
        draws.initial[:, None].expand(-1, 4, -1),
    )
    drawn = sample_sequences(draws, evidence, evidence.sizes(), 100_000, 1.5)
    for case, (values, bound) in enumerate(CASES):
        mean, covariance, regime = exact(values, bound)
        samples = ((drawn.cells.put(drawn.values, evidence.values)[:, case].cpu().numpy() - LOC) / SCALE).reshape(
            -1, 12
        )
        np.testing.assert_allclose(samples.mean(0), mean, atol=0.03)
        np.testing.assert_allclose(np.cov(samples.T), covariance, atol=0.06)
        np.testing.assert_allclose(drawn.regime_probabilities[case, :, 1].cpu(), regime, atol=0.012)
        assert 10_000 < drawn.effective_samples[case] < 99_000


def test_the_followers_matter_in_those_cases():
    for values in (PREFIXES, HOLES):
        alone = np.where(np.arange(4)[:, None] < 1, values, NAN)
        assert np.abs(exact(values)[0][:3] - exact(alone)[0][:3]).max() > 0.4
        assert abs(exact(values)[2][0] - exact(alone)[2][0]) > 0.03


def test_the_filter_over_whole_steps_matches_enumeration(device):
    draws, whole = known_draws(device, torch.float64), np.array([[0.5, 1.0, 0.2], [1.5, 0.0, 2.0], [0.0, 1.0, 1.0]])
    values, previous = (torch.tensor(LOC + SCALE * each, device=device) for each in (whole, PREVIOUS))
    chances = advance(draws, draws.initial, previous, values, values[:, :0], torch.zeros(3, device=device).long())
    assert chances[-1, 0, 1].item() == pytest.approx(exact(np.vstack([whole, [NAN] * 3]))[2][-1])


@pytest.mark.parametrize("edge", [-torch.inf, -3.0, 0.0, 5.0, 12.0, 100.0])
def test_truncated_normals_hold_far_into_the_tail(edge, dtype):
    bound = torch.full((20_000,), edge, dtype=dtype)
    assert _log_survival(bound)[0].item() == pytest.approx(stats.norm.logsf(edge), abs=0.02)
    assert (
        stats.kstest(_normal_above(bound, torch.rand_like(bound)), stats.truncnorm(edge, np.inf).cdf).statistic < 0.02
    )
