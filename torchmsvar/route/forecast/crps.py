"""The score by which forecasts are chosen and judged."""

import numpy as np
from jaxtyping import Float


def crps(samples: Float[np.ndarray, "sample case"], truth: Float[np.ndarray, " case"]) -> Float[np.ndarray, " case"]:
    """The continuous ranked probability score, in the form that is unbiased for any number of samples."""
    count, ranked = len(samples), np.sort(samples, axis=0)
    spread = (2 * np.arange(1, count + 1) - count - 1) @ ranked / max(1, count * (count - 1))
    return np.abs(samples - truth).mean(axis=0) - spread
