"""Forecasting many routes at once. Routes of one kind and size class go through every step together.

requests -> `RequestBatch` -> `ForecastInputs` -> `Arrivals` -> `SummaryStats`
            on the host             on the device
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from torchmsvar.core.limits import LIMITS, check_limit
from torchmsvar.core.ragged import group_by
from torchmsvar.devices import own_defaults, reproducible, stream
from torchmsvar.forecast.arrivals import StopRows, sample_arrivals
from torchmsvar.forecast.inputs import ForecastInputs
from torchmsvar.forecast.requests import Request, RequestBatch
from torchmsvar.forecast.summary import STATISTICS, SummaryStats, summarise_arrivals
from torchmsvar.forecast.windows import check_samples, piece_values
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import text_array
from torchmsvar.trips.occupancy import Gauge
from torchmsvar.trips.trips import Trips

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_RUNS = "runs of a route in a day"


class ForecastBatch:
    """The forecasts of some requests of one kind. The samples stay on their device until they are asked for."""

    def __init__(self, requests: Sequence[Request], samples: int, seed: int | None) -> None:
        self.samples = samples
        self.routes = RequestBatch(requests)
        inputs = ForecastInputs.of(self.routes)
        self.buses, self.doubted, self.stalled = inputs.buses, inputs.doubted, inputs.stalled
        self.rows = StopRows.of(self.buses)
        self.first_bus = self.buses.route.searchsorted(np.arange(len(requests) + 1))
        self.first_row = self.rows.bus.searchsorted(self.first_bus)
        self.arrivals = None
        if len(self.buses.trips):
            with reproducible(seed, requests[0].model.device), torch.inference_mode():
                self.arrivals = sample_arrivals(inputs, self.rows, samples, seed)

    @cached_property
    @own_defaults()
    def summary(self) -> Float[np.ndarray, "14 row"]:
        """The summary statistics of every row, as the table that `SummaryStats.read` takes."""
        if self.arrivals is None:
            return np.empty((14, 0))
        with torch.inference_mode():
            table = summarise_arrivals(self.arrivals, self.rows, self.buses).cpu().double().numpy()
        load = SummaryStats.read(table).load
        load[:] = self.exact_loads(load, slice(None))
        return table

    @cached_property
    def effective_samples(self) -> list[float]:
        """For each bus, the effective sample size of its queue's samples."""
        return self.arrivals.effective_samples.tolist() if self.arrivals else []

    def exact_loads(self, loads: Float[np.ndarray, "*batch row"], rows: slice) -> Float[np.ndarray, "*batch row"]:
        """Undo float32 rounding: a load that is forecast not to change becomes exactly the last recorded one."""
        runs = self.buses.runs
        bus = self.rows.bus[rows]
        last = runs.loads[bus, runs.reached[bus]]
        return np.where(loads == last.astype(np.float32), last, loads)

    def frame(self, route: int) -> pd.DataFrame:
        """Return one route's rows of the forecast table, which is built once for the whole batch."""
        table, first = self._frame
        rows = table[first[route] : first[route + 1]]
        rows = rows if _COPIES_ON_WRITE else rows.copy()
        rows.index = pd.RangeIndex(len(rows))
        has_names = self.routes.models[route].line.stop_names
        return rows.drop(columns=col.STOP_NAME) if col.STOP_NAME in table and not has_names else rows

    @cached_property
    def _frame(self) -> tuple[pd.DataFrame, list[int]]:
        """The forecast table, with a row for each bus and stop ahead, and each route's first row in it."""
        trips, requests = self.buses.trips, self.routes.requests
        bus, _, stop, _ = (field[self.rows.is_ahead] for field in self.rows)
        route = self.buses.route[bus]
        summary = SummaryStats.read(self.summary[:, self.rows.is_ahead])
        later = (self.routes.now - self.routes.now[0])[route]
        at = requests[0].at
        is_in_levels = requests[0].model.line.load_unit == col.LEVELS
        loads = [summary.load[0], *(summary.load[1:].round() if is_in_levels else summary.load[1:])]
        columns = stop_keys(trips, bus, stop)
        columns |= statistic_columns("arrival", (as_times(each + later, at) for each in summary.arrival))
        columns |= statistic_columns("link_seconds", summary.link_seconds)
        columns |= statistic_columns("load", loads)
        columns["arrival_shown"] = as_times(summary.shown + later, at)
        if requests[0].model.has_loads:
            columns[col.LOAD_UNIT] = text_array(np.array([requests[0].model.line.load_unit], object)).take(0 * bus)
        if any(request.model.line.stop_names for request in requests):
            columns[col.STOP_NAME] = self.routes.layout.stop_names[trips.variant[bus], stop]
        return pd.DataFrame(columns), route.searchsorted(np.arange(len(requests) + 1)).tolist()


def stop_keys(trips: Trips, bus: Int[np.ndarray, " row"], stop: Int[np.ndarray, " row"]) -> dict[str, Any]:
    """Return the columns that identify each row of a table by its trip and stop."""
    layout = trips.layout
    return {
        col.DATE: text_array(trips.date).take(bus),
        col.TRIP: text_array(trips.trip).take(bus),
        col.STOP: text_array(layout.stop_ids.ravel()).take(trips.variant[bus] * layout.width + stop),
        "stop_position": stop + 1,
    }


def statistic_columns(quantity: str, values: Iterable[Any]) -> dict[str, Any]:
    """Name a column for each of the `STATISTICS` of a quantity, such as `load_q05`."""
    return {f"{quantity}_{name}": each for name, each in zip(STATISTICS, values, strict=True)}


def as_times(seconds: Float[np.ndarray, " row"], at: pd.Timestamp) -> pd.DatetimeIndex:
    """Convert seconds after the moment `at` to timestamps, to the millisecond."""
    times = at.to_datetime64().astype("datetime64[us]") + (seconds * 1e3).round().astype("timedelta64[ms]")
    return pd.DatetimeIndex(times) if at.tz is None else pd.DatetimeIndex(times, tz="UTC").tz_convert(at.tz)


def check_request(request: Request, samples: int) -> None:
    """Raise `InputError` if a request has too many samples or runs, before it can spoil a batch for other routes."""
    model, trips, _, _ = request
    check_samples(samples, model.line.dim * int(np.count_nonzero(~trips.ended)))
    if model.engine_in_use and len(trips) > LIMITS[_RUNS][0]:
        for date, count in zip(*np.unique(trips.date, return_counts=True), strict=True):
            check_limit(_RUNS, count, f"Route {model.line.name} on {date}")


def _likely_buses(request: Request) -> int:
    """Count the unfinished trips, without those that went silent, of which a day's records gather many."""
    model, trips, at, _ = request
    is_silent = trips.located < clock.moment_seconds(at) - 60 * model.config.forecast.stale_minutes
    return int(np.count_nonzero(~trips.ended & ~is_silent))


def pieces(requests: Sequence[Request], samples: int) -> Iterator[list[int]]:
    """Split requests into batches of one kind and of a size that suits the device. Yields each batch's indices."""
    kinds = [(model.kind(trips.layout), str(at.tz)) for model, trips, at, _ in requests]
    for numbers in group_by(range(len(requests)), kinds.__getitem__).values():
        model, trips, _, _ = requests[numbers[0]]
        engine = model.engine_in_use
        per_run = engine.values_per_run(samples) if engine else samples * trips.layout.width
        values = per_run * np.cumsum([_likely_buses(requests[number]) for number in numbers])
        count = min(len(numbers), int(values[-1] // piece_values(model.device)) + 1)
        ends = values.searchsorted(values[-1] * np.arange(1, count) / count, "right")
        yield from (piece.tolist() for piece in np.split(np.array(numbers), ends) if len(piece))


class RouteSamples:
    """One route's part of a `ForecastBatch`, as arrays by bus and stop.

    A stop that has been passed holds what was recorded there, and one that is not served holds NaN.

    Attributes:
        waiting, doubted, stalled: whether each bus is yet to leave, has probably left its trip, or has broken down.
    """

    def __init__(self, batch: ForecastBatch, route: int) -> None:
        self.batch = batch
        self.route = route
        self.model, trips, self.at, self.faults = batch.routes.requests[route]
        self.line = self.model.line
        self.layout = trips.layout
        self.now = float(batch.routes.now[route])
        self._buses = slice(*batch.first_bus[route : route + 2])
        self._rows = slice(*batch.first_row[route : route + 2])
        self.waiting = batch.buses.waiting[self._buses]
        self.doubted = batch.doubted[self._buses]
        self.stalled = batch.stalled[self._buses]
        self._gauges: dict[float | None, Gauge] = {}

    def __len__(self) -> int:
        return len(self.waiting)

    @cached_property
    def trips(self) -> Trips:
        """The trips of the buses that are forecast."""
        return self.batch.buses.trips.of_route(self.route)

    @cached_property
    def runs(self) -> Trips:
        """The forecast trips, with a column for each of the model's stops alone."""
        return self.batch.buses.runs.of_route(self.route, len(self.line.stops))

    @cached_property
    def stale(self) -> Trips:
        """The trips whose buses went silent before their last stop."""
        return self.batch.routes.stale.of_route(self.route)

    @cached_property
    def closing(self) -> Trips:
        """The trips with no forecast that a feed must still list: cancelled ones, and those that ended early."""
        return self.batch.routes.closing.of_route(self.route)

    @property
    def day_trips(self) -> Trips:
        """All of the route's trips in the request, cleaned."""
        return self.batch.routes.trips.of_route(self.route)

    @cached_property
    def ahead(self) -> Bool[np.ndarray, "bus stop"]:
        """The stops that each bus serves, and is not known to have reached."""
        return self._on_stops(self.batch.rows.is_ahead[self._rows], np.zeros((len(self), self.layout.width), bool))

    @cached_property
    def summary(self) -> SummaryStats:
        """The summary statistics, by bus and stop."""
        table = np.full((len(self.batch.summary), len(self), self.layout.width), np.nan)
        summary = SummaryStats.read(table)
        summary.arrival[:] = self.trips.times - self.now
        self._on_stops(self.batch.summary[:, self._rows], table)
        self._with_recorded(summary.load)
        return summary

    @property
    def passed_unseen(self) -> Float[np.ndarray, "bus stop"]:
        """Where a bus has surely passed without a record, the median of when, in seconds from now. Elsewhere NaN."""
        return self.summary.passed_unseen

    @property
    def promised(self) -> Bool[np.ndarray, "bus stop"]:
        """The stops at which a rider may be told to wait for the bus."""
        return self.ahead & np.isnan(self.passed_unseen) & ~self.doubted[:, None]

    @cached_property
    def seconds(self) -> Float[np.ndarray, "sample bus stop"]:
        """Arrivals, in seconds after the forecast's moment. None that is ahead is negative."""
        return self.seconds_of(np.arange(len(self)))

    def seconds_of(self, buses: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "sample chosen stop"]:
        """Return `seconds` for only some buses, whose indices must be in rising order."""
        seconds = self._repeated(self.trips.times[buses] - self.now)
        if arrivals := self.batch.arrivals:
            bus = self.batch.rows.bus[self._rows] - self._buses.start
            is_chosen = np.isin(bus, buses)
            stop = self.batch.rows.column[self._rows][is_chosen]
            seconds[:, buses.searchsorted(bus[is_chosen]), stop] = self._read(arrivals.seconds, is_chosen).clip(0)
        return seconds

    @cached_property
    def loads(self) -> Float[np.ndarray, "sample bus stop"]:
        """The loads on leaving each stop. They are NaN at a trip's last stop."""
        loads = self._repeated(np.full(self.ahead.shape, np.nan))
        arrivals = self.batch.arrivals
        if arrivals is not None and arrivals.loads is not None:
            sampled = self.batch.exact_loads(self._read(arrivals.loads), self._rows)
            self._on_stops(np.where(arrivals.has_load[self._rows], sampled, np.nan), loads)
        return self._with_recorded(loads)

    def gauge(self, capacity: float | None = None) -> Gauge:
        """Return each bus's capacity and statuses. `capacity` is for the vehicles whose own size is not known."""
        if capacity not in self._gauges:
            self._gauges[capacity] = Gauge.of(self.trips, self.line, self.model.config.data, capacity)
        return self._gauges[capacity]

    def statuses(self, capacity: float | None = None) -> Float[np.ndarray, "bus stop"]:
        """Return the status on leaving each stop, as reported or else of the median load, or NaN."""
        of_load = self.gauge(capacity).status(self.summary.load[2])
        status = np.where(np.isnan(self.trips.occupancy), of_load, self.trips.occupancy)
        return np.where(self.trips.no_boarding[:, None], np.nan, status)

    @property
    def regimes(self) -> Float[np.ndarray, "bus state"]:
        """Each bus's probability of being in each regime."""
        arrivals = self.batch.arrivals
        return arrivals.regimes[self._buses].cpu().numpy() if arrivals else np.empty((0, self.model.states))

    @property
    def effective_samples(self) -> float:
        """The effective sample size, allowing for repeats, of the bus that has the least."""
        return min([float(self.batch.samples), *self.batch.effective_samples[self._buses]])

    def at_model_stops(self, grid: Shaped[np.ndarray, "*batch stop"]) -> Shaped[np.ndarray, "*batch model_stop"]:
        """Cut an array by stop down to the model's stops, which are the columns of `runs`."""
        return grid[..., self.layout.modelled[0]]

    def _read(
        self, samples: Float[Tensor, "row sample"], chosen: Bool[np.ndarray, " own_row"] | slice = slice(None)
    ) -> Float[np.ndarray, "sample chosen"]:
        """Copy this route's samples to the host, shuffled its own way, as all routes drew the same random numbers."""
        shuffler = torch.Generator().manual_seed(stream(self.line.name))
        order = torch.randperm(self.batch.samples, generator=shuffler, device="cpu").numpy()
        return samples[self._rows].cpu().numpy()[chosen].take(order, axis=1).T

    def _repeated(self, grid: Float[np.ndarray, "bus stop"]) -> Float[np.ndarray, "sample bus stop"]:
        """Repeat an array for every sample. The samples of one value lie together in memory."""
        return np.moveaxis(np.repeat(grid[..., None], self.batch.samples, axis=-1), -1, 0)

    def _on_stops(self, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Write each row's value into `grid` at its bus and stop, and return `grid`."""
        rows = self.batch.rows
        grid[..., rows.bus[self._rows] - self._buses.start, rows.column[self._rows]] = values
        return grid

    def _with_recorded(self, loads: Float[np.ndarray, "*batch bus stop"]) -> Float[np.ndarray, "*batch bus stop"]:
        trips = self.trips
        is_known = ~np.isnan(trips.loads)
        is_known[np.arange(len(trips)), trips.last_stop] = False
        loads[..., is_known] = trips.loads[is_known]
        return loads


def sample_requests(requests: Sequence[Request], samples: int, seed: int | None) -> list[RouteSamples]:
    """Forecast any routes, in as few batches as their kinds and the memory allow."""
    for request in requests:
        check_request(request, samples)
    of_routes: dict[int, RouteSamples] = {}
    seen: set[int] = set()
    for piece in pieces(requests, samples):
        # A route that comes again, at other moments, must not draw the same numbers again.
        models = {id(requests[number].model) for number in piece}
        batch_seed = stream(seed, piece[0]) if seed is not None and seen & models else seed
        seen |= models
        batch = ForecastBatch([requests[number] for number in piece], samples, batch_seed)
        of_routes |= {number: RouteSamples(batch, route) for route, number in enumerate(piece)}
    return [of_routes[number] for number in range(len(requests))]
