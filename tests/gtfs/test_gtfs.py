import numpy as np
import pandas as pd
import pytest

import torchmsvar
from torchmsvar.gtfs.patterns import find_patterns
from torchmsvar.simulation.feeds import zipped

ZONE = "America/New_York"


def timetable(times=("08:00:00", "", "08:10:00"), **more):
    days = dict.fromkeys(["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"], 1)
    tables = {
        "agency": {"agency_timezone": [ZONE]},
        "stops": {
            "stop_id": list("ABC"),
            "stop_name": ["Ash", "Beech", "Cedar"],
            "stop_lat": [40, 40.01, 40.04],
            "stop_lon": -74,
        },
        "routes": {"route_id": ["r"], "route_short_name": "7"},
        "trips": {"trip_id": ["t"], "route_id": "r", "service_id": "s"},
        "stop_times": {
            "trip_id": "t",
            "stop_id": list("ABC"),
            "stop_sequence": [5, 10, 20],
            "arrival_time": times,
            "departure_time": times,
        },
        "calendar": {"service_id": ["s"], "start_date": "20250101", "end_date": "20251231", **days},
    }
    return {name: pd.DataFrame(table) for name, table in (tables | more).items()}


def read(gtfs, start, date=None, trip="t"):
    times = pd.date_range(start, periods=3, freq="4min")
    records = {
        "service_date": date or start[:10],
        "trip_id_performed": trip,
        "stop_id": list("ABC"),
        "actual_arrival_time": times,
    }
    return torchmsvar.read_visits(pd.DataFrame(records), gtfs=gtfs)


def scheduled(visits):
    return visits.schedule_arrival_time.dt.strftime("%d %H:%M:%S").tolist()


def test_records_get_their_zone_route_names_and_times_with_blanks_by_distance(tmp_path):
    (tmp_path / "gtfs.zip").write_bytes(zipped(timetable()))
    visits = read(tmp_path / "gtfs.zip", "2025-06-02 08:01")
    assert str(visits.actual_arrival_time.dt.tz) == ZONE
    assert visits.stop_name.tolist() == ["Ash", "Beech", "Cedar"]
    assert set(visits.route_id) == {"r"}
    assert visits.scheduled_stop_sequence.tolist() == [5, 10, 20]
    assert scheduled(visits) == ["02 08:00:00", "02 08:02:30", "02 08:10:00"]


def test_times_past_midnight_fall_on_the_next_day():
    visits = read(timetable(("24:50:00", "25:00:00", "25:10:00")), "2025-06-03 00:51", date="2025-06-02")
    assert scheduled(visits) == ["03 00:50:00", "03 01:00:00", "03 01:10:00"]


@pytest.mark.parametrize("date", ["2025-03-09", "2025-11-02"])
def test_times_count_from_noon_less_twelve_hours_when_the_clocks_change(date):
    assert scheduled(read(timetable(), f"{date} 08:01"))[0] == f"{date[-2:]} 08:00:00"


def test_a_run_with_no_timetabled_id_takes_the_nearest_departure_by_frequency():
    every = {"trip_id": ["t"], "start_time": "06:00:00", "end_time": "10:00:00", "headway_secs": 1200, "exact_times": 1}
    assert scheduled(read(timetable(frequencies=every), "2025-06-02 09:22", trip="x"))[0] == "02 09:20:00"


def test_a_day_that_the_calendar_removes_has_no_trips():
    removed = {"service_id": ["s"], "date": "20250602", "exception_type": 2}
    visits = read(timetable(calendar_dates=removed), "2025-06-02 08:01", trip="x")
    assert "schedule_arrival_time" not in visits or visits.schedule_arrival_time.isna().all()
    assert scheduled(read(timetable(calendar_dates=removed), "2025-06-03 08:01", trip="x"))[0] == "03 08:00:00"


def test_a_missing_table_is_named():
    tables = timetable()
    del tables["stop_times"]
    with pytest.raises(torchmsvar.InputError, match="stop_times"):
        read(tables, "2025-06-02 08:01")


@pytest.mark.parametrize("place", [{"stop_lat": None}, {"stop_lon": None}, {"stop_lat": 400.0}, {"stop_id": "other"}])
def test_a_stop_with_no_place_is_named_and_its_route_goes_on(place):
    gtfs = timetable()
    gtfs["stops"] = gtfs["stops"].astype(object)
    gtfs["stops"].loc[1, list(place)] = list(place.values())
    with pytest.warns(torchmsvar.DataWarning, match="no latitude or longitude: 1 .*: B"):
        assert torchmsvar.fit(None, gtfs=gtfs).stops == ("A", "C")


def path_of(latitudes, longitudes):
    shapes = {"shape_id": "x", "shape_pt_lat": latitudes, "shape_pt_lon": longitudes}
    gtfs = timetable(shapes=shapes | {"shape_pt_sequence": range(len(latitudes))})
    gtfs["trips"]["shape_id"] = "x"
    return find_patterns(torchmsvar.read_gtfs(gtfs))[0].path


@pytest.mark.parametrize("stray", [(40.02, np.inf), (-1e308, -74), (400, -74)])
def test_a_shapes_point_that_is_off_the_globe_is_left_out(stray):
    with pytest.warns(torchmsvar.DataWarning, match="unreadable"):
        path = path_of([40, stray[0], 40.04], [-74, stray[1], -74])
    np.testing.assert_allclose(path.stops, [0, 1112, 4448], atol=1)


def test_a_call_whose_stop_sequence_is_too_large_to_hold_is_counted_and_left_out():
    gtfs = timetable()
    gtfs["stop_times"]["stop_sequence"] = [1, 2**40, 1e30]
    with pytest.warns(torchmsvar.DataWarning, match="unreadable"):
        assert torchmsvar.fit(None, gtfs=gtfs).stops == ("A", "B")


def test_a_shape_whose_points_leap_about_is_not_cut_into_millions_of_segments():
    latitudes = np.linspace(40, 40.04, 200)
    latitudes[1:-1:2] = 0
    assert len(path_of(latitudes, -74).points) < 50_000


def test_a_route_that_frequencies_give_too_many_runs_in_a_day_is_named_and_the_others_go_on():
    """Each of its two services is within the limit, and they meet on one day."""
    gtfs = timetable(
        trips={"trip_id": list("tuv"), "route_id": list("rrq"), "service_id": ["s", "fair", "s"]},
        calendar_dates={"service_id": ["fair"], "date": "20250603", "exception_type": 1},
        frequencies={"trip_id": list("tuv"), "start_time": "00:00:00", "end_time": "20:00:00", "headway_secs": 60},
    )
    gtfs["stop_times"] = pd.concat(gtfs["stop_times"].assign(trip_id=trip) for trip in "tuv")
    read = torchmsvar.read_gtfs(gtfs)
    assert len(read.runs_on("2025-06-02")[0]) == 2400
    with pytest.warns(torchmsvar.DataWarning, match="route r has over 2,000 runs on 2025-06-03"):
        assert read.runs_on("2025-06-03")[0].tolist() == [2] * 1200


@pytest.mark.parametrize(
    ("stated", "dates"),
    [
        (("00000000", "99999999"), ("1971-01-01", "9998-12-31")),
        (("20250100", "20250631"), ("2025-01-01", "2025-06-30")),
    ],
)
def test_a_calendar_may_begin_and_end_on_dates_that_do_not_exist(stated, dates):
    gtfs = timetable()
    gtfs["calendar"][["start_date", "end_date"]] = stated
    assert torchmsvar.read_gtfs(gtfs).dates() == dates
    assert scheduled(read(gtfs, "2025-06-02 08:01"))[0] == "02 08:00:00"


def test_trips_that_are_listed_one_by_one_count_toward_the_runs_of_a_day():
    names = [f"t{number}" for number in range(2002)]
    gtfs = timetable(trips={"trip_id": names, "route_id": ["q"] + ["r"] * 2001, "service_id": "s"})
    gtfs["stop_times"] = gtfs["stop_times"].drop(columns="trip_id").merge(pd.Series(names, name="trip_id"), "cross")
    with pytest.warns(torchmsvar.DataWarning, match="route r has over 2,000 runs"):
        assert torchmsvar.read_gtfs(gtfs).runs_on("2025-06-02")[0].tolist() == [0]
