import numpy as np
import pandas as pd
import pytest
import torch
from google.transit import gtfs_realtime_pb2

import torchmsvar
from tests.support import AT, LAST_TRAINING_DAY, QUICK
from torchmsvar import Config, InputError

TRIP, TIME = "trip_id_performed", "actual_arrival_time"


def on_the_road(day, at=AT):
    ends = day.groupby(TRIP)[TIME].agg(["min", "max"])
    return list(ends.index[(ends["min"] <= at) & (at < ends["max"])])


def assert_sound(forecast, trips):
    samples = forecast.samples_frame()
    assert sorted(samples[TRIP].unique()) == sorted(trips)
    assert (samples.arrival_time >= forecast.at).all()
    assert (samples.groupby([TRIP, "sample"]).arrival_time.diff().dropna() >= pd.Timedelta(0)).all()
    assert (samples.departure_load.dropna() >= 0).all()
    assert samples.arrival_time.notna().all()
    return samples


def test_every_bus_on_the_road_gets_every_stop_ahead(model, day):
    forecast = model.forecast(day, AT, samples=77)
    samples, frame = assert_sound(forecast, on_the_road(day)), forecast.to_frame()
    ahead = day[day[TRIP].isin(on_the_road(day)) & (day[TIME] > AT)]
    assert (
        frame[[TRIP, "stop_id", "stop_position"]].to_numpy().tolist()
        == ahead[[TRIP, "stop_id", "trip_stop_sequence"]].to_numpy().tolist()
    )
    assert len(samples) == 77 * len(frame)
    assert (samples.departure_load.isna() == (samples.stop_position == 8)).all()
    groups = samples.groupby([TRIP, "stop_position"])
    np.testing.assert_allclose(frame.load_q95, groups.departure_load.quantile(0.95))
    assert (frame.arrival_q05 - groups.arrival_time.quantile(0.05).to_numpy()).abs().max() < pd.Timedelta("2ms")


def test_rows_after_the_moment_change_nothing(model, visits):
    later = visits[TIME] > AT
    altered = visits.assign(
        departure_load=visits.departure_load.mask(later, 70),
        **{TIME: visits[TIME] + later.astype(int) * pd.Timedelta("9min")},
    )
    corrections = visits[~later].tail(20).assign(**{TIME: AT + pd.Timedelta("1s")})
    expected = model.forecast(visits[~later], AT).samples_frame()
    for table in (visits, altered, pd.concat([visits, corrections])):
        pd.testing.assert_frame_equal(model.forecast(table, AT).samples_frame(), expected)


def test_a_seed_decides_the_samples_and_spares_the_callers_generator(model, day):
    before = torch.get_rng_state()
    first, again, other = (model.forecast(day, AT, seed=seed).samples_frame() for seed in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)
    assert torch.equal(before, torch.get_rng_state())


def test_the_days_first_bus_is_forecast_from_its_origin(model, day):
    samples = assert_sound(model.forecast(day, day[TIME][0]), ["T001"])
    assert abs(samples.arrival_time[samples.stop_position == 8].median() - day[TIME][7]) < pd.Timedelta("4min")


def test_with_no_bus_on_the_road_the_result_is_empty_and_says_so(model, day):
    full = model.forecast(day, AT)
    for table in (day, day[:0]):
        forecast = model.forecast(table, "2025-03-07 04:00")
        assert "no bus is on the road" in repr(forecast)
        assert (
            len(forecast)
            == len(forecast.to_frame())
            == len(forecast.samples_frame())
            == len(forecast.bunching_probability())
            == 0
        )
        assert forecast.to_frame().dtypes.equals(full.to_frame().dtypes)


def test_a_silent_bus_is_late_then_probably_unrecorded_then_held_up_and_after_half_an_hour_stale(model, day):
    start, waits = day[:3], {}
    for minutes in (1, 10, 30):
        forecast = model.forecast(start, start[TIME].max() + pd.Timedelta(minutes=minutes))
        samples = assert_sound(forecast, ["T001"])
        waits[minutes] = (samples.arrival_time - forecast.at).dt.total_seconds().groupby(samples.stop_position)
    assert waits[1].nunique()[4] > 100
    # After ten minutes it would be near its last stop, and is likelier to be there than to be stuck.
    assert waits[10].nunique()[8] > 100
    assert waits[10].median()[8] < 90
    assert 0.03 < (waits[10].get_group(4) > 0).mean() < 0.3
    # After thirty it would have ended long ago. If it is still coming, it is not about to.
    assert waits[30].nunique()[4] > 100
    assert waits[30].min()[4] >= 300
    forecast = model.forecast(start, start[TIME].max() + pd.Timedelta("30min 1s"))
    assert len(forecast) == 0
    assert forecast.stale[[TRIP, "stop_position", "last_seen"]].to_numpy().tolist() == [["T001", 3, start[TIME].max()]]


@pytest.mark.parametrize("minutes", [8, 15])
def test_a_bus_that_waits_as_long_as_those_ahead_did_is_neither_unrecorded_nor_broken_down(model, day, minutes):
    jammed = day[TRIP].between("T070", "T080") & (day.trip_stop_sequence > 3)
    day.loc[jammed, TIME] += pd.Timedelta(minutes=minutes)
    truth = day[day[TRIP] == "T080"].set_index("trip_stop_sequence")[TIME]
    forecast = model.forecast(day, truth[4] - pd.Timedelta(seconds=20))
    frame = forecast.to_frame()
    soonest = frame.arrival_q05[(frame[TRIP] == "T080") & (frame.stop_position == 4)].item()
    # One that may have gone on could be there already, and one that has broken down needs five minutes.
    assert 0 < (soonest - forecast.at).total_seconds() < 300


def test_a_bus_that_is_silent_at_its_origin_has_not_gone_on_unrecorded(model, day):
    forecast = model.forecast(day[:1], day[TIME][0] + pd.Timedelta(minutes=8))
    assert (forecast.to_frame().arrival_q05[1:] > forecast.at).all()


def test_a_jam_ahead_delays_the_bus_behind(model, day):
    at = day[TIME][(day[TRIP] == "T080")].min()
    jammed = day[TRIP].between("T070", "T079") & (day.trip_stop_sequence > 3)
    slow = day.assign(**{TIME: day[TIME] + jammed.astype(int) * pd.Timedelta("3min")})
    usual, delayed = (model.forecast(t, at).travel_time("S03", "S04").seconds_mean.iloc[-1] for t in (day, slow))
    assert delayed > usual + 20


@pytest.mark.parametrize("seed", range(3))
def test_any_pattern_of_holes_and_faults_leaves_a_sound_forecast(model, day, seed):
    rng = np.random.default_rng(seed)
    table = day[(rng.random(len(day)) > 0.3) | day.trip_stop_sequence.isin([8])].copy()
    table.loc[rng.random(len(table)) < 0.3, "departure_load"] = rng.choice([np.nan, -9, np.inf, 466])
    table.loc[(rng.random(len(table)) < 0.05) & (table.trip_stop_sequence < 8), TIME] -= pd.Timedelta("3min")
    assert_sound(model.forecast(table, AT), on_the_road(table))


def test_overtaking_and_a_night_run_beside_the_next_days_first(model, day):
    late = day[:8].assign(service_date="2025-03-06", **{TRIP: "night"})
    slow = day[:16].assign(
        **{TIME: day[TIME][:16] + day.index[:16].isin(range(2, 8)).astype(int) * pd.Timedelta("20min")}
    )
    frame = model.forecast(pd.concat([late[:4], slow]), day[TIME][12]).to_frame()
    first = frame.groupby(["service_date", TRIP]).stop_position.min().to_dict()
    assert first == {("2025-03-06", "night"): 5, ("2025-03-07", "T001"): 3, ("2025-03-07", "T002"): 6}


def test_times_come_back_in_the_inputs_clock(model, day):
    naive = model.forecast(day, AT).to_frame()
    zoned = day.assign(**{c: day[c].dt.strftime("%FT%T-03:00") for c in (TIME, "schedule_arrival_time")})
    for at in (AT, "2025-03-07T20:31Z"):
        arrival = model.forecast(zoned, at).to_frame().arrival_q50
        assert arrival[0].utcoffset() == pd.Timedelta(hours=-3)
        pd.testing.assert_series_equal(arrival.dt.tz_localize(None), naive.arrival_q50)
    with pytest.raises(InputError, match="the records have none"):
        model.forecast(day, "2025-03-07T20:31Z")


def test_planned_buses_are_forecast_from_the_origin(model, day):
    minutes = {"soon": 4, "overdue": -2, "cancelled": -45, "far off": 200, on_the_road(day)[0]: 1}
    forecast = model.forecast(day, AT, planned={trip: AT + pd.Timedelta(minutes=m) for trip, m in minutes.items()})
    samples = assert_sound(forecast, [*on_the_road(day), "soon", "overdue"])
    origins = samples[samples.stop_position == 1].groupby(TRIP).arrival_time.max().to_dict()
    assert origins == {"soon": AT + pd.Timedelta("4min"), "overdue": AT}
    assert "2 planned" in repr(forecast)


def test_joint_questions_equal_counts_over_the_samples(model, day):
    forecast = model.forecast(day, AT, planned={"a": AT + pd.Timedelta("3min"), "b": AT + pd.Timedelta("5min")})
    samples = forecast.samples_frame()
    arrival = samples.pivot(index="sample", columns=[TRIP, "stop_position"], values="arrival_time")

    def answer(frame, column="probability"):
        return frame.set_index(TRIP)[column]["b"]

    ride = (arrival["b", 6] - arrival["b", 2]).dt.total_seconds()
    assert answer(forecast.travel_time("S02", 6), "seconds_q50") == pytest.approx(ride.median(), abs=0.01)
    by = arrival["b", 5].quantile(0.3) + pd.Timedelta("500us")
    assert answer(forecast.arrival_probability("S05", by)) == pytest.approx(0.3, abs=0.005)
    fullest = samples[samples[TRIP] == "b"].groupby("sample").departure_load.max()
    assert answer(forecast.crowding_probability(fullest.median())) == (fullest > fullest.median()).mean()
    close = ((arrival["b"] - arrival["a"]).min(axis=1) <= pd.Timedelta("60s")).mean()
    assert 0.05 < close < 0.95
    assert answer(forecast.bunching_probability(60)) == pytest.approx(close, abs=0.003)
    np.testing.assert_allclose(forecast.regime_probabilities().filter(like="regime_").sum(axis=1), 1, atol=1e-5)
    with pytest.raises(InputError, match="no stop 'S01' after position 3"):
        forecast.travel_time(3, "S01")


def test_the_gtfs_realtime_feed_decodes_and_keeps_the_rules(model, day):
    table = torchmsvar.read_visits(day.assign(trip_id_scheduled="gtfs-" + day[TRIP]), timezone="America/Bahia")
    forecast = model.forecast(table, AT)
    feed = gtfs_realtime_pb2.FeedMessage.FromString(forecast.to_gtfs_realtime(capacity=80).SerializeToString())
    assert (feed.header.gtfs_realtime_version, feed.header.timestamp) == (
        "2.0",
        pd.Timestamp("2025-03-07T20:31Z").timestamp(),
    )
    assert feed.header.HasField("incrementality")
    for entity, (trip, rows) in zip(feed.entity, forecast.to_frame().groupby(TRIP), strict=True):
        update, stops = entity.trip_update, entity.trip_update.stop_time_update
        assert (update.trip.trip_id, update.trip.start_date) == (f"gtfs-{trip}", "20250307")
        assert [stop.stop_sequence for stop in stops] == rows.stop_position.tolist()
        assert (np.diff([stop.arrival.time for stop in stops]) > 0).all()
        np.testing.assert_allclose(
            [stop.departure.time for stop in stops], rows.arrival_q50.map(pd.Timestamp.timestamp), atol=1, rtol=0
        )
        np.testing.assert_allclose(
            [stop.arrival.uncertainty for stop in stops],
            (rows.arrival_q95 - rows.arrival_q05).dt.total_seconds(),
            atol=1,
        )
        assert [stop.HasField("departure_occupancy_status") for stop in stops] == rows.load_q50.notna().tolist()
    assert (
        not forecast.to_gtfs_realtime()
        .entity[-1]
        .trip_update.stop_time_update[0]
        .HasField("departure_occupancy_status")
    )
    with pytest.raises(InputError, match="--timezone"):
        model.forecast(day, AT).to_gtfs_realtime()


@pytest.mark.parametrize("preset", ["default", "paper", "msar-s", "bgmm-j", "bgmm-s"])
def test_every_variant_is_fitted_saved_and_forecasts_zero_where_the_load_always_is(preset, visits, tmp_path, device):
    visits.loc[visits.stop_id == "S06", "departure_load"] = 0
    fitted = torchmsvar.fit(
        visits, preset, until=LAST_TRAINING_DAY, states=3, chains=2, warmup=5, draws=8, device=device
    )
    fitted.save(tmp_path / "model")
    samples = assert_sound(fitted.forecast(visits, AT), on_the_road(visits[visits.service_date == "2025-03-07"]))
    assert set(samples.departure_load[samples.stop_id == "S06"]) == {0}
    pd.testing.assert_frame_equal(
        torchmsvar.load(tmp_path / "model", device=device).forecast(visits, AT).samples_frame(), samples
    )


def test_a_route_with_no_loads_forecasts_times(visits, day):
    rail = visits.drop(columns=["departure_load", "boarding_1", "alighting_1"])
    forecast = torchmsvar.fit(rail, QUICK, until=LAST_TRAINING_DAY).forecast(rail, AT)
    assert assert_sound(forecast, on_the_road(day)).departure_load.isna().all()


@pytest.mark.parametrize("levels", [{0: 0, 1: 1.5}, {0: "dry", 1: "wet"}, {0: False, 1: True}])
def test_a_users_covariate_moves_the_forecast(levels, visits):
    event = visits[TRIP].str[1:].astype(int) % 3 == 0
    visits[TIME] += event * (visits.trip_stop_sequence - 1) * pd.Timedelta("30s")
    visits["event"] = event.astype(int).map(levels)
    model = torchmsvar.fit(
        visits,
        Config.load(model={"covariates": ["event"]}).model_copy(update={"sampler": QUICK.sampler}),
        until=LAST_TRAINING_DAY,
    )
    first = visits[visits.service_date == "2025-03-07"][:1]
    calm, busy = (
        model.forecast(first.assign(event=levels[n]), first[TIME].max()).travel_time(1, 8).seconds_q50[0]
        for n in (0, 1)
    )
    assert busy - calm == pytest.approx(210, abs=70)


def test_the_day_type_and_the_time_of_day_move_the_forecast():
    visits = torchmsvar.simulate(days=14, stops=6, headway_minutes=15)
    model = torchmsvar.fit(visits, QUICK)

    def load(at):
        return model.forecast(visits[:0], at, planned={"next": at}).to_frame().load_mean.mean()

    assert load("2025-03-19 08:00") > 1.4 * load("2025-03-19 12:00")
    assert load("2025-03-19 08:00") > 2 * load("2025-03-23 08:00")
