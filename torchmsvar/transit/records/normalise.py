"""One raw table to typed columns, and those to stop visits with TIDES names."""

import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.loads import departure_loads
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import Cells, read_ids, read_numbers
from torchmsvar.transit.tables.dates import DAY, Stamps, read_stamps
from torchmsvar.transit.tables.sources import Source

_SAME_TRIP_SECONDS = 6 * 3600
_NEEDED = ((col.STOP,), (col.TIME, col.DEPARTURE), (col.TRIP, col.VEHICLE))


@dataclass(frozen=True)
class Typed:
    """A table's columns, read but not yet related to each other."""

    name: str
    rows: pd.Index
    ids: dict[str, pd.Categorical]
    numbers: dict[str, Float[np.ndarray, " row"]]
    stamps: dict[str, Stamps]
    others: dict[str, Any]
    zone: clock.Zone
    from_noon: bool = False

    def take(self, index: Int[np.ndarray, " kept"]) -> "Typed":
        """Some rows, in the given order."""
        return replace(
            self,
            rows=self.rows[index],
            ids={name: values.take(index) for name, values in self.ids.items()},
            numbers={name: values[index] for name, values in self.numbers.items()},
            stamps={name: Stamps(*(part[index] for part in stamps)) for name, stamps in self.stamps.items()},
            others={name: values.take(index) for name, values in self.others.items()},
        )

    def describe(self, row: int) -> str:
        """Where a row is."""
        return f"{self.name} row {self.rows[row]}"


def missing_column(
    source: Source, found: Sequence[str], needed: Sequence[Sequence[str]] = _NEEDED
) -> InputError | None:
    """The error for the first group of `needed` columns of which the table has none."""
    for choices in needed:
        if not set(choices) & set(found):
            headers = ", ".join(str(header)[:40] for header in source.table.columns[:25])
            if not headers.strip(", "):
                return InputError(f"{source.name} is empty. Give a table of stop visits with a header row.")
            return InputError(
                f"{source.name} has no column '{choices[0]}'. Its columns are: {headers}. "
                f'Rename one, or add {choices[0]} = "its name" under [data.columns] in a settings file.'
            )
    return None


def read_columns(source: Source, found: dict[str, int], settings: DataSettings, faults: Faults) -> Typed:
    """Read each known column as its type. Other columns are carried along as they are."""
    name, table = source.name, source.table
    series = [column for _, column in table.items()]
    ours = {column: series[index] for column, index in found.items()}
    times = {column: ours[column] for column in (col.DATE, *col.TIMES) if column in ours}
    zone = zoneinfo.ZoneInfo(settings.timezone) if settings.timezone else None
    stamps = read_stamps(name, times, col.DATE, settings.date_order, zone is not None, faults)
    numbers = {c: read_numbers(name, ours[c], settings.decimal, faults) for c in col.NUMBERS if c in ours}
    if col.OFFSET not in numbers:
        zones = [times[column].dt.tz for column in times if column != col.DATE and times[column].dtype.kind == "M"]
        zone = zone or next(filter(None, zones), None)
    others = {str(column.name): column.array for index, column in enumerate(series) if index not in found.values()}
    others = {column: values for column, values in others.items() if column.strip() and column not in col.KNOWN}
    others |= {column: ours[column].array for column in ours if column not in col.KNOWN or column == "trip_type"}
    ids = {column: read_ids(Cells.of(name, ours[column])) for column in col.IDS if column in ours}
    from_noon = col.TIME in ours and col.plain(ours[col.TIME].name) == col.plain("service_arrival_time")
    return Typed(name, table.index, ids, numbers, stamps, others, zone, from_noon)


def to_visits(typed: Typed, settings: DataSettings, faults: Faults) -> pd.DataFrame:
    """Stop visits in order along each run. The index is still the source's row number."""
    typed, run = _sort_into_runs(_with_keys(typed, faults), settings)
    days = typed.stamps[col.DATE].wall // DAY
    order = _order(typed)
    sequence = np.arange(len(run)) - np.searchsorted(run, run) + 1.0 if order is None else order
    superseded = np.append((np.diff(run) == 0) & (np.diff(sequence) == 0), False)[: len(run)]
    loads = departure_loads(typed.numbers, run, superseded)

    placed = {}
    for name in col.VISIT_TIMES:
        if name in typed.stamps:
            stamps = clock.date_clock_times(typed.stamps[name], days, run, typed.zone, typed.from_noon)
            placed[name] = clock.place(stamps, typed.zone, run)
    for arrival, departure in ((col.TIME, col.DEPARTURE), (col.SCHEDULED, col.SCHEDULED_DEPARTURE)):
        if departure in placed:
            known = placed.get(arrival, placed[departure])
            placed[arrival] = clock.Placed(*_first_known(known.seconds, known, placed[departure]))
    faults.mark(Kind.AMBIGUOUS_HOUR, placed[col.TIME].ambiguous, typed.describe)

    zone, offsets = typed.zone, {}
    if zone is None and _has_offsets(typed):
        offset = typed.numbers.get(col.OFFSET, placed[col.TIME].offset)
        offset = np.where(np.isnan(placed[col.TIME].seconds), np.nan, offset)
        zone, offsets = clock.fixed_zone(np.nanmin(offset)), {col.OFFSET: offset} if np.nanstd(offset) else {}
    visits = {
        col.DATE: clock.date_text(days),
        col.TRIP: typed.ids[col.TRIP],
        col.SEQUENCE: sequence.astype(np.int64) if (sequence % 1 == 0).all() else sequence,
        **{name: typed.ids[name] for name in col.VISIT_IDS if name in typed.ids},
        **{name: clock.from_seconds(times.seconds, zone).array for name, times in placed.items()},
        **offsets,
        **{
            name: typed.numbers[name]
            for name in (col.GTFS_SEQUENCE, *col.BOARDINGS, *col.ALIGHTINGS)
            if name in typed.numbers
        },
        **({} if loads is None else {col.LOAD: loads}),
    }
    return pd.DataFrame(visits | typed.others, index=typed.rows, copy=False)


def _first_known(test: np.ndarray, first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [np.where(np.isnan(test), b, a) for a, b in zip(first, second, strict=True)]


def _visit_stamps(typed: Typed) -> Stamps:
    arrival, departure = ([typed.stamps[name] for name in (col.TIME, col.DEPARTURE) if name in typed.stamps] * 2)[:2]
    return Stamps(*_first_known(arrival.wall, arrival, departure))


def _order(typed: Typed) -> Float[np.ndarray, " row"] | None:
    """The first column that numbers every visit, if there is one."""
    return next(
        (typed.numbers[c] for c in col.ORDERS if (abs(typed.numbers.get(c, np.array(np.nan))) < 1e15).all()), None
    )


def _has_offsets(typed: Typed) -> bool:
    stamps = _visit_stamps(typed)
    zoned, naive = ~np.isnan(stamps.wall + stamps.offset), ~np.isnan(stamps.wall) & np.isnan(stamps.offset)
    if zoned.any() and naive.any():
        raise InputError(
            f"{typed.describe(int(naive.argmax()))} has a time with no UTC offset, while others have one. "
            "Give the agency's zone with --timezone."
        )
    return bool(zoned.any())


def _with_keys(typed: Typed, faults: Faults) -> Typed:
    """Drop the rows that cannot be placed in a run. Empty rows go without being counted."""
    stamps = _visit_stamps(typed)
    timed = ~np.isnan(stamps.wall)
    if col.DATE not in typed.stamps and (timed & ~stamps.dated).any():
        raise InputError(
            f"{typed.describe(int((timed & ~stamps.dated).argmax()))} has a clock time with no date. "
            f"Add a '{col.DATE}' column, or name yours under [data.columns]."
        )
    dated = timed & stamps.dated
    if col.DATE in typed.stamps:
        dated |= ~np.isnan(typed.stamps[col.DATE].wall)
    has_trip, has_stop = typed.ids.get(col.TRIP, typed.ids.get(col.VEHICLE)).codes >= 0, typed.ids[col.STOP].codes >= 0  # type: ignore[union-attr]
    whole = dated & has_trip & has_stop
    faults.mark(Kind.NO_KEY, ~whole & (dated | has_trip | has_stop), typed.describe)
    return typed if whole.all() else typed.take(np.flatnonzero(whole))


def _sort_into_runs(typed: Typed, settings: DataSettings) -> tuple[Typed, Int[np.ndarray, " row"]]:
    """Give every row a service date and a trip, and sort the rows along each run."""
    stamps, order = _visit_stamps(typed), _order(typed)
    instant = stamps.wall - np.nan_to_num(stamps.offset)
    line = [typed.ids[name].codes for name in (col.DIRECTION, col.ROUTE) if name in typed.ids]
    days = typed.stamps[col.DATE].wall // DAY if col.DATE in typed.stamps else np.full(len(instant), np.nan)

    if col.TRIP not in typed.ids or col.DATE not in typed.stamps or np.isnan(days).any():
        owner = typed.ids.get(col.TRIP, typed.ids.get(col.VEHICLE))
        assert owner is not None
        when = instant + np.where(stamps.dated, 0, days * DAY)
        by_time = np.lexsort([when if order is None else order, when, owner.codes, *line])
        opens = _changes([owner.codes, *line], by_time)
        opens[1:] |= np.diff(when[by_time]) > _SAME_TRIP_SECONDS
        if col.TRIP not in typed.ids:
            if order is None:
                raise InputError(
                    f"{typed.name} has no column '{col.TRIP}' or '{col.SEQUENCE}'. Add one to tell runs apart."
                )
            opens[1:] |= np.diff(order[by_time]) < 0
        first = np.empty_like(by_time)
        first[by_time] = by_time[opens][opens.cumsum() - 1]
        local = instant + clock.place(stamps, typed.zone, first).offset if typed.zone else stamps.wall
        local = np.where(np.isnan(stamps.offset), stamps.wall, local)
        days = np.where(np.isnan(days), np.nan_to_num(local[first] - 3600 * settings.day_start_hour) // DAY, days)
        typed = replace(typed, stamps=typed.stamps | {col.DATE: Stamps(days * DAY, stamps.dated, stamps.offset)})
        if col.TRIP not in typed.ids:
            typed = replace(typed, ids=typed.ids | {col.TRIP: name_runs(owner, local, first)})

    keys = [typed.ids[col.TRIP].codes, days, *line]
    along = np.lexsort([instant if order is None else order, *keys])
    return typed.take(along), _changes(keys, along).cumsum() - 1


def name_runs(vehicle: pd.Categorical, wall: np.ndarray, first: Int[np.ndarray, " row"]) -> pd.Categorical:
    """Name each run by the vehicle and clock time of its `first` row, which later rows cannot change."""
    starts, run = np.unique(first, return_inverse=True)
    times = clock.from_seconds(np.nan_to_num(wall[starts])).strftime("%H%M%S")
    return pd.Categorical([f"{name}-{time}" for name, time in zip(vehicle[starts], times, strict=True)]).take(run)


def _changes(keys: Sequence[np.ndarray], order: Int[np.ndarray, " row"]) -> np.ndarray:
    changed = np.arange(len(order)) == 0
    for key in keys:
        changed[1:] |= np.diff(key[order]) != 0
    return changed
