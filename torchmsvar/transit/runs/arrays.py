"""Sorted visits as plain arrays. A forecast would otherwise spend longer in pandas than in sampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.transit.records.lines import describe_visit
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells
from torchmsvar.transit.tables.dates import to_seconds


class VisitArrays(NamedTuple):
    """Some rows of a table of visits. A column is converted when first asked for, once for all cuts of the table."""

    table: pd.DataFrame
    rows: Int[np.ndarray, " row"]
    names: frozenset[str]
    converted: dict[tuple[str, object], np.ndarray]

    @classmethod
    def of(cls, visits: "pd.DataFrame | VisitArrays") -> "VisitArrays":
        """All of a table."""
        if isinstance(visits, VisitArrays):
            return visits
        return cls(visits, np.arange(len(visits)), frozenset(visits.columns.tolist()), {})

    def cut(self, index: np.ndarray) -> "VisitArrays":
        """Some of these rows."""
        return self._replace(rows=self.rows[index])

    def numbers(self, name: str) -> Float[np.ndarray, " row"]:
        """Numbers, or times in seconds."""
        return self._column(name, _numbers)

    def text(self, name: str) -> Shaped[np.ndarray, " row"]:
        """Strings, empty for none."""
        return self._column(name, _text)

    def codes(self, name: str) -> Int[np.ndarray, " row"]:
        """A number for each id or date."""
        return self._column(name, _codes)

    def offsets(self) -> Float[np.ndarray, " row"]:
        """What each arrival's wall clock is ahead by."""
        return self.numbers(col.OFFSET) if col.OFFSET in self.names else self._column(col.TIME, _offsets)

    def openings(self) -> Bool[np.ndarray, " row"]:
        """Whether each row of one route is the first of its run."""
        date, trip, opens = self.codes(col.DATE), self.codes(col.TRIP), np.ones(len(self.rows), bool)
        opens[1:] = (date[1:] != date[:-1]) | (trip[1:] != trip[:-1])
        return opens

    def describe(self, row: int) -> str:
        """Which visit a row is."""
        return describe_visit(self.table, self.rows[row])

    def _column(self, name: str, convert: Callable[[pd.Series], np.ndarray]) -> np.ndarray:
        if (name, convert) not in self.converted:
            self.converted[name, convert] = convert(self.table[name])
        return self.converted[name, convert][self.rows]


def _numbers(column: pd.Series) -> np.ndarray:
    return to_seconds(column) if column.dtype.kind == "M" else column.to_numpy(float)


def _codes(column: pd.Series) -> np.ndarray:
    return column.array.codes


def _offsets(times: pd.Series) -> np.ndarray:
    return (
        np.zeros(len(times))
        if times.dtype == "M8[us]"
        else to_seconds(times.array.tz_localize(None)) - to_seconds(times)
    )


def _text(column: pd.Series) -> np.ndarray:
    if not isinstance(ids := column.array, pd.Categorical) or column.name not in (col.DATE, *col.IDS):
        cells = Cells.of("The table", column)
        return np.array(cells.distinct, object)[cells.codes]
    # One route's rows may still have the categories of a whole network.
    ids = ids.remove_unused_categories() if len(ids.categories) > 100 + len(ids) else ids
    return np.array([*ids.categories.to_numpy(object), ""], object)[ids.codes]
