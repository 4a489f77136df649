"""Rebuilding runs, stop times and loads from smart-card rides."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.finding import name_runs
from torchmsvar.transit.records.stops import stop_positions
from torchmsvar.transit.records.typed import Typed
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import Stamps

ON_STOP, OFF_STOP, ON_TIME, OFF_TIME = "boarding_stop_id", "alighting_stop_id", "boarding_time", "alighting_time"
NEEDED = ((col.VEHICLE,), (ON_STOP,), (ON_TIME,), (OFF_STOP,), (OFF_TIME, "ride_seconds"))


def rides_to_stops(rides: Typed, settings: DataSettings, faults: Faults) -> Typed:
    """A row per run and stop. A stop's time is its first tap, and is missing where nobody tapped."""
    stops = settings.stops
    if stops is None:
        raise InputError(f"{rides.name} holds rides, which give no stop order. List the route's stops in data.stops.")
    on_at, vehicle = _dated(rides, ON_TIME), rides.ids[col.VEHICLE]
    lasted = rides.numbers.get("ride_seconds", np.nan)
    off_at = _dated(rides, OFF_TIME) if OFF_TIME in rides.stamps else on_at._replace(wall=on_at.wall + lasted)
    on = _position(rides.ids[ON_STOP], stops, np.full(len(vehicle), -1))
    off = _position(rides.ids[OFF_STOP], stops, on)
    other_way = (off < 0) & (_position(rides.ids[OFF_STOP], stops, np.full(len(vehicle), -1)) >= 0)
    usable = (on >= 0) & (on < len(stops) - 1) & ~other_way & ~np.isnan(on_at.wall) & (vehicle.codes >= 0)
    faults.mark(Kind.RIDE_OFF_ROUTE, ~usable, rides.describe)
    faults.mark(Kind.RIDE_NO_END, usable & (off < 0), rides.describe)
    if not usable.any():
        raise InputError(f"{rides.name} has no ride along the stops in data.stops. Check their ids and their order.")

    ride = np.flatnonzero(usable)
    ended = ride[(off[ride] >= 0) & (_instant(off_at)[ride] >= _instant(on_at)[ride])]
    tapped = np.concatenate([ride, ended])
    taps = Stamps(*(np.concatenate([a[ride], b[ended]]) for a, b in zip(on_at, off_at, strict=True)))
    position, instant = np.concatenate([on[ride], off[ended]]), _instant(taps)
    order = np.lexsort([position, instant, vehicle.codes[tapped]])
    opens = np.ones(len(order), bool)
    opens[1:] = (
        (np.diff(vehicle.codes[tapped][order]) != 0)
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
    if col.DATE in rides.stamps:
        days = rides.stamps[col.DATE].wall[tapped[start]]
    rows = rides.take(tapped[start])
    ids = {name: rows.ids[name] for name in (col.VEHICLE, col.ROUTE, col.DIRECTION) if name in rows.ids}
    ids |= {col.TRIP: name_runs(vehicle.take(tapped), taps.wall, start), col.STOP: pd.Categorical(stops * runs)}
    times = Stamps(np.where(first_tap >= 0, taps.wall[first_tap], np.nan), taps.dated[start], taps.offset[first_tap])
    sequence = np.tile(np.arange(1.0, count + 1), runs)
    stops_made = replace(
        rows,
        ids=ids,
        numbers={col.SEQUENCE: sequence, "boarding_1": 1.0 * boarded, "alighting_1": 1.0 * alighted},
        stamps={col.DATE: times._replace(wall=days), col.TIME: times},
    )
    return stops_made.take(np.flatnonzero(boarded.reshape(runs, count).any(axis=1).repeat(count)))


def _dated(rides: Typed, column: str) -> Stamps:
    stamps = rides.stamps[column]
    midnight = rides.stamps[col.DATE].wall if col.DATE in rides.stamps else np.nan
    return Stamps(
        np.where(stamps.dated, stamps.wall, stamps.wall + midnight), np.ones_like(stamps.dated), stamps.offset
    )


def _instant(stamps: Stamps) -> np.ndarray:
    return stamps.wall - np.nan_to_num(stamps.offset)


def _position(stop: pd.Categorical, stops: Sequence[str], after: Int[np.ndarray, " ride"]) -> Int[np.ndarray, " ride"]:
    """The stop's first position on the route past `after`, or -1."""
    options = stop_positions(list(stop.categories), stops)[stop.codes]
    later = options > after[:, None]
    return np.where(later.any(axis=1), options[np.arange(len(after)), later.argmax(axis=1)], -1)
