"""How a route is run: layovers, departures from the origin, holding at timepoints, dwells and gaps in coverage."""

import statistics

import numpy as np
from jaxtyping import Float

from torchmsvar.core.presets import Settings

LONGEST_HOLD = 1800.0
LONG_LAYOVER = 30.0
"""The usual layover, in seconds, beyond which records show buses waiting, so one with no departure has not left."""

_MOST_AT_RANDOM = 0.03  # A stop that is missed more often than this shows it within a morning.

Pair = tuple[float, float]
LEVELS = np.linspace(0.01, 0.99, 25)

_LEAST_STARTS = 10
_LONGEST_SECONDS = 3600.0
# The default quantiles, in seconds, at these levels. They lie between those of Austin's and Madison's training days.
_DEFAULT_LEVELS = LEVELS[[0, 1, 6, 12, 18, 23, 24]]
_DEFAULTS = {
    "delays": (-150, -90, -10, 35, 85, 200, 350),
    "turnarounds": (0, 0, 0, 15, 80, 215, 310),
    "layovers": (0, 0, 45, 150, 260, 520, 900),
}


class Operations(Settings):
    """How a route is run. Each tuple has an entry per link, for the stop that the link leaves."""

    layover: float
    """The usual seconds from arriving at the origin to leaving it."""
    scheduled_seconds: tuple[float, ...]
    holding: tuple[Pair, ...]
    """(share, seconds): early buses wait out that share of the time to their scheduled departure plus those seconds."""
    dwell: tuple[float, ...]
    running: tuple[Pair, ...]
    """(seconds, share): from leaving the stop to reaching the next takes those seconds plus that share of the link."""
    unrecorded: tuple[Pair, ...]
    """The chance that the link's end goes unrecorded, if its start was recorded and if it was not."""
    overlaps: bool
    """Whether runs are recorded again after their vehicle has begun another, so that vehicle ids mean little."""
    days: int
    keeps_to_schedule: float = 0.0
    """The seconds that a link gains for each second by which a trip's scheduled time on it exceeds the usual."""

    @property
    def timepoints(self) -> list[int]:
        """The stops at which early buses wait."""
        return [stop for stop, (share, _) in enumerate(self.holding) if share]

    @classmethod
    def none(cls, links: int) -> "Operations":
        """Make the operations of a route on which buses never wait, and every stop is recorded."""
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
        """A floor on the chance that each link's end goes unrecorded, which is zero for the last link.

        Where gaps fall at random, each stop has few of them, and its own count says little.
        """
        anywhere = min(statistics.median(chance for chance, _ in self.unrecorded), _MOST_AT_RANDOM)
        return np.append(np.full(len(self.unrecorded) - 1, anywhere), 0.0)


def held_seconds(early: np.ndarray, holding: Float[np.ndarray, "*link 2"]) -> np.ndarray:
    """Return how long a bus waits at a stop, if it comes `early` seconds before its scheduled departure."""
    return holding[..., 0] * np.nan_to_num(early + holding[..., 1]).clip(0, LONGEST_HOLD)


class Starting(Settings):
    """How buses leave the origin. Each field is quantiles in seconds at `LEVELS`, or empty if too few runs show it."""

    delays: tuple[float, ...] = ()
    """How late a bus leaves if it reached the origin in time."""
    turnarounds: tuple[float, ...] = ()
    """How long a bus stays at the origin if it came after it was due to leave."""
    layovers: tuple[float, ...] = ()
    """How long any bus stays at the origin."""

    @classmethod
    def learn(
        cls, came: Float[np.ndarray, " run"], left: Float[np.ndarray, " run"], due: Float[np.ndarray, " run"]
    ) -> "Starting":
        """Learn the quantiles from when runs came to the origin, left it and were due to leave. Any time may be NaN."""
        stayed = (left - came).clip(0)
        return cls(
            delays=_quantiles((left - due)[came < due]),
            turnarounds=_quantiles(stayed[came >= due]),
            layovers=_quantiles(stayed),
        )

    @classmethod
    def plain(cls) -> "Starting":
        """Return the default quantiles, for a route with no records."""
        return cls(**{name: tuple(np.interp(LEVELS, _DEFAULT_LEVELS, row).round(1)) for name, row in _DEFAULTS.items()})

    def quantiles(self, layover: float) -> Float[np.ndarray, "3 level"]:
        """Return the fields as rows. If one is empty, a bus leaves when due, at once, or after the usual `layover`."""
        table = np.zeros((3, len(LEVELS)))
        table[0] = self.delays or 0.0
        table[1] = self.turnarounds or table[0].clip(0)
        table[2] = self.layovers or layover
        return table

    def or_else(self, other: "Starting") -> "Starting":
        """Return a copy whose empty fields are filled from `other`."""
        return Starting(**{name: quantiles or getattr(other, name) for name, quantiles in self})


def _quantiles(seconds: Float[np.ndarray, " run"]) -> tuple[float, ...]:
    known = seconds[abs(seconds) < _LONGEST_SECONDS]
    return tuple(np.quantile(known, LEVELS).round(1)) if len(known) >= _LEAST_STARTS else ()
