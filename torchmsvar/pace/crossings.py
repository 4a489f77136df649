"""When runs came to their stops, from the fixes on either side and the usual pace between those."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.pace.usual import Course, from_origin
from torchmsvar.transit.positions.journeys import LEFT_ORIGIN

_LONGEST_GAP_SECONDS = 2400.0


class Crossings(NamedTuple):
    """All are NaN where a run has no fix on one side of the stop. The origin's are of leaving it."""

    time: Float[Tensor, "run call"]
    known: Float[Tensor, "run call"]
    """The time of the fix that showed it."""
    unseen: Float[Tensor, "run call"]
    """How much of the real time's variance a straight line between the fixes misses, in usual seconds of road."""

    @classmethod
    def of(cls, course: Course) -> "Crossings":
        """For every run and call. There must be some fix."""
        fixes = course.passages.fixes
        target = from_origin(course.seconds)
        run = torch.arange(len(target), device=target.device)[:, None]
        place = torch.arange(target.shape[1], dtype=target.dtype, device=target.device).clamp(min=LEFT_ORIGIN)
        after = fixes.first_from(fixes.place, run, place)
        is_passed = fixes.is_of(after, run)
        after = after.clamp(max=len(fixes.run) - 1)
        before = torch.where(fixes.place[after] == place, after, after - 1)
        gap = fixes.time[after] - fixes.time[before]
        is_seen = is_passed & fixes.is_of(before, run) & (gap < _LONGEST_GAP_SECONDS)

        elapsed = course.spot(fixes.run, fixes.place).total(course.seconds)
        behind = (target - elapsed[before]).clamp(min=0)
        ahead = (elapsed[after] - target).clamp(min=0)
        share = behind / (behind + ahead).clamp(min=1e-3)
        fields = fixes.time[before] + share * gap, fixes.time[after], share * ahead  # The last is a Brownian bridge's.
        return cls(*(field.where(is_seen, torch.nan) for field in fields))
