"""Learning a route's `Line` from its history: its stops, its usual times, and what is implausible on it."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from torchmsvar.errors import InputError, TooFewRecordsError
from torchmsvar.state.cleaning import (
    clean,
    count_holes,
    finished_runs,
    from_departure,
    timed_runs,
    without_backward_times,
)
from torchmsvar.state.counters import empty_shares, with_riders_on_board
from torchmsvar.state.history import History
from torchmsvar.state.laying_out import lay_out
from torchmsvar.state.learning import learn_operations
from torchmsvar.state.trips import Trips
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.records.gtfs_realtime import OCCUPANCY
from torchmsvar.transit.records.schema import PLACES
from torchmsvar.transit.records.visits import Visits
from torchmsvar.transit.runs.line import LEAST_MAX_LOAD, LEAST_RUNS, Line, longest_links, sequence_numbers
from torchmsvar.transit.runs.own_covariates import OwnCovariate
from torchmsvar.transit.runs.pattern import count_patterns, usual_stops
from torchmsvar.transit.runs.starting import Starting
from torchmsvar.transit.settings import DataSettings, ModelSettings
from torchmsvar.transit.tables import columns as col

_LEAST_VALUES = 5


def survey(
    history: History, data: DataSettings, model: ModelSettings, faults: Faults, name: str
) -> tuple[Trips, Trips]:
    """Learn the line of one route. Returns its trips as recorded, and its clean runs, whose layout has that line."""
    line = _first_sketch(history, data, model, name)
    found = Faults()
    trips = history.trips(lay_out(line, history.timetable), found)
    if (stops := _without_untimed(trips.at_model_stops(), faults)) != line.stops:
        line = _first_sketch(history, data.model_copy(update={"stops": stops}), model, name)
        found = Faults()
        trips = history.trips(lay_out(line, history.timetable), found)
    faults.merge(found)

    recorded = timed_runs(trips.at_model_stops(), Faults())
    line = _learnt(line, without_backward_times(recorded, Faults()), data, model, faults, name)
    count_holes(recorded, line.has_loads, faults)
    cleaned = clean(replace(trips, layout=lay_out(line, history.timetable)), Faults(), data.mend)
    line = line.replace(empty=tuple(empty_shares(cleaned.at_model_stops())))
    trips = replace(trips, layout=lay_out(line, history.timetable))
    return trips, finished_runs(trips, faults, data.mend)


def _first_sketch(history: History, data: DataSettings, model: ModelSettings, name: str) -> Line:
    """Make a line that has its names and its stops, so that trips can be laid out on it."""
    visits = history.visits
    if not len(visits):
        raise InputError(f"{name} has no stop visits to use. Check the file, and --until if you gave it.")
    route, direction = history.only_route(name)
    stops = data.stops or usual_stops(count_patterns(visits), name)
    check_limit("stops on a route", len(stops), name)
    if len(stops) < 2:
        raise TooFewRecordsError(
            f"{name} has no two timed stops that its runs share. Check '{col.TRIP}' and '{col.TIME}'."
        )
    if absent := [column for column in model.covariates if column not in visits]:
        raise InputError(f"{name} has no column '{absent[0]}'. Add it, or take it out of model.covariates.")
    date, count = Counter(visits.first(col.DATE)).most_common(1)[0]
    check_limit("runs of a route in a day", count, f"{name} on {date}")

    names = _latest_by_stop(visits, visits.text(col.STOP_NAME) != "", col.STOP_NAME)
    is_placed = np.isfinite(visits.numbers(col.STOP_LATITUDE) + visits.numbers(col.STOP_LONGITUDE))
    places = _latest_by_stop(visits, is_placed, *PLACES)
    return Line(
        route=route or data.route,
        direction=direction or data.direction,
        stops=stops,
        stop_names=tuple(names.get(stop, [stop])[0] for stop in stops) if col.STOP_NAME in visits else None,
        places=tuple(map(places.get, stops)) if col.STOP_LATITUDE in visits else None,
        short_name=next(filter(None, visits.first(col.ROUTE_NAME)), None),
        load_unit=history.load_unit or col.PASSENGERS,
        own=tuple(OwnCovariate(column=column, levels=None, decimal=None) for column in model.covariates),
        # The rest is yet to be learnt.
        gtfs_sequence=(),
        usual_seconds=(1,) * (len(stops) - 1),
        max_seconds=(1,) * (len(stops) - 1),
        has_loads=True,
        min_load=data.min_load,
        max_load=LEAST_MAX_LOAD,
        timetable=False,
    )


def _latest_by_stop(visits: Visits, rows: Bool[np.ndarray, " row"], *names: str) -> dict[str, tuple[Any, ...]]:
    if not rows.any():
        return {}
    values = zip(*(visits[name][rows].tolist() for name in names), strict=True)
    return dict(zip(visits[col.STOP][rows].tolist(), values, strict=True))


def _without_untimed(runs: Trips, faults: Faults) -> tuple[str, ...]:
    """Leave out the stops at which too few runs have a time to learn from, such as one where nobody taps."""
    stops = runs.layout.line.stops
    timed = ~np.isnan(timed_runs(runs, Faults()).times)
    kept = list(range(len(stops)))
    while len(timed) >= LEAST_RUNS and len(kept) > 2:
        both = (timed[:, kept[:-1]] & timed[:, kept[1:]]).sum(axis=0)
        if both.min() >= _LEAST_VALUES:
            break
        rarer = min(kept[int(both.argmin()) :][:2], key=lambda stop: timed[:, stop].sum())
        faults.add(Kind.UNTIMED_STOP, 1, f"stop {stops[rarer]}")
        kept.remove(rarer)
    return tuple(stops[stop] for stop in kept)


def _learnt(line: Line, runs: Trips, data: DataSettings, model: ModelSettings, faults: Faults, name: str) -> Line:
    operations = (
        learn_operations(runs, model.timetable, model.scheduled_links) if model.operations and len(runs) else None
    )
    links = np.diff((from_departure(runs, operations.layover) if operations else runs).times)
    loads = (with_riders_on_board(runs, Faults()) if data.mend else runs).loads
    loads = np.where(np.isfinite(loads), loads, np.nan)[:, :-1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A link may have no values.
        usual = np.nan_to_num(np.nanmedian(links, axis=0))
        high_load = float(np.nan_to_num(np.nanquantile(loads, 0.95)))
    max_load = data.max_load or max(LEAST_MAX_LOAD, 4 * high_load)
    if line.load_unit == col.LEVELS:
        max_load = len(OCCUPANCY) - 1

    # The model learns each change of load, which takes the loads at both ends of a stop.
    is_sound = (loads >= data.min_load) & (loads <= max_load)
    changes = (is_sound & np.pad(is_sound, ((0, 0), (1, 0)), constant_values=True)[:, :-1]).sum(axis=0)
    has_few = changes < min(_LEAST_VALUES, len(runs))
    faults.mark(Kind.FEW_LOADS, has_few & data.loads & is_sound.any(), lambda link: _link_name(line.stops, link))
    due = np.where(np.isnan(runs.due[:, 0]), runs.start, runs.due[:, 0])
    return line.replace(
        gtfs_sequence=sequence_numbers(runs.gtfs_sequence),
        has_loads=data.loads and not has_few.any(),
        usual_seconds=tuple(usual),
        max_seconds=longest_links(usual, data),
        max_load=max_load,
        own=tuple(OwnCovariate.learn(c, runs.own[:, i], data.decimal, name) for i, c in enumerate(model.covariates)),
        timetable=model.timetable and bool((~np.isnan(runs.scheduled)).any(axis=1).sum() > len(runs) / 2),
        operations=operations,
        starting=Starting.learn(runs.times[:, 0], runs.left[:, 0], due) if operations else Starting(),
    )


def check_enough(runs: Trips, name: str) -> None:
    """Refuse training data from which no model can be learnt."""
    line = runs.layout.line
    if len(runs) < LEAST_RUNS:
        raise TooFewRecordsError(
            f"{name} has too few runs to fit: {len(runs)}. Give at least {LEAST_RUNS}, from more days."
        )
    if len(runs) == len(set(runs.date)):
        raise TooFewRecordsError(f"{name} has one run a day, so no headways. Check '{col.DATE}' and '{col.TRIP}'.")
    counts = (np.diff(runs.times) <= line.max_seconds).sum(axis=0)
    if counts.min() < _LEAST_VALUES:
        raise TooFewRecordsError(
            f"{name} has only {counts.min()} usable times for {_link_name(line.stops, int(counts.argmin()))}. "
            "List the route's stops in data.stops without one of these two."
        )


def _link_name(stops: Sequence[str], link: int) -> str:
    return f"link {link + 1}, from stop {stops[link]} to stop {stops[link + 1]}"
