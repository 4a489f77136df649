"""Days of service in the small town, with the mishaps that real feeds have."""

import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.core.errors import InputError
from torchmsvar.core.limits import check_limit
from torchmsvar.gtfs.files import clock_text
from torchmsvar.io import columns as col
from torchmsvar.io.clock import from_seconds, read_date
from torchmsvar.simulation.feeds import UTC_OFFSET, ZONE, degrees
from torchmsvar.simulation.town_plan import METRES_PER_SECOND, STOP_SECONDS, TownEdition, Trip

MISHAPS = {
    "cancelled": "full0-0800",
    "extra": "full0-0824",
    "stale id": "full1-0848",
    "changing vehicle id": "full0-0912",
    "silence": "full0-0936",
    "breakdown": "full1-1012",
    "late": "hill1-1103",
}
"""The trip that each mishap befalls every day, less its edition's letter. The loop's bus keeps its first trip's id."""

_PING_SECONDS, _NOISE_METRES = 20, 6.0
_SIGN_ON_SECONDS, _TURNAROUND_SECONDS = 300, 45
_RELATIONS = {"extra": "ADDED", "cancelled": "CANCELED"}
_PINGS_A_DAY = 15_000
_EXTRA_BEHIND_SECONDS, _NEW_ID_SECONDS, _SILENT_SECONDS, _BROKEN_SECONDS, _JAM_SECONDS = 170, 120, 420, 2100, 1200


class Town(NamedTuple):
    """A simulated town's published timetables and pings, and the true stop visits."""

    editions: tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]
    """The timetable of every day but the last, and that of the last."""
    pings: pd.DataFrame
    visits: pd.DataFrame

    @property
    def bare_pings(self) -> pd.DataFrame:
        """The pings without their loads, as most agencies have them."""
        return self.pings.drop(columns="occupancy_percentage")

    @property
    def counts(self) -> pd.DataFrame:
        """What the counters on a third of the buses upload after each day. They know no trip or route."""
        is_counted = self.visits[col.VEHICLE].isin(self.vehicles[col.VEHICLE][::3])
        return self.visits.loc[is_counted, [col.DATE, col.STOP, col.VEHICLE, col.TIME, col.LOAD]]

    @property
    def vehicles(self) -> pd.DataFrame:
        """The fleet as TIDES vehicles. Every second bus is a small one."""
        names = np.sort(self.visits[col.VEHICLE].unique())
        is_small = np.arange(len(names)) % 2 == 1
        sizes = {"capacity_seated": np.where(is_small, 20, 32), "capacity_standing": np.where(is_small, 15, 28)}
        return pd.DataFrame({col.VEHICLE: names, **sizes})


class _TownRun(NamedTuple):
    """One bus's run, with POSIX times at each stop, which are NaN from where the bus broke down."""

    trip: Trip
    name: str
    vehicle: str
    arrival: Float[np.ndarray, " stop"]
    departure: Float[np.ndarray, " stop"]
    load: Float[np.ndarray, " stop"]
    mishap: str


def simulate_town(days: int = 6, start: str = "2025-03-03", seed: int = 0) -> Town:
    """Run four routes from 06:00 to 14:00 on consecutive days. The last day has a new timetable."""
    if days < 2 or seed < 0:
        raise InputError("Simulate a town for at least 2 days, with a seed from 0.")
    check_limit("rows", days * _PINGS_A_DAY, "The simulation")
    dates = (np.datetime64(read_date(start, "start")) + np.arange(days)).astype(str).tolist()
    editions = (TownEdition(is_next=False), TownEdition(is_next=True))
    rng = np.random.default_rng(seed)
    pings, visits = [], []
    for date in dates:
        edition = editions[date == dates[-1]]
        midnight = float(np.datetime64(date, "s").astype(float)) - UTC_OFFSET
        last_trip: dict[str, Trip] = {}
        for run in _operate(edition, midnight, rng):
            is_stale = run.mishap == "stale id" or run.trip.way.route == "L"
            reported = last_trip.get(run.vehicle, run.trip) if is_stale else run.trip
            last_trip[run.vehicle] = reported
            pings.append(_pings(run, reported, edition, rng))
            if run.mishap != "cancelled":
                visits.append(_visits(run, date, edition))
    tables = editions[0].tables(dates[:-1]), editions[1].tables(dates[-1:])
    return Town(tables, _table(pings).sort_values("timestamp", kind="stable", ignore_index=True), _true_visits(visits))


def _operate(edition: TownEdition, midnight: float, rng: np.random.Generator) -> list[_TownRun]:
    """Run one day's trips. Each leaves a little after it is due, or as soon as its bus has turned round."""
    runs = []
    free = dict[str, float]()
    mishaps = {name: mishap for mishap, name in MISHAPS.items()}
    vehicles = {trip.block: f"bus{trip.block}" for trip in edition.trips}
    traffic = rng.lognormal(0, 0.04)
    for trip in edition.trips:
        mishap = mishaps.get(trip.name[:-1], "")
        vehicle = vehicles[trip.block]
        due = midnight + trip.start
        came = max(free.get(vehicle, 0.0), due - _SIGN_ON_SECONDS)
        leaves = max(due + rng.gamma(2, 25) - 15, came + _TURNAROUND_SECONDS + rng.gamma(2, 10))
        run = _drive(trip, vehicle, came, leaves, traffic, "" if mishap == "extra" else mishap, rng)
        runs.append(run)
        free[vehicle] = run.departure[-1] + 1
        if mishap == "extra":
            extra = _drive(trip, "spare", leaves + 50, leaves + _EXTRA_BEHIND_SECONDS, traffic, mishap, rng)
            runs.append(extra._replace(name="relief"))
        elif mishap in ("breakdown", "cancelled"):
            vehicles[trip.block] = f"{vehicle}x"  # Another bus takes over its block.
    return runs


def _drive(
    trip: Trip, vehicle: str, came: float, leaves: float, traffic: float, mishap: str, rng: np.random.Generator
) -> _TownRun:
    count = len(trip.way.stops)
    peak = 1 + 0.25 * np.exp(-((trip.start / 3600 - 8) ** 2) / 2)
    slowness = traffic * peak * rng.lognormal(0, 0.05) * rng.lognormal(0, 0.12, count - 1)
    driving = np.diff(trip.way.along) / METRES_PER_SECOND * slowness
    if mishap == "late":
        driving[count // 2] += _JAM_SECONDS
    dwell = np.append(0, rng.gamma(4, STOP_SECONDS / 4, count - 1))
    dwell[-1] = 2 * _PING_SECONDS
    departure = leaves + np.append(0, driving).cumsum() + dwell.cumsum()
    arrival = np.append(came, (departure - dwell)[1:])
    if mishap in ("breakdown", "cancelled"):
        # The bus of a cancelled trip says so from the origin, and goes no further.
        first_missed = 4 if mishap == "breakdown" else 1
        arrival[first_missed:] = departure[first_missed:] = np.nan
    load = 30 * peak * np.sin(np.linspace(0.4, np.pi, count)) * rng.lognormal(0, 0.2) + rng.normal(0, 2, count)
    return _TownRun(trip, trip.name, vehicle, arrival, departure, load.clip(0).round(), mishap)


def _pings(run: _TownRun, reported: Trip, edition: TownEdition, rng: np.random.Generator) -> dict[str, Any]:
    """Return the columns of a run's pings. `reported` is the trip that the bus names, which may be stale."""
    way = run.trip.way
    made = ~np.isnan(run.arrival)
    knots = np.stack([run.arrival[made], run.departure[made]], axis=1).ravel()
    along = way.along[made].repeat(2)
    if run.mishap == "breakdown":
        knots, along = np.append(knots, knots[-1] + [20, _BROKEN_SECONDS]), np.append(along, along[-1:].repeat(2) + 150)
    time = np.arange(np.ceil(knots[0]), knots[-1], _PING_SECONDS)
    if run.mishap == "silence":
        time = time[(time < run.departure[1]) | (time > run.departure[1] + _SILENT_SECONDS)]
    reached = np.interp(time, knots, along)
    latitude, longitude = degrees(*(way.place(reached) + rng.normal(0, _NOISE_METRES, (len(time), 2))).T)
    renamed = [f"{run.vehicle}-{each:.0f}" for each in time // _NEW_ID_SECONDS]
    return {
        "vehicle_id": renamed if run.mishap == "changing vehicle id" else run.vehicle,
        "timestamp": time.astype(int),
        "route_id": edition.route_id(reported.way.route),
        "trip_id": run.name if run.mishap == "extra" else edition.trip_id(reported),
        "start_time": clock_text(run.trip.start + 30) if way.route == "F" else None,
        "schedule_relationship": _RELATIONS.get(run.mishap, "UNSCHEDULED" if way.route == "F" else "SCHEDULED"),
        "latitude": latitude,
        "longitude": longitude,
        "occupancy_percentage": run.load[np.searchsorted(way.along, reached, "right") - 1],
    }


def _visits(run: _TownRun, date: str, edition: TownEdition) -> dict[str, Any]:
    way = run.trip.way
    return {
        col.DATE: date,
        col.TRIP: run.name,
        col.SEQUENCE: np.arange(len(way.stops)) + 1,
        col.GTFS_TRIP: None if run.mishap == "extra" else edition.trip_id(run.trip),
        col.STOP: edition.stop_ids(way),
        col.VEHICLE: run.vehicle,
        col.ROUTE: edition.route_id(way.route),
        col.DIRECTION: edition.direction_id(way),
        col.TIME: run.arrival.round(),
        col.DEPARTURE: np.append(run.departure[:-1], np.nan).round(),
        col.LOAD: run.load,
        col.LOAD_UNIT: col.PERCENT,
        col.TRIP_RELATION: "Added" if run.mishap == "extra" else "Scheduled",
    }


def _table(parts: list[dict[str, Any]]) -> pd.DataFrame:
    """Join parts into one table. Each part's columns are arrays, or one value for all of its rows."""
    sizes = [max(np.size(column) for column in part.values()) for part in parts]
    columns = {
        name: np.concatenate([np.broadcast_to(part[name], size) for part, size in zip(parts, sizes, strict=True)])
        for name in parts[0]
    }
    return pd.DataFrame(columns)


def _true_visits(parts: list[dict[str, Any]]) -> pd.DataFrame:
    visits = _table(parts).dropna(subset=col.TIME).reset_index(drop=True).astype({col.DIRECTION: "Int64"})
    zone = zoneinfo.ZoneInfo(ZONE)
    return visits.assign(**{name: from_seconds(visits[name].to_numpy(), zone) for name in (col.TIME, col.DEPARTURE)})
