"""Runs that were found in pings, as a table of TIDES stop visits, with an account of every ping."""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.groups import Groups, joined
from torchmsvar.transit.positions.journeys import SPARSE_SECONDS, Journey, sound_loads
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.pings import UNITS
from torchmsvar.transit.positions.tracker import Matched, Tracker
from torchmsvar.transit.records.timetable import stop_columns, text_at, trip_columns
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.clock import from_seconds
from torchmsvar.transit.timetable.patterns import Pattern
from torchmsvar.transit.timetable.schedule import Schedule

_ALWAYS = (-np.inf, np.inf)


def timed_calls(run: Run) -> range:
    """The calls from a run's first time to its last."""
    return range(0) if run.is_approaching else run.journey.times.timed


def _in_order(runs: Sequence[Run]) -> list[Run]:
    """Those that have a time, by line, date and name."""
    return sorted(filter(timed_calls, runs), key=lambda run: (run.journey.pattern.line, run.date, run.name))


class _Calls:
    """The timed calls of some runs, end to end."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.journeys = [run.journey for run in runs]
        timed = list(map(timed_calls, runs))
        self.runs = Groups.of(timed)
        self.number = self.runs.counting_from(np.array([calls.start for calls in timed], int))
        self._rows = self.number + self.runs.each(Groups.of([each.pattern.stops for each in self.journeys]).first)

    def of(self, by_call: Callable[[Journey], Shaped[np.ndarray, " _call"]]) -> Shaped[np.ndarray, " call"]:
        """Something that each journey has for every call."""
        return joined(list(map(by_call, self.journeys)))[self._rows]

    def of_fixes(self, name: str) -> Float[np.ndarray, " fix"]:
        """A field of all the journeys' pings, end to end."""
        return joined([journey.pings[name] for journey in self.journeys])


def visits_table(runs: Sequence[Run], schedule: Schedule) -> pd.DataFrame:
    """A row for each of those calls, in order along each run. There must be some."""
    gtfs = schedule.gtfs
    runs = _in_order(runs)
    calls = _Calls(runs)
    of_row = calls.runs.of_row

    def by_run(values: Any) -> pd.Categorical:
        return pd.Categorical([values(run) or None for run in runs]).take(of_row)

    arrival = calls.of(lambda journey: journey.times.arrival.time)
    departure = calls.of(lambda journey: journey.times.departure.time)
    first_fix = calls.runs.each(Groups.of([journey.pings for journey in calls.journeys]).first)
    on_arriving = first_fix + calls.of(lambda journey: journey.times.arrival.fix)
    on_leaving = first_fix + calls.of(lambda journey: journey.times.departure.fix)
    fix_time = calls.of_fixes("time")
    times = {
        col.TIME: arrival,
        col.DEPARTURE: departure,
        col.ARRIVAL_KNOWN: np.ceil(np.maximum(arrival, fix_time[on_arriving])),
        col.DEPARTURE_KNOWN: np.ceil(np.maximum(departure, fix_time[on_leaving])),
    }
    trip = np.array([run.departure.trip if run.departure else -1 for run in runs])[of_row]
    zero = np.array([run.departure.zero if run.departure else np.nan for run in runs])[of_row]
    like = np.array([run.journey.pattern.trips[0] for run in runs])[of_row]
    call = gtfs.first[np.where(trip >= 0, trip, like)] + calls.number
    scheduled = trip_columns(schedule, trip, call, zero, gtfs.zone)
    stop = gtfs.calls["stop"][call]
    about_stops = stop_columns(gtfs, stop)
    columns = {
        col.DATE: by_run(lambda run: run.date),
        col.TRIP: by_run(lambda run: run.name),
        col.SEQUENCE: calls.runs.nth + 1,
        col.GTFS_TRIP: scheduled[col.GTFS_TRIP],
        col.GTFS_SEQUENCE: scheduled[col.GTFS_SEQUENCE].astype(int),
        col.STOP: text_at(gtfs.stops["stop_id"].to_numpy(), stop),
        col.STOP_NAME: about_stops[col.STOP_NAME],
        col.VEHICLE: by_run(lambda run: run.journey.vehicle),
        col.ROUTE: by_run(lambda run: run.journey.pattern.line[0]),
        col.DIRECTION: by_run(lambda run: run.journey.pattern.line[1]),
        **{name: from_seconds(seconds, gtfs.zone).array for name, seconds in times.items()},
        col.RELATION: pd.Categorical.from_codes(np.isnan(arrival).astype(int), pd.Index(["Scheduled", "Missing"])),
    }
    for name, unit in UNITS.items():
        if np.isfinite(load := calls.of_fixes(name)).any():
            columns |= {col.LOAD: sound_loads(load[on_leaving], departure), col.LOAD_UNIT: unit}
            break
    more = scheduled | about_stops
    short_name = cache(gtfs.short_name)
    more[col.ROUTE_NAME] = by_run(lambda run: short_name(run.journey.pattern.route))
    more[col.TRIP_RELATION] = by_run(lambda run: run.journey.pattern.has_times and run.relation)
    return pd.DataFrame(
        columns | {name: each for name, each in more.items() if name not in columns and pd.notna(each).any()},
        copy=False,
    )


def count_faults(
    tracker: Tracker,
    routes: Collection[str] | None,
    faults: Faults,
    span: tuple[float, float] = _ALWAYS,
    counted: set[Pattern] | None = None,
) -> int:
    """Count what was set aside or repaired on some routes, or on all, and give the number of pings on their runs.

    Only what began in the `span` of time counts. The patterns that have been `counted` are added to.
    """
    since, until = span
    runs = [run for route, own in tracker.runs.items() if routes is None or route in routes for run in own]
    used = {piece: int(np.count_nonzero(piece.own)) for run in runs for piece in run.journey.pieces}
    mostly_named = 2 * sum(run.journey.label.is_named for run in runs) > len(runs)
    runs = [run for run in runs if since <= run.journey.began < until]
    _count_repairs(runs, tracker.schedule, faults)
    counted = set() if counted is None else counted
    for pattern in dict.fromkeys(run.journey.pattern for run in runs):
        if pattern.path.extended and pattern not in counted:
            faults.add(Kind.SHORT_SHAPE, 1, f"trip {tracker.schedule.trip_ids[pattern.trips[0]]}")
        counted.add(pattern)

    others = {} if routes is None else tracker.of_other_routes(routes)
    other_codes = np.array(list(others), np.int64)
    total = 0
    for name, vehicle in tracker.vehicles.items():
        if others:
            codes = vehicle.pings["label"][slice(*vehicle.pings["time"].searchsorted(span))]
            faults.mark(
                Kind.PING_OTHER_ROUTE,
                np.isin(codes, other_codes),
                lambda row, codes=codes: f"route {others[codes[row]]}",
            )
        for matched in vehicle.matched.values():
            route = matched.label.route
            if since <= matched.began < until and (routes is None or not route or route in routes):
                on_run = sum(used.get(each, 0) for piece in matched.pieces for each in (piece, *piece.rivals))
                _count_unused(name, matched, on_run, mostly_named, tracker.schedule, faults)
                total += on_run
    return total


def _count_unused(
    vehicle: str, matched: Matched, on_run: int, mostly_named: bool, schedule: Schedule, faults: Faults
) -> None:
    label = matched.label
    if matched.count > on_run:
        where = f"vehicle {vehicle} from {np.datetime64(int(matched.began), 's')} UTC"
        off_run = Kind.PING_OUT_OF_SERVICE if mostly_named and not label.is_named else Kind.PING_OFF_RUN
        faults.add(Kind.PING_REPEATED, matched.repeats, where)
        faults.add(off_run, max(0, matched.count - matched.repeats - on_run), where)
    if label.stated:
        faults.add(Kind.UNKNOWN_TRIP, 1, f"trip {label.stated}")
    if label.trip >= 0 and not on_run:
        faults.add(Kind.TRIP_UNMATCHED, 1, f"trip {schedule.trip_ids[label.trip]}")


def _count_repairs(runs: Sequence[Run], schedule: Schedule, faults: Faults) -> None:
    if not runs:
        return
    calls = _Calls(runs)

    def where(call: int) -> str:
        run = runs[calls.runs.of_row[call]]
        return f"{run.date}, trip {run.name}"

    untimed = np.isnan(calls.of(lambda journey: journey.times.arrival.time))
    faults.mark(Kind.SILENCE, untimed, where)
    faults.mark(Kind.SPARSE, ~untimed & (calls.of(lambda journey: journey.times.arrival.gap) > SPARSE_SECONDS), where)
    for run in runs:
        journey = run.journey
        if any(piece.vehicle != journey.vehicle for piece in journey.pieces):
            faults.add(Kind.NEW_VEHICLE_ID, 1, f"{run.date}, trip {run.name}")
        named = journey.label.trip
        if named >= 0 and not journey.label.relation and (run.departure is None or run.departure.trip != named):
            faults.add(Kind.STALE_TRIP, 1, f"{run.date}, vehicle {journey.vehicle}, trip {schedule.trip_ids[named]}")
