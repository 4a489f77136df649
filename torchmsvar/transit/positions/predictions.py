"""Reading the predictions that an agency published, from archived TripUpdates or a table of them."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.gtfs_realtime import parse_message
from torchmsvar.transit.records.visits import name_of
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells, read_ids, read_numbers
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.tables.sources import Data, Source, open_sources
from torchmsvar.transit.timetable.gtfs import Gtfs

# Our name for each column, and the plain headers that it goes by once "trip_update." and the like are taken off.
_NAMES = {
    "made_at": ("madeat", "feedtimestamp", "headertimestamp", "timestamp"),
    "trip_id": ("tripid", "tripidscheduled", "tripidperformed"),
    "stop_id": ("stopid",),
    "stop_sequence": ("stopsequence",),
    "predicted": ("agencyarrival", "predictedarrival", "arrivaltime", "departuretime"),
    "delay": ("arrivaldelay", "departuredelay", "delay"),
    "actual": ("actualarrival", "actualarrivaltime"),
}
_NEEDED = (("made_at",), ("trip_id",), ("stop_id", "stop_sequence"), ("predicted", "delay"))
_PREFIX = re.compile(r"^(entity\.)?(trip_update\.)?(trip\.|stop_time_update\.)?", re.I)
_MESSAGE_COLUMNS = ["made_at", "trip_id", "stop_id", "stop_sequence", "arrival_time", "arrival_delay"]


def read_predictions(
    data: Data, gtfs: Gtfs | None, zone: clock.Zone, settings: DataSettings, faults: Faults
) -> pd.DataFrame:
    """A row for each: `made_at`, `trip_id`, `stop_id`, `predicted`, and `actual` or NaN. Times are seconds."""
    sources = list(open_sources(data, settings, faults))
    rows = [row for source in sources if source.message for row in _message_rows(source)]
    tables = [source for source in sources if not source.message]
    if rows:
        tables.append(Source(name_of(data), pd.DataFrame(rows, columns=_MESSAGE_COLUMNS)))
    if not tables:
        raise InputError(f"{name_of(data)} holds no predictions. Give the agency's TripUpdates, or a table of them.")
    table = pd.concat([_typed(source, zone, settings, faults) for source in tables], ignore_index=True)
    if gtfs:
        table = _with_timetable(table, gtfs)
    unusable = (table[["made_at", "predicted"]].isna() | (table[["trip_id", "stop_id"]] == "").to_numpy()).any(axis=1)
    faults.mark(Kind.PREDICTION_UNREADABLE, unusable.to_numpy(), lambda row: f"trip {table['trip_id'][row]}")
    return table.loc[~unusable, ["made_at", "trip_id", "stop_id", "predicted", "actual"]]


def _message_rows(source: Source) -> list[tuple[Any, ...]]:
    """A stop that has only a departure, as an origin often does, gives that."""
    feed = parse_message(source.message, source.name)
    updates = [entity.trip_update for entity in feed.entity if entity.HasField("trip_update")]
    if feed.entity and not updates:
        raise InputError(f"{source.name} is a feed with no trip updates. Give the agency's TripUpdates feed.")
    rows = []
    for update in updates:
        made_at = feed.header.timestamp or update.timestamp or None
        for call in update.stop_time_update:
            event = call.arrival if call.HasField("arrival") else call.departure
            sequence = call.stop_sequence if call.HasField("stop_sequence") else None
            delay = event.delay if event.HasField("delay") else None
            if call.schedule_relationship not in (call.SKIPPED, call.NO_DATA):
                rows.append((made_at, update.trip.trip_id, call.stop_id, sequence, event.time or None, delay))
    return rows


def _typed(source: Source, zone: clock.Zone, settings: DataSettings, faults: Faults) -> pd.DataFrame:
    name, table = source.name, source.table
    headers = {col.plain(_PREFIX.sub("", str(header).strip())): header for header in reversed(table.columns)}
    raw = {ours: table[headers[each]] for ours, names in _NAMES.items() for each in reversed(names) if each in headers}
    for options in _NEEDED:
        if not raw.keys() & set(options):
            raise InputError(
                f"{name} has no column '{options[0].replace('predicted', 'predicted_arrival')}', which predictions "
                "need. Give made_at, trip_id, stop_id and predicted_arrival."
            )
    unknown = np.full(len(table), np.nan)
    columns: dict[str, Any] = {}
    for ours in ("trip_id", "stop_id"):
        ids = read_ids(Cells.of(name, raw[ours])) if ours in raw else pd.Categorical([None] * len(table))
        columns[ours] = np.array([*ids.categories, ""], object)[ids.codes]
    for ours in ("stop_sequence", "delay"):
        columns[ours] = read_numbers(name, raw[ours], settings.decimal, faults) if ours in raw else unknown
    for ours in ("made_at", "predicted", "actual"):
        columns[ours] = clock.read_times(name, raw[ours], zone, settings.date_order, faults) if ours in raw else unknown
    return pd.DataFrame(columns)


def _with_timetable(table: pd.DataFrame, gtfs: Gtfs) -> pd.DataFrame:
    """The stops of the predictions that give only a number, and the times of those that give only a delay."""
    calls = pd.DataFrame({name: gtfs.calls[name] for name in ("trip", "stop", "sequence", "arrival")})
    asked = pd.DataFrame({"trip": gtfs.trip_ids.rows(table["trip_id"]), "sequence": table["stop_sequence"]})
    by_number = asked.merge(calls.drop_duplicates(["trip", "sequence"]), "left")
    stop_ids = np.append(gtfs.stops["stop_id"].to_numpy(), "")[by_number["stop"].fillna(-1).astype(int)]
    table = table.assign(stop_id=table["stop_id"].where(table["stop_id"] != "", stop_ids))

    asked = pd.DataFrame({"trip": asked["trip"], "stop": gtfs.stop_ids.rows(table["stop_id"])})
    by_stop = asked.merge(calls.drop_duplicates(["trip", "stop"]), "left")
    expected = (by_number["arrival"].fillna(by_stop["arrival"]) + table["delay"]).to_numpy()
    delayed = expected + _day_starts(table["made_at"].to_numpy() - expected, gtfs)
    return table.assign(predicted=table["predicted"].where(table["predicted"].notna(), delayed))


def _day_starts(about: Float[np.ndarray, " row"], gtfs: Gtfs) -> Float[np.ndarray, " row"]:
    """The start of the service day that is nearest to each of some times, or NaN."""
    noons = pd.Series(clock.from_seconds(about + DAY / 2, gtfs.zone))
    dates = noons.dt.tz_localize(None).dt.normalize()
    starts = {date: gtfs.day_start(f"{date:%Y-%m-%d}") for date in dates.dropna().unique()}
    return dates.map(starts).to_numpy(float)
