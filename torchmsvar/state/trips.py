"""A route's trips at one moment: each with its own calls, what was recorded at them, and where its bus is."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.positions.journeys import SPARSE_SECONDS, Trail
from torchmsvar.transit.runs.runs import Runs

SCHEDULED, NEW, UNSCHEDULED, DUPLICATED, CANCELED = "SCHEDULED", "NEW", "UNSCHEDULED", "DUPLICATED", "CANCELED"
"""A trip's status, in the words of GTFS-realtime."""

_GRIDS = ("times", "left", "loads", "scheduled", "due", "gtfs_sequence", "skipped")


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
            for name in _GRIDS:
                getattr(wide, name)[:, columns] = getattr(runs, name)
            runs = replace(runs, **{name: getattr(wide, name) for name in _GRIDS}, last_stop=columns[runs.last_stop])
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

    def origin(self, stops: RouteStops) -> Int[np.ndarray, " run"]:
        """Each trip's first stop."""
        return np.array([variant.columns[0] for variant in stops.variants])[self.variant]

    def due_to_leave(self, stops: RouteStops) -> Float[np.ndarray, " run"]:
        """The scheduled departure from each trip's first stop, or else its stated start, or NaN."""
        due = self.due[np.arange(len(self)), self.origin(stops)]
        return np.where(np.isnan(due), self.start, due)

    def stop_reached(self, stops: RouteStops) -> Int[np.ndarray, " run"]:
        """The last stop that each bus has come to, whether or not it was timed there. At first, the origin."""
        return np.where(self.started, np.where(self.has_fix, self.fix_stop, self.reached), self.origin(stops))

    def sure_times(self) -> Float[np.ndarray, "run stop"]:
        """`times`, without those that are only a line between two fixes far apart."""
        times = self.times.copy()
        for own, trail in zip(times, self.trail, strict=True):
            if trail is not None:
                own[abs(own[:, None] - trail.time).min(axis=1, initial=np.inf) > SPARSE_SECONDS / 2] = np.nan
        return times

    def trails(self, stops: RouteStops) -> list[Trail]:
        """Where each bus has been: by its fixes or, if they are not the latest news, by its records."""
        has_fix = self.has_fix
        return [
            self.trail[run] if has_fix[run] else self._recorded_trail(run, stops.variants[variant].columns)
            for run, variant in enumerate(self.variant.tolist())
        ]

    def _recorded_trail(self, run: int, columns: Int[np.ndarray, " call"]) -> Trail:
        time = np.stack([self.times[run, columns], self.left[run, columns]], axis=1).ravel()
        if np.isnan(time[1]):  # Records with no departures give the origin's as its arrival.
            time[1] = time[0]
        time[[0, -1]] = np.nan
        known = np.flatnonzero(time <= np.fmin.accumulate(time[::-1])[::-1])
        return Trail(time[known], known / 2, np.zeros(len(known)))

    def on_line(self, stops: RouteStops) -> Runs:
        """The runs at the model's stops alone. Their grids are copies."""
        plain = {field.name: getattr(self, field.name) for field in fields(Runs)}
        grids = {name: plain[name][:, stops.modelled] for name in _GRIDS}
        last_stop = (np.searchsorted(stops.modelled, self.last_stop, "right") - 1).clip(0)
        return Runs(**plain | grids | {"last_stop": last_stop})

    def with_line(self, runs: Runs, stops: RouteStops) -> "Trips":
        """The inverse of `on_line`, for runs whose times and loads have been cleaned."""
        grids = {name: getattr(self, name).copy() for name in ("times", "loads", "scheduled")}
        for name, grid in grids.items():
            grid[:, stops.modelled] = getattr(runs, name)
        return replace(self, **grids)


class Day(NamedTuple):
    """All that a forecast of one route starts from."""

    at: pd.Timestamp
    """In the records' clock."""
    now: float
    stops: RouteStops
    trips: Trips
    """Those of the service days that are under way: finished, running, about to leave and cancelled."""
