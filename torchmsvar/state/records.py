"""The runs that stop visits have shown so far.

A row means something only beside the others of its trip, which give it its date, its place in the run and its
load. So each trip's rows are kept as they were read, and new rows have only their own trip worked out again.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchmsvar.state.cells import ReadRows
from torchmsvar.state.fleet import Fleet, Span
from torchmsvar.state.notices import FindNotices, Notice
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.records.normalise import Normalised, normalise
from torchmsvar.transit.records.typed import Typed
from torchmsvar.transit.records.visits import CANCELLED, IN_SERVICE
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.recorded import Recorded
from torchmsvar.transit.timetable.schedule import Departure, Schedule

_OWNER = "owner of the row"  # A column that is carried through the sorting.
_NAMES = (col.DATE, col.TRIP, col.ROUTE, col.DIRECTION)
_MOST_ROWS = 5000  # Of one trip id. It may stand for a bus's whole day, three days running, with corrections.


class Owner(NamedTuple):
    """What the rows that must be worked out together share: a trip id or, where they have none, a vehicle."""

    route: str
    direction: str
    trip: str
    vehicle: str


class RecordedRun:
    """One run's visits, in order. `runs_of` makes them.

    Attributes:
        source: the table that its rows were read with, and which they are.
        route, direction: the first that its rows give.
        span: its times, for the last vehicle that it names.
    """

    __slots__ = ("date", "direction", "is_cancelled", "line", "owner", "route", "source", "span", "trip")

    def __init__(
        self,
        owner: Owner,
        source: tuple[VisitArrays, slice],
        span: Span,
        date: str,
        trip: str,
        route: str,
        direction: str,
    ) -> None:
        self.owner = owner
        self.source = source
        self.span = span
        self.date = date
        self.trip = trip
        self.route = route
        self.direction = direction
        self.line: LineKey = ("", "")
        self.is_cancelled = False

    @property
    def visits(self) -> VisitArrays:
        """Its own rows."""
        return self.source[0].cut(self.source[1])

    def first(self, column: str) -> str:
        """The first cell of a column that is not empty."""
        return next(filter(None, self.visits.text(column)), "") if self.source[0].has(column) else ""

    def was_heard(self, now: float, seconds: float) -> bool:
        """Whether it has a time within so long before a moment."""
        times = self.span.times
        if len(times) and times[-1] > now:
            times = times[: times.searchsorted(now, "right")]
        return len(times) > 0 and times[-1] >= now - seconds

    def in_timetable(self, visits: VisitArrays, schedule: Schedule) -> Recorded:
        """What some of its visits say, in the timetable's terms."""
        gtfs = schedule.gtfs
        stop = np.array([gtfs.stop_ids.row(name) for name in visits.text(col.STOP)], int)
        return Recorded(
            self.date,
            self.trip,
            self.first(col.GTFS_TRIP),
            self.route,
            self.first(col.TRIP_RELATION),
            start=float(np.fmin.reduce(self.visits.numbers(col.TRIP_START))),
            stations=np.where(stop >= 0, gtfs.station[stop], -1),
            left=np.fmax(visits.numbers(col.TIME), visits.numbers(col.DEPARTURE)),
        )


def runs_of(visits: VisitArrays, starts: Int[np.ndarray, " run"], owners: Sequence[Owner]) -> list[RecordedRun]:
    """The runs that begin at some rows of sorted visits."""
    times = visits.numbers(col.TIME)
    known = np.fmax(times, visits.numbers(col.ARRIVAL_KNOWN)) if visits.has(col.ARRIVAL_KNOWN) else times
    ends = np.append(starts[1:], visits.size)[: len(starts)]
    # Only the runs whose times fall somewhere, or are missing, need sorting.
    is_out_of_order = np.isnan(times)
    is_out_of_order[1:] |= times[1:] < times[:-1]
    is_out_of_order[starts] = np.isnan(times[starts])
    needs_sorting = np.logical_or.reduceat(is_out_of_order, starts).tolist()
    vehicles = visits.words[visits.first_codes(col.VEHICLE, starts, from_the_end=True)].tolist()
    names = zip(*(visits.words[visits.first_codes(name, starts)].tolist() for name in _NAMES), strict=True)

    runs = []
    for rows, owner, vehicle, is_unsorted, own in zip(
        map(slice, starts.tolist(), ends.tolist()), owners, vehicles, needs_sorting, names, strict=True
    ):
        timed = rows.start + times[rows].argsort()[: np.count_nonzero(~np.isnan(times[rows]))] if is_unsorted else rows
        runs.append(RecordedRun(owner, (visits, rows), Span(vehicle, times[timed], known[timed]), *own))
    return runs


def run_of(visits: VisitArrays, owner: Owner) -> RecordedRun:
    """The one run that they all are."""
    return runs_of(visits, np.zeros(1, int), [owner])[0]


def sorted_visits(
    typed: Typed, settings: DataSettings, own: Sequence[str], faults: Faults
) -> tuple[VisitArrays, Normalised]:
    """Some rows in order along each run, with what they were made from."""
    normalised = normalise(typed, settings, faults)
    return VisitArrays.of(normalised.columns | {col.OFFSET: normalised.offset}, own), normalised


class TimetabledRun(NamedTuple):
    """A run as it was known at a moment, and the departure that it is, if any."""

    run: RecordedRun
    visits: VisitArrays
    recorded: Recorded
    departure: Departure | None


OwnRows = tuple[ReadRows, slice]
"""An owner's rows, among those that they were read with."""


class Change(NamedTuple):
    """What an update would make of some owners. Nothing is kept until it is given to `Records.commit`."""

    rows: dict[Owner, OwnRows]
    runs: dict[Owner, list[RecordedRun]]


class KnownLines(Protocol):
    """What the records must know of the models and the timetable."""

    def line_of_run(self, run: RecordedRun) -> LineKey:
        """The line that a run belongs to."""

    def stop_ids_of(self, line: LineKey) -> tuple[str, ...] | None:
        """A line's stops, if they are known, for finding the runs in rows with no trip id."""


class Records:
    """Stop visits, as runs by line.

    Args:
        settings: how to read them.
        own: the user's columns.
        fleet: where to note each run's vehicle.
        lines: which may be replaced.

    Attributes:
        runs: by line and service date, and then by owner and trip.
    """

    def __init__(self, settings: DataSettings, own: Sequence[str], fleet: Fleet, lines: KnownLines) -> None:
        self.runs: dict[LineKey, dict[str, dict[tuple[Owner, str], RecordedRun]]] = {}
        self.rows: dict[Owner, OwnRows] = {}
        self._settings = settings
        self.own = own
        self._fleet = fleet
        self.lines = lines
        self._runs_of: dict[Owner, list[RecordedRun]] = {}
        self._owners_of_trip: dict[str, set[Owner]] = defaultdict(set)

    def prepare(
        self,
        new: ReadRows | None,
        noticed: Collection[str],
        notices: FindNotices,
        zone: clock.Zone,
        name: str,
        faults: Faults,
    ) -> Change:
        """Work out the runs that some new rows belong to, and those of the trips that have been `noticed`."""
        parts = [new] if new is not None and new.size else []
        owners = dict.fromkeys(_owners(parts[0])[0] if parts and self.rows else ())
        owners |= dict.fromkeys(owner for trip in noticed for owner in self._owners_of_trip.get(trip, ()))
        if new is not None and set(col.BOARDINGS) & set(new.number_names) and np.isnan(new.numbers(col.LOAD)).any():
            # A running sum of boardings carries over from the vehicle's trip before.
            sources = (source for vehicle in set(new.text(col.VEHICLE)) for source in self._fleet.sources(vehicle))
            owners |= dict.fromkeys(source for source in sources if isinstance(source, Owner))
        parts = [self._rows_of(owner) for owner in owners if owner in self.rows] + parts
        return self._work_out(parts, notices, zone, name, faults)

    def without_days(self, kept: Collection[float], notices: FindNotices, zone: clock.Zone) -> Change:
        """The change that drops the rows of all other days, as `ReadRows.days` counts them."""
        every = {owner: self._rows_of(owner) for owner in self.rows}
        staying = {owner: np.isin(rows.days, list(kept)) for owner, rows in every.items()}
        cut = {owner: every[owner].cut(rows) for owner, rows in staying.items() if not rows.all()}
        change = self._work_out([rows for rows in cut.values() if rows.size], notices, zone, "The table", Faults())
        left = {owner: (rows, slice(0, rows.size)) for owner, rows in cut.items()}
        return Change(left | change.rows, {owner: [] for owner in cut} | change.runs)

    def check_limit(self, change: Change) -> None:
        """Refuse a change that would give a route too many runs in a day."""
        added: Counter[tuple[LineKey, str]] = Counter()
        for run in (run for runs in change.runs.values() for run in runs):
            if (run.owner, run.trip) not in self._of_day(run.line, run.date):
                added[run.line, run.date] += 1
        for (line, date), count in added.items():
            check_limit("runs of a route in a day", count + len(self._of_day(line, date)), f"The feed on {date}")

    def commit(self, change: Change) -> list[RecordedRun]:
        """Keep a change, and give the runs that it adds, alters or removes."""
        changed = []
        for owner, rows in change.rows.items():
            old = {}
            for run in self._runs_of.pop(owner, ()):
                old[run.date, run.trip] = run
                self._unfile(run)
            new = change.runs.get(owner, [])
            for run in new:
                before = old.pop((run.date, run.trip), None)
                if before is None or not run.visits.equals(before.visits):
                    changed += [run] if before is None or before.line == run.line else [run, before]
                self.runs.setdefault(run.line, {}).setdefault(run.date, {})[owner, run.trip] = run
            changed += old.values()
            spans = [run.span for run in new if run.span.vehicle and len(run.span.times) and not run.is_cancelled]
            self._fleet.replace(owner, spans)
            self._keep(owner, rows, new)
        return changed

    def _rows_of(self, owner: Owner) -> ReadRows:
        table, rows = self.rows[owner]
        return table.cut(rows)

    def _of_day(self, line: LineKey, date: str) -> dict[tuple[Owner, str], RecordedRun]:
        return self.runs.get(line, {}).get(date, {})

    def _keep(self, owner: Owner, rows: OwnRows, runs: list[RecordedRun]) -> None:
        if rows[1].stop:
            self.rows[owner] = rows
            self._runs_of[owner] = runs
            self._owners_of_trip[owner.trip].add(owner)
        else:
            del self.rows[owner]
            self._owners_of_trip[owner.trip].discard(owner)
            if not self._owners_of_trip[owner.trip]:
                del self._owners_of_trip[owner.trip]

    def _unfile(self, run: RecordedRun) -> None:
        days = self.runs[run.line]
        days[run.date].pop((run.owner, run.trip), None)
        if not days[run.date]:
            del days[run.date]

    def _work_out(
        self,
        parts: list[ReadRows],
        notices: FindNotices,
        zone: clock.Zone,
        name: str,
        faults: Faults,
    ) -> Change:
        if not parts:
            return Change({}, {})
        rows = ReadRows.join(parts)
        again = rows.said_again()
        faults.mark(Kind.REPEATED, again, lambda row: f"{name} row {rows.row_numbers[row]}")
        rows = rows.cut(~again) if again.any() else rows
        owners, which = _owners(rows)
        change = Change(dict(zip(owners, _by_owner(rows, which), strict=True)), {})
        for some, settings in self._batches(owners, which):
            typed = (rows if len(some) == rows.size else rows.cut(some)).typed(name, zone)
            typed.others[_OWNER] = which[some]
            visits, normalised = sorted_visits(typed, settings, self.own, faults)
            repeated = _is_repeated(visits)
            faults.mark(Kind.REPEATED, repeated, visits.describe)
            visits = visits.cut(~repeated) if repeated.any() else visits
            owner = normalised.columns[_OWNER][~repeated]
            starts = np.flatnonzero(visits.openings() | (np.diff(owner, prepend=-1) != 0))
            may_not_run = any(map(visits.has, (col.TRIP_TYPE, col.RELATION, col.TRIP_RELATION)))
            for run in runs_of(visits, starts, [owners[number] for number in owner[starts].tolist()]):
                if said := notices(run.trip, run.date, run.owner.route):
                    run = _with_notices(run, said)
                if not (may_not_run or said) or self._carries_passengers(run, faults):
                    run.line = self.lines.line_of_run(run)
                    change.runs.setdefault(run.owner, []).append(run)
        return change

    def _batches(
        self, owners: list[Owner], which: Int[np.ndarray, " row"]
    ) -> Iterator[tuple[np.ndarray, DataSettings]]:
        """The rows with trip ids all together, and the others line by line, each with its own stops."""
        lines = [None if owner.trip else owner[:2] for owner in owners]
        for line in dict.fromkeys(lines):
            stops = self._settings.stops or (self.lines.stop_ids_of(line) if line else None)
            chosen = np.array([each == line for each in lines])
            yield np.flatnonzero(chosen[which]), self._settings.model_copy(update={"stops": stops})

    def _carries_passengers(self, run: RecordedRun, faults: Faults) -> bool:
        """Or would have, if it is one that this marks as cancelled."""
        if col.plain(run.first(col.TRIP_TYPE)) not in IN_SERVICE:
            faults.add(Kind.NOT_IN_SERVICE, run.visits.size, run.visits.describe(0))
            return False
        if self._settings.mend:
            said = {col.plain(each) in CANCELLED for each in set(run.visits.text(col.RELATION))}
            run.is_cancelled = said == {True} or col.plain(run.first(col.TRIP_RELATION)) in CANCELLED
            if run.is_cancelled:
                faults.add(Kind.CANCELED, run.visits.size, run.visits.describe(0))
        return True


def _with_notices(run: RecordedRun, notices: list[Notice]) -> RecordedRun:
    """With its blanks filled from what is said of its trip."""
    texts: dict[str, np.ndarray] = {}
    starts = run.visits.numbers(col.TRIP_START)
    for notice in notices:
        for column, cell in notice.cells.items():
            cells = texts.setdefault(column, run.visits.text(column))
            cells[cells == ""] = cell
        # A bare planned time may be in another clock than the records', and says nothing of a bus that has come.
        if notice.start is not None and len(notice.cells) > 1 and np.isnan(starts).all():
            starts = np.full(len(starts), clock.moment_seconds(notice.start))
    return run_of(run.visits.with_columns({col.TRIP_START: starts}, texts), run.owner)


def _owners(rows: ReadRows) -> tuple[list[Owner], Int[np.ndarray, " row"]]:
    """The distinct owners, and which of them each row has."""
    trip = rows.codes(col.TRIP)
    columns = np.stack([rows.codes(col.ROUTE), rows.codes(col.DIRECTION), trip, rows.codes(col.VEHICLE) * (trip == 0)])
    # Rows often come trip by trip, and then only the first of each need be looked at.
    changes = np.append(True, (columns[:, 1:] != columns[:, :-1]).any(axis=0))
    heads = columns[:, changes]
    which = np.zeros(heads.shape[1], int)
    for column in heads:
        which = pd.factorize(which * len(rows.words) + column)[0]
    first = np.unique(which, return_index=True)[1]
    spelt = map(Owner, *(map(id_key, names) for names in rows.words[heads[:, first]].tolist()))
    numbers: dict[Owner, int] = {}
    number = np.array([numbers.setdefault(owner, len(numbers)) for owner in spelt])
    return list(numbers), number[which][changes.cumsum() - 1]


def _by_owner(rows: ReadRows, which: Int[np.ndarray, " row"]) -> Iterator[OwnRows]:
    if (np.diff(which) < 0).any():
        rows = rows.cut(which.argsort(kind="stable"))
    for start, end in pairwise([0, *np.bincount(which).cumsum().tolist()]):
        yield rows, slice(max(start, end - _MOST_ROWS), end)


def _is_repeated(visits: VisitArrays) -> Bool[np.ndarray, " row"]:
    """Whether a later row says the same of the same visit, though it may differ in other columns."""
    sequence = visits.numbers(col.SEQUENCE)
    tied = np.flatnonzero((sequence[1:] == sequence[:-1]) & ~visits.openings()[1:])
    repeated = np.zeros(visits.size, bool)
    if len(tied):
        rows = np.union1d(tied, tied + 1)
        texts = {name: visits.codes(name)[rows] for name in (col.DATE, *col.VISIT_IDS)}
        numbers = {name: visits.numbers(name)[rows] for name in (col.SEQUENCE, col.TIME, col.LOAD)}
        repeated[rows] = pd.DataFrame(texts | numbers).duplicated(keep="last")
    return repeated
