"""The common regression's equations, and which of their coefficients share a prior.

Each value is regressed on the covariates, the earlier steps and the step's own earlier values. The coefficients fall
into groups, by the kinds of value that they link and by how far apart those lie.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torchmsvar.sampler.data.layout import Layout

WEAK_VARIANCE = 4.0
"""The prior variance of an intercept and of a group's mean. The columns are standardised, so it says little."""
PRIOR_DEVIATION = 2.0
"""Every group is taken to have one more coefficient, this many times 1 / sqrt(rows) from its mean.

A few coefficients cannot show that they are all the same, and would otherwise be tied together by chance.
"""
_NEAREST = 256  # The most regressors along the line in one equation, whose cost is cubic in their number.


class Equations(NamedTuple):
    """For each value: its own column and then others, which of those it is regressed on, and their groups."""

    columns: Int[Tensor, "dim column"]
    used: Bool[Tensor, "dim column"]
    group: Int[Tensor, "dim column"]
    """Values of different kinds have the same numbers, and priors of their own."""

    @classmethod
    def of(cls, layout: Layout, lags: int) -> "Equations":
        """The nearest regressors come first."""
        roles, intercept = lags + 2, torch.tensor([0])
        steps = roles * layout.value_kind + torch.arange(1, roles)[:, None]
        kind = torch.cat([intercept, roles * layout.covariate_kind, steps.flatten()])
        place = torch.cat([intercept - 1, layout.covariate_place, layout.value_place.repeat(roles - 1)])
        distance = place - layout.value_place[:, None]
        band = torch.bucketize(distance.abs(), torch.tensor([0, 1, 2, 4, 8, 16])) * distance.sign()
        # A regressor that lies nowhere is a group of its own.
        band = band.where(place >= 0, 100 + torch.arange(len(place)))
        group = (kind * (band.max() - band.min() + 1) + band).unique(return_inverse=True)[1]

        offset = torch.arange(len(place)) - torch.arange(len(place))[-len(layout.value_kind) :, None]
        rank = (distance.abs() * (place >= 0)).masked_fill(offset == 0, -1).masked_fill(offset > 0, len(place))
        nearest = rank.argsort(stable=True)[:, : 1 + int((place < 0).sum()) + _NEAREST]
        return cls(nearest, offset.gather(1, nearest) < 0, group.gather(1, nearest))


class PriorGroups(NamedTuple):
    """The equations laid out as a regression's matrix, with each kind of value's groups numbered apart."""

    is_used: Bool[Tensor, "dim width"]
    is_grouped: Bool[Tensor, "dim width"]
    """An intercept has no group: the columns were centred on the data, so their intercepts agree by construction."""
    group: Int[Tensor, "dim width"]
    sizes: Int[Tensor, " group"]

    @classmethod
    def of(cls, layout: Layout, lags: int) -> "PriorGroups":
        """On the CPU."""
        columns, used, group = Equations.of(layout, lags)
        shape = len(columns), 1 + len(layout.covariate_kind) + len(columns) * (1 + lags)
        is_used = torch.zeros(shape, dtype=torch.bool).scatter(1, columns, used)
        is_grouped = is_used & (torch.arange(shape[1]) > 0)
        by_kind = group + (1 + group.max()) * layout.value_kind[:, None]
        numbers = torch.zeros(shape, dtype=torch.long).scatter(1, columns, by_kind)
        numbers = numbers.where(is_grouped, -1).unique(return_inverse=True)[1]
        return cls(is_used, is_grouped, numbers, numbers[is_grouped].bincount(minlength=1))
