"""What is published of one route, and the JSON that is made of it on request."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchmsvar.service.labels import RouteLabels
from torchmsvar.service.running import RouteStatus
from torchmsvar.service.schemas import Bus, Coming, Named, RouteDetail, Standing, Stop, Summary, Visit

_LIKELY = 0.5


@dataclass(frozen=True)
class RouteView:
    """A route's last forecast, if it has one, and its part of the feed."""

    route_labels: RouteLabels
    running: RouteStatus | None = None
    entities: bytes = b""
    problem: str = ""
    due: int = 0
    """How many trips the timetable says should be under way, less those that are cancelled."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """The vehicles', by id."""

    @cached_property
    def buses(self) -> int:
        """How many are on a trip."""
        return int(self.running.trips.started.sum()) if self.running else 0

    @cached_property
    def summary(self) -> Summary:
        """Its troubles are in plain words, the gravest first."""
        running = self.running
        return Summary(
            **dict(self.route_labels.named),
            long_name=self.route_labels.long_name,
            at=running.at if running else None,
            buses=self.buses,
            planned=len(running.trips) - self.buses if running else 0,
            trips_due=self.due,
            troubles=self._troubles(running) if running else [self.problem] * bool(self.problem),
        )

    @cached_property
    def standings(self) -> list[Standing]:
        """Each bus and planned trip, in order."""
        running = self.running
        return [self._standing(running, bus) for bus in range(len(running.trips))] if running else []

    @cached_property
    def detail(self) -> RouteDetail:
        """All of it."""
        stops = self.route_labels.stops
        names = zip(stops.ids, stops.labels, strict=True)
        return RouteDetail(
            **dict(self.summary),
            load_unit=self.route_labels.line.load_unit,
            stops=[Stop(stop_id=stop, name=name, position=n) for n, (stop, name) in enumerate(names, 1)],
            forecasts=self._buses(self.running) if self.running else [],
        )

    def coming(self, stop_id: str) -> list[Coming]:
        """The buses that have yet to reach a stop."""
        stops = self.route_labels.stops
        variants: list[int] = self.running.trips.variant.tolist() if self.running else []
        shared = {*Named.model_fields, "trip_id", "vehicle_label", "started", "bunching_probability"}
        return [
            Coming(
                **dict(visit),
                **bus.model_dump(include=shared),
                destination=stops.stop_names[variant, bus.ahead[-1].position - 1],
            )
            for bus, variant in zip(self.detail.forecasts, variants, strict=True)
            for visit in bus.ahead
            if stops.stop_ids[variant, visit.position - 1] == stop_id and not bus.in_doubt
        ]

    def _troubles(self, running: RouteStatus) -> list[str]:
        troubles = []
        if 2 * self.buses < self.due:
            heard = f"Only {_counted(self.buses)}" if self.buses else "No bus"
            troubles.append(f"{heard} heard, with {self.due} {'trip' if self.due == 1 else 'trips'} due")
        counts = {
            "silent": running.doubted,
            "standing still": running.stalled,
            "likely to bunch": running.bunching > _LIKELY,
            "likely to be crowded": (running.crowding > _LIKELY).any(axis=1),
        }
        for what, is_so in counts.items():
            if count := int((is_so & running.trips.started).sum()):
                troubles.append(f"{_counted(count)} {what}")
        return troubles

    def _standing(self, running: RouteStatus, bus: int) -> Standing:
        trips = running.trips
        vehicle = trips.vehicle[bus]
        heard = trips.heard[bus]
        latitude, longitude = self.route_labels.place(trips, bus)
        return Standing(
            **dict(self.route_labels.named) | {"headsign": self.route_labels.headsign(trips, bus)},
            trip_id=trips.trip[bus],
            vehicle_id=vehicle,
            vehicle_label=self.labels.get(vehicle, vehicle),
            started=bool(trips.started[bus]),
            in_doubt=bool(running.doubted[bus]),
            last_heard=None if np.isnan(heard) else datetime.datetime.fromtimestamp(round(heard), running.at.tz),
            late_seconds=_number(running.late[bus], 0),
            late_at=self.route_labels.stops.labels[running.late_at[bus]] if running.late_at[bus] >= 0 else "",
            gap_seconds=_number(running.gap[bus], 0),
            bunching_probability=_number(running.bunching[bus]),
            latitude=_number(latitude, 5),
            longitude=_number(longitude, 5),
        )

    def _buses(self, running: RouteStatus) -> list[Bus]:
        summary, ahead = running.summary, running.ahead
        now = running.at.timestamp()
        _, early, middle, late = summary.arrival
        _, few, load, many = summary.load
        times = {"arrival": middle, "arrival_shown": summary.shown, "arrival_q05": early, "arrival_q95": late}
        numbers = {"load": load, "load_q05": few, "load_q95": many, "crowding_probability": running.crowding}

        def visits(bus: int, wanted: np.ndarray, fields: int) -> list[Visit]:
            """With the first so many of the times and of the numbers."""
            return [
                Visit.model_validate(
                    {"position": stop + 1}
                    | {name: moment(each[bus, stop]) for name, each in list(times.items())[:fields]}
                    | {name: _number(each[bus, stop]) for name, each in list(numbers.items())[:fields]}
                )
                for stop in np.flatnonzero(wanted[bus]).tolist()
            ]

        def moment(seconds: float) -> datetime.datetime:
            return datetime.datetime.fromtimestamp(round(now + seconds), running.at.tz)

        is_passed = ~ahead & ~np.isnan(middle)
        is_coming = ahead & np.isnan(summary.passed_unseen)
        return [
            Bus(**dict(standing), passed=visits(bus, is_passed, 1), ahead=visits(bus, is_coming, len(times)))
            for bus, standing in enumerate(self.standings)
        ]


def without_model(route: str, direction: str) -> Summary:
    """A route on which buses are heard, and of which nothing can be published."""
    trouble = "Its buses are heard and stored, but it has no model. Fit one from the export."
    return Summary(route_id=route, direction_id=direction, route_name=route, headsign="", troubles=[trouble])


def _counted(buses: int) -> str:
    return f"{buses} {'bus' if buses == 1 else 'buses'}"


def _number(value: float, decimals: int = 3) -> float | None:
    return None if np.isnan(value) else round(float(value), decimals)
