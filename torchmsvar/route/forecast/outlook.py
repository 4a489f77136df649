"""From sampled link times and loads to each bus's arrivals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float

from torchmsvar.noise import standard_uniform
from torchmsvar.route.forecast.engine import Engine, stack_windows
from torchmsvar.route.forecast.scene import Scene
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import Runs

_DOUBTED_SECONDS = 300.0
_LEAST_SURVIVAL = 0.002  # A link can always turn out longer than any sample.


class Outlook(NamedTuple):
    """Samples for some buses. Stops already passed hold what was recorded there."""

    line: Line
    runs: Runs
    started: Bool[np.ndarray, " bus"]
    heard: Float[np.ndarray, " bus"]
    doubted: Bool[np.ndarray, " bus"]
    """Whether the bus has probably left its trip. If it has not, it will be a while."""
    regimes: Float[np.ndarray, "bus state"]
    seconds: Float[np.ndarray, "sample bus stop"]
    """Arrivals, in seconds after the forecast's moment."""
    loads: Float[np.ndarray, "sample bus stop"]
    effective_samples: float

    @classmethod
    def join(cls, engine: Engine, nobody: Runs, samples: int, parts: Sequence["Outlook"]) -> "Outlook":
        """The outlooks of any number of service days as one."""
        if len(parts) == 1:
            return parts[0]
        none, nothing = np.empty(0, bool), np.empty((samples, *nobody.times.shape))
        empty = cls(
            engine.line, nobody, none, np.empty(0), none, np.empty((0, engine.states)), nothing, nothing, float(samples)
        )
        _, runs, *by_bus, seconds, loads, effective = zip(empty, *parts, strict=True)
        return cls._make(
            [
                engine.line,
                Runs.join(runs),
                *map(np.concatenate, by_bus),
                np.concatenate(seconds, 1),
                np.concatenate(loads, 1),
                min(effective),
            ]
        )

    @property
    def ahead(self) -> Bool[np.ndarray, "bus stop"]:
        """The stops that each bus has yet to reach."""
        stop = np.arange(len(self.line.stops))
        return (stop >= np.where(self.started, self.runs.reached + 1, 0)[:, None]) & (
            stop <= self.runs.last_stop[:, None]
        )


def look_ahead(engine: Engine, scenes: Sequence[Scene], samples: int) -> list[Outlook]:
    """Sample several scenes in one batch."""
    drawn = engine.sample(stack_windows([scene.window for scene in scenes]), samples)
    values, regimes, effective = (field.cpu().numpy() for field in drawn)
    line, outlooks = engine.line, []
    for index, scene in enumerate(scenes):
        runs, buses = scene.runs, np.flatnonzero(scene.wanted)
        own = values.T[:, buses, index].T  # The samples of one value stay together, as in every array from here on.
        seconds = _arrivals(own[..., line.seconds], scene, line)
        loads = np.full_like(seconds, np.nan)
        if line.has_loads:
            # A load that is forecast not to change is given exactly, not as float32 has it.
            last, known = runs.loads[np.arange(len(runs)), runs.reached, None], runs.loads[:, :-1]
            loads[..., :-1] = own[..., line.loads]
            np.copyto(loads[..., :-1], last, where=own[..., line.loads] == last.astype(values.dtype))
            loads.T[:-1][~np.isnan(known.T)] = known.T[~np.isnan(known.T), None]
            loads[:, np.arange(len(runs)), runs.last_stop] = np.nan
        about = scene.started, scene.heard, scene.doubted, regimes[index, buses]
        outlooks.append(Outlook(line, runs, *about, seconds, loads, float(effective[index])))
    return outlooks


def _arrivals(
    links: Float[np.ndarray, "sample bus link"], scene: Scene, line: Line
) -> Float[np.ndarray, "sample bus stop"]:
    runs, now, operations = scene.runs, scene.now, line.operations
    bus, reached, seconds = np.arange(len(runs)), runs.reached, np.zeros((len(links), *runs.times.shape), order="F")
    ahead = np.arange(len(line.stops)) > reached[:, None]
    steps = (links + scene.detour).clip(0) if scene.detour.any() else links.copy(order="K")
    steps.T[~ahead.T[1:]] = 0
    steps[:, bus, reached] = scene.progress.next_arrival(links[:, bus, reached])
    due = operations.whole_timetable(runs.due) - now if operations and operations.timepoints else None
    for stop, (here, step, following) in enumerate(zip(seconds.T, steps.T, seconds.T[1:], strict=False)):
        np.add(here, step, out=following)
        if operations and due is not None and operations.holding[stop][0]:
            following += operations.held(here, due[:, stop, None], slice(stop, stop + 1)) * ahead[:, stop, None]
    for silent, chances in scene.progress.unrecorded.items():
        later = seconds[:, silent, reached[silent] + 1 :]
        later[:] = _given_silence(later, chances)
    for lost in np.flatnonzero(scene.doubted):
        seconds[:, lost] = (
            seconds[:, lost].clip(0)
            + _DOUBTED_SECONDS
            - (now - scene.heard[lost]) / 2 * np.log1p(-_uniform(len(links)))[:, None]
        )
    seconds.clip(0, out=seconds).T[~ahead.T] = (runs.times - now).T[~ahead.T, None]
    return seconds


def _given_silence(
    seconds: Float[np.ndarray, "sample stop"], unrecorded: Float[np.ndarray, "stop 2"]
) -> Float[np.ndarray, "sample stop"]:
    """Arrivals at the stops ahead, given that the first of them to be recorded has not been reached yet."""
    missed = np.array([unrecorded[0, 0], *unrecorded[1:, 1]])
    prior = np.cumprod([1, *missed[:-1]]) * (1 - missed)
    still_to_come = (seconds > 0).sum(axis=0)
    weight = np.cumsum(prior * (still_to_come / len(seconds) + _LEAST_SURVIVAL))
    stop = np.searchsorted(weight / weight[-1], _uniform(len(seconds)), side="right").clip(max=len(prior) - 1)
    # Each sample keeps its path if that fits. If not, it takes one that does, or failing that is held back.
    latest_first = np.argsort(-seconds, axis=0)
    other = latest_first[(_uniform(len(seconds)) * still_to_come[stop].clip(1)).astype(int), stop]
    own = np.arange(len(seconds))
    paths = seconds[np.where((seconds[own, stop] > 0) | (still_to_come[stop] == 0), own, other)]
    return paths - paths[own, stop, None].clip(max=0) * (np.arange(seconds.shape[1]) >= stop[:, None])


def _uniform(count: int) -> Float[np.ndarray, " count"]:
    return standard_uniform((count,), torch.empty((), dtype=torch.float64)).numpy()
