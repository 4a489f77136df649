"""Turning the stream of positions into stored runs."""

import threading

import pandas as pd

from torchmsvar.service.intake import Intake
from torchmsvar.service.store import Entry, Row, Store
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.matching import match
from torchmsvar.transit.positions.recent import RecentPings
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import to_seconds
from torchmsvar.transit.tables.writing import records

WINDOW_SECONDS = 3.5 * 3600
_SETTLED_SECONDS = WINDOW_SECONDS - 1800  # A run that began longer ago is no longer revised.
_REPLAYED_AT_ONCE = 100_000


class Tracker:
    """Matches the last hours of pings again, and replaces the stored runs that have changed."""

    def __init__(self, gtfs: Gtfs, intake: Intake, store: Store, now: float) -> None:
        self._gtfs, self._intake, self._store, self._lock = gtfs, intake, store, threading.Lock()
        self._pings, self._waiting = RecentPings(gtfs, intake.settings, WINDOW_SECONDS), list[Row]()
        for entry in store.entries("ping", now - WINDOW_SECONDS):
            self._waiting += entry.rows
            if len(self._waiting) > _REPLAYED_AT_ONCE:
                self._pings.take(self._waiting)
                self._waiting = []

    @property
    def has_news(self) -> bool:
        """Whether pings have come since the last `update`."""
        return bool(self._waiting)

    def add(self, rows: list[Row]) -> None:
        """Take pings that have been stored."""
        with self._lock:
            self._waiting += rows

    def update(self, now: float) -> set[str]:
        """Gives the routes whose runs have changed."""
        with self._lock:
            rows, self._waiting = self._waiting, []
        self._pings.take(rows)
        if self._pings.table is None:
            return set()
        pings, since = self._pings.table[self._pings.table["time"] <= now], now - _SETTLED_SECONDS
        visits = match(pings, self._gtfs, self._intake.settings, Faults(), sightings=True).visits
        found = [entry for entry in self._as_entries(visits) if entry.time >= since]
        old, new = (
            {repr(entry[:-1]) + repr([sorted(row.items()) for row in entry.rows]): entry for entry in entries}
            for entries in (self._store.entries("run", since), found)
        )
        added, gone = [new[name] for name in new.keys() - old.keys()], [old[name] for name in old.keys() - new.keys()]
        self._store.add(sorted(added, key=lambda entry: entry[:-1]), without=gone)
        return {entry.route for entry in added + gone}

    def _as_entries(self, visits: pd.DataFrame) -> list[Entry]:
        entries, seconds = dict[int, Entry](), to_seconds(visits[col.TIME]).tolist()
        for row, time in zip(records(visits), seconds, strict=True):
            if (run := row.pop("run")) not in entries:
                route = self._intake.key_of(row[col.ROUTE], row[col.DIRECTION] or None)
                entries[run] = Entry("run", route, row[col.DATE], row[col.TRIP], row[col.VEHICLE], time, [])
            entries[run].rows.append({name: value for name, value in row.items() if value is not None})
        return list(entries.values())
