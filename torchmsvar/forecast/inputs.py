"""Some routes, each at its moment: which buses get a forecast, and what the models and the pace are to know.

This is the host's part. It reads nothing from the device.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.ragged import Groups
from torchmsvar.features.batch import RunBatch, as_batch, own_extras
from torchmsvar.forecast.detours import detours
from torchmsvar.forecast.prepared import Engine
from torchmsvar.forecast.progress import Progress
from torchmsvar.forecast.requests import Buses, QueuedRuns, RequestBatch
from torchmsvar.forecast.starts import Starts, is_waiting
from torchmsvar.forecast.windows import Windows
from torchmsvar.matching.journeys import LEFT_ORIGIN
from torchmsvar.trips.cleaning import without_dead_counters
from torchmsvar.trips.trips import Trails, Trips, departure_order, seconds_by_schedule

_INCOMPLETE_LEADERS = 2  # A run further ahead than this says next to nothing of a bus.
_SILENT_SECONDS = 300.0  # A bus that has had no record for this long is in doubt,
_PASSED_BY = 2  # if this many have overtaken it, which is seldom,
_PASSED_STOPS = 2  # by this many stops.
_STALLED_SECONDS = 600.0  # Longer than a queue at a signal, a wheelchair or a change of driver.


class ModelInputs(NamedTuple):
    """The models' part: a window for each queue."""

    engines: list[Engine]
    windows: Windows
    step: Int[np.ndarray, " bus"]
    """Each bus's place in its window."""


class ForecastInputs(NamedTuple):
    """A scene is one queue of runs, and its buses."""

    routes: RequestBatch
    buses: Buses
    starts: Starts
    """Those of the waiting buses."""
    doubted: Bool[np.ndarray, " bus"]
    """Whether the bus has probably left its trip. If it has not, it will be a while."""
    stalled: Bool[np.ndarray, " bus"]
    """Whether it has stood for so long that it has probably broken down."""
    progress: Progress
    added: Float[np.ndarray, "bus link"]
    """The seconds of detours and of each trip's own schedule, which the model's links are without."""
    model_share: Float[np.ndarray, " bus"]
    modelled: ModelInputs | None
    queued: QueuedRuns
    trails: Trails
    """Those of the queued runs, for the pace."""

    @classmethod
    def of(cls, routes: RequestBatch) -> "ForecastInputs":
        """Some routes may have no bus to forecast, and so no scene."""
        queued, waiting, leaves = _queue(routes)
        buses = Buses.of(routes, queued, waiting)
        is_standing = _is_stalled(buses)
        trails = _trails(routes, queued, buses, leaves, is_standing)

        # The model has no place for a run with no time at any of its stops.
        is_timed = ~np.isnan(queued.runs.times).all(axis=1) | queued.wanted
        timed = queued if is_timed.all() else queued.cut(is_timed)
        of_queue = timed.trips.route[timed.queues.first]
        engines = [engine for route in of_queue.tolist() if (engine := routes.models[route].engine_in_use)]
        added = np.zeros_like(buses.runs.times[:, 1:])
        share = np.array([model.model_share for model in routes.models])[buses.route]
        if engines:
            days = _days(routes, timed, engines[0])
            detour = detours(engines, days, routes.layout.has_operations[timed.trips.variant[timed.queues.first]])[
                buses.queue
            ]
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
            modelled=_modelled(engines, days, timed, progress) if engines else None,
            queued=queued,
            trails=trails,
        )


def _queue(routes: RequestBatch) -> tuple[QueuedRuns, Bool[np.ndarray, " run"], Float[np.ndarray, " run"]]:
    """Also gives which runs are waiting at their origins, and when those will likely leave."""
    trips = routes.trips
    date, dates = pd.factorize(trips.date)
    day = trips.route * len(dates) + date
    kept = ~trips.is_cancelled & (np.bincount(day, routes.is_running) > 0)[day]
    trips = trips if kept.all() else trips[kept]
    day, wanted = day[kept], routes.is_running[kept]

    runs = without_dead_counters(trips.at_model_stops(), routes.faults(trips))
    trips = trips.with_runs(runs)
    waiting = wanted.copy()
    waiting[wanted] = is_waiting(trips[wanted])
    leaves = np.full(len(trips), np.nan)
    if waiting.any():
        now = routes.now[trips.route[waiting]]
        leaves[waiting] = now + Starts.of(trips[waiting], now).median
    runs = _with_departures(runs, trips, wanted, leaves)
    order = departure_order(runs)
    return (
        QueuedRuns(trips[order], runs[order], Groups.by_key(day[order]), wanted[order]),
        waiting[order],
        leaves[order],
    )


def _with_departures(
    runs: Trips, trips: Trips, wanted: Bool[np.ndarray, " run"], leaves: Float[np.ndarray, " run"]
) -> Trips:
    """The model orders runs by their first time. A bus that has none on its stops gets the likeliest at the next."""
    rows = np.flatnonzero(~np.isnan(leaves) | (wanted & np.isnan(runs.times).all(axis=1)))
    if not len(rows):
        return runs
    trips = trips[rows]
    stops = trips.layout
    bus = np.arange(len(rows))
    stop = trips.stop_reached
    modelled = stops.modelled[trips.variant]
    position = np.minimum(((modelled >= 0) & (modelled < stop[:, None])).sum(axis=1), modelled.argmax(axis=1))
    seconds = stops.seconds[trips.variant]
    elapsed = seconds.cumsum(axis=1)
    following = (stops.calls[trips.variant] & (np.arange(stops.width) > stop[:, None])).argmax(axis=1)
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
    """A bus at its origin is taken from when it likely `leaves`. One that has stalled gets its delay later."""
    trails = queued.trips.trails()
    run = np.flatnonzero(queued.wanted)
    trails.standing[np.isin(trails.run, run[stalled])] = 0
    is_new = buses.waiting | (np.bincount(trails.run, minlength=len(leaves))[run] == 0)
    if not is_new.any():
        return trails
    left = np.where(buses.waiting, leaves[run], np.where(np.isnan(buses.trips.located), buses.now, buses.trips.located))
    new = Trails(run, left, np.full(len(run), LEFT_ORIGIN), np.zeros(len(run))).cut(is_new)
    return trails.cut(~np.isin(trails.run, new.run)).merged(new)


def _days(routes: RequestBatch, queued: QueuedRuns, engine: Engine) -> RunBatch:
    """The queues as their models take them."""
    route = queued.trips.route
    line = engine.padded_line
    extras = np.empty((len(route), len(line.extra_names) - 2 * line.timetable))
    for own in np.unique(route).tolist() if extras.size else ():  # Each line has its own categories.
        model, _, _, faults = routes.requests[own]
        extras[route == own] = own_extras(model.line, queued.runs[route == own], faults)
    return as_batch(line, queued.runs, queued.queues, extras)


def _modelled(engines: list[Engine], days: RunBatch, queued: QueuedRuns, progress: Progress) -> ModelInputs:
    """A window runs from a queue's first bus to its last."""
    wanted = queued.queues.spread(queued.wanted, False)
    queue, place = wanted.nonzero()
    waited = np.zeros(wanted.shape)
    waited[queue, place] = progress.bound
    link = np.full(wanted.shape, -1)
    link[queue, place] = progress.link
    is_known = ~np.isnan(days.values.numpy())

    # The filter is exact only after a whole run, so leaders with holes join the window.
    first = wanted.argmax(axis=1)
    leader = first[:, None] - 1 - np.arange(_INCOMPLETE_LEADERS)
    known = is_known[np.arange(len(first))[:, None], leader.clip(0), 1:].sum(axis=-1)
    is_holey = (leader >= 0) & (known < np.array([engine.line.dim - 1 for engine in engines])[:, None])
    start = first - is_holey.cumprod(axis=1).sum(axis=1)
    end = wanted.shape[1] - wanted[:, ::-1].argmax(axis=1)
    return ModelInputs(engines, Windows(days, is_known, waited, link, start, end - start), place - start[queue])


def _is_overtaken(queued: QueuedRuns, buses: Buses) -> Bool[np.ndarray, " bus"]:
    """Whether a bus whose records have stopped has been well passed by two later ones."""
    own = buses.trips
    is_silent = own.started & ~own.has_fix & (buses.now - own.heard > _SILENT_SECONDS)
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
    """Whether a bus has stood for long, and not just until it was due to go on."""
    trips = buses.trips
    overdue = trips.pinged - buses.at_steps(trips.due)[:, 0]
    return trips.has_fix & (np.fmin(trips.standing, overdue) > _STALLED_SECONDS) & ~buses.waiting
