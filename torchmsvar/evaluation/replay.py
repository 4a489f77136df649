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
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import columns as col


class Moment(NamedTuple):
    """A forecast, and the same buses' runs as they turned out."""

    now: float
    outlook: Outlook
    truth: Runs


def replay(
    engine: Engine, visits: pd.DataFrame, every_seconds: float, samples: int, seed: int, faults: Faults
) -> Iterator[Moment]:
    """Forecast each day in `visits` on the clock's multiples of `every_seconds`, in batches of like size."""
    for date, day in visits.groupby(col.DATE, observed=True):
        truth = engine.line.lay_out(day, faults)
        if not len(truth):
            continue
        row = {trip: index for index, trip in enumerate(truth.trip)}
        offset, starts = truth.offset[0], truth.times[np.arange(len(truth)), truth.first]
        midnight = np.datetime64(str(date), "s").astype(float) - offset
        grid = np.arange(midnight, midnight + 2 * 86_400, every_seconds)
        filters: dict[str, DayFilter] = {}
        scenes: list[Scene] = []
        with reproducible(0, engine.device), torch.inference_mode():
            for now in grid[((grid[:, None] >= starts) & (grid[:, None] < truth.last_time)).any(axis=1)]:
                seen = runs_as_of(day, engine.line, now, Faults())
                scenes += set_scenes(engine, Known(now, seen, seen[:0], {}), filters, Faults())
        scenes.sort(key=lambda scene: len(scene.wanted))
        size = engine.windows_per_piece(samples)
        for first in range(0, len(scenes), size):
            with reproducible(stream(seed, date, first), engine.device), torch.inference_mode():
                outlooks = look_ahead(engine, scenes[first : first + size], samples)
            for scene, outlook in zip(scenes[first:], outlooks, strict=False):
                rows = np.array([row.get(trip, -1) for trip in outlook.runs.trip])
                yield Moment(
                    scene.now, outlook, Runs.join([truth, truth.blank(1)])[rows] if (rows < 0).any() else truth[rows]
                )
