"""Runs of many routes and days in one table. Those of one route on one day are a queue, in order of departure."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped


class Queues(NamedTuple):
    """They lie end to end, and none is empty."""

    of_run: Int[np.ndarray, " run"]
    first: Int[np.ndarray, " queue"]
    lengths: Int[np.ndarray, " queue"]
    place: Int[np.ndarray, " run"]
    """Each run's, in its queue."""

    @classmethod
    def of(cls, key: Int[np.ndarray, " run"]) -> "Queues":
        """A queue ends wherever the key changes."""
        opens = np.ones(len(key), bool)
        opens[1:] = key[1:] != key[:-1]
        of_run = opens.cumsum() - 1
        first = np.flatnonzero(opens)
        return cls(of_run, first, np.bincount(of_run), np.arange(len(key)) - first[of_run])

    def spread(self, values: Shaped[np.ndarray, "run *rest"], fill: object) -> Shaped[np.ndarray, "queue place *rest"]:
        """A row for each queue, padded to the longest."""
        rows = np.full((len(self.first), self.lengths.max(initial=0), *values.shape[1:]), fill, values.dtype)
        rows[self.of_run, self.place] = values
        return rows

    def total(self, values: Shaped[np.ndarray, "run *rest"]) -> Float[np.ndarray, "queue *rest"]:
        """Each queue's sum."""
        return np.add.reduceat(values, self.first, axis=0, dtype=np.float32)

    def since_the_last(self, times: Float[np.ndarray, " run"]) -> Float[np.ndarray, " run"]:
        """Each run's time less that of the one before it, or NaN for a queue's first."""
        return np.where(self.place > 0, times - np.roll(times, 1), np.nan)
