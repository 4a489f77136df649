"""Records or positions with their timetable, read as one table of stop visits."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.positions.archive import Archive, Span
from torchmsvar.transit.positions.export import timed_calls, visits_table
from torchmsvar.transit.positions.match import Match
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.pings import can_be_read_in_parts, holds_pings, read_pings
from torchmsvar.transit.records.lines import choose_line
from torchmsvar.transit.records.timetable import add_timetable
from torchmsvar.transit.records.visits import load_visits, name_of
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.sources import Data, Source, Test, open_sources
from torchmsvar.transit.timetable.gtfs import Gtfs, Timetable, read_gtfs
from torchmsvar.transit.timetable.schedule import schedule_of

_FIRST_PINGS = 1_000_000
_BYTES_PER_PING = 100  # In a message of GTFS-realtime, roughly.


class Feeds:
    """Records or positions, and a timetable. It stands for the records in any call, and opens each file only once."""

    def __init__(self, data: Data | None, gtfs: Timetable) -> None:
        self.data = data
        self.sources: list[Source] = []
        """The tables of stop visits, once `pings` has found that they are that."""
        self._timetable = gtfs
        self._archive: Archive | None = None
        self._opened = False

    def __str__(self) -> str:
        return self.gtfs.name if self.data is None else name_of(self.data)

    @cached_property
    def gtfs(self) -> Gtfs:
        """The timetable."""
        return read_gtfs(self._timetable)

    def pings(self, settings: DataSettings, faults: Faults) -> pd.DataFrame | None:
        """The positions, unless the data has none, or has stop visits too."""
        archive = self._open(settings, faults)
        return None if archive is None else archive.table(faults)

    def visits(self, settings: DataSettings, faults: Faults, own: Sequence[str]) -> pd.DataFrame:
        """The sorted visits of the chosen route, or of all."""
        visits = self.visits_and_runs(settings, faults, own)[0]
        if visits is None:
            raise self.untimed()
        return visits

    def visits_and_runs(
        self,
        settings: DataSettings,
        faults: Faults,
        own: Sequence[str],
        until: str | None = None,
        routes: Collection[str] | None = None,
    ) -> tuple[pd.DataFrame | None, list[Run] | None]:
        """The same, or None if no stop is timed. Where they come from positions, also the runs, timed or not.

        Pings from after the service date `until` are not matched, since they bear on how the runs before them end.
        Nor are those of other `routes` of the timetable, if any are given.
        """
        if self.data is None:
            return None, None
        zone = settings.timezone or self.gtfs.zone.key
        plain = settings.model_copy(update={"timezone": zone, "route": None, "direction": None})
        runs: list[Run] | None = None
        if (archive := self._open(settings, faults)) is None:
            visits = load_visits(self.sources, plain, faults, own, str(self))
            visits = add_timetable(visits, self.gtfs, faults, str(self))
        else:
            runs = []
            kept = 0
            for span in self._spans(archive, settings, faults, until, routes):
                runs += span.runs
                kept += span.used
                check_limit("pings on the runs to be kept", kept, str(self))
            if not any(map(timed_calls, runs)):
                return None, runs
            table = visits_table(runs, schedule_of(self.gtfs))
            visits = load_visits(table, plain.with_our_names, Faults(), own)
        route = settings.route
        if route and col.ROUTE in visits and route not in visits[col.ROUTE].array.categories:
            route = self.gtfs.route_id(route)
        return choose_line(visits, route, settings.direction, str(self)), runs

    def match(self, settings: DataSettings, faults: Faults, trip: str | None = None) -> Match:
        """Find the runs of the chosen route, or of all, in the positions, and time their stops."""
        archive = self._open(settings, faults, insist=True)
        assert archive is not None
        match = Match(archive.count, settings.direction, trip)
        for span in self._spans(archive, settings, faults, None):
            match.add(span)
        if not match.lines:
            raise self.untimed()
        choose_line(pd.concat(match.lines).astype("category"), None, settings.direction, str(self))
        return match

    def _open(self, settings: DataSettings, faults: Faults, insist: bool = False) -> Archive | None:
        """The positions, unless the data has none, or has stop visits too and the caller does not `insist`."""
        if self._opened or self.data is None:
            return self._archive

        def is_pings(source: Source) -> bool:
            return can_be_read_in_parts(source, settings) and not _holds_visits(source, settings)

        def noting_others(sources: Iterable[Source]) -> Iterator[Source]:
            for source in sources:
                if not is_pings(source):
                    others.append(source)
                yield source

        def has_visits(sources: Sequence[Source]) -> bool:
            return not insist and any(_holds_visits(source, settings) for source in sources)

        gtfs = self.gtfs
        others: list[Source] = []
        rest = open_sources(self.data, settings, faults, in_parts=is_pings)
        first = _first_few(rest, is_pings)
        if has_visits(first) or not (insist or any(holds_pings(source, settings) for source in first)):
            self.sources = [*first, *filterfalse(is_pings, rest)]
        else:
            of_pings = Faults()
            tables = read_pings(noting_others(_then(first, rest)), gtfs, settings, of_pings, str(self))
            archive = Archive(tables, gtfs, settings.day_start_hour, str(self))
            if has_visits(others):
                self.sources = others
            else:
                self._archive = archive
                faults.merge(of_pings)
        self._opened = True
        return self._archive

    def _spans(
        self,
        archive: Archive,
        settings: DataSettings,
        faults: Faults,
        until: str | None,
        routes: Collection[str] | None = None,
    ) -> Iterator[Span]:
        """With the runs of the chosen route, or of all, that are timed or have travelled. There must be some."""
        routes = [self.gtfs.route_id(settings.route)] if settings.route else routes
        end = self.gtfs.day_end(until, settings.day_start_hour) if until else np.inf
        if end < archive.earliest < np.inf:
            raise InputError(f"{self} has no ping up to {until}. Give a later date for --until.")
        if archive.has_one_ping_each:
            raise InputError(
                f"{self} has one position for each vehicle, and a stop's time needs two. Save the feed every 10 to "
                "30 s, and give the folder."
            )
        found = 0
        for span in archive.spans(routes, end, faults):
            runs = [run for run in span.runs if timed_calls(run) or run.journey.has_travelled]
            found += len(runs)
            yield span._replace(runs=runs)
        if not found:
            raise InputError(
                f"No vehicle in {self} passes a stop of the timetable. Check the route, and that latitude and "
                "longitude are not swapped."
            )

    def untimed(self) -> InputError:
        """The error for pings that time no stop."""
        return InputError(
            f"The pings in {self} are too far apart to time any stop, though `fit` and `forecast` can use them. "
            "For stop times, save the feed every 10 to 30 s."
        )


def _holds_visits(source: Source, settings: DataSettings) -> bool:
    found = col.match_columns(source.table.columns, settings.columns)
    return col.STOP in found and bool({col.TIME, col.DEPARTURE} & found.keys())


def _first_few(sources: Iterator[Source], is_pings: Test) -> list[Source]:
    """Enough to tell what the data is, and all of it unless there are many pings."""
    first = []
    rows = 0
    for source in sources:
        first.append(source)
        rows += len(source.table) + len(source.message) // _BYTES_PER_PING if is_pings(source) else 0
        if rows > _FIRST_PINGS:
            break
    return first


def _then(first: list[Source], rest: Iterator[Source]) -> Iterator[Source]:
    """As `chain`, but the list lets go of each as it is taken."""
    first.reverse()
    while first:
        yield first.pop()
    yield from rest


def with_gtfs(data: Any, gtfs: Timetable | None) -> Any:
    """What a function that is given `gtfs` passes on as its records."""
    return data if gtfs is None else Feeds(data, gtfs)


def read_records(data: Any, settings: DataSettings, faults: Faults, own: Sequence[str] = ()) -> pd.DataFrame:
    """As `load_visits`, for records that may have a timetable."""
    return data.visits(settings, faults, own) if isinstance(data, Feeds) else load_visits(data, settings, faults, own)
