"""Rows of stop visits whose cells have been read, in a form that is cheap to keep, cut and join."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from torchmsvar.transit.records.typed import Typed
from torchmsvar.transit.runs.arrays import text_of
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import categorical
from torchmsvar.transit.tables.dates import DAY, Stamps

_ROW, _FROM_NOON, _WHEN = "row number", "from noon", "when"


class ReadRows(NamedTuple):
    """A `Typed` as two arrays. Each time is three columns of numbers, named after the fields of `Stamps`."""

    number_names: tuple[str, ...]
    text_names: tuple[str, ...]
    numbers: Float[np.ndarray, "row number"]
    texts: Shaped[np.ndarray, "row text"]

    @classmethod
    def of(cls, typed: Typed, own: Sequence[str], spellings: Mapping[str, Mapping[str, str]]) -> "ReadRows":
        """Keep the columns that we know, and the user's `own`. `spellings` gives, by column, the one for each id."""
        count = len(typed.rows)
        stamps = typed.visit_stamps
        midnight = typed.stamps[col.DATE].wall if col.DATE in typed.stamps else np.nan
        numbers = {
            _ROW: typed.rows.to_numpy() if typed.rows.dtype.kind == "i" else np.arange(count),
            _FROM_NOON: np.full(count, typed.from_noon),
            _WHEN: np.where(stamps.dated & ~np.isnan(stamps.wall), stamps.wall, midnight + np.nan_to_num(stamps.wall)),
            **typed.numbers,
        }
        for name, each in typed.stamps.items():
            numbers |= {f"{name} {field}": values for field, values in each._asdict().items()}
        texts = {}
        for name, ids in typed.ids.items():
            spelt = [spellings.get(name, {}).get(each, each) for each in ids.categories.tolist()]
            texts[name] = np.array([*spelt, ""], object)[ids.codes]
        for name in [name for name in typed.others if name in (*col.WORDS, *own)]:
            texts[name] = text_of(pd.Series(typed.others[name]))
        return cls(
            (*numbers,), (*texts,), np.stack([*numbers.values()], 1, dtype=float), np.stack([*texts.values()], 1)
        )

    @classmethod
    def join(cls, parts: Sequence["ReadRows"]) -> "ReadRows":
        """Some of them end to end, with every column that any has."""
        layouts = dict.fromkeys((part.number_names, part.text_names) for part in parts)
        number_names, text_names = (tuple(dict.fromkeys(sum(names, ()))) for names in zip(*layouts, strict=True))
        numbers = [_with_columns(part.numbers, part.number_names, number_names, np.nan) for part in parts]
        texts = [_with_columns(part.texts, part.text_names, text_names, "") for part in parts]
        return cls(number_names, text_names, np.concatenate(numbers), np.concatenate(texts))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.numbers)

    @property
    def row_numbers(self) -> np.ndarray:
        """Each row's number in its source."""
        return self.numbers[:, 0].astype(int)

    @property
    def days(self) -> Float[np.ndarray, " row"]:
        """Each row's day on its own clock, counted from 1970."""
        return self.numbers[:, 2] // DAY

    def take(self, index: np.ndarray) -> "ReadRows":
        """A copy of some rows."""
        return ReadRows(self.number_names, self.text_names, self.numbers[index], self.texts[index])

    def text(self, name: str) -> Shaped[np.ndarray, " row"]:
        """A column of strings, which are empty if there is no such column."""
        return self.texts[:, self.text_names.index(name)] if name in self.text_names else np.full(self.size, "", object)

    def said_again(self) -> Bool[np.ndarray, " row"]:
        """Whether a later row is the same in every cell."""
        when = np.nan_to_num(self.numbers[:, 2])
        suspects = np.lexsort([pd.factorize(self.text(col.STOP))[0], when])
        stop = self.text(col.STOP)[suspects]
        tied = (np.diff(when[suspects]) == 0) & (stop[1:] == stop[:-1])
        again = np.zeros(self.size, bool)
        seen = set()
        for row in np.union1d(suspects[1:][tied], suspects[:-1][tied])[::-1].tolist():
            cells = np.nan_to_num(self.numbers[row, 1:], nan=np.inf).tobytes(), *self.texts[row]
            again[row] = cells in seen
            seen.add(cells)
        return again

    def typed(self, name: str, zone: clock.Zone) -> Typed:
        """The inverse of `of`."""
        numbers = dict(zip(self.number_names, self.numbers.T, strict=True))
        texts = dict(zip(self.text_names, self.texts.T, strict=True))
        stamps = {
            each: Stamps(numbers[f"{each} wall"], numbers[f"{each} dated"] != 0, numbers[f"{each} offset"])
            for each in (col.DATE, *col.TIMES)
            if f"{each} wall" in numbers
        }
        ids = {each: _as_ids(values) for each, values in texts.items() if each in col.IDS}
        if col.TRIP in ids and self.size and (ids[col.TRIP].codes < 0).all():
            del ids[col.TRIP]
        return Typed(
            name=name,
            rows=pd.Index(self.row_numbers),
            ids=ids,
            numbers={each: values for each, values in numbers.items() if each in col.NUMBERS},
            stamps=stamps,
            others={each: values for each, values in texts.items() if each not in col.IDS},
            zone=zone,
            from_noon=bool(numbers[_FROM_NOON].any()),
        )


def _with_columns(table: np.ndarray, names: tuple[str, ...], wanted: tuple[str, ...], blank: object) -> np.ndarray:
    if names == wanted:
        return table
    wider = np.full((len(table), len(wanted)), blank, table.dtype)
    wider[:, [wanted.index(name) for name in names]] = table
    return wider


def _as_ids(values: Shaped[np.ndarray, " row"]) -> pd.Categorical:
    codes, distinct = pd.factorize(values)
    names = sorted(set(distinct) - {""})
    code = {name: index for index, name in enumerate(names)}
    return categorical(np.array([code.get(name, -1) for name in distinct], int)[codes], names)
