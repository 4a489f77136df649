"""The time to show a rider, by the ETA Accuracy Benchmark (github.com/TransitApp/ETA-Accuracy-Benchmark)."""

import numpy as np
from jaxtyping import Bool, Float, Int

BUCKET_ENDS, _EARLY, _LATE = np.array([[180, 360, 600, 900], [30, 60, 60, 90], [90, 150, 210, 270]])
_STEP, _BELOW, _ABOVE = 5.0, 60, 18
"""Candidates lie on a grid about the median."""
_SHARPNESS = 80.0
_ONLY_MEDIAN_SECONDS = 1500.0


def bucket_of(wait: Float[np.ndarray, "*batch"]) -> Int[np.ndarray, "*batch"]:
    """By how long the bus really took to come. Waits past the last bucket count with it."""
    return np.asarray(sum((wait >= end).view(np.int8) for end in BUCKET_ENDS[:-1]))


def is_accurate(shown: Float[np.ndarray, "*batch"], wait: Float[np.ndarray, "*batch"]) -> Bool[np.ndarray, "*batch"]:
    """Whether a countdown of `shown` seconds was accurate, for a bus that came after `wait`."""
    bucket = bucket_of(wait)
    return (-_EARLY[bucket] <= wait - shown) & (wait - shown <= _LATE[bucket])


def best_countdown(
    waits: Float[np.ndarray, "sample bus stop"],
    median: Float[np.ndarray, "bus stop"],
    ahead: Bool[np.ndarray, "bus stop"],
) -> Float[np.ndarray, "bus stop"]:
    """The wait likeliest to count as accurate, which never falls along a run and fades into the median far ahead.

    Many times are nearly as likely as the best, and which one wins is chance. So they are averaged,
    with weights that fall steeply with their likelihood, and the result does not jump between updates.
    """
    shown, near = np.where(ahead, median, 0), ahead & (median < _ONLY_MEDIAN_SECONDS)
    waits, centre, size = waits[:, near], median[near], _BELOW + _ABOVE + 2
    bucket, row = bucket_of(waits), size * np.arange(len(centre))
    # Each sample makes a range of candidates accurate. Counting the ranges' ends gives every candidate's share.
    opens, closes = (
        np.bincount(
            (row + ((edge - centre) / _STEP + _BELOW + 1).clip(0, size - 1).astype(int)).ravel(),
            minlength=size * len(centre),
        )
        for edge in (waits - _LATE[bucket], waits + _EARLY[bucket])
    )
    share = (opens - closes).reshape(-1, size).cumsum(axis=1)[:, :-1] / len(waits)
    candidates = centre[:, None] + _STEP * np.arange(-_BELOW, _ABOVE + 1)
    share = np.where(candidates > -_STEP, share, -1)
    weight = np.exp(_SHARPNESS * (share - share.max(axis=1, keepdims=True, initial=0)))
    best = (weight * candidates).sum(axis=1) / weight.sum(axis=1)
    shown[near] = centre + (best - centre) * np.interp(centre, [BUCKET_ENDS[-1], _ONLY_MEDIAN_SECONDS], [1, 0])
    return np.maximum.accumulate(shown.clip(0), axis=1)
