"""Joint samples of some buses' arrivals, by the pace."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import running_max_, running_sum_
from torchmsvar.devices.tensors import send
from torchmsvar.pace.baseline import BaselineTimes, StopCrossings, TripBaseline
from torchmsvar.pace.covariates import PaceCovariates, SameDayDelays
from torchmsvar.pace.delays import DelayCoefficients, Drift
from torchmsvar.pace.trip_tensors import FixTensors, TripTensors

# Along a path the errors are a random walk, plus a pace that lasts for the whole trip. After this many usual seconds
# the two are equal, which at five minutes makes the spread grow as the power 0.65 of the horizon, as in `SPREAD`.
_EVEN_SECONDS = 700.0
# A new day is less like the training days than they are like each other, which shows far ahead. Without this much
# more spread there, the 90 % intervals of five cities' validation days cover 88 %.
_NEW_DAY, _FAR_SECONDS = 0.1, 1500.0


class PaceSampler(NamedTuple):
    """A sampler of arrivals for buses of any routes. Each starts from its last fix, and must have one."""

    baseline: TripBaseline
    buses: FixTensors
    delays: DelayCoefficients
    now: Float[Tensor, " run"]
    """The moment of the forecast, on the clock of each run's service date."""

    @classmethod
    def of(
        cls,
        usual: BaselineTimes,
        delays: DelayCoefficients,
        tensors: TripTensors,
        run: Int[Tensor, " bus"],
        now: Tensor,
    ) -> "PaceSampler":
        """Make a sampler for the buses on some of the runs in `tensors`."""
        buses = tensors.fixes.cut(torch.searchsorted(tensors.fixes.run, run, right=True) - 1)
        return cls(TripBaseline.of(usual, tensors), buses, delays, now)

    @property
    def road_left(self) -> Float[Tensor, " bus"]:
        """The share of its current link's road that each bus has left, by the usual time."""
        position = self.baseline.position(self.buses.run, self.buses.place)
        at_stop = self.baseline.usual.profile[position.on_link(self.baseline.tensors.link), 1]
        return ((1 - position.share) / (1 - at_stop)).clamp(max=1)

    def sample(
        self,
        calls: Int[Tensor, "bus step"],
        waiting: Int[np.ndarray, " waiting"],
        later: Float[Tensor, "waiting sample"],
        noise: Float[Tensor, "bus step sample"],
        lasting: Float[Tensor, "bus sample"],
    ) -> Float[Tensor, "bus step sample"]:
        """Sample the seconds from each bus's fix to some of its calls. Calls behind it get zero.

        The `waiting` buses have their fixes so much `later` in each sample. `noise` and `lasting` are standard normal.
        """
        baseline, buses = self.baseline, self.buses
        crossings = StopCrossings.of(baseline)
        crossings = crossings._replace(known=crossings.known - self.now[:, None])
        today = SameDayDelays.of(baseline, crossings, buses, self.now.new_zeros(1), torch.zeros_like(buses.run))
        covariates = PaceCovariates.of(baseline, today, buses, calls)
        usual = covariates.usual
        drift = self.delays.drift(covariates)
        spread = self.delays.spread(covariates) * (1 - _NEW_DAY * (-usual / _FAR_SECONDS).expm1())

        # The time that a bus takes beyond its least possible time never falls along the way.
        is_ahead = usual > 0
        median = drift.median()
        extra = self.delays.error(_path_scores(usual, noise, lasting)).mul_((spread * is_ahead)[..., None])
        extra += ((median - drift.least) * is_ahead)[..., None]
        if len(waiting):
            rows = send(waiting, usual)
            moved = Drift._make(field[rows, :, None] for field in drift).median(later[:, None])
            extra.index_add_(0, rows, moved.sub_(median[rows, :, None]).mul_(is_ahead[rows, :, None]))
        return running_max_(extra.relu_()).add_(drift.least[..., None])


def _path_scores(
    usual: Float[Tensor, "bus step"], noise: Float[Tensor, "bus step sample"], lasting: Float[Tensor, "bus sample"]
) -> Float[Tensor, "bus step sample"]:
    """Return standard normal scores along each path, which are the more correlated the nearer two calls are."""
    steps = usual.diff(prepend=torch.zeros_like(usual[:, :1])).clamp(min=0)
    walk = running_sum_(steps.sqrt()[..., None] * noise)
    walk.addcmul_((usual / _EVEN_SECONDS**0.5)[..., None], lasting[:, None])
    return walk.div_((usual + usual.square() / _EVEN_SECONDS).sqrt().clamp(min=1e-3)[..., None])
