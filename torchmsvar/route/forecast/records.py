"""A forecast from a day's records so far."""

from typing import Any

import pandas as pd

from torchmsvar.route.forecast.engine import DayFilter, Engine
from torchmsvar.route.forecast.forecast import Forecast, make_forecast
from torchmsvar.route.forecast.plans import Plans, planned_runs
from torchmsvar.route.forecast.scene import Known, runs_as_of
from torchmsvar.route.forecast.timetabled import lateness_by_trip, timetabled
from torchmsvar.route.reading import all_visits, of_line, zone_at
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.records.visits import name_of
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.runs.ghosts import latest_trips
from torchmsvar.transit.tables import clock


class Situation:
    """What the visits of all routes tell each one: where its vehicles are, and how late its blocks run."""

    def __init__(self, gtfs: Gtfs | None) -> None:
        self._gtfs = gtfs
        self._elsewhere: dict[str, tuple[float, float]] = {}
        self._lateness: dict[str, tuple[float, float, float]] = {}

    def learn(self, visits: pd.DataFrame, at: pd.Timestamp) -> pd.Timestamp:
        """Take in the visits of any routes up to a moment, and give that moment in their clock."""
        at = clock.in_zone(at, self._gtfs.zone if self._gtfs and not len(visits) else zone_at(visits, at))
        now = clock.moment_seconds(at)
        for vehicle, trip in latest_trips(visits, now).items():
            self._elsewhere[vehicle] = max(trip, self._elsewhere.get(vehicle, trip))
        self._lateness |= lateness_by_trip(visits, now) if self._gtfs else {}
        return at

    def forget(self, before: float) -> None:
        """Drop what was last seen before a time."""
        self._elsewhere = {name: trip for name, trip in self._elsewhere.items() if trip[1] >= before}
        self._lateness = {name: trip for name, trip in self._lateness.items() if trip[0] >= before}

    def forecast(
        self,
        engine: Engine,
        visits: VisitArrays,
        at: pd.Timestamp,
        plans: Plans,
        samples: int,
        seed: int | None,
        faults: Faults,
        filters: dict[str, DayFilter] | None = None,
    ) -> Forecast:
        """Forecast one line from its own visits, at a moment in their clock."""
        now = clock.moment_seconds(at)
        seen = runs_as_of(visits, engine.line, now, faults)
        if self._gtfs:
            plans = {**timetabled(self._gtfs, engine.line, now, engine.config.forecast, self._lateness), **plans}
        known = Known(now, seen, planned_runs(plans, seen, at, engine.config), self._elsewhere)
        return make_forecast(engine, known, at, samples, seed, {} if filters is None else filters, faults)


def forecast_records(
    engine: Engine, records: Any, at: pd.Timestamp, plans: Plans, samples: int, seed: int | None
) -> Forecast:
    """Forecast one line from records of any routes, or from positions."""
    faults = Faults()
    visits = all_visits(records, engine.line, engine.config, faults, at)
    situation, own = (
        Situation(records.gtfs if isinstance(records, Feeds) else None),
        of_line(visits, engine.line, name_of(records), required=False),
    )
    return situation.forecast(engine, VisitArrays.of(own), situation.learn(visits, at), plans, samples, seed, faults)
