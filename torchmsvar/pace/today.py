"""How much slower than usual the day's buses have been, as far as that was known at some moments."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.pace.crossings import Crossings
from torchmsvar.pace.passages import Fixes
from torchmsvar.pace.usual import Course

_MOST_FASTER, _MOST_SLOWER = -0.8, 1.5  # One bus that was held up must not speak for the road.
_HOUR = 3600.0


class _Memory(NamedTuple):
    """A mean over earlier crossings. The values were chosen on four cities' validation days."""

    half_life_seconds: float
    shrink: float
    """How much it counts of being as usual: in runs for a link, and otherwise in seconds."""


_LINK_LATELY, _LINK_TODAY = _Memory(_HOUR / 3, 1.0), _Memory(4 * _HOUR, 3.0)
_ROUTE_LATELY, _ROUTE_TODAY = _Memory(_HOUR / 2, 1500.0), _Memory(4 * _HOUR, 6000.0)
_VEHICLE = _Memory(4 * _HOUR, 3000.0)


class Today(NamedTuple):
    """For some buses. Each but `seen` is a share of the usual time, so that 0.1 is a tenth slower."""

    link_lately: Float[Tensor, "bus link"]
    link_today: Float[Tensor, "bus link"]
    seen: Float[Tensor, "bus link"]
    """How well the day's buses have shown the link, from 0 to 1."""
    route_lately: Float[Tensor, "bus 1"]
    route_today: Float[Tensor, "bus 1"]
    vehicle: Float[Tensor, "bus 1"]

    @classmethod
    def of(
        cls,
        course: Course,
        crossings: Crossings,
        buses: Fixes,
        moments: Float[Tensor, " moment"],
        moment: Int[Tensor, " bus"],
    ) -> "Today":
        """What each bus's route had shown by one of some rising `moments`."""
        passages = course.passages
        slower = (crossings.time.diff() / course.seconds.clamp(min=1) - 1).clamp(_MOST_FASTER, _MOST_SLOWER)
        known = crossings.known[:, 1:]
        counts = ~slower.isnan() & (passages.link >= 0) & (known <= moments[-1])
        slower = slower.where(counts, 0)
        known = known.where(counts, moments[-1])
        first_moment = torch.searchsorted(moments, known)
        waits = moments - moments[:, None]

        def mean(among: Int[Tensor, "run #link"], weight: Tensor, memory: _Memory) -> tuple[Tensor, Tensor]:
            """Over the crossings that have a bus's own number on its day. Also, how much of that is not shrinkage."""
            groups, group = (passages.day[:, None] * (among.max() + 2) + among + 1).unique(return_inverse=True)
            weight = counts * weight * ((known - moments[first_moment]) / memory.half_life_seconds).exp2()
            sums = weight.new_zeros(len(groups), len(moments), 2)
            sums.index_put_((group, first_moment), torch.stack([weight * slower, weight], -1), accumulate=True)
            fading = (-waits / memory.half_life_seconds).exp2().triu()
            total, count = (fading.T @ sums)[group[buses.run], moment[:, None]].unbind(-1)
            return total / (count + memory.shrink), count / (count + memory.shrink)

        once = torch.ones_like(slower)
        everyone = torch.zeros_like(passages.day)[:, None]
        has_vehicle = passages.vehicle[:, None] >= 0
        return cls(
            mean(passages.link, once, _LINK_LATELY)[0],
            *mean(passages.link, once, _LINK_TODAY),
            mean(everyone, course.seconds, _ROUTE_LATELY)[0],
            mean(everyone, course.seconds, _ROUTE_TODAY)[0],
            mean(passages.vehicle[:, None], course.seconds * has_vehicle, _VEHICLE)[0],
        )
