"""Judging the rows that clients send, before they are stored."""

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
from torchmsvar.visits.departures import line_of_performed, with_lines
from torchmsvar.visits.normalise import normalise

_MOST_READINGS = 200
_NAME = "The rows"
_NO_ZONE = "Its time has no UTC offset, and the models have no zone. Give one, or start the server with --timezone."
_TOO_OLD = "It is older than --keep-days, and would be deleted at once."

Sent = Literal["visits", "trips", "positions"]
Taken: TypeAlias = Records | pd.DataFrame
"""Visits or trips as the state takes them, or stated pings."""


class Judged(NamedTuple):
    """What is to become of some rows. One that is blank is neither refused nor stored."""

    refused: dict[int, str]
    """Why, by row."""
    entries: dict[int, Entry]
    """What to store for each visit or trip."""
    taken: list[Taken]
    times: Float[np.ndarray, " time"]
    """Those of the visits or pings that are taken."""


class _Read(NamedTuple):
    """Records that were read together."""

    refused: dict[int, str]
    entries: dict[int, Entry]
    content: Taken | None
    times: Float[np.ndarray, " row"]


class Intake:
    """Reads rows for a state. A batch that cannot be read is halved until its bad rows stand alone.

    It asks the state only for what rows do not change, so it may run in any thread.

    Attributes:
        oldest: the time before which rows are no longer kept.
    """

    def __init__(self, state: NetworkState, share: Share, store: Store) -> None:
        self.oldest = -math.inf
        self._store = store
        self._trip_lines: dict[tuple[str, str], tuple[RouteKey, float]] = {}
        self.read_for(state, share)

    def read_for(self, state: NetworkState, share: Share) -> None:
        """Go on with the state of another timetable."""
        self._state = state
        self._reader = state.reader
        self._share = share

    def judge(self, kind: Sent, rows: list[Row]) -> Judged:
        """Stop visits, rows of TIDES trips_performed, or pings."""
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
        owns = ((part.content, is_taken[start : start + len(part.times)]) for start, part in parts.items())
        return Judged(
            refused=dict(sorted(refused.items())),
            entries={row: entries[row] for row in sorted(entries) if row not in refused},
            taken=[_only(content, own) for content, own in owns if content is not None and own.any()],
            times=times[is_taken & ~np.isnan(times)],
        )

    def stored_pings(self, rows: list[Row], times: list[float]) -> tuple[list[pd.DataFrame], list[int]]:
        """Those of a store of version 1, each at the time under which it was filed, and which rows those are."""
        judged = self.judge("positions", rows)
        kept = [row for row in range(len(rows)) if row not in judged.refused]
        tables: list[pd.DataFrame] = judged.taken
        filed = np.split(np.array(times)[kept], np.cumsum([len(table) for table in tables], dtype=int))
        return [table.assign(time=own) for table, own in zip(tables, filed, strict=False)], kept

    def forget(self, before: float) -> None:
        """Drop what is known of the trips that started before a time."""
        self._trip_lines = {key: known for key, known in dict(self._trip_lines).items() if known[1] >= before}

    def _visits(self, rows: list[Row]) -> _Read:
        events = self._reader.events("visits", rows, _NAME)
        if not len(events.visits):
            raise InputError("It is blank.")
        if events.zone is None and False in events.has_offsets:
            raise InputError(_NO_ZONE)
        # Every row is stored, whatever it says of its trip and however often it came.
        table = events.visits.drop(col.TRIP_TYPE)
        visits = normalise(table, None, events.zone, self._reader.settings, Faults(), keep_repeats=True)
        visits = with_lines(visits, self._reader.timetable)

        read = _Read({}, {}, events, np.full(len(rows), np.nan))
        read.times[visits[col.ROW]] = visits[col.TIME]
        names = col.ROW, col.LINE, col.DATE, col.TRIP, col.VEHICLE
        for row, line, date, trip, vehicle in zip(*(visits.text(name).tolist() for name in names), strict=True):
            if not line[0] and (known := self._trip_lines.get((date, id_key(trip)))):
                line = known[0]
            time = float(read.times[row])
            if math.isnan(time):  # A row with no time is filed at noon.
                time = float(np.datetime64(date, "s").astype(float)) + 43_200
            self._file(read, row, "visit", line, (date, trip, vehicle, time, [rows[row]]))
        return read

    def _trips(self, rows: list[Row]) -> _Read:
        events = self._reader.events("trips", rows, _NAME)
        read = _Read({}, {}, events, np.full(len(rows), np.nan))
        for row, (cells, notice) in enumerate(zip(rows, events.performed, strict=True)):
            if notice.start is None or not notice.get(col.TRIP):
                raise InputError(f"A planned trip needs '{col.TRIP}' and '{col.TRIP_START}'.")
            if notice.start.tz is None:
                raise InputError(_NO_ZONE)
            line = line_of_performed(notice, self._reader.timetable)
            date = notice.get(col.DATE) or clock.service_date(notice.start, self._reader.settings.day_start_hour)
            trip, start = notice.get(col.TRIP), clock.moment_seconds(notice.start)
            self._trip_lines[date, id_key(trip)] = line, start
            self._file(read, row, "trip", line, (date, trip, notice.get(col.VEHICLE), start, [cells]))
        return read

    def _pings(self, rows: list[Row]) -> _Read:
        pings = self._reader.pings(rows, _NAME)
        is_sound = pings[[col.VEHICLE, "time", col.LATITUDE]].notna().all(axis=1)
        reason = "It has no vehicle, time, latitude or longitude that can be read."
        return _Read(dict.fromkeys(np.flatnonzero(~is_sound).tolist(), reason), {}, pings, pings["time"].to_numpy())

    def _file(self, read: _Read, row: int, kind: EntryKind, line: RouteKey, rest: tuple) -> None:
        """Give a row its entry, or refuse it. One of a route that has no model yet is stored."""
        key = self._state.lines.model_of(line)
        if key is None and not line[0]:
            read.refused[row] = (
                f"It names no route, and several are served. Give '{col.ROUTE}' and '{col.DIRECTION}', "
                "or send its trip first."
            )
        elif key is None and line[0] not in self._share:
            read.refused[row] = "Its route is another server's, by --routes."
        else:
            read.entries[row] = Entry(kind, route_key(key or line), *rest)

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
    notices = [each for each, taken in zip(content.performed, is_taken, strict=False) if taken]
    return replace(content, visits=visits, performed=notices)


def _by_halves(rows: list[Row], read: Callable[[list[Row]], _Read]) -> Iterator[tuple[int, _Read]]:
    """In order, each with its first row's number."""
    waiting = [(0, rows)] if rows else []
    failures = 0
    while waiting:
        start, some = waiting.pop()
        try:
            yield start, read(some)
        except Exception as error:  # No row may cost the others their place, whatever it makes the reader do.
            reason = str(error) if isinstance(error, InputError) else "It cannot be read."
            reason = reason.replace(f"{_NAME} row 0", "The row").replace(_NAME, "The row")
            half = len(some) // 2
            failures += bool(half)
            if half and failures <= _MOST_READINGS:
                waiting += [(start + half, some[half:]), (start, some[:half])]
                continue
            if half:
                reason = f"Too many rows of this request are bad to tell which. For one: {reason}"
            yield start, _Read(dict.fromkeys(range(len(some)), reason), {}, None, np.full(len(some), np.nan))
