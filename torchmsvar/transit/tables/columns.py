"""The columns that are understood, and the other names that they go by."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache

from torchmsvar.errors import InputError

DATE, TRIP, SEQUENCE, STOP = "service_date", "trip_id_performed", "trip_stop_sequence", "stop_id"
ROUTE, DIRECTION, VEHICLE = "route_id", "direction_id", "vehicle_id"
TIME, LOAD, SCHEDULED = "actual_arrival_time", "departure_load", "schedule_arrival_time"
DEPARTURE, SCHEDULED_DEPARTURE = "actual_departure_time", "schedule_departure_time"
GTFS_TRIP, GTFS_SEQUENCE = "trip_id_scheduled", "scheduled_stop_sequence"
OFFSET = "utc_offset_seconds"
FROM_STOP, LINK_START = "from_stop_id", "link_start_time"
RELATION, TRIP_RELATION, TRIP_TYPE = "schedule_relationship", "trip_schedule_relationship", "trip_type"
"""TIDES gives a stop's relationship and a trip's the same name. Beside the visits, a trip's takes the longer one."""
TRIP_START, END_STOP, BLOCK = "schedule_trip_start", "trip_end_stop_id", "block_id"
SUMMED, LOAD_UNIT, STOP_NAME = "load_summed", "load_unit", "stop_name"
PASSENGERS, PERCENT, LEVELS = "passengers", "% of capacity", "occupancy levels"
"""The units of a load."""
ARRIVAL_KNOWN, DEPARTURE_KNOWN = "arrival_recorded_time", "departure_recorded_time"
"""For a time that was interpolated between pings, when the later ping came."""
TIMEPOINT, ROUTE_NAME, STOP_LATITUDE, STOP_LONGITUDE = "timepoint", "route_short_name", "stop_lat", "stop_lon"
PING_TIME, LATITUDE, LONGITUDE = "event_timestamp", "latitude", "longitude"
VEHICLE_LABEL = "vehicle_label"
"""The number on the bus, which is often not its id."""
OF_PINGS = (
    PING_TIME,
    LATITUDE,
    LONGITUDE,
    VEHICLE_LABEL,
    "start_time",
    "current_status",
    "occupancy_percentage",
    "occupancy_status",
    "passenger_count",
)
DATE_PARTS = ("year", "month", "day")

VISIT_IDS = (TRIP, STOP, VEHICLE, ROUTE, DIRECTION, GTFS_TRIP)
VISIT_TIMES = (TIME, DEPARTURE, SCHEDULED, SCHEDULED_DEPARTURE, ARRIVAL_KNOWN, DEPARTURE_KNOWN)
IDS = (*VISIT_IDS, "boarding_stop_id", "alighting_stop_id", FROM_STOP)
TIMES = (*VISIT_TIMES, "boarding_time", "alighting_time", LINK_START, TRIP_START)
BOARDINGS, ALIGHTINGS = ("boarding_1", "boarding_2"), ("alighting_1", "alighting_2")
ORDERS = (SEQUENCE, GTFS_SEQUENCE)
NUMBERS = (
    *ORDERS,
    LOAD,
    *BOARDINGS,
    *ALIGHTINGS,
    OFFSET,
    "load_count",
    "load_type",
    "record_use",
    "ride_seconds",
)
IMPUTED = {TIME: "arrival_imputed", LOAD: "load_imputed"}
"""The flags by which `impute` marks the values that it has filled."""
WORDS = (TRIP_TYPE, RELATION, TRIP_RELATION, END_STOP, SUMMED, LOAD_UNIT, STOP_NAME, *DATE_PARTS, *IMPUTED.values())
"""Known columns that are carried along as they are written."""
KNOWN = (DATE, *IDS, *TIMES, *NUMBERS, *WORDS)

# GTFS and GTFS-ride names. Each is used only where the TIDES name is absent.
_ALIASES = {
    TRIP: "trip_id",
    GTFS_SEQUENCE: "stop_sequence",
    TIME: "service_arrival_time",
    DEPARTURE: "service_departure_time",
    "boarding_1": "boardings",
    "alighting_1": "alightings",
    STOP: "to_stop_id",
}

# For a guess at a table's columns: patterns for their plain headers, the likeliest first.
_HINTS = {
    STOP: ("stop(id|code|no|num)", "(station|parada|halte|arret)", "stop(?!.*(time|seq|order))", "segment|sid$"),
    TIME: ("(?<!sched)(?<!plan)arriv(?!.*(sched|plan))", "actual|endtime", "timestamp", "time|hora|zeit|heure"),
    TRIP: ("trip(?!.*(seq|start|type))", "journey|viagem|fahrt|course", "^run"),
    VEHICLE: ("vehic|veic|^vid$", "^bus(?!stop)|device|fleet"),
    DATE: ("date(?!time)|^dat[au]m?$|^day$",),
    SEQUENCE: ("seq|orde[rm]",),
    ROUTE: ("route|^line|linha|^rid$",),
    DIRECTION: ("direction|sentido|^dir$",),
    LOAD: ("load|onboard|occupan",),
}


@lru_cache(maxsize=4096)
def plain(name: object) -> str:
    """A header without case, spacing or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def match_columns(headers: Iterable[object], mapping: Mapping[str, str], own: Iterable[str] = ()) -> dict[str, int]:
    """Our name and the position of each header that we know, or that is among the user's `own` columns."""
    if unknown := set(mapping) - {*KNOWN, *OF_PINGS}:
        raise InputError(
            f"data.columns: '{min(unknown)}' is not one of our columns. Use {', '.join(KNOWN + OF_PINGS)}."
        )
    return dict(_matched(tuple(map(plain, headers)), tuple(mapping.items()), tuple(own)))


@lru_cache(maxsize=256)  # Every live event brings the same headers again.
def _matched(headers: tuple[str, ...], pairs: tuple[tuple[str, str], ...], own: tuple[str, ...]) -> dict[str, int]:
    mapping = dict(pairs)
    position: dict[str, int] = {}
    for index, header in enumerate(headers):
        position.setdefault(header, index)
    found: dict[str, int] = {}
    for names in (mapping, {name: name for name in (*KNOWN, *own)}, _ALIASES):
        for ours, theirs in names.items():
            index = position.get(plain(theirs), -1)
            if index >= 0 and ours not in found and (names is mapping or index not in found.values()):
                found[ours] = index
    if FROM_STOP in found or "end" in plain(mapping.get(TIME, "")):  # A row per link.
        for ours, theirs in ((TIME, "endtime"), (LINK_START, "starttime")):
            if theirs in position and position[theirs] not in found.values():
                found.setdefault(ours, position[theirs])
    return found


def guess_columns(headers: Iterable[object], found: Mapping[str, int]) -> dict[str, str]:
    """For each of our main columns that was not found, the free header that sounds most like it."""
    free = {str(header): plain(header) for index, header in enumerate(headers) if index not in found.values()}
    guesses = {}
    for ours in [name for name in (SEQUENCE, *_HINTS) if name not in found]:
        matches = (header for hint in _HINTS[ours] for header, text in free.items() if re.search(hint, text))
        if ours not in guesses and (header := next(matches, None)) is not None:
            guesses[ours] = header
            del free[header]
    return guesses
