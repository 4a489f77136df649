"""Finding each visit's position in a sequence of stops."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from torchmsvar.core.faults import Counts, Kind
from torchmsvar.core.ragged import Groups, stack_padded
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.io.table import factorize
from torchmsvar.visits.visits import Visits


def stop_positions(names: Sequence[str], stops: Sequence[str]) -> Int[np.ndarray, "name+1 repeat"]:
    """Return each name's positions on the route, padded with -1. The last row, for the code -1, has none."""
    exact, nowhere = _positions(tuple(stops))
    found = [exact.get(name, nowhere) for name in names]
    if nowhere in found:
        present = set(names)
        loose = {id_key(stop): positions for stop, positions in exact.items() if stop not in present}
        found = [exact.get(name) or loose.get(id_key(name), nowhere) for name in names]
    return np.fromiter(chain(*found, nowhere), int).reshape(-1, len(nowhere))


@lru_cache(maxsize=4096)  # More than the routes of a city, counting each direction.
def _positions(stops: tuple[str, ...]) -> tuple[dict[str, tuple[int, ...]], tuple[int, ...]]:
    """Return each stop's positions, padded with -1 to one length, and a row that is all padding."""
    found: dict[str, tuple[int, ...]] = {}
    for position, stop in enumerate(stops):
        found[stop] = (*found.get(stop, ()), position)
    nowhere = (-1,) * max(map(len, found.values()))
    return {stop: (positions + nowhere)[: len(nowhere)] for stop, positions in found.items()}, nowhere


def call_options(
    names: Shaped[np.ndarray, " name"],
    pattern: Int[np.ndarray, " name"],
    patterns: Sequence[Sequence[str]],
    timetable: Timetable | None,
) -> Int[np.ndarray, "name repeat"]:
    """Return the positions of some stops, each in one of the `patterns`, padded with -1."""
    codes, distinct = factorize(names)
    which, pairs = pd.factorize(pattern * len(distinct) + codes, sort=True)
    of_pair, code = np.divmod(pairs, max(1, len(distinct)))
    groups = Groups.by_key(of_pair)
    tables = []
    for number, rows in zip(of_pair[groups.first].tolist(), groups.slices, strict=True):
        visited = distinct[code[rows]].tolist()
        stops = patterns[number]
        tables.append(stop_positions(_at_own_bays(visited, stops, timetable) if timetable else visited, stops)[:-1])
    return stack_padded([np.empty((0, 1), int), *tables], -1).take(which, axis=0)


def _at_own_bays(names: list[str], stops: Sequence[str], timetable: Timetable) -> list[str]:
    """Replace each stop that a pattern lacks by the pattern's bay of the same station, where it has one."""
    if set(names) <= set(stops):
        return names
    rows = {name: timetable.stop_ids.row(name) for name in (*stops, *names)}
    bays = {timetable.station[rows[stop]]: stop for stop in stops if rows[stop] >= 0}
    served = {-1, *(rows[stop] for stop in stops)}
    return [name if rows[name] in served else bays.get(timetable.station[rows[name]], name) for name in names]


def place_visits(
    visits: Visits,
    pattern: Int[np.ndarray, " run"],
    patterns: Sequence[Sequence[str]],
    timetable: Timetable | None,
    mend: bool,
    faults: Counts,
) -> Int[np.ndarray, " row"]:
    """Return each visit's position in its run's pattern of stops, or -1."""
    superseded = visits.superseded
    kept = np.flatnonzero(~superseded)
    run = visits.runs.of_row[kept]
    options = call_options(visits[col.STOP][kept], pattern[run], patterns, timetable)
    found = _locate(options, Groups.by_key(run).nth == 0)
    is_renumbered = np.zeros(len(visits), bool)
    if mend and (found < 0).any():
        stops = Groups.of(patterns).sizes[pattern[run]]
        origin, terminal = _renumbered(found, run, visits[col.SEQUENCE][kept], stops)
        found[origin] = 0
        found[terminal] = stops[terminal] - 1
        is_renumbered[kept[origin]] = is_renumbered[kept[terminal]] = True
    position = np.full(len(visits), -1)
    position[kept] = found

    is_second = np.zeros(len(visits), bool)
    cell = (run * (1 + found.max(initial=0)) + found)[found >= 0]
    if (np.diff(cell) <= 0).any():
        is_second[position >= 0] = pd.Index(cell).duplicated()
    faults.mark(Kind.RENUMBERED, is_renumbered, visits.describe)
    faults.mark(Kind.REPEATED, superseded, visits.describe)
    faults.mark(Kind.OFF_PATTERN, (position < 0) & ~superseded, visits.describe)
    faults.mark(Kind.LAYOVER, is_second, visits.describe)
    return position


def _locate(options: Int[np.ndarray, "row repeat"], opens: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """Pick each visit's position from its `options`, or -1. A stop that the pattern repeats takes its next position.

    Only earlier rows decide, so that a visit's position does not change as the run goes on.
    """
    position = options[:, 0].astype(int)
    if options.shape[1] == 1:
        return position
    row = np.flatnonzero(options[:, 1] >= 0)
    choices = options[row]
    placed = np.append(-1, np.flatnonzero(position >= 0))
    before = placed[placed.searchsorted(row) - 1]
    starts = np.flatnonzero(opens)
    follows = before >= starts[starts.searchsorted(row, "right") - 1]
    # Each pass settles at least one more of a run's repeated stops.
    while True:
        reached = np.where(follows, position[before], -1)[:, None]
        is_layover = follows & (choices == reached).any(axis=1) & ~(choices == reached + 1).any(axis=1)
        is_later = choices > reached
        first_later = choices[np.arange(len(row)), is_later.argmax(axis=1)]
        following = np.where(is_later.any(axis=1), first_later, choices.max(axis=1))
        settled = np.where(is_layover, reached[:, 0], following)
        if np.array_equal(settled, position[row]):
            return position
        position[row] = settled


def _renumbered(
    position: np.ndarray, run: np.ndarray, sequence: np.ndarray, stops: np.ndarray
) -> tuple[Int[np.ndarray, " origin"], Int[np.ndarray, " terminal"]]:
    """Return the rows of unknown stops that stand where a run's origin should, and where its terminal should."""
    row = np.flatnonzero(position < 0)
    earlier, later = row - 1, (row + 1) % len(run)
    opens = (row == 0) | (run[earlier] != run[row])
    closes = (later == 0) | (run[later] != run[row])
    before, last = position[earlier], stops[row] - 1
    follows = (before == last - 1) | (before + sequence[row] - sequence[earlier] == last)
    origin = opens & ~closes & (position[later] == 1)
    terminal = closes & ~opens & (before >= 0) & (before < last) & follows
    return row[origin], row[terminal]
