"""Timetables as they are published, and vehicles and standards' fields that are easily misread."""

import numpy as np
import pandas as pd
import pytest
from google.transit import gtfs_realtime_pb2 as realtime

import torchmsvar
from tests.pace.street import APART, DATES, STOPS, Street, midnight, moment
from torchmsvar.core.faults import Faults
from torchmsvar.core.settings import DataSettings
from torchmsvar.gtfs.files import clock_text
from torchmsvar.models.reading import match_positions
from torchmsvar.simulation.feeds import degrees

NOON = 12 * 3600
TRIP, BEFORE = f"R{NOON}", f"R{NOON - 600}"
ON_TIME = [(seconds, 5 * seconds) for seconds in range(0, 201, 20)]


@pytest.fixture
def street():
    return Street("R")


def updates(street, pings, seconds, gtfs=None, route="R"):
    """The feed's trip updates by trip, so many seconds after noon, by a model that has only the timetable."""
    gtfs = gtfs or street.gtfs
    forecast = torchmsvar.fit(None, gtfs=gtfs, route=route).forecast(
        pings, moment(DATES[-1], NOON + seconds), gtfs=gtfs
    )
    return {each.trip_update.trip.trip_id: each.trip_update for each in forecast.to_gtfs_realtime().entity}


def on_the_road(feed):
    return {trip: update.vehicle.id for trip, update in feed.items() if update.vehicle.id}


def times(update, event="arrival"):
    """By stop, the seconds after noon."""
    return {call.stop_id: getattr(call, event).time - midnight(DATES[-1]) - NOON for call in update.stop_time_update}


def with_times(street, change):
    calls = street.gtfs["stop_times"]
    arrival, departure = change(pd.to_timedelta(calls.arrival_time).dt.total_seconds(), calls)
    street.gtfs["stop_times"] = calls.assign(
        arrival_time=arrival.map(clock_text), departure_time=departure.map(clock_text)
    )


@pytest.mark.parametrize("place", [(0, 0), (-38.5, -12.9), (12.9, -38.5)], ids=["zeros", "swapped", "sign lost"])
def test_a_stop_at_a_wild_place_is_named_and_its_neighbours_keep_their_times(street, place):
    sound = times(updates(street, street.seen_at(TRIP, ON_TIME), 200)[TRIP])
    street.gtfs["stops"].loc[5, ["stop_lat", "stop_lon"]] = place
    with pytest.warns(torchmsvar.DataWarning, match="no latitude or longitude: 1 .*s5"):
        found = times(updates(street, street.seen_at(TRIP, ON_TIME), 200)[TRIP])
    del sound["s5"]
    assert found == pytest.approx(sound, abs=15)


@pytest.mark.parametrize(("rows", "place"), [([40], None), ([40, 41], (0, 0)), ([0], (0, 0))])
def test_wild_points_of_a_shape_change_no_stop_time(street, rows, place):
    metres = np.arange(0, (STOPS - 1) * APART + 1, 50)
    shape = pd.DataFrame(np.transpose(degrees(metres, 0 * metres)), columns=["shape_pt_lat", "shape_pt_lon"])
    street.gtfs["shapes"] = shape = shape.assign(shape_id="a", shape_pt_sequence=shape.index)
    street.gtfs["trips"]["shape_id"] = "a"
    pings = street.seen_at(TRIP, [(seconds, 5 * seconds) for seconds in range(0, 801, 20)])
    sound = torchmsvar.visits_from_positions(pings, street.gtfs).actual_arrival_time
    shape.loc[rows, ["shape_pt_lat", "shape_pt_lon"]] = place or degrees(2000, 4000)
    found = torchmsvar.visits_from_positions(pings, street.gtfs).actual_arrival_time
    assert len(found) == STOPS
    assert (found - sound).abs().max() <= pd.Timedelta("1s")


def test_times_that_start_again_at_midnight_are_read_as_past_24_hours(street):
    later = 12 * 3600 - 300
    pings = street.seen_at(TRIP, [(later + seconds, metres) for seconds, metres in ON_TIME])
    with_times(street, lambda due, _: [due + later] * 2)
    sound = times(updates(street, pings, later + 200)[TRIP])
    with_times(street, lambda due, calls: [due.where(calls.trip_id != TRIP, due % 86_400)] * 2)
    with pytest.warns(torchmsvar.DataWarning, match="start again at midnight: 1"):
        assert times(updates(street, pings, later + 200)[TRIP]) == sound


@pytest.mark.parametrize(
    ("places", "leaves"),
    [
        (ON_TIME, 920),
        ([(seconds, min(1600, 5 * seconds)) for seconds in range(0, 901, 20)], 920),
        ([(480 + seconds, metres) for seconds, metres in ON_TIME], 920),
        ([(seconds, min(1600, 5 * seconds)) for seconds in range(0, 1001, 20)], 1000),
    ],
    ids=["on its way", "nearly sat out", "eight minutes late", "overdue"],
)
def test_a_bus_leaves_a_scheduled_wait_when_it_is_due_to(street, places, leaves):
    """The timetable has it at s4 from 320 to 920 s, and 80 s on each link."""
    with_times(
        street, lambda due, calls: (due + 600 * (calls.stop_sequence > 5), due + 600 * (calls.stop_sequence > 4))
    )
    update = updates(street, street.seen_at(TRIP, places), places[-1][0])[TRIP]
    assert times(update, "departure")["s4"] == pytest.approx(leaves, abs=5)
    assert times(update)["s5"] == pytest.approx(leaves + 80, abs=20)


@pytest.mark.parametrize(("behind", "vehicles"), [(4, 1), (90, 2)])
def test_two_ids_on_one_trip_are_one_vehicle_only_if_they_travel_together(street, behind, vehicles):
    first = street.seen_at(TRIP, ON_TIME)
    second = first.assign(vehicle_id="second", timestamp=first.timestamp + behind)
    assert len(on_the_road(updates(street, pd.concat([first, second]), 200 + behind))) == vehicles


def test_a_frozen_receiver_does_not_put_its_next_trip_part_way_along(street):
    before = street.seen_at(BEFORE, [(seconds, min(1100, 5 * seconds)) for seconds in range(0, 600, 20)])
    frozen = street.seen_at(TRIP, [(seconds, 1100) for seconds in range(0, 181, 20)]).assign(vehicle_id=BEFORE)
    feed = updates(street, pd.concat([before, frozen]), 180)
    assert TRIP not in on_the_road(feed)
    assert times(feed[TRIP])["s3"] > 180 + 150


@pytest.mark.parametrize("named", [TRIP, f"twin{TRIP}"])
@pytest.mark.parametrize(("block", "is_promised"), [("same", False), ("other", True)])
def test_the_twin_of_a_trip_that_has_left_is_no_late_bus_unless_it_has_its_own_block(street, named, block, is_promised):
    trips, calls = street.gtfs["trips"], street.gtfs["stop_times"]
    twins = trips.assign(trip_id="twin" + trips.trip_id, block_id=block + trips.trip_id)
    street.gtfs["trips"] = pd.concat([trips.assign(block_id="same" + trips.trip_id), twins])
    street.gtfs["stop_times"] = pd.concat([calls, calls.assign(trip_id="twin" + calls.trip_id)])
    feed = updates(street, street.seen_at(TRIP, ON_TIME).assign(trip_id=named), 200)
    assert list(on_the_road(feed)) == [named]
    assert ({TRIP, f"twin{TRIP}"} <= feed.keys()) == is_promised


def test_calls_that_serve_nobody_are_not_promised(street):
    calls = street.gtfs["stop_times"]
    is_closed = ((calls.stop_id == "s6") | (calls.trip_id == f"R{NOON + 600}")).astype(int)
    street.gtfs["stop_times"] = calls.assign(pickup_type=is_closed, drop_off_type=is_closed)
    feed = updates(street, street.seen_at(TRIP, ON_TIME), 200)
    assert {"s5", "s6", "s7"} & times(feed[TRIP]).keys() == {"s5", "s7"}
    assert {f"R{NOON + 600}", f"R{NOON + 1200}"} & feed.keys() == {f"R{NOON + 1200}"}


@pytest.mark.parametrize(("north", "is_promised"), [(0, True), (6, False)])
def test_a_bus_that_stops_naming_its_trip_is_promised_only_while_it_keeps_to_the_route(street, north, is_promised):
    seconds = np.arange(220, 500, 20)
    unnamed = street.seen_at(TRIP, [(each, 5 * each) for each in seconds]).assign(trip_id=None)
    unnamed["latitude"] = degrees(0 * seconds, north * (seconds - 200))[0]
    feed = updates(street, pd.concat([street.seen_at(TRIP, ON_TIME), unnamed]), 480)
    assert (TRIP in feed) == is_promised


def test_tides_locations_take_their_trip_from_trips_performed_and_their_relationship_is_the_stops(street):
    late = street.seen_at(TRIP, ON_TIME).drop(columns="trip_id")
    locations = late.assign(trip_id_performed="P", location_ping_id=late.index, schedule_relationship="Added")
    performed = pd.DataFrame({"service_date": [DATES[-1]], "trip_id_performed": "P", "trip_id_scheduled": BEFORE})
    feed = updates(street, [locations, performed], 200)
    assert list(on_the_road(feed)) == [BEFORE]
    assert feed[BEFORE].trip.schedule_relationship == realtime.TripDescriptor.SCHEDULED
    assert not on_the_road(updates(street, [locations.assign(trip_type="Deadhead"), performed], 200))


def as_messages(folder, pings, **fields):
    for ping in pings.itertuples():
        feed = realtime.FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": ping.timestamp})
        place = {"latitude": ping.latitude, "longitude": ping.longitude}
        feed.entity.add(id="bus", vehicle={"position": place, **fields})
        (folder / f"{ping.timestamp}.pb").write_bytes(feed.SerializeToString())
    return folder


@pytest.mark.parametrize(
    "trip",
    [{"modified_trip": {"affected_trip_id": BEFORE}}, {"route_id": "R", "direction_id": 0, "start_time": "11:50:00"}],
    ids=["modified", "by its start"],
)
def test_a_late_trip_that_is_named_in_another_way_is_still_itself(street, trip, tmp_path):
    trips, calls = street.gtfs["trips"], street.gtfs["stop_times"]
    street.gtfs["trips"] = pd.concat([trips.assign(trip_id="never" + trips.trip_id, service_id="never"), trips])
    street.gtfs["stop_times"] = pd.concat([calls, calls.assign(trip_id="never" + calls.trip_id)])
    feed = updates(street, as_messages(tmp_path, street.seen_at(TRIP, ON_TIME), trip=trip), 200)
    assert list(on_the_road(feed)) == [BEFORE]


@pytest.mark.parametrize("relationship", ["REPLACEMENT", "DELETED", "DUPLICATED"])
def test_a_trip_keeps_its_relationship_in_our_feed(street, relationship, tmp_path):
    trip = {"trip_id": f"R{NOON - 7200 * (relationship == 'DUPLICATED')}", "schedule_relationship": relationship}
    feed = updates(street, as_messages(tmp_path, street.seen_at(TRIP, ON_TIME), trip=trip), 200)
    assert feed[trip["trip_id"]].trip.schedule_relationship == getattr(realtime.TripDescriptor, relationship)


def test_a_bus_that_takes_nobody_on_is_given_no_occupancy(feeds):
    at = pd.Timestamp("2025-03-07 08:00", tz="America/Bahia")
    pings = feeds.pings[feeds.pings.event_timestamp.between(at - pd.Timedelta("1h"), at)]
    closed = pings.vehicle_id.iloc[-1]
    pings = pings.assign(occupancy_status=np.where(pings.vehicle_id == closed, "NOT_ACCEPTING_PASSENGERS", None))
    feed = torchmsvar.load(feeds.model).forecast(pings, at, gtfs=feeds.gtfs).to_gtfs_realtime(capacity=100)
    has_occupancy = {
        each.trip_update.vehicle.id: any(
            call.HasField("departure_occupancy_status") for call in each.trip_update.stop_time_update
        )
        for each in feed.entity
    }
    assert not has_occupancy.pop(closed)
    assert any(has_occupancy.values())


def test_a_fit_and_a_forecast_read_the_same_marks_on_visits(model, day):
    """One stop of a trip is cancelled, one row of another is a deadhead, and a third has its vehicle elsewhere."""
    at = pd.Timestamp("2025-03-07 17:30")
    first, second, third = model.forecast(day, at).to_frame().trip_id_performed.unique()[:3]
    trips = day[["service_date", "trip_id_performed", "vehicle_id"]].drop_duplicates()
    day["schedule_relationship"] = np.where((day.trip_id_performed == first) & (day.stop_id == "S02"), "Canceled", "")
    day["trip_type"] = np.where((day.trip_id_performed == second) & (day.stop_id == "S08"), "Deadhead", "In service")
    day["vehicle_id"] = day.vehicle_id.where(day.trip_id_performed != third)
    read = torchmsvar.read_visits([day, trips])
    assert read.vehicle_id.notna().all()
    pd.testing.assert_frame_equal(model.forecast(read, at).to_frame(), model.forecast([day, trips], at).to_frame())


def test_visits_read_with_a_timetable_have_each_column_once(street):
    street.gtfs["trips"]["block_id"] = "block"
    found = torchmsvar.visits_from_positions(street.seen_at(TRIP, ON_TIME), street.gtfs)
    for given in (found, found.drop(columns=["block_id", "timepoint"])):
        visits = torchmsvar.read_visits(given, gtfs=street.gtfs)
        assert visits.columns.is_unique
        assert set(visits.block_id) == {"block"}


def test_the_run_that_is_drawn_is_of_the_direction_that_was_asked_for(town):
    pings = town.old.pings_before(town.old.at("09:00"))
    for direction in "01":
        found, _ = match_positions(pings, town.old.gtfs, DataSettings(direction=direction), Faults())
        assert found.example[0].journey.pattern.route_key[1] == direction


def test_an_infinite_load_costs_its_run_no_other_beside_runs_that_are_summed(model, day):
    day.loc[day.trip_id_performed == "T001", "departure_load"] = np.nan
    day.loc[(day.trip_id_performed == "T002") & (day.stop_id == "S03"), "departure_load"] = -np.inf
    dataset = model.dataset(day)
    loads = dataset[0].values[dataset.trips[0].index("T002"), 1::2]
    assert loads.isnan().tolist() == [stop == 2 for stop in range(7)]
