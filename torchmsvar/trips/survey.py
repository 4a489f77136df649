"""Learning a route's `Line` from its history: its stops, its usual times, and what is implausible on it."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from torchmsvar.core.errors import InputError, TooFewRecordsError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.limits import check_limit
from torchmsvar.core.settings import DataSettings, ModelSettings
from torchmsvar.io import columns as col
from torchmsvar.io.table import factorize
from torchmsvar.trips.cleaning import (
    clean,
    count_missing,
    empty_shares,
    finished_runs,
    from_departure,
    stuck_counters,
    timed_runs,
    with_riders_on_board,
    without_backward_times,
)
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.laying_out import lay_out
from torchmsvar.trips.learn_operations import learn_operations, recency_weights
from torchmsvar.trips.line import LEAST_MAX_LOAD, LEAST_RUNS, Line, OwnCovariate, longest_links, sequence_numbers
from torchmsvar.trips.occupancy import in_own_unit, with_load_scale
from torchmsvar.trips.operations import Starting
from torchmsvar.trips.trips import Trips
from torchmsvar.visits.schema import PLACES
from torchmsvar.visits.visits import Visits

_LEAST_SHARE = 0.05
_LEAST_VALUES = 5


class RecordedPattern(NamedTuple):
    """A sequence of stops, with how many runs made it and on which days. Recent days count for more in `weight`."""

    stops: tuple[str, ...]
    runs: int
    weight: float
    first_day: str
    last_day: str


def count_patterns(visits: Visits) -> list[RecordedPattern]:
    """Count the sequences of stops that one route's runs made, by falling weight. Stops never timed are left out."""
    stop, names = factorize(visits[col.STOP])
    is_kept = np.isin(stop, stop[~np.isnan(visits[col.TIME])]) & ~visits.superseded
    visits, stop = visits.take(is_kept), stop[is_kept]
    dates, day = np.unique(visits.first(col.DATE).astype(str), return_inverse=True)
    weights = recency_weights(len(dates))[day]
    runs: dict[tuple[int, ...], list[int]] = {}
    for run, codes in enumerate(stop[rows] for rows in visits.runs.slices):
        runs.setdefault(tuple(codes.tolist()), []).append(run)
    patterns = [
        RecordedPattern(
            tuple(names[code] for code in codes),
            len(members),
            float(weights[members].sum()),
            str(dates[day[members].min()]),
            str(dates[day[members].max()]),
        )
        for codes, members in runs.items()
    ]
    return sorted(patterns, key=lambda pattern: (-pattern.weight, -len(pattern.stops)))


def usual_stops(patterns: Sequence[RecordedPattern], name: str) -> tuple[str, ...]:
    """Return the commonest recent pattern or, if so many stops are missed that none is common, the runs' consensus."""
    patterns = [pattern for pattern in patterns if len(pattern.stops) > 1]
    total = sum(pattern.weight for pattern in patterns)
    if not patterns:
        return ()
    common = patterns[0].weight >= _LEAST_SHARE * total and patterns[0].runs > 2
    stops = patterns[0].stops if common else _consensus(patterns, total, name)
    check_limit("stops on a route", len(stops), name)
    return stops


def _consensus(patterns: Sequence[RecordedPattern], total: float, name: str) -> tuple[str, ...]:
    """Return the stops that a third of the runs visit, each placed after those that mostly precede it."""
    numbered = []
    support: Counter[tuple[str, int]] = Counter()
    for pattern in patterns:
        seen: Counter[str] = Counter()
        visits = []
        for stop in pattern.stops:
            seen[stop] += 1
            visits.append((stop, seen[stop]))
        numbered.append(visits)
        support.update(dict.fromkeys(visits, pattern.weight))
    kept = {visit: index for index, visit in enumerate(v for v in support if support[v] >= total / 3)}
    check_limit("stops on a route", len(kept), name)
    precedes = np.zeros((len(kept), len(kept)))
    for pattern, visits in zip(patterns, numbered, strict=True):
        index = np.array([kept[visit] for visit in visits if visit in kept], int)
        precedes[np.ix_(index, index)] += pattern.weight * np.tri(len(index), k=-1).T
    names = [stop for stop, _ in kept]
    return tuple(names[index] for index in np.sign(precedes - precedes.T).sum(axis=0).argsort(kind="stable"))


def survey(
    history: TripHistory, data: DataSettings, model: ModelSettings, faults: Faults, name: str
) -> tuple[Trips, Trips]:
    """Learn one route's `Line`. Returns its trips as recorded, and its clean runs, whose layout holds that `Line`."""
    line = _draft_line(history, data, model, name)
    found = Faults()
    trips = history.trips(lay_out(line, history.timetable), found)
    if (stops := _timed_stops(trips.at_model_stops(), faults)) != line.stops:
        line = _draft_line(history, data.model_copy(update={"stops": stops}), model, name)
        found = Faults()
        trips = history.trips(lay_out(line, history.timetable), found)
    faults.merge(found)

    line = with_load_scale(line, with_riders_on_board(trips, Faults()) if data.mend else trips, history.sizes, data)
    trips = replace(trips, loads=in_own_unit(trips, line))
    recorded = timed_runs(trips.at_model_stops(), Faults())
    is_stuck = stuck_counters(trips, is_live=False)[:, None] & data.mend
    sound = timed_runs(replace(trips, loads=np.where(is_stuck, np.nan, trips.loads)).at_model_stops(), Faults())
    line = _complete_line(line, without_backward_times(sound, Faults()), data, model, faults, name)
    count_missing(recorded, line.scale is not None, faults)
    cleaned = clean(replace(trips, layout=lay_out(line, history.timetable)), Faults(), data.mend)
    line = line.replace(empty=tuple(empty_shares(cleaned.at_model_stops())))
    trips = replace(trips, layout=lay_out(line, history.timetable))
    return trips, finished_runs(trips, faults, data.mend)


def _draft_line(history: TripHistory, data: DataSettings, model: ModelSettings, name: str) -> Line:
    """Make a `Line` that has only its names and its stops, so that trips can be laid out on it."""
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
        max_load=data.max_load or LEAST_MAX_LOAD,
        timetable=False,
    )


def _latest_by_stop(visits: Visits, rows: Bool[np.ndarray, " row"], *names: str) -> dict[str, tuple[Any, ...]]:
    if not rows.any():
        return {}
    values = zip(*(visits[name][rows].tolist() for name in names), strict=True)
    return dict(zip(visits[col.STOP][rows].tolist(), values, strict=True))


def _timed_stops(runs: Trips, faults: Faults) -> tuple[str, ...]:
    """Return the stops, less those at which too few runs have a time to learn from, such as one where nobody taps."""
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


def _complete_line(
    line: Line, runs: Trips, data: DataSettings, model: ModelSettings, faults: Faults, name: str
) -> Line:
    """Return a draft `Line` completed with the usual times, limits, covariates and operations that its runs show."""
    operations = None
    if model.operations and len(runs):
        operations = learn_operations(runs, model.timetable, model.scheduled_links)
    links = np.diff((from_departure(runs, operations.layover) if operations else runs).times)
    loads = (with_riders_on_board(runs, Faults()) if data.mend else runs).loads
    loads = np.where(np.isfinite(loads), loads, np.nan)[:, :-1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A link may have no values.
        usual = np.nan_to_num(np.nanmedian(links, axis=0))

    # The model learns each change of load, which takes the loads at both ends of a stop.
    is_plausible = (loads >= data.min_load) & (loads <= line.max_load)
    changes = (is_plausible & np.pad(is_plausible, ((0, 0), (1, 0)), constant_values=True)[:, :-1]).sum(axis=0)
    has_few = changes < min(_LEAST_VALUES, len(runs))
    faults.mark(Kind.FEW_LOADS, has_few & data.loads & is_plausible.any(), lambda link: _link_name(line.stops, link))
    due = np.where(np.isnan(runs.due[:, 0]), runs.start, runs.due[:, 0])
    return line.replace(
        gtfs_sequence=sequence_numbers(runs.gtfs_sequence),
        has_loads=data.loads and not has_few.any(),
        usual_seconds=tuple(usual),
        max_seconds=longest_links(usual, data),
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
