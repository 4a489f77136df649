"""Rebuilding runs, stop times and loads from smart-card rides."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Int

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.settings import DataSettings
from torchmsvar.io import columns as col
from torchmsvar.io.dates import Stamps, day_of
from torchmsvar.io.table import Table, factorize, ranks
from torchmsvar.visits.run_detection import name_by_start
from torchmsvar.visits.schema import date_column, describe_row
from torchmsvar.visits.stops import stop_positions


def rides_to_stops(rides: Table, name: str, settings: DataSettings, faults: Faults) -> Table:
    """Turn rides into a row per run and stop. A stop's time is its first tap, and is missing where nobody tapped."""
    stops = settings.stops
    if stops is None:
        raise InputError(f"{name} holds rides, which give no stop order. List the route's stops in data.stops.")
    (on_at, off_at), vehicle = tap_times(rides), rides[col.VEHICLE]
    before_origin = np.full(len(vehicle), -1)
    on = _position(rides[col.ON_STOP], stops, before_origin)
    off = _position(rides[col.OFF_STOP], stops, on)
    other_way = (off < 0) & (_position(rides[col.OFF_STOP], stops, before_origin) >= 0)
    usable = (on >= 0) & (on < len(stops) - 1) & ~other_way & ~np.isnan(on_at.wall) & (vehicle != "")
    faults.mark(Kind.RIDE_OFF_ROUTE, ~usable, partial(describe_row, rides))
    faults.mark(Kind.RIDE_NO_END, usable & (off < 0), partial(describe_row, rides))
    if not usable.any():
        raise InputError(f"{name} has no ride along the stops in data.stops. Check their ids and their order.")

    ride = np.flatnonzero(usable)
    ended = ride[(off[ride] >= 0) & (off_at.instant[ride] >= on_at.instant[ride])]
    tapped = np.concatenate([ride, ended])
    taps = Stamps(*(np.concatenate([a[ride], b[ended]]) for a, b in zip(on_at, off_at, strict=True)))
    position, instant = np.concatenate([on[ride], off[ended]]), taps.instant
    order = np.lexsort([position, instant, ranks(vehicle)[tapped]])
    opens = np.ones(len(order), bool)
    opens[1:] = (
        (np.diff(ranks(vehicle)[tapped][order]) != 0)
        | (np.diff(instant[order]) > 60 * settings.ride_gap_minutes)
        | (np.diff(position[order]) < -min(2, len(stops) // 3))  # A tap at a neighbouring stop is no restart.
    )
    run = np.empty_like(order)
    run[order] = opens.cumsum() - 1
    run[len(ride) :] = run[np.searchsorted(ride, ended)]  # A rider gets off the run that they boarded.

    runs, count = int(opens.sum()), len(stops)
    first_tap = np.full(runs * count, -1)
    first_tap[(run * count + position)[order[::-1]]] = order[::-1]
    usual_end = pd.Series(np.where(off > on, off, np.nan)[ride]).groupby(on[ride]).transform("median")
    end = np.where(off[ride] >= 0, off[ride], usual_end.fillna(count - 1).to_numpy(int))
    boarded, alighted = (np.bincount(run[: len(ride)] * count + at, minlength=runs * count) for at in (on[ride], end))

    start = order[opens].repeat(count)
    days = (taps.wall[start] - 3600 * settings.day_start_hour) // 86_400 * 86_400
    if col.DATE in rides:
        days = Stamps.of(rides, col.DATE).wall[tapped[start]]
    times = Stamps(np.where(first_tap >= 0, taps.wall[first_tap], np.nan), taps.offset[first_tap])
    columns = {
        col.DATE: date_column(day_of(days)),
        col.TRIP: name_by_start(vehicle[tapped], taps.wall, start),
        col.STOP: np.array(stops * runs, object),
        col.SEQUENCE: np.tile(np.arange(1.0, count + 1), runs),
        col.TIME: times.column,
        "boarding_1": 1.0 * boarded,
        "alighting_1": 1.0 * alighted,
    }
    measured = [name for name, column in rides.columns.items() if column.dtype == float]
    stops_made = rides.drop(col.ON_STOP, col.OFF_STOP, *measured).take(tapped[start]).assign(columns)
    return stops_made.take(np.flatnonzero(boarded.reshape(runs, count).any(axis=1).repeat(count)))


def tap_times(rides: Table) -> tuple[Stamps, Stamps]:
    """Return when each ride began and ended."""
    on_at = _dated(rides, col.ON_TIME)
    if col.OFF_TIME in rides:
        return on_at, _dated(rides, col.OFF_TIME)
    return on_at, on_at._replace(wall=on_at.wall + rides.numbers("ride_seconds"))


def _dated(rides: Table, column: str) -> Stamps:
    stamps = Stamps.of(rides, column)
    midnight = Stamps.of(rides, col.DATE).wall
    return Stamps(np.where(stamps.dated, stamps.wall, stamps.wall + midnight), stamps.offset)


def _position(stop: np.ndarray, stops: Sequence[str], after: Int[np.ndarray, " ride"]) -> Int[np.ndarray, " ride"]:
    """Return each stop's first position on the route past `after`, or -1."""
    codes, names = factorize(stop)
    options = stop_positions(names.tolist(), stops)[codes]
    later = options > after[:, None]
    return np.where(later.any(axis=1), options[np.arange(len(after)), later.argmax(axis=1)], -1)
