"""What is known of some sequences, and the form in which their samples come back."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor


class Observations(NamedTuple):
    """Padded sequences, in standard units. A step that is padding has no effect on those before it."""

    values: Float[Tensor, "batch step dim"]
    """NaN where unseen."""
    lower: Float[Tensor, "batch step dim"]
    """NaN, but for at most one value per step, after the last seen one, that is known to exceed this."""
    covariates: Float[Tensor, "batch step covariate"]
    period: Int[Tensor, "batch step"]
    previous: Float[Tensor, "batch dim"]
    """The step before the first, with NaN standing for the mean."""

    def rows(self, values: Float[Tensor, "batch step dim"]) -> Float[Tensor, "batch step width"]:
        """What a whitened regression multiplies, if the steps have these values, with the mean for NaN."""
        lagged = torch.cat([self.previous[:, None], values[:, :-1]], 1)
        return torch.cat([torch.ones_like(values[..., :1]), self.covariates, lagged, values], -1).nan_to_num_(0.0)


class Outline(NamedTuple):
    """Which parts of the evidence there are. The host knows this, so it sizes the work without asking the device."""

    is_seen: Bool[np.ndarray, "batch step dim"]
    bound: Int[np.ndarray, "batch step"]
    """The value that has a lower bound, or -1."""
    lengths: Int[np.ndarray, " batch"]
    """They never rise, so the sequences that have a step are the first few."""

    def columns(self, chosen: Int[np.ndarray, " part"]) -> "Outline":
        """That of some of the values."""
        place = np.full(self.is_seen.shape[-1] + 1, -1)
        place[chosen] = np.arange(len(chosen))
        return Outline(self.is_seen[..., chosen], place[self.bound], self.lengths)

    @property
    def is_run(self) -> Bool[np.ndarray, "batch step"]:
        """The steps that are not padding."""
        return np.arange(self.bound.shape[1]) < self.lengths[:, None]

    @property
    def runs(self) -> tuple[Int[np.ndarray, " run"], Int[np.ndarray, " run"]]:
        """Their sequences and steps: every sequence's first step, then every second one, and so on."""
        step, sequence = self.is_run.T.nonzero()
        return sequence, step

    @property
    def first_unseen(self) -> Int[np.ndarray, "batch step"]:
        """How many values of each step are seen before the first that is not."""
        return np.logical_and.accumulate(self.is_seen, axis=-1).sum(axis=-1)


class Drawn(NamedTuple):
    """Equally weighted samples, joint within a sequence."""

    values: Float[Tensor, "run dim sample"]
    """For each of `Outline.runs`, in standard units. Those of a value that is seen are finite, and mean nothing."""
    regime_probabilities: Float[Tensor, "batch step state"]
    effective_samples: Float[Tensor, " batch"]
    """The samples' worth, allowing for repeats, at the step that has the most of them."""
