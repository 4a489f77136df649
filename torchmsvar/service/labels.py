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
    """Those of one model's line, under the timetable in use if that has it."""

    def __init__(self, stops: RouteLayout, timetable: Timetable | None) -> None:
        self.line = stops.line
        self.stops = stops
        self._timetable = timetable if stops.timetable_line else None

    @cached_property
    def named(self) -> Named:
        """The route's ids, as its model has them, and its names."""
        line, timetable = self.line, self._timetable
        name = line.short_name or line.route or ""
        headsign = self.stops.labels[-1]
        if timetable:
            pattern = timetable.patterns[self.stops.pattern[0]]
            name = timetable.short_name(pattern.route) or pattern.route
            stated = Counter(self._headsigns[pattern.trips]).most_common(1)[0][0]
            headsign = stated or self.stops.stop_names[0, self.stops.columns(0)[-1]]
        return Named(route_id=line.route or "", direction_id=line.direction or "", route_name=name, headsign=headsign)

    @cached_property
    def long_name(self) -> str:
        """The route in words, if the timetable says."""
        return self._timetable.long_name(self.stops.route_id or "") if self._timetable else ""

    @cached_property
    def stop_names(self) -> dict[str, str]:
        """What to call each stop, under each of its ids."""
        stops = self.stops
        names = dict(zip(stops.ids, stops.labels, strict=True))
        return names | dict(zip(stops.stop_ids[stops.calls], stops.stop_names[stops.calls], strict=True))

    @cached_property
    def shapes(self) -> list[Shape]:
        """One for each pattern: its shape or, where it has none, straight lines between its stops."""
        if (timetable := self._timetable) is None:
            return []
        paths = (timetable.patterns[number].path for number in self.stops.pattern)
        lines = (timetable.degrees_of(_corners(path.points)).round(_DECIMALS).tolist() for path in paths)
        return [Shape(route_id=self.named.route_id, direction_id=self.named.direction_id, points=own) for own in lines]

    def headsign(self, trips: Trips, run: int) -> str:
        """One trip's."""
        row = self._timetable.trip(trips.copy_of[run] or trips.gtfs_trip[run]) if self._timetable else -1
        stated = self._headsigns[row] if row >= 0 else ""
        return stated or self.stops.stop_names[trips.variant[run], trips.last_stop[run]]

    def place(self, trips: Trips, run: int) -> Float[np.ndarray, " 2"]:
        """The latitude and longitude of its bus's last fix or last record, or NaN."""
        if self._timetable is None or not trips.started[run]:
            return np.full(2, np.nan)
        variant = trips.variant[run]
        call = self.stops.columns(variant).searchsorted(trips.stop_reached[run])
        share = np.nan_to_num(trips.fix_share[run]) * trips.has_fix[run]
        point = self._timetable.patterns[self.stops.pattern[variant]].path.point(call + share)
        return self._timetable.degrees_of(point[None])[0].round(_DECIMALS)

    @cached_property
    def _headsigns(self) -> np.ndarray:
        assert self._timetable is not None
        return self._timetable.trips["trip_headsign"].to_numpy()


def _corners(points: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "corner 2"]:
    """Without the points at which the line goes straight on."""
    east, north = np.diff(points, axis=0).T
    turned = abs(np.diff(np.unwrap(np.arctan2(north, east)))).cumsum()
    is_corner = np.diff(turned // _LEAST_TURN, prepend=0) > 0
    return points[np.concatenate([[True], is_corner, [True]])]
