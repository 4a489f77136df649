"""The VAR's part of a forecast: windows of partly seen runs in, joint samples in seconds and passengers out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.conditioning.draws import Draws, predict_regimes
from torchmsvar.conditioning.evidence import Drawn, Outline
from torchmsvar.conditioning.gaussian import sample_gaussian
from torchmsvar.conditioning.particles import sample_switching
from torchmsvar.core.errors import InputError
from torchmsvar.devices.kernels import take
from torchmsvar.devices.tensors import send
from torchmsvar.features.batch import RunBatch
from torchmsvar.features.transforms import SampledCells
from torchmsvar.forecast.encoder import Encoded
from torchmsvar.forecast.prepared import Engine, EngineStack, scores_before, stack_engines
from torchmsvar.io import columns as col

MOST_SAMPLED_VALUES = 2**28


class Windows(NamedTuple):
    """Stretches of consecutive runs, each of which is sampled jointly. No bus before a window may be on the road."""

    days: RunBatch
    """Each window's whole day, with as many values as its engine's padded route has."""
    is_known: Bool[np.ndarray, "window run dim"]
    """Which of the days' values are not NaN."""
    waited: Float[np.ndarray, "window run"]
    link: Int[np.ndarray, "window run"]
    """The link that each bus has `waited` on for so many seconds, or -1."""
    start: Int[np.ndarray, " window"]
    length: Int[np.ndarray, " window"]

    def cut(self, index: slice | Int[np.ndarray, " chosen"]) -> "Windows":
        """Select some of the windows."""
        on_device = index if isinstance(index, slice) else send(index, self.days.values)
        return Windows(RunBatch._make(field[on_device] for field in self.days), *(field[index] for field in self[1:]))


class Sampled(NamedTuple):
    """Samples of each run's values from its first unseen link on. A known one after a gap may be left as sampled."""

    times: Float[Tensor, "time sample"]
    loads: Float[Tensor, "load sample"]
    row: Int[np.ndarray, "window step dim"]
    """Each value's row of `times` or of `loads`, or -1."""
    regime_probabilities: Float[Tensor, "window step state"]
    effective_samples: Float[Tensor, " window"]


def piece_values(device: torch.device) -> int:
    """Return how many sampled values to work on at once: the 32 MB that glibc will use again, or what fills a GPU."""
    return 2**23 if device.type == "cpu" else 2**27


def check_samples(samples: int, values: int) -> None:
    """Refuse a number of samples that would not fit in memory, if each has so many values."""
    most = MOST_SAMPLED_VALUES // max(1, values)
    if not 1 <= samples <= most:
        raise InputError(f"samples cannot be {samples}. For this many buses and stops, ask for 1 to {most:,}.")


def sample_windows(
    engines: Sequence[Engine],
    windows: Windows,
    noise: Float[Tensor, "place row sample"],
    place: Int[np.ndarray, " window"],
) -> Sampled:
    """Sample each window by its own engine. Its runs take their standard normals from its `place` on, a row a value."""
    # The longest come first, so that those which have a step are a slice, and then those with most to sample.
    seen = np.logical_and.accumulate(windows.is_known[np.arange(len(engines)), windows.start, 1:], axis=1).sum(axis=1)
    order = np.lexsort([seen, -windows.length])
    engines = [engines[window] for window in order]
    stack = stack_engines(engines)
    windows = windows._replace(days=windows.days.to(noise.device, noise.dtype)).cut(order)

    outline = _outline(engines[0], windows)
    window, step = outline.runs
    noise_place = send(place[order][window] + step, noise)
    dim = engines[0].padded_line.dim
    runs, drawn = _sample_scores(engines, stack, windows, outline, take(noise[:, :dim], noise_place))
    times, loads, row = _decode(engines, stack, runs, outline, drawn.values)
    back = np.argsort(order)
    sent_back = send(back, noise)
    return Sampled(times, loads, row[back], drawn.regime_probabilities[sent_back], drawn.effective_samples[sent_back])


def _outline(engine: Engine, windows: Windows) -> Outline:
    """Work out, on the host, which of the windows' values have scores, and which have only a lower bound."""
    window = np.arange(len(windows.start))[:, None]
    run = _runs_in(windows)
    is_seen = engine.stack.encoder.transform.has_score(windows.is_known[window, run])
    is_seen[..., 0] |= run == 0
    link = windows.link[window, run]
    column = np.arange(is_seen.shape[-1])[engine.line.seconds][link]
    is_bounded = (link >= 0) & (windows.waited[window, run] > 0) & ~windows.is_known[window, run, column]
    return Outline(is_seen, np.where(is_bounded, column, -1), windows.length)


def _runs_in(windows: Windows) -> Int[np.ndarray, "window step"]:
    """Return the run at each step of each window. A window that is shorter than others repeats its last run."""
    return windows.start[:, None] + np.minimum(np.arange(windows.length.max()), windows.length[:, None] - 1)


def _sample_scores(
    engines: Sequence[Engine],
    stack: EngineStack,
    windows: Windows,
    outline: Outline,
    noise: Float[Tensor, "run dim sample"],
) -> tuple[Encoded, Drawn]:
    """Encode the windows' runs, and sample their scores in standard units."""
    engine = engines[0]
    waited, link, start, in_window = (
        send(each, noise) for each in (windows.waited, windows.link, windows.start, _runs_in(windows))
    )
    if any(isinstance(part.law, Draws) for part in stack.parts):
        day = stack.encoder(windows.days, waited, link)
        runs, previous = day.cut(in_window), scores_before(day, start)
    else:  # With no regime to filter, the runs before a window count only through its covariates.
        day = stack.encoder(windows.days, waited, link, chosen=torch.cat([(in_window[:, :1] - 1).relu(), in_window], 1))
        runs, previous = Encoded._make(field[:, 1:] for field in day), scores_before(day, start.clamp(max=1))

    parts = []
    for part, columns in zip(stack.parts, engine.columns, strict=True):
        evidence = columns.evidence(part, runs, previous)
        part_outline = outline.columns(columns.values)
        if isinstance(part.law, Draws):
            dim = send(columns.values.searchsorted([each.line.dim for each in engines]), noise)
            whole_day = columns.evidence(part, day, torch.full_like(previous, torch.nan))
            predicted = predict_regimes(part.law, whole_day, dim)
            chances = predicted[torch.arange(len(start), device=start.device), start]
            oversample = engine.config.forecast.oversample
            parts.append(sample_switching(part.law, evidence, part_outline, chances, noise.shape[-1], oversample))
        else:
            parts.append(sample_gaussian(part.law, evidence, part_outline, noise[:, columns.on_device[0]]))
    if len(parts) == 1:
        return runs, parts[0]
    values = _side_by_side(engine, [part.values for part in parts], 1)
    effective_samples = parts[0].effective_samples.minimum(parts[1].effective_samples)
    return runs, Drawn(values, parts[0].regime_probabilities, effective_samples)


def _side_by_side(engine: Engine, parts: Sequence[Tensor], axis: int) -> Tensor:
    """Merge the parts' tensors into one over all the values. The headway, which two parts share, is the first's."""
    if len(parts) == 1:
        return parts[0]
    first = np.unique(np.concatenate([columns.values for columns in engine.columns]), return_index=True)[1]
    return torch.cat(list(parts), axis).index_select(axis, send(first, parts[0]))


def _decode(
    engines: Sequence[Engine],
    stack: EngineStack,
    runs: Encoded,
    outline: Outline,
    standard: Float[Tensor, "run dim sample"],
) -> tuple[Float[Tensor, "time sample"], Float[Tensor, "load sample"], Int[np.ndarray, "window step dim"]]:
    """Turn sampled scores into the `times`, `loads` and `row` of `Sampled`, skipping passed links and padding."""
    line = engines[0].padded_line
    per_link = 1 + line.has_loads
    window, step = outline.runs
    links = np.array([len(engine.line.stops) - 1 for engine in engines])[window]
    first_link = np.logical_and.accumulate(outline.is_seen[window, step, 1:], axis=1).sum(axis=1) // per_link
    first_link = np.minimum(first_link, links - 1)
    row = np.full(outline.is_seen.shape, -1)

    # A value's transform is `centre + width * standard`.
    locs, scales = zip(*(part.of_values for part in stack.parts), strict=True)
    loc, scale = _side_by_side(engines[0], locs, 2), _side_by_side(engines[0], scales, 2)
    is_unseen = runs.scores.isnan()
    centre = torch.addcmul(runs.usual, runs.spread, loc.where(is_unseen, runs.scores))
    width = runs.spread * scale * is_unseen

    def sample_cells(
        run: Int[np.ndarray, " cell"], column: Int[np.ndarray, " cell"]
    ) -> tuple[Tensor, SampledCells, Tensor]:
        """Number some cells in `row`. Return their transformed samples, the cells, and their flat indices in `runs`."""
        row[window[run], step[run], column] = np.arange(len(run))
        index = send(np.ravel_multi_index((window[run], step[run], column), row.shape), standard)
        cells = SampledCells(send(window[run] % len(stack.ceiling), standard), send(column, standard))
        samples = take(standard.flatten(0, 1), cells.column.add(send(run, standard), alpha=standard.shape[1]))
        return samples.mul_(_at(width, index)[:, None]).add_(_at(centre, index)[:, None]), cells, index

    stop = np.arange(len(line.stops))
    run, stop = ((stop == 0) | ((stop > first_link[:, None]) & (stop <= links[:, None]))).nonzero()
    scores, cells, index = sample_cells(run, per_link * stop)
    waited = _at(runs.waited, index).nan_to_num_()[:, None]
    beyond = (waited - stack.longest_wait[cells.route, cells.column // per_link, None]).relu_()
    times = stack.encoder.transform.decode_times(scores, cells).clamp_(max=stack.ceiling[cells][:, None])
    times.add_(beyond).clamp_(min=waited)
    if not line.has_loads:
        return times, times[:0], row

    by_progress = np.argsort(first_link, kind="stable")
    has_cell = np.arange(first_link.min(), links.max())[:, None] >= first_link[by_progress]
    link, run = has_cell.nonzero()
    scores, cells, index = sample_cells(by_progress[run], 2 * (link + first_link.min()) + 1)
    known = _at(runs.values, index)
    before = (window[by_progress], step[by_progress], (2 * first_link[by_progress] - 1).clip(0))
    on_board = _at(runs.values, send(np.ravel_multi_index(before, row.shape), standard)).nan_to_num_()
    on_board *= send(first_link[by_progress] > 0, standard)
    loads = stack.encoder.transform.decode_loads(scores, cells, has_cell.sum(axis=1).tolist(), known, on_board)
    loads.clamp_(max=stack.ceiling[cells][:, None])
    # A load that has a score is given exactly, and not as its table has it.
    seen = send(row[..., line.loads][outline.is_seen[..., line.loads] & (row[..., line.loads] >= 0)], standard)
    loads[seen] = known[seen, None]
    return times, loads.round_() if line.load_unit == col.LEVELS else loads, row


def _at(values: Float[Tensor, "window step dim"], index: Int[Tensor, " cell"]) -> Float[Tensor, " cell"]:
    return take(values.flatten(), index)
