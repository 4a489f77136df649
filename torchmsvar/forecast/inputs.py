"""The inputs of a batch of forecasts: which buses get one, and what the VAR and the pace are told of them.

This runs on the host, and reads nothing from the device.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.ragged import Groups
from torchmsvar.features.batch import RunBatch, as_batch, own_extras
from torchmsvar.forecast.detours import detours
from torchmsvar.forecast.loads import LoadInputs
from torchmsvar.forecast.prepared import Engine
from torchmsvar.forecast.progress import Progress
from torchmsvar.forecast.requests import Buses, QueuedRuns, RequestBatch
from torchmsvar.forecast.starts import Starts, is_waiting
from torchmsvar.forecast.windows import Windows
from torchmsvar.matching.journeys import LEFT_ORIGIN
from torchmsvar.trips.cleaning import without_faulty_counters
from torchmsvar.trips.trips import Trails, Trips, departure_order, seconds_by_schedule

_INCOMPLETE_LEADERS = 2  # A run further ahead than this says next to nothing of a bus.
_SILENT_SECONDS = 300.0  # A bus that has had no record for this long is in doubt,
_PASSED_BY = 2  # if this many have overtaken it, which is seldom,
_PASSED_STOPS = 2  # by this many stops.
_STALLED_SECONDS = 600.0  # Longer than a queue at a signal, a wheelchair or a change of driver.


class ModelInputs(NamedTuple):
    """The VAR's inputs: an engine and a window of runs for each queue."""

    engines: list[Engine]
    windows: Windows
    step: Int[np.ndarray, " bus"]
    """Each bus's place in its window."""


class ForecastInputs(NamedTuple):
    """All that sampling needs to know of a batch's buses, and of the queues of runs that they are in."""

    routes: RequestBatch
    buses: Buses
    starts: Starts
    """The departure distributions of the waiting buses."""
    doubted: Bool[np.ndarray, " bus"]
    """Whether the bus has probably left its trip. If it has not, it will be a while."""
    stalled: Bool[np.ndarray, " bus"]
    """Whether the bus has stood for so long that it has probably broken down."""
    progress: Progress
    added: Float[np.ndarray, "bus link"]
    """The seconds that detours and each trip's own schedule add to the VAR's link times."""
    model_share: Float[np.ndarray, " bus"]
    modelled: ModelInputs | None
    loads: LoadInputs | None
    queued: QueuedRuns
    trails: Trails
    """The fixes of the queued runs, for the pace."""

    @classmethod
    def of(cls, routes: RequestBatch) -> "ForecastInputs":
        """Choose the buses to forecast on each route, and gather their inputs. Routes with none are left out."""
        queued, waiting, leaves = _queue_runs(routes)
        buses = Buses.of(routes, queued, waiting)
        is_standing = _is_stalled(buses)
        trails = _trails(routes, queued, buses, leaves, is_standing)

        # The VAR has no place for a run with no time at any of its stops.
        is_timed = ~np.isnan(queued.runs.times).all(axis=1) | queued.wanted
        timed = queued if is_timed.all() else queued.cut(is_timed)
        of_queue = timed.trips.route[timed.queues.first]
        engines = [engine for route in of_queue.tolist() if (engine := routes.models[route].engine_in_use)]
        added = np.zeros_like(buses.runs.times[:, 1:])
        share = np.array([model.model_share for model in routes.models])[buses.route]
        if engines:
            days = _queues_as_batch(routes, timed, engines[0])
            has_operations = routes.layout.has_operations[timed.trips.variant[timed.queues.first]]
            detour = detours(engines, days, has_operations)[buses.queue]
            added = detour + seconds_by_schedule(buses.runs)
            # The pace expects a delay to fade, and a detour does not.
            share = np.where((share > 0) & detour.any(axis=1), 1.0, share)
        progress = Progress.of(routes, timed, buses, added)
        return cls(
            routes=routes,
            buses=buses,
            starts=Starts.of(buses.trips[buses.waiting], buses.now[buses.waiting]),
            doubted=buses.trips.replaced | buses.trips.astray | _is_overtaken(timed, buses),
            stalled=is_standing | (progress.held_up > _STALLED_SECONDS),
            progress=progress,
            added=added,
            model_share=share,
            modelled=_model_inputs(engines, days, timed, progress) if engines else None,
            loads=LoadInputs.of(routes, queued, buses) if len(share) and routes.models[0].profile else None,
            queued=queued,
            trails=trails,
        )


def _queue_runs(routes: RequestBatch) -> tuple[QueuedRuns, Bool[np.ndarray, " run"], Float[np.ndarray, " run"]]:
    """Put runs in queues. Also return which are waiting at their origins, and when those will likely leave."""
    trips = routes.trips
    date, dates = pd.factorize(trips.date)
    day = trips.route * len(dates) + date
    kept = ~trips.is_cancelled & (np.bincount(day, routes.is_running) > 0)[day]
    trips = trips if kept.all() else trips[kept]
    day, wanted = day[kept], routes.is_running[kept]

    trips = without_faulty_counters(trips, routes.faults(trips), is_live=True)
    runs = trips.at_model_stops()
    waiting = wanted.copy()
    waiting[wanted] = is_waiting(trips[wanted])
    leaves = np.full(len(trips), np.nan)
    if waiting.any():
        now = routes.now[trips.route[waiting]]
        leaves[waiting] = now + Starts.of(trips[waiting], now).median
    runs = _with_departures(runs, trips, wanted, leaves)
    order = departure_order(runs)
    queued = QueuedRuns(trips[order], runs[order], Groups.by_key(day[order]), wanted[order])
    return queued, waiting[order], leaves[order]


def _with_departures(
    runs: Trips, trips: Trips, wanted: Bool[np.ndarray, " run"], leaves: Float[np.ndarray, " run"]
) -> Trips:
    """Time each waiting or untimed bus at its next modelled stop, by estimate: the VAR orders runs by first time."""
    rows = np.flatnonzero(~np.isnan(leaves) | (wanted & np.isnan(runs.times).all(axis=1)))
    if not len(rows):
        return runs
    trips = trips[rows]
    layout = trips.layout
    bus = np.arange(len(rows))
    stop = trips.stop_reached
    modelled = layout.modelled[trips.variant]
    position = np.minimum(((modelled >= 0) & (modelled < stop[:, None])).sum(axis=1), modelled.argmax(axis=1))
    seconds = layout.seconds[trips.variant]
    elapsed = seconds.cumsum(axis=1)
    following = (layout.calls[trips.variant] & (np.arange(layout.width) > stop[:, None])).argmax(axis=1)
    covered = np.nan_to_num(trips.fix_share) * seconds[bus, following]
    there = np.where(np.isnan(leaves[rows]), np.where(trips.has_fix, trips.fix_time, trips.last_time), leaves[rows])
    times = runs.times.copy()
    times[rows] = np.nan
    times[rows, position] = there - covered + elapsed[bus, modelled[bus, position]] - elapsed[bus, stop]
    return replace(runs, times=times)


def _trails(
    routes: RequestBatch,
    queued: QueuedRuns,
    buses: Buses,
    leaves: Float[np.ndarray, " run"],
    stalled: Bool[np.ndarray, " bus"],
) -> Trails:
    """Return the queued runs' fixes for the pace. A waiting bus gets one at its origin, for when it likely `leaves`."""
    trails = queued.trips.trails()
    run = np.flatnonzero(queued.wanted)
    trails.standing[np.isin(trails.run, run[stalled])] = 0  # A stalled bus gets its delay later.
    is_new = buses.waiting | (np.bincount(trails.run, minlength=len(leaves))[run] == 0)
    if not is_new.any():
        return trails
    left = np.where(buses.waiting, leaves[run], np.where(np.isnan(buses.trips.located), buses.now, buses.trips.located))
    new = Trails(run, left, np.full(len(run), LEFT_ORIGIN), np.zeros(len(run))).cut(is_new)
    return trails.cut(~np.isin(trails.run, new.run)).merged(new)


def _queues_as_batch(routes: RequestBatch, queued: QueuedRuns, engine: Engine) -> RunBatch:
    """Convert the queues to the `RunBatch` that their VARs take, with a sequence for each."""
    route = queued.trips.route
    line = engine.padded_line
    extras = np.empty((len(route), len(line.extra_names) - 2 * line.timetable))
    for number in np.unique(route).tolist() if extras.size else ():  # Each route has its own categories.
        model, _, _, faults = routes.requests[number]
        extras[route == number] = own_extras(model.line, queued.runs[route == number], faults)
    return as_batch(line, queued.runs, queued.queues, extras)


def _model_inputs(engines: list[Engine], days: RunBatch, queued: QueuedRuns, progress: Progress) -> ModelInputs:
    """Choose each queue's window, which runs from its first forecast bus, or an incomplete leader, to its last."""
    wanted = queued.queues.spread(queued.wanted, False)
    queue, place = wanted.nonzero()
    waited = np.zeros(wanted.shape)
    waited[queue, place] = progress.bound
    link = np.full(wanted.shape, -1)
    link[queue, place] = progress.link
    is_known = ~np.isnan(days.values.numpy())

    # The filter is exact only after a whole run, so leaders with missing values join the window.
    first = wanted.argmax(axis=1)
    leader = first[:, None] - 1 - np.arange(_INCOMPLETE_LEADERS)
    known = is_known[np.arange(len(first))[:, None], leader.clip(0), 1:].sum(axis=-1)
    is_incomplete = (leader >= 0) & (known < np.array([engine.line.dim - 1 for engine in engines])[:, None])
    start = first - is_incomplete.cumprod(axis=1).sum(axis=1)
    end = wanted.shape[1] - wanted[:, ::-1].argmax(axis=1)
    return ModelInputs(engines, Windows(days, is_known, waited, link, start, end - start), place - start[queue])


def _is_overtaken(queued: QueuedRuns, buses: Buses) -> Bool[np.ndarray, " bus"]:
    """Tell whether each bus's records have stopped, and two later buses have gone well past it."""
    bus_trips = buses.trips
    is_silent = bus_trips.started & ~bus_trips.has_fix & (buses.now - bus_trips.heard > _SILENT_SECONDS)
    if not is_silent.any():
        return is_silent
    trips, _, queues, wanted = queued
    reached = queues.spread(np.where(trips.started, trips.stop_reached, -1), -1)[buses.queue]
    origin = queues.spread(trips.origin, 0)[buses.queue]
    is_later = np.arange(reached.shape[1]) > queues.nth[wanted, None]
    beyond = buses.column[:, : 1 + _PASSED_STOPS][:, -1:]
    passing = is_later & (origin <= buses.column[:, :1]) & (reached >= beyond)
    return is_silent & (passing.sum(axis=1) >= _PASSED_BY)


def _is_stalled(buses: Buses) -> Bool[np.ndarray, " bus"]:
    """Tell whether each bus has stood for long, and not just until it was due to go on."""
    trips = buses.trips
    overdue = trips.pinged - buses.at_steps(trips.due)[:, 0]
    return trips.has_fix & (np.fmin(trips.standing, overdue) > _STALLED_SECONDS) & ~buses.waiting
