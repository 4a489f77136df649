"""Reading vehicle positions, in any of their forms, into one table of pings."""

import zoneinfo
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.settings import STATUSES, DataSettings
from torchmsvar.gtfs.files import clock_text, read_clock_times
from torchmsvar.gtfs.realtime import parse_message
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import (
    Cells,
    categorical,
    id_key,
    is_percentage,
    plain,
    read_coded_ids,
    read_numbers,
    text_array,
)
from torchmsvar.io.dates import Stamps, has_year_last
from torchmsvar.io.schema import Column, Schema, Source, read_table
from torchmsvar.io.writing import as_plain_text
from torchmsvar.visits.schema import VISITS

_IDS = (col.VEHICLE, col.GTFS_TRIP, col.TRIP, col.ROUTE, col.DIRECTION, col.RELATION, col.TRIP_TYPE)
_FAR_METRES = 2000.0

UNITS = {"passenger_count": col.PASSENGERS, "occupancy_percentage": col.PERCENT, "occupancy_status": col.LEVELS}
"""The unit of each column that gives the load, the best column first."""
NO_BOARDING = 6
"""The occupancy status of a bus that takes nobody on. It is no level of load."""
STATED_IDS = (*_IDS, col.VEHICLE_LABEL)
STATED_NUMBERS = ("time", col.LATITUDE, col.LONGITUDE, "start", "stopped_at", *UNITS)


def _labels(cells: Cells) -> pd.Categorical:
    """Parse vehicle labels. They are only ever shown, so none is refused."""
    return pd.Categorical([text or None for text in cells.distinct]).take(cells.codes)


def _levels(cells: Cells) -> np.ndarray:
    """Parse occupancy statuses, by name or number. NO_DATA_AVAILABLE is a missing value."""
    numbered = {**dict(enumerate(STATUSES)), NO_BOARDING: "NOT_ACCEPTING_PASSENGERS", 8: "NOT_BOARDABLE"}
    levels = {
        word: min(level, NO_BOARDING)
        for level, name in numbered.items()
        for word in (plain(name), f"{level}", f"{level}.0")
    }
    found = [levels.get(text, levels.get(plain(text) if text[:1].isalpha() else "", np.nan)) for text in cells.distinct]
    return np.array(found, float)[cells.codes]


_MODIFIED_TRIP = "modified_trip.affected_trip_id"
PINGS = Schema(
    {
        col.VEHICLE: Column(read_coded_ids, ("vid", "vehicle", "vehicle_label", "bus_id", "device_id", "entity_id")),
        col.VEHICLE_LABEL: Column(_labels),
        col.PING_TIME: Column(None, ("vehicle_timestamp", "timestamp", "vtime", "time", "datetime", "feed_timestamp")),
        col.LATITUDE: Column(read_numbers, ("lat",)),
        col.LONGITUDE: Column(read_numbers, ("lon", "lng", "long")),
        col.GTFS_TRIP: Column(read_coded_ids, ("trip_id",)),
        col.ROUTE: Column(read_coded_ids, ("rid", "route")),
        **dict.fromkeys((col.TRIP, col.DIRECTION, col.TRIP_TYPE, _MODIFIED_TRIP), Column(read_coded_ids)),
        **dict.fromkeys((col.RELATION, col.TRIP_RELATION), Column(read_coded_ids)),
        "location_ping_id": Column(lambda cells: np.ones(len(cells.column), bool)),
        col.GTFS_SEQUENCE: Column(read_numbers, ("current_stop_sequence",)),
        "start_time": Column(read_clock_times, ("modified_trip.start_time",)),
        "current_status": Column(lambda cells: cells.map(lambda text: plain(id_key(text)) in ("stoppedat", "1"), bool)),
        "occupancy_percentage": Column(read_numbers),
        "occupancy_status": Column(_levels),
        "passenger_count": Column(read_numbers, ("occupancy_count", "departure_load", "load")),
        "count is a percentage": Column(is_percentage, header_of="passenger_count"),
    },
    needed=((col.VEHICLE,), (col.PING_TIME,), (col.LATITUDE,), (col.LONGITUDE,)),
    prefix=r"^(entity\.)?(vehicle\.(trip\.|position\.|(?=vehicle\.|current|occupancy|timestamp))|trip\.|position\.)",
)


def holds_pings(headers: Iterable[object], settings: DataSettings) -> bool:
    """Say whether a table has places and times, and is no table of stop visits."""
    of_visits = VISITS.find(headers, settings.columns)
    is_visits = col.STOP in of_visits and (col.TIME in of_visits or col.DEPARTURE in of_visits)
    return not is_visits and PINGS.lacking(PINGS.find(headers, settings.columns)) in ([], [col.VEHICLE])


def can_be_read_in_parts(source: Source, settings: DataSettings) -> bool:
    """Say whether a source holds pings of which each can be read without the others."""
    if not holds_pings(source.table.columns, settings):
        return False
    time = source.table.iloc[:, PINGS.find(source.table.columns, settings.columns)[col.PING_TIME]]
    return bool(settings.date_order) or not has_year_last(time)


def join_pings(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate one or more tables of pings."""
    if len(tables) == 1:
        return tables[0]
    ids = {name: union_categoricals([table[name] for table in tables], sort_categories=True) for name in _IDS}
    others = {name: np.concatenate([table[name] for table in tables]) for name in tables[0] if name not in ids}
    return pd.DataFrame(ids | others, copy=False)


MESSAGE_COLUMNS = [
    col.VEHICLE,
    col.PING_TIME,
    col.LATITUDE,
    col.LONGITUDE,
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
    """Return the vehicles of one GTFS-realtime message, as `MESSAGE_COLUMNS`. An unset field is None, not zero."""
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
            _decoded(each.trip.trip_id or each.trip.modified_trip.affected_trip_id) or None,
            *stated(each.trip, "route_id", "direction_id", "start_time", "schedule_relationship"),
            *stated(each, "current_stop_sequence", "current_status", "occupancy_percentage", "occupancy_status"),
        )
        for entity, each in vehicles
    ]


def _decoded(value: Any) -> Any:
    """Decode text that is not UTF-8, which the bindings give as bytes. It is most often Latin-1, which never fails."""
    return value.decode("latin-1") if isinstance(value, bytes) else value


def stated_pings(source: Source, settings: DataSettings, faults: Faults) -> pd.DataFrame:
    """Read a table's pings, in terms that hold under any timetable: the `STATED_IDS` and the `STATED_NUMBERS`."""
    table = read_table(source, PINGS, settings, faults)
    given = table.columns
    if "passenger_count" in given and given["count is a percentage"].any():
        given["occupancy_percentage"] = given.pop("passenger_count")
    if "location_ping_id" in given or col.TRIP_TYPE in given:  # In TIDES, this is the relationship of the stop.
        given.pop(col.RELATION, None)
    if col.TRIP_RELATION in given:
        given[col.RELATION] = given[col.TRIP_RELATION]
    no_ids = categorical(np.full(len(table), -1, np.int8), [])
    if _MODIFIED_TRIP in given:
        named = given.get(col.GTFS_TRIP, no_ids)
        given[col.GTFS_TRIP] = pd.Categorical(text_array(np.where(named.isna(), given[_MODIFIED_TRIP], named)))

    latitude, longitude = given[col.LATITUDE], given[col.LONGITUDE]
    on_earth = (abs(latitude) <= 90) & (abs(longitude) <= 180) & ((latitude != 0) | (longitude != 0))
    degrees = {name: np.where(on_earth, given[name], np.nan) for name in (col.LATITUDE, col.LONGITUDE)}
    time = clock.to_instants(Stamps.of(table, col.PING_TIME), zoneinfo.ZoneInfo(settings.timezone or "UTC"))
    numbers = {
        "start": table.numbers("start_time"),
        "stopped_at": np.where(given.get("current_status", False), table.numbers(col.GTFS_SEQUENCE), np.nan),
        **{load: table.numbers(load) for load in UNITS},
    }
    with np.errstate(over="ignore"):
        numbers = {name: values.astype(np.float32) for name, values in numbers.items()}
    ids = {name: given.get(name, no_ids) for name in STATED_IDS}
    return pd.DataFrame(ids | {"time": time} | degrees | numbers, copy=False)


def on_map(stated: pd.DataFrame, timetable: Timetable) -> pd.DataFrame:
    """Project a table from `stated_pings` onto a timetable's map, with metres east and north in place of degrees."""
    metres = timetable.metres(stated[col.LATITUDE].to_numpy(), stated[col.LONGITUDE].to_numpy())
    east, north = metres.T.astype(np.float32)
    kept = {name: stated[name].array for name in (*_IDS, "time", "start", "stopped_at", *UNITS)}
    return pd.DataFrame(kept | {"east": east, "north": north}, copy=False)


def as_positions(stated: pd.DataFrame, zone: clock.Zone) -> pd.DataFrame:
    """Turn stated pings into a table for users, from which `stated_pings` reads the same again."""
    starts, distinct = pd.factorize(stated["start"])
    is_stopped = stated["stopped_at"].notna().to_numpy()
    columns = {
        col.VEHICLE: stated[col.VEHICLE],
        col.PING_TIME: clock.from_seconds(stated["time"].to_numpy(), zone),
        **{name: stated[name] for name in (col.LATITUDE, col.LONGITUDE, *STATED_IDS, *UNITS) if name != col.RELATION},
        col.TRIP_RELATION: stated[col.RELATION],
        "start_time": categorical(starts, list(map(clock_text, distinct))),
        "current_status": categorical(is_stopped - 1, ["STOPPED_AT"]),
        col.GTFS_SEQUENCE: stated["stopped_at"],
    }
    return as_plain_text(pd.DataFrame(columns))


def sound_pings(pings: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """Keep the pings that have a vehicle, a time and a place, and count the others as faults."""
    is_sound = pings[col.VEHICLE].array.codes >= 0
    for name in ("time", "east", "north"):
        is_sound &= ~np.isnan(pings[name].to_numpy())
    faults.mark(Kind.PING_UNREADABLE, ~is_sound, lambda row: describe_ping(pings, row))
    return pings if is_sound.all() else pings[is_sound]


def describe_ping(pings: pd.DataFrame, row: int) -> str:
    """Say which ping a row is, by its vehicle and time."""
    time = clock.from_seconds(pings["time"].to_numpy()[row : row + 1])[0]
    return f"vehicle {pings[col.VEHICLE].iloc[row]} at {time} UTC"


def disagreement(pings: pd.DataFrame, timetable: Timetable, name: str) -> InputError | None:
    """Return an error if some sound pings, at least one, are all from another city or outside the timetable's dates."""
    least, most = np.nanmin(timetable.places, axis=0).tolist(), np.nanmax(timetable.places, axis=0).tolist()
    east, north = pings["east"].to_numpy(), pings["north"].to_numpy()
    outside = np.maximum(np.maximum(least[0] - east, east - most[0]), np.maximum(least[1] - north, north - most[1]))
    if outside.min() >= _FAR_METRES:
        return InputError(
            f"{name} seems to be of another agency: its vehicles are {outside.min() / 1000:,.0f} km or more from "
            f"the stops of {timetable.name}. Give the timetable that goes with them."
        )
    time = pings["time"].to_numpy()
    dates = timetable.dates()
    if dates and not timetable.covers(time).any():
        day = clock.from_seconds(time.min(keepdims=True), timetable.zone)[0].date()
        return InputError(
            f"{name} is from {day}, outside the dates of {timetable.name}, {dates[0]} to {dates[1]}. Give the "
            "timetable that was then in force."
        )
    return None
