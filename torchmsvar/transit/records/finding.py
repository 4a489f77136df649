"""Finding the runs in a table, whatever its ids stand for.

A trip id may be missing, be a block or a duty, or be shared by two buses. A run is named by its own
first row, so that rows which come later cannot rename it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.stops import stop_positions
from torchmsvar.transit.records.typed import Typed
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import names_of
from torchmsvar.transit.tables.dates import DAY, Stamps, day_of

_SAME_TRIP_SECONDS = 6 * 3600
_CORRECTION_SECONDS = 300  # A visit that is sent again with a time this near is the same visit.
_LEAST_LAYOVER_SECONDS = 300


def sort_into_runs(typed: Typed, settings: DataSettings, faults: Faults) -> tuple[Typed, Int[np.ndarray, " row"]]:
    """Give every row a service date and a trip of its own run, and sort the rows along each run."""
    stamps = typed.visit_stamps
    days = day_of(typed.stamps[col.DATE].wall) if col.DATE in typed.stamps else np.full(len(stamps.wall), np.nan)
    when = stamps.wall - np.nan_to_num(stamps.offset) + np.where(stamps.dated, 0, days * DAY)
    if col.TRIP not in typed.ids or col.DATE not in typed.stamps or np.isnan(days).any():
        typed, days = _with_dates_and_trips(typed, days, when, settings)
    line = _line_codes(typed)
    # A clock that wraps at midnight is in order only by its sequence numbers.
    along = np.lexsort([when if typed.order is None else typed.order, typed.ids[col.TRIP].codes, days, *line])
    run = _changes([typed.ids[col.TRIP].codes, days, *line], along).cumsum() - 1
    typed, when = typed.take(along), when[along]
    if settings.mend and len(shared := _rows_of_several_runs(typed, run)):
        first = np.searchsorted(run, run)
        first[shared] = shared[_first_rows(typed.take(shared), run[shared], when[shared], settings)]
        return _kept_apart(typed, run, first, when, faults)
    return typed, run


def name_runs(owner: pd.Categorical, wall: np.ndarray, first: Int[np.ndarray, " row"]) -> pd.Categorical:
    """Name each run by the vehicle or trip, and the clock time, of its `first` row."""
    starts, run = np.unique(first, return_inverse=True)
    times = clock.from_seconds(np.nan_to_num(wall[starts])).strftime("%H%M%S")
    return pd.Categorical([f"{name}-{time}" for name, time in zip(owner[starts], times, strict=True)]).take(run)


def _line_codes(typed: Typed) -> list[np.ndarray]:
    return [typed.ids[name].codes for name in (col.DIRECTION, col.ROUTE) if name in typed.ids]


def _with_dates_and_trips(
    typed: Typed, days: np.ndarray, when: np.ndarray, settings: DataSettings
) -> tuple[Typed, np.ndarray]:
    stamps, order, line = typed.visit_stamps, typed.order, _line_codes(typed)
    owner = typed.ids[col.TRIP if col.TRIP in typed.ids else col.VEHICLE]
    by_time = np.lexsort([when if order is None else order, when, owner.codes, *line])
    opens = _changes([owner.codes, *line], by_time)
    opens[1:] |= np.diff(when[by_time]) > _SAME_TRIP_SECONDS
    if col.TRIP not in typed.ids and order is not None:
        opens[1:] |= np.diff(order[by_time]) < 0
    elif col.TRIP not in typed.ids:
        opens = _starts_by_stop(typed.ids[col.STOP].take(by_time), when[by_time], opens, settings)
    first = np.empty_like(by_time)
    first[by_time] = by_time[opens][opens.cumsum() - 1]
    instant = stamps.wall - np.nan_to_num(stamps.offset)
    local = instant + clock.place(stamps, typed.zone, first).offset if typed.zone else stamps.wall
    local = np.where(np.isnan(stamps.offset), stamps.wall, local)
    days = np.where(np.isnan(days), day_of(np.nan_to_num(local[first] - 3600 * settings.day_start_hour)), days)
    ids = typed.ids if col.TRIP in typed.ids else typed.ids | {col.TRIP: name_runs(owner, local, first)}
    return replace(
        typed, ids=ids, stamps=typed.stamps | {col.DATE: Stamps(days * DAY, stamps.dated, stamps.offset)}
    ), days


def _rows_of_several_runs(typed: Typed, run: Int[np.ndarray, " row"]) -> Int[np.ndarray, " kept"]:
    """The rows of each trip that numbers two visits alike, or goes twice from one stop to the next."""
    stop, same_run = typed.ids[col.STOP].codes.astype(np.int64), np.diff(run) == 0
    count, moved = len(typed.ids[col.STOP].categories), same_run & (np.diff(stop) != 0)
    links = np.sort(((run[1:] * count + stop[:-1]) * count + stop[1:])[moved])
    again = np.bincount(links[1:][np.diff(links) == 0] // count**2, minlength=run.max(initial=0) + 1)
    # A route may run along one street twice, but not along half of its length.
    several = again > np.bincount(run, minlength=len(again)) * (0 if typed.order is None else 0.4)
    if typed.order is not None:
        several[run[1:][same_run & (np.diff(typed.order) == 0)]] = True
    return np.flatnonzero(several[run])


def _first_rows(
    typed: Typed, trip: Int[np.ndarray, " row"], when: np.ndarray, settings: DataSettings
) -> Int[np.ndarray, " row"]:
    """For each row of some trips, the first row of its run."""
    vehicle = typed.ids[col.VEHICLE].codes if col.VEHICLE in typed.ids else np.zeros(len(trip), int)
    order, stop = typed.order, typed.ids[col.STOP]
    numbered = order is not None and pd.DataFrame({"trip": trip, "order": order}).duplicated().any()
    filled = pd.Series(when).groupby([trip, vehicle]).ffill().to_numpy()  # A visit with no time follows the one before.
    by_time = np.lexsort([np.arange(len(trip)), filled, vehicle, trip])
    opens = _changes([trip, vehicle], by_time)
    if order is not None and numbered:
        opens[1:] |= np.diff(order[by_time]) < 0
    else:
        opens = _starts_by_stop(stop.take(by_time), filled[by_time], opens, settings)
    pieces = sorted(np.split(by_time, np.flatnonzero(opens)[1:]), key=lambda rows: (trip[rows[0]], filled[rows[0]]))

    # A piece joins a run that it continues, as after a change of vehicle, or whose visits it only corrects.
    place, first = order if numbered and order is not None else stop.codes, np.empty(len(trip), int)
    runs: list[tuple[int, dict[float, float]]] = []
    for rows in pieces:
        runs = [each for each in runs if trip[each[0]] == trip[rows[0]]]
        visits = dict(zip(place[rows].tolist(), when[rows].tolist(), strict=True))
        origin = min(place[trip == trip[rows[0]]]) if len(rows) < 3 and numbered else None
        alike = (
            each
            for each in reversed(runs)
            if _belongs(visits, each[1], origin, vehicle[each[0]] == vehicle[rows[0]], numbered)
        )
        if (joined := next(alike, None)) is None:
            runs.append(joined := (rows[0], {}))
        first[rows] = joined[0]
        joined[1].update(visits)
    return first


def _belongs(
    visits: dict[float, float], run: dict[float, float], origin: float | None, same_bus: bool, numbered: bool
) -> bool:
    """`origin` is given for a piece of a row or two, which is a run of its own only if it starts there."""
    gaps = [abs(time - run[place]) for place, time in visits.items() if place in run]
    if not gaps:
        return numbered or not same_bus
    if not same_bus:  # Both buses may be recorded at the stop where one takes over.
        return len(gaps) == 1 and next(iter(visits)) == next(reversed(run)) != next(iter(run))
    stray = origin is not None and (origin not in visits or min(visits.values()) < max(run.values()))
    return stray or not np.nanmax([0, *gaps]) > _CORRECTION_SECONDS


def _kept_apart(
    typed: Typed, trip: np.ndarray, first: np.ndarray, when: np.ndarray, faults: Faults
) -> tuple[Typed, np.ndarray]:
    """A trip's earliest run keeps its id."""
    later = pd.Series(when[first]).fillna(np.inf).groupby(trip).transform("idxmin").to_numpy()
    later = first != first[later]
    if not later.any():
        return typed, trip
    faults.mark(Kind.SHARED_ID, later & (first == np.arange(len(first))), typed.describe)
    ids = typed.ids[col.TRIP]
    names = np.asarray(ids, object)
    names[later] = np.asarray(name_runs(ids, typed.visit_stamps.wall, first[later]), object)
    # A feed names the trip as the agency does.
    renamed = {col.GTFS_TRIP: ids, **typed.ids, col.TRIP: pd.Categorical(names)}
    keys = [renamed[col.TRIP].codes, typed.stamps[col.DATE].wall, *_line_codes(typed)]
    along = np.lexsort(keys)
    return replace(typed, ids=renamed).take(along), _changes(keys, along).cumsum() - 1


def _starts_by_stop(
    stop: pd.Categorical, when: Float[np.ndarray, " row"], opens: Bool[np.ndarray, " row"], settings: DataSettings
) -> Bool[np.ndarray, " row"]:
    """Where runs start among vehicles' visits in time order: at an origin, after a silence, or on falling far back."""
    gap, codes = np.diff(when, prepend=np.nan), stop.codes
    silent = opens | (gap > 60 * settings.ride_gap_minutes)
    again = ~silent & (np.diff(codes, prepend=-1) == 0)
    if settings.stops:
        place = stop_positions(names_of(stop), settings.stops)[codes, 0].astype(float)
        place[place < 0], loop = np.nan, settings.stops[0] == settings.stops[-1]
        at_origin = place == 0
    else:
        at_origin = _origins(codes, gap, opens, silent, again)
        loop = (at_origin & again).sum() > 0.5 * (at_origin & ~again & ~silent).sum()
        since = np.arange(len(codes)) - np.maximum.accumulate(np.arange(len(codes)) * (silent | at_origin))
        place = pd.Series(since).groupby(codes).transform("median").to_numpy()
    # On a loop, the origin is recorded as the end of one run and then as the start of the next.
    starts = silent | at_origin & (again if loop else ~again)
    before = pd.Series(place).ffill().shift().to_numpy()
    return starts | (~at_origin & (place < before - np.nanmax([0, *place]) / 2))


def _origins(
    stop: np.ndarray, gap: np.ndarray, opens: np.ndarray, silent: np.ndarray, again: np.ndarray
) -> Bool[np.ndarray, " row"]:
    """Buses start their day at an origin, or come to it after a wait far longer than a link."""
    count = stop.max(initial=0) + 1
    long = gap > max(_LEAST_LAYOVER_SECONDS, 4 * np.nanmedian([0, *gap[~silent]]))
    firsts, waits = (np.bincount(stop[rows], minlength=count) for rows in (opens, silent | long))
    visits = np.bincount(stop[~again], minlength=count)
    return ((firsts > 0.25 * firsts.sum()) | ((waits > 0.7 * visits) & (visits > 2)))[stop]


def _changes(keys: Sequence[np.ndarray], order: Int[np.ndarray, " row"]) -> np.ndarray:
    changed = np.arange(len(order)) == 0
    for key in keys:
        changed[1:] |= np.diff(key[order]) != 0
    return changed
