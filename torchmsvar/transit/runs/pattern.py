"""A route's stop pattern: finding it, and finding each visit's position on it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import names_of

_HALF_LIFE_DAYS = 2.5
_LEAST_SHARE = 0.05


class Pattern(NamedTuple):
    """A sequence of stops, and how it was used. Recent days count for more in `weight`."""

    stops: tuple[str, ...]
    runs: int
    weight: float
    first_day: str
    last_day: str


def run_openings(visits: pd.DataFrame) -> Bool[np.ndarray, " row"]:
    """Whether each row of one route's sorted visits is the first of its run."""
    return np.any([np.diff(visits[name].array.codes, prepend=-2) != 0 for name in (col.DATE, col.TRIP)], axis=0)


def superseded_rows(sequence: Shaped[np.ndarray, " row"], opens: Bool[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    """Whether the next row is another record of the same visit."""
    return np.append(~opens[1:] & (sequence[1:] == sequence[:-1]), False)[: len(opens)]


def count_patterns(visits: pd.DataFrame) -> list[Pattern]:
    """The sequences of stops that one route's runs made, weightiest first. Stops never timed are left out."""
    stop, timed = visits[col.STOP].array, visits[col.TIME].notna().to_numpy()
    visits = visits[
        np.isin(stop.codes, stop.codes[timed]) & ~superseded_rows(visits[col.SEQUENCE].to_numpy(), run_openings(visits))
    ]
    starts = np.flatnonzero(run_openings(visits))
    dates, day = np.unique(np.asarray(visits[col.DATE].array[starts], str), return_inverse=True)
    weights = 0.5 ** ((len(dates) - 1 - day) / _HALF_LIFE_DAYS)
    runs: dict[tuple[int, ...], list[int]] = {}
    for run, codes in enumerate(np.split(visits[col.STOP].array.codes, starts)[1:]):
        runs.setdefault(tuple(codes.tolist()), []).append(run)
    names = names_of(stop)
    patterns = [
        Pattern(
            tuple(names[code] for code in codes),
            len(its),
            float(weights[its].sum()),
            str(dates[day[its].min()]),
            str(dates[day[its].max()]),
        )
        for codes, its in runs.items()
    ]
    return sorted(patterns, key=lambda pattern: (-pattern.weight, -len(pattern.stops)))


def usual_stops(patterns: Sequence[Pattern], name: str) -> tuple[str, ...]:
    """The commonest recent pattern. If so many stops are missed that none is common, the runs' consensus."""
    patterns = [pattern for pattern in patterns if len(pattern.stops) > 1]
    total = sum(pattern.weight for pattern in patterns)
    if not patterns:
        return ()
    common = patterns[0].weight >= _LEAST_SHARE * total and patterns[0].runs > 2
    stops = patterns[0].stops if common else _consensus(patterns, total, name)
    check_limit("stops on a route", len(stops), name)
    return stops


def locate(options: Int[np.ndarray, "row repeat"], opens: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """Each visit's position among its `options`, or -1. A stop that the pattern repeats takes its next along the run.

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
        following = np.where(
            is_later.any(axis=1), choices[np.arange(len(row)), is_later.argmax(axis=1)], choices.max(axis=1)
        )
        settled = np.where(is_layover, reached[:, 0], following)
        if np.array_equal(settled, position[row]):
            return position
        position[row] = settled


def _consensus(patterns: Sequence[Pattern], total: float, name: str) -> tuple[str, ...]:
    """The visits that a third of the runs make, each placed after those that mostly precede it."""
    numbered = []
    support: Counter[tuple[str, int]] = Counter()
    for pattern in patterns:
        seen: Counter[str] = Counter()
        numbered.append([(stop, seen.update([stop]) or seen[stop]) for stop in pattern.stops])
        support.update(dict.fromkeys(numbered[-1], pattern.weight))
    kept = {visit: index for index, visit in enumerate(v for v in support if support[v] >= total / 3)}
    check_limit("stops on a route", len(kept), name)
    precedes = np.zeros((len(kept), len(kept)))
    for pattern, visits in zip(patterns, numbered, strict=True):
        index = np.array([kept[visit] for visit in visits if visit in kept], int)
        precedes[np.ix_(index, index)] += pattern.weight * np.tri(len(index), k=-1).T
    names = [stop for stop, _ in kept]
    return tuple(names[index] for index in np.sign(precedes - precedes.T).sum(axis=0).argsort(kind="stable"))
