"""An archive of any number of pings, filed by day and matched a few days at a time so that memory stays bounded."""

import logging
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.garbage import collection_paused
from torchmsvar.core.limits import check_limit
from torchmsvar.gtfs.patterns import Pattern
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import columns as col
from torchmsvar.io.clock import from_seconds
from torchmsvar.io.dates import DAY, day_of
from torchmsvar.io.spill import Spill
from torchmsvar.matching.pings import disagreement, join_pings, on_map, sound_pings
from torchmsvar.matching.stop_visits import count_faults, timed_calls
from torchmsvar.matching.tracker import Tracker, in_batches
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.visits.performed import FindPerformed

_PINGS_AT_ONCE = 1_200_000  # Days are matched together until they have this many.
_PINGS_IN_A_TABLE = 300_000  # Larger arrays get fresh pages from the kernel each time, which costs as much as a copy.
MARGIN_SECONDS = DAY / 2  # A bus that keeps an old trip id may claim a departure this far from its own time.

_log = logging.getLogger("torchmsvar")


class NoRunsError(InputError):
    """The pings show no run."""


class MatchedDays(NamedTuple):
    """The runs that began on some days. The tracker has their pings until the next span is taken."""

    runs: list[MatchedRun]
    used: int
    """How many pings lie on runs."""
    tracker: Tracker


class Archive:
    """The pings of some tables, which may be added in any order. They spill to disk when there are many.

    Attributes:
        count: the number of pings, sound or not. A sound one has a vehicle, a time and a place.
        refusal: the error to raise if they are all of another city than the timetable, or of other dates.
    """

    def __init__(self, timetable: Timetable, day_start_hour: float, name: str) -> None:
        self.count = 0
        self.refusal: InputError | None = None
        self._timetable = timetable
        self._day_start_hour = day_start_hour
        self._name = name
        self._agrees = False
        self._unsound = Faults()
        self._spill = Spill()
        self._times: list[tuple[float, float]] = []  # The first and last time in each table of the spill.
        self._by_day: Counter[int] = Counter()
        self._vehicles: set[str] = set()
        self._day_start = 0.0

    def add(self, stated: pd.DataFrame) -> None:
        """File a table from `stated_pings`."""
        table = on_map(stated, self._timetable)
        self._no_pings = table.iloc[:0].copy()
        pings = sound_pings(table, self._unsound)
        if len(pings):
            if not self._agrees:  # One table that goes with the timetable is enough.
                error = disagreement(pings, self._timetable, self._name)
                self._agrees = error is None
                self.refusal = error and (self.refusal or error)
            self._file(pings)
        if (self.count + len(table)) // (4 * _PINGS_AT_ONCE) > self.count // (4 * _PINGS_AT_ONCE):
            _log.info(f"Read {self.count + len(table):,} pings.")
        self.count += len(table)
        check_limit("pings", self.count, self._name)

    @property
    def earliest(self) -> float:
        """The time of the first sound ping, or infinity if there is none."""
        return min((first for first, _ in self._times), default=np.inf)

    def covers(self, time: Float[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
        """Say whether each POSIX time is on a service day that has pings."""
        return np.isin(day_of(time - self._day_start), list(self._by_day))

    def table(self, faults: Faults) -> pd.DataFrame:
        """Return all the sound pings as one table."""
        check_limit("rows", self.count, self._name)
        faults.merge(self._unsound)
        return join_pings(list(self._parts(-np.inf, np.inf)) or [self._no_pings])

    def runs(
        self, routes: Collection[str] | None, until: str | None, performed: FindPerformed, faults: Faults
    ) -> Iterator[MatchedDays]:
        """Yield the `spans` up to a service date, keeping runs that are timed or have travelled. Raise if none is."""
        end = self._timetable.day_end(until, self._day_start_hour) if until else np.inf
        if end < self.earliest < np.inf:
            raise NoRunsError(f"{self._name} has no ping up to {until}. Give a later date for --until.")
        if 0 < self._by_day.total() <= len(self._vehicles):
            raise NoRunsError(
                f"{self._name} has one position for each vehicle, and a stop's time needs two. Save the feed every 10 "
                "to 30 s, and give the folder."
            )
        found = 0
        for span in self.spans(routes, end, performed, faults):
            runs = [run for run in span.runs if timed_calls(run) or run.journey.has_travelled]
            found += len(runs)
            yield span._replace(runs=runs)
        if not found:
            raise NoRunsError(
                f"No vehicle in {self._name} passes a stop of the timetable. Check the route, and that latitude and "
                "longitude are not swapped."
            )

    def spans(
        self, routes: Collection[str] | None, end: float, performed: FindPerformed, faults: Faults
    ) -> Iterator[MatchedDays]:
        """Match the pings up to a time, on some routes or on all. Each span is matched with half a day either side."""
        faults.merge(self._unsound)
        bounds = self._bounds(end)
        is_long = len(bounds) > 2
        tracker = Tracker(self._timetable, self._day_start_hour, routes, self._heard(end) if is_long else None)
        tracker.set_performed(performed)
        patterns: set[Pattern] = set()
        for number, (since, until) in enumerate(pairwise(bounds), 1):
            tracker.forget_before(since - MARGIN_SECONDS)
            parts = self._parts(since + MARGIN_SECONDS, until + MARGIN_SECONDS)
            for table in map(join_pings, in_batches(parts, len, _PINGS_IN_A_TABLE)):
                tracker.add(table, faults)
            with collection_paused():
                tracker.advance(until=end)
            used = count_faults(tracker, routes, faults, (since, until), patterns)
            runs = tracker.runs_of(routes)
            yield MatchedDays([run for run in runs if since <= run.journey.began < until], used, tracker)
            if is_long:
                day = from_seconds(np.array([max(since, self.earliest)]), self._timetable.zone)[0].date()
                _log.info(f"Matched the pings from {day}: part {number} of {len(bounds) - 1}.")

    def _file(self, pings: pd.DataFrame) -> None:
        time = pings["time"].to_numpy()
        if not self._times:
            date = from_seconds(time[:1], self._timetable.zone)[0].date().isoformat()
            self._day_start = (self._timetable.day_start(date) + 3600 * self._day_start_hour) % DAY
        self._vehicles.update(pings[col.VEHICLE].array.categories)
        day = day_of(time - self._day_start).astype(int)
        counts = np.bincount(day - day.min())
        days = counts.nonzero()[0] + day.min()
        self._by_day.update(dict(zip(days.tolist(), counts[counts > 0].tolist(), strict=True)))
        for part in [pings] if self._spill.has_room(pings) else (_compact(of_day) for _, of_day in pings.groupby(day)):
            self._spill.append(part)
            self._times.append((part["time"].min(), part["time"].max()))

    def _bounds(self, end: float) -> list[float]:
        """Return the times at which spans begin and end. All but the first and last are starts of service days."""
        bounds = [-np.inf]
        count = 0
        for day, pings in sorted(self._by_day.items()):
            start = self._day_start + day * DAY
            if count and count + pings > _PINGS_AT_ONCE and start <= end:
                bounds.append(start)
                count = 0
            count += pings
        return [*bounds, np.nextafter(end, np.inf)]

    def _parts(self, since: float, until: float) -> Iterator[pd.DataFrame]:
        for number, (first, last) in enumerate(self._times):
            if since <= last and first < until:
                part = self._spill[number]
                yield part if since <= first and last < until else part[part["time"].between(since, until, "left")]

    def _heard(self, end: float) -> dict[str, tuple[float, float]]:
        """Return the times of each vehicle's first and last ping, up to a time."""
        heard: dict[str, tuple[float, float]] = {}
        for part in self._parts(-np.inf, np.nextafter(end, np.inf)):
            for name, first, last in part.groupby(col.VEHICLE, observed=True)["time"].agg(["min", "max"]).itertuples():
                known = heard.get(name, (first, last))
                heard[name] = min(known[0], first), max(known[1], last)
        return heard


def _compact(pings: pd.DataFrame) -> pd.DataFrame:
    """Drop the id categories that none of these pings use."""
    ids = {str(name): column.cat.remove_unused_categories() for name, column in pings.select_dtypes("category").items()}
    return pings.assign(**ids).reset_index(drop=True)


def too_sparse(name: str) -> InputError:
    """Make the error for pings that time no stop."""
    return InputError(
        f"The pings in {name} are too far apart to time any stop, though `fit` and `forecast` can use them. "
        "For stop times, save the feed every 10 to 30 s."
    )
