"""All that bears on the time from a bus's fix to some of its stops ahead. Fits and forecasts both gather it here."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.kernels import take
from torchmsvar.pace.passages import Fixes
from torchmsvar.pace.today import Today
from torchmsvar.pace.usual import Course, Spot, from_origin
from torchmsvar.stacking import send

# The seconds of standing at which its effect is learnt: a stop, a signal, a hold, and then trouble.
_STANDING_SECONDS = (0.0, 45.0, 120.0, 300.0, 900.0)
_OWN_SPANS = (20.0, 60.0), (240.0, 240.0), (10_000.0, 900.0)  # Seconds, each with those that it is shrunk by.
_TYPICAL_SECONDS = 300.0
_LEAST_SECONDS = 20.0  # Even a bus that is all but there has a fix's error, and a stop to pull into.


class Evidence(NamedTuple):
    """Times are in seconds from each bus's fix."""

    spot: Spot
    links: Int[Tensor, "bus link"]
    """Each bus's, as rows of the table."""
    remaining: Float[Tensor, "bus link"]
    """The usual seconds that it has before it on each."""
    target: Int[Tensor, "bus target"]
    """The calls that are asked about."""
    usual: Float[Tensor, "bus target"]
    scheduled: Float[Tensor, "bus target"]
    """When the timetable has it there. Where that is blank, when its start and the usual pace do. Or NaN."""
    is_timetabled: Float[Tensor, "bus 1"]
    """1 if its trip has times beyond its start, and otherwise 0."""
    of_median: Float[Tensor, "bus target term"]
    """The terms of `habits.MEDIAN`, in seconds."""
    of_spread: Float[Tensor, "bus target term"]
    """The terms of `habits.SPREAD`."""

    @classmethod
    def of(cls, course: Course, today: Today, buses: Fixes, target: Int[Tensor, "bus target"]) -> "Evidence":
        """`buses` are some of the course's fixes."""
        spot = course.spot(buses.run, buses.place)
        seconds = course.seconds[buses.run]
        doubt = course.doubt[buses.run]
        # How much of each link lies ahead of the bus.
        is_ahead = (
            torch.arange(seconds.shape[1], device=seconds.device) + 1 - (spot.places.link + spot.share)[:, None]
        ).clamp(0, 1)
        remaining = seconds * is_ahead

        def ahead(share: Tensor | float) -> Float[Tensor, "bus target"]:
            return from_origin(remaining * share).gather(1, target)

        usual = ahead(1.0)
        unknown = ahead(doubt * (1 - today.seen))
        jam = ahead(today.jam)
        lately = ahead(today.link_lately)

        def next_seconds(about: float) -> Float[Tensor, "bus target"]:
            """As much of the way as an effect lasts for, if it fades over about so long."""
            return -about * (-usual / about).expm1()

        standing = buses.standing[:, None]
        cell = (spot.cell_share * spot.on_link(course.seconds))[:, None]
        at_once = next_seconds(10.0) / 10
        since_the_last_fix, over_minutes, over_the_trip = _own_pace(course, buses, spot.total(course.seconds))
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
        stated = course.passages.scheduled[buses.run]
        scheduled = stated.where(~stated.isnan(), stated[:, :1] + from_origin(seconds))
        return cls(
            spot=spot,
            links=course.passages.link[buses.run].clamp(min=0),
            remaining=remaining,
            target=target,
            usual=usual,
            scheduled=scheduled.gather(1, target) - buses.time[:, None],
            is_timetabled=(~stated[:, 1:2].isnan()).to(usual.dtype),
            of_median=torch.stack(of_median, -1),
            of_spread=torch.stack(of_spread, -1),
        )

    def weighted(self, weight: Float[Tensor, " link"]) -> Float[Tensor, "bus target"]:
        """The usual seconds, with a weight on each link of the table."""
        totals = from_origin(self.remaining * take(weight, self.links))
        first = torch.arange(0, totals.numel(), totals.shape[1], device=totals.device)
        return take(totals.flatten(), first[:, None] + self.target)


def _own_pace(course: Course, buses: Fixes, elapsed: Float[Tensor, " bus"]) -> Float[Tensor, "span bus 1"]:
    """How much slower than usual each bus has been since its last fix that is a span old, or else its first."""
    fixes = course.passages.fixes
    since, shrink = send(np.array(_OWN_SPANS).T[..., None], elapsed)
    old_enough = fixes.first_from(fixes.time, buses.run, buses.time - since) - 1
    earlier = fixes.cut(old_enough.maximum(torch.searchsorted(fixes.run, buses.run)))
    usual = elapsed - course.spot(earlier.run, earlier.place).total(course.seconds)
    took = buses.time - earlier.time
    return ((took - usual) / ((took + usual) / 2 + shrink))[..., None]


def _standing_terms(standing: Float[Tensor, "bus 1"]) -> list[Float[Tensor, "bus 1"]]:
    """The seconds stood within each band, so that the effect is a line with a bend at each."""
    return [standing.clamp(start, end) - start for start, end in pairwise(_STANDING_SECONDS)]
