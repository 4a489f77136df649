"""Sorted visits as plain arrays. A forecast would otherwise spend longer in pandas than in sampling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells, is_word
from torchmsvar.transit.tables.dates import to_seconds

SKIPPED = "skipped"
"""A column that is 1 where the schedule relationship says so."""

_NUMBERS = (
    *(col.TIME, col.DEPARTURE, col.SCHEDULED, col.SCHEDULED_DEPARTURE, col.TRIP_START),
    *(col.ARRIVAL_KNOWN, col.DEPARTURE_KNOWN, col.SEQUENCE, col.GTFS_SEQUENCE, col.LOAD, col.OFFSET, SKIPPED),
)
_TEXTS = (col.DATE, *col.VISIT_IDS, col.RELATION, col.TRIP_RELATION, col.TRIP_TYPE, col.END_STOP, col.SUMMED)


class VisitArrays(NamedTuple):
    """The columns that runs are made from. Times are in seconds, and what the table lacks is NaN or empty."""

    number_table: Float[np.ndarray, "row number"]
    text_table: Shaped[np.ndarray, "row text"]
    own: tuple[str, ...]
    """The user's columns, which follow ours in `text_table`."""

    @classmethod
    def of(cls, visits: pd.DataFrame, own: Sequence[str]) -> "VisitArrays":
        """From a table of visits."""
        arrays = cls.blank(len(visits), own)
        present = set(visits.columns)
        for name in present & set(_NUMBERS) - {SKIPPED}:
            column = visits[name]
            arrays.numbers(name)[:] = to_seconds(column) if column.dtype.kind == "M" else column.to_numpy(float)
        for index, name in enumerate((*_TEXTS, *own)):
            if name in present:
                arrays.text_table[:, index] = text_of(visits[name])
        if col.OFFSET not in present:
            arrays.numbers(col.OFFSET)[:] = _offsets(visits[col.TIME])
        if col.RELATION in present:
            arrays.numbers(SKIPPED)[:] = is_word(visits[col.RELATION], "skipped")
        return arrays

    @classmethod
    def blank(cls, count: int, own: Sequence[str]) -> "VisitArrays":
        """Rows with nothing in them."""
        return cls(
            np.full((count, len(_NUMBERS)), np.nan), np.full((count, len(_TEXTS) + len(own)), "", object), (*own,)
        )

    @classmethod
    def join(cls, parts: Sequence["VisitArrays"], own: Sequence[str]) -> "VisitArrays":
        """Any number of them, end to end."""
        numbers, texts, _ = zip(cls.blank(0, own), *parts, strict=True)
        return cls(np.concatenate(numbers), np.concatenate(texts), (*own,))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.number_table)

    def cut(self, index: np.ndarray | slice) -> "VisitArrays":
        """A copy of some rows."""
        return VisitArrays(self.number_table[index].copy(), self.text_table[index].copy(), self.own)

    def equals(self, other: "VisitArrays") -> bool:
        """Whether they hold the same rows."""
        same_numbers = np.array_equal(self.number_table, other.number_table, equal_nan=True)
        return same_numbers and np.array_equal(self.text_table, other.text_table)

    def numbers(self, name: str) -> Float[np.ndarray, " row"]:
        """A view of a column of numbers or times. The offset is what each arrival's wall clock is ahead by."""
        return self.number_table[:, _NUMBERS.index(name)]

    def text(self, name: str) -> Shaped[np.ndarray, " row"]:
        """A view of a column of strings."""
        return self.text_table[:, (*_TEXTS, *self.own).index(name)]

    def openings(self) -> Bool[np.ndarray, " row"]:
        """Whether each row is the first of its run."""
        date, trip = self.text(col.DATE), self.text(col.TRIP)
        opens = np.ones(self.size, bool)
        opens[1:] = (date[1:] != date[:-1]) | (trip[1:] != trip[:-1])
        return opens

    def as_of(self, now: float) -> "VisitArrays":
        """What was known at a moment. A time that was interpolated between two pings was not, until the second."""
        known = self.cut(~(np.fmax(self.numbers(col.TIME), self.numbers(col.ARRIVAL_KNOWN)) > now))
        known.numbers(col.LOAD)[known.numbers(col.DEPARTURE_KNOWN) > now] = np.nan
        departure = known.numbers(col.DEPARTURE)
        departure[np.fmax(departure, known.numbers(col.DEPARTURE_KNOWN)) > now] = np.nan
        return known

    def describe(self, row: int) -> str:
        """Which visit a row is."""
        return f"{self.text(col.DATE)[row]}, trip {self.text(col.TRIP)[row]}, stop {self.text(col.STOP)[row]}"


def text_of(column: pd.Series) -> Shaped[np.ndarray, " row"]:
    """A column's cells as strings, which are empty for none."""
    ids = column.array
    if not isinstance(ids, pd.Categorical) or column.name not in (col.DATE, *col.IDS):
        cells = Cells.of("The table", column)
        return np.array(cells.distinct, object)[cells.codes]
    # One route's rows may still have the categories of a whole network.
    ids = ids.remove_unused_categories() if len(ids.categories) > 100 + len(ids) else ids
    return np.array([*ids.categories.to_numpy(object), ""], object)[ids.codes]


def _offsets(times: pd.Series) -> Float[np.ndarray, " row"]:
    if times.dtype == "M8[us]":
        return np.zeros(len(times))
    return to_seconds(times.array.tz_localize(None)) - to_seconds(times)
