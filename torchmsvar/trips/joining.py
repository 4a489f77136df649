"""Joining counts to the runs that were tracked. Most agencies have positions from every bus, and counts from some.

A run that is both recorded and tracked keeps its records, and gains the stops that only its pings timed.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.ragged import Groups
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.io.table import Table
from torchmsvar.matching.stop_visits import timed_calls, visits_of_runs
from torchmsvar.matching.trip_assignment import MatchedRun
from torchmsvar.visits.loads import carried_through
from torchmsvar.visits.passengers import with_passengers
from torchmsvar.visits.stops import place_visits
from torchmsvar.visits.visits import Visits

_APART_SECONDS = 600.0  # A record and a track of one trip of the timetable that are further apart are of two buses.
_OF_RUN = (col.DATE, col.TRIP, col.ROUTE, col.DIRECTION, col.ROUTE_KEY, col.SLOT, col.PATTERN)


def join_counts(
    recorded: Visits,
    matched: Sequence[MatchedRun],
    passengers: Table,
    timetable: Timetable | None,
    are_finished: bool,
    faults: Faults,
) -> Visits:
    """Return the recorded visits joined to their tracked runs, and those of the tracked runs that `passengers` rode.

    With a timetable, the visits must have been through `with_departures`.
    """
    if timetable and matched and len(recorded):
        recorded = _with_tracks(recorded, matched, timetable, faults)
    if not len(passengers):
        return recorded
    tracked = tracked_visits(unrecorded(matched, recorded), timetable) if timetable else Visits.empty()
    visits, gains = with_passengers(Visits.concat([recorded, tracked]), passengers, are_finished, faults)
    return visits.take((np.arange(len(visits)) < len(recorded)) | visits.runs.each(gains))


def unrecorded(matched: Sequence[MatchedRun], recorded: Visits) -> list[MatchedRun]:
    """Return the tracked runs that no recorded run has been joined to."""
    joined = set(map(_run_key, *(recorded.first(name) for name in (col.SLOT, col.DATE, col.TRIP))))
    return [run for run in matched if _run_key(run.departure, run.date, run.name) not in joined]


def _run_key(departure: Hashable, date: str, name: str) -> Hashable:
    return departure or (date, name)


def tracked_visits(matched: Sequence[MatchedRun], timetable: Timetable) -> Visits:
    """Make the visits of tracked runs, with the further columns that recorded ones have."""
    runs = sorted(filter(timed_calls, matched), key=lambda run: (run.journey.pattern.route_key, run.date, run.name))
    visits, calls = visits_of_runs(runs, timetable), Groups.of(list(map(timed_calls, runs)))
    offset = np.array([clock.utc_offset(run.journey.began, timetable.zone) for run in runs])
    return visits.assign({name: calls.each(values) for name, values in (_labels(runs) | {col.OFFSET: offset}).items()})


def _labels(runs: Sequence[MatchedRun]) -> dict[str, np.ndarray]:
    return {
        col.ROUTE_KEY: np.fromiter((run.journey.pattern.route_key for run in runs), object),
        col.SLOT: np.fromiter((run.departure or "" for run in runs), object),
        col.PATTERN: np.array([run.journey.pattern.number for run in runs], int),
    }


def _with_tracks(recorded: Visits, matched: Sequence[MatchedRun], timetable: Timetable, faults: Faults) -> Visits:
    twin = _twins(recorded, matched)
    runs = recorded.runs
    has_loads = runs.sum(~np.isnan(recorded.numbers(col.LOAD))) > 0
    tracked_routes = {run.journey.pattern.route_key for run in matched}
    is_tracked = np.array([key in tracked_routes for key in recorded.first(col.ROUTE_KEY)])
    faults.mark(Kind.UNJOINED, has_loads & is_tracked & (twin < 0), lambda run: recorded.describe(runs.first[run]))
    # A departure that was only guessed from the times is the tracked run's, and not this one's.
    taken = {run.departure for run in matched}
    is_taken = np.array([slot in taken for slot in recorded.first(col.SLOT)]) & (twin < 0)
    unit = recorded.first(col.LOAD_UNIT)
    unit = np.where(has_loads & (unit == ""), col.PASSENGERS, unit)  # Those of the pings may be in another.
    columns = {col.SLOT: np.where(is_taken, "", recorded.first(col.SLOT)), col.LOAD_UNIT: unit}
    recorded = recorded.assign({name: runs.each(values) for name, values in columns.items()})
    if (twin < 0).all():
        return recorded

    twins = [matched[number] for number in twin[twin >= 0]]
    is_paired = runs.each(twin >= 0)
    paired = recorded.take(is_paired)
    # A run that is no trip of the timetable is known by its name alone.
    names = [name if run.departure else run.name for name, run in zip(paired.first(col.TRIP), twins, strict=True)]
    labels = _labels(twins) | {
        col.DATE: np.array([run.date for run in twins], object),
        col.TRIP: np.array(names, object),
    }
    of_run = paired.runs
    paired = paired.assign({name: of_run.each(values) for name, values in labels.items()})
    return Visits.concat([recorded.take(~is_paired), _completed(paired, of_run, twins, timetable)])


def _twins(recorded: Visits, matched: Sequence[MatchedRun]) -> Int[np.ndarray, " run"]:
    """Pair each recorded run with a tracked one of its route, or -1: by vehicle and time, or else by trip."""
    options: dict[Hashable, list[int]] = defaultdict(list)
    for number, run in enumerate(matched):
        if not run.is_approaching:
            options[run.journey.pattern.route_key, id_key(run.journey.vehicle), run.date].append(number)
            options[run.departure].append(number)
    route_keys = recorded.first(col.ROUTE_KEY) if col.ROUTE_KEY in recorded else None
    starts, ends = recorded.runs.min(recorded[col.TIME]), recorded.runs.max(recorded[col.TIME])
    claims = []
    keys = zip(*map(recorded.first, (col.VEHICLE, col.DATE, col.SLOT)), strict=True)
    for row, (vehicle, date, slot) in enumerate(keys):
        route_key = matched[0].journey.pattern.route_key if route_keys is None else route_keys[row]
        for rank, key, least in ((0, (route_key, id_key(vehicle), date), 0), (1, slot, -_APART_SECONDS)):
            for number in options.get(key, ()):
                journey = matched[number].journey
                overlap = np.minimum(ends[row], journey.heard) - np.maximum(starts[row], journey.began)
                if overlap >= least or (rank and np.isnan(overlap)):
                    claims.append((rank, -np.nan_to_num(overlap), row, number))
    twin, taken = np.full(len(starts), -1), set()
    for _, _, row, number in sorted(claims):
        if twin[row] < 0 and number not in taken:
            twin[row] = number
            taken.add(number)
    return twin


def _completed(paired: Visits, runs: Groups, twins: Sequence[MatchedRun], timetable: Timetable) -> Visits:
    """Give recorded runs the stops and the times that only their tracks have, in the order of their patterns."""
    used, pattern = np.unique(paired[col.PATTERN][runs.first], return_inverse=True)
    stops = [timetable.patterns[number].stop_ids.tolist() for number in used]
    call = place_visits(paired, pattern, stops, timetable, True, Faults())
    width = 1 + max(map(len, stops))
    cell = runs.of_row * width + call

    order = sorted(range(len(twins)), key=lambda n: (twins[n].journey.pattern.route_key, twins[n].date, twins[n].name))
    tracked = tracked_visits(twins, timetable).drop(col.LOAD, col.LOAD_UNIT)
    tracked_cell = np.array([run * width + each for run in order for each in timed_calls(twins[run])], int)
    if not len(tracked):
        return paired
    row = pd.Index(tracked_cell).get_indexer(np.where(call >= 0, cell, -1))
    is_untimed = np.isnan(paired[col.TIME]) & (row >= 0)
    times = Visits({name: tracked[name] for name in (col.TIME, col.DEPARTURE, col.OFFSET)}).take(row[is_untimed])
    paired = paired.with_rows(is_untimed, times)

    is_added = ~np.isin(tracked_cell, cell[call >= 0])
    first = runs.first[tracked_cell[is_added] // width]
    of_run = {name: paired[name][first] for name in (*_OF_RUN, col.LOAD_UNIT) if name in paired}
    added = tracked.take(is_added).assign(of_run)
    # A visit off the pattern stays after the one that it followed, and a corrected one before its correction.
    placed = pd.Series(np.where(call >= 0, call, np.nan)).groupby(runs.of_row)
    place = runs.of_row * width + np.where(paired.superseded, placed.bfill(), placed.ffill())
    place = np.append(np.where(np.isnan(place), runs.of_row * width - 0.5, place), tracked_cell[is_added])
    along = place.argsort(kind="stable")
    visits = Visits.concat([paired, added]).take(along)
    is_new_visit = ~np.roll(np.append(paired.superseded, np.zeros(len(added), bool))[along], 1)
    sequence = pd.Series(is_new_visit).groupby(visits.runs.of_row).cumsum().to_numpy(float)
    if col.LOAD in visits:
        visits = visits.assign({col.LOAD: carried_through(visits[col.LOAD], along >= len(paired), visits.runs)})
    return visits.assign({col.SEQUENCE: sequence})
