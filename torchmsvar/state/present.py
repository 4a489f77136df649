"""The present, as the rows tell it. One vehicle's wrong clock does not move it."""

import statistics
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchmsvar.io.dates import DAY

LONGEST_BREAK_SECONDS = 7 * DAY
"""Beyond this, a mistyped date is likelier than a break in service."""

_SKEW_SECONDS = 600.0  # Vehicles' latest rows differ by this much even when all clocks are right.
_PROOF_SECONDS = 600.0  # A vehicle that goes on for this long, while no other is heard, is the only one out.
_TIMES_KEPT = 200  # Enough to span the proof at a ping every three seconds.


class VehicleUpdate(NamedTuple):
    """What one update says of one vehicle."""

    vehicle: str
    times: Float[np.ndarray, " time"]
    """In order."""
    is_resting: bool
    """Whether it has come to the end of a trip."""


@dataclass
class _VehicleTimes:
    """A vehicle's latest times, each with the number of the update that brought it."""

    heard: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=_TIMES_KEPT))
    newest: float = 0.0
    update: int = 0
    is_resting: bool = False


class RecordClock:
    """The present is the newest time, unless one vehicle is far ahead of others that are still reporting.

    Attributes:
        present: or None before the first row.
        confirmed: the newest time that two vehicles bear out, or zero.
    """

    def __init__(self) -> None:
        self.present: float | None = None
        self.confirmed = 0.0
        self._sources: dict[str, _VehicleTimes] = {}
        self._updates = 0

    def hear(self, update: Iterable[VehicleUpdate]) -> None:
        """Take one update."""
        self._updates += 1
        for name, times, is_resting in update:
            if len(times):
                _note(
                    self._sources.setdefault(name, _VehicleTimes()),
                    times[-_TIMES_KEPT:].tolist(),
                    self._updates,
                    is_resting,
                )
        ranked = sorted(self._without_wrong_dates(), key=lambda source: -source.newest)
        while len(ranked) > 1 and not _is_believed(ranked[0], ranked[1:]):
            del ranked[0]
        if ranked:
            self.confirmed = max(self.confirmed, ranked[1].newest if len(ranked) > 1 else 0.0)
            self.present = max(self.confirmed, ranked[0].newest)

    def _without_wrong_dates(self) -> list[_VehicleTimes]:
        """The vehicles, less any that are over a week ahead, however many agree, until one has gone on alone."""
        sources = list(self._sources.values())
        if not sources:
            return []
        limit = (self.confirmed or statistics.median(source.newest for source in sources)) + LONGEST_BREAK_SECONDS
        near = [source for source in sources if source.newest <= limit]
        last_near = max((source.update for source in near), default=0)
        for source in sources:
            if source.newest > limit:
                alone = [time for time, update in source.heard if update >= last_near and time > limit]
                if alone and alone[-1] - alone[0] >= _PROOF_SECONDS:
                    return sources
        return near

    def forget(self, before: float) -> None:
        """Drop the vehicles that were last heard before a time."""
        self._sources = {name: source for name, source in self._sources.items() if source.newest >= before}


def _note(source: _VehicleTimes, times: list[float], update: int, is_resting: bool) -> None:
    heard = source.heard
    for time in times:
        # The vehicle has gone on from an earlier time, so a newest that stands alone was a slip.
        if time < source.newest - _SKEW_SECONDS and update > source.update:
            before = heard[-2][0] if len(heard) > 1 else 0.0
            if heard and before < source.newest - _SKEW_SECONDS:
                heard.pop()
                source.newest = before
        if time > source.newest:
            heard.append((time, update))
            source.newest = time
            source.update = update
            source.is_resting = is_resting


def _is_believed(leader: _VehicleTimes, others: list[_VehicleTimes]) -> bool:
    lead = leader.newest - others[0].newest
    if lead <= _SKEW_SECONDS:
        return True
    last_other = max(source.update for source in others)
    alone = [time for time, update in leader.heard if update >= last_other and time > others[0].newest]
    if not alone:
        return False
    followed_on = alone[0] - others[0].newest <= _SKEW_SECONDS
    after_a_break = others[0].is_resting and lead < LONGEST_BREAK_SECONDS
    return followed_on or after_a_break or alone[-1] - alone[0] >= _PROOF_SECONDS
