"""Monotone transforms between a run's values and the scores that the sampler models."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from jaxtyping import Float, Int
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
_MANY_LOADS = 4000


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
    def decode_cells(
        self, scores: Float[Tensor, "cell batch sample"], counts: Sequence[int], known: Float[Tensor, "batch run dim"]
    ) -> Float[Tensor, "cell batch sample"]:
        """The value of each score, never negative. `known` values, where not NaN, are what later ones build on.

        The cells are each column's last `counts` runs, in turn. Other runs are known, and after the first
        column the counts never fall.
        """

    def decode(self, scores: Float[Tensor, "*batch dim"]) -> Float[Tensor, "*batch dim"]:
        """The values of whole runs, of which nothing is known."""
        dim = scores.shape[-1]
        values = self.decode_cells(
            scores.reshape(-1, dim).T.contiguous()[:, None], [1] * dim, scores.new_full((1, 1, dim), torch.nan)
        )
        return values[:, 0].T.reshape(scores.shape)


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

    def decode_cells(self, scores: Tensor, counts: Sequence[int], known: Tensor) -> Tensor:
        """Undo the standardisation, and cut off at zero."""
        column = _per_cell(np.arange(len(counts)), counts, scores.device)
        return scores.mul(self.scale[column]).add_(self.loc[column]).clamp_(min=0)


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
        rows, (links, bands, _) = values.reshape(-1, values.shape[-1]), self.load_tables.shape
        (times, loads), table = _part(rows, links > 0), torch.empty_like(rows, dtype=torch.long)
        of_times, of_loads = _part(table, links > 0)
        arriving, change = _load_change(loads)
        count = len(self.time_tables)
        of_times.copy_(torch.arange(count, device=rows.device))
        of_loads.copy_((arriving[..., None] > self.load_edges).sum(-1))
        of_loads += torch.arange(count, count + links * bands, bands, device=rows.device)
        # A search has one table for each row of its values, so a change is sought in every band.
        sought = torch.cat([times.T, change.T.repeat_interleave(bands, 0)])
        ends = score_range(self._tables(), sought, table.T)
        low, high = ends.clamp_(-_HIGHEST_SCORE, _HIGHEST_SCORE).mT.contiguous().view(2, *values.shape)
        return low, high

    def decode_cells(self, scores: Tensor, counts: Sequence[int], known: Tensor) -> Tensor:
        """Read the tables, carrying the load from link to link."""
        (links, bands, _), first_table = self.load_tables.shape, np.arange(len(counts), dtype=np.int32)
        if links:
            first_table[::2], first_table[1::2] = np.arange(links + 1), links + 1 + bands * np.arange(links)
        tables, (knots, fractions) = self._tables().flatten(), grid_position(scores)
        knots += _per_cell(KNOTS * first_table, counts, scores.device)
        read, knots, fractions = partial(look_up, tables, tables[1:]), knots.flatten(), fractions.flatten()
        if not links:
            return read(knots, fractions).view(scores.shape)

        # The headways come first, and then each link's loads and times, which are read together.
        headways, *by_column = (count * scores.shape[1:].numel() for count in counts)
        sizes = [headways, *map(sum, zip(by_column[::2], by_column[1::2], strict=True))]
        first, *by_link = zip(knots.split(sizes), fractions.split(sizes), strict=True)
        loads = known[..., 1::2].permute(2, 1, 0)[..., None]
        given, is_given = loads.nan_to_num(0.0), (~loads.isnan()).to(scores.dtype)
        on_board = scores.new_zeros(known.shape[1], *scores.shape[1:])
        pieces, flat, edges, most = [read(*first)], on_board.view(-1), self.load_edges, self.max_load
        for link, ((knot, fraction), count) in enumerate(zip(by_link, by_column[::2], strict=True)):
            if sizes[link + 1]:
                arriving = flat if count == flat.numel() else flat[flat.numel() - count :]
                knot[:count].add_(_band(arriving, edges[link]), alpha=KNOTS)
                pieces.append(read(knot, fraction))
                load = pieces[-1][:count]  # So far, its change.
                torch.addcmul(load.relu().add_(arriving), arriving, load.clamp_(max=0), out=arriving)
                torch.minimum(arriving, most, out=load)
            if sizes[link + 1] or counts[min(2 * link + 3, len(counts) - 1)]:
                on_board.lerp_(given[link], is_given[link])
        return torch.cat(pieces).view(scores.shape)

    def _tables(self) -> Float[Tensor, "table knot"]:
        return torch.cat([self.time_tables, self.load_tables.flatten(0, 1)])


TRANSFORMS: dict[str, type[Transform]] = {"normal-scores": NormalScores, "z-scores": ZScores}


def _part(values: Tensor, has_loads: bool) -> tuple[Float[Tensor, "*batch time"], Float[Tensor, "*batch link"]]:
    return (values[..., ::2], values[..., 1::2]) if has_loads else (values, values[..., :0])


def _per_cell(by_column: np.ndarray, counts: Sequence[int], device: torch.device) -> Int[Tensor, "cell 1 1"]:
    return torch.tensor(by_column.repeat(counts)[:, None, None]).to(device)


def _band(arriving: Float[Tensor, " load"], edges: Float[Tensor, " band-1"]) -> Int[Tensor, " load"]:
    """`bucketize` is one operation, but takes several times as long for each value."""
    if arriving.numel() < _MANY_LOADS:
        return torch.bucketize(arriving, edges, out_int32=True)
    return (arriving - edges[:, None]).sign_().relu_().sum(0).int()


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
