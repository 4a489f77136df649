"""From parsed rows to `Visits`. Fits, forecasts, evaluation and the service all read stop visits by these rules.

A row means something only beside the others of its trip, which give it its date, its place in the run and its load.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.ragged import Groups
from torchmsvar.core.settings import DataSettings
from torchmsvar.gtfs.relationship import Relationship, are_cancelled, is_in_service
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import plain
from torchmsvar.io.dates import DAY, Stamps, day_of
from torchmsvar.io.table import Table, factorize, map_distinct, ranks
from torchmsvar.visits.loads import load_columns
from torchmsvar.visits.performed import FindPerformed, with_performed
from torchmsvar.visits.run_detection import sort_into_runs
from torchmsvar.visits.schema import describe_row, service_days, stop_order, visit_stamps
from torchmsvar.visits.visits import Visits

StopsOf: TypeAlias = Callable[[str, str], tuple[str, ...] | None]
"""Looks up the stops of a route and direction, if a model knows them."""

_NEAR_DAYS = 2
_SAME_VISIT = (col.DATE, *col.VISIT_IDS, col.SEQUENCE, col.TIME, col.LOAD)


def links_to_visits(
    table: Table, run: Int[np.ndarray, " row"], faults: Faults
) -> tuple[Table, Int[np.ndarray, " visit"]]:
    """Add the visit at which each run's first link starts. Any other table is returned as it is."""
    start = _link_starts(table, run)
    if start is None:
        return table, run
    faults.add(Kind.LINK_ROWS, len(run), describe_row(table, 0))
    source = np.repeat(np.arange(len(run)), 1 + (np.diff(run, prepend=-1) != 0))
    added = np.append(np.diff(source) == 0, False)
    visits = table.take(source).drop(col.LINK_START)  # Its columns are copies, which are changed below.
    stops = visits[col.STOP]
    stops[added] = visits[col.FROM_STOP][added] if col.FROM_STOP in visits else "before " + stops[added]
    for name, column in visits.columns.items():
        if name in col.ORDERS:
            column += ~added
        elif column.dtype == float and name not in (col.DATE, col.OFFSET):
            column[added] = np.nan

    # A stop is left when the next link starts.
    leaves = np.roll(start.column[source], -1, axis=0)
    leaves[np.append(np.diff(run[source]) != 0, True)] = np.nan
    return visits.assign({col.DEPARTURE: leaves}), run[source]


def _link_starts(table: Table, run: Int[np.ndarray, " row"]) -> Stamps | None:
    """Return when each row's link starts, or None if the rows are not links."""
    if col.TIME not in table or not len(run):
        return None
    if col.LINK_START in table:
        start = Stamps.of(table, col.LINK_START)
        is_constant = (np.diff(start.wall) == 0)[np.diff(run) == 0]
        return None if len(is_constant) and is_constant.mean() > 0.5 else start
    if col.DEPARTURE not in table:
        return None
    # Where buses nearly always leave before they arrive, the departures are from the stop before.
    lasted = Stamps.of(table, col.TIME).wall - Stamps.of(table, col.DEPARTURE).wall
    return Stamps.of(table, col.DEPARTURE) if (lasted > 0).sum() > max(2, 0.8 * len(run)) else None


def with_keys(table: Table, name: str, faults: Faults) -> Table:
    """Drop the rows that lack a date, a stop, or a trip or vehicle id. Empty rows are not counted as faults."""
    if col.VEHICLE in table and len(table) and (table.text(col.TRIP) == "").all():
        table = table.drop(col.TRIP)
    stamps = visit_stamps(table)
    is_timed = ~np.isnan(stamps.wall)
    if col.DATE not in table and (is_timed & ~stamps.dated).any():
        raise InputError(
            f"{describe_row(table, int((is_timed & ~stamps.dated).argmax()))} has a clock time with no date. "
            f"Add a '{col.DATE}' column, or name yours under [data.columns]."
        )
    has_date = stamps.dated | ~np.isnan(service_days(table))
    trip_column = col.TRIP if col.TRIP in table else col.VEHICLE
    has_trip, has_stop = table[trip_column] != "", table[col.STOP] != ""
    for column, has in ((col.STOP, has_stop), (trip_column, has_trip)):
        if is_timed.any() and not has.any():
            raise InputError(
                f"{name}: column '{column}' is blank in every row. Fill it, or name another in data.columns."
            )
    is_whole = has_date & has_trip & has_stop
    faults.mark(Kind.NO_KEY, ~is_whole & (has_date | has_trip | has_stop), partial(describe_row, table))
    return table.take(is_whole)


def without_repeated_rows(table: Table, faults: Faults) -> Table:
    """Drop each row that a later one repeats in every cell."""
    when = np.nan_to_num(visit_stamps(table).wall) + np.nan_to_num(service_days(table))
    key = when.view(np.int64) + factorize(table.text(col.STOP))[0]
    ranked = np.sort(key)
    repeated_keys = ranked[1:][ranked[1:] == ranked[:-1]]
    if not len(repeated_keys):
        return table
    suspects = np.flatnonzero(pd.Index(key).isin(repeated_keys))
    is_repeated = _has_later_twin(table, suspects, table.columns.keys() - {col.SOURCE, col.ROW, col.POSITION})
    faults.mark(Kind.REPEATED, is_repeated, partial(describe_row, table))
    return table.take(~is_repeated)


def normalise(
    table: Table,
    performed: FindPerformed,
    zone: clock.Zone,
    settings: DataSettings,
    faults: Faults,
    stops_of: StopsOf = lambda *_: None,
    keep_repeats: bool = False,
    are_finished: bool = False,
) -> Visits:
    """Sort rows into runs, convert their times to seconds, work out their loads, and merge in trips_performed.

    Runs that carry no passengers are dropped. Cancelled ones stay, and so do rows that correct an earlier one, since
    which of those counts depends on a forecast's moment. Door counts are balanced if the runs `are_finished`.
    """
    if not len(table):
        return Visits.empty()
    parts = []
    for rows in _alike(table):
        stops = settings.stops
        if col.TRIP not in rows and not stops:
            stops = stops_of(rows.text(col.ROUTE)[0], rows.text(col.DIRECTION)[0])
        parts.append(_normalise_alike(rows, zone, settings.model_copy(update={"stops": stops}), are_finished, faults))
    visits = Visits.concat(parts)
    if not keep_repeats:
        visits = _without_repeated_visits(visits, faults)
    return _in_service(with_performed(visits, performed), settings.mend, faults)


def _alike(table: Table) -> Iterator[Table]:
    """Group rows by how their runs are found: with trip ids or without, and by which column numbers their stops."""
    has_trip = table.text(col.TRIP) != ""
    if has_trip.all() and (stop_order(table) is not None or not any(name in table for name in col.ORDERS)):
        yield table
        return
    route = ranks(table.text(col.ROUTE)) * len(table) + ranks(table.text(col.DIRECTION))
    owner = ranks(np.where(has_trip, table.text(col.TRIP), table.text(col.VEHICLE)))
    kind = np.where(has_trip, 0, 1 + route)
    for name in col.ORDERS:
        is_numbered = pd.Series(abs(table.numbers(name)) < 1e15).groupby([route, owner]).transform("all")
        kind = 2 * kind + is_numbered.to_numpy()
    for rows in table.split(kind).values():
        yield rows if rows.text(col.TRIP)[0] else rows.drop(col.TRIP)


def _normalise_alike(
    table: Table, zone: clock.Zone, settings: DataSettings, are_finished: bool, faults: Faults
) -> Visits:
    if settings.mend:
        table = _on_the_service_date(table, faults)
    table, run = sort_into_runs(table, zone, settings, faults)
    table, run = links_to_visits(table, run, faults)
    order = stop_order(table)
    sequence = Groups.by_key(run).nth + 1.0 if order is None else order
    is_superseded = np.append((np.diff(run) == 0) & (np.diff(sequence) == 0), False)
    if col.RELATION in table:
        table = table.assign({col.SKIPPED: map_distinct(plain, table[col.RELATION]) == "skipped"})
    times = _placed_times(table, run, zone, settings.mend, faults)
    loads = load_columns(table, run, is_superseded, times[col.TIME], settings.mend, are_finished)
    raw_times = [name for name, column in table.columns.items() if column.ndim == 2]
    keys = {col.DATE: clock.date_text(service_days(table)), col.SEQUENCE: sequence}
    return Visits(table.drop(*raw_times, col.FROM_NOON).columns | keys | times | loads)


def _placed_times(
    table: Table, run: Int[np.ndarray, " row"], zone: clock.Zone, mend: bool, faults: Faults
) -> dict[str, Float[np.ndarray, " row"]]:
    """Return each column of times in seconds, and the UTC offset of each arrival."""
    describe = partial(describe_row, table)
    from_noon = table.numbers(col.FROM_NOON) == 1
    placed = {}
    for name in (*col.VISIT_TIMES, col.TRIP_START):
        if name in table:
            stamps = clock.date_clock_times(Stamps.of(table, name), service_days(table), run, zone, from_noon)
            placed[name] = clock.place(stamps, zone, run)
    for arrival, departure in ((col.TIME, col.DEPARTURE), (col.SCHEDULED, col.SCHEDULED_DEPARTURE)):
        if departure in placed:
            stated = placed.get(arrival, placed[departure])
            both = zip(placed[departure], stated, strict=True)
            placed[arrival] = clock.PlacedTimes(*(np.where(np.isnan(stated.seconds), *each) for each in both))
    arrivals = placed[col.TIME]
    faults.mark(Kind.AMBIGUOUS_HOUR, arrivals.ambiguous, describe)

    times = {name: each.seconds for name, each in placed.items()}
    for name in (col.SCHEDULED, col.SCHEDULED_DEPARTURE):
        if mend and name in times:
            error = _whole_days(times[name] - arrivals.seconds, run)
            faults.mark(Kind.SCHEDULE_DAY, (error != 0) & (name == col.SCHEDULED), describe)
            times[name] = times[name] - error
    is_stated = ~np.isnan(table.numbers(col.OFFSET) + visit_stamps(table).offset) & (zone is None)
    return times | {col.OFFSET: np.where(is_stated, table.numbers(col.OFFSET), arrivals.offset)}


def _on_the_service_date(table: Table, faults: Faults) -> Table:
    """Strip the date from times that are days from their service date: it is some program's placeholder."""
    for name in [name for name in col.VISIT_TIMES if name in table]:
        stamps = Stamps.of(table, name)
        is_far = stamps.dated & (abs(day_of(stamps.wall) - service_days(table)) > _NEAR_DAYS)
        faults.mark(Kind.WRONG_DATE, is_far, partial(describe_row, table))
        if is_far.any():
            table = table.assign({name: stamps._replace(wall=np.where(is_far, stamps.wall % DAY, stamps.wall)).column})
    return table


def _whole_days(gap: Float[np.ndarray, " row"], run: Int[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    """Round each gap to whole days, in seconds. A missing gap takes the value of the row before it in its run."""
    days = (gap / DAY).round()
    if not (abs(days) > 0).any():
        return np.zeros(len(gap))
    return DAY * pd.Series(days).groupby(run).ffill().fillna(0).to_numpy()


def _without_repeated_visits(visits: Visits, faults: Faults) -> Visits:
    """Drop each row whose visit, time and load a later row repeats, though it may differ in other columns."""
    tied = np.flatnonzero(np.diff(visits[col.SEQUENCE]) == 0)
    if not len(tied):
        return visits
    is_repeated = _has_later_twin(visits, np.union1d(tied, tied + 1), _SAME_VISIT)
    faults.mark(Kind.REPEATED, is_repeated, visits.describe)
    return visits.take(~is_repeated)


def _has_later_twin(table: Table, among: Int[np.ndarray, " some"], names: Iterable[str]) -> Bool[np.ndarray, " row"]:
    has_twin = np.zeros(len(table), bool)
    has_twin[among] = table.take(among).to_pandas(names).duplicated(keep="last")
    return has_twin


def _in_service(visits: Visits, mend: bool, faults: Faults) -> Visits:
    """Drop the runs that carry no passengers, and give each row its trip's relationship.

    A run's first stated trip type counts. It is cancelled if its trip is marked as cancelled, or all of its stops are.
    """
    if col.TRIP_TYPE in visits:
        is_kept = visits.runs.each(map_distinct(is_in_service, visits.first(col.TRIP_TYPE), bool))
        faults.mark(Kind.NOT_IN_SERVICE, ~is_kept, visits.describe)
        visits = visits.take(is_kept)
    if not mend or not (col.RELATION in visits or col.TRIP_RELATION in visits):
        return visits.drop(col.TRIP_RELATION)
    of_stop = map_distinct(Relationship.read, visits.text(col.RELATION))
    has_no_stop = visits.runs.sum(are_cancelled(of_stop)) == visits.runs.sizes
    relationship = visits.runs.each(np.where(has_no_stop, of_stop[visits.runs.first], visits.first(col.TRIP_RELATION)))
    faults.mark(Kind.CANCELED, are_cancelled(relationship), visits.describe)
    return visits.assign({col.TRIP_RELATION: relationship}) if any(relationship) else visits
