"""Counts, percentages and statuses as one load, and the status that is published."""

import numpy as np
import pandas as pd
import pytest

import torchmsvar
from torchmsvar.core.settings import STATUSES
from torchmsvar.models.model import prepared

SMALL = {"states": 1, "chains": 1, "warmup": 3, "draws": 5}
AT = pd.Timestamp("2025-03-04 08:31", tz="America/Bahia")
_, MANY, FEW, STANDING, _, FULL = STATUSES


@pytest.fixture(scope="module")
def city(feeds):
    """Two mornings' pings, whose percentages are of 80 places, and the true counts of the first."""
    time = feeds.pings.event_timestamp
    pings = feeds.pings[(time.dt.day <= 4) & (feeds.pings.trip_id_scheduled <= "T040")]
    counts = feeds.visits[(feeds.visits.service_date == "2025-03-03") & (feeds.visits.trip_id_performed <= "T040")]
    return pings, counts, torchmsvar.read_gtfs(feeds.gtfs)


def fitted(data, gtfs, **settings):
    return torchmsvar.fit(data, torchmsvar.Config.load(data=settings), gtfs=gtfs, until="2025-03-03", **SMALL)


@pytest.fixture(scope="module")
def of_counts(city):
    pings, counts, gtfs = city
    return fitted([pings.drop(columns="occupancy_percentage"), counts], gtfs)


def with_statuses(pings, names, edges):
    return pings.assign(occupancy_status=np.array(names)[np.searchsorted(edges, pings.occupancy_percentage, "right")])


def published(forecast, capacity=None):
    calls = (call for each in forecast.to_gtfs_realtime(capacity).entity for call in each.trip_update.stop_time_update)
    return {STATUSES[call.departure_occupancy_status] for call in calls if call.HasField("departure_occupancy_status")}


def test_capacity_and_thresholds_are_learnt_where_counts_and_reports_come_together(city):
    pings, counts, gtfs = city
    pings = pings.copy()
    is_small = pings.vehicle_id == "V01"
    pings.loc[is_small, "occupancy_percentage"] *= 2
    pings = with_statuses(pings, [MANY, FEW, FULL], [10, 25])
    model = fitted([pings, counts], gtfs)
    scale = prepared(model).line.scale
    assert (scale.sizes["vehicle V01"][1], scale.sizes["vehicle V02"][1]) == pytest.approx((40, 80), rel=0.05)
    assert [each is None for each in scale.statuses] == [True, False, False, True, True, False]
    assert (scale.statuses[2], scale.statuses[5]) == pytest.approx((8, 20), abs=1.2)
    assert {MANY, FEW} <= published(model.forecast(pings, AT, gtfs=gtfs)) <= {MANY, FEW, FULL}


def test_a_percentage_in_steps_stands_for_its_step_and_a_status_narrows_that(city):
    pings, _, gtfs = city
    pings = with_statuses(pings.assign(occupancy_percentage=3 * pings.occupancy_percentage), [MANY, FEW], [50])
    model = fitted(pings.assign(occupancy_percentage=pings.occupancy_percentage // 20 * 20), gtfs)
    scale = prepared(model).line.scale
    assert (scale.step, scale.statuses[2]) == (20, pytest.approx(50, abs=4))
    values = prepared(model).history.values[..., prepared(model).line.loads]
    assert {10, 30, 70} < set(values[values.isfinite()].tolist())
    assert sorted(set(values[(values > 40) & (values < 60)].tolist())) == pytest.approx([45, 55], abs=2)


def test_a_field_that_is_always_zero_is_one_that_was_never_set(city, of_counts):
    pings, _, gtfs = city
    zeros = with_statuses(pings, [MANY, FEW], [20]).assign(occupancy_percentage=0)
    assert set(torchmsvar.read_visits(zeros, gtfs=gtfs).load_unit) == {"occupancy levels"}
    unset, absent = (pings.assign(occupancy_percentage=each, occupancy_status=each) for each in (0, np.nan))
    pd.testing.assert_frame_equal(*(of_counts.forecast(each, AT, gtfs=gtfs).to_frame() for each in (unset, absent)))


def next_load(model, pings, gtfs, *others, **report):
    """Of trip T019, which is half way along, if its bus says so in its last ping alone."""
    pings = pings[pings.event_timestamp <= AT].drop(columns="occupancy_percentage")
    last = pings.index == pings[pings.trip_id_scheduled == "T019"].index[-1]
    pings = pings.assign(**{name: pd.Series(value, pings.index).where(last) for name, value in report.items()})
    forecast = model.forecast([pings, *others], AT, gtfs=gtfs, samples=2000)
    return forecast.to_frame().set_index("trip_id_performed").load_q50["T019"].iloc[0], forecast


def test_a_percentage_is_as_good_as_a_count_once_the_vehicles_size_is_known(city, of_counts):
    pings, _, gtfs = city
    counted, silent = (next_load(of_counts, pings, gtfs, **each)[0] for each in ({"passenger_count": 30}, {}))
    assert counted > silent + 5
    tides = pd.DataFrame({"vehicle_id": pings.vehicle_id.unique(), "capacity_seated": 25, "capacity_standing": 15})
    ride = pd.DataFrame({"trip_id": [None], "seated_capacity": 25, "standing_capacity": 15})
    for sizes in (tides, ride):
        load, forecast = next_load(of_counts, pings, gtfs, sizes, occupancy_percentage=75)
        assert load == pytest.approx(counted, abs=0.5)
        pd.testing.assert_frame_equal(forecast.crowding_probability(), forecast.crowding_probability(40))
    load, forecast = next_load(of_counts, pings, gtfs, occupancy_percentage=75)
    assert load > silent + 5
    assert "loads in another unit, with no capacity" in {fault.kind for fault in forecast.faults}
    with pytest.raises(torchmsvar.InputError, match="capacity is not known"):
        forecast.crowding_probability()


def test_the_status_goes_by_the_vehicles_own_seats_or_by_the_thresholds_that_are_set(city, of_counts, tmp_path):
    pings, _, gtfs = city
    pings = pings.drop(columns="occupancy_percentage")

    def with_seats(seats):
        sizes = pd.DataFrame({"seated_capacity": [seats], "standing_capacity": 100 - seats})
        return published(of_counts.forecast([pings, sizes], AT, gtfs=gtfs))

    assert published(of_counts.forecast(pings, AT, gtfs=gtfs)) == set()
    assert (with_seats(90), with_seats(1)) == ({MANY}, {STANDING})
    of_counts.save(tmp_path / "route")
    model = torchmsvar.load(tmp_path / "route", data={"capacity": 100, "statuses": {FEW: 0, FULL: 12}})
    assert published(model.forecast(pings, AT, gtfs=gtfs)) == {FEW, FULL}


@pytest.mark.parametrize("statuses", [{"BUSY": 10}, {FEW: 50, FULL: 40}])
def test_thresholds_that_make_no_sense_are_refused(statuses):
    with pytest.raises(torchmsvar.InputError, match="percentages that rise"):
        torchmsvar.Config.load(data={"statuses": statuses})
