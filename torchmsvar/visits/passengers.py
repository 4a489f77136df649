"""Counts that make no runs of their own: TIDES `passenger_events`, smart-card rides, and stop visits with no trip id.

Each is an *event*, which boards or alights some riders or states a load, and is joined to the visit where it happened.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.settings import DataSettings
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key, plain, read_ids, read_numbers
from torchmsvar.io.dates import Stamps
from torchmsvar.io.schema import Column, Schema, Source
from torchmsvar.io.table import Table, map_distinct, repeated
from torchmsvar.visits.loads import carried_through, load_columns
from torchmsvar.visits.rides import tap_times
from torchmsvar.visits.schema import describe_row, read_rows, service_days, visit_stamps
from torchmsvar.visits.visits import Visits

_ON, _OFF = col.BOARDINGS[0], col.ALIGHTINGS[0]
_ID = "passenger_event_id"
_CHANGE = {"passengerboarded": 1, "passengeralighted": -1}
_NEAR_SECONDS = 900.0  # From the bus's time at the stop: a layover, or the error of a counter's clock.
_DOOR_SECONDS = 30.0  # An arrival that is read between two pings may be this much after the doors open.

PASSENGER_EVENTS = Schema(
    {
        **dict.fromkeys((_ID, col.VEHICLE, col.TRIP, col.GTFS_TRIP, col.STOP), Column(read_ids)),
        **dict.fromkeys((col.DATE, col.PING_TIME), Column(None)),
        **dict.fromkeys((col.SEQUENCE, "event_count"), Column(read_numbers)),
        "event_type": Column(lambda cells: cells.map(lambda text: _CHANGE.get(plain(text), 0), int)),
    },
    needed=(("event_type",), (col.PING_TIME,), (col.VEHICLE, col.TRIP)),
)


def read_events(source: Source, settings: DataSettings, zone: clock.Zone, faults: Faults) -> Table:
    """Read TIDES passenger_events as `Records.passengers`. An event with no count is of one rider."""
    table = read_rows(source, PASSENGER_EVENTS, settings, faults)
    table = table.take(table["event_type"] != 0)
    riders = table["event_type"] * np.nan_to_num(table.numbers("event_count"), nan=1)
    return _as_passengers(table, table.text(col.STOP), Stamps.of(table, col.PING_TIME), riders, zone)


def ride_events(rides: Table, zone: clock.Zone) -> Table:
    """Turn each smart-card ride into a boarding and an alighting, as `Records.passengers`."""
    on_at, off_at = tap_times(rides)
    boarded = _as_passengers(rides, rides[col.ON_STOP], on_at, np.ones(len(rides)), zone)
    alighted = _as_passengers(rides, rides[col.OFF_STOP], off_at, -np.ones(len(rides)), zone)
    return Table.concat([boarded, alighted.take(rides[col.OFF_STOP] != "")])


def visit_events(rows: Table, zone: clock.Zone) -> Table:
    """Turn each parsed stop visit into its alightings, and its boardings with its load, as `Records.passengers`."""
    on, off = (np.nansum(list(map(rows.numbers, doors)), axis=0) for doors in (col.BOARDINGS, col.ALIGHTINGS))
    boarded, alighted = (_as_passengers(rows, rows[col.STOP], visit_stamps(rows), each, zone) for each in (on, -off))
    loads = {col.LOAD: rows.numbers(col.LOAD), col.LOAD_UNIT: rows.text(col.LOAD_UNIT)}
    # A visit is its own id, so that one which is sent twice counts once.
    return Table.concat([boarded.assign(loads), alighted.take(off > 0)]).assign(
        {_ID: repeated("visit", len(on) + (off > 0).sum())}
    )


def _as_passengers(table: Table, stop: np.ndarray, stamps: Stamps, riders: np.ndarray, zone: clock.Zone) -> Table:
    columns = {
        col.DATE: clock.date_text(service_days(table)),
        col.TRIP: np.where(table.text(col.TRIP) == "", table.text(col.GTFS_TRIP), table.text(col.TRIP)),
        col.STOP: stop,
        col.SEQUENCE: table.numbers(col.SEQUENCE),
        col.TIME: clock.to_instants(stamps, zone) if zone else stamps.instant,
        "riders": riders,
    }
    names = (col.VEHICLE, col.SOURCE, col.ROW, _ID)
    return Table(columns | {name: table.text(name) for name in names})


def without_repeated_events(passengers: Table, faults: Faults) -> Table:
    """Drop each event that a later one repeats under the same id, as where two days' files overlap."""
    if not len(passengers):
        return passengers
    is_repeated = passengers.to_pandas(passengers.columns.keys() - {col.SOURCE, col.ROW}).duplicated(keep="last")
    is_repeated = is_repeated.to_numpy() & (passengers[_ID] != "")
    faults.mark(Kind.REPEATED, is_repeated, lambda row: describe_row(passengers, row))
    return passengers.take(~is_repeated)


def with_passengers(
    visits: Visits, passengers: Table, are_finished: bool, faults: Faults
) -> tuple[Visits, Bool[np.ndarray, " run"]]:
    """Add events to the visits at which they happened, and sum them to loads. Also return the runs that gain loads.

    Those are the runs with no counts of their own, of the vehicles that have any event that day.
    """
    runs, riders = visits.runs, passengers["riders"]
    row = np.full(len(passengers), -1)
    # Where one run ends and the next begins, those who get off are the first's, and those who get on the second's.
    for is_kind, never in ((riders >= 0, runs.last), (riders < 0, runs.first)):
        for rows in (np.setdiff1d(np.flatnonzero(~visits.superseded), never), never):
            is_waiting = is_kind & (row < 0)
            row[is_waiting] = _visit_of(passengers.take(is_waiting), visits, rows)
    faults.mark(Kind.UNJOINED_EVENT, row < 0, lambda event: describe_row(passengers, event))

    passengers, row = passengers.take(row >= 0), row[row >= 0]
    riders, loads = passengers["riders"], passengers.numbers(col.LOAD)
    counted = {
        _ON: np.bincount(row, riders.clip(0), len(visits)),
        _OFF: np.bincount(row, -riders.clip(max=0), len(visits)),
    }
    stated, unit = np.full(len(visits), np.nan), repeated(col.PASSENGERS, len(runs.sizes))
    latest = np.flatnonzero(~np.isnan(loads))[passengers[col.TIME][~np.isnan(loads)].argsort(kind="stable")]
    stated[row[latest]] = loads[latest]
    has_unit = passengers.text(col.LOAD_UNIT) != ""
    unit[runs.of_row[row[has_unit]]] = passengers.text(col.LOAD_UNIT)[has_unit]

    vehicle = np.where(visits.first(col.VEHICLE) == "", visits.first(col.TRIP), visits.first(col.VEHICLE))
    has_doors = (
        pd.Series(runs.sum(counted[_ON]) > 0).groupby([visits.first(col.DATE), vehicle]).transform("any").to_numpy()
    )
    has_stated = runs.sum(~np.isnan(stated)) > 0
    has_own = np.isin(visits.first(col.LOAD_UNIT), ["", col.PASSENGERS]) & (runs.sum(visits.numbers(col.LOAD) > 0) > 0)
    gains = (has_doors | has_stated) & ~has_own
    if not gains.any():
        return visits, gains
    is_new = runs.each(gains)
    doors = Table({name: visits.text(name) for name in (col.VEHICLE, col.STOP)} | counted).take(is_new)
    run = np.unique(runs.of_row[is_new], return_inverse=True)[1]
    summed = load_columns(doors, run, np.zeros(len(run), bool), visits[col.TIME][is_new], True, are_finished)[col.LOAD]
    is_summed = ~runs.each(has_stated)[is_new]
    new = {
        col.LOAD: np.where(is_summed, summed, carried_through(stated, np.isnan(stated), runs)[is_new]),
        col.SUMMED: is_summed,
        col.LOAD_UNIT: runs.each(unit)[is_new],
    }
    doors_known = {name: np.where(runs.each(has_doors), each, np.nan)[is_new] for name, each in counted.items()}
    return visits.with_rows(is_new, Table(new | doors_known)), gains


def _visit_of(events: Table, visits: Visits, rows: Int[np.ndarray, " open"]) -> Int[np.ndarray, " event"]:
    """Find each event's visit among some `rows`, or -1, by the first of `_ways` that gives one."""
    asked, known = _keys(events, events[col.TIME]), _keys(visits, _times(visits)).iloc[rows]
    known = known.dropna(subset=col.TIME).sort_values(col.TIME)
    found = np.full(len(events), -1)
    for names, is_usable, direction in _ways(asked):
        waiting = asked[is_usable & (found < 0) & asked[col.TIME].notna()].sort_values(col.TIME)
        if len(waiting) and len(known):
            waiting[col.TIME] += _DOOR_SECONDS * (direction == "backward")
            both = pd.merge_asof(waiting, known, col.TIME, by=names, tolerance=_NEAR_SECONDS, direction=direction)
            found[both["row_x"]] = both["row_y"].fillna(-1)
    return found


def _ways(events: pd.DataFrame) -> Iterator[tuple[list[str], pd.Series, str]]:
    """Yield the columns that an event shares with its visit, the events that have them, and where in time to look."""
    has_stop, has_trip, has_vehicle = (events[name] != "" for name in (col.STOP, col.TRIP, col.VEHICLE))
    yield [col.VEHICLE, col.STOP], has_vehicle & has_stop, "nearest"
    yield [col.TRIP, col.STOP], has_trip & has_stop, "nearest"
    yield [col.TRIP, col.SEQUENCE], has_trip & ~has_stop & (events[col.SEQUENCE] >= 0), "nearest"
    yield [col.VEHICLE], has_vehicle & ~has_stop, "backward"


def _keys(table: Table, time: Float[np.ndarray, " row"]) -> pd.DataFrame:
    ids = {name: map_distinct(id_key, table.text(name)) for name in (col.VEHICLE, col.TRIP, col.STOP)}
    sequence = np.nan_to_num(table[col.SEQUENCE], nan=-1).astype(int)
    return pd.DataFrame(ids, dtype=object).assign(**{col.SEQUENCE: sequence, col.TIME: time}, row=np.arange(len(table)))


def _times(visits: Visits) -> Float[np.ndarray, " row"]:
    """Return each visit's time or, with none, the last one before it on its run."""
    return pd.Series(visits[col.TIME]).groupby(visits.runs.of_row).ffill().to_numpy()
