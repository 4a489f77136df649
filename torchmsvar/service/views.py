"""What is published of one route, and the JSON that is made of it on request."""

import datetime
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from torchmsvar.route.forecast.forecast import Forecast, outlook_of
from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.runs.line import Line

_LIKELY = 0.5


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
    arrival_shown: datetime.datetime | None = Field(default=None, description="The time to show a rider.")
    arrival_q05: datetime.datetime | None = None
    arrival_q95: datetime.datetime | None = None
    load_q05: float | None = None
    load_q95: float | None = None
    crowding_probability: float | None = Field(default=None, description="That the load passes the capacity.")


class Bus(BaseModel):
    """A run that is under way or planned."""

    trip_id: str
    vehicle_id: str
    started: bool
    in_doubt: bool = Field(description="It has been silent while others passed it, and is left out of the feed.")
    bunching_probability: float | None = Field(description="That it comes within two minutes of the bus before it.")
    passed: list[Visit]
    ahead: list[Visit]


class Summary(BaseModel):
    """A route, and how it is doing."""

    route_id: str
    direction_id: str
    at: datetime.datetime | None = Field(description="The forecast's moment.")
    buses: int
    troubles: list[str]


class RouteDetail(Summary):
    """A route with its stops and buses."""

    load_unit: str
    stops: list[Stop]
    forecasts: list[Bus]


class Coming(Visit):
    """A bus that is on its way to a stop."""

    route_id: str
    direction_id: str
    trip_id: str
    destination: str
    bunching_probability: float | None


class Board(BaseModel):
    """The buses coming to a stop, soonest first."""

    stop_id: str
    name: str
    now: datetime.datetime
    coming: list[Coming]


@dataclass(frozen=True)
class View:
    """A route's last forecast, if it has one, and its part of the feed."""

    line: Line
    stops: RouteStops
    forecast: Forecast | None = None
    entities: bytes = b""
    capacity: float | None = None
    problem: str = ""

    @cached_property
    def summary(self) -> Summary:
        """Its troubles are in plain words, the gravest first."""
        troubles, forecast = [self.problem] * bool(self.problem), self.forecast
        if forecast:
            outlook = outlook_of(forecast)
            counts = {
                "silent": outlook.doubted.sum(),
                "standing still": outlook.stalled.sum(),
                "likely to bunch": (self._bunching > _LIKELY).sum(),
                "likely to be crowded": (self._crowding > _LIKELY).any(axis=1).sum(),
            }
            troubles += [
                f"{count} {'bus' if count == 1 else 'buses'} {what}" for what, count in counts.items() if count
            ]
        names = {"route_id": self.line.route or "", "direction_id": self.line.direction or ""}
        return Summary(
            **names, at=None if forecast is None else forecast.at, buses=len(forecast or ()), troubles=troubles
        )

    @cached_property
    def detail(self) -> RouteDetail:
        """All of it."""
        stops = [
            Stop(stop_id=stop, name=name, position=n + 1)
            for n, (stop, name) in enumerate(zip(self.stops.ids, self.stops.labels, strict=True))
        ]
        return RouteDetail(
            **dict(self.summary),
            load_unit=self.line.load_unit,
            stops=stops,
            forecasts=self._buses(self.forecast) if self.forecast else [],
        )

    def name_of(self, stop_id: str) -> str:
        """What to call a stop, or nothing if the route has none of this id."""
        names = dict(zip(self.stops.ids, self.stops.labels, strict=True))
        names |= zip(self.stops.stop_ids[self.stops.calls], self.stops.stop_names[self.stops.calls], strict=True)
        return names.get(stop_id, "")

    def coming(self, stop_id: str) -> list[Coming]:
        """The buses that have yet to reach a stop."""
        about: dict[str, Any] = {"route_id": self.summary.route_id, "direction_id": self.summary.direction_id}
        variants: list[int] = outlook_of(self.forecast).trips.variant.tolist() if self.forecast else []
        return [
            Coming(
                **dict(visit),
                **about,
                trip_id=bus.trip_id,
                destination=self.stops.stop_names[variant, bus.ahead[-1].position - 1],
                bunching_probability=bus.bunching_probability,
            )
            for bus, variant in zip(self.detail.forecasts, variants, strict=True)
            for visit in bus.ahead
            if self.stops.stop_ids[variant, visit.position - 1] == stop_id and not bus.in_doubt
        ]

    @cached_property
    def _bunching(self) -> np.ndarray:
        assert self.forecast is not None
        return np.append(np.nan, self.forecast.bunching_probability()["probability"] if len(self.forecast) > 1 else [])

    @cached_property
    def _crowding(self) -> np.ndarray:
        assert self.forecast is not None
        outlook = outlook_of(self.forecast)
        known = outlook.ahead & ~np.isnan(outlook.loads[0]) & (self.capacity is not None)
        return np.where(known, (outlook.loads > (self.capacity or 0)).mean(axis=0), np.nan)

    def _buses(self, forecast: Forecast) -> list[Bus]:
        outlook, now = outlook_of(forecast), forecast.at.to_pydatetime()
        runs, ahead = outlook.trips, outlook.ahead
        coming = ahead & np.isnan(outlook.passed_unseen)
        _, early, middle, late = outlook.answers.arrival
        _, few, load, many = outlook.answers.load
        times = {
            "arrival": middle,
            "arrival_shown": outlook.answers.shown,
            "arrival_q05": early,
            "arrival_q95": late,
        }
        numbers = {"load": load, "load_q05": few, "load_q95": many, "crowding_probability": self._crowding}

        def visit(bus: int, stop: int) -> Visit:
            kept = None if ahead[bus, stop] else 1
            when = {
                name: datetime.datetime.fromtimestamp(round(now.timestamp() + each[bus, stop]), now.tzinfo)
                for name, each in list(times.items())[:kept]
            }
            return Visit.model_validate(
                {"position": stop + 1}
                | when
                | {name: _number(each[bus, stop]) for name, each in list(numbers.items())[:kept]}
            )

        return [
            Bus(
                trip_id=runs.trip[bus],
                vehicle_id=runs.vehicle[bus],
                started=bool(runs.started[bus]),
                in_doubt=bool(outlook.doubted[bus]),
                bunching_probability=_number(self._bunching[bus]),
                passed=[visit(bus, stop) for stop in np.flatnonzero(~ahead[bus] & ~np.isnan(middle[bus])).tolist()],
                ahead=[visit(bus, stop) for stop in np.flatnonzero(coming[bus]).tolist()],
            )
            for bus in range(len(runs))
        ]


def without_model(route: str, direction: str) -> Summary:
    """A route on which buses are heard, and of which nothing can be published."""
    trouble = "Its buses are heard and stored, but it has no model. Fit one from the export."
    return Summary(route_id=route, direction_id=direction, at=None, buses=0, troubles=[trouble])


def _number(value: float) -> float | None:
    return None if np.isnan(value) else round(float(value), 3)
