"""A route's model, made ready for forecasts: padded to its size class, so that it stacks with others of that class."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices import dtypes, keep_freed_memory
from torchmsvar.forecasting.draws import Draws
from torchmsvar.forecasting.evidence import Evidence
from torchmsvar.forecasting.gaussian import Gaussian
from torchmsvar.forecasting.padding import Padding
from torchmsvar.route.encoder import HIGHEST_BOUND, Encoded, Encoder
from torchmsvar.sampler.data.series import Scaling
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sizes import size_class
from torchmsvar.stacking import concatenate, padded_tensor, rows_of
from torchmsvar.transit.features.transforms import HIGHEST_SCORE, Cells
from torchmsvar.transit.runs.batch import LONGEST_HEADWAY
from torchmsvar.transit.runs.line import Line

SLOTS, SLOT_SECONDS = 60, 1800
"""The half hours of a service day."""
SCORES = np.linspace(-HIGHEST_SCORE, HIGHEST_SCORE, 166)
"""As fine as a transform's own knots."""

_DAY_TYPES = (0, 5, 6)  # A calendar tells no more weekdays apart than Monday, Saturday and Sunday.
_Z_SCORE_REACH = 8.0  # Standard deviations: twice the end of the tables that bound normal scores.


class Part(NamedTuple):
    """One posterior of a model, and how its columns are standardised."""

    law: Gaussian | Draws
    of_values: Scaling
    of_covariates: Scaling


class Stack(NamedTuple):
    """The tensors of some routes' models. Where there is one route, it serves a batch of any size."""

    encoder: Encoder
    parts: tuple[Part, ...]
    longest_wait: Float[Tensor, "route stop"]
    """The longest time to each stop, from the one before, that a score can stand for."""
    ceiling: Float[Tensor, "route dim"]
    """The most that a bus can have of each value, by the limits on its records."""


class Columns(NamedTuple):
    """Which of the padded values and covariates a part has."""

    values: Int[np.ndarray, " dim"]
    on_device: tuple[Tensor | slice, Tensor | slice]

    def evidence(self, part: Part, runs: Encoded, previous: Float[Tensor, "batch 1 dim"]) -> Evidence:
        """What the part knows of some runs, and of the scores of the one before them."""
        values, covariates = self.on_device
        return Evidence(
            values=part.of_values.apply(runs.scores[..., values]),
            lower=part.of_values.apply(runs.lower[..., values]),
            covariates=part.of_covariates.apply(runs.covariates[..., covariates]),
            period=runs.period,
            previous=part.of_values.apply(previous[..., values])[:, 0],
        )


class Engine:
    """What a model prepares once for all its forecasts.

    Attributes:
        kind: what two engines share if they can be stacked.
        usual_links: by day type and slot, the usual seconds on each link, and one standard deviation either way.
        link_quantiles: the seconds on each link at each of `SCORES`. These two are on the host.
    """

    def __init__(self, encoder: Encoder, posteriors: Sequence[Posterior]) -> None:
        self.encoder, self.line, self.config = encoder, encoder.line, encoder.config
        like = posteriors[0].initial
        self.device = like.device
        self.states = like.shape[-1]
        padded = encoder.as_stack(size_class(len(self.line.stops)))
        self.padded_line = padded.line
        self.columns: list[Columns] = []
        parts = []
        for posterior, (values, covariates, layout) in zip(posteriors, padded.parts(), strict=True):
            own = (values.to(self.device), covariates.to(self.device))
            self.columns.append(Columns(values.numpy(), own if len(posteriors) > 1 else (slice(None), slice(None))))
            padding = Padding(layout.covariate_place < len(self.line.stops), len(values))
            parts.append(Part(self._law(posterior, padding), *padding.scalings(posterior)))

        ceiling = _ceiling(self.line, padded.line.dim).to(like)
        longest_wait = _times_at(padded, like.new_full((1, padded.line.dim), HIGHEST_BOUND))
        self.stack = Stack(padded, tuple(parts), longest_wait, ceiling)
        self.usual_links: Float[np.ndarray, "day_type 3 slot link"] = _usual_links(padded)
        scores = like.new_tensor(SCORES)[:, None].expand(-1, padded.line.dim)
        self.link_quantiles: Float[np.ndarray, "link score"] = _times_at(padded, scores)[:, 1:].T.cpu().numpy()
        self.kind = self._kind()
        keep_freed_memory()

    def values_per_run(self, samples: int) -> float:
        """About how many numbers it takes to sample one run."""
        particles = 1 if self.states == 1 else self.states * self.config.forecast.oversample
        return samples * self.padded_line.dim * particles

    def _law(self, posterior: Posterior, padding: Padding) -> Gaussian | Draws:
        wide = torch.promote_types(posterior.initial.dtype, dtypes(self.config.sampler.precision, self.device)[1])
        if posterior.initial.shape[-1] == 1:
            return Gaussian.of(posterior, padding, wide)
        draws = Draws.of(posterior, padding, self.config.forecast.draws, wide)
        return draws._replace(reach=_Z_SCORE_REACH) if self.config.model.transform == "z-scores" else draws

    def _kind(self) -> tuple[object, ...]:
        line = self.padded_line
        laws = tuple((law.emission.shape, law.wide) for law, _, _ in self.stack.parts)
        columns = line.dim, line.has_loads, line.load_unit, line.timetable, len(line.extra_names)
        settings = self.config.model.transform, self.stack.encoder.periods, self.config.forecast.oversample
        return laws, columns, settings


def stack_engines(engines: Sequence[Engine]) -> Stack:
    """The tensors of some engines of one kind, in order."""
    if len(set(engines)) == 1:
        return engines[0].stack
    stacks = [engine.stack for engine in engines]
    return concatenate(stacks)._replace(encoder=Encoder.join([stack.encoder for stack in stacks]))


def scores_before(day: Encoded, start: Int[Tensor, " batch"]) -> Float[Tensor, "batch 1 dim"]:
    """The scores of the run before one of each day's, or NaN before its first."""
    return rows_of(day.scores, (start - 1).clamp(min=0)[:, None]).masked_fill_((start == 0)[:, None, None], torch.nan)


def _ceiling(line: Line, padded_dim: int) -> Float[Tensor, "1 dim"]:
    ceiling = torch.full((line.dim,), LONGEST_HEADWAY, dtype=torch.float64)
    ceiling[line.seconds], ceiling[line.loads] = ceiling.new_tensor(line.max_seconds), line.max_load
    return padded_tensor(ceiling, padded_dim)[None]


def _times_at(encoder: Encoder, scores: Float[Tensor, "row dim"]) -> Float[Tensor, "row stop"]:
    """The headway and the link times that some rows of scores stand for."""
    line = encoder.line
    column = torch.arange(0, line.dim, 1 + line.has_loads, device=scores.device)
    return encoder.transform.decode_times(scores.T[column], Cells(torch.zeros_like(column), column)).T


def _usual_links(encoder: Encoder) -> Float[np.ndarray, "day_type 3 slot link"]:
    like = encoder.calendar.profile
    clock = (torch.arange(SLOTS, dtype=like.dtype, device=like.device) + 0.5) * SLOT_SECONDS
    usual = encoder.calendar.at(clock.expand(len(_DAY_TYPES), -1), torch.tensor(_DAY_TYPES, device=like.device))
    scores = torch.stack([usual - 1, usual, usual + 1], 1)
    return _times_at(encoder, scores.flatten(0, 2))[:, 1:].unflatten(0, scores.shape[:3]).cpu().numpy()
