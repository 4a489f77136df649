"""Inferring the present time from the records, so that one vehicle's wrong clock does not move it."""

import statistics
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchmsvar.io.dates import DAY

LONGEST_BREAK_SECONDS = 7 * DAY
"""The longest gap in the records that is believed. Beyond it, a mistyped date is likelier than a break in service."""

_SKEW_SECONDS = 600.0  # Vehicles' latest rows differ by this much even when all clocks are right.
_PROOF_SECONDS = 600.0  # A vehicle that goes on for this long, while no other is heard, is the only one out.
_TIMES_KEPT = 200  # Enough to span the proof at a ping every three seconds.


class VehicleUpdate(NamedTuple):
    """The times that one update reports of one vehicle."""

    vehicle: str
    times: Float[np.ndarray, " time"]
    """The reported times, in order."""
    is_resting: bool
    """Whether the vehicle has come to the end of a trip."""


@dataclass
class _VehicleTimes:
    """A vehicle's latest times, each with the number of the update that brought it."""

    heard: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=_TIMES_KEPT))
    newest: float = 0.0
    update: int = 0
    is_resting: bool = False

    def add(self, times: list[float], update: int, is_resting: bool) -> None:
        for time in times:
            # The vehicle has gone on from an earlier time, so a newest that stands alone was a slip.
            if time < self.newest - _SKEW_SECONDS and update > self.update:
                before = self.heard[-2][0] if len(self.heard) > 1 else 0.0
                if self.heard and before < self.newest - _SKEW_SECONDS:
                    self.heard.pop()
                    self.newest = before
            if time > self.newest:
                self.heard.append((time, update))
                self.newest = time
                self.update = update
                self.is_resting = is_resting


class RecordClock:
    """A clock that shows the newest recorded time, unless one vehicle is far ahead of others that still report.

    Attributes:
        present: the present time, or None before the first row.
        confirmed: the newest time that two vehicles bear out, or zero.
    """

    def __init__(self) -> None:
        self.present: float | None = None
        self.confirmed = 0.0
        self._vehicles: dict[str, _VehicleTimes] = {}
        self._updates = 0

    def hear(self, update: Iterable[VehicleUpdate]) -> None:
        """Move the clock by one update's times."""
        self._updates += 1
        for name, times, is_resting in update:
            if len(times):
                vehicle = self._vehicles.setdefault(name, _VehicleTimes())
                vehicle.add(times[-_TIMES_KEPT:].tolist(), self._updates, is_resting)
        ranked = sorted(self._without_wrong_dates(), key=lambda vehicle: -vehicle.newest)
        while len(ranked) > 1 and not _is_believed(ranked[0], ranked[1:]):
            del ranked[0]
        if ranked:
            self.confirmed = max(self.confirmed, ranked[1].newest if len(ranked) > 1 else 0.0)
            self.present = max(self.confirmed, ranked[0].newest)

    def _without_wrong_dates(self) -> list[_VehicleTimes]:
        """Return the vehicles, less any over a week ahead, however many agree, until one of those has gone on alone."""
        vehicles = list(self._vehicles.values())
        if not vehicles:
            return []
        limit = (self.confirmed or statistics.median(vehicle.newest for vehicle in vehicles)) + LONGEST_BREAK_SECONDS
        near = [vehicle for vehicle in vehicles if vehicle.newest <= limit]
        last_near = max((vehicle.update for vehicle in near), default=0)
        for vehicle in vehicles:
            if vehicle.newest > limit:
                alone = [time for time, update in vehicle.heard if update >= last_near and time > limit]
                if alone and alone[-1] - alone[0] >= _PROOF_SECONDS:
                    return vehicles
        return near

    def forget(self, before: float) -> None:
        """Drop the vehicles that were last heard before a time."""
        self._vehicles = {name: vehicle for name, vehicle in self._vehicles.items() if vehicle.newest >= before}


def _is_believed(ahead: _VehicleTimes, others: list[_VehicleTimes]) -> bool:
    """Return whether the newest time of the vehicle that is furthest ahead can be taken as the present."""
    lead = ahead.newest - others[0].newest
    if lead <= _SKEW_SECONDS:
        return True
    last_other = max(vehicle.update for vehicle in others)
    alone = [time for time, update in ahead.heard if update >= last_other and time > others[0].newest]
    if not alone:
        return False
    followed_on = alone[0] - others[0].newest <= _SKEW_SECONDS
    after_a_break = others[0].is_resting and lead < LONGEST_BREAK_SECONDS
    return followed_on or after_a_break or alone[-1] - alone[0] >= _PROOF_SECONDS
