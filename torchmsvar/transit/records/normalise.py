"""Typed columns to stop visits with TIDES names."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.records.finding import sort_into_runs
from torchmsvar.transit.records.links import links_to_visits
from torchmsvar.transit.records.loads import load_columns
from torchmsvar.transit.records.typed import Typed, first_known
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY, Stamps, day_of

_NEAR_DAYS = 2


class Normalised(NamedTuple):
    """Stop visits before they are made a table."""

    rows: pd.Index
    """Their numbers in the source."""
    columns: dict[str, Any]
    """Times are in seconds."""
    zone: clock.Zone
    offset: Float[np.ndarray, " row"]
    """What each arrival's wall clock is ahead by."""


def to_visits(typed: Typed, settings: DataSettings, faults: Faults) -> pd.DataFrame:
    """What `normalise` gives, as a table whose index is still the source's row number."""
    rows, columns, zone, _ = normalise(typed, settings, faults)
    times = {name: clock.from_seconds(columns[name], zone).array for name in col.TIMES if name in columns}
    return pd.DataFrame(columns | times, index=rows, copy=False)


def normalise(typed: Typed, settings: DataSettings, faults: Faults) -> Normalised:
    """Rows that have been through `with_keys`, in order along each run."""
    typed = _on_the_service_date(typed, settings, faults)
    typed, run = links_to_visits(*sort_into_runs(typed, settings, faults), faults)
    days = day_of(typed.stamps[col.DATE].wall)
    order = typed.order
    sequence = np.arange(len(run)) - np.searchsorted(run, run) + 1.0 if order is None else order
    superseded = np.append((np.diff(run) == 0) & (np.diff(sequence) == 0), False)[: len(run)]

    placed = {}
    for name in (*col.VISIT_TIMES, col.TRIP_START):
        if name in typed.stamps:
            stamps = clock.date_clock_times(typed.stamps[name], days, run, typed.zone, typed.from_noon)
            placed[name] = clock.place(stamps, typed.zone, run)
    for arrival, departure in ((col.TIME, col.DEPARTURE), (col.SCHEDULED, col.SCHEDULED_DEPARTURE)):
        if departure in placed:
            known = placed.get(arrival, placed[departure])
            placed[arrival] = clock.Placed(*first_known(known.seconds, known, placed[departure]))
    faults.mark(Kind.AMBIGUOUS_HOUR, placed[col.TIME].ambiguous, typed.describe)
    for name in (col.SCHEDULED, col.SCHEDULED_DEPARTURE) if settings.mend else ():
        if name in placed:
            error = _whole_days(placed[name].seconds - placed[col.TIME].seconds, run)
            faults.mark(Kind.SCHEDULE_DAY, (error != 0) & (name == col.SCHEDULED), typed.describe)
            placed[name] = placed[name]._replace(seconds=placed[name].seconds - error)
    loads = load_columns(typed, run, superseded, placed[col.TIME].seconds, settings.mend)

    zone, offsets = typed.zone, {}
    offset = placed[col.TIME].offset
    if zone is None and _has_offsets(typed):
        offset = typed.numbers.get(col.OFFSET, offset)
        offset = np.where(np.isnan(placed[col.TIME].seconds), np.nan, offset)
        zone, offsets = clock.fixed_zone(np.nanmin(offset)), {col.OFFSET: offset} if np.nanstd(offset) else {}
    visits = {
        col.DATE: clock.date_text(days),
        col.TRIP: typed.ids[col.TRIP],
        col.SEQUENCE: sequence.astype(np.int64) if (sequence == sequence.round()).all() else sequence,
        **{name: typed.ids[name] for name in col.VISIT_IDS if name in typed.ids},
        **{name: times.seconds for name, times in placed.items()},
        **offsets,
        **{
            name: typed.numbers[name]
            for name in (col.GTFS_SEQUENCE, *col.BOARDINGS, *col.ALIGHTINGS)
            if name in typed.numbers
        },
    }
    return Normalised(typed.rows, visits | typed.others | loads, zone, offset)


def _has_offsets(typed: Typed) -> bool:
    stamps = typed.visit_stamps
    zoned, naive = ~np.isnan(stamps.wall + stamps.offset), ~np.isnan(stamps.wall) & np.isnan(stamps.offset)
    if zoned.any() and naive.any():
        raise InputError(
            f"{typed.describe(int(naive.argmax()))} has a time with no UTC offset, while others have one. "
            "Give the agency's zone with --timezone."
        )
    return bool(zoned.any())


def with_keys(typed: Typed, faults: Faults) -> Typed:
    """Drop the rows that cannot be placed in a run. Empty rows go without being counted."""
    if col.TRIP in typed.ids and col.VEHICLE in typed.ids and len(typed.rows) and (typed.ids[col.TRIP].codes < 0).all():
        typed = replace(typed, ids={name: ids for name, ids in typed.ids.items() if name != col.TRIP})
    stamps = typed.visit_stamps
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
    for name, has in ((col.STOP, has_stop), (col.TRIP if col.TRIP in typed.ids else col.VEHICLE, has_trip)):
        if timed.any() and not has.any():
            raise InputError(
                f"{typed.name}: column '{name}' is blank in every row. Fill it, or name another in data.columns."
            )
    whole = dated & has_trip & has_stop
    faults.mark(Kind.NO_KEY, ~whole & (dated | has_trip | has_stop), typed.describe)
    return typed if whole.all() else typed.take(np.flatnonzero(whole))


def _on_the_service_date(typed: Typed, settings: DataSettings, faults: Faults) -> Typed:
    """A time that is days away from its row's service date is a time of day with some program's date on it."""
    if col.DATE not in typed.stamps or not settings.mend:
        return typed
    stamps = dict(typed.stamps)
    for name in set(col.VISIT_TIMES) & set(stamps):
        wall, dated, offset = stamps[name]
        far = dated & (abs(day_of(wall) - day_of(stamps[col.DATE].wall)) > _NEAR_DAYS)
        faults.mark(Kind.WRONG_DATE, far, typed.describe)
        if far.any():
            stamps[name] = Stamps(np.where(far, wall % DAY, wall), dated & ~far, offset)
    return replace(typed, stamps=stamps)


def _whole_days(gap: Float[np.ndarray, " row"], run: Int[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    """The whole days in each gap, in seconds. A row with no gap has those of the one before it in its run."""
    days = (gap / DAY).round()
    return (
        DAY * pd.Series(days).groupby(run).ffill().fillna(0).to_numpy() if (abs(days) > 0).any() else np.zeros(len(gap))
    )
