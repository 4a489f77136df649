"""The files of a GTFS timetable, as typed columns."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Shaped

from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables.cells import Cells, id_key, read_numbers
from torchmsvar.transit.tables.sources import Download, Source, open_sources
from torchmsvar.transit.tables.threads import read_each

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_TIMES = ("arrival_time", "departure_time", "start_time", "end_time")
_NUMBERS = (
    "stop_lat",
    "stop_lon",
    "stop_sequence",
    "timepoint",
    "shape_pt_lat",
    "shape_pt_lon",
    "shape_pt_sequence",
    "headway_secs",
    "exact_times",
    "start_date",
    "end_date",
    "date",
    "exception_type",
    *WEEKDAYS,
)
_LARGEST = {"stop_lat": 90, "stop_lon": 360, "shape_pt_lat": 90, "shape_pt_lon": 360, "stop_sequence": 2**53}
_COLUMNS = {  # Those that are needed, and those that are used if there.
    "agency": (["agency_timezone"], []),
    "stops": (["stop_id", "stop_lat", "stop_lon"], ["stop_name", "parent_station"]),
    "routes": (["route_id"], ["route_short_name", "route_long_name"]),
    "trips": (["trip_id", "route_id", "service_id"], ["direction_id", "shape_id", "block_id", "trip_headsign"]),
    "stop_times": (["trip_id", "stop_id", "stop_sequence"], ["arrival_time", "departure_time", "timepoint"]),
    "calendar": (["service_id", *WEEKDAYS, "start_date", "end_date"], []),
    "calendar_dates": (["service_id", "date", "exception_type"], []),
    "frequencies": (["trip_id", "start_time", "end_time", "headway_secs"], ["exact_times"]),
    "shapes": (["shape_id", "shape_pt_lat", "shape_pt_lon", "shape_pt_sequence"], []),
}
FILE_NAMES = frozenset(f"{table}.txt" for table in _COLUMNS)
_NEEDED_FILES = ("agency", "stops", "trips", "stop_times")
_CLOCK = r"^(?P<hours>\d{1,3}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?$"

Feed = PathLike | Mapping[str, pd.DataFrame] | Download
Table = dict[str, Any]
"""Columns as arrays. The ids in stop_times.txt, which has most of a feed's rows, are still `Cells`."""


def clock_seconds(cells: Cells) -> Float[np.ndarray, " row"]:
    """H:MM:SS, with hours that may pass 24, or NaN."""
    text = pa.array([cell if cell.isascii() else "" for cell in cells.distinct], pa.string())
    parts = (pc.utf8_lpad(part, 1, "0") for part in pc.extract_regex(text, _CLOCK).flatten())
    hours, minutes, seconds = (part.cast(pa.float64()).to_numpy(zero_copy_only=False) for part in parts)
    return (3600 * hours + 60 * minutes + seconds)[cells.codes]


def clock_text(seconds: float) -> str:
    """A time of day as GTFS writes it."""
    minutes, seconds = divmod(int(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def read_tables(feed: Feed, name: str, faults: Faults) -> dict[str, Table]:
    """Every table that is used, with every column that is. Those that the feed lacks are blank."""
    if isinstance(feed, Mapping):
        sources = {Path(key).stem: Source(f"{name}'s {key}", table) for key, table in feed.items()}
    else:
        opened = open_sources([feed if isinstance(feed, Download) else str(feed)], DataSettings(), faults, FILE_NAMES)
        sources = {Path(source.name).stem.lower(): source for source in opened}
    if absent := [table for table in _NEEDED_FILES if table not in sources]:
        raise InputError(
            f"{name} is not a GTFS timetable: it has no {absent[0]}.txt. Give the agency's zip, or its folder."
        )
    return {table: _read_table(sources.pop(table, Source(name, pd.DataFrame())), table, faults) for table in _COLUMNS}


def _read_table(source: Source, table: str, faults: Faults) -> Table:
    needed, optional = _COLUMNS[table]
    rows = len(source.table)
    raw = {str(header).strip(): column for header, column in source.table.items()}
    if rows and (lacking := [column for column in needed if column not in raw]):
        raise InputError(f"{source.name} has no column '{lacking[0]}', which GTFS requires. Export the feed again.")
    given = {name: raw[name].rename(name) for name in needed + optional if name in raw}
    texts = [name for name in given if name not in _NUMBERS]
    cells = read_each(lambda name, _: Cells.of(source.name, given[name]), texts, rows, faults)

    columns: Table = {}
    for name in needed + optional:
        if name not in given:
            columns[name] = np.broadcast_to(np.nan, rows) if name in _NUMBERS + _TIMES else np.full(rows, "", object)
        elif name in _NUMBERS:
            columns[name] = _numbers(source.name, given[name], faults)
        elif name in _TIMES:
            columns[name] = _seconds(cells[name], faults)
        else:
            columns[name] = cells[name] if table == "stop_times" else _text(cells[name])
    return columns


def _numbers(source: str, column: pd.Series, faults: Faults) -> Float[np.ndarray, " row"]:
    """A column's numbers. A coordinate off the globe, or a stop_sequence too large to hold exactly, is unreadable."""
    numbers = read_numbers(source, column, ".", faults)
    is_too_large = abs(numbers) > _LARGEST.get(str(column.name), np.inf)
    faults.mark(Kind.UNREADABLE, is_too_large, lambda row: Cells.of(source, column).describe(row))
    return np.where(is_too_large, np.nan, numbers) if is_too_large.any() else numbers


def _seconds(cells: Cells, faults: Faults) -> Float[np.ndarray, " row"]:
    seconds = clock_seconds(cells._replace(codes=np.arange(len(cells.distinct))))
    cells.count_unreadable(np.isnan(seconds), "a time such as 25:30:00", faults)
    return seconds.take(cells.codes)


def _text(cells: Cells) -> Shaped[np.ndarray, " row"]:
    distinct = list(map(id_key, cells.distinct)) if cells.name == "direction_id" else cells.distinct
    return np.array(distinct, object)[cells.codes]
