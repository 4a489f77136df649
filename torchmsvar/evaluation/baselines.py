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

_CANDIDATES = 250  # Pings, among which the nearest whose runs were timed at each stop are sought.


class HistoryBaseline:
    """A baseline from the 100 training runs nearest in time of day, adjusted to the time waited and the load."""

    def __init__(self, training: RunBatch, line: Line) -> None:
        values, clock, _, _, _, lengths = (field.cpu().numpy() for field in training)
        is_run = np.arange(clock.shape[1]) < lengths[:, None]
        values, clock = values[is_run].astype(float), clock[is_run]
        self._links = _TrainingValues(clock, values[:, line.seconds])
        self._loads = _TrainingValues(clock, values[:, line.loads])

    def forecast(
        self, departure: float, stop: int, waited: float, load: float
    ) -> tuple[Float[np.ndarray, "sample link"], Float[np.ndarray, "sample link"]]:
        """Sample every link's time and load, for a bus that left `stop` `waited` ago with `load`, which may be NaN."""
        links, loads = self._links.near(departure), self._loads.near(departure)
        links[:, stop] = links[:, stop].clip(waited)
        return links, loads if np.isnan(load) else (loads - loads[:, stop, None] + load).clip(0)


class _TrainingValues:
    """The complete training runs or, if too few, those with the fewest missing values, filled with link medians."""

    def __init__(self, clock: Float[np.ndarray, " run"], values: Float[np.ndarray, "run link"]) -> None:
        missing = np.isnan(values).sum(axis=1)
        usable = missing <= np.sort(missing)[:_NEAREST_RUNS][-1]
        filled = np.where(np.isnan(values), np.nanmedian(values, axis=0), values) if values.size else values
        self.clock, self.values = clock[usable], filled[usable]

    def near(self, departure: float) -> Float[np.ndarray, "sample link"]:
        return self.values[np.abs(self.clock - departure).argsort(kind="stable")[:_NEAREST_RUNS]]


class LookUp:
    """A baseline for positions: the times to each stop from the 25 earlier pings nearest along the route."""

    def __init__(self, runs: Sequence[MatchedRun], layout: RouteLayout) -> None:
        self._layout = layout
        self._arrivals = np.full((len(runs), layout.width), np.nan)
        places = []
        for arrivals, run in zip(self._arrivals, runs, strict=True):
            variant = layout.variant_of[run.journey.pattern.number]
            arrivals[layout.columns(variant)] = run.journey.times.arrival.time
            places.append(self._along(variant, run.journey.times.place))
        self._place = np.concatenate(places)
        self._time = np.concatenate([run.journey.fixes.time for run in runs])
        self._run = np.repeat(np.arange(len(runs)), [len(each) for each in places])

    def forecast(self, trips: Trips, now: float) -> Float[np.ndarray, "sample bus stop"]:
        """Sample the seconds from now to each stop, or NaN where no nearby ping tells. Stops are sampled apart."""
        seconds = np.full((_NEAREST_PINGS, len(trips), self._layout.width), np.nan)
        for bus in np.flatnonzero(trips.has_fix).tolist():
            variant = trips.variant[bus]
            call = np.searchsorted(self._layout.columns(variant), trips.fix_stop[bus])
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
        """Convert a place on one pattern to a column of the route's stops, plus the share of the way to the next."""
        columns = self._layout.columns(variant)
        return np.interp(place, np.arange(len(columns) + 1), np.append(columns, columns[-1] + 1))


def _first_known(waits: Float[np.ndarray, "ping stop"]) -> Float[np.ndarray, "sample stop"]:
    """Return each stop's first `_NEAREST_PINGS` values that are not NaN. If it has fewer, they are repeated."""
    known_first = np.take_along_axis(waits, np.isnan(waits).argsort(axis=0, kind="stable"), axis=0)
    count = (~np.isnan(waits)).sum(axis=0).clip(1)
    return np.take_along_axis(known_first, np.arange(_NEAREST_PINGS)[:, None] % count, axis=0)
