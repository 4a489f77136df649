"""Joint samples of some buses' arrivals, by the pace."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchmsvar.noise import standard_normal
from torchmsvar.pace.crossings import Crossings
from torchmsvar.pace.evidence import Evidence
from torchmsvar.pace.habits import LEAST_SHARE
from torchmsvar.pace.pace import Tables
from torchmsvar.pace.passages import Passages
from torchmsvar.pace.today import Today
from torchmsvar.pace.usual import Course
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Trips
from torchmsvar.transit.positions.journeys import Trail

# Along a path the errors are a random walk, plus a pace that lasts for the whole trip. After this many usual seconds
# the two are equal, which at five minutes makes the spread grow as the power 0.65 of the horizon, as in the habits.
_EVEN_SECONDS = 700.0
# A new day is less like the training days than they are like each other, which shows far ahead. Without this much
# more spread there, the 90 % intervals of five cities' validation days cover 88 %.
_NEW_DAY, _FAR_SECONDS = 0.1, 1500.0


class Paced:
    """The `wanted` buses of one route's service day, each from the last fix of its trail, which it must have.

    Attributes:
        located: when that was, in seconds from now.
    """

    def __init__(
        self,
        tables: Tables,
        trips: Trips,
        stops: RouteStops,
        trails: Sequence[Trail],
        wanted: Bool[np.ndarray, " run"],
        now: float,
    ) -> None:
        like = tables.usual.seconds
        passages = Passages.of(trips, stops, trails, tables.roads, like)
        run = torch.as_tensor(np.flatnonzero(wanted), device=like.device)
        self._buses = passages.fixes.cut(torch.searchsorted(passages.fixes.run, run, right=True) - 1)
        self._moment = like.new_tensor([now - trips.midnight[wanted][0]])
        self._habits = tables.habits
        self._course = Course.of(tables.usual, passages)
        self.located = np.array([trails[each].time[-1] for each in run.tolist()]) - now

    @property
    def road_left(self) -> Float[np.ndarray, " bus"]:
        """How much is left of the road of the link that each is on, by its usual time."""
        spot = self._course.spot(self._buses.run, self._buses.place)
        at_stop = self._course.usual.profile[self._course.passages.link[spot.run, spot.link], 1]
        return ((1 - spot.share) / (1 - at_stop)).clamp(max=1).cpu().double().numpy()

    def sample(self, located: Float[np.ndarray, "sample bus"]) -> Float[np.ndarray, "sample bus call"]:
        """Seconds from now, if the fixes are at these times. The calls behind a bus have its fix's."""
        course, buses = self._course, self._buses
        calls = torch.arange(course.passages.scheduled.shape[1], device=buses.run.device).expand(len(buses.run), -1)
        today = Today.of(course, Crossings.of(course), buses, self._moment, torch.zeros_like(buses.run))
        evidence = Evidence.of(course, today, buses, calls)
        usual = evidence.usual
        is_ahead = (usual > 0) & (calls <= (course.passages.link[buses.run] >= 0).sum(1, keepdim=True))
        median = self._habits.median(course, evidence, usual.new_tensor(located - self.located)[..., None])
        spread = self._habits.spread(course, evidence) * (1 - _NEW_DAY * (-usual / _FAR_SECONDS).expm1())
        seconds = (median + spread * self._habits.error(_path_scores(usual, len(located)))) * is_ahead
        least = LEAST_SHARE * usual
        seconds = (seconds - least).clamp(min=0).cummax(-1).values + least
        return seconds.cpu().double().numpy() + located[..., None]


def _path_scores(usual: Float[Tensor, "bus call"], samples: int) -> Float[Tensor, "sample bus call"]:
    """Standard normals, which are the more alike the nearer two calls are."""
    steps = usual.diff(prepend=torch.zeros_like(usual[:, :1])).clamp(min=0)
    walk = (steps.sqrt() * standard_normal((samples, *usual.shape), usual)).cumsum(-1)
    lasting = usual / _EVEN_SECONDS**0.5 * standard_normal((samples, len(usual), 1), usual)
    return (walk + lasting) / (usual + usual.square() / _EVEN_SECONDS).sqrt().clamp(min=1e-3)
