"""The stop visits that map matching finds in an archive of pings, with counts of what became of the pings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.io.spill import Spill
from torchmsvar.matching.archive import MatchedDays
from torchmsvar.matching.pings import UNITS
from torchmsvar.matching.stop_visits import timed_calls, visits_table
from torchmsvar.matching.stretches import Pings
from torchmsvar.matching.trip_assignment import MatchedRun

_ROWS_AT_ONCE = 200_000  # Bounds the memory of their text.


class MatchedVisits:
    """The stop visits found in an archive, collected one span of days at a time.

    Args:
        pings: the number of pings in the archive.
        direction: the only direction to keep, if any.
        trip: the name of the run to keep as an example. By default, it is one of median length.

    Attributes:
        example: one run and its vehicle's pings around that time, to plot.
        routes: the routes and directions that have runs, kept or not.
    """

    def __init__(self, pings: int, direction: str | None, trip: str | None) -> None:
        self.example: tuple[MatchedRun, Pings] | None = None
        self.routes: set[RouteKey] = set()
        self._pings = pings
        self._direction = direction and id_key(direction)
        self._trip = trip
        self._spill = Spill()
        self._columns: dict[str, pd.Series] = {}
        self._units: set[str] = set()
        self._used = self._runs = self._rows = self._times = 0

    def __len__(self) -> int:
        return self._rows

    def add(self, span: MatchedDays) -> None:
        """Add the visits of the next span of days."""
        self._used += span.used
        runs = list(filter(timed_calls, span.runs))
        self.routes.update(run.journey.pattern.route_key for run in runs)
        runs = [run for run in runs if self._direction in (None, run.journey.pattern.route_key[1])]
        if not runs:
            return
        if self.example is None and (named := [run for run in runs if self._trip in (None, run.name)]):
            run = sorted(named, key=lambda run: len(timed_calls(run)))[len(named) // 2]
            self.example = run, span.tracker.vehicles[run.journey.vehicle].pings
        visits = visits_table(runs, span.tracker.timetable)
        self._spill.append(visits)
        self._count(visits)

    def _count(self, visits: pd.DataFrame) -> None:
        self._rows += len(visits)
        self._runs += int((visits[col.SEQUENCE] == 1).sum())
        self._times += visits[col.TIME].count()
        self._units.update(visits[col.LOAD_UNIT].iloc[:1] if col.LOAD_UNIT in visits else ())
        blanks = {str(name): column.iloc[:0].copy() for name, column in visits.items()}
        self._columns = blanks | self._columns if len(blanks) > len(self._columns) else self._columns | blanks

    @property
    def unit(self) -> str | None:
        """The best unit in which any span has loads, or None. Loads in another unit are left out."""
        return next((unit for unit in UNITS.values() if unit in self._units), None)

    def parts(self) -> Iterator[pd.DataFrame]:
        """Yield the visits as users see them, span by span, in tables of bounded size."""
        for number in range(len(self._spill)):
            visits = self._spill[number]
            for start in range(0, len(visits), _ROWS_AT_ONCE):
                yield self._for_users(visits.iloc[start : start + _ROWS_AT_ONCE])

    def table(self) -> pd.DataFrame:
        """Return all the visits as one table, sorted by route, direction, date and trip."""
        visits = pd.concat(self.parts(), ignore_index=True)
        if len(self._spill) == 1:
            return visits
        keys = [col.ROUTE, col.DIRECTION, col.DATE, col.TRIP]
        return visits.sort_values(keys, kind="stable", na_position="first", ignore_index=True)

    def account(self) -> str:
        """Return a sentence that says what became of the pings."""
        used = f"Of {self._pings:,} pings, {self._used:,} lie on {self._runs:,} runs"
        loads = f" Loads, and forecasts of them, are in {self.unit}." if self.unit else ""
        return f"{used}, and give {self._times:,} stop times.{loads}"

    def _for_users(self, visits: pd.DataFrame) -> pd.DataFrame:
        if self.unit and (col.LOAD not in visits or visits[col.LOAD_UNIT].iloc[0] != self.unit):
            visits = visits.assign(**{col.LOAD: np.nan, col.LOAD_UNIT: self.unit})
        lacking = {name: blank.reindex(visits.index) for name, blank in self._columns.items() if name not in visits}
        whole = {name: "Int64" for name in (col.GTFS_SEQUENCE, col.LOAD) if name in self._columns}
        return visits.assign(**lacking)[list(self._columns)].astype(whole).reset_index(drop=True)
