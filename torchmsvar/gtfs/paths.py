"""The path on the map that a pattern of stops follows, and the candidate points on it for map matching a ping."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.core.ragged import Groups
from torchmsvar.io.table import map_in_threads

CANDIDATES = 3
"""The most passes of a path by one point that are told apart. A lasso-shaped route has two."""

_SEGMENT_METRES = 50.0
_MOST_SEGMENTS = 40_000  # 2,000 km. A longer path, such as a shape whose points leap about, has longer segments.
_NEAREST_SEGMENTS = 7  # Enough for both sides of a street, and a crossing.
_SAME_PASS_METRES = 120.0
_CELL_METRES = 20.0  # Pings in one cell of a grid share a search for the nearest segments.
_PINGS_AT_ONCE = 8192  # Their arithmetic then stays in the processor's cache.
# Standard deviations of a ping's distance from the path. A street strays further from a longer straight line.
_SHAPE_NOISE_METRES, _LINE_NOISE_METRES, _LINE_NOISE_SHARE = 25.0, 60.0, 0.2
_OFF_SHAPE_METRES = 150.0  # A shape that is further than this from most stops is another trip's.
_BEYOND_END_METRES = 30.0  # A stop's pole may be this far from the end of a shape that does reach it.
_BESIDE_METRES = 100.0  # In a straight line from a terminal: across a street or a forecourt.
_LONGEST_LOOP_METRES = 500.0  # Round one block.
_SPIKE_METRES, _SPIKE_RATIO = 1000.0, 5.0  # A spike is a way via one point this long, and this many times the direct.
_TINY_METRES = 0.01  # Keeps two stops at one place in order.


class PatternPath:
    """A pattern's shape, cut into short segments, with straight lines through any stops that it does not reach.

    Attributes:
        stops: how far along the path each stop is, in metres.
        ends: how far along it the first and the last stop are.
        points: the ends of its segments.
        extended: whether the shape starts late or ends early.
    """

    def __init__(self, stops: Float[np.ndarray, "stop 2"], shape: Float[np.ndarray, "point 2"]) -> None:
        self.extended = False
        if len(shape) < 2 or not self._use_shape(_thinned(_without_spikes(shape, stops)), stops):
            self._make_segments(stops, _line_noise(stops))
            self.stops = _metres_along(stops)
        self.ends = float(self.stops[0]), float(self.stops[-1])

    @cached_property
    def loops(self) -> tuple[float, float]:
        """The metres along the first link, and back along the last, up to which the path may be beside its terminal."""
        return self._loop(0, 1), self._loop(-1, -2)

    def _loop(self, terminal: int, neighbour: int) -> float:
        link = self.stops[neighbour] - self.stops[terminal]
        metres = np.sign(link) * (self._along - self.stops[terminal])
        is_beside = np.linalg.norm(self.points - self.point(terminal % len(self.stops)), axis=1) < _BESIDE_METRES
        return float(metres.max(initial=0, where=is_beside & (metres < min(abs(link), _LONGEST_LOOP_METRES))))

    def place(self, along: float) -> float:
        """Convert metres along the path to a place counted in calls, where 2.5 is halfway from call 2 to call 3."""
        call = min(max(int(self.stops.searchsorted(along)), 1), len(self.stops) - 1)
        behind, ahead = self.stops[call - 1 : call + 1].tolist()
        return call - 1 + min(max((along - behind) / (ahead - behind), 0.0), 1.0)

    def point(self, place: float) -> Float[np.ndarray, " 2"]:
        """The metres east and north of a place that is counted in calls."""
        along = np.interp(place, np.arange(len(self.stops)), self.stops)
        return np.array([np.interp(along, self._along, axis) for axis in self.points.T])

    def candidates(
        self, east: Float[np.ndarray, " ping"], north: Float[np.ndarray, " ping"]
    ) -> tuple[Float[np.ndarray, "candidate ping"], Float[np.ndarray, "candidate ping"]]:
        """Each ping's nearest point on each pass of the path: its metres along, and its negative log-likelihood."""
        east, north = east.astype(np.float32), north.astype(np.float32)
        nearest, cell = self._nearest_segments(east, north)
        segments = self._segments.astype(np.float32)
        best_along, best_cost = np.empty((2, CANDIDATES, len(east)), np.float32)

        def find(start: int) -> None:
            pings = slice(start, start + _PINGS_AT_ONCE)
            nearby = segments.take(nearest.take(cell[pings], axis=1), axis=1)
            along, squared = _project(east[pings], north[pings], nearby)
            cost = squared / (2 * nearby[-1] ** 2)
            for candidate in range(CANDIDATES):
                if candidate:
                    cost[abs(along - best_along[candidate - 1, pings]) < _SAME_PASS_METRES] = np.inf
                best_cost[candidate, pings] = least = cost.min(axis=0)
                best_along[candidate, pings] = np.where(cost == least, along, np.inf).min(axis=0)

        map_in_threads(find, range(0, len(east), _PINGS_AT_ONCE), rows=len(east))
        return best_along, best_cost

    def _nearest_segments(
        self, east: Float[np.ndarray, " ping"], north: Float[np.ndarray, " ping"]
    ) -> tuple[Int[np.ndarray, "segment cell"], Int[np.ndarray, " ping"]]:
        """The segments nearest to each grid cell that has a ping, and each ping's cell."""
        corner = np.floor(np.stack([east, north], axis=1) / _CELL_METRES).astype(np.int32)
        cell, distinct = pd.factorize(corner.view(np.int64)[:, 0])
        middle = (distinct.view(np.int32).reshape(-1, 2) + 0.5) * _CELL_METRES
        count = min(_NEAREST_SEGMENTS, len(self.points) - 1)
        return np.ascontiguousarray(self._tree.query(middle, list(range(1, count + 1)))[1].T), cell

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # It is slow to import, and stop visits do not need it.

        return KDTree((self.points[:-1] + self.points[1:]) / 2)

    def _use_shape(self, shape: Float[np.ndarray, "point 2"], stops: Float[np.ndarray, "stop 2"]) -> bool:
        """Take the shape for the path, and say whether it fits the stops."""
        noise = np.full(len(shape) - 1, _SHAPE_NOISE_METRES)
        self._make_segments(shape, noise)
        self.stops, distance = self._place_in_order(stops)
        at_an_end = np.minimum(self.stops, self._along[-1] - self.stops) < _BEYOND_END_METRES
        reached = np.flatnonzero(distance < np.where(at_an_end, _BEYOND_END_METRES, _OFF_SHAPE_METRES))
        if len(reached) <= len(stops) / 2:
            return False
        before = np.concatenate([stops[: reached[0]], shape[:1]])
        after = np.concatenate([shape[-1:], stops[reached[-1] + 1 :]])
        if len(before) > 1 or len(after) > 1:
            corners = np.concatenate([before[:-1], shape, after[1:]])
            self._make_segments(corners, np.concatenate([_line_noise(before), noise, _line_noise(after)]))
            self.stops = self._place_in_order(stops)[0]
            self.extended = bool(distance[[0, -1]].max() > _OFF_SHAPE_METRES)
        return True

    def _make_segments(self, corners: Float[np.ndarray, "corner 2"], noise: Float[np.ndarray, " side"]) -> None:
        metres = _metres_along(corners)
        lengths = np.diff(metres)
        counts = np.ceil(lengths / _SEGMENT_METRES).astype(int).clip(max=2000)
        coarsening = int(np.ceil(counts.sum() / _MOST_SEGMENTS))
        counts = np.ceil(counts / coarsening).astype(int)
        sides = Groups(counts)
        side = sides.of_row
        share = sides.nth / counts[side]
        starts = corners[side] + share[:, None] * (corners[side + 1] - corners[side])
        self.points = np.concatenate([starts, corners[-1:]])
        self._along = np.append(metres[side] + share * lengths[side], metres[-1])
        step = np.diff(self.points, axis=0)
        length = np.linalg.norm(step, axis=1)
        heading = np.where(length[:, None] > 0, step / length[:, None].clip(1e-9), [1, 0])
        self._segments = np.stack([*starts.T, *heading.T, length, self._along[:-1], noise[side]])

    def _place_in_order(
        self, stops: Float[np.ndarray, "stop 2"]
    ) -> tuple[Float[np.ndarray, " stop"], Float[np.ndarray, " stop"]]:
        """Project the stops on the path in order, by least total distance. Returns metres along, and distances."""
        along, squared = _project(stops[:, :1], stops[:, 1:], self._segments)
        distance = np.sqrt(squared)
        total = distance.copy()
        for stop in range(1, len(stops)):
            total[stop] += np.minimum.accumulate(total[stop - 1])
        segment = np.empty(len(stops), int)
        latest = total.shape[1] - 1
        for stop in reversed(range(len(stops))):
            segment[stop] = latest = int(total[stop, : latest + 1].argmin())
        index = np.arange(len(stops))
        return np.maximum.accumulate(along[index, segment]) + _TINY_METRES * index, distance[index, segment]


def _project(
    east: Float[np.ndarray, "*#pair"], north: Float[np.ndarray, "*#pair"], segments: Float[np.ndarray, "7 *#pair"]
) -> tuple[Float[np.ndarray, "*pair"], Float[np.ndarray, "*pair"]]:
    """Project points on segments. Returns the metres along the path, and the squared distances from it."""
    from_east, from_north, to_east, to_north, length, start, _ = segments
    x = east - from_east
    y = north - from_north
    ahead = x * to_east + y * to_north
    aside = x * to_north - y * to_east
    on_segment = np.minimum(np.maximum(ahead, 0), length)
    return start + on_segment, (ahead - on_segment) ** 2 + aside**2


def _metres_along(corners: Float[np.ndarray, "corner 2"]) -> Float[np.ndarray, " corner"]:
    """The distance to each corner along the polyline through them."""
    sides = np.linalg.norm(np.diff(corners, axis=0), axis=1) + _TINY_METRES
    return np.append(0, sides.cumsum())


def _line_noise(corners: Float[np.ndarray, "corner 2"]) -> Float[np.ndarray, " side"]:
    return np.maximum(_LINE_NOISE_METRES, _LINE_NOISE_SHARE * np.diff(_metres_along(corners)))


def _thinned(shape: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "kept 2"]:
    """Thin a shape's points. One every metre would crowd a street's other direction out of the nearest segments."""
    kept = np.diff(_metres_along(shape) // (_SEGMENT_METRES / 2), prepend=-1) > 0
    kept[-1] = True
    return shape[kept]


def _without_spikes(
    shape: Float[np.ndarray, "point 2"], stops: Float[np.ndarray, "stop 2"]
) -> Float[np.ndarray, "kept 2"]:
    """Drop each point that a shape leaps out to and straight back from, unless a stop is there."""
    metres = _metres_along(shape)
    through = metres[2:] - metres[:-2]
    direct = np.linalg.norm(shape[2:] - shape[:-2], axis=1)
    spikes = 1 + np.flatnonzero(through > np.maximum(_SPIKE_METRES, _SPIKE_RATIO * direct))
    to_a_stop = np.linalg.norm(shape[spikes, None] - stops, axis=-1).min(axis=1)
    return np.delete(shape, spikes[to_a_stop > _OFF_SHAPE_METRES], axis=0)
