"""Runs: one route's visits laid out as a row per run and a column per stop, with NaN for holes."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.visits import describe_visit
from torchmsvar.transit.runs.pattern import locate, run_openings, superseded_rows
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells
from torchmsvar.transit.tables.dates import to_seconds


@dataclass(frozen=True)
class Runs:
    """Times are seconds on the package's time line, and adding `offset` gives the wall clock."""

    date: Shaped[np.ndarray, " run"]
    trip: Shaped[np.ndarray, " run"]
    vehicle: Shaped[np.ndarray, " run"]
    gtfs_trip: Shaped[np.ndarray, " run"]
    offset: Float[np.ndarray, " run"]
    times: Float[np.ndarray, "run stop"]
    loads: Float[np.ndarray, "run stop"]
    scheduled: Float[np.ndarray, "run stop"]
    gtfs_sequence: Float[np.ndarray, "run stop"]
    own: Shaped[np.ndarray, "run column"]
    """The user's covariates, as text."""
    ended: Bool[np.ndarray, " run"]
    """Whether the last stop was recorded, even if at an impossible time."""

    def __len__(self) -> int:
        return len(self.date)

    def __getitem__(self, index: np.ndarray | slice) -> "Runs":
        return Runs(*(getattr(self, field.name)[index] for field in fields(self)))

    @classmethod
    def join(cls, parts: Sequence["Runs"]) -> "Runs":
        """Several sets of runs as one."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @classmethod
    def planned(
        cls, date: Sequence[str], trip: Sequence[str], due: np.ndarray, now: float, offset: float, like: "Runs"
    ) -> "Runs":
        """Runs that will leave the origin when `due`, or now if that has passed."""
        blank, unknown = np.full(len(trip), "", object), np.full((len(trip), like.times.shape[1]), np.nan)
        times, scheduled = unknown.copy(), unknown.copy()
        times[:, 0], scheduled[:, 0] = np.maximum(due, now), due
        own = np.full((len(trip), like.own.shape[1]), "", object)
        names, offsets = (np.array(date, object), np.array(trip, object), blank, blank), np.full(len(trip), offset)
        return cls(*names, offsets, times, unknown, scheduled, unknown, own, np.zeros(len(trip), bool))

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
        return self.times[np.arange(len(self)), self.reached]

    def days(self) -> list["Runs"]:
        """The runs of each service date."""
        return [self[self.date == date] for date in sorted(set(self.date))]

    def describe(self, run: int, stop: int | None = None) -> str:
        """Which run, or which of its visits, is meant."""
        return f"{self.date[run]}, trip {self.trip[run]}" + ("" if stop is None else f", position {stop + 1}")


def lay_out(visits: pd.DataFrame, stops: Sequence[str], own: Sequence[str], faults: Faults) -> Runs:
    """Place one route's sorted visits on its pattern. Nothing is judged implausible yet."""
    opens = run_openings(visits)
    run, starts, superseded = opens.cumsum() - 1, np.flatnonzero(opens), superseded_rows(visits, opens)
    kept = np.flatnonzero(~superseded)
    position = np.full(len(run), -1)
    position[kept] = locate(visits[col.STOP].array[kept], np.diff(run[kept], prepend=-1) != 0, stops)
    on_route = np.flatnonzero(position >= 0)
    cell = run * len(stops) + position
    again = np.zeros(len(run), bool)
    again[on_route] = pd.Index(cell[on_route]).duplicated()
    for kind, rows in (
        (Kind.REPEATED, superseded),
        (Kind.OFF_PATTERN, (position < 0) & ~superseded),
        (Kind.LAYOVER, again),
    ):
        faults.mark(kind, rows, lambda row: describe_visit(visits, row))

    def grid(values: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
        """Of several values for one cell, the last in `rows` stays."""
        table = np.full(len(starts) * len(stops), np.nan)
        if values is not None:
            rows = rows[~np.isnan(values[rows])]
            table[cell[rows]] = values[rows]
        return table.reshape(len(starts), len(stops))

    def text(column: str) -> np.ndarray:
        """Each run's first value."""
        values = np.full(len(starts), "", object)
        if column in visits:
            cells = Cells.of("The table", visits[column])
            written = np.array(cells.distinct, object)[cells.codes]
            rows = np.flatnonzero(written != "")[::-1]
            values[run[rows]] = written[rows]
        return values

    arrival = visits[col.TIME]
    seconds = to_seconds(arrival)
    offset = np.zeros(len(run)) if arrival.dt.tz is None else to_seconds(arrival.dt.tz_localize(None)) - seconds
    offset = grid(visits[col.OFFSET].to_numpy() if col.OFFSET in visits else offset, on_route[::-1])
    times = grid(seconds, on_route[::-1])
    runs = Runs(
        date=np.asarray(visits[col.DATE].array[starts], object),
        trip=np.asarray(visits[col.TRIP].array[starts], object),
        vehicle=text(col.VEHICLE),
        gtfs_trip=text(col.GTFS_TRIP),
        offset=offset[np.arange(len(starts)), np.isnan(times).argmin(axis=1)].round(),
        times=times,
        loads=grid(visits[col.LOAD].to_numpy() if col.LOAD in visits else None, on_route),
        scheduled=grid(to_seconds(visits[col.SCHEDULED]) if col.SCHEDULED in visits else None, on_route[::-1]),
        gtfs_sequence=grid(visits[col.GTFS_SEQUENCE].to_numpy() if col.GTFS_SEQUENCE in visits else None, on_route),
        own=np.array([text(column) for column in own], object).reshape(len(own), len(starts)).T,
        ended=~np.isnan(times[:, -1]),
    )
    untimed = np.isnan(times).all(axis=1)
    faults.mark(Kind.NO_TIMES, untimed, runs.describe)
    return runs[~untimed]


def without_backward_times(runs: Runs, faults: Faults) -> Runs:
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
    faults.mark(Kind.SHORT_TURN, ~runs.ended, runs.describe)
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
