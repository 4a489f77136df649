"""Giving stop visits what the timetable knows: routes, stop names, scheduled times and timepoints."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.transit.faults import Counts, Faults, Kind
from torchmsvar.transit.records.stops import place_visits
from torchmsvar.transit.records.visits import Visits
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.table import map_distinct
from torchmsvar.transit.timetable.relationship import Relationship
from torchmsvar.transit.timetable.schedule import Timetable


def with_scheduled_times(visits: Visits, timetable: Timetable, mend: bool, faults: Faults) -> Visits:
    """Fill the missing values of visits that have been through `with_departures`."""
    runs = visits.runs
    count_unscheduled(visits, timetable, faults)
    used, pattern = np.unique(visits[col.PATTERN][runs.first], return_inverse=True)
    patterns = [timetable.patterns[number].stop_ids.tolist() if number >= 0 else [""] for number in used]
    position = place_visits(visits, pattern, patterns, timetable, mend, Faults())
    departures = visits.first(col.SLOT)
    trip = runs.each(np.array([each.trip if each else -1 for each in departures], int))
    zero = runs.each(np.array([each.zero if each else np.nan for each in departures]))
    call = np.where((trip >= 0) & (position >= 0), timetable.first[trip] + position, -1)
    known = trip_columns(timetable, trip, call, zero)
    # An id that only stood in for the timetable's gives way to it.
    stand_in = np.where(trip >= 0, "", visits.text(col.GTFS_TRIP))
    return filled(visits.assign({col.GTFS_TRIP: stand_in}) if col.GTFS_TRIP in visits else visits, known)


def with_names(visits: Visits, timetable: Timetable) -> Visits:
    """Fill the missing names of the routes and stops of visits that have been through `with_lines`."""
    lines = [line if line in timetable.lines else ("", "") for line in visits.first(col.LINE)]
    route, direction = np.array(lines, object).reshape(-1, 2).T
    names = {col.ROUTE: route, col.DIRECTION: direction, col.ROUTE_NAME: map_distinct(timetable.short_name, route)}
    stop = timetable.stop_ids.rows(visits[col.STOP])
    return filled(
        visits, {name: visits.runs.each(each) for name, each in names.items()} | stop_columns(timetable, stop)
    )


def count_unscheduled(visits: Visits, timetable: Timetable, faults: Counts) -> None:
    """Count the runs that match no trip of the timetable, and are not said to be extra."""
    is_extra = map_distinct(lambda each: Relationship(each).is_extra, visits.first(col.TRIP_RELATION), bool)
    is_lost = np.zeros(len(visits), bool)
    is_assigned = ~np.isnan(visits.numbers(col.PATTERN)[visits.runs.first])
    is_lost[visits.runs.first] = is_assigned & ~visits.first(col.SLOT).astype(bool) & ~is_extra
    faults.mark(Kind.NOT_IN_TIMETABLE, is_lost & np.isfinite(timetable.start).any(), visits.describe)


def trip_columns(
    timetable: Timetable, trip: Int[np.ndarray, " row"], call: Int[np.ndarray, " row"], zero: np.ndarray
) -> dict[str, np.ndarray]:
    """Look up what the timetable says of some visits, from their rows of its trips and calls, which may be -1."""

    def of_call(column: str) -> Float[np.ndarray, " row"]:
        return np.where(call >= 0, timetable.calls[column][call], np.nan)

    return {
        col.SCHEDULED: of_call("arrival") + zero,
        col.SCHEDULED_DEPARTURE: of_call("departure") + zero,
        col.TRIP_START: timetable.start[trip] + zero,
        col.GTFS_SEQUENCE: of_call("sequence"),
        col.TIMEPOINT: np.where(trip >= 0, of_call("timepoint"), np.nan),
        col.GTFS_TRIP: np.where(trip >= 0, timetable.trip_names[trip], ""),
        col.BLOCK: np.where(trip >= 0, timetable.blocks[trip], ""),
    }


def stop_columns(timetable: Timetable, stop: Int[np.ndarray, " row"]) -> dict[str, np.ndarray]:
    """Look up the names and places of some stops. By these a model finds its stops in a later edition."""
    latitude, longitude = np.where(stop[:, None] >= 0, timetable.degrees[stop], np.nan).T
    names = np.where(stop >= 0, timetable.stops["stop_name"].to_numpy()[stop], "")
    return {col.STOP_NAME: names, col.STOP_LATITUDE: latitude, col.STOP_LONGITUDE: longitude}


def filled(visits: Visits, known: Mapping[str, np.ndarray]) -> Visits:
    """Fill the missing values of some columns. One that has no value at all is not added."""
    columns = {}
    for name, values in known.items():
        if values.dtype == object and any(values):
            columns[name] = np.where(visits[name] == "", values, visits[name]) if name in visits else values
        elif values.dtype != object and not np.isnan(values).all():
            has_own = name in visits and visits[name].dtype == values.dtype
            columns[name] = np.where(np.isnan(visits[name]), values, visits[name]) if has_own else values
    return visits.assign(columns)
