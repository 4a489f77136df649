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
from torchmsvar.transit.runs.ghosts import latest_trips
from torchmsvar.transit.tables import clock


class Situation:
    """What the visits of all routes tell each one at a moment: where its vehicles are, and how late its blocks run."""

    def __init__(self, visits: pd.DataFrame, at: pd.Timestamp, gtfs: Gtfs | None) -> None:
        self.at = clock.in_zone(at, gtfs.zone if gtfs and not len(visits) else zone_at(visits, at))
        self.now, self._gtfs = clock.moment_seconds(self.at), gtfs
        self._elsewhere = latest_trips(visits, self.now)
        self._lateness = lateness_by_trip(visits, self.now) if gtfs else {}

    def forecast(
        self,
        engine: Engine,
        visits: pd.DataFrame,
        plans: Plans,
        samples: int,
        seed: int | None,
        faults: Faults,
        filters: dict[str, DayFilter] | None = None,
    ) -> Forecast:
        """Forecast one line from its own visits."""
        seen = runs_as_of(visits, engine.line, self.now, faults)
        if self._gtfs:
            plans = {**timetabled(self._gtfs, engine.line, self.now, engine.config.forecast, self._lateness), **plans}
        known = Known(self.now, seen, planned_runs(plans, seen, self.at, engine.config), self._elsewhere)
        return make_forecast(engine, known, self.at, samples, seed, {} if filters is None else filters, faults)


def forecast_records(
    engine: Engine, records: Any, at: pd.Timestamp, plans: Plans, samples: int, seed: int | None
) -> Forecast:
    """Forecast one line from records of any routes, or from positions."""
    faults = Faults()
    visits = all_visits(records, engine.line, engine.config, faults, at)
    situation = Situation(visits, at, records.gtfs if isinstance(records, Feeds) else None)
    return situation.forecast(
        engine, of_line(visits, engine.line, name_of(records), required=False), plans, samples, seed, faults
    )
