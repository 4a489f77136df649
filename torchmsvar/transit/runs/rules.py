"""What some lines have learnt of how they are run, as tables that apply to the runs of all of them at once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.faults import Counts, Kind
from torchmsvar.transit.runs.counters import with_riders_on_board, without_dead_counters
from torchmsvar.transit.runs.operations import LONGEST_HOLD, from_departure, held_seconds
from torchmsvar.transit.runs.runs import Runs


class Rules(NamedTuple):
    """A row for each line, padded to one number of stops. The fields are those of `Line` and of `Operations`."""

    route: Int[np.ndarray, " #run"]
    """The row of each of the runs that the methods are given."""
    links: Int[np.ndarray, " route"]
    elapsed: Float[np.ndarray, "route stop"]
    """The usual seconds from the origin."""
    max_seconds: Float[np.ndarray, "route link"]
    has_loads: Bool[np.ndarray, " route"]
    load_range: Float[np.ndarray, "route 2"]
    mend: Bool[np.ndarray, " route"]
    empty: Float[np.ndarray, "route stop"]
    has_operations: Bool[np.ndarray, " route"]
    """Without them, the fields below are those of a line on which buses never wait."""
    layover: Float[np.ndarray, " route"]
    overlaps: Bool[np.ndarray, " route"]
    days: Float[np.ndarray, " route"]
    keeps_to_schedule: Float[np.ndarray, " route"]
    scheduled_seconds: Float[np.ndarray, "route link"]
    holding: Float[np.ndarray, "route link 2"]
    dwell: Float[np.ndarray, "route link"]
    running: Float[np.ndarray, "route link 2"]
    unrecorded: Float[np.ndarray, "route link 2"]
    least_unrecorded: Float[np.ndarray, "route link"]

    def on(self, route: Int[np.ndarray, " run"]) -> "Rules":
        """The same tables, for other runs."""
        return self._replace(route=route)

    def clean(self, runs: Runs, faults: Counts) -> Runs:
        """Apply the rules for layovers and loads, and count the long links, which `as_batch` makes holes."""
        runs = from_departure(runs, self.layover[self.route], self.has_operations[self.route])
        runs = with_riders_on_board(runs, self.mend[self.route], faults)
        has_loads = self.has_loads[self.route, None]
        low, high = self.load_range[self.route].T[..., None]
        sound = (runs.loads >= low) & (runs.loads <= high) & has_loads
        faults.mark(Kind.BAD_LOAD, ~sound & ~np.isnan(runs.loads) & has_loads, runs.describe)
        faults.mark(Kind.SMALL_NEGATIVE, sound & (runs.loads < 0), runs.describe)
        faults.mark(Kind.LONG_LINK, np.diff(runs.times) > self.max_seconds[self.route], runs.describe)
        return replace(runs, loads=np.where(sound, np.maximum(runs.loads, 0), np.nan))

    def without_dead_counters(self, runs: Runs, faults: Counts) -> Runs:
        """Blank the loads of vehicles whose counter stays at zero."""
        route = np.broadcast_to(self.route, len(runs))
        return without_dead_counters(runs, route, self.empty, self.mend[route], faults)

    def departures(self, runs: Runs, times: Float[np.ndarray, "run stop"] | None = None) -> Float[np.ndarray, " run"]:
        """When each run left the origin: its first time, less the usual time to that stop."""
        times = runs.times if times is None else times
        first = runs.first
        return times[np.arange(len(runs)), first] - self.elapsed[self.route, first]

    def order(self, runs: Runs) -> Int[np.ndarray, " run"]:
        """The indices that put runs in order of their line, service date and departure."""
        route = np.broadcast_to(self.route, len(runs))
        return np.lexsort([runs.trip.astype(str), self.departures(runs), runs.date.astype(str), route])

    @property
    def has_timepoints(self) -> bool:
        """Whether early buses wait anywhere."""
        return bool(self.holding[..., 0].any())

    def whole_timetable(self, due: Float[np.ndarray, "run stop"]) -> Float[np.ndarray, "run stop"]:
        """Scheduled departures, carried on at the timetable's usual pace past the last that the records give."""
        pace = np.zeros_like(due)
        pace[:, 1:] = self.scheduled_seconds.cumsum(axis=1)[self.route]
        last = np.maximum.accumulate(np.where(np.isnan(due), 0, np.arange(due.shape[1])), axis=1)
        return np.take_along_axis(due - pace, last, 1) + pace

    def held(
        self, arrival: Float[np.ndarray, "run #link"], due: Float[np.ndarray, "run stop"]
    ) -> Float[np.ndarray, "run link"]:
        """The seconds that a bus waits for its time at the start of each link, if it comes there at `arrival`."""
        if not self.has_timepoints:
            return np.zeros_like(due[:, 1:])
        return held_seconds(self.whole_timetable(due)[:, :-1] - arrival, self.holding[self.route])

    def by_schedule(self, due: Float[np.ndarray, "run stop"]) -> Float[np.ndarray, "run link"]:
        """The seconds that each trip's own scheduled times add to its links."""
        if not self.keeps_to_schedule.any():
            return np.zeros_like(due[:, 1:])
        longer = np.nan_to_num(np.diff(due) - self.scheduled_seconds[self.route]).clip(-LONGEST_HOLD, LONGEST_HOLD)
        return self.keeps_to_schedule[self.route, None] * longer
