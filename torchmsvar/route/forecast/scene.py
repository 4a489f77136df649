"""A route at one moment: which buses are on the road, and what is known of them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float

from torchmsvar.route.forecast.detours import detours
from torchmsvar.route.forecast.engine import DayFilter, Engine, Window
from torchmsvar.route.forecast.progress import Progress
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.runs.batch import day_tensors
from torchmsvar.transit.runs.ghosts import Elsewhere, overtaken, replaced
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.operations import is_laying_over
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY

_HOLEY_LEADERS = 2


class Known(NamedTuple):
    """All that a forecast of a route starts from."""

    now: float
    seen: Runs
    planned: Runs
    elsewhere: Elsewhere


class Scene(NamedTuple):
    """The buses of one service day that get a forecast, within the window that they are sampled in."""

    now: float
    runs: Runs
    started: Bool[np.ndarray, " bus"]
    heard: Float[np.ndarray, " bus"]
    doubted: Bool[np.ndarray, " bus"]
    progress: Progress
    detour: Float[np.ndarray, " link"]
    wanted: Bool[np.ndarray, " window"]
    window: Window


def runs_as_of(visits: VisitArrays, line: Line, now: float, faults: Faults) -> Runs:
    """The runs as they were known at a moment, each laid out on its own."""
    seconds, date = visits.numbers(col.TIME), visits.codes(col.DATE)
    current = np.bincount(date, (seconds <= now) & (seconds > now - DAY)) > 0
    return line.lay_out_apart(visits.cut(~(seconds > now) & current[date]), faults, now=now)


def is_stale(runs: Runs, now: float, engine: Engine) -> Bool[np.ndarray, " run"]:
    """Whether a run has not ended, yet has been silent for too long. A bus may wait at the origin until it is due."""
    heard = np.where(runs.reached == 0, np.fmax(runs.heard, np.minimum(runs.due[:, 0], runs.heard + 3600)), runs.heard)
    return ~runs.ended & (now - heard > 60 * engine.config.forecast.stale_minutes)


def set_scenes(engine: Engine, known: Known, filters: dict[str, DayFilter], faults: Faults) -> Iterator[Scene]:
    """A scene for each service day that has a bus to forecast. `filters` is kept up to date."""
    line, now, seen, planned = engine.line, known.now, known.seen, known.planned
    for date in sorted({*seen.date[~seen.ended & ~is_stale(seen, now, engine)], *planned.date}):
        day = line.in_order(seen[seen.date == date])
        # A row with no time counts only once the bus is seen past it.
        day = replace(day, loads=np.where(np.arange(day.times.shape[1]) > day.reached[:, None], np.nan, day.loads))
        day = line.judged_together(day, faults)
        over, doubted = replaced(day, known.elsewhere), overtaken(day, now)
        if line.operations and line.operations.overlaps:
            over, doubted = np.zeros_like(over), doubted | over
        wanted, heard, waiting = (
            ~(day.ended | over | is_stale(day, now, engine)),
            day.heard,
            planned[planned.date == date],
        )
        day = Runs.join([_about_to_leave(day, wanted, line, now), waiting])
        order, extra = line.order(day), (0, len(waiting))
        wanted, doubted = np.pad(wanted, extra, constant_values=True)[order], np.pad(doubted, extra)[order]
        day, started, heard = day[order], order < len(heard), np.pad(heard, extra, constant_values=now)[order]
        if not wanted.any():
            continue

        tensors, (first, last) = day_tensors(line, day, faults), np.flatnonzero(wanted)[[0, -1]].tolist()
        detour, runs = detours(engine, tensors), day[wanted]
        progress, waited = (Progress.of(runs, day, line, now, detour), np.zeros(len(day)))
        waited[wanted] = progress.bound
        # The filter is exact only after a whole run, so leaders with holes join the window.
        holey = np.isnan(tensors.values.numpy()[max(0, first - _HOLEY_LEADERS) : first, 1:]).any(-1)[::-1]
        start, stop = first - int(holey.cumprod().sum()), last + 1
        if date not in filters or filters[date].engine is not engine:
            filters[date] = DayFilter(engine)
        window = filters[date].window(tensors, start, stop, torch.from_numpy(waited), torch.from_numpy(day.reached))
        yield Scene(
            now, runs, started[wanted], heard[wanted], doubted[wanted], progress, detour, wanted[start:stop], window
        )


def _about_to_leave(day: Runs, wanted: Bool[np.ndarray, " run"], line: Line, now: float) -> Runs:
    """A bus on its layover leaves when it is due or, with no timetable, after the usual wait."""
    if line.operations is None or not (standing := wanted & is_laying_over(day, line.operations.layover)).any():
        return day
    times, due = day.times.copy(), np.where(np.isnan(day.due[:, 0]), day.start, day.due[:, 0])
    leaves = np.where(np.isnan(due), times[:, 0] + line.operations.layover, np.minimum(due, now + 3600))
    times[standing, 0] = leaves.clip(now)[standing]
    return replace(day, times=times)
