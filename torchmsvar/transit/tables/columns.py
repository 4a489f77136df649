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

VISIT_IDS = (TRIP, STOP, VEHICLE, ROUTE, DIRECTION, GTFS_TRIP)
VISIT_TIMES = (TIME, DEPARTURE, SCHEDULED, SCHEDULED_DEPARTURE)
IDS = (*VISIT_IDS, "boarding_stop_id", "alighting_stop_id")
TIMES = (*VISIT_TIMES, "boarding_time", "alighting_time")
BOARDINGS, ALIGHTINGS = ("boarding_1", "boarding_2"), ("alighting_1", "alighting_2")
ORDERS = (SEQUENCE, GTFS_SEQUENCE)
NUMBERS = (*ORDERS, LOAD, *BOARDINGS, *ALIGHTINGS, OFFSET, "load_count", "load_type", "record_use", "ride_seconds")
KNOWN = (DATE, *IDS, *TIMES, *NUMBERS, "trip_type")

# GTFS and GTFS-ride names. Each is used only where the TIDES name is absent.
_ALIASES = {
    TRIP: "trip_id",
    GTFS_SEQUENCE: "stop_sequence",
    TIME: "service_arrival_time",
    DEPARTURE: "service_departure_time",
    "boarding_1": "boardings",
    "alighting_1": "alightings",
}


@lru_cache(maxsize=4096)
def plain(name: object) -> str:
    """A header without case, spacing or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def match_columns(headers: Iterable[object], mapping: Mapping[str, str], own: Iterable[str] = ()) -> dict[str, int]:
    """Our name and the position of each header that we know, or that is among the user's `own` columns."""
    if unknown := set(mapping) - set(KNOWN):
        raise InputError(f"data.columns: '{min(unknown)}' is not one of our columns. Use {', '.join(KNOWN)}.")
    position: dict[str, int] = {}
    for index, header in enumerate(headers):
        position.setdefault(plain(header), index)
    found: dict[str, int] = {}
    for names in (mapping, {name: name for name in (*KNOWN, *own)}, _ALIASES):
        for ours, theirs in names.items():
            index = position.get(plain(theirs), -1)
            if index >= 0 and ours not in found and (names is mapping or index not in found.values()):
                found[ours] = index
    return found
