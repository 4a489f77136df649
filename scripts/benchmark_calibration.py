"""How often the default posterior's 90 % intervals hold the truth, on series simulated from known models.

    python scripts/benchmark_calibration.py [--only NAME ...] [--share 0.25]

Each fit has a model of its own, drawn by NumPy from a family that has nothing to do with the prior. It is told the
number of regimes and the kind of errors, and has the defaults otherwise.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import torchmsvar

AHEAD, FUTURES, BURN_IN = 4, 50, 50
STUDENT_DF = 4


class Family(NamedTuple):
    """A kind of model and of series, and how many are fitted."""

    steps: int
    dim: int
    fits: int
    states: int = 1
    apart: float = 3.0
    """The distance between neighbouring regimes' intercepts, in standard deviations of the errors."""
    differ: bool = True
    """Whether the regimes also have coefficients and covariances of their own."""
    covariates: int = 0
    missing: float = 0.0
    student: bool = False
    raw_units: bool = False


FAMILIES = {
    "one value": Family(200, 1, 300),
    "15 steps": Family(15, 3, 200),
    "2,000 steps": Family(2000, 3, 60),
    "20 values": Family(150, 20, 20),
    "raw units, covariates": Family(100, 5, 60, covariates=2, raw_units=True),
    "a fifth missing": Family(150, 3, 60, missing=0.2),
    "Student t": Family(200, 3, 60, student=True),
    "two regimes": Family(300, 2, 80, states=2),
    "two that differ only in level": Family(300, 1, 100, states=2, apart=4.0, differ=False),
    "two that are close": Family(400, 2, 60, states=2, apart=1.0),
    "two, 60 steps": Family(60, 2, 60, states=2),
    "two, 12 values": Family(400, 12, 50, states=2),
    "three, 2,000 steps": Family(2000, 2, 30, states=3),
    "two, with all the rest": Family(400, 2, 60, states=2, covariates=1, missing=0.1, student=True, raw_units=True),
}


class Truth(NamedTuple):
    """A model, with an axis of regimes first."""

    transition: np.ndarray
    intercept: np.ndarray
    coef: np.ndarray
    covariate_coef: np.ndarray
    scale_tril: np.ndarray

    @classmethod
    def draw(cls, family: Family, rng: np.random.Generator) -> "Truth":
        """Each value depends on its own past, and less on the others'."""
        states, dim = family.states, family.dim
        own = states if family.differ else 1
        coef = rng.uniform(0.1, 0.7, (own, dim, 1)) * np.eye(dim)
        coef += rng.normal(0, 0.2 / dim**0.5, (own, dim, dim)) * (1 - np.eye(dim))
        loadings = np.eye(dim) + np.tril(rng.normal(0, 0.5 / dim**0.5, (own, dim, dim)), -1)
        scale_tril = rng.uniform(0.6, 1.4, (own, dim, 1)) * loadings
        direction = rng.normal(size=dim)
        intercept = family.apart * np.arange(states)[:, None] * direction / np.linalg.norm(direction)
        stay = rng.uniform(0.8, 0.95, (states, 1)) if states > 1 else np.ones((1, 1))
        transition = np.where(np.eye(states), stay, (1 - stay) / max(1, states - 1))
        slopes = rng.normal(0, 0.5, (own, dim, family.covariates))
        return cls(transition, intercept, *(each.repeat(states // own, 0) for each in (coef, slopes, scale_tril)))

    def simulate(
        self, first: np.ndarray, regime: np.ndarray, covariates: np.ndarray, student: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values [path, step, dim] and regimes [path, step] that follow some last values and regimes."""
        values, regimes = [first], [regime]
        for covariate in covariates:
            regime = (rng.random((len(first), 1)) > self.transition[regime].cumsum(1)[:, :-1]).sum(1)
            noise = rng.normal(size=(*first.shape, 1))
            if student:
                noise /= np.sqrt(rng.chisquare(STUDENT_DF, (len(first), 1, 1)) / STUDENT_DF)
            moved = self.coef[regime] @ values[-1][..., None] + self.scale_tril[regime] @ noise
            values.append(self.intercept[regime] + self.covariate_coef[regime] @ covariate + moved[..., 0])
            regimes.append(regime)
        return np.stack(values[1:], 1), np.stack(regimes[1:], 1)

    def in_units(self, loc: np.ndarray, scale: np.ndarray) -> "Truth":
        """The model of loc + scale * y."""
        coef = scale[:, None] * self.coef / scale
        intercept = loc + scale * self.intercept - coef @ loc
        slopes, scale_tril = (scale[:, None] * each for each in (self.covariate_coef, self.scale_tril))
        return Truth(self.transition, intercept, coef, slopes, scale_tril)


def held(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Whether each central 90 % interval, over the first axis, holds the truth."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return (low <= truth) & (truth <= high)


def one_fit(family: Family, seed: int) -> dict[str, float]:
    """The share of each kind of interval that holds the truth."""
    rng, dim, states = np.random.default_rng(seed), family.dim, family.states
    truth, loc = Truth.draw(family, rng), np.zeros(dim)
    if family.raw_units:
        scale = 10 ** rng.uniform(-3, 4, dim)
        loc = 1000 * scale
        truth = truth.in_units(loc, scale)
    covariates = rng.normal(size=(BURN_IN + family.steps + AHEAD, family.covariates))
    y, regimes = truth.simulate(loc[None], np.zeros(1, int), covariates[:-AHEAD], family.student, rng)
    last = y[:, -1].repeat(FUTURES, 0), regimes[:, -1].repeat(FUTURES)
    futures, _ = truth.simulate(*last, covariates[-AHEAD:], family.student, rng)
    y, regimes, covariates = y[:, BURN_IN:], regimes[0, BURN_IN:], covariates[None, BURN_IN:]
    y[rng.random(y.shape) < family.missing] = np.nan

    errors = "student" if family.student else "gaussian"
    posterior = torchmsvar.sample_posterior(y, covariates=covariates[:, :-AHEAD], states=states, errors=errors)
    overlap = np.eye(states)[regimes].T @ posterior.regime_probabilities[0].numpy()
    label = linear_sum_assignment(overlap, maximize=True)[1]
    intercept, coef, slopes, covariance, transition, responses = (
        each.flatten(0, 1)[:, label].numpy()
        for each in (
            *(posterior.intercept, posterior.coef, posterior.covariate_coef, posterior.covariance),
            *(posterior.transition[..., label], posterior.impulse_responses(AHEAD)[:, :, :, 1:]),
        )
    )
    true_responses = [np.linalg.matrix_power(truth.coef, step + 1) @ truth.scale_tril for step in range(AHEAD)]
    forecast = posterior.forecast(y[:, -15:], AHEAD, 1000, covariates=covariates[:, -15 - AHEAD :])[:, 0, -AHEAD:]
    lags_held = held(coef, truth.coef)
    return {
        "intercepts": held(intercept, truth.intercept).mean(),
        "own lags": lags_held.diagonal(0, 1, 2).mean(),
        "all slopes": np.concatenate([lags_held, held(slopes, truth.covariate_coef)], 2).mean(),
        "covariances": held(covariance, truth.scale_tril @ truth.scale_tril.mT)[:, np.tri(dim, dtype=bool)].mean(),
        "transitions": held(transition, truth.transition).mean() if states > 1 else np.nan,
        "responses": held(responses, np.stack(true_responses, 1)).mean(),
        "forecasts": held(forecast.numpy(), futures).mean(),
        "converged": posterior.diagnostics.ending == "converged",
    }


def coverage(family: Family, fits: int) -> pd.DataFrame:
    """A row for each fit."""
    with warnings.catch_warnings(action="ignore", category=torchmsvar.ConvergenceWarning):
        return pd.DataFrame([one_fit(family, seed) for seed in range(fits)], dtype=float)


def main() -> None:
    """Print each family's means, and the largest of their standard errors."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--share", type=float, default=1.0, help="of each family's fits to make")
    arguments = parser.parse_args()
    for name in arguments.only:
        start = time.perf_counter()
        table = coverage(FAMILIES[name], round(arguments.share * FAMILIES[name].fits))
        shares = ", ".join(f"{kind} {share:.0%}" for kind, share in table.mean().dropna().items())
        error, seconds = table.drop(columns="converged").sem().max(), (time.perf_counter() - start) / len(table)
        print(f"{name}: {shares}. Standard errors up to {error:.1%}. {len(table)} fits of {seconds:.1f} s.", flush=True)


if __name__ == "__main__":
    main()
