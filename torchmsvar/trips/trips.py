"""`Trips`: a route's trips as a table, with a row for each trip and a column for each stop."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.ragged import Groups, stack_padded
from torchmsvar.gtfs.relationship import are_cancelled
from torchmsvar.io.dates import DAY
from torchmsvar.matching.journeys import SPARSE_SECONDS
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.operations import LONGEST_HOLD, held_seconds

REPORTS = ("loads", "percent", "occupancy")
GRIDS = dict.fromkeys(("times", "left", *REPORTS, "scheduled", "due", "gtfs_sequence"), np.nan) | {"skipped": False}
"""The fields that have a column for each stop, and the missing value of each."""
_LEAST_WAIT_SECONDS = 120.0  # A shorter stay is only a dwell, or the rounding of times to whole minutes.
_MISSING = {
    **dict.fromkeys(("date", "trip", "vehicle", "gtfs_trip", "status", "copy_of", "slot"), ""),
    **dict.fromkeys(("start", "start_clock", "offset", "bus_free", "fix_time", "fix_share", "pinged"), np.nan),
    **dict.fromkeys(("summed", "started", "ended", "replaced", "astray", "no_boarding"), False),
    **{"seats": np.nan, "capacity": np.nan, "fix_stop": 0, "standing": 0.0, "trail": None},
}


class Trails(NamedTuple):
    """The `Trail` of each of some trips, end to end."""

    run: Int[np.ndarray, " fix"]
    time: Float[np.ndarray, " fix"]
    place: Float[np.ndarray, " fix"]
    standing: Float[np.ndarray, " fix"]

    def cut(self, index: np.ndarray) -> "Trails":
        """Return the fixes at an index."""
        return Trails._make(field[index] for field in self)

    def merged(self, other: "Trails") -> "Trails":
        """Return these trails and those of other runs together, in order of run."""
        both = Trails._make(map(np.concatenate, zip(self, other, strict=True)))
        return both.cut(both.run.argsort(kind="stable"))


@dataclass(frozen=True)
class Trips:
    """Trips with what was recorded at their stops, and where their buses are. NaN is a missing value.

    Times are seconds on the package's time line, and adding `offset` gives the wall clock. With a stacked `layout`,
    the trips are of several routes, in order.
    """

    layout: RouteLayout
    date: Shaped[np.ndarray, " run"]
    trip: Shaped[np.ndarray, " run"]
    vehicle: Shaped[np.ndarray, " run"]
    gtfs_trip: Shaped[np.ndarray, " run"]
    """The trip's id in the published feed."""
    start: Float[np.ndarray, " run"]
    """The scheduled start, where the records state it."""
    offset: Float[np.ndarray, " run"]
    times: Float[np.ndarray, "run stop"]
    """The arrival at each stop."""
    left: Float[np.ndarray, "run stop"]
    """The departure from each stop."""
    loads: Float[np.ndarray, "run stop"]
    """The load on leaving each stop, in the route's unit."""
    percent: Float[np.ndarray, "run stop"]
    occupancy: Float[np.ndarray, "run stop"]
    """The percentage of capacity and the number of the status, as they were reported."""
    seats: Float[np.ndarray, " run"]
    capacity: Float[np.ndarray, " run"]
    """The passengers that the vehicle holds, where its own size is known."""
    summed: Bool[np.ndarray, " run"]
    """Whether the loads are a running sum of counts, which knows nothing of who was already on board."""
    scheduled: Float[np.ndarray, "run stop"]
    due: Float[np.ndarray, "run stop"]
    """The scheduled departure, or failing that the scheduled arrival."""
    gtfs_sequence: Float[np.ndarray, "run stop"]
    skipped: Bool[np.ndarray, "run stop"]
    """Whether the records say that the bus did not, or will not, call at each stop."""
    own: Shaped[np.ndarray, "run column"]
    """The user's covariates, as text."""
    last_stop: Int[np.ndarray, " run"]
    """The column at which the trip is meant to end. For a short turn it is before the route's last."""
    ended: Bool[np.ndarray, " run"]
    """Whether `last_stop` was recorded, even if at an impossible time."""
    variant: Int[np.ndarray, " run"]
    status: Shaped[np.ndarray, " run"]
    """The trip's `Relationship` to the timetable."""
    slot: Shaped[np.ndarray, " run"]
    """The timetable's `Departure` to which the trip is assigned, or ""."""
    copy_of: Shaped[np.ndarray, " run"]
    """The id of the trip that a DUPLICATED trip copies."""
    start_clock: Float[np.ndarray, " run"]
    """The feed's `start_time` in seconds, where the timetable or the pings give it."""
    started: Bool[np.ndarray, " run"]
    """Whether a bus has been seen on the trip, if only at the origin."""
    bus_free: Float[np.ndarray, " run"]
    """When the bus of a trip that has not started can be at the origin, or NaN."""
    replaced: Bool[np.ndarray, " run"]
    """Whether the trip's vehicle has begun another trip."""
    fix_time: Float[np.ndarray, " run"]
    """When the bus was last located on its path, or NaN."""
    fix_stop: Int[np.ndarray, " run"]
    """The last stop that the bus had reached at `fix_time`."""
    fix_share: Float[np.ndarray, " run"]
    """The share of the link from `fix_stop` that the bus had covered, or NaN if it was still at the stop."""
    pinged: Float[np.ndarray, " run"]
    """The time of the bus's last ping, on its path or off it, or NaN."""
    astray: Bool[np.ndarray, " run"]
    """Whether the bus's pings have been off its path for long."""
    standing: Float[np.ndarray, " run"]
    """The seconds for which the bus had been at one place, at its last fix."""
    trail: Shaped[np.ndarray, " run"]
    """The `Trail` of the trip's fixes, or None."""
    no_boarding: Bool[np.ndarray, " run"]
    """Whether the bus's last ping said that it takes nobody on."""

    @classmethod
    def unknown(cls, layout: RouteLayout, variant: Int[np.ndarray, " run"]) -> "Trips":
        """Make trips of which only the variant is known. Their arrays are to be filled in place."""
        count = len(variant)
        covariates = max(len(each.line.own) for each in layout.routes)
        return cls(
            layout=layout,
            variant=variant,
            last_stop=layout.call_columns[variant, -1],
            own=np.full((count, covariates), "", object),
            **{name: np.full((count, layout.width), missing) for name, missing in GRIDS.items()},
            **{name: np.full(count, missing, object if missing == "" else None) for name, missing in _MISSING.items()},
        )

    @classmethod
    def join(cls, parts: Sequence["Trips"]) -> "Trips":
        """Join some trips that have one layout."""
        filled = [part for part in parts if len(part)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        return cls(parts[0].layout, *map(np.concatenate, zip(*(part.arrays.values() for part in filled), strict=True)))

    @classmethod
    def stack(cls, routes: Sequence["Trips"]) -> "Trips":
        """Copy the trips of some routes into one table, whose layout is the stack of theirs."""
        layout = RouteLayout.stack([each.layout for each in routes])
        arrays = {}
        for name in _ARRAYS:
            parts = [getattr(each, name) for each in routes]
            width = [layout.width] if name in GRIDS else []
            arrays[name] = stack_padded(parts, GRIDS.get(name, ""), *width)
        arrays["variant"] += Groups.of(routes).each(layout.route.searchsorted(np.arange(len(routes))))
        return cls(layout, **arrays)

    def of_route(self, route: int, width: int | None = None) -> "Trips":
        """Return a view of one route's trips in a stack, with its own layout, at its own stops or the first `width`."""
        layout = self.layout.routes[route]
        rows = slice(*self.route.searchsorted([route, route + 1]))
        arrays = {name: array[rows] for name, array in self.arrays.items()}
        arrays |= {name: arrays[name][:, : width or layout.width] for name in GRIDS}
        return Trips(layout, **arrays | {"variant": arrays["variant"] - self.layout.route.searchsorted(route)})

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Every field but the layout."""
        values = vars(self)
        return {name: values[name] for name in _ARRAYS}

    def __len__(self) -> int:
        return len(self.date)

    def __getitem__(self, index: np.ndarray | slice) -> "Trips":
        index = np.flatnonzero(index) if isinstance(index, np.ndarray) and index.dtype == bool else index
        return Trips(self.layout, *[array[index] for array in self.arrays.values()])

    @cached_property
    def route(self) -> Int[np.ndarray, " run"]:
        """Each trip's route in a stack."""
        return self.layout.route[self.variant]

    def days(self) -> list["Trips"]:
        """Split the trips by service date."""
        return [self[self.date == date] for date in self.dates]

    @property
    def dates(self) -> list[str]:
        """The service dates, in order."""
        return sorted(set(self.date))

    @property
    def is_cancelled(self) -> Bool[np.ndarray, " run"]:
        """Whether each trip is cancelled."""
        return are_cancelled(self.status)

    @property
    def first(self) -> Int[np.ndarray, " run"]:
        """Each trip's first stop that has a time."""
        return np.isnan(self.times).argmin(axis=1)

    @property
    def reached(self) -> Int[np.ndarray, " run"]:
        """Each trip's last stop that has a time."""
        return self.times.shape[1] - 1 - np.isnan(self.times)[:, ::-1].argmin(axis=1)

    @property
    def last_time(self) -> Float[np.ndarray, " run"]:
        """Each trip's latest arrival time."""
        return np.fmax.reduce(self.times, axis=1)

    @property
    def midnight(self) -> Float[np.ndarray, " run"]:
        """The time at which each trip's service date began."""
        return self.date.astype("datetime64[D]").astype(float) * DAY - np.nan_to_num(self.offset)

    def describe(self, run: int, stop: int | None = None) -> str:
        """Name a run, or one of its visits, for a message."""
        return f"{self.date[run]}, trip {self.trip[run]}" + ("" if stop is None else f", position {stop + 1}")

    @property
    def has_fix(self) -> Bool[np.ndarray, " run"]:
        """Whether a fix is the latest news of where the bus is."""
        return ~np.isnan(self.fix_time) & ~(self.last_time > np.ceil(self.fix_time))

    def sure_times(self) -> Float[np.ndarray, "run stop"]:
        """Return `times` without those that were only interpolated between two fixes far apart."""
        times = self.times.copy()
        for row, trail in zip(times, self.trail, strict=True):
            if trail is not None:
                row[abs(row[:, None] - trail.time).min(axis=1, initial=np.inf) > SPARSE_SECONDS / 2] = np.nan
        return times

    @property
    def located(self) -> Float[np.ndarray, " run"]:
        """When the bus was last known to be somewhere on its path."""
        return np.where(self.has_fix, self.fix_time, np.fmax(self.last_time, np.fmax.reduce(self.left, axis=1)))

    @property
    def heard(self) -> Float[np.ndarray, " run"]:
        """The time of each trip's last record or ping."""
        return np.fmax(self.located, self.pinged)

    @property
    def origin(self) -> Int[np.ndarray, " run"]:
        """Each trip's first stop."""
        return self.layout.call_columns[self.variant, 0]

    @property
    def due_to_leave(self) -> Float[np.ndarray, " run"]:
        """The scheduled departure from each trip's first stop, or else its stated start, or NaN."""
        due = self.due[np.arange(len(self)), self.origin]
        return np.where(np.isnan(due), self.start, due)

    @property
    def has_scheduled_wait(self) -> Bool[np.ndarray, "run stop"]:
        """Whether the timetable has each trip's bus wait at each stop between its two ends."""
        column = np.arange(self.layout.width)
        is_between = (column > self.origin[:, None]) & (column < self.last_stop[:, None])
        return is_between & (self.due - self.scheduled >= _LEAST_WAIT_SECONDS)

    @property
    def stop_reached(self) -> Int[np.ndarray, " run"]:
        """The last stop that each bus has reached, timed there or not. For an unstarted trip it is the origin."""
        return np.where(self.started, np.where(self.has_fix, self.fix_stop, self.reached), self.origin)

    def trails(self) -> Trails:
        """Return where each bus has been, by its fixes or, if they are not the latest news, by its records."""
        has_fix = self.has_fix
        recorded = np.flatnonzero(~has_fix)
        column = self.layout.call_columns[self.variant[recorded]]
        time = np.stack([grid[recorded[:, None], column] for grid in (self.times, self.left)], axis=2)
        # Records with no departures give the origin's as its arrival.
        time[:, 0, 1] = np.where(np.isnan(time[:, 0, 1]), time[:, 0, 0], time[:, 0, 1])
        time = time.reshape(len(recorded), 2 * column.shape[1])
        time[:, 0] = np.nan
        time[np.arange(time.shape[1]) >= 2 * self.layout.call_counts[self.variant[recorded], None] - 1] = np.nan
        run, half = (time <= np.fmin.accumulate(time[:, ::-1], axis=1)[:, ::-1]).nonzero()
        by_records = Trails(recorded[run], time[run, half], half / 2, np.zeros(len(run)))
        if not has_fix.any():
            return by_records
        tracked = np.flatnonzero(has_fix)
        run = np.repeat(tracked, [len(trail.time) for trail in self.trail[tracked]])
        return by_records.merged(Trails(run, *map(np.concatenate, zip(*self.trail[tracked], strict=True))))

    def at_model_stops(self) -> "Trips":
        """Return the *runs*: the same trips with a column for each of the model's stops alone. Arrays may be shared."""
        if self.layout.has_only_model_stops:
            return self
        column = self.layout.modelled[self.variant]
        run = np.arange(len(self))[:, None]
        grids: dict[str, Any] = {
            name: np.where(column >= 0, getattr(self, name)[run, column], missing) for name, missing in GRIDS.items()
        }
        last_stop = (((column >= 0) & (column <= self.last_stop[:, None])).sum(axis=1) - 1).clip(0)
        return replace(self, **grids | {"last_stop": last_stop})

    def with_runs(self, runs: "Trips") -> "Trips":
        """Put back the times of `at_model_stops`, once they have been cleaned."""
        if self.layout.has_only_model_stops:
            return runs
        position = self.layout.position[self.variant]
        run = np.arange(len(self))[:, None]
        grids: dict[str, Any] = {}
        for name in ("times", "scheduled"):
            grids[name] = np.where(position >= 0, getattr(runs, name)[run, position], getattr(self, name))
        return replace(self, **grids)


_ARRAYS = [each.name for each in fields(Trips)][1:]


def departures(runs: Trips, times: Float[np.ndarray, "run stop"] | None = None) -> Float[np.ndarray, " run"]:
    """Work out when each run left the origin: its first time, less the usual time to that stop."""
    times = runs.times if times is None else times
    first = runs.first
    return times[np.arange(len(runs)), first] - runs.layout.elapsed[runs.variant, first]


def departure_order(runs: Trips) -> Int[np.ndarray, " run"]:
    """Return the indices that put runs in order of their route, service date and departure."""
    return np.lexsort([runs.trip.astype(str), departures(runs), runs.date.astype(str), runs.route])


def whole_timetable(runs: Trips) -> Float[np.ndarray, "run stop"]:
    """Return each stop's scheduled departure. A missing one is the last known plus the usual scheduled link times."""
    elapsed = np.zeros_like(runs.due)
    elapsed[:, 1:] = runs.layout.usual_scheduled.cumsum(axis=1)[runs.variant]
    last = np.maximum.accumulate(np.where(np.isnan(runs.due), 0, np.arange(elapsed.shape[1])), axis=1)
    return np.take_along_axis(runs.due - elapsed, last, 1) + elapsed


def seconds_held(runs: Trips, arrival: Float[np.ndarray, "run #link"]) -> Float[np.ndarray, "run link"]:
    """Work out how long an early bus is held at the start of each link, if it comes there at `arrival`."""
    if not runs.layout.has_timepoints:
        return np.zeros_like(runs.due[:, 1:])
    return held_seconds(whole_timetable(runs)[:, :-1] - arrival, runs.layout.holding[runs.variant])


def seconds_by_schedule(runs: Trips) -> Float[np.ndarray, "run link"]:
    """Work out what each trip's own scheduled times add to its links."""
    layout = runs.layout
    if not layout.keeps_to_schedule.any():
        return np.zeros_like(runs.due[:, 1:])
    longer = np.nan_to_num(np.diff(runs.due) - layout.usual_scheduled[runs.variant]).clip(-LONGEST_HOLD, LONGEST_HOLD)
    return layout.keeps_to_schedule[runs.variant, None] * longer
