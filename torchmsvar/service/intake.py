"""Validating the rows that clients send, before they are stored."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.limits import LIMITS
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.service.models import Share, route_key
from torchmsvar.service.store.reading import Entry, EntryKind, Row
from torchmsvar.service.store.writing import Store
from torchmsvar.state.state import NetworkState
from torchmsvar.trips.reader import Records
from torchmsvar.visits.departures import route_of_performed, with_route_keys
from torchmsvar.visits.normalise import normalise

_MOST_HALVINGS = 200
_NAME = "The rows"
_NO_ZONE = "Its time has no UTC offset, and the models have no zone. Give one, or start the server with --timezone."
_TOO_OLD = "It is older than --keep-days, and would be deleted at once."

Sent = Literal["visits", "trips", "positions"]
Taken: TypeAlias = Records | pd.DataFrame
"""Accepted rows: visits or trips as the state takes them, or a table of pings as the feed stated them."""


class Judged(NamedTuple):
    """The outcome of validating a batch of rows. A blank row is neither refused nor stored."""

    refused: dict[int, str]
    """The reason for each refusal, by row index."""
    entries: dict[int, Entry]
    """The entry to store for each accepted visit or trip, by row index."""
    taken: list[Taken]
    times: Float[np.ndarray, " time"]
    """The POSIX times of the accepted visits or pings."""


class _Read(NamedTuple):
    """The result of parsing some consecutive rows together."""

    refused: dict[int, str]
    entries: dict[int, Entry]
    content: Taken | None
    times: Float[np.ndarray, " row"]


class Intake:
    """The parser and validator of incoming rows. An unreadable batch is halved until its bad rows stand alone.

    It asks the state only for what rows do not change, so it may run in any thread.

    Attributes:
        oldest: the time before which rows are no longer kept.
    """

    def __init__(self, state: NetworkState, share: Share, store: Store) -> None:
        self.oldest = -math.inf
        self._store = store
        self._trip_routes: dict[tuple[str, str], tuple[RouteKey, float]] = {}
        self.read_for(state, share)

    def read_for(self, state: NetworkState, share: Share) -> None:
        """Switch to the state and share of routes that belong to another timetable."""
        self._state = state
        self._reader = state.reader
        self._share = share

    def judge(self, kind: Sent, rows: list[Row]) -> Judged:
        """Validate a batch of stop visits, rows of TIDES trips_performed, or pings."""
        if kind == "positions" and self._reader.timetable is None:
            reason = "Positions need a timetable. Start the server with --gtfs."
            return Judged(dict.fromkeys(range(len(rows)), reason), {}, [], np.empty(0))
        read = {"visits": self._visits, "trips": self._trips, "positions": self._pings}[kind]
        parts = dict(_by_halves(rows, read))
        times = np.concatenate([np.empty(0), *(part.times for part in parts.values())])
        entries = {start + row: entry for start, part in parts.items() for row, entry in part.entries.items()}
        refused = dict.fromkeys(np.flatnonzero(times < self.oldest).tolist(), _TOO_OLD)
        refused |= {row: _TOO_OLD for row, entry in entries.items() if entry.time < self.oldest}
        refused |= {start + row: why for start, part in parts.items() for row, why in part.refused.items()}
        refused |= self._over_the_limit({row: entry for row, entry in entries.items() if row not in refused})

        is_taken = np.ones(len(rows), bool)
        is_taken[list(refused)] = False
        masked = ((part.content, is_taken[start : start + len(part.times)]) for start, part in parts.items())
        return Judged(
            refused=dict(sorted(refused.items())),
            entries={row: entries[row] for row in sorted(entries) if row not in refused},
            taken=[_only(content, mask) for content, mask in masked if content is not None and mask.any()],
            times=times[is_taken & ~np.isnan(times)],
        )

    def stored_pings(self, rows: list[Row], times: list[float]) -> tuple[list[pd.DataFrame], list[int]]:
        """Parse a version 1 store's pings. Return their tables, with the times filed, and the rows that were kept."""
        judged = self.judge("positions", rows)
        kept = [row for row in range(len(rows)) if row not in judged.refused]
        tables: list[pd.DataFrame] = judged.taken
        filed = np.split(np.array(times)[kept], np.cumsum([len(table) for table in tables], dtype=int))
        return [table.assign(time=filed_at) for table, filed_at in zip(tables, filed, strict=False)], kept

    def forget(self, before: float) -> None:
        """Drop what is known of the trips that started before a time."""
        self._trip_routes = {key: known for key, known in dict(self._trip_routes).items() if known[1] >= before}

    def _visits(self, rows: list[Row]) -> _Read:
        events = self._reader.events("visits", rows, _NAME)
        if not len(events.visits):
            raise InputError("It is blank.")
        if events.zone is None and False in events.has_offsets:
            raise InputError(_NO_ZONE)
        # Every row is stored, whatever it says of its trip and however often it came.
        table = events.visits.drop(col.TRIP_TYPE)
        visits = normalise(table, None, events.zone, self._reader.settings, Faults(), keep_repeats=True)
        visits = with_route_keys(visits, self._reader.timetable)

        read = _Read({}, {}, events, np.full(len(rows), np.nan))
        read.times[visits[col.ROW]] = visits[col.TIME]
        names = col.ROW, col.ROUTE_KEY, col.DATE, col.TRIP, col.VEHICLE
        for row, route, date, trip, vehicle in zip(*(visits.text(name).tolist() for name in names), strict=True):
            if not route[0] and (known := self._trip_routes.get((date, id_key(trip)))):
                route = known[0]
            time = float(read.times[row])
            if math.isnan(time):  # A row with no time is filed at noon.
                time = float(np.datetime64(date, "s").astype(float)) + 43_200
            self._file(read, row, "visit", route, (date, trip, vehicle, time, [rows[row]]))
        return read

    def _trips(self, rows: list[Row]) -> _Read:
        events = self._reader.events("trips", rows, _NAME)
        read = _Read({}, {}, events, np.full(len(rows), np.nan))
        for row, (cells, performed) in enumerate(zip(rows, events.performed, strict=True)):
            if performed.start is None or not performed.get(col.TRIP):
                raise InputError(f"A planned trip needs '{col.TRIP}' and '{col.TRIP_START}'.")
            if performed.start.tz is None:
                raise InputError(_NO_ZONE)
            route = route_of_performed(performed, self._reader.timetable)
            date = performed.get(col.DATE) or clock.service_date(performed.start, self._reader.settings.day_start_hour)
            trip, start = performed.get(col.TRIP), clock.moment_seconds(performed.start)
            self._trip_routes[date, id_key(trip)] = route, start
            self._file(read, row, "trip", route, (date, trip, performed.get(col.VEHICLE), start, [cells]))
        return read

    def _pings(self, rows: list[Row]) -> _Read:
        pings = self._reader.pings(rows, _NAME)
        is_sound = pings[[col.VEHICLE, "time", col.LATITUDE]].notna().all(axis=1)
        reason = "It has no vehicle, time, latitude or longitude that can be read."
        return _Read(dict.fromkeys(np.flatnonzero(~is_sound).tolist(), reason), {}, pings, pings["time"].to_numpy())

    def _file(self, read: _Read, row: int, kind: EntryKind, route: RouteKey, rest: tuple) -> None:
        """Give a row its store entry, or refuse it. A row of a route that has no model yet is stored."""
        key = self._state.index.model_of(route)
        if key is None and not route[0]:
            read.refused[row] = (
                f"It names no route, and several are served. Give '{col.ROUTE}' and '{col.DIRECTION}', "
                "or send its trip first."
            )
        elif key is None and route[0] not in self._share:
            read.refused[row] = "Its route is another server's, by --routes."
        else:
            read.entries[row] = Entry(kind, route_key(key or route), *rest)

    def _over_the_limit(self, entries: dict[int, Entry]) -> dict[int, str]:
        most = LIMITS["runs of a route in a day"][0]
        days: dict[tuple[str, str], set[str]] = {}
        refused = {}
        for row, entry in sorted(entries.items()):
            if (day := (entry.route, entry.date)) not in days:
                days[day] = self._store.trips(*day, entry.time)
            if entry.trip not in days[day] and len(days[day]) >= most:
                refused[row] = f"Its route already has {most:,} trips on {entry.date}, which is the limit."
            else:
                days[day].add(entry.trip)
        return refused


def _only(content: Taken, is_taken: Bool[np.ndarray, " row"]) -> Taken:
    if not isinstance(content, Records):
        return content[is_taken]
    visits = content.visits.take(is_taken[content.visits[col.ROW]]) if len(content.visits) else content.visits
    performed = [each for each, taken in zip(content.performed, is_taken, strict=False) if taken]
    return replace(content, visits=visits, performed=performed)


def _by_halves(rows: list[Row], read: Callable[[list[Row]], _Read]) -> Iterator[tuple[int, _Read]]:
    """Parse rows, halving each batch that fails. Yield the parts in order, each with its first row's index."""
    waiting = [(0, rows)] if rows else []
    failures = 0
    while waiting:
        start, batch = waiting.pop()
        try:
            yield start, read(batch)
        except Exception as error:  # No row may cost the others their place, whatever it makes the reader do.
            reason = str(error) if isinstance(error, InputError) else "It cannot be read."
            reason = reason.replace(f"{_NAME} row 0", "The row").replace(_NAME, "The row")
            half = len(batch) // 2
            failures += bool(half)
            if half and failures <= _MOST_HALVINGS:
                waiting += [(start + half, batch[half:]), (start, batch[:half])]
                continue
            if half:
                reason = f"Too many rows of this request are bad to tell which. For one: {reason}"
            yield start, _Read(dict.fromkeys(range(len(batch)), reason), {}, None, np.full(len(batch), np.nan))
