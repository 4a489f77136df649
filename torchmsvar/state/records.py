"""The runs that stop visits have shown so far.

A row means something only beside the others of its trip, which give it its date, its place in the run and its
load. So each trip's rows are kept as they were read, and new rows have only their own trip worked out again.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from torchmsvar.state.cells import ReadRows
from torchmsvar.state.fleet import Fleet, Span
from torchmsvar.state.notices import FindNotices, Notice
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.records.normalise import to_visits
from torchmsvar.transit.records.visits import CANCELLED, IN_SERVICE, without_repeats
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.recorded import Recorded
from torchmsvar.transit.timetable.schedule import Departure, Schedule

_OWNER = "owner of the row"  # A column that is carried through the sorting.
_MOST_ROWS = 5000  # Of one trip id. It may stand for a bus's whole day, three days running, with corrections.


class Owner(NamedTuple):
    """What the rows that must be worked out together share: a trip id or, where they have none, a vehicle."""

    route: str
    direction: str
    trip: str
    vehicle: str


class RecordedRun:
    """One run's visits, in order."""

    def __init__(self, owner: Owner, visits: VisitArrays) -> None:
        self.owner = owner
        self.visits = visits
        self.date: str = visits.text(col.DATE)[0]
        self.trip: str = visits.text(col.TRIP)[0]
        self.line: LineKey = ("", "")
        self.is_cancelled = False

    def first(self, column: str) -> str:
        """The first cell of a column that is not empty."""
        return next(filter(None, self.visits.text(column)), "")

    @cached_property
    def span(self) -> Span:
        """Its times, for the last vehicle that it names."""
        times = self.visits.numbers(col.TIME)
        rows = times.argsort()[: np.count_nonzero(~np.isnan(times))]
        known = np.fmax(times, self.visits.numbers(col.ARRIVAL_KNOWN))
        return Span(next(filter(None, self.visits.text(col.VEHICLE)[::-1]), ""), times[rows], known[rows])

    def was_heard(self, now: float, seconds: float) -> bool:
        """Whether it has a time within so long before a moment."""
        last = int(self.span.times.searchsorted(now, "right")) - 1
        return last >= 0 and bool(self.span.times[last] >= now - seconds)

    def in_timetable(self, visits: VisitArrays, schedule: Schedule) -> Recorded:
        """What some of its visits say, in the timetable's terms."""
        gtfs = schedule.gtfs
        stop = np.array([gtfs.stop_ids.row(name) for name in visits.text(col.STOP)], int)
        return Recorded(
            self.date,
            self.trip,
            self.first(col.GTFS_TRIP),
            self.first(col.ROUTE),
            self.first(col.TRIP_RELATION),
            start=float(np.fmin.reduce(self.visits.numbers(col.TRIP_START))),
            stations=np.where(stop >= 0, gtfs.station[stop], -1),
            left=np.fmax(visits.numbers(col.TIME), visits.numbers(col.DEPARTURE)),
        )


class TimetabledRun(NamedTuple):
    """A run as it was known at a moment, and the departure that it is, if any."""

    run: RecordedRun
    visits: VisitArrays
    recorded: Recorded
    departure: Departure | None


class Change(NamedTuple):
    """What an update would make of some owners. Nothing is kept until it is given to `Records.commit`."""

    rows: dict[Owner, ReadRows]
    runs: dict[Owner, list[RecordedRun]]


class Records:
    """Stop visits, as runs by line.

    Args:
        settings: how to read them.
        own: the user's columns.
        fleet: where to note each run's vehicle.
        line_of: gives the line that a run belongs to.
        stops_of: gives a line's stops, if they are known, for finding the runs in rows with no trip id.

    Attributes:
        runs: by line and service date, and then by owner and trip.
    """

    def __init__(
        self,
        settings: DataSettings,
        own: Sequence[str],
        fleet: Fleet,
        line_of: Callable[[RecordedRun], LineKey],
        stops_of: Callable[[LineKey], tuple[str, ...] | None],
    ) -> None:
        self.runs: dict[LineKey, dict[str, dict[tuple[Owner, str], RecordedRun]]] = {}
        self.rows: dict[Owner, ReadRows] = {}
        self._settings = settings
        self.own = own
        self._fleet = fleet
        self._line_of = line_of
        self._stops_of = stops_of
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
        owners = dict.fromkeys(_owners(parts[0])[0] if parts else ())
        owners |= dict.fromkeys(owner for trip in noticed for owner in self._owners_of_trip.get(trip, ()))
        if new is not None and set(col.BOARDINGS) & set(new.number_names) and _lacks_loads(new):
            # A running sum of boardings carries over from the vehicle's trip before.
            sources = (source for vehicle in set(new.text(col.VEHICLE)) for source in self._fleet.sources(vehicle))
            owners |= dict.fromkeys(source for source in sources if isinstance(source, Owner))
        parts = [self.rows[owner] for owner in owners if owner in self.rows] + parts
        return self._work_out(parts, notices, zone, name, faults)

    def without_days(self, kept: Collection[float], notices: FindNotices, zone: clock.Zone) -> Change:
        """The change that drops the rows of all other days, as `ReadRows.days` counts them."""
        staying = {owner: np.isin(rows.days, list(kept)) for owner, rows in self.rows.items()}
        cut = {owner: self.rows[owner].take(rows) for owner, rows in staying.items() if not rows.all()}
        change = self._work_out([rows for rows in cut.values() if rows.size], notices, zone, "The table", Faults())
        return Change(cut | change.rows, {owner: [] for owner in cut} | change.runs)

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
            old = {(run.date, run.trip): run for run in self._runs_of.pop(owner, [])}
            for run in old.values():
                self._unfile(run)
            new = change.runs.get(owner, [])
            for run in new:
                before = old.pop((run.date, run.trip), None)
                if before is None or not run.visits.equals(before.visits):
                    changed += [run] if before is None or before.line == run.line else [run, before]
                self.runs.setdefault(run.line, {}).setdefault(run.date, {})[owner, run.trip] = run
            changed += old.values()
            spans = (run.span for run in new if not run.is_cancelled)
            self._fleet.replace(owner, [span for span in spans if span.vehicle and len(span.times)])
            self._keep(owner, rows, new)
        return changed

    def _of_day(self, line: LineKey, date: str) -> dict[tuple[Owner, str], RecordedRun]:
        return self.runs.get(line, {}).get(date, {})

    def _keep(self, owner: Owner, rows: ReadRows, runs: list[RecordedRun]) -> None:
        if rows.size:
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
        rows = rows.take(~again) if again.any() else rows
        owners, which = _owners(rows)
        groups = _groups(which)
        change = Change({owners[n]: rows.take(own[-_MOST_ROWS:]) for n, own in enumerate(groups)}, defaultdict(list))
        for some, settings in self._batches(owners, which):
            typed = rows.take(some).typed(name, zone)
            typed.others[_OWNER] = which[some]
            table = without_repeats(to_visits(typed, settings, faults), faults)
            for run in _split(VisitArrays.of(table, self.own), table[_OWNER].to_numpy(), owners):
                if self._finish(run, notices(run.trip, run.date, run.owner.route), faults):
                    change.runs[run.owner].append(run)
        return change

    def _batches(
        self, owners: list[Owner], which: Int[np.ndarray, " row"]
    ) -> Iterator[tuple[np.ndarray, DataSettings]]:
        """The rows with trip ids all together, and the others line by line, each with its own stops."""
        lines = [None if owner.trip else (owner.route, owner.direction) for owner in owners]
        for line in dict.fromkeys(lines):
            stops = self._settings.stops or (self._stops_of(line) if line else None)
            chosen = np.array([each == line for each in lines])
            yield np.flatnonzero(chosen[which]), self._settings.model_copy(update={"stops": stops})

    def _finish(self, run: RecordedRun, notices: list[Notice], faults: Faults) -> bool:
        """Fill a run's blanks from what is said of its trip, find its line, and say whether it carries passengers."""
        for notice in notices:
            for column, cell in notice.cells.items():
                cells = run.visits.text(column)
                cells[cells == ""] = cell
            # A bare planned time may be in another clock than the records', and says nothing of a bus that has come.
            starts = run.visits.numbers(col.TRIP_START)
            if notice.start is not None and len(notice.cells) > 1 and np.isnan(starts).all():
                starts[:] = clock.moment_seconds(notice.start)
        if col.plain(run.first(col.TRIP_TYPE)) not in IN_SERVICE:
            faults.add(Kind.NOT_IN_SERVICE, run.visits.size, run.visits.describe(0))
            return False
        if self._settings.mend:
            said = {col.plain(each) in CANCELLED for each in set(run.visits.text(col.RELATION))}
            run.is_cancelled = said == {True} or col.plain(run.first(col.TRIP_RELATION)) in CANCELLED
            if run.is_cancelled:
                faults.add(Kind.CANCELED, run.visits.size, run.visits.describe(0))
        run.line = self._line_of(run)
        return True


def _lacks_loads(rows: ReadRows) -> bool:
    return col.LOAD not in rows.number_names or np.isnan(rows.numbers[:, rows.number_names.index(col.LOAD)]).any()


def _owners(rows: ReadRows) -> tuple[list[Owner], Int[np.ndarray, " row"]]:
    """The distinct owners, and which of them each row has."""
    trip = rows.text(col.TRIP)
    columns = [rows.text(col.ROUTE), rows.text(col.DIRECTION), trip, np.where(trip == "", rows.text(col.VEHICLE), "")]
    which = np.zeros(rows.size, int)
    for column in columns:
        codes, distinct = pd.factorize(column)
        which = pd.factorize(which * len(distinct) + codes)[0]
    first = np.unique(which, return_index=True)[1]
    spelt = [Owner(*map(id_key, names)) for names in zip(*(column[first] for column in columns), strict=True)]
    numbers = {owner: number for number, owner in enumerate(dict.fromkeys(spelt))}
    return list(numbers), np.array([numbers[owner] for owner in spelt])[which]


def _groups(which: Int[np.ndarray, " row"]) -> list[Int[np.ndarray, " own"]]:
    order = which.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(which[order])) + 1)


def _split(visits: VisitArrays, which: Int[np.ndarray, " row"], owners: list[Owner]) -> Iterator[RecordedRun]:
    starts = np.flatnonzero(visits.openings() | (np.diff(which, prepend=-1) != 0)).tolist()
    for start, end in zip(starts, [*starts[1:], visits.size], strict=True):
        yield RecordedRun(owners[which[start]], visits.cut(slice(start, end)))
