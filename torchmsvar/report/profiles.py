"""A run's slowness, hold-up and load: the three terms in which an operator would describe it."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

STRETCH = 3
"""The number of links over which a hold-up is measured, which evens out the signals and the times' errors."""
_LEAST_KNOWN = 0.5  # Of a run's links, for it to be described.


class Profiles(NamedTuple):
    """The slowness, hold-up and load of some runs. Each is NaN where too little of the run is known."""

    slowness: Float[np.ndarray, " run"]
    """The run's time on its known links, divided by those links' median times."""
    hold_up: Float[np.ndarray, " run"]
    """The seconds that the run lost on its worst stretch, beyond what its speed elsewhere explains."""
    stretch: Int[np.ndarray, " run"]
    """The first link of that stretch."""
    load: Float[np.ndarray, " run"]
    """The run's mean load over its links."""

    @classmethod
    def of(cls, seconds: Float[np.ndarray, "run link"], loads: Float[np.ndarray, "run #link"]) -> "Profiles":
        """Compute the profiles from link times and loads. On a route without loads, `loads` has no columns."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A run may have no known value.
            usual = np.where(np.isnan(seconds), np.nan, np.nanmedian(seconds, axis=0).clip(min=1))
            slowness = np.nansum(seconds, axis=1) / np.nansum(usual, axis=1)
            pace = np.nanmedian(seconds / usual, axis=1, keepdims=True)
            load = np.nanmean(loads, axis=1)
        lost = np.nan_to_num(seconds - pace * usual)
        by_stretch = sliding_window_view(lost, min(STRETCH, lost.shape[1]), axis=1).sum(axis=2)
        hold_up = by_stretch.max(axis=1).clip(min=0)
        is_unknown = np.isfinite(seconds).mean(axis=1) < _LEAST_KNOWN
        slowness[is_unknown] = hold_up[is_unknown] = np.nan
        return cls(slowness, hold_up, by_stretch.argmax(axis=1), load)
