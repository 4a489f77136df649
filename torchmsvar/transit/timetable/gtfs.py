"""A GTFS timetable, read by the specification. Its times are seconds from noon less 12 hours on the service day."""

import datetime
import zoneinfo
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.transit.faults import Faults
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


class Ids:
    """Finds the rows of ids, however a spreadsheet has spelt them."""

    def __init__(self, ids: np.ndarray) -> None:
        self._exact = {name: row for row, name in enumerate(ids.tolist()) if name}

    def rows(self, names: "np.ndarray | pd.Series | pd.Categorical") -> Int[np.ndarray, " name"]:
        """Each name's row, or -1."""
        codes, distinct = pd.factorize(names)
        return np.array([*map(self.row, distinct), -1], int)[codes]

    def row(self, name: str) -> int:
        """One name's row, or -1."""
        return self._exact[name] if name in self._exact else self._loose.get(id_key(name), -1)

    @cached_property
    def _loose(self) -> dict[str, int]:
        return {id_key(name): row for name, row in self._exact.items()}


class Gtfs:
    """A feed's tables. `calls` has columns with a row per trip and stop, in order, and trip t's start at `first[t]`."""

    def __init__(self, feed: "Timetable") -> None:
        self.name = "The timetable" if isinstance(feed, Mapping) else str(feed)
        tables = _read_tables(feed, self.name)
        self.stops = tables["stops"]
        self.trips = tables["trips"]
        self.routes = tables["routes"]
        self.shapes = tables["shapes"]
        self._calendar = tables["calendar"]
        self._exceptions = tables["calendar_dates"]
        self._frequencies = tables["frequencies"]
        try:
            self.zone = zoneinfo.ZoneInfo(tables["agency"]["agency_timezone"].iloc[0])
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
        self.places = self.metres(*self.degrees.T)
        self.calls = self._calls(tables["stop_times"])
        self.first = np.searchsorted(self.calls["trip"], np.arange(len(self.trips) + 1))
        first_call = self.first[:-1].clip(max=self.first[-1] - 1)
        self.start = np.where(np.diff(self.first) > 0, self.calls["departure"][first_call], np.nan)
        self.route_ids = self.routes["route_id"].to_numpy()
        self.short_names = self.routes["route_short_name"].to_numpy()
        self._route_names = [Ids(self.route_ids), Ids(self.short_names)]

    def metres(self, latitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, "point 2"]:
        """East and north of the middle of the network."""
        east = ((longitude - self._origin[1] + 180) % 360 - 180) * np.cos(np.radians(self._origin[0]))
        return _METRES_PER_DEGREE * np.stack([east, latitude - self._origin[0]], axis=1)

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

    def runs_on(self, date: str) -> pd.DataFrame:
        """A row per run of a service day: its `trip`, and the `zero` to add to the trip's times for POSIX ones."""
        day = int(date.replace("-", ""))
        weekly = self._calendar[(self._calendar["start_date"] <= day) & (day <= self._calendar["end_date"])]
        usual = weekly["service_id"][weekly[_WEEKDAYS[datetime.date.fromisoformat(date).weekday()]] == 1]
        special = self._exceptions[self._exceptions["date"] == day]
        added = special["service_id"][special["exception_type"] == 1]
        removed = special["service_id"][special["exception_type"] == 2]
        running = self.trips["service_id"].isin({*usual, *added} - {*removed}).to_numpy()
        runs = self._runs[running[self._runs["trip"]]]
        return runs.assign(zero=runs["zero"] + self.day_start(date))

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
    def _runs(self) -> pd.DataFrame:
        table = self._frequencies.assign(trip=self.trip_ids.rows(self._frequencies["trip_id"]))
        table = table[(table["trip"] >= 0) & (table["headway_secs"] > 0) & (table["end_time"] > table["start_time"])]
        counts = np.ceil((table["end_time"] - table["start_time"]) / table["headway_secs"]).to_numpy(int)
        check_limit("rows", int(counts.sum()), f"{self.name}: frequencies.txt")
        row, nth = spread(counts)
        trip = table["trip"].to_numpy()[row]
        zero = table["start_time"].to_numpy()[row] + nth * table["headway_secs"].to_numpy()[row] - self.start[trip]
        once = np.flatnonzero(~self.repeats)
        return pd.DataFrame({"trip": np.concatenate([once, trip]), "zero": np.concatenate([0.0 * once, zero])})

    def _calls(self, times: pd.DataFrame) -> dict[str, np.ndarray]:
        """Blank times between two stated ones are shared out by distance."""
        trip, stop = self.trip_ids.rows(times["trip_id"]), self.stop_ids.rows(times["stop_id"])
        sequence = times["stop_sequence"].to_numpy()
        rows = np.flatnonzero((trip >= 0) & (stop >= 0) & np.isfinite(sequence) & np.isfinite(self.places[stop, 0]))
        if not len(rows):
            raise InputError(
                f"{self.name}: stop_times.txt names no trip of trips.txt at a stop of stops.txt. Check the feed."
            )
        rows = rows[np.lexsort([sequence[rows], trip[rows]])]
        trip, stop = trip[rows], stop[rows]
        arrival, departure = (times[name].to_numpy()[rows] for name in _TIMES[:2])
        arrival, departure = (
            np.where(np.isnan(arrival), departure, arrival),
            np.where(np.isnan(departure), arrival, departure),
        )
        timed, index = ~np.isnan(arrival), np.arange(len(rows))
        before = np.maximum.accumulate(np.where(timed, index, 0))
        after = np.minimum.accumulate(np.where(timed, index, index[-1])[::-1])[::-1]
        along = np.cumsum([0, *np.linalg.norm(np.diff(self.places[stop], axis=0), axis=1) + 1])
        share = (along - along[before]) / (along[after] - along[before]).clip(1)
        between = (departure[before] + share * (arrival[after] - departure[before])).round()
        between[(trip[before] != trip) | (trip[after] != trip)] = np.nan
        columns = {"arrival": np.where(timed, arrival, between), "departure": np.where(timed, departure, between)}
        timepoint = timed & (times["timepoint"].to_numpy()[rows] != 0)
        return {"trip": trip, "stop": stop, "sequence": sequence[rows], **columns, "timepoint": timepoint}


Timetable: TypeAlias = PathLike | Mapping[str, pd.DataFrame] | Gtfs
"""A GTFS zip or folder, or its tables by name."""


def read_gtfs(feed: Timetable) -> Gtfs:
    """The feed, which may have been read already."""
    return feed if isinstance(feed, Gtfs) else Gtfs(feed)


def spread(counts: Int[np.ndarray, " group"]) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"]]:
    """For groups of these sizes laid end to end: each row's group, and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def clock_seconds(cells: Cells) -> Float[np.ndarray, " row"]:
    """H:MM:SS, with hours that may pass 24, or NaN."""
    parts = pd.Series(cells.distinct, dtype=object).str.extract(r"^(\d{1,3}):([0-5]\d)(?::([0-5]\d))?$").astype(float)
    return (3600 * parts[0] + 60 * parts[1] + parts[2].fillna(0)).to_numpy()[cells.codes]


def _read_tables(feed: Timetable, name: str) -> dict[str, pd.DataFrame]:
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
    tables = {}
    for table, (needed, optional) in _COLUMNS.items():
        source = sources.get(table, Source(name, pd.DataFrame()))
        raw = source.table.rename(columns=lambda header: str(header).strip())
        if len(raw) and (lacking := [column for column in needed if column not in raw]):
            raise InputError(f"{source.name} has no column '{lacking[0]}', which GTFS requires. Export the feed again.")
        blank = pd.Series("", raw.index, dtype=object)
        tables[table] = pd.DataFrame(
            {
                column: _read_column(source.name, raw.get(column, blank).rename(column), faults)
                for column in needed + optional
            }
        )
    faults.warn()
    return tables


def _read_column(source: str, column: pd.Series, faults: Faults) -> np.ndarray | pd.Series:
    if column.name in _NUMBERS:
        return read_numbers(source, column, ".", faults)
    cells = Cells.of(source, column)
    if column.name in _TIMES:
        seconds = clock_seconds(cells._replace(codes=np.arange(len(cells.distinct))))
        cells.count_unreadable(np.isnan(seconds), "a time such as 25:30:00", faults)
        return seconds[cells.codes]
    if column.name == "direction_id":
        return pd.Series(np.array([id_key(text) for text in cells.distinct], object)[cells.codes], dtype=object)
    return pd.Series(np.array(cells.distinct, object)[cells.codes], dtype=object)
