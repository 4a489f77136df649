"""Finding the runs in a table, whatever its ids stand for.

A trip id may be missing, be a block or a duty, or be shared by two buses. A run is named by its own
first row, so that rows which come later cannot rename it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.settings import DataSettings
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.dates import DAY, Stamps, day_of, to_seconds
from torchmsvar.io.table import Table, factorize, ranks
from torchmsvar.visits.schema import date_column, describe_row, service_days, stop_order, visit_stamps
from torchmsvar.visits.stops import stop_positions

_SAME_TRIP_SECONDS = 6 * 3600
_CORRECTION_SECONDS = 300  # A visit that is sent again with a time this near is the same visit.
_LEAST_LAYOVER_SECONDS = 300


def sort_into_runs(
    table: Table, zone: clock.Zone, settings: DataSettings, faults: Faults
) -> tuple[Table, Int[np.ndarray, " row"]]:
    """Sort rows into runs, each with a service date and its own trip id. Return the table and each row's run."""
    stamps = visit_stamps(table)
    when = stamps.instant + np.where(stamps.dated, 0, service_days(table) * DAY)
    route = _route_codes(table)
    if col.TRIP not in table or np.isnan(service_days(table)).any():
        table = _with_dates_and_trips(table, route, when, zone, settings)
    keys = [ranks(table[col.TRIP]), service_days(table), *route]
    # A clock that wraps at midnight is in order only by its sequence numbers.
    order = stop_order(table)
    along = np.lexsort([when if order is None else order, *keys])
    run = _changes(keys, along).cumsum() - 1
    table, when = table.take(along), when[along]
    if settings.mend and len(shared := _rows_of_several_runs(table, run)):
        first = np.searchsorted(run, run)
        first[shared] = shared[_first_rows(table.take(shared), run[shared], when[shared], settings)]
        return _kept_apart(table, run, first, when, zone, faults)
    return table, run


def name_by_start(owner: np.ndarray, wall: np.ndarray, first: Int[np.ndarray, " row"]) -> Shaped[np.ndarray, " row"]:
    """Name each run by the vehicle or trip, and the clock time, of its `first` row."""
    starts, run = np.unique(first, return_inverse=True)
    times = clock.from_seconds(np.nan_to_num(wall[starts])).strftime("%H%M%S")
    return np.array([f"{name}-{time}" for name, time in zip(owner[starts], times, strict=True)], object)[run]


def _route_codes(table: Table) -> list[np.ndarray]:
    return [ranks(table[name]) for name in (col.DIRECTION, col.ROUTE) if name in table]


def _local_times(stamps: Stamps, zone: clock.Zone) -> Float[np.ndarray, " row"]:
    if zone is None:
        return stamps.wall
    in_zone = to_seconds(clock.from_seconds(stamps.instant, zone).tz_localize(None))
    return np.where(np.isnan(stamps.offset), stamps.wall, in_zone)


def _with_dates_and_trips(
    table: Table, route: list[np.ndarray], when: np.ndarray, zone: clock.Zone, settings: DataSettings
) -> Table:
    """Fill in missing service dates and trip ids, from the first row of each run."""
    order = stop_order(table)
    owner = table[col.TRIP if col.TRIP in table else col.VEHICLE]
    keys = [ranks(owner), *route]
    by_time = np.lexsort([when if order is None else order, when, *keys])
    opens = _changes(keys, by_time)
    opens[1:] |= np.diff(when[by_time]) > _SAME_TRIP_SECONDS
    if col.TRIP not in table and order is not None:
        opens[1:] |= np.diff(order[by_time]) < 0
    elif col.TRIP not in table:
        opens = _starts_by_stop(table[col.STOP][by_time], when[by_time], opens, settings)
    first = np.empty_like(by_time)
    first[by_time] = by_time[opens][opens.cumsum() - 1]

    local = _local_times(visit_stamps(table), zone)
    days = service_days(table)
    days = np.where(np.isnan(days), day_of(np.nan_to_num(local[first] - 3600 * settings.day_start_hour)), days)
    trip = owner if col.TRIP in table else name_by_start(owner, local, first)
    return table.assign({col.DATE: date_column(days), col.TRIP: trip})


def _rows_of_several_runs(table: Table, run: Int[np.ndarray, " row"]) -> Int[np.ndarray, " kept"]:
    """Return the rows of each trip that numbers two visits alike, or goes twice from one stop to the next."""
    stop, names = factorize(table[col.STOP])
    order = stop_order(table)
    same_run = np.diff(run) == 0
    count, moved = len(names), same_run & (np.diff(stop) != 0)
    links = np.sort(((run[1:] * count + stop[:-1]) * count + stop[1:])[moved])
    again = np.bincount(links[1:][np.diff(links) == 0] // count**2, minlength=run.max(initial=0) + 1)
    # A route may run along one street twice, but not along half of its length.
    allowed = 0 if order is None else 0.4 * np.bincount(run, minlength=len(again))
    several = again > allowed
    if order is not None:
        several[run[1:][same_run & (np.diff(order) == 0)]] = True
    return np.flatnonzero(several[run])


def _first_rows(
    table: Table, trip: Int[np.ndarray, " row"], when: np.ndarray, settings: DataSettings
) -> Int[np.ndarray, " row"]:
    """Split trips that hold several runs, and return the first row of each row's run."""
    vehicle = ranks(table.text(col.VEHICLE))
    order, stop = stop_order(table), table[col.STOP]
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
    place, first = order if numbered and order is not None else ranks(stop), np.empty(len(trip), int)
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
    """Say whether a piece's visits continue or correct a run's. Both map a stop's place to its time.

    `origin` is given for a piece of a row or two, which is a run of its own only if it starts there.
    """
    gaps = [abs(time - run[place]) for place, time in visits.items() if place in run]
    if not gaps:
        return numbered or not same_bus
    if not same_bus:  # Both buses may be recorded at the stop where one takes over.
        return len(gaps) == 1 and next(iter(visits)) == next(reversed(run)) != next(iter(run))
    stray = origin is not None and (origin not in visits or min(visits.values()) < max(run.values()))
    return stray or not np.nanmax([0, *gaps]) > _CORRECTION_SECONDS


def _kept_apart(
    table: Table, trip: np.ndarray, first: np.ndarray, when: np.ndarray, zone: clock.Zone, faults: Faults
) -> tuple[Table, np.ndarray]:
    """Rename the runs that share a trip id. The earliest keeps it."""
    earliest = pd.Series(when[first]).fillna(np.inf).groupby(trip).transform("idxmin").to_numpy()
    is_later = first != first[earliest]
    if not is_later.any():
        return table, trip
    faults.mark(Kind.SHARED_ID, is_later & (first == np.arange(len(first))), partial(describe_row, table))
    names = table[col.TRIP].copy()
    names[is_later] = name_by_start(names, _local_times(visit_stamps(table), zone), first[is_later])
    # The agency's id is kept as the scheduled trip's, since that is what an output feed must name.
    table = Table({col.GTFS_TRIP: table[col.TRIP], **table.columns, col.TRIP: names})
    keys = [ranks(names), service_days(table), *_route_codes(table)]
    along = np.lexsort(keys)
    return table.take(along), _changes(keys, along).cumsum() - 1


def _starts_by_stop(
    stop: np.ndarray, when: Float[np.ndarray, " row"], opens: Bool[np.ndarray, " row"], settings: DataSettings
) -> Bool[np.ndarray, " row"]:
    """Mark run starts among vehicles' visits in time order: at an origin, after a silence, or on falling far back."""
    gap = np.diff(when, prepend=np.nan)
    codes, names = factorize(stop)
    silent = opens | (gap > 60 * settings.ride_gap_minutes)
    again = ~silent & (np.diff(codes, prepend=-1) == 0)
    if settings.stops:
        place = stop_positions(names.tolist(), settings.stops)[codes, 0].astype(float)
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
    """Mark the visits to origins: stops where buses start their day, or come after a wait far longer than a link."""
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
