"""Judging the rows that clients send, before they are stored."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.service.models import Models, Share, route_key
from torchmsvar.service.store import Entry, Row, Store
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import LIMITS
from torchmsvar.transit.positions.intake import read_records, with_gtfs
from torchmsvar.transit.positions.pings import read_pings
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import tidy
from torchmsvar.transit.tables.dates import to_seconds
from torchmsvar.transit.tables.sources import Source

_MOST_READINGS = 200
_FATAL = {kind.value[0] for kind in (Kind.NO_KEY, Kind.UNREADABLE)}

Verdict = Entry | str | None
"""What to store for a row, or why it is refused, or None if another row of the batch says the same."""


class Intake:
    """Reads rows as the forecasts will. A batch that cannot be read is halved until its bad rows stand alone."""

    def __init__(self, models: Models, share: Share, store: Store, gtfs: Gtfs | None) -> None:
        self._models, self._share, self._store, self._gtfs = models, share, store, gtfs
        config = next(iter(models.routes.values())).engine.config
        self.settings = config.data.model_copy(update={"route": None, "direction": None, "stops": None})

    def visits(self, rows: list[Row]) -> list[Verdict]:
        """A verdict for each stop visit."""
        return self._within_limits(_by_halves(rows, lambda some: self._placed(some, "visit")))

    def trips(self, rows: list[Row]) -> list[Verdict]:
        """A verdict for each row of TIDES trips_performed."""
        return self._within_limits(_by_halves(rows, lambda some: self._placed(some, "trip")))

    def positions(self, rows: list[Row]) -> list[Verdict]:
        """A verdict for each ping."""
        if self._gtfs is None:
            return ["Positions need a timetable. Start the server with --gtfs."] * len(rows)
        return _by_halves(rows, self._pings)

    def key_of(self, route: str | None, direction: str | None) -> str:
        """The route that rows belong to. A name that they or a model leave out fits, if only one model then does."""
        if (key := route_key((route, direction))) in self._models.routes:
            return key
        fitting = [
            name
            for name, (line, *_) in self._models.routes.items()
            if route_key((route and line.route, direction and line.direction))
            == route_key((line.route and route, line.direction and direction))
        ]
        return fitting[0] if len(fitting) == 1 else key

    def _placed(self, rows: list[Row], kind: Any) -> list[Verdict]:
        raw, faults = pd.DataFrame(rows, dtype=object), Faults()
        found = col.match_columns(raw.columns, self.settings.columns)
        if kind == "trip" and not {col.TRIP, col.TRIP_START} <= found.keys():
            raise InputError(f"A planned trip needs '{col.TRIP}' and '{col.TRIP_START}'.")
        # A cancellation is news too, so it must not be dropped here.
        table = raw.drop(
            columns=[
                raw.columns[found[name]] for name in (col.TRIP_TYPE, col.RELATION, col.TRIP_RELATION) if name in found
            ]
        )
        if kind == "trip":
            table = table.rename(columns={raw.columns[found[col.TRIP_START]]: col.TIME}).assign(stop_id="origin")
        elif col.STOP in found and not {col.TIME, col.DEPARTURE} & found.keys():
            table[col.TIME] = None
        needs_timetable = self._gtfs and kind == "visit" and not {col.ROUTE, col.DIRECTION} <= found.keys()
        zone = self.settings.timezone or (self._gtfs and self._gtfs.zone.key)
        visits = read_records(
            with_gtfs(table, self._gtfs if needs_timetable else None),
            self.settings.model_copy(update={"timezone": zone}),
            faults,
        )
        if fatal := [fault for fault in faults if fault.kind in _FATAL]:
            raise InputError(
                f"It is one of the {fatal[0].kind}: {fatal[0].example.partition(', ')[2] or 'give all three'}."
            )
        if not len(visits):
            raise InputError("It is blank.")
        if visits[col.TIME].dt.tz is None and visits[col.TIME].notna().any():
            raise InputError(
                "Its time has no UTC offset, and the models have no zone. Give one, or start the server with "
                "--timezone."
            )

        noon = np.asarray(visits[col.DATE], "datetime64[s]").astype(float) + 43_200
        seconds, verdicts = to_seconds(visits[col.TIME]), list[Verdict]([None] * len(rows))
        names = (
            map(tidy, np.asarray(visits[name], object)) if name in visits else [""] * len(visits)
            for name in (col.ROUTE, col.DIRECTION, col.DATE, col.TRIP, col.VEHICLE)
        )
        keys: dict[tuple[str, str], str] = {}
        for row, time, midday, route, direction, date, trip, vehicle in zip(
            visits.index, seconds.tolist(), noon.tolist(), *names, strict=True
        ):
            key = keys.get((route, direction)) or keys.setdefault(
                (route, direction), self.key_of(route or None, direction or None)
            )
            # A row with no time is filed at about noon, under no vehicle, so that it cannot move the clock.
            source, filed = ("", midday) if math.isnan(time) else (vehicle or trip, time)
            entry = Entry(kind, key, date, trip, source, filed, [rows[row]])
            verdicts[row] = entry if key in self._models.routes else self._without_model(entry, route)
        return verdicts

    def _without_model(self, entry: Entry, route: str) -> Verdict:
        """A route with no model yet is stored, for the next fit."""
        if not route:
            return f"It names no route, and several are served. Give '{col.ROUTE}' and '{col.DIRECTION}'."
        return entry if route in self._share else "Its route is another server's, by --routes."

    def _pings(self, rows: list[Row]) -> list[Verdict]:
        assert self._gtfs is not None
        pings = read_pings(
            [Source("The row", pd.DataFrame(rows, dtype=object))], self._gtfs, self.settings, Faults(), "The row"
        )
        sound = pings[[col.VEHICLE, "time", "east", "north"]].notna().all(axis=1).tolist()
        return [
            Entry("ping", "", "", "", vehicle, time, [row])
            if good
            else "It has no vehicle, time, latitude or longitude that can be read."
            for row, good, vehicle, time in zip(rows, sound, pings[col.VEHICLE], pings["time"].tolist(), strict=True)
        ]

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


def _by_halves(rows: list[Row], judge: Callable[[list[Row]], list[Verdict]]) -> list[Verdict]:
    readings = iter(range(_MOST_READINGS))

    def halves(some: list[Row]) -> Iterator[Verdict]:
        try:
            yield from judge(some)
        except Exception as error:  # No row may cost the others their place, whatever it makes the reader do.
            reason = (
                str(error).replace("The table row 0", "The row").replace("The table", "The row")
                if isinstance(error, InputError)
                else "It cannot be read."
            )
            if len(some) == 1:
                yield reason
            elif next(readings, None) is None:
                yield from [f"Too many rows of this request are bad to tell which. For one: {reason}"] * len(some)
            else:
                yield from halves(some[: len(some) // 2])
                yield from halves(some[len(some) // 2 :])

    return list(halves(rows)) if rows else []
