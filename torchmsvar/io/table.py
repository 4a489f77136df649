"""A table whose columns are NumPy arrays. A live update would spend longer in pandas than in sampling."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.ragged import Groups

Result = TypeVar("Result")
_MANY_TEXTS = 2_000
_MANY_ROWS = 50_000  # With fewer, starting the threads takes about as long as they save.


class Table:
    """Named columns of one length. Text is Python strings, with "" for a missing value, and a missing number is NaN."""

    def __init__(self, columns: Mapping[str, Any], size: int | None = None) -> None:
        self.columns = dict(columns)
        self.size = len(next(iter(columns.values()), ())) if size is None else size

    def __len__(self) -> int:
        return self.size

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    def text(self, name: str) -> Shaped[np.ndarray, " row"]:
        """Return a column of text, which is all missing if the table lacks it."""
        return self.columns[name] if name in self.columns else repeated("", self.size)

    def numbers(self, name: str) -> Float[np.ndarray, " row"]:
        """Return a column of numbers, which is all missing if the table lacks it."""
        return self.columns[name] if name in self.columns else np.full(self.size, np.nan)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Select rows by a slice, by their positions, or by a mask."""
        if isinstance(rows, slice):
            return type(self)({name: column[rows] for name, column in self.columns.items()})
        if rows.dtype == bool and rows.all():
            return self
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)({name: column.take(rows, axis=0) for name, column in self.columns.items()})

    def assign(self, columns: Mapping[str, Any]) -> Self:
        """Return the table with some columns added or replaced."""
        return type(self)({**self.columns, **columns})

    def drop(self, *names: str) -> Self:
        """Return the table without some columns."""
        return type(self)({name: column for name, column in self.columns.items() if name not in names}, self.size)

    def split(self, key: Int[np.ndarray, " row"]) -> dict[int, Self]:
        """Group the rows by a number, keeping their order within each group."""
        order = key.argsort(kind="stable")
        table = self.take(order) if (key[1:] < key[:-1]).any() else self
        groups = Groups.by_key(key[order])
        return dict(zip(key[order][groups.first].tolist(), map(table.take, groups.slices), strict=True))

    def changes(self, *names: str) -> Bool[np.ndarray, " row"]:
        """Mark the first row, and each row that differs from the one before in any of some columns."""
        changed = np.arange(self.size) == 0
        for column in (self.columns[name] for name in names if name in self.columns):
            changed[1:] |= column[1:] != column[:-1]
        return changed

    def to_pandas(self, names: Iterable[str]) -> pd.DataFrame:
        """Gather some columns, of those that the table has, in a DataFrame to compare or hash their rows."""
        columns = [np.atleast_2d(self.columns[name].T) for name in names if name in self.columns]
        return pd.DataFrame({number: pd.Series(each, dtype=each.dtype) for number, each in enumerate(chain(*columns))})

    @classmethod
    def concat(cls, tables: Sequence["Table"]) -> Self:
        """Join tables end to end, with every column that any of them has."""
        if len(tables) == 1:
            return cls(tables[0].columns, tables[0].size)
        examples = {name: column for table in tables for name, column in table.columns.items()}
        columns = {}
        for name, example in examples.items():
            parts = [table[name] if name in table else _missing(example, table.size) for table in tables]
            columns[name] = np.concatenate(parts)
        return cls(columns)


def _missing(like: np.ndarray, rows: int) -> np.ndarray:
    blank, dtype = {"O": ("", object), "b": (False, bool)}.get(like.dtype.kind, (np.nan, float))
    return np.full((rows, *like.shape[1:]), blank, dtype)


def factorize(values: Shaped[np.ndarray, " row"]) -> tuple[Int[np.ndarray, " row"], Shaped[np.ndarray, " distinct"]]:
    """Number a column's distinct values, as `pd.factorize` does, and return the numbers and those values.

    The rows of a long column of text share a few strings, which are quicker told apart by address than by hashing.
    """
    if values.dtype != object or len(values) < _MANY_TEXTS:
        return pd.factorize(values, use_na_sentinel=False)
    by_address, addresses = pd.factorize(np.frombuffer(values.tobytes(), np.intp))
    row = np.empty(len(addresses), int)
    row[by_address] = np.arange(len(values))
    codes, distinct = pd.factorize(values[row], use_na_sentinel=False)
    return codes[by_address], distinct


def ranks(text: Shaped[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """Each text's dense rank in alphabetical order, by which it can be sorted and compared quickly."""
    codes, distinct = factorize(text)
    return distinct.argsort().argsort()[codes]


def map_distinct(function: Callable[[Any], Any], values: np.ndarray, dtype: type = object) -> np.ndarray:
    """Apply a function to a column, calling it once for each distinct value."""
    codes, distinct = factorize(values)
    return np.fromiter(map(function, distinct.tolist()), dtype, len(distinct))[codes]


def repeated(text: str, rows: int) -> Shaped[np.ndarray, " row"]:
    """Make a column of one text. `np.full` would make a new string for each row."""
    return np.array([text], object).repeat(rows)


def map_in_threads(work: Callable[..., Result], *arguments: Iterable[Any], rows: int) -> list[Result]:
    """Map `work` over the arguments, in threads if the table that it works on has many `rows`."""
    if rows < _MANY_ROWS:
        return list(map(work, *arguments))
    with ThreadPoolExecutor(pa.cpu_count()) as threads:
        return list(threads.map(work, *arguments))
