"""Tables that are cheap to cut, join and compare: numbers in one array, and text as codes in another."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

Text = tuple[Int[np.ndarray, " row"], Sequence[str]]
"""A column, as codes into some words, of which -1 is the empty one."""


@dataclass(slots=True, eq=False)
class Coded:
    """A column that the table lacks reads as NaN, or as empty. Two cells have one code only if they have one word."""

    number_names: tuple[str, ...]
    text_names: tuple[str, ...]
    number_table: Float[np.ndarray, "number row"]
    code_table: Int[np.ndarray, "text row"]
    words: Shaped[np.ndarray, " word"]
    """The first is the empty one."""

    @classmethod
    def of_columns(cls, numbers: Mapping[str, np.ndarray], texts: Mapping[str, Text]) -> Self:
        """There must be some of each kind."""
        known = {"": 0}
        codes = []
        for own, words in texts.values():
            renumbered = [known.setdefault(word, len(known)) for word in words]
            codes.append(np.array([*renumbered, 0], np.int32)[own])
        table = np.array(list(numbers.values()), float)
        return cls(tuple(numbers), tuple(texts), table, np.array(codes), np.array(list(known), object))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Any number of them end to end, with every column that any has."""
        if len(parts) <= 1:
            return (
                parts[0] if parts else cls((), (), np.empty((0, 0)), np.empty((0, 0), np.int32), np.array([""], object))
            )
        sources = {id(part.words): part for part in parts}
        number_names = tuple(dict.fromkeys(name for part in sources.values() for name in part.number_names))
        text_names = tuple(dict.fromkeys(name for part in sources.values() for name in part.text_names))
        numbers = np.concatenate(
            [_with(part.number_table, part.number_names, number_names, np.nan) for part in parts], 1
        )
        codes = np.concatenate([_with(part.code_table, part.text_names, text_names, 0) for part in parts], 1)
        if len(sources) == 1:
            return cls(number_names, text_names, numbers, codes, parts[0].words)

        # Only the words in use are merged, since a few rows may come from a table of a whole network.
        vocabularies = [part.words for part in sources.values()]
        first = dict(zip(sources, np.cumsum([0, *map(len, vocabularies)]).tolist(), strict=False))
        codes += np.repeat([first[id(part.words)] for part in parts], [part.size for part in parts])
        used, which = pd.factorize(np.append(0, codes))
        merged, words = pd.factorize(np.concatenate(vocabularies)[which])
        return cls(number_names, text_names, numbers, merged.astype(np.int32)[used[1:]].reshape(codes.shape), words)

    @classmethod
    def join_slices(cls, slices: Iterable[tuple[Self, slice]]) -> Self:
        """The same for some rows of each. Those that follow on in one table are cut out together."""
        merged: list[tuple[Self, slice]] = []
        for table, rows in slices:
            if merged and merged[-1][0] is table and merged[-1][1].stop == rows.start:
                merged[-1] = table, slice(merged[-1][1].start, rows.stop)
            else:
                merged.append((table, rows))
        return cls.join([table.cut(rows) for table, rows in merged])

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.number_table.shape[1]

    def cut(self, index: np.ndarray | slice) -> Self:
        """Some rows: a view of a slice, and otherwise a copy."""
        if isinstance(index, slice):
            tables = self.number_table[:, index], self.code_table[:, index]
        else:
            index = np.flatnonzero(index) if index.dtype == bool else index
            tables = self.number_table.take(index, axis=1), self.code_table.take(index, axis=1)
        return type(self)(self.number_names, self.text_names, *tables, self.words)

    def has(self, name: str) -> bool:
        """Whether there is such a column."""
        return name in self.number_names or name in self.text_names

    def numbers(self, name: str) -> Float[np.ndarray, " row"]:
        """A view of a column of numbers."""
        if name in self.number_names:
            return self.number_table[self.number_names.index(name)]
        return np.full(self.size, np.nan)

    def codes(self, name: str) -> Int[np.ndarray, " row"]:
        """A view of a column of text, in which zero is empty."""
        if name in self.text_names:
            return self.code_table[self.text_names.index(name)]
        return np.zeros(self.size, np.int32)

    def text(self, name: str) -> Shaped[np.ndarray, " row"]:
        """A copy of it as strings."""
        return self.words[self.codes(name)]

    def with_columns(self, numbers: Mapping[str, np.ndarray], texts: Mapping[str, np.ndarray]) -> Self:
        """A copy with some columns of numbers, and of strings, added or replaced."""
        every = {name: self.text(name) for name in self.text_names} | dict(texts)
        coded = {name: pd.factorize(column) for name, column in every.items()}
        return self.of_columns(dict(zip(self.number_names, self.number_table, strict=True)) | dict(numbers), coded)

    def equals(self, other: "Coded") -> bool:
        """Whether they hold the same rows."""
        if self.size != other.size:
            return False
        numbers = {*self.number_names, *other.number_names}
        texts = {*self.text_names, *other.text_names}
        return all(np.array_equal(self.numbers(name), other.numbers(name), equal_nan=True) for name in numbers) and all(
            np.array_equal(self.text(name), other.text(name)) for name in texts
        )


def _with(table: np.ndarray, names: tuple[str, ...], wanted: tuple[str, ...], blank: float) -> np.ndarray:
    if names == wanted:
        return table
    wider = np.full((len(wanted), table.shape[1]), blank, table.dtype)
    wider[[wanted.index(name) for name in names]] = table
    return wider
