"""Stopping recorded days at regular moments, and forecasting from what was known at each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchmsvar.devices import reproducible, stream
from torchmsvar.route.forecast.engine import DayFilter, Engine
from torchmsvar.route.forecast.outlook import Outlook, look_ahead
from torchmsvar.route.forecast.scene import Known, Scene, runs_as_of, set_scenes
from torchmsvar.route.reading import all_visits, of_line
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.clock import from_seconds
from torchmsvar.transit.tables.dates import to_seconds

_SAME_VISIT_SECONDS = 300


class Moment(NamedTuple):
    """A forecast, and the same buses' runs as they turned out."""

    now: float
    outlook: Outlook
    truth: Runs


def replay(
    engine: Engine,
    visits: pd.DataFrame,
    every_seconds: float,
    samples: int,
    seed: int,
    faults: Faults,
    positions: Feeds | None = None,
) -> Iterator[Moment]:
    """Forecast each day in `visits` on the clock's multiples of `every_seconds`, in batches of like size."""
    for date, day in visits.groupby(col.DATE, observed=True):
        truth, arrays = engine.line.lay_out(day, faults), VisitArrays.of(day)
        if not len(truth):
            continue
        offset, starts = truth.offset[0], truth.times[np.arange(len(truth)), truth.first]
        midnight = np.datetime64(str(date), "s").astype(float) - offset
        grid = np.arange(midnight, midnight + 2 * 86_400, every_seconds)
        filters: dict[str, DayFilter] = {}
        scenes: list[Scene] = []
        with reproducible(0, engine.device), torch.inference_mode():
            for now in grid[((grid[:, None] >= starts) & (grid[:, None] < truth.last_time)).any(axis=1)]:
                known = _from_pings(positions, engine, now) if positions else _recorded_by(day, now)
                seen = runs_as_of(arrays if known is day else VisitArrays.of(known), engine.line, now, Faults())
                seen = seen[seen.date == date]
                scenes += set_scenes(engine, Known(now, seen, seen[:0], {}), filters, Faults())
        scenes.sort(key=lambda scene: len(scene.wanted))
        size = engine.windows_per_piece(samples)
        for first in range(0, len(scenes), size):
            with reproducible(stream(seed, date, first), engine.device), torch.inference_mode():
                outlooks = look_ahead(engine, scenes[first : first + size], samples)
            for scene, outlook in zip(scenes[first:], outlooks, strict=False):
                yield Moment(scene.now, outlook, _same_runs(outlook.runs, truth))


def _from_pings(positions: Feeds, engine: Engine, now: float) -> pd.DataFrame:
    at = from_seconds(np.array([now]), positions.gtfs.zone)[0]
    return of_line(
        all_visits(positions, engine.line, engine.config, Faults(), at), engine.line, str(positions), required=False
    )


def _recorded_by(visits: pd.DataFrame, now: float) -> pd.DataFrame:
    """A time that was interpolated between two pings was not known until the second."""
    if col.ARRIVAL_KNOWN in visits:
        visits = visits[~(to_seconds(visits[col.ARRIVAL_KNOWN]) > now)]
    if col.DEPARTURE_KNOWN in visits:
        later = to_seconds(visits[col.DEPARTURE_KNOWN]) > now
        visits = visits.assign(
            **{name: visits[name].mask(later) for name in (col.DEPARTURE, col.LOAD) if name in visits}
        )
    return visits


def _same_runs(runs: Runs, truth: Runs) -> Runs:
    """By name or, for a run found from its first few pings, as the one on which its vehicle passed that stop then."""
    then = abs(truth.times[:, runs.reached].T - runs.last_time[:, None]) < _SAME_VISIT_SECONDS
    alike = 2 * (runs.trip[:, None] == truth.trip) + ((runs.vehicle[:, None] == truth.vehicle) & then)
    return Runs.join([truth, truth.blank(1)])[np.where(alike.any(axis=1), alike.argmax(axis=1), -1)]
