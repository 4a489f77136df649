"""One route's way from its stored rows to what is published of it."""

import pandas as pd

from torchmsvar.route.forecast.engine import DayFilter
from torchmsvar.route.forecast.forecast import outlook_of
from torchmsvar.route.forecast.plans import Plans, read_plans
from torchmsvar.route.forecast.records import Situation
from torchmsvar.route.forecast.scene import runs_as_of
from torchmsvar.route.model import Route
from torchmsvar.route.reading import all_visits
from torchmsvar.service.accuracy import Accuracy
from torchmsvar.service.store import Row
from torchmsvar.service.views import View
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import with_gtfs
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.records.gtfs_realtime import entity_bytes
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import tidy

_FULL_PERCENT = 100.0


class LiveRoute:
    """A model, and its rows as last read. They take the same way as in `RouteModel.forecast`."""

    def __init__(self, key: str, route: Route, gtfs: Gtfs | None, capacity: float | None) -> None:
        self.key, self.route, self._gtfs = key, route, gtfs
        self._capacity = _FULL_PERCENT if route.line.load_unit.startswith("%") else capacity
        self._filters: dict[str, DayFilter] = {}
        self._visits: VisitArrays | None = None
        self._plans: Plans = {}

    def read(self, visits: list[Row], trips: list[Row]) -> None:
        """Take the route's recent rows."""
        line, config = self.route.line, self.route.engine.config
        # Each row is already known to be this route's, though it may not say so.
        tables = [self._named(rows, config.data.columns) for rows in (visits, trips)]
        if not visits:
            tables[0] = pd.DataFrame(columns=[col.TRIP, col.STOP, col.TIME], dtype=object)
        elif col.TIME not in tables[0]:
            tables[0][col.TIME] = None
        zone = config.data.timezone or (self._gtfs and self._gtfs.zone.key)
        config = config.model_copy(update={"data": config.data.model_copy(update={"columns": {}, "timezone": zone})})
        self._visits, self._plans = None, {}
        if trips:
            # Only the last word on a trip counts, and a trip id may come again the next day.
            latest = (
                tables[1].assign(**{col.TRIP: tables[1][col.TRIP].map(tidy)}).drop_duplicates(col.TRIP, keep="last")
            )
            self._plans = read_plans(latest, line, config, Faults())
        records = with_gtfs(tables[: 1 + bool(trips and visits)], self._gtfs)
        self._visits = VisitArrays.of(all_visits(records, line, config, Faults()))

    def view(self, situation: Situation, now: float, samples: int, accuracy: Accuracy) -> View:
        """Forecast at a moment."""
        assert self._visits is not None
        line, engine, _ = self.route
        at = situation.learn(self._visits.table, pd.Timestamp(now, unit="s", tz=engine.config.data.timezone or "UTC"))
        forecast = situation.forecast(engine, self._visits, at, self._plans, samples, 0, Faults(), self._filters)
        outlook, feed = outlook_of(forecast), forecast.to_gtfs_realtime(self._capacity, shown=True)
        self._filters = {date: each for date, each in self._filters.items() if date in outlook.runs.date}
        if accuracy.is_due(self.key, now):
            accuracy.settle(self.key, now, runs_as_of(self._visits, line, now, Faults()))
            accuracy.note(self.key, now, outlook.runs[~outlook.doubted], outlook.ahead[~outlook.doubted], feed.entity)
        return View(line, forecast, entity_bytes(feed), self._capacity)

    def _named(self, rows: list[Row], mapping: dict[str, str]) -> pd.DataFrame:
        """Under our column names, which each batch may have spelt in its own way."""
        own, names = self.route.engine.config.model.covariates, dict[tuple[str, ...], list[tuple[str, str]]]()
        for headers in {tuple(row) for row in rows}:
            found = col.match_columns(headers, mapping, own)
            names[headers] = [
                (ours, headers[index]) for ours, index in found.items() if ours not in (col.ROUTE, col.DIRECTION)
            ]
        return pd.DataFrame([{ours: row[theirs] for ours, theirs in names[tuple(row)]} for row in rows], dtype=object)
