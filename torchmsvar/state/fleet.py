"""Which trips each vehicle has been on, on any route. A vehicle runs one at a time."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchmsvar.io import columns as col
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.visits.visits import Visits

_SIGN_ON_SECONDS = 300.0  # A driver may sign on to the next trip early, so its origin alone proves little till then.


class VehicleSpan(NamedTuple):
    """A vehicle's times on one trip, in order, and when each became known."""

    vehicle: str
    times: Float[np.ndarray, " time"]
    known: Float[np.ndarray, " time"]


class Fleet:
    """The `VehicleSpan`s of every vehicle, each kept under its source: a cached trip or a route's pings."""

    def __init__(self) -> None:
        self._spans: dict[str, dict[Hashable, list[VehicleSpan]]] = {}
        self._vehicles: dict[Hashable, set[str]] = {}

    def replace(self, source: Hashable, spans: Iterable[VehicleSpan]) -> None:
        """Put new spans in the place of those that came from a source."""
        for vehicle in self._vehicles.pop(source, ()):
            del self._spans[vehicle][source]
            if not self._spans[vehicle]:
                del self._spans[vehicle]
        for span in spans:
            self._spans.setdefault(span.vehicle, {}).setdefault(source, []).append(span)
            self._vehicles.setdefault(source, set()).add(span.vehicle)

    def sources(self, vehicle: str) -> Iterable[Hashable]:
        """Return the sources of a vehicle's spans."""
        return self._spans.get(vehicle, {}).keys()

    def has_moved_on(self, vehicle: str, began: float, heard: float, now: float) -> bool:
        """Return whether a vehicle has begun another trip since it was last `heard` on the trip that `began` then.

        A vehicle that has been on two trips at once that day stands for several buses, and is not believed.
        """
        spans = [span for of_source in self._spans.get(vehicle, {}).values() for span in of_source]
        if not any(span.times[0] > began for span in spans):
            return False
        trips = [span.times[span.known <= now] for span in spans if began - 86_400 < span.times[0] <= now]
        trips = sorted((times for times in trips if len(times)), key=lambda times: times[0])
        later = [times for times in trips if times[0] > began and times[-1] > heard]
        if not any(times[-1] > times[0] or times[0] > heard + _SIGN_ON_SECONDS for times in later):
            return False
        return not any(
            first[0] < began and len(second) > 1 and first[-1] > second[1] for first, second in pairwise(trips)
        )


def spans_of_visits(visits: Visits) -> list[VehicleSpan]:
    """Return each run's arrivals as a span of the last vehicle that the run names."""
    time = visits[col.TIME]
    known = np.fmax(time, visits.numbers(col.ARRIVAL_KNOWN))
    runs = visits.runs
    if (~(time[1:] >= time[:-1]) & (runs.nth[1:] > 0)).any():
        order = np.lexsort([time, runs.of_row])
        time, known = time[order], known[order]
    timed = map(slice, runs.first.tolist(), (runs.first + runs.sum(~np.isnan(time))).tolist())
    vehicles = visits.first(col.VEHICLE, from_the_end=True)
    return [VehicleSpan(vehicle, time[rows], known[rows]) for vehicle, rows in zip(vehicles, timed, strict=True)]


def spans_of_matched_runs(runs: Sequence[MatchedRun]) -> Iterator[VehicleSpan]:
    """Yield a span of each run's first, second and last fix. A bus that has only named a trip, part way, has none."""
    for run in runs:
        journey = run.journey
        if not run.is_approaching and (journey.has_travelled or journey.began_at_origin):
            times = journey.fixes.time[journey.own]
            times = np.concatenate([times[:2], times[2:][-1:]])
            yield VehicleSpan(journey.vehicle, times, times)
