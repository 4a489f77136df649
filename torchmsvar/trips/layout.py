"""`RouteLayout`: a route's stops in one order, where each of its patterns calls, and how it is run, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.ragged import Groups, padded, size_class, stack_padded
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.io.cells import id_key
from torchmsvar.trips.line import Line

USUALLY_EMPTY = 0.03
"""The share of runs on which a bus has carried nobody, for a model that has not learnt its own share."""


def _table(fill: object, *axes: str) -> Any:
    """Declare an array with a row for each variant, with the axes that are padded in a batch, and their padding."""
    return field(metadata={"fill": fill, "axes": axes})


@dataclass(eq=False)
class RouteLayout:
    """A route's stops in one order: the model's, merged with the timetable's. Each stop is a *column* of `Trips`.

    A *variant* is one of the route's patterns of stops, and the one with most trips is first. Every array has a row for
    each variant, so that the layouts of several routes can be stacked. Such a stack has the arrays alone.
    """

    line: Line
    route_id: str | None
    """The route's id in the published feed."""
    timetable_route: RouteKey | None
    """The timetable's route and direction for the model, or None if it has none."""
    likeness: float
    """How well the timetable's route fits the model, as `find_route` scores it."""
    changes: tuple[tuple[Kind, str], ...]
    """How the timetable differs from the model."""
    ids: tuple[str, ...]
    labels: tuple[str, ...]
    """What to call each stop: its name where the model has names, and otherwise its id."""

    pattern: Int[np.ndarray, " variant"] = _table(-1)
    """Each variant's pattern number in the timetable, or -1."""
    direction: Shaped[np.ndarray, " variant"] = _table("")
    """Each variant's direction in the published feed."""
    stop_ids: Shaped[np.ndarray, "variant stop"] = _table("", "stop")
    """The stop id in each column, or "" where a variant does not call."""
    stop_names: Shaped[np.ndarray, "variant stop"] = _table("", "stop")
    seconds: Float[np.ndarray, "variant stop"] = _table(0, "stop")
    """The usual seconds to each stop from the variant's previous call, or zero."""
    metres: Float[np.ndarray, "variant own_link"] = _table(np.nan, "own_link")
    """The length of each of the variant's own links. This and the next two are NaN where no timetable gives them."""
    scheduled_seconds: Float[np.ndarray, "variant own_link"] = _table(np.nan, "own_link")
    scheduled_dwells: Float[np.ndarray, "variant own_link"] = _table(np.nan, "own_link")

    # How the variants relate to the model, which knows the links of one pattern.
    modelled: Int[np.ndarray, "variant model_stop"] = _table(-1, "model_stop")
    """The columns of the model's stops."""
    position: Int[np.ndarray, "variant stop"] = _table(-1, "stop")
    """Which of the model's stops each column is, or -1."""
    weights: Float[np.ndarray, "variant stop link"] = _table(0, "stop", "link")
    """How much of each of the model's links is in the way to each stop from the variant's previous call."""
    model_link: Int[np.ndarray, "variant stop"] = _table(-1, "stop")
    """The model's link that is exactly the variant's link from each stop, or -1."""
    load_link: Int[np.ndarray, "variant stop"] = _table(-1, "stop")
    """The model's link whose load a bus has on leaving each stop, or -1."""

    # What the model has learnt of how the route is run, as `Line` and `Operations` describe it.
    elapsed: Float[np.ndarray, "variant model_stop"] = _table(0, "model_stop")
    """The usual seconds from the origin."""
    max_seconds: Float[np.ndarray, "variant link"] = _table(0, "link")
    load_range: Float[np.ndarray, "variant 2"] = _table(np.nan)
    """The least and the greatest plausible load, or NaN on a route with no loads."""
    empty: Float[np.ndarray, "variant model_stop"] = _table(USUALLY_EMPTY, "model_stop")
    leaving: Float[np.ndarray, "variant 3 level"] = _table(0)
    """The quantiles of delays, turnarounds and layovers at the origin, from `Starting.quantiles`."""
    has_operations: Bool[np.ndarray, " variant"] = _table(False)
    """Whether the model has `Operations`. If not, the arrays below describe a route on which buses never wait."""
    layover: Float[np.ndarray, " variant"] = _table(0)
    overlaps: Bool[np.ndarray, " variant"] = _table(False)
    days: Float[np.ndarray, " variant"] = _table(np.inf)
    keeps_to_schedule: Float[np.ndarray, " variant"] = _table(0)
    usual_scheduled: Float[np.ndarray, "variant link"] = _table(0, "link")
    holding: Float[np.ndarray, "variant link 2"] = _table(0, "link")
    dwell: Float[np.ndarray, "variant link"] = _table(0, "link")
    running: Float[np.ndarray, "variant link 2"] = _table((0, 1), "link")
    unrecorded: Float[np.ndarray, "variant link 2"] = _table(0, "link")
    least_unrecorded: Float[np.ndarray, "variant link"] = _table(0, "link")

    @staticmethod
    def stack(layouts: Sequence["RouteLayout"]) -> "RouteLayout":
        """Lay the variants of some routes end to end. Each route is padded to its size class."""
        return layouts[0]._padded if len(layouts) == 1 else _StackedLayout(layouts)  # noqa: SLF001

    @cached_property
    def routes(self) -> Sequence["RouteLayout"]:
        """The layout of each route of a stack."""
        return [self]

    @cached_property
    def route(self) -> Int[np.ndarray, " variant"]:
        """Each variant's route, as an index into `routes`."""
        return Groups.of([each.pattern for each in self.routes]).of_row

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.calls.shape[1]

    @cached_property
    def calls(self) -> Bool[np.ndarray, "variant stop"]:
        """Whether each variant calls at each stop."""
        return self.stop_ids != ""

    @cached_property
    def call_counts(self) -> Int[np.ndarray, " variant"]:
        """How many calls each variant has."""
        return self.calls.sum(axis=1)

    @cached_property
    def call_columns(self) -> Int[np.ndarray, "variant call"]:
        """The column of each of a variant's calls, padded by repeating the last."""
        call = np.minimum(np.arange(1 + self.metres.shape[1]), self.call_counts[:, None] - 1)
        return np.take_along_axis((~self.calls).argsort(axis=1, kind="stable"), call, axis=1)

    @cached_property
    def has_only_model_stops(self) -> bool:
        """Whether the columns are just the model's stops."""
        return np.array_equal(self.position, self.modelled) and not (self.calls & (self.position < 0)).any()

    @cached_property
    def has_timepoints(self) -> bool:
        """Whether early buses wait anywhere."""
        return bool(self.holding[..., 0].any())

    def columns(self, variant: int) -> Int[np.ndarray, " call"]:
        """Return the columns of one variant's calls."""
        return self.call_columns[variant, : self.call_counts[variant]]

    def columns_of(self, stop_id: str) -> Int[np.ndarray, " found"]:
        """Find the columns of a stop, under any of its ids."""
        all_ids = np.concatenate([[self.ids], self.stop_ids], dtype=object)
        found = (all_ids == stop_id).any(axis=0)
        if not found.any():
            found = np.array([[id_key(each) == id_key(stop_id) != "" for each in row] for row in all_ids]).any(axis=0)
        return np.flatnonzero(found)

    @cached_property
    def variant_of(self) -> dict[int, int]:
        """The variant of each of the timetable's patterns, by the pattern's number."""
        return {pattern: variant for variant, pattern in enumerate(self.pattern.tolist())}

    def report(self, faults: Faults) -> None:
        """Add the ways in which the timetable differs from the model to `faults`."""
        for kind, example in self.changes:
            faults.add(kind, 1, example)

    @cached_property
    def _padded(self) -> "RouteLayout":
        stops, model_stops = size_class(self.width), size_class(len(self.line.stops))
        sizes = {"stop": stops, "own_link": stops - 1, "model_stop": model_stops, "link": model_stops - 1}
        arrays: dict[str, Any] = {}
        for name, table in _TABLES.items():
            if shape := [sizes[axis] for axis in table["axes"]]:
                arrays[name] = padded(getattr(self, name), len(self.pattern), *shape, fill=table["fill"])
        layout = replace(self, **arrays)
        layout.routes = [self]
        return layout


_TABLES = {each.name: each.metadata for each in fields(RouteLayout) if each.metadata}


class _StackedLayout(RouteLayout):
    """Several routes' layouts as one. Each array is joined when it is first used."""

    def __init__(self, layouts: Sequence[RouteLayout]) -> None:
        self.routes = layouts

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in _TABLES:
            raise AttributeError(name)
        arrays = [getattr(RouteLayout.stack([each]), name) for each in self.routes]
        setattr(self, name, stack_padded(arrays, _TABLES[name]["fill"]))
        return getattr(self, name)
