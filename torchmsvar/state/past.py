"""A route's finished trips over many days, to learn from, and what was known of them at any moment."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.state.assembly import Assembler
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Trips
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.journeys import Trail
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.runs.layout import lay_out, timed_runs
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import Runs, without_backward_times
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.schedule import Schedule


class Past(NamedTuple):
    """The trips of one route and direction."""

    line: Line
    stops: RouteStops
    trips: Trips

    @classmethod
    def of_runs(cls, line: Line, runs: Runs) -> "Past":
        """From the line's own runs, with no timetable."""
        stops = RouteStops.of(line, None)
        return cls(line, stops, Trips.of(runs, 0, stops))

    @classmethod
    def of_pings(cls, line: Line, schedule: Schedule, runs: Sequence[Run]) -> "Past":
        """From the runs that were found on the line."""
        stops = RouteStops.of(line, schedule)
        trips = Assembler(line, stops, schedule, [], line.mend).tracked(runs)
        return cls(line, stops, trips[trips.started])

    @classmethod
    def of_visits(cls, line: Line, schedule: Schedule | None, visits: pd.DataFrame, own: Sequence[str]) -> "Past":
        """From its sorted visits, to which any timetable has been added. A run with no trip takes the main pattern."""
        stops = RouteStops.of(line, schedule)
        arrays = VisitArrays.of(visits, own)
        variants = {variant.pattern: number for number, variant in enumerate(stops.variants)}
        opens = arrays.openings()
        of_run = np.zeros(opens.sum(), int)
        if schedule:
            rows = [schedule.trip(name) for name in arrays.text(col.GTFS_TRIP)[opens]]
            of_run[:] = [variants.get(schedule.pattern_of(row).number, 0) if row >= 0 else 0 for row in rows]
        parts = [Trips.unknown(0, 0, stops, len(own))]
        for variant in np.unique(of_run).tolist():
            ids = stops.stop_ids[variant, stops.variants[variant].columns].tolist()
            runs = lay_out(arrays.cut(of_run[opens.cumsum() - 1] == variant), ids, Faults(), line.mend)
            parts.append(Trips.of(without_backward_times(timed_runs(runs, Faults()), Faults()), variant, stops))
        return cls(line, stops, Trips.join(parts))

    @property
    def days(self) -> list[str]:
        """The service dates."""
        return sorted(set(self.trips.date))

    def on(self, line: Line, stops: RouteStops) -> "Past":
        """The same trips for another line of this route of the timetable, whose stops have other columns."""
        trips = self.trips
        old, new = (each.call_columns[trips.variant] for each in (self.stops, stops))
        run = np.arange(len(trips))
        grids = vars(Trips.unknown(len(trips), 0, stops, 0))
        grids = {name: grid for name, grid in grids.items() if grid.ndim == 2 and name != "own"}
        for name, grid in grids.items():
            grid[run[:, None], new] = getattr(trips, name)[run[:, None], old]
        columns = {
            name: new[run, (old < getattr(trips, name)[:, None]).sum(axis=1)] for name in ("last_stop", "fix_stop")
        }
        return Past(line, stops, replace(trips, **grids, **columns))

    def as_of(self, date: str, now: float) -> tuple[Trips, Trips]:
        """A day's trips that had left their origins by a moment: as they were then known, and as they turned out."""
        whole = self.trips[self.trips.date == date]
        trails = whole.trails(self.stops)
        counts = np.array([trail.time.searchsorted(now, "right") for trail in trails], int)
        trips = whole[counts > 0]
        begun = [(trail, count) for trail, count in zip(trails, counts, strict=True) if count]
        for run, (trail, count) in enumerate(begun):
            trips.ended[run] = count == len(trail.time)
            self._go_back(trips, run, Trail(*(field[:count] for field in trail)))
        return trips, whole[counts > 0]

    def _go_back(self, trips: Trips, run: int, trail: Trail) -> None:
        """Forget all of a run that is beyond a part of its trail."""
        call, within = divmod(trail.place[-1], 1)
        stop = self.stops.variants[trips.variant[run]].columns[int(call)]
        has_left = within >= 0.5
        trips.times[run, stop + 1 :] = np.nan
        trips.left[run, stop + has_left :] = np.nan
        trips.loads[run, stop + (has_left or trips.trail[run] is None) :] = np.nan
        if trips.trail[run] is not None:
            trips.trail[run] = trail
            trips.fix_time[run] = trips.pinged[run] = trail.time[-1]
            trips.fix_stop[run] = stop
            trips.fix_share[run] = 2 * within - 1 if has_left else np.nan
            trips.standing[run] = trail.standing[-1]
            trips.astray[run] = False


def pasts_of_pings(
    keys: Sequence[LineKey], schedule: Schedule, runs: Sequence[Run], settings: DataSettings, load_unit: str | None
) -> Iterator[Past]:
    """Those of some lines of a timetable, with the loads that are in a unit."""
    tracked = defaultdict(list)
    for run in runs:
        tracked[run.journey.pattern.line].append(run)
    for key in keys:
        line = Line.of_pattern(schedule.lines[key][0], settings)
        loaded = line.replace(has_loads=load_unit is not None, load_unit=load_unit)
        yield Past.of_pings(loaded, schedule, tracked[key])._replace(line=line)
