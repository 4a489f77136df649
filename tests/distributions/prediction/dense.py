"""The exact predictive of a short sequence: for every draw and path, one dense Gaussian, conditioned by hand.

It reads only a posterior's public parameters. Student-t errors add a grid of precisions for each step.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Exact(NamedTuple):
    """A mixture of Gaussians over the flattened sequence."""

    weight: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    paths: np.ndarray
    log_evidence: np.ndarray
    """For each draw."""

    def cdf(self, direction, points):
        spread = np.sqrt(self.covariance @ direction @ direction)
        return special.ndtr((points[:, None] - self.mean @ direction) / spread) @ self.weight

    def regime_probabilities(self, states):
        return np.einsum("c,cts->ts", self.weight, np.eye(states)[self.paths])


def precision_grid(df, nodes):
    """The trapezoid rule in the logarithm, which converges fast for so smooth a density."""
    logs = np.linspace(-7, 2.5, nodes)
    log_weight = stats.gamma.logpdf(np.exp(logs), df[:, None] / 2, scale=2 / df[:, None]) + logs
    return np.exp(logs), special.log_softmax(log_weight, axis=1)


def condition(posterior, training, values, covariates=None, transition_covariates=None, period=None, nodes=18):
    """`training` is the data of the fit, whose mean and spread are the prior of a hole in the first steps."""

    def flat(name):
        return getattr(posterior, name).flatten(0, 1).cpu().double().numpy()

    values = np.asarray(values, float)
    steps, dim = values.shape
    coef, intercept, covariance, slopes = map(flat, ("coef", "intercept", "covariance", "covariate_coef"))
    initial, weights, tilt = map(flat, ("initial", "period_weights", "transition_coef"))
    draws, states = initial.shape
    at_zero = posterior.transition_at(np.zeros(tilt.shape[-1])).flatten(0, 1).cpu().double().numpy()
    lags = coef.shape[-1] // dim
    covariates, drivers = (
        np.zeros((steps, 0)) if each is None else np.asarray(each) for each in (covariates, transition_covariates)
    )
    period = np.zeros(steps, int) if period is None else np.asarray(period)
    options = 1 if posterior.df is None else nodes
    paths, node = np.divmod(np.array(list(itertools.product(range(states * options), repeat=steps - lags))), options)
    known, pooled = ~np.isnan(values.ravel()), np.asarray(training, float).reshape(-1, dim)

    parts = []
    for draw in range(draws):
        grid, log_grid = (
            (np.ones(1), np.zeros((states, 1))) if options == 1 else precision_grid(flat("df")[draw], nodes)
        )
        # y = shift + lag @ y + noise, for the whole sequence at once.
        shift = np.tile(np.nanmean(pooled, 0), (len(paths), steps, 1))
        lag, noise = np.zeros((2, len(paths), steps, dim, steps, dim))
        log_prior = log_grid[paths, node].sum(1)
        for step in range(lags):
            noise[:, step, :, step] = np.diag(np.nanvar(pooled, 0))
        for step, regime in enumerate(paths.T, lags):
            shift[:, step] = intercept[draw, regime] + slopes[draw, regime] @ covariates[step]
            noise[:, step, :, step] = covariance[draw, regime] / grid[node[:, step - lags], None, None]
            for back in range(lags):
                lag[:, step, :, step - 1 - back] = coef[draw, regime, :, back * dim : (back + 1) * dim]
            odds = (at_zero[draw] * np.exp(tilt[draw] @ drivers[step]))[paths[:, step - lags - 1]]
            odds = (np.tile(initial[draw], (len(paths), 1)) if step == lags else odds) * weights[draw, period[step]]
            log_prior += np.log(odds[np.arange(len(paths)), regime] / odds.sum(1))
        size = (len(paths), steps * dim, steps * dim)
        spread = np.linalg.inv(np.eye(steps * dim) - lag.reshape(size))
        mean, joint = (spread @ shift.reshape(*size[:2], 1))[..., 0], spread @ noise.reshape(size) @ spread.mT
        seen, miss = joint[:, known][:, :, known], (values.ravel() - mean)[:, known, None]
        gain = np.linalg.solve(seen, joint[:, known]).mT
        log_fit = -(np.linalg.slogdet(2 * np.pi * seen)[1] + (miss.mT @ np.linalg.solve(seen, miss))[:, 0, 0]) / 2
        log_joint = log_prior + log_fit
        conditioned = mean + (gain @ miss)[..., 0], joint - gain @ joint[:, known]
        parts.append((special.softmax(log_joint) / draws, *conditioned, paths, [special.logsumexp(log_joint)]))
    return Exact(*map(np.concatenate, zip(*parts, strict=True)))
