"""A route's finished trips over many days, to learn from, and what was known of them at any moment."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from torchmsvar.state.assembly import Assembler
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Trails, Trips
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
            runs = lay_out(arrays.cut(of_run[opens.cumsum() - 1] == variant), ids, Faults(), line.mend, own)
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

    def as_of(self, moments: Sequence[tuple[str, float]]) -> Iterator[Trips]:
        """At each date and time, the trips that had left their origins, as they were then known."""
        trails = self.trips.trails(self.stops)
        lengths = np.bincount(trails.run, minlength=len(self.trips))
        first = lengths.cumsum() - lengths
        for date, now in moments:
            counts = np.bincount(trails.run[trails.time <= now], minlength=len(self.trips))
            begun = np.flatnonzero((counts > 0) & (self.trips.date == date))
            trips = self.trips[begun]
            trips.ended[:] = counts[begun] == lengths[begun]
            self._go_back(trips, counts[begun], trails.cut(first[begun] + counts[begun] - 1))
            yield trips

    def _go_back(self, trips: Trips, counts: Int[np.ndarray, " run"], last: Trails) -> None:
        """Forget all of each run that is beyond the `last` of so many fixes of its trail."""
        call, within = np.divmod(last.place, 1)
        stop = self.stops.call_columns[trips.variant, call.astype(int)]
        has_left = within >= 0.5
        tracked = trips.has_fix
        column = np.arange(len(self.stops))
        trips.times[column > stop[:, None]] = np.nan
        trips.left[column >= (stop + has_left)[:, None]] = np.nan
        trips.loads[column >= (stop + (has_left | ~tracked))[:, None]] = np.nan
        for run in np.flatnonzero(tracked):
            trips.trail[run] = Trail._make(field[: counts[run]] for field in trips.trail[run])
        trips.fix_time[:] = trips.pinged[:] = np.where(tracked, last.time, np.nan)
        trips.fix_stop[:] = stop
        trips.fix_share[:] = np.where(tracked & has_left, 2 * within - 1, np.nan)
        trips.standing[:] = last.standing
        trips.astray[:] = False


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
