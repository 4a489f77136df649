"""Counts beside positions: each kind is joined to the tracked runs, and door counts are balanced."""

import numpy as np
import pandas as pd
import pytest

import torchmsvar
from torchmsvar import cli
from torchmsvar.simulation.feeds import zipped

RUN, VISIT = ["service_date", "trip_id_performed"], ["service_date", "trip_id_performed", "stop_id"]
SMALL = {"states": 1, "chains": 1, "warmup": 3, "draws": 5}
DAY, AT = "2025-03-03", "2025-03-03 08:31"


@pytest.fixture(scope="module")
def city(feeds):
    """One morning's pings with no loads, and the true visits of two of its buses."""
    visits = feeds.visits[(feeds.visits.service_date == DAY) & (feeds.visits.trip_id_performed <= "T030")]
    is_kept = feeds.pings.trip_id_scheduled.isin(visits.trip_id_performed)
    pings = feeds.pings[is_kept & (feeds.pings.event_timestamp.dt.day == 3)].drop(columns="occupancy_percentage")
    return pings, visits[visits.vehicle_id.isin(["V01", "V02"])], torchmsvar.read_gtfs(feeds.gtfs)


def as_events(counts, *columns):
    kinds = {"Passenger alighted": counts.alighting_1, "Passenger boarded": counts.boarding_1, "Door opened": 1}
    events = pd.concat(
        counts[["service_date", *columns]].assign(
            event_timestamp=counts.actual_arrival_time + pd.Timedelta("2s"), event_type=kind, event_count=count
        )
        for kind, count in kinds.items()
    )
    return events[events.event_count > 0].assign(passenger_event_id=lambda table: range(len(table)))


def as_rides(counts):
    rides = []
    for _, run in counts.groupby(RUN):
        on, off = (run.loc[run.index.repeat(run[door])] for door in ("boarding_1", "alighting_1"))
        columns = {"boarding_stop_id": on.stop_id, "boarding_time": on.actual_arrival_time, "vehicle_id": on.vehicle_id}
        columns |= {"alighting_stop_id": off.stop_id, "alighting_time": off.actual_arrival_time}
        rides.append(pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}))
    return pd.concat(rides)


def as_gtfs_ride(counts):
    names = {"trip_id_performed": "trip_id", "boarding_1": "boardings", "alighting_1": "alightings"}
    table = counts[["stop_id", *names]].rename(columns=names)
    return table.assign(service_date=DAY.replace("-", ""), stop_sequence=10 * counts.trip_stop_sequence)


TIMED = ["stop_id", "vehicle_id", "actual_arrival_time"]
FORMS = {
    "stop visits": lambda counts: counts,
    "another vehicle numbering": lambda counts: counts.assign(vehicle_id="APC " + counts.vehicle_id),
    "no trip id": lambda counts: counts[[*TIMED, "departure_load"]],
    "doors, and no trip id": lambda counts: counts[[*TIMED, "boarding_1", "alighting_1"]],
    "sent twice": lambda counts: pd.concat([counts[[*TIMED, "boarding_1", "alighting_1"]]] * 2),
    "events": lambda counts: as_events(counts, "trip_id_performed", "stop_id"),
    "events with no trip or stop": lambda counts: as_events(counts, "vehicle_id"),
    "events in two files": lambda counts: pd.concat([as_events(counts, "vehicle_id", "stop_id")] * 2),
    "rides": as_rides,
    "GTFS-ride with no times": as_gtfs_ride,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_run_is_read_once_and_the_counted_ones_have_their_loads(city, form):
    pings, counts, gtfs = city
    visits = torchmsvar.read_visits([FORMS[form](counts), pings], gtfs=gtfs)
    assert visits.groupby(RUN).ngroups == 30
    assert not visits.duplicated(VISIT).any()
    assert visits.actual_arrival_time.notna().all()
    read = visits.set_index(VISIT).departure_load.dropna().drop("S08", level="stop_id", errors="ignore")
    assert read.to_dict() == counts[counts.stop_id != "S08"].set_index(VISIT).departure_load.to_dict()


def test_a_run_under_the_counters_own_trip_id_is_joined_by_vehicle_and_time_and_gains_the_stops_between(city):
    pings, counts, gtfs = city
    own = counts.assign(trip_id_performed="apc" + counts.trip_id_performed).drop(
        columns="trip_id_scheduled", errors="ignore"
    )
    visits = torchmsvar.read_visits([pings, own[own.stop_id != "S04"].drop(columns="trip_stop_sequence")], gtfs=gtfs)
    assert (visits.groupby(RUN).ngroups, len(visits)) == (30, 240)
    loads = visits[visits.trip_id_performed.str.startswith("apc")].pivot(
        index=RUN, columns="stop_id", values="departure_load"
    )
    assert len(loads) == counts.groupby(RUN).ngroups
    assert loads.S04.tolist() == loads.S03.tolist()


def test_what_fits_no_run_is_counted(city):
    pings, counts, gtfs = city
    events = as_events(counts, "vehicle_id", "stop_id").query("event_type != 'Door opened'")
    untracked = pings[pings.vehicle_id != "V01"]
    faults = torchmsvar.inspect([untracked, events], gtfs=gtfs).faults.set_index("kind")["count"]
    assert faults["counts, passenger events or rides that fit no run"] == (events.vehicle_id == "V01").sum()
    found = torchmsvar.inspect([untracked, counts], gtfs=gtfs)
    lost = counts.query("vehicle_id == 'V01'").groupby(RUN).ngroups
    assert found.faults.set_index("kind")["count"]["counted runs that no tracked run fits"] == lost
    assert found.routes.runs.tolist() == [30]


def test_a_route_with_only_a_pace_has_loads_and_evaluate_does_not_show_it_the_days_counts(city):
    pings, counts, gtfs = city
    early = pings[pings.trip_id_scheduled <= "T018"]
    model = torchmsvar.fit([early, counts[counts.trip_id_performed <= "T018"]], gtfs=gtfs, **SMALL)
    assert not model.posteriors
    assert model.forecast(pings, AT, gtfs=gtfs).to_frame().query("stop_id != 'S08'").load_q50.between(0, 60).all()
    with pytest.warns(torchmsvar.DataWarning, match="overlap"):
        late, live = (
            torchmsvar.evaluate(model, [pings, counts], gtfs=gtfs, samples=20, counts=each) for each in (None, "live")
        )
    assert not late.crowding().reported.any()
    assert set(live.crowding().query("reported").forecaster) == {"model", "history", "last_report"}


def test_events_after_the_moment_do_not_reach_a_forecast(model, day):
    at = pd.Timestamp("2025-03-07 17:31")
    bare, events = day[[*RUN, *TIMED]], as_events(day, "vehicle_id", "stop_id")
    whole, so_far = (
        model.forecast([bare, each], at).to_frame() for each in (events, events[events.event_timestamp <= at])
    )
    pd.testing.assert_frame_equal(whole, so_far)
    pd.testing.assert_series_equal(
        whole.load_q50, model.forecast(day[[*RUN, *TIMED, "departure_load"]], at).to_frame().load_q50, atol=1.5
    )


def doors(runs, on, off, stops="ABCD"):
    """One bus's runs, ten minutes apart."""
    start = pd.Timestamp("2025-03-03 08:00")
    rows = [
        (f"t{run:02}", stop, "V1", start + pd.Timedelta(minutes=10 * run + place), on[place], off[place])
        for run in range(runs)
        for place, stop in enumerate(stops)
    ]
    return pd.DataFrame(rows, columns=["trip_id_performed", *TIMED, "boarding_1", "alighting_1"])


def test_a_finished_runs_boardings_and_alightings_are_scaled_to_meet():
    """Of 40 on and 36 off, each count moves by 4 in 76."""
    on, off = np.array([20, 15, 5, 0]), np.array([0, 6, 12, 18])
    expected = np.cumsum(on * (1 - 4 / 76) - off * (1 + 4 / 76))
    assert torchmsvar.read_visits(doors(1, on, off)).departure_load.tolist() == pytest.approx(expected, abs=1e-5)


def test_a_run_whose_records_end_with_many_on_board_is_not_balanced():
    assert torchmsvar.read_visits(doors(1, [20, 15, 5, 0], [0, 6, 4, 5])).departure_load.tolist() == [20, 29, 30, 25]


def test_riders_who_stay_on_round_a_loop_are_carried_and_those_who_were_missed_are_not():
    through = doors(8, [0, 20, 10, 0], [0, 10, 20, 0], "ABCA")
    through.loc[1, "alighting_1"], through.loc[30, "boarding_1"] = 0, 0
    assert torchmsvar.read_visits(through).departure_load[4:8].tolist() == [10, 20, 10, 10]
    missed = doors(8, [0, 20, 10, 0], [0, 10, 18, 0], "ABCA")
    assert torchmsvar.read_visits(missed).departure_load[3::4].tolist() == pytest.approx([0] * 8, abs=1e-4)


def test_faulty_counters_are_named_by_vehicle(visits):
    stuck, missing, high = (visits.vehicle_id == each for each in ("V01", "V02", "V03"))
    visits.loc[stuck, "departure_load"] = 7
    visits.loc[missing, "alighting_1"] = np.random.default_rng(0).binomial(visits.alighting_1[missing], 0.92)
    visits.loc[high, "departure_load"] += 40
    stays_on = (visits.vehicle_id == "V04") & (visits.groupby(RUN).ngroup() % 2 == 0) & (visits.trip_stop_sequence > 4)
    visits.loc[stays_on, "alighting_1"] = 0
    found = torchmsvar.inspect(visits)
    problems = found.counters.set_index("vehicle_id").problem
    assert problems[problems != ""].to_dict() == {"V01": "sticks", "V02": "misses alightings", "V03": "reads high"}
    faults = found.faults.set_index("kind")
    assert "V02 misses alightings" in faults.example["vehicles whose counters drift or stick"]
    assert faults["count"]["runs whose counter sticks at one number"] == visits[stuck].groupby(RUN).ngroups


def test_the_visits_command_writes_the_joined_counts_and_may_replace_its_file(city, feeds, tmp_path):
    pings, counts, _ = city
    pings.to_csv(tmp_path / "pings.csv", index=False)
    FORMS["no trip id"](counts).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "gtfs.zip").write_bytes(zipped(feeds.gtfs))
    command = f"visits {tmp_path}/pings.csv {tmp_path}/counts.csv --gtfs {tmp_path}/gtfs.zip --out {tmp_path}/out.csv"
    assert [cli.main(command.split()) for _ in range(2)] == [0, 0]
    written = pd.read_csv(tmp_path / "out.csv")
    assert written.trip_id_performed.nunique() == 30
    assert written.departure_load.sum() == counts.departure_load.sum()


def test_a_route_whose_counters_all_give_one_placeholder_has_times_and_no_loads(city):
    pings, counts, gtfs = city
    model = torchmsvar.fit([pings, counts[TIMED].assign(departure_load=255)], gtfs=gtfs, **SMALL)
    frame = model.forecast(pings, AT, gtfs=gtfs).to_frame()
    assert frame.arrival_q50.notna().all()
    assert "no loads" in model.summary()
