"""Learning the usual seconds. Any two fixes of a run say that the cells between them sum to the time between.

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
    "road": 0.35,  # Of a pair of stops, which routes share.
    "link": 0.15,  # Of one route there.
    "network_hours": 0.06,
    "route_hours": 0.05,
    "road_periods": 0.15,
    "stops": 0.3,
    "cells": 0.8,
}
_PERIOD_HOURS = (5.0, 8.0, 12.5, 17.0, 21.0)  # Early, the two peaks, between them, and late. Weekends are one more.
_PAIR_SECONDS = 80.0  # Nearer fixes mostly show whether the bus was moving, and not how long the road takes.
_LONGEST_PAIR_SECONDS = 2400.0
_VARIANCE_SECONDS = 25.0  # Of the time between two fixes, per second of it.
_DEGREES_OF_FREEDOM = 4.0  # A breakdown or a wrong match counts for little.
_OF_LAST_CELL = 0.02  # Two fixes at one place still have some time between them, and more in a slow cell.
_SURE_RUNS = 3.0  # So many runs halve the doubt of a link.
_DOUBT_OF_HOUR = 0.6  # What is left of it at a time when none has been seen.
_ITERATIONS = 60


class NetworkLinks(NamedTuple):
    """The links of some routes as one table, before any bus has been seen. A *road* is a link of any of them."""

    route: Int[Tensor, " link"]
    road: Int[Tensor, " link"]
    seconds: Float[Tensor, " road"]
    stop_share: Float[Tensor, " road"]
    cells: Int[Tensor, " road"]

    @classmethod
    def of(cls, routes: Sequence[LinkTable], like: Tensor) -> "NetworkLinks":
        """Routes share a road if they have its stops in common, and about its length."""
        numbers: dict[object, int] = {}
        keys = [(name, cells // 3) for roads in routes for name, cells in zip(roads.names, roads.cells, strict=True)]
        road = np.array([numbers.setdefault(key, len(numbers)) for key in keys])

        def mean(field: str) -> Tensor:
            values = np.concatenate([getattr(roads, field) for roads in routes])
            return like.new_tensor(np.bincount(road, values) / np.bincount(road))

        route = np.repeat(np.arange(len(routes)), [len(roads.names) for roads in routes])
        return cls(
            route=torch.as_tensor(route, device=like.device),
            road=torch.as_tensor(road, device=like.device),
            seconds=mean("seconds"),
            stop_share=mean("stop_share"),
            cells=mean("cells").round().long(),
        )


class LearntBaseline(NamedTuple):
    """What the regression finds."""

    usual: BaselineTimes
    level: Float[Tensor, " route"]
    """Each route's time over its first guess, for links that it may come to have."""
    hourly: Float[Tensor, "route day_type hour"]


def learn_baseline(
    survey: NetworkLinks, pieces: Sequence[TripTensors], weights: Sequence[Float[Tensor, " run"]]
) -> LearntBaseline:
    """Fit to some runs, each of which counts for its weight."""
    pairs = [_Pairs.of(piece, survey.cells[survey.road], weight) for piece, weight in zip(pieces, weights, strict=True)]
    routes, roads, links = int(survey.route[-1]) + 1, len(survey.cells), len(survey.road)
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
    runs = survey.seconds.new_zeros(links * DAY_TYPES * HOURS)
    for own in pairs:
        runs += sums_by_group(own.crossed().flatten(), own.hours.entry.flatten(), len(runs))
    on_roads = sums_by_group(runs.view(links, DAY_TYPES, HOURS), survey.road, roads)
    doubt = _doubt(on_roads)[survey.road]

    def losses(effects: Effects) -> Iterator[Tensor]:
        # The table is made once. Each piece's gradient is gathered in a copy of it, and then passed on.
        usual = _table(effects, survey, doubt).usual
        copy = usual._replace(
            seconds=usual.seconds.detach().requires_grad_(), profile=usual.profile.detach().requires_grad_()
        )
        yield from (own.loss(copy) for own in pairs)
        assert copy.seconds.grad is not None
        assert copy.profile.grad is not None
        passed_on = (usual.seconds * copy.seconds.grad).sum() + (usual.profile * copy.profile.grad).sum()
        yield passed_on - passed_on.detach()

    return _table(most_likely(shapes, losses, _ITERATIONS, survey.seconds), survey, doubt)


def _table(standard: Effects, survey: NetworkLinks, doubt: Float[Tensor, "link day_type hour"]) -> LearntBaseline:
    effects = {name: _SPREADS[name] * effect for name, effect in standard.items()}
    level = effects["network"] + effects["route"]
    hourly = _smoothed(effects["network_hours"] + effects["route_hours"])
    of_road = effects["road"][:, None, None] + _by_hour(effects["road_periods"])
    of_route = level[:, None, None] + hourly
    of_link = survey.seconds[survey.road] * effects["link"].exp()
    seconds = take(of_road.exp(), survey.road) * take(of_route.exp(), survey.route) * of_link[:, None, None]

    # The cells' effects move time within a link, and leave its total alone.
    is_stop = torch.arange(MOST_CELLS + 1, device=doubt.device) == 0
    profile = profile_of(survey.stop_share, survey.cells, (effects["cells"] + is_stop * effects["stops"]).exp())
    usual = BaselineTimes(seconds, take(profile, survey.road), survey.cells[survey.road], doubt)
    return LearntBaseline(usual, level.exp(), hourly.exp())


def _doubt(runs: Float[Tensor, "road day_type hour"]) -> Float[Tensor, "road day_type hour"]:
    """From how many runs have crossed each road at all, and at about each time."""
    alike = runs.new_tensor([[1, 0, 0], [0, 1, 0.2], [0, 0.2, 1]]) @ runs @ _bumps(runs)
    of_link = _SURE_RUNS / (_SURE_RUNS + runs.sum((1, 2), keepdim=True))
    return of_link + (1 - of_link) * _DOUBT_OF_HOUR * _SURE_RUNS / (_SURE_RUNS + alike)


def _bumps(like: Tensor) -> Float[Tensor, "hour hour"]:
    hours = torch.arange(HOURS, dtype=like.dtype, device=like.device)
    return (-(hours[:, None] - hours).square() / 2).exp()


def _smoothed(bumps: Float[Tensor, "route profile hour"]) -> Float[Tensor, "route day_type hour"]:
    """From a bump at each hour of four profiles: every day's, a weekday's, a weekend's and a Sunday's."""
    applies = bumps.new_tensor([[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 1, 0.7]])
    return applies @ bumps @ _bumps(bumps)


def _by_hour(periods: Float[Tensor, "road period"]) -> Float[Tensor, "road day_type hour"]:
    """Straight lines between a weekday's periods, and one value for weekends."""
    basis = np.zeros((len(_PERIOD_HOURS) + 1, DAY_TYPES, HOURS))
    basis[:-1, 0] = [np.interp(np.arange(HOURS), _PERIOD_HOURS, peak) for peak in np.eye(len(_PERIOD_HOURS))]
    basis[-1, 1:] = 1
    return torch.tensordot(periods, periods.new_tensor(basis), 1)


class _Pairs(NamedTuple):
    """Each fix, with the first that is well after it."""

    tensors: TripTensors
    hours: Hours
    fixes: TablePlaces
    """Those of the runs that count."""
    start: Int[Tensor, " pair"]
    end: Int[Tensor, " pair"]
    seconds: Float[Tensor, " pair"]
    weight: Float[Tensor, " pair"]

    @classmethod
    def of(cls, tensors: TripTensors, cells: Int[Tensor, " link"], of_run: Float[Tensor, " run"]) -> "_Pairs":
        """Pairs overlap where fixes are dense, so they are weighted to count each second once."""
        fixes = tensors.fixes.cut(of_run[tensors.fixes.run] > 0)
        later = fixes.first_from(fixes.time, fixes.run, fixes.time + _PAIR_SECONDS)
        last = torch.searchsorted(fixes.run, fixes.run, right=True) - 1
        later = later.minimum(last)
        seconds = fixes.time[later] - fixes.time
        # Where a bus stands and never goes on, it has laid over or broken down.
        goes_on = fixes.time < fixes.time[last] - fixes.standing[last]
        kept = (goes_on & (seconds > 0) & (seconds < _LONGEST_PAIR_SECONDS)).nonzero()[:, 0]
        weight = of_run[fixes.run] * (fixes.time.roll(-1) - fixes.time) / seconds
        places = TablePlaces.of(tensors, cells, fixes.run, fixes.place)
        return cls(tensors, Hours.of(tensors), places, kept, later[kept], seconds[kept], weight[kept])

    def loss(self, usual: BaselineTimes) -> Tensor:
        """A time's variance grows with its mean, as a Poisson count's does. The deviance is given Student's tails."""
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
        """Whether each run was on each link between two fixes, as a weight."""
        runs, links = self.tensors.link.shape
        run, link = self.fixes.run, self.fixes.link
        ends = self.weight.new_zeros(runs, links + 1)
        ends.index_put_((run[self.start], link[self.start]), self.weight, accumulate=True)
        ends.index_put_((run[self.end], link[self.end] + 1), -self.weight, accumulate=True)
        return ends.cumsum(1)[:, :-1].clamp(0, 1) * (self.tensors.link >= 0)
