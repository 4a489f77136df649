"""The files of a GTFS timetable, as typed columns."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.files import PathLike
from torchmsvar.core.settings import DataSettings
from torchmsvar.io.cells import Cells, id_key, read_numbers, read_text
from torchmsvar.io.schema import Column, Schema, Source, read_table
from torchmsvar.io.sources import Download, Opener
from torchmsvar.io.table import Table

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CLOCK = r"^(?P<hours>\d{1,3}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?$"
_NEEDED_FILES = ("agency", "stops", "trips", "stop_times")
GtfsSource = PathLike | Mapping[str, pd.DataFrame] | Download


def read_clock_times(cells: Cells) -> Float[np.ndarray, " row"]:
    """Parse H:MM:SS, with hours that may pass 24, as seconds."""
    text = pa.array([cell if cell.isascii() else "" for cell in cells.distinct], pa.string())
    parts = (pc.utf8_lpad(part, 1, "0") for part in pc.extract_regex(text, _CLOCK).flatten())
    hours, minutes, seconds = (part.cast(pa.float64()).to_numpy(zero_copy_only=False) for part in parts)
    return (3600 * hours + 60 * minutes + seconds)[cells.codes]


def clock_text(seconds: float) -> str:
    """Write seconds of the service day as GTFS does: HH:MM:SS, with hours that may pass 24."""
    minutes, seconds = divmod(int(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def _checked_clock_times(cells: Cells) -> Float[np.ndarray, " row"]:
    seconds = read_clock_times(cells)
    is_unread = np.zeros(len(cells.distinct), bool)
    is_unread[cells.codes[np.isnan(seconds)]] = True
    cells.count_unreadable(is_unread, "a time such as 25:30:00")
    return seconds


def _numbers_up_to(largest: float, cells: Cells) -> Float[np.ndarray, " row"]:
    numbers = read_numbers(cells)
    is_too_large = abs(numbers) > largest
    cells.faults.mark(Kind.UNREADABLE, is_too_large, cells.describe)
    return np.where(is_too_large, np.nan, numbers) if is_too_large.any() else numbers


def _schema(needed: Mapping[str, Column], **optional: Column) -> Schema:
    return Schema({**needed, **optional}, [[name] for name in needed])


_TEXT, _NUMBER, _TIME = Column(read_text), Column(read_numbers), Column(_checked_clock_times)
_LATITUDE, _LONGITUDE = Column(partial(_numbers_up_to, 90)), Column(partial(_numbers_up_to, 360))
_CELLS = Column(lambda cells: cells.distinct and cells)  # Most of a feed's rows are stop times, whose ids stay coded.
_SCHEMAS = {
    "agency": _schema({"agency_timezone": _TEXT}),
    "stops": _schema(
        {"stop_id": _TEXT, "stop_lat": _LATITUDE, "stop_lon": _LONGITUDE}, stop_name=_TEXT, parent_station=_TEXT
    ),
    "routes": _schema({"route_id": _TEXT}, route_short_name=_TEXT, route_long_name=_TEXT),
    "trips": _schema(
        dict.fromkeys(["trip_id", "route_id", "service_id"], _TEXT),
        direction_id=Column(lambda cells: cells.map(id_key)),
        **dict.fromkeys(["shape_id", "block_id", "trip_headsign"], _TEXT),
    ),
    "stop_times": _schema(
        {"trip_id": _CELLS, "stop_id": _CELLS, "stop_sequence": Column(partial(_numbers_up_to, 2**53))},
        **dict.fromkeys(["arrival_time", "departure_time"], _TIME),
        **dict.fromkeys(["timepoint", "pickup_type", "drop_off_type"], _NUMBER),
    ),
    "calendar": _schema({"service_id": _TEXT, **dict.fromkeys([*WEEKDAYS, "start_date", "end_date"], _NUMBER)}),
    "calendar_dates": _schema({"service_id": _TEXT, "date": _NUMBER, "exception_type": _NUMBER}),
    "frequencies": _schema(
        {"trip_id": _TEXT, "start_time": _TIME, "end_time": _TIME, "headway_secs": _NUMBER}, exact_times=_NUMBER
    ),
    "shapes": _schema(
        {"shape_id": _TEXT, "shape_pt_lat": _LATITUDE, "shape_pt_lon": _LONGITUDE, "shape_pt_sequence": _NUMBER}
    ),
}
FILE_NAMES = frozenset(f"{table}.txt" for table in _SCHEMAS)
_SETTINGS = DataSettings(decimal=".")


def read_gtfs_tables(feed: GtfsSource, name: str, faults: Faults) -> dict[str, Table]:
    """Read each GTFS table and column that the package uses. Any that the feed lacks is returned blank."""
    if isinstance(feed, Mapping):
        sources = {Path(key).stem: Source(f"{name}'s {key}", table) for key, table in feed.items()}
    else:
        opener = Opener(_SCHEMAS.values(), _SETTINGS, faults, only=FILE_NAMES)
        opened = opener.open([feed if isinstance(feed, Download) else str(feed)])
        sources = {Path(source.name).stem.lower(): source for source in opened}
    if absent := [table for table in _NEEDED_FILES if table not in sources]:
        raise InputError(
            f"{name} is not a GTFS timetable: it has no {absent[0]}.txt. Give the agency's zip, or its folder."
        )
    return {table: _read(sources.pop(table, Source(name)), schema, faults) for table, schema in _SCHEMAS.items()}


def _read(source: Source, schema: Schema, faults: Faults) -> Table:
    if not len(source.table):
        source = source._replace(table=pd.DataFrame(columns=list(schema.columns)))
    if lacking := schema.lacking(schema.find(source.table.columns, {})):
        raise InputError(f"{source.name} has no column '{lacking[0]}', which GTFS requires. Export the feed again.")
    table = read_table(source, schema, _SETTINGS, faults)
    is_text = {name: column is _TEXT or name == "direction_id" for name, column in schema.columns.items()}
    return Table({name: table.text(name) if is_text[name] else table.numbers(name) for name in is_text}, len(table))
