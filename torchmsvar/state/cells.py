"""Rows of stop visits whose cells have been read, in a form that is cheap to keep, cut and join."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from torchmsvar.transit.records.typed import Typed
from torchmsvar.transit.runs.arrays import coded
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import categorical, names_of
from torchmsvar.transit.tables.coded import Coded, Text
from torchmsvar.transit.tables.dates import Stamps, day_of

_ROW, _FROM_NOON, _WHEN = "row number", "from noon", "when"
_MIXER = 1_000_003  # A prime, as in Python's hash of a tuple. Rows whose keys agree are then compared in full.


class ReadRows(Coded):
    """A `Typed` as two arrays. Each time is three columns of numbers, named after the fields of `Stamps`."""

    __slots__ = ()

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
        texts: dict[str, Text] = {}
        for name, ids in typed.ids.items():
            spelling = spellings.get(name, {})
            texts[name] = ids.codes, [spelling.get(each, each) for each in names_of(ids)]
        texts |= {name: coded(name, cells) for name, cells in typed.others.items() if name in (*col.WORDS, *own)}
        return cls.of_columns(numbers, texts)

    @property
    def row_numbers(self) -> np.ndarray:
        """Each row's number in its source."""
        return self.numbers(_ROW).astype(int)

    @property
    def days(self) -> Float[np.ndarray, " row"]:
        """Each row's day on its own clock, counted from 1970."""
        return day_of(self.numbers(_WHEN))

    def said_again(self) -> Bool[np.ndarray, " row"]:
        """Whether a later row is the same in every cell."""
        key = np.nan_to_num(self.numbers(_WHEN)).view(np.int64)
        for codes in self.code_table:
            key = key * _MIXER + codes
        ranked = np.sort(key)
        again = np.zeros(self.size, bool)
        seen = set()
        for row in np.flatnonzero(np.isin(key, ranked[1:][ranked[1:] == ranked[:-1]]))[::-1].tolist():
            cells = np.nan_to_num(self.number_table[1:, row], nan=np.inf).tobytes(), self.code_table[:, row].tobytes()
            again[row] = cells in seen
            seen.add(cells)
        return again

    def typed(self, name: str, zone: clock.Zone) -> Typed:
        """The inverse of `of`."""
        numbers = dict(zip(self.number_names, self.number_table, strict=True))
        stamps = {
            each: Stamps(numbers[f"{each} wall"], numbers[f"{each} dated"] != 0, numbers[f"{each} offset"])
            for each in (col.DATE, *col.TIMES)
            if f"{each} wall" in numbers
        }
        ids = {each: self._as_ids(each) for each in self.text_names if each in col.IDS}
        if col.TRIP in ids and self.size and (ids[col.TRIP].codes < 0).all():
            del ids[col.TRIP]
        return Typed(
            name=name,
            rows=pd.Index(self.row_numbers),
            ids=ids,
            numbers={each: values for each, values in numbers.items() if each in col.NUMBERS},
            stamps=stamps,
            others={each: self.text(each) for each in self.text_names if each not in col.IDS},
            zone=zone,
            from_noon=bool(numbers[_FROM_NOON].any()),
        )

    def _as_ids(self, name: str) -> pd.Categorical:
        codes = self.codes(name)
        used = 1 + np.flatnonzero(np.bincount(codes)[1:])
        used = used[self.words[used].argsort()]
        renumbered = np.full(len(self.words), -1)
        renumbered[used] = np.arange(len(used))
        return categorical(renumbered[codes], self.words[used].tolist())
