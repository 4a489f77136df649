"""Forecasting in tensors: windows of partly seen runs in, joint samples in seconds and passengers out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmsvar.devices import dtypes, keep_freed_memory
from torchmsvar.errors import InputError
from torchmsvar.forecasting.draws import Draws, advance
from torchmsvar.forecasting.evidence import Cells, Evidence, Size
from torchmsvar.forecasting.particles import Drawn, Samples, particles_per_draw, sample_sequences
from torchmsvar.noise import standard_normal
from torchmsvar.route.encoder import HIGHEST_BOUND, Encoded, Encoder
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.transit.runs.batch import RunBatch
from torchmsvar.transit.tables import columns as col

_ALL = slice(None)
_DOUBT_DAYS = 0.6
_SLOTS, _SLOT_SECONDS = 60, 1800
MOST_SAMPLED_VALUES = 2**28


class Window(NamedTuple):
    """Consecutive runs to sample jointly, and all that the earlier runs contribute."""

    runs: Encoded
    previous: Float[Tensor, "*batch dim"]
    """The scores of the run before, or NaN."""
    chances: list[Float[Tensor, "draw *batch state"]]
    """For each part, P(regime of the first run) before it is seen."""


def stack_windows(windows: Sequence[Window]) -> Window:
    """A batch of windows, padded with runs of which nothing is seen."""
    if len(windows) == 1:
        runs, previous, chances = windows[0]
        return Window(runs.cut(None), previous[None], [part[:, None] for part in chances])
    fields = zip(*(window.runs for window in windows), strict=True)
    fillers = Encoded(torch.nan, 0, torch.nan, 1, torch.nan, 0, 0, torch.nan, torch.nan)  # type: ignore[arg-type]
    return Window(
        Encoded(*(pad_sequence(list(f), True, filler) for f, filler in zip(fields, fillers, strict=True))),  # type: ignore[arg-type]
        torch.stack([window.previous for window in windows]),
        [torch.stack(part, 1) for part in zip(*(window.chances for window in windows), strict=True)],
    )


class Engine:
    """What a model prepares once for all its forecasts."""

    def __init__(self, encoder: Encoder, posteriors: Sequence[Posterior]) -> None:
        self.encoder, self.line, self.config = encoder, encoder.line, encoder.config
        self.device, dtype = posteriors[0].initial.device, posteriors[0].initial.dtype
        wide = torch.promote_types(dtype, dtypes(self.config.sampler.precision, self.device)[1])
        self.draws = [Draws.of(posterior, self.config.forecast.draws, wide) for posterior in posteriors]
        parts = [(part.values.to(self.device), part.covariates.to(self.device)) for part in encoder.parts()]
        self.columns: Sequence[tuple[Tensor | slice, Tensor | slice]] = parts if len(parts) > 1 else [(_ALL, _ALL)]
        highest = self.draws[0].emission.new_full((1, len(self.line.value_names)), HIGHEST_BOUND)
        self.longest_wait = encoder.transform.decode(highest)[0]
        keep_freed_memory()
        self.states = self.draws[0].initial.shape[-1]
        self._usual: dict[int, np.ndarray] = {}

    def usual_links(self, weekday: int, clock: Float[np.ndarray, " run"]) -> Float[np.ndarray, "3 run link"]:
        """The usual seconds on each link for runs that leave at these times, and one standard deviation either way."""
        if weekday not in self._usual:
            profile = self.encoder.calendar.profile
            clocks = torch.arange(_SLOTS, dtype=profile.dtype, device=self.device).add_(0.5).mul_(_SLOT_SECONDS)
            usual = self.encoder.calendar.at(clocks, torch.tensor(weekday, device=self.device))
            scores = torch.stack([usual - 1, usual, usual + 1])
            self._usual[weekday] = self.encoder.transform.decode(scores)[..., self.line.seconds].cpu().numpy()
        return self._usual[weekday][:, (clock // _SLOT_SECONDS).astype(int).clip(0, _SLOTS - 1)]

    def share_slower(
        self, link: Int[np.ndarray, " bus"], seconds: Float[np.ndarray, " bus"]
    ) -> Float[np.ndarray, " bus"]:
        """How often, in training, each of some links took longer than so many seconds."""
        values = self.longest_wait.new_tensor(seconds)[:, None].expand(-1, len(self.longest_wait))
        scores = self.encoder.transform.score_range(values)[1][:, self.line.seconds].cpu().double()
        return torch.special.ndtr(-scores).numpy()[np.arange(len(link)), link]

    def from_day_start(self, runs: Encoded) -> Window:
        """Batched runs, with nothing before them."""
        chances = [draws.initial[:, None].expand(-1, len(runs.scores), -1) for draws in self.draws]
        return Window(runs, torch.full_like(runs.scores[:, 0], torch.nan), chances)

    def windows_per_piece(self, samples: int) -> int:
        """How many windows to sample at once: what stays near a CPU's cache, or fills a GPU."""
        count, states, dim, _ = self.draws[0].emission.shape
        values = count * particles_per_draw(samples, count, self.config.forecast.oversample) * states * dim
        return max(1, (2**20 if self.device.type == "cpu" else 2**26) // values)

    def sample(self, window: Window, samples: int, sizes: Sequence[Size] | None = None) -> Samples:
        """Sample a batch of windows. Seen values after a hole come back as the model would have landed on them."""
        runs = window.runs
        if not 1 <= samples * runs.scores.numel() <= MOST_SAMPLED_VALUES:
            most = MOST_SAMPLED_VALUES // max(1, runs.scores.numel())
            raise InputError(f"samples cannot be {samples}. For this many buses and stops, ask for 1 to {most:,}.")
        cells, scores, regimes, effective = self._scores(window, samples, sizes)
        waited, unseen = runs.waited.nan_to_num(0.0), torch.zeros_like(runs.scores)
        unseen[..., self.line.seconds] = (runs.scores.isnan() & runs.lower.isnan())[..., self.line.seconds]
        beyond = (waited - self.longest_wait).relu_()
        usual, spread, waited, beyond, unseen = cells.take(
            torch.stack([runs.usual, runs.spread, waited, beyond, unseen])
        )
        if operations := self.line.operations:
            # A few days understate how much days differ, which shows in whole trips more than in single links.
            pace = standard_normal((runs.scores.shape[1], *scores.shape[1:]), scores).index_select(0, cells.step)
            scores.addcmul_(pace, unseen, value=_DOUBT_DAYS / max(2, operations.days))
        values = self.encoder.transform.decode_cells(scores.mul_(spread).add_(usual), cells.counts, runs.values)
        values = cells.put(values.add_(beyond).clamp_(min=waited), runs.values)
        if self.line.load_unit == col.LEVELS:
            values[..., self.line.loads].round_()
        return Samples(values, regimes, effective)

    def _scores(self, window: Window, samples: int, sizes: Sequence[Size] | None) -> Drawn:
        runs, parts = window.runs, []
        for draws, (values, covariates), chances in zip(self.draws, self.columns, window.chances, strict=True):
            seen = runs.scores[..., values], runs.lower[..., values], runs.covariates[..., covariates], runs.period
            evidence = Evidence(*seen, window.previous[..., values], chances)
            oversample = self.config.forecast.oversample
            parts.append(sample_sequences(draws, evidence, sizes or evidence.sizes(), samples, oversample))
        if len(parts) == 1:
            return parts[0]
        cells = Cells.of([0] * runs.scores.shape[1], runs.scores.shape[2], runs.scores.device)
        scores = cells.take(runs.scores).repeat(1, 1, samples)
        for part, (values, _) in zip(parts, self.columns, strict=True):
            scores[cells.number[:, values][part.cells.step, part.cells.column]] = part.values
        effective = parts[0].effective_samples.minimum(parts[1].effective_samples)
        return Drawn(cells, scores, parts[0].regime_probabilities, effective)


class DayFilter:
    """What a day's earlier runs leave behind: their scores, and the regime filter after each.

    Each call redoes only the runs from the first that has changed, so late and corrected records
    need no care of their own.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        nothing = engine.draws[0].emission.new_empty(0, len(engine.line.value_names))
        self._inputs: Tensor | None = None
        self._surprise, self._scores = nothing, nothing
        self._chances = [draws.initial.to(draws.wide)[None] for draws in engine.draws]

    def window(
        self,
        day: RunBatch,
        start: int,
        stop: int,
        waited: Float[Tensor, " run"] | None = None,
        link: Int[Tensor, " run"] | None = None,
    ) -> Window:
        """Runs `start` to `stop` of a day. No bus before `start` may be on the road."""
        inputs = torch.cat([day.values, day.extras, day.clock[:, None], day.vehicle[:, None]], -1)[:start]
        inputs = inputs.nan_to_num(torch.inf)
        old = inputs[:0] if self._inputs is None else self._inputs[:start]
        done = int((old == inputs[: len(old)]).all(-1).cumprod(0).sum())
        runs = self.engine.encoder(day, waited, link, earlier=self._surprise[:done])
        if done < start:
            self._filter(runs.cut(slice(start - done)), done)
            self._inputs = inputs
        chances = [each[start] for each in self._chances]
        return Window(runs.cut(slice(start - done, stop - done)), self._before(start), chances)

    def _before(self, run: int) -> Float[Tensor, " dim"]:
        return self._scores[run - 1] if run else self._scores.new_full(self._scores.shape[1:], torch.nan)

    def _filter(self, new: Encoded, done: int) -> None:
        for part, (draws, (values, covariates)) in enumerate(zip(self.engine.draws, self.engine.columns, strict=True)):
            kept = self._chances[part][: done + 1]
            steps = self._before(done)[values], new.scores[:, values], new.covariates[:, covariates], new.period
            self._chances[part] = torch.cat([kept, advance(draws, kept[-1], *steps)])
        self._surprise = torch.cat([self._surprise[:done], new.surprise])
        self._scores = torch.cat([self._scores[:done], new.scores])
