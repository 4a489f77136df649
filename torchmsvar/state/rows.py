"""Reading rows, once. Nothing here depends on what came before, so any thread may do it."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.state.cells import ReadRows
from torchmsvar.state.notices import Notice, notices_of, read_plans
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.positions.intake import Feeds
from torchmsvar.transit.positions.pings import join_pings, on_map, ping_columns, read_pings, stated_pings
from torchmsvar.transit.records.timetable import known_stops
from torchmsvar.transit.records.typed import Typed
from torchmsvar.transit.records.visits import name_of, one_spelling, read_tables
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import names_of
from torchmsvar.transit.tables.dates import day_of
from torchmsvar.transit.tables.sources import Data, Source
from torchmsvar.transit.timetable.gtfs import Gtfs

Event = Mapping[str, Any]

_FATAL = {Kind.NO_KEY.value[0], Kind.UNREADABLE.value[0]}


@dataclass(frozen=True)
class Rows:
    """Rows of any kind that have been read, and that `State.add` takes."""

    name: str
    visits: ReadRows | None = None
    zone: clock.Zone = None
    """The zone that the settings, or the type of the visits' times, name."""
    has_offsets: frozenset[bool] = frozenset()
    """Whether the visits' times have a UTC offset, or have none, or both."""
    notices: list[Notice] = field(default_factory=list)
    pings: pd.DataFrame | None = None

    @property
    def days(self) -> list[float]:
        """The days that they are of, counted from 1970."""
        of_visits = np.empty(0) if self.visits is None else self.visits.days
        of_pings = np.empty(0) if self.pings is None else day_of(self.pings["time"].to_numpy())
        days = np.concatenate([of_visits, of_pings])
        return np.unique(days[~np.isnan(days)]).tolist()


class Reader:
    """Reads the rows of any route, by one set of data settings."""

    def __init__(self, settings: DataSettings, own: Sequence[str], gtfs: Gtfs | None) -> None:
        zone = settings.timezone or (gtfs.zone.key if gtfs else None)
        self.settings = settings.model_copy(update={"route": None, "direction": None, "timezone": zone})
        self.own = tuple(own)
        self.gtfs = gtfs
        self._renamed = self.settings.with_our_names

    def records(self, data: Data | Feeds, faults: Faults) -> Rows:
        """Files or tables of stop visits and trips or, with their timetable, of positions."""
        name = name_of(data)
        if not isinstance(data, Feeds):
            return self._visits(data, self.settings, faults, name)
        if (pings := data.pings(self.settings, faults)) is not None:
            return Rows(name, pings=pings)
        rows = self._visits(data.sources, self.settings, faults, name)
        assert rows.visits is not None
        known_stops(pd.Categorical(rows.visits.text(col.STOP)), data.gtfs, name)
        return rows

    def plans(self, planned: Mapping[str, clock.Moment] | Data | None, faults: Faults) -> Rows:
        """Planned departures, by trip or in a table."""
        return Rows(name_of(planned), notices=read_plans(planned, self.settings, self.own, faults))

    def visit_events(self, events: Sequence[Event], name: str) -> Rows:
        """Stop visits, each of which may name its columns in its own way. One that cannot be read is refused."""
        table = self._table(events, lambda headers: col.match_columns(headers, self.settings.columns, self.own))
        if col.STOP in table and not {col.TIME, col.DEPARTURE} & set(table.columns):
            table[col.TIME] = None
        faults = Faults()
        rows = self._visits([Source(name, table)], self._renamed, faults, name)
        _refuse_fatal(faults)
        return rows

    def trip_events(self, events: Sequence[Event], name: str) -> Rows:
        """Rows of TIDES trips_performed, likewise."""
        table = self._table(events, lambda headers: col.match_columns(headers, self.settings.columns, self.own))
        faults = Faults()
        notices = read_plans([Source(name, table)], self._renamed, self.own, faults)
        _refuse_fatal(faults)
        return Rows(name, notices=notices)

    def ping_events(self, events: Sequence[Event] | pd.DataFrame | bytes, name: str) -> Rows:
        """Positions, as events, as a table or as a GTFS-realtime message."""
        if self.gtfs is None:
            raise InputError("Positions need a timetable. Make the forecaster with model.live(gtfs=...).")
        if not isinstance(events, bytes | pd.DataFrame):
            return Rows(name, pings=on_map(self.stated_pings(events, name), self.gtfs))
        source = Source(name, pd.DataFrame(), message=events) if isinstance(events, bytes) else Source(name, events)
        return Rows(name, pings=join_pings(list(read_pings([source], self.gtfs, self.settings, Faults(), name))))

    def stated_pings(self, events: Sequence[Event], name: str) -> pd.DataFrame:
        """Positions as events, before they are put on any timetable's map."""
        table = self._table(events, lambda headers: ping_columns(headers, self.settings.columns))
        zone = self.gtfs.zone if self.gtfs else datetime.UTC
        return stated_pings(Source(name, table), zone, self._renamed, Faults())

    def _visits(self, data: Data, settings: DataSettings, faults: Faults, name: str) -> Rows:
        tables = list(read_tables(data, settings, faults, self.own, name))
        typed = [table for table in tables if isinstance(table, Typed)]
        trips = [table for table in tables if isinstance(table, pd.DataFrame)]
        spellings = {
            column: one_spelling([names_of(each.ids[column]) for each in typed if column in each.ids])
            for column in (col.VISIT_IDS if len(typed) > 1 else ())
        }
        stamps = [each.visit_stamps for each in typed]
        offsets = np.concatenate([each.offset[~np.isnan(each.wall)] for each in stamps])
        return Rows(
            name=name,
            visits=ReadRows.join([ReadRows.of(each, self.own, spellings) for each in typed]),
            zone=next((each.zone for each in typed if each.zone), None),
            has_offsets=frozenset(np.unique(~np.isnan(offsets)).tolist()),
            notices=[notice for table in trips for notice in notices_of(table, self.own, is_plan=False)],
        )

    @staticmethod
    def _table(events: Iterable[Event], find_columns: Any) -> pd.DataFrame:
        """Events under our column names."""
        names: dict[tuple[str, ...], list[tuple[str, str]]] = {}
        rows = []
        for event in events:
            if (headers := tuple(event)) not in names:
                names[headers] = [(ours, headers[index]) for ours, index in find_columns(headers).items()]
            rows.append({ours: event[theirs] for ours, theirs in names[headers]})
        columns = list(dict.fromkeys(ours for found in names.values() for ours, _ in found))
        cells = np.fromiter((row.get(name) for row in rows for name in columns), object, len(rows) * len(columns))
        return pd.DataFrame(cells.reshape(len(rows), len(columns)), columns=pd.Index(columns, object), dtype=object)


def _refuse_fatal(faults: Faults) -> None:
    for fault in faults:
        if fault.kind in _FATAL:
            cell = fault.example.partition(", ")[2] or "give all three"
            raise InputError(f"It is one of the {fault.kind}: {cell}.")
