"""The names of columns, which are those of TIDES and GTFS wherever they have one."""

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
"""When a time that was interpolated between two pings became known, which is the time of the later ping."""
TIMEPOINT, ROUTE_NAME, STOP_LATITUDE, STOP_LONGITUDE = "timepoint", "route_short_name", "stop_lat", "stop_lon"
PING_TIME, LATITUDE, LONGITUDE = "event_timestamp", "latitude", "longitude"
VEHICLE_LABEL = "vehicle_label"
"""The number on the bus, which is often not its id."""
DATE_PARTS = ("year", "month", "day")

VISIT_IDS = (TRIP, STOP, VEHICLE, ROUTE, DIRECTION, GTFS_TRIP)
VISIT_TIMES = (TIME, DEPARTURE, SCHEDULED, SCHEDULED_DEPARTURE, ARRIVAL_KNOWN, DEPARTURE_KNOWN)
BOARDINGS, ALIGHTINGS = ("boarding_1", "boarding_2"), ("alighting_1", "alighting_2")
ORDERS = (SEQUENCE, GTFS_SEQUENCE)
IMPUTED = {TIME: "arrival_imputed", LOAD: "load_imputed"}
"""The columns of flags by which `impute` marks the values that it has filled."""


# These columns are the package's own, and are in no table that users see.
SOURCE, ROW = "source of the row", "row number"
POSITION = "place among all rows"
FROM_NOON = "counts from noon"
"""True where clock times with no date count from noon less 12 hours, as those of GTFS do."""
SKIPPED = "stop is skipped"
ROUTE_KEY = "route key"
TRIP_KEY = "trip key"
SLOT, PATTERN = "departure in the timetable", "pattern in the timetable"

ON_STOP, OFF_STOP, ON_TIME, OFF_TIME = "boarding_stop_id", "alighting_stop_id", "boarding_time", "alighting_time"
