"""How a route is run, as its records show: layovers, holding at timepoints, dwells and gaps in coverage."""

import statistics

import numpy as np
from jaxtyping import Float

from torchmsvar.presets import Settings

LONGEST_HOLD = 1800.0
LONG_LAYOVER = 30.0
"""Where the usual is longer, the records show buses waiting, so that one with no departure has not left."""

_MOST_AT_RANDOM = 0.03  # A stop that is missed more often than this shows it within a morning.

Pair = tuple[float, float]


class Operations(Settings):
    """Each tuple has an entry per link, for the stop that the link leaves."""

    layover: float
    """The usual seconds from arriving at the origin to leaving it."""
    scheduled_seconds: tuple[float, ...]
    holding: tuple[Pair, ...]
    """Early buses wait out this share of the time until their scheduled departure plus these seconds."""
    dwell: tuple[float, ...]
    running: tuple[Pair, ...]
    """From leaving the stop to reaching the next takes these seconds plus this share of the link's time."""
    unrecorded: tuple[Pair, ...]
    """The chance that the link's end goes unrecorded, if its start was recorded and if it was not."""
    overlaps: bool
    """Whether runs are recorded again after their vehicle has begun another, so that vehicle ids mean little."""
    days: int
    keeps_to_schedule: float = 0.0
    """How much longer a link takes for each second more that its trip is scheduled on it than others are."""

    @property
    def timepoints(self) -> list[int]:
        """The stops at which early buses wait."""
        return [stop for stop, (share, _) in enumerate(self.holding) if share]

    @classmethod
    def none(cls, links: int) -> "Operations":
        """Those of a route on which buses never wait, and every stop is recorded."""
        return cls.model_construct(
            layover=0.0,
            scheduled_seconds=(0.0,) * links,
            holding=((0.0, 0.0),) * links,
            dwell=(0.0,) * links,
            running=((0.0, 1.0),) * links,
            unrecorded=((0.0, 0.0),) * links,
            overlaps=False,
            days=0,
        )

    @property
    def least_unrecorded(self) -> Float[np.ndarray, " link"]:
        """Where gaps fall at random, each stop has few of them, and its own count says little. The last has none."""
        anywhere = min(statistics.median(chance for chance, _ in self.unrecorded), _MOST_AT_RANDOM)
        return np.append(np.full(len(self.unrecorded) - 1, anywhere), 0.0)


def held_seconds(early: np.ndarray, holding: Float[np.ndarray, "*link 2"]) -> np.ndarray:
    """How long a bus waits at a stop, if it comes so many seconds before its scheduled departure."""
    return holding[..., 0] * np.nan_to_num(early + holding[..., 1]).clip(0, LONGEST_HOLD)
