"""Samples for a route's buses, at all of its stops."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchmsvar.route.forecast.arrivals import sample_arrivals, sample_loads
from torchmsvar.route.forecast.engine import stack_windows
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.scene import Scene
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Trips
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import Runs

_SURELY = 0.95  # A rider is not told to wait for a bus that has passed with this chance.


class Outlook(NamedTuple):
    """Samples for some buses. A stop that has been passed holds what was recorded there, and one not served NaN."""

    line: Line
    stops: RouteStops
    trips: Trips
    runs: Runs
    """The same buses, as the model sees them."""
    waiting: Bool[np.ndarray, " bus"]
    """Whether the bus has yet to leave its origin. Its samples there are then of leaving."""
    doubted: Bool[np.ndarray, " bus"]
    """Whether the bus has probably left its trip. If it has not, it will be a while."""
    stalled: Bool[np.ndarray, " bus"]
    """Whether it has stood for so long that it has probably broken down."""
    ahead: Bool[np.ndarray, "bus stop"]
    """The stops that it serves, and is not known to have reached."""
    passed_unseen: Float[np.ndarray, "bus stop"]
    """Where it has surely been since it was last heard of: the median of when. Elsewhere NaN."""
    regimes: Float[np.ndarray, "bus state"]
    seconds: Float[np.ndarray, "sample bus stop"]
    """Arrivals, in seconds after the forecast's moment. None that is ahead is negative."""
    loads: Float[np.ndarray, "sample bus stop"]
    effective_samples: float

    @classmethod
    def join(
        cls, forecaster: Forecaster, stops: RouteStops, nobody: Trips, samples: int, parts: Sequence["Outlook"]
    ) -> "Outlook":
        """The outlooks of any number of service days as one."""
        if len(parts) == 1:
            return parts[0]
        flags = ("waiting", "doubted", "stalled")
        empty = {
            **{name: np.empty(0, bool) for name in flags},
            "ahead": np.empty((0, len(stops)), bool),
            "passed_unseen": np.empty((0, len(stops))),
            "regimes": np.empty((0, forecaster.states)),
        }
        nothing = np.empty((samples, 0, len(stops)))
        return cls(
            line=forecaster.line,
            stops=stops,
            trips=Trips.join([nobody, *(part.trips for part in parts)]),
            runs=Runs.join([nobody.on_line(stops), *(part.runs for part in parts)]),
            **{name: np.concatenate([none, *(getattr(part, name) for part in parts)]) for name, none in empty.items()},
            seconds=np.concatenate([nothing, *(part.seconds for part in parts)], axis=1),
            loads=np.concatenate([nothing, *(part.loads for part in parts)], axis=1),
            effective_samples=min([float(samples), *(part.effective_samples for part in parts)]),
        )

    @property
    def promised(self) -> Bool[np.ndarray, "bus stop"]:
        """The stops at which a rider may be told to wait for the bus."""
        return self.ahead & np.isnan(self.passed_unseen) & ~self.doubted[:, None]

    def on_line(self) -> "Outlook":
        """With a column for each of the model's stops alone, as its `runs` have."""
        names = ("ahead", "passed_unseen", "seconds", "loads")
        return self._replace(**{name: getattr(self, name)[..., self.stops.modelled] for name in names})


def look_ahead(forecaster: Forecaster, scenes: Sequence[Scene], samples: int) -> list[Outlook]:
    """Sample several scenes, with the model's part in one batch."""
    if (engine := forecaster.engine_in_use) is None:
        return [_outlook(forecaster, each, samples, None, np.ones((len(each.trips), 1)), samples) for each in scenes]
    drawn = engine.sample(stack_windows([scene.window for scene in scenes if scene.window]), samples)
    values, regimes, effective = (field.cpu().numpy() for field in drawn)
    outlooks = []
    for index, scene in enumerate(scenes):
        buses = np.flatnonzero(scene.wanted)
        own = values.T[:, buses, index].T  # The samples of one value stay together.
        outlooks.append(_outlook(forecaster, scene, samples, own, regimes[index, buses], float(effective[index])))
    return outlooks


def _outlook(
    forecaster: Forecaster,
    scene: Scene,
    samples: int,
    values: Float[np.ndarray, "sample bus dim"] | None,
    regimes: Float[np.ndarray, "bus state"],
    effective_samples: float,
) -> Outlook:
    line = forecaster.line
    trips = scene.trips
    column = np.arange(len(scene.stops))
    first = scene.progress.stop[:, None]
    serves = scene.stops.calls[trips.variant] & (column <= trips.last_stop[:, None]) & ~trips.skipped
    ahead = serves & (column >= first + trips.started[:, None])
    sampled = ahead | (scene.waiting[:, None] & (column == first))

    seconds = sample_arrivals(forecaster, scene, None if values is None else values[..., line.seconds], samples)
    if 0 < scene.model_share < 1:  # A blend of ranks can put two near stops out of order.
        seconds = np.maximum.accumulate(np.where(sampled, seconds, -np.inf), axis=-1)
    is_past = sampled & ((seconds < 0).mean(axis=0) >= _SURELY)
    passed_unseen = np.full(ahead.shape, np.nan)
    passed_unseen[is_past] = np.median(seconds[:, is_past], axis=0)
    seconds.clip(0, out=seconds)
    bus, stop = (~sampled).nonzero()
    seconds[:, bus, stop] = trips.times[bus, stop] - scene.now

    if values is not None and line.has_loads:
        loads = sample_loads(values[..., line.loads], scene)
    else:
        loads = np.full_like(seconds, np.nan)
    about = scene.waiting, scene.doubted, scene.stalled, ahead, passed_unseen, regimes
    return Outlook(line, scene.stops, trips, scene.runs, *about, seconds, loads, effective_samples)
