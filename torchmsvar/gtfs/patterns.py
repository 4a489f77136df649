"""The timetable's trips, grouped by the stops that they call at, and those groups by route and direction."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from torchmsvar.core.ragged import group_by
from torchmsvar.gtfs.paths import PatternPath
from torchmsvar.gtfs.tables import GtfsTables

PLAIN_SPEED = 5.5
"""The speed assumed where the timetable is blank, in m/s with stops included. It is 20 km/h, usual for a city bus."""

_FASTEST = 20.0  # Metres a second. Times in whole minutes give short links no time at all.
_SAME_STREET_METRES = 300.0  # Stops that face each other are often staggered, or a block apart on one-way streets.

RouteKey = tuple[str, str]
"""A route and a direction, either of which may be empty."""


def route_in_words(route: str | None, direction: str | None) -> str:
    """Write a route and direction in words, such as "12 direction 0"."""
    return " ".join(filter(None, [route, direction and f"direction {direction}"])) or "(unnamed)"


class Pattern:
    """The trips of one route that have the same direction, shape and stops.

    Attributes:
        trips: their rows of `timetable.trips`.
        stops: their calls' rows of `timetable.stops`.
        direction: as trips.txt has it, which may be empty.
        route_key: the route and direction. The direction is inferred where trips.txt does not tell it.
    """

    def __init__(
        self, timetable: GtfsTables, number: int, trips: Int[np.ndarray, " trip"], shape: pd.DataFrame | None
    ) -> None:
        self.timetable = timetable
        self.number = number
        self.trips = trips
        self.stops: Int[np.ndarray, " call"] = timetable.calls["stop"][self.calls(trips[0])]
        self.route: str = timetable.trips["route_id"].iloc[trips[0]]
        self.direction: str = timetable.trips["direction_id"].iloc[trips[0]]
        self.route_key: RouteKey = (self.route, self.direction)
        self._shape = timetable.shapes[:0] if shape is None else shape

    def calls(self, trip: int) -> slice:
        """One trip's rows of `timetable.calls`."""
        return slice(self.timetable.first[trip], self.timetable.first[trip + 1])

    @cached_property
    def stop_ids(self) -> Shaped[np.ndarray, " call"]:
        """The `stop_id` of each call."""
        return self.timetable.stops["stop_id"].to_numpy()[self.stops]

    @cached_property
    def stop_names(self) -> Shaped[np.ndarray, " call"]:
        """The stop name of each call, or the id where the stop has none."""
        names = self.timetable.stops["stop_name"].to_numpy()[self.stops]
        return np.where(names == "", self.stop_ids, names)

    @cached_property
    def stations(self) -> Int[np.ndarray, " call"]:
        """Each call's row of `timetable.stops`, or its parent station's, so that the bays of a station are alike."""
        return self.timetable.station[self.stops]

    @cached_property
    def path(self) -> PatternPath:
        """The path on the map that the trips follow."""
        shape = self.timetable.metres(self._shape["shape_pt_lat"].to_numpy(), self._shape["shape_pt_lon"].to_numpy())
        return PatternPath(self.timetable.places[self.stops], shape[np.hypot(*shape.T) <= self.timetable.radius])

    def column(self, name: str, trips: Int[np.ndarray, " trip"]) -> Shaped[np.ndarray, "trip call"]:
        """Some trips' values of a column of `timetable.calls`."""
        return self.timetable.calls[name][self.timetable.first[trips, None] + np.arange(len(self.stops))]

    @cached_property
    def scheduled_seconds(self) -> Float[np.ndarray, " link"]:
        """Each link's mean scheduled time, from arrival (at the origin, departure) to arrival. NaN where blank."""
        arrival = self.column("arrival", self.trips)
        arrival[:, 0] = self.column("departure", self.trips)[:, 0]
        metres = np.linalg.norm(np.diff(self.timetable.places[self.stops], axis=0), axis=1)
        return np.maximum(_mean_of_trips(np.diff(arrival)), metres / _FASTEST)

    @cached_property
    def scheduled_dwells(self) -> Float[np.ndarray, " link"]:
        """The part of each link's `scheduled_seconds` that is spent at its first stop."""
        dwell = _mean_of_trips(self.column("departure", self.trips) - self.column("arrival", self.trips))
        return np.append(0, np.nan_to_num(dwell[1:-1]).clip(0))

    @cached_property
    def _departures(self) -> tuple[Float[np.ndarray, "trip call"], Float[np.ndarray, "trip call"]]:
        """Each call's departure, extrapolated at `PLAIN_SPEED` where blank, and the seconds that were so added."""
        stated = self.column("departure", self.trips)
        last_stated = np.maximum.accumulate(np.where(np.isnan(stated), 0, np.arange(len(self.stops))), axis=1)
        guessed = (self.path.stops - self.path.stops[last_stated]) / PLAIN_SPEED
        return np.take_along_axis(stated, last_stated, 1) + guessed, guessed

    def due(self, trip: int, place: float) -> float:
        """A trip's scheduled time at a place counted in calls, where 2.5 is halfway from call 2 to call 3."""
        return float(_at_place(self._departures[0][self.trips.searchsorted(trip)], place))

    def all_due(
        self, trips: Int[np.ndarray, " trip"], place: float
    ) -> tuple[Float[np.ndarray, " trip"], Float[np.ndarray, " trip"]]:
        """Several trips' scheduled times at a place, and how many seconds of each are extrapolated."""
        rows = self.trips.searchsorted(trips)
        time, guessed = (_at_place(each.T, place)[rows] for each in self._departures)
        return time, guessed

    @cached_property
    def has_times(self) -> bool:
        """Whether the timetable says when any of the trips starts."""
        return bool(np.isfinite(self.timetable.start[self.trips]).any())


def _at_place(values: Float[np.ndarray, "call *trip"], place: float) -> Float[np.ndarray, "*trip"]:
    call = min(int(place), len(values) - 2)
    share = place - call
    return (1 - share) * values[call] + share * values[call + 1]


def _mean_of_trips(values: Float[np.ndarray, "trip call"]) -> Float[np.ndarray, " call"]:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A call may be blank on every trip.
        return np.nanmean(values, axis=0)


def find_patterns(timetable: GtfsTables) -> list[Pattern]:
    """Every pattern of two stops or more, those with most trips first."""
    stop = timetable.calls["stop"]
    names = timetable.trips[["route_id", "direction_id", "shape_id"]].itertuples(index=False, name=None)
    groups = defaultdict(list)
    for trip, (name, (start, end)) in enumerate(zip(names, pairwise(timetable.first.tolist()), strict=True)):
        if end > start + 1:
            groups[*name, stop[start:end].tobytes()].append(trip)
    shapes = dict(list(timetable.shapes.dropna().sort_values("shape_pt_sequence").groupby("shape_id")))
    ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
    patterns = [Pattern(timetable, n, np.array(trips), shapes.get(key[2])) for n, (key, trips) in enumerate(ranked)]
    for of_route in group_by(patterns, lambda pattern: pattern.route).values():
        _infer_directions(of_route)
    return patterns


def _infer_directions(patterns: Sequence[Pattern]) -> None:
    """Give each of a route's patterns a direction, where trips.txt has none, or has the same one both ways."""
    stated = [pattern for pattern in patterns if pattern.direction]
    known = stated if len({pattern.direction for pattern in stated}) > 1 else [(stated or patterns)[0]]
    guides = {}
    opposed = set()
    for pattern in patterns:
        if pattern not in known:
            agreement = [_agreement(pattern, other) for other in known]
            guides[pattern] = known[int(np.argmax(np.abs(agreement)))]
            # A stated direction gives way only to clear evidence.
            if max(agreement, key=abs) < (-0.5 if pattern.direction else 0):
                opposed.add(pattern)
    if opposed and not stated:
        known[0].route_key = (known[0].route, "0")
    for pattern, guide in guides.items():
        direction = guide.route_key[1]
        opposite = "0" if direction == "1" else "1"
        pattern.route_key = (pattern.route, opposite if pattern in opposed else direction)


def _agreement(pattern: Pattern, other: Pattern) -> float:
    """The share of a pattern's links that run the same way as another's, less the share that run against it."""
    places = pattern.timetable.places
    distance = np.linalg.norm(places[pattern.stops, None] - places[other.stops], axis=-1)
    nearest = distance.argmin(axis=1)[distance.min(axis=1) < _SAME_STREET_METRES]
    return float(np.sign(np.diff(nearest)).sum() / (len(pattern.stops) - 1))


class Sighting(NamedTuple):
    """A time at which a bus was seen, and its place then, counted in calls as in `Pattern.due`."""

    time: float
    place: float
