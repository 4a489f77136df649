import gzip
import logging
import threading
import time
import tracemalloc
from contextlib import closing, suppress
from email.utils import formatdate
from types import SimpleNamespace

import pytest
from google.transit import gtfs_realtime_pb2

from tests.service.support import Agency, message_of, settle, stored_pings
from torchmsvar.cli import main
from torchmsvar.core.limits import LIMITS
from torchmsvar.service import freshness, polling
from torchmsvar.service.core import Service
from torchmsvar.service.fetching import is_same_host
from torchmsvar.service.health import Monitor
from torchmsvar.service.options import Options
from torchmsvar.simulation.feeds import zipped


@pytest.fixture
def poll(agency, town, town_gtfs, tmp_path, monkeypatch):
    """Polls once for an answer, or a function of the request that gives one. Gives the problems."""
    url = f"{agency.url}/?key=hush"
    options = Options(None, tmp_path / "state", "records", town_gtfs, url, samples=8, positions_header="X-Key: hush")
    waits = []
    for module in (polling, freshness):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: sum(waits)))
    poller = polling.Poller(options)
    with closing(Service(options)) as service:

        def poll(answer, after=1):
            waits.append(after)
            agency.answer = answer if callable(answer) else lambda _: answer
            poll.wait = poller.poll(service)
            settle(service)
            return " ".join(each.text for each in Monitor(service).findings() if each.is_problem)

        poll.service, poll.waits = service, waits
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


@pytest.mark.parametrize("begun", [b"HTTP/1.0 200 OK\r\nX-Wait: ", b"HTTP/1.0 200 OK\r\n\r\n"], ids=["headers", "body"])
def test_an_answer_that_trickles_in_is_given_up_and_its_connection_closed(poll, monkeypatch, begun):
    monkeypatch.setattr(polling, "_ANSWER_SECONDS", 0.5)
    closed = threading.Event()

    def trickle(request):
        with suppress(OSError):
            request.wfile.write(begun)
            for _ in range(600):
                time.sleep(0.05)
                request.wfile.write(b".")
        closed.set()

    assert "takes too long" in poll(trickle)
    assert closed.wait(10)


def test_redirects_share_the_deadline(poll, agency, monkeypatch):
    monkeypatch.setattr(polling, "_ANSWER_SECONDS", 0.5)
    assert "takes too long" in poll(lambda _: time.sleep(0.2) or (302, {"Location": "/again"}, b""))
    assert len(agency.asked) <= 3


def test_neither_an_answer_nor_a_redirect_is_unpacked_past_the_limit(poll, message, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes in one message", (2**21, ""))
    bomb = {"Content-Encoding": "gzip"}, gzip.compress(bytes(2**20)) * 200
    poll((200, {}, message))
    tracemalloc.start()
    too_large = poll((200, *bomb))
    moved = poll(
        lambda request: (200, {}, message) if "v2" in request.path else (302, bomb[0] | {"Location": "/v2"}, bomb[1])
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "more than 2,097,152 bytes" in too_large
    assert moved == ""
    assert peak < 30e6


def test_retry_after_is_honoured_as_seconds_or_as_a_date_for_up_to_a_day(poll, message):
    in_an_hour = formatdate(time.time() + 3600, usegmt=True)
    for asked, seconds in (("600", 600), (in_an_hour, 3600), ("9" * 30, 86_400), ("soon", 120), ("-5", 120)):
        assert "429" in poll((429, {"Retry-After": asked}, b""))
        assert poll.wait == pytest.approx(seconds, abs=20)
    poll((200, {}, message))
    assert poll.wait == 15


def test_forecasts_are_withdrawn_while_the_poller_never_comes_back(poll, message):
    poll((200, {}, message))
    assert poll.service.snapshot.buses
    poll.waits.append(121)
    settle(poll.service)
    assert not poll.service.snapshot.buses
    assert "Withdrawn" in Monitor(poll.service).findings()[0].text


def test_positions_that_only_get_new_times_are_frozen_and_not_stored_until_one_moves(poll, town):
    """Two servers behind one address are each stuck at a message of their own."""
    recent = town.old.pings_before(town.old.at("08:30"), minutes=5)
    stuck = [pings.drop_duplicates("vehicle_id", keep="last") for pings in (recent[:-30], recent)]
    now = recent.timestamp.max()
    assert poll((200, {}, message_of(recent))) == ""
    problems = [poll((200, {}, message_of(stuck[n % 2].assign(timestamp=now + 30 * n))), 30) for n in range(1, 9)]
    assert ["frozen" in each for each in problems] == [False] * 6 + [True] * 2
    assert not poll.service.snapshot.buses
    assert stored_pings(poll.service.options.state).timestamp.max() == now + 180
    assert poll((200, {}, message_of(town.old.pings_before(town.old.at("08:35"), minutes=1)))) == ""
    assert poll.service.snapshot.buses


def test_polled_positions_are_forecast_though_the_disk_is_full(poll, town):
    message = message_of(town.old.pings_before(town.old.at("08:30"), minutes=30))
    poll.service.store._db.execute("PRAGMA max_page_count = 1")
    problems = poll((200, {}, message))
    assert "is full" in problems
    assert "feed" not in problems
    assert poll.service.snapshot.buses


def test_no_key_reaches_a_message_a_log_or_the_store(agency, town, tmp_path, capsys, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG, "torchmsvar")
    monkeypatch.setenv("TORCHMSVAR_GTFS_HEADER", "X-Key: hush")
    answers = {"/sound": zipped(town.old.tables), "/echo": b"Your key hush, in api_key=hush, is wrong.\n"}
    agency.answer = lambda request: (200, {}, answers[request.path.partition("?")[0]])
    serve = ["serve", "--state", str(tmp_path / "state"), "--port", "0"]
    for words in (
        [*serve, "--gtfs", f"{agency.url}/sound?key=hush", "--routes", "999"],
        [*serve[:2], str(tmp_path / "other"), *serve[3:], "--gtfs", f"{agency.url}/echo?key=hush"],
        [*serve, "--gtfs", "htp://me:hush@example.org/hush/gtfs.zip", "--routes", "999"],
        [*serve, "--gtfs", "example.org/gtfs.zip?key=hush", "--routes", "999"],
        [*serve, "https://example.org/hush/gtfs.zip"],
        [*serve, "--position=https://example.org/hush.pb"],
        ["fit", "--gtfs", "https://example.org/gtfs.zip?key=hush", "--out", str(tmp_path / "model")],
    ):
        assert main(words)
        assert "hush" not in capsys.readouterr().err + caplog.text, words
    assert not any(b"hush" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
