"""Forecasts from a timetable alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchmsvar
from tests.pace.street import DATES, SCHEDULED_LINK, Street, moment
from torchmsvar.cli import main
from torchmsvar.core.faults import Faults
from torchmsvar.models.reading import read_history
from torchmsvar.simulation.feeds import degrees, zipped

NOON = f"R{12 * 3600}"


@pytest.fixture(scope="module")
def first_day(street):
    return torchmsvar.fit(None, gtfs=street.gtfs, route="R")


@pytest.fixture
def folder(street, tmp_path):
    (tmp_path / "gtfs.zip").write_bytes(zipped(street.gtfs))
    assert main(f"fit --gtfs {tmp_path}/gtfs.zip --all-routes --out {tmp_path}/models".split()) == 0
    return tmp_path


def test_the_command_needs_no_records_and_invents_no_loads(street, capsys, folder):
    assert "Times are by the timetable on 2: R direction 0; S direction 0." in capsys.readouterr().out
    pings = street.seen_at(NOON, [(0, 0), (80, 400)]).assign(occupancy_percentage=40)
    forecasts = torchmsvar.Network(folder / "models").forecast(pings, moment(DATES[-1], 43_280), gtfs=street.gtfs)
    assert list(forecasts) == [("R", "0"), ("S", "0")]
    assert forecasts["R", "0"].to_frame().filter(like="load_").isna().all(axis=None)
    calls = [
        call for each in forecasts["R", "0"].to_gtfs_realtime(80).entity for call in each.trip_update.stop_time_update
    ]
    assert not any(call.HasField("departure_occupancy_status") for call in calls)


def test_records_replace_those_models_once(street, folder, capsys):
    """Route S has no runs, but its pace learns from those of R."""
    street.pings(street.drive(DATES[:1]), every=400).to_csv(folder / "pings.csv", index=False)
    command = f"fit {folder}/pings.csv --gtfs {folder}/gtfs.zip --all-routes --out {folder}/models --draws 4 --states 1"
    for expected in ("2 fitted", "2 skipped"):
        assert main(command.split()) == 0
        assert expected in capsys.readouterr().out
    assert torchmsvar.Network(folder / "models")["R", "0"].days == (DATES[0],)


def test_the_digest_of_records_follows_their_runs_but_not_the_order_that_a_process_finds_them_in(street):
    pings = street.pings(street.drive(DATES[:1]), every=400)
    records = read_history(pings, torchmsvar.Config.load(), torchmsvar.read_gtfs(street.gtfs), Faults())
    assert replace(records, matched=records.matched[::-1]).digest() == records.digest()
    assert replace(records, matched=records.matched[1:]).digest() != records.digest()


def test_an_early_bus_loses_much_of_its_lead_and_a_late_one_keeps_most_of_its_delay(street, first_day):
    left = {}
    for delay in (-240, 0, 240):
        waits = street.waits(first_day, street.seen_at(NOON, [(delay, 0), (delay + 80, 400)]), NOON)
        left[delay] = delay + waits["s10"] - 9 * SCHEDULED_LINK
    assert abs(left[0]) < 20
    assert -160 < left[-240] < -80
    assert 180 < left[240] < 240


def test_the_days_buses_teach_it_for_those_behind_them(street, first_day):
    runs = street.drive(DATES[-1:], factor=lambda clock, metres: np.where((metres >= 2000) & (metres < 2400), 3, 4 / 3))
    ahead = street.pings({key: times for key, times in runs.items() if int(key[1][1:]) < 12 * 3600 - 900}, every=30)
    own = street.seen_at(NOON, [(0, 0), (80, 400)])
    alone, informed = (street.waits(first_day, pings, NOON).diff() for pings in (own, pd.concat([ahead, own])))
    assert alone["s6"] == pytest.approx(SCHEDULED_LINK, abs=10)
    assert informed["s6"] == pytest.approx(180, abs=30)
    assert informed["s8"] == pytest.approx(SCHEDULED_LINK, abs=20)


def test_a_route_that_is_new_in_the_timetable_is_forecast_all_the_same(street, tmp_path):
    torchmsvar.fit(None, gtfs=Street("R").gtfs).save(tmp_path / "R.safetensors")
    trip = f"S{12 * 3600}"
    network = torchmsvar.Network(tmp_path)
    forecasts = network.forecast(street.seen_at(trip, [(0, 0), (80, 400)]), moment(DATES[-1], 43_580), gtfs=street.gtfs)
    assert trip in set(forecasts["S", "0"].to_frame().trip_id_performed)
    assert network.left_out == []


def test_a_blank_timetable_is_run_at_a_plain_speed(street):
    calls = street.gtfs["stop_times"].copy()
    calls.loc[calls.stop_sequence > 1, ["arrival_time", "departure_time"]] = ""
    blank = Street()
    blank.gtfs = street.gtfs | {"stop_times": calls}
    model = torchmsvar.fit(None, gtfs=blank.gtfs, route="R")
    waits = blank.waits(model, blank.seen_at(NOON, [(0, 0), (68, 400)]), NOON)
    assert waits["s9"] - waits["s2"] == pytest.approx(7 * (15 + 400 / 7.5), rel=0.05)


def test_what_needs_a_posterior_says_so(street, first_day):
    for call in (lambda: first_day.posterior, lambda: torchmsvar.impute(first_day, pd.DataFrame())):
        with pytest.raises(torchmsvar.InputError, match="has only a pace"):
            call()
    with pytest.raises(torchmsvar.InputError, match="several routes"):
        torchmsvar.fit(None, gtfs=street.gtfs)
    with pytest.raises(torchmsvar.InputError, match="has no route Z"):
        torchmsvar.fit(None, gtfs=street.gtfs, route="Z")
    with pytest.raises(torchmsvar.InputError, match="No records were given"):
        torchmsvar.fit(None)


def test_a_state_dict_carries_it(street, first_day):
    learnt = torchmsvar.fit(street.pings(street.drive(DATES[:1]), every=500), gtfs=street.gtfs, route="R")
    other = torchmsvar.fit(None, gtfs=street.gtfs, route="R")
    other.load_state_dict(learnt.state_dict())
    torch.testing.assert_close(other.state_dict(), learnt.state_dict())
    assert other.summary() == learnt.summary() != first_day.summary()


def test_a_jam_that_two_buses_have_met_counts_in_full_and_one_buss_trouble_does_not(street, first_day):
    own = street.seen_at(NOON, [(0, 0), (80, 400)])
    links = {}
    for count in (1, 3):
        runs = street.drive(DATES[-1:], factor=lambda *_: 4 / 3)
        runs = {key: times for key, times in runs.items() if int(key[1][1:]) < 12 * 3600 - 900}
        for times in list(runs.values())[-count:]:
            times[110:] += 500
        links[count] = street.waits(
            first_day, pd.concat([street.pings(runs, every=30).query(f"timestamp <= {own.timestamp.max()}"), own]), NOON
        ).diff()["s6"]
    assert links[1] < 200
    assert links[3] == pytest.approx(580, rel=0.25)


@pytest.mark.parametrize("coefficient", [-3.0, 3.0])
def test_the_stops_behind_a_bus_cannot_make_its_times_overflow(street, coefficient):
    model = torchmsvar.fit(None, gtfs=street.gtfs, route="R")
    model._pace.of_spread[3] = coefficient
    waits = street.waits(model, street.seen_at(NOON, [(0, 0), (320, 1600), (640, 3300)]), NOON)
    assert waits.notna().tolist() == [True, True]


def test_a_bus_first_heard_where_its_path_doubles_back_has_left_its_origin():
    hooked, trip = Street("R"), f"R{12 * 3600}"
    hooked.gtfs["stops"].loc[0, ["stop_lat", "stop_lon"]] = np.ravel(degrees(np.array([500]), np.array([150])))
    waits = hooked.waits(torchmsvar.fit(None, gtfs=hooked.gtfs), hooked.seen_at(trip, [(70, 520)]), trip)
    assert waits.index[0] == "s2"
