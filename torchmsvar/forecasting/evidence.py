"""What is known of some sequences, and so which values are left to sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor


class Evidence(NamedTuple):
    """What is known of some sequences."""

    values: Float[Tensor, "batch step dim"]
    """NaN where unseen."""
    lower: Float[Tensor, "batch step dim"]
    """NaN, but for at most one value per step, after the last seen one, that is known to exceed this."""
    covariates: Float[Tensor, "batch step covariate"]
    period: Int[Tensor, "batch step"]
    previous: Float[Tensor, "batch dim"]
    """The step before the first, with NaN standing for the mean."""
    chances: Float[Tensor, "draw batch state"]
    """P(regime of the first step) before it is seen."""

    def front(self) -> Int[Tensor, "batch step"]:
        """How many values come before the part of which nothing, or only a bound, is known."""
        index = torch.arange(self.values.shape[-1], device=self.values.device)
        return torch.maximum((index + 1) * ~self.values.isnan(), index * ~self.lower.isnan()).amax(-1)

    def sizes(self) -> list["Size"]:
        """This one read from the device fixes all shapes."""
        front, seen = self.front(), (~self.values.isnan()).sum(-1)
        most = torch.stack([front - seen, -front, front, (~self.lower.isnan()).sum(-1)], -1).amax(0).tolist()
        return [Size(holes, 0 if holes else -nearest, last, bool(bounded)) for holes, nearest, last, bounded in most]


class Size(NamedTuple):
    """How much there is to do at one step, over the whole batch."""

    holes: int
    """The most unseen values before a front."""
    first: int
    """Every value before this one is seen."""
    last: int
    """The farthest front."""
    bounded: bool


class Cells(NamedTuple):
    """The places that get samples, column by column: in each, every step from the first that has it unseen.

    Half the values of the buses on the road are a known prefix, on which no work need be spent. The first
    column is always whole: its value may have to be worked out from a score that stands in for it.
    """

    step: Int[Tensor, " cell"]
    column: Int[Tensor, " cell"]
    number: Int[Tensor, "step dim"]
    """Each place's cell, if it has one."""
    counts: list[int]
    """How many cells each column has."""

    @classmethod
    def of(cls, firsts: Sequence[int], dim: int, device: torch.device) -> "Cells":
        """From each step's first unseen column."""
        sampled = np.arange(dim)[:, None] >= np.minimum.accumulate(firsts)
        sampled[0] = True
        column, step = sampled.nonzero()
        indices = step, column, sampled.cumsum().reshape(sampled.shape).T - 1
        return cls._make([*(torch.tensor(each).to(device) for each in indices), sampled.sum(1).tolist()])

    def take(self, values: Float[Tensor, "*kind batch step dim"]) -> Float[Tensor, "*kind cell batch 1"]:
        """The values at the cells, laid out to meet their samples."""
        return values[..., self.step, self.column].mT.contiguous()[..., None]

    def put(
        self, samples: Float[Tensor, "cell batch sample"], others: Float[Tensor, "batch step dim"]
    ) -> Float[Tensor, "sample batch step dim"]:
        """Samples of every place. In memory, those of one place lie together."""
        every = others.permute(2, 1, 0)[..., None].repeat(1, 1, 1, samples.shape[-1])
        every.flatten(0, 1).index_copy_(0, self.step.add(self.column, alpha=others.shape[1]), samples)
        return every.permute(3, 2, 1, 0)
