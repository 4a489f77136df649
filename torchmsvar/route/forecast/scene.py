"""A route at one moment: which buses get a forecast, and what the model is to know of the day."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float

from torchmsvar.pace.sampling import Paced
from torchmsvar.route.forecast.detours import detours
from torchmsvar.route.forecast.engine import DayFilter, Window
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.progress import Progress
from torchmsvar.route.forecast.starts import LONGEST_LAYOVER_SECONDS, Starts, is_waiting
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import CANCELED, Day, Trips
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.journeys import LEFT_ORIGIN, Trail
from torchmsvar.transit.runs.batch import RunBatch, day_tensors
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import Runs, without_backward_times

_HOLEY_LEADERS = 2  # A run further ahead than this says next to nothing of a bus.
_SILENT_SECONDS = 300.0  # A bus that has had no record for this long is in doubt,
_PASSED_BY = 2  # if this many have overtaken it, which is seldom,
_PASSED_STOPS = 2  # by this many stops.
_STALLED_SECONDS = 600.0  # Longer than a queue at a signal, a wheelchair or a change of driver.


class Scene(NamedTuple):
    """The buses of one service day that get a forecast, within the window that they are sampled in."""

    now: float
    stops: RouteStops
    trips: Trips
    runs: Runs
    """The same buses, as the model sees them."""
    waiting: Bool[np.ndarray, " bus"]
    starts: Starts
    """Those of the waiting buses."""
    doubted: Bool[np.ndarray, " bus"]
    stalled: Bool[np.ndarray, " bus"]
    progress: Progress
    added: Float[np.ndarray, "bus link"]
    """The seconds of detours and of each trip's own schedule, which the model's links are without."""
    model_share: float
    paced: Paced | None
    """None if the pace has no part in it."""
    wanted: Bool[np.ndarray, " window"]
    window: Window | None
    """Likewise for the model."""


def cleaned(line: Line, day: Day, faults: Faults) -> Day:
    """The day with its implausible times and loads made holes."""
    trips = without_backward_times(day.trips, faults)
    trips = trips.with_line(line.clean(trips.on_line(day.stops), faults), day.stops)
    # A row with no time counts only once the bus is seen past it.
    trips.loads[np.arange(len(day.stops)) > trips.stop_reached(day.stops)[:, None]] = np.nan
    return day._replace(trips=trips)


def is_stale(forecaster: Forecaster, day: Day) -> Bool[np.ndarray, " run"]:
    """Whether an unfinished trip's bus has not been located for too long. One may wait at the origin until due."""
    trips = day.trips
    origin = trips.origin(day.stops)
    due = np.minimum(trips.due[np.arange(len(trips)), origin], trips.located + LONGEST_LAYOVER_SECONDS)
    located = np.where(trips.stop_reached(day.stops) == origin, np.fmax(trips.located, due), trips.located)
    # A bus that is heard on its way to the origin has been located nowhere.
    located = np.where(trips.started, located, trips.pinged)
    is_old = day.now - located > 60 * forecaster.config.forecast.stale_minutes
    return is_old & ~trips.ended & (trips.status != CANCELED)


def set_scenes(forecaster: Forecaster, day: Day, filters: dict[str, DayFilter], faults: Faults) -> Iterator[Scene]:
    """A scene for each service day of a `cleaned` day that has a bus to forecast. `filters` is kept up to date."""
    trips = day.trips
    operations = forecaster.line.operations
    in_service = trips.status != CANCELED
    running = in_service & ~trips.ended & ~is_stale(forecaster, day)
    if not (operations and operations.overlaps):
        running &= ~trips.replaced
    for date in sorted(set(trips.date[running])):
        engine = forecaster.engine_in_use
        if engine is None:
            filters.pop(date, None)
        elif date not in filters or filters[date].engine is not engine:
            filters[date] = DayFilter(engine)
        own = in_service & (trips.date == date)
        yield _scene(forecaster, day._replace(trips=trips[own]), running[own], filters.get(date), faults)


def _scene(
    forecaster: Forecaster, day: Day, wanted: Bool[np.ndarray, " run"], earlier: DayFilter | None, faults: Faults
) -> Scene:
    line = forecaster.line
    _, now, stops, trips = day
    waiting = wanted & is_waiting(trips, stops, line.operations)
    runs = line.without_dead_counters(trips.on_line(stops), faults)
    trips = trips.with_line(runs, stops)
    leaves = np.full(len(trips), np.nan)
    leaves[waiting] = Starts.of(trips[waiting], stops, line, now).quantile(np.full(waiting.sum(), 0.5))
    runs = _with_departures(runs, trips, stops, wanted, waiting, leaves[waiting])

    order = line.order(runs)
    trips, runs, wanted, waiting, leaves = trips[order], runs[order], wanted[order], waiting[order], leaves[order]
    stalled = _is_stalled(trips, stops) & ~waiting
    paced = _paced(forecaster, day._replace(trips=trips), wanted, leaves, stalled)

    # The model has no place for a run with no time at any of its stops.
    is_timed = ~np.isnan(runs.times).all(axis=1)
    trips, runs = trips[is_timed], runs[is_timed]
    wanted, waiting, stalled = wanted[is_timed], waiting[is_timed], stalled[is_timed]
    tensors = day_tensors(line, runs, faults) if earlier else None
    added = np.zeros((wanted.sum(), len(line.stops) - 1))
    share = forecaster.model_share
    if earlier and tensors and line.operations:
        detour = detours(earlier.engine, tensors)
        added += detour + line.operations.by_schedule(runs.due[wanted])
        # The pace expects a delay to fade, and a detour does not.
        share = 1.0 if share and detour.any() else share
    road_left = paced.road_left if paced else np.ones(wanted.sum())
    progress = Progress.of(forecaster, stops, (trips, runs), wanted, waiting[wanted], road_left, added, now)
    in_window, window = _window(earlier, tensors, wanted, progress) if earlier and tensors else (wanted, None)
    doubted = trips.replaced | trips.astray | _is_overtaken(trips, stops, wanted, now)
    return Scene(
        now=now,
        stops=stops,
        trips=trips[wanted],
        runs=runs[wanted],
        waiting=waiting[wanted],
        starts=Starts.of(trips[waiting], stops, line, now),
        doubted=doubted[wanted],
        stalled=stalled[wanted] | (progress.held_up > _STALLED_SECONDS),
        progress=progress,
        added=added,
        model_share=share,
        paced=paced,
        wanted=in_window,
        window=window,
    )


def _paced(
    forecaster: Forecaster,
    day: Day,
    wanted: Bool[np.ndarray, " run"],
    leaves: Float[np.ndarray, " run"],
    stalled: Bool[np.ndarray, " run"],
) -> Paced | None:
    """A bus at its origin is taken from when it likely `leaves`. One that has stalled gets its delay later."""
    _, now, stops, trips = day
    if forecaster.model_share == 1 and not trips.has_fix[wanted].any() and not stops.unmodelled.any():
        return None
    trails = trips.trails(stops)
    for run in np.flatnonzero(wanted):
        if np.isfinite(leaves[run]) or not len(trails[run].time):
            left = next(time for time in (leaves[run], trips.located[run], now) if np.isfinite(time))
            trails[run] = Trail(*np.array([[left], [LEFT_ORIGIN], [0.0]]))
        if stalled[run]:
            trails[run] = trails[run]._replace(standing=np.zeros_like(trails[run].standing))
    return Paced(forecaster.tables(stops), trips, stops, trails, wanted, now)


def _window(
    earlier: DayFilter, day: RunBatch, wanted: Bool[np.ndarray, " run"], progress: Progress
) -> tuple[Bool[np.ndarray, " window"], Window]:
    """The runs that the model samples together, and which of them are wanted."""
    waited = np.zeros(len(wanted))
    waited[wanted] = progress.bound
    link = np.full(len(wanted), -1)
    link[wanted] = progress.link
    # The filter is exact only after a whole run, so leaders with holes join the window.
    first, last = np.flatnonzero(wanted)[[0, -1]].tolist()
    holey = np.isnan(day.values.numpy()[max(0, first - _HOLEY_LEADERS) : first, 1:]).any(-1)[::-1]
    start = first - int(holey.cumprod().sum())
    window = earlier.window(day, start, last + 1, torch.from_numpy(waited), torch.from_numpy(link))
    return wanted[start : last + 1], window


def _with_departures(
    runs: Runs,
    trips: Trips,
    stops: RouteStops,
    wanted: Bool[np.ndarray, " run"],
    waiting: Bool[np.ndarray, " run"],
    leaves: Float[np.ndarray, " waiting"],
) -> Runs:
    """The model orders runs by their first time. A bus that has none on its stops gets the likeliest at the next."""
    rows = np.flatnonzero(waiting | (wanted & np.isnan(runs.times).all(axis=1)))
    stop = trips.stop_reached(stops)[rows]
    variant = trips.variant[rows]
    position = np.searchsorted(stops.modelled, stop).clip(max=len(stops.modelled) - 1)
    elapsed = stops.seconds.cumsum(axis=1)
    covered = np.nan_to_num(trips.fix_share[rows]) * stops.seconds[variant, stops.following[variant, stop]]
    there = np.where(trips.has_fix, trips.fix_time, trips.last_time)
    there[waiting] = leaves
    times = runs.times.copy()
    times[rows] = np.nan
    times[rows, position] = there[rows] - covered + elapsed[variant, stops.modelled[position]] - elapsed[variant, stop]
    return replace(runs, times=times)


def _is_overtaken(
    trips: Trips, stops: RouteStops, wanted: Bool[np.ndarray, " run"], now: float
) -> Bool[np.ndarray, " run"]:
    """Whether a bus whose records have stopped has been well passed by two later ones. The trips are in order."""
    reached = trips.stop_reached(stops)
    origin = trips.origin(stops)
    found = np.zeros(len(trips), bool)
    for run in np.flatnonzero(wanted & trips.started & ~trips.has_fix & (now - trips.heard > _SILENT_SECONDS)):
        beyond = stops.ahead(trips.variant[run], reached[run])[:_PASSED_STOPS].max(initial=0)
        passing = trips.started & (origin <= reached[run]) & (reached >= beyond)
        found[run] = passing[run + 1 :].sum() >= _PASSED_BY
    return found


def _is_stalled(trips: Trips, stops: RouteStops) -> Bool[np.ndarray, " run"]:
    """Whether a bus has stood for long, and not just until it was due to go on."""
    overdue = trips.pinged - trips.due[np.arange(len(trips)), trips.stop_reached(stops)]
    return trips.has_fix & (np.fmin(trips.standing, overdue) > _STALLED_SECONDS)
