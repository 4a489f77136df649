"""How much slower than usual the day's buses have been, as far as that was known at some moments."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.kernels import sums_by_group, take
from torchmsvar.pace.crossings import Crossings
from torchmsvar.pace.passages import Fixes, Passages
from torchmsvar.pace.usual import Course

_MOST_FASTER, _MOST_SLOWER = -0.8, 1.5  # One bus that was held up must not speak for the road.
_HOUR = 3600.0
_TICKS, _GROUP_STEP = 1024, 2**32  # Crossings are sorted by one whole number: so many to a second, and to a group.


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
        age = take(moments, first_moment) - known
        waits = moments - moments[:, None]

        def mean(
            group: Int[Tensor, "run #link"], groups: int, weight: Tensor, memory: _Memory, value: Tensor = slower
        ) -> tuple[Tensor, Tensor]:
            """Over the crossings that are in a bus's own group. Also, how much of that is not shrinkage."""
            weight = weight * (age / -memory.half_life_seconds).exp2()
            slot = first_moment.add(group, alpha=len(moments)).flatten()
            fading = (-waits / memory.half_life_seconds).exp2().triu()
            sums = [sums_by_group(each.flatten(), slot, groups * len(moments)) for each in (weight * value, weight)]
            total, count = (torch.stack(sums).view(2, groups, -1) @ fading)[:, group[buses.run], moment[:, None]]
            return total / (count + memory.shrink), count / (count + memory.shrink)

        days, vehicles, links = passages.counts
        once = counts.to(slower.dtype)
        seconds = once * course.seconds
        return cls(
            mean(passages.day_link, links, once, _JAM, jam)[0],
            mean(passages.day_link, links, once, _LINK_LATELY)[0],
            *mean(passages.day_link, links, once, _LINK_TODAY),
            mean(passages.day[:, None], days, seconds, _ROUTE_LATELY)[0],
            mean(passages.day[:, None], days, seconds, _ROUTE_TODAY)[0],
            mean(passages.day_vehicle[:, None], vehicles, seconds * passages.has_vehicle[:, None], _VEHICLE)[0],
        )


def _with_the_bus_before(
    values: Float[Tensor, "run link"],
    known: Float[Tensor, "run link"],
    passages: Passages,
    counts: Bool[Tensor, "run link"],
) -> Float[Tensor, "run link"]:
    """The lesser of each crossing's value and that of the one that was known before it, on its link and day."""
    group = passages.day_link.where(counts, -1).flatten()
    order = (known * _TICKS).long().flatten().add_(group, alpha=_GROUP_STEP).argsort(stable=True)
    ordered = take(values.flatten(), order)
    has_one_before = take(group, order).diff(prepend=group.new_full((1,), -2)) == 0
    lesser = ordered.minimum(ordered.roll(1)) * has_one_before
    return torch.empty_like(lesser).index_copy_(0, order, lesser).view_as(values)
