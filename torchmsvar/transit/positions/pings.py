"""Reading vehicle positions, in any of their forms, into one table of pings."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.records.gtfs import Gtfs, clock_seconds
from torchmsvar.transit.records.gtfs_realtime import realtime_bindings
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells, is_word, read_ids, read_numbers
from torchmsvar.transit.tables.dates import Stamps, read_stamps
from torchmsvar.transit.tables.sources import Source

# Our name for each column, and the plain headers that it goes by once "vehicle.trip." and the like are taken off.
_NAMES = {
    col.VEHICLE: ("vehicleid", "vid", "vehicle", "vehiclelabel", "busid", "deviceid", "entityid"),
    col.PING_TIME: ("eventtimestamp", "vehicletimestamp", "timestamp", "vtime", "time", "datetime", "feedtimestamp"),
    col.LATITUDE: ("latitude", "lat"),
    col.LONGITUDE: ("longitude", "lon", "lng", "long"),
    col.GTFS_TRIP: ("tripidscheduled", "tripid"),
    col.TRIP: ("tripidperformed",),
    col.ROUTE: ("routeid", "rid", "route"),
    col.DIRECTION: ("directionid",),
    col.GTFS_SEQUENCE: ("scheduledstopsequence", "currentstopsequence"),
    "start_time": ("starttime",),
    "current_status": ("currentstatus",),
    "occupancy_percentage": ("occupancypercentage",),
    "passenger_count": ("passengercount", "occupancycount", "departureload", "load"),
}
_NEEDED = (col.VEHICLE, col.PING_TIME, col.LATITUDE, col.LONGITUDE)
_PREFIX = re.compile(
    r"^(entity\.)?(vehicle\.(trip\.|position\.|(?=vehicle\.|current|occupancy|timestamp))|trip\.|position\.)", re.I
)
_IDS = (col.VEHICLE, col.GTFS_TRIP, col.TRIP, col.ROUTE, col.DIRECTION)
_UNITS = {"passenger_count": "passengers", "occupancy_percentage": "% of capacity"}


def ping_columns(headers: Iterable[object], mapping: Mapping[str, str]) -> dict[str, int]:
    """Our name and the position of each header that we know."""
    headers = list(headers)
    given = {col.plain(header): index for index, header in reversed(list(enumerate(headers)))}
    short = {
        col.plain(_PREFIX.sub("", str(header).strip())): index for index, header in reversed(list(enumerate(headers)))
    }
    usual = {ours: short[name] for ours, names in _NAMES.items() for name in reversed(names) if name in short}
    return usual | {
        ours: given[col.plain(theirs)]
        for ours, theirs in mapping.items()
        if ours in _NAMES and col.plain(theirs) in given
    }


def holds_pings(source: Source, settings: DataSettings) -> bool:
    """Whether a source is a message, or a table with places and times."""
    return bool(source.message) or {*_NEEDED[1:]} <= ping_columns(source.table.columns, settings.columns).keys()


def read_pings(
    sources: Sequence[Source], gtfs: Gtfs, settings: DataSettings, faults: Faults, name: str
) -> pd.DataFrame:
    """A row per ping: its ids, `time`, `east`, `north`, `start`, `stopped_at`, `load` and `unit`."""
    tables, refusals, rows = [], [], []
    for source in sources:
        found = ping_columns(source.table.columns, settings.columns)
        try:
            if source.message:
                rows += message_rows(source.message, source.name)
                check_limit("rows", len(rows), name)
            elif lacking := [column for column in _NEEDED if column not in found]:
                headers = ", ".join(str(header)[:40] for header in source.table.columns[:25])
                block = "".join(f'\n{column} = "its name"' for column in lacking)
                raise InputError(
                    f"{source.name} has no column '{lacking[0]}', which positions need. Its columns are: {headers}. "
                    f"Name yours in a settings file:\n\n[data.columns]{block}"
                )
            else:
                tables.append(_typed(source, found, gtfs, settings, faults))
        except InputError as error:
            if not source.optional or (holds_pings(source, settings) and not source.message):
                raise
            faults.add(Kind.OTHER_FILE, 1, source.name)
            refusals.append(error)
    if rows:
        table = pd.DataFrame(rows, columns=MESSAGE_COLUMNS)
        tables.append(_typed(Source(name, table), ping_columns(table.columns, {}), gtfs, settings, faults))
    if not sum(map(len, tables)):
        raise (
            refusals[0]
            if refusals and not tables
            else InputError(f"{name} holds no vehicle positions. Check the files.")
        )
    return join_pings(tables)


def join_pings(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Several tables of pings as one."""
    ids = {
        name: pd.api.types.union_categoricals([table[name] for table in tables], sort_categories=True)
        for name in (*_IDS, "unit")
    }
    return pd.concat([table.drop(columns=list(ids)) for table in tables], ignore_index=True).assign(**ids)


MESSAGE_COLUMNS = [
    *_NEEDED,
    col.GTFS_TRIP,
    col.ROUTE,
    col.DIRECTION,
    "start_time",
    col.GTFS_SEQUENCE,
    "current_status",
    "occupancy_percentage",
]


def message_rows(content: bytes, name: str) -> list[tuple[Any, ...]]:
    """The vehicles of one GTFS-realtime message, as `MESSAGE_COLUMNS`. An unset field is None, not zero."""
    feed = realtime_bindings().FeedMessage()
    from google.protobuf.message import DecodeError

    try:
        feed.ParseFromString(content)
    except DecodeError as error:
        raise InputError(f"{name} is cut short, or is not a GTFS-realtime message. Fetch it again.") from error
    vehicles = [(entity.id, entity.vehicle) for entity in feed.entity if entity.HasField("vehicle")]
    if not feed.HasField("header") or (feed.entity and not vehicles):
        kind = "trip updates" if any(entity.HasField("trip_update") for entity in feed.entity) else "something else"
        raise InputError(
            f"{name} is a feed of {kind}, not of vehicle positions. Give the agency's VehiclePositions feed."
        )

    def stated(message: Any, *fields: str) -> list[Any]:
        return [getattr(message, field) if message.HasField(field) else None for field in fields]

    return [
        (
            each.vehicle.id or each.vehicle.label or entity,
            each.timestamp or feed.header.timestamp or None,
            *stated(each.position, "latitude", "longitude"),
            *stated(each.trip, "trip_id", "route_id", "direction_id", "start_time"),
            *stated(each, "current_stop_sequence", "current_status", "occupancy_percentage"),
        )
        for entity, each in vehicles
    ]


def _typed(source: Source, found: dict[str, int], gtfs: Gtfs, settings: DataSettings, faults: Faults) -> pd.DataFrame:
    name, count = source.name, len(source.table)
    raw, nothing = {ours: source.table.iloc[:, index] for ours, index in found.items()}, np.full(count, np.nan)
    blank = Cells(name, "", source.table.index, np.full(count, -1), [""])
    ids = {column: read_ids(Cells.of(name, raw[column]) if column in raw else blank) for column in _IDS}
    numbers = {
        column: read_numbers(name, raw[column], settings.decimal, faults)
        for column in (*_NEEDED[2:], col.GTFS_SEQUENCE, *_UNITS)
        if column in raw
    }
    latitude, longitude = (numbers[column] for column in _NEEDED[2:])
    on_earth = (abs(latitude) <= 90) & (abs(longitude) <= 180) & ((latitude != 0) | (longitude != 0))
    east, north = gtfs.metres(np.where(on_earth, latitude, np.nan), np.where(on_earth, longitude, np.nan)).T

    stamps = read_stamps(name, {col.PING_TIME: raw[col.PING_TIME]}, col.DATE, settings.date_order, True, faults)[
        col.PING_TIME
    ]
    naive, time = np.flatnonzero(np.isnan(stamps.offset)), stamps.wall - stamps.offset
    time[naive] = clock.place(Stamps(*(part[naive] for part in stamps)), gtfs.zone, naive).seconds
    stopped = is_word(raw["current_status"], "stoppedat", "1", "10") if "current_status" in raw else False
    counted = next((column for column in _UNITS if np.isfinite(numbers.get(column, nothing)).any()), None)
    return pd.DataFrame(
        ids
        | {
            "time": np.where(stamps.dated, time, np.nan),
            "east": east,
            "north": north,
            "start": clock_seconds(Cells.of(name, raw["start_time"])) if "start_time" in raw else nothing,
            "stopped_at": np.where(stopped, numbers.get(col.GTFS_SEQUENCE, nothing), np.nan),
            "load": numbers[counted] if counted else nothing,
            "unit": read_ids(blank._replace(codes=np.zeros(count, int), distinct=[_UNITS.get(counted or "", ""), ""])),
        }
    )
