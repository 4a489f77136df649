"""Runs of many routes and days in one table. Those of one route on one day are a queue, in order of departure."""

import numpy as np
from jaxtyping import Float, Shaped

from torchmsvar.transit.groups import Groups


class Queues(Groups):
    """Groups of runs, of which none is empty. A run's `nth` is its place in its queue."""

    def spread(self, values: Shaped[np.ndarray, "run *rest"], fill: object) -> Shaped[np.ndarray, "queue place *rest"]:
        """A row for each queue, padded to the longest."""
        rows = np.full((len(self.first), self.sizes.max(initial=0), *values.shape[1:]), fill, values.dtype)
        rows[self.of_row, self.nth] = values
        return rows

    def total(self, values: Shaped[np.ndarray, "run *rest"]) -> Float[np.ndarray, "queue *rest"]:
        """Each queue's sum."""
        return np.add.reduceat(values, self.first, axis=0, dtype=np.float32)

    def since_the_last(self, times: Float[np.ndarray, " run"]) -> Float[np.ndarray, " run"]:
        """Each run's time less that of the one before it, or NaN for a queue's first."""
        return np.where(self.nth > 0, times - np.roll(times, 1), np.nan)
