"""A GTFS timetable, read by the specification. Its times are seconds from noon less 12 hours on the service day."""

import calendar
import datetime
import hashlib
import zoneinfo
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.errors import DataWarning, InputError, warn
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.limits import LIMITS, check_limit
from torchmsvar.core.ragged import Groups
from torchmsvar.gtfs.files import WEEKDAYS, GtfsSource, read_gtfs_tables
from torchmsvar.io.cells import Cells, id_key
from torchmsvar.io.dates import DAY
from torchmsvar.io.sources import Download
from torchmsvar.io.table import Table

_METRES_PER_DEGREE = 111_200.0
_CALLS_AT_ONCE = 100_000
_NAMED_STOPS = 10
# A place is a mistake if it is this far from the middle of the network, and this many times as far as most stops.
_WILD_METRES, _WILD_RATIO = 300_000.0, 20.0
_MOST_RUNS = LIMITS["runs of a route in a day"][0]


class Ids:
    """An index from ids to their rows, which also finds an id that a spreadsheet has respelt."""

    def __init__(self, ids: np.ndarray) -> None:
        self._exact = {name: row for row, name in enumerate(ids.tolist()) if name}

    def rows(self, names: "np.ndarray | pd.Series | pd.Categorical | Cells") -> Int[np.ndarray, " name"]:
        """Each name's row, or -1."""
        codes, distinct = (names.codes, names.distinct) if isinstance(names, Cells) else pd.factorize(names)
        return np.array([*map(self.row, distinct), -1], int).take(codes)

    def row(self, name: str) -> int:
        """One name's row, or -1."""
        row = self._exact.get(name, -1)
        return self._loose.get(id_key(name), -1) if row < 0 and name else row

    @cached_property
    def _loose(self) -> dict[str, int]:
        return {id_key(name): row for name, row in self._exact.items()}


class GtfsTables:
    """A feed's tables. `calls` has the stop times, sorted by trip and sequence; trip t's begin at row `first[t]`.

    Attributes:
        faults: what had to be left out or repaired.
        radius: the metres from the middle of the network beyond which a place is a mistake.
    """

    def __init__(self, feed: GtfsSource) -> None:
        self.name = _name_of(feed)
        self.faults = Faults()
        self._too_frequent: set[str] = set()
        tables = read_gtfs_tables(feed, self.name, self.faults)
        self.stops = _frame(tables["stops"])
        self.trips = _frame(tables["trips"])
        self._routes = _frame(tables["routes"])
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
        degrees = degrees.where(degrees.notna().all(axis=1) & degrees.any(axis=1))  # 0, 0 stands for an unknown place.
        self._origin = degrees.median().to_numpy()
        distance = pd.Series(np.hypot(*self.metres(*degrees.to_numpy().T).T))
        self.radius = max(_WILD_METRES, _WILD_RATIO * distance.quantile(0.75, "lower"))
        degrees = degrees.where(distance <= self.radius)
        self.degrees = np.where(degrees.isna(), degrees.to_numpy()[self.station], degrees)
        self.places = np.ascontiguousarray(self.metres(*self.degrees.T))
        self.calls = self._calls(tables["stop_times"])
        self.first = np.append(0, np.bincount(self.calls["trip"], minlength=len(self.trips)).cumsum())
        first_call = self.first[:-1].clip(max=self.first[-1] - 1)
        self.start = np.where(np.diff(self.first) > 0, self.calls["departure"][first_call], np.nan)
        self.route_ids = self._routes["route_id"].to_numpy()
        self.short_names = self._routes["route_short_name"].to_numpy()
        self._route_names = [Ids(self.route_ids), Ids(self.short_names)]
        self._windows = self._frequency_windows()

    def __repr__(self) -> str:
        return f"<{self.name}: {len(self.trips):,} trips at {len(self.stops):,} stops>"

    @cached_property
    def digest(self) -> str:
        """A hash of the data that is used, which is the same however the tables were ordered, saved and zipped."""
        trips, stops = (pd.Categorical(each) for each in (self.trips["trip_id"], self.stops["stop_id"]))
        calls = self.calls | {"trip": trips.take(self.calls["trip"]), "stop": stops.take(self.calls["stop"])}
        tables = [self.stops, self.trips, self._routes, self.shapes, self._frequencies]
        tables += map(_frame, (self._calendar, self._exceptions, Table(calls)))
        sums = [int(pd.util.hash_pandas_object(table, index=False).to_numpy().sum()) for table in tables]
        return hashlib.sha256(repr((self.zone.key, sums)).encode()).hexdigest()

    def metres(self, latitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, "point 2"]:
        """Project degrees to metres east and north of the middle of the network."""
        east = longitude - self._origin[1]
        east -= 360 * (east / 360).round()
        east *= np.cos(np.radians(self._origin[0]))
        return _METRES_PER_DEGREE * np.stack([east, latitude - self._origin[0]]).T

    def degrees_of(self, places: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "point 2"]:
        """Convert metres east and north to latitude and longitude. It is the inverse of `metres`."""
        east, north = places.T / _METRES_PER_DEGREE
        return self._origin + np.stack([north, east / np.cos(np.radians(self._origin[0]))], axis=1)

    def route_id(self, name: str) -> str:
        """The id of the route that has this id or short name, or else the name itself."""
        for names in self._route_names:
            if (row := names.row(name)) >= 0:
                return str(self.route_ids[row])
        return name

    def short_name(self, route: str) -> str:
        """The `route_short_name` of the route that has this id, or ""."""
        row = self._route_names[0].row(route)
        return str(self.short_names[row]) if row >= 0 else ""

    def long_name(self, route: str) -> str:
        """The `route_long_name` of the route that has this id, or ""."""
        row = self._route_names[0].row(route)
        return str(self._routes["route_long_name"].iloc[row]) if row >= 0 else ""

    def serves_nobody(self, name: str) -> bool:
        """Say whether an id is that of a trip on which no rider can go from one stop to another."""
        trip = self.trip_ids.row(name)
        return trip >= 0 and trip in self._closed_trips and self.first[trip + 1] - self.first[trip] < 2

    def day_start(self, date: str) -> float:
        """When a service day's times start, in POSIX seconds. It is not midnight on a day when the clocks change."""
        return _noon(date, self.zone) - 12 * 3600

    def day_end(self, date: str, day_start_hour: float) -> float:
        """When the next service day starts, or the latest trip of any day would arrive, if that is later."""
        return self.day_start(date) + np.fmax.reduce(self.calls["arrival"], initial=3600 * (24 + day_start_hour))

    def dates(self) -> tuple[str, str] | None:
        """The first and last day of any service."""
        added = self._exceptions["date"][self._exceptions["exception_type"] == 1]
        days = np.concatenate([added, self._calendar["start_date"], self._calendar["end_date"]])
        days = days[~np.isnan(days)]
        return (_nearest_date(days.min()), _nearest_date(days.max())) if len(days) else None

    def covers(self, time: Float[np.ndarray, "*batch"] | float) -> np.ndarray:
        """Whether POSIX times lie within the timetable's dates. The last day's night buses run on into the morning."""
        dates = self.dates()
        first, last = map(self.day_start, dates) if dates else (-np.inf, np.inf)
        return np.logical_and(time >= first, time < last + 30 * 3600)

    def runs_on(self, date: str) -> tuple[Int[np.ndarray, " run"], Float[np.ndarray, " run"]]:
        """Each run of a service day: its trip, and what to add to the trip's times for POSIX ones."""
        day = int(date.replace("-", ""))
        weekly, special = self._calendar, self._exceptions
        weekday = WEEKDAYS[datetime.date.fromisoformat(date).weekday()]
        is_usual = (weekly["start_date"] <= day) & (day <= weekly["end_date"]) & (weekly[weekday] == 1)
        change = np.where(special["date"] == day, special["exception_type"], 0)
        added = special["service_id"][change == 1]
        removed = special["service_id"][change == 2]
        running = {*weekly["service_id"][is_usual], *added} - {*removed}
        service, names = self._services
        is_running = np.array([name in running for name in names], bool)[service]
        runs = np.bincount(self._windows["trip"], self._windows["runs"], len(self.trips)) + ~self.repeats
        is_running &= ~self._is_over_limit(runs * is_running, date)
        once = np.flatnonzero(is_running & ~self.repeats)
        trip, zero = self._repeated_runs(self._windows[is_running[self._windows["trip"]]])
        return np.concatenate([once, trip]), np.concatenate([np.zeros(len(once)), zero]) + self.day_start(date)

    @cached_property
    def _services(self) -> tuple[Int[np.ndarray, " trip"], np.ndarray]:
        return pd.factorize(np.asarray(self.trips["service_id"]))

    @cached_property
    def repeats(self) -> np.ndarray:
        """Whether each trip is in frequencies.txt, and so is run again and again."""
        return np.isin(np.arange(len(self.trips)), self.trip_ids.rows(self._frequencies["trip_id"]))

    @cached_property
    def keeps_headway(self) -> np.ndarray:
        """Whether each trip is run at a frequency with no exact times."""
        inexact = self._frequencies["trip_id"][self._frequencies["exact_times"] != 1]
        return np.isin(np.arange(len(self.trips)), self.trip_ids.rows(inexact))

    @cached_property
    def _route_direction(self) -> Int[np.ndarray, " trip"]:
        """A number for each trip's route and direction."""
        return self.trips.groupby(["route_id", "direction_id"]).ngroup().to_numpy()

    def _frequency_windows(self) -> pd.DataFrame:
        """The valid rows of frequencies.txt, each with its trip's row and its count of runs."""
        table = self._frequencies.assign(trip=self.trip_ids.rows(self._frequencies["trip_id"]))
        table = table[(table["trip"] >= 0) & (table["headway_secs"] > 0) & (table["end_time"] > table["start_time"])]
        runs = np.ceil((table["end_time"] - table["start_time"]) / table["headway_secs"]).clip(upper=_MOST_RUNS + 1)
        most_in_a_day = np.bincount(self._route_direction[table["trip"]], runs).clip(max=_MOST_RUNS).sum()
        check_limit("runs in a day by frequencies.txt", int(most_in_a_day), self.name)
        return table.assign(runs=runs.astype(int))

    def _is_over_limit(self, runs: Float[np.ndarray, " trip"], date: str) -> Bool[np.ndarray, " trip"]:
        """Whether each trip's route and direction has too many runs on a date. Warns once for each such route."""
        is_over = np.bincount(self._route_direction, runs)[self._route_direction] > _MOST_RUNS
        for route in sorted(set(self.trips["route_id"][is_over]) - self._too_frequent):
            self._too_frequent.add(route)
            which = f"route {route} has over {_MOST_RUNS:,} runs on {date}"
            self.faults.add(Kind.TOO_FREQUENT, 1, which)
            warn(f"{self.name}: {which}. They are left out. Check trips.txt and headway_secs.", DataWarning)
        return is_over

    def _repeated_runs(self, windows: pd.DataFrame) -> tuple[Int[np.ndarray, " run"], Float[np.ndarray, " run"]]:
        """The trip of each run in some windows of frequencies.txt, and its shift in time."""
        runs = Groups(windows["runs"].to_numpy())
        trip, start, headway = (runs.each(windows[name].to_numpy()) for name in ("trip", "start_time", "headway_secs"))
        return trip, start + runs.nth * headway - self.start[trip]

    def _calls(self, times: Table) -> dict[str, np.ndarray]:
        trip = self.trip_ids.rows(times["trip_id"])
        stop = self.stop_ids.rows(times["stop_id"])
        sequence = times["stop_sequence"]
        is_placed = np.append(np.isfinite(self.places).all(axis=1), False)
        is_valid = (trip >= 0) & is_placed[stop] & np.isfinite(sequence)
        serves_nobody = (times["pickup_type"] == 1) & (times["drop_off_type"] == 1)
        self._closed_trips = set(trip[serves_nobody].tolist())
        is_valid &= ~serves_nobody
        if not is_valid.any():
            raise InputError(
                f"{self.name}: stop_times.txt names no trip of trips.txt at a placed stop of stops.txt. Check the feed."
            )
        self._count_unplaced(times["stop_id"], (trip >= 0) & ~is_placed[stop])
        rows = _in_order(trip, sequence, is_valid)
        trip, stop = trip[rows], stop[rows]
        arrival = np.require(times["arrival_time"][rows], requirements="W")
        departure = np.require(times["departure_time"][rows], requirements="W")
        np.copyto(arrival, departure, where=np.isnan(arrival))
        np.copyto(departure, arrival, where=np.isnan(departure))
        is_timed = ~np.isnan(arrival)
        restarted = _carry_past_midnight(trip, arrival, departure)
        self.faults.add(Kind.MIDNIGHT, len(restarted), ", ".join(self.trips["trip_id"][restarted[:1]]))
        if not is_timed.all():
            starts = np.unique(trip.searchsorted(trip[::_CALLS_AT_ONCE])).tolist()
            for part in map(slice, starts, [*starts[1:], None]):  # Whole trips, which stay in the processor's cache.
                _fill_blanks(trip[part], self._metres_along(stop[part]), arrival[part], departure[part])
        return {
            "trip": trip,
            "stop": stop,
            "sequence": np.array(sequence[rows]),
            "arrival": arrival,
            "departure": departure,
            "timepoint": is_timed & (times["timepoint"] != 0)[rows],
        }

    def _count_unplaced(self, stops: Cells, is_unplaced: Bool[np.ndarray, " row"]) -> None:
        names = [stops.distinct[code] for code in np.unique(stops.codes[is_unplaced])]
        names = list(filter(None, names))  # A call at a flexible zone names no stop.
        self.faults.add(Kind.UNPLACED_STOP, len(names), ", ".join(names[:_NAMED_STOPS]))

    def _metres_along(self, stop: Int[np.ndarray, " call"]) -> Float[np.ndarray, " call"]:
        """The cumulative straight-line distance through some stops, with a metre added for each link."""
        east, north = (np.diff(axis.take(stop)) for axis in self.places.T.astype(np.float32))
        along = np.zeros(len(stop))
        along[1:] = np.sqrt(east * east + north * north) + 1
        return along.cumsum(out=along)


@lru_cache(maxsize=1024)
def _noon(date: str, zone: zoneinfo.ZoneInfo) -> float:
    return datetime.datetime.fromisoformat(f"{date}T12:00").replace(tzinfo=zone).timestamp()


def _nearest_date(number: float) -> str:
    """Convert YYYYMMDD to the nearest ISO date. Feeds have 00000000 and 99999999 for "always", and February 31st."""
    year, month_and_day = divmod(int(np.clip(number, 19710101, 99981231)), 10_000)
    month = min(max(month_and_day // 100, 1), 12)
    day = min(max(month_and_day % 100, 1), calendar.monthrange(year, month)[1])
    return datetime.date(year, month, day).isoformat()


def _in_order(
    trip: Int[np.ndarray, " row"], sequence: Float[np.ndarray, " row"], is_valid: Bool[np.ndarray, " row"]
) -> Int[np.ndarray, " call"] | slice:
    """The valid rows, sorted by trip and sequence. Most feeds are sorted already, at least within each trip."""
    if is_valid.all() and ((trip[1:] > trip[:-1]) | ((trip[1:] == trip[:-1]) & (sequence[1:] >= sequence[:-1]))).all():
        return slice(None)
    rows = np.flatnonzero(is_valid)
    rows = rows[np.argsort(trip[rows], kind="stable")]
    if ((np.diff(sequence[rows]) < 0) & (np.diff(trip[rows]) == 0)).any():
        rows = rows[np.lexsort([sequence[rows], trip[rows]])]
    return rows


def _carry_past_midnight(
    trip: Int[np.ndarray, " call"], arrival: Float[np.ndarray, " call"], departure: Float[np.ndarray, " call"]
) -> Int[np.ndarray, " restarted"]:
    """Add a day, in place, to the times of a trip from where they start again at 00:00:00. Returns those trips."""
    trips = Groups.by_key(trip)
    start = arrival[trips.first]
    is_restarted = trips.min(departure) < start - DAY / 2
    if is_restarted.any():
        for times in (arrival, departure):
            times[times < trips.each(start) - DAY / 2] += DAY
    return trip[trips.first[is_restarted]]


def _fill_blanks(
    trip: Int[np.ndarray, " call"],
    along: Float[np.ndarray, " call"],
    arrival: Float[np.ndarray, " call"],
    departure: Float[np.ndarray, " call"],
) -> None:
    """Interpolate by distance, in place, the blank times that lie between two stated ones of a trip."""
    is_timed = ~np.isnan(arrival)
    blank = np.flatnonzero(~is_timed)
    bounds = np.concatenate([[0], np.flatnonzero(is_timed), [len(trip) - 1]])
    timed_before = blank - np.arange(len(blank))
    before, after = bounds[timed_before], bounds[timed_before + 1]
    share = (along[blank] - along[before]) / (along[after] - along[before]).clip(1)
    between = (departure[before] + share * (arrival[after] - departure[before])).round()
    arrival[blank] = departure[blank] = np.where(trip[before] == trip[after], between, np.nan)


def _name_of(feed: GtfsSource) -> str:
    if isinstance(feed, Download):
        return feed.name
    return "The timetable" if isinstance(feed, Mapping) else str(feed)


def _frame(table: Table) -> pd.DataFrame:
    """Convert a table to a DataFrame whose text stays Python objects, which are quicker to look up one at a time."""
    return pd.DataFrame({name: pd.Series(column, dtype=column.dtype) for name, column in table.columns.items()})
