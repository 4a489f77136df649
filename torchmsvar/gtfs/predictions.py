"""Reading the predictions that an agency published, from archived TripUpdates or a table of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.ragged import Groups
from torchmsvar.core.settings import DataSettings
from torchmsvar.gtfs.realtime import parse_message
from torchmsvar.gtfs.relationship import Relationship, are_cancelled
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key, plain, read_ids, read_numbers, read_text
from torchmsvar.io.dates import DAY, Stamps
from torchmsvar.io.schema import Column, Schema, Source, read_table
from torchmsvar.io.sources import Data, Opener, name_of
from torchmsvar.io.table import map_distinct

_MADE_AT, _PREDICTED, _COPY = "made_at", "predicted_arrival", "trip_properties.trip_id"
_STOP_RELATION = "stop_schedule_relationship"
_PREDICTIONS = Schema(
    {
        _MADE_AT: Column(None, ("feed_timestamp", "header_timestamp", "timestamp")),
        "trip_id": Column(read_ids, (col.GTFS_TRIP, col.TRIP, "modified_trip.affected_trip_id")),
        "stop_id": Column(read_ids),
        "stop_sequence": Column(read_numbers),
        _PREDICTED: Column(None, ("agency_arrival", "arrival_time", "departure_time")),
        "delay": Column(read_numbers, ("arrival_delay", "departure_delay")),
        "actual_arrival": Column(None, (col.TIME,)),
        _COPY: Column(read_ids),
        col.TRIP_RELATION: Column(read_text),
        _STOP_RELATION: Column(read_text, (col.RELATION, "stop_time_update.schedule_relationship")),
    },
    needed=((_MADE_AT,), ("trip_id",), ("stop_id", "stop_sequence"), (_PREDICTED, "delay")),
    prefix=r"^(entity\.)?(trip_update\.)?((trip|stop_time_update)\.(?!schedule_rel))?",
)
_MESSAGE_COLUMNS = [_MADE_AT, "trip_id", _COPY, col.TRIP_RELATION, "stop_id", "stop_sequence", _STOP_RELATION]
_SKIPPED, _NO_DATA = ("skipped", "1"), ("nodata", "2")


def read_predictions(
    data: Data, timetable: Timetable | None, zone: clock.Zone, settings: DataSettings, faults: Faults
) -> pd.DataFrame:
    """Return a row for each prediction: `made_at`, `trip_id`, `stop_id`, `predicted`, and `actual` or NaN.

    Times are seconds. A cancelled trip has no predictions, and those of a duplicated trip go under its own id.
    """
    sources = list(Opener([_PREDICTIONS], settings, faults).open(data))
    # The parser only asks whether there is a time zone.
    settings = settings.model_copy(update={"timezone": zone and "UTC", "columns": {}})
    tables = [_read(source, zone, settings, faults) for source in sources if not source.message]
    if rows := [row for source in sources if source.message for row in _message_rows(source)]:
        messages = Source(name_of(data), pd.DataFrame(rows, columns=[*_MESSAGE_COLUMNS, _PREDICTED, "delay"]))
        tables.append(_read(messages, zone, settings, faults).assign(is_whole=True))
    if not tables:
        raise InputError(f"{name_of(data)} holds no predictions. Give the agency's TripUpdates, or a table of them.")
    table = pd.concat(tables, ignore_index=True)
    if timetable:
        table = _with_timetable(table, timetable)
    table = table[~table["relation"].isin(_SKIPPED + _NO_DATA)]
    unusable = (table[["made_at", "predicted"]].isna() | (table[["trip_id", "stop_id"]] == "").to_numpy()).any(axis=1)
    faults.mark(Kind.PREDICTION_UNREADABLE, unusable.to_numpy(), lambda row: f"trip {table['trip_id'].iloc[row]}")
    return table.loc[~unusable, ["made_at", "trip_id", "stop_id", "predicted", "actual"]]


def _message_rows(source: Source) -> Iterator[tuple[Any, ...]]:
    """Yield a row for each stop time update. Where there is no arrival, as often at an origin, use the departure."""
    feed = parse_message(source.message, source.name)
    updates = [entity.trip_update for entity in feed.entity if entity.HasField("trip_update")]
    if feed.entity and not updates:
        raise InputError(f"{source.name} is a feed with no trip updates. Give the agency's TripUpdates feed.")
    for update in updates:
        trip_id = update.trip.trip_id or update.trip.modified_trip.affected_trip_id
        trip = trip_id, update.trip_properties.trip_id, update.trip.schedule_relationship
        for call in update.stop_time_update:
            event = call.arrival if call.HasField("arrival") else call.departure
            sequence = call.stop_sequence if call.HasField("stop_sequence") else None
            stop = call.stop_id, sequence, call.schedule_relationship
            delay = event.delay if event.HasField("delay") else None
            yield feed.header.timestamp or update.timestamp or None, *trip, *stop, event.time or None, delay


def _read(source: Source, zone: clock.Zone, settings: DataSettings, faults: Faults) -> pd.DataFrame:
    found = _PREDICTIONS.find(source.table.columns, {})
    if lacking := _PREDICTIONS.lacking(found):
        raise InputError(
            f"{source.name} has no column '{lacking[0]}', which predictions need. "
            "Give made_at, trip_id, stop_id and predicted_arrival."
        )
    table = read_table(source, _PREDICTIONS, settings, faults)
    relationship = map_distinct(Relationship.read, table.text(col.TRIP_RELATION))
    times = {"made_at": _MADE_AT, "predicted": _PREDICTED, "actual": "actual_arrival"}
    columns = {
        **{ours: clock.to_instants(Stamps.of(table, name), zone) for ours, name in times.items()},
        "trip_id": np.where(relationship == Relationship.DUPLICATED, table.text(_COPY), table["trip_id"]),
        "stop_id": table.text("stop_id"),
        "stop_sequence": table.numbers("stop_sequence"),
        "delay": table.numbers("delay"),
        "relation": map_distinct(lambda text: plain(id_key(text)), table.text(_STOP_RELATION)),
        # A flattened feed has all of a trip's updates. Any other table may be of a few chosen stops.
        "is_whole": "delay" in table or "stop_time_update" in " ".join(map(str, source.table.columns)),
    }
    return pd.DataFrame(columns)[~are_cancelled(relationship)]


def _with_timetable(table: pd.DataFrame, timetable: Timetable) -> pd.DataFrame:
    """Add the stops of the predictions that give only a number, and the times of those that give only a delay."""
    calls = pd.DataFrame({name: timetable.calls[name] for name in ("trip", "stop", "sequence")})
    calls = calls.reset_index(names="call")
    trip = timetable.trip_ids.rows(table["trip_id"])

    def find_calls(key: str, values: Any) -> pd.Series:
        return pd.DataFrame({"trip": trip, key: values}).merge(calls.drop_duplicates(["trip", key]), "left")["call"]

    by_number = find_calls("sequence", table["stop_sequence"])
    by_stop = find_calls("stop", timetable.stop_ids.rows(table["stop_id"]))
    table = table.assign(trip=trip, call=by_number.fillna(by_stop).fillna(-1).astype(int))
    due = np.where(table["call"] >= 0, timetable.calls["arrival"][table["call"]], np.nan)
    day_start = _day_starts(table["predicted"].fillna(table["made_at"]).to_numpy() - due, timetable)
    delay = (table["predicted"] - day_start - due).fillna(table["delay"])
    table = table.assign(day_start=day_start, delay=delay)
    table = pd.concat([table, _propagated_delays(table, timetable)], ignore_index=True)

    call = table["call"].to_numpy()
    timetable_stop = np.where(call >= 0, timetable.stops["stop_id"].to_numpy()[timetable.calls["stop"][call]], "")
    delayed = table["day_start"] + timetable.calls["arrival"][call] + table["delay"]
    stop_id = table["stop_id"].where(table["stop_id"] != "", timetable_stop)
    return table.assign(stop_id=stop_id, predicted=table["predicted"].fillna(delayed))


def _propagated_delays(table: pd.DataFrame, timetable: Timetable) -> pd.DataFrame:
    """Make rows for the stops that an update leaves out, by propagating each delay up to the next stated one.

    A delay propagates past a skipped stop, but not past one with no data.
    """
    stated = table[table["is_whole"] & (table["call"] >= 0)].sort_values(["made_at", "call"])
    updates = stated.groupby(["made_at", "trip"])
    until = updates["call"].shift(-1).fillna(pd.Series(timetable.first[stated["trip"] + 1], stated.index))
    delay = stated["delay"].mask(stated["relation"].isin(_SKIPPED)).mask(stated["relation"].isin(_NO_DATA), np.inf)
    delay = delay.groupby([stated["made_at"], stated["trip"]]).ffill()
    left_out = (until - stated["call"] - 1).clip(0)
    later = Groups(left_out.where(np.isfinite(delay), 0).to_numpy(int))
    rows = stated.assign(delay=delay, stop_id="", relation="", predicted=np.nan, actual=np.nan).iloc[later.of_row]
    rows = rows.assign(call=later.counting_from(stated["call"].to_numpy() + 1))
    return rows[~np.isnan(timetable.calls["arrival"][rows["call"]])]


def _day_starts(about: Float[np.ndarray, " row"], timetable: Timetable) -> Float[np.ndarray, " row"]:
    """The start of the service day that is nearest to each of some times, or NaN."""
    noons = pd.Series(clock.from_seconds(about + DAY / 2, timetable.zone))
    dates = noons.dt.tz_localize(None).dt.normalize()
    starts = {date: timetable.day_start(f"{date:%Y-%m-%d}") for date in dates.dropna().unique()}
    return dates.map(starts).to_numpy(float)
