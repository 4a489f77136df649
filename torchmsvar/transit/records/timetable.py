"""Giving records what the timetable knows: routes, stop names, scheduled times and timepoints."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.lines import LINE, describe_visit
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import categorical, tidy
from torchmsvar.transit.tables.clock import Zone, from_seconds
from torchmsvar.transit.tables.dates import to_seconds
from torchmsvar.transit.timetable.gtfs import Gtfs
from torchmsvar.transit.timetable.recorded import Recorded, find_departures, likeliest_pattern
from torchmsvar.transit.timetable.schedule import Schedule, schedule_of


def add_timetable(visits: pd.DataFrame, gtfs: Gtfs, faults: Faults, name: str) -> pd.DataFrame:
    """Fill what sorted visits leave blank. A run finds its trip by id or, failing that, by where and when it starts."""
    if not len(visits):
        return visits
    keys = [column for column in (*LINE, col.DATE, col.TRIP) if column in visits]
    opens = np.any([np.diff(visits[key].array.codes, prepend=-2) != 0 for key in keys], axis=0)
    run = opens.cumsum() - 1
    stop = known_stops(visits[col.STOP].array, gtfs, name)
    station = np.where(stop >= 0, gtfs.station[stop], -1)

    schedule = schedule_of(gtfs)
    recorded = _recorded_runs(visits, np.flatnonzero(opens), station)
    found = find_departures(recorded, schedule)
    if np.isfinite(gtfs.start).any():
        lost = np.array([each is None and not own.is_extra for each, own in zip(found, recorded, strict=True)])
        faults.mark(
            Kind.NOT_IN_TIMETABLE, lost, lambda index: describe_visit(visits, int(np.flatnonzero(opens)[index]))
        )
    trip = np.array([each.trip if each else -1 for each in found])[run]
    zero = np.array([each.zero if each else np.nan for each in found])[run]
    patterns = [
        schedule.pattern_of(each.trip) if each else likeliest_pattern(own, schedule)
        for each, own in zip(found, recorded, strict=True)
    ]

    call = _find_calls(gtfs, trip, run, station, visits)
    known = trip_columns(schedule, trip, call, zero, visits[col.TIME].dt.tz) | stop_columns(gtfs, stop)
    lines = [pattern.line if pattern else ("", "") for pattern in patterns]
    known[col.ROUTE] = pd.Categorical([route or None for route, _ in lines]).take(run)
    known[col.DIRECTION] = pd.Categorical([direction or None for _, direction in lines]).take(run)
    short_names = {route: gtfs.short_name(route) or None for route, _ in set(lines)}
    known[col.ROUTE_NAME] = pd.Categorical([short_names[route] for route, _ in lines]).take(run)
    filled = {column: _filled(visits, column, values) for column, values in known.items() if pd.notna(values).any()}
    visits = visits.assign(**filled)
    order = [column for column in (*LINE, col.DATE, col.TRIP, col.SEQUENCE) if column in visits]
    return visits.sort_values(order, kind="stable")


def known_stops(ids: pd.Categorical, gtfs: Gtfs, name: str) -> Int[np.ndarray, " row"]:
    """Each id's row of `gtfs.stops`, or -1. Records of which the timetable has no stop at all are refused."""
    stop = gtfs.stop_ids.rows(ids)
    if len(stop) and (stop < 0).all():
        raise InputError(
            f"No stop of {name} is in {gtfs.name}. Check that it is this agency's, with the same stop ids."
        )
    return stop


def trip_columns(
    schedule: Schedule, trip: Int[np.ndarray, " row"], call: Int[np.ndarray, " row"], zero: np.ndarray, zone: Zone
) -> dict[str, Any]:
    """What the timetable says of some visits, from their rows of `gtfs.trips` and `gtfs.calls`, which may be -1."""
    gtfs = schedule.gtfs

    def of_call(column: str) -> Float[np.ndarray, " row"]:
        return np.where(call >= 0, gtfs.calls[column][call], np.nan)

    return {
        col.SCHEDULED: from_seconds(of_call("arrival") + zero, zone).array,
        col.SCHEDULED_DEPARTURE: from_seconds(of_call("departure") + zero, zone).array,
        col.TRIP_START: from_seconds(gtfs.start[trip] + zero, zone).array,
        col.GTFS_SEQUENCE: of_call("sequence"),
        col.TIMEPOINT: pd.array(np.where(trip >= 0, of_call("timepoint"), np.nan), "Float64").astype("boolean"),
        col.GTFS_TRIP: text_at(schedule.trip_ids, trip),
        col.BLOCK: text_at(schedule.blocks, trip),
    }


def stop_columns(gtfs: Gtfs, stop: Int[np.ndarray, " row"]) -> dict[str, Any]:
    """The names and places of some stops. By these a model finds its stops in a later edition."""
    latitude, longitude = np.where(stop[:, None] >= 0, gtfs.degrees[stop], np.nan).T
    names = text_at(gtfs.stops["stop_name"].to_numpy(), stop)
    return {col.STOP_NAME: names, col.STOP_LATITUDE: latitude, col.STOP_LONGITUDE: longitude}


def _recorded_runs(visits: pd.DataFrame, starts: Int[np.ndarray, " run"], station: np.ndarray) -> list[Recorded]:
    def text(column: str) -> list[str]:
        return [tidy(cell) for cell in visits[column].iloc[starts]] if column in visits else [""] * len(starts)

    def seconds(column: str) -> Float[np.ndarray, " row"]:
        return to_seconds(visits[column]) if column in visits else np.full(len(visits), np.nan)

    left = np.fmax(seconds(col.TIME), seconds(col.DEPARTURE))
    names = [text(column) for column in (col.DATE, col.TRIP, col.GTFS_TRIP, col.ROUTE, col.TRIP_RELATION)]
    parts = seconds(col.TRIP_START)[starts], np.split(station, starts[1:]), np.split(left, starts[1:])
    return [Recorded(*each) for each in zip(*names, *parts, strict=True)]


def _find_calls(
    gtfs: Gtfs, trip: Int[np.ndarray, " row"], run: np.ndarray, station: np.ndarray, visits: pd.DataFrame
) -> Int[np.ndarray, " row"]:
    """Each visit's row of `gtfs.calls`, or -1: by its number, or else as the run's nth visit to that station."""
    rows = np.flatnonzero(np.isin(gtfs.calls["trip"], trip))
    calls = pd.DataFrame({name: gtfs.calls[name][rows] for name in ("trip", "stop", "sequence")}, rows)
    theirs = pd.DataFrame(
        {"trip": calls["trip"], "station": gtfs.station[calls["stop"]], "sequence": calls["sequence"]}
    )
    ours = pd.DataFrame(
        {
            "trip": trip,
            "station": station,
            "sequence": visits[col.GTFS_SEQUENCE].to_numpy() if col.GTFS_SEQUENCE in visits else np.nan,
        }
    )
    anew = pd.Series(np.diff(visits[col.SEQUENCE].to_numpy(), prepend=np.nan) != 0) | (np.diff(run, prepend=-1) != 0)
    theirs["nth"], ours["nth"] = (
        theirs.groupby(["trip", "station"]).cumcount() + 1,
        anew.groupby([run, station]).cumsum(),
    )
    by_number, by_turn = (
        ours[keys]
        .merge(theirs[keys].assign(call=calls.index).drop_duplicates(keys), "left")["call"]
        .fillna(-1)
        .to_numpy(int)
        for keys in (["trip", "station", "sequence"], ["trip", "station", "nth"])
    )
    return np.where(by_number >= 0, by_number, by_turn)


def text_at(values: np.ndarray, rows: Int[np.ndarray, " row"]) -> pd.Categorical:
    """The values in those rows, with none for a row of -1 or a blank."""
    row, used = pd.factorize(rows)
    names, codes = np.unique(np.append(np.append(values, "")[used], ""), return_inverse=True)
    return categorical(codes[row] - 1, names[1:].tolist())


def _filled(visits: pd.DataFrame, column: str, known: pd.api.extensions.ExtensionArray | np.ndarray) -> object:
    if column not in visits:
        return known
    own = visits[column]
    if not isinstance(known, pd.Categorical):
        return own.where(own.notna(), pd.Series(known, own.index).array) if own.dtype == known.dtype else own
    # An id that only stood in for the timetable's gives way to it.
    if column != col.GTFS_TRIP and own.notna().all():
        return own
    first, second = (known, own.array) if column == col.GTFS_TRIP else (own.array, known)
    return pd.Categorical(np.where(pd.isna(first), np.asarray(second, object), np.asarray(first, object)))
