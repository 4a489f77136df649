"""How much slower than usual the day's buses have been, as far as that was known at some moments."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.pace.crossings import Crossings
from torchmsvar.pace.passages import Fixes, Passages
from torchmsvar.pace.usual import Course

_MOST_FASTER, _MOST_SLOWER = -0.8, 1.5  # One bus that was held up must not speak for the road.
_HOUR = 3600.0


class _Memory(NamedTuple):
    """A mean over earlier crossings. The values are round guesses, whose weight the habits then learn."""

    half_life_seconds: float
    shrink: float
    """How much it counts of being as usual: in runs for a link, and otherwise in seconds."""


_LINK_LATELY, _LINK_TODAY = _Memory(_HOUR / 3, 1.0), _Memory(4 * _HOUR, 3.0)
_ROUTE_LATELY, _ROUTE_TODAY = _Memory(_HOUR / 2, 1500.0), _Memory(4 * _HOUR, 6000.0)
_JAM = _Memory(_HOUR / 6, 0.05)
_VEHICLE = _Memory(4 * _HOUR, 3000.0)


class Today(NamedTuple):
    """For some buses. Each but `seen` is a share of the usual time, so that 0.1 is a tenth slower."""

    jam: Float[Tensor, "bus link"]
    """What two buses in a row have lost there, beyond the most that the others count."""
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
        slower = crossings.time.diff() / course.seconds.clamp(min=1) - 1
        known = crossings.known[:, 1:]
        counts = ~slower.isnan() & (passages.link >= 0) & (known <= moments[-1])
        slower = slower.where(counts, 0)
        known = known.where(counts, moments[-1])
        jam = _with_the_bus_before(slower, known, passages, counts).sub(_MOST_SLOWER).clamp(min=0)
        slower = slower.clamp(_MOST_FASTER, _MOST_SLOWER)
        first_moment = torch.searchsorted(moments, known)
        waits = moments - moments[:, None]

        def mean(
            among: Int[Tensor, "run #link"], weight: Tensor, memory: _Memory, value: Tensor = slower
        ) -> tuple[Tensor, Tensor]:
            """Over the crossings that have a bus's own number on its day. Also, how much of that is not shrinkage."""
            groups, group = (passages.day[:, None] * (among.max() + 2) + among + 1).unique(return_inverse=True)
            weight = counts * weight * ((known - moments[first_moment]) / memory.half_life_seconds).exp2()
            sums = weight.new_zeros(len(groups), len(moments), 2)
            sums.index_put_((group, first_moment), torch.stack([weight * value, weight], -1), accumulate=True)
            fading = (-waits / memory.half_life_seconds).exp2().triu()
            total, count = (fading.T @ sums)[group[buses.run], moment[:, None]].unbind(-1)
            return total / (count + memory.shrink), count / (count + memory.shrink)

        once = torch.ones_like(slower)
        everyone = torch.zeros_like(passages.day)[:, None]
        has_vehicle = passages.vehicle[:, None] >= 0
        return cls(
            mean(passages.link, once, _JAM, jam)[0],
            mean(passages.link, once, _LINK_LATELY)[0],
            *mean(passages.link, once, _LINK_TODAY),
            mean(everyone, course.seconds, _ROUTE_LATELY)[0],
            mean(everyone, course.seconds, _ROUTE_TODAY)[0],
            mean(passages.vehicle[:, None], course.seconds * has_vehicle, _VEHICLE)[0],
        )


def _with_the_bus_before(
    values: Float[Tensor, "run link"],
    known: Float[Tensor, "run link"],
    passages: Passages,
    counts: Bool[Tensor, "run link"],
) -> Float[Tensor, "run link"]:
    """The lesser of each crossing's value and that of the one that was known before it, on its link and day."""
    group = (passages.day[:, None] * (passages.link.max() + 1) + passages.link).where(counts, -1).flatten()
    by_time = known.flatten().argsort(stable=True)
    order = by_time[group[by_time].argsort(stable=True)]
    ordered = values.flatten()[order]
    has_one_before = group[order].diff(prepend=group.new_tensor([-2])) == 0
    lesser = ordered.minimum(ordered.roll(1)) * has_one_before
    return torch.empty_like(lesser).index_copy_(0, order, lesser).view_as(values)
