"""Laying visits out as runs, for one line of stops or for many at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchmsvar.transit.faults import Counts, Faults, Kind, SharedFaults
from torchmsvar.transit.records.stops import stop_positions
from torchmsvar.transit.runs.arrays import SKIPPED, VisitArrays
from torchmsvar.transit.runs.pattern import locate, superseded_rows
from torchmsvar.transit.runs.runs import AnyRuns, Runs
from torchmsvar.transit.tables import columns as col


class OnLines(NamedTuple):
    """Which line of stops each of some sorted visits is on. Those of one line lie together, and the lines in order."""

    stops: Sequence[Sequence[str]]
    line: Int[np.ndarray, " row"]
    faults: Sequence[Faults]
    """Each line's."""

    @classmethod
    def one(cls, visits: VisitArrays, stops: Sequence[str], faults: Faults) -> "OnLines":
        """All on one."""
        return cls([stops], np.zeros(visits.size, int), [faults])

    @property
    def lengths(self) -> Int[np.ndarray, " line"]:
        """How many stops each has."""
        return np.array([len(stops) for stops in self.stops])

    def options(
        self, line: Int[np.ndarray, " name"], code: Int[np.ndarray, " name"], words: np.ndarray
    ) -> Int[np.ndarray, "name repeat"]:
        """The positions of some stops, each on its line, padded with -1."""
        which, pairs = pd.factorize(line * len(words) + code)
        of_pair, codes = np.divmod(pairs, len(words))
        names = words[codes].tolist()
        bounds = of_pair.searchsorted(np.arange(len(self.stops) + 1)).tolist()
        tables = [stop_positions(names[bounds[n] : bounds[n + 1]], stops)[:-1] for n, stops in enumerate(self.stops)]
        options = np.full((len(pairs), max(table.shape[1] for table in tables)), -1, np.int16)
        for start, table in zip(bounds, tables, strict=False):
            options[start : start + len(table), : table.shape[1]] = table
        return options.take(which, axis=0)


def place_visits(
    visits: VisitArrays, lines: OnLines, mend: bool
) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"]]:
    """Each visit's run, and its position on its line or -1."""
    faults = SharedFaults(lines.faults, lines.line)
    opens = visits.openings() | _opens(lines.line)
    run = opens.cumsum() - 1
    sequence = visits.numbers(col.SEQUENCE)
    superseded = superseded_rows(sequence, opens)
    kept = np.flatnonzero(~superseded)
    own_run, own_line = run[kept], lines.line[kept]
    found = locate(lines.options(own_line, visits.codes(col.STOP)[kept], visits.words), _opens(own_run))
    is_renumbered = np.zeros(len(run), bool)
    if mend and (found < 0).any():
        stops = lines.lengths[own_line]
        origin, terminal = _renumbered(found, own_run, sequence[kept], stops)
        found[origin] = 0
        found[terminal] = stops[terminal] - 1
        is_renumbered[kept[origin]] = is_renumbered[kept[terminal]] = True
    position = np.full(len(run), -1)
    position[kept] = found

    on_route = np.flatnonzero(position >= 0)
    cell = (run * lines.lengths.max() + position)[on_route]
    again = np.zeros(len(run), bool)
    if (np.diff(cell) <= 0).any():
        first_row = np.empty(cell.max() + 1, int)
        first_row[cell[::-1]] = on_route[::-1]
        again[on_route] = first_row[cell] != on_route
    faults.mark(Kind.RENUMBERED, is_renumbered, visits.describe)
    faults.mark(Kind.REPEATED, superseded, visits.describe)
    faults.mark(Kind.OFF_PATTERN, (position < 0) & ~superseded, visits.describe)
    faults.mark(Kind.LAYOVER, again, visits.describe)
    return run, position


def _opens(run: Int[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    return run != np.concatenate([[-1], run[:-1]])


def _renumbered(
    position: np.ndarray, run: np.ndarray, sequence: np.ndarray, stops: np.ndarray
) -> tuple[Int[np.ndarray, " origin"], Int[np.ndarray, " terminal"]]:
    """The rows of unknown stops that stand where a run's origin should, and where its terminal should."""
    row = np.flatnonzero(position < 0)
    earlier, later = row - 1, (row + 1) % len(run)
    opens = (row == 0) | (run[earlier] != run[row])
    closes = (later == 0) | (run[later] != run[row])
    before, last = position[earlier], stops[row] - 1
    follows = (before == last - 1) | (before + sequence[row] - sequence[earlier] == last)
    origin = opens & ~closes & (position[later] == 1)
    terminal = closes & ~opens & (before >= 0) & (before < last) & follows
    return row[origin], row[terminal]


def lay_out(visits: VisitArrays, stops: Sequence[str], faults: Faults, mend: bool, own: Sequence[str] = ()) -> Runs:
    """Place one route's sorted visits on its pattern, as a run each, whether timed or not. Nothing is judged yet."""
    return lay_out_lines(visits, OnLines.one(visits, stops, faults), mend, own)[0]


def lay_out_lines(
    visits: VisitArrays, lines: OnLines, mend: bool, own: Sequence[str]
) -> tuple[Runs, Int[np.ndarray, " run"]]:
    """The same for several, padded to the longest, with the user's `own` columns. Also gives each run's line."""
    run, position = place_visits(visits, lines, mend)
    starts = np.flatnonzero(_opens(run))
    line = lines.line[starts]
    width = lines.lengths.max()
    on_route = np.flatnonzero(position >= 0)
    cell = run * width + position

    def grid(column: str, step: int = 1) -> np.ndarray:
        """Of several values for one cell the last stays, or with a step of -1 the first."""
        table = np.full(len(starts) * width, np.nan)
        if visits.has(column):
            values = visits.numbers(column)
            rows = on_route[~np.isnan(values[on_route])][::step]
            table[cell[rows]] = values[rows]
        return table.reshape(len(starts), width)

    def text(column: str) -> np.ndarray:
        return visits.words[visits.first_codes(column, starts)]

    times = grid(col.TIME, -1)
    left = grid(col.DEPARTURE)
    left[~(left >= times)] = np.nan
    scheduled = grid(col.SCHEDULED, -1)
    due = grid(col.SCHEDULED_DEPARTURE)
    last_stop = lines.lengths[line] - 1
    if visits.has(col.END_STOP):
        stated_end = lines.options(line, visits.first_codes(col.END_STOP, starts), visits.words).max(axis=1)
        last_stop = np.where(stated_end > 0, stated_end, last_stop)
    is_timed = ~np.isnan(times)
    runs = Runs(
        date=visits.words[visits.codes(col.DATE)[starts]],
        trip=visits.words[visits.codes(col.TRIP)[starts]],
        vehicle=visits.words[visits.first_codes(col.VEHICLE, starts, from_the_end=mend)],
        gtfs_trip=text(col.GTFS_TRIP),
        relation=text(col.TRIP_RELATION),
        start=np.fmin.reduceat(np.where(position >= 0, visits.numbers(col.TRIP_START), np.nan), starts),
        offset=grid(col.OFFSET, -1)[np.arange(len(starts)), is_timed.argmax(axis=1)].round(),
        times=times,
        left=left,
        loads=grid(col.LOAD),
        summed=np.array([word in ("True", "true", "1") for word in text(col.SUMMED)], bool),
        scheduled=scheduled,
        due=np.where(np.isnan(due), scheduled, due) if visits.has(col.SCHEDULED) else due,
        gtfs_sequence=grid(col.GTFS_SEQUENCE),
        skipped=grid(SKIPPED) == 1,
        own=np.array([text(column) for column in own], object).reshape(len(own), len(starts)).T,
        last_stop=last_stop,
        ended=(is_timed & (np.arange(width) >= last_stop[:, None])).any(axis=1),
    )
    return runs, line


def timed_runs(runs: AnyRuns, faults: Counts) -> AnyRuns:
    """Those that have a time at any stop."""
    untimed = np.isnan(runs.times).all(axis=1)
    faults.mark(Kind.NO_TIMES, untimed, runs.describe)
    return runs[~untimed] if untimed.any() else runs
