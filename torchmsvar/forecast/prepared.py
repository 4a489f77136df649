"""A route's model, made ready for forecasts: padded to its size class, so that it stacks with others of that class."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.conditioning.draws import Draws
from torchmsvar.conditioning.evidence import Observations
from torchmsvar.conditioning.gaussian import Gaussian
from torchmsvar.conditioning.padding import Padding
from torchmsvar.core.faults import Fault
from torchmsvar.core.ragged import padded, size_class
from torchmsvar.devices import dtypes, keep_freed_memory
from torchmsvar.devices.tensors import concatenate, padded_tensor, rows_of
from torchmsvar.features.batch import LONGEST_HEADWAY, RunBatch
from torchmsvar.features.transforms import HIGHEST_SCORE, SampledCells
from torchmsvar.forecast.config import Config
from torchmsvar.forecast.encoder import HIGHEST_BOUND, Encoded, Encoder
from torchmsvar.loads.profile import LoadProfile, LoadTables
from torchmsvar.pace.links import LinkTable
from torchmsvar.pace.pace import Pace, PaceTables
from torchmsvar.sampler.data.series import Scaling
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.line import Line

HALF_HOURS, HALF_HOUR_SECONDS = 60, 1800
"""The half hours of a service day."""
SCORES = np.linspace(-HIGHEST_SCORE, HIGHEST_SCORE, 166)
"""The grid of scores at which link times are tabulated, which is as fine as a transform's own knots."""

_DAY_TYPES = (0, 5, 6)  # A calendar tells no more weekdays apart than Monday, Saturday and Sunday.
_Z_SCORE_REACH = 8.0  # Standard deviations: twice the end of the tables that bound normal scores.


class PreparedPart(NamedTuple):
    """One posterior of a model, and how its columns are standardised."""

    law: Gaussian | Draws
    of_values: Scaling
    of_covariates: Scaling


class EngineStack(NamedTuple):
    """The tensors of some routes' VARs, stacked on a route axis. A stack of one route serves a batch of any size."""

    encoder: Encoder
    parts: tuple[PreparedPart, ...]
    longest_wait: Float[Tensor, "route stop"]
    """The longest time to each stop, from the one before, that a score can stand for."""
    ceiling: Float[Tensor, "route dim"]
    """The most that a bus can have of each value, by the limits on its records."""


class PartColumns(NamedTuple):
    """Which of the padded values and covariates a part has."""

    values: Int[np.ndarray, " dim"]
    on_device: tuple[Tensor | slice, Tensor | slice]

    def evidence(self, part: PreparedPart, runs: Encoded, previous: Float[Tensor, "batch 1 dim"]) -> Observations:
        """Standardise what this part observes of some runs, and of the scores of the run before them."""
        values, covariates = self.on_device
        return Observations(
            values=part.of_values.apply(runs.scores[..., values]),
            lower=part.of_values.apply(runs.lower[..., values]),
            covariates=part.of_covariates.apply(runs.covariates[..., covariates]),
            period=runs.period,
            previous=part.of_values.apply(previous[..., values])[:, 0],
        )


class Engine:
    """A route's VAR, with all that can be computed once for every forecast.

    Attributes:
        kind: what two engines share if they can be stacked.
        usual_links: by day type and half hour, the usual seconds on each link, and one standard deviation either way.
        link_quantiles: the seconds on each link at each of `SCORES`. These two are on the host.
    """

    def __init__(self, encoder: Encoder, posteriors: Sequence[Posterior]) -> None:
        self.encoder, self.line, self.config = encoder, encoder.line, encoder.config
        like = posteriors[0].initial
        self.device = like.device
        self.states = like.shape[-1]
        widened = encoder.as_stack(size_class(len(self.line.stops)))
        self.padded_line = widened.line
        self.columns: list[PartColumns] = []
        parts = []
        for posterior, (values, covariates, layout) in zip(posteriors, widened.parts(), strict=True):
            indices = (values.to(self.device), covariates.to(self.device))
            on_device = indices if len(posteriors) > 1 else (slice(None), slice(None))
            self.columns.append(PartColumns(values.numpy(), on_device))
            padding = Padding(layout.covariate_place < len(self.line.stops), len(values))
            parts.append(PreparedPart(self._law(posterior, padding), *padding.scalings(posterior)))

        ceiling = _ceiling(self.line, widened.line.dim).to(like)
        longest_wait = _times_at(widened, like.new_full((1, widened.line.dim), HIGHEST_BOUND))
        self.stack = EngineStack(widened, tuple(parts), longest_wait, ceiling)
        self.usual_links: Float[np.ndarray, "day_type 3 half_hour link"] = _usual_links(widened)
        scores = like.new_tensor(SCORES)[:, None].expand(-1, widened.line.dim)
        self.link_quantiles: Float[np.ndarray, "link score"] = _times_at(widened, scores)[:, 1:].T.cpu().numpy()
        self.kind = self._kind()
        keep_freed_memory()

    def values_per_run(self, samples: int) -> float:
        """Estimate how many numbers it takes to sample one run."""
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


def stack_engines(engines: Sequence[Engine]) -> EngineStack:
    """Stack the tensors of some engines of one kind, in order."""
    if len(set(engines)) == 1:
        return engines[0].stack
    stacks = [engine.stack for engine in engines]
    return concatenate(stacks)._replace(encoder=Encoder.join([stack.encoder for stack in stacks]))


def scores_before(day: Encoded, start: Int[Tensor, " batch"]) -> Float[Tensor, "batch 1 dim"]:
    """Return the scores of the run before each day's `start`, or NaN where that is the day's first run."""
    return rows_of(day.scores, (start - 1).clamp(min=0)[:, None]).masked_fill_((start == 0)[:, None, None], torch.nan)


def _ceiling(line: Line, padded_dim: int) -> Float[Tensor, "1 dim"]:
    ceiling = torch.full((line.dim,), LONGEST_HEADWAY, dtype=torch.float64)
    ceiling[line.seconds], ceiling[line.loads] = ceiling.new_tensor(line.max_seconds), line.max_load
    return padded_tensor(ceiling, padded_dim)[None]


def _times_at(encoder: Encoder, scores: Float[Tensor, "row dim"]) -> Float[Tensor, "row stop"]:
    """Decode rows of scores into the headway and the link times, in seconds."""
    line = encoder.line
    column = torch.arange(0, line.dim, 1 + line.has_loads, device=scores.device)
    return encoder.transform.decode_times(scores.T[column], SampledCells(torch.zeros_like(column), column)).T


def _usual_links(encoder: Encoder) -> Float[np.ndarray, "day_type 3 half_hour link"]:
    like = encoder.calendar.profile
    clock = (torch.arange(HALF_HOURS, dtype=like.dtype, device=like.device) + 0.5) * HALF_HOUR_SECONDS
    usual = encoder.calendar.at(clock.expand(len(_DAY_TYPES), -1), torch.tensor(_DAY_TYPES, device=like.device))
    scores = torch.stack([usual - 1, usual, usual + 1], 1)
    return _times_at(encoder, scores.flatten(0, 2))[:, 1:].unflatten(0, scores.shape[:3]).cpu().numpy()


class ModelParts(NamedTuple):
    """All that a `RouteModel` is made of. A route with too few records for a VAR has none of the last three."""

    line: Line
    config: Config
    pace: Pace
    profile: LoadProfile | None = None
    days: Sequence[str] = ()
    faults: Sequence[Fault] = ()
    encoder: Encoder | None = None
    posteriors: Sequence[Posterior] = ()
    history: RunBatch | None = None
    """The runs that the VAR was fitted on."""


class PreparedModel:
    """One route's pace, load profile and, where there were records enough, its VAR, made ready for forecasts.

    Attributes:
        model_share, load_share: the VAR's weight in the arrival times, and in the loads.
        profile: None if the route has no loads, or the model is of a release that had no profiles.
    """

    def __init__(self, parts: ModelParts) -> None:
        self.line, self.config, self.pace, self.history = parts.line, parts.config, parts.pace, parts.history
        self.engine = Engine(parts.encoder, parts.posteriors) if parts.encoder else None
        self.device: torch.device = self.pace.level.device
        self.parts = parts
        self.profile = parts.profile if parts.profile is not None and parts.profile.is_fitted else None
        self.has_loads = self.line.has_loads or self.profile is not None
        self.model_share = self.load_share = 0.0
        asked = self.config.forecast.model_share
        if self.engine:
            self.model_share = float(self.pace.model_share) if asked is None else asked
        if self.line.has_loads:
            self.load_share = (float(self.profile.model_share) if asked is None else asked) if self.profile else 1.0
        self._tables: tuple[RouteLayout, PaceTables] | None = None
        self._load_tables: tuple[RouteLayout, LoadTables] | None = None

    @classmethod
    def of_timetable(cls, line: Line, config: Config, device: torch.device) -> "PreparedModel":
        """Make the model of a route on which no bus has been seen."""
        like = torch.empty((), dtype=dtypes(config.sampler.precision, device)[0], device=device)
        return cls(ModelParts(line, config, Pace.untaught(like, model_share=0.0)))

    @property
    def states(self) -> int:
        """The number of regimes."""
        return self.engine.states if self.engine else 1

    @property
    def engine_in_use(self) -> Engine | None:
        """The VAR's engine, or None if it would add nothing to a forecast's times, loads or regimes."""
        return self.engine if self.model_share or self.load_share or self.states > 1 else None

    @property
    def method(self) -> str:
        """What the arrival times are forecast by, in words."""
        if 0 < self.model_share < 1:
            return f"the model for {self.model_share:.0%}, and the pace"
        return "the model" if self.model_share else "the pace" if len(self.pace.seconds) else "the timetable"

    @property
    def load_method(self) -> str:
        """What the loads are forecast by, in words."""
        if 0 < self.load_share < 1:
            return f"the model for {self.load_share:.0%}, and their profile"
        return "the model" if self.load_share else "their profile"

    def kind(self, layout: RouteLayout) -> Hashable:
        """Return what two routes share if they can be forecast in one batch."""
        engine = self.engine_in_use
        sizes = size_class(len(self.line.stops)), size_class(layout.width)
        loads = self.profile and self.line.load_unit
        return engine and engine.kind, loads, sizes, self.device, self.pace.stored["level"].dtype

    def load_tables(self, layout: RouteLayout) -> LoadTables:
        """Lay the load profile over a timetable's patterns."""
        assert self.profile is not None
        if self._load_tables is None or self._load_tables[0] is not layout:
            self._load_tables = layout, self.profile.over(layout)
        return self._load_tables[1]

    def pace_tables(self, layout: RouteLayout) -> PaceTables:
        """Lay the pace over a timetable's patterns, which may have new ids for the model's stops."""
        if self._tables is None or self._tables[0] is not layout:
            rows = layout.stop_ids[:, layout.modelled[0]]
            former = {new: old for row in rows for new, old in zip(row, self.line.stops, strict=True)}
            links = LinkTable.of(layout)
            of_variant = padded(links.of_variant, len(layout.pattern), size_class(layout.width) - 1, fill=-1)
            self._tables = layout, self.pace.over(links._replace(of_variant=of_variant), former)
        return self._tables[1]
