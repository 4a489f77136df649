"""Runs that were found in pings, as a table of TIDES stop visits, with an account of every ping."""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.ragged import Groups, joined
from torchmsvar.gtfs.patterns import Pattern
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import columns as col
from torchmsvar.io.table import repeated
from torchmsvar.matching.journeys import SPARSE_SECONDS, Journey
from torchmsvar.matching.pings import UNITS
from torchmsvar.matching.tracker import MatchedStretch, Tracker
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.visits.departures import filled, stop_columns, trip_columns
from torchmsvar.visits.visits import Visits

_ALWAYS = (-np.inf, np.inf)


def timed_calls(run: MatchedRun) -> range:
    """Return the calls from a run's first stop time to its last. A bus still on its way to the origin has none."""
    return range(0) if run.is_approaching else run.journey.times.timed


class _Calls:
    """The timed calls of some runs, end to end."""

    def __init__(self, runs: Sequence[MatchedRun]) -> None:
        self.journeys = [run.journey for run in runs]
        timed = list(map(timed_calls, runs))
        self.runs = Groups.of(timed)
        self.number = self.runs.counting_from(np.array([calls.start for calls in timed], int))
        self._rows = self.number + self.runs.each(Groups.of([each.pattern.stops for each in self.journeys]).first)

    def of(self, by_call: Callable[[Journey], Shaped[np.ndarray, " _call"]]) -> Shaped[np.ndarray, " call"]:
        """Gather, at the timed calls, a value that each journey has for every call."""
        return joined(list(map(by_call, self.journeys)))[self._rows]

    def of_fixes(self, name: str) -> Float[np.ndarray, " fix"]:
        """Concatenate a field of all the journeys' pings."""
        return joined([journey.pings[name] for journey in self.journeys])


def best_unit(runs: Sequence[MatchedRun]) -> str | None:
    """Return the best unit in which some runs have loads. A field that is always zero is one that was never set."""
    reports = np.concatenate([np.empty((len(UNITS), 0)), *(run.journey.reports for run in runs)], axis=1)
    return next((unit for unit, loads in zip(UNITS.values(), reports, strict=True) if (loads > 0).any()), None)


def visits_of_runs(runs: Sequence[MatchedRun], timetable: Timetable) -> Visits:
    """Make a stop visit of each run's calls from its first time to its last. The columns are in the order for users."""
    runs = sorted(filter(timed_calls, runs), key=lambda run: (run.journey.pattern.route_key, run.date, run.name))
    if not runs:
        return Visits.empty()
    calls = _Calls(runs)

    def by_run(value: Callable[[MatchedRun], Any], dtype: type = object) -> np.ndarray:
        return calls.runs.each(np.fromiter(map(value, runs), dtype))

    arrival = calls.of(lambda journey: journey.times.arrival.time)
    departure = calls.of(lambda journey: journey.times.departure.time)
    first_fix = calls.runs.each(Groups.of([journey.pings for journey in calls.journeys]).first)
    fix_time = calls.of_fixes("time")
    arrival_known = fix_time[first_fix + calls.of(lambda journey: journey.times.arrival.fix)]
    departure_known = fix_time[first_fix + calls.of(lambda journey: journey.times.departure.fix)]

    trip = by_run(lambda run: run.departure.trip if run.departure else -1, int)
    zero = by_run(lambda run: run.departure.zero if run.departure else np.nan, float)
    trip_of_pattern = by_run(lambda run: run.journey.pattern.trips[0], int)
    call = timetable.first[np.where(trip >= 0, trip, trip_of_pattern)] + calls.number
    stop = timetable.calls["stop"][call]
    known = trip_columns(timetable, trip, call, zero) | stop_columns(timetable, stop)
    columns = {
        col.DATE: by_run(lambda run: run.date),
        col.TRIP: by_run(lambda run: run.name),
        col.SEQUENCE: calls.runs.nth + 1.0,
        col.GTFS_TRIP: known.pop(col.GTFS_TRIP),
        col.GTFS_SEQUENCE: known.pop(col.GTFS_SEQUENCE),
        col.STOP: timetable.stops["stop_id"].to_numpy()[stop],
        col.STOP_NAME: known.pop(col.STOP_NAME),
        col.VEHICLE: by_run(lambda run: run.journey.vehicle),
        col.ROUTE: by_run(lambda run: run.journey.pattern.route_key[0]),
        col.DIRECTION: by_run(lambda run: run.journey.pattern.route_key[1]),
        col.TIME: arrival,
        col.DEPARTURE: departure,
        col.ARRIVAL_KNOWN: np.ceil(np.maximum(arrival, arrival_known)),
        col.DEPARTURE_KNOWN: np.ceil(np.maximum(departure, departure_known)),
        col.RELATION: np.array(["Scheduled", "Missing"], object)[np.isnan(arrival).astype(int)],
    }
    if unit := best_unit(runs):
        number = list(UNITS.values()).index(unit)
        columns[col.LOAD] = calls.of(lambda journey: journey.reports[number])
        columns[col.LOAD_UNIT] = repeated(unit, len(arrival))
    short_name = cache(timetable.short_name)
    known[col.ROUTE_NAME] = by_run(lambda run: short_name(run.journey.pattern.route))
    known[col.TRIP_RELATION] = by_run(lambda run: run.relation if run.journey.pattern.has_times else "")
    return filled(Visits(columns), known)


def visits_table(runs: Sequence[MatchedRun], timetable: Timetable) -> pd.DataFrame:
    """Make the table of stop visits that users see of some runs."""
    visits = visits_of_runs(runs, timetable)
    return visits.to_frame(timetable.zone, visits.columns)


def count_faults(
    tracker: Tracker,
    routes: Collection[str] | None,
    faults: Faults,
    span: tuple[float, float] = _ALWAYS,
    counted: set[Pattern] | None = None,
) -> int:
    """Count what was set aside or repaired on some routes, or on all, and return the number of pings on their runs.

    Only what began in the `span` of time counts. Patterns in `counted` are skipped, and new ones are added to it.
    """
    since, until = span
    runs = tracker.runs_of(routes)
    used = {piece: int(np.count_nonzero(piece.own)) for run in runs for piece in run.journey.pieces}
    mostly_named = 2 * sum(run.journey.label.is_named for run in runs) > len(runs)
    runs = [run for run in runs if since <= run.journey.began < until]
    _count_repairs(runs, tracker.timetable, faults)
    counted = set() if counted is None else counted
    for pattern in dict.fromkeys(run.journey.pattern for run in runs):
        if pattern.path.extended and pattern not in counted:
            faults.add(Kind.SHORT_SHAPE, 1, f"trip {tracker.timetable.trip_names[pattern.trips[0]]}")
        counted.add(pattern)

    others = {} if routes is None else tracker.of_other_routes(routes)
    other_codes = np.array(list(others), np.int64)
    total = 0
    for name, vehicle in tracker.vehicles.items():
        if others:
            codes = vehicle.pings["label"][slice(*vehicle.pings["time"].searchsorted(span))]
            is_other = np.isin(codes, other_codes)
            faults.mark(Kind.PING_OTHER_ROUTE, is_other, lambda row, codes=codes: f"route {others[codes[row]]}")
        for matched in vehicle.matched.values():
            route = matched.label.route
            if since <= matched.began < until and (routes is None or not route or route in routes):
                on_run = sum(used.get(each, 0) for piece in matched.pieces for each in (piece, *piece.rivals))
                _count_unused(name, matched, on_run, mostly_named, tracker.timetable, faults)
                total += min(on_run, matched.count)  # Two laps of a loop share the ping at which they meet.
    return total


def _count_unused(
    vehicle: str, matched: MatchedStretch, on_run: int, mostly_named: bool, timetable: Timetable, faults: Faults
) -> None:
    label = matched.label
    if matched.count > on_run:
        where = f"vehicle {vehicle} from {np.datetime64(int(matched.began), 's')} UTC"
        is_out_of_service = not label.in_service or (mostly_named and not label.is_named)
        off_run = Kind.PING_OUT_OF_SERVICE if is_out_of_service else Kind.PING_OFF_RUN
        faults.add(Kind.PING_REPEATED, matched.repeats, where)
        faults.add(off_run, max(0, matched.count - matched.repeats - on_run), where)
    if not label.in_service:
        return
    if label.stated:
        faults.add(Kind.UNKNOWN_TRIP, 1, f"trip {label.stated}")
    if label.trip >= 0 and not on_run:
        faults.add(Kind.TRIP_UNMATCHED, 1, f"trip {timetable.trip_names[label.trip]}")


def _count_repairs(runs: Sequence[MatchedRun], timetable: Timetable, faults: Faults) -> None:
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
            faults.add(Kind.STALE_TRIP, 1, f"{run.date}, vehicle {journey.vehicle}, trip {timetable.trip_names[named]}")
