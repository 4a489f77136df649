"""One raw table's columns, each read as its type."""

import json
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells, id_key, is_percentage, is_word, read_ids, read_numbers
from torchmsvar.transit.tables.dates import Stamps, read_stamps
from torchmsvar.transit.tables.sources import Source

NEEDED = ((col.STOP,), (col.TIME, col.DEPARTURE), (col.TRIP, col.VEHICLE))


@dataclass(frozen=True)
class Typed:
    """A table's columns, read but not yet related to each other."""

    name: str
    rows: pd.Index
    ids: dict[str, pd.Categorical]
    numbers: dict[str, Float[np.ndarray, " row"]]
    stamps: dict[str, Stamps]
    others: dict[str, Any]
    zone: clock.Zone
    from_noon: bool = False

    def take(self, index: Int[np.ndarray, " kept"]) -> "Typed":
        """Some rows, in the given order."""
        return replace(
            self,
            rows=self.rows[index],
            ids={name: values.take(index) for name, values in self.ids.items()},
            numbers={name: values[index] for name, values in self.numbers.items()},
            stamps={name: Stamps(*(part[index] for part in stamps)) for name, stamps in self.stamps.items()},
            others={name: values.take(index) for name, values in self.others.items()},
        )

    @property
    def visit_stamps(self) -> Stamps:
        """Each row's arrival, or failing that its departure."""
        arrival, departure = ([self.stamps[name] for name in (col.TIME, col.DEPARTURE) if name in self.stamps] * 2)[:2]
        return Stamps(*first_known(arrival.wall, arrival, departure))

    @property
    def order(self) -> Float[np.ndarray, " row"] | None:
        """The first column that numbers every visit, if there is one."""
        columns = (self.numbers[name] for name in col.ORDERS if name in self.numbers)
        return next((column for column in columns if (abs(column) < 1e15).all()), None)

    def describe(self, row: int) -> str:
        """Where a row is."""
        return f"{self.name} row {self.rows[row]}"


def missing_column(
    source: Source, found: Mapping[str, int], needed: Sequence[Sequence[str]] = NEEDED
) -> InputError | None:
    """The error for the first group of `needed` columns of which the table has none."""
    lacking = [choices[0] for choices in needed if not set(choices) & set(found)]
    if not lacking:
        return None
    placed = {col.LATITUDE, col.LONGITUDE} <= set(map(col.plain, source.table.columns))
    if source.message or (placed and needed is NEEDED and col.TIME in lacking):
        return InputError(
            f"{source.name} holds vehicle positions, not stop visits. Give the timetable too, with --gtfs."
        )
    headers = ", ".join(str(header)[:40] for header in source.table.columns[:25])
    if not headers.strip(", "):
        return InputError(f"{source.name} is empty. Give a table of stop visits with a header row.")
    guesses = dict.fromkeys(lacking, "its name") | (
        col.guess_columns(source.table.columns, found) if needed is NEEDED else {}
    )
    block = "\n".join(f"{ours} = {json.dumps(theirs, ensure_ascii=False)}" for ours, theirs in guesses.items())
    return InputError(
        f"{source.name} has no column '{lacking[0]}'. Its columns are: {headers}. Rename them, or check these "
        f"guesses, save them in a settings file, and give that with --config:\n\n[data.columns]\n{block}"
    )


def read_columns(source: Source, found: dict[str, int], settings: DataSettings, faults: Faults) -> Typed:
    """Read each known column as its type. Other columns are carried along as they are."""
    name, table = source.name, source.table
    series = [column for _, column in table.items()]
    ours = {column: series[index] for column, index in found.items()}
    for column, flag in col.IMPUTED.items():
        if column in ours and flag in ours:
            is_filled = is_word(ours[flag], "true", "1", "10")
            faults.mark(Kind.IMPUTED, is_filled, lambda row: f"{name} row {table.index[row]}")
            ours[column] = ours[column].mask(is_filled)
    if col.DATE not in ours and set(col.DATE_PARTS) <= set(ours):
        ours[col.DATE] = _date_of_parts(*(Cells.of(name, ours[part]) for part in col.DATE_PARTS))
    times = {column: ours[column] for column in (col.DATE, *col.TIMES) if column in ours}
    zone = zoneinfo.ZoneInfo(settings.timezone) if settings.timezone else None
    stamps = read_stamps(name, times, col.DATE, settings.date_order, zone is not None, faults)
    numbers = {c: read_numbers(name, ours[c], settings.decimal, faults) for c in col.NUMBERS if c in ours}
    if col.OFFSET not in numbers:
        zones = [times[column].dt.tz for column in times if column != col.DATE and times[column].dtype.kind == "M"]
        zone = zone or next(filter(None, zones), None)
    others = {str(column.name): column.array for index, column in enumerate(series) if index not in found.values()}
    others = {column: values for column, values in others.items() if column.strip() and column not in col.KNOWN}
    others |= {column: ours[column].array for column in ours if column not in col.KNOWN or column in col.WORDS}
    if col.LOAD in ours and col.LOAD_UNIT not in others and is_percentage(ours[col.LOAD]):
        others[col.LOAD_UNIT] = np.full(len(table), col.PERCENT, object)
    ids = {column: read_ids(Cells.of(name, ours[column])) for column in col.IDS if column in ours}
    from_noon = col.TIME in ours and col.plain(ours[col.TIME].name) == col.plain("service_arrival_time")
    return Typed(name, table.index, ids, numbers, stamps, others, zone, from_noon)


def _date_of_parts(year: Cells, month: Cells, day: Cells) -> pd.Series:
    """One date from three columns, spelt so that it is not ambiguous. A month may be a name."""
    parts = [np.array([id_key(text) for text in cells.distinct], object)[cells.codes] for cells in (day, month, year)]
    numbered = all(text.isdigit() for text in set(parts[1]) - {""})
    mark = "." if numbered else " "
    text = (
        parts[2] + "-" + parts[1] + "-" + parts[0]
        if numbered and all(len(each) != 2 for each in set(parts[2]))
        else parts[0] + mark + parts[1] + mark + parts[2]
    )
    return pd.Series(np.where(parts[0] == "", "", text), year.rows, name="year, month and day")


def first_known(test: np.ndarray, first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The arrays of `first` where `test` is a number, and elsewhere those of `second`."""
    return [np.where(np.isnan(test), b, a) for a, b in zip(first, second, strict=True)]
