"""A route at one moment: which buses are on the road, and what is known of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float

from torchmsvar.devices import reproducible
from torchmsvar.route.forecast.engine import DayFilter, Engine, Window, stack_windows
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.runs.batch import day_tensors
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.tables.dates import DAY, to_seconds

_HOLEY_LEADERS = 2


class Scene(NamedTuple):
    """The buses of one service day that get a forecast, within the window that they are sampled in."""

    runs: Runs
    started: Bool[np.ndarray, " bus"]
    wanted: Bool[np.ndarray, " window"]
    window: Window


class Outlook(NamedTuple):
    """Samples for some buses. Stops already passed hold what was recorded there."""

    line: Line
    runs: Runs
    started: Bool[np.ndarray, " bus"]
    seconds: Float[np.ndarray, "sample bus stop"]
    """Arrivals, in seconds after the forecast's moment."""
    loads: Float[np.ndarray, "sample bus stop"]
    regimes: Float[np.ndarray, "bus state"]
    effective_samples: float

    @property
    def ahead(self) -> Bool[np.ndarray, "bus stop"]:
        """The stops that each bus has yet to reach."""
        return np.arange(len(self.line.stops)) >= np.where(self.started, self.runs.reached + 1, 0)[:, None]


def runs_as_of(visits: pd.DataFrame, line: Line, now: float, faults: Faults) -> Runs:
    """The runs as they were known at a moment."""
    seconds = to_seconds(visits[col.TIME])
    date = visits[col.DATE].array.codes
    keep = ~(seconds > now) & np.isin(date, date[(seconds <= now) & (seconds > now - DAY)])
    return line.lay_out(visits if keep.all() else visits[keep], faults)


def is_stale(runs: Runs, now: float, engine: Engine) -> Bool[np.ndarray, " run"]:
    """Whether a run has not ended, yet has been silent for too long."""
    return ~runs.ended & (now - runs.last_time > 60 * engine.config.forecast.stale_minutes)


def planned_runs(planned: Mapping[str, pd.Timestamp], seen: Runs, at: pd.Timestamp, engine: Engine) -> Runs:
    """The planned trips that have not been seen, and are neither long overdue nor beyond the horizon."""
    if not planned:
        return seen[:0]
    now, settings = clock.moment_seconds(at), engine.config.forecast
    offset = (at.utcoffset() or pd.Timedelta(0)).total_seconds()
    due = np.array([clock.moment_seconds(clock.in_zone(time, at.tz)) for time in planned.values()])
    dates = list(clock.date_text((due + offset - 3600 * engine.config.data.day_start_hour) // DAY))
    runs = Runs.planned(dates, list(planned), due, now, offset, seen)
    under_way = {id_key(trip) for trip in seen.trip[seen.last_time > now - DAY / 2]}
    unseen = np.array([id_key(trip) not in under_way for trip in planned], bool)
    return runs[unseen & (due >= now - 60 * settings.stale_minutes) & (due <= now + 60 * settings.horizon_minutes)]


def set_scenes(
    engine: Engine, seen: Runs, planned: Runs, now: float, filters: dict[str, DayFilter], faults: Faults
) -> Iterator[Scene]:
    """A scene for each service day that has a bus to forecast. `filters` is kept up to date."""
    runs = Runs.join([seen, planned]) if len(planned) else seen
    for date in sorted(set(runs.date[~runs.ended & ~is_stale(runs, now, engine)])):
        day = engine.line.in_order(runs[runs.date == date])
        # A row with no time counts only once the bus is seen past it.
        day = replace(day, loads=np.where(np.arange(day.times.shape[1]) > day.reached[:, None], np.nan, day.loads))
        wanted = ~day.ended & ~is_stale(day, now, engine)
        waited = torch.from_numpy(np.where(wanted, now - day.last_time, 0))
        tensors, (first, last) = day_tensors(engine.line, day, faults), np.flatnonzero(wanted)[[0, -1]].tolist()
        # The filter is exact only after a whole run, so leaders with holes join the window.
        holey = tensors.values[max(0, first - _HOLEY_LEADERS) : first, 1:].isnan().any(-1).flip(0)
        start, stop = first - int(holey.cumprod(0).sum()), last + 1
        if date not in filters or filters[date].engine is not engine:
            filters[date] = DayFilter(engine)
        with reproducible(0, engine.device), torch.inference_mode():
            window = filters[date].window(tensors, start, stop, waited, torch.from_numpy(day.reached))
        started = ~np.isin(day.trip[wanted], planned.trip[planned.date == date])
        yield Scene(day[wanted], started, wanted[start:stop], window)


@torch.inference_mode()
def look_ahead(engine: Engine, scenes: Sequence[Scene], moments: Sequence[float], samples: int) -> list[Outlook]:
    """Sample several scenes in one batch."""
    drawn = engine.sample(stack_windows([scene.window for scene in scenes]), samples)
    values, regimes, effective = (field.cpu().numpy() for field in drawn)
    line, outlooks = engine.line, []
    for index, (scene, now) in enumerate(zip(scenes, moments, strict=True)):
        runs, buses = scene.runs, np.flatnonzero(scene.wanted)
        own = values[:, index, buses]
        ahead = np.arange(len(line.stops)) > runs.reached[:, None]
        seconds = np.zeros((samples, *runs.times.shape))
        np.cumsum(own[..., line.seconds] * ahead[:, 1:], axis=-1, dtype=float, out=seconds[..., 1:])
        seconds += (runs.last_time - now)[:, None]
        np.copyto(seconds.clip(0, out=seconds), runs.times - now, where=~ahead)
        loads = np.full(seconds.shape, np.nan)
        if line.has_loads:
            # A load that is forecast not to change is given exactly, not as float32 has it.
            last = runs.loads[np.arange(len(runs)), runs.reached, None]
            sampled = np.where(own[..., line.loads] == last.astype(values.dtype), last, own[..., line.loads])
            loads[..., :-1] = np.where(np.isnan(runs.loads[:, :-1]), sampled, runs.loads[:, :-1])
        outlooks.append(
            Outlook(line, runs, scene.started, seconds, loads, regimes[index, buses], float(effective[index]))
        )
    return outlooks
