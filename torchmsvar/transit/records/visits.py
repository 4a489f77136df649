"""Reading any supported records into one table of stop visits."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records import rides
from torchmsvar.transit.records.lines import LINE, choose_line, describe_visit
from torchmsvar.transit.records.normalise import to_visits, with_keys
from torchmsvar.transit.records.typed import NEEDED, Typed, missing_column, read_columns
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import as_text, id_key, is_word, names_of
from torchmsvar.transit.tables.dates import day_of, to_seconds
from torchmsvar.transit.tables.sources import Data, open_sources

IN_SERVICE, CANCELLED = ("", "inservice"), ("canceled", "cancelled", "deleted")
"""The trip types and schedule relationships that mean so, as `col.plain` spells them."""

_IDS = (col.DATE, *col.VISIT_IDS)
_OF_OTHER_TABLES = {"eventtimestamp", "locationpingid", "passengereventid", "transactionid", "timeperiodstart"}
"""Headers that mark the TIDES tables of events, which name trips and stops too."""


def load_visits(
    data: Data, settings: DataSettings, faults: Faults, own: Sequence[str] = (), name: str = ""
) -> pd.DataFrame:
    """Stop visits of the chosen route, or of all, sorted along each run. Ids and dates are categorical.

    Rows that repeat a visit with other values are all kept, in their first order: which one counts
    depends on the moment of a forecast.
    """
    tables = []
    trips = []
    names = []
    for table in read_tables(data, settings, faults, own, name):
        if isinstance(table, Typed):
            tables.append(to_visits(table, settings, faults))
            names.append(table.name)
        else:
            trips.append(table)
    visits = _concatenate(tables, names)
    for keys in ([col.DATE, col.TRIP], [col.TRIP]):
        if fitting := [table for table in trips if (col.DATE in table) == (col.DATE in keys)]:
            visits = _join_trips(visits, pd.concat(fitting), keys)
    visits = _in_service(choose_line(visits, settings.route, settings.direction, name_of(data)), faults, settings.mend)
    if len(tables) > 1 or trips:
        visits = visits.sort_values(
            [*(c for c in LINE if c in visits), col.DATE, col.TRIP, col.SEQUENCE], kind="stable"
        )
    return without_repeats(visits, faults)


def read_tables(
    data: Data, settings: DataSettings, faults: Faults, own: Sequence[str] = (), name: str = ""
) -> Iterator[Typed | pd.DataFrame]:
    """Each table of stop visits with its cells read, and each table of trips. There must be one of the first kind."""
    refusals = []
    has_visits = False
    for source in open_sources(data, settings, faults):
        found = col.match_columns(source.table.columns, settings.columns, own)
        are_rides = rides.ON_STOP in found and col.STOP not in found
        refusal = missing_column(source, found, rides.NEEDED if are_rides else NEEDED)
        if refusal is None:
            for ours in settings.columns.keys() - {*found, *col.OF_PINGS}:
                faults.add(Kind.ABSENT_COLUMN, 1, f"'{settings.columns[ours]}' in {source.name}")
            typed = read_columns(source, found, settings, faults)
            has_visits = True
            yield with_keys(rides.rides_to_stops(typed, settings, faults) if are_rides else typed, faults)
        elif _OF_OTHER_TABLES & set(map(col.plain, source.table.columns)):
            faults.add(Kind.OTHER_FILE, 1, source.name)
            refusals.append((0, refusal))
        elif col.TRIP in found and not {col.STOP, col.TIME, *col.ORDERS} & set(found):
            refusals.append((len(found), refusal))
            yield trip_table(read_columns(source, found, settings, faults))
        elif source.optional and len({*col.ORDERS, col.STOP, col.TIME, col.TRIP, col.DATE} & set(found)) < 4:
            faults.add(Kind.OTHER_FILE, 1, source.name)
            refusals.append((len(found), refusal))
        else:
            raise refusal
    if not has_visits:
        nothing = InputError(
            f"{name or name_of(data)} holds no table. Give CSV, TSV, Parquet or xlsx files of stop visits."
        )
        raise max(refusals, key=lambda each: each[0], default=(0, nothing))[1]


def name_of(data: Data) -> str:
    """What to call the input in a message."""
    items = data if isinstance(data, list | tuple) else [data]
    return "The table" if len(items) != 1 or isinstance(items[0], pd.DataFrame) else str(items[0])


def as_plain_text(visits: pd.DataFrame) -> pd.DataFrame:
    """The table for users: text in place of categories, and a fresh index."""
    text = {name: as_text(column) for name, column in visits.items() if isinstance(column.dtype, pd.CategoricalDtype)}
    return visits.assign(**text).reset_index(drop=True)


def _concatenate(tables: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """Join tables that may spell an id differently, or lie on both sides of a clock change."""
    filled = [(table, name) for table, name in zip(tables, names, strict=True) if len(table)]
    if len(filled) <= 1:
        return filled[0][0] if filled else tables[0]
    zones = {name: table[col.TIME].dt.tz for table, name in filled}
    tables = [table for table, _ in filled]
    if len({zone is None for zone in zones.values()}) > 1:
        naive = next(name for name, zone in zones.items() if zone is None)
        raise InputError(f"{naive} has no UTC offsets, while other files do. Give the agency's zone with --timezone.")
    for table in tables if len({str(zone) for zone in zones.values()}) > 1 else []:
        if col.OFFSET not in table:
            table[col.OFFSET] = to_seconds(table[col.TIME].dt.tz_localize(None)) - to_seconds(table[col.TIME])
        for column in set(col.TIMES) & set(table):
            table[column] = table[column].dt.tz_convert(next(iter(zones.values())))
    for column in _IDS:
        spelling = one_spelling([names_of(table[column].array) for table in tables if column in table])
        shared = pd.Index(sorted(set(spelling.values())), dtype="str")
        for table in tables if spelling else []:
            ids = table[column].array if column in table else pd.Categorical([None] * len(table))
            codes = np.append(shared.get_indexer(pd.Index([spelling[name] for name in names_of(ids)])), -1)
            table[column] = pd.Categorical.from_codes(codes[ids.codes], shared)
    for table in tables:
        for column, dtype in table.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype) and column not in _IDS:
                table[column] = as_text(table[column])
    return pd.concat(tables)


def one_spelling(groups: Sequence[Iterable[str]]) -> dict[str, str]:
    """Each id's longest spelling. Spellings that one file uses side by side are different ids."""
    longest = {id_key(name): name for name in sorted(set(itertools.chain(*groups)), key=len)}
    for group in groups:
        keys = pd.Index([id_key(name) for name in group])
        for key in keys[keys.duplicated()]:
            longest.pop(key, None)
    return {name: longest.get(id_key(name), name) for name in itertools.chain(*groups)}


def trip_table(typed: Typed) -> pd.DataFrame:
    """TIDES trips_performed, GTFS trips, or the user's own columns per run."""
    dates = {col.DATE: clock.date_text(day_of(typed.stamps[col.DATE].wall))} if col.DATE in typed.stamps else {}
    others = typed.others | ({col.TRIP_RELATION: typed.others[col.RELATION]} if col.RELATION in typed.others else {})
    if col.TRIP_START in typed.stamps:
        days = day_of(typed.stamps[col.DATE].wall) if dates else np.full(len(typed.rows), np.nan)
        start, each = typed.stamps[col.TRIP_START], np.arange(len(typed.rows))
        seconds = clock.place(clock.date_clock_times(start, days, each, typed.zone, False), typed.zone, each).seconds
        zone = typed.zone or (None if np.isnan(start.offset).all() else clock.fixed_zone(np.nanmin(start.offset)))
        others[col.TRIP_START] = clock.from_seconds(seconds, zone).array
    return pd.DataFrame(dates | typed.ids | others)


def _join_trips(visits: pd.DataFrame, trips: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    def index(table: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(
            [table[key].astype("category").map(id_key, na_action="ignore") for key in keys]
        )

    trips = trips.dropna(subset=keys)
    trips = trips[~index(trips).duplicated(keep="last")]
    row = index(trips).get_indexer(index(visits))
    added = {
        name: (trips[name] if trips[name].dtype.kind == "M" else trips[name].astype("category")).array.take(
            row, allow_fill=True
        )
        for name in trips
        if name not in visits or visits[name].isna().all()
    }
    return visits.assign(**{str(name): values for name, values in added.items()})


def _in_service(visits: pd.DataFrame, faults: Faults, mend: bool) -> pd.DataFrame:
    """Without the rows of trips that carry no passengers, or were cancelled."""
    dropped = {Kind.NOT_IN_SERVICE: ~is_word(visits[col.TRIP_TYPE], *IN_SERVICE)} if col.TRIP_TYPE in visits else {}
    if mend and (said := [name for name in (col.RELATION, col.TRIP_RELATION) if name in visits]):
        dropped[Kind.CANCELED] = np.any([is_word(visits[name], *CANCELLED) for name in said], axis=0)
    for kind, rows in dropped.items():
        faults.mark(kind, rows, lambda row: describe_visit(visits, row))
    return visits[~np.any(list(dropped.values()), axis=0)] if any(rows.any() for rows in dropped.values()) else visits


def without_repeats(visits: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """Sorted visits, less those that a later row says again."""
    tied = np.flatnonzero(np.diff(visits[col.SEQUENCE].to_numpy()) == 0)
    if not len(tied):
        return visits
    compared = [column for column in (*_IDS, col.SEQUENCE, col.TIME, col.LOAD) if column in visits]
    rows = np.union1d(tied, tied + 1)
    repeated = np.zeros(len(visits), bool)
    repeated[rows] = visits[compared].iloc[rows].duplicated(keep="last")
    faults.mark(Kind.REPEATED, repeated, lambda row: describe_visit(visits, row))
    return visits[~repeated]
