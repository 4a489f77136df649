"""Tables with a row per link: the stop that it ends at, and when it started and ended."""

import numpy as np
from jaxtyping import Int

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.rows import describe_row
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import Stamps
from torchmsvar.transit.tables.table import Table


def links_to_visits(
    table: Table, run: Int[np.ndarray, " row"], faults: Faults
) -> tuple[Table, Int[np.ndarray, " visit"]]:
    """Add the visit at which each run's first link starts. Any other table is returned as it is."""
    start = _link_starts(table, run)
    if start is None:
        return table, run
    faults.add(Kind.LINK_ROWS, len(run), describe_row(table, 0))
    source = np.repeat(np.arange(len(run)), 1 + (np.diff(run, prepend=-1) != 0))
    added = np.append(np.diff(source) == 0, False)
    visits = table.take(source).drop(col.LINK_START)  # Its columns are copies, which are changed below.
    stops = visits[col.STOP]
    stops[added] = visits[col.FROM_STOP][added] if col.FROM_STOP in visits else "before " + stops[added]
    for name, column in visits.columns.items():
        if name in col.ORDERS:
            column += ~added
        elif column.dtype == float and name not in (col.DATE, col.OFFSET):
            column[added] = np.nan

    # A stop is left when the next link starts.
    leaves = np.roll(start.column[source], -1, axis=0)
    leaves[np.append(np.diff(run[source]) != 0, True)] = np.nan
    return visits.assign({col.DEPARTURE: leaves}), run[source]


def _link_starts(table: Table, run: Int[np.ndarray, " row"]) -> Stamps | None:
    """The column for it or, where buses nearly always leave before they arrive, the departures."""
    if col.TIME not in table or not len(run):
        return None
    if col.LINK_START in table:
        start = Stamps.of(table, col.LINK_START)
        of_the_trip = (np.diff(start.wall) == 0)[np.diff(run) == 0]
        return None if len(of_the_trip) and of_the_trip.mean() > 0.5 else start
    if col.DEPARTURE not in table:
        return None
    lasted = Stamps.of(table, col.TIME).wall - Stamps.of(table, col.DEPARTURE).wall
    return Stamps.of(table, col.DEPARTURE) if (lasted > 0).sum() > max(2, 0.8 * len(run)) else None
