"""A GTFS timetable, read by the specification. Its times are seconds from noon less 12 hours on the service day."""

import datetime
import zoneinfo
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.groups import Groups
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables.cells import Cells, id_key, read_numbers
from torchmsvar.transit.tables.sources import Source, open_sources

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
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
    *_WEEKDAYS,
)
_COLUMNS = {  # Those that are needed, and those that are used if there.
    "agency": (["agency_timezone"], []),
    "stops": (["stop_id", "stop_lat", "stop_lon"], ["stop_name", "parent_station"]),
    "routes": (["route_id"], ["route_short_name"]),
    "trips": (["trip_id", "route_id", "service_id"], ["direction_id", "shape_id", "block_id"]),
    "stop_times": (["trip_id", "stop_id", "stop_sequence"], ["arrival_time", "departure_time", "timepoint"]),
    "calendar": (["service_id", *_WEEKDAYS, "start_date", "end_date"], []),
    "calendar_dates": (["service_id", "date", "exception_type"], []),
    "frequencies": (["trip_id", "start_time", "end_time", "headway_secs"], ["exact_times"]),
    "shapes": (["shape_id", "shape_pt_lat", "shape_pt_lon", "shape_pt_sequence"], []),
}
_NEEDED_FILES = ("agency", "stops", "trips", "stop_times")
_METRES_PER_DEGREE = 111_200.0
_CLOCK = r"^(?P<hours>\d{1,3}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?$"

_Table = dict[str, Any]
"""Columns as arrays. The ids in stop_times.txt, which has most of a feed's rows, are still `Cells`."""


class Ids:
    """Finds the rows of ids, however a spreadsheet has spelt them."""

    def __init__(self, ids: np.ndarray) -> None:
        self._exact = {name: row for row, name in enumerate(ids.tolist()) if name}

    def rows(self, names: "np.ndarray | pd.Series | pd.Categorical | Cells") -> Int[np.ndarray, " name"]:
        """Each name's row, or -1."""
        codes, distinct = (names.codes, names.distinct) if isinstance(names, Cells) else pd.factorize(names)
        return np.array([*map(self.row, distinct), -1], int)[codes]

    def row(self, name: str) -> int:
        """One name's row, or -1."""
        row = self._exact.get(name, -1)
        return self._loose.get(id_key(name), -1) if row < 0 and name else row

    @cached_property
    def _loose(self) -> dict[str, int]:
        return {id_key(name): row for name, row in self._exact.items()}


class Gtfs:
    """A feed's tables. `calls` has columns with a row per trip and stop, in order, and trip t's start at `first[t]`."""

    def __init__(self, feed: "Timetable") -> None:
        self.name = "The timetable" if isinstance(feed, Mapping) else str(feed)
        tables = _read_tables(feed, self.name)
        self.stops = _frame(tables["stops"])
        self.trips = _frame(tables["trips"])
        self.routes = _frame(tables["routes"])
        self.shapes = _frame(tables["shapes"])
        self._calendar = tables["calendar"]
        self._exceptions = tables["calendar_dates"]
        self._frequencies = _frame(tables["frequencies"])
        try:
            self.zone = zoneinfo.ZoneInfo(tables["agency"]["agency_timezone"][0])
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, IndexError):
            raise InputError(
                f"{self.name}: agency.txt has no valid agency_timezone. Give one such as America/Bahia."
            ) from None
        self.stop_ids, self.trip_ids = Ids(self.stops["stop_id"].to_numpy()), Ids(self.trips["trip_id"].to_numpy())
        parent = self.stop_ids.rows(self.stops["parent_station"])
        self.station = np.where(parent >= 0, parent, np.arange(len(parent)))
        degrees = self.stops[["stop_lat", "stop_lon"]]
        self._origin = degrees.median().to_numpy()
        self.degrees = np.where(degrees.isna(), degrees.to_numpy()[self.station], degrees)
        self.places = np.ascontiguousarray(self.metres(*self.degrees.T))
        self.calls = self._calls(tables["stop_times"])
        self.first = np.searchsorted(self.calls["trip"], np.arange(len(self.trips) + 1))
        first_call = self.first[:-1].clip(max=self.first[-1] - 1)
        self.start = np.where(np.diff(self.first) > 0, self.calls["departure"][first_call], np.nan)
        self.route_ids = self.routes["route_id"].to_numpy()
        self.short_names = self.routes["route_short_name"].to_numpy()
        self._route_names = [Ids(self.route_ids), Ids(self.short_names)]

    def __repr__(self) -> str:
        return f"<{self.name}: {len(self.trips):,} trips at {len(self.stops):,} stops>"

    def metres(self, latitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, "point 2"]:
        """East and north of the middle of the network."""
        east = longitude - self._origin[1]
        east -= 360 * (east / 360).round()
        east *= np.cos(np.radians(self._origin[0]))
        return _METRES_PER_DEGREE * np.stack([east, latitude - self._origin[0]]).T

    def route_id(self, name: str) -> str:
        """The id of the route that has this id or short name, or else the name itself."""
        for names in self._route_names:
            if (row := names.row(name)) >= 0:
                return str(self.route_ids[row])
        return name

    def short_name(self, route: str) -> str:
        """What riders call the route that has this id, if the timetable says."""
        row = self._route_names[0].row(route)
        return str(self.short_names[row]) if row >= 0 else ""

    def day_start(self, date: str) -> float:
        """When a service day's times start, in POSIX seconds. It is not midnight on a day when the clocks change."""
        return datetime.datetime.fromisoformat(f"{date}T12:00").replace(tzinfo=self.zone).timestamp() - 12 * 3600

    def day_end(self, date: str, day_start_hour: float) -> float:
        """When the next service day starts, or the latest trip of any day would arrive, if that is later."""
        return self.day_start(date) + np.fmax.reduce(self.calls["arrival"], initial=3600 * (24 + day_start_hour))

    def dates(self) -> tuple[str, str] | None:
        """The first and last day of any service."""
        added = self._exceptions["date"][self._exceptions["exception_type"] == 1]
        days = np.concatenate([added, self._calendar["start_date"], self._calendar["end_date"]])
        ends = [f"{day:08.0f}" for day in np.sort(days[~np.isnan(days)])[[0, -1]]] if np.isfinite(days).any() else []
        return tuple(f"{day[:4]}-{day[4:6]}-{day[6:]}" for day in ends) or None  # type: ignore[return-value]

    def covers(self, time: Float[np.ndarray, "*batch"] | float) -> np.ndarray:
        """Whether POSIX times lie within its dates. The last day's night buses run on into the morning."""
        dates = self.dates()
        first, last = map(self.day_start, dates) if dates else (-np.inf, np.inf)
        return np.logical_and(time >= first, time < last + 30 * 3600)

    def runs_on(self, date: str) -> tuple[Int[np.ndarray, " run"], Float[np.ndarray, " run"]]:
        """Each run of a service day: its trip, and what to add to the trip's times for POSIX ones."""
        day = int(date.replace("-", ""))
        weekly, special = self._calendar, self._exceptions
        weekday = _WEEKDAYS[datetime.date.fromisoformat(date).weekday()]
        is_usual = (weekly["start_date"] <= day) & (day <= weekly["end_date"]) & (weekly[weekday] == 1)
        change = np.where(special["date"] == day, special["exception_type"], 0)
        usual = weekly["service_id"][is_usual]
        added = special["service_id"][change == 1]
        removed = special["service_id"][change == 2]
        running = {*usual, *added} - {*removed}
        service, names = self._services
        trip, zero = self._runs
        is_running = np.array([name in running for name in names], bool)[service[trip]]
        return trip[is_running], zero[is_running] + self.day_start(date)

    @cached_property
    def _services(self) -> tuple[Int[np.ndarray, " trip"], np.ndarray]:
        return pd.factorize(np.asarray(self.trips["service_id"]))

    @cached_property
    def repeats(self) -> np.ndarray:
        """Whether each trip is run again and again, at a frequency."""
        return np.isin(np.arange(len(self.trips)), self.trip_ids.rows(self._frequencies["trip_id"]))

    @cached_property
    def keeps_headway(self) -> np.ndarray:
        """Whether each trip is run at a frequency with no exact times."""
        inexact = self._frequencies["trip_id"][self._frequencies["exact_times"] != 1]
        return np.isin(np.arange(len(self.trips)), self.trip_ids.rows(inexact))

    @cached_property
    def _runs(self) -> tuple[Int[np.ndarray, " run"], Float[np.ndarray, " run"]]:
        table = self._frequencies.assign(trip=self.trip_ids.rows(self._frequencies["trip_id"]))
        table = table[(table["trip"] >= 0) & (table["headway_secs"] > 0) & (table["end_time"] > table["start_time"])]
        counts = np.ceil((table["end_time"] - table["start_time"]) / table["headway_secs"]).to_numpy(int)
        check_limit("rows", int(counts.sum()), f"{self.name}: frequencies.txt")
        runs = Groups(counts)
        row, nth = runs.of_row, runs.nth
        trip = table["trip"].to_numpy()[row]
        zero = table["start_time"].to_numpy()[row] + nth * table["headway_secs"].to_numpy()[row] - self.start[trip]
        once = np.flatnonzero(~self.repeats)
        return np.concatenate([once, trip]), np.concatenate([0.0 * once, zero])

    def _calls(self, times: _Table) -> dict[str, np.ndarray]:
        trip = self.trip_ids.rows(times["trip_id"])
        stop = self.stop_ids.rows(times["stop_id"])
        sequence = times["stop_sequence"]
        is_placed = np.append(np.isfinite(self.places[:, 0]), False)
        is_sound = (trip >= 0) & is_placed[stop] & np.isfinite(sequence)
        if not is_sound.any():
            raise InputError(
                f"{self.name}: stop_times.txt names no trip of trips.txt at a stop of stops.txt. Check the feed."
            )
        rows = _in_order(trip, sequence, is_sound)
        trip, stop = trip[rows], stop[rows]
        arrival = times["arrival_time"][rows]
        departure = times["departure_time"][rows]
        np.copyto(arrival, departure, where=np.isnan(arrival))
        np.copyto(departure, arrival, where=np.isnan(departure))
        is_timed = ~np.isnan(arrival)
        if not is_timed.all():
            arrival[~is_timed] = departure[~is_timed] = _between_times(
                trip, self._metres_along(stop), arrival, departure
            )
        return {
            "trip": trip,
            "stop": stop,
            "sequence": sequence[rows].copy(),
            "arrival": arrival,
            "departure": departure,
            "timepoint": is_timed & (times["timepoint"] != 0)[rows],
        }

    def _metres_along(self, stop: Int[np.ndarray, " call"]) -> Float[np.ndarray, " call"]:
        """In straight lines from the first of some stops, and a metre more for each."""
        east, north = (np.diff(axis.take(stop)) for axis in self.places.T.astype(np.float32))
        along = np.zeros(len(stop))
        np.cumsum(np.sqrt(east * east + north * north) + 1, dtype=float, out=along[1:])
        return along


def _in_order(
    trip: Int[np.ndarray, " row"], sequence: Float[np.ndarray, " row"], is_sound: Bool[np.ndarray, " row"]
) -> Int[np.ndarray, " call"] | slice:
    """The sound rows, by trip and then by sequence. Most feeds have them so already, at least within each trip."""
    if is_sound.all() and ((trip[1:] > trip[:-1]) | ((trip[1:] == trip[:-1]) & (sequence[1:] >= sequence[:-1]))).all():
        return slice(None)
    rows = np.flatnonzero(is_sound)
    rows = rows[np.argsort(trip[rows], kind="stable")]
    if ((np.diff(sequence[rows]) < 0) & (np.diff(trip[rows]) == 0)).any():
        rows = rows[np.lexsort([sequence[rows], trip[rows]])]
    return rows


def _between_times(
    trip: Int[np.ndarray, " call"],
    along: Float[np.ndarray, " call"],
    arrival: Float[np.ndarray, " call"],
    departure: Float[np.ndarray, " call"],
) -> Float[np.ndarray, " blank"]:
    """Blank times between two stated ones of a trip are shared out by distance."""
    is_timed = ~np.isnan(arrival)
    blank = np.flatnonzero(~is_timed)
    bounds = np.concatenate([[0], np.flatnonzero(is_timed), [len(trip) - 1]])
    timed_before = blank - np.arange(len(blank))
    before, after = bounds[timed_before], bounds[timed_before + 1]
    share = (along[blank] - along[before]) / (along[after] - along[before]).clip(1)
    between = (departure[before] + share * (arrival[after] - departure[before])).round()
    return np.where((trip[before] == trip[blank]) & (trip[after] == trip[blank]), between, np.nan)


Timetable: TypeAlias = PathLike | Mapping[str, pd.DataFrame] | Gtfs
"""A GTFS zip or folder, or its tables by name."""


def read_gtfs(feed: Timetable) -> Gtfs:
    """Read a timetable once, to give as `gtfs` to any number of calls. What it holds is not public.

    Args:
        feed: a GTFS zip or folder, or its tables by name. One that has been read is given back.
    """
    return feed if isinstance(feed, Gtfs) else Gtfs(feed)


def clock_seconds(cells: Cells) -> Float[np.ndarray, " row"]:
    """H:MM:SS, with hours that may pass 24, or NaN."""
    text = pa.array([cell if cell.isascii() else "" for cell in cells.distinct], pa.string())
    parts = (pc.utf8_lpad(part, 1, "0") for part in pc.extract_regex(text, _CLOCK).flatten())
    hours, minutes, seconds = (part.cast(pa.float64()).to_numpy(zero_copy_only=False) for part in parts)
    return (3600 * hours + 60 * minutes + seconds)[cells.codes]


def _read_tables(feed: Timetable, name: str) -> dict[str, _Table]:
    faults = Faults()
    if isinstance(feed, Mapping):
        sources = {Path(key).stem: Source(f"{name}'s {key}", table) for key, table in feed.items()}
    else:
        opened = open_sources(str(feed), DataSettings(), faults, {f"{table}.txt" for table in _COLUMNS})
        sources = {Path(source.name).stem.lower(): source for source in opened}
    if absent := [table for table in _NEEDED_FILES if table not in sources]:
        raise InputError(
            f"{name} is not a GTFS timetable: it has no {absent[0]}.txt. Give the agency's zip, or its folder."
        )
    tables = {table: _read_table(sources.pop(table, Source(name, pd.DataFrame())), table, faults) for table in _COLUMNS}
    faults.warn()
    return tables


def _read_table(source: Source, table: str, faults: Faults) -> _Table:
    needed, optional = _COLUMNS[table]
    rows = len(source.table)
    raw = {str(header).strip(): column for header, column in source.table.items()}
    if rows and (lacking := [column for column in needed if column not in raw]):
        raise InputError(f"{source.name} has no column '{lacking[0]}', which GTFS requires. Export the feed again.")
    columns: _Table = {}
    for name in needed + optional:
        if name in _NUMBERS + _TIMES:
            columns[name] = (
                _numbers(source.name, raw[name].rename(name), faults) if name in raw else np.full(rows, np.nan)
            )
        else:
            cells = Cells.of(source.name, raw[name].rename(name)) if name in raw else None
            columns[name] = _text(cells, rows, stays_coded=table == "stop_times")
    return columns


def _numbers(source: str, column: pd.Series, faults: Faults) -> Float[np.ndarray, " row"]:
    if column.name in _NUMBERS:
        return read_numbers(source, column, ".", faults)
    cells = Cells.of(source, column)
    seconds = clock_seconds(cells._replace(codes=np.arange(len(cells.distinct))))
    cells.count_unreadable(np.isnan(seconds), "a time such as 25:30:00", faults)
    return seconds[cells.codes]


def _text(cells: Cells | None, rows: int, stays_coded: bool) -> Cells | Shaped[np.ndarray, " row"]:
    if cells is None:
        return np.full(rows, "", object)
    distinct = list(map(id_key, cells.distinct)) if cells.name == "direction_id" else cells.distinct
    return cells if stays_coded else np.array(distinct, object)[cells.codes]


def _frame(table: _Table) -> pd.DataFrame:
    """Its text stays objects, which are quicker to look up one at a time."""
    return pd.DataFrame({name: pd.Series(column, dtype=column.dtype) for name, column in table.items()})
