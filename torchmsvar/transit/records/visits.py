"""Reading any supported records into one table of stop visits."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records import rides
from torchmsvar.transit.records.normalise import Typed, missing_column, read_columns, to_visits
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells, as_text, id_key, tidy
from torchmsvar.transit.tables.dates import DAY, to_seconds
from torchmsvar.transit.tables.sources import Data, open_sources

LINE = [col.ROUTE, col.DIRECTION]
_IDS = (col.DATE, *col.VISIT_IDS)
_LISTED = 40


def load_visits(data: Data, settings: DataSettings, faults: Faults, own: Sequence[str] = ()) -> pd.DataFrame:
    """Stop visits of the chosen route, or of all, sorted along each run. Ids and dates are categorical.

    Rows that repeat a visit with other values are all kept, in their first order: which one counts
    depends on the moment of a forecast.
    """
    tables, trips, refusals, names = [], [], [], []
    for source in open_sources(data, settings, faults):
        found = col.match_columns(source.table.columns, settings.columns, own)
        are_rides = rides.ON_STOP in found and col.STOP not in found
        refusal = (
            missing_column(source, list(found), rides.NEEDED) if are_rides else missing_column(source, list(found))
        )
        if refusal is None:
            typed = read_columns(source, found, settings, faults)
            tables.append(
                to_visits(rides.rides_to_stops(typed, settings, faults) if are_rides else typed, settings, faults)
            )
            names.append(source.name)
        elif col.TRIP in found and not {col.STOP, col.TIME, *col.ORDERS} & set(found):
            trips.append(_trip_table(read_columns(source, found, settings, faults)))
            refusals.append((len(found), refusal))
        elif source.optional and len({*col.ORDERS, col.STOP, col.TIME, col.TRIP, col.DATE} & set(found)) < 4:
            faults.add(Kind.OTHER_FILE, 1, source.name)
            refusals.append((len(found), refusal))
        else:
            raise refusal
    if not tables:
        nothing = InputError(f"{name_of(data)} holds no table. Give CSV, TSV, Parquet or xlsx files of stop visits.")
        raise max(refusals, key=lambda each: each[0], default=(0, nothing))[1]

    visits = _concatenate(tables, names)
    for keys in ([col.DATE, col.TRIP], [col.TRIP]):
        if fitting := [table for table in trips if (col.DATE in table) == (col.DATE in keys)]:
            visits = _join_trips(visits, pd.concat(fitting), keys)
    visits = _in_service(choose_line(visits, settings.route, settings.direction, name_of(data)), faults)
    if len(tables) > 1 or trips:
        visits = visits.sort_values(
            [*(c for c in LINE if c in visits), col.DATE, col.TRIP, col.SEQUENCE], kind="stable"
        )
    return _without_repeats(visits, faults)


def name_of(data: Data) -> str:
    """What to call the input in a message."""
    items = data if isinstance(data, list | tuple) else [data]
    return "The table" if len(items) != 1 or isinstance(items[0], pd.DataFrame) else str(items[0])


def as_plain_text(visits: pd.DataFrame) -> pd.DataFrame:
    """The table for users: text in place of categories, and a fresh index."""
    text = {name: as_text(column) for name, column in visits.items() if isinstance(column.dtype, pd.CategoricalDtype)}
    return visits.assign(**text).reset_index(drop=True)


def choose_line(visits: pd.DataFrame, route: str | None, direction: str | None, name: str | None) -> pd.DataFrame:
    """The rows of a route and direction, where the table says which is which. With a `name`, none is an error."""
    chosen = np.ones(len(visits), bool)
    for column, wanted in zip(LINE, (route, direction), strict=True):
        if wanted is not None and column in visits:
            ids = visits[column].array
            known = list(ids.categories)
            same = [each == wanted if wanted in known else id_key(each) == id_key(wanted) for each in known]
            chosen &= np.array([*same, not known])[ids.codes]
    if name and len(visits) and not chosen.any():
        raise InputError(f"{name} has no route {line_name(route, direction)}. It has {_list_lines(visits)}.")
    return visits if chosen.all() else visits[chosen]


def split_lines(visits: pd.DataFrame) -> dict[tuple[str | None, str | None], np.ndarray]:
    """The row positions of each route and direction."""
    ids = [visits[c].array if c in visits else pd.Categorical([None]).take(np.zeros(len(visits), int)) for c in LINE]
    pair = (ids[0].codes.astype(np.int64) + 1) * (len(ids[1].categories) + 1) + ids[1].codes + 1
    order = np.argsort(pair, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(pair[order])) + 1) if len(visits) else []
    return {(tidy(ids[0][rows[0]]) or None, tidy(ids[1][rows[0]]) or None): rows for rows in groups}


def only_line(visits: pd.DataFrame, name: str) -> tuple[str | None, str | None]:
    """The table's route and direction, which must be one of each. Rows that name none go along."""
    named = [list(visits[column].dropna().unique()) if column in visits else [] for column in LINE]
    if any(len(values) > 1 for values in named):
        raise InputError(f"{name} has several routes. Choose one with --route and --direction: {_list_lines(visits)}.")
    return next(iter(named[0]), None), next(iter(named[1]), None)


def line_name(route: str | None, direction: str | None) -> str:
    """A route and direction in words."""
    return " ".join(filter(None, [route, direction and f"direction {direction}"])) or "(unnamed)"


def describe_visit(visits: pd.DataFrame, row: int) -> str:
    """Which visit a row is."""
    return ", ".join(
        f"{label}{visits[c].iloc[row]}" for label, c in (("", col.DATE), ("trip ", col.TRIP), ("stop ", col.STOP))
    )


def _list_lines(visits: pd.DataFrame) -> str:
    lines = [line_name(*line) for line in split_lines(visits)]
    more = f"; and {len(lines) - _LISTED} more, which `torchmsvar inspect` lists" if len(lines) > _LISTED else ""
    return "; ".join(lines[:_LISTED]) + more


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
        spelling = _one_spelling([table[column].cat.categories for table in tables if column in table])
        shared = pd.Index(sorted(set(spelling.values())), dtype="str")
        for table in tables if spelling else []:
            ids = table[column].array if column in table else pd.Categorical([None] * len(table))
            codes = np.append(shared.get_indexer(pd.Index([spelling[name] for name in ids.categories])), -1)
            table[column] = pd.Categorical.from_codes(codes[ids.codes], shared)
    for table in tables:
        for column, dtype in table.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype) and column not in _IDS:
                table[column] = as_text(table[column])
    return pd.concat(tables)


def _one_spelling(groups: Sequence[Iterable[str]]) -> dict[str, str]:
    """Each id's longest spelling. Spellings that one file uses side by side are different ids."""
    longest = {id_key(name): name for name in sorted(set(itertools.chain(*groups)), key=len)}
    for group in groups:
        keys = pd.Index([id_key(name) for name in group])
        for key in keys[keys.duplicated()]:
            longest.pop(key, None)
    return {name: longest.get(id_key(name), name) for name in itertools.chain(*groups)}


def _trip_table(typed: Typed) -> pd.DataFrame:
    """TIDES trips_performed, GTFS trips, or the user's own columns per run."""
    dates = {col.DATE: clock.date_text(typed.stamps[col.DATE].wall // DAY)} if col.DATE in typed.stamps else {}
    return pd.DataFrame(dates | typed.ids | typed.others)


def _join_trips(visits: pd.DataFrame, trips: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    def index(table: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(
            [table[key].astype("category").map(id_key, na_action="ignore") for key in keys]
        )

    trips = trips.dropna(subset=keys)
    trips = trips[~index(trips).duplicated(keep="last")]
    row = index(trips).get_indexer(index(visits))
    added = {
        name: trips[name].astype("category").array.take(row, allow_fill=True)
        for name in trips
        if name not in visits or visits[name].isna().all()
    }
    return visits.assign(**{str(name): values for name, values in added.items()})


def _in_service(visits: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    if "trip_type" not in visits:
        return visits
    kinds = Cells.of("The table", visits["trip_type"])
    other = np.array([col.plain(kind) not in ("", "inservice") for kind in kinds.distinct])[kinds.codes]
    faults.mark(Kind.NOT_IN_SERVICE, other, lambda row: describe_visit(visits, row))
    return visits[~other]


def _without_repeats(visits: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    sequence = visits[col.SEQUENCE].to_numpy()
    if not (np.diff(sequence) == 0).any():
        return visits
    compared = [column for column in (*_IDS, col.SEQUENCE, col.TIME, col.LOAD) if column in visits]
    repeated = visits.duplicated(compared, keep="last").to_numpy()
    faults.mark(Kind.REPEATED, repeated, lambda row: describe_visit(visits, row))
    return visits[~repeated]
