"""How a route is run: layovers, departures from the origin, holding at timepoints, dwells and gaps in coverage."""

import statistics

import numpy as np
from jaxtyping import Float

from torchmsvar.core.presets import Settings

LONGEST_HOLD = 1800.0
LONG_LAYOVER = 30.0
"""Where the usual is longer, the records show buses waiting, so that one with no departure has not left."""

_MOST_AT_RANDOM = 0.03  # A stop that is missed more often than this shows it within a morning.

Pair = tuple[float, float]
LEVELS = np.linspace(0.01, 0.99, 25)

_LEAST_STARTS = 10
_LONGEST_SECONDS = 3600.0
# Seconds at these levels, with no records. They lie between those of Austin's and Madison's training days.
_PLAIN_LEVELS = LEVELS[[0, 1, 6, 12, 18, 23, 24]]
_PLAIN = {
    "delays": (-150, -90, -10, 35, 85, 200, 350),
    "turnarounds": (0, 0, 0, 15, 80, 215, 310),
    "layovers": (0, 0, 45, 150, 260, 520, 900),
}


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


class Starting(Settings):
    """Each is the quantiles of some seconds at `LEVELS`, or is empty if too few runs show it."""

    delays: tuple[float, ...] = ()
    """How late a bus leaves if it was there in time."""
    turnarounds: tuple[float, ...] = ()
    """How long one stays that came after it was due."""
    layovers: tuple[float, ...] = ()
    """How long any bus stays."""

    @classmethod
    def learn(
        cls, came: Float[np.ndarray, " run"], left: Float[np.ndarray, " run"], due: Float[np.ndarray, " run"]
    ) -> "Starting":
        """From when some runs came to the origin, left it and were due to leave. Any may be NaN."""
        stayed = (left - came).clip(0)
        return cls(
            delays=_quantiles((left - due)[came < due]),
            turnarounds=_quantiles(stayed[came >= due]),
            layovers=_quantiles(stayed),
        )

    @classmethod
    def plain(cls) -> "Starting":
        """That of a route of which nothing is known."""
        return cls(**{name: tuple(np.interp(LEVELS, _PLAIN_LEVELS, each).round(1)) for name, each in _PLAIN.items()})

    def quantiles(self, layover: float) -> Float[np.ndarray, "3 level"]:
        """The three as rows. Where one is empty, a bus leaves when it is due, at once, or after the usual `layover`."""
        table = np.zeros((3, len(LEVELS)))
        table[0] = self.delays or 0.0
        table[1] = self.turnarounds or table[0].clip(0)
        table[2] = self.layovers or layover
        return table

    def or_else(self, other: "Starting") -> "Starting":
        """This, with another's quantiles where it has none."""
        return Starting(**{name: own or getattr(other, name) for name, own in self})


def _quantiles(seconds: Float[np.ndarray, " run"]) -> tuple[float, ...]:
    known = seconds[abs(seconds) < _LONGEST_SECONDS]
    return tuple(np.quantile(known, LEVELS).round(1)) if len(known) >= _LEAST_STARTS else ()
