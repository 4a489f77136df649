"""From pings to TIDES stop visits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.positions.following import OFF_COST, follow
from torchmsvar.transit.positions.paths import Patterns, patterns_of
from torchmsvar.transit.positions.timing import Placed, stop_times
from torchmsvar.transit.positions.tracks import Tracks, describe_ping, distinct_fixes, find_tracks
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.clock import date_text, from_seconds
from torchmsvar.transit.tables.dates import DAY, to_seconds

_SPARSE_SECONDS = 90.0
_LEAST_METRES, _LEAST_SHARE = 250.0, 0.2
_SNAP_METRES = 80.0
_FAR_METRES = 2000.0


@dataclass(frozen=True)
class Matched:
    """Stop visits, and how they came about.

    Attributes:
        visits: with a `run` column beside TIDES's.
        pings: the distinct fixes.
        points: the pings of each run's track: `run`, `ping` and `along`, which is NaN for one that was set aside.
        pattern: each run's.
        used: how many pings lie on a run.
    """

    visits: pd.DataFrame
    pings: pd.DataFrame
    points: pd.DataFrame
    pattern: Int[np.ndarray, " run"]
    used: int


def check_feeds_agree(pings: pd.DataFrame, gtfs: Gtfs, name: str) -> None:
    """Refuse positions from another city, or from days that the timetable does not cover."""
    places, time = pings[["east", "north"]].to_numpy(), pings["time"].to_numpy()
    outside = np.maximum(np.nanmin(gtfs.places, axis=0) - places, places - np.nanmax(gtfs.places, axis=0)).max(axis=1)
    if np.isfinite(outside).any() and not (outside < _FAR_METRES).any():
        raise InputError(
            f"{name} seems to be of another agency: its vehicles are {np.nanmin(outside) / 1000:,.0f} km or more from "
            f"the stops of {gtfs.name}. Give the timetable that goes with them."
        )
    if (
        (dates := gtfs.dates())
        and np.isfinite(time).any()
        and not ((time >= gtfs.day_start(dates[0])) & (time < gtfs.day_start(dates[1]) + 1.25 * DAY)).any()
    ):
        day = from_seconds(np.nanmin(time, keepdims=True), gtfs.zone)[0].date()
        raise InputError(
            f"{name} is from {day}, outside the dates of {gtfs.name}, {dates[0]} to {dates[1]}. Give the timetable "
            "that was then in force."
        )


def match(pings: pd.DataFrame, gtfs: Gtfs, settings: DataSettings, faults: Faults, sightings: bool = False) -> Matched:
    """Find the runs, and time their stops. With `sightings`, each run's last row also says where it was last seen."""
    pings, patterns = distinct_fixes(pings, faults), patterns_of(gtfs)
    tracks, in_service = (
        find_tracks(pings, patterns, faults) if len(pings) else (Tracks._make(np.zeros((6, 0), int)), np.zeros(0, bool))
    )
    time = pings["time"].to_numpy()
    along, cost, restarts = follow(tracks, patterns, pings[["east", "north"]].to_numpy(), time)
    along = _snapped(along, pings["stopped_at"].to_numpy()[tracks.ping], tracks, patterns)
    on = np.flatnonzero(~np.isnan(along))
    piece = np.cumsum(restarts)[on] - 1
    vehicle = pings[col.VEHICLE].array.codes
    last_of_vehicle = np.diff(vehicle, append=-1) != 0
    chosen = _choose(Placed(piece, along[on], time[tracks.ping[on]], on), cost[on], tracks, last_of_vehicle, patterns)
    on, run = on[chosen[piece]], (np.cumsum(chosen) - 1)[piece[chosen[piece]]]
    placed, ping = Placed(run, along[on], time[tracks.ping[on]], on), tracks.ping[on]
    track, final = tracks.track[on[np.diff(run, prepend=-1) != 0]], np.diff(run, append=-1) != 0

    stops = (
        stop_times(placed, tracks.pattern[track], ~last_of_vehicle[ping[final]], patterns)
        if len(track)
        else pd.DataFrame(
            np.zeros((0, 8), int),
            columns=["run", "position", "arrival", "departure", "fix", "leaving_fix", "gap", "covered"],
        )
    )
    timed = stops["arrival"].notna() | stops["departure"].notna()
    stops = stops[timed.groupby(stops["run"]).cummax() & timed[::-1].groupby(stops["run"]).cummax()]
    visits = _as_visits(stops, placed, pings, ping, tracks, track, patterns, settings)
    if sightings:
        moving = (np.diff(stops["run"], append=-1) != 0) & stops["covered"].between(0, 1).to_numpy()
        visits[col.SIGHTED] = from_seconds(np.where(moving, placed.time[final][stops["run"]], np.nan), gtfs.zone).array
        visits[col.COVERED] = np.where(moving, stops["covered"], np.nan)

    used = np.zeros(len(pings), bool)
    used[ping[np.isin(run, stops["run"]) & tracks.own[on].astype(bool)]] = True
    lost = (tracks.trip >= 0) & ~np.isin(np.arange(len(tracks.trip)), track[stops["run"]])
    faults.mark(Kind.PING_OFF_RUN, ~used & in_service, lambda row: describe_ping(pings, row))
    faults.mark(Kind.TRIP_UNMATCHED, lost, lambda row: f"trip {gtfs.trips['trip_id'].iloc[tracks.trip[row]]}")
    for kind, rows in (
        (Kind.SILENCE, ~timed[stops.index]),
        (Kind.SPARSE, timed[stops.index] & (stops["gap"] > _SPARSE_SECONDS)),
    ):
        faults.mark(
            kind, rows.to_numpy(), lambda row: f"trip {visits[col.TRIP].iloc[row]}, stop {visits[col.STOP].iloc[row]}"
        )
    points = pd.DataFrame({"track": tracks.track, "ping": tracks.ping, "along": along, "run": -1})
    points.loc[on, "run"] = run
    return Matched(visits, pings, points, tracks.pattern[track], int(used.sum()))


def _snapped(along: np.ndarray, stopped_at: np.ndarray, tracks: Tracks, patterns: Patterns) -> np.ndarray:
    """A bus that says that it is at a stop, and is near it, is at it."""
    gtfs, points = (
        patterns.gtfs,
        np.flatnonzero(~np.isnan(stopped_at + along) & tracks.own & (tracks.trip[tracks.track] >= 0)),
    )
    for own in np.split(points, np.flatnonzero(np.diff(tracks.track[points])) + 1) if len(points) else ():
        track = tracks.track[own[0]]
        sequence = gtfs.calls["sequence"].to_numpy()[slice(*gtfs.first[tracks.trip[track] :][:2])]
        stop = patterns.path(tracks.pattern[track]).stops[
            np.searchsorted(sequence, stopped_at[own]).clip(max=len(sequence) - 1)
        ]
        along[own] = np.where(abs(stop - along[own]) < _SNAP_METRES, stop, along[own])
    return along


def _choose(
    pieces: Placed, cost: np.ndarray, tracks: Tracks, last_of_vehicle: np.ndarray, patterns: Patterns
) -> Bool[np.ndarray, " piece"]:
    """Which stretches of forward travel are runs: a trip's longest, and the best guesses that do not overlap."""
    table = pd.DataFrame(
        {
            "piece": pieces.run,
            "along": pieces.along,
            "time": pieces.time,
            "cost": cost,
            "point": pieces.point,
            "own": tracks.own[pieces.point].astype(bool),
        }
    )
    groups = table.groupby("piece")
    low, high, track = groups["along"].min(), groups["along"].max(), tracks.track[groups["point"].first()]
    moving = table["along"].between(low.to_numpy()[pieces.run] + 100, high.to_numpy()[pieces.run] - 100)
    span = (
        table["time"]
        .where(moving)
        .groupby(table["piece"])
        .agg(["min", "max"])
        .fillna({"min": groups["time"].max(), "max": groups["time"].max()})
    )
    own = table["along"].where(table["own"]).groupby(table["piece"])
    progress, guessed = (own.max() - own.min()).to_numpy(), tracks.trip[track] < 0
    share = (progress / np.array([np.ptp(patterns.path(each).stops) for each in tracks.pattern[track].tolist()])).clip(
        max=1
    )
    unfinished = last_of_vehicle[tracks.ping[groups["point"].last()]]
    points = (groups["point"].last() - groups["point"].first() + 1).to_numpy()
    quality = (OFF_COST - groups["cost"].mean().to_numpy()) * groups.size().to_numpy() / points
    score = (progress + 1) * np.where(
        guessed, quality * (0.9 + 0.1 * share) * (1 + 0.002 * np.log(patterns.trips[tracks.pattern[track]])), 1
    )
    eligible = ~np.isnan(progress) & (~guessed | ((progress > _LEAST_METRES) & (unfinished | (share > _LEAST_SHARE))))
    chosen, taken = np.zeros(len(track), bool), dict[int, list[tuple[float, float]]]()
    starts, ends = span["min"].to_numpy(), span["max"].to_numpy()
    for piece in np.flatnonzero(eligible)[np.argsort(-score[eligible], kind="stable")].tolist():
        others = taken.setdefault(tracks.stretch[track[piece]], [])
        start, end = starts[piece], ends[piece]
        if not any(
            not guessed[piece] or min(end, until) - max(start, since) >= 0.2 * (end - start) for since, until in others
        ):
            chosen[piece] = True
            others.append((start, end))
    return chosen


def _as_visits(
    stops: pd.DataFrame,
    placed: Placed,
    pings: pd.DataFrame,
    ping: np.ndarray,
    tracks: Tracks,
    track: np.ndarray,
    patterns: Patterns,
    settings: DataSettings,
) -> pd.DataFrame:
    gtfs, (run, position, fix, leaving) = (
        patterns.gtfs,
        (stops[name].to_numpy() for name in ("run", "position", "fix", "leaving_fix")),
    )
    named = tracks.trip[track][run] >= 0
    trip = np.where(named, tracks.trip[track][run], patterns.trip[tracks.pattern[track]][run])
    calls, about = gtfs.calls.iloc[gtfs.first[trip] + position], gtfs.trips.iloc[trip]
    departure = stops["departure"].to_numpy(float).round()
    arrival = np.where(stops["arrival"].isna(), departure, stops["arrival"].to_numpy(float).round())
    first = np.searchsorted(run, run)
    own = ping[
        np.flatnonzero(tracks.own[placed.point])[
            np.searchsorted(placed.run[tracks.own[placed.point].astype(bool)], run)
        ]
    ]

    # A run belongs to the service day that puts its trip's times nearest, or else to the day on which it starts.
    wall = to_seconds(from_seconds(arrival[first], gtfs.zone).tz_localize(None))
    due = np.where(named & ~gtfs.repeats[trip], calls["arrival"].to_numpy()[first], np.nan)
    due = np.where(np.isnan(due) & named & (position[first] > 0) & ~gtfs.repeats[trip], gtfs.start[trip], due)
    days = np.where(np.isnan(due), (wall - 3600 * settings.day_start_hour) // DAY, ((wall - due) / DAY).round())

    opens = np.flatnonzero(np.diff(run, prepend=-1))
    vehicle, trip_id = np.asarray(pings[col.VEHICLE].array[own[opens]], object), about["trip_id"].to_numpy()[opens]
    stated = np.asarray(pings[col.TRIP].array[own[opens]], object)
    by_start = vehicle + "-" + from_seconds(wall[opens]).strftime("%H%M%S").to_numpy(object)
    names = np.where(pd.notna(stated), stated, np.where(named[opens] & ~gtfs.repeats[trip[opens]], trip_id, by_start))
    # Of the runs that share a name, the earliest keeps it.
    order = pd.DataFrame({"day": days[opens], "name": names, "time": wall[opens], "start": by_start}).sort_values(
        ["time", "start"]
    )
    again = order.duplicated(["day", "name"]).sort_index().to_numpy()
    names[again] = names[again] + "-" + by_start[again]
    names = names + order.assign(name=names[order.index]).groupby(["day", "name"]).cumcount().sort_index().map(
        lambda n: f"-{n}" * bool(n)
    ).to_numpy(object)
    each = np.cumsum(np.diff(run, prepend=-1) != 0) - 1

    times = {
        col.TIME: arrival,
        col.DEPARTURE: departure,
        col.ARRIVAL_KNOWN: np.where(np.isnan(arrival), np.nan, np.fmax(placed.time[fix], arrival)),
        col.DEPARTURE_KNOWN: np.where(np.isnan(departure), np.nan, np.fmax(placed.time[leaving], departure)),
    }
    visits = pd.DataFrame(
        {
            "run": run,
            col.DATE: date_text(days),
            col.TRIP: pd.Categorical(names).take(each),
            col.SEQUENCE: np.arange(len(run)) - first + 1,
            col.GTFS_TRIP: pd.Categorical(np.where(named[opens], trip_id, None)).take(each),
            col.GTFS_SEQUENCE: calls["sequence"].to_numpy(int),
            col.STOP: pd.Categorical(gtfs.stops["stop_id"].to_numpy()[calls["stop"]]),
            col.VEHICLE: pd.Categorical(vehicle).take(each),
            **{name: pd.Categorical(about[name].to_numpy()[opens]).take(each) for name in (col.ROUTE, col.DIRECTION)},
            **{name: from_seconds(np.ceil(seconds), gtfs.zone).array for name, seconds in times.items()},
            col.RELATION: pd.Categorical.from_codes(np.isnan(arrival).astype(int), pd.Index(["Scheduled", "Missing"])),
        }
    )
    if pings["load"].notna().any():
        load = pings["load"].to_numpy()[ping[leaving]]
        visits[col.LOAD] = np.where(~np.isnan(departure) & (load >= 0) & (load < 1e6), load.round(), np.nan)
        visits[col.LOAD_UNIT] = pings["unit"].dropna().iloc[0]
    return visits
