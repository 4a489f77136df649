"""Judging the rows that clients send, before they are stored."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from torchmsvar.errors import InputError
from torchmsvar.service.models import Share, route_key
from torchmsvar.service.store import Entry, Row, Store
from torchmsvar.state.records import Owner, runs_of, sorted_visits
from torchmsvar.state.rows import Rows
from torchmsvar.state.state import State
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.limits import LIMITS
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.timetable.patterns import LineKey

_MOST_READINGS = 200
_NAME = "The rows"
_NO_ZONE = "Its time has no UTC offset, and the models have no zone. Give one, or start the server with --timezone."

Sent = Literal["visits", "trips", "positions"]
Verdict = Entry | str | None
"""What to store for a row, or why it is refused, or None if it is blank."""


class Judged(NamedTuple):
    """A verdict for each of some rows, and those that are taken as the state will have them."""

    verdicts: list[Verdict]
    taken: list[Rows]


class Intake:
    """Reads rows for the state. A batch that cannot be read is halved until its bad rows stand alone.

    It asks the state only for what rows do not change, so it may run in any thread.
    """

    def __init__(self, state: State, share: Share, store: Store) -> None:
        self._state = state
        self._reader = state.reader
        self._share = share
        self._store = store

    def judge(self, kind: Sent, rows: list[Row]) -> Judged:
        """Stop visits, rows of TIDES trips_performed, or pings."""
        if kind == "positions" and self._reader.gtfs is None:
            return Judged(["Positions need a timetable. Start the server with --gtfs."] * len(rows), [])
        read = {"visits": self._visits, "trips": self._trips, "positions": self._pings}[kind]
        parts = list(_by_halves(rows, read))
        verdicts = [verdict for own, _ in parts for verdict in own]
        if kind != "positions":
            verdicts = self._within_limits(verdicts)
        is_taken = np.array([isinstance(verdict, Entry) for verdict in verdicts], bool)
        starts = np.cumsum([0, *(len(own) for own, _ in parts)])
        taken = [_only(some, is_taken[start:]) for (_, some), start in zip(parts, starts, strict=False) if some]
        return Judged(verdicts, taken)

    def _visits(self, rows: list[Row]) -> tuple[list[Verdict], Rows]:
        read = self._reader.visit_events(rows, _NAME)
        if read.visits is None or not read.visits.size:
            raise InputError("It is blank.")
        if read.zone is None and False in read.has_offsets:
            raise InputError(_NO_ZONE)
        visits, normalised = sorted_visits(read.visits.typed(_NAME, read.zone), self._reader.settings, (), Faults())
        opens = visits.openings()
        for column in (col.ROUTE, col.DIRECTION):
            opens[1:] |= np.diff(visits.codes(column)) != 0
        starts = np.flatnonzero(opens)
        verdicts: list[Verdict] = [None] * len(rows)
        for start, run in zip(starts, runs_of(visits, starts, [Owner("", "", "", "")] * len(starts)), strict=True):
            route, refusal = self._route(self._state.lines.line_of_run(run))
            noon = float(np.datetime64(run.date, "s").astype(float)) + 43_200  # Where a row with no time is filed.
            cells = (
                normalised.rows[start : start + run.visits.size],
                run.visits.text(col.VEHICLE),
                run.visits.numbers(col.TIME).tolist(),
            )
            for row, vehicle, time in zip(*cells, strict=True):
                filed = noon if math.isnan(time) else time
                verdicts[row] = refusal or Entry("visit", route, run.date, run.trip, vehicle, filed, [rows[row]])
        return verdicts, read

    def _trips(self, rows: list[Row]) -> tuple[list[Verdict], Rows]:
        read = self._reader.trip_events(rows, _NAME)
        verdicts: list[Verdict] = []
        for row, notice in zip(rows, read.notices, strict=True):
            if notice.start is None or not notice.get(col.TRIP):
                raise InputError(f"A planned trip needs '{col.TRIP}' and '{col.TRIP_START}'.")
            if notice.start.tz is None:
                raise InputError(_NO_ZONE)
            route, refusal = self._route(self._state.lines.line_of_notice(notice))
            date = notice.get(col.DATE) or clock.service_date(notice.start, self._reader.settings.day_start_hour)
            names = date, notice.get(col.TRIP), notice.get(col.VEHICLE)
            verdicts.append(refusal or Entry("trip", route, *names, clock.moment_seconds(notice.start), [row]))
        return verdicts, read

    def _pings(self, rows: list[Row]) -> tuple[list[Verdict], Rows]:
        read = self._reader.ping_events(rows, _NAME)
        assert read.pings is not None
        sound = read.pings[[col.VEHICLE, "time", "east", "north"]].notna().all(axis=1).tolist()
        refusal = "It has no vehicle, time, latitude or longitude that can be read."
        cells = zip(rows, sound, read.pings[col.VEHICLE], read.pings["time"].tolist(), strict=True)
        return [
            Entry("ping", "", "", "", bus, time, [row]) if good else refusal for row, good, bus, time in cells
        ], read

    def _route(self, line: LineKey) -> tuple[str, str]:
        """What to file a line's rows under, and why they are refused if they are. One with no model yet is stored."""
        if (key := self._state.lines.model_of(line)) is not None:
            return route_key(key), ""
        if not line[0]:
            return "", f"It names no route, and several are served. Give '{col.ROUTE}' and '{col.DIRECTION}'."
        return route_key(line), "" if line[0] in self._share else "Its route is another server's, by --routes."

    def _within_limits(self, verdicts: list[Verdict]) -> list[Verdict]:
        most, days = LIMITS["runs of a route in a day"][0], dict[tuple[str, str], set[str]]()
        for index, entry in enumerate(verdicts):
            if isinstance(entry, Entry):
                if (day := (entry.route, entry.date)) not in days:
                    days[day] = self._store.trips(*day, entry.time)
                if entry.trip not in days[day] and len(days[day]) >= most:
                    verdicts[index] = f"Its route already has {most:,} trips on {entry.date}, which is the limit."
                else:
                    days[day].add(entry.trip)
        return verdicts


def _only(rows: Rows, is_taken: np.ndarray) -> Rows:
    """Unsound pings need not be taken out: the state sets them aside."""
    visits = rows.visits and rows.visits.cut(is_taken[rows.visits.row_numbers])
    return replace(
        rows, visits=visits, notices=[each for each, taken in zip(rows.notices, is_taken, strict=False) if taken]
    )


def _by_halves(
    rows: list[Row], read: Callable[[list[Row]], tuple[list[Verdict], Rows]]
) -> Iterator[tuple[list[Verdict], Rows | None]]:
    waiting = [rows] if rows else []
    failures = 0
    while waiting:
        some = waiting.pop()
        try:
            yield read(some)
        except Exception as error:  # No row may cost the others their place, whatever it makes the reader do.
            reason = str(error) if isinstance(error, InputError) else "It cannot be read."
            reason = reason.replace(f"{_NAME} row 0", "The row").replace(_NAME, "The row")
            failures += len(some) > 1
            if len(some) == 1:
                yield [reason], None
            elif failures > _MOST_READINGS:
                yield [f"Too many rows of this request are bad to tell which. For one: {reason}"] * len(some), None
            else:
                waiting += [some[len(some) // 2 :], some[: len(some) // 2]]
