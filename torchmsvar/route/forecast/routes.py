"""Some routes' days as one table of trips, cleaned, and which of those trips are still to be forecast."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.starts import LONGEST_LAYOVER_SECONDS
from torchmsvar.stacking import concatenate
from torchmsvar.state.stacked import stack_trips
from torchmsvar.state.trips import CANCELED, Day, Trips
from torchmsvar.transit.faults import Faults, SharedFaults
from torchmsvar.transit.runs.rules import Rules
from torchmsvar.transit.runs.runs import without_backward_times
from torchmsvar.transit.tables.dates import DAY

_EARLIEST_END_SECONDS = 3 * 3600.0  # A trip that seems to have ended earlier than this has a wrong schedule.


class Request(NamedTuple):
    """One route at one moment."""

    forecaster: Forecaster
    day: Day
    faults: Faults
    """Takes what is dropped or repaired."""


class Routes:
    """Requests of one kind. Here a *route* is one of them, so one line at several moments is several routes.

    Attributes:
        trips: all of their trips, in their order, with implausible times and loads made holes.
    """

    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests = requests
        self.forecasters = [request.forecaster for request in requests]
        layouts, self.tables = zip(*(each.forecaster.laid_over(each.day.stops) for each in requests), strict=True)
        self.layout = concatenate(layouts)
        self.stops = self.layout.stops
        self.now: Float[np.ndarray, " route"] = np.array([request.day.now for request in requests])
        variants = np.array([len(request.day.stops.variants) for request in requests])
        self.first_variant: Int[np.ndarray, " route"] = variants.cumsum() - variants
        self._of_variant = np.repeat(np.arange(len(requests)), variants)
        self.trips = self._cleaned(
            stack_trips([each.day.trips for each in requests], self.first_variant, self.stops.width)
        )

    def of(self, trips: Trips) -> Int[np.ndarray, " run"]:
        """The route of each of some of the trips."""
        return self._of_variant[trips.variant]

    def rules(self, trips: Trips) -> Rules:
        """Those that apply to them."""
        return self.layout.rules.on(self.of(trips))

    def faults(self, trips: Trips) -> SharedFaults:
        """Where to count their faults."""
        return SharedFaults([request.faults for request in self.requests], self.of(trips))

    def own(self, trips: Trips, route: int) -> Trips:
        """One route's, as its own stops have them."""
        rows = slice(*self.of(trips).searchsorted([route, route + 1]))
        own = trips.part(rows, len(self.requests[route].day.stops))
        return replace(own, variant=own.variant - self.first_variant[route])

    @cached_property
    def is_running(self) -> Bool[np.ndarray, " run"]:
        """Whether each trip is under way, or about to be."""
        trips = self.trips
        has_lost_its_bus = trips.replaced & ~self.layout.rules.overlaps[self.of(trips)]
        return (trips.status != CANCELED) & ~trips.ended & ~self._is_stale & ~has_lost_its_bus

    @cached_property
    def stale(self) -> Trips:
        """The trips whose buses went silent before their last stop, in order."""
        trips = self.trips
        heard_elsewhere = trips.astray | (trips.replaced & trips.has_fix)
        is_recent = trips.located > self.now[self.of(trips)] - DAY
        stale = trips[self._is_stale & trips.started & ~heard_elsewhere & is_recent]
        return stale[self.rules(stale).order(self.stops.on_line(stale))]

    @cached_property
    def closing(self) -> Trips:
        """Those with no forecast that the feed must speak of: the cancelled, and those that ended early."""
        trips = self.trips
        now = self.now[self.of(trips)]
        last_due = np.fmax.reduce(trips.due, axis=1)
        has_end = ~np.isnan(trips.due[np.arange(len(trips)), trips.last_stop])
        is_cancelled = (trips.status == CANCELED) & ~(has_end & (last_due < now))
        return trips[is_cancelled | (trips.ended & (last_due > now) & (last_due < now + _EARLIEST_END_SECONDS))]

    @cached_property
    def _is_stale(self) -> Bool[np.ndarray, " run"]:
        """Whether an unfinished trip's bus has not been located for too long. One may wait at the origin until due."""
        unfinished = ~self.trips.ended & (self.trips.status != CANCELED)
        trips = self.trips[unfinished]
        origin = trips.origin(self.stops)
        located = trips.located
        due = np.minimum(trips.due[np.arange(len(trips)), origin], located + LONGEST_LAYOVER_SECONDS)
        located = np.where(trips.stop_reached(self.stops) == origin, np.fmax(located, due), located)
        # A bus that is heard on its way to the origin has been located nowhere.
        located = np.where(trips.started, located, trips.pinged)
        route = self.of(trips)
        is_stale = np.zeros_like(unfinished)
        is_stale[unfinished] = self.now[route] - located > self.layout.stale_seconds[route]
        return is_stale

    def _cleaned(self, trips: Trips) -> Trips:
        faults = self.faults(trips)
        trips = without_backward_times(trips, faults)
        trips = self.stops.with_line(trips, self.rules(trips).clean(self.stops.on_line(trips), faults))
        # A row with no time counts only once the bus is seen past it.
        trips.loads[np.arange(self.stops.width) > trips.stop_reached(self.stops)[:, None]] = np.nan
        return trips
