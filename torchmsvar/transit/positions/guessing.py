"""Which patterns to try for pings that name no trip of the timetable."""

from collections import defaultdict
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.transit.positions.vehicles import Pings
from torchmsvar.transit.timetable.patterns import Pattern
from torchmsvar.transit.timetable.schedule import Timetable

_CELL_METRES = 400.0  # About the distance between stops.
_MOST_GUESSES = 16  # Both ways of eight variants, which one bus may run in a day.


class Guesser:
    """A grid over the network, with the patterns that have a stop in or beside each cell."""

    def __init__(self, schedule: Timetable) -> None:
        self._schedule = schedule

    def patterns(self, pings: Pings, route: str) -> list[Pattern]:
        """Those of the route, or with none of any route, that share most ground with the pings."""
        patterns = self._schedule.routes[route] if route else self._schedule.patterns
        if route and len(patterns) <= _MOST_GUESSES:
            return patterns
        cells = np.unique(_cells(pings["east"], pings["north"])).tolist()
        serving = [number for cell in cells for number in self._serving.get(cell, ())]
        shared = np.bincount(np.array(serving, int), minlength=len(self._schedule.patterns))
        # A stable sort leaves the pattern with more trips first.
        ranked = sorted((each for each in patterns if shared[each.number]), key=lambda each: -shared[each.number])
        return ranked[:_MOST_GUESSES]

    @cached_property
    def _serving(self) -> dict[int, list[int]]:
        corners = _CELL_METRES / 2 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        serving = defaultdict(list)
        for pattern in self._schedule.patterns:
            around = self._schedule.places[pattern.stops, None] + corners
            for cell in np.unique(_cells(around[..., 0], around[..., 1])).tolist():
                serving[cell].append(pattern.number)
        return dict(serving)


def _cells(east: Float[np.ndarray, "*point"], north: Float[np.ndarray, "*point"]) -> Int[np.ndarray, "*point"]:
    return (east // _CELL_METRES).astype(np.int64) * 2**32 + (north // _CELL_METRES).astype(np.int64)
