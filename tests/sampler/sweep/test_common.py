"""Geweke's test of the pooled prior's steps. The hierarchy and the data are drawn by NumPy and SciPy alone.

Sweeps, and fresh data given the parameters, must leave every statistic's distribution as it was.
"""

import numpy as np
import pytest
import torch
from scipy import stats

from torchmsvar.distributions.mniw import unwhiten
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.sampler.data.sequences import pack
from torchmsvar.sampler.priors.groups import PriorGroups
from torchmsvar.sampler.priors.hierarchy import Hierarchy
from torchmsvar.sampler.priors.prior import pooled_prior
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import common as steps
from torchmsvar.sampler.sweep.regressions import Regressions

CHAINS, ROWS, DIM = 6000, 12, 2
X = np.c_[np.ones(ROWS), np.random.default_rng(0).normal(0.5, 1, (ROWS, 2))]
REGIME = np.array([0] * 8 + [1] * 4)  # A third regime is empty.
ESTIMATED_NOISE = np.array([0.5, 2.0])
MOMENTS = X.T @ X / ROWS + np.diag([0, 0.1, 0.1])
COVARIANCE_WEIGHTS = 2 ** (np.arange(64) / 4 - 1)


def from_prior(rng, states):
    """Each covariate's two coefficients are a group, and so is that of the second value on the first."""
    precision = rng.chisquare(1, (CHAINS, 3)) * ROWS / 4
    grouped = 2 * rng.normal(size=(CHAINS, 1, 3)) + rng.normal(size=(CHAINS, DIM, 3)) / np.sqrt(precision)[:, None]
    residual = np.concatenate([2 * rng.normal(size=(CHAINS, DIM, 1)), grouped, np.zeros((CHAINS, DIM, 1))], 2)
    residual[:, 0, 3] = residual[:, 1, 4] = 1
    noise = ESTIMATED_NOISE * rng.chisquare(1, (CHAINS, DIM)) ** (1 if states > 1 else -1)
    density = stats.chi2(1, scale=4).pdf(COVARIANCE_WEIGHTS) * COVARIANCE_WEIGHTS
    weights = np.c_[
        4 * rng.chisquare(1, (CHAINS, 2)), rng.choice(COVARIANCE_WEIGHTS, CHAINS, p=density / density.sum())
    ]
    return residual, noise, precision, weights


def rows_given(rng, residual, noise, weights, states):
    errors = rng.normal(size=(CHAINS, ROWS, DIM)) * np.sqrt(noise)[:, None]
    white = X @ np.linalg.inv(np.linalg.cholesky(MOMENTS)).T
    for regime in range(2 * (states > 1)):
        df, covariance = weights[:, 2] + DIM + 1, np.empty((CHAINS, DIM, DIM))
        for each in np.unique(df):
            covariance[df == each] = stats.invwishart(each, each * np.eye(DIM)).rvs((df == each).sum(), rng)
        colour = np.sqrt(noise)[..., None] * np.linalg.cholesky(covariance)
        deviation = rng.normal(size=(CHAINS, 3, DIM)) / np.sqrt(weights[:, [0, 1, 1], None])
        own = (white @ deviation + rng.normal(size=(CHAINS, ROWS, DIM))) @ colour.mT
        errors[:, regime == REGIME] = own[:, regime == REGIME]
    y = (errors - X @ residual[..., :3].mT) @ np.linalg.inv(residual[..., 3:]).mT
    return np.concatenate([np.broadcast_to(X, (CHAINS, ROWS, 3)), y], 2)


def statistics(residual, noise, precision, weights, rows):
    """Of the parameters, and of how they fit the data."""
    errors = rows @ residual.mT / np.sqrt(noise)[:, None]
    by_regime = [errors[:, regime == REGIME] for regime in (0, 1)]
    fit = [np.log((each**2).mean(1)) for each in by_regime] + [each.mean(1) for each in by_regime]
    spread = np.log((residual[:, 0, 1:3] - residual[:, 1, 1:3]) ** 2 * precision[:, :2])
    apart = np.log((by_regime[0].mean(1) - by_regime[1].mean(1)) ** 2 * weights[:, :1])
    tilt = np.log(np.abs(errors.mT @ X[:, 1]) * np.sqrt(weights[:, 1:2]))
    together = (errors[..., 0] * errors[..., 1]).mean(1, keepdims=True)
    plain = [residual[:, :, :3].reshape(CHAINS, -1), residual[:, 1, 3:4], *map(np.log, (noise, precision, weights))]
    flat = np.tanh(np.concatenate([*plain, *fit, spread, apart, tilt, together], 1) / 3)
    return np.concatenate([flat, flat**2], 1)


@pytest.mark.parametrize("states", [1, 3])
def test_the_steps_leave_the_joint_distribution_as_it_was(states):
    rng, groups = np.random.default_rng(1), PriorGroups.of(Layout.plain(DIM, 2), 0)
    estimate = torch.tensor(np.c_[np.zeros((DIM, 3)), np.diag(ESTIMATED_NOISE**-0.5)])
    hierarchy = Hierarchy.of(groups, torch.tensor(np.c_[X, np.zeros((ROWS, DIM))]), estimate, 0, None)
    data = pack(torch.zeros(1, 2, DIM), torch.tensor([2]), torch.zeros(1, 2, 2), torch.zeros(1, 2).long(), lags=0)
    prior, order = pooled_prior(hierarchy, data, states, SamplerSettings()), groups.group[1, 1:4]

    residual, noise, precision, weights = from_prior(rng, states)
    rows = rows_given(rng, residual, noise, weights, states)
    before = statistics(residual, noise, precision, weights, rows)
    by_group = torch.ones(CHAINS, len(groups.sizes)).double().index_copy(1, order, torch.tensor(precision))
    common = hierarchy.common(torch.tensor(residual), torch.tensor(noise), by_group, torch.tensor(weights))
    for _ in range(4):
        rows = rows_given(rng, *(each.numpy() for each in (common.residual, common.noise, common.weights)), states)
        for _ in range(3):
            if states == 1:
                common = steps.draw_for_one_regime(common, torch.tensor(rows), hierarchy)
            else:
                regimes = torch.tensor(REGIME).expand(CHAINS, -1)
                regressions = Regressions.given(torch.tensor(rows), regimes, states, prior.given(common))
                common = steps.draw_for_regimes(common, regressions, hierarchy)
    own = common.residual, common.noise, common.group_precision[:, order], common.weights
    change = statistics(*(each.numpy() for each in own), rows) - before
    # These priors have tails so heavy that a few chains pass the range of float64.
    change = change[np.isfinite(change).all(1)]
    assert len(change) > 0.99 * CHAINS
    assert np.abs(change.mean(0) / (change.std(0) + 1e-9)).max() * len(change) ** 0.5 < 4


def test_the_regimes_prior_has_the_common_regression_as_its_mean():
    estimate = torch.tensor([[0.3, -1, 0.5, 2, 0], [0.1, 0.2, 0.4, -1, 0.5]]).double()
    rows = torch.tensor(np.c_[X, np.zeros((ROWS, DIM))])
    common = Hierarchy.of(PriorGroups.of(Layout.plain(DIM, 2), 0), rows, estimate, 0, 2.0).start(1)
    torch.testing.assert_close(unwhiten(common.root[0, 0, -DIM:] * common.df.sqrt()), unwhiten(estimate))
