"""Forecasts from the simulated town's feeds, under the timetable of the fit and under the next."""

import numpy as np
import pandas as pd
import pytest

import torchmsvar
from tests.support import fault_counts
from tests.validator import CALL, TRIP
from torchmsvar.core.faults import Kind
from torchmsvar.simulation.town import MISHAPS

TIME, LEFT, NAME = "actual_arrival_time", "actual_departure_time", "trip_id_performed"
EAST, WEST, RING, SHUTTLE = ("1-spring", "0"), ("1-spring", "1"), ("L-spring", "0"), ("F-spring", "0")


@pytest.fixture(params=["old", "new"])
def day(request, town):
    return getattr(town, request.param)


def seconds(count):
    return pd.Timedelta(seconds=count)


def forecast(town, day, key, at, rows=None, tables=None, **options):
    rows = day.pings_before(at) if rows is None else rows
    return town.network[key].forecast(rows, at, gtfs=tables or day.gtfs, **{"samples": 200} | options)


def updates(result):
    return {entity.trip_update.trip.trip_id: entity.trip_update for entity in result.to_gtfs_realtime().entity}


def rows_of(result, trip):
    frame = result.to_frame()
    return frame[frame[NAME] == trip].set_index("stop_id")


def beside_the_truth(town, day, rows, clocks):
    """Each true arrival in the next ten minutes of a bus that is under way, with what the feed says of it."""
    visits = day.visits[~day.visits[NAME].isin([day.trip(MISHAPS[each]) for each in ("breakdown", "late")])]
    left = visits.groupby(NAME)[LEFT].transform("min")
    start = "-" + visits[NAME].str[-5:-1].where(visits[NAME].str.startswith("shuttle"))
    visits = visits.assign(run=(visits.trip_id_scheduled + start.fillna("")).fillna(visits[NAME]))
    found = []
    for at in map(day.at, clocks):
        said = [
            (
                trip.trip_id + f"-{trip.start_time[:5].replace(':', '')}" * trip.trip_id.startswith("F"),
                call.stop_id,
                call.arrival,
            )
            for each in town.network.forecast(rows(at), at, gtfs=day.gtfs, samples=200).values()
            for entity in each.to_gtfs_realtime().entity
            for trip in [entity.trip_update.trip]
            for call in entity.trip_update.stop_time_update
            if call.arrival.time >= at.timestamp()
        ]
        said = pd.DataFrame(
            [(*key, each.time, each.uncertainty) for *key, each in said], columns=["run", "stop_id", "time", "width"]
        )
        coming = visits[(left < at - seconds(90)) & visits[TIME].between(at + seconds(15), at + seconds(600))]
        found.append(coming.merge(said.drop_duplicates(["run", "stop_id"], keep="last"), "left"))
    found = pd.concat(found)
    return found.assign(error=found.time - found[TIME].map(pd.Timestamp.timestamp))


@pytest.mark.parametrize("source", ["pings", "visits"])
def test_every_bus_is_forecast_well_at_every_stop_of_its_own(town, day, source):
    clocks = ["07:11", "07:47", "08:24", "08:33", "08:55", "09:19", "09:43", "10:34", "11:41", "12:38"]
    starts = day.visits[NAME].str.extract(r"shuttle0-(\d\d)(\d\d)")
    visits = day.visits.assign(schedule_trip_start=pd.to_datetime(day.date + " " + starts[0] + ":" + starts[1]))
    found = beside_the_truth(town, day, day.pings_before if source == "pings" else lambda _: visits, clocks)
    assert found[found.time.isna()][[NAME, "stop_id"]].to_numpy().tolist() == []
    kinds = found.groupby(found[NAME].str.extract(r"([a-z]+)")[0].to_numpy()).error
    assert set(kinds.groups) == {"full", "short", "express", "branch", "bay", "hill", "ring", "shuttle", "relief"}
    assert kinds.mean().abs().max() < 60  # Some kinds have one or two runs here, each with a pace of its own.
    assert abs(found.error.mean()) < 15
    assert found.error.abs().mean() < 25
    assert 0.8 < (found.error.abs() <= found.width / 2).mean() < 0.98


@pytest.mark.parametrize("name", ["short0-0906", "express0-0918", "branch0-0930", "bay0-0942", "branch1-0930"])
def test_a_trip_is_forecast_at_all_of_its_own_stops_and_no_others(town, day, name):
    run, key = day.run(name), WEST if "1-" in name else EAST
    for at, passed in ((run[TIME].iloc[0] - seconds(300), 0), (run[LEFT].iloc[1] + seconds(28), 2)):
        rows = rows_of(forecast(town, day, key, at), day.trip(name))
        assert rows.index.tolist() == run.index[passed:].tolist()
        assert rows.stop_position.is_monotonic_increasing


def test_links_that_the_model_lacks_take_the_timetables_time_with_a_spread(town):
    day, name = town.old, "branch0-0930"
    rows = rows_of(forecast(town, day, EAST, day.run(name)[LEFT].iloc[1], samples=4000), day.trip(name))
    calls = day.tables["stop_times"].query("trip_id == 'branch0-0930a'").set_index("stop_id")
    scheduled = pd.to_timedelta(calls.arrival_time).diff().dt.total_seconds()
    own = rows.loc[["quarry-0", "farm-0", "college-0"]]
    # The errors are skewed, so it is the median arrivals that keep to the timetable.
    between = rows.arrival_q50.diff().dt.total_seconds()
    np.testing.assert_allclose(between[own.index], scheduled[own.index], rtol=0.05)
    assert (own.link_seconds_q95 / own.link_seconds_q05).between(2, 6).all()
    assert own.load_q50.notna().tolist() == [True, True, False]  # The last is the trip's end.


def test_an_express_is_quicker_than_the_links_that_it_runs_through(town):
    day = town.old
    result = forecast(town, day, EAST, day.at("11:05"), samples=2000)
    times = result.travel_time("forge-0", "station-0").set_index(NAME).seconds_q50
    assert times["full0-1112a"] - times["express0-1118a"] == pytest.approx(3 * 14, abs=15)


def test_what_a_new_timetable_changed_is_reported(town):
    at = town.new.at("08:10")
    results = town.network.forecast(town.new.pings_before(at), at, gtfs=town.new.gtfs, samples=5)
    assert list(results) == list(town.network)
    assert town.network.left_out == []
    kinds = {kind.value[0]: kind.name for kind in Kind}
    east, hill = ({kinds[each.kind]: each for each in results[key].faults} for key in (EAST, ("2-spring", "1")))
    assert east["NEW_ROUTE_ID"].example == "route 1-spring is 1-summer"
    assert east["NEW_DIRECTION"].example == "route 1-spring direction 0 is direction 1"
    assert "forge-0" in str(east["CLOSED_STOP"])
    assert east["ADDED_STOP"].count == 4
    assert (hill["NEW_STOP_ID"].count, hill["NEW_STOP_ID"].example) == (6, "stop summit-1 is hill:summit-1")
    old = forecast(town, town.old, ("2-spring", "1"), town.old.at("08:10"))
    assert not [each for each in old.faults if "timetable" in each.kind and "model" in each.kind]


def test_a_route_with_a_new_number_and_shuffled_stop_ids_is_found_by_its_places(town):
    day, at = town.old, town.old.at("08:10")
    ids = day.tables["stops"].stop_id[1:]
    shuffled = dict(zip(ids, np.roll(ids, 3), strict=True))
    tables = day.tables | {name: day.tables[name].replace({"stop_id": shuffled}) for name in ("stops", "stop_times")}
    tables |= {name: day.tables[name].replace({"2-spring": "x", "2": "77"}) for name in ("routes", "trips")}
    before, after = (forecast(town, day, ("2-spring", "0"), at, tables=each).to_frame() for each in (None, tables))
    assert len(before) > 10
    assert after.stop_id.tolist() == before.stop_id.map(shuffled).tolist()
    assert after.arrival_q50.equals(before.arrival_q50)


def test_a_model_whose_route_has_gone_says_so(town):
    day, at = town.old, town.old.at("08:10")
    tables = day.tables | {"trips": day.tables["trips"].query("route_id != 'L-spring'")}
    assert RING not in town.network.forecast(day.pings_before(at), at, gtfs=tables, samples=5)
    assert [text for text in town.network.left_out if "L-spring" in text and "neither its route nor its stops" in text]
    assert Kind.NO_ROUTE.value[0] in fault_counts(forecast(town, day, RING, at, tables=tables).faults)


def test_a_cancelled_trip_is_published_as_such_until_it_would_have_ended(town, day):
    trip = day.trip(MISHAPS["cancelled"])
    assert updates(forecast(town, day, EAST, day.at("07:50")))[trip].trip.schedule_relationship == TRIP.SCHEDULED
    result = forecast(town, day, EAST, day.at("08:05"))
    assert updates(result)[trip].trip.schedule_relationship == TRIP.CANCELED
    assert trip not in set(result.to_frame()[NAME])
    assert trip not in updates(forecast(town, day, EAST, day.at("08:20")))


def test_an_extra_trip_is_new_and_keeps_its_past_stops(town, day):
    run = day.run("relief")
    update = updates(forecast(town, day, EAST, run[LEFT].iloc[3] + seconds(25)))["relief"]
    assert (update.trip.schedule_relationship, update.vehicle.id) == (TRIP.NEW, "spare")
    assert [call.stop_id for call in update.stop_time_update] == run.index.tolist()
    assert update.stop_time_update[2].arrival.time == pytest.approx(run[TIME].iloc[2].timestamp(), abs=15)


@pytest.mark.parametrize(("relation", "expected"), [("DUPLICATED", TRIP.DUPLICATED), ("SCHEDULED", TRIP.NEW)])
def test_a_second_bus_with_a_trips_id_leaves_that_trip_to_the_first(town, relation, expected):
    day, trip, at = town.old, town.old.trip(MISHAPS["extra"]), town.old.at("08:33")
    pings = day.pings_before(at).copy()
    pings.loc[pings.trip_id == "relief", ["trip_id", "schedule_relationship"]] = trip, relation
    feed = forecast(town, day, EAST, at, pings).to_gtfs_realtime()
    buses = {entity.trip_update.vehicle.id: entity.trip_update.trip for entity in feed.entity}
    own = buses[day.run(trip).vehicle_id.iloc[0]]
    assert (own.trip_id, own.schedule_relationship) == (trip, TRIP.SCHEDULED)
    assert buses["spare"].schedule_relationship == expected


@pytest.mark.parametrize(("mishap", "key"), [("stale id", WEST), ("changing vehicle id", EAST), ("silence", EAST)])
def test_a_bus_is_forecast_as_its_own_trip_through_a_mishap(town, day, mishap, key):
    run = day.run(MISHAPS[mishap])
    at = run[LEFT].iloc[1] + seconds(470)
    rows = rows_of(forecast(town, day, key, at), day.trip(MISHAPS[mishap]))
    assert rows.arrival_q50.iloc[0].timestamp() == pytest.approx(run[TIME][rows.index[0]].timestamp(), abs=45)
    assert rows.index[0] in run.index[run[TIME] > at - seconds(25)][:2]


def test_a_bus_that_is_silent_moves_on_and_is_not_promised_where_it_has_surely_been(town, day):
    run, trip = day.run(MISHAPS["silence"]), day.trip(MISHAPS["silence"])
    at = run[LEFT].iloc[1] + seconds(400)
    calls = updates(forecast(town, day, EAST, at))[trip].stop_time_update
    promised = [call for call in calls if call.arrival.time >= at.timestamp()]
    assert promised[0].stop_id in run.index[run[TIME] > at - seconds(90)]
    assert promised[-1].arrival.time == pytest.approx(run[TIME].iloc[-1].timestamp(), abs=150)  # Not 400 late.


def test_a_bus_that_has_broken_down_is_late_and_uncertain(town, day):
    run, trip = day.run(MISHAPS["breakdown"]), day.trip(MISHAPS["breakdown"])
    at = run[LEFT].iloc[-1] + seconds(900)
    first = updates(forecast(town, day, WEST, at))[trip].stop_time_update[0]
    assert first.arrival.time - at.timestamp() > 450
    assert first.arrival.uncertainty > 900


def test_a_trip_waits_for_its_bus_on_another_route(town, day):
    late = day.run(MISHAPS["late"])
    own = day.visits[(day.visits.vehicle_id == late.vehicle_id.iloc[0]) & (day.visits[TIME] > late[TIME].iloc[-1])]
    trip, leaves = own[NAME].iloc[0], own[LEFT].iloc[0]
    assert own.route_id.iloc[0].startswith("1-")
    assert leaves > day.at(f"{trip[-5:-3]}:{trip[-3:-1]}") + seconds(300)
    rows = rows_of(forecast(town, day, EAST, late[TIME].iloc[-2]), trip)
    assert rows.arrival_q50.iloc[0].timestamp() == pytest.approx(leaves.timestamp(), abs=100)


def test_a_trip_still_waits_for_its_bus_when_that_has_just_ended_the_one_before(town, day):
    late = day.run(MISHAPS["late"])
    ended = late[TIME].iloc[-1]
    own = day.visits[(day.visits.vehicle_id == late.vehicle_id.iloc[0]) & (day.visits[TIME] > ended)]
    trip, leaves = own[NAME].iloc[0], own[LEFT].iloc[0]
    assert ended > day.at(f"{trip[-5:-3]}:{trip[-3:-1]}") + seconds(600)
    records = day.visits[day.visits[TIME] <= ended]
    rows = rows_of(forecast(town, day, EAST, ended + seconds(1), records), trip)
    assert rows.arrival_q50.iloc[0].timestamp() == pytest.approx(leaves.timestamp(), abs=100)


def test_each_lap_of_the_loop_is_its_own_trip_though_the_id_stays(town, day):
    found = torchmsvar.visits_from_positions(day.pings, day.gtfs, route="L")
    truth = day.visits[day.visits[NAME].str.startswith("ring")]
    both = truth.merge(found, "left", on=[NAME, "trip_stop_sequence"]).query("trip_stop_sequence > 1")
    assert day.pings[day.pings.trip_id.str.startswith("ring")].trip_id.nunique() < 3
    assert (both[f"{TIME}_x"] - both[f"{TIME}_y"]).dt.total_seconds().abs().fillna(np.inf).max() < 30


def test_a_run_of_a_frequency_is_unscheduled_with_its_own_start_and_no_twin(town, day):
    result = forecast(town, day, SHUTTLE, day.at("09:04"))
    (update,) = [entity.trip_update for entity in result.to_gtfs_realtime().entity]
    assert (update.trip.start_time, update.trip.schedule_relationship) == ("09:00:30", TRIP.UNSCHEDULED)
    assert update.stop_time_update[-1].stop_id == "fair-0"
    assert result.to_frame().groupby(NAME).arrival_q50.max().sort_values().diff().min() > seconds(500)


def test_a_run_at_exact_times_is_scheduled_on_the_timetables_grid(town):
    day = town.old
    tables = day.tables | {"frequencies": day.tables["frequencies"].assign(exact_times=1)}
    pings = day.pings_before(day.at("09:04")).assign(start_time=None, schedule_relationship=None)
    feed = forecast(town, day, SHUTTLE, day.at("09:04"), pings, tables).to_gtfs_realtime()
    trips = [entity.trip_update.trip for entity in feed.entity]
    assert [trip.start_time for trip in trips[:2]] == ["09:00:00", "09:12:00"]
    assert {trip.schedule_relationship for trip in trips} == {TRIP.SCHEDULED}


def test_a_bus_on_its_layover_leaves_with_the_spread_of_the_training_days(town):
    day, covered = town.old, []
    live = town.network[EAST].live(gtfs=day.gtfs)
    live.update(day.pings)
    runs = day.visits[day.visits[NAME].str.match(r"(full|bay|short)0") & (day.visits.trip_stop_sequence == 1)]
    for run in runs[runs[LEFT] - runs[TIME] > seconds(200)].itertuples():
        update = updates(live.forecast(run.actual_arrival_time + seconds(60)))[run.trip_id_performed]
        origin = update.stop_time_update[0]
        assert origin.stop_id == "west-end-0"
        assert 60 < origin.departure.uncertainty < 200
        covered.append(
            abs(origin.departure.time - run.actual_departure_time.timestamp()) <= origin.departure.uncertainty / 2
        )
    assert len(covered) > 30
    assert 0.75 < np.mean(covered) < 1


def test_a_bus_with_its_next_trips_id_on_the_way_to_the_origin_has_not_started(town):
    day, name = town.old, "full0-1024"
    own = day.pings[day.pings.trip_id == day.trip(name)]
    # It comes back along the route from its far end, and is a third of the way.
    back = own[::-1].assign(timestamp=own.timestamp.to_numpy() - 1300)
    at = pd.Timestamp(back.timestamp.iloc[len(back) // 3], unit="s", tz="America/Bahia")
    pings = pd.concat([day.pings[day.pings.vehicle_id != own.vehicle_id.iloc[0]], back])
    for rows in (pings, pings[(pings.trip_id != day.trip(name)) | (pings.timestamp == at.timestamp())]):
        found = rows_of(forecast(town, day, EAST, at, rows), day.trip(name))
        assert found.index[0] == "west-end-0"
        assert found.arrival_q50.iloc[0] >= day.at("10:24")


def test_an_early_bus_stays_in_the_feed_until_it_was_due(town):
    day, trip = town.old, "hill0-1203a"
    pings = day.pings.copy()
    pings.loc[pings.trip_id == trip, "timestamp"] -= 200
    run = day.run(trip)
    for at, last_passed in ((run[LEFT].iloc[3] - seconds(175), 3), (run[TIME].iloc[-1] - seconds(160), 5)):
        calls = updates(forecast(town, day, ("2-spring", "0"), at, pings[pings.trip_id == trip]))[trip].stop_time_update
        times = {call.stop_id: call.arrival.time for call in calls}
        assert times[run.index[last_passed]] == pytest.approx(run[TIME].iloc[last_passed].timestamp() - 200, abs=20)
        assert run.index[0] not in times
    assert trip not in updates(forecast(town, day, ("2-spring", "0"), day.at("12:12"), pings))


def test_stops_that_the_records_call_off_are_published_as_skipped(town):
    day, trip = town.old, "full0-1112a"
    run = day.run(trip).reset_index()
    rows = run.iloc[[0, 1, 2, 5]].assign(
        schedule_relationship=["Scheduled"] * 3 + ["Skipped"], trip_end_stop_id="weir-0"
    )
    rows.loc[5, [TIME, LEFT]] = pd.NaT
    result = forecast(town, day, EAST, run[LEFT][2], rows)
    skipped = [
        call.stop_id for call in updates(result)[trip].stop_time_update if call.schedule_relationship == CALL.SKIPPED
    ]
    assert skipped == ["market-0", "orchard-0", "east-end-0"]
    assert rows_of(result, trip).index.tolist() == ["chapel-0", "library-0", "station-0", "bridge-0", "weir-0"]


def test_records_of_a_few_stops_alone_do_not_hold_a_bus_before_the_next_of_the_others(town):
    day, timed = town.old, ["west-end-0", "library-0", "station-0", "east-end-0"]
    visits = day.visits[day.visits.stop_id.isin(timed) & day.visits[NAME].str.startswith("full0")]
    days = [
        visits.assign(service_date=f"2025-03-0{n}", **{c: visits[c] - pd.Timedelta(days=6 - n) for c in (TIME, LEFT)})
        for n in (4, 5)
    ]
    model = torchmsvar.fit(pd.concat(days), gtfs=day.gtfs, states=1, chains=1, warmup=5, draws=20)
    run = day.run("full0-1112")
    rows = rows_of(model.forecast(visits, run[TIME]["chapel-0"], gtfs=day.gtfs), "full0-1112a")
    assert rows.arrival_q50["library-0"].timestamp() == pytest.approx(run[TIME]["library-0"].timestamp(), abs=40)


def test_a_route_with_no_directions_is_found_both_ways(town):
    found = torchmsvar.visits_from_positions(town.new.pings, town.new.gtfs, route="2")
    origins = found[found.trip_stop_sequence == 1].groupby("direction_id").stop_id.unique()
    assert sorted(map(list, origins)) == [["hill:summit-1"], ["hill:west-end-0"]]


def test_evaluate_scores_a_model_under_the_next_timetable(town):
    table = torchmsvar.evaluate(
        town.network["2-spring", "0"], town.new.pings, gtfs=town.new.gtfs, every_minutes=7
    ).table()
    ours = table.query("forecaster == 'model' and target == 'arrival'").iloc[0]
    assert ours.mae < 20
    assert ours.cover90 > 0.75


def test_a_bus_that_lays_over_well_past_its_origin_waits_there_and_then_runs_its_trip(town):
    day, trip = town.old, "hill0-1203a"
    own, passes = day.pings[day.pings.trip_id == trip], day.run(trip)[TIME].iloc[1].timestamp()
    own = own[own.timestamp > passes - 15]
    waits = own.iloc[[0] * 40].assign(timestamp=own.timestamp.iloc[0] - 30 * np.arange(1, 41))
    pings = pd.concat([waits, own])
    rows = rows_of(forecast(town, day, ("2-spring", "0"), day.at("12:00"), pings), trip)
    assert rows.arrival_q50["pool-0"] > day.at("12:04")
    assert torchmsvar.visits_from_positions(pings, day.gtfs)[TIME].count() >= 4


@pytest.mark.parametrize(("columns", "is_promised"), [(["trip_id"], True), ([], False)])
def test_a_bus_that_is_heard_off_its_path_is_soon_in_doubt_unless_it_names_its_trip(town, columns, is_promised):
    day, trip = town.old, "full0-1112a"
    turns = day.run(trip)[LEFT]["library-0"]
    pings = day.pings[day.pings.trip_id == trip][["vehicle_id", "timestamp", "latitude", "longitude", *columns]]
    pings = pings.assign(latitude=pings.latitude - 0.004 * (pings.timestamp > turns.timestamp()))
    assert (trip in updates(forecast(town, day, EAST, turns + seconds(240), pings))) == is_promised
