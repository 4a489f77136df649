"""The covariates that predict a run's scores, beyond its leader: today's conditions so far, and users' own columns."""

from typing import NamedTuple, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.buffers import Buffers
from torchmsvar.devices.tensors import padded_tensor, rows_of
from torchmsvar.features.batch import RunBatch
from torchmsvar.trips.line import Line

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


class CovariateColumns(NamedTuple):
    """Labels for each covariate: the kind of value that it is made from, its family of like ones, and its link."""

    source: Int[Tensor, " covariate"]
    family: Int[Tensor, " covariate"]
    link: Int[Tensor, " covariate"]


def value_layout(line: Line) -> tuple[Int[Tensor, " dim"], Int[Tensor, " dim"]]:
    """Return each value's kind (`HEADWAY`, `LOAD` or `SECONDS`), and its link, counted from 1."""
    kind = torch.full((line.dim,), HEADWAY)
    kind[line.loads], kind[line.seconds] = LOAD, SECONDS
    index = torch.arange(len(kind))
    return kind, (index + 1) // 2 if line.has_loads else index


def kind_means(line: Line) -> Float[Tensor, "dim kind"]:
    """Return the weights that average the values of each kind, headway first."""
    kind = value_layout(line)[0]
    members = (kind[:, None] == kind.unique()).double()
    return members / members.sum(0)


class Features(Buffers):
    """A route's covariates and score spreads. A run's depend only on what has been seen of the runs before it.

    A *surprise* is a score less the usual one.
    """

    kind_means: Float[Tensor, "*route dim kind"]
    """The weights that average the loads and the link times, or no columns if recent conditions are not used."""
    usual_square: Float[Tensor, "*route kind"]
    daily_square: Float[Tensor, "*route slot kind"]
    """The squared surprise in each half hour of the day, relative to the usual."""
    slow_seconds: Float[Tensor, "*route link"]
    extra_range: Float[Tensor, "*route 3 extra"]
    """The lowest, mean and highest of each extra covariate in training."""

    @classmethod
    def learn(cls, batch: RunBatch, surprise: Float[Tensor, "day run dim"], line: Line, recent: bool) -> "Features":
        """Fit the features to the training days."""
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

    def columns(self, line: Line) -> CovariateColumns:
        """Label each covariate, in the order in which `forward` gives them."""
        extras = torch.full((self.extra_range.shape[-1],), NONE)
        if not self.kind_means.shape[-1]:
            return CovariateColumns(extras, extras + 1, extras)
        kind, link = value_layout(line)
        summaries, timed = kind[1:].unique().repeat(3), kind[line.seconds]
        return CovariateColumns(
            source=torch.cat([extras, summaries, kind[1:], timed, timed]),
            family=torch.cat([extras + 1, summaries, kind[1:], timed + 1, timed + 2]),
            link=torch.cat([extras, torch.full_like(summaries, NONE), link[1:], link[line.seconds].repeat(2)]),
        )

    def widened(self, line: Line) -> Self:
        """Return these features padded to a `line` with more links, which count in no mean."""
        means = padded_tensor(self.kind_means, line.dim)
        slow_seconds = padded_tensor(self.slow_seconds, len(line.stops) - 1)
        return type(self)(**self.stored | {"kind_means": means, "slow_seconds": slow_seconds})

    def forward(
        self,
        batch: RunBatch,
        surprise: Float[Tensor, "*batch run dim"],
        waited: Float[Tensor, "*batch run dim"],
        line: Line,
        chosen: Int[Tensor, "*batch chosen"],
    ) -> tuple[Float[Tensor, "*batch chosen covariate"], Float[Tensor, "*batch chosen dim"]]:
        """Return the `chosen` runs' covariates, and how much larger than usual their surprises should be."""
        extras = rows_of(batch.extras, chosen)
        if extras.shape[-1]:
            low, mean, high = self.extra_range.to(surprise.dtype).split(1, -2)
            extras = mean.where(extras.isnan(), extras).clamp(low, high)
        if not self.kind_means.shape[-1]:
            return extras, surprise.new_ones(*chosen.shape, surprise.shape[-1])

        clock, vehicle = (each.gather(-1, chosen)[..., None] for each in (batch.clock, batch.vehicle))
        hours = (clock - batch.clock[..., None, :]).clamp_(min=0).div_(3600)
        earlier = (torch.arange(hours.shape[-1], device=hours.device) < chosen[..., None]).to(hours.dtype)
        same_vehicle = (vehicle == batch.vehicle[..., None, :]) & (vehicle >= 0)

        def weights(memory: _Memory) -> Tensor:
            return (hours / -memory.half_life_hours).exp2_().mul_(earlier)

        def lately(sums: tuple[Tensor, Tensor], memory: _Memory, among: Tensor | None = None) -> Tensor:
            weight = weights(memory) if among is None else among
            total, count = (weight @ each for each in sums)
            return total / (count + memory.shrink_runs)

        means = self.kind_means.to(surprise.dtype)
        members = means.sign().mT
        usual = self.usual_square.to(means.dtype)[..., None, :]
        slot = (batch.clock / (3600 * _SLOT_HOURS)).long().clamp_(0, _SLOTS - 1)
        daily = rows_of(self.daily_square.to(means.dtype), slot)
        values = total, count = _sums(surprise)
        kinds = total @ means, count @ means
        excess = lately((total.square() @ means / daily - usual * kinds[1], kinds[1]), _SPREAD) / usual
        recent = weights(_VALUE)
        unseen = (recent.sum(-1, keepdim=True) - recent @ count) / (recent.sum(-1, keepdim=True) + _VALUE.shrink_runs)
        of_kind = rows_of(daily, chosen) * (1 + excess.clamp_(-0.4, 2))
        spread = ((of_kind - 1) @ members).add_(1)
        spread = spread.addcmul(spread, unseen, value=_UNSEEN_VARIANCE).sqrt_()
        delays = _sums(self._delay(batch.values[..., line.seconds], waited[..., line.seconds]))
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
        self, seconds: Float[Tensor, "*batch run link"], waited: Float[Tensor, "*batch run link"]
    ) -> Float[Tensor, "*batch run link"]:
        """Return the log of how far a link ran past slow. Unlike a score, it tells a long jam from a short one."""
        slow = self.slow_seconds[..., None, :] + _STEADYING_SECONDS
        done, so_far = torch.stack([seconds, waited]).add_(_STEADYING_SECONDS).div_(slow).log_()
        return (so_far + _STILL_TO_COME).where(so_far > 0, done.clamp(min=0))


def _sums(values: Float[Tensor, "*batch run x"]) -> tuple[Tensor, Tensor]:
    """Return what each value adds to a total and to a count. A missing one adds to neither."""
    return values.nan_to_num(0.0), (~values.isnan()).to(values.dtype)


def _daily_square(
    clock: Float[Tensor, " run"], surprise: Float[Tensor, "run dim"], means: Float[Tensor, "dim kind"]
) -> Float[Tensor, "slot kind"]:
    """Return each kind's mean squared surprise within about an hour of each slot, over that of the whole day."""
    squares, counts = (each.to(means.dtype) @ means for each in _sums(surprise.square()))
    relative = (squares * counts.sum(0) / squares.sum(0)).nan_to_num()
    hours = (torch.arange(_SLOTS, dtype=clock.dtype)[:, None] + 0.5) * _SLOT_HOURS - clock.nan_to_num() / 3600
    near = (-hours.square() / 2).exp().to(means.dtype)
    return (near @ relative + _SLOT_SHRINK_RUNS) / (near @ counts + _SLOT_SHRINK_RUNS)
