"""The line that a pattern of stops follows, and the places on it that a ping could be."""

from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from torchmsvar.transit.records.gtfs import Gtfs, spread

CANDIDATES = 3
_PIECE_METRES, _NEAREST, _APART_METRES = 50.0, 7, 120.0
_SHAPE_NOISE, _LINE_NOISE, _LINE_NOISE_SHARE = 25.0, 60.0, 0.2
_STOP_OFF_SHAPE = 150.0


class Path:
    """A shape, or with none the straight lines through the stops, in short pieces.

    Attributes:
        stops: how far along it each stop is, in metres.
    """

    def __init__(self, stops: Float[np.ndarray, "stop 2"], shape: Float[np.ndarray, "point 2"]) -> None:
        if len(shape) > 1:
            self._cut(shape, np.full(len(shape) - 1, _SHAPE_NOISE))
            self.stops, distance = self._in_order(stops)
            if np.median(distance) < _STOP_OFF_SHAPE:
                return
        # The street strays further from a long straight line than from a short one.
        links = np.linalg.norm(np.diff(stops, axis=0), axis=1)
        self._cut(stops, np.maximum(_LINE_NOISE, _LINE_NOISE_SHARE * links))
        self.stops = np.cumsum([0, *links + 0.01])

    def candidates(
        self, places: Float[np.ndarray, "ping 2"]
    ) -> tuple[Float[np.ndarray, "ping option"], Float[np.ndarray, "ping option"]]:
        """Each ping's nearest point on each pass of the path by it, and minus the log of how likely that is."""
        piece = self._tree.query(places, [*range(1, min(_NEAREST, len(self.points) - 1) + 1)])[1]
        along, distance = self._project(places[:, None], piece)
        cost, ping, found = (distance / self._noise[piece]) ** 2 / 2, np.arange(len(places)), []
        for _ in range(CANDIDATES):
            best = cost.argmin(axis=1)
            found.append((along[ping, best], cost[ping, best]))
            cost = np.where(abs(along - along[ping, best, None]) < _APART_METRES, np.inf, cost)
        return np.stack([each[0] for each in found], 1), np.stack([each[1] for each in found], 1)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree((self.points[:-1] + self.points[1:]) / 2)

    def _cut(self, corners: Float[np.ndarray, "point 2"], noise: Float[np.ndarray, " side"]) -> None:
        # A shape may have a point every metre, which would crowd a street's other direction out of the nearest.
        reach = np.cumsum([0, *np.linalg.norm(np.diff(corners, axis=0), axis=1) + 0.01])
        kept = np.flatnonzero(
            (np.diff(reach // (_PIECE_METRES / 2), prepend=-1) > 0)
            | (noise.max() > _SHAPE_NOISE)
            | (reach == reach[-1])
        )
        corners, noise, lengths = corners[kept], noise[kept[:-1]], np.diff(reach[kept])
        counts = np.ceil(lengths / _PIECE_METRES).astype(int).clip(max=2000)
        side, nth = spread(counts)
        share = nth / counts[side]
        self.points = np.concatenate(
            [corners[side] + share[:, None] * (corners[side + 1] - corners[side]), corners[-1:]]
        )
        self._along, self._noise = np.append(reach[kept][side] + share * lengths[side], reach[-1]), noise[side]

    def _project(self, places: np.ndarray, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (east, north), (by_east, by_north) = self.points.T, np.diff(self.points, axis=0).T
        x, y, dx, dy = places[..., 0] - east[piece], places[..., 1] - north[piece], by_east[piece], by_north[piece]
        share = ((x * dx + y * dy) / (dx * dx + dy * dy + 1e-9)).clip(0, 1)
        return self._along[piece] + share * np.diff(self._along)[piece], np.hypot(x - share * dx, y - share * dy)

    def _in_order(self, stops: Float[np.ndarray, "stop 2"]) -> tuple[np.ndarray, np.ndarray]:
        """The places for the stops that are nearest in all, while keeping their order."""
        along, distance = self._project(stops[:, None], np.arange(len(self.points) - 1))
        total = distance.copy()
        for stop in range(1, len(stops)):
            total[stop] += np.minimum.accumulate(total[stop - 1])
        pieces = [total.shape[1] - 1]
        for row in total[::-1]:
            pieces.append(int(row[: pieces[-1] + 1].argmin()))
        chosen = np.arange(len(stops)), pieces[:0:-1]
        return np.maximum.accumulate(along[chosen]) + 0.01 * chosen[0], distance[chosen]


class Patterns:
    """The timetable's trips, grouped by route, direction, shape and stops.

    Attributes:
        of_trip: each trip's pattern, or -1 if it has under two stops.
        trip: a trip of each pattern.
    """

    def __init__(self, gtfs: Gtfs) -> None:
        self.gtfs, stop = gtfs, gtfs.calls["stop"].to_numpy()
        lines = gtfs.trips[["route_id", "direction_id", "shape_id"]].itertuples(index=False, name=None)
        ends = zip(lines, gtfs.first[:-1].tolist(), gtfs.first[1:].tolist(), strict=True)
        keys = np.fromiter(
            ((*line, stop[start:end].tobytes()) if end > start + 1 else None for line, start, end in ends), object
        )
        self.of_trip: Int[np.ndarray, " trip"] = pd.factorize(keys)[0]
        found, trip, trips = np.unique(self.of_trip, return_index=True, return_counts=True)
        self.trip, self.trips = trip[found >= 0], trips[found >= 0]
        self._shapes = gtfs.shapes.dropna().sort_values("shape_pt_sequence").groupby("shape_id")
        self._paths: dict[int, Path] = {}

    def stops(self, pattern: int) -> Int[np.ndarray, " stop"]:
        """A pattern's rows of `gtfs.stops`."""
        return self.gtfs.calls["stop"].to_numpy()[slice(*self.gtfs.first[self.trip[pattern] :][:2])]

    def path(self, pattern: int) -> Path:
        """A pattern's path, made when first needed."""
        if pattern not in self._paths:
            name = self.gtfs.trips["shape_id"].iloc[self.trip[pattern]]
            points = self._shapes.get_group(name) if name in self._shapes.indices else self.gtfs.shapes[:0]
            shape = self.gtfs.metres(points["shape_pt_lat"].to_numpy(), points["shape_pt_lon"].to_numpy())
            self._paths[pattern] = Path(self.gtfs.places[self.stops(pattern)], shape)
        return self._paths[pattern]


patterns_of = lru_cache(maxsize=2)(Patterns)
