"""A small town's routes and timetable, in two editions.

Route 1 has short turns, expresses, a branch and a second bay. Route 2 shares its buses. Route L is a loop. Route F
keeps a headway and no times, and its shape stops short. Places are metres east and north of the town's west end.
"""

from collections.abc import Sequence
from itertools import cycle, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.gtfs.files import clock_text
from torchmsvar.simulation.feeds import ZONE, degrees

OPENS, CLOSES = 6 * 3600, 14 * 3600
METRES_PER_SECOND, STOP_SECONDS = 7.5, 14.0
FREQUENCY_SECONDS = 720

_HOUR_OF_ROUTE_1 = ("full", "short", "full", "express", "full", "branch", "full", "bay", "full", "full")
_LONG_NAMES = {"1": "High Street", "2": "Hill", "L": "Harbour loop", "F": "Airport shuttle"}
_KERB_METRES = 8.0
_LEAST_LAYOVER_SECONDS = 240

# The corners of each street. A stop is at every corner but those named "", where the street only turns.
_HIGH_STREET = [
    *[("West End", 0, 0), ("Mill", 450, 0), ("", 700, 0), ("Forge", 850, 200), ("Chapel", 1300, 200)],
    *[("Library", 1750, 200), ("Market", 2150, 200), ("Station", 2600, 200)],
]
_EAST = [
    ("Bridge", 3050, 200),
    ("Tannery", 3250, 200),
    ("Weir", 3400, -50),
    ("Orchard", 3850, -50),
    ("East End", 4300, -50),
]
_BRANCH = [("", 2800, 200), ("Quarry", 2800, 650), ("Farm", 2800, 1150), ("College", 3150, 1500)]
_HILL = [("West End", 0, 0), ("School", -100, 450), ("Pool", -100, 900), ("", -100, 1150), ("Clinic", 200, 1300)]
_HILL += [("Park", 650, 1300), ("Summit", 1000, 1650)]
_RING = [("Harbour", 1000, -900), ("Pier", 1500, -900), ("Yard", 2000, -900), ("Dunes", 2000, -1400)]
_RING += [("Light", 1500, -1400), ("Cove", 1000, -1400), ("Harbour", 1000, -900)]
_SHUTTLE = [("Airport", 3000, -2200), ("Hangar", 3500, -2200), ("Depot", 4000, -2100), ("Retail", 4500, -2200)]
_SHUTTLE += [("Arena", 5000, -2100), ("Hotel", 5500, -2200), ("Fair", 6000, -2200)]

Corner = tuple[str, int, int]


class Way(NamedTuple):
    """One pattern in one direction, with its shape."""

    name: str
    route: str
    direction: int
    corners: Float[np.ndarray, "corner 2"]
    stops: list[str]
    """The stops' ids in the first edition."""
    stop_names: list[str]
    along: Float[np.ndarray, " stop"]

    def place(self, along: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point 2"]:
        """Return the coordinates of points that are so many metres along the shape."""
        return np.stack([np.interp(along, _metres_along(self.corners), axis) for axis in self.corners.T], axis=1)

    @property
    def scheduled(self) -> Float[np.ndarray, " stop"]:
        """The timetable's seconds from the origin, which allow a tenth for traffic."""
        return (1.1 * (self.along / METRES_PER_SECOND + STOP_SECONDS * np.arange(len(self.along)))).round()


class Trip(NamedTuple):
    """One departure of the timetable. On route F it is one run of the route's only GTFS trip."""

    name: str
    way: Way
    start: int
    block: str


class TownEdition:
    """One edition of the town's timetable: the first, or the next.

    In the next, every route and trip has a new id. Route 1's directions are swapped, Forge is closed, and Tannery is
    added beyond Bridge. Route 2 has no directions, and all its stops have new ids.
    """

    def __init__(self, is_next: bool) -> None:
        self.is_next = is_next
        self.trips = self._with_blocks(self._departures())

    def route_id(self, route: str) -> str:
        """Return a route's id, from its short name."""
        return f"{route}-{'summer' if self.is_next else 'spring'}"

    def trip_id(self, trip: Trip) -> str:
        """Return the id that the timetable gives a departure."""
        return f"F-{self._suffix}" if trip.way.route == "F" else trip.name

    def stop_ids(self, way: Way) -> list[str]:
        """Return the ids of a way's stops."""
        return [f"hill:{stop}" if self.is_next and way.route == "2" else stop for stop in way.stops]

    def direction_id(self, way: Way) -> int | None:
        """Return a way's `direction_id` in trips.txt, or None if it has none."""
        if not self.is_next:
            return way.direction
        return {"1": 1 - way.direction, "2": None}.get(way.route, way.direction)

    def tables(self, dates: Sequence[str]) -> dict[str, pd.DataFrame]:
        """Make the GTFS tables, for service on some dates."""
        trips = list({self.trip_id(trip): trip for trip in reversed(self.trips)}.values())[::-1]
        ways = {trip.way.name: trip.way for trip in trips}
        routes = sorted({way.route for way in ways.values()})
        (shuttle,) = [trip for trip in trips if trip.way.route == "F"]
        every = {"start_time": clock_text(OPENS), "end_time": clock_text(CLOSES), "headway_secs": FREQUENCY_SECONDS}
        tables = {
            "agency": [{"agency_name": "Town buses", "agency_url": "https://example.org", "agency_timezone": ZONE}],
            "routes": [self._route_row(route) for route in routes],
            "stops": self._stops(list(ways.values())),
            "trips": [self._trip_row(trip) for trip in trips],
            "stop_times": [row for trip in trips for row in self._calls(trip)],
            "calendar_dates": [{"service_id": "daily", "date": d.replace("-", ""), "exception_type": 1} for d in dates],
            "frequencies": [{"trip_id": self.trip_id(shuttle), **every, "exact_times": 0}],
            "shapes": [row for way in ways.values() for row in _shape(way)],
        }
        found = {name: pd.DataFrame(rows) for name, rows in tables.items()}
        return found | {"trips": found["trips"].astype({"direction_id": "Int64"})}

    @property
    def _suffix(self) -> str:
        return "b" if self.is_next else "a"

    def _departures(self) -> list[tuple[Way, int]]:
        high = _without(_HIGH_STREET, "Forge") if self.is_next else _HIGH_STREET
        east = _EAST if self.is_next else _without(_EAST, "Tannery")
        streets = {
            "full": high + east,
            "short": high,
            "express": _without(high, "Chapel", "Library", "Market") + east,
            "branch": high + _BRANCH,
            "bay": high + east,
        }
        departures: list[tuple[Way, int]] = []
        for direction in (0, 1):
            ways = cycle([_way(name, "1", direction, streets[name]) for name in _HOUR_OF_ROUTE_1])
            departures += zip(ways, range(OPENS, CLOSES, 360), strict=False)
            departures += product([_way("hill", "2", direction, _HILL)], range(OPENS + 180, CLOSES, 900))
        departures += product([_way("ring", "L", 0, _RING)], range(OPENS, CLOSES, 900))
        departures += product([_way("shuttle", "F", 0, _SHUTTLE)], range(OPENS, CLOSES, FREQUENCY_SECONDS))
        return sorted(departures, key=lambda each: each[1])

    def _with_blocks(self, departures: list[tuple[Way, int]]) -> list[Trip]:
        """Give each trip the bus that has waited longest at its origin, whatever route it came by, or a new one."""
        trips = []
        free = dict[str, tuple[float, str]]()
        for way, start in departures:
            there = [block for block, (time, stop) in free.items() if stop == way.stop_names[0] and time <= start]
            block = min(there, key=free.__getitem__, default=f"{len(free) + 1:02}")
            # The shuttle's buses drive back empty.
            ends_at, trips_taken = (way.stop_names[0], 2) if way.route == "F" else (way.stop_names[-1], 1)
            free[block] = start + trips_taken * way.scheduled[-1] + _LEAST_LAYOVER_SECONDS, ends_at
            trips.append(Trip(f"{way.name}-{clock_text(start)[:5].replace(':', '')}{self._suffix}", way, start, block))
        return trips

    def _stops(self, ways: list[Way]) -> list[dict[str, object]]:
        rows = {"station": {"stop_name": "Station", "location_type": 1} | _place(np.array([2600, 200]))}
        for way in ways:
            for stop, name, place in zip(self.stop_ids(way), way.stop_names, way.place(way.along), strict=True):
                parent = "station" if name == "Station" else None
                # The second bay is round the corner.
                pole = place + np.array([0, 70]) if stop.endswith("bay") else place
                rows.setdefault(stop, {"stop_name": name, "location_type": 0, "parent_station": parent} | _place(pole))
        return [{"stop_id": stop} | row for stop, row in rows.items()]

    def _route_row(self, route: str) -> dict[str, object]:
        names = {"route_short_name": route, "route_long_name": _LONG_NAMES[route]}
        return {"route_id": self.route_id(route), **names, "route_type": 3}

    def _trip_row(self, trip: Trip) -> dict[str, object]:
        names = {"trip_id": self.trip_id(trip), "route_id": self.route_id(trip.way.route), "service_id": "daily"}
        block = None if trip.way.route == "F" else trip.block
        names["trip_headsign"] = trip.way.stop_names[-1] + " express" * trip.way.name.startswith("express")
        return names | {"direction_id": self.direction_id(trip.way), "shape_id": trip.way.name, "block_id": block}

    def _calls(self, trip: Trip) -> list[dict[str, object]]:
        times = [clock_text(trip.start + seconds) for seconds in trip.way.scheduled]
        return [
            {"trip_id": self.trip_id(trip), "stop_id": stop, "stop_sequence": 5 * number}
            | {"arrival_time": time, "departure_time": time}
            for number, (stop, time) in enumerate(zip(self.stop_ids(trip.way), times, strict=True))
        ]


def _without(street: Sequence[Corner], *stops: str) -> list[Corner]:
    return [("" if name in stops else name, east, north) for name, east, north in street]


def _way(name: str, route: str, direction: int, street: Sequence[Corner]) -> Way:
    """Make the `Way` that runs along a street's kerb in one direction."""
    street = street[::-1] if direction else street
    corners = np.array([place for _, *place in street], float) + _KERB_METRES * (2 * direction - 1)
    is_stop = np.array([bool(each[0]) for each in street])
    names = [each[0] for each in street if each[0]]
    stops = [f"{each.lower().replace(' ', '-')}-{direction}" for each in names]
    if name == "bay":
        stops[names.index("Station")] += "bay"
    return Way(f"{name}{direction}", route, direction, corners, stops, names, _metres_along(corners)[is_stop])


def _metres_along(corners: Float[np.ndarray, "corner 2"]) -> Float[np.ndarray, " corner"]:
    return np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())


def _place(place: Float[np.ndarray, " 2"]) -> dict[str, object]:
    return dict(zip(("stop_lat", "stop_lon"), degrees(*place), strict=True))


def _shape(way: Way) -> list[dict[str, object]]:
    corners = way.corners[:-2] if way.route == "F" else way.corners
    return [
        {"shape_id": way.name, "shape_pt_sequence": number, "shape_pt_lat": latitude, "shape_pt_lon": longitude}
        for number, (latitude, longitude) in enumerate(zip(*degrees(*corners.T), strict=True))
    ]
