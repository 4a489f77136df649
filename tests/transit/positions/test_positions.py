import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmsvar
from torchmsvar import visits_from_positions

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
