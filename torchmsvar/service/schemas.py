"""The JSON that the service answers with."""

import datetime
from typing import Literal

from pydantic import BaseModel, Field


class Refusal(BaseModel):
    """A row that was not stored."""

    row: int = Field(description="Its place in the request, from 0.")
    reason: str


class Receipt(BaseModel):
    """The outcome of a request's rows. The rows that were taken are on the disk."""

    taken: int
    refused: list[Refusal]


class CountsReceipt(BaseModel):
    """A file of counts that is on the disk. The next refit joins it to the runs, and says what it could not join."""

    taken: int
    first_day: str | None
    last_day: str | None
    faults: list[str]


class Health(BaseModel):
    """The service's health: whether all is well, and if not, why."""

    status: Literal["ok", "degraded"]
    now: datetime.datetime
    data_age_seconds: float | None
    routes: int
    problems: list[str]
    warnings: list[str] = Field(description="What needs a look, but does not spoil the forecasts yet.")
    buses: int = Field(description="The buses that are on a trip, and have a forecast.")
    trips_due: int = Field(description="The trips that the timetable says should be under way, less any cancelled.")


class Stop(BaseModel):
    """A stop of a route."""

    stop_id: str
    name: str
    position: int = Field(description="From 1, at the origin.")


class Visit(BaseModel):
    """A bus at a stop: as recorded, or as forecast with a 90 % interval. Times have the agency's offset."""

    position: int
    arrival: datetime.datetime = Field(description="The recorded time, or the median.")
    load: float | None = Field(description="On leaving: the recorded load, or the median.")
    load_measured: bool = Field(default=False, description="Whether the bus reported it. If not, it is a forecast.")
    occupancy_status: str | None = Field(default=None, description="As reported, or else that of the load.")
    arrival_shown: datetime.datetime | None = Field(default=None, description="The time to show a rider.")
    arrival_q05: datetime.datetime | None = None
    arrival_q95: datetime.datetime | None = None
    load_q05: float | None = None
    load_q95: float | None = None
    crowding_probability: float | None = Field(default=None, description="The chance of a load above capacity.")


class Named(BaseModel):
    """A route and direction, and what riders call it."""

    route_id: str
    direction_id: str
    route_name: str = Field(description="Its short name, or else its id.")
    headsign: str = Field(description="The timetable's, or else the last stop. A route has that of most trips.")


class Standing(Named):
    """The status of a run, which is under way or only planned."""

    trip_id: str
    vehicle_id: str
    vehicle_label: str = Field(description="The number on the bus, where the feed gives one, or else its id.")
    started: bool = Field(description="Whether a bus has been seen on it. If not, it is only planned.")
    in_doubt: bool = Field(description="It has been silent while others passed it, and is left out of the feed.")
    last_heard: datetime.datetime | None
    late_seconds: float | None = Field(
        description="At its next stop or, where that has no scheduled time, at the nearest that has. Early is negative."
    )
    late_at: str = Field(description="The name of that stop, unless it is the next.")
    gap_seconds: float | None = Field(
        description="Behind the bus before it, at the first stop ahead that both have a time for."
    )
    bunching_probability: float | None = Field(description="The chance of coming within 2 min of the bus before.")
    measured_load: float | None = Field(description="What it last reported on this trip, in the `load_unit`.")
    measured_status: str | None
    load_unit: str
    latitude: float | None = Field(description="Where on its path it was last located.")
    longitude: float | None


class Bus(Standing):
    """A run's status, with the stops that it has passed and those ahead."""

    passed: list[Visit]
    ahead: list[Visit]


class Summary(Named):
    """A route, and how it is doing."""

    long_name: str = ""
    at: datetime.datetime | None = Field(default=None, description="The forecast's moment.")
    buses: int = Field(default=0, description="The buses that are on a trip.")
    planned: int = Field(default=0, description="The trips that have a forecast, and no bus yet.")
    trips_due: int = Field(default=0, description="The trips that the timetable says should be under way.")
    troubles: list[str]


class RouteDetail(Summary):
    """A route with its stops and buses."""

    load_unit: str
    stops: list[Stop]
    forecasts: list[Bus]


class Coming(Visit, Named):
    """A bus that is on its way to a stop."""

    trip_id: str
    vehicle_label: str
    started: bool
    destination: str
    load_unit: str
    bunching_probability: float | None


class Board(BaseModel):
    """The buses coming to a stop, soonest first."""

    stop_id: str
    name: str
    now: datetime.datetime
    coming: list[Coming]


class FoundStop(BaseModel):
    """A stop, and the routes that call there."""

    stop_id: str
    name: str
    routes: list[Named]


class Found(BaseModel):
    """The routes, buses and stops that match a search, the nearest matches first."""

    routes: list[Summary]
    buses: list[Standing]
    stops: list[FoundStop]


class Shape(BaseModel):
    """The path on the map that one pattern of a route follows."""

    route_id: str
    direction_id: str
    points: list[tuple[float, float]] = Field(description="Latitude and longitude.")


class Horizon(BaseModel):
    """The accuracy of the published times of buses that really came within a range of minutes."""

    minutes: tuple[int, int]
    times: int
    error_seconds: float | None = Field(description="The mean absolute error of the median.")
    accurate: float | None = Field(
        description="The share that the ETA Accuracy Benchmark counts. It ends at 15 minutes."
    )
    covered: float | None = Field(description="The share that lay in their 90 % intervals.")


class LoadScores(BaseModel):
    """One forecaster's scores of loads up to ten stops ahead, on the buses that report theirs live."""

    forecaster: str = Field(description="model, history, or last_report.")
    cases: int
    mae: float | None = Field(description="The mean absolute error of the median, in the routes' unit.")
    status_agrees: float | None
    brier: float | None = Field(description="Of the chance of passing the capacity, or else the busiest tenth.")


class DayScores(BaseModel):
    """The running accuracy on one service date."""

    date: str
    horizons: list[Horizon]
    loads: list[LoadScores] = []


class Verdict(Named):
    """A route's new model beside its old one. An error is the CRPS of arrivals on the last day, in seconds."""

    replaced: bool
    old_error: float | None = None
    new_error: float | None = None
    loads_replaced: bool = False
    old_load_error: float | None = Field(default=None, description="The CRPS of loads on the last day with counts.")
    new_load_error: float | None = None
    reason: str


class Refit(BaseModel):
    """The last nightly refit."""

    date: str = Field(description="The last service date that it learnt from.")
    state: Literal["running", "done", "failed"]
    problem: str = ""
    faults: list[str] = Field(default=[], description="What was dropped or repaired in the records.")
    routes: list[Verdict] = []


class Performance(BaseModel):
    """The accuracy of the forecasts, the latest day first, and the last refit."""

    days: list[DayScores]
    refits_nightly: bool
    refit: Refit | None
