"""Scores of forecasts that are given as samples."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.route.forecast.crps import crps

LEVELS = (50, 80, 90)


def score_cases(samples: Float[np.ndarray, "sample case"], truth: Float[np.ndarray, " case"]) -> dict[str, np.ndarray]:
    """The error of the mean, the CRPS, and whether each central interval holds it."""
    tails = np.array([(1 - level / 100) / 2 for level in LEVELS])
    low, high = np.split(np.quantile(samples, [*tails, *(1 - tails)], axis=0), 2)
    covered = (low <= truth) & (truth <= high)
    return {
        "error": samples.mean(axis=0) - truth,
        "crps": crps(samples, truth),
        **{f"cover{level}": inside for level, inside in zip(LEVELS, covered, strict=True)},
    }


def summarise(cases: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """RMSE, MAE, CRPS and coverage for each group of cases."""
    groups = cases.assign(rmse=cases["error"] ** 2, mae=cases["error"].abs()).groupby(by, observed=True)
    means = groups[["rmse", "mae", "crps", *(f"cover{level}" for level in LEVELS)]].mean()
    return means.assign(rmse=np.sqrt(means["rmse"]), cases=groups.size()).reset_index()
