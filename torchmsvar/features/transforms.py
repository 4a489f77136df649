"""Monotone transforms between a run's values and the scores that the sampler models."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.devices.buffers import Buffers
from torchmsvar.devices.kernels import count_above, interpolate, take
from torchmsvar.devices.tensors import padded_tensor
from torchmsvar.features.quantiles import KNOTS, grid_position, median_score, quantile_table, score_range
from torchmsvar.trips.line import Line

_BANDS = 6
_ROWS_PER_BAND = 150
HIGHEST_SCORE = 3.3


class SampledCells(NamedTuple):
    """The route and column of each value that has samples, which is called a *cell*."""

    route: Int[Tensor, " cell"]
    """The route's place in a stack of transforms, or zero."""
    column: Int[Tensor, " cell"]


class Transform(Buffers, ABC):
    """A monotone map from a run's values to scores, fitted to one route.

    A value's score depends only on it and on earlier values, so what a bus has revealed stays a prefix.
    In a stack of several routes' transforms, every buffer has a first axis for the route, as the values then do.
    """

    @classmethod
    @abstractmethod
    def learn(cls, rows: Float[Tensor, "run dim"], line: Line) -> "Transform":
        """Fit the transform to the training runs."""

    @abstractmethod
    def widened(self, line: Line) -> Self:
        """Return this transform padded to a `line` with more links."""

    @abstractmethod
    def score_range(self, values: Float[Tensor, "*batch run dim"]) -> tuple[Tensor, Tensor]:
        """Return each value's lowest and highest score, or NaN. They differ where the value has a point mass."""

    def encode(self, values: Float[Tensor, "*batch run dim"]) -> Float[Tensor, "*batch run dim"]:
        """Return each value's median score."""
        return median_score(*self.score_range(values))

    def has_score(self, is_known: Bool[np.ndarray, "*batch dim"]) -> Bool[np.ndarray, "*batch dim"]:
        """Tell which values `encode` gives a score, if these are known."""
        return is_known.copy()

    @abstractmethod
    def decode_times(self, scores: Float[Tensor, "cell sample"], cells: SampledCells) -> Float[Tensor, "cell sample"]:
        """Return the headway or link time of each score, never negative."""

    @abstractmethod
    def decode_loads(
        self,
        scores: Float[Tensor, "cell sample"],
        cells: SampledCells,
        counts: Sequence[int],
        known: Float[Tensor, " cell"],
        on_board: Float[Tensor, " run"],
    ) -> Float[Tensor, "cell sample"]:
        """Return the load of each score, never negative.

        The cells go link by link, and at each are the first `counts` runs. The counts never fall. A run comes to its
        first cell with `on_board`, and goes on from a cell with what is `known` there, unless that is NaN.
        """


class ZScores(Transform):
    """Standardisation by each value's mean and standard deviation, which is the paper's transform."""

    loc: Float[Tensor, "*route dim"]
    scale: Float[Tensor, "*route dim"]

    @classmethod
    def learn(cls, rows: Tensor, line: Line) -> "ZScores":
        """Take each value's mean and standard deviation."""
        loc = rows.nanmean(0)
        return cls(loc=loc, scale=(rows - loc).square().nanmean(0).sqrt())

    def widened(self, line: Line) -> Self:
        """Pad to more links, whose values always decode to zero."""
        return type(self)(loc=padded_tensor(self.loc, line.dim), scale=padded_tensor(self.scale, line.dim))

    def score_range(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Standardise. A value that never varied in training scores zero."""
        scores = (values - self.loc[..., None, :]) / self.scale.where(self.scale > 1e-6, torch.inf)[..., None, :]
        return scores, scores

    def decode_times(self, scores: Tensor, cells: SampledCells) -> Tensor:
        """Undo the standardisation, and cut off at zero."""
        index = cells.column.add(cells.route, alpha=self.loc.shape[-1])[:, None]
        return torch.addcmul(take(self.loc.flatten(), index), take(self.scale.flatten(), index), scores).clamp_(min=0)

    def decode_loads(
        self, scores: Tensor, cells: SampledCells, counts: Sequence[int], known: Tensor, on_board: Tensor
    ) -> Tensor:
        """Decode loads just as times are, since no load builds on another."""
        return self.decode_times(scores, cells)


class NormalScores(Transform):
    """Normal scores of each time, and of each load's change given the load on arriving.

    The change is the passengers gained if positive, and minus the share that left if not. So "nobody
    got on or off" and "everybody left" are point masses, and no load can fall below zero.
    """

    time_tables: Float[Tensor, "*route time knot"]
    load_tables: Float[Tensor, "*route link band knot"]
    load_edges: Float[Tensor, "*route link band-1"]
    """The loads on arriving that part the bands. The first band is the empty bus."""
    max_load: Float[Tensor, "*route"]

    @classmethod
    def learn(cls, rows: Tensor, line: Line) -> "NormalScores":
        """Tabulate the quantiles."""
        times, loads = _times_and_loads(rows, line.has_loads)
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

    def widened(self, line: Line) -> Self:
        """Pad to more links, whose values always decode to zero."""
        links = (len(line.stops) - 1) * line.has_loads
        return type(self)(
            time_tables=padded_tensor(self.time_tables, len(line.stops)),
            load_tables=padded_tensor(self.load_tables, links),
            load_edges=padded_tensor(self.load_edges, links),
            max_load=self.max_load,
        )

    def score_range(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Look each value up in its table. A load after a missing one has no known change, and so no score."""
        ends = values.new_empty(2, *values.shape)
        times, loads = _times_and_loads(values, self._has_loads)
        of_times = score_range(self.time_tables, times, _table_numbers(self.time_tables.shape[:-1], values))
        ends[..., :: 1 + self._has_loads] = of_times
        if self._has_loads:
            arriving, change = _load_change(loads.detach())  # Counts have no gradient.
            band = count_above(arriving.mT, self.load_edges).mT
            table = band.add_(_table_numbers(self.load_edges.shape[:-1], values), alpha=_BANDS)
            ends[..., 1::2] = score_range(self.load_tables, change, table)
        low, high = ends.clamp_(-HIGHEST_SCORE, HIGHEST_SCORE)
        return low, high

    def has_score(self, is_known: np.ndarray) -> np.ndarray:
        """Tell which known values have a score: a load also needs the one before it."""
        has_score = is_known.copy()
        if self._has_loads:
            has_score[..., 3::2] &= is_known[..., 1:-2:2]
        return has_score

    def decode_times(self, scores: Tensor, cells: SampledCells) -> Tensor:
        """Interpolate each score in its time's quantile table."""
        time = cells.column // 2 if self._has_loads else cells.column
        table = time.add(cells.route, alpha=self.time_tables.shape[-2])
        return interpolate(self.time_tables.reshape(1, -1), *grid_position(scores, table))

    def decode_loads(
        self, scores: Tensor, cells: SampledCells, counts: Sequence[int], known: Tensor, on_board: Tensor
    ) -> Tensor:
        """Read each change in the table for the load on arriving, and carry the load from link to link."""
        link = (cells.column // 2).add(cells.route, alpha=self.load_edges.shape[-2])
        tables = self.load_tables.reshape(1, -1)
        by_cell = (
            *grid_position(scores, _BANDS * link),
            self.load_edges.flatten(0, -2)[link],
            take(self.max_load.flatten(), cells.route)[:, None],
            known.nan_to_num()[:, None],
            (~known.isnan()).to(known.dtype)[:, None],
        )
        carried = on_board[:, None].repeat(1, scores.shape[1])
        loads = []
        for knot, fraction, edges, most, given, is_given in zip(*(each.split(counts) for each in by_cell), strict=True):
            arriving = carried[: len(knot)]
            change = interpolate(tables, knot.add_(count_above(arriving, edges), alpha=KNOTS), fraction)
            load = change.relu().add_(arriving).addcmul_(arriving, change.clamp_(max=0))
            torch.lerp(load, given, is_given, out=arriving)
            loads.append(load.clamp_(max=most))
        return torch.cat(loads)

    @property
    def _has_loads(self) -> bool:
        return self.load_edges.shape[-2] > 0


TRANSFORMS: dict[str, type[Transform]] = {"normal-scores": NormalScores, "z-scores": ZScores}


def _times_and_loads(
    values: Tensor, has_loads: bool
) -> tuple[Float[Tensor, "*batch time"], Float[Tensor, "*batch link"]]:
    return (values[..., ::2], values[..., 1::2]) if has_loads else (values, values[..., :0])


def _table_numbers(shape: torch.Size, like: Tensor) -> Int[Tensor, "*route 1 table"]:
    """Number the tables through all routes, with an axis for the runs."""
    return torch.arange(shape.numel(), dtype=torch.int32, device=like.device).view(*shape[:-1], 1, -1)


def _load_change(loads: Float[Tensor, "*batch link"]) -> tuple[Tensor, Tensor]:
    """Return the load on arriving, and its change. Rounding keeps equal changes equal in either dtype."""
    arriving = pad(loads, (1, 0))[..., :-1]
    gained = loads - arriving
    return arriving, ((gained / arriving).where(gained < 0, gained) * 1024).round() / 1024


def _band_tables(arriving: np.ndarray, change: np.ndarray, max_load: float) -> tuple[np.ndarray, np.ndarray]:
    """Make tables for the empty bus and each band of loads, and the edges. A band with few rows borrows nearby ones."""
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
