"""The line that a pattern of stops follows, and the places on it that a ping could be."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.transit.timetable.gtfs import spread

CANDIDATES = 3
"""How many passes of a path by one place are told apart. A lasso has two."""

_SEGMENT_METRES = 50.0
_NEAREST_SEGMENTS = 7  # Enough for both sides of a street, and a crossing.
_SAME_PASS_METRES = 120.0
# Standard deviations of a ping's distance from the path. A street strays further from a longer straight line.
_SHAPE_NOISE_METRES, _LINE_NOISE_METRES, _LINE_NOISE_SHARE = 25.0, 60.0, 0.2
_OFF_SHAPE_METRES = 150.0  # A shape that is further than this from most stops is another trip's.
_BEYOND_END_METRES = 30.0  # A stop's pole may be this far from the end of a shape that does reach it.
_TINY_METRES = 0.01  # Keeps two stops at one place in order.


class Path:
    """A shape, with straight lines through any stops that it does not reach, in short segments.

    Attributes:
        stops: how far along it each stop is, in metres.
        points: the ends of its segments.
        extended: whether the shape starts late or ends early.
    """

    def __init__(self, stops: Float[np.ndarray, "stop 2"], shape: Float[np.ndarray, "point 2"]) -> None:
        self.extended = False
        if len(shape) < 2 or not self._follow(_thinned(shape), stops):
            self._cut(stops, _line_noise(stops))
            self.stops = _reach(stops)

    def candidates(
        self, places: Float[np.ndarray, "ping 2"]
    ) -> tuple[Float[np.ndarray, "ping candidate"], Float[np.ndarray, "ping candidate"]]:
        """Each ping's nearest point on each pass of the path by it, and minus the log of how likely that is."""
        count = min(_NEAREST_SEGMENTS, len(self.points) - 1)
        segment = self._tree.query(places, list(range(1, count + 1)))[1]
        along, distance = self._project(places[:, None], segment)
        cost = (distance / self._noise[segment]) ** 2 / 2
        ping = np.arange(len(places))
        best_along, best_cost = np.empty((2, len(places), CANDIDATES))
        for candidate in range(CANDIDATES):
            best = cost.argmin(axis=1)
            best_along[:, candidate] = along[ping, best]
            best_cost[:, candidate] = cost[ping, best]
            cost[abs(along - along[ping, best, None]) < _SAME_PASS_METRES] = np.inf
        return best_along, best_cost

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # It is slow to import, and stop visits do not need it.

        return KDTree((self.points[:-1] + self.points[1:]) / 2)

    def _follow(self, shape: Float[np.ndarray, "point 2"], stops: Float[np.ndarray, "stop 2"]) -> bool:
        """Take the shape for the path, and say whether it fits the stops."""
        noise = np.full(len(shape) - 1, _SHAPE_NOISE_METRES)
        self._cut(shape, noise)
        self.stops, distance = self._place_in_order(stops)
        at_an_end = np.minimum(self.stops, self._along[-1] - self.stops) < _BEYOND_END_METRES
        reached = np.flatnonzero(distance < np.where(at_an_end, _BEYOND_END_METRES, _OFF_SHAPE_METRES))
        if len(reached) <= len(stops) / 2:
            return False
        before = np.concatenate([stops[: reached[0]], shape[:1]])
        after = np.concatenate([shape[-1:], stops[reached[-1] + 1 :]])
        if len(before) > 1 or len(after) > 1:
            corners = np.concatenate([before[:-1], shape, after[1:]])
            self._cut(corners, np.concatenate([_line_noise(before), noise, _line_noise(after)]))
            self.stops = self._place_in_order(stops)[0]
            self.extended = bool(distance[[0, -1]].max() > _OFF_SHAPE_METRES)
        return True

    def _cut(self, corners: Float[np.ndarray, "corner 2"], noise: Float[np.ndarray, " side"]) -> None:
        reach = _reach(corners)
        lengths = np.diff(reach)
        counts = np.ceil(lengths / _SEGMENT_METRES).astype(int).clip(max=2000)
        side, nth = spread(counts)
        share = nth / counts[side]
        starts = corners[side] + share[:, None] * (corners[side + 1] - corners[side])
        self.points = np.concatenate([starts, corners[-1:]])
        self._along = np.append(reach[side] + share * lengths[side], reach[-1])
        self._noise = noise[side]

    def _project(
        self, places: Float[np.ndarray, "place 1 2"], segment: Int[np.ndarray, "*#place segment"]
    ) -> tuple[Float[np.ndarray, "place segment"], Float[np.ndarray, "place segment"]]:
        """The nearest point of each segment: how far along the path it is, and how far from the place."""
        east, north = self.points.T
        x = places[..., 0] - east[segment]
        y = places[..., 1] - north[segment]
        dx = east[segment + 1] - east[segment]
        dy = north[segment + 1] - north[segment]
        share = ((x * dx + y * dy) / (dx * dx + dy * dy + 1e-9)).clip(0, 1)
        along = self._along[segment] + share * (self._along[segment + 1] - self._along[segment])
        return along, np.hypot(x - share * dx, y - share * dy)

    def _place_in_order(
        self, stops: Float[np.ndarray, "stop 2"]
    ) -> tuple[Float[np.ndarray, " stop"], Float[np.ndarray, " stop"]]:
        """The places for the stops that are nearest in all, while keeping their order, and each stop's distance."""
        along, distance = self._project(stops[:, None], np.arange(len(self.points) - 1))
        total = distance.copy()
        for stop in range(1, len(stops)):
            total[stop] += np.minimum.accumulate(total[stop - 1])
        segment = np.empty(len(stops), int)
        latest = total.shape[1] - 1
        for stop in reversed(range(len(stops))):
            segment[stop] = latest = int(total[stop, : latest + 1].argmin())
        every = np.arange(len(stops))
        return np.maximum.accumulate(along[every, segment]) + _TINY_METRES * every, distance[every, segment]


def _reach(corners: Float[np.ndarray, "corner 2"]) -> Float[np.ndarray, " corner"]:
    """How far along the line through them each corner is."""
    sides = np.linalg.norm(np.diff(corners, axis=0), axis=1) + _TINY_METRES
    return np.append(0, sides.cumsum())


def _line_noise(corners: Float[np.ndarray, "corner 2"]) -> Float[np.ndarray, " side"]:
    return np.maximum(_LINE_NOISE_METRES, _LINE_NOISE_SHARE * np.diff(_reach(corners)))


def _thinned(shape: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "kept 2"]:
    """A shape may have a point every metre, which would crowd a street's other direction out of the nearest."""
    kept = np.diff(_reach(shape) // (_SEGMENT_METRES / 2), prepend=-1) > 0
    kept[-1] = True
    return shape[kept]
