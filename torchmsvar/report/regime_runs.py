"""The regimes that describe a route: its model's own or, where that has one, those of a short fit of their own.

`default` forecasts with one regime, since its calendar and covariates take up peaks and jams as matters of degree.
So they are found again here, by the paper's model of each run's profile. With no lag, a regime is a level.
"""

import warnings

import numpy as np
import torch

from torchmsvar.core.errors import ConvergenceWarning
from torchmsvar.devices import own_defaults
from torchmsvar.forecast.config import Config
from torchmsvar.models.model import RouteModel
from torchmsvar.report.runs import TrainingRuns
from torchmsvar.sampler.jobs.fit import sample_posterior

# Four regimes have room for quiet, ordinary, peak and incident. More only grade those. The stickiness is ten runs'
# worth of staying, which keeps a lone odd run from counting as a spell. Eight chains outvote one that splits the runs
# otherwise, and take a third longer than four.
_SHORT_FIT = {"states": 4, "lags": 0, "switching": "free", "stickiness": 10, "chains": 8, "warmup": 80, "draws": 40}


@own_defaults()
def runs_by_regime(model: RouteModel, part: int = 0, seed: int = 0) -> TrainingRuns:
    """Return the training runs, with the probabilities of the regimes that describe them."""
    runs = TrainingRuns(model, part)
    if len(runs.in_use) > 1:
        return runs
    profiles = runs.profiles
    # On these scales each is nearer Gaussian.
    slowness, hold_up = np.log(profiles.slowness.clip(0.1)), np.log1p(profiles.hold_up / 60)
    features = np.column_stack([slowness, hold_up, profiles.load**0.5])
    features = features[:, np.isfinite(features).any(axis=0)]
    if not features.size:
        return runs
    # Each day is led by an unknown run, since a sequence's first step is not modelled.
    by_day = np.full((runs.day.max() + 1, runs.order.max() + 2, features.shape[1]), np.nan)
    by_day[runs.day, runs.order + 1] = features
    lengths = (np.bincount(runs.day) + 1).tolist()
    config = Config.load("paper", sampler=_SHORT_FIT)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # Nothing is forecast from it.
        posterior = sample_posterior(torch.tensor(by_day).float(), lengths, config=config, seed=seed)
    return runs.with_regimes(posterior.regime_probabilities.numpy()[runs.day, runs.order + 1])
