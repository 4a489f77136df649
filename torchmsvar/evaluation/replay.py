"""Stopping recorded days at regular moments, and forecasting from what was known at each."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchmsvar.devices import reproducible, stream
from torchmsvar.evaluation.held_out import HeldOut
from torchmsvar.route.forecast.engine import DayFilter
from torchmsvar.route.forecast.outlook import Outlook, look_ahead
from torchmsvar.route.forecast.scene import Scene, cleaned, set_scenes
from torchmsvar.state.lines import Key
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import columns as col

_SAME_VISIT_SECONDS = 300


class Moment(NamedTuple):
    """A forecast at the model's stops, and the same buses' runs as they turned out."""

    now: float
    outlook: Outlook
    truth: Runs


def replay(
    held_out: HeldOut, every_seconds: float, samples: int, seed: int, faults: Faults
) -> Iterator[tuple[Key, Moment]]:
    """Forecast each route on each of its test days, at the clock's multiples of `every_seconds`."""
    days: dict[str, dict[Key, Runs]] = defaultdict(dict)
    for key, tested in held_out.routes.items():
        for date, rows in tested.visits.groupby(col.DATE, observed=True):
            if len(truth := tested.route.line.lay_out(rows, faults)):
                days[str(date)][key] = truth
    for date, truths in sorted(days.items()):
        for key, scenes in _scenes(held_out, date, truths, every_seconds).items():
            forecaster = held_out.routes[key].route.forecaster
            # Scenes of like size are sampled together.
            scenes.sort(key=lambda scene: len(scene.wanted))
            size = forecaster.engine.windows_per_piece(samples) if forecaster.engine else 1
            for first in range(0, len(scenes), size):
                with reproducible(stream(seed, date, first), forecaster.device), torch.inference_mode():
                    outlooks = look_ahead(forecaster, scenes[first : first + size], samples)
                for scene, outlook in zip(scenes[first:], outlooks, strict=False):
                    yield key, Moment(scene.now, outlook.on_line(), _same_runs(outlook.runs, truths[key]))


def _scenes(held_out: HeldOut, date: str, truths: dict[Key, Runs], every_seconds: float) -> dict[Key, list[Scene]]:
    """The routes take turns at each moment, so that the state goes through the day once."""
    state = held_out.state
    midnight = np.datetime64(date, "s").astype(float) - next(iter(truths.values())).offset[0]
    grid = np.arange(midnight, midnight + 2 * 86_400, every_seconds)[:, None]
    running = []
    for truth in truths.values():
        starts = truth.times[np.arange(len(truth)), truth.first]
        running.append(((grid >= starts) & (grid < truth.last_time)).any(axis=1))
    keys = list(truths)
    filters: dict[Key, dict[str, DayFilter]] = defaultdict(dict)
    scenes: dict[Key, list[Scene]] = defaultdict(list)
    for moment, route in np.argwhere(np.stack(running, axis=1)).tolist():
        key = keys[route]
        line, forecaster, _ = held_out.routes[key].route
        day = state.day(key, state.zones.timestamp(grid[moment, 0]), Faults())
        day = day._replace(trips=day.trips[(day.trips.date == date) & day.trips.started])
        with reproducible(0, forecaster.device), torch.inference_mode():
            scenes[key] += set_scenes(forecaster, cleaned(line, day, Faults()), filters[key], Faults())
    return scenes


def _same_runs(runs: Runs, truth: Runs) -> Runs:
    """By name or, for a run found from its first few pings, as the one on which its vehicle passed that stop then."""
    then = abs(truth.times[:, runs.reached].T - runs.last_time[:, None]) < _SAME_VISIT_SECONDS
    alike = 2 * (runs.trip[:, None] == truth.trip) + ((runs.vehicle[:, None] == truth.vehicle) & then)
    return Runs.join([truth, Runs.blank(1, truth.times.shape[1], truth.own.shape[1])])[
        np.where(alike.any(axis=1), alike.argmax(axis=1), -1)
    ]
