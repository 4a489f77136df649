"""Sampling whole runs of one route by its VAR alone, given any pattern of missing values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.conditioning.draws import Draws
from torchmsvar.devices.kernels import take
from torchmsvar.devices.noise import paired_normals
from torchmsvar.devices.tensors import rows_of, send
from torchmsvar.features.batch import RunBatch
from torchmsvar.forecast.prepared import Engine
from torchmsvar.forecast.windows import Windows, check_samples, piece_values, sample_windows
from torchmsvar.trips.line import Line


def neighbours(known: Bool[Tensor, "*batch place"]) -> tuple[Int[Tensor, "*batch place"], Int[Tensor, "*batch place"]]:
    """Find each place's nearest known place at or before it, or -1, and at or after it, or the number of places."""
    count = known.shape[-1]
    index = torch.arange(count, device=known.device)
    return index.where(known, -1).cummax(-1).values, index.where(known, count).flip(-1).cummin(-1).values.flip(-1)


def bridge_loads(
    sampled: Float[Tensor, "sample *batch link"], known: Float[Tensor, "*batch link"]
) -> tuple[Float[Tensor, "sample *batch link"], Float[Tensor, "sample *batch link"]]:
    """Adjust sampled loads to meet the next known one. Also return by how much each sample had missed it.

    The miss is shared among a gap's stops as the sample's own changes are, so a stop at which the
    load stayed the same keeps it.
    """
    before, after = neighbours(~known.isnan())
    end = after.clamp(max=known.shape[-1] - 1).expand_as(sampled)
    misfit = (known - sampled).gather(-1, end).nan_to_num(0.0)
    arriving = pad(sampled.where(known.isnan(), known), (1, -1))
    activity = pad(((sampled - arriving).abs() + 1e-5).cumsum(-1), (1, 0))
    start = activity.gather(-1, (before + 1).expand_as(sampled))
    share = (activity[..., 1:] - start) / (activity.gather(-1, end + 1) - start).clamp(min=1e-6)
    return (sampled + misfit * share).clamp(min=0), misfit


def through_known_loads(
    sampled: Float[Tensor, "sample *batch dim"], known: Float[Tensor, "*batch dim"], line: Line
) -> Float[Tensor, "sample *batch dim"]:
    """Put the known values back, and bridge the loads between them. `sampled` is changed."""
    unknown = known[..., line.loads].isnan()
    if (unknown[..., :-1] & ~unknown[..., 1:]).any():
        sampled[..., line.loads] = bridge_loads(sampled[..., line.loads], known[..., line.loads])[0]
    return sampled.where(known.isnan(), known)


class Samples(NamedTuple):
    """Equally weighted samples, joint across steps."""

    values: Float[Tensor, "sample batch step dim"]
    regime_probabilities: Float[Tensor, "batch step state"]
    effective_samples: Float[Tensor, " batch"]
    """The effective sample size, allowing for repeats, at the step that has the most repeats."""


def whole_sequences(engine: Engine, runs: RunBatch, waited: Float[Tensor, "batch run"] | None) -> Windows:
    """Make a window over the whole of each sequence. Which values are known is read from their device, once.

    A bus has `waited` on the first link after all that is seen of it.
    """
    values = pad(runs.values, (0, engine.padded_line.dim - engine.line.dim), value=torch.nan)
    is_known = (~values.isnan()).cpu().numpy()
    batch, steps, dim = is_known.shape
    front = ((np.arange(dim) + 1) * is_known).max(axis=-1)
    link = np.arange(dim)[engine.line.seconds].searchsorted(front)
    return Windows(
        days=runs._replace(values=values),
        is_known=is_known,
        waited=np.zeros(link.shape) if waited is None else waited.detach().cpu().double().numpy(),
        link=np.where(link < len(engine.line.stops) - 1, link, -1),
        start=np.zeros(batch, int),
        length=np.full(batch, steps),
    )


def sample_in_full(engine: Engine, windows: Windows, samples: int) -> Samples:
    """Sample windows of one length, a piece at a time. A known value after a missing one may be left as sampled."""
    steps = int(windows.length[0])
    check_samples(samples, steps * engine.line.dim)
    count = max(1, int(piece_values(engine.device) // (steps * engine.values_per_run(samples))))
    pieces = (slice(first, first + count) for first in range(0, len(windows.start), count))
    drawn = [_sample_piece(engine, windows.cut(piece), samples) for piece in pieces]
    values, regimes, effective = map(torch.cat, zip(*drawn, strict=True))
    return Samples(values.movedim(-1, 0), regimes, effective)


def likeliest_regimes(engine: Engine, runs: RunBatch) -> Iterator[Int[Tensor, "batch run"]]:
    """Yield, for each part of a model, the regime that fits each run best by itself."""
    days = engine.stack.encoder(whole_sequences(engine, runs, None).days)
    for part, columns in zip(engine.stack.parts, engine.columns, strict=True):
        if isinstance(part.law, Draws):
            evidence = columns.evidence(part, days, torch.full_like(days.scores[:, :1], torch.nan))
            yield part.law.log_likelihood(evidence).mean(2).argmax(-1)
        else:
            yield torch.zeros_like(days.period)


def _sample_piece(engine: Engine, windows: Windows, samples: int) -> tuple[Tensor, Tensor, Tensor]:
    like = engine.stack.ceiling
    noise = paired_normals((int(windows.length.sum()), engine.padded_line.dim, samples), like)
    sampled = sample_windows([engine] * len(windows.start), windows, noise, windows.length.cumsum() - windows.length)
    row: Int[np.ndarray, "window step dim"] = sampled.row[..., : engine.line.dim]
    of_loads = row[..., engine.line.loads]
    of_loads[of_loads >= 0] += len(sampled.times)
    known = rows_of(windows.days.values.to(like), send(windows.start[:, None] + np.arange(row.shape[1]), like))
    known = known[..., : engine.line.dim, None]
    values = take(torch.cat([sampled.times, sampled.loads]), send(row.clip(0), like))
    behind = tuple(send(index, like) for index in (row < 0).nonzero())
    values[behind] = known[behind]
    return values, sampled.regime_probabilities, sampled.effective_samples
