"""What is said of whole trips: that one is planned, or cancelled, or run by some vehicle."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.typed import missing_column, read_columns
from torchmsvar.transit.records.visits import CANCELLED, IN_SERVICE, trip_table
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key, tidy
from torchmsvar.transit.tables.sources import Data, open_sources
from torchmsvar.transit.timetable.patterns import LineKey

Owner = TypeVar("Owner")

_MOST_OF_A_LINE = 20_000  # Ten days at the most runs that a route may have.
_COLUMNS = (
    *(col.DATE, col.TRIP, col.ROUTE, col.DIRECTION, col.VEHICLE),
    *(col.GTFS_TRIP, col.TRIP_RELATION, col.TRIP_TYPE, col.END_STOP),
)


class Notice(NamedTuple):
    """A row of TIDES trips_performed, or as much of one as is given."""

    cells: dict[str, str]
    """By our column names, without the empty ones."""
    start: pd.Timestamp | None
    is_plan: bool
    """Whether the trip is to be forecast before its bus is seen."""

    def get(self, column: str) -> str:
        """A cell, which may be empty."""
        return self.cells.get(column, "")

    @property
    def trip_key(self) -> str:
        """What all spellings of its trip's id share."""
        return id_key(self.get(col.TRIP))

    @property
    def is_cancelled(self) -> bool:
        """Whether the trip will not run."""
        return col.plain(self.get(col.TRIP_RELATION)) in CANCELLED

    @property
    def is_in_service(self) -> bool:
        """Whether it is meant to carry passengers."""
        return col.plain(self.get(col.TRIP_TYPE)) in IN_SERVICE


FindNotices = Callable[[str, str, str], list[Notice]]


def notices_of(table: pd.DataFrame, own: Sequence[str], is_plan: bool) -> list[Notice]:
    """One for each row of a `trip_table`."""
    names = [name for name in (*_COLUMNS, *own) if name in table]
    starts = table[col.TRIP_START] if col.TRIP_START in table else [None] * len(table)
    rows = zip(*(map(tidy, table[name]) for name in names), strict=True)
    return [
        Notice(
            {name: cell for name, cell in zip(names, row, strict=True) if cell},
            start if pd.notna(start) else None,
            is_plan,
        )
        for row, start in zip(rows, starts, strict=True)
    ]


def read_plans(
    planned: Mapping[str, Any] | Data | None, settings: DataSettings, own: Sequence[str], faults: Faults
) -> list[Notice]:
    """Planned trips, from times by trip or from a table such as TIDES trips_performed."""
    if planned is None or isinstance(planned, Mapping):
        return [
            Notice({col.TRIP: tidy(trip)}, clock.read_moment(time, f"The planned departure of {trip}"), True)
            for trip, time in (planned or {}).items()
        ]
    plans = []
    for source in open_sources(planned, settings, faults):
        found = col.match_columns(source.table.columns, settings.columns, own)
        if refusal := missing_column(source, found, [[col.TRIP], [col.TRIP_START]]):
            raise refusal
        plans += notices_of(trip_table(read_columns(source, found, settings, faults)), own, is_plan=True)
    return plans


def refuse_repeats(plans: Iterable[Notice], name: str) -> None:
    """A list of departures names each trip of a route once."""
    running = (plan for plan in plans if plan.start and plan.is_in_service and not plan.is_cancelled)
    keys = [(plan.get(col.ROUTE), plan.get(col.DIRECTION), plan.get(col.TRIP)) for plan in running]
    if len(set(keys)) < len(keys):
        raise InputError(f"{name} plans a trip more than once. Give the departures of one service day.")


class Notices:
    """The last word on each trip, by line and by trip id."""

    def __init__(self) -> None:
        self._of_line: dict[LineKey, dict[tuple[str, str], tuple[int, Notice]]] = {}
        self._of_trip: dict[str, dict[tuple[LineKey, str], Notice]] = {}
        self._count = 0

    def add(self, notice: Notice, line: LineKey) -> None:
        """Keep a notice under a line. One that has too many loses its oldest."""
        self._count += 1
        self._remove(line, notice.trip_key, notice.get(col.DATE))
        own = self._of_line.setdefault(line, {})
        own[notice.trip_key, notice.get(col.DATE)] = self._count, notice
        self._of_trip.setdefault(notice.trip_key, {})[line, notice.get(col.DATE)] = notice
        if len(own) > _MOST_OF_A_LINE:
            self._remove(line, *next(iter(own)))

    def forget(self, before: float) -> None:
        """Drop those of service dates that began before a time."""
        date = str(np.datetime64(int(before), "s").astype("datetime64[D]"))
        for line, own in self._of_line.items():
            for key in [key for key in own if "" < key[1] < date]:
                self._remove(line, *key)

    def grouped(self, owner_of: Callable[[LineKey], Owner]) -> dict[Owner, list[LineKey]]:
        """The lines that have any, by what each belongs to."""
        groups: dict[Owner, list[LineKey]] = {}
        for line in self._of_line:
            groups.setdefault(owner_of(line), []).append(line)
        return groups

    def of_lines(self, lines: Iterable[LineKey]) -> list[Notice]:
        """Those of some lines, in the order in which they came."""
        found = [each for line in lines for each in self._of_line[line].values()]
        return [notice for _, notice in sorted(found, key=lambda each: each[0])]

    def including(self, new: Sequence[Notice]) -> FindNotices:
        """A look-up by trip id, service date and route among these and some new ones, with the last word first."""
        of_trip: dict[str, list[Notice]] = {}
        for notice in new:
            of_trip.setdefault(notice.trip_key, []).append(notice)

        def find(trip: str, date: str, route: str) -> list[Notice]:
            if not self._of_trip and not of_trip:
                return []
            said = [*self._of_trip.get(id_key(trip), {}).values(), *of_trip.get(id_key(trip), ())]
            routes = ("", id_key(route))
            latest = {
                notice.get(col.DATE): notice
                for notice in said
                if notice.get(col.DATE) in ("", date) and (not route or id_key(notice.get(col.ROUTE)) in routes)
            }
            return [latest[each] for each in (date, "") if each in latest]

        return find

    def _remove(self, line: LineKey, trip: str, date: str) -> None:
        if self._of_line.get(line, {}).pop((trip, date), None):
            del self._of_trip[trip][line, date]
            if not self._of_trip[trip]:
                del self._of_trip[trip]
