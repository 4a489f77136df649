"""A route's stop pattern: finding it, and finding each visit's position on it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.records.visits import Visits
from torchmsvar.transit.tables import columns as col

_HALF_LIFE_DAYS = 2.5
_LEAST_SHARE = 0.05


class RecordedPattern(NamedTuple):
    """A sequence of stops, and how it was used. Recent days count for more in `weight`."""

    stops: tuple[str, ...]
    runs: int
    weight: float
    first_day: str
    last_day: str


def count_patterns(visits: Visits) -> list[RecordedPattern]:
    """The sequences of stops that one route's runs made, weightiest first. Stops never timed are left out."""
    stop, names = pd.factorize(visits[col.STOP])
    is_kept = np.isin(stop, stop[~np.isnan(visits[col.TIME])]) & ~visits.superseded
    visits, stop = visits.take(is_kept), stop[is_kept]
    dates, day = np.unique(visits.first(col.DATE).astype(str), return_inverse=True)
    weights = 0.5 ** ((len(dates) - 1 - day) / _HALF_LIFE_DAYS)
    runs: dict[tuple[int, ...], list[int]] = {}
    for run, codes in enumerate(stop[rows] for rows in visits.runs.slices):
        runs.setdefault(tuple(codes.tolist()), []).append(run)
    patterns = [
        RecordedPattern(
            tuple(names[code] for code in codes),
            len(its),
            float(weights[its].sum()),
            str(dates[day[its].min()]),
            str(dates[day[its].max()]),
        )
        for codes, its in runs.items()
    ]
    return sorted(patterns, key=lambda pattern: (-pattern.weight, -len(pattern.stops)))


def usual_stops(patterns: Sequence[RecordedPattern], name: str) -> tuple[str, ...]:
    """The commonest recent pattern. If so many stops are missed that none is common, the runs' consensus."""
    patterns = [pattern for pattern in patterns if len(pattern.stops) > 1]
    total = sum(pattern.weight for pattern in patterns)
    if not patterns:
        return ()
    common = patterns[0].weight >= _LEAST_SHARE * total and patterns[0].runs > 2
    stops = patterns[0].stops if common else _consensus(patterns, total, name)
    check_limit("stops on a route", len(stops), name)
    return stops


def _consensus(patterns: Sequence[RecordedPattern], total: float, name: str) -> tuple[str, ...]:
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
