"""Laying one route's visits out as runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.stops import stop_positions
from torchmsvar.transit.runs.arrays import SKIPPED, VisitArrays
from torchmsvar.transit.runs.pattern import locate, superseded_rows
from torchmsvar.transit.runs.runs import AnyRuns, Runs
from torchmsvar.transit.tables import columns as col


def place_visits(
    visits: VisitArrays, stops: Sequence[str], faults: Faults, mend: bool = True
) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"]]:
    """Each sorted visit's run, and its position on the pattern or -1."""
    opens, sequence = visits.openings(), visits.numbers(col.SEQUENCE)
    run, superseded = opens.cumsum() - 1, superseded_rows(sequence, opens)
    kept, position = np.flatnonzero(~superseded), np.full(len(run), -1)
    position[kept] = locate(visits.text(col.STOP)[kept], _opens(run[kept]), stops)
    if mend and (position[kept] < 0).any():
        origin, terminal = _renumbered(position[kept], run[kept], sequence[kept], len(stops))
        position[kept[origin]], position[kept[terminal]] = 0, len(stops) - 1
        faults.mark(Kind.RENUMBERED, origin | terminal, lambda row: visits.describe(int(kept[row])))
    on_route, again = np.flatnonzero(position >= 0), np.zeros(len(run), bool)
    cell = (run * len(stops) + position)[on_route]
    if (np.diff(cell) <= 0).any():
        again[on_route] = pd.Index(cell).duplicated()
    for kind, rows in (
        (Kind.REPEATED, superseded),
        (Kind.OFF_PATTERN, (position < 0) & ~superseded),
        (Kind.LAYOVER, again),
    ):
        faults.mark(kind, rows, visits.describe)
    return run, position


def _opens(run: Int[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    return run != np.concatenate([[-1], run[:-1]])


def _renumbered(
    position: np.ndarray, run: np.ndarray, sequence: np.ndarray, stops: int
) -> tuple[Bool[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
    """Unknown stops that stand where a run's origin should, and where its terminal should."""
    edge, step = np.diff(run, prepend=-1, append=-1) != 0, np.diff(sequence, prepend=0, append=0)
    before, after = np.roll(position, 1), np.roll(position, -1)
    origin = edge[:-1] & ~edge[1:] & (after == 1)
    terminal = (
        edge[1:]
        & ~edge[:-1]
        & (before >= 0)
        & (before < stops - 1)
        & ((before == stops - 2) | (before + step[:-1] == stops - 1))
    )
    return origin & (position < 0), terminal & (position < 0)


def lay_out(visits: VisitArrays, stops: Sequence[str], faults: Faults, mend: bool = True) -> Runs:
    """Place one route's sorted visits on its pattern, as a run each, whether timed or not. Nothing is judged yet."""
    run, position = place_visits(visits, stops, faults, mend)
    starts = np.flatnonzero(_opens(run))
    on_route = np.flatnonzero(position >= 0)
    cell = run * len(stops) + position

    def grid(values: np.ndarray, rows: np.ndarray = on_route) -> np.ndarray:
        """Of several values for one cell, the last in `rows` stays."""
        table = np.full(len(starts) * len(stops), np.nan)
        rows = rows[~np.isnan(values[rows])]
        table[cell[rows]] = values[rows]
        return table.reshape(len(starts), len(stops))

    def text(column: str, step: int = -1) -> np.ndarray:
        """Each run's first value, or with a step of 1 its last."""
        values = np.full(len(starts), "", object)
        written = visits.text(column)
        rows = np.flatnonzero(written != "")[::step]
        values[run[rows]] = written[rows]
        return values

    times = grid(visits.numbers(col.TIME), on_route[::-1])
    left = grid(visits.numbers(col.DEPARTURE))
    scheduled = grid(visits.numbers(col.SCHEDULED), on_route[::-1])
    due = grid(visits.numbers(col.SCHEDULED_DEPARTURE))
    offset = grid(visits.numbers(col.OFFSET), on_route[::-1])
    stated_end = stop_positions(list(text(col.END_STOP)), stops)[:-1].max(axis=1)
    last_stop = np.where(stated_end > 0, stated_end, len(stops) - 1)
    return Runs(
        date=visits.text(col.DATE)[starts],
        trip=visits.text(col.TRIP)[starts],
        vehicle=text(col.VEHICLE, 1 if mend else -1),
        gtfs_trip=text(col.GTFS_TRIP),
        relation=text(col.TRIP_RELATION),
        start=np.fmin.reduce(grid(visits.numbers(col.TRIP_START)), axis=1),
        offset=offset[np.arange(len(starts)), np.isnan(times).argmin(axis=1)].round(),
        times=times,
        left=np.where(left >= times, left, np.nan),
        loads=grid(visits.numbers(col.LOAD)),
        summed=np.array([word in ("True", "true", "1") for word in text(col.SUMMED)], bool),
        scheduled=scheduled,
        due=np.where(np.isnan(due), scheduled, due),
        gtfs_sequence=grid(visits.numbers(col.GTFS_SEQUENCE)),
        skipped=grid(visits.numbers(SKIPPED)) == 1,
        own=np.array([text(column) for column in visits.own], object).reshape(len(visits.own), len(starts)).T,
        last_stop=last_stop,
        ended=(~np.isnan(times) & (np.arange(len(stops)) >= last_stop[:, None])).any(axis=1),
    )


def timed_runs(runs: AnyRuns, faults: Faults) -> AnyRuns:
    """Those that have a time at any stop."""
    untimed = np.isnan(runs.times).all(axis=1)
    faults.mark(Kind.NO_TIMES, untimed, runs.describe)
    return runs[~untimed] if untimed.any() else runs
