import json
from contextlib import closing
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis_jsonschema import from_schema
from prometheus_client.parser import text_string_to_metric_families

import torchmsvar
from tests.service.support import TOKEN, client_of, feed_of, rows_of, settle, stored_visits, trips_in
from tests.support import AT
from torchmsvar.service import live, options, writes
from torchmsvar.service.core import Service
from torchmsvar.service.options import Options


def test_served_forecasts_are_the_models_own(client, service, models, day):
    rows = rows_of(day)
    assert client.post("/visits", json=rows + rows_of(day, "B")).json() == {"taken": 2 * len(rows), "refused": []}
    settle(service)
    detail = client.get("/route", params={"route_id": "A"}).json()
    both = pd.DataFrame(rows + rows_of(day, "B"))
    forecast = next(iter(torchmsvar.Network(models).forecast(both, detail["at"], samples=500, seed=0).values()))
    frame = forecast.to_frame()
    ahead = [visit for bus in detail["forecasts"] for visit in bus["ahead"]]
    assert len(ahead) == len(frame) > 5
    for name in ("arrival_shown", "arrival_q05", "arrival_q95"):
        served = pd.to_datetime([visit[name] for visit in ahead])
        assert abs(served - pd.DatetimeIndex(frame[name])).max() <= pd.Timedelta(seconds=1)
    feed = feed_of(client)
    assert trips_in(feed) == {(route, trip) for route in "AB" for trip in frame.trip_id_performed}
    assert len({entity.id for entity in feed.entity}) == len(feed.entity)
    published = [u.arrival.time for e in feed.entity[: len(forecast)] for u in e.trip_update.stop_time_update]
    assert published == pytest.approx([time.timestamp() for time in frame.arrival_shown], abs=1)
    board = client.get("/stop", params={"stop_id": "S08"}).json()
    assert board["name"] == "<b>S08"
    assert len(board["coming"]) == 2 * len(forecast)


@pytest.mark.parametrize(("asked", "many_routes", "drawn"), [(None, 2, 500), (None, 1, 200), (30, 1, 30)])
def test_a_large_network_draws_fewer_samples_unless_told(models, day, tmp_path, monkeypatch, asked, many_routes, drawn):
    counts, real = set(), live.sample_requests
    monkeypatch.setattr(
        live, "sample_requests", lambda own, samples, seed: counts.add(samples) or real(own, samples, seed)
    )
    monkeypatch.setattr(options, "_MANY_ROUTES", many_routes)
    with closing(Service(Options(models, tmp_path / "state", "records", samples=asked))) as service:
        client_of(service).post("/visits", json=rows_of(day))
        settle(service)
    assert counts == {drawn}


def test_bad_rows_are_named_and_cost_the_others_nothing(client, day):
    rows = rows_of(day)[:40]
    rows[3]["actual_arrival_time"], rows[17]["route_id"] = "soon", None
    receipt = client.post("/visits", json=rows).json()
    assert receipt["taken"] == 38
    assert [each["row"] for each in receipt["refused"]] == [3, 17]
    assert "soon" in receipt["refused"][0]["reason"]
    assert "route_id" in receipt["refused"][1]["reason"]


def test_repeats_change_nothing_and_corrections_count(client, service, day):
    rows = rows_of(day)
    client.post("/visits", json=rows[::-1])
    settle(service)
    before = client.get("/route?route_id=A").json()
    client.post("/visits", json=rows)
    settle(service)
    assert client.get("/route?route_id=A").json() == before
    trip = before["forecasts"][0]["trip_id"]
    row = next(row for row in rows if row["trip_id_performed"] == trip)
    client.post("/visits", json=[row | {"departure_load": 41}])
    settle(service)
    assert client.get("/route?route_id=A").json()["forecasts"][0]["passed"][0]["load"] == 41


def test_a_trip_can_be_planned_and_cancelled(client, service, day):
    plan = {"route_id": "A", "trip_id_performed": "extra", "schedule_trip_start": "2025-03-07T17:40:00Z"}
    client.post("/visits", json=rows_of(day))
    for relation, expected in (("Added", True), ("Canceled", False)):
        assert client.post("/trips", json=[plan | {"schedule_relationship": relation}]).json()["taken"] == 1
        settle(service)
        running = [bus["trip_id"] for bus in client.get("/route?route_id=A").json()["forecasts"]]
        assert ("extra" in running) == expected


def test_one_wrong_clock_does_not_move_the_present(client, service, day):
    rows = rows_of(day)
    wrong = {"trip_id_performed": "x", "vehicle_id": "x", "actual_arrival_time": "2025-03-07T22:00:00"}
    client.post("/visits", json=[*rows, rows[0] | wrong])
    settle(service)
    assert AT.timestamp() - 300 < feed_of(client).header.timestamp <= AT.timestamp() + 5


def test_the_feed_can_be_cached(client, service, day):
    client.post("/visits", json=rows_of(day))
    settle(service)
    since = {"If-Modified-Since": client.get("/trip-updates.pb").headers["Last-Modified"]}
    settle(service)
    assert client.get("/trip-updates.pb", headers=since).status_code == 304
    client.post("/visits", json=rows_of(day, "B"))
    settle(service)
    assert client.get("/trip-updates.pb", headers=since).status_code == 200


@pytest.mark.parametrize(
    ("accepted", "encoding"),
    [("gzip, br", "gzip"), ("br, gzip; q=0.5", "gzip"), ("identity", None), ("gzip;q=0", None)],
)
def test_the_feed_is_sent_in_gzip_to_those_who_ask(client, service, day, accepted, encoding):
    client.post("/visits", json=rows_of(day))
    settle(service)
    client.headers["Accept-Encoding"] = accepted
    whole, head = client.get("/trip-updates.pb"), client.head("/trip-updates.pb")
    assert whole.content == service.snapshot.feed.content
    assert whole.headers.get("Content-Encoding") == client.get("/route?route_id=A").headers.get("Content-Encoding")
    assert whole.headers.get("Content-Encoding") == encoding
    assert (head.content, head.headers) == (b"", whole.headers)


def test_the_feeds_tag_changes_with_it_and_outranks_its_date(client, service, day):
    client.post("/visits", json=rows_of(day))
    settle(service)
    tag = client.get("/trip-updates.pb").headers["ETag"]
    asked = {"If-None-Match": f'"other", {tag}', "If-Modified-Since": "Fri, 01 Jan 2100 00:00:00 GMT"}
    assert client.get("/trip-updates.pb", headers=asked).status_code == 304
    client.post("/visits", json=rows_of(day, "B"))
    settle(service)
    assert client.get("/trip-updates.pb", headers=asked).status_code == 200


@pytest.mark.parametrize(
    ("cors", "allowed"),
    [((), None), (("*",), "*"), (("https://a.example",), "https://a.example"), (("https://b.example",), None)],
)
def test_other_sites_may_read_only_if_that_is_asked_for_and_never_write(service, cors, allowed):
    service.options = replace(service.options, cors=cors)
    client, origin = client_of(service), {"Origin": "https://a.example"}
    assert client.get("/trip-updates.pb", headers=origin).headers.get("Access-Control-Allow-Origin") == allowed
    assert client.options("/visits", headers=origin | {"Access-Control-Request-Method": "POST"}).status_code >= 400


def test_metrics_score_the_published_times(client, service, day):
    for minutes in range(0, 30, 3):
        client.post("/visits", json=rows_of(day, until=AT + pd.Timedelta(minutes=minutes))[-60:])
        settle(service)
    families = {each.name: each.samples for each in text_string_to_metric_families(client.get("/metrics").text)}
    scored = sum(sample.value for sample in families["torchmsvar_countdowns"])
    assert scored > 20
    assert 0.7 * scored < sum(sample.value for sample in families["torchmsvar_countdowns_accurate"]) <= scored
    (today,) = client.get("/accuracy").json()["days"]
    assert sum(each["times"] for each in today["horizons"][:4]) == scored
    assert 0 < today["horizons"][0]["error_seconds"] < today["horizons"][3]["error_seconds"]
    service.close()
    with closing(Service(service.options)) as restarted:
        assert client_of(restarted).get("/accuracy").json()["days"][0]["horizons"][0]["times"] > 0


@pytest.mark.parametrize(
    ("token", "sent", "status"), [(TOKEN, None, 401), (TOKEN, b"Bearer \xe9", 401), ("", b"Bearer ", 403)]
)
def test_writes_need_the_token(service, day, token, sent, status):
    with client_of(service, token) as client:
        del client.headers["Authorization"]
        answer = client.post("/visits", json=rows_of(day)[:2], headers={"Authorization": sent} if sent else {})
    assert answer.status_code == status
    assert "TORCHMSVAR_TOKEN" in answer.text
    assert stored_visits(service.options.state) == []


def test_a_bodys_shape_is_judged_before_it_is_parsed_and_not_by_what_its_texts_hold(client, day, monkeypatch):
    row = rows_of(day)[0]
    widest = row | {f"n{n}": '\\",[{' * 60 + "\\" for n in range(200 - len(row))}
    assert client.post("/visits", json=[widest, widest]).json()["taken"] == 2
    monkeypatch.setattr(writes, "_ROWS", None)
    for body, status in (
        ([widest | {"one more": 1}], 413),
        ([{"a": []}], 422),
        ([{"a": 1, "b": {}}], 422),
        ([1, 2, 3], 422),
    ):
        assert client.post("/visits", json=body).status_code == status


def test_limits_are_refused(client, day):
    assert client.post("/visits", content=b" " * (writes.MOST_BYTES + 1)).status_code == 413
    assert client.post("/visits", json=[{}] * (writes.MOST_ROWS + 1)).status_code == 413
    row = rows_of(day)[0]
    receipt = client.post("/visits", json=[row | {"trip_id_performed": f"t{n}"} for n in range(2010)]).json()
    assert (receipt["taken"], len(receipt["refused"])) == (2000, 10)


@pytest.mark.slow
def test_no_request_from_the_description_gives_a_server_error(client, service, day):
    paths, sound = client.get("/openapi.json").json()["paths"], rows_of(day)
    bodies = from_schema(paths["/visits"]["post"]["requestBody"]["content"]["application/json"]["schema"])
    cells = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.datetimes().map(str)
    spoilt = st.dictionaries(st.sampled_from(sorted(sound[0])), cells, max_size=2).map(lambda row: [sound[-1] | row])
    client.post("/visits", json=sound)

    @settings(max_examples=25)
    @given(st.lists(spoilt, max_size=3).map(lambda each: [row for rows in each for row in rows]) | bodies, st.text())
    def send(body, text):
        for path, methods in paths.items():
            for method, about in methods.items():
                query = {each["name"]: text for each in about.get("parameters", ())}
                assert client.request(method, path, params=query, content=json.dumps(body)).status_code < 500
        settle(service)
        assert client.get("/healthz").json()["problems"] == []

    send()
