"""Parsing dates and times as they are written. Time zones are applied in `clock`."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import dateutil.parser
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Shaped

from torchmsvar.core.faults import Kind
from torchmsvar.io.cells import Cells, cast_text, tidy
from torchmsvar.io.table import Table, map_distinct

DAY = 86_400.0
_EPOCH = datetime.date(1970, 1, 1)
_SPREADSHEET_EPOCH = 25_569  # 1970-01-01 as a spreadsheet's day number.
_FIRST_CELLS = 20
_SHORTEST_ISO = len("2025-01-26 17:30")
_YEARS = range(1971, 2200)
_TIME = (
    r"(?i)^(?P<date>.*?)[T ,_]*(?P<hour>\d{1,2})[:h](?P<minute>\d{2})(?::(?P<second>\d{2}(?:[.,]\d+)?))?"
    r" *(?:(?P<half>[ap])\.? ?m\.?)? *(?P<zone>Z|UTC|GMT)?(?P<offset>[+-]\d{1,2}(?::?\d{2})?)?$"
)
_PLACEHOLDER = re.compile(r"\b(0001|1899|190[04]|1970)\b")  # The dates that programs give a bare time of day.
_COMPACT = r"^(\d{8})[T ]?(\d{2})(\d{2})(\d{2})(\D.*)?$"
_DOTTED = r"^(.+[ T]|)(\d{1,2})\.(\d{2})\.(\d{2})$"
_YEAR_FIRST = re.compile(r"(\d{4})\D{0,2}(\d{1,2})\D{0,2}(\d{1,2})(?:\.0+|\D)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/. ]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\.?")


class Stamps(NamedTuple):
    """Times as they were written, before any time zone is applied. A table holds them as one column of pairs."""

    wall: Float[np.ndarray, " row"]
    """Seconds on the wall clock since 1970, or since midnight where there is no date."""
    offset: Float[np.ndarray, " row"]
    """Seconds ahead of UTC, or NaN."""

    @classmethod
    def of(cls, table: Table, name: str) -> "Stamps":
        """Return a table's column of times, which is all missing if the table lacks it."""
        return cls(*(table[name].T if name in table else np.full((2, len(table)), np.nan)))

    @property
    def column(self) -> Float[np.ndarray, "row 2"]:
        """The times as the one column of pairs that a `Table` holds."""
        return np.stack(self, axis=1)

    @property
    def dated(self) -> Bool[np.ndarray, " row"]:
        """Whether each time has a date."""
        return self.wall > 365 * DAY

    @property
    def instant(self) -> Float[np.ndarray, " row"]:
        """Each time in UTC if it has an offset, and otherwise on its wall clock."""
        return self.wall - np.nan_to_num(self.offset)


class _Parts(NamedTuple):
    """A column's distinct cells, each split into the text of its date, its time of day and its UTC offset."""

    cells: Cells
    dates: Shaped[np.ndarray, " distinct"]
    seconds: Float[np.ndarray, " distinct"]
    offset: Float[np.ndarray, " distinct"]


def read_stamps(columns: Mapping[str, Cells], date_column: str, order: str | None, zoned: bool) -> dict[str, Stamps]:
    """Parse a table's date and time columns together, since one may settle whether day or month comes first."""
    stamps = {}
    parts = {}
    for name, cells in columns.items():
        is_date = name == date_column
        if cells.column.dtype.kind == "M":
            stamps[name] = _from_datetimes(cells.column, is_date)
        elif parsed := _from_usual_spelling(cells.column, is_date, zoned):
            stamps[name] = parsed
        else:
            parts[name] = _split(cells, is_date, zoned)
    day_first = order == "day-first" if order or not parts else _day_comes_first(list(parts.values()), stamps.values())
    for name, (cells, dates, seconds, offset) in parts.items():
        is_date = name == date_column
        is_placeholder = map_distinct(_PLACEHOLDER.search, dates, bool) & (not is_date)
        cells.faults.mark(Kind.WRONG_DATE, is_placeholder[cells.codes], cells.describe)
        days = map_distinct(partial(_day, day_first=day_first), dates, float)
        wall = np.where(is_placeholder | (dates == ""), 0, days) * DAY + seconds
        expected = "a date such as 2025-01-26" if is_date else "a time such as 2025-01-26 17:30:00"
        cells.count_unreadable(np.isnan(wall), expected)
        stamps[name] = Stamps(wall[cells.codes], offset[cells.codes])
    return stamps


def to_seconds(times: pd.Series | pd.DatetimeIndex) -> Float[np.ndarray, " row"]:
    """Seconds since 1970: in UTC if the times have a zone, and on the wall clock if not."""
    return (times.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def day_of(seconds: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    """Each time's whole days since 1970. On floats, `//` is slower."""
    return np.floor(seconds / DAY)


def _from_datetimes(column: pd.Series, is_date: bool) -> Stamps:
    instant = to_seconds(column)
    wall = instant if column.dt.tz is None else to_seconds(column.dt.tz_localize(None))
    offset = np.full(len(column), np.nan) if column.dt.tz is None else (wall - instant).round()
    bare = (wall <= 365 * DAY) & (not is_date)
    time_of_day = wall - DAY * day_of(wall)
    wall = np.where(bare, time_of_day, np.where((wall > 365 * DAY) & (wall < 230 * 365 * DAY), wall, np.nan))
    return Stamps(wall, np.where(bare, np.nan, offset))


def _from_usual_spelling(column: pd.Series, is_date: bool, zoned: bool) -> Stamps | None:
    """Let Arrow parse ISO 8601 and, where the zone is known, seconds or milliseconds since 1970."""
    offset = 0.0
    if pd.api.types.is_numeric_dtype(column.dtype):
        wall = column.to_numpy(float, na_value=np.nan) if zoned and not is_date else None
    elif (times := cast_text(column, pa.timestamp("us"), 1 if is_date else _SHORTEST_ISO)) is not None:
        wall, offset = (times - np.datetime64(0, "us")) / np.timedelta64(1, "s"), np.nan
    elif is_date or not zoned:
        return None
    elif (times := cast_text(column, pa.timestamp("us", "UTC"), _SHORTEST_ISO)) is not None:
        wall = (times - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    else:
        wall = cast_text(column, pa.float64())
    if wall is None:
        return None
    wall = np.where(wall > 1e11, wall / 1e3, wall) if offset == 0 else wall
    is_plausible = not ((wall < 1e9) | (wall > 4e9)).any()  # The years 2001 to 2096.
    return Stamps(wall, np.full(len(wall), offset)) if is_plausible else None


def _split(cells: Cells, is_date: bool, zoned: bool) -> _Parts:
    """Separate each cell's date text from its clock time and offset."""
    text = pa.array([cell.encode(errors="replace") for cell in cells.distinct], pa.string())
    text = pc.replace_substring_regex(text, _COMPACT, r"\1 \2:\3:\4\5")
    if not is_date:
        text = pc.replace_substring_regex(text, _DOTTED, r"\1\2:\3:\4")
    found = pc.extract_regex(text, _TIME)
    date, hour, minute, second, half, zone, shift = found.flatten()
    hours, minutes, seconds = _floats(hour), _floats(minute), np.nan_to_num(_floats(second))
    half = pc.utf8_lower(half).to_numpy(zero_copy_only=False)
    hours = np.where(half == "a", hours % 12, np.where(half == "p", hours % 12 + 12, hours))
    seconds = np.where((hours < 48) & (minutes < 60) & (seconds < 61), 3600 * hours + 60 * minutes + seconds, np.nan)
    zones = pc.binary_join_element_wise(zone, shift, "").fill_null("").dictionary_encode()
    offset = np.array([_offset(each) for each in zones.dictionary.to_pylist()])[zones.indices.to_numpy()]

    date = (pc.coalesce(date, text) if is_date else date.fill_null("")).dictionary_encode()
    dates = date.dictionary.to_numpy(zero_copy_only=False)[date.indices.to_numpy()]
    if is_date:
        return _Parts(cells, dates, np.where(dates != "", 0.0, np.nan), offset)

    number = _floats(text)
    if np.isfinite(number).any():
        epoch = number > 1e8
        if not zoned:
            cells.refuse(list(epoch), "counts from 1970, in no local clock. Give the agency's zone with --timezone.")
        fractional = (number[np.isfinite(number)] % 1 != 0).mean() > 0.5
        in_days = fractional and np.nanmax(number) - np.nanmin(number) < 3660
        number = number / np.select([number > 1e17, number > 1e14, number > 1e11], [1e9, 1e6, 1e3], 1)  # ns, us, ms.
        if in_days and not epoch.any():
            number = (np.where(number > 2, number - _SPREADSHEET_EPOCH, number) * DAY).round(2)
        is_plausible = (number < 2 * DAY) | ((number > 365 * DAY) & (number < 230 * 365 * DAY))
        seconds = np.where(is_plausible, number, seconds)
        offset = np.where(epoch, 0.0, offset)
    return _Parts(cells, dates, seconds, offset)


def _floats(text: pa.Array) -> Float[np.ndarray, " distinct"]:
    numeric = pc.if_else(pc.match_substring_regex(text, r"^\d{1,30}([.,]\d*)?$"), text, None)
    return pc.replace_substring(numeric, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)


def _offset(text: str) -> float:
    found = re.search(r"([+-])(\d{1,2}?)(?::?(\d{2}))?$", text)
    if found is None:
        return 0.0 if text else np.nan
    seconds = 3600.0 * int(found[2]) + 60 * int(found[3] or 0)
    sign = -1 if found[1] == "-" else 1
    return sign * seconds if seconds <= 18 * 3600 else np.nan


def _day(text: str, day_first: bool) -> float:
    """Parse a date as days since 1970, or NaN."""
    try:
        if re.fullmatch(r"\d{5}([.,]0+)?", text):
            date = _EPOCH + datetime.timedelta(int(text[:5]) - _SPREADSHEET_EPOCH)
        elif found := _YEAR_LAST.fullmatch(text):
            day, month = (found[1], found[3]) if day_first else (found[3], found[1])
            century = 2000 if len(found[4]) == 2 else 0
            date = datetime.date(century + int(found[4]), int(month), int(day))
        elif found := _YEAR_FIRST.fullmatch(text):
            date = datetime.date(*map(int, found.groups()))
        elif re.search(r"[A-Za-z]{3}", text) and len(re.findall(r"\d+", text)) == 2 and len(text) < 40:
            date = dateutil.parser.parse(text, default=datetime.datetime(1, 1, 1), dayfirst=True, ignoretz=True).date()
        else:
            return np.nan
    except (ValueError, OverflowError):
        return np.nan
    return float((date - _EPOCH).days) if date.year in _YEARS else np.nan


def has_year_last(column: pd.Series) -> bool:
    """Whether a column's dates are like 03/04/2024, so that it may take all of them to tell the day from the month."""
    return any(_YEAR_LAST.match(tidy(cell)) for cell in column.iloc[:_FIRST_CELLS])


def _day_comes_first(parts: Sequence[_Parts], typed: Iterable[Stamps]) -> bool:
    """Whether 03/04/2024 has the day first, going by the table's other dates. Raises `InputError` rather than guess."""
    texts = {text for part in parts for text in part.dates}
    unclear = [text for text in texts if _YEAR_LAST.fullmatch(text)]
    readings = np.array([[_day(text, day_first) for text in unclear] for day_first in (True, False)])
    if np.array_equal(readings[0], readings[1], equal_nan=True):
        return True
    clear = [_day(text, True) for text in texts.difference(unclear)]
    sure = np.concatenate([clear, *(np.unique(day_of(stamps.wall)) for stamps in typed)])
    for score in (np.isfinite(readings).sum(1), np.isin(readings, sure).sum(1)):
        if score[0] != score[1]:
            return bool(score[0] > score[1])
    if not all("." in text for text in unclear):  # Dates with dots always put the day first.
        either = {text for text, *days in zip(unclear, *readings, strict=True) if days[0] != days[1]}
        for cells, dates, *_ in parts:
            cells.refuse(
                [text in either for text in dates],
                "may have the day or the month first. Give --date-order day-first or month-first (data.date_order).",
            )
    return True
