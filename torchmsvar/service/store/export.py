"""A store's stop visits and positions, as tables that `fit` reads. They may be larger than memory."""

import datetime
import json
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import chain, islice
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.settings import DataSettings
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key, tidy
from torchmsvar.io.spill import Spill
from torchmsvar.io.writing import with_iso_times
from torchmsvar.matching.archive import MARGIN_SECONDS, Archive
from torchmsvar.matching.pings import as_positions
from torchmsvar.matching.stop_visits import timed_calls, visits_table
from torchmsvar.service.store.editions import Edition, editions_of, pings_under, with_gone_trips_as_extra
from torchmsvar.service.store.reading import Contents, Entry, Row
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.reader import Reader
from torchmsvar.visits.schema import VISITS

_LEADING = [col.DATE, col.TRIP, col.SEQUENCE, col.STOP, col.TIME, col.ROUTE, col.DIRECTION]
_OF_TIMETABLE = [
    *(col.STOP_NAME, col.STOP_LATITUDE, col.STOP_LONGITUDE, col.ROUTE_NAME, col.TIMEPOINT),
    *(col.SCHEDULED, col.SCHEDULED_DEPARTURE, col.TRIP_START, col.GTFS_TRIP, col.BLOCK),
]
_DISUSED = {"sighting_time", "link_covered"}  # The runs of version 1 have them.
_ROWS_AT_ONCE = 50_000
_RUNS_AT_ONCE = 2_000


def start_of(date: str, settings: DataSettings) -> float:
    """Return the time at which a service day starts, in POSIX seconds."""
    midnight = datetime.datetime.fromisoformat(date).replace(tzinfo=ZoneInfo(settings.timezone or "UTC"))
    return (midnight + datetime.timedelta(hours=settings.day_start_hour)).timestamp()


class Positions:
    """A store's pings as a table in parts, with the trip ids of the last of `editions`, by default the newest."""

    def __init__(self, contents: Contents, editions: list[Edition] | None = None) -> None:
        self._contents = contents
        self._editions = editions or editions_of(contents)
        if not len(self):
            raise InputError(f"{contents.folder} holds no positions. Leave out --positions, for its stop visits.")

    def __len__(self) -> int:
        return self._contents.count_pings()

    def parts(self) -> Iterator[pd.DataFrame]:
        """Yield the pings, about in order of time. If no timetable is left, the trip ids are as they were sent."""
        zone = ZoneInfo(self._contents.settings().timezone or "UTC")
        tables = self._contents.pings()
        if self._editions:
            gtfs = Timetable(self._editions[-1].path)
            zone, tables = gtfs.zone, pings_under(self._contents, self._editions, gtfs)
        is_empty = True
        for table in map(with_gone_trips_as_extra, tables):
            is_empty = False
            for start in range(0, len(table), 4 * _ROWS_AT_ONCE):
                yield as_positions(table.iloc[start : start + 4 * _ROWS_AT_ONCE], zone)
        if is_empty:
            damage = "; ".join(self._contents.damage.lines()) or "They are all earlier"
            raise InputError(f"{self._contents.folder} has no positions to give. {damage}.")


class StoredVisits:
    """A store's stop visits as a table in parts. Cells are text, since clients may mix text and numbers in a column."""

    def __init__(self, contents: Contents) -> None:
        self.faults = Faults()
        self._contents = contents
        self._settings = contents.settings()
        self._editions = editions_of(contents)
        self._gtfs = lru_cache(maxsize=1)(Timetable)
        self._spill = Spill()
        self._columns: set[str] = set()
        self._rows = 0
        self._spellings: dict[tuple[str, str], str] = {}
        self._headers: dict[tuple[str, ...], list[tuple[str, str]]] = {}

    def __len__(self) -> int:
        return self._rows

    def add_found(self) -> None:
        """Add the stop visits that map matching finds in the pings, each run under the edition then in use."""
        found_again: set[tuple[str, str]] = set()
        stored = Counter({(each.date, each.trip): len(each.rows) for each in self._contents.entries("run")})
        for edition in self._editions:
            for visits in self._found(edition):
                # Version 1 stored runs beside their last day's pings. Whichever has more of a run stands for it.
                keys = list(zip(visits[col.DATE], visits[col.TRIP], strict=True)) if stored else []
                fuller = {key for key, count in Counter(keys).items() if count > stored[key]}
                found_again |= fuller & stored.keys()
                self._add(visits[[key in fuller for key in keys]] if stored else visits)
        runs = (each for each in self._contents.entries("run") if (each.date, each.trip) not in found_again)
        rows = ({name: row[name] for name in row.keys() - _DISUSED} for each in runs for row in each.rows)
        while batch := list(islice(rows, _ROWS_AT_ONCE)):
            self._add(pd.DataFrame(batch, dtype=object))

    def add_sent(self, since: str = "") -> None:
        """Add the visits that clients sent, from a service date on, with what their trips and the timetable add."""
        trip_days = {date: (first, last + 1) for date, first, last, _ in self._contents.days("trip")}
        for date, first, last, _ in self._contents.days("visit"):
            if date < since:
                continue
            sent_trips = self._contents.entries("trip", *trip_days.get(date, (0, 0)))
            trips = {id_key(each.trip): self._of_trip(each.rows[0]) for each in sent_trips if each.date == date}
            entries = (each for each in self._contents.entries("visit", first, last + 1) if each.date == date)
            while batch := list(islice(entries, _ROWS_AT_ONCE)):
                table = pd.DataFrame([self._visit(each, trips) for each in batch], dtype=object)
                self._add(self._with_timetable(table, batch[-1].time))

    def parts(self) -> Iterator[pd.DataFrame]:
        """Yield the visits that were added, in tables that all have the same columns."""
        columns = [*_LEADING, *sorted(self._columns.difference(_LEADING))]
        spilled = (self._spill[number] for number in range(len(self._spill)))
        for table in spilled if self._rows else [pd.DataFrame()]:
            cells = {name: np.full(len(table), None) for name in columns}
            cells |= {name: np.array([*ids.cat.categories, None])[ids.cat.codes] for name, ids in table.items()}
            # A fit that is told the client's names reads those alone.
            cells |= {theirs: cells[ours] for ours, theirs in self._renamed if ours in cells}
            yield pd.DataFrame(cells, dtype=object)

    @cached_property
    def _renamed(self) -> list[tuple[str, str]]:
        mapping = self._settings.columns
        return [(ours, theirs) for ours, theirs in mapping.items() if theirs in self._columns.difference(mapping)]

    def _add(self, table: pd.DataFrame) -> None:
        self._spill.append(pd.DataFrame({name: _as_text(column) for name, column in with_iso_times(table).items()}))
        self._columns.update(table.columns)
        self._rows += len(table)

    def _found(self, edition: Edition) -> Iterator[pd.DataFrame]:
        stated = self._contents.pings(edition.since - MARGIN_SECONDS, edition.until + MARGIN_SECONDS)
        if (first := next(stated, None)) is None:
            return
        gtfs = self._gtfs(edition.path)
        archive = Archive(gtfs, self._settings.day_start_hour, "The store")
        for table in chain([first], stated):
            archive.add(table)
        for span in archive.spans(None, np.inf, None, self.faults):
            runs = [run for run in span.runs if timed_calls(run) and edition.since <= run.journey.began < edition.until]
            for start in range(0, len(runs), _RUNS_AT_ONCE):
                yield visits_table(runs[start : start + _RUNS_AT_ONCE], span.tracker.timetable)

    def _visit(self, entry: Entry, trips: dict[str, Row]) -> Row:
        """Return a visit's row as it was sent, plus our column names and the route that it was filed under."""
        row = self._with_our_names(entry.rows[0])
        row |= {name: cell for name, cell in trips.get(id_key(entry.trip), {}).items() if not tidy(row.get(name))}
        for column, filed in zip((col.ROUTE, col.DIRECTION), _route_and_direction(entry.route), strict=True):
            stated = tidy(row.get(column))
            if filed:
                row[column] = self._spellings.setdefault((column, filed), stated if id_key(stated) == filed else filed)
        return row if tidy(row.get(col.DATE)) else row | {col.DATE: entry.date}

    def _of_trip(self, row: Row) -> Row:
        cells = self._with_our_names(row)
        return {col.TRIP_RELATION if name == col.RELATION else name: cell for name, cell in cells.items()}

    def _with_our_names(self, row: Row) -> Row:
        if (headers := tuple(row)) not in self._headers:
            found = VISITS.find(headers, self._settings.columns)
            self._headers[headers] = [(ours, headers[index]) for ours, index in found.items()]
        return row | {ours: row[theirs] for ours, theirs in self._headers[headers]}

    def _with_timetable(self, table: pd.DataFrame, time: float) -> pd.DataFrame:
        """Fill a table's blanks with the stops' names and the scheduled times, where a timetable has them."""
        for edition in [each for each in self._editions if each.since <= time < each.until]:
            with suppress(InputError):
                reader = Reader(self._settings.with_our_names, (), self._gtfs(edition.path))
                ours = table[table.columns.intersection(list(VISITS.columns))].assign(row=table.index)
                records = reader.read(ours, Faults(), keep="all")
                history = TripHistory.of(records, reader, Faults())
                known = history.to_frame(Faults(), records.other_columns).set_index("row")
                known = with_iso_times(known.loc[~known.index.duplicated(), known.columns.intersection(_OF_TIMETABLE)])
                return table.combine_first(known.astype(object).reindex(table.index))
        return table


@lru_cache(maxsize=4096)
def _route_and_direction(route: str) -> list[str]:
    return json.loads(route)


def _as_text(column: pd.Series) -> pd.Categorical:
    codes, distinct = pd.factorize(column)
    text = [(tidy(cell).removesuffix(".0") if isinstance(cell, float) else tidy(cell)) or None for cell in distinct]
    return pd.Categorical(np.array([*text, None], object)).take(codes)
