"""Questions about rows of stop visits whose cells have been parsed, but which are not yet sorted into runs."""

import numpy as np
from jaxtyping import Float

from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY, Stamps, day_of
from torchmsvar.transit.tables.table import Table


def describe_row(table: Table, row: int) -> str:
    """Say where a row is in its file."""
    return f"{table[col.SOURCE][row]} row {table[col.ROW][row]}"


def visit_stamps(table: Table) -> Stamps:
    """Return each row's arrival or, failing that, its departure."""
    arrival, departure = Stamps.of(table, col.TIME), Stamps.of(table, col.DEPARTURE)
    return Stamps(*np.where(np.isnan(arrival.wall), departure, arrival)) if col.DEPARTURE in table else arrival


def service_days(table: Table) -> Float[np.ndarray, " row"]:
    """Return each row's stated service date in days since 1970, or NaN."""
    return day_of(Stamps.of(table, col.DATE).wall)


def date_column(days: Float[np.ndarray, " row"]) -> Float[np.ndarray, "row 2"]:
    """Turn days since 1970 into a column of service dates."""
    return Stamps(days * DAY, np.full(len(days), np.nan)).column


def stop_order(table: Table) -> Float[np.ndarray, " row"] | None:
    """Return the first column that numbers every visit, if there is one."""
    columns = (table[name] for name in col.ORDERS if name in table)
    return next((column for column in columns if (abs(column) < 1e15).all()), None)
