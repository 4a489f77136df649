"""Detecting stale positions. A feed that has died often goes on sending its last ones under a new time."""

import statistics
import time
from collections import deque

import pandas as pd

from torchmsvar.io import columns as col

_STALE_SECONDS = 120.0  # GTFS-realtime asks for data under 90 s old, and a poll may come 30 s later.
_STALE_GAPS = 3  # For a feed that changes more seldom.
_GAPS_KEPT = 15
_PLACES_KEPT = 3  # Servers behind one address may each be stuck at a message of its own.
_MOST_VEHICLES = 100_000  # Some feeds give each trip a new vehicle id.


class Freshness:
    """A watch on whether vehicles still move. Any thread may read `is_stale`, which works even if the poller hangs.

    Args:
        poll_seconds: the time between polls, or None if positions are only sent. Silence is then no staleness.
    """

    def __init__(self, poll_seconds: float | None) -> None:
        self._is_polled = poll_seconds is not None
        self._gaps = deque([poll_seconds or 0.0], _GAPS_KEPT)
        self._patience = self._usual_patience()
        self._places: dict[str, deque[tuple[float, float]]] = {}
        self._fresh_at = self._heard_at = time.monotonic()

    @property
    def is_stale(self) -> bool:
        """Whether no vehicle has moved for too long, while some should have."""
        until = time.monotonic() if self._is_polled else self._heard_at
        return until > self._fresh_at + self._patience

    @property
    def is_frozen(self) -> bool:
        """Whether the positions are stale although they still come."""
        return self._heard_at > self._fresh_at + self._patience

    def hear(self, pings: list[pd.DataFrame], should_move: bool) -> None:
        """Note the pings of one poll or request, which may be none."""
        self._heard_at = time.monotonic()
        if sum(map(self._count_moves, pings)):
            self._gaps.append(self._heard_at - self._fresh_at)
            self._patience = self._usual_patience()
            self._fresh_at = self._heard_at
        elif not should_move:
            self._fresh_at = self._heard_at

    def _usual_patience(self) -> float:
        return max(_STALE_SECONDS, _STALE_GAPS * statistics.median_low(self._gaps))

    def _count_moves(self, pings: pd.DataFrame) -> int:
        if len(self._places) > _MOST_VEHICLES:
            self._places.clear()
        last = pings.drop_duplicates(col.VEHICLE, keep="last")
        moves = 0
        for vehicle, latitude, longitude in last[[col.VEHICLE, col.LATITUDE, col.LONGITUDE]].itertuples(index=False):
            places = self._places.setdefault(vehicle, deque(maxlen=_PLACES_KEPT))
            if (latitude, longitude) not in places:
                places.append((latitude, longitude))
                moves += 1
        return moves
