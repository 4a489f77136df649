"""The look-up baseline: how long buses took before, from pings at about the same place."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.state.layout import RouteLayout
from torchmsvar.state.trips import Trips
from torchmsvar.transit.positions.naming import Run

NEIGHBOURS = 25

_CANDIDATES = 250  # Among these are sought the nearest whose runs were timed at each stop.


class LookUp:
    """The times to each stop from the 25 earlier pings that are nearest along the route."""

    def __init__(self, runs: Sequence[Run], stops: RouteLayout) -> None:
        self._stops = stops
        self._arrivals = np.full((len(runs), stops.width), np.nan)
        places = []
        for arrivals, run in zip(self._arrivals, runs, strict=True):
            variant = stops.variant_of[run.journey.pattern.number]
            arrivals[stops.columns(variant)] = run.journey.times.arrival.time
            places.append(self._along(variant, run.journey.times.place))
        self._place = np.concatenate(places)
        self._time = np.concatenate([run.journey.fixes.time for run in runs])
        self._run = np.repeat(np.arange(len(runs)), [len(each) for each in places])

    def forecast(self, trips: Trips, now: float) -> Float[np.ndarray, "sample bus stop"]:
        """Seconds from now, or NaN where no ping near by tells. Each stop has samples of its own."""
        seconds = np.full((NEIGHBOURS, len(trips), self._stops.width), np.nan)
        for bus in np.flatnonzero(trips.has_fix).tolist():
            variant = trips.variant[bus]
            call = np.searchsorted(self._stops.columns(variant), trips.fix_stop[bus])
            place = call + np.nan_to_num(0.5 + trips.fix_share[bus] / 2, nan=0.25)
            nearest = self._nearest(self._along(variant, place))
            waits = self._arrivals[self._run[nearest]] - self._time[nearest, None]
            seconds[:, bus] = _first_known(np.where(waits >= 0, waits, np.nan)) + trips.fix_time[bus] - now
        return seconds.clip(0)

    def _nearest(self, along: Float[np.ndarray, ""]) -> Int[np.ndarray, " ping"]:
        distance = abs(self._place - along)
        near = np.argpartition(distance, min(_CANDIDATES, len(distance) - 1))[:_CANDIDATES]
        return near[distance[near].argsort(kind="stable")]

    def _along(self, variant: int, place: Float[np.ndarray, "*ping"]) -> Float[np.ndarray, "*ping"]:
        """A place on one pattern as a column of the route's stops, and how far it is on to the next."""
        columns = self._stops.columns(variant)
        return np.interp(place, np.arange(len(columns) + 1), np.append(columns, columns[-1] + 1))


def _first_known(waits: Float[np.ndarray, "ping stop"]) -> Float[np.ndarray, "sample stop"]:
    """Each stop's first `NEIGHBOURS` values that are not NaN. If it has fewer, they are repeated."""
    known_first = np.take_along_axis(waits, np.isnan(waits).argsort(axis=0, kind="stable"), axis=0)
    count = (~np.isnan(waits)).sum(axis=0).clip(1)
    return np.take_along_axis(known_first, np.arange(NEIGHBOURS)[:, None] % count, axis=0)
