"""Trips that have not left yet."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.errors import InputError
from torchmsvar.route.config import Config
from torchmsvar.route.reading import line_visits
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.typed import missing_column
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key, tidy
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.tables.sources import Data, open_sources

_KEPT = (
    col.DATE,
    col.TRIP,
    col.ROUTE,
    col.DIRECTION,
    col.VEHICLE,
    col.GTFS_TRIP,
    col.TRIP_TYPE,
    col.RELATION,
    col.END_STOP,
)


class Departure(NamedTuple):
    """A planned trip. Only its time is needed."""

    time: pd.Timestamp
    date: str = ""
    vehicle: str = ""
    gtfs_trip: str = ""
    relation: str = ""
    last_stop: int | None = None
    earliest: float = -np.inf
    """When its bus can be there, on the package's time line."""
    due: Float[np.ndarray, " stop"] | None = None
    gtfs_sequence: Float[np.ndarray, " stop"] | None = None


Plans = Mapping[str, Departure]


def read_plans(
    planned: Mapping[str, Any] | Data | None, line: Line, config: Config, faults: Faults | None = None
) -> dict[str, Departure]:
    """A line's planned trips, from times by trip or from a table such as TIDES trips_performed.

    Faults are warned of, unless a ledger is given.
    """
    if planned is None or isinstance(planned, Mapping):
        times = planned or {}
        return {
            tidy(trip): Departure(clock.read_moment(time, f"The planned departure of {trip}"))
            for trip, time in times.items()
        }
    plans: dict[str, Departure] = {}
    found_faults = Faults() if faults is None else faults
    for source in open_sources(planned, config.data, found_faults):
        found = col.match_columns(source.table.columns, config.data.columns)
        if refusal := missing_column(source, found, [[col.TRIP], [col.TRIP_START]]):
            raise refusal
        # Each trip is read as a visit to the origin.
        wanted = {col.TIME: col.TRIP_START} | {name: name for name in _KEPT if name in found}
        table = pd.DataFrame({ours: source.table.iloc[:, found[theirs]] for ours, theirs in wanted.items()})
        origins = line_visits(table.assign(stop_id=line.stops[0]), line, config, found_faults, required=False)
        origins = origins.dropna(subset=col.TIME).rename(columns={col.RELATION: col.TRIP_RELATION})
        if origins[col.TRIP].duplicated().any():
            raise InputError(f"{source.name} plans a trip more than once. Give the departures of one service day.")
        runs = line.lay_out_apart(origins, Faults())
        about = zip(
            origins[col.TIME], runs.date, runs.vehicle, runs.gtfs_trip, runs.relation, runs.last_stop, strict=True
        )
        plans |= dict(zip(runs.trip, (Departure(*each) for each in about), strict=True))
    if faults is None:
        found_faults.warn()
    return plans


def planned_runs(plans: Plans, seen: Runs, at: pd.Timestamp, config: Config) -> Runs:
    """The planned trips that have not been seen, and are neither long overdue nor beyond the horizon."""
    if not plans:
        return seen[:0]
    now, settings, offset = (
        clock.moment_seconds(at),
        config.forecast,
        (at.utcoffset() or pd.Timedelta(0)).total_seconds(),
    )
    recent = seen.last_time > now - DAY / 2
    under_way = {id_key(trip) for trip in seen.trip[recent]}
    as_scheduled = set(
        zip(seen.gtfs_trip[recent], np.where(np.isnan(seen.start), seen.due[:, 0], seen.start)[recent], strict=True)
    )
    kept = []
    for trip, plan in plans.items():
        due = clock.moment_seconds(clock.in_zone(plan.time, at.tz))
        timely = now - 60 * settings.stale_minutes <= max(due, plan.earliest) <= now + 60 * settings.horizon_minutes
        if timely and id_key(trip) not in under_way and not (plan.gtfs_trip and (plan.gtfs_trip, due) in as_scheduled):
            kept.append((trip, plan, due))
    runs = seen.blank(len(kept))
    for run, (trip, plan, due) in enumerate(kept):
        date = plan.date or str(np.datetime64(int((due + offset - 3600 * config.data.day_start_hour) // DAY), "D"))
        runs.date[run], runs.trip[run], runs.vehicle[run], runs.gtfs_trip[run], runs.relation[run] = (
            date,
            trip,
            plan.vehicle,
            plan.gtfs_trip,
            plan.relation,
        )
        runs.start[run], runs.offset[run], runs.last_stop[run] = due, offset, plan.last_stop or runs.last_stop[run]
        if plan.due is not None:
            runs.scheduled[run], runs.due[run], runs.gtfs_sequence[run] = plan.due, plan.due, plan.gtfs_sequence
        runs.times[run, 0], runs.scheduled[run, 0], runs.due[run, 0] = max(due, now, plan.earliest), due, due
    return runs
