"""The records that a fit is given, and the pace of every route that they and their timetable have."""

import hashlib
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from jaxtyping import Int

from torchmsvar.devices import dtypes, reproducible, stream
from torchmsvar.errors import InputError
from torchmsvar.pace.fit import Fitted, learn_paces
from torchmsvar.route.config import Config
from torchmsvar.route.reading import on_days
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.state.past import Past, pasts_of_pings
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, read_records
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.records.lines import line_name, several_lines, split_lines
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.schedule import Schedule, schedule_of

Name = TypeVar("Name")


class PacedRoute(NamedTuple):
    """One route and direction."""

    past: Past
    fitted: Fitted


class Records(NamedTuple):
    """Those of the training days."""

    visits: pd.DataFrame | None
    """None if no stop was timed."""
    runs: list[Run] | None
    """What was found in the positions, if the records are that."""
    schedule: Schedule | None

    @classmethod
    def read(
        cls,
        data: Any,
        config: Config,
        until: clock.Moment | None,
        faults: Faults,
        routes: Collection[str] | None = None,
    ) -> "Records":
        """From anything that `read_records` takes. Of positions, only some `routes` need be matched."""
        if not isinstance(data, Feeds):
            return cls(
                on_days(read_records(data, config.data, faults, config.model.covariates), until=until), None, None
            )
        last = None if until is None else clock.read_date(until, "until")
        visits, runs = data.visits_and_runs(config.data, faults, config.model.covariates, last, routes)
        if runs and last:
            runs = [run for run in runs if run.date <= last]
        visits = None if visits is None else on_days(visits, until=until)
        if data.data is not None and not runs and (visits is None or not len(visits)):
            raise InputError(f"{data} has no stop visits to use. Check the files, and --until if you gave it.")
        return cls(visits if visits is not None and len(visits) else None, runs, schedule_of(data.gtfs))

    def digest(self) -> str:
        """A hash of the visits, the runs' pings and the timetable."""
        total = hashlib.sha256(self.schedule.gtfs.digest.encode() if self.schedule else b"")
        if self.visits is not None:
            total.update(repr(list(self.visits.columns)).encode())
            total.update(pd.util.hash_pandas_object(self.visits, index=False).to_numpy().tobytes())
        for of_run in sorted(map(_digest_of, self.runs or ())):  # Their order differs from one process to the next.
            total.update(of_run)
        return total.hexdigest()

    def timetable_lines(self, route: str | None, direction: str | None) -> list[LineKey]:
        """Those of a route and a direction, either of which may be left open."""
        assert self.schedule is not None
        wanted = self.schedule.gtfs.route_id(route) if route else None
        lines = [line for line in self.schedule.lines if wanted in (None, line[0])]
        return [line for line in lines if direction is None or id_key(direction) == line[1]]

    def only_line(self, route: str | None, direction: str | None, name: str) -> LineKey:
        """The one of those that has any runs, or else the only one."""
        assert self.schedule is not None
        lines = self.timetable_lines(route, direction)
        seen: set[LineKey | None] = {run.journey.pattern.line for run in self.runs or ()}
        if self.visits is not None:
            seen |= set(map(self.line_of, split_lines(self.visits).values()))
        lines = [line for line in lines if line in seen] or lines
        if not lines:
            raise InputError(f"{self.schedule.gtfs.name} has no route {line_name(route, direction)}. Check the names.")
        if len(lines) > 1:
            raise several_lines(name, lines)
        return lines[0]

    def line_of(self, rows: Int[np.ndarray, " row"]) -> LineKey | None:
        """The timetable's line for one route and direction's visits: that of most of its trips, or else its names'."""
        assert self.visits is not None
        if self.schedule is None:
            return None
        own = self.visits.iloc[rows]
        route, direction = next(iter(split_lines(own)))
        trips = map(self.schedule.trip, own[col.GTFS_TRIP].dropna().unique() if col.GTFS_TRIP in own else ())
        lines = Counter(self.schedule.pattern_of(trip).line for trip in trips if trip >= 0)
        named = self.timetable_lines(route, direction)
        return lines.most_common(1)[0][0] if lines else named[0] if len(named) == 1 else None

    def pasts(self, lines: list[LineKey], config: Config) -> dict[LineKey, Past]:
        """Those of some lines of the timetable: from the runs that were found in pings, or else from visits."""
        schedule, visits = self.schedule, self.visits
        assert schedule is not None
        unit = visits[col.LOAD_UNIT].iloc[0] if self.runs and visits is not None and col.LOAD_UNIT in visits else None
        found = dict(zip(lines, pasts_of_pings(lines, schedule, self.runs or [], config.data, unit), strict=True))
        if self.runs is None and visits is not None:
            for rows in sorted(split_lines(visits).values(), key=len):
                if (line := self.line_of(rows)) in found:
                    found[line] = Past.of_visits(found[line].line, schedule, visits.iloc[rows], config.model.covariates)
        return found


def fit_paces(routes: Mapping[Name, Past], config: Config, how: Execution) -> dict[Name, PacedRoute]:
    """Fit those of some routes together."""
    like = torch.empty((), dtype=dtypes(config.sampler.precision, how.device)[0], device=how.device)
    with reproducible(stream(how.seed, "pace"), how.device), torch.inference_mode(False), torch.no_grad():
        fits = learn_paces(list(routes.values()), like)
    return {name: PacedRoute(past, fitted) for (name, past), fitted in zip(routes.items(), fits, strict=True)}


def _digest_of(run: Run) -> bytes:
    names = f"{run.date} {run.name} {run.relation} {run.journey.vehicle}".encode()
    return hashlib.sha256(names + np.stack([run.journey.fixes.time, run.journey.fixes.along]).tobytes()).digest()
