"""Records or positions with their timetable, read as one table of stop visits."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.positions.pings import holds_pings, read_pings
from torchmsvar.transit.records.gtfs import Gtfs, Timetable, read_gtfs
from torchmsvar.transit.records.lines import choose_line
from torchmsvar.transit.records.timetable import add_timetable
from torchmsvar.transit.records.visits import load_visits, name_of
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.sources import Data, Source, open_sources

_RECENT_SECONDS = 26 * 3600.0


class Feeds:
    """Records or positions, and a timetable. It stands for the records in any call, and opens each file only once."""

    def __init__(self, data: Data, gtfs: Timetable, pings: pd.DataFrame | None = None) -> None:
        self.data, self._timetable, self._pings = data, gtfs, pings
        self._sources: list[Source] | None = [] if pings is not None else None

    def __str__(self) -> str:
        return name_of(self.data)

    @cached_property
    def gtfs(self) -> Gtfs:
        """The timetable."""
        return read_gtfs(self._timetable)

    def pings(self, settings: DataSettings, faults: Faults, insist: bool = False) -> pd.DataFrame | None:
        """The positions, unless the data has none, or has stop visits too and the caller does not `insist`."""
        if self._sources is None:
            from torchmsvar.transit.positions.matching import check_feeds_agree  # SciPy is slow to import.

            gtfs, sources = self.gtfs, list(open_sources(self.data, settings, faults))
            visits = (
                col.STOP in found and {col.TIME, col.DEPARTURE} & found.keys()
                for found in (col.match_columns(each.table.columns, settings.columns) for each in sources)
            )
            if insist or (any(holds_pings(each, settings) for each in sources) and not any(visits)):
                self._pings, sources = read_pings(sources, gtfs, settings, faults, str(self)), []
                check_feeds_agree(self._pings, gtfs, str(self))
            self._sources = sources
        return self._pings

    def visits(self, settings: DataSettings, faults: Faults, own: Sequence[str], now: float | None) -> pd.DataFrame:
        """The sorted visits. From positions, only those that the pings up to `now` show."""
        route = settings.route and self.gtfs.route_id(settings.route)
        plain = settings.model_copy(
            update={"timezone": settings.timezone or self.gtfs.zone.key, "route": None, "direction": None}
        )
        if (pings := self.pings(settings, faults)) is None:
            visits = load_visits(self._sources or [], plain, faults, own, str(self))
        else:
            from torchmsvar.transit.positions.matching import match

            if now is not None:
                pings = pings[pings["time"].between(now - _RECENT_SECONDS, now)]
            table = match(
                on_route(pings, route, self.gtfs, faults), self.gtfs, plain, faults, sightings=now is not None
            ).visits
            if now is None and not len(table):
                raise nothing_found(str(self), pings)
            visits = load_visits(table.drop(columns="run"), plain.model_copy(update={"columns": {}}), Faults(), own)
        visits = add_timetable(visits, self.gtfs, faults, str(self))
        named = visits[col.ROUTE].array.categories if col.ROUTE in visits else ()
        return choose_line(
            visits,
            settings.route if settings.route in named else route,
            settings.direction,
            str(self) if now is None else None,
        )


def with_gtfs(data: Any, gtfs: Timetable | None) -> Any:
    """What a function that is given `gtfs` passes on as its records."""
    return data if gtfs is None else Feeds(data, gtfs)


def read_records(
    data: Any, settings: DataSettings, faults: Faults, own: Sequence[str] = (), now: float | None = None
) -> pd.DataFrame:
    """As `load_visits`, for records that may have a timetable."""
    return (
        data.visits(settings, faults, own, now) if isinstance(data, Feeds) else load_visits(data, settings, faults, own)
    )


def on_route(pings: pd.DataFrame, route: str | None, gtfs: Gtfs, faults: Faults) -> pd.DataFrame:
    """Without the pings that name another route, or a trip of one."""
    if route is None:
        return pings
    stated = np.array([*map(gtfs.route_id, pings[col.ROUTE].array.categories), ""], object)[
        pings[col.ROUTE].array.codes
    ]
    of_trip = np.append(gtfs.trips["route_id"].to_numpy(), "")[gtfs.trip_ids.rows(pings[col.GTFS_TRIP].array)]
    known = np.where(of_trip == "", stated, of_trip)
    other = (known != route) & (known != "")
    faults.mark(Kind.PING_OTHER_ROUTE, other, lambda row: f"route {known[row]}")
    return pings[~other]


def nothing_found(name: str, pings: pd.DataFrame) -> InputError:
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
