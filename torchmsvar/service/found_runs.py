"""Storing the runs that are found in positions, which are kept for longer than their pings, for the next fit."""

from collections.abc import Iterable

from torchmsvar.service.models import route_key
from torchmsvar.service.store import Entry, Store
from torchmsvar.transit.positions.export import timed_calls, visits_table
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.tracker import Tracker
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import to_seconds
from torchmsvar.transit.tables.writing import records

_REVISED_SECONDS = 20 * 3600.0  # An older run may have lost its first pings, and stays as it was stored.
_REVISED_AT_START_SECONDS = 3 * 3600.0  # A restart may bring a new timetable, which must not rewrite yesterday.


class FoundRuns:
    """Keeps the store's runs the same as the tracker's."""

    def __init__(self, tracker: Tracker, store: Store) -> None:
        self._tracker = tracker
        self._store = store
        self._changed: set[str] = set()
        self._stored: dict[str, dict[Run, bytes]] = {}
        self._settled = store.newest("run") - _REVISED_AT_START_SECONDS
        self._from_before: list[bytes] | None = [entry.name for entry in store.entries("run", self._settled)]

    def note(self, routes: Iterable[str]) -> None:
        """Take the routes whose runs have changed."""
        self._changed.update(routes)

    def save(self, now: float) -> None:
        """Replace the stored runs that have changed, or raise `StoreError` and leave that for the next time."""
        if not self._changed:
            return
        oldest = now - _REVISED_SECONDS
        runs = {route: self._tracker.runs[route] for route in self._changed}
        stored = {route: dict(self._stored.get(route, {})) for route in runs}
        gone = list(self._from_before or ())
        for route, own in stored.items():
            for run in own.keys() - set(runs[route]):
                name = own.pop(run)
                gone += [name] * (run.journey.began >= oldest)
        new = [
            run
            for route, own in runs.items()
            for run in own
            if run not in stored[route] and run.journey.began >= oldest
        ]
        entries = self._entries(new)
        for run, entry in entries.items():
            stored[run.journey.pattern.route][run] = entry.name
        is_first = self._from_before is not None
        self._store.add([entry for entry in entries.values() if not is_first or entry.time >= self._settled], gone)
        self._stored |= stored
        self._changed = set()
        self._from_before = None

    def _entries(self, runs: list[Run]) -> dict[Run, Entry]:
        named = {(*run.journey.pattern.line, run.date, run.name): run for run in runs if len(timed_calls(run))}
        if not named:
            return {}
        visits = visits_table(list(named.values()), self._tracker.schedule)
        entries = dict[Run, Entry]()
        for row, time in zip(records(visits), to_seconds(visits[col.TIME]).tolist(), strict=True):
            line = row[col.ROUTE], row[col.DIRECTION] or ""
            run = named[*line, row[col.DATE], row[col.TRIP]]
            if run not in entries:
                entries[run] = Entry("run", route_key(line), run.date, run.name, row[col.VEHICLE], time, [])
            entries[run].rows.append({name: value for name, value in row.items() if value is not None})
        return entries
