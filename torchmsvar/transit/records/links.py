"""Tables with a row per link: the stop that it ends at, and when it started and ended."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.typed import Typed
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import Stamps


def links_to_visits(
    typed: Typed, run: Int[np.ndarray, " row"], faults: Faults
) -> tuple[Typed, Int[np.ndarray, " visit"]]:
    """Add the visit at which each run's first link starts. Any other table is returned as it is."""
    start = _link_starts(typed, run)
    if start is None:
        return typed, run
    faults.add(Kind.LINK_ROWS, len(run), typed.describe(0))
    source = np.repeat(np.arange(len(run)), 1 + (np.diff(run, prepend=-1) != 0))
    added, visits = np.append(np.diff(source) == 0, False), typed.take(source)

    stops = np.asarray(visits.ids[col.STOP], object)
    stops[added] = (
        np.asarray(visits.ids[col.FROM_STOP], object)[added]
        if col.FROM_STOP in visits.ids
        else "before " + stops[added]
    )
    start = Stamps(*(part[source] for part in start))
    # A stop is left when the next link starts.
    leaves = Stamps(*(np.roll(part, -1) for part in start))
    leaves.wall[np.append(np.diff(run[source]) != 0, True)] = np.nan
    stamps = {
        name: each._replace(wall=np.where(added & (name != col.DATE), np.nan, each.wall))
        for name, each in visits.stamps.items()
        if name != col.LINK_START
    }
    numbers = {
        name: values + ~added if name in col.ORDERS else np.where(added & (name != col.OFFSET), np.nan, values)
        for name, values in visits.numbers.items()
    }
    return replace(
        visits,
        ids=visits.ids | {col.STOP: pd.Categorical(stops)},
        stamps=stamps | {col.DEPARTURE: leaves},
        numbers=numbers,
    ), run[source]


def _link_starts(typed: Typed, run: Int[np.ndarray, " row"]) -> Stamps | None:
    """The column for it or, where buses nearly always leave before they arrive, the departures."""
    if col.TIME not in typed.stamps or not len(run):
        return None
    if col.LINK_START in typed.stamps:
        start = typed.stamps[col.LINK_START]
        of_the_trip = (np.diff(start.wall) == 0)[np.diff(run) == 0]
        return None if len(of_the_trip) and of_the_trip.mean() > 0.5 else start
    if col.DEPARTURE not in typed.stamps:
        return None
    lasted = typed.stamps[col.TIME].wall - typed.stamps[col.DEPARTURE].wall
    return typed.stamps[col.DEPARTURE] if (lasted > 0).sum() > max(2, 0.8 * len(run)) else None
