"""Scoring an agency's own predictions, whose errors are planted, beside ours."""

import numpy as np
import pandas as pd
import pytest
from google.transit import gtfs_realtime_pb2

import torchmsvar
from tests.pace.street import APART, DATES, SCHEDULED_LINK, Street, midnight
from torchmsvar.cli import main
from torchmsvar.core.faults import Faults
from torchmsvar.core.settings import DataSettings
from torchmsvar.gtfs.predictions import read_predictions
from torchmsvar.simulation.feeds import zipped

TOO_LATE = 100


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """Two routes for two days. On the second the agency predicts each quarter of an hour, always 100 s too late."""
    street, folder = Street(), tmp_path_factory.mktemp("agency")
    runs = street.drive(DATES[:2]) | street.drive(DATES[:2], route="S", seed=1)
    runs = {key: times for key, times in runs.items() if street.trips[key[1]][1] < 9 * 3600}
    street.pings(runs, every=15).to_csv(folder / "pings.csv", index=False)
    (folder / "gtfs.zip").write_bytes(zipped(street.gtfs))
    fit = f"fit {folder}/pings.csv --gtfs {folder}/gtfs.zip --all-routes --until {DATES[0]} --out {folder}/models"
    assert main(fit.split()) == 0
    rows = []
    for (date, trip), times in runs.items():
        due = midnight(date) + street.trips[trip][1]
        for now in midnight(DATES[1]) + np.arange(6 * 3600 + 200, 9 * 3600, 900):
            for stop in range(1, 10):
                came = round(times[stop * APART // 20 - 1])
                if times[0] + 60 < now < came - 20:
                    delay = came + TOO_LATE - due - SCHEDULED_LINK * stop
                    rows.append((int(now), trip, f"s{stop}", stop + 1, came + TOO_LATE, int(delay)))
    table = pd.DataFrame(rows, columns=["made_at", "trip_id", "stop_id", "stop_sequence", "predicted_arrival", "delay"])
    table.drop(columns=["stop_sequence", "delay"]).to_csv(folder / "predictions.csv", index=False)
    return folder, table


def evaluate(folder, predictions, **options):
    network = torchmsvar.Network(folder / "models")
    given = {"gtfs": folder / "gtfs.zip", "predictions": predictions, "samples": 50}
    return torchmsvar.evaluate(network, folder / "pings.csv", **given | options)


@pytest.fixture(scope="module")
def scored(city):
    return evaluate(city[0], city[0] / "predictions.csv")


def test_the_agencys_planted_error_is_measured_on_the_cases_that_we_answer(city, scored):
    table = scored.versus().set_index("horizon")
    assert table.cases["all"] == len(city[1]) == table.cases[["0-5 min", "5-10 min"]].sum()
    assert table.answered["all"] == 1
    np.testing.assert_allclose(table.agency_mae, TOO_LATE, atol=3)
    assert table.agency_eta["all"] == 0  # A bus may be at most 90 s early.
    assert table.eta["all"] > 0.9
    assert table.ratio["all"] == pytest.approx(table.mae["all"] / TOO_LATE, rel=0.03)
    assert list(scored.versus("route").route) == ["R direction 0", "S direction 0", "all"]


def test_ours_are_what_the_network_forecast_at_that_moment(city, scored):
    case = scored.predictions.iloc[-1]
    pings = pd.read_csv(city[0] / "pings.csv").query(f"timestamp <= {case.made_at.timestamp()}")
    forecasts = torchmsvar.Network(city[0] / "models").forecast(pings, case.made_at, gtfs=city[0] / "gtfs.zip")
    frame = forecasts[case.trip_id[0], "0"].to_frame().set_index(["trip_id_performed", "stop_id"])
    wait = (frame.arrival_q50[case.trip_id, case.stop_id] - case.made_at).total_seconds()
    assert wait == pytest.approx(case.model, abs=(case.q95 - case.q05) / 6)


@pytest.mark.parametrize("form", ["messages", "delays by number", "dotted"])
def test_every_form_gives_the_same_cases(city, scored, form, tmp_path):
    folder, table = city
    given = tmp_path
    if form == "dotted":
        names = {"made_at": "header.timestamp", "trip_id": "trip_update.trip.trip_id"}
        names |= {"predicted_arrival": "trip_update.stop_time_update.arrival.time"}
        given = table.drop(columns="delay").rename(columns=names)
    for now, rows in table.groupby("made_at"):
        feed = gtfs_realtime_pb2.FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": now})
        for trip, calls in rows.groupby("trip_id"):
            update = feed.entity.add(id=trip, trip_update={"trip": {"trip_id": trip}}).trip_update
            update.stop_time_update.add(stop_id="s0", schedule_relationship="SKIPPED")
            for call in calls.itertuples():
                if form == "messages":
                    update.stop_time_update.add(stop_id=call.stop_id, arrival={"time": call.predicted_arrival})
                else:
                    update.stop_time_update.add(stop_sequence=call.stop_sequence, departure={"delay": call.delay})
        (tmp_path / f"{now}.pb").write_bytes(feed.SerializeToString())
    cases = evaluate(folder, given).predictions
    # Each of these forms is a whole feed, in which a trip's last delay holds for the stop after it too.
    is_carried_on = cases.stop_id == "s10"
    assert is_carried_on.any()
    pd.testing.assert_frame_equal(cases[~is_carried_on].reset_index(drop=True), scored.predictions)


def test_what_cannot_be_scored_is_counted_and_the_wrong_file_refused(city):
    folder, table = city
    faulty = pd.concat([table, table[:3].assign(trip_id="ghost"), table[:2].assign(stop_id=None, stop_sequence=None)])
    with pytest.warns(torchmsvar.DataWarning, match=r"(?s)no moment, trip, stop or time: 2.*do not show: 3"):
        evaluate(folder, faulty, every_minutes=120)
    with pytest.raises(torchmsvar.InputError, match=r"pings\.csv has no column 'stop_id'"):
        evaluate(folder, folder / "pings.csv")
    with pytest.raises(torchmsvar.InputError, match="No prediction in The table is of an arrival"):
        evaluate(folder, table.assign(made_at=table.made_at + 7 * 86_400))


def test_the_commands_give_a_line_per_route(city, capsys):
    folder = city[0]
    given = (
        f"{folder}/models {folder}/pings.csv --gtfs {folder}/gtfs.zip --predictions {folder}/predictions.csv".split()
    )
    assert main(["evaluate", *given, "--samples", "20"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("S direction 0") == 2
    assert "agency_mae" in printed
    assert "lookup" in printed
    assert main(["report", *given, "--out", str(folder / "report.html")]) == 0
    page = (folder / "report.html").read_text()
    assert page.count("<td>S direction 0</td>") == 2
    assert "Beside the predictions that the agency published" in page


def test_predictions_are_read_as_the_standard_says(tmp_path):
    """A delay holds past a skipped stop until one with no data. A cancelled trip has none, and a copy has its own."""
    now = int(midnight(DATES[0])) + 6 * 3600
    feed = gtfs_realtime_pb2.FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": now})
    delayed = {"stop_sequence": 2, "arrival": {"delay": 30}}
    others = [
        {"stop_sequence": number, "schedule_relationship": kind} for number, kind in ((4, "SKIPPED"), (6, "NO_DATA"))
    ]
    timed = {"stop_id": "s10", "arrival": {"time": now + 999}}
    for trip, relationship, calls in (
        ("R21600", "SCHEDULED", [delayed, *others]),
        ("R22200", "CANCELED", [timed]),
        ("R22800", "DUPLICATED", [timed]),
    ):
        update = {"trip": {"trip_id": trip, "schedule_relationship": relationship}, "stop_time_update": calls}
        feed.entity.add(id=trip, trip_update=update | {"trip_properties": {"trip_id": "copy"}})
    (tmp_path / "feed.pb").write_bytes(feed.SerializeToString())
    timetable = torchmsvar.read_gtfs(Street().gtfs)
    table = read_predictions(tmp_path, timetable, timetable.zone, DataSettings(), Faults())
    waits = (table.set_index(["trip_id", "stop_id"]).predicted - now).to_dict()
    assert waits == {("R21600", "s1"): 110, ("R21600", "s2"): 190, ("R21600", "s4"): 350, ("copy", "s10"): 999}


def test_records_with_no_run_on_the_models_stops_are_refused_beside_predictions_too(city, model, day):
    with pytest.raises(torchmsvar.InputError, match="no run to score"):
        torchmsvar.evaluate(model, day.assign(stop_id="x" + day.stop_id), predictions=city[1])
