"""The usual score of each value, by time of day and day type.

A training day's profile is fitted on the other days only. Its departure from the usual is then as
large as a new day's will be, so the sampler learns honest variances, and how far to trust today.
"""

from itertools import product

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.buffers import Buffers
from torchmsvar.transit.runs.batch import RunBatch

_SPACING = 1.25 * 3600
_MOST_BUMPS = 24
_RIDGES = (0.5, 5.0, 50.0)
_TYPE_RIDGES = (2.0, 20.0, 200.0, 2000.0)


class Calendar(Buffers):
    """Smooth bumps over the day: one profile common to all days, and corrections for each day type."""

    centres: Float[Tensor, " bump"]
    day_types: Bool[Tensor, "7 type"]
    """Which weekdays each profile applies to."""
    profile: Float[Tensor, "basis dim"]

    @classmethod
    def learn(
        cls, batch: RunBatch, scores: Float[Tensor, "day run dim"], kind_means: Float[Tensor, "dim kind"], used: bool
    ) -> tuple["Calendar", Float[Tensor, "day run dim"]]:
        """Fit to the training days, and give each day's usual scores as the other days have them."""
        real = torch.arange(scores.shape[1]) < batch.lengths[:, None]
        first, last = batch.clock[real].quantile(scores.new_tensor([0.005, 0.995])).tolist()
        bumps = min(_MOST_BUMPS, round((last - first) / _SPACING) + 1) * used
        calendar = cls(
            centres=torch.linspace(first, last, bumps, dtype=scores.dtype), day_types=_day_types(batch.weekday)
        )
        basis = calendar.basis(batch.clock, batch.weekday) * real[..., None]
        # What all values of a kind share is known better than what each does alone, so it is smoothed less.
        seen, members = (~scores.isnan()).to(scores.dtype), (kind_means > 0).T
        shared = scores.nan_to_num() @ kind_means / (seen @ kind_means)
        profiles = scores.new_zeros(len(scores) + 1, basis.shape[-1], scores.shape[-1])
        for kind, member in enumerate(members if used else []):
            profiles[..., member] = _smooth(basis, shared[..., kind, None], bumps)
            profiles[..., member] += _smooth(basis, scores[..., member] - shared[..., kind, None], bumps)
        calendar.register_buffer("profile", profiles[-1].clone())
        return calendar, basis @ profiles[:-1]

    def at(self, clock: Float[Tensor, "*batch run"], weekday: Int[Tensor, "*batch"]) -> Float[Tensor, "*batch run dim"]:
        """The usual scores of runs on new days."""
        return self.basis(clock, weekday) @ self.profile.to(clock.dtype)

    def basis(
        self, clock: Float[Tensor, "*batch run"], weekday: Int[Tensor, "*batch"]
    ) -> Float[Tensor, "*batch run basis"]:
        """The bumps sum to one, and level off outside service hours."""
        bumps = (-((clock[..., None] - self.centres) / (0.7 * _SPACING)).square() / 2).softmax(-1)
        return (self.day_types[weekday[..., None]][..., None] * bumps[..., None, :]).flatten(-2)


def _day_types(weekdays: Tensor) -> Bool[Tensor, "7 type"]:
    """All days; the rarer of workdays and weekends; and the rarer of Saturdays and Sundays, where training has both."""
    day = torch.arange(7)
    types = [day >= 0]
    for pair in ((day < 5, day >= 5), (day == 6, day == 5)):
        counts = [int(side[weekdays].sum()) for side in pair]
        types += [pair[counts[1] <= counts[0]]] * (min(counts) > 0)
    return torch.stack(types, 1)


def _smooth(
    basis: Float[Tensor, "day run basis"], targets: Float[Tensor, "day run column"], bumps: int
) -> Float[Tensor, "day+1 basis column"]:
    """Ridge regressions that each leave out one day, then one on all days, with the penalties that predict best."""
    seen = (~targets.isnan()).sum(1).to(basis.dtype)
    runs = (basis.sum(-1) > 0).sum(1, keepdim=True).to(basis.dtype)
    grams, moments, runs, seen = (
        torch.cat([each.sum(0) - each, each.sum(0, keepdim=True)])
        for each in (basis.mT @ basis, basis.mT @ targets.nan_to_num(), runs, seen)
    )
    # Holes are made up for by scaling, so that all columns can share one Gram matrix.
    moments *= (runs / seen.clamp(min=1))[:, None]
    # The bumps of one profile share a level, which is penalised far less than their differences.
    shape = torch.eye(bumps, dtype=basis.dtype) - 0.9 / bumps
    fits = (
        torch.linalg.solve(
            grams + torch.block_diag(ridge * shape, *[type_ridge * shape] * (basis.shape[-1] // bumps - 1)), moments
        )
        for ridge, type_ridge in product(_RIDGES, _TYPE_RIDGES)
    )
    return min(fits, key=lambda fit: float((targets - basis @ fit[:-1]).square().nansum()))
