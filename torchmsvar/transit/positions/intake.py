"""Records or positions with their timetable, read as one table of stop visits."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.export import count_faults, timed_calls, visits_table
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.pings import check_feeds_agree, holds_pings, read_pings
from torchmsvar.transit.positions.tracker import Tracker
from torchmsvar.transit.records.lines import choose_line
from torchmsvar.transit.records.timetable import add_timetable
from torchmsvar.transit.records.visits import as_plain_text, load_visits, name_of
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.sources import Data, Source, open_sources
from torchmsvar.transit.timetable.gtfs import Gtfs, Timetable, read_gtfs
from torchmsvar.transit.timetable.schedule import schedule_of


class Feeds:
    """Records or positions, and a timetable. It stands for the records in any call, and opens each file only once."""

    def __init__(self, data: Data | None, gtfs: Timetable) -> None:
        self.data = data
        self.sources: list[Source] = []
        """The tables of stop visits, once `pings` has found that they are that."""
        self._timetable = gtfs
        self._pings: pd.DataFrame | None = None
        self._opened = False

    def __str__(self) -> str:
        return self.gtfs.name if self.data is None else name_of(self.data)

    @cached_property
    def gtfs(self) -> Gtfs:
        """The timetable."""
        return read_gtfs(self._timetable)

    def pings(self, settings: DataSettings, faults: Faults, insist: bool = False) -> pd.DataFrame | None:
        """The positions, unless the data has none, or has stop visits too and the caller does not `insist`."""
        if not self._opened and self.data is not None:
            gtfs = self.gtfs
            sources = list(open_sources(self.data, settings, faults))
            if insist or are_positions(sources, settings):
                self._pings = read_pings(sources, gtfs, settings, faults, str(self))
                check_feeds_agree(self._pings, gtfs, str(self))
            else:
                self.sources = sources
            self._opened = True
        return self._pings

    def visits(self, settings: DataSettings, faults: Faults, own: Sequence[str]) -> pd.DataFrame:
        """The sorted visits of the chosen route, or of all."""
        visits = self.visits_and_runs(settings, faults, own)[0]
        if visits is None:
            raise self.untimed()
        return visits

    def visits_and_runs(
        self, settings: DataSettings, faults: Faults, own: Sequence[str], until: str | None = None
    ) -> tuple[pd.DataFrame | None, list[Run] | None]:
        """The same, or None if no stop is timed. Where they come from positions, also the runs, timed or not.

        Pings from after the service date `until` are not matched, since they bear on how the runs before them end.
        """
        if self.data is None:
            return None, None
        zone = settings.timezone or self.gtfs.zone.key
        plain = settings.model_copy(update={"timezone": zone, "route": None, "direction": None})
        runs = None
        if self.pings(settings, faults) is None:
            visits = load_visits(self.sources, plain, faults, own, str(self))
            visits = add_timetable(visits, self.gtfs, faults, str(self))
        else:
            runs, tracker, _ = self._find_runs(settings, faults, until)
            if not any(len(timed_calls(run)) for run in runs):
                return None, runs
            table = visits_table(runs, tracker.schedule)
            visits = load_visits(table, plain.model_copy(update={"columns": {}}), Faults(), own)
        route = settings.route
        if route and col.ROUTE in visits and route not in visits[col.ROUTE].array.categories:
            route = self.gtfs.route_id(route)
        return choose_line(visits, route, settings.direction, str(self)), runs

    def match(self, settings: DataSettings, faults: Faults) -> "Match":
        """Find the runs of the chosen route, or of all, in the positions, and time their stops."""
        runs, tracker, used = self._find_runs(settings, faults)
        runs = [run for run in runs if len(timed_calls(run))]
        if not runs:
            raise self.untimed()
        assert self._pings is not None
        visits = choose_line(visits_table(runs, tracker.schedule), None, settings.direction, str(self))
        return Match(visits, runs, tracker, len(self._pings), used)

    def _find_runs(
        self, settings: DataSettings, faults: Faults, until: str | None = None
    ) -> tuple[list[Run], Tracker, int]:
        """Also gives how many pings lie on them."""
        pings = self.pings(settings, faults, insist=True)
        assert pings is not None
        route = self.gtfs.route_id(settings.route) if settings.route else None
        routes = [route] if route else None
        tracker = Tracker(schedule_of(self.gtfs), settings.day_start_hour, routes)
        tracker.add(pings, faults)
        end = self.gtfs.day_end(until, settings.day_start_hour) if until else np.inf
        if pings["time"].min() > end:
            raise InputError(f"{self} has no ping up to {until}. Give a later date for --until.")
        tracker.advance(until=end)
        runs = [run for name, own in tracker.runs.items() if route in (None, name) for run in own]
        runs = [run for run in runs if len(timed_calls(run)) or run.journey.has_travelled]
        if not runs or pings[col.VEHICLE].is_unique:
            raise _nothing_found(str(self), pings)
        return runs, tracker, count_faults(tracker, routes, faults)

    def untimed(self) -> InputError:
        """The error for pings that time no stop."""
        return InputError(
            f"The pings in {self} are too far apart to time any stop, though `fit` and `forecast` can use them. "
            "For stop times, save the feed every 10 to 30 s."
        )


class Match(NamedTuple):
    """Stop visits from positions, and how they came about."""

    visits: pd.DataFrame
    runs: list[Run]
    tracker: Tracker
    pings: int
    used: int
    """How many of the pings lie on a run."""

    def table(self) -> pd.DataFrame:
        """The visits, for users."""
        whole = {name: "Int64" for name in (col.GTFS_SEQUENCE, col.LOAD) if name in self.visits}
        return as_plain_text(self.visits).astype(whole)

    def account(self) -> str:
        """A line that says what became of the pings."""
        runs = int((self.visits[col.SEQUENCE] == 1).sum())
        times = self.visits[col.TIME].count()
        account = f"Of {self.pings:,} pings, {self.used:,} lie on {runs:,} runs, and give {times:,} stop times."
        if col.LOAD in self.visits:
            account += f" Loads, and forecasts of them, are in {self.visits[col.LOAD_UNIT].iloc[0]}."
        return account


def are_positions(sources: Sequence[Source], settings: DataSettings) -> bool:
    """Whether some sources hold pings, and none holds stop visits."""
    columns = [col.match_columns(source.table.columns, settings.columns) for source in sources]
    has_visits = any(col.STOP in found and {col.TIME, col.DEPARTURE} & found.keys() for found in columns)
    return not has_visits and any(holds_pings(source, settings) for source in sources)


def with_gtfs(data: Any, gtfs: Timetable | None) -> Any:
    """What a function that is given `gtfs` passes on as its records."""
    return data if gtfs is None else Feeds(data, gtfs)


def read_records(data: Any, settings: DataSettings, faults: Faults, own: Sequence[str] = ()) -> pd.DataFrame:
    """As `load_visits`, for records that may have a timetable."""
    return data.visits(settings, faults, own) if isinstance(data, Feeds) else load_visits(data, settings, faults, own)


def _nothing_found(name: str, pings: pd.DataFrame) -> InputError:
    """The error for positions that show no bus at a stop."""
    if pings[col.VEHICLE].is_unique:
        return InputError(
            f"{name} has one position for each vehicle, and a stop's time needs two. Save the feed every 10 to 30 s, "
            "and give the folder."
        )
    return InputError(
        f"No vehicle in {name} passes a stop of the timetable. Check the route, and that latitude and longitude are "
        "not swapped."
    )
