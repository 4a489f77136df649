"""Reading ids and numbers as people and spreadsheets write them. Each distinct cell is read once."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "none", "-", "--", "\u2013", "\u2014", "\\n", "?"}
_SURELY_TIDY = r"^([0-9]+|[0-9A-Za-z][ -~]{3,}[!-~])$"  # No word in `_EMPTY` has five characters.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_WHOLE_FLOAT = re.compile(r"(\d+)[.,]0+")
_SCIENTIFIC = re.compile(r"\d[.,](\d+)[eE]\+(\d{1,2})")
_GROUPED_ID = re.compile(r"[1-9]\d{0,2}([,. '\u2019])\d{3}(?:\1\d{3})*")
_NUMBER_LIKE = re.compile(r"\d+[,. '\u2019][\d,. '\u2019eE+]+")
_GROUPED = re.compile(r"-?[1-9]\d{0,2},\d{3}")


class Cells:
    """One raw column, with what its parser needs. It is factorised into its distinct cells on first use."""

    def __init__(self, source: str, column: pd.Series, decimal: str | None, faults: Faults) -> None:
        self.source = source
        self.column = column
        self.decimal = decimal
        self.faults = faults

    @property
    def codes(self) -> Int[np.ndarray, " row"]:
        """Each row's position in `distinct`."""
        return self._factorised[0]

    @property
    def distinct(self) -> list[str]:
        """The distinct cells as trimmed text. The last is the empty one."""
        return self._factorised[1]

    def map(self, function: Callable[[str], Any], dtype: type = object) -> np.ndarray:
        """Apply a function to each row's text."""
        return np.fromiter(map(function, self.distinct), dtype, len(self.distinct))[self.codes]

    def describe(self, row: int) -> str:
        """Say where a cell is, and what it holds."""
        where = f"{self.source} row {self.column.index[row]}, column '{self.column.name}'"
        return f"{where}: '{self.distinct[self.codes[row]][:60]}'"

    def refuse(self, bad: Sequence[bool], complaint: str) -> None:
        """Raise `InputError` for the first row whose distinct cell is bad, if there is one."""
        if any(bad):
            raise InputError(f"{self.describe(int(np.array(bad)[self.codes].argmax()))} {complaint}")

    def count_unreadable(self, unread: Bool[np.ndarray, " distinct"], expected: str) -> None:
        """Count the cells that could not be read, or refuse the column if they are most of it."""
        is_filled = np.fromiter(map(bool, self.distinct), bool)
        if not (is_bad := unread & is_filled).any():
            return
        bad_rows = is_bad[self.codes]
        if bad_rows.sum() > is_filled[self.codes].sum() / 2:
            self.refuse(list(is_bad), f"is not {expected}. Mend the column, or name another in data.columns.")
        self.faults.mark(Kind.UNREADABLE, bad_rows, self.describe)

    @cached_property
    def _factorised(self) -> tuple[Int[np.ndarray, " row"], list[str]]:
        try:
            codes, values = self.column.array.factorize()
        except (TypeError, NotImplementedError):
            raise InputError(
                f"{self.source}: column '{self.column.name}' holds lists or tables. Give one value per cell."
            ) from None
        if not (isinstance(values, pd.arrays.ArrowExtensionArray) and values.dtype.type is str):
            return codes, [*map(tidy, values.tolist()), ""]
        # Of a file's many distinct cells, Arrow finds the few that need to be tidied.
        distinct = values.to_numpy().tolist()
        is_tidy = pc.match_substring_regex(pa.array(values), _SURELY_TIDY).to_numpy(zero_copy_only=False)
        for cell in np.flatnonzero(~is_tidy).tolist():
            distinct[cell] = tidy(distinct[cell])
        return codes, [*distinct, ""]


def tidy(cell: Any) -> str:
    """A cell as text, without padding or a spreadsheet's text markers. Empty if it stands for a missing value."""
    text = str(cell.total_seconds() if isinstance(cell, datetime.timedelta) else cell)
    if text.isalnum() and text.isascii():
        return "" if text.lower() in _EMPTY else text
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE).replace("\xa0", " ").replace("\u202f", " ")
    text = text.strip()
    if text.startswith(("'", '="')):
        text = text[2:-1] if text[0] == "=" and text[-1] == '"' else text.removeprefix("'")
    return "" if text.lower() in _EMPTY else text


@lru_cache(maxsize=4096)
def plain(name: object) -> str:
    """Reduce a header or a word to its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


@lru_cache(maxsize=2**14)
def id_key(name: str) -> str:
    """The form of an id that all of its spellings share: 0136 and 136.0 are 136, and 1,234 is 1234."""
    if _GROUPED_ID.fullmatch(name):
        name = re.sub(r"\D", "", name)
    elif whole := _WHOLE_FLOAT.fullmatch(name):
        name = whole[1]
    return (name.lstrip("0") or "0") if name.isdigit() else name


def text_array(texts: Any) -> Any:
    """Make an array of pandas' own text. On pandas 2, `pd.array` would turn a missing value into the word "None"."""
    return pd.Series(texts, dtype="str").array


def categorical(codes: Int[np.ndarray, " row"], names: Sequence[str]) -> pd.Categorical:
    """Make a Categorical of codes into distinct names, with -1 for a missing value."""
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype="str"), validate=False)


def names_of(ids: pd.Categorical) -> list[str]:
    """The categories of a Categorical, as a list. Their own `tolist` would take them from Arrow one by one."""
    return ids.categories.to_numpy().tolist()


def read_text(cells: Cells) -> Shaped[np.ndarray, " row"]:
    """Parse a column as trimmed text."""
    return np.array(cells.distinct, object)[cells.codes]


def read_ids(cells: Cells) -> Shaped[np.ndarray, " row"]:
    """Parse a column as ids, undoing what a spreadsheet does to those that look like numbers."""
    return np.array(_distinct_ids(cells), object)[cells.codes]


def read_coded_ids(cells: Cells) -> pd.Categorical:
    """Parse a column as ids, like `read_ids`, but into a Categorical, which suits tables of millions of rows."""
    names = _distinct_ids(cells)
    categories = sorted(set(names) - {""})
    code = {name: index for index, name in enumerate(categories)}
    return categorical(np.array([code.get(name, -1) for name in names])[cells.codes], categories)


def read_flags(cells: Cells) -> Bool[np.ndarray, " row"]:
    """Parse a column as true or false."""
    return cells.map(lambda cell: cell.lower() in ("true", "1", "1.0"), bool)


def _distinct_ids(cells: Cells) -> list[str]:
    """Each distinct cell as an id. Leading zeros are kept. A float's ".0" and thousands commas are removed."""
    names = list(cells.distinct)
    decimals = all(re.fullmatch(r"(\d+[.,]000)?", cell) for cell in cells.distinct) and len(cells.distinct) > 2
    for number in [number for number, cell in enumerate(names) if _NUMBER_LIKE.fullmatch(cell)]:
        cell = names[number]
        if (grouped := _GROUPED_ID.fullmatch(cell)) and not decimals:
            cell = cell.replace(",", "") if grouped[1] == "," else cell
        elif whole := _WHOLE_FLOAT.fullmatch(cell):
            cell = whole[1]
        elif scientific := _SCIENTIFIC.fullmatch(cell):
            if len(scientific[1]) < int(scientific[2]):
                complaint = "is an id that a spreadsheet has rounded. Export the column again, as text."
                cells.refuse([each == cell for each in cells.distinct], complaint)
            cell = str(int(Decimal(cell.replace(",", "."))))
        names[number] = cell
    return names


def read_numbers(cells: Cells) -> Float[np.ndarray, " row"]:
    """Parse a column as numbers, with NaN for empty and unreadable cells."""
    if pd.api.types.is_numeric_dtype(cells.column.dtype):
        return cells.column.to_numpy(float, na_value=np.nan)
    if cells.decimal != "," and (numbers := cast_text(cells.column, pa.float64())) is not None:
        return numbers
    numbers = parse_numbers(cells)
    cells.count_unreadable(np.isnan(numbers), "a number")
    return numbers[cells.codes]


def cast_text(column: pd.Series, kind: pa.DataType, least_length: int = 1) -> np.ndarray | None:
    """Let Arrow parse a column of text in the usual spelling. Returns None if any cell is spelt otherwise."""
    with suppress(pa.ArrowException, UnicodeError, OverflowError):
        text = pa.array(column.values, from_pandas=True)
        text = text.cast(text.type.value_type) if pa.types.is_dictionary(text.type) else text
        if (pc.min(pc.utf8_length(text)).as_py() or 0) >= least_length:
            return text.cast(kind).to_numpy(zero_copy_only=False)
    return None


def is_percentage(cells: Cells) -> Bool[np.ndarray, " row"]:
    """Say, on every row, whether any cell of a column is typed with a per cent sign."""
    is_text = not pd.api.types.is_numeric_dtype(cells.column.dtype)
    return np.full(len(cells.column), is_text and any(cell.endswith("%") for cell in cells.distinct))


def parse_numbers(cells: Cells) -> Float[np.ndarray, " distinct"]:
    """Each distinct cell's number, or NaN. An unset decimal mark is inferred from the whole column."""
    if all(cell.isascii() and cell.isdigit() for cell in cells.distinct if cell):
        return np.array([float(cell or "nan") for cell in cells.distinct])
    texts = [re.sub(r"[ '\u2019_]|%$", "", cell).replace("\u2212", "-") for cell in cells.distinct]
    if (decimal := cells.decimal) is None:
        unclear = [bool(_GROUPED.fullmatch(text)) for text in texts]
        clear = [text for text, skip in zip(texts, unclear, strict=True) if not skip]
        comma = any(re.fullmatch(r"[-+]?[\d.]*,\d+", text) for text in clear)
        if not comma and not any(re.fullmatch(r"[-+]?[\d,]*\.\d+", text) for text in clear):
            cells.refuse(unclear, 'may have a decimal or a thousands comma. Set data.decimal to "," or ".".')
        decimal = "," if comma else "."
    elif decimal == ",":
        texts = [re.sub(r"\.(?=\d{3}(\D|$))", "", text) for text in texts]
    return np.array([_number(text, decimal) for text in texts])


def _number(text: str, decimal: str) -> float:
    if "," in text:
        text = text.replace(".", "").replace(",", ".") if decimal == "," else re.sub(r",(?=\d{3}(\D|$))", "", text)
    try:
        return float(text)
    except ValueError:
        return np.nan
