"""Runs that were found in pings, as a table of TIDES stop visits, with an account of every ping."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.positions.journeys import SPARSE_SECONDS
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.pings import UNITS
from torchmsvar.transit.positions.tracker import Tracker
from torchmsvar.transit.records.timetable import stop_columns, trip_columns
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.clock import from_seconds
from torchmsvar.transit.timetable.schedule import Schedule


def timed_calls(run: Run) -> Int[np.ndarray, " call"]:
    """The calls from a run's first time to its last."""
    timed = np.flatnonzero(~np.isnan(run.journey.times.arrival.time))
    return np.arange(timed[0], timed[-1] + 1) if len(timed) and not run.is_approaching else timed[:0]


def visits_table(runs: Sequence[Run], schedule: Schedule) -> pd.DataFrame:
    """A row for each of those calls, in order along each run. There must be some."""
    gtfs = schedule.gtfs
    runs = [run for run in runs if len(timed_calls(run))]
    runs.sort(key=lambda run: (run.journey.pattern.line, run.date, run.name))
    calls = [timed_calls(run) for run in runs]
    of_row = np.repeat(np.arange(len(runs)), [len(each) for each in calls])

    def by_call(values: Any) -> np.ndarray:
        return np.concatenate([values(run.journey)[own] for run, own in zip(runs, calls, strict=True)])

    def by_run(values: Any) -> pd.Categorical:
        return pd.Categorical([values(run) or None for run in runs]).take(of_row)

    arrival = by_call(lambda journey: journey.times.arrival.time)
    departure = by_call(lambda journey: journey.times.departure.time)
    arrival_seen = by_call(lambda journey: journey.fixes.time[journey.times.arrival.fix])
    departure_seen = by_call(lambda journey: journey.fixes.time[journey.times.departure.fix])
    times = {
        col.TIME: arrival,
        col.DEPARTURE: departure,
        col.ARRIVAL_KNOWN: np.ceil(np.maximum(arrival, arrival_seen)),
        col.DEPARTURE_KNOWN: np.ceil(np.maximum(departure, departure_seen)),
    }
    trip = np.array([run.departure.trip if run.departure else -1 for run in runs])[of_row]
    zero = np.array([run.departure.zero if run.departure else np.nan for run in runs])[of_row]
    like = np.array([run.journey.pattern.trips[0] for run in runs])[of_row]
    call = gtfs.first[np.where(trip >= 0, trip, like)] + np.concatenate(calls)
    scheduled = trip_columns(schedule, trip, call, zero, gtfs.zone)
    stop = gtfs.calls["stop"][call]
    about_stops = stop_columns(gtfs, stop)
    columns = {
        col.DATE: by_run(lambda run: run.date),
        col.TRIP: by_run(lambda run: run.name),
        col.SEQUENCE: np.arange(len(of_row)) - np.searchsorted(of_row, of_row) + 1,
        col.GTFS_TRIP: scheduled[col.GTFS_TRIP],
        col.GTFS_SEQUENCE: scheduled[col.GTFS_SEQUENCE].astype(int),
        col.STOP: pd.Categorical(gtfs.stops["stop_id"].to_numpy()[stop]),
        col.STOP_NAME: about_stops[col.STOP_NAME],
        col.VEHICLE: by_run(lambda run: run.journey.vehicle),
        col.ROUTE: by_run(lambda run: run.journey.pattern.line[0]),
        col.DIRECTION: by_run(lambda run: run.journey.pattern.line[1]),
        **{name: from_seconds(seconds, gtfs.zone).array for name, seconds in times.items()},
        col.RELATION: pd.Categorical.from_codes(np.isnan(arrival).astype(int), pd.Index(["Scheduled", "Missing"])),
    }
    for name, unit in UNITS.items():
        if col.LOAD not in columns and any(np.isfinite(run.journey.pings[name]).any() for run in runs):
            columns[col.LOAD] = by_call(lambda journey, name=name: journey.loads(name))
            columns[col.LOAD_UNIT] = unit
    more = scheduled | about_stops
    more[col.ROUTE_NAME] = by_run(lambda run: gtfs.short_name(run.journey.pattern.route))
    more[col.TRIP_RELATION] = by_run(lambda run: run.journey.pattern.has_times and run.relation)
    return pd.DataFrame(
        columns | {name: each for name, each in more.items() if name not in columns and pd.notna(each).any()}
    )


def count_faults(tracker: Tracker, routes: Collection[str] | None, faults: Faults) -> int:
    """Count what was set aside or repaired on some routes, or on all, and give the number of pings on their runs."""
    runs = [run for route, own in tracker.runs.items() if routes is None or route in routes for run in own]
    for run in runs:
        _count_repairs(run, tracker.schedule, faults)
    for pattern in dict.fromkeys(run.journey.pattern for run in runs):
        if pattern.path.extended:
            faults.add(Kind.SHORT_SHAPE, 1, f"trip {tracker.schedule.trip_ids[pattern.trips[0]]}")

    used = {piece: int(piece.own.sum()) for run in runs for piece in run.journey.pieces}
    mostly_named = 2 * sum(run.journey.label.is_named for run in runs) > len(runs)
    for name, vehicle in tracker.vehicles.items():
        if not vehicle.is_wanted and len(vehicle.pings):
            faults.add(Kind.PING_OTHER_ROUTE, len(vehicle.pings), f"vehicle {name}")
        for matched in vehicle.matched.values():
            label = matched.label
            where = f"vehicle {name} from {np.datetime64(int(matched.began), 's')} UTC"
            if routes is not None and label.route and label.route not in routes:
                faults.add(Kind.PING_OTHER_ROUTE, matched.count, f"route {label.route}")
                continue
            on_run = sum(used.get(each, 0) for piece in matched.pieces for each in (piece, *piece.rivals))
            off_run = Kind.PING_OUT_OF_SERVICE if mostly_named and not label.is_named else Kind.PING_OFF_RUN
            faults.add(Kind.PING_REPEATED, matched.repeats, where)
            faults.add(off_run, max(0, matched.count - matched.repeats - on_run), where)
            faults.add(Kind.UNKNOWN_TRIP, bool(label.stated), f"trip {label.stated}")
            if label.trip >= 0 and not on_run:
                faults.add(Kind.TRIP_UNMATCHED, 1, f"trip {tracker.schedule.trip_ids[label.trip]}")
    return sum(used.values())


def _count_repairs(run: Run, schedule: Schedule, faults: Faults) -> None:
    journey = run.journey
    where = f"{run.date}, trip {run.name}"
    arrival = journey.times.arrival
    calls = timed_calls(run)
    untimed = np.isnan(arrival.time[calls])
    faults.add(Kind.SILENCE, untimed.sum(), where)
    faults.add(Kind.SPARSE, (~untimed & (arrival.gap[calls] > SPARSE_SECONDS)).sum(), where)
    faults.add(Kind.NEW_VEHICLE_ID, len({piece.vehicle for piece in journey.pieces}) > 1, where)
    named = journey.label.trip
    if named >= 0 and not journey.label.relation and (run.departure is None or run.departure.trip != named):
        faults.add(Kind.STALE_TRIP, 1, f"{run.date}, vehicle {journey.vehicle}, trip {schedule.trip_ids[named]}")
