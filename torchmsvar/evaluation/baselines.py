"""The baselines: what runs at this time of day did before, and how long buses took from about the same place."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.features.batch import RunBatch
from torchmsvar.forecast.batch import RouteSamples
from torchmsvar.forecast.prepared import PreparedModel
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.line import Line
from torchmsvar.trips.occupancy import last_reported
from torchmsvar.trips.trips import Trips, departures

_NEAREST_RUNS = 100
_NEAREST_PINGS = 25

_CANDIDATES = 250  # Pings, among which the nearest whose runs were timed at each stop are sought.


class HistoryBaseline:
    """A baseline from the 100 training runs nearest in time of day, adjusted to the time waited."""

    def __init__(self, training: RunBatch, line: Line) -> None:
        clock, values = _training_runs(training)
        self._links = _TrainingValues(clock, values[:, line.seconds])

    def forecast(self, departure: float, stop: int, waited: float) -> Float[np.ndarray, "sample link"]:
        """Sample every link's time, for a bus that left `stop` `waited` ago."""
        links = self._links.near(departure)
        links[:, stop] = links[:, stop].clip(waited)
        return links


class LoadHistory:
    """A baseline from the loads of the 100 counted training runs nearest in time of day, shifted to the last report.

    Attributes:
        clock, loads: those runs' departures, and their loads on leaving each of the layout's stops.
        busy: the load that one in ten exceeded.
    """

    def __init__(self, model: PreparedModel, layout: RouteLayout) -> None:
        if model.history is not None and model.line.has_loads:
            clock, values = _training_runs(model.history)
            loads = values[:, model.line.loads]
            own_stop = np.maximum.accumulate(layout.position[0]).clip(0, loads.shape[1] - 1)
        else:
            assert model.profile is not None
            clock, loads = (each.cpu().double().numpy() for each in (model.profile.run_clock, model.profile.run_loads))
            own_stop = model.load_tables(layout).own_stop
        is_counted = ~np.isnan(loads).all(axis=1)
        self.busy = float(np.nanquantile(loads, 0.9))
        self.clock, self.loads = clock[is_counted], loads[is_counted][:, own_stop]
        self._values = _TrainingValues(self.clock, self.loads)

    def forecast(self, route_samples: RouteSamples) -> Float[np.ndarray, "sample bus stop"]:
        """Sample the loads of a forecast's buses."""
        trips, runs = route_samples.trips, route_samples.runs
        loads = np.stack([self._values.near(each) for each in departures(runs) - runs.midnight], axis=1)
        bus, stop = np.arange(len(trips)), last_reported(trips)
        shift = np.nan_to_num(trips.loads[bus, stop] - loads[:, bus, stop])
        return (loads + shift[..., None]).clip(0)


def _training_runs(training: RunBatch) -> tuple[Float[np.ndarray, " run"], Float[np.ndarray, "run dim"]]:
    values, clock, _, _, _, lengths = (field.cpu().numpy() for field in training)
    is_run = np.arange(clock.shape[1]) < lengths[:, None]
    return clock[is_run], values[is_run].astype(float)


class _TrainingValues:
    """The complete training runs or, if too few, those with the fewest missing values, filled with link medians."""

    def __init__(self, clock: Float[np.ndarray, " run"], values: Float[np.ndarray, "run link"]) -> None:
        missing = np.isnan(values).sum(axis=1)
        usable = missing <= np.sort(missing)[:_NEAREST_RUNS][-1]
        filled = np.where(np.isnan(values), pd.DataFrame(values).median().to_numpy(), values)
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
