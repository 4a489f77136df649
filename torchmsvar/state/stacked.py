"""The stops and trips of several routes in one table, padded to one width. Variants are numbered through them all."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.sizes import padded, size_class
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Trips
from torchmsvar.transit.runs.runs import GRIDS, Runs


class StackedStops(NamedTuple):
    """The fields are those of `RouteStops`, with a row for every variant of every route."""

    origins: Int[np.ndarray, " variant"]
    call_counts: Int[np.ndarray, " variant"]
    call_columns: Int[np.ndarray, "variant call"]
    calls: Bool[np.ndarray, "variant stop"]
    following: Int[np.ndarray, "variant stop"]
    stop_ids: Shaped[np.ndarray, "variant stop"]
    stop_names: Shaped[np.ndarray, "variant stop"]
    seconds: Float[np.ndarray, "variant stop"]
    scheduled_seconds: Float[np.ndarray, "variant own_link"]
    model_link: Int[np.ndarray, "variant stop"]
    load_link: Int[np.ndarray, "variant stop"]
    unmodelled: Bool[np.ndarray, "variant stop"]
    weights: Float[np.ndarray, "variant stop link"]
    """How much of each of the model's links is in the way to each stop from the variant's call before."""
    modelled: Int[np.ndarray, "variant model_stop"]
    """The columns of the model's stops, and then -1."""
    position: Int[np.ndarray, "variant stop"]
    """Which of the model's stops each is, or -1."""

    @classmethod
    def of(cls, stops: RouteStops) -> "StackedStops":
        """One route's, padded to its size classes."""
        count = len(stops.variants)
        width = size_class(len(stops))
        model_width = size_class(len(stops.modelled))
        weights = np.zeros((count, width, model_width - 1), np.float32)
        for table, variant in zip(weights, stops.variants, strict=True):
            own = np.eye(len(stops.modelled) - 1) if variant.weights is None else variant.weights
            table[variant.columns[1:], : len(own)] = own.T
        position = np.full((count, width), -1)
        position[:, stops.modelled] = np.arange(len(stops.modelled))
        return cls(
            origins=stops.origins,
            call_counts=stops.call_counts,
            call_columns=stops.call_columns[:, np.minimum(np.arange(width), stops.call_columns.shape[1] - 1)],
            calls=padded(stops.calls, count, width),
            following=padded(stops.following, count, width),
            stop_ids=padded(stops.stop_ids, count, width, fill=""),
            stop_names=padded(stops.stop_names, count, width, fill=""),
            seconds=padded(stops.seconds, count, width),
            scheduled_seconds=padded(stops.scheduled_seconds, count, width - 1, fill=np.nan),
            model_link=padded(stops.model_link, count, width, fill=-1),
            load_link=padded(stops.load_link, count, width, fill=-1),
            unmodelled=padded(stops.unmodelled, count, width),
            weights=weights,
            modelled=np.tile(padded(stops.modelled, model_width, fill=-1), (count, 1)),
            position=position,
        )

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.calls.shape[1]

    def on_line(self, trips: Trips) -> Runs:
        """The runs at their models' stops alone. They may share their arrays with the trips."""
        plain = {field.name: getattr(trips, field.name) for field in fields(Runs)}
        if self._are_the_models:
            return Runs(**plain)
        column = self.modelled[trips.variant]
        run = np.arange(len(trips))[:, None]
        grids = {name: np.where(column >= 0, plain[name][run, column], blank) for name, blank in GRIDS.items()}
        last_stop = (((column >= 0) & (column <= trips.last_stop[:, None])).sum(axis=1) - 1).clip(0)
        return Runs(**plain | grids | {"last_stop": last_stop})

    def with_line(self, trips: Trips, runs: Runs) -> Trips:
        """The inverse of `on_line`, for runs whose times and loads have been cleaned."""
        grids = {name: getattr(runs, name) for name in ("times", "loads", "scheduled")}
        if not self._are_the_models:
            position = self.position[trips.variant]
            run = np.arange(len(trips))[:, None]
            grids = {
                name: np.where(position >= 0, grid[run, position], getattr(trips, name)) for name, grid in grids.items()
            }
        return replace(trips, **grids)

    @property
    def _are_the_models(self) -> bool:
        return np.array_equal(self.position, self.modelled) and not (self.calls & (self.position < 0)).any()


def stack_trips(parts: Sequence[Trips], first_variant: Int[np.ndarray, " route"], width: int) -> Trips:
    """The trips of some routes, end to end."""
    ends = np.cumsum([len(part) for part in parts]).tolist()
    by_field = dict(zip(vars(parts[0]), zip(*(vars(part).values() for part in parts), strict=True), strict=True))
    widths = dict.fromkeys(GRIDS, width) | {"own": max(part.own.shape[1] for part in parts)}
    stacked = {name: np.concatenate(arrays) for name, arrays in by_field.items() if name not in widths}
    for name, blank in (GRIDS | {"own": ""}).items():
        stacked[name] = grid = np.full((ends[-1], widths[name]), blank, by_field[name][0].dtype)
        for end, own in zip(ends, by_field[name], strict=True):
            grid[end - len(own) : end, : own.shape[1]] = own
    stacked["variant"] += np.repeat(first_variant, np.diff(ends, prepend=0))
    return Trips(**stacked)
