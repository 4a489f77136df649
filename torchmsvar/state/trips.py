"""A route's trips at one moment: each with its own calls, what was recorded at them, and where its bus is."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.state.stops import Calls, RouteStops
from torchmsvar.transit.positions.journeys import SPARSE_SECONDS
from torchmsvar.transit.runs.runs import GRIDS, Runs

SCHEDULED, NEW, UNSCHEDULED, DUPLICATED, CANCELED = "SCHEDULED", "NEW", "UNSCHEDULED", "DUPLICATED", "CANCELED"
"""A trip's status, in the words of GTFS-realtime."""


class Trails(NamedTuple):
    """The `Trail` of each of some trips, end to end."""

    run: Int[np.ndarray, " fix"]
    time: Float[np.ndarray, " fix"]
    place: Float[np.ndarray, " fix"]
    standing: Float[np.ndarray, " fix"]

    def cut(self, index: np.ndarray) -> "Trails":
        """Some of the fixes."""
        return Trails._make(field[index] for field in self)

    def merged(self, other: "Trails") -> "Trails":
        """With the trails of other runs."""
        both = Trails._make(map(np.concatenate, zip(self, other, strict=True)))
        return both.cut(both.run.argsort(kind="stable"))


@dataclass(frozen=True)
class Trips(Runs):
    """Runs with a column for each of a `RouteStops`. With a timetable, `gtfs_trip` is the id that the feed gives."""

    variant: Int[np.ndarray, " run"]
    status: Shaped[np.ndarray, " run"]
    copy_of: Shaped[np.ndarray, " run"]
    """The trip that a DUPLICATED one copies."""
    start_clock: Float[np.ndarray, " run"]
    """The feed's `start_time` in seconds, where the timetable or the pings give it."""
    started: Bool[np.ndarray, " run"]
    """Whether its bus has been seen on it, if only at the origin."""
    bus_free: Float[np.ndarray, " run"]
    """For one that has not started, when its bus can be at the origin, or NaN."""
    replaced: Bool[np.ndarray, " run"]
    """Whether its vehicle has begun another trip."""
    fix_time: Float[np.ndarray, " run"]
    """When the bus was last located on its path, or NaN."""
    fix_stop: Int[np.ndarray, " run"]
    """The last stop that it had then come to."""
    fix_share: Float[np.ndarray, " run"]
    """How much of the way to the next it had covered, or NaN if it was still at the stop."""
    pinged: Float[np.ndarray, " run"]
    """When it was last heard, on its path or off it, or NaN."""
    astray: Bool[np.ndarray, " run"]
    """Whether it has been heard off its path for long."""
    standing: Float[np.ndarray, " run"]
    """For how many seconds it had then been at one place."""
    trail: Shaped[np.ndarray, " run"]
    """The `Trail` of its fixes, or None."""

    @classmethod
    def of(cls, runs: Runs, variant: int, stops: RouteStops) -> "Trips":
        """Started trips with no fix, from runs that have a column for each call of one variant."""
        count = len(runs)
        columns = stops.variants[variant].columns
        if len(columns) < len(stops):
            wide = Runs.blank(count, len(stops), runs.own.shape[1])
            for name in GRIDS:
                getattr(wide, name)[:, columns] = getattr(runs, name)
            runs = replace(runs, **{name: getattr(wide, name) for name in GRIDS}, last_stop=columns[runs.last_stop])
        return cls.started_on(runs, variant)

    @classmethod
    def started_on(cls, runs: Runs, variant: int) -> "Trips":
        """The same, from runs that have the route's columns already."""
        count = len(runs)
        unknown = ("start_clock", "bus_free", "fix_time", "fix_share", "pinged")
        return cls(
            **vars(runs),
            **{name: np.full(count, np.nan) for name in unknown},
            variant=np.full(count, variant),
            status=np.full(count, SCHEDULED, object),
            copy_of=np.full(count, "", object),
            started=np.ones(count, bool),
            replaced=np.zeros(count, bool),
            astray=np.zeros(count, bool),
            fix_stop=np.zeros(count, int),
            standing=np.zeros(count),
            trail=np.full(count, None),
        )

    @classmethod
    def unknown(cls, count: int, variant: int, stops: RouteStops, own: int) -> "Trips":
        """Trips of one variant, of which nothing else is known."""
        return cls.of(Runs.blank(count, len(stops.variants[variant].columns), own), variant, stops)

    @property
    def has_fix(self) -> Bool[np.ndarray, " run"]:
        """Whether a fix is the latest news of where the bus is."""
        return ~np.isnan(self.fix_time) & ~(self.last_time > np.ceil(self.fix_time))

    @property
    def located(self) -> Float[np.ndarray, " run"]:
        """When the bus was last known to be somewhere on its path."""
        return np.where(self.has_fix, self.fix_time, super().heard)

    @property
    def heard(self) -> Float[np.ndarray, " run"]:
        """The time of the last news of any kind."""
        return np.fmax(self.located, self.pinged)

    def origin(self, stops: Calls) -> Int[np.ndarray, " run"]:
        """Each trip's first stop."""
        return stops.origins[self.variant]

    def due_to_leave(self, stops: Calls) -> Float[np.ndarray, " run"]:
        """The scheduled departure from each trip's first stop, or else its stated start, or NaN."""
        due = self.due[np.arange(len(self)), self.origin(stops)]
        return np.where(np.isnan(due), self.start, due)

    def stop_reached(self, stops: Calls) -> Int[np.ndarray, " run"]:
        """The last stop that each bus has come to, whether or not it was timed there. At first, the origin."""
        return np.where(self.started, np.where(self.has_fix, self.fix_stop, self.reached), self.origin(stops))

    def sure_times(self) -> Float[np.ndarray, "run stop"]:
        """`times`, without those that are only a line between two fixes far apart."""
        times = self.times.copy()
        for own, trail in zip(times, self.trail, strict=True):
            if trail is not None:
                own[abs(own[:, None] - trail.time).min(axis=1, initial=np.inf) > SPARSE_SECONDS / 2] = np.nan
        return times

    def trails(self, stops: Calls) -> Trails:
        """Where each bus has been: by its fixes or, if they are not the latest news, by its records."""
        has_fix = self.has_fix
        recorded = np.flatnonzero(~has_fix)
        column = stops.call_columns[self.variant[recorded]]
        time = np.stack([grid[recorded[:, None], column] for grid in (self.times, self.left)], axis=2)
        # Records with no departures give the origin's as its arrival.
        time[:, 0, 1] = np.where(np.isnan(time[:, 0, 1]), time[:, 0, 0], time[:, 0, 1])
        time = time.reshape(len(recorded), 2 * column.shape[1])
        time[:, 0] = np.nan
        time[np.arange(time.shape[1]) >= 2 * stops.call_counts[self.variant[recorded], None] - 1] = np.nan
        run, half = (time <= np.fmin.accumulate(time[:, ::-1], axis=1)[:, ::-1]).nonzero()
        by_records = Trails(recorded[run], time[run, half], half / 2, np.zeros(len(run)))
        if not has_fix.any():
            return by_records
        tracked = np.flatnonzero(has_fix)
        run = np.repeat(tracked, [len(trail.time) for trail in self.trail[tracked]])
        return by_records.merged(Trails(run, *map(np.concatenate, zip(*self.trail[tracked], strict=True))))


class Day(NamedTuple):
    """All that a forecast of one route starts from."""

    at: pd.Timestamp
    """In the records' clock."""
    now: float
    stops: RouteStops
    trips: Trips
    """Those of the service days that are under way: finished, running, about to leave and cancelled."""
