"""Sorted visits as plain arrays. A forecast would otherwise spend longer in pandas than in sampling."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells, is_word, names_of
from torchmsvar.transit.tables.coded import Coded, Text
from torchmsvar.transit.tables.dates import to_seconds

SKIPPED = "skipped"
"""A column that is 1 where the schedule relationship says so."""

_NUMBERS = (
    *(col.TIME, col.DEPARTURE, col.SCHEDULED, col.SCHEDULED_DEPARTURE, col.TRIP_START),
    *(col.ARRIVAL_KNOWN, col.DEPARTURE_KNOWN, col.SEQUENCE, col.GTFS_SEQUENCE, col.LOAD, col.OFFSET),
)
_KNOWN_AT = (col.TIME, col.DEPARTURE, col.ARRIVAL_KNOWN, col.DEPARTURE_KNOWN)
_TEXTS = (col.DATE, *col.VISIT_IDS, col.RELATION, col.TRIP_RELATION, col.TRIP_TYPE, col.END_STOP, col.SUMMED)


class VisitArrays(Coded):
    """The columns that runs are made from. Times are in seconds. The offset is that of the arrival's clock."""

    __slots__ = ()

    @classmethod
    def of(cls, visits: pd.DataFrame | Mapping[str, Any], own: Sequence[str] = ()) -> "VisitArrays":
        """From a table of visits or its columns, with the user's `own`. Times may be in seconds already."""
        numbers = {name: _seconds_or_numbers(visits[name]) for name in _NUMBERS if name in visits}
        if col.OFFSET not in numbers:
            numbers[col.OFFSET] = _offsets(visits[col.TIME])
        if col.RELATION in visits:
            numbers[SKIPPED] = is_word(pd.Series(visits[col.RELATION]), "skipped")
        return cls.of_columns(numbers, {name: coded(name, visits[name]) for name in (*_TEXTS, *own) if name in visits})

    def openings(self) -> Bool[np.ndarray, " row"]:
        """Whether each row is the first of its run."""
        date, trip = self.codes(col.DATE), self.codes(col.TRIP)
        opens = np.ones(self.size, bool)
        opens[1:] = (date[1:] != date[:-1]) | (trip[1:] != trip[:-1])
        return opens

    def first_codes(
        self, name: str, starts: Int[np.ndarray, " run"], from_the_end: bool = False
    ) -> Int[np.ndarray, " run"]:
        """The first cell of a column that is not empty, if any, in each of the runs that have these first rows."""
        if not self.has(name):
            return np.zeros_like(starts)
        codes = self.codes(name)
        ends = np.append(starts[1:], self.size)[: len(starts)]
        written = np.append(np.flatnonzero(codes), self.size)
        row = written[written.searchsorted(ends) - 1] if from_the_end else written[written.searchsorted(starts)]
        return codes.take(row, mode="clip") * ((row >= starts) & (row < ends))

    def has_come(self, now: float) -> Bool[np.ndarray, " row"]:
        """Whether each row was known at a moment. A time between two pings was not, until the second."""
        return ~(np.fmax(self.numbers(col.TIME), self.numbers(col.ARRIVAL_KNOWN)) > now)

    def as_of(self, now: float) -> "VisitArrays":
        """Those rows, without the departures and loads that were still to come."""
        if not any((self.numbers(name) > now).any() for name in _KNOWN_AT if self.has(name)):
            return self
        known = self.cut(self.has_come(now))
        known.numbers(col.LOAD)[known.numbers(col.DEPARTURE_KNOWN) > now] = np.nan
        departure = known.numbers(col.DEPARTURE)
        departure[np.fmax(departure, known.numbers(col.DEPARTURE_KNOWN)) > now] = np.nan
        return known

    def describe(self, row: int) -> str:
        """Which visit a row is."""
        date, trip, stop = (self.words[self.codes(name)[row]] for name in (col.DATE, col.TRIP, col.STOP))
        return f"{date}, trip {trip}, stop {stop}"


def coded(name: str, column: Any) -> Text:
    """A column's cells as codes into strings."""
    ids = column.array if isinstance(column, pd.Series) else column
    if not isinstance(ids, pd.Categorical) or name not in (col.DATE, *col.IDS):
        cells = Cells.of("The table", pd.Series(column, name=name))
        return cells.codes, cells.distinct
    # One route's rows may still have the categories of a whole network.
    ids = ids.remove_unused_categories() if len(ids.categories) > 100 + len(ids) else ids
    return ids.codes, names_of(ids)


def _seconds_or_numbers(column: Any) -> Float[np.ndarray, " row"]:
    if isinstance(column, np.ndarray):
        return column
    return to_seconds(column) if column.dtype.kind == "M" else column.to_numpy(float)


def _offsets(times: pd.Series) -> Float[np.ndarray, " row"]:
    if times.dtype == "M8[us]":
        return np.zeros(len(times))
    return to_seconds(times.array.tz_localize(None)) - to_seconds(times)
