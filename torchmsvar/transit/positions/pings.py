"""Reading vehicle positions, in any of their forms, into one table of pings."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.gtfs_realtime import OCCUPANCY, parse_message
from torchmsvar.transit.records.visits import as_plain_text
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells, categorical, is_percentage, is_word, read_ids, read_numbers
from torchmsvar.transit.tables.dates import has_year_last
from torchmsvar.transit.tables.sources import Source
from torchmsvar.transit.tables.threads import read_each
from torchmsvar.transit.timetable.files import clock_seconds, clock_text
from torchmsvar.transit.timetable.gtfs import Gtfs

# Our name for each column, and the plain headers that it goes by once "vehicle.trip." and the like are taken off.
_NAMES = {
    col.VEHICLE: ("vehicleid", "vid", "vehicle", "vehiclelabel", "busid", "deviceid", "entityid"),
    col.VEHICLE_LABEL: ("vehiclelabel",),
    col.PING_TIME: ("eventtimestamp", "vehicletimestamp", "timestamp", "vtime", "time", "datetime", "feedtimestamp"),
    col.LATITUDE: ("latitude", "lat"),
    col.LONGITUDE: ("longitude", "lon", "lng", "long"),
    col.GTFS_TRIP: ("tripidscheduled", "tripid"),
    col.TRIP: ("tripidperformed",),
    col.ROUTE: ("routeid", "rid", "route"),
    col.DIRECTION: ("directionid",),
    col.GTFS_SEQUENCE: ("scheduledstopsequence", "currentstopsequence"),
    col.RELATION: ("tripschedulerelationship", "schedulerelationship"),
    "start_time": ("starttime",),
    "current_status": ("currentstatus",),
    "occupancy_percentage": ("occupancypercentage",),
    "occupancy_status": ("occupancystatus",),
    "passenger_count": ("passengercount", "occupancycount", "departureload", "load"),
}
_NEEDED = (col.VEHICLE, col.PING_TIME, col.LATITUDE, col.LONGITUDE)
_PREFIX = re.compile(
    r"^(entity\.)?(vehicle\.(trip\.|position\.|(?=vehicle\.|current|occupancy|timestamp))|trip\.|position\.)", re.I
)
_IDS = (col.VEHICLE, col.GTFS_TRIP, col.TRIP, col.ROUTE, col.DIRECTION, col.RELATION)
_FAR_METRES = 2000.0
_MESSAGE_ROWS_AT_ONCE = 200_000

UNITS = {"passenger_count": col.PASSENGERS, "occupancy_percentage": col.PERCENT, "occupancy_status": col.LEVELS}
"""The columns that tell the load, the best first."""
STATED_IDS = (*_IDS, col.VEHICLE_LABEL)
STATED_NUMBERS = ("time", col.LATITUDE, col.LONGITUDE, "start", "stopped_at", *UNITS)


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


def can_be_read_in_parts(source: Source, settings: DataSettings) -> bool:
    """Whether a source holds pings of which each can be read without the others."""
    if source.message:
        return True
    found = ping_columns(source.table.columns, settings.columns)
    return {*_NEEDED} <= found.keys() and bool(
        settings.date_order or not has_year_last(source.table.iloc[:, found[col.PING_TIME]])
    )


def read_pings(
    sources: Iterable[Source], gtfs: Gtfs, settings: DataSettings, faults: Faults, name: str
) -> Iterator[pd.DataFrame]:
    """Tables with a row per ping: its ids, `time`, `east`, `north`, `start`, `stopped_at`, and the `UNITS`."""
    refusal = None
    counts = []
    rows: list[tuple[Any, ...]] = []

    def of_messages() -> pd.DataFrame:
        table = pd.DataFrame(rows, columns=MESSAGE_COLUMNS)
        counts.append(len(rows))
        rows.clear()
        return on_map(stated_pings(Source(name, table), gtfs.zone, settings.with_our_names, faults), gtfs)

    for source in sources:
        try:
            if source.message:
                rows += message_rows(source.message, source.name)
            else:
                stated = stated_pings(source, gtfs.zone, settings, faults)
                counts.append(len(stated))
                yield on_map(stated, gtfs)
        except InputError as error:
            if not source.optional or (holds_pings(source, settings) and not source.message):
                raise
            faults.add(Kind.OTHER_FILE, 1, source.name)
            refusal = refusal or error
        if len(rows) >= _MESSAGE_ROWS_AT_ONCE:
            yield of_messages()
    if rows:
        yield of_messages()
    if not any(counts):
        raise refusal if refusal and not counts else InputError(f"{name} holds no vehicle positions. Check the files.")


def join_pings(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table or more, as one."""
    if len(tables) == 1:
        return tables[0]
    ids = {name: union_categoricals([table[name] for table in tables], sort_categories=True) for name in _IDS}
    others = {name: np.concatenate([table[name] for table in tables]) for name in tables[0] if name not in ids}
    return pd.DataFrame(ids | others, copy=False)


MESSAGE_COLUMNS = [
    *_NEEDED,
    col.VEHICLE_LABEL,
    col.GTFS_TRIP,
    col.ROUTE,
    col.DIRECTION,
    "start_time",
    col.RELATION,
    col.GTFS_SEQUENCE,
    "current_status",
    "occupancy_percentage",
    "occupancy_status",
]


def message_rows(content: bytes, name: str) -> list[tuple[Any, ...]]:
    """The vehicles of one GTFS-realtime message, as `MESSAGE_COLUMNS`. An unset field is None, not zero."""
    feed = parse_message(content, name)
    vehicles = [(entity.id, entity.vehicle) for entity in feed.entity if entity.HasField("vehicle")]
    if not feed.HasField("header") or (feed.entity and not vehicles):
        kind = "trip updates" if any(entity.HasField("trip_update") for entity in feed.entity) else "something else"
        raise InputError(
            f"{name} is a feed of {kind}, not of vehicle positions. Give the agency's VehiclePositions feed."
        )

    def stated(message: Any, *fields: str) -> list[Any]:
        return [_decoded(getattr(message, field)) if message.HasField(field) else None for field in fields]

    return [
        (
            _decoded(each.vehicle.id or each.vehicle.label or entity),
            each.timestamp or feed.header.timestamp or None,
            *stated(each.position, "latitude", "longitude"),
            *stated(each.vehicle, "label"),
            *stated(each.trip, "trip_id", "route_id", "direction_id", "start_time", "schedule_relationship"),
            *stated(each, "current_stop_sequence", "current_status", "occupancy_percentage", "occupancy_status"),
        )
        for entity, each in vehicles
    ]


def _decoded(value: Any) -> Any:
    """The bindings give text that is not UTF-8 as bytes. It is most often Latin-1, in which any bytes can be read."""
    return value.decode("latin-1") if isinstance(value, bytes) else value


def stated_pings(source: Source, zone: clock.Zone, settings: DataSettings, faults: Faults) -> pd.DataFrame:
    """A table's pings, in terms that hold under any timetable. The columns are `STATED_IDS` and `STATED_NUMBERS`."""
    name, table = source.name, source.table
    found = ping_columns(table.columns, settings.columns)
    if lacking := [column for column in _NEEDED if column not in found]:
        headers = ", ".join(str(header)[:40] for header in table.columns[:25])
        block = "".join(f'\n{column} = "its name"' for column in lacking)
        raise InputError(
            f"{name} has no column '{lacking[0]}', which positions need. Its columns are: {headers}. "
            f"Name yours in a settings file:\n\n[data.columns]{block}"
        )
    raw = {ours: table.iloc[:, index] for ours, index in found.items()}
    if "passenger_count" in raw and is_percentage(raw["passenger_count"]):
        raw["occupancy_percentage"] = raw.pop("passenger_count")
    if "current_status" not in raw:
        raw.pop(col.GTFS_SEQUENCE, None)
    from_text = {**dict.fromkeys(_IDS, read_ids), "start_time": clock_seconds, "occupancy_status": _levels}
    from_text[col.VEHICLE_LABEL] = _labels

    def read(column: str, faults: Faults) -> Any:
        if column == col.PING_TIME:
            return clock.read_times(name, raw[column], zone, settings.date_order, faults)
        if column == "current_status":
            return is_word(raw[column], "stoppedat", "1", "10")
        if column in from_text:
            return from_text[column](Cells.of(name, raw[column]))
        return read_numbers(name, raw[column], settings.decimal, faults)

    given = read_each(read, [column for column in _NAMES if column in raw], len(table), faults)
    unknown = np.full(len(table), np.nan, np.float32)
    no_ids = categorical(np.full(len(table), -1, np.int8), [])
    latitude, longitude = given[col.LATITUDE], given[col.LONGITUDE]
    on_earth = (abs(latitude) <= 90) & (abs(longitude) <= 180) & ((latitude != 0) | (longitude != 0))
    latitude, longitude = (np.where(on_earth, degrees, np.nan) for degrees in (latitude, longitude))
    wide = {"time": given[col.PING_TIME], col.LATITUDE: latitude, col.LONGITUDE: longitude}
    columns = {
        "start": given.get("start_time", unknown),
        "stopped_at": np.where(given.get("current_status", False), given.get(col.GTFS_SEQUENCE, unknown), np.nan),
        **{load: given.get(load, unknown) for load in UNITS},
    }
    ids = {column: given.get(column, no_ids) for column in STATED_IDS}
    with np.errstate(over="ignore"):
        narrow = {column: values.astype(np.float32) for column, values in columns.items()}
    return pd.DataFrame(ids | wide | narrow, copy=False)


def on_map(stated: pd.DataFrame, gtfs: Gtfs) -> pd.DataFrame:
    """Stated pings as `read_pings` gives them, with metres on a timetable's map in place of degrees."""
    east, north = gtfs.metres(stated[col.LATITUDE].to_numpy(), stated[col.LONGITUDE].to_numpy()).T.astype(np.float32)
    kept = {name: stated[name].array for name in (*_IDS, "time", "start", "stopped_at", *UNITS)}
    return pd.DataFrame(kept | {"east": east, "north": north}, copy=False)


def as_positions(stated: pd.DataFrame, zone: clock.Zone) -> pd.DataFrame:
    """Stated pings as a table for users, from which `stated_pings` reads the same again."""
    starts, distinct = pd.factorize(stated["start"])
    is_stopped = stated["stopped_at"].notna().to_numpy()
    columns = {
        col.VEHICLE: stated[col.VEHICLE],
        col.PING_TIME: clock.from_seconds(stated["time"].to_numpy(), zone),
        **{name: stated[name] for name in (col.LATITUDE, col.LONGITUDE, *STATED_IDS, *UNITS)},
        "start_time": categorical(starts, list(map(clock_text, distinct))),
        "current_status": categorical(is_stopped - 1, ["STOPPED_AT"]),
        col.GTFS_SEQUENCE: stated["stopped_at"],
    }
    return as_plain_text(pd.DataFrame(columns))


def _labels(cells: Cells) -> pd.Categorical:
    """They are only ever shown, so none is refused."""
    return pd.Categorical([text or None for text in cells.distinct]).take(cells.codes)


def _levels(cells: Cells) -> np.ndarray:
    """By name or number. The statuses past FULL, such as NO_DATA_AVAILABLE, are no part of the order."""
    levels = {
        word: level for level, name in enumerate(OCCUPANCY) for word in (col.plain(name), f"{level}", f"{level}.0")
    }
    found = [
        levels.get(text, levels.get(col.plain(text) if text[:1].isalpha() else "", np.nan)) for text in cells.distinct
    ]
    return np.array(found, float)[cells.codes]


def sound_pings(pings: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """Those that have a vehicle, a time and a place."""
    is_sound = pings[col.VEHICLE].array.codes >= 0
    for name in ("time", "east", "north"):
        is_sound &= ~np.isnan(pings[name].to_numpy())
    faults.mark(Kind.PING_UNREADABLE, ~is_sound, lambda row: describe_ping(pings, row))
    return pings if is_sound.all() else pings[is_sound]


def describe_ping(pings: pd.DataFrame, row: int) -> str:
    """Which ping a row is."""
    time = clock.from_seconds(pings["time"].to_numpy()[row : row + 1])[0]
    return f"vehicle {pings[col.VEHICLE].iloc[row]} at {time} UTC"


def disagreement(pings: pd.DataFrame, gtfs: Gtfs, name: str) -> InputError | None:
    """The error for sound pings, of which there are some, from another city or from days that the timetable lacks."""
    least, most = np.nanmin(gtfs.places, axis=0).tolist(), np.nanmax(gtfs.places, axis=0).tolist()
    east, north = pings["east"].to_numpy(), pings["north"].to_numpy()
    outside = np.maximum(np.maximum(least[0] - east, east - most[0]), np.maximum(least[1] - north, north - most[1]))
    if outside.min() >= _FAR_METRES:
        return InputError(
            f"{name} seems to be of another agency: its vehicles are {outside.min() / 1000:,.0f} km or more from "
            f"the stops of {gtfs.name}. Give the timetable that goes with them."
        )
    time = pings["time"].to_numpy()
    dates = gtfs.dates()
    if dates and not gtfs.covers(time).any():
        day = clock.from_seconds(time.min(keepdims=True), gtfs.zone)[0].date()
        return InputError(
            f"{name} is from {day}, outside the dates of {gtfs.name}, {dates[0]} to {dates[1]}. Give the timetable "
            "that was then in force."
        )
    return None
