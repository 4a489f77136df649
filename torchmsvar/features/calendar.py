"""The usual score of each value, by time of day and day type.

A training day's profile is fitted on the other days only. Its departure from the usual is then as
large as a new day's will be, so the sampler learns honest variances, and how far to trust today.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.core.settings import ModelSettings
from torchmsvar.devices.buffers import Buffers
from torchmsvar.devices.tensors import padded_tensor, rows_of
from torchmsvar.features.batch import RunBatch
from torchmsvar.features.features import LOAD, kind_means, value_layout
from torchmsvar.trips.line import Line

_SPACING = 1.25 * 3600
_MOST_BUMPS = 24
_MOST_TYPES = 3
_NEVER = 1e12  # Seconds. A bump there has no weight.
_RIDGES = (0.5, 5.0, 50.0)
_TYPE_RIDGES = (2.0, 20.0, 200.0, 2000.0)

# A fine calendar has more to choose from, which on validation days did harm with four training days and good with ten.
_FINE_FROM_DAYS = 10
_FINE = 2  # Times as many bumps.
_SMOOTHNESS_BUMPS = (2.0, 5.0)
_HALF_LIVES_DAYS = (2.0, 5.0, 12.0)  # For the loads. The times gained nothing from them.


class Calendar(Buffers):
    """The usual scores as Gaussian bumps over the day: a profile for all days, and a correction for each day type."""

    centres: Float[Tensor, "*route bump"]
    day_types: Bool[Tensor, "*route 7 type"]
    """Which weekdays each profile applies to."""
    profile: Float[Tensor, "*route basis dim"]
    spacing: Float[Tensor, "*route"]
    """The seconds between bumps. A calendar from before format 3 does not store it."""

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__(**{"spacing": buffers["centres"].new_tensor(_SPACING)} | buffers)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *arguments: Any) -> None:
        stored = {f"{prefix}spacing": self.spacing.new_tensor(_SPACING), **state_dict}
        super()._load_from_state_dict(stored, prefix, *arguments)

    @classmethod
    def learn(
        cls, batch: RunBatch, scores: Float[Tensor, "day run dim"], line: Line, settings: ModelSettings
    ) -> tuple["Calendar", Float[Tensor, "day run dim"]]:
        """Fit a calendar to the training days. Also return each day's usual scores, fitted on the other days."""
        real = torch.arange(scores.shape[1]) < batch.lengths[:, None]
        first, last = batch.clock[real].quantile(scores.new_tensor([0.005, 0.995])).tolist()
        is_fine = settings.fine_calendar and len(scores) >= _FINE_FROM_DAYS
        fineness = _FINE if is_fine else 1
        bumps = min(_MOST_BUMPS * fineness, round((last - first) * fineness / _SPACING) + 1) * settings.calendar
        calendar = cls(
            centres=torch.linspace(first, last, bumps, dtype=scores.dtype),
            day_types=_day_types(batch.weekday),
            spacing=scores.new_tensor(_SPACING / fineness),
        )
        basis = calendar.basis(batch.clock, batch.weekday) * real[..., None]
        # What all values of a kind share is known better than what each does alone, so it is smoothed less.
        means, kinds = kind_means(line), value_layout(line)[0]
        shared = scores.nan_to_num() @ means / ((~scores.isnan()).to(scores.dtype) @ means)
        profiles = scores.new_zeros(len(scores) + 1, basis.shape[-1], scores.shape[-1])
        for column, kind in enumerate(kinds.unique().tolist() if bumps else []):
            shapes = _shapes(bumps, _SMOOTHNESS_BUMPS if is_fine else (), scores.dtype)
            half_lives = _HALF_LIVES_DAYS if is_fine and kind == LOAD else (torch.inf,)
            residual = scores[..., kinds == kind] - shared[..., column, None]
            common, rest = (_smooth(basis, each, shapes, half_lives) for each in (shared[..., column, None], residual))
            profiles[..., kinds == kind] = common + rest
        calendar.register_buffer("profile", profiles[-1].clone())
        return calendar, basis @ profiles[:-1]

    def widened(self, line: Line) -> Self:
        """Return this calendar padded to a longer `line`, and to the most bumps and day types that any calendar has."""
        bumps = _MOST_BUMPS * _FINE
        by_type = self.profile.view(self.day_types.shape[1], len(self.centres), self.profile.shape[1])
        return type(self)(
            centres=padded_tensor(self.centres, bumps, fill=_NEVER),
            day_types=padded_tensor(self.day_types, 7, _MOST_TYPES),
            profile=padded_tensor(by_type, _MOST_TYPES, bumps, line.dim).flatten(0, 1),
            spacing=self.spacing,
        )

    def at(self, clock: Float[Tensor, "*batch run"], weekday: Int[Tensor, "*batch"]) -> Float[Tensor, "*batch run dim"]:
        """Return the usual scores of runs on new days."""
        return self.basis(clock, weekday) @ self.profile.to(clock.dtype)

    def basis(
        self, clock: Float[Tensor, "*batch run"], weekday: Int[Tensor, "*batch"]
    ) -> Float[Tensor, "*batch run basis"]:
        """Evaluate each day type's bumps at each run's time. They sum to one, and level off outside service hours."""
        apart = (clock[..., None] - self.centres[..., None, :]) / (0.7 * self.spacing[..., None, None])
        bumps = (-apart.square() / 2).softmax(-1)
        applies = rows_of(self.day_types, weekday[..., None])
        return (applies[..., None] * bumps[..., None, :]).flatten(-2)


def _day_types(weekdays: Tensor) -> Bool[Tensor, "7 type"]:
    """Choose day types: all days, and the rarer of workday/weekend and of Saturday/Sunday where training has both."""
    day = torch.arange(7)
    types = [day >= 0]
    for pair in ((day < 5, day >= 5), (day == 6, day == 5)):
        counts = [int(side[weekdays].sum()) for side in pair]
        if min(counts) > 0:
            types.append(pair[1] if counts[1] <= counts[0] else pair[0])
    return torch.stack(types, 1)


def _shapes(bumps: int, smoothness: Sequence[float], dtype: torch.dtype) -> list[Float[Tensor, "bump bump"]]:
    """Make ridge penalties under which bumps share a level and, in all but the first, are alike over `smoothness`."""
    alone = torch.eye(bumps, dtype=dtype)
    apart = torch.arange(bumps, dtype=dtype) - torch.arange(bumps, dtype=dtype)[:, None]
    covariances = [0.1 * alone + (-(apart / each).square() / 2).exp() + 5 for each in smoothness]
    return [alone - 0.9 / bumps, *map(torch.linalg.inv, covariances)]


def _smooth(
    basis: Float[Tensor, "day run basis"],
    targets: Float[Tensor, "day run column"],
    shapes: Sequence[Float[Tensor, "bump bump"]],
    half_lives: Sequence[float],
) -> Float[Tensor, "day+1 basis column"]:
    """Fit each day's profile on the others, then the next day's on all, by the ridge regression that predicts best."""
    seen = (~targets.isnan()).sum(1).to(basis.dtype)
    runs = (basis.sum(-1) > 0).sum(1, keepdim=True).to(basis.dtype)
    by_day = basis.mT @ basis, basis.mT @ targets.nan_to_num(), runs, seen
    days = torch.arange(len(basis) + 1, dtype=basis.dtype)
    apart = (days[:, None] - days[:-1]).abs()
    types = basis.shape[-1] // len(shapes[0])

    def fits() -> Iterator[Tensor]:
        for half_life in half_lives:
            weight = 0.5 ** ((apart - 1) / half_life) * (apart > 0)
            grams, moments, all_runs, with_value = (torch.tensordot(weight, each, 1) for each in by_day)
            # Missing values are made up for by scaling, so that all columns can share one Gram matrix.
            moments *= (all_runs / with_value.clamp(min=1))[:, None]
            for shape, ridge, type_ridge in product(shapes, _RIDGES, _TYPE_RIDGES if types > 1 else (0.0,)):
                penalty = torch.block_diag(ridge * shape, *[type_ridge * shape] * (types - 1))
                yield torch.linalg.solve(grams + penalty, moments)

    return min(fits(), key=lambda fit: float((targets - basis @ fit[:-1]).square().nansum()))
