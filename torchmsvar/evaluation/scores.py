"""Scores of forecasts that are given as samples."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.route.forecast.crps import crps

LEVELS = (50, 80, 90)


def score_cases(samples: Float[np.ndarray, "sample case"], truth: Float[np.ndarray, " case"]) -> dict[str, np.ndarray]:
    """The error of the mean, the CRPS, and whether each central interval holds it."""
    tails = np.array([(1 - level / 100) / 2 for level in LEVELS])
    ranked = np.sort(samples, axis=0)
    below, fraction = np.divmod(np.array([tails, 1 - tails]) * (len(samples) - 1), 1)
    start = ranked[below.astype(int)]
    low, high = start + fraction[..., None] * (ranked[np.minimum(below.astype(int) + 1, len(samples) - 1)] - start)
    covered = (low <= truth) & (truth <= high)
    return {
        "error": samples.mean(axis=0) - truth,
        "crps": crps(ranked, truth),
        **{f"cover{level}": inside for level, inside in zip(LEVELS, covered, strict=True)},
    }


def summarise(cases: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """RMSE, MAE, CRPS and coverage for each group of cases."""
    groups = cases.assign(rmse=cases["error"] ** 2, mae=cases["error"].abs()).groupby(by, observed=True)
    means = groups[["rmse", "mae", "crps", *(f"cover{level}" for level in LEVELS)]].mean()
    return means.assign(rmse=np.sqrt(means["rmse"]), cases=groups.size()).reset_index()
