"""`Visits`: stop visits with TIDES column names, in order along each run."""

import operator
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from torchmsvar.core.ragged import Groups
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key, text_array
from torchmsvar.io.table import Table, factorize, map_distinct, repeated
from torchmsvar.visits.schema import PLACES, WORDS

_KNOWN_AT = (col.TIME, col.DEPARTURE, col.ARRIVAL_KNOWN, col.DEPARTURE_KNOWN)
_FOR_USERS = (
    *(col.DATE, col.TRIP, col.SEQUENCE, *col.VISIT_IDS, *col.VISIT_TIMES, col.TRIP_START, col.OFFSET),
    *(col.GTFS_SEQUENCE, *col.BOARDINGS, *col.ALIGHTINGS),
)
_LAST_FOR_USERS = (col.TRIP_RELATION, col.LOAD, col.SUMMED, *PLACES, col.TIMEPOINT, col.BLOCK)


class Visits(Table):
    """A row for each call of a bus at a stop. The rows of a run lie together and in order.

    Times are seconds on the package's time line. Adding the column of UTC offsets gives the wall clock.
    """

    @classmethod
    def empty(cls) -> "Visits":
        """Make a table with no rows, and the columns that all visits have."""
        ids = dict.fromkeys((col.DATE, col.TRIP, col.STOP), np.empty(0, object))
        return cls(ids | dict.fromkeys((col.SEQUENCE, col.TIME, col.OFFSET), np.empty(0)))

    @cached_property
    def runs(self) -> Groups:
        """The rows, grouped by run."""
        return Groups.starting_at(self.changes(col.ROUTE, col.DIRECTION, col.DATE, col.TRIP))

    @property
    def superseded(self) -> Bool[np.ndarray, " row"]:
        """Whether the next row is a later record of the same visit."""
        is_same = np.append(np.diff(self[col.SEQUENCE]) == 0, False)[: len(self)]
        is_same[self.runs.last] = False
        return is_same

    def first(self, name: str, from_the_end: bool = False) -> Shaped[np.ndarray, " run"]:
        """Return each run's first non-missing text in a column, or with `from_the_end` its last."""
        runs = self.runs
        if name not in self:
            return repeated("", len(runs.sizes))
        column = self[name]
        found = column[runs.last if from_the_end else runs.first]
        if all(found):
            return found
        row = runs.last_where(column != "") if from_the_end else runs.first_where(column != "")
        return column[row.clip(runs.first, runs.last)]

    def as_of(self, now: float) -> "Visits":
        """Keep what was known at a moment. A time between two pings was not known until the second."""
        if not any((self[name] > now).any() for name in _KNOWN_AT if name in self):
            return self
        known = self.take(~(np.fmax(self[col.TIME], self.numbers(col.ARRIVAL_KNOWN)) > now))
        departure_known = known.numbers(col.DEPARTURE_KNOWN)
        departure = known.numbers(col.DEPARTURE)
        departure = np.where(np.fmax(departure, departure_known) > now, np.nan, departure)
        load = np.where(departure_known > now, np.nan, known.numbers(col.LOAD))
        return known.assign({col.LOAD: load, col.DEPARTURE: departure})

    def with_rows(self, is_changed: Bool[np.ndarray, " row"], changes: Table) -> "Visits":
        """Write the columns of `changes` over some rows. The other rows have no value in a column that is new."""
        both = Table.concat([Table({name: self[name] for name in changes.columns if name in self}, len(self)), changes])
        source = np.where(is_changed, len(self) + is_changed.cumsum() - 1, np.arange(len(self)))
        return self.assign(both.take(source).columns)

    def sorted(self) -> "Visits":
        """Sort the runs by route, direction, date and trip, and join those that then turn out to be one."""
        names = [name for name in (col.ROUTE, col.DIRECTION, col.DATE, col.TRIP) if name in self]
        keys = list(zip(*(self[name][self.runs.first].tolist() for name in names), strict=True))
        if all(map(operator.lt, keys, keys[1:])):
            return self
        rank = {key: number for number, key in enumerate(sorted(set(keys)))}
        return self.take(np.lexsort([self[col.SEQUENCE], self.runs.each(np.array([rank[key] for key in keys]))]))

    def describe(self, row: int) -> str:
        """Say which visit a row is."""
        return f"{self[col.DATE][row]}, trip {self[col.TRIP][row]}, stop {self[col.STOP][row]}"

    def to_frame(self, zone: clock.Zone, names: Iterable[str] | None = None) -> pd.DataFrame:
        """Make the table that users see, of some columns or of the standard ones, with its times in a zone."""
        names = (*_FOR_USERS, *WORDS, *_LAST_FOR_USERS) if names is None else names
        columns = {}
        for name in [name for name in names if name in self]:
            column = self[name]
            if name in (*col.VISIT_TIMES, col.TRIP_START):
                column = clock.from_seconds(column, zone).array
            elif name == col.SEQUENCE and (column == column.round()).all():
                column = column.astype(np.int64)
            elif name == col.TIMEPOINT:
                column = pd.array(column, "Float64").astype("boolean")
            elif column.dtype == object:
                codes, distinct = factorize(column)
                column = text_array([str(each) or np.nan for each in distinct]).take(codes)
            columns[name] = column
        return pd.DataFrame(columns, copy=False)


def with_one_spelling(tables: Sequence[Table]) -> list[Table]:
    """Give each id one spelling in some tables, of which one may have lost its leading zeros."""
    tables = list(tables)
    for name in col.VISIT_IDS if len(tables) > 1 else ():
        spelling = _one_spelling([pd.unique(table.text(name)).tolist() for table in tables])
        if any(old != new for old, new in spelling.items()):
            tables = [
                table.assign({name: map_distinct(spelling.get, table[name])}) if name in table else table
                for table in tables
            ]
    return tables


def _one_spelling(groups: Sequence[Iterable[str]]) -> dict[str, str]:
    """Map each id to its longest spelling. Spellings that one file uses side by side are different ids."""
    longest = {id_key(name): name for name in sorted(set(chain(*groups)), key=len)}
    for group in groups:
        keys = pd.Index([id_key(name) for name in group])
        for key in keys[keys.duplicated()]:
            longest.pop(key, None)
    return {name: longest.get(id_key(name), name) for name in chain(*groups)}
