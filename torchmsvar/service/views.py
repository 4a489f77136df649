"""What is published of one route, and the JSON that is made of it on request."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchmsvar.core.settings import STATUSES
from torchmsvar.service.labels import RouteLabels
from torchmsvar.service.positions_feed import Position
from torchmsvar.service.running import RouteStatus
from torchmsvar.service.schemas import Bus, Coming, Named, RouteDetail, Standing, Stop, Summary, Visit

_LIKELY = 0.5


@dataclass(frozen=True)
class RouteView:
    """A route's last forecast, if it has one, and its parts of the two feeds."""

    route_labels: RouteLabels
    status: RouteStatus | None = None
    entities: bytes = b""
    positions: Sequence[Position] = ()
    problem: str = ""
    due: int = 0
    """How many trips the timetable says should be under way, less those that are cancelled."""
    vehicle_labels: Mapping[str, str] = field(default_factory=dict)
    """The vehicles' labels, by vehicle id."""

    @cached_property
    def buses(self) -> int:
        """The number of buses that are on a trip."""
        return int(self.status.trips.started.sum()) if self.status else 0

    @cached_property
    def summary(self) -> Summary:
        """The route's names and counts, and its troubles in plain words, the gravest first."""
        status = self.status
        problems = [self.problem] if self.problem else []
        return Summary(
            **dict(self.route_labels.named),
            long_name=self.route_labels.long_name,
            at=status.at if status else None,
            buses=self.buses,
            planned=len(status.trips) - self.buses if status else 0,
            trips_due=self.due,
            troubles=self._troubles(status) if status else problems,
        )

    @cached_property
    def standings(self) -> list[Standing]:
        """The status of each bus and planned trip, in their order on the route."""
        status = self.status
        return [self._standing(status, bus) for bus in range(len(status.trips))] if status else []

    @cached_property
    def detail(self) -> RouteDetail:
        """The route's summary, with its stops and each bus's recorded and forecast visits."""
        layout = self.route_labels.layout
        names = zip(layout.ids, layout.labels, strict=True)
        return RouteDetail(
            **dict(self.summary),
            load_unit=self.route_labels.line.load_unit,
            stops=[Stop(stop_id=stop, name=name, position=n) for n, (stop, name) in enumerate(names, 1)],
            forecasts=self._buses(self.status) if self.status else [],
        )

    def coming(self, stop_id: str) -> list[Coming]:
        """Return the buses that have yet to reach a stop."""
        layout = self.route_labels.layout
        variants: list[int] = self.status.trips.variant.tolist() if self.status else []
        shared = {*Named.model_fields, "trip_id", "vehicle_label", "started", "bunching_probability", "load_unit"}
        return [
            Coming(
                **dict(visit),
                **bus.model_dump(include=shared),
                destination=layout.stop_names[variant, bus.ahead[-1].position - 1],
            )
            for bus, variant in zip(self.detail.forecasts, variants, strict=True)
            for visit in bus.ahead
            if layout.stop_ids[variant, visit.position - 1] == stop_id and not bus.in_doubt
        ]

    def _troubles(self, status: RouteStatus) -> list[str]:
        troubles = []
        if 2 * self.buses < self.due:
            heard = f"Only {_counted(self.buses)}" if self.buses else "No bus"
            troubles.append(f"{heard} heard, with {self.due} {'trip' if self.due == 1 else 'trips'} due")
        counts = {
            "silent": status.doubted,
            "standing still": status.stalled,
            "likely to bunch": status.bunching > _LIKELY,
            "likely to be crowded": (status.crowding > _LIKELY).any(axis=1),
        }
        for what, is_so in counts.items():
            if count := int((is_so & status.trips.started).sum()):
                troubles.append(f"{_counted(count)} {what}")
        return troubles

    def _standing(self, status: RouteStatus, bus: int) -> Standing:
        trips = status.trips
        vehicle = trips.vehicle[bus]
        heard = trips.heard[bus]
        latitude, longitude = self.route_labels.place(trips, bus)
        return Standing(
            **dict(self.route_labels.named) | {"headsign": self.route_labels.headsign(trips, bus)},
            trip_id=trips.trip[bus],
            vehicle_id=vehicle,
            vehicle_label=self.vehicle_labels.get(vehicle, vehicle),
            started=bool(trips.started[bus]),
            in_doubt=bool(status.doubted[bus]),
            last_heard=None if np.isnan(heard) else datetime.datetime.fromtimestamp(round(heard), status.at.tz),
            late_seconds=_number(status.late[bus], 0),
            late_at=self.route_labels.layout.labels[status.late_at[bus]] if status.late_at[bus] >= 0 else "",
            gap_seconds=_number(status.gap[bus], 0),
            bunching_probability=_number(status.bunching[bus]),
            measured_load=_number(status.measured.load[bus]),
            measured_status=_status_name(status.measured.status[bus]),
            load_unit=self.route_labels.line.load_unit,
            latitude=_number(latitude, 5),
            longitude=_number(longitude, 5),
        )

    def _buses(self, status: RouteStatus) -> list[Bus]:
        summary, ahead = status.summary, status.ahead
        now = status.at.timestamp()
        _, early, middle, late = summary.arrival
        _, few, load, many = summary.load
        times = {"arrival": middle, "arrival_shown": summary.shown, "arrival_q05": early, "arrival_q95": late}
        numbers = {"load": load, "load_q05": few, "load_q95": many, "crowding_probability": status.crowding}

        is_measured = ~np.isnan(status.trips.loads + load)

        def visits(bus: int, wanted: np.ndarray, times: dict, numbers: dict) -> list[Visit]:
            return [
                Visit.model_validate(
                    {"position": stop + 1, "load_measured": bool(is_measured[bus, stop])}
                    | {"occupancy_status": _status_name(status.statuses[bus, stop])}
                    | {name: moment(each[bus, stop]) for name, each in times.items()}
                    | {name: _number(each[bus, stop]) for name, each in numbers.items()}
                )
                for stop in np.flatnonzero(wanted[bus]).tolist()
            ]

        def moment(seconds: float) -> datetime.datetime:
            return datetime.datetime.fromtimestamp(round(now + seconds), status.at.tz)

        is_passed = ~ahead & ~np.isnan(middle)
        is_coming = ahead & np.isnan(summary.passed_unseen)
        buses = []
        for bus, standing in enumerate(self.standings):
            passed = visits(bus, is_passed, {"arrival": middle}, {"load": load})
            buses.append(Bus(**dict(standing), passed=passed, ahead=visits(bus, is_coming, times, numbers)))
        return buses


def without_model(route: str, direction: str) -> Summary:
    """Return the summary of a route whose buses report, but which has no model and so no forecast."""
    trouble = "Its buses are heard and stored, but it has no model. Fit one from the export."
    return Summary(route_id=route, direction_id=direction, route_name=route, headsign="", troubles=[trouble])


def _status_name(status: float) -> str | None:
    return None if np.isnan(status) else (*STATUSES, "NOT_ACCEPTING_PASSENGERS")[int(status)]


def _counted(buses: int) -> str:
    return f"{buses} {'bus' if buses == 1 else 'buses'}"


def _number(value: float, decimals: int = 3) -> float | None:
    return None if np.isnan(value) else round(float(value), decimals)
