"""Stopping recorded days at regular moments, and forecasting from what was known at each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchmsvar.devices import reproducible, stream
from torchmsvar.route.forecast.engine import DayFilter
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.live import state_of_records
from torchmsvar.route.forecast.outlook import Outlook, look_ahead
from torchmsvar.route.forecast.scene import Scene, cleaned, set_scenes
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.sources import Data

_SAME_VISIT_SECONDS = 300


class Moment(NamedTuple):
    """A forecast at the model's stops, and the same buses' runs as they turned out."""

    now: float
    outlook: Outlook
    truth: Runs


def replay(
    forecaster: Forecaster,
    records: Data | Feeds,
    visits: pd.DataFrame,
    every_seconds: float,
    samples: int,
    seed: int,
    faults: Faults,
) -> Iterator[Moment]:
    """Forecast from `records` on each day in the line's `visits`, at the clock's multiples of `every_seconds`."""
    state, key = state_of_records(forecaster, records, Faults())
    for date, rows in visits.groupby(col.DATE, observed=True):
        truth = forecaster.line.lay_out(rows, faults)
        if not len(truth):
            continue
        starts = truth.times[np.arange(len(truth)), truth.first]
        midnight = np.datetime64(str(date), "s").astype(float) - truth.offset[0]
        grid = np.arange(midnight, midnight + 2 * 86_400, every_seconds)
        filters: dict[str, DayFilter] = {}
        scenes: list[Scene] = []
        with reproducible(0, forecaster.device), torch.inference_mode():
            for now in grid[((grid[:, None] >= starts) & (grid[:, None] < truth.last_time)).any(axis=1)]:
                day = state.day(key, state.zones.timestamp(now), Faults())
                day = day._replace(trips=day.trips[(day.trips.date == date) & day.trips.started])
                scenes += set_scenes(forecaster, cleaned(forecaster.line, day, Faults()), filters, Faults())
        # Scenes of like size are sampled together.
        scenes.sort(key=lambda scene: len(scene.wanted))
        size = forecaster.engine.windows_per_piece(samples) if forecaster.engine else 1
        for first in range(0, len(scenes), size):
            with reproducible(stream(seed, date, first), forecaster.device), torch.inference_mode():
                outlooks = look_ahead(forecaster, scenes[first : first + size], samples)
            for scene, outlook in zip(scenes[first:], outlooks, strict=False):
                yield Moment(scene.now, outlook.on_line(), _same_runs(outlook.runs, truth))


def _same_runs(runs: Runs, truth: Runs) -> Runs:
    """By name or, for a run found from its first few pings, as the one on which its vehicle passed that stop then."""
    then = abs(truth.times[:, runs.reached].T - runs.last_time[:, None]) < _SAME_VISIT_SECONDS
    alike = 2 * (runs.trip[:, None] == truth.trip) + ((runs.vehicle[:, None] == truth.vehicle) & then)
    return Runs.join([truth, Runs.blank(1, truth.times.shape[1], truth.own.shape[1])])[
        np.where(alike.any(axis=1), alike.argmax(axis=1), -1)
    ]
