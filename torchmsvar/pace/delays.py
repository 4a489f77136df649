"""How buses deviate from the baseline: the median and the spread of the time from a fix to a stop.

    median = usual + today's terms + waiting - recovery

A bus that would come early waits out a share of that, and one that would come late makes up a share. Each share is
1 - exp(-t / T) after t usual seconds, in which every link has a weight of its own. So a timepoint is a heavy link.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.devices.kernels import interpolate, take
from torchmsvar.pace.covariates import PaceCovariates
from torchmsvar.pace.links import MOST_CELLS

# With no records, the coefficients are these. `scripts/learn_delays.py` fitted them to four cities' training days.
OF_TODAY = {
    "a jam ahead": 1.28,
    "links ahead, lately": 0.55,
    "links ahead, today": 0.27,
    "links ahead that training did not show, today": 0.58,
    "route, lately": 0.41,
    "route, today": -0.8,  # It takes back what the neighbouring terms count twice.
    "route, today, on links that nothing has shown": 1.01,
    "vehicle, today": 0.49,
}
"""The terms of the median that come from the day's earlier buses."""
MEDIAN = {
    "usual": -0.08,
    **OF_TODAY,
    "own pace, since the last fix": -0.26,  # A bus that has just been slow has had its wait.
    "own pace, over minutes": 0.12,
    "own pace, over the trip": 0.08,
    "standing, as at a stop": -0.03,
    "standing, as at a signal": -0.27,
    "standing, as in a hold": 0.23,
    "standing, for longer": -0.15,
    "standing, in a slow cell": 0.19,
}
SPREAD = {
    "log of the seconds at five minutes": 3.65,
    "horizon": 0.65,
    "horizon squared": -0.4,
    "links that nothing has shown": 0.53,
    "the same, by horizon": -0.27,
    "standing": 1.24,
    "slow links ahead": 1.16,
    "and a jam": 1.1,
}
FADING = {
    "log of T in hours, early": (2.57, -1.19),
    "log of T in hours, late": (4.8, 0.37),
    "minutes late that count as on time": (-0.93, -0.17),
}
"""The coefficients of waiting and recovery, for a trip with only a scheduled start and for one with a timetable."""
SHAPE = (-7.88, -5.05, -3.53, -2.61, -1.89, -1.23, -0.59, 0.03, 0.77, 1.7, 3.01, 5.33, 10.89, 15.0, 15.0)
"""The quantiles of the error in units of the spread, at each of `SCORES`."""
SCORES = tuple(step / 2 for step in range(-7, 8))
"""Standard normal quantiles."""

LEAST_SHARE = 0.4
"""The least share of its usual time that a bus takes. In three cities' training days, 1 link in 50 takes less."""

_BLUR_SECONDS = 30.0  # Drivers do not know to the second whether they are early.
_MOST_DELAY_SECONDS = 1800.0  # A bus that is further out than this has the wrong trip, or has given up on it.
_STEADYING_SECONDS = 5.0
_NEAR_SECONDS = 300.0


class Drift(NamedTuple):
    """The terms of the median time from a fix. Each field is [bus, target], or broadcasts to it."""

    free: Tensor
    """The seconds that the bus would take if it ignored the timetable."""
    delay: Tensor
    on_time: Tensor
    """The delay that counts as none."""
    waited_out: Tensor
    made_up: Tensor
    least: Tensor

    def median(self, later: Tensor | float = 0.0) -> Tensor:
        """Return the median seconds from the fix, if the fix is moved `later` by so many seconds."""
        delay = (later + self.delay).clamp(-_MOST_DELAY_SECONDS, _MOST_DELAY_SECONDS) - self.on_time
        late = torch.nn.functional.softplus(delay, 1 / _BLUR_SECONDS)
        early = late - delay
        return self.free.addcmul(self.waited_out, early).addcmul_(self.made_up, late, value=-1).maximum(self.least)


class DelayCoefficients(NamedTuple):
    """The coefficients of the median and the spread. In a forecast, each bus has those of its own route."""

    of_median: Float[Tensor, "*bus term"]
    of_spread: Float[Tensor, "*bus term"]
    fading: Float[Tensor, "*bus 3 2"]
    shape: Float[Tensor, "*bus score"]
    weights: Float[Tensor, "link 3"]
    """Each link's weight in waiting, in recovery and in the variance. They are about 1."""
    of_cells: Float[Tensor, "link cell 2"]
    """The effects of the cell that a bus is in: extra seconds, and the log of a factor on near stops' spread."""

    @classmethod
    def plain(cls, links: int, like: Tensor) -> "DelayCoefficients":
        """Return the default coefficients, for a network with no records."""
        of_median, of_spread, fading = (like.new_tensor(list(each.values())) for each in (MEDIAN, SPREAD, FADING))
        weights, of_cells = like.new_ones(links, 3), like.new_zeros(links, MOST_CELLS + 1, 2)
        return cls(of_median, of_spread, fading, like.new_tensor(SHAPE), weights, of_cells)

    def drift(self, covariates: PaceCovariates) -> Drift:
        """Compute the terms of the median time to each target."""
        free = covariates.usual + _sum_of(covariates.of_median, self.of_median) + self._of_cell(covariates)[..., :1]
        without, with_timetable = self.fading.movedim((-1, -2), (0, 1)).reshape(2, 3, -1, 1)
        early_hours, late_hours, on_time = torch.lerp(without, with_timetable, covariates.is_timetabled)
        # Where there is no timetable to slip from, the delay is that at the fix.
        expected = torch.lerp(covariates.usual, free, covariates.is_timetabled)

        def share(weight: Tensor, log_hours: Tensor) -> Tensor:
            return -(-covariates.weighted(weight) / (3600 * log_hours.exp())).expm1() * ~covariates.scheduled.isnan()

        return Drift(
            free=free,
            delay=expected - covariates.scheduled.nan_to_num(),
            on_time=60 * on_time,
            waited_out=share(self.weights[:, 0], early_hours),
            made_up=share(self.weights[:, 1], late_hours),
            least=LEAST_SHARE * covariates.usual,
        )

    def spread(self, covariates: PaceCovariates) -> Float[Tensor, "bus target"]:
        """Compute the scale of each target's error in seconds, which is the unit of `shape`."""
        weighted = covariates.weighted(self.weights[:, 2])
        of_links = (weighted + _STEADYING_SECONDS) / (covariates.usual + _STEADYING_SECONDS)
        of_cell = self._of_cell(covariates)[..., 1:] * (-covariates.usual / _NEAR_SECONDS).exp()
        return (_sum_of(covariates.of_spread, self.of_spread) + of_cell).exp() * of_links.sqrt()

    def _of_cell(self, covariates: PaceCovariates) -> Float[Tensor, "bus 2"]:
        places = covariates.position.places
        row = covariates.links.gather(1, places.link[:, None])[:, 0]
        return take(self.of_cells.flatten(0, 1), places.cell.add(row, alpha=MOST_CELLS + 1))

    def error(self, score: Float[Tensor, "bus target sample"]) -> Float[Tensor, "bus target sample"]:
        """Turn standard normal scores into errors in units of the spread, by each bus's own `shape`."""
        position = score.nan_to_num().sub_(SCORES[0]).div_(SCORES[1] - SCORES[0]).clamp_(0, len(SCORES) - 1.001)
        position = position.flatten(1)
        return interpolate(self.shape, position.long(), position.frac_()).view_as(score)


def _sum_of(
    terms: Float[Tensor, "bus target term"], weights: Float[Tensor, "*bus term"]
) -> Float[Tensor, "bus target"]:
    return (terms @ weights[..., None])[..., 0]
