"""Sorting pings into tracks: a vehicle's stretch of pings, with one pattern that it may have followed."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.positions.paths import Patterns
from torchmsvar.transit.records.gtfs import spread
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.clock import from_seconds
from torchmsvar.transit.tables.dates import DAY

SILENCE_SECONDS = 1800.0
_BORROWED, _BORROWED_SECONDS = 2, 300.0
_CELL_METRES, _MOST_GUESSES = 400.0, 8


class Tracks(NamedTuple):
    """Tracks, and their pings laid end to end. Each borrows a ping or two from either side, to see its ends."""

    stretch: Int[np.ndarray, " track"]
    pattern: Int[np.ndarray, " track"]
    trip: Int[np.ndarray, " track"]
    """The timetable's trip, or -1 where the pattern is a guess."""
    track: Int[np.ndarray, " point"]
    ping: Int[np.ndarray, " point"]
    own: Bool[np.ndarray, " point"]


def describe_ping(pings: pd.DataFrame, row: int) -> str:
    """Which ping a row is."""
    return f"vehicle {pings[col.VEHICLE].iloc[row]} at {from_seconds(pings['time'].to_numpy()[row:][:1])[0]} UTC"


def distinct_fixes(pings: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """Sound pings, each once, by vehicle and time. Their order as given changes nothing."""
    vehicle, time, east, north = (
        pings[col.VEHICLE].array.codes,
        *(pings[name].to_numpy() for name in ("time", "east", "north")),
    )
    sound = (vehicle >= 0) & ~np.isnan(time + east + north)
    faults.mark(Kind.PING_UNREADABLE, ~sound, lambda row: describe_ping(pings, row))
    rows = np.flatnonzero(sound)
    rows = rows[np.lexsort([time[rows], vehicle[rows]])]
    again = np.append(False, (np.diff(time[rows]) == 0) & (np.diff(vehicle[rows]) == 0))[: len(rows)]
    if (tied := np.flatnonzero(again | np.roll(again, -1))).any():
        content = pd.util.hash_pandas_object(pings.iloc[rows[tied]], index=False).to_numpy()
        rows[tied] = rows[tied][np.lexsort([content, np.cumsum(~again)[tied]])]
    rows = rows[~again]
    rows = rows[_fresh(vehicle[rows], time[rows], east[rows], north[rows])]
    if sound.sum() > len(rows):
        faults.add(
            Kind.PING_REPEATED,
            int(sound.sum()) - len(rows),
            describe_ping(pings, int(np.setdiff1d(np.flatnonzero(sound)[:10_000], rows).max(initial=0))),
        )
    return pings.iloc[rows].reset_index(drop=True)


def _fresh(vehicle: np.ndarray, time: np.ndarray, east: np.ndarray, north: np.ndarray) -> Bool[np.ndarray, " ping"]:
    """Where most pings repeat a place, their times are those of polls. A repeat is then news only if a fix was due."""
    moved = np.append(True, (np.diff(vehicle) != 0) | (np.diff(east) != 0) | (np.diff(north) != 0))[: len(time)]
    if moved.sum() < 3 or moved.mean() > 0.6:
        return np.ones(len(time), bool)
    interval, next_fix = np.median(np.diff(time[moved])), np.append(time[moved][1:], np.inf)[np.cumsum(moved) - 1]
    still_there = (time <= next_fix - interval) & (time >= time[moved][np.cumsum(moved) - 1] + interval)
    return moved | (still_there & (np.diff(time // max(interval, 1), prepend=0) != 0))


def find_tracks(pings: pd.DataFrame, patterns: Patterns, faults: Faults) -> tuple[Tracks, Bool[np.ndarray, " ping"]]:
    """The tracks of distinct fixes, and which pings were in service."""
    gtfs, vehicle, time = patterns.gtfs, pings[col.VEHICLE].array.codes, pings["time"].to_numpy()
    names = [pings[name].array for name in (col.GTFS_TRIP, col.TRIP)]
    start, route = pings["start"].to_numpy(), pings[col.ROUTE].array
    labels = [vehicle, *(each.codes for each in names), route.codes, np.nan_to_num(start, nan=-1)]
    opens = np.any([np.diff(label, prepend=-2) != 0 for label in labels], axis=0) | (
        np.diff(time, prepend=0) > SILENCE_SECONDS
    )
    first = np.flatnonzero(opens)
    named = (names[0].codes >= 0) | (names[1].codes >= 0) | ~np.isnan(start)
    routes = np.array([*map(gtfs.route_id, route.categories), ""], object)[route.codes[first]]

    by_id = [gtfs.trip_ids.rows(each[first]) for each in names]
    trip = np.where(by_id[0] >= 0, by_id[0], by_id[1])
    faults.mark(
        Kind.UNKNOWN_TRIP, (trip < 0) & (names[0].codes[first] >= 0), lambda row: f"trip {names[0][first[row]]}"
    )
    starts = (
        dict(
            zip(
                zip(gtfs.trips["route_id"], gtfs.trips["direction_id"], gtfs.start % DAY, strict=True),
                range(len(gtfs.trips)),
                strict=True,
            )
        )
        if (unnamed := np.flatnonzero((trip < 0) & ~np.isnan(start[first]))).size
        else {}
    )
    trip[unnamed] = [
        starts.get(key, -1)
        for key in zip(
            routes[unnamed], pings[col.DIRECTION].array[first[unnamed]], start[first[unnamed]] % DAY, strict=True
        )
    ]
    trip[patterns.of_trip[trip] < 0] = -1

    in_service = named | (named.mean() <= 0.5)
    faults.mark(Kind.PING_OUT_OF_SERVICE, ~in_service, lambda row: describe_ping(pings, row))
    stretch = np.cumsum(opens) - 1
    guessed, guess = _guess_patterns(pings, stretch, (trip < 0) & in_service[first], routes, patterns)
    known = np.flatnonzero(trip >= 0)
    of_track, pattern = np.concatenate([known, guessed]), np.concatenate([patterns.of_trip[trip[known]], guess])

    begin, end = first[of_track], np.append(first[1:], len(pings))[of_track]
    track, nth = spread(end - begin + 2 * _BORROWED)
    ping = begin[track] + nth - _BORROWED
    inside, edge = ping.clip(0, len(pings) - 1), ping.clip(begin[track], end[track] - 1)
    kept = (inside == ping) & (vehicle[inside] == vehicle[edge]) & (abs(time[inside] - time[edge]) <= _BORROWED_SECONDS)
    return Tracks(of_track, pattern, trip[of_track], track[kept], ping[kept], (ping == edge)[kept]), in_service


def _guess_patterns(
    pings: pd.DataFrame,
    stretch: Int[np.ndarray, " ping"],
    wanted: Bool[np.ndarray, " stretch"],
    routes: np.ndarray,
    patterns: Patterns,
) -> tuple[np.ndarray, np.ndarray]:
    """For stretches with no trip: the patterns, of their route if they name one, that share most ground with them."""
    if not wanted.any():
        return np.zeros(0, int), np.zeros(0, int)
    gtfs, rows = patterns.gtfs, np.flatnonzero(wanted[stretch])
    pattern, nth = spread(np.diff(gtfs.first)[patterns.trip])
    stops = gtfs.places[gtfs.calls["stop"].to_numpy()[gtfs.first[patterns.trip][pattern] + nth]]
    around = _CELL_METRES / 2 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    cells = _cells(
        np.concatenate([pings[["east", "north"]].to_numpy()[rows], (stops[:, None] + around).reshape(-1, 2)])
    )
    visited, served = (
        sparse.csr_array((np.ones(len(owner)), (owner, cell)), (count, cells.max() + 1)).sign()
        for owner, cell, count in (
            (stretch[rows], cells[: len(rows)], len(wanted)),
            (pattern.repeat(4), cells[len(rows) :], len(patterns.trip)),
        )
    )
    shared = (visited @ served.T).tocoo()
    theirs = gtfs.trips["route_id"].to_numpy()[patterns.trip][shared.col]
    allowed = (routes[shared.row] == theirs) | ~pd.Series(routes).isin(gtfs.trips["route_id"]).to_numpy()[shared.row]
    options = pd.DataFrame(
        {
            "stretch": shared.row,
            "pattern": shared.col,
            "ground": shared.data * (1 + 0.02 * np.log(patterns.trips[shared.col])),
        }
    )[allowed]
    best = (
        options.sort_values(["ground", "pattern"], ascending=False)
        .groupby("stretch")
        .head(_MOST_GUESSES)
        .sort_values(["stretch", "pattern"])
    )
    return best["stretch"].to_numpy(int), best["pattern"].to_numpy(int)


def _cells(places: Float[np.ndarray, "point 2"]) -> Int[np.ndarray, " point"]:
    east, north = (places // _CELL_METRES).astype(np.int64).T
    return pd.factorize(east * 2**32 + north)[0]
