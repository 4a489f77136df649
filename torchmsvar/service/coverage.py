"""How well the incoming rows cover the trips that the timetable says should be running."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.timetable import Timetable, dates_around
from torchmsvar.matching.tracker import Tracker

GRACE_SECONDS = 300.0
"""The seconds after its start from which a trip should be under way. Until then agencies count a bus as on time."""
HEARD_SECONDS = 600.0
"""The seconds within which nearly every feed reports each of its buses."""
SKEW_SECONDS = 120.0
"""How far a sound clock may be ahead of ours. The GTFS-realtime validator allows half of this."""


class RowTimes:
    """The timestamps of the accepted rows, compared with the wall clock.

    Attributes:
        heard: the newest timestamp that is not in the future, or zero.
        ahead: by how many seconds most of the last rows were in the future.
    """

    def __init__(self) -> None:
        self.heard = 0.0
        self.ahead = 0.0

    def hear(self, times: Float[np.ndarray, " row"], wall: float) -> None:
        """Note the timestamps of rows that have just come."""
        self.recall(times, wall)
        if len(times):
            self.ahead = float(np.median(times)) - wall

    def recall(self, times: Float[np.ndarray, " row"], wall: float) -> None:
        """Note the timestamps of rows that are replayed from the store."""
        self.heard = float(times[times <= wall + SKEW_SECONDS].max(initial=self.heard))


class NamedTrips(NamedTuple):
    """A count of the vehicles that reported lately and named a trip."""

    vehicles: int = 0
    unknown: tuple[str, ...] = ()
    """The trip id of each vehicle whose trip is not in the timetable, and is not marked as extra."""


class _ScheduledRuns(NamedTuple):
    pattern: Int[np.ndarray, " run"]
    start: Float[np.ndarray, " run"]
    end: Float[np.ndarray, " run"]


class ExpectedTrips:
    """A timetable's trips that should be under way."""

    def __init__(self, timetable: Timetable) -> None:
        self._timetable = timetable
        self._of_date = lru_cache(maxsize=5)(self._runs)

    def at(self, now: float) -> Counter[RouteKey]:
        """Count the trips that should be under way at a time, for each route and direction."""
        days = map(self._of_date, dates_around(now))
        due = np.concatenate([day.pattern[(day.start + GRACE_SECONDS <= now) & (now < day.end)] for day in days])
        return Counter(self._timetable.patterns[number].route_key for number in due.tolist())

    def _runs(self, date: str) -> _ScheduledRuns:
        parts = []
        for pattern in self._timetable.patterns:
            trips, zeros = self._timetable.of_pattern(pattern, date)
            end = pattern.all_due(trips, len(pattern.stops) - 1)[0] + zeros
            parts.append((np.full(len(trips), pattern.number), pattern.timetable.start[trips] + zeros, end))
        return _ScheduledRuns(*map(np.concatenate, zip(*parts, strict=True)))


def named_trips(tracker: Tracker, now: float) -> NamedTrips:
    """Count the vehicles that name a trip, and list the unknown trips, by the last ping of each vehicle."""
    labels = [label for label in tracker.last_labels(now - HEARD_SECONDS, now) if label.is_named]
    return NamedTrips(len(labels), tuple(label.stated for label in labels if label.stated and not label.relation))
