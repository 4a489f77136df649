"""Monotone transforms between a run's values and the scores that the sampler models."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.buffers import Buffers
from torchmsvar.transit.features.quantiles import (
    KNOTS,
    grid_position,
    look_up,
    quantile_table,
    score_range,
    score_within,
)
from torchmsvar.transit.runs.line import Line

_BANDS = 6
_ROWS_PER_BAND = 150
_HIGHEST_SCORE = 3.3


class Transform(Buffers, ABC):
    """A value's score depends only on it and on earlier values, so what a bus has revealed stays a prefix."""

    @classmethod
    @abstractmethod
    def learn(cls, rows: Float[Tensor, "run dim"], line: Line) -> "Transform":
        """Fit to the training runs."""

    @abstractmethod
    def score_range(self, values: Float[Tensor, "*batch dim"]) -> tuple[Tensor, Tensor]:
        """The lowest and highest score of each value, or NaN. They differ where the value has a point mass."""

    def encode(self, values: Float[Tensor, "*batch dim"]) -> Float[Tensor, "*batch dim"]:
        """Each value's median score."""
        return score_within(*self.score_range(values), 0.5)

    @abstractmethod
    def decode(
        self, scores: Float[Tensor, "*batch dim"], known: Float[Tensor, "*#batch dim"]
    ) -> Float[Tensor, "*batch dim"]:
        """The value of each score, never negative. `known` values, where not NaN, are what later ones build on."""


class ZScores(Transform):
    """The paper's transform."""

    loc: Float[Tensor, " dim"]
    scale: Float[Tensor, " dim"]

    @classmethod
    def learn(cls, rows: Tensor, line: Line) -> "ZScores":
        """Take each value's mean and standard deviation."""
        loc = rows.nanmean(0)
        return cls(loc=loc, scale=(rows - loc).square().nanmean(0).sqrt())

    def score_range(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Standardise. A value that never varied in training scores zero."""
        scores = (values - self.loc) / self.scale.where(self.scale > 1e-6, torch.inf)
        return scores, scores

    def decode(self, scores: Tensor, known: Tensor) -> Tensor:
        """Undo the standardisation, and cut off at zero."""
        return (self.loc + self.scale * scores).clamp(min=0)


class NormalScores(Transform):
    """Normal scores of each time, and of each load's change given the load on arriving.

    The change is the passengers gained if positive, and minus the share that left if not. So "nobody
    got on or off" and "everybody left" are point masses, and no load can fall below zero.
    """

    time_tables: Float[Tensor, "time knot"]
    load_tables: Float[Tensor, "link band knot"]
    load_edges: Float[Tensor, "link band-1"]
    """The loads on arriving that part the bands. The first band is the empty bus."""
    max_load: Float[Tensor, ""]

    @classmethod
    def learn(cls, rows: Tensor, line: Line) -> "NormalScores":
        """Tabulate the quantiles."""
        times, loads = _part(rows, line.has_loads)
        ceilings = [float(times[:, 0].nan_to_num().max()), *line.max_seconds]
        time_tables = [quantile_table(t[~t.isnan()].numpy(), 0, top) for t, top in zip(times.T, ceilings, strict=True)]
        arriving, change = _load_change(loads)
        links = [_band_tables(*link, line.max_load) for link in zip(arriving.T.numpy(), change.T.numpy(), strict=True)]
        return cls(
            time_tables=torch.tensor(np.array(time_tables)),
            load_tables=torch.tensor(np.array([tables for tables, _ in links])).view(-1, _BANDS, KNOTS),
            load_edges=torch.tensor(np.array([edges for _, edges in links])).view(-1, _BANDS - 1),
            max_load=rows.new_tensor(line.max_load),
        )

    def score_range(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Look each value up. A load after a missing one has no known change, and so no score."""
        times, loads = _part(values, len(self.load_tables) > 0)
        of_times = score_range(self.time_tables, times)
        if len(self.load_tables):
            arriving, change = _load_change(loads)
            band = (arriving[..., None] > self.load_edges).sum(-1, keepdim=True)
            bands = self.load_tables.shape[1]
            in_every_band = score_range(self.load_tables.flatten(0, 1), change.repeat_interleave(bands, -1))
            of_loads = [end.unflatten(-1, (-1, bands)).gather(-1, band)[..., 0] for end in in_every_band]
            of_times = _interleave(of_times[0], of_loads[0]), _interleave(of_times[1], of_loads[1])
        return of_times[0].clamp(-_HIGHEST_SCORE, _HIGHEST_SCORE), of_times[1].clamp(-_HIGHEST_SCORE, _HIGHEST_SCORE)

    def decode(self, scores: Tensor, known: Tensor) -> Tensor:
        """Read the tables, carrying the load from link to link."""
        knots, has_loads = self.load_tables.shape[-1], len(self.load_tables) > 0
        time_scores, load_scores = _part(scores, has_loads)
        knot, fraction = grid_position(time_scores)
        first = knots * torch.arange(knot.shape[-1], device=knot.device, dtype=knot.dtype)
        times = look_up(self.time_tables, knot + first, fraction)
        if not has_loads:
            return times
        given = _part(known, True)[1].movedim(-1, 0)
        steps = (
            *grid_position(load_scores.movedim(-1, 0).contiguous()),
            given,
            given.isnan(),
            self.load_tables,
            self.load_edges.view(*self.load_edges.shape, *[1] * (scores.dim() - 1)),
        )
        loads, arriving = [], torch.zeros_like(times[..., 0])
        for knot, fraction, load, unknown, tables, edges in zip(*steps, strict=True):
            band = (arriving - edges).sign_().relu_().sum(0).int()  # As `bucketize`, which is several times slower.
            change = look_up(tables, knot.add(band, alpha=knots), fraction)
            loads.append(torch.addcmul(arriving + change.relu(), arriving, change.clamp_(max=0)))
            arriving = loads[-1].where(unknown, load)
        return _interleave(times, torch.stack(loads).minimum(self.max_load).movedim(0, -1))


TRANSFORMS: dict[str, type[Transform]] = {"normal-scores": NormalScores, "z-scores": ZScores}


def _part(values: Tensor, has_loads: bool) -> tuple[Float[Tensor, "*batch time"], Float[Tensor, "*batch link"]]:
    return (values[..., ::2], values[..., 1::2]) if has_loads else (values, values[..., :0])


def _interleave(times: Float[Tensor, "*batch time"], loads: Float[Tensor, "*batch link"]) -> Tensor:
    values = times.new_empty(*times.shape[:-1], times.shape[-1] + loads.shape[-1])
    values[..., ::2], values[..., 1::2] = times, loads
    return values


def _load_change(loads: Float[Tensor, "*batch link"]) -> tuple[Tensor, Tensor]:
    """The load on arriving, and its change. Rounding keeps equal changes equal in either dtype."""
    arriving = pad(loads, (1, 0))[..., :-1]
    gained = loads - arriving
    return arriving, ((gained / arriving).where(gained < 0, gained) * 1024).round() / 1024


def _band_tables(arriving: np.ndarray, change: np.ndarray, max_load: float) -> tuple[np.ndarray, np.ndarray]:
    """A table for the empty bus and for each band of loads, which borrows its neighbours' rows if it has few."""
    arriving, change = arriving[~np.isnan(change)], change[~np.isnan(change)]
    order = np.argsort(arriving, kind="stable")
    empty, occupied = change[arriving == 0], order[arriving[order] > 0]
    if not len(occupied):
        return np.tile(quantile_table(empty, 0, max_load), (_BANDS, 1)), np.zeros(_BANDS - 1)
    # Too few empty buses borrow the gains of the emptiest others.
    gains = empty if len(empty) >= 20 else change[order[:_ROWS_PER_BAND]].clip(0)
    tables = [quantile_table(gains, 0, max_load)]
    cuts = np.linspace(0, len(occupied), _BANDS)
    size = min(len(occupied), max(_ROWS_PER_BAND, int(1.5 * cuts[1])))
    for centre in (cuts[:-1] + cuts[1:]) / 2:
        start = int(np.clip(centre - size / 2, 0, len(occupied) - size))
        rows = change[occupied[start : start + size]]
        tables.append(quantile_table(rows, -1 if rows.min() < 0 else 0, max_load))
    return np.array(tables), np.array([0, *arriving[occupied[cuts[1:-1].astype(int)]]])
