"""What a run's scores are predicted from, beyond its leader: today's conditions so far, and users' own columns."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.buffers import Buffers
from torchmsvar.transit.runs.batch import RunBatch
from torchmsvar.transit.runs.line import Line

HEADWAY, LOAD, SECONDS = range(3)
NONE = -1

_SLOW_QUANTILE = 0.9
_STEADYING_SECONDS = 20.0  # Keeps a few seconds on a very short link from counting as a delay.
_STILL_TO_COME = 0.2  # A bus that is stuck will, in the end, have taken about this much longer.
_UNSEEN_VARIANCE = 0.6  # What is added to a value's variance when no recent run has shown it yet.
_SLOT_HOURS, _SLOTS = 0.5, 60
_SLOT_SHRINK_RUNS = 10.0


class _Memory(NamedTuple):
    """How fast a mean over earlier runs forgets, and how many runs' worth it is shrunk by."""

    half_life_hours: float
    shrink_runs: float


_ROUTE, _DAY, _VEHICLE = _Memory(0.5, 0.4), _Memory(torch.inf, 3.0), _Memory(torch.inf, 1.5)
_VALUE, _SPREAD = _Memory(0.6, 0.4), _Memory(2.5, 2.5)
_DELAYS = _Memory(0.2, 0.05), _Memory(1.2, 1.0)


class Columns(NamedTuple):
    """For each covariate: the kind of value that it is made from, a label shared by its like, and its link."""

    source: Int[Tensor, " covariate"]
    family: Int[Tensor, " covariate"]
    link: Int[Tensor, " covariate"]


def value_layout(line: Line) -> tuple[Int[Tensor, " dim"], Int[Tensor, " dim"]]:
    """Each value's kind, and its link."""
    kind = torch.full((len(line.value_names),), HEADWAY)
    kind[line.loads], kind[line.seconds] = LOAD, SECONDS
    index = torch.arange(len(kind))
    return kind, (index + 1) // 2 if line.has_loads else index


def kind_means(line: Line) -> Float[Tensor, "dim kind"]:
    """The weights that average the values of each kind, headway first."""
    kind = value_layout(line)[0]
    members = (kind[:, None] == kind.unique()).double()
    return members / members.sum(0)


class Features(Buffers):
    """A run's features depend only on the runs that left before it, as far as those have been seen.

    A *surprise* is a score less the usual one.
    """

    kind_means: Float[Tensor, "dim kind"]
    """Averages the loads and the link times. It has no columns if recent conditions are not used."""
    usual_square: Float[Tensor, " kind"]
    daily_square: Float[Tensor, "slot kind"]
    """The squared surprise in each half hour of the day, relative to the usual."""
    slow_seconds: Float[Tensor, " link"]
    extra_range: Float[Tensor, "3 extra"]
    """The lowest, mean and highest in training."""

    @classmethod
    def learn(cls, batch: RunBatch, surprise: Float[Tensor, "day run dim"], line: Line, recent: bool) -> "Features":
        """Fit to the training days."""
        extras, means = batch.extras.flatten(0, 1), kind_means(line)[:, 1 : None if recent else 0].contiguous()
        mean = extras.nanmean(0).nan_to_num()
        known = extras.where(~extras.isnan(), mean)
        return cls(
            kind_means=means,
            usual_square=(surprise.square().nanmean((0, 1)) @ means).clamp(min=0.01),
            daily_square=_daily_square(batch.clock.flatten(), surprise.flatten(0, 1), means),
            slow_seconds=batch.values[..., line.seconds].flatten(0, 1).nanquantile(_SLOW_QUANTILE, dim=0),
            extra_range=torch.stack([known.amin(0), mean, known.amax(0)]),
        )

    def columns(self, line: Line) -> Columns:
        """What each covariate is."""
        own = torch.full((self.extra_range.shape[1],), NONE)
        if not self.kind_means.shape[1]:
            return Columns(own, own + 1, own)
        kind, link = value_layout(line)
        summaries, timed = kind[1:].unique().repeat(3), kind[line.seconds]
        return Columns(
            source=torch.cat([own, summaries, kind[1:], timed, timed]),
            family=torch.cat([own + 1, summaries, kind[1:], timed + 1, timed + 2]),
            link=torch.cat([own, torch.full_like(summaries, NONE), link[1:], link[line.seconds].repeat(2)]),
        )

    def forward(
        self,
        batch: RunBatch,
        surprise: Float[Tensor, "*batch run dim"],
        waited: Float[Tensor, "*batch run dim"],
        line: Line,
        first: int = 0,
    ) -> tuple[Float[Tensor, "*batch later covariate"], Float[Tensor, "*batch later dim"]]:
        """For the runs from `first` on: the covariates, and how much larger than usual their surprises should be."""
        extras = batch.extras[..., first:, :]
        if extras.shape[-1]:
            low, mean, high = self.extra_range.to(surprise.dtype)
            extras = mean.where(extras.isnan(), extras).clamp(low, high)
        if not self.kind_means.shape[1]:
            return extras, torch.ones_like(surprise[..., first:, :])

        clock, vehicle = batch.clock[..., first:, None], batch.vehicle[..., first:, None]
        hours = (clock - batch.clock[..., None, :]).clamp_(min=0).div_(3600)
        earlier, means = torch.ones_like(hours).tril_(first - 1), self.kind_means.to(surprise.dtype)
        same_vehicle = (vehicle == batch.vehicle[..., None, :]) & (vehicle >= 0)

        def weights(memory: _Memory) -> Tensor:
            return (hours / -memory.half_life_hours).exp2_().mul_(earlier)

        def lately(sums: Float[Tensor, "2 *batch run x"], memory: _Memory, among: Tensor | None = None) -> Tensor:
            total, count = (weights(memory) if among is None else among) @ sums
            return total / (count + memory.shrink_runs)

        members, usual = means.sign().T, self.usual_square.to(means.dtype)
        slot = (batch.clock / (3600 * _SLOT_HOURS)).long().clamp_(0, _SLOTS - 1)
        daily = ((self.daily_square.to(means.dtype) - 1) @ members).add_(1)[slot]
        excess = lately(_sums(surprise.square() / daily - usual @ members) @ means, _SPREAD) / usual
        values, recent = _sums(surprise), weights(_VALUE)
        unseen = recent @ (1 - values[1]) / (recent.sum(-1, keepdim=True) + _VALUE.shrink_runs)
        spread = daily[..., first:, :] * (excess.clamp_(-0.4, 2) @ members).add_(1)
        spread = spread.addcmul(spread, unseen, value=_UNSEEN_VARIANCE).sqrt_()
        delays, kinds = _sums(self._delay(batch.values[..., line.seconds], waited[..., line.seconds])), values @ means
        covariates = [
            extras,
            lately(kinds, _ROUTE),
            lately(kinds, _DAY, earlier),
            lately(kinds, _VEHICLE, earlier * same_vehicle),
            (lately(values, _VALUE, recent) / spread)[..., 1:],
            *(lately(delays, memory) / spread[..., line.seconds] for memory in _DELAYS),
        ]
        return torch.cat(covariates, -1), spread

    def _delay(
        self, seconds: Float[Tensor, "*batch link"], waited: Float[Tensor, "*batch link"]
    ) -> Float[Tensor, "*batch link"]:
        """The log of how far a link ran past slow. Unlike a score, it tells a long jam from a short one."""
        done, so_far = (
            torch.stack([seconds, waited]).add_(_STEADYING_SECONDS).div_(self.slow_seconds + _STEADYING_SECONDS).log_()
        )
        return (so_far + _STILL_TO_COME).where(so_far > 0, done.clamp(min=0))


def _sums(values: Float[Tensor, "*batch run x"]) -> Float[Tensor, "2 *batch run x"]:
    """What each value adds to a total and to a count."""
    return torch.stack([values.nan_to_num(0.0), (~values.isnan()).to(values.dtype)])


def _daily_square(
    clock: Float[Tensor, " run"], surprise: Float[Tensor, "run dim"], means: Float[Tensor, "dim kind"]
) -> Float[Tensor, "slot kind"]:
    """Each kind's mean squared surprise within about an hour of each slot, over that of the whole day."""
    squares, counts = (each.to(means.dtype) @ means for each in (surprise.square().nan_to_num(), ~surprise.isnan()))
    relative = (squares * counts.sum(0) / squares.sum(0)).nan_to_num()
    hours = (torch.arange(_SLOTS, dtype=clock.dtype)[:, None] + 0.5) * _SLOT_HOURS - clock.nan_to_num() / 3600
    near = (-hours.square() / 2).exp().to(means.dtype)
    return (near @ relative + _SLOT_SHRINK_RUNS) / (near @ counts + _SLOT_SHRINK_RUNS)
