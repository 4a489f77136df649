"""The covariates of the time from a bus's fix to its stops ahead. Fits and forecasts both compute them here."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import sums_by_group, take
from torchmsvar.devices.tensors import send
from torchmsvar.pace.baseline import LinkPosition, StopCrossings, TripBaseline, from_origin
from torchmsvar.pace.trip_tensors import FixTensors, TripTensors

_MOST_FASTER, _MOST_SLOWER = -0.8, 1.5  # One bus that was held up must not speak for the road.
_HOUR = 3600.0
_TICKS, _GROUP_STEP = 1024, 2**32  # Crossings are sorted by one integer key: its steps per second, and per group.
# The seconds of standing at which its effect is learnt: a stop, a signal, a hold, and then trouble.
_STANDING_SECONDS = (0.0, 45.0, 120.0, 300.0, 900.0)
_OWN_SPANS = (20.0, 60.0), (240.0, 240.0), (10_000.0, 900.0)  # Seconds to look back, and of shrinkage.
_TYPICAL_SECONDS = 300.0
_LEAST_SECONDS = 20.0  # Even a bus that is all but there has a fix's error, and a stop to pull into.


class _CrossingMemory(NamedTuple):
    """Settings of a fading mean over earlier crossings. They are round guesses, and the mean's weight is fitted."""

    half_life_seconds: float
    shrink: float
    """The weight of the prior of no delay: in runs for a link, and otherwise in seconds."""


_LINK_LATELY, _LINK_TODAY = _CrossingMemory(_HOUR / 3, 1.0), _CrossingMemory(4 * _HOUR, 3.0)
_ROUTE_LATELY, _ROUTE_TODAY = _CrossingMemory(_HOUR / 2, 1500.0), _CrossingMemory(4 * _HOUR, 6000.0)
_JAM = _CrossingMemory(_HOUR / 6, 0.05)
_VEHICLE = _CrossingMemory(4 * _HOUR, 3000.0)


class SameDayDelays(NamedTuple):
    """The delays of the day's earlier buses. All but `seen` are shares of the usual time: 0.1 is a tenth slower."""

    jam: Float[Tensor, "bus link"]
    """The delay that two buses in a row had on the link, beyond the cap on the other means."""
    link_lately: Float[Tensor, "bus link"]
    link_today: Float[Tensor, "bus link"]
    seen: Float[Tensor, "bus link"]
    """How well the day's buses have observed the link, from 0 to 1."""
    route_lately: Float[Tensor, "bus 1"]
    route_today: Float[Tensor, "bus 1"]
    vehicle: Float[Tensor, "bus 1"]

    @classmethod
    def of(
        cls,
        baseline: TripBaseline,
        crossings: StopCrossings,
        buses: FixTensors,
        moments: Float[Tensor, " moment"],
        moment: Int[Tensor, " bus"],
    ) -> "SameDayDelays":
        """Average the delays known on each bus's route by its `moment`, which indexes the rising times `moments`."""
        tensors = baseline.tensors
        slower = crossings.time.diff() / baseline.seconds.clamp(min=1) - 1
        known = crossings.known[:, 1:]
        is_counted = ~slower.isnan() & (tensors.link >= 0) & (known <= moments[-1])
        slower = slower.where(is_counted, 0)
        known = known.where(is_counted, moments[-1])
        jam = _with_the_bus_before(slower, known, tensors, is_counted).sub(_MOST_SLOWER).clamp(min=0)
        slower = slower.clamp(_MOST_FASTER, _MOST_SLOWER)
        first_moment = torch.searchsorted(moments, known)
        age = take(moments, first_moment) - known
        waits = moments - moments[:, None]

        def mean(
            group: Int[Tensor, "run #link"],
            groups: int,
            weight: Tensor,
            memory: _CrossingMemory,
            value: Tensor = slower,
        ) -> tuple[Tensor, Tensor]:
            """Return the fading mean over each bus's group, and the share of it that is data and not shrinkage."""
            weight = weight * (age / -memory.half_life_seconds).exp2()
            slot = first_moment.add(group, alpha=len(moments)).flatten()
            fading = (-waits / memory.half_life_seconds).exp2().triu()
            sums = [sums_by_group(each.flatten(), slot, groups * len(moments)) for each in (weight * value, weight)]
            total, count = (torch.stack(sums).view(2, groups, -1) @ fading)[:, group[buses.run], moment[:, None]]
            return total / (count + memory.shrink), count / (count + memory.shrink)

        days, vehicles, links = tensors.counts
        once = is_counted.to(slower.dtype)
        seconds = once * baseline.seconds
        return cls(
            mean(tensors.day_link, links, once, _JAM, jam)[0],
            mean(tensors.day_link, links, once, _LINK_LATELY)[0],
            *mean(tensors.day_link, links, once, _LINK_TODAY),
            mean(tensors.day[:, None], days, seconds, _ROUTE_LATELY)[0],
            mean(tensors.day[:, None], days, seconds, _ROUTE_TODAY)[0],
            mean(tensors.day_vehicle[:, None], vehicles, seconds * tensors.has_vehicle[:, None], _VEHICLE)[0],
        )


def _with_the_bus_before(
    values: Float[Tensor, "run link"],
    known: Float[Tensor, "run link"],
    tensors: TripTensors,
    is_counted: Bool[Tensor, "run link"],
) -> Float[Tensor, "run link"]:
    """Return the lesser of each crossing's value and that of the crossing before it, on its link and day."""
    group = tensors.day_link.where(is_counted, -1).flatten()
    order = (known * _TICKS).long().flatten().add_(group, alpha=_GROUP_STEP).argsort(stable=True)
    ordered = take(values.flatten(), order)
    has_one_before = take(group, order).diff(prepend=group.new_full((1,), -2)) == 0
    lesser = ordered.minimum(ordered.roll(1)) * has_one_before
    return torch.empty_like(lesser).index_copy_(0, order, lesser).view_as(values)


class PaceCovariates(NamedTuple):
    """The covariates of some buses' times to some stops. Times are in seconds from each bus's fix."""

    position: LinkPosition
    links: Int[Tensor, "bus link"]
    """Each bus's links, as rows of the link table."""
    remaining: Float[Tensor, "bus link"]
    """The usual seconds that the bus still has to go on each link."""
    target: Int[Tensor, "bus target"]
    """The calls whose arrivals are forecast."""
    usual: Float[Tensor, "bus target"]
    scheduled: Float[Tensor, "bus target"]
    """The scheduled arrival. Where that is blank, the scheduled start plus the baseline time, or else NaN."""
    is_timetabled: Float[Tensor, "bus 1"]
    """1 if the bus's trip has scheduled times beyond its start, and otherwise 0."""
    of_median: Float[Tensor, "bus target term"]
    """The terms of `delays.MEDIAN`, in seconds."""
    of_spread: Float[Tensor, "bus target term"]
    """The terms of `delays.SPREAD`."""

    @classmethod
    def of(
        cls, baseline: TripBaseline, today: SameDayDelays, buses: FixTensors, target: Int[Tensor, "bus target"]
    ) -> "PaceCovariates":
        """Compute the covariates of `buses`, which are some of the baseline's fixes."""
        position = baseline.position(buses.run, buses.place)
        seconds = baseline.seconds[buses.run]
        doubt = baseline.doubt[buses.run]
        links_behind = (position.places.link + position.share)[:, None]
        share_ahead = (torch.arange(seconds.shape[1], device=seconds.device) + 1 - links_behind).clamp(0, 1)
        remaining = seconds * share_ahead

        def ahead(share: Tensor | float) -> Float[Tensor, "bus target"]:
            return from_origin(remaining * share).gather(1, target)

        usual = ahead(1.0)
        unknown = ahead(doubt * (1 - today.seen))
        jam = ahead(today.jam)
        lately = ahead(today.link_lately)

        def next_seconds(about: float) -> Float[Tensor, "bus target"]:
            """Return the usual seconds for which an effect acts, if it fades with a time constant of `about`."""
            return -about * (-usual / about).expm1()

        standing = buses.standing[:, None]
        cell = (position.cell_share * position.on_link(baseline.seconds))[:, None]
        at_once = next_seconds(10.0) / 10
        since_the_last_fix, over_minutes, over_the_trip = _own_pace(baseline, buses, position.total(baseline.seconds))
        of_median = [
            usual / 10,
            jam,
            lately,
            ahead(today.link_today),
            ahead(today.link_today * doubt),
            today.route_lately * next_seconds(1800.0),
            today.route_today * usual,
            today.route_today * unknown,
            today.vehicle * next_seconds(1800.0),
            since_the_last_fix * next_seconds(60.0),
            over_minutes * next_seconds(300.0),
            over_the_trip * next_seconds(1200.0),
            *(each * at_once for each in _standing_terms(standing)),
            standing.clamp(max=600) * (cell / 30).log1p() * at_once,
        ]
        horizon = ((usual + _LEAST_SECONDS) / _TYPICAL_SECONDS).log()
        unknown_share = (unknown / usual.clamp(min=1e-2)).clamp(0, 1)
        of_spread = [
            torch.ones_like(usual),
            horizon,
            horizon.square() / 4,
            unknown_share,
            unknown_share * horizon / 2,
            (standing / 120).log1p() * (-usual / 900).exp(),
            (lately / (usual + _LEAST_SECONDS)).clamp(min=0),
            (jam / (usual + _LEAST_SECONDS)).clamp(min=0).log1p(),
        ]
        stated = baseline.tensors.scheduled[buses.run]
        scheduled = stated.where(~stated.isnan(), stated[:, :1] + from_origin(seconds))
        return cls(
            position=position,
            links=baseline.tensors.link[buses.run].clamp(min=0),
            remaining=remaining,
            target=target,
            usual=usual,
            scheduled=scheduled.gather(1, target) - buses.time[:, None],
            is_timetabled=(~stated[:, 1:2].isnan()).to(usual.dtype),
            of_median=torch.stack(of_median, -1),
            of_spread=torch.stack(of_spread, -1),
        )

    def weighted(self, weight: Float[Tensor, " link"]) -> Float[Tensor, "bus target"]:
        """Return the usual seconds to each target, with a weight on each row of the link table."""
        totals = from_origin(self.remaining * take(weight, self.links))
        first = torch.arange(0, totals.numel(), totals.shape[1], device=totals.device)
        return take(totals.flatten(), first[:, None] + self.target)


def _own_pace(baseline: TripBaseline, buses: FixTensors, elapsed: Float[Tensor, " bus"]) -> Float[Tensor, "span bus 1"]:
    """Return how much slower than usual each bus has been since its last fix that is a span old, or else its first."""
    fixes = baseline.tensors.fixes
    since, shrink = send(np.array(_OWN_SPANS).T[..., None], elapsed)
    old_enough = fixes.first_from(fixes.time, buses.run, buses.time - since) - 1
    earlier = fixes.cut(old_enough.maximum(torch.searchsorted(fixes.run, buses.run)))
    usual = elapsed - baseline.position(earlier.run, earlier.place).total(baseline.seconds)
    took = buses.time - earlier.time
    return ((took - usual) / ((took + usual) / 2 + shrink))[..., None]


def _standing_terms(standing: Float[Tensor, "bus 1"]) -> list[Float[Tensor, "bus 1"]]:
    """Split the seconds stood into bands, so that their effect is piecewise linear."""
    return [standing.clamp(start, end) - start for start, end in pairwise(_STANDING_SECONDS)]
