"""Fitting the baseline travel times. The cells between any two fixes of a run sum to the time between them.

A link's time is its first guess times exp(a sum of effects), and each effect has a normal prior about zero. So this is
a ridge regression, in logs, which gives the timetable back wherever no bus has been seen.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import sums_by_group, take
from torchmsvar.pace.baseline import (
    DAY_TYPES,
    HOURS,
    BaselineTimes,
    Hours,
    LinkPosition,
    TablePlaces,
    TripBaseline,
    profile_of,
)
from torchmsvar.pace.links import MOST_CELLS, LinkTable
from torchmsvar.pace.optimise import Effects, most_likely
from torchmsvar.pace.trip_tensors import TripTensors

# Each effect's standard deviation. These and the constants below were chosen on four cities' validation days.
_SPREADS = {
    "network": 0.3,
    "route": 0.12,
    "road": 0.35,  # A pair of stops, which routes share.
    "link": 0.15,  # One route's own effect on a road.
    "network_hours": 0.06,
    "route_hours": 0.05,
    "road_periods": 0.15,
    "stops": 0.3,
    "cells": 0.8,
}
_PERIOD_HOURS = (5.0, 8.0, 12.5, 17.0, 21.0)  # Early, the two peaks, between them, and late. Weekends are one more.
_PAIR_SECONDS = 80.0  # Nearer fixes mostly show whether the bus was moving, and not how long the road takes.
_LONGEST_PAIR_SECONDS = 2400.0
_VARIANCE_SECONDS = 25.0  # The variance of the time between two fixes, per second of it.
_DEGREES_OF_FREEDOM = 4.0  # A breakdown or a wrong match counts for little.
_OF_LAST_CELL = 0.02  # Two fixes at one place still have some time between them, and more in a slow cell.
_SURE_RUNS = 3.0  # So many runs halve the doubt of a link.
_DOUBT_OF_HOUR = 0.6  # The doubt that remains at an hour when no run has been seen.
_ITERATIONS = 60


class NetworkLinks(NamedTuple):
    """Some routes' links as one table, before any bus is seen. A *road* is a link that several routes may share."""

    route: Int[Tensor, " link"]
    road: Int[Tensor, " link"]
    seconds: Float[Tensor, " road"]
    stop_share: Float[Tensor, " road"]
    cells: Int[Tensor, " road"]

    @classmethod
    def of(cls, routes: Sequence[LinkTable], like: Tensor) -> "NetworkLinks":
        """Merge some routes' links. Links are one road if they have the same stops and about the same length."""
        numbers: dict[object, int] = {}
        keys = [(name, cells // 3) for table in routes for name, cells in zip(table.names, table.cells, strict=True)]
        road = np.array([numbers.setdefault(key, len(numbers)) for key in keys])

        def mean(field: str) -> Tensor:
            values = np.concatenate([getattr(table, field) for table in routes])
            return like.new_tensor(np.bincount(road, values) / np.bincount(road))

        route = np.repeat(np.arange(len(routes)), [len(table.names) for table in routes])
        return cls(
            route=torch.as_tensor(route, device=like.device),
            road=torch.as_tensor(road, device=like.device),
            seconds=mean("seconds"),
            stop_share=mean("stop_share"),
            cells=mean("cells").round().long(),
        )


class LearntBaseline(NamedTuple):
    """The fitted baseline: each link's usual times, and each route's factors for links that it has yet to have."""

    usual: BaselineTimes
    level: Float[Tensor, " route"]
    """Each route's usual time over its first guess."""
    hourly: Float[Tensor, "route day_type hour"]


def learn_baseline(
    network: NetworkLinks, pieces: Sequence[TripTensors], weights: Sequence[Float[Tensor, " run"]]
) -> LearntBaseline:
    """Fit the baseline times to some batches of runs, with a weight on each run."""
    cells = network.cells[network.road]
    pairs = [_Pairs.of(piece, cells, weight) for piece, weight in zip(pieces, weights, strict=True)]
    routes, roads, links = int(network.route[-1]) + 1, len(network.cells), len(network.road)
    shapes = {
        "network": (),
        "route": (routes,),
        "road": (roads,),
        "link": (links,),
        "network_hours": (DAY_TYPES + 1, HOURS),
        "route_hours": (routes, DAY_TYPES + 1, HOURS),
        "road_periods": (roads, len(_PERIOD_HOURS) + 1),
        "stops": (),
        "cells": (roads, MOST_CELLS + 1),
    }
    runs = network.seconds.new_zeros(links * DAY_TYPES * HOURS)
    for piece_pairs in pairs:
        runs += sums_by_group(piece_pairs.crossed().flatten(), piece_pairs.hours.entry.flatten(), len(runs))
    on_roads = sums_by_group(runs.view(links, DAY_TYPES, HOURS), network.road, roads)
    doubt = _doubt(on_roads)[network.road]

    def losses(effects: Effects) -> Iterator[Tensor]:
        # The table is made once. Each piece's gradient is gathered in a copy of it, and then passed on.
        usual = _table(effects, network, doubt).usual
        seconds, profile = usual.seconds.detach().requires_grad_(), usual.profile.detach().requires_grad_()
        yield from (piece_pairs.loss(usual._replace(seconds=seconds, profile=profile)) for piece_pairs in pairs)
        assert seconds.grad is not None
        assert profile.grad is not None
        passed_on = (usual.seconds * seconds.grad).sum() + (usual.profile * profile.grad).sum()
        yield passed_on - passed_on.detach()

    return _table(most_likely(shapes, losses, _ITERATIONS, network.seconds), network, doubt)


def _table(standard: Effects, network: NetworkLinks, doubt: Float[Tensor, "link day_type hour"]) -> LearntBaseline:
    effects = {name: _SPREADS[name] * effect for name, effect in standard.items()}
    level = effects["network"] + effects["route"]
    hourly = _smoothed(effects["network_hours"] + effects["route_hours"])
    of_road = effects["road"][:, None, None] + _by_hour(effects["road_periods"])
    of_route = level[:, None, None] + hourly
    of_link = network.seconds[network.road] * effects["link"].exp()
    seconds = take(of_road.exp(), network.road) * take(of_route.exp(), network.route) * of_link[:, None, None]

    # The cells' effects move time within a link, and leave its total alone.
    is_stop = torch.arange(MOST_CELLS + 1, device=doubt.device) == 0
    profile = profile_of(network.stop_share, network.cells, (effects["cells"] + is_stop * effects["stops"]).exp())
    usual = BaselineTimes(seconds, take(profile, network.road), network.cells[network.road], doubt)
    return LearntBaseline(usual, level.exp(), hourly.exp())


def _doubt(runs: Float[Tensor, "road day_type hour"]) -> Float[Tensor, "road day_type hour"]:
    """Compute each road's uncertainty, from how many runs have crossed it at all and at about each hour."""
    alike = runs.new_tensor([[1, 0, 0], [0, 1, 0.2], [0, 0.2, 1]]) @ runs @ _hour_kernel(runs)
    of_link = _SURE_RUNS / (_SURE_RUNS + runs.sum((1, 2), keepdim=True))
    return of_link + (1 - of_link) * _DOUBT_OF_HOUR * _SURE_RUNS / (_SURE_RUNS + alike)


def _hour_kernel(like: Tensor) -> Float[Tensor, "hour hour"]:
    hours = torch.arange(HOURS, dtype=like.dtype, device=like.device)
    return (-(hours[:, None] - hours).square() / 2).exp()


def _smoothed(bumps: Float[Tensor, "route profile hour"]) -> Float[Tensor, "route day_type hour"]:
    """Smooth four hourly profiles, and add up each day type's: every day's, a weekday's, a weekend's, a Sunday's."""
    applies = bumps.new_tensor([[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 1, 0.7]])
    return applies @ bumps @ _hour_kernel(bumps)


def _by_hour(periods: Float[Tensor, "road period"]) -> Float[Tensor, "road day_type hour"]:
    """Interpolate the periods' effects linearly over a weekday's hours. Weekends have one value."""
    basis = np.zeros((len(_PERIOD_HOURS) + 1, DAY_TYPES, HOURS))
    basis[:-1, 0] = [np.interp(np.arange(HOURS), _PERIOD_HOURS, peak) for peak in np.eye(len(_PERIOD_HOURS))]
    basis[-1, 1:] = 1
    return torch.tensordot(periods, periods.new_tensor(basis), 1)


class _Pairs(NamedTuple):
    """The regression's observations: each fix, paired with the first of its run that is well after it."""

    tensors: TripTensors
    hours: Hours
    fixes: TablePlaces
    """The places of the fixes of the runs that have any weight."""
    start: Int[Tensor, " pair"]
    end: Int[Tensor, " pair"]
    seconds: Float[Tensor, " pair"]
    weight: Float[Tensor, " pair"]

    @classmethod
    def of(cls, tensors: TripTensors, cells: Int[Tensor, " link"], run_weight: Float[Tensor, " run"]) -> "_Pairs":
        """Pair up the fixes. Pairs overlap where fixes are dense, so they are weighted to count each second once."""
        fixes = tensors.fixes.cut(run_weight[tensors.fixes.run] > 0)
        later = fixes.first_from(fixes.time, fixes.run, fixes.time + _PAIR_SECONDS)
        last = torch.searchsorted(fixes.run, fixes.run, right=True) - 1
        later = later.minimum(last)
        seconds = fixes.time[later] - fixes.time
        # Where a bus stands and never goes on, it has laid over or broken down.
        goes_on = fixes.time < fixes.time[last] - fixes.standing[last]
        kept = (goes_on & (seconds > 0) & (seconds < _LONGEST_PAIR_SECONDS)).nonzero()[:, 0]
        weight = run_weight[fixes.run] * (fixes.time.roll(-1) - fixes.time) / seconds
        places = TablePlaces.of(tensors, cells, fixes.run, fixes.place)
        return cls(tensors, Hours.of(tensors), places, kept, later[kept], seconds[kept], weight[kept])

    def loss(self, usual: BaselineTimes) -> Tensor:
        """Return the Poisson deviance with Student's tails, since a time's variance grows with its mean."""
        links = TripBaseline.of(usual, self.tensors, self.hours).seconds
        position = LinkPosition.of(self.fixes, usual.profile)
        on_link = position.on_link(links)
        elapsed = torch.addcmul(position.on_link(links.cumsum(1) - links), position.share, on_link)
        with_last_cell = torch.addcmul(elapsed, position.cell_share, on_link, value=_OF_LAST_CELL)
        expected = (take(with_last_cell, self.end) - take(elapsed, self.start)).clamp(min=0.1)
        half_deviance = self.seconds * (self.seconds / expected).log() - self.seconds + expected
        tailed = (half_deviance * (2 / _VARIANCE_SECONDS / _DEGREES_OF_FREEDOM)).log1p()
        return (_DEGREES_OF_FREEDOM + 1) / 2 * (self.weight * tailed).sum()

    def crossed(self) -> Float[Tensor, "run link"]:
        """Return a weight from 0 to 1 for whether each run was on each link between two fixes."""
        runs, links = self.tensors.link.shape
        run, link = self.fixes.run, self.fixes.link
        ends = self.weight.new_zeros(runs, links + 1)
        ends.index_put_((run[self.start], link[self.start]), self.weight, accumulate=True)
        ends.index_put_((run[self.end], link[self.end] + 1), -self.weight, accumulate=True)
        return ends.cumsum(1)[:, :-1].clamp(0, 1) * (self.tensors.link >= 0)
