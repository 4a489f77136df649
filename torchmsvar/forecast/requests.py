"""Requests for forecasts as one table of cleaned trips, and the buses among those that get a forecast."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.faults import Faults, SharedFaults
from torchmsvar.core.ragged import Groups
from torchmsvar.forecast.prepared import PreparedModel
from torchmsvar.forecast.starts import LONGEST_LAYOVER_SECONDS
from torchmsvar.io import clock
from torchmsvar.io.dates import DAY
from torchmsvar.pace.pace import PaceTables
from torchmsvar.trips.cleaning import clean
from torchmsvar.trips.trips import Trips, departure_order

_EARLIEST_END_SECONDS = 3 * 3600.0  # A trip that seems to have ended earlier than this has a wrong schedule.


class Request(NamedTuple):
    """A request to forecast one route at one moment."""

    model: PreparedModel
    trips: Trips
    """The trips of the service days that are under way: finished, running, about to leave and cancelled."""
    at: pd.Timestamp
    """The moment, in the records' clock."""
    faults: Faults
    """Where to count what is dropped or repaired."""


class RequestBatch:
    """Requests of one kind, stacked. Each is called a *route*, so one route at several moments counts as several.

    Attributes:
        trips: all the requests' trips, in order, with implausible times and loads set to NaN.
    """

    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests = requests
        self.models = [request.model for request in requests]
        self.now: Float[np.ndarray, " route"] = np.array([clock.moment_seconds(request.at) for request in requests])
        trips = Trips.stack([request.trips for request in requests])
        self.layout = trips.layout
        self.trips = trips = clean(trips, self.faults(trips))
        # A row with no time counts only once the bus is seen past it.
        trips.loads[np.arange(self.layout.width) > trips.stop_reached[:, None]] = np.nan

    def faults(self, trips: Trips) -> SharedFaults:
        """Return a counter that sends each trip's faults to its own request."""
        return SharedFaults([request.faults for request in self.requests], trips.route)

    @cached_property
    def pace_tables(self) -> PaceTables:
        """The tables of every route's pace, joined."""
        return PaceTables.join([request.model.pace_tables(request.trips.layout) for request in self.requests])

    @cached_property
    def is_running(self) -> Bool[np.ndarray, " run"]:
        """Whether each trip is under way, or about to be."""
        trips = self.trips
        has_lost_its_bus = trips.replaced & ~self.layout.overlaps[trips.variant]
        return ~trips.is_cancelled & ~trips.ended & ~self._is_stale & ~has_lost_its_bus

    @cached_property
    def stale(self) -> Trips:
        """The trips whose buses went silent before their last stop, in order."""
        trips = self.trips
        heard_elsewhere = trips.astray | (trips.replaced & trips.has_fix)
        is_recent = trips.located > self.now[trips.route] - DAY
        stale = trips[self._is_stale & trips.started & ~heard_elsewhere & is_recent]
        return stale[departure_order(stale.at_model_stops())]

    @cached_property
    def closing(self) -> Trips:
        """The trips with no forecast that a feed must still list: cancelled ones, and those that ended early."""
        trips = self.trips
        now = self.now[trips.route]
        last_due = np.fmax.reduce(trips.due, axis=1)
        has_end = ~np.isnan(trips.due[np.arange(len(trips)), trips.last_stop])
        is_cancelled = trips.is_cancelled & ~(has_end & (last_due < now))
        return trips[is_cancelled | (trips.ended & (last_due > now) & (last_due < now + _EARLIEST_END_SECONDS))]

    @cached_property
    def _is_stale(self) -> Bool[np.ndarray, " run"]:
        """Whether an unfinished trip's bus has not been located for too long. One may wait at the origin until due."""
        unfinished = ~self.trips.ended & ~self.trips.is_cancelled
        trips = self.trips[unfinished]
        origin = trips.origin
        located = trips.located
        due = np.minimum(trips.due[np.arange(len(trips)), origin], located + LONGEST_LAYOVER_SECONDS)
        located = np.where(trips.stop_reached == origin, np.fmax(located, due), located)
        # A bus that is heard on its way to the origin has been located nowhere.
        located = np.where(trips.started, located, trips.pinged)
        stale_seconds = np.array([60 * model.config.forecast.stale_minutes for model in self.models])
        is_stale = np.zeros_like(unfinished)
        is_stale[unfinished] = self.now[trips.route] - located > stale_seconds[trips.route]
        return is_stale


class QueuedRuns(NamedTuple):
    """Runs in *queues*. A queue is all the runs so far of a route and service day with a bus to forecast, in order."""

    trips: Trips
    runs: Trips
    """The trips, with a column for each of the model's stops alone."""
    queues: Groups
    wanted: Bool[np.ndarray, " run"]

    def cut(self, index: np.ndarray) -> "QueuedRuns":
        """Select or reorder runs. The index must keep each queue together."""
        queues = Groups.by_key(self.queues.of_row[index])
        return QueuedRuns(self.trips[index], self.runs[index], queues, self.wanted[index])


class Buses(NamedTuple):
    """The runs that get a forecast. A bus's *steps* are its calls from the last it came to, which is step 0."""

    trips: Trips
    runs: Trips
    queue: Int[np.ndarray, " bus"]
    now: Float[np.ndarray, " bus"]
    waiting: Bool[np.ndarray, " bus"]
    """Whether the bus has yet to leave its origin. Its samples there are then of its departure."""
    call: Int[np.ndarray, "bus step"]
    """Which of its trip's calls each step is. Past the last, that is repeated."""
    column: Int[np.ndarray, "bus step"]
    """Which of the route's stops each step is."""
    is_step: Bool[np.ndarray, "bus step"]
    """Whether each step is a real call, and not a repeat of the last."""

    @classmethod
    def of(cls, routes: RequestBatch, queued: QueuedRuns, waiting: Bool[np.ndarray, " run"]) -> "Buses":
        """Take the wanted runs of the queues. There are at least two steps, so that every bus has a next one."""
        layout = routes.layout
        wanted = queued.wanted
        trips = queued.trips[wanted]
        first = layout.calls[trips.variant].cumsum(axis=1)[np.arange(len(trips)), trips.stop_reached] - 1
        last = layout.call_counts[trips.variant] - 1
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
            column=layout.call_columns[trips.variant[:, None], call],
            is_step=is_step,
        )

    @property
    def route(self) -> Int[np.ndarray, " bus"]:
        """Each bus's route in the batch."""
        return self.trips.route

    def of_variant(self, table: np.ndarray) -> np.ndarray:
        """Look up a table by variant and stop at each bus's steps."""
        return table[self.trips.variant[:, None], self.column]

    def at_steps(self, grid: np.ndarray) -> np.ndarray:
        """Look up a table by bus and stop at each bus's steps."""
        return np.take_along_axis(grid, self.column, axis=1)
