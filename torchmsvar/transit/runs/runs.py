"""Runs: one route's visits laid out as a row per run and a column per stop, with NaN for holes."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.transit.faults import Counts, Faults, Kind
from torchmsvar.transit.tables.dates import DAY

GRIDS = dict.fromkeys(("times", "left", "loads", "scheduled", "due", "gtfs_sequence"), np.nan) | {"skipped": False}
"""The fields that have a column for each stop, and what stands for nothing in each."""


@dataclass(frozen=True)
class Runs:
    """Times are seconds on the package's time line, and adding `offset` gives the wall clock."""

    date: Shaped[np.ndarray, " run"]
    trip: Shaped[np.ndarray, " run"]
    vehicle: Shaped[np.ndarray, " run"]
    gtfs_trip: Shaped[np.ndarray, " run"]
    relation: Shaped[np.ndarray, " run"]
    """How the trip relates to the timetable, as the records put it."""
    start: Float[np.ndarray, " run"]
    """The scheduled start, where the records state it."""
    offset: Float[np.ndarray, " run"]
    times: Float[np.ndarray, "run stop"]
    left: Float[np.ndarray, "run stop"]
    loads: Float[np.ndarray, "run stop"]
    summed: Bool[np.ndarray, " run"]
    """Whether the loads are a running sum of counts, which knows nothing of who was already on board."""
    scheduled: Float[np.ndarray, "run stop"]
    due: Float[np.ndarray, "run stop"]
    """The scheduled departure, or failing that the scheduled arrival."""
    gtfs_sequence: Float[np.ndarray, "run stop"]
    skipped: Bool[np.ndarray, "run stop"]
    """Where the records say that the bus did not, or will not, stop."""
    own: Shaped[np.ndarray, "run column"]
    """The user's covariates, as text."""
    last_stop: Int[np.ndarray, " run"]
    """Where the trip is meant to end, which for a short turn is before the route does."""
    ended: Bool[np.ndarray, " run"]
    """Whether that stop was recorded, even if at an impossible time."""

    def __len__(self) -> int:
        return len(self.date)

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return type(self)(*[field[index] for field in vars(self).values()])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Several sets of runs as one."""
        if len(some := [part for part in parts if len(part)]) == 1:
            return some[0]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def part(self, rows: slice, stops: int) -> Self:
        """A view of some runs, at the first so many stops."""
        return type(self)(
            *[field[rows, :stops] if name in GRIDS else field[rows] for name, field in vars(self).items()]
        )

    @staticmethod
    def blank(count: int, stops: int, own: int) -> "Runs":
        """Runs of which nothing is known, with this many stops and columns of the user's."""
        return Runs(
            **{name: np.full(count, "", object) for name in ("date", "trip", "vehicle", "gtfs_trip", "relation")},
            **{name: np.full((count, stops), blank) for name, blank in GRIDS.items()},
            start=np.full(count, np.nan),
            offset=np.full(count, np.nan),
            summed=np.zeros(count, bool),
            own=np.full((count, own), "", object),
            last_stop=np.full(count, stops - 1),
            ended=np.zeros(count, bool),
        )

    @property
    def first(self) -> Int[np.ndarray, " run"]:
        """The first stop with a time."""
        return np.isnan(self.times).argmin(axis=1)

    @property
    def reached(self) -> Int[np.ndarray, " run"]:
        """The last stop with a time."""
        return self.times.shape[1] - 1 - np.isnan(self.times)[:, ::-1].argmin(axis=1)

    @property
    def last_time(self) -> Float[np.ndarray, " run"]:
        """The time at `reached`."""
        return np.fmax.reduce(self.times, axis=1)

    @property
    def heard(self) -> Float[np.ndarray, " run"]:
        """The time of the last news of any kind."""
        return np.fmax(self.last_time, np.fmax.reduce(self.left, axis=1))

    @property
    def midnight(self) -> Float[np.ndarray, " run"]:
        """When its service date began."""
        return self.date.astype("datetime64[D]").astype(float) * DAY - np.nan_to_num(self.offset)

    def days(self) -> list["Runs"]:
        """The runs of each service date."""
        return [self[self.date == date] for date in sorted(set(self.date))]

    def describe(self, run: int, stop: int | None = None) -> str:
        """Which run, or which of its visits, is meant."""
        return f"{self.date[run]}, trip {self.trip[run]}" + ("" if stop is None else f", position {stop + 1}")


AnyRuns = TypeVar("AnyRuns", bound=Runs)


def without_backward_times(runs: AnyRuns, faults: Counts) -> AnyRuns:
    """Make holes of the fewest times that leave each run's in order."""
    backwards = np.zeros(runs.times.shape, bool)
    for run in np.flatnonzero((runs.times < np.fmax.accumulate(runs.times, axis=1)).any(axis=1)):
        timed = np.flatnonzero(~np.isnan(runs.times[run]))[::-1]
        backwards[run, timed] = True
        # Searching from the end settles ties in favour of the earlier stop.
        backwards[run, timed[_longest_rise(-runs.times[run, timed])]] = False
    faults.mark(Kind.BACKWARDS, backwards, runs.describe)
    return replace(runs, times=np.where(backwards, np.nan, runs.times))


def count_holes(runs: Runs, has_loads: bool, faults: Faults) -> None:
    """Count the ways in which finished runs fall short of the pattern."""
    stop = np.arange(runs.times.shape[1])
    between = (stop > runs.first[:, None]) & (stop < runs.reached[:, None])
    faults.mark(Kind.LATE_START, runs.first > 0, runs.describe)
    faults.mark(Kind.SHORT_TURN, np.isnan(runs.times[:, -1]), runs.describe)
    faults.mark(Kind.MISSED_STOP, between & np.isnan(runs.times), runs.describe)
    faults.mark(Kind.NO_COUNTER, has_loads & np.isnan(runs.loads).all(axis=1), runs.describe)


def _longest_rise(values: Float[np.ndarray, " stop"]) -> list[int]:
    """The indices of a longest subsequence that never falls."""
    tails: list[float] = []
    chains: list[list[int]] = []
    for index, value in enumerate(values):
        length = bisect.bisect_right(tails, value)
        tails[length : length + 1] = [value]
        chains[length : length + 1] = [[*(chains[length - 1] if length else []), index]]
    return chains[-1]
