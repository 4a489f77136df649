"""Reading ids and numbers as people and spreadsheets write them. Each distinct cell is read once."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.tables.columns import plain

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "none", "-", "--", "\u2013", "\u2014", "\\n", "?"}
_SURELY_TIDY = r"^([0-9]+|[0-9A-Za-z][ -~]{3,}[!-~])$"  # None of those has five letters.
_FEW_ROWS = 256
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_WHOLE_FLOAT = re.compile(r"(\d+)[.,]0+")
_SCIENTIFIC = re.compile(r"\d[.,](\d+)[eE]\+(\d{1,2})")
_GROUPED_ID = re.compile(r"[1-9]\d{0,2}([,. '\u2019])\d{3}(?:\1\d{3})*")
_NUMBER_LIKE = re.compile(r"\d+[,. '\u2019][\d,. '\u2019eE+]+")
_GROUPED = re.compile(r"-?[1-9]\d{0,2},\d{3}")


class Cells(NamedTuple):
    """A column as its distinct cells. The last of them is the empty one."""

    source: str
    name: str
    rows: pd.Index
    codes: Int[np.ndarray, " row"]
    distinct: list[str]

    @classmethod
    def of(cls, source: str, column: pd.Series) -> "Cells":
        """Reduce a column of any dtype to trimmed text."""
        try:
            codes, distinct = _factorise_text(column) if _is_long_text(column) else _factorise(column.array)
        except (TypeError, NotImplementedError):
            raise InputError(
                f"{source}: column '{column.name}' holds lists or tables. Give one value per cell."
            ) from None
        return cls(source, str(column.name), column.index, codes, [*distinct, ""])

    def describe(self, row: int) -> str:
        """Where a cell is, and what it holds."""
        return f"{self.source} row {self.rows[row]}, column '{self.name}': '{self.distinct[self.codes[row]][:60]}'"

    def refuse(self, bad: Sequence[bool], complaint: str) -> None:
        """Raise for the first row whose cell is bad."""
        if any(bad):
            raise InputError(f"{self.describe(int(np.array(bad)[self.codes].argmax()))} {complaint}")

    def count_unreadable(self, unread: Bool[np.ndarray, " distinct"], expected: str, faults: Faults) -> None:
        """Count cells that could not be read, or refuse the column if they are most of it."""
        written = np.fromiter(map(bool, self.distinct), bool)
        if not (unread & written).any():
            return
        bad = (unread & written)[self.codes]
        if bad.sum() > written[self.codes].sum() / 2:
            self.refuse(list(unread & written), f"is not {expected}. Mend the column, or name another in data.columns.")
        faults.mark(Kind.UNREADABLE, bad, self.describe)


def _factorise(cells: Any) -> tuple[Int[np.ndarray, " row"], list[str]]:
    """For the few rows of a live event, pandas would spend longer setting up than a dict takes."""
    if len(cells) > _FEW_ROWS or cells.dtype.name != "object":
        codes, distinct = cells.factorize()
        return codes, list(map(tidy, distinct.tolist()))
    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells.to_numpy().tolist()], int)
    return codes, list(map(tidy, seen))


def _is_long_text(column: pd.Series) -> bool:
    return (
        len(column) > _FEW_ROWS and isinstance(column.array, pd.arrays.ArrowExtensionArray) and column.dtype.type is str
    )


def _factorise_text(column: pd.Series) -> tuple[Int[np.ndarray, " row"], list[str]]:
    """Arrow finds the few cells that need to be tidied."""
    coded = pa.table({"": pa.array(column.array)})[0].dictionary_encode().combine_chunks()
    distinct = coded.dictionary.to_numpy(zero_copy_only=False).tolist()
    is_tidy = pc.match_substring_regex(coded.dictionary, _SURELY_TIDY).to_numpy(zero_copy_only=False)
    for cell in np.flatnonzero(~is_tidy).tolist():
        distinct[cell] = tidy(distinct[cell])
    return (coded.indices.fill_null(-1) if coded.null_count else coded.indices).to_numpy(), distinct


def tidy(cell: Any) -> str:
    """A cell as text, without padding or a spreadsheet's text markers. Empty if it stands for no value."""
    text = str(cell.total_seconds() if isinstance(cell, datetime.timedelta) else cell)
    if text.isalnum() and text.isascii():
        return "" if text.lower() in _EMPTY else text
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE).replace("\xa0", " ").replace("\u202f", " ")
    text = text.strip()
    if text.startswith(("'", '="')):
        text = text[2:-1] if text[0] == "=" and text[-1] == '"' else text.removeprefix("'")
    return "" if text.lower() in _EMPTY else text


def as_text(column: pd.Series) -> pd.Series:
    """Categories as strings. A missing value stays missing, which it would not in `astype` before pandas 3."""
    names = column.cat.categories.astype("str").array
    return pd.Series(names.take(column.cat.codes.to_numpy(), allow_fill=True), column.index)


def is_word(column: pd.Series, *words: str) -> Bool[np.ndarray, " row"]:
    """Whether each cell is one of some lower-case words, whatever its own case and spacing."""
    cells = Cells.of("The table", column)
    return np.array([plain(cell) in words for cell in cells.distinct])[cells.codes]


@lru_cache(maxsize=2**14)
def id_key(name: str) -> str:
    """What two spellings of one id have in common: 0136 is 136, and 136.0; 1,234 is 1234."""
    name = re.sub(r"\D", "", name) if _GROUPED_ID.fullmatch(name) else name
    name = _WHOLE_FLOAT.sub(r"\1", name) if _WHOLE_FLOAT.fullmatch(name) else name
    return name.lstrip("0") or "0" if name.isdigit() else name


def categorical(codes: Int[np.ndarray, " row"], names: Sequence[str]) -> pd.Categorical:
    """Codes into distinct names, with -1 for none."""
    make = _few_categories if len(names) <= _FEW_ROWS else _categories
    return pd.Categorical.from_codes(codes, dtype=make(tuple(names)), validate=False)


def names_of(ids: pd.Categorical) -> list[str]:
    """Its categories. Their own `tolist` would take them from Arrow one by one."""
    return ids.categories.to_numpy().tolist()


def _categories(names: tuple[str, ...]) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(names, dtype="str"))


# Each live event brings the same few ids again, and making their dtype is most of the cost of reading them.
_few_categories = lru_cache(maxsize=512)(_categories)


def read_ids(cells: Cells) -> pd.Categorical:
    """Ids as text, with leading zeros kept and a float's ".0" and a spreadsheet's thousands commas removed."""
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
    categories = sorted(set(names) - {""})
    code = {name: index for index, name in enumerate(categories)}
    codes = np.array([code.get(name, -1) for name in names])[cells.codes]
    return categorical(codes, categories)


def read_numbers(source: str, column: pd.Series, decimal: str | None, faults: Faults) -> Float[np.ndarray, " row"]:
    """Numbers, with NaN for empty and unreadable cells."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan)
    if decimal != "," and (plain_numbers := cast_text(column, pa.float64())) is not None:
        return plain_numbers
    cells = Cells.of(source, column)
    numbers = parse_numbers(cells, decimal)
    cells.count_unreadable(np.isnan(numbers), "a number", faults)
    return numbers[cells.codes]


def cast_text(column: pd.Series, kind: pa.DataType, least_length: int = 1) -> np.ndarray | None:
    """A shortcut for a long column whose cells may all differ. None unless each is empty, or plainly of that kind."""
    if len(column) <= _FEW_ROWS:
        return None
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    with suppress(pa.ArrowException, UnicodeError, OverflowError):
        text = pa.array(column.cat.categories if is_coded else column, from_pandas=True)
        if not (pa.types.is_string(text.type) or pa.types.is_large_string(text.type)):
            return None
        length = pc.binary_length(text)
        if (pc.min(length).as_py() or 0) < least_length:
            text = pc.if_else(pc.equal(length, 0), None, text)
            if (pc.min(pc.binary_length(text)).as_py() or 0) < least_length:
                return None
        values = text.cast(kind)
        if is_coded:
            codes = column.cat.codes.to_numpy()
            values = values.take(pa.array(codes, mask=codes < 0))
        return values.to_numpy(zero_copy_only=False)
    return None


def is_percentage(column: pd.Series) -> bool:
    """Whether any cell is typed with a per cent sign."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return False
    return any(cell.endswith("%") for cell in Cells.of("The table", column).distinct)


def parse_numbers(cells: Cells, decimal: str | None) -> Float[np.ndarray, " distinct"]:
    """Each distinct cell's number, or NaN. The decimal mark is told from the whole column."""
    if all(cell.isascii() and cell.isdigit() for cell in cells.distinct if cell):
        return np.array([float(cell or "nan") for cell in cells.distinct])
    texts = [re.sub(r"[ '\u2019_]|%$", "", cell).replace("\u2212", "-") for cell in cells.distinct]
    if decimal is None:
        unclear = [bool(_GROUPED.fullmatch(text)) for text in texts]
        clear = [text for text, skip in zip(texts, unclear, strict=True) if not skip]
        comma = any(re.fullmatch(r"[-+]?[\d.]*,\d+", text) for text in clear)
        if not comma and not any(re.fullmatch(r"[-+]?[\d,]*\.\d+", text) for text in clear):
            cells.refuse(unclear, 'may have a decimal or a thousands comma. Set data.decimal to "," or ".".')
        decimal = "," if comma else "."
    else:
        texts = [re.sub(r"\.(?=\d{3}(\D|$))", "", text) if decimal == "," else text for text in texts]
    return np.array([_number(text, decimal) for text in texts])


def _number(text: str, decimal: str) -> float:
    if "," in text:
        text = text.replace(".", "").replace(",", ".") if decimal == "," else re.sub(r",(?=\d{3}(\D|$))", "", text)
    try:
        return float(text)
    except ValueError:
        return np.nan
