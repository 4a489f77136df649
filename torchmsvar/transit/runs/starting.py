"""How a route's buses leave their origin."""

import numpy as np
from jaxtyping import Float

from torchmsvar.presets import Settings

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
