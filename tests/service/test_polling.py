import gzip
from contextlib import closing
from types import SimpleNamespace

import pytest
from google.transit import gtfs_realtime_pb2

from tests.service.support import Agency, message_of, settle
from torchmsvar.service import polling
from torchmsvar.service.core import Service
from torchmsvar.service.fetching import is_same_host
from torchmsvar.service.health import Monitor
from torchmsvar.service.options import Options


@pytest.fixture
def poll(agency, town, town_gtfs, tmp_path, monkeypatch):
    """Polls once for an answer, or a function of the request that gives one. Gives the problems."""
    url = f"{agency.url}/?key=hush"
    options = Options(None, tmp_path / "state", "records", town_gtfs, url, samples=8, positions_header="X-Key: hush")
    waits = []
    monkeypatch.setattr(polling, "time", SimpleNamespace(monotonic=lambda: sum(waits)))
    with closing(Service(options)) as service, closing(polling.Poller(options)) as poller:

        def poll(answer, after=1):
            waits.append(after)
            agency.answer = answer if callable(answer) else lambda _: answer
            poll.wait = poller.poll(service)
            settle(service)
            return " ".join(each.text for each in Monitor(service).findings() if each.is_problem)

        poll.service = service
        yield poll


@pytest.fixture
def message(town):
    return message_of(town.old.pings_before(town.old.at("08:30"), minutes=5))


def test_a_polled_feed_gives_forecasts_and_its_failures_only_show(poll, agency, message):
    assert poll((200, {"ETag": '"one"'}, message)) == ""
    assert poll((304, {}, b"")) == ""
    assert (agency.asked[1]["X-Key"], agency.asked[1]["If-None-Match"]) == ("hush", '"one"')
    buses = poll.service.snapshot.buses
    assert buses >= 2
    waits = []
    for answer, words in (
        ((503, {}, b""), "503"),
        ((200, {"Content-Length": 150}, message[:99]), "cut short"),
        ((200, {}, poll.service.snapshot.feed.content), "trip updates"),
        ((200, {"Content-Encoding": "gzip"}, message), "cannot be fetched"),
        ((200, {}, b"<html>Down for maintenance</html>"), "feed"),
        ((302, {"Location": "/"}, b""), "cannot be fetched"),
    ):
        problems = poll(answer)
        assert words in problems
        assert "hush" not in problems
        assert poll.service.snapshot.buses == buses
        waits.append(poll.wait)
    assert waits[0] < waits[1] < waits[2]
    assert poll((304, {}, b"")) == ""
    assert "frozen" in poll((200, {}, message), after=120)
    assert not gtfs_realtime_pb2.FeedMessage.FromString(poll.service.snapshot.feed.content).entity


def test_a_feed_that_is_empty_or_unchanged_at_night_is_not_frozen(poll, town):
    parked = town.old.pings[-3:].assign(timestamp=int(town.old.at("23:00").timestamp()))
    poll((200, {}, message_of(parked)))
    for pings in (parked, parked, parked[:0], parked[:0]):
        assert poll((200, {}, message_of(pings)), after=3600) == ""


def test_an_error_that_nobody_foresaw_costs_one_message(poll, message, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(polling, "message_rows", lambda *_: 1 / 0)
        assert "ZeroDivisionError" in poll((200, {}, message))
    assert poll((200, {}, message)) == ""
    assert poll.service.snapshot.buses


def test_a_feed_in_gzip_is_asked_for_and_read(poll, agency, message):
    assert poll((200, {"Content-Encoding": "gzip"}, gzip.compress(message))) == ""
    assert "gzip" in agency.asked[0]["Accept-Encoding"]
    assert poll.service.snapshot.buses


def test_the_key_follows_a_redirect_only_within_its_host(poll, agency, message):
    with Agency() as other:
        other.answer = lambda _: (200, {}, message)
        assert poll(lambda request: (307, {"Location": other.url if "v2" in request.path else "/v2"}, b"")) == ""
    assert [headers["X-Key"] for headers in (*agency.asked, *other.asked)] == ["hush", "hush", None]


@pytest.mark.parametrize(
    ("gtfs", "is_same"),
    [
        ("https://example.org/gtfs.zip", True),
        ("http://example.org/gtfs.zip", False),
        ("https://files.example.org/gtfs.zip", False),
        ("https://example.org:port/gtfs.zip", False),
        ("example.org/gtfs.zip", False),
    ],
)
def test_the_key_of_the_positions_serves_a_timetable_only_at_the_same_host(gtfs, is_same):
    assert is_same_host("https://example.org/positions.pb", gtfs) == is_same
