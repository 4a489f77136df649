"""The trips that a GTFS timetable says are about to leave."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchmsvar.route.config import ForecastSettings
from torchmsvar.route.forecast.plans import Departure
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.pattern import locate
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.clock import from_seconds
from torchmsvar.transit.tables.dates import DAY, to_seconds

_OVERDUE_SECONDS = 600.0  # After this, a trip that has not been seen was more likely missed than delayed.

Lateness = Mapping[str, tuple[float, float, float]]
"""By scheduled trip id: when it was last seen, when it was due there, and that stop's number."""


def lateness_by_trip(visits: pd.DataFrame, now: float) -> Lateness:
    """From the last three hours of visits that have been given their timetable."""
    if not {col.GTFS_TRIP, col.SCHEDULED, col.GTFS_SEQUENCE} <= set(visits.columns):
        return {}
    seconds, due = to_seconds(visits[col.TIME]), to_seconds(visits[col.SCHEDULED])
    rows = np.flatnonzero((seconds <= now) & (seconds > now - 3 * 3600) & ~np.isnan(due))
    rows = rows[seconds[rows].argsort(kind="stable")]
    seen = zip(
        seconds[rows].tolist(), due[rows].tolist(), visits[col.GTFS_SEQUENCE].to_numpy()[rows].tolist(), strict=True
    )
    return dict(zip(visits[col.GTFS_TRIP].array[rows], seen, strict=True))


def timetabled(
    gtfs: Gtfs, line: Line, now: float, settings: ForecastSettings, lateness: Lateness
) -> dict[str, Departure]:
    """The line's trips that start at its origin, from a little while ago to the horizon."""
    trips, plans = gtfs.trips, {}
    ours = (
        np.ones(len(trips), bool) if line.route is None else (trips["route_id"] == gtfs.route_id(line.route)).to_numpy()
    )
    if line.direction in ("0", "1"):
        ours = ours & trips["direction_id"].isin([line.direction, ""]).to_numpy()
    stations = gtfs.station[gtfs.stop_ids.rows(np.array(line.stops, object))].astype(str).tolist()
    for date in from_seconds(now + DAY * np.arange(-1, 2), gtfs.zone).strftime("%Y-%m-%d"):
        every, zeros = (gtfs.runs_on(date)[name].to_numpy() for name in ("trip", "zero"))
        starts = zeros + gtfs.start[every]
        for run in np.flatnonzero(
            ours[every] & (starts > now - 3600) & (starts <= now + 60 * settings.horizon_minutes)
        ):
            trip, name = every[run], trips["trip_id"].iloc[every[run]]
            earliest = _bus_is_free(gtfs, trip, every, starts, starts[run], now, lateness)
            if max(starts[run], earliest) < now - _OVERDUE_SECONDS or (name in lateness and not gtfs.repeats[trip]):
                continue
            calls = gtfs.calls[gtfs.first[trip] : gtfs.first[trip + 1]]
            position = locate(gtfs.station[calls["stop"]].astype(str), np.arange(len(calls)) == 0, stations)
            if position[0] != 0 or (position >= 0).mean() <= 0.5:
                continue
            due, sequence = np.full((2, len(stations)), np.nan)
            due[position[position >= 0]], sequence[position[position >= 0]] = (
                calls[["departure", "sequence"]].to_numpy()[position >= 0].T
            )
            time = from_seconds(starts[run : run + 1], gtfs.zone)[0]
            plans[f"{name}-{time:%H%M%S}" if gtfs.repeats[trip] else name] = Departure(
                time, date, "", name, "", int(position.max()), earliest, due + zeros[run], sequence
            )
    return plans


def _bus_is_free(
    gtfs: Gtfs, trip: int, every: np.ndarray, starts: np.ndarray, start: float, now: float, lateness: Lateness
) -> float:
    """When the block's last trip to have been seen, and any between, can be over, at the timetable's pace from here."""
    blocks = gtfs.trips["block_id"].to_numpy()
    earlier = np.flatnonzero((blocks[every] == blocks[trip]) & (starts < start)) if blocks[trip] else every[:0]
    free = -np.inf
    for run in earlier[starts[earlier].argsort()]:
        calls = gtfs.calls[gtfs.first[every[run]] : gtfs.first[every[run] + 1]]
        end = starts[run] + calls["arrival"].iloc[-1] - gtfs.start[every[run]]
        if seen := lateness.get(gtfs.trips["trip_id"].iloc[every[run]]):
            time, due, number = seen
            finished = number >= calls["sequence"].iloc[-1] or now - time > _OVERDUE_SECONDS + end - due
            free = -np.inf if finished else max(now, time + end - due)
        elif free > -np.inf:
            free = max(free, starts[run]) + end - starts[run]
    return float(free)
