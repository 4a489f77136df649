"""Forecasts, regime probabilities and log scores of new data, against dense conditioning with every path listed."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import special

import torchmsvar
from tests.distributions.prediction import dense
from torchmsvar.distributions.prediction import filtering, holes, smoothing
from torchmsvar.sampler.posterior import new_data
from torchmsvar.sampler.posterior.stored import Stored

SAMPLES = 20_000
KINDS = {
    "plain": ({}, ()),
    "three regimes": ({"states": 3}, ()),
    "two lags and covariates": ({"lags": 2}, ("covariates",)),
    "transition covariates": ({}, ("transition_covariates",)),
    "periodic, with no lag": ({"switching": "periodic", "lags": 0}, ("period",)),
    "student": ({"errors": "student"}, ("transition_covariates",)),
}
# For each step, which of the two values are known.
MASKS = {
    "whole": ["11", "11", "11", "11", "11", "00"],
    "a bus and its follower": ["11", "11", "11", "10", "10", "00"],
    "a gap": ["11", "11", "00", "00", "11", "00"],
    "holes from the start": ["01", "00", "10", "11", "01", "00"],
    "a known future": ["11", "11", "00", "01", "01", "01"],
    "ends early": ["11", "10", "01", "00", "00", "00"],
    "nothing": ["00"] * 6,
}
STUDENT_MASKS = [["11", "11", "00"], ["11", "10", "00"], ["11", "00", "11"], ["01", "01", "10"]]


def inputs(names, sequences, steps):
    rng = np.random.default_rng(steps)
    every = {
        "covariates": rng.normal(5, 3, (sequences, steps, 2)),
        "transition_covariates": rng.normal(1, 2, (sequences, steps, 1)),
        "period": rng.integers(3, size=(sequences, steps)),
    }
    return {name: every[name] for name in names}


@cache
def fitted(kind):
    """A few draws, on data in odd units whose regimes overlap, so that many paths count."""
    settings, names = KINDS[kind]
    rng = np.random.default_rng(0)
    regime = rng.random((3, 40)).cumsum(1) // 3 % 2
    y = rng.normal(size=(3, 40, 2)).cumsum(2) * (0.6 + regime[..., None]) + regime[..., None]
    for step in range(1, 40):
        y[:, step] += 0.7 * y[:, step - 1, ::-1]
    y = y * [10, 0.1] + [100, -3]
    config = torchmsvar.Config.load(
        "paper",
        sampler={"states": 2, "concentration": 3.0, "stickiness": 20.0 * (kind == "plain"), "collapsed": False}
        | settings,
    )
    posterior = torchmsvar.sample_posterior(y, config=config, chains=2, warmup=4, draws=2, **inputs(names, 3, 40))
    if posterior.df is not None:
        Stored.of(posterior).error_df.copy_(torch.tensor([3.0, 6.0]))
    return posterior, y


@cache
def problem(kind):
    posterior, y = fitted(kind)
    masks = STUDENT_MASKS if kind == "student" else MASKS.values()
    known = np.array([[[value == "1" for value in step] for step in mask] for mask in masks])
    steps = known.shape[1]
    values = np.where(known, np.stack([y[n % 3, 4 * n : 4 * n + steps] for n in range(len(known))]), np.nan)
    given = inputs(KINDS[kind][1], *known.shape[:2])
    exact = [dense.condition(posterior, y, each, **of_one(given, n)) for n, each in enumerate(values)]
    return posterior, values, given, exact


def of_one(given, sequence):
    return {name: each[sequence] for name, each in given.items()}


def largest_gap(kind, device="cpu", **options):
    """Between the samples' and the exact distribution function, of each unknown value and of random sums of them."""
    posterior, values, given, exact = problem(kind)
    on_device = torchmsvar.Posterior(**posterior.stored).to(device)
    drawn = on_device.forecast(values, 0, SAMPLES, **given, **options)
    assert (drawn.shape, drawn.device.type) == ((SAMPLES, *values.shape), torch.device(device).type)
    drawn, rng, gaps = drawn.cpu().flatten(2).numpy(), np.random.default_rng(0), []
    levels = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    for own, flat, mixture in zip(drawn.swapaxes(0, 1), values.reshape(len(values), -1), exact, strict=True):
        unknown = np.isnan(flat)
        assert (own[:, ~unknown] == flat[~unknown]).all()
        sums = rng.normal(size=(8, len(flat))) * unknown / (own.std(0) + ~unknown)
        for direction in [*np.eye(len(flat))[unknown], *sums]:
            found = mixture.cdf(direction, np.quantile(own @ direction, levels))
            gaps.append(np.abs(found - levels) / np.sqrt(levels * (1 - levels) / SAMPLES))
    return np.max(gaps)


@pytest.mark.parametrize("kind", KINDS)
def test_joint_samples_have_the_exact_distribution(kind, device):
    assert largest_gap(kind, device) < 4.5


def test_they_have_it_nearly_with_far_fewer_particles_than_paths():
    """There are 243 paths. With 12 particles, the gap is from 3 to 10, as the draws and the seed have it."""
    assert largest_gap("three regimes", particles=18) < 4.5


def test_they_have_it_when_the_work_is_in_pieces(monkeypatch):
    monkeypatch.setattr(new_data, "_PIECE_BYTES", 2**23)
    assert largest_gap("two lags and covariates") < 4.5


def ignore_later_steps(earlier, parameters, *_):
    return earlier.log_weight.exp()[:, :, None].expand(-1, -1, parameters.initial.shape[-1], -1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "owner", "name", "bug"),
    [
        ("plain", holes.WhitenedGaussian, "log_volume", lambda self: self.white.square().sum((-2, -1)) / 2),
        ("plain", smoothing, "_parent_probabilities", ignore_later_steps),
        ("student", filtering, "_draw_precision", lambda *given, real=filtering._draw_precision: (real(*given)[0], 0)),
    ],
    ids=["no determinant", "no smoothing", "no importance weight"],
)
def test_that_test_fails_on_a_planted_bug(kind, owner, name, bug, monkeypatch):
    monkeypatch.setattr(owner, name, bug)
    assert largest_gap(kind) > 6


def cut_after(values, step):
    return np.where(np.arange(len(values))[:, None] <= step, values, np.nan)


@pytest.mark.parametrize("kind", KINDS)
def test_regime_probabilities_and_log_scores_are_exact(kind):
    posterior, values, given, exact = problem(kind)
    states, lags = posterior.initial.shape[-1], posterior.coef.shape[-1] // 2
    # Student-t errors are integrated by sampling here, and on a grid there.
    particles, tolerance = (20_000, 0.01) if kind == "student" else (3**5, 1e-7)
    options = given | {"particles": particles}
    smoothed, filtered = (posterior.infer_regimes(values, filtered=each, **options) for each in (False, True))
    scores = posterior.log_score(values, **options)
    assert not smoothed[:, :lags].any()
    assert not scores[:, :lags].any()
    for n, mixture in enumerate(exact):
        np.testing.assert_allclose(smoothed[n, lags:], mixture.regime_probabilities(states), atol=tolerance)
        so_far = [
            dense.condition(posterior, fitted(kind)[1], cut_after(values[n], step), **of_one(given, n))
            for step in range(lags - 1, values.shape[1])
        ]
        expected = [each.regime_probabilities(states)[step] for step, each in enumerate(so_far[1:])]
        np.testing.assert_allclose(filtered[n, lags:], expected, atol=tolerance)
        by_draw = np.diff([each.log_evidence for each in so_far], axis=0)
        np.testing.assert_allclose(scores[n, lags:], special.logsumexp(by_draw, 1, 1 / 4), atol=tolerance)
