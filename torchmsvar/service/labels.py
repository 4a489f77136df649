"""What riders and dispatchers call a route and its trips, and where on the map its buses are."""

from collections import Counter
from functools import cached_property

import numpy as np
from jaxtyping import Float

from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.service.schemas import Named, Shape
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.trips import Trips

_LEAST_TURN = 0.02  # Radians, or 2 m aside in 100 m.
_DECIMALS = 5  # Of a degree, which is about a metre.


class RouteLabels:
    """The names and map positions of one model's route, from the timetable in use if that has the route."""

    def __init__(self, layout: RouteLayout, timetable: Timetable | None) -> None:
        self.line = layout.line
        self.layout = layout
        self._timetable = timetable if layout.timetable_route else None

    @cached_property
    def named(self) -> Named:
        """The route's ids, as its model has them, and its names."""
        line, timetable = self.line, self._timetable
        name = line.short_name or line.route or ""
        headsign = self.layout.labels[-1]
        if timetable:
            pattern = timetable.patterns[self.layout.pattern[0]]
            name = timetable.short_name(pattern.route) or pattern.route
            stated = Counter(self._headsigns[pattern.trips]).most_common(1)[0][0]
            headsign = stated or self.layout.stop_names[0, self.layout.columns(0)[-1]]
        return Named(route_id=line.route or "", direction_id=line.direction or "", route_name=name, headsign=headsign)

    @cached_property
    def long_name(self) -> str:
        """The route's route_long_name in the timetable, or an empty string."""
        return self._timetable.long_name(self.layout.route_id or "") if self._timetable else ""

    @cached_property
    def stop_names(self) -> dict[str, str]:
        """The name of each stop, under each of its ids."""
        layout = self.layout
        names = dict(zip(layout.ids, layout.labels, strict=True))
        return names | dict(zip(layout.stop_ids[layout.calls], layout.stop_names[layout.calls], strict=True))

    @cached_property
    def shapes(self) -> list[Shape]:
        """The path of each pattern: its GTFS shape or, where it has none, straight lines between its stops."""
        if (timetable := self._timetable) is None:
            return []
        paths = (timetable.patterns[number].path for number in self.layout.pattern)
        lines = (timetable.degrees_of(_corners(path.points)).round(_DECIMALS).tolist() for path in paths)
        named = self.named
        return [Shape(route_id=named.route_id, direction_id=named.direction_id, points=points) for points in lines]

    def headsign(self, trips: Trips, run: int) -> str:
        """Return a trip's headsign in the timetable, or else the name of its last stop."""
        row = self._timetable.trip(trips.copy_of[run] or trips.gtfs_trip[run]) if self._timetable else -1
        stated = self._headsigns[row] if row >= 0 else ""
        return stated or self.layout.stop_names[trips.variant[run], trips.last_stop[run]]

    def place(self, trips: Trips, run: int) -> Float[np.ndarray, " 2"]:
        """Return the latitude and longitude of a run's last fix or last record, or NaN."""
        if self._timetable is None or not trips.started[run]:
            return np.full(2, np.nan)
        variant = trips.variant[run]
        call = self.layout.columns(variant).searchsorted(trips.stop_reached[run])
        share = np.nan_to_num(trips.fix_share[run]) if trips.has_fix[run] else 0.0
        point = self._timetable.patterns[self.layout.pattern[variant]].path.point(call + share)
        return self._timetable.degrees_of(point[None])[0].round(_DECIMALS)

    @cached_property
    def _headsigns(self) -> np.ndarray:
        assert self._timetable is not None
        return self._timetable.trips["trip_headsign"].to_numpy()


def _corners(points: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "corner 2"]:
    """Simplify a path, by dropping the points at which it goes straight on."""
    east, north = np.diff(points, axis=0).T
    turned = abs(np.diff(np.unwrap(np.arctan2(north, east)))).cumsum()
    is_corner = np.diff(turned // _LEAST_TURN, prepend=0) > 0
    return points[np.concatenate([[True], is_corner, [True]])]
