"""A piece of a track in which a bus goes forward."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.positions.vehicles import Label, Pings
from torchmsvar.transit.timetable.patterns import Pattern

LEAST_METRES = 250.0
"""A bus that has gone this far along a path is taken to follow it, and not to cross it or to shunt."""
LEAST_SHARE = 0.2
"""A finished piece that covers less of its path is no run, unless it names its trip."""
ORIGIN_METRES = 200.0
"""Buses lay over this near a terminal."""
STANDING_METRES = 50.0
"""The jitter of a fix among tall buildings."""


class Fix(NamedTuple):
    """A time, and the metres along the path."""

    time: float
    along: float


@dataclass(eq=False, slots=True)
class Piece:
    """One vehicle's fixes along a pattern, from a start or restart to the next."""

    vehicle: str
    label: Label
    pattern: Pattern
    pings: Pings
    along: Float[np.ndarray, " fix"]
    own: Bool[np.ndarray, " fix"]
    """Whether each has the piece's label, and is not borrowed from the trip before or after."""
    skipped: Int[np.ndarray, " fix"]
    """How many pings just before each were off the path."""
    start: Fix
    """Its first own fix."""
    end: Fix
    """Its last."""
    nearest: float
    """The least `along` of its own fixes."""
    furthest: float
    guessed: bool
    """Whether the pattern is not that of a trip that the pings name."""
    is_first: bool
    """Whether the vehicle's id is new with it."""
    is_last: bool
    """Whether its last fix is the vehicle's last ping."""
    heard: float
    """The last ping that is the piece's, on the path or off it."""
    pings_since: int
    """How many there have been since its last fix."""
    standing: float
    """For how long the bus had then been at one place."""
    rivals: tuple["Piece", ...] = ()
    """The same pings along other patterns of the route, which fit about as well."""

    @property
    def signature(self) -> tuple[object, ...]:
        """What two pieces of one vehicle share only if they are the same."""
        fixes = self.pings["serial"].tobytes(), self.along.tobytes(), self.skipped.tobytes()
        rivals = tuple(rival.signature for rival in self.rivals)
        ends = self.is_first, self.is_last, self.heard, self.pings_since, self.standing
        return self.label, self.pattern, fixes, ends, rivals
