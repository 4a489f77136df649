"""Encoding runs, in seconds and passengers, as the scores and covariates that the VAR models."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.tensors import concatenate, rows_of
from torchmsvar.features.batch import RunBatch
from torchmsvar.features.calendar import Calendar
from torchmsvar.features.features import HEADWAY, LOAD, NONE, SECONDS, Features, value_layout
from torchmsvar.features.quantiles import draw_tied_scores, median_score
from torchmsvar.features.transforms import TRANSFORMS, Transform
from torchmsvar.forecast.config import Config
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.trips.line import Line

_HOURS = 30
HIGHEST_BOUND = 2.75  # A wait far beyond anything in training would, as a score, distort the rest of the run.


class Encoded(NamedTuple):
    """Runs as scores and covariates, with NaN for missing values. A value's transform is `usual + spread * score`."""

    values: Float[Tensor, "*batch run dim"]
    usual: Float[Tensor, "*batch run dim"]
    spread: Float[Tensor, "*batch run dim"]
    scores: Float[Tensor, "*batch run dim"]
    covariates: Float[Tensor, "*batch run covariate"]
    period: Int[Tensor, "*batch run"]
    waited: Float[Tensor, "*batch run dim"]
    """The seconds that a bus has spent on its current link, in that link's column. Elsewhere NaN."""
    lower: Float[Tensor, "*batch run dim"]
    """The score that the current link is therefore known to exceed. Elsewhere NaN."""

    def cut(self, chosen: Int[Tensor, "*batch chosen"]) -> "Encoded":
        """Select the `chosen` runs of each sequence."""
        fields = (field.gather(-1, chosen) if field is self.period else rows_of(field, chosen) for field in self)
        return Encoded._make(fields)


class ValueGroup(NamedTuple):
    """The values that one sampler models, and the covariates that it may use."""

    values: Int[Tensor, " dim"]
    covariates: Int[Tensor, " covariate"]
    layout: Layout


class Encoder(torch.nn.Module):
    """A route's map from runs to scores and covariates: its transform, calendar and features."""

    def __init__(
        self, line: Line, config: Config, transform: Transform, calendar: Calendar, features: Features
    ) -> None:
        super().__init__()
        self.line, self.config = line, config
        self.transform, self.calendar, self.features = transform, calendar, features
        self.periods = _HOURS if config.sampler.switching == "periodic" else 1

    @classmethod
    def learn(cls, batch: RunBatch, line: Line, config: Config, dtype: torch.dtype) -> tuple["Encoder", Encoded]:
        """Fit an encoder to the training days, and return it with those days encoded for the sampler."""
        real, values = torch.arange(batch.values.shape[1]) < batch.lengths[:, None], batch.values.to(dtype)
        transform = TRANSFORMS[config.model.transform].learn(batch.values[real], line).to(dtype)
        drawn = torch.full_like(batch.values, torch.nan)
        drawn[real] = draw_tied_scores(*(end.double() for end in transform.score_range(values[real])))
        calendar, usual = Calendar.learn(batch, drawn, line, config.model)
        features = Features.learn(batch, transform.encode(values) - usual, line, config.model.recent)
        encoder = cls(line, config, transform, calendar.to(dtype), features.to(dtype))
        runs = encoder(batch, usual=usual)
        scores = ((drawn - usual) / runs.spread).to(dtype)
        return encoder, runs._replace(scores=scores.where(~drawn.isnan(), runs.scores))

    def parts(self) -> list[ValueGroup]:
        """Split the values into the groups that get a sampler each: all, or times and loads, each with the headway."""
        (kind, link), columns = value_layout(self.line), self.features.columns(self.line)
        apart = self.line.has_loads and not self.config.model.joint
        parts = []
        for kinds in [[SECONDS], [LOAD]] if apart else [[SECONDS, LOAD]]:
            wanted = torch.tensor([NONE, HEADWAY, *kinds])
            values, covariates = (torch.isin(each, wanted).nonzero()[:, 0] for each in (kind, columns.source))
            layout = Layout(kind[values], link[values], columns.family[covariates], columns.link[covariates])
            parts.append(ValueGroup(values, covariates, layout))
        return parts

    def as_stack(self, stops: int) -> "Encoder":
        """Return this encoder padded to so many stops, as a stack of one route."""
        line = self.line.model_copy(update={"stops": ("",) * stops})
        transform = self.transform.widened(line).as_stack()
        calendar = self.calendar.widened(line).as_stack()
        return Encoder(line, self.config, transform, calendar, self.features.widened(line).as_stack())

    @classmethod
    def join(cls, stacks: Sequence["Encoder"]) -> "Encoder":
        """Join stacks of one shape into one. The first route's `line` and `config` stand for all."""
        parts = concatenate([(each.transform, each.calendar, each.features) for each in stacks])
        return cls(stacks[0].line, stacks[0].config, *parts)

    def forward(
        self,
        batch: RunBatch,
        waited: Float[Tensor, "*batch run"] | None = None,
        link: Int[Tensor, "*batch run"] | None = None,
        usual: Float[Tensor, "*batch run dim"] | None = None,
        chosen: Int[Tensor, "*batch chosen"] | None = None,
    ) -> Encoded:
        """Encode sequences of runs, each of which starts a day. In a stack, each is of its own route.

        Args:
            batch: the runs.
            waited: the seconds that each bus has spent on its current link.
            link: that link. By default, the first after all that is seen.
            usual: the usual scores, in place of the calendar's.
            chosen: the runs to give, if not all.
        """
        device, dtype = self.calendar.profile.device, self.calendar.profile.dtype
        batch = batch.to(device, dtype)
        values = batch.values
        if chosen is None:
            chosen = torch.arange(values.shape[-2], device=device).expand_as(batch.clock)
        on_link = torch.full_like(values, torch.nan)
        if waited is not None:
            on_link[..., self.line.seconds] = self._current_link(values, waited.to(dtype).to(device), link)
        usual = (self.calendar.at(batch.clock, batch.weekday) if usual is None else usual).to(dtype)
        # No other value's score depends on a link's time, so one search serves the values and the waits.
        low, high = self.transform.score_range(values.fmax(on_link))
        surprise = (median_score(low, high) - usual).masked_fill_(values.isnan(), torch.nan)
        covariates, spread = self.features(batch, surprise, on_link, self.line, chosen)

        values, usual, surprise, on_link, high = (
            rows_of(each, chosen) for each in (values, usual, surprise, on_link, high)
        )
        scores = surprise / spread
        # A day's first run has no headway, and is given the typical one.
        scores[..., 0].masked_fill_((chosen == 0) & scores[..., 0].isnan(), 0.0)
        period = (batch.clock.gather(-1, chosen) / 3600).long().clamp(0, self.periods - 1)
        lower = ((high.clamp(max=HIGHEST_BOUND) - usual) / spread).where(values.isnan(), torch.nan)
        return Encoded(values, usual, spread, scores, covariates, period, on_link, lower)

    def _current_link(self, values: Tensor, waited: Tensor, link: Tensor | None) -> Float[Tensor, "*batch run link"]:
        index = torch.arange(values.shape[-1], device=values.device)
        if link is None:
            link = (index[self.line.seconds] < ((index + 1) * ~values.isnan()).amax(-1, keepdim=True)).sum(-1)
        current = (index[: len(self.line.stops) - 1] == link.to(index.device)[..., None]) & (waited[..., None] > 0)
        return waited[..., None].where(current, torch.nan)
