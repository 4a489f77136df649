"""One load, however it is reported: as a count, a percentage of capacity, or an occupancy status.

A route's loads are in the best unit that its training records had. A report in another unit puts the load in an
interval, given the vehicle's size and the agency's thresholds.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.settings import STATUSES, DataSettings
from torchmsvar.io import columns as col
from torchmsvar.trips.line import LEAST_MAX_LOAD, Line, LoadScale
from torchmsvar.trips.trips import Trips
from torchmsvar.visits.vehicles import Size, lasting_sizes, vehicle_key

LEAST_LOADS = 5
"""The fewest runs with loads, or pairs of reports, that anything is learnt from."""
_SEATS_SHARE = 0.5  # Of the capacity, where the seats are not known.
# Where each status begins unless the agency's are known: at this share of the seats, plus that of the standing room.
_OF_SEATS, _OF_STANDING = np.array([[0, 0.04, 0.6, 1, 1, 1], [0, 0, 0, 0, 0.6, 1]])
_LEAST_STEP = 5  # Percentages that are all multiples of a smaller number are so by the vehicle's size.
_STANDING_LEVEL = STATUSES.index("STANDING_ROOM_ONLY")


class Gauge(NamedTuple):
    """What the loads of some runs of one route mean, in the route's unit. NaN is not known."""

    capacity: Float[np.ndarray, " run"]
    """The load above which a bus is crowded."""
    starts: Float[np.ndarray, "run status"]
    """The load above which each status holds. It is NaN too for a status that the agency does not use."""

    @classmethod
    def of(cls, trips: Trips, line: Line, data: DataSettings, capacity: float | None = None) -> "Gauge":
        """Take each vehicle's own size or else, in passengers, `capacity`, the setting, or the route's usual one."""
        if capacity is not None and not capacity > 0:
            raise InputError(f"capacity cannot be {capacity}. Give the passengers that a vehicle holds.")
        scale = line.scale or LoadScale()
        usual = capacity or data.capacity or scale.capacity or _median(trips.capacity) or np.nan
        holds = np.where(np.isnan(trips.capacity), usual, trips.capacity)
        full = {col.PERCENT: 100.0, col.LEVELS: _STANDING_LEVEL}.get(line.load_unit, holds) * np.ones(len(trips))
        seated = trips.seats / holds
        seats = full * np.where(np.isnan(seated), scale.seated or _median(seated) or _SEATS_SHARE, seated)
        plain = np.outer(seats, _OF_SEATS) + np.outer(full - seats, _OF_STANDING)
        if line.load_unit == col.LEVELS:
            plain = np.tile(np.arange(len(STATUSES)) - 0.5, (len(trips), 1))
        elif data.statuses:
            given = np.array([data.statuses.get(name, np.nan) for name in STATUSES])
            return cls(full, np.outer(full, given / 100 - 1e-9))  # A load at the threshold has that status.
        if not scale.statuses:
            return cls(full, plain)

        learnt = np.array(scale.statuses, float)
        size = np.nan_to_num(full / (scale.capacity or np.nan), nan=1) if line.load_unit == col.PASSENGERS else 1
        # The route may be fuller today than training ever saw it.
        status = np.arange(len(STATUSES))
        is_new = np.isin(status, trips.occupancy) & (status > status[~np.isnan(learnt)].max())
        starts = np.outer(size * np.ones(len(trips)), learnt)
        return cls(full, np.where(is_new, np.fmax(plain, scale.highest), starts))

    def cut(self, index: np.ndarray) -> "Gauge":
        """Select some runs."""
        return Gauge(self.capacity[index], self.starts[index])

    def status(self, loads: Float[np.ndarray, "run stop"]) -> Float[np.ndarray, "run stop"]:
        """Return the number of each load's status, or NaN."""
        is_used = ~np.isnan(self.starts)
        reached = (loads[..., None] > self.starts[:, None]) * np.arange(len(STATUSES))
        status = np.maximum(reached.max(axis=-1), is_used.argmax(axis=1)[:, None])
        return np.where(is_used.any(axis=1)[:, None] & ~np.isnan(loads), status, np.nan)

    def interval(self, status: Float[np.ndarray, "run stop"]) -> Float[np.ndarray, "2 run stop"]:
        """Return the least and the greatest load that have each status, or NaN."""
        number, starts = np.arange(len(STATUSES)), self.starts[:, None]
        low = np.fmax.reduce(np.where(number <= status[..., None], starts, np.nan), axis=-1, initial=0)
        high = np.fmin.reduce(np.where(number > status[..., None], starts, np.nan), axis=-1, initial=np.inf)
        return np.where(np.isnan(status) | np.isnan(starts).all(axis=-1), np.nan, [low, high])


class Reports(NamedTuple):
    """The newest report of each of some buses, as an interval in the route's unit. A measured load is a point."""

    stop: Int[np.ndarray, " bus"]
    """The stop that the bus had last left, or -1 with no report."""
    low: Float[np.ndarray, " bus"]
    high: Float[np.ndarray, " bus"]

    @classmethod
    def of(cls, trips: Trips, line: Line, data: DataSettings, faults: Faults) -> "Reports":
        """Find them in one route's trips."""
        stop = last_reported(trips)
        at = np.arange(len(trips))[:, None], stop[:, None]
        load, percent, status = trips.loads[at], trips.percent[at], trips.occupancy[at]
        is_other = np.isnan(load[:, 0]) & (stop >= 0)
        if not is_other.any():
            return cls(stop, load[:, 0], load[:, 0])

        # With no capacity, a vehicle holds between the highest load of training and the highest plausible one.
        scale, gauge = line.scale or LoadScale(), Gauge.of(trips, line, data)
        ends = []
        for end, guess in enumerate((max(1, scale.highest), line.max_load)):
            bound = Gauge.of(trips, line, data, guess) if np.isnan(gauge.capacity).any() else gauge
            of_percent = _steps(percent, scale)[end] / 100 * bound.capacity[:, None]
            ends.append((of_percent * (np.nan if line.load_unit == col.LEVELS else 1), bound.interval(status)[end]))
        low, high = np.where(is_other, _overlap(*np.swapaxes(ends, 0, 1))[..., 0], load[:, 0])
        is_loose = np.isnan(gauge.capacity) & (np.isnan(status[:, 0]) | (not scale.statuses))
        faults.mark(Kind.NO_CAPACITY, is_other & is_loose, trips.describe)
        faults.mark(Kind.OTHER_UNIT, is_other & np.isnan(low), trips.describe)
        return cls(np.where(np.isnan(low), -1, stop), low, high)


def last_reported(trips: Trips) -> Int[np.ndarray, " run"]:
    """Return the last stop on leaving which each trip has a load in any unit, or -1."""
    has_report = ~np.isnan(np.fmax(trips.loads, np.fmax(trips.percent, trips.occupancy)))
    stop = np.arange(has_report.shape[1])
    return np.where(has_report & (stop <= trips.stop_reached[:, None]), stop, -1).max(axis=1, initial=-1)


def _steps(percent: Float[np.ndarray, "*batch"], scale: LoadScale) -> Float[np.ndarray, "2 *batch"]:
    """Return the interval that each percentage stands for. One in steps has been rounded down."""
    return np.stack([percent, percent + scale.step]) - (0.5 if scale.step == 1 else 0)


def _overlap(of_percent: np.ndarray, of_status: np.ndarray) -> np.ndarray:
    """Intersect two intervals, either of which may be NaN. Where they disagree, the percentage's holds."""
    both = np.stack([np.fmax(of_percent[0], of_status[0]), np.fmin(of_percent[1], of_status[1])]).clip(0)
    return np.where(both[0] <= both[1], both, of_percent)


def in_own_unit(trips: Trips, line: Line) -> Float[np.ndarray, "run stop"]:
    """Return one route's loads, with those filled in that were reported as the percentages or statuses it is in."""
    if line.load_unit not in (col.PERCENT, col.LEVELS):
        return trips.loads
    reported = trips.occupancy if line.load_unit == col.LEVELS else trips.percent
    if line.load_unit == col.PERCENT and line.scale and line.scale.step > 1:
        status = trips.occupancy if line.scale.statuses else np.full_like(reported, np.nan)
        middle = _overlap(_steps(reported, line.scale), Gauge.of(trips, line, DataSettings()).interval(status)).mean(0)
        reported = np.where(np.isnan(reported), np.nan, middle)
    return np.where(np.isnan(reported), trips.loads, reported)


def with_load_scale(line: Line, trips: Trips, sizes: Mapping[str, Size], data: DataSettings) -> Line:
    """Return a route's `Line` with the limit and the scale of its loads, if its trips have any."""
    loads = np.where(np.arange(trips.layout.width) < trips.last_stop[:, None], trips.loads, np.nan)
    loads[~np.isfinite(loads)] = np.nan
    if not data.loads or (~np.isnan(loads)).any(axis=1).sum() < min(LEAST_LOADS, len(trips) or 1):
        return line
    max_load = data.max_load or max(LEAST_MAX_LOAD, 4 * float(np.nanquantile(loads, 0.95)))
    max_load = len(STATUSES) - 1 if line.load_unit == col.LEVELS else max_load
    loads[(loads < data.min_load) | (loads > max_load)] = np.nan

    if np.isnan(loads).all():
        return line

    percentages = np.unique(trips.percent[~np.isnan(trips.percent)]).astype(int)
    step = int(np.gcd.reduce(percentages)) if len(percentages) > 1 else 1
    scale = LoadScale(
        step=step if step >= _LEAST_STEP else 1, highest=np.nanmax(loads), busy=np.nanquantile(loads, 0.9)
    )
    capacity = trips.capacity
    if line.load_unit == col.PASSENGERS:
        capacity = np.where(np.isnan(capacity), _implied_capacity(trips, loads, scale), capacity)
    is_known = ~np.isnan(capacity)
    usual = _median(capacity)
    of_runs = zip(trips.vehicle[is_known], trips.seats[is_known].tolist(), capacity[is_known].tolist(), strict=True)
    seen = {vehicle_key(name): (None if np.isnan(seats) else seats, holds) for name, seats, holds in of_runs if name}

    if usual and line.load_unit == col.PASSENGERS:
        loads *= np.nan_to_num(usual / capacity, nan=1)[:, None]
    ends = _steps(loads, scale if line.load_unit == col.PERCENT else LoadScale())
    statuses = _thresholds(ends, trips.occupancy)
    sizes = seen | lasting_sizes(sizes, trips.gtfs_trip)
    scale = scale.replace(capacity=usual, seated=_median(trips.seats / capacity), statuses=statuses, sizes=sizes)
    return line.replace(max_load=max_load, scale=scale.model_dump())


def _median(values: Float[np.ndarray, " run"]) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmedian(values))


def _implied_capacity(trips: Trips, counts: Float[np.ndarray, "run stop"], scale: LoadScale) -> np.ndarray:
    """Return the capacity of each run's vehicle, where it has often given a percentage at a counted stop, or NaN."""
    share = _steps(trips.percent, scale).mean(axis=0) / 100
    has_both = (counts > 0) & (trips.percent > 0) & (trips.vehicle != "")[:, None]
    sums = pd.DataFrame({"pairs": has_both.sum(1), "count": counts.sum(1, where=has_both)})
    sums = sums.assign(share=share.sum(1, where=has_both)).groupby(trips.vehicle).transform("sum")
    return (sums["count"] / sums["share"]).where(sums["pairs"] >= LEAST_LOADS).round().clip(lower=1).to_numpy()


def _thresholds(
    ends: Float[np.ndarray, "2 run stop"], status: Float[np.ndarray, "run stop"]
) -> tuple[float | None, ...] | None:
    """Return where each status begins, such that as many loads as reported statuses lie below it.

    Each load is an interval, and equal ones are spread evenly over it. Stops that have both are used, if enough do.
    """
    has_load, has_status = ~np.isnan(ends[0]), ~np.isnan(status)
    if not has_load.any() or not (status > 0).any():
        return None
    used = np.unique(status[has_status])
    if np.array_equal(np.unique(status[has_load & has_status]), used):
        has_load = has_status = has_load & has_status
    low, high = np.sort(ends[:, has_load], axis=1)
    first, last = low.searchsorted(low), low.searchsorted(low, "right")
    spread = low + (high - low) * (np.arange(len(low)) - first + 0.5) / (last - first)
    starts: list[float | None] = [None] * len(STATUSES)
    for number in used.astype(int).tolist():
        below = (status[has_status] < number).mean() * len(spread)
        starts[number] = float(np.interp(below - 0.5, np.arange(len(spread)), np.sort(spread))) if below else 0.0
    return tuple(starts)
