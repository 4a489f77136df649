"""The columns of stop visits, trips and smart-card rides, and the parsing of one table of them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.settings import DataSettings
from torchmsvar.gtfs.relationship import Relationship
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import Cells, id_key, is_percentage, plain, read_flags, read_ids, read_numbers, read_text
from torchmsvar.io.dates import DAY, Stamps, day_of
from torchmsvar.io.schema import Column, Schema, Source, read_table
from torchmsvar.io.table import Table, repeated

_OTHER_IDS = (col.STOP, col.VEHICLE, col.ROUTE, col.DIRECTION, col.GTFS_TRIP, col.FROM_STOP, col.ON_STOP, col.OFF_STOP)
_TIMES = (col.DATE, *col.VISIT_TIMES, col.ON_TIME, col.OFF_TIME, col.LINK_START, col.TRIP_START)
_NUMBERS = (*col.ORDERS, col.LOAD, *col.BOARDINGS, *col.ALIGHTINGS, col.OFFSET)
_GTFS_RIDE_NUMBERS = ("load_count", "load_type", "record_use", "current_load")
COUNT_COLUMNS = (col.LOAD, "load_count", *col.BOARDINGS)
"""The columns from which a load can come."""
WORDS = (col.TRIP_TYPE, col.RELATION, col.END_STOP, col.LOAD_UNIT, col.STOP_NAME, col.ROUTE_NAME)
PLACES = (col.STOP_LATITUDE, col.STOP_LONGITUDE)
_IS_PERCENTAGE = "load is a percentage"
_COLUMNS = {
    **dict.fromkeys(_TIMES, Column(None)),
    **dict.fromkeys(_OTHER_IDS, Column(read_ids)),
    **dict.fromkeys((*_NUMBERS, *_GTFS_RIDE_NUMBERS, "ride_seconds"), Column(read_numbers)),
    **dict.fromkeys((*WORDS, *col.DATE_PARTS), Column(read_text)),
    **dict.fromkeys(PLACES, Column(lambda cells: pd.to_numeric(read_text(cells), errors="coerce").astype(float))),
    **dict.fromkeys((col.SUMMED, *col.IMPUTED.values()), Column(read_flags)),
    col.TRIP_RELATION: Column(lambda cells: cells.map(Relationship.read)),
    _IS_PERCENTAGE: Column(is_percentage, header_of=col.LOAD),
    # These have other names in GTFS and GTFS-ride.
    col.TRIP: Column(read_ids, ("trip_id",)),
    col.STOP: Column(read_ids, ("to_stop_id",)),
    col.GTFS_SEQUENCE: Column(read_numbers, ("stop_sequence",)),
    col.TIME: Column(None, ("service_arrival_time",)),
    col.DEPARTURE: Column(None, ("service_departure_time",)),
    "boarding_1": Column(read_numbers, ("boardings",)),
    "alighting_1": Column(read_numbers, ("alightings",)),
}
VISITS = Schema(_COLUMNS, ((col.STOP,), (col.TIME, col.DEPARTURE), (col.TRIP, col.VEHICLE)))
UNTIMED_COUNTS = Schema(_COLUMNS, ((col.STOP,), (col.TRIP,), (col.DATE,), (*COUNT_COLUMNS, "current_load")))
"""Counts with no times, which GTFS-ride allows. They are of use only beside positions."""
RIDES = Schema(
    _COLUMNS, ((col.VEHICLE,), (col.ON_STOP,), (col.ON_TIME,), (col.OFF_STOP,), (col.OFF_TIME, "ride_seconds"))
)
TRIPS = Schema(_COLUMNS, ((col.TRIP,),))
PLANS = Schema(_COLUMNS, ((col.TRIP,), (col.TRIP_START,)))
_HINTS = {
    col.SEQUENCE: ("seq|orde[rm]",),
    col.STOP: ("stop(id|code|no|num)", "(station|parada|halte|arret)", "stop(?!.*(time|seq|order))", "segment|sid$"),
    col.TIME: ("(?<!sched)(?<!plan)arriv(?!.*(sched|plan))", "actual|endtime", "timestamp", "time|hora|zeit|heure"),
    col.TRIP: ("trip(?!.*(seq|start|type))", "journey|viagem|fahrt|course", "^run"),
    col.VEHICLE: ("vehic|veic|^vid$", "^bus(?!stop)|device|fleet"),
    col.DATE: ("date(?!time)|^dat[au]m?$|^day$",),
    col.ROUTE: ("route|^line|linha|^rid$",),
    col.DIRECTION: ("direction|sentido|^dir$",),
    col.LOAD: ("load|onboard|occupan",),
}
"""Regular expressions by which `guess_columns` recognises each column's header, the likeliest first."""


def describe_row(table: Table, row: int) -> str:
    """Say where a row is in its file."""
    return f"{table[col.SOURCE][row]} row {table[col.ROW][row]:.0f}"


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


@cache
def with_covariates(schema: Schema, covariates: tuple[str, ...]) -> Schema:
    """Add the user's own columns to a schema, as text."""
    return replace(schema, columns={**dict.fromkeys(covariates, Column(read_text)), **schema.columns})


def guess_columns(headers: Iterable[object], found: Mapping[str, int]) -> dict[str, str]:
    """Guess, for each of our main columns that was not found, the free header that sounds most like it."""
    free = {str(header): plain(header) for index, header in enumerate(headers) if index not in found.values()}
    guesses = {}
    for ours in [name for name in _HINTS if name not in found]:
        matches = (header for hint in _HINTS[ours] for header, text in free.items() if re.search(hint, text))
        if (header := next(matches, None)) is not None:
            guesses[ours] = header
            del free[header]
    return guesses


def link_columns(headers: Iterable[object], settings: DataSettings) -> dict[str, str]:
    """Return the user's column names, with "start time" and "end time" added if a table has a row for each link."""
    mapping = settings.columns
    found = VISITS.find(headers, mapping)
    if col.FROM_STOP not in found and "end" not in plain(mapping.get(col.TIME, "")):
        return mapping
    usual = {col.TIME: "endtime", col.LINK_START: "starttime"}
    free = {plain(header) for index, header in enumerate(headers) if index not in found.values()}
    return mapping | {ours: theirs for ours, theirs in usual.items() if theirs in free and ours not in found}


def read_rows(source: Source, schema: Schema, settings: DataSettings, faults: Faults) -> Table:
    """Parse a table of visits, trips or rides, and note where each row is from."""
    found = schema.find(source.table.columns, settings.columns)
    if col.DATE not in found and set(col.DATE_PARTS) <= found.keys():
        date = _date_of_parts(*(source.table.iloc[:, found[part]] for part in col.DATE_PARTS))
        source = source._replace(table=source.table.assign(**{col.DATE: date}))
    table = read_table(source, schema, settings, faults)
    index = source.table.index
    from_noon = col.TIME in found and plain(source.table.columns[found[col.TIME]]) == "servicearrivaltime"
    columns = {
        col.SOURCE: repeated(source.name, len(table)),
        col.ROW: index.to_numpy() if index.dtype.kind == "i" else np.arange(len(table)),
        **({col.FROM_NOON: np.ones(len(table), bool)} if from_noon else {}),
    }
    if col.LOAD in table and col.LOAD_UNIT not in table and table[_IS_PERCENTAGE].any():
        columns[col.LOAD_UNIT] = repeated(col.PERCENT, len(table))
    if "current_load" in table and all(np.isnan(table.numbers(name)).all() for name in COUNT_COLUMNS):
        columns |= {"load_count": table["current_load"], col.LOAD_UNIT: repeated(col.PERCENT, len(table))}
    if schema.needed is UNTIMED_COUNTS.needed:
        columns[col.TIME] = Stamps.of(table, col.TIME).column
    table = table.assign(columns).drop(_IS_PERCENTAGE, *col.DATE_PARTS)
    for name, flag in col.IMPUTED.items():
        if name in table and flag in table:
            faults.mark(Kind.IMPUTED, table[flag], partial(describe_row, table))
            table = table.assign({name: np.where(table[flag], np.nan, table[name].T).T})
    return table.drop(*col.IMPUTED.values())


def zone_of(source: Source, settings: DataSettings) -> clock.Zone:
    """Return the time zone that the type of a table's times names, if any."""
    found = VISITS.find(source.table.columns, settings.columns)
    dtypes = source.table.dtypes.tolist()
    zones = (getattr(dtypes[found[name]], "tz", None) for name in (*col.VISIT_TIMES, col.TRIP_START) if name in found)
    return None if col.OFFSET in found else next(filter(None, zones), None)


def other_columns(source: Source, settings: DataSettings) -> pd.DataFrame:
    """Return the columns that `read_visits` passes on as they were given."""
    found = VISITS.find(source.table.columns, settings.columns)
    kept = {*col.DATE_PARTS, *col.IMPUTED.values()}
    names = {index: name for name, index in found.items()}
    columns = {names.get(index, str(header)): column for index, (header, column) in enumerate(source.table.items())}
    is_parsed = _COLUMNS.keys() - kept
    others = {name: column.array for name, column in columns.items() if name.strip() and name not in is_parsed}
    return pd.DataFrame(others, pd.RangeIndex(len(source.table)))


def _date_of_parts(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    """Join year, month and day columns into one date, spelt so that it is not ambiguous. A month may be a name."""
    days, months, years = (Cells("", part, None, Faults()).map(id_key) for part in (day, month, year))
    numbered = all(text.isdigit() for text in set(months) - {""})
    is_year_first = numbered and all(len(text) != 2 for text in set(years))
    mark = "." if numbered else " "
    text = years + "-" + months + "-" + days if is_year_first else days + mark + months + mark + years
    return pd.Series(np.where(days == "", "", text), year.index, name="year, month and day")
