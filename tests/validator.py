"""The rules of the public GTFS-realtime validator (github.com/MobilityData/gtfs-realtime-validator).

They go by its numbers, and those named SPEC are from the GTFS-realtime reference. The timetable is read here with
pandas alone, so that the package's reader is not checked against itself.
"""

import datetime
import functools
import io
import re
import weakref
import zipfile
from itertools import pairwise
from pathlib import Path

import pandas as pd
import pytest
from google.transit import gtfs_realtime_pb2 as rt

from torchmsvar.forecast.forecast import Forecast, samples_of
from torchmsvar.gtfs.realtime import FeedStamps
from torchmsvar.gtfs.tables import GtfsTables
from torchmsvar.io.sources import Download
from torchmsvar.trips import laying_out

TRIP, CALL = rt.TripDescriptor, rt.TripUpdate.StopTimeUpdate
POSIX_SECONDS = range(1_104_537_600, 4_102_444_800)  # From 2005 to 2100.


def seconds(clock):
    hours, minutes, rest = map(int, clock.split(":"))
    return 3600 * hours + 60 * minutes + rest


class Timetable:
    def __init__(self, source):
        if isinstance(source, dict):
            tables = {name: table.astype(object).where(table.notna(), "").astype(str) for name, table in source.items()}
        else:
            is_folder = not isinstance(source, Download) and Path(source).is_dir()
            source = io.BytesIO(source.content) if isinstance(source, Download) else source
            root = Path(source) if is_folder else zipfile.Path(source)
            tables = {
                file.name.removesuffix(".txt"): pd.read_csv(file.open("rb"), dtype=str, keep_default_na=False)
                for file in root.iterdir()
                if file.name.endswith(".txt")
            }
        rows = {name: table.to_dict("records") for name, table in tables.items()}
        self.routes = {row["route_id"] for row in rows.get("routes", rows["trips"])}
        self.stops = {row["stop_id"]: row for row in rows["stops"]}
        self.trips = {row["trip_id"]: row for row in rows["trips"]}
        self.calls, self.frequencies = {}, {}
        for row in sorted(rows["stop_times"], key=lambda row: int(row["stop_sequence"])):
            self.calls.setdefault(row["trip_id"], {})[int(row["stop_sequence"])] = row
        for row in rows.get("frequencies", []):
            self.frequencies.setdefault(row["trip_id"], []).append(row)


def broken_rules(feed, timetable=None, previous=None):
    """Each rule that a feed breaks, with where. `previous` is the version of it that was published before."""
    found = [(rule, "header") for rule, holds in _header_rules(feed, previous) if not holds]
    for entity in feed.entity:
        rules = [("E039", not entity.HasField("is_deleted"))]
        if entity.HasField("vehicle"):
            rules += _vehicle_rules(entity.vehicle, feed)
        else:
            rules += _trip_rules(entity.trip_update, feed.header)
            rules += _timetable_rules(entity.trip_update, timetable) if timetable else []
        found += [(rule, entity.id) for rule, holds in rules if not holds]
    return sorted(set(found))


def _header_rules(feed, previous):
    header = feed.header
    yield "E038", header.gtfs_realtime_version in ("1.0", "2.0")
    yield "E048", header.HasField("timestamp")
    yield "E049", header.HasField("incrementality")
    yield "E001", header.timestamp in POSIX_SECONDS or not (header.timestamp or feed.entity)
    yield "SPEC entity ids differ", len({entity.id for entity in feed.entity}) == len(feed.entity)
    runs = [_run(entity.trip_update) for entity in feed.entity if entity.HasField("trip_update")]
    yield "SPEC one update a run", len(set(runs)) == len(runs)
    if previous is not None:
        yield "E018", header.timestamp >= previous.header.timestamp
        yield "E017", header.timestamp != previous.header.timestamp or feed.entity == previous.entity


def _run(update):
    own = update.trip_properties if update.trip.schedule_relationship == TRIP.DUPLICATED else update.trip
    return own.trip_id, own.start_date, own.start_time, update.trip.route_id


def _is_date(text):
    try:
        return len(text) == 8 and bool(datetime.datetime.strptime(text, "%Y%m%d"))
    except ValueError:
        return False


def _vehicle_rules(vehicle, feed):
    yield "W001", vehicle.HasField("timestamp")
    yield "W002", bool(vehicle.vehicle.id)
    yield "W006", bool(vehicle.trip.trip_id)
    yield "E001", vehicle.timestamp in POSIX_SECONDS
    yield "E012", vehicle.timestamp <= feed.header.timestamp
    yield "E026", abs(vehicle.position.latitude) <= 90 and abs(vehicle.position.longitude) <= 180
    yield "E052", sum(each.vehicle.vehicle.id == vehicle.vehicle.id for each in feed.entity) == 1


def _trip_rules(update, header):
    trip, calls = update.trip, update.stop_time_update
    trip_id, date, start, _ = _run(update)
    yield "W001", update.HasField("timestamp")
    yield "W006", bool(trip.trip_id and trip_id)
    yield "W009", trip.HasField("schedule_relationship")
    yield "E001", update.timestamp in POSIX_SECONDS
    yield "E012", update.timestamp <= header.timestamp
    yield "E020", not start or bool(re.fullmatch(r"\d\d:[0-5]\d:[0-5]\d", start))
    yield "E021", not date or _is_date(date)
    yield "E041", bool(calls) or trip.schedule_relationship in (TRIP.CANCELED, TRIP.DELETED)
    yield "SPEC a copy has its own start", trip.schedule_relationship != TRIP.DUPLICATED or bool(date and start)

    numbers = [call.stop_sequence for call in calls if call.HasField("stop_sequence")]
    yield "E002", numbers == sorted(numbers)
    yield "E036", all(first != second for first, second in pairwise(numbers))
    yield "E037", all(not first.stop_id or first.stop_id != second.stop_id for first, second in pairwise(calls))
    times = []
    for call in calls:
        events = [getattr(call, name) for name in ("arrival", "departure") if call.HasField(name)]
        yield "E040", call.HasField("stop_id") or call.HasField("stop_sequence")
        yield "E042", call.schedule_relationship != CALL.NO_DATA or not events
        yield "E043", bool(events) or call.schedule_relationship in (CALL.SKIPPED, CALL.NO_DATA)
        yield "E044", all(event.HasField("time") or event.HasField("delay") for event in events)
        own = [event.time for event in events if event.HasField("time")]
        yield "E001", all(time in POSIX_SECONDS for time in own)
        yield "E025", own == sorted(own)
        is_unscheduled = call.schedule_relationship == CALL.UNSCHEDULED
        yield (
            "SPEC unscheduled throughout",
            not events or is_unscheduled == (trip.schedule_relationship == TRIP.UNSCHEDULED),
        )
        times += [own] * bool(own)
    yield "E022", all(max(first) < min(second) for first, second in pairwise(times))


def _timetable_rules(update, timetable):
    trip, calls = update.trip, update.stop_time_update
    row, is_new = timetable.trips.get(trip.trip_id), trip.schedule_relationship in (TRIP.NEW, TRIP.ADDED)
    yield "E003", row is not None or is_new
    yield "E016", row is None or not is_new
    yield "E016", update.trip_properties.trip_id not in timetable.trips
    yield "E004", not trip.route_id or trip.route_id in timetable.routes
    yield "SPEC a new trip names its route", not is_new or bool(trip.route_id)
    for call in calls:
        yield "E011", not call.stop_id or call.stop_id in timetable.stops
        yield "E015", timetable.stops.get(call.stop_id, {}).get("location_type", "") in ("", "0")
    if row is None or is_new:
        return

    own, frequencies = timetable.calls[trip.trip_id], timetable.frequencies.get(trip.trip_id, [])
    yield "E035", not trip.route_id or trip.route_id == row["route_id"]
    yield "E024", not trip.HasField("direction_id") or str(trip.direction_id) == row.get("direction_id")
    stops = [each["stop_id"] for each in own.values()]
    for call in calls:
        scheduled = own.get(call.stop_sequence) if call.HasField("stop_sequence") else None
        yield "E009", call.HasField("stop_sequence") or len(set(stops)) == len(stops)
        yield "E051", scheduled is not None or not call.HasField("stop_sequence")
        yield "E045", not call.stop_id or call.stop_id in ([scheduled["stop_id"]] if scheduled else stops)
        by_delay = call.HasField("arrival") and not call.arrival.HasField("time")
        yield "E046", not by_delay or not scheduled or bool(scheduled["arrival_time"])
    if not frequencies:
        first = next(iter(own.values()))["arrival_time"]
        yield "E023", not trip.start_time or (bool(first) and seconds(trip.start_time) == seconds(first))
    elif any(each.get("exact_times") != "1" for each in frequencies):
        yield "E006", bool(trip.start_date and trip.start_time)
        yield "E013", trip.schedule_relationship in (TRIP.UNSCHEDULED, TRIP.CANCELED)
        yield "W005", bool(update.vehicle.id) or trip.schedule_relationship == TRIP.CANCELED
    else:
        starts = [
            (seconds(each["start_time"]), seconds(each["end_time"]), int(each["headway_secs"])) for each in frequencies
        ]
        yield "E019", bool(trip.start_time) and any(seconds(trip.start_time) in range(*each) for each in starts)


def watch_every_feed(patch):
    """Fail whichever test makes a feed that breaks a rule, against the timetable that it was made with."""
    sources, timetables, versions = (weakref.WeakKeyDictionary() for _ in range(3))
    read, publish, stamp = GtfsTables.__init__, Forecast.to_gtfs_realtime, FeedStamps.serialise
    relate, related = laying_out._in_timetable, weakref.WeakKeyDictionary()

    def reading(gtfs, source):
        read(gtfs, source)
        sources[gtfs] = source

    def relating(line, known, patterns, likeness):
        layout = relate(line, known, patterns, likeness)
        related[layout] = patterns[0].timetable
        return layout

    def publishing(forecast, capacity=None, *, shown=False):
        feed, gtfs = publish(forecast, capacity, shown=shown), related.get(samples_of(forecast).layout)
        if gtfs is not None and gtfs not in timetables:
            timetables[gtfs] = Timetable(sources[gtfs])
        if broken := broken_rules(feed, gtfs and timetables[gtfs]):
            pytest.fail(f"The feed breaks rules: {broken}")  # The service would swallow an AssertionError.
        return feed

    def stamping(stamps, entities, now):
        content = stamp(stamps, entities, now)
        feed = rt.FeedMessage.FromString(content)
        if broken := broken_rules(feed, previous=versions.get(stamps)):
            pytest.fail(f"The feed breaks rules: {broken}")
        versions[stamps] = feed
        return content

    patch.setattr(GtfsTables, "__init__", reading)
    patch.setattr(laying_out, "_in_timetable", relating)
    patch.setattr(Forecast, "to_gtfs_realtime", functools.wraps(publish)(publishing))
    patch.setattr(FeedStamps, "serialise", stamping)
