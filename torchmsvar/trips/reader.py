"""Parsing files, tables and live events into `Records`. Nothing here depends on what was read before."""

import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.settings import DataSettings
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import plain, tidy
from torchmsvar.io.schema import Event, Schema, Source, missing_column, source_of_events
from torchmsvar.io.sources import Data, Opener, name_of
from torchmsvar.io.table import Table
from torchmsvar.matching.archive import Archive
from torchmsvar.matching.pings import (
    MESSAGE_COLUMNS,
    PINGS,
    can_be_read_in_parts,
    holds_pings,
    message_rows,
    stated_pings,
)
from torchmsvar.visits.loads import has_counts
from torchmsvar.visits.normalise import with_keys
from torchmsvar.visits.passengers import (
    PASSENGER_EVENTS,
    read_events,
    ride_events,
    visit_events,
    without_repeated_events,
)
from torchmsvar.visits.performed import TripPerformed, refuse_repeats, trips_performed
from torchmsvar.visits.rides import rides_to_stops
from torchmsvar.visits.schema import (
    PLANS,
    RIDES,
    TRIPS,
    UNTIMED_COUNTS,
    VISITS,
    guess_columns,
    link_columns,
    other_columns,
    read_rows,
    visit_stamps,
    with_covariates,
    zone_of,
)
from torchmsvar.visits.vehicles import SIZES, Size, read_sizes
from torchmsvar.visits.visits import with_one_spelling

_FATAL = {Kind.NO_KEY.value[0], Kind.UNREADABLE.value[0]}
_MESSAGE_ROWS_AT_ONCE = 200_000
_EVENT_HEADERS = {"eventtimestamp", "locationpingid", "passengereventid", "transactionid", "timeperiodstart"}
"""Headers that mark the TIDES tables of events, which name trips and stops too."""


@dataclass
class Records:
    """Rows that have been parsed, but not yet related to each other."""

    name: str
    visits: Table = field(default_factory=lambda: Table({}))
    performed: list[TripPerformed] = field(default_factory=list)
    pings: pd.DataFrame | None = None
    """The few pings that came from a live feed."""
    archive: Archive | None = None
    """The pings that came from files, of which there may be any number."""
    zone: clock.Zone = None
    """The zone that the settings, or the type of the visits' times, name."""
    passengers: Table = field(default_factory=lambda: Table({}))
    """Boardings and alightings that are yet to be joined to visits."""
    sizes: dict[str, Size] = field(default_factory=dict)
    """The seats and capacity of vehicles."""
    other_columns: list[pd.DataFrame] = field(default_factory=list)
    """Each table's unparsed columns, if they were asked for. The visits' POSITION indexes their rows."""

    @classmethod
    def join(cls, name: str, parts: Sequence["Records"]) -> "Records":
        """Put together the records of some files, of which one at most has positions."""
        return cls(
            name,
            visits=Table.concat(with_one_spelling([part.visits for part in parts])),
            performed=[trip for part in parts for trip in part.performed],
            archive=next((part.archive for part in parts if part.archive), None),
            zone=next((part.zone for part in parts if part.zone), None),
            passengers=Table.concat([part.passengers for part in parts]),
            sizes={key: size for part in parts for key, size in part.sizes.items()},
        ).for_joining(Faults())

    def for_joining(self, faults: Faults) -> "Records":
        """Make events of the counts that have no trip id, on the days with pings, which tell their runs far better."""
        visits, passengers = self.visits, self.passengers
        if self.archive and has_counts(visits):
            is_event = (visits.text(col.TRIP) == "") & self.archive.covers(
                clock.to_instants(visit_stamps(visits), self.zone)
            )
            if is_event.any():
                passengers = Table.concat([passengers, visit_events(visits.take(is_event), self.zone)])
                visits = visits.take(~is_event)
        return replace(self, visits=visits, passengers=without_repeated_events(passengers, faults))

    @property
    def has_offsets(self) -> set[bool]:
        """The set that holds True if any of the visits' times has a UTC offset, and False if any has none."""
        stamps = visit_stamps(self.visits)
        has_offset = ~np.isnan(stamps.offset[~np.isnan(stamps.wall)])
        return {bool(has_offset.any()), bool(has_offset.all())} if len(has_offset) else set()


class Reader:
    """Reads the rows of any route, by one set of data settings. Any thread may use it."""

    def __init__(self, settings: DataSettings, covariates: Sequence[str], timetable: Timetable | None) -> None:
        known = [name for schema in (VISITS, PINGS) for name, column in schema.columns.items() if not column.header_of]
        if unknown := settings.columns.keys() - known:
            raise InputError(
                f"data.columns: '{min(unknown)}' is not one of our columns. Use {', '.join(dict.fromkeys(known))}."
            )
        zone = settings.timezone or (timetable.zone.key if timetable else None)
        self.settings = settings.model_copy(update={"route": None, "direction": None, "timezone": zone})
        self.covariates = tuple(covariates)
        self.timetable = timetable
        self._zone = zoneinfo.ZoneInfo(zone) if zone else None
        self._live_settings = self.settings.with_our_names

    def read(
        self,
        data: Data | None,
        faults: Faults,
        *,
        keep: Literal["all", "pings", "counts"] | None = None,
        name: str = "",
    ) -> Records:
        """Read stop visits, trips, counts, vehicles' sizes and, given a timetable, positions.

        `keep` is "pings" to leave out a folder's visits, "counts" if the runs that they are of are yet to be read, or
        "all" to keep the columns that are not understood too.
        """
        if isinstance(data, Records):
            return data
        records = Records(name or name_of(data), zone=self._zone)
        if data is None:
            return records
        found = _Tables()
        pings = _PingFiles(self, records.name)
        in_parts = partial(can_be_read_in_parts, settings=self.settings)
        for source in Opener([VISITS, PINGS, SIZES], self.settings, faults, in_parts=in_parts).open(data):
            is_pings = bool(source.message) or holds_pings(source.table.columns, self.settings)
            if self._holds(PASSENGER_EVENTS, source):
                found.passengers.append(read_events(source, self.settings, self._zone, faults))
            elif is_pings and self.timetable:
                pings.add(source)
            elif is_pings:
                why = f"{source.name} holds vehicle positions, not stop visits. Give the timetable too, with --gtfs."
                found.refusals.append((1, InputError(why)))
                faults.add(Kind.UNUSED_FILE, 1, why)
            elif self._holds(SIZES, source) and not self._holds(VISITS, source):
                records.sizes |= read_sizes(source, self.settings, faults)
            elif keep == "pings" and source.optional and self._holds(VISITS, source):
                faults.add(Kind.OTHER_FILE, 1, source.name)
            elif keep == "pings" and not source.optional and not self._is_beside_pings(source):
                pings.add(source)
            else:
                self._add_table(source, records, found, keep == "all", faults)

        if pings.has_any or keep == "pings":
            records.archive = pings.finish(faults, is_needed=keep == "pings" or not found.visits)
        self._gather(found, records, bool(records.archive) or keep == "counts", faults)
        return records.for_joining(faults)

    def _gather(self, found: "_Tables", records: Records, are_runs_elsewhere: bool, faults: Faults) -> None:
        """Put the tables in the records. Rides are joined to any other runs, and otherwise make their own."""
        if found.visits or are_runs_elsewhere:
            found.passengers += [ride_events(rides, records.zone) for _, rides in found.rides]
            found.visits += found.untimed
        else:
            found.visits = [
                with_keys(rides_to_stops(rides, name, self.settings, faults), name, faults)
                for name, rides in found.rides
            ]
        records.passengers = Table.concat(found.passengers)
        if not found.visits and not are_runs_elsewhere:
            what = (
                "counts and no runs. Give stop visits or positions too"
                if found.passengers
                else "no table. Give CSV, TSV, Parquet or xlsx files of stop visits"
            )
            nothing = InputError(f"{records.name} holds {what}.")
            raise max(found.refusals, key=lambda each: each[0], default=(0, nothing))[1]
        if found.visits:
            records.visits = Table.concat(with_one_spelling(found.visits))
            stops = records.visits.text(col.STOP)
            if self.timetable and len(stops) and (self.timetable.stop_ids.rows(stops) < 0).all():
                raise InputError(
                    f"No stop of {records.name} is in {self.timetable.name}. "
                    "Check that it is this agency's, with the same stop ids."
                )

    def plans(self, planned: Mapping[str, clock.Moment] | Data | None, faults: Faults) -> Records:
        """Read planned departures, from times by trip or from a table such as TIDES trips_performed."""
        records = Records(name_of(planned))
        if planned is None or isinstance(planned, Mapping):
            for trip, time in (planned or {}).items():
                start = clock.read_moment(time, f"The planned departure of {trip}")
                records.performed.append(TripPerformed({col.TRIP: tidy(trip)}, start, is_plan=True))
        else:
            for source in Opener([PLANS], self.settings, faults).open(planned):
                records.performed += self._trips(source, PLANS, self.covariates, self.settings, faults)
        refuse_repeats(records.performed, records.name)
        return records

    def events(self, kind: Literal["visits", "trips"], events: Sequence[Event], name: str) -> Records:
        """Read stop visits or planned trips from a live feed. One that cannot be read is refused."""
        schema = with_covariates(VISITS, self.covariates)
        source = source_of_events(name, events, schema, self.settings.columns)
        records = Records(name, zone=self._zone)
        faults = Faults()
        if kind == "trips":
            records.performed = self._trips(source, PLANS, self.covariates, self._live_settings, faults)
        else:
            if col.TIME not in source.table and col.DEPARTURE not in source.table:
                source.table[col.TIME] = None
            records.visits = with_keys(read_rows(source, schema, self._live_settings, faults), name, faults)
        for fault in faults:
            if fault.kind in _FATAL:
                detail = fault.example.partition(", ")[2] or "give all three"
                raise InputError(f"It is one of the {fault.kind}: {detail}.")
        return records

    def pings(self, events: Sequence[Event] | pd.DataFrame | bytes, name: str) -> pd.DataFrame:
        """Read positions from a live feed as `stated_pings`, from events, a table or a GTFS-realtime message."""
        if isinstance(events, pd.DataFrame):
            return stated_pings(Source(name, events), self.settings, Faults())
        if isinstance(events, bytes):
            source = Source(name, pd.DataFrame(message_rows(events, name), columns=MESSAGE_COLUMNS))
        else:
            source = source_of_events(name, events, PINGS, self.settings.columns)
        return stated_pings(source, self._live_settings, Faults())

    def _holds(self, schema: Schema, source: Source) -> bool:
        return not source.message and not schema.lacking(schema.find(source.table.columns, self.settings.columns))

    def _is_beside_pings(self, source: Source) -> bool:
        return self._is_trips(source) or any(self._holds(each, source) for each in (VISITS, UNTIMED_COUNTS, RIDES))

    def _is_trips(self, source: Source) -> bool:
        found = VISITS.find(source.table.columns, self.settings.columns)
        is_of_events = _EVENT_HEADERS & set(map(plain, source.table.columns))
        return col.TRIP in found and not is_of_events and not {col.STOP, col.TIME, *col.ORDERS} & found.keys()

    def _add_table(self, source: Source, records: Records, tables: "_Tables", keep_all: bool, faults: Faults) -> None:
        """Read a table of visits, rides or trips. If it gives no visits, note why."""
        headers = source.table.columns
        settings = self.settings.model_copy(update={"columns": link_columns(headers, self.settings)})
        found = VISITS.find(headers, settings.columns)
        schema = RIDES if col.ON_STOP in found and col.STOP not in found else VISITS
        if schema.lacking(found) == [col.TIME] and self.timetable and not UNTIMED_COUNTS.lacking(found):
            tables.refusals.append((len(found), missing_column(source, {col.TIME: "its name"})))
            schema = UNTIMED_COUNTS
        if lacking := schema.lacking(found):
            guesses = guess_columns(headers, found) if schema is VISITS else {}
            refusal = missing_column(source, dict.fromkeys(lacking, "its name") | guesses)
            is_of_events = bool(_EVENT_HEADERS & set(map(plain, headers)))
            visit_columns = {*col.ORDERS, col.STOP, col.TIME, col.TRIP, col.DATE} & found.keys()
            if self._is_trips(source):
                custom = other_columns(source, settings).columns if keep_all else ()
                records.performed += self._trips(source, TRIPS, (*custom, *self.covariates), settings, faults)
            elif is_of_events or (source.optional and len(visit_columns) < 4):
                faults.add(Kind.OTHER_FILE, 1, source.name)
            else:
                raise refusal
            tables.refusals.append((0 if is_of_events else len(found), refusal))
            return

        for column in self.settings.columns.keys() - found.keys() - (PINGS.columns.keys() - VISITS.columns.keys()):
            faults.add(Kind.ABSENT_COLUMN, 1, f"'{settings.columns[column]}' in {source.name}")
        table = read_rows(source, with_covariates(schema, self.covariates), settings, faults)
        records.zone = records.zone or zone_of(source, settings)
        if keep_all:
            table = table.assign({col.POSITION: sum(map(len, records.other_columns)) + np.arange(len(table))})
            records.other_columns.append(other_columns(source, settings))
        if schema is RIDES:
            tables.rides.append((source.name, table))
        else:
            (tables.visits if schema is VISITS else tables.untimed).append(with_keys(table, source.name, faults))

    def _trips(
        self, source: Source, schema: Schema, covariates: Sequence[str], settings: DataSettings, faults: Faults
    ) -> list[TripPerformed]:
        table = read_rows(source, with_covariates(schema, tuple(covariates)), settings, faults)
        return trips_performed(table, self._zone or zone_of(source, settings), is_plan=schema is PLANS)


@dataclass
class _Tables:
    """The parsed tables of some files, by kind."""

    visits: list[Table] = field(default_factory=list)
    untimed: list[Table] = field(default_factory=list)
    rides: list[tuple[str, Table]] = field(default_factory=list)
    passengers: list[Table] = field(default_factory=list)
    refusals: list[tuple[int, InputError]] = field(default_factory=list)
    """Why each other table gave no visits, with how near it came."""


class _PingFiles:
    """Puts the pings of tables and messages in an archive. Their faults count only if they turn out to be used."""

    def __init__(self, reader: Reader, name: str) -> None:
        self.has_any = False
        self._reader = reader
        self._name = name
        self._faults = Faults()
        self._rows: list[tuple[Any, ...]] = []
        self._refusal: InputError | None = None

    @cached_property
    def _archive(self) -> Archive:
        assert self._reader.timetable is not None
        return Archive(self._reader.timetable, self._reader.settings.day_start_hour, self._name)

    def add(self, source: Source) -> None:
        self.has_any = True
        if not source.message:
            self._archive.add(stated_pings(source, self._reader.settings, self._faults))
            return
        try:
            self._rows += message_rows(source.message, source.name)
        except InputError as error:
            if not source.optional:
                raise
            self._faults.add(Kind.OTHER_FILE, 1, source.name)
            self._refusal = self._refusal or error
        if len(self._rows) >= _MESSAGE_ROWS_AT_ONCE:
            self._add_messages()

    def finish(self, faults: Faults, is_needed: bool) -> Archive | None:
        """Return the archive. One that cannot be used is refused if it `is_needed`, and otherwise counted."""
        self._add_messages()
        nothing = self._refusal or InputError(f"{self._name} holds no vehicle positions. Check the files.")
        refusal = self._archive.refusal if self._archive.count else nothing
        if refusal and is_needed:
            raise refusal
        if refusal:
            faults.add(Kind.UNUSED_FILE, 1, str(refusal))
            return None
        faults.merge(self._faults)
        return self._archive

    def _add_messages(self) -> None:
        if self._rows:
            source = Source(self._name, pd.DataFrame(self._rows, columns=MESSAGE_COLUMNS))
            self._archive.add(stated_pings(source, self._reader.settings.with_our_names, self._faults))
            self._rows = []
