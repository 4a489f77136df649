"""Forecasts on routes whose link times and loads are made by a simple rule, so that the right answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchmsvar

TRIP = "trip_id_performed"
FIRST_DAY = pd.Timestamp("2025-03-03", tz="UTC")


def visits_of(seconds, headway_minutes, fleet=None, loads=None):
    """Stop visits from link times [day, run, link], on workdays from 06:00. Runs and stops are numbered from 0."""
    elapsed = np.pad(seconds, [(0, 0), (0, 0), (1, 0)]).cumsum(axis=2)
    day, run, stop = np.indices(elapsed.shape).reshape(3, -1)
    date = pd.bdate_range(FIRST_DAY, periods=len(seconds))[day]
    since_midnight = 6 * 3600 + 60 * headway_minutes * run + elapsed.ravel().round()
    visits = pd.DataFrame(
        {
            "service_date": date.strftime("%F"),
            TRIP: [f"T{each}" for each in run],
            "trip_stop_sequence": stop + 1,
            "stop_id": [f"S{each}" for each in stop],
            "actual_arrival_time": date + pd.to_timedelta(since_midnight, "s"),
        }
    )
    if fleet:
        visits["vehicle_id"] = [f"V{each}" for each in run % fleet]
    if loads is not None:
        visits["departure_load"] = np.pad(loads, [(0, 0), (0, 0), (0, 1)]).ravel()
    return visits


def fit(visits, model_share=1, **model):
    """One regime, forecast by the route's model alone unless the pace is given a share."""
    config = torchmsvar.Config.load(model=model, forecast={"model_share": model_share})
    return torchmsvar.fit(visits, config, states=1, chains=1, warmup=5, draws=10)


def on_a_new_day(visits):
    """The same visits ten weeks later, which is after any training day."""
    later = pd.Timedelta(weeks=10)
    dates = (pd.to_datetime(visits.service_date) + later).dt.strftime("%F")
    return visits.assign(service_date=dates, actual_arrival_time=visits.actual_arrival_time + later)


def forecast_on_leaving(model, visits, run, samples=2000):
    """One run's forecast by stop, at the moment when it leaves the origin, with the arrivals in seconds from then."""
    today = on_a_new_day(visits)
    left = today.actual_arrival_time[today[TRIP] == f"T{run}"].min()
    frame = model.forecast(today, left, samples=samples).to_frame()
    frame = frame[frame[TRIP] == f"T{run}"].set_index("stop_id")
    return frame.assign(**{name: (frame[name] - left).dt.total_seconds() for name in frame.filter(like="arrival_")})


@pytest.fixture(scope="module")
def steady():
    """Five links of 100 s, give or take 10 s, with a bus every 20 minutes."""
    return fit(visits_of(np.random.default_rng(0).normal(100, 10, (4, 40, 5)), headway_minutes=20))


def test_a_detour_that_begins_during_the_day_is_followed_once_ten_buses_in_a_row_have_taken_it(steady):
    seconds = np.full((1, 21, 5), 100.0)
    seconds[0, 10:, 2] += 600
    forecast = forecast_on_leaving(steady, visits_of(seconds, headway_minutes=20), run=20)
    assert forecast.link_seconds_q50["S3"] == pytest.approx(700, abs=20)


@pytest.mark.parametrize(("passed_by", "is_published"), [(1, True), (2, False)])
def test_a_silent_bus_is_left_out_of_the_feed_once_two_others_have_passed_it(steady, passed_by, is_published):
    """T0 is last recorded at S1. The buses behind it leave two minutes apart, and have all reached S3 by 06:09."""
    today = on_a_new_day(visits_of(np.full((1, 1 + passed_by, 5), 100.0), headway_minutes=2))
    today = today[(today[TRIP] != "T0") | (today.trip_stop_sequence <= 2)]
    forecast = steady.forecast(today, today.actual_arrival_time.min() + pd.Timedelta("9min"))
    published = {entity.trip_update.trip.trip_id for entity in forecast.to_gtfs_realtime().entity}
    assert f"T{passed_by}" in published
    assert ("T0" in published) == is_published
    assert "T0" in set(forecast.to_frame()[TRIP])


@pytest.fixture(scope="module")
def autoregressive():
    """Links of 200 s, give or take 30 s, on which each bus keeps 0.8 of its leader's delay."""
    delay = np.random.default_rng(0).normal(0, 30, (8, 90, 3))
    for run in range(1, 90):
        delay[:, run] = 0.8 * delay[:, run - 1] + 0.6 * delay[:, run]
    return fit(visits_of(200 + delay, headway_minutes=12), recent=False, calendar=False)


@pytest.mark.parametrize("incomplete", [0, 1, 2])
def test_a_delay_carries_over_leaders_that_were_not_recorded_on_that_link(autoregressive, incomplete):
    """T5 loses 60 s on the last link, and the `incomplete` runs after it have no record of the stop before that."""
    seconds = np.full((1, 7 + incomplete, 3), 200.0)
    seconds[0, 5:, 2] += 60 * 0.8 ** np.arange(2 + incomplete)
    today = visits_of(seconds, headway_minutes=12)
    today = today[~(today[TRIP].isin([f"T{6 + each}" for each in range(incomplete)]) & (today.stop_id == "S2"))]
    forecast = forecast_on_leaving(autoregressive, today, run=6 + incomplete)
    assert forecast.link_seconds_q50["S3"] == pytest.approx(200 + 60 * 0.8 ** (1 + incomplete), abs=8)


def test_ten_training_days_teach_a_peak_that_lasts_an_hour():
    """The peak adds 100 s to each link of the 12:00 bus. No earlier bus of the new day is there to show it."""
    hours_from_noon = np.arange(72) / 6 - 6
    usual = 150 + 100 * np.exp(-((hours_from_noon / 0.5) ** 2) / 2)[None, :, None].repeat(2, axis=2)
    model = fit(visits_of(usual + np.random.default_rng(0).normal(0, 10, (10, 72, 2)), headway_minutes=10))
    today = visits_of(usual, headway_minutes=10)
    forecast = forecast_on_leaving(model, today[today[TRIP] == "T36"], run=36)
    assert forecast.arrival_q50["S2"] == pytest.approx(500, abs=30)


def test_from_ten_training_days_on_the_loads_follow_the_most_recent():
    """Each bus had 20 riders for seven days, and has had 40 for the last five."""
    rng = np.random.default_rng(0)
    loads = rng.normal(np.repeat([20, 40], [7, 5])[:, None, None], 3, (12, 30, 2)).round()
    visits = visits_of(rng.normal(150, 10, (12, 30, 2)), headway_minutes=20, loads=loads)
    first_bus = visits.head(3).assign(departure_load=np.nan)
    forecast = forecast_on_leaving(fit(visits), first_bus, run=0)
    assert forecast.load_q50["S1"] == pytest.approx(40, abs=5)


@pytest.mark.parametrize("model_share", [1, 0], ids=["model", "pace"])
def test_a_vehicle_that_was_slow_on_its_earlier_runs_today_is_forecast_to_be_slow(model_share):
    """Each vehicle keeps a speed for a day. Today V0 takes 880 s over a route that takes the others 800 s."""
    rng = np.random.default_rng(0)
    factor = np.tile(rng.normal(1, 0.1, (6, 5, 1)), (1, 10, 1))
    visits = visits_of(200 * factor + rng.normal(0, 10, (6, 50, 4)), headway_minutes=10, fleet=5)
    model = fit(visits, model_share)
    seconds = np.full((1, 36, 4), 200.0)
    seconds[0, ::5] = 220
    today = visits_of(seconds, headway_minutes=10, fleet=5)
    with_another = today.assign(vehicle_id=today.vehicle_id.mask(today[TRIP] == "T35", "V1"))
    slow, usual = (forecast_on_leaving(model, each, run=35).arrival_q50["S4"] for each in (today, with_another))
    assert slow - usual == pytest.approx(80, abs=40)


def test_far_ahead_the_paces_interval_is_a_tenth_wider_than_the_training_days_show():
    """That is the allowance for a new day. Eight independent links take 80 minutes, with a known normal spread."""
    seconds = np.random.default_rng(0).normal(600, 30, (15, 80, 8))
    model = fit(visits_of(seconds, headway_minutes=10), model_share=0)
    today = visits_of(np.full((1, 41, 8), 600.0), headway_minutes=10)
    last_stop = forecast_on_leaving(model, today, run=40, samples=20_000).loc["S8"]
    in_training = np.ptp(stats.norm.interval(0.9, scale=30 * 8**0.5))
    assert (last_stop.arrival_q95 - last_stop.arrival_q05) / in_training == pytest.approx(1.1, abs=0.05)
