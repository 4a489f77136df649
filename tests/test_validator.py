"""The checker that every feed in these tests goes through finds each rule's fault."""

import copy

import pytest
from google.transit import gtfs_realtime_pb2 as rt

from tests.validator import CALL, TRIP, Timetable, broken_rules
from torchmsvar.forecast import feed as feed_module


@pytest.fixture(scope="module")
def sound(town):
    day, at = town.old, town.old.at("08:31")
    feed = rt.FeedMessage()
    for forecast in town.network.forecast(day.pings_before(at), at, gtfs=day.gtfs, samples=20).values():
        feed.MergeFrom(forecast.to_gtfs_realtime())
    return feed, Timetable(day.tables)


def put(message, **fields):
    for name, value in fields.items():
        setattr(message, name, value)


def calls(update):
    return update.stop_time_update


def clear(message, *names):
    for name in names:
        message.ClearField(name)


PLANTED = [
    ("E001", "full0-0836a", lambda u: put(calls(u)[-1].departure, time=1000 * calls(u)[-1].departure.time)),
    ("E002", "full0-0836a", lambda u: put(calls(u)[0], stop_sequence=50)),
    ("E003", "full0-0836a", lambda u: put(u.trip, trip_id="unknown")),
    ("E004", "full0-0836a", lambda u: put(u.trip, route_id="1")),
    ("E006", "F-a", lambda u: clear(u.trip, "start_time")),
    ("E009", "ring0-0845a", lambda u: clear(calls(u)[2], "stop_sequence")),
    ("E011", "relief", lambda u: put(calls(u)[0], stop_id="nowhere")),
    ("E012", "full0-0836a", lambda u: put(u, timestamp=u.timestamp + 600)),
    ("E013", "F-a", lambda u: put(u.trip, schedule_relationship=TRIP.SCHEDULED)),
    ("E015", "relief", lambda u: put(calls(u)[0], stop_id="station")),
    ("E016", "relief", lambda u: put(u.trip, trip_id="full0-0600a")),
    ("E020", "full0-0836a", lambda u: put(u.trip, start_time="8:36:00")),
    ("E021", "full0-0836a", lambda u: put(u.trip, start_date="2025-03-06")),
    ("E022", "full0-0836a", lambda u: put(calls(u)[1].arrival, time=calls(u)[0].departure.time)),
    ("E023", "full0-0836a", lambda u: put(u.trip, start_time="08:37:00")),
    ("E024", "full0-0836a", lambda u: put(u.trip, direction_id=1)),
    ("E025", "full0-0836a", lambda u: put(calls(u)[1].departure, time=calls(u)[1].arrival.time - 1)),
    ("E035", "full0-0836a", lambda u: put(u.trip, route_id="2-spring")),
    ("E036", "full0-0836a", lambda u: put(calls(u)[1], stop_sequence=0)),
    ("E037", "relief", lambda u: put(calls(u)[1], stop_id=calls(u)[0].stop_id)),
    ("E040", "full0-0836a", lambda u: clear(calls(u)[1], "stop_id", "stop_sequence")),
    ("E041", "full0-0836a", lambda u: clear(u, "stop_time_update")),
    ("E042", "full0-0836a", lambda u: put(calls(u)[1], schedule_relationship=CALL.NO_DATA)),
    ("E043", "full0-0836a", lambda u: clear(calls(u)[1], "arrival", "departure")),
    ("E044", "full0-0836a", lambda u: clear(calls(u)[1].arrival, "time")),
    ("E045", "bay0-0842a", lambda u: put(calls(u)[6], stop_id="station-0")),
    ("E051", "full0-0836a", lambda u: put(calls(u)[-1], stop_sequence=999)),
    ("W005", "F-a", lambda u: clear(u, "vehicle")),
]


@pytest.mark.parametrize(("rule", "trip", "spoil"), PLANTED, ids=[each[0] for each in PLANTED])
def test_a_planted_fault_in_a_trip_breaks_its_rule(sound, rule, trip, spoil):
    feed, timetable = copy.deepcopy(sound[0]), sound[1]
    assert broken_rules(feed, timetable) == []
    spoil(next(entity.trip_update for entity in feed.entity if entity.trip_update.trip.trip_id == trip))
    assert rule in dict(broken_rules(feed, timetable))


@pytest.mark.parametrize(
    ("rule", "spoil"),
    [
        ("E017", lambda feed: feed.entity.pop()),
        ("E018", lambda feed: put(feed.header, timestamp=feed.header.timestamp - 1)),
        ("E038", lambda feed: put(feed.header, gtfs_realtime_version="2")),
        ("E039", lambda feed: put(feed.entity[0], is_deleted=False)),
        ("E048", lambda feed: clear(feed.header, "timestamp")),
        ("E049", lambda feed: clear(feed.header, "incrementality")),
        ("SPEC one update a run", lambda feed: feed.entity.append(feed.entity[0])),
    ],
)
def test_a_planted_fault_in_the_whole_breaks_its_rule(sound, rule, spoil):
    feed = copy.deepcopy(sound[0])
    spoil(feed)
    assert rule in dict(broken_rules(feed, previous=sound[0]))


def test_a_feed_that_any_test_makes_is_checked_against_its_timetable(town, monkeypatch):
    monkeypatch.setattr(feed_module, "_start_clock", lambda *_: 60.0)
    at = town.old.at("08:31")
    forecast = town.network["2-spring", "0"].forecast(town.old.pings_before(at), at, gtfs=town.old.gtfs, samples=5)
    with pytest.raises(pytest.fail.Exception, match="E023"):
        forecast.to_gtfs_realtime()
