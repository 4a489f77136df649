"""One route's load profile as it is stored, and its tables for the timetable that is in force."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor

from torchmsvar.devices.buffers import Buffers
from torchmsvar.loads.covariates import root_of
from torchmsvar.trips.layout import RouteLayout


class LoadTables(NamedTuple):
    """A `LoadProfile` on the host, with a column for each of a layout's stops."""

    usual: Float[np.ndarray, "day_type slot own_stop"]
    own_stop: Int[np.ndarray, " stop"]
    """The profile's stop for each column. One that was never counted takes the one before it."""
    is_empty: Bool[np.ndarray, " stop"]
    """Whether every bus in training left the stop empty, as where all must get off."""
    usual_gap: Float[np.ndarray, "day_type slot 1"]
    spread: Float[np.ndarray, " stop"]
    slopes: Float[np.ndarray, " 4"]
    offset: Float[np.ndarray, "variant stop"]
    variance: Float[np.ndarray, "2 stop"]
    informed: float
    root: Float[np.ndarray, "stop stop"]
    """A square root of the correlation matrix."""


class LoadProfile(Buffers):
    """A route's stored load profile. Loads are on the scale of `root_of`, and surprises in units of `spread`."""

    names: UInt8[Tensor, " byte"]
    """The JSON of `stop_names` and `pattern_names` for the stops and the patterns below."""
    usual: Float[Tensor, "day_type slot stop"]
    usual_gap: Float[Tensor, "day_type slot 1"]
    """The usual root of the gap to the bus ahead."""
    spread: Float[Tensor, " stop"]
    slopes: Float[Tensor, " 4"]
    """The surprise for each unit of the mean gap effect so far, and of each of the `recent_surprises`."""
    offset: Float[Tensor, "pattern stop"]
    """Each pattern's mean surprise. A short turn, say, sets off empty from where other trips are full."""
    variance: Float[Tensor, "2 stop"]
    """That of the surprises' errors, without the day's earlier loads and with them."""
    informed: Float[Tensor, ""]
    """How much the earlier loads said of the average training run."""
    correlation: Float[Tensor, "stop stop"]
    run_clock: Float[Tensor, " run"]
    run_loads: Float[Tensor, "run stop"]
    """The last training runs and their departures, for a baseline where the route's VAR has no loads."""
    model_share: Float[Tensor, ""]
    """The weight of the route's VAR in the blend with this profile, from 0 to 1."""

    @classmethod
    def of(cls, stops: Sequence[str], patterns: Sequence[str], like: Tensor, **tables: Any) -> "LoadProfile":
        """Make a profile from fitted tables, with a `model_share` of zero."""
        text = torch.tensor(list(json.dumps([stops, patterns]).encode()), dtype=torch.uint8, device=like.device)
        tensors = {name: like.new_tensor(table).contiguous() for name, table in tables.items()}
        return cls(names=text, model_share=like.new_zeros(()), **tensors)

    @classmethod
    def none(cls, like: Tensor) -> "LoadProfile":
        """Make the profile of a route that has no loads."""
        return cls.of([], [], like, **dict.fromkeys(cls.__annotations__.keys() - {"names", "model_share"}, ()))

    @property
    def is_fitted(self) -> bool:
        """Whether the route has loads."""
        return bool(len(self.spread))

    def over(self, layout: RouteLayout) -> LoadTables:
        """Look up each of a layout's stops and patterns."""
        stops, patterns = json.loads(bytes(self.names.tolist()))
        stop = _rows(stops, stop_names(layout))
        stop = stop[np.maximum.accumulate(np.where(stop >= 0, np.arange(len(stop)), (stop >= 0).argmax()))]
        tables = {name: table.cpu().numpy() for name, table in self.stored.items()}
        offset = np.pad(tables["offset"], ((0, 1), (0, 0)))[_rows(patterns, pattern_names(layout))]

        # Each correlation is from the runs that have both stops, so together they may have negative eigenvalues.
        values, vectors = np.linalg.eigh(np.nan_to_num(tables["correlation"][np.ix_(stop, stop)]).astype(float))
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        return LoadTables(
            usual=tables["usual"],
            own_stop=stop,
            is_empty=tables["usual"].max(axis=(0, 1))[stop] < root_of(np.array(1e-4)),
            usual_gap=tables["usual_gap"],
            spread=tables["spread"][stop],
            slopes=tables["slopes"],
            offset=offset[:, stop],
            variance=tables["variance"][:, stop],
            informed=float(tables["informed"]),
            root=root / np.linalg.norm(root, axis=1, keepdims=True).clip(1e-9),
        )


def stop_names(layout: RouteLayout) -> list[str]:
    """Name each column by its stop and by which call there it is. A stop that has a new id keeps the model's."""
    calls: Counter[str] = Counter()
    names = []
    for stop, position in zip(layout.ids, layout.position[0].tolist(), strict=True):
        stop = layout.line.stops[position] if position >= 0 else stop
        calls[stop] += 1
        names.append(f"{stop} {calls[stop]}")
    return names


def pattern_names(layout: RouteLayout) -> list[str]:
    """Name each variant by its two ends and its number of calls."""
    names = stop_names(layout)
    ends = zip(layout.call_columns[:, 0], layout.call_columns[:, -1], layout.call_counts, strict=True)
    return [f"{names[origin]}, {names[last]}, {count}" for origin, last, count in ends]


def _rows(known: Sequence[str], wanted: Iterable[str]) -> Int[np.ndarray, " wanted"]:
    rows = {name: row for row, name in reversed(list(enumerate(known)))}
    return np.array([rows.get(name, -1) for name in wanted])
