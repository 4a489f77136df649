"""The buses that get a forecast, within their days' queues of runs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.route.forecast.routes import Routes
from torchmsvar.state.trips import Trips
from torchmsvar.transit.groups import Groups


class Queued(NamedTuple):
    """All the runs so far of each route and service day that has a bus to forecast, in order."""

    trips: Trips
    runs: Trips
    """The same, as their models see them."""
    queues: Groups
    wanted: Bool[np.ndarray, " run"]

    def cut(self, index: np.ndarray) -> "Queued":
        """Some of them, or all in another order, which keeps each queue together."""
        return Queued(self.trips[index], self.runs[index], Groups.by_key(self.queues.of_row[index]), self.wanted[index])


class Buses(NamedTuple):
    """The wanted runs. A bus's *steps* are its calls from the last that it has come to, which is step 0."""

    trips: Trips
    runs: Trips
    queue: Int[np.ndarray, " bus"]
    now: Float[np.ndarray, " bus"]
    waiting: Bool[np.ndarray, " bus"]
    """Whether it has yet to leave its origin. Its samples there are then of leaving."""
    call: Int[np.ndarray, "bus step"]
    """Which of its trip's calls each step is. Past the last, that is repeated."""
    column: Int[np.ndarray, "bus step"]
    """And which of the route's stops."""
    is_step: Bool[np.ndarray, "bus step"]
    """Whether it is no such repeat."""

    @classmethod
    def of(cls, routes: Routes, queued: Queued, waiting: Bool[np.ndarray, " run"]) -> "Buses":
        """There are at least two steps, so that every bus has a next one."""
        stops = routes.layout
        wanted = queued.wanted
        trips = queued.trips[wanted]
        first = stops.calls[trips.variant].cumsum(axis=1)[np.arange(len(trips)), trips.stop_reached] - 1
        last = stops.call_counts[trips.variant] - 1
        call = first.clip(0)[:, None] + np.arange(1 + (last - first).max(initial=1))
        is_step = call <= last[:, None]
        call = np.minimum(call, last[:, None])
        return cls(
            trips=trips,
            runs=queued.runs[wanted],
            queue=queued.queues.of_row[wanted],
            now=routes.now[trips.route],
            waiting=waiting[wanted],
            call=call,
            column=stops.call_columns[trips.variant[:, None], call],
            is_step=is_step,
        )

    @property
    def route(self) -> Int[np.ndarray, " bus"]:
        """Each one's."""
        return self.trips.route

    def of_variant(self, table: np.ndarray) -> np.ndarray:
        """What a table by variant and stop has at each step."""
        return table[self.trips.variant[:, None], self.column]

    def at_steps(self, grid: np.ndarray) -> np.ndarray:
        """Likewise, a table by bus and stop."""
        return np.take_along_axis(grid, self.column, axis=1)
