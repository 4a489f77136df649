"""The baselines: what runs at this time of day did before, and how long buses took from about the same place."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.features.batch import RunBatch
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.line import Line
from torchmsvar.trips.trips import Trips

_NEAREST_RUNS = 100
_NEAREST_PINGS = 25

_CANDIDATES = 250  # Among these are sought the nearest whose runs were timed at each stop.


class HistoryBaseline:
    """The 100 training runs nearest in time of day, held to the time waited and to the load on board."""

    def __init__(self, training: RunBatch, line: Line) -> None:
        values, clock, _, _, _, lengths = (field.cpu().numpy() for field in training)
        real = np.arange(clock.shape[1]) < lengths[:, None]
        values, clock = values[real].astype(float), clock[real]
        self._links = _TrainingValues(clock, values[:, line.seconds])
        self._loads = _TrainingValues(clock, values[:, line.loads])

    def forecast(
        self, departure: float, stop: int, waited: float, load: float
    ) -> tuple[Float[np.ndarray, "sample link"], Float[np.ndarray, "sample link"]]:
        """Every link's time and load, for a bus that left `stop` with `load`, which may be NaN, `waited` ago."""
        links, loads = self._links.near(departure), self._loads.near(departure)
        links[:, stop] = links[:, stop].clip(waited)
        return links, loads if np.isnan(load) else (loads - loads[:, stop, None] + load).clip(0)


class _TrainingValues:
    """The whole runs if there are enough, and otherwise those with fewest holes, filled with each link's median."""

    def __init__(self, clock: Float[np.ndarray, " run"], values: Float[np.ndarray, "run link"]) -> None:
        holes = np.isnan(values).sum(axis=1)
        usable = holes <= np.sort(holes)[:_NEAREST_RUNS][-1]
        filled = np.where(np.isnan(values), np.nanmedian(values, axis=0), values) if values.size else values
        self.clock, self.values = clock[usable], filled[usable]

    def near(self, departure: float) -> Float[np.ndarray, "sample link"]:
        return self.values[np.abs(self.clock - departure).argsort(kind="stable")[:_NEAREST_RUNS]]


class LookUp:
    """The times to each stop from the 25 earlier pings that are nearest along the route."""

    def __init__(self, runs: Sequence[MatchedRun], stops: RouteLayout) -> None:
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
        seconds = np.full((_NEAREST_PINGS, len(trips), self._stops.width), np.nan)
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
    """Each stop's first `_NEAREST_PINGS` values that are not NaN. If it has fewer, they are repeated."""
    known_first = np.take_along_axis(waits, np.isnan(waits).argsort(axis=0, kind="stable"), axis=0)
    count = (~np.isnan(waits)).sum(axis=0).clip(1)
    return np.take_along_axis(known_first, np.arange(_NEAREST_PINGS)[:, None] % count, axis=0)
