"""Giving records what the timetable knows: routes, stop names, scheduled times and timepoints."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.records.lines import LINE, describe_visit
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import categorical
from torchmsvar.transit.tables.clock import from_seconds
from torchmsvar.transit.tables.dates import to_seconds

_NEAR_SECONDS = 900.0


def add_timetable(visits: pd.DataFrame, gtfs: Gtfs, faults: Faults, name: str) -> pd.DataFrame:
    """Fill what sorted visits leave blank. A run finds its trip by id or, failing that, by where and when it starts."""
    if not len(visits):
        return visits
    keys = [column for column in (*LINE, col.DATE, col.TRIP) if column in visits]
    opens = np.any([np.diff(visits[key].array.codes, prepend=-2) != 0 for key in keys], axis=0)
    run, starts, stop = opens.cumsum() - 1, np.flatnonzero(opens), gtfs.stop_ids.rows(visits[col.STOP].array)
    if (stop < 0).all():
        raise InputError(
            f"No stop of {name} is in {gtfs.name}. Check that it is this agency's, with the same stop ids."
        )
    dates, seconds = np.asarray(visits[col.DATE].array[starts], object), to_seconds(visits[col.TIME])
    station = np.where(stop >= 0, gtfs.station[stop], -1)
    trip = gtfs.trip_ids.rows(visits[col.TRIP].array[starts])
    if col.GTFS_TRIP in visits:
        stated = gtfs.trip_ids.rows(visits[col.GTFS_TRIP].array[starts])
        trip = np.where(stated >= 0, stated, trip)
    # An id that happens to be a trip's, of other stops, is no match.
    fits = np.bincount(run, _find_calls(gtfs, trip[run], run, station, visits) >= 0) > np.bincount(run) / 2
    trip, zero = (
        np.where(fits, trip, -1),
        pd.Series(dates).map({date: gtfs.day_start(date) for date in set(dates)}).to_numpy(float, copy=True),
    )
    if (open_ := (trip < 0) | gtfs.repeats[trip]).any() and np.isfinite(gtfs.start).any():
        found = _nearest_runs(
            gtfs,
            _first_links(visits, run, station, seconds, open_).assign(
                date=lambda links: dates[links["run"]], named=lambda links: trip[links["run"]]
            ),
            set(zip(trip[~open_], zero[~open_], strict=True)),
        )
        zero[open_], trip[found["run"]] = np.nan, found["trip"]
        zero[found["run"]] = found["zero"]
        faults.mark(Kind.NOT_IN_TIMETABLE, np.isnan(zero), lambda index: describe_visit(visits, int(starts[index])))

    call, known = _find_calls(gtfs, trip[run], run, station, visits), dict[str, Any]()
    arrival, departure, sequence, timepoint = (
        np.append(gtfs.calls[column].to_numpy(float), np.nan)[call]
        for column in ("arrival", "departure", "sequence", "timepoint")
    )
    times = {
        col.SCHEDULED: arrival,
        col.SCHEDULED_DEPARTURE: departure,
        col.TRIP_START: np.append(gtfs.start, np.nan)[trip][run],
    }
    known |= {column: from_seconds(each + zero[run], visits[col.TIME].dt.tz).array for column, each in times.items()}
    known |= {col.GTFS_SEQUENCE: sequence, col.TIMEPOINT: pd.array(timepoint, "Float64").astype("boolean")}
    for ours, theirs in (
        (col.GTFS_TRIP, "trip_id"),
        (col.ROUTE, "route_id"),
        (col.DIRECTION, "direction_id"),
        (col.BLOCK, "block_id"),
    ):
        known[ours] = _text(gtfs.trips[theirs].to_numpy(), trip).take(run)
    known[col.STOP_NAME] = _text(gtfs.stops["stop_name"].to_numpy(), stop)
    filled = visits.assign(
        **{column: _filled(visits, column, values) for column, values in known.items() if pd.notna(values).any()}
    )
    filled = _with_lines_of_like_runs(filled, run, station)
    return filled.sort_values(
        [column for column in (*LINE, col.DATE, col.TRIP, col.SEQUENCE) if column in filled], kind="stable"
    )


def _find_calls(
    gtfs: Gtfs, trip: Int[np.ndarray, " row"], run: np.ndarray, station: np.ndarray, visits: pd.DataFrame
) -> Int[np.ndarray, " row"]:
    """Each visit's row of `gtfs.calls`, or -1: by its number, or else as the run's nth visit to that station."""
    calls = gtfs.calls[np.isin(gtfs.calls["trip"], trip)]
    theirs = pd.DataFrame(
        {"trip": calls["trip"], "station": gtfs.station[calls["stop"]], "sequence": calls["sequence"]}
    )
    ours = pd.DataFrame(
        {
            "trip": trip,
            "station": station,
            "sequence": visits[col.GTFS_SEQUENCE].to_numpy() if col.GTFS_SEQUENCE in visits else np.nan,
        }
    )
    anew = pd.Series(np.diff(visits[col.SEQUENCE].to_numpy(), prepend=np.nan) != 0) | (np.diff(run, prepend=-1) != 0)
    theirs["nth"], ours["nth"] = (
        theirs.groupby(["trip", "station"]).cumcount() + 1,
        anew.groupby([run, station]).cumsum(),
    )
    by_number, by_turn = (
        ours[keys]
        .merge(theirs[keys].assign(call=calls.index).drop_duplicates(keys), "left")["call"]
        .fillna(-1)
        .to_numpy(int)
        for keys in (["trip", "station", "sequence"], ["trip", "station", "nth"])
    )
    return np.where(by_number >= 0, by_number, by_turn)


def _first_links(
    visits: pd.DataFrame, run: np.ndarray, station: np.ndarray, seconds: Float[np.ndarray, " row"], wanted: np.ndarray
) -> pd.DataFrame:
    """For each wanted run: its first timed stop, the next if it has one, and when it left the first."""
    rows = np.flatnonzero(wanted[run] & (station >= 0) & ~np.isnan(seconds))
    rows = rows[np.diff(run[rows], prepend=-1) != 0]
    left = to_seconds(visits[col.DEPARTURE])[rows] if col.DEPARTURE in visits else seconds[rows]
    after = np.where(np.append(run[1:], -1)[rows] == run[rows], np.append(station[1:], -1)[rows], -1)
    route = np.asarray(visits[col.ROUTE].array[rows], object) if col.ROUTE in visits else None
    return pd.DataFrame(
        {
            "run": run[rows],
            "station": station[rows],
            "after": after,
            "time": np.fmax(left, seconds[rows]),
            "route": route,
        }
    )


def _nearest_runs(gtfs: Gtfs, links: pd.DataFrame, taken: set[tuple[int, float]]) -> pd.DataFrame:
    """Pair recorded and scheduled runs one to one, the nearest in time first. Buses are late more often than early."""
    calls, station = gtfs.calls, gtfs.station[gtfs.calls["stop"]]
    after = np.where(np.diff(calls["trip"], append=-1) == 0, np.roll(station, -1), -1)
    calls = calls[["trip", "departure"]].assign(station=station, next=after)[
        np.isin(station, links["station"]) & (after >= 0)
    ]
    routes = {name: gtfs.route_id(name) for name in links["route"].dropna().unique()}
    pairs, used = [], set()
    for date, own in links.groupby("date"):
        options = own.merge(calls.merge(gtfs.runs_on(str(date)), on="trip"), on="station")
        late, route = options["time"] - options["departure"] - options["zero"], options["route"].map(routes)
        same_route = ~route.isin(gtfs.trips["route_id"]) | (route == gtfs.trips["route_id"].to_numpy()[options["trip"]])
        same_way = (options["after"] < 0) | (options["after"] == options["next"])
        options = options.assign(miss=np.maximum(late, -2 * late))[
            np.where(options["named"] >= 0, options["named"] == options["trip"], same_route & same_way)
        ]
        for each in options[options["miss"] <= _NEAR_SECONDS].sort_values("miss", kind="stable").itertuples():
            if each.run not in used and (each.trip, each.zero) not in taken:
                pairs.append((each.run, each.trip, each.zero))
                used.add(each.run)
                taken.add((each.trip, each.zero))
    return pd.DataFrame(pairs, columns=["run", "trip", "zero"]).astype({"run": int, "trip": int, "zero": float})


def _with_lines_of_like_runs(visits: pd.DataFrame, run: np.ndarray, station: np.ndarray) -> pd.DataFrame:
    """A run with no route or direction takes that of most other runs along its first link."""
    first = np.searchsorted(run, run)
    link = station[first] * (station.max() + 2) + station[np.minimum(first + 1, len(run) - 1)]
    every_link = station * (station.max() + 2) + np.roll(station, -1)
    for column in [name for name in LINE if name in visits and visits[name].isna().any()]:
        ids = visits[column].array
        counts = pd.DataFrame({"link": every_link, "code": ids.codes})[ids.codes >= 0].value_counts().reset_index()
        usual = pd.Series(link).map(counts.drop_duplicates("link").set_index("link")["code"]).fillna(-1).to_numpy(int)
        visits[column] = pd.Categorical.from_codes(np.where(ids.codes >= 0, ids.codes, usual), dtype=ids.dtype)
    return visits


def _text(values: np.ndarray, rows: Int[np.ndarray, " row"]) -> pd.Categorical:
    """The values in those rows, with none for a row of -1 or a blank."""
    used, row = np.unique(rows, return_inverse=True)
    names, codes = np.unique(np.append(np.append(values, "")[used], ""), return_inverse=True)
    return categorical(codes[row] - 1, names[1:].tolist())


def _filled(visits: pd.DataFrame, column: str, known: pd.api.extensions.ExtensionArray | np.ndarray) -> object:
    if column not in visits:
        return known
    own = visits[column]
    if not isinstance(known, pd.Categorical):
        return own.where(own.notna(), pd.Series(known, own.index).array) if own.dtype == known.dtype else own
    # An id that only stood in for the timetable's gives way to it.
    first, second = (known, own.array) if column == col.GTFS_TRIP else (own.array, known)
    return (
        own
        if first is not known and own.notna().all()
        else pd.Categorical(np.where(pd.isna(first), np.asarray(second, object), np.asarray(first, object)))
    )
