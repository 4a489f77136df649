"""The log density of runs under a route's model, as a loss that gradients pass through."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.features.batch import RunBatch
from torchmsvar.forecast.encoder import Encoder
from torchmsvar.sampler.posterior.new_data import NewData
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sampler.posterior.stored import Stored


def log_prob_of_runs(
    encoder: Encoder, posteriors: Sequence[Posterior], runs: RunBatch, seen: Bool[Tensor, "batch run dim"] | None
) -> Float[Tensor, " batch"]:
    """Return the log density of the runs' transformed values, given any that are `seen`. Padding must be NaN."""
    # A missing value's gradient would be NaN.
    runs = runs._replace(values=runs.values.where(~runs.values.isnan(), torch.nan))
    encoded = encoder(runs if seen is None else runs._replace(values=runs.values.where(seen, torch.nan)))
    transformed = encoder.transform.encode(runs.values.to(encoded.usual))
    is_known = ~transformed.isnan()
    # A day's first run has no headway, and the encoder gives it one.
    scores = ((transformed.nan_to_num() - encoded.usual) / encoded.spread).where(is_known, encoded.scores.detach())
    is_given = ~encoded.scores.isnan()
    if seen is None:
        is_given &= ~is_known
    total = -encoded.spread.log().where(is_known & ~is_given, 0).sum((1, 2))

    for posterior, part in zip(posteriors, encoder.parts(), strict=True):
        values = scores[..., part.values], is_given[..., part.values]
        inputs = encoded.covariates[..., part.covariates], encoded.period
        total = total + _conditional(Stored.of(posterior).at_mean(), *values, *inputs, encoder.config.forecast.draws)
        is_given = is_given | (torch.arange(is_given.shape[-1], device=is_given.device) == 0)  # Both have the headway.
    return total


def _conditional(
    stored: Stored,
    scores: Float[Tensor, "batch run dim"],
    is_given: Bool[Tensor, "batch run dim"],
    covariates: Float[Tensor, "batch run covariate"],
    period: Tensor,
    draws: int,
) -> Float[Tensor, " batch"]:
    """Return log p(scores | the given scores), averaging the density over the posterior draws."""

    def log_density(values: Tensor) -> Float[Tensor, "batch draw"]:
        # As in the fit, an imaginary, average run leads each day.
        average = stored.value_scaling.loc.expand(len(values), 1, -1)
        led = torch.cat([average, values], 1), 0, pad(covariates, (0, 0, 1, 0)), None, pad(period, (1, 0))
        return NewData.of(stored, *led).log_density(draws).sum(2)

    by_draw = log_density(scores) - log_density(scores.where(is_given, torch.nan))
    return by_draw.logsumexp(1) - math.log(by_draw.shape[1])
