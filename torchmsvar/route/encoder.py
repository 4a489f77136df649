"""From runs in seconds and passengers to what the sampler and the forecaster see."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices import dtypes
from torchmsvar.route.config import Config
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.transit.features.calendar import Calendar
from torchmsvar.transit.features.features import HEADWAY, LOAD, NONE, SECONDS, Features, value_layout
from torchmsvar.transit.features.quantiles import score_within
from torchmsvar.transit.features.ties import draw_tied_scores
from torchmsvar.transit.features.transforms import TRANSFORMS, Transform
from torchmsvar.transit.runs.batch import RunBatch
from torchmsvar.transit.runs.line import Line

_HOURS = 30
HIGHEST_BOUND = 2.75  # A wait far beyond anything in training would, as a score, distort the rest of the run.


class Encoded(NamedTuple):
    """Runs, with NaN for what is unseen.

    A value's transform is `usual + surprise`, and a score is `surprise / spread`.
    """

    values: Float[Tensor, "*batch run dim"]
    usual: Float[Tensor, "*batch run dim"]
    surprise: Float[Tensor, "*batch run dim"]
    spread: Float[Tensor, "*batch run dim"]
    scores: Float[Tensor, "*batch run dim"]
    covariates: Float[Tensor, "*batch run covariate"]
    period: Int[Tensor, "*batch run"]
    waited: Float[Tensor, "*batch run dim"]
    """NaN, but for the link that a bus is on: the seconds that it has spent there."""
    lower: Float[Tensor, "*batch run dim"]
    """The score that this link is so known to exceed."""

    def cut(self, index: slice | Tensor | None) -> "Encoded":
        """Index the first axis."""
        return Encoded(*(field[index] for field in self))


class Part(NamedTuple):
    """The values that one sampler models, and the covariates that it may use."""

    values: Int[Tensor, " dim"]
    covariates: Int[Tensor, " covariate"]
    layout: Layout


class Encoder(torch.nn.Module):
    """A line's transform, calendar and features."""

    def __init__(
        self, line: Line, config: Config, transform: Transform, calendar: Calendar, features: Features
    ) -> None:
        super().__init__()
        self.line, self.config = line, config
        self.transform, self.calendar, self.features = transform, calendar, features
        self.periods = _HOURS if config.sampler.switching == "periodic" else 1

    @classmethod
    def learn(cls, batch: RunBatch, line: Line, config: Config, dtype: torch.dtype) -> tuple["Encoder", Encoded]:
        """Fit to the training days, and encode them for the sampler."""
        real, values = torch.arange(batch.values.shape[1]) < batch.lengths[:, None], batch.values.to(dtype)
        transform = TRANSFORMS[config.model.transform].learn(batch.values[real], line).to(dtype)
        drawn = torch.full_like(batch.values, torch.nan)
        drawn[real] = draw_tied_scores(*(end.double() for end in transform.score_range(values[real])))
        calendar, usual = Calendar.learn(batch, drawn, line, config.model)
        features = Features.learn(batch, transform.encode(values) - usual, line, config.model.recent)
        encoder = cls(line, config, transform, calendar.to(dtype), features.to(dtype))
        runs = encoder(batch, usual=usual)
        return encoder, runs._replace(
            scores=((drawn - usual) / runs.spread).to(dtype).where(~drawn.isnan(), runs.scores)
        )

    def parts(self) -> list[Part]:
        """One part, or one for the times and one for the loads. The headway is in both."""
        (kind, link), columns = value_layout(self.line), self.features.columns(self.line)
        apart = self.line.has_loads and not self.config.model.joint
        parts = []
        for kinds in [[SECONDS], [LOAD]] if apart else [[SECONDS, LOAD]]:
            wanted = torch.tensor([NONE, HEADWAY, *kinds])
            values, covariates = (torch.isin(each, wanted).nonzero()[:, 0] for each in (kind, columns.source))
            layout = Layout(kind[values], link[values], columns.family[covariates], columns.link[covariates])
            parts.append(Part(values, covariates, layout))
        return parts

    def forward(
        self,
        batch: RunBatch,
        waited: Float[Tensor, "*batch run"] | None = None,
        link: Int[Tensor, "*batch run"] | None = None,
        usual: Float[Tensor, "*batch run dim"] | None = None,
        earlier: Float[Tensor, "*batch earlier dim"] | None = None,
    ) -> Encoded:
        """Encode runs.

        Args:
            batch: the runs.
            waited: the seconds that each bus has spent on its current link.
            link: that link. By default, the first after all that is seen.
            usual: the usual scores, in place of the calendar's.
            earlier: the surprises of the first few runs, which are then left out of the result.
        """
        device, dtype = self.calendar.profile.device, self.calendar.profile.dtype
        wide = torch.promote_types(dtype, dtypes(self.config.sampler.precision, device)[1])
        batch, first = batch.to(device, wide), 0 if earlier is None else earlier.shape[-2]
        values = batch.values.to(dtype)
        on_link = torch.full_like(values, torch.nan)
        if waited is not None:
            on_link[..., self.line.seconds] = self._current_link(values, waited.to(dtype).to(device), link)
        values, clock = values[..., first:, :], batch.clock[..., first:]
        usual = (self.calendar.at(clock, batch.weekday) if usual is None else usual).to(dtype)
        # No other value's score depends on a link's time, so one search serves the values and the waits.
        low, high = self.transform.score_range(values.fmax(on_link[..., first:, :]))
        unseen = values.isnan()
        surprise = score_within(low, high, 0.5).sub_(usual).masked_fill_(unseen, torch.nan)
        so_far = surprise if earlier is None else torch.cat([earlier, surprise], -2)
        features = self.features(batch, so_far.to(wide), on_link.to(wide), self.line, first)
        covariates, spread = (each.to(dtype) for each in features)
        scores = surprise / spread
        if not first:
            scores[..., :1, 0].nan_to_num_(0.0)  # A day's first run has no headway, and is given the typical one.
        period = (clock / 3600).long().clamp(0, self.periods - 1)
        lower = ((high.clamp(max=HIGHEST_BOUND) - usual) / spread).where(unseen, torch.nan)
        return Encoded(values, usual, surprise, spread, scores, covariates, period, on_link[..., first:, :], lower)

    def _current_link(self, values: Tensor, waited: Tensor, link: Tensor | None) -> Float[Tensor, "*batch run link"]:
        index = torch.arange(values.shape[-1], device=values.device)
        if link is None:
            link = (index[self.line.seconds] < ((index + 1) * ~values.isnan()).amax(-1, keepdim=True)).sum(-1)
        current = (index[: len(self.line.stops) - 1] == link.to(index.device)[..., None]) & (waited[..., None] > 0)
        return waited[..., None].where(current, torch.nan)
