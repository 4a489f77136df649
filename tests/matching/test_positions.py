import itertools
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmsvar
from tests.support import LAST_TRAINING_DAY, QUICK
from torchmsvar import visits_from_positions
from torchmsvar.core.faults import Faults
from torchmsvar.core.settings import STATUSES
from torchmsvar.gtfs.patterns import find_patterns
from torchmsvar.io.cells import Cells
from torchmsvar.io.clock import to_instants
from torchmsvar.io.dates import read_stamps
from torchmsvar.matching.map_matching import Track, match_tracks
from torchmsvar.matching.stretches import PING, Stretch

TIME = "actual_arrival_time"
MORNING = "2025-03-07 06:00", "2025-03-07 10:00"


@pytest.fixture
def pings(feeds):
    return feeds.pings[feeds.pings.event_timestamp.dt.tz_localize(None).between(*MORNING)].reset_index(drop=True)


def errors(found, feeds):
    """For each true visit of the morning past the origin: the seconds by which it is missed, or NaN."""
    truth = feeds.visits[feeds.visits[TIME].between("2025-03-07 06:30", "2025-03-07 09:30")]
    truth = truth[truth.trip_stop_sequence > 1].set_index(["trip_id_performed", "stop_id"])[TIME]
    times = found.dropna(subset="trip_id_scheduled").set_index(["trip_id_scheduled", "stop_id"])[TIME]
    return (times.dt.tz_localize(None).reindex(truth.index) - truth).dt.total_seconds().abs()


def test_simulated_pings_give_the_true_times(feeds, pings):
    missed = errors(visits_from_positions(pings, feeds.gtfs), feeds)
    assert missed.notna().all()
    assert missed.median() < 8
    assert missed.max() < 30


def test_runs_are_found_with_no_trip_ids(feeds, pings):
    bare = pings[["vehicle_id", "event_timestamp", "latitude", "longitude"]]
    found, named = (
        visits_from_positions(each, feeds.gtfs).query("stop_id != 'S01'").sort_values(["vehicle_id", TIME])
        for each in (bare, pings)
    )
    both = pd.merge_asof(
        named.sort_values(TIME),
        found.sort_values(TIME).assign(found=True),
        on=TIME,
        by=["vehicle_id", "stop_id"],
        direction="nearest",
        tolerance=pd.Timedelta("15s"),
    )
    assert both["found"].notna().mean() > 0.97
    assert len(found) <= len(named)


def test_a_jump_is_set_aside_and_a_silence_leaves_a_hole(feeds, pings):
    own = pings.index[pings.trip_id_scheduled == "T010"]
    jumped = pings.copy()
    jumped.loc[own[len(own) // 2], ["latitude", "longitude"]] = pings.loc[own[-1], ["latitude", "longitude"]].to_numpy()
    assert errors(visits_from_positions(jumped, feeds.gtfs), feeds).max() < 30
    silent = own[len(own) // 2 - 5 :][:17]
    run = visits_from_positions(pings.drop(silent), feeds.gtfs).query("trip_id_performed == 'T010'")
    assert run[TIME].isna().any()
    assert not run[TIME].between(*pings.event_timestamp[silent[[0, -1]]]).any()


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.floats(0, 0.002), st.floats(0.1, 1))
def test_times_rise_along_a_run_and_row_order_changes_nothing(feeds, seed, noise, share):
    rng = np.random.default_rng(seed)
    pings = feeds.pings[:1500].sample(frac=share, random_state=rng).sort_index()
    pings = pings.assign(
        latitude=pings.latitude + noise * rng.standard_t(2, len(pings)) * rng.integers(2, size=len(pings))
    )
    found = visits_from_positions(pings, feeds.gtfs)
    for _, run in found.groupby(["service_date", "trip_id_performed"]):
        times = run[[TIME, "actual_departure_time"]].stack().dropna()
        assert times.is_monotonic_increasing
        assert run.trip_stop_sequence.tolist() == list(range(1, len(run) + 1))
    pd.testing.assert_frame_equal(visits_from_positions(pings.sample(frac=1, random_state=rng), feeds.gtfs), found)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda pings: pings.assign(latitude=pings.latitude + 30), "another agency"),
        (lambda pings: pings.assign(event_timestamp=pings.event_timestamp + pd.Timedelta("400D")), "outside the dates"),
        (lambda pings: pings.drop_duplicates("vehicle_id"), "needs two"),
    ],
)
def test_feeds_that_cannot_match_say_why(feeds, pings, change, words):
    with pytest.raises(torchmsvar.InputError, match=words):
        visits_from_positions(change(pings), feeds.gtfs)


def test_a_forecast_uses_only_the_pings_up_to_its_moment(feeds, pings):
    model, at = torchmsvar.load(feeds.model), pd.Timestamp("2025-03-07 08:30", tz="America/Bahia")
    whole, past = (
        model.forecast(each, at, gtfs=feeds.gtfs, seed=0).to_frame()
        for each in (pings, pings[pings.event_timestamp <= at])
    )
    assert len(whole) > 8
    pd.testing.assert_frame_equal(whole, past)
    live = model.live(gtfs=feeds.gtfs)
    live.update(pings[pings.event_timestamp <= at])
    pd.testing.assert_frame_equal(live.forecast(at, seed=0).to_frame(), whole)


def test_positions_sharpen_the_next_stop(feeds, pings):
    model, scores = torchmsvar.load(feeds.model), []
    for records in (pings, visits_from_positions(pings, feeds.gtfs)):
        cases = torchmsvar.evaluate(model, records, gtfs=feeds.gtfs, every_minutes=10, samples=2000).cases
        scores.append(cases.query("forecaster == 'model' and target == 'arrival' and stops_ahead == 1").crps.median())
    assert scores[0] < 0.85 * scores[1]


def test_the_town_is_timed_at_every_stop_of_every_kind_of_trip(town):
    for day in (town.old, town.new):
        truth = day.visits[
            (day.visits.trip_stop_sequence > 1) & (day.visits.trip_id_performed != day.trip("full0-0936"))
        ]
        found = visits_from_positions(day.pings, day.gtfs).dropna(subset=TIME)
        found = found.assign(found=found[TIME]).drop(columns="trip_id_performed").sort_values(TIME)
        by = ["trip_id_scheduled", "stop_id"]
        truth, found = (
            each.assign(**{name: each[name].fillna("").astype(object) for name in by}) for each in (truth, found)
        )
        both = pd.merge_asof(truth.sort_values(TIME), found, on=TIME, by=by, direction="nearest")
        missed = (both.found - both[TIME]).dt.total_seconds().abs().fillna(np.inf)
        assert missed.median() < 6
        assert missed.max() < 90  # The worst is just after the jam.
        assert (missed < 20).mean() > 0.99


def test_the_towns_runs_are_found_and_named_with_no_ids_but_the_vehicles(town):
    day = town.old
    found = visits_from_positions(day.pings[["vehicle_id", "timestamp", "latitude", "longitude"]], day.gtfs)
    ends = [each.groupby("trip_id_performed").stop_id.last() for each in (day.visits, found)]
    truth = ends[0][~ends[0].index.str.startswith("shuttle")]
    assert (ends[1].reindex(truth.index) == truth).mean() > 0.95


@pytest.mark.parametrize("column", ["route_id", "trip_id"])
@pytest.mark.parametrize("wrong", [None, "other"])
def test_one_ping_with_a_wrong_id_does_not_split_a_run(town, column, wrong):
    day = town.old
    pings = day.pings_before(day.at("07:00")).copy()
    expected = visits_from_positions(pings, day.gtfs).query("trip_id_performed == 'full0-0624a'")
    other = {"route_id": "2-spring", "trip_id": "full0-0700a"}[column]
    pings.loc[pings.index[pings.trip_id == "full0-0624a"][30], column] = wrong and other
    found = visits_from_positions(pings, day.gtfs)
    run = found.query("trip_id_performed == 'full0-0624a'")
    assert np.abs(run[TIME].array - expected[TIME].array).max() < pd.Timedelta("15s")
    assert "full0-0700a" not in set(found.trip_id_performed[found.vehicle_id == run.vehicle_id.iloc[0]])


def test_a_stale_id_of_a_trip_the_other_way_and_one_id_for_all_buses_do_no_harm(town):
    day = town.old
    pings = day.pings_before(day.at("09:10"))
    expected = visits_from_positions(pings, day.gtfs, route="1").groupby("trip_id_performed")[TIME].count()
    assert expected["full1-0848a"] == 11
    shared = pings[pings.vehicle_id != day.run("full1-0848").vehicle_id.iloc[0]].assign(vehicle_id="0")
    shared = pd.concat([shared, pings[:1].assign(vehicle_id="another")])
    found = visits_from_positions(shared, day.gtfs, route="1").groupby("trip_id_performed")[TIME].count()
    assert len(found) > 20
    assert (found >= expected.reindex(found.index) - 1).all()


@pytest.mark.parametrize("seed", range(10))
def test_pings_take_the_cheapest_of_all_ways_whether_at_once_or_one_by_one(town, seed):
    """Every way of placing five pings on the loop is priced here, a step at a time."""
    rng, pattern = np.random.default_rng(seed), town.old.gtfs.routes["L-spring"][0]
    pings, length = np.zeros(5, PING), pattern.path.stops[-1]
    point = (rng.integers(40, 60) + rng.integers(-3, 7, 5).cumsum()) % len(pattern.path.points)
    pings["east"], pings["north"] = (pattern.path.points[point] + rng.normal(0, 30, (5, 2))).T
    pings["time"], pings["serial"] = 1e9 + 5 * np.arange(5), np.arange(5)
    along, costs = (each.T for each in pattern.path.candidates(pings["east"], pings["north"]))

    def price(way):
        total, last = 0.0, None
        for step, state in enumerate(way):
            if state is None:
                total += 2
                continue
            here = along[step, state]
            if last is None:
                total += 0.1 * (here > length / 2)
            else:
                ahead = here - last[1]
                restart = 1.5 if last[1] > length - 300 and here < length / 2 else 8
                total += min(restart, max(0, (-ahead - 25) / 15, (ahead - 33 * 5 * (step - last[0]) - 120) / 50))
            total, last = total + costs[step, state], (step, here)
        return total

    track = None
    for count in range(1, 6):
        track = Track(Stretch(0, pings[:count], np.ones(count, bool), True, True), pattern, track)
        match_tracks([track])
    whole = Track(track.stretch, pattern, None)
    match_tracks([whole])
    assert track.steps.tobytes() == whole.steps.tobytes()
    found = price([state if state < 3 else None for state in whole.steps["state"]])
    assert found == pytest.approx(whole.steps["total"][-1].min(), abs=1e-3)
    assert found == pytest.approx(min(map(price, itertools.product([0, 1, 2, None], repeat=5))), abs=1e-3)


@pytest.mark.parametrize("by_name", [True, False], ids=["names", "numbers"])
def test_occupancy_status_alone_is_forecast_as_ordered_levels(feeds, by_name):
    names = np.array([*STATUSES, "NO_DATA_AVAILABLE", "NO_DATA_AVAILABLE"])
    level = (feeds.pings.occupancy_percentage // 10).clip(upper=5).astype(int)
    level = level.mask(feeds.pings.vehicle_id == feeds.pings.vehicle_id.iloc[0], 7)
    pings = feeds.pings.drop(columns="occupancy_percentage").assign(occupancy_status=names[level] if by_name else level)
    visits = torchmsvar.visits_from_positions(pings, feeds.gtfs)
    assert set(visits.load_unit) == {"occupancy levels"}
    assert visits.departure_load.max() <= 5
    assert visits.departure_load[visits.vehicle_id == pings.vehicle_id.iloc[0]].isna().all()

    config = torchmsvar.Config.load(QUICK, forecast={"model_share": 1})
    model = torchmsvar.fit(pings, config, gtfs=feeds.gtfs, until=LAST_TRAINING_DAY)
    forecast = model.forecast(pings, "2025-03-07 17:30", gtfs=feeds.gtfs)
    assert {0, 1, 2} < set(forecast.samples_frame().departure_load.dropna()) <= set(range(6))
    published = [
        call.departure_occupancy_status
        for entity in forecast.to_gtfs_realtime().entity
        for call in entity.trip_update.stop_time_update
        if call.HasField("departure_occupancy_status")
    ]
    assert len(set(published)) > 1
    assert set(published) >= set(forecast.to_frame().load_q50.dropna())
    scores = torchmsvar.evaluate(model, pings, gtfs=feeds.gtfs, every_minutes=30).table()
    crps = scores[scores.target == "load"].set_index("forecaster").crps
    assert crps["model"] < crps["history"]


@pytest.mark.parametrize("spelling", ["seconds", "milliseconds", "%FT%T%z", "%F %T", "%FT%T.%f%z", "%Y/%m/%d %T"])
@pytest.mark.parametrize("dtype", [object, "category", pd.ArrowDtype(pa.string())])
def test_long_columns_of_times_are_read_as_short_ones_are(spelling, dtype):
    """They span the hour that a clock change repeats."""
    zone = zoneinfo.ZoneInfo("America/Chicago")
    seconds = 1_762_059_600 + 30 * np.arange(600)
    times = pd.Series(pd.to_datetime(seconds, unit="s", utc=True)).dt.tz_convert(zone)
    numbers = {"seconds": seconds, "milliseconds": 1000 * seconds}
    text = pd.Series(numbers[spelling]).astype(str) if spelling in numbers else times.dt.strftime(spelling)
    column = text.mask(text.index == 5, "").astype(dtype)
    expected = np.where(np.arange(600) == 5, np.nan, seconds)
    if spelling.endswith("%T"):
        expected[240:360] -= 3600
    for rows in (slice(None), slice(200, 300)):
        stamps = read_stamps({"time": Cells("pings", column[rows], None, Faults())}, "date", None, zoned=True)
        np.testing.assert_array_equal(to_instants(stamps["time"], zone), expected[rows])


def test_a_timetable_that_has_been_read_is_not_read_again(feeds, pings, monkeypatch):
    expected = visits_from_positions(pings, feeds.gtfs)
    timetable = torchmsvar.read_gtfs(feeds.gtfs)
    found = []
    monkeypatch.setattr("torchmsvar.gtfs.tables.read_gtfs_tables", None)
    monkeypatch.setattr(
        "torchmsvar.gtfs.timetable.find_patterns", lambda gtfs: found.append(gtfs) or find_patterns(gtfs)
    )
    pd.testing.assert_frame_equal(visits_from_positions(pings, timetable), expected)
    model = torchmsvar.load(feeds.model)
    assert len(model.forecast(pings, "2025-03-07 08:00", gtfs=timetable, samples=5).to_frame())
    model.live(gtfs=timetable).update(pings[:50])
    torchmsvar.inspect(pings, gtfs=timetable)
    assert found == [timetable]
