"""How the pace and a route's model share the forecasts."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchmsvar
from tests.pace.street import DATES, Street, moment
from torchmsvar.cli import main
from torchmsvar.core.faults import Faults
from torchmsvar.forecast.backtest import crps, trips_as_of
from torchmsvar.forecast.blending import blend
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.timetable import read_gtfs
from torchmsvar.models.blend_weights import best_share
from torchmsvar.models.model import prepared
from torchmsvar.models.paces import timetabled_trips
from torchmsvar.models.reading import read_history
from torchmsvar.simulation.feeds import zipped

SHORT = {"states": 1, "chains": 1, "warmup": 5, "draws": 24}


def test_a_blend_of_normals_is_narrower_than_the_normal_between_them_in_the_models_order():
    modelled, paced = torch.normal(100, 10, (1, 20_000)), torch.normal(200, 30, (1, 20_000))
    blended = blend(modelled, paced, np.array([0.75]), np.array([np.inf]))
    assert stats.kstest(blended[0], stats.norm(125, 15 * 0.85**0.5).cdf).statistic < 0.015
    assert (blended[0, modelled[0].argsort(stable=True)].diff() >= 0).all()
    even, days = np.array([0.5]), np.array([4.0])
    agreed, apart = (blend(modelled, other, even, days).std().item() for other in (paced - 100, paced - 60))
    assert agreed == pytest.approx(1.2 * 20, rel=0.02)
    assert apart > 1.2 * agreed


@pytest.mark.parametrize("right", [0.0, 0.3, 1.0])
def test_many_moments_find_the_best_share_and_few_leave_the_likely_one(right):
    rng = np.random.default_rng(0)
    modelled, paced = rng.normal(size=(2, 20_000))
    truth = right * modelled + (1 - right) * paced + rng.normal(size=20_000) * 2
    noise = 2 * stats.norm.ppf((np.arange(50) + 0.5) / 50)[:, None]
    losses = np.stack([crps(share * modelled + (1 - share) * paced + noise, truth) for share in (0, 0.5, 1)], axis=1)
    assert best_share(losses, 0.6) == pytest.approx(right, abs=0.06)
    assert best_share(losses[:8], 0.6) == pytest.approx(0.6, abs=0.11)
    assert best_share(losses[:0], 0.6) == 0.6


def test_the_model_takes_over_where_it_knows_what_the_pace_cannot():
    visits = torchmsvar.simulate(days=6, stops=6, seed=3)
    run = visits.groupby(["service_date", "trip_id_performed"]).ngroup()
    is_full = np.random.default_rng(0).integers(2, size=run.max() + 1)[run]
    visits = visits.drop(columns=["boarding_1", "alighting_1"])
    usual = prepared(torchmsvar.fit(visits, Config.load(sampler=SHORT))).model_share
    visits["departure_load"] += 60 * is_full
    visits["actual_arrival_time"] += pd.to_timedelta(400 * is_full * (visits.trip_stop_sequence == 6), "s")
    model = torchmsvar.fit(visits, Config.load(sampler=SHORT))
    assert prepared(model).model_share > usual + 0.1
    assert "Times are by the model" in model.summary()


def test_the_share_can_be_changed_after_the_fit(files, day):
    spreads = {}
    for share in (0, 0.5, 1):
        model = torchmsvar.load(files / "route.safetensors", forecast={"model_share": share})
        frame = model.forecast(day, "2025-03-07 17:31", samples=4000).to_frame()
        spreads[share] = (frame.arrival_q50 - frame.arrival_q50.min().floor("h")).dt.total_seconds()
        assert frame.load_q50.notna().any()
    assert abs(spreads[0] - spreads[1]).max() > 15
    np.testing.assert_allclose(spreads[0.5], (spreads[0] + spreads[1]) / 2, atol=8)


def test_a_held_back_moment_knows_nothing_later():
    street = Street("R")
    records = read_history(street.pings(street.drive(DATES[:1]), 100), Config(), read_gtfs(street.gtfs), Faults(), None)
    (past,) = timetabled_trips(records, [("R", "0")], Config().data).values()
    for now in moment(DATES[0], 43_200).timestamp() + np.arange(10, 600, 45):
        (known,) = trips_as_of(past, [(DATES[0], now)])
        assert max(np.nanmax(known.times), np.nanmax(known.left), known.heard.max()) <= now
        assert max(trail.time[-1] for trail in known.trail) <= now
    assert np.nanmax(past.times[np.isin(past.trip, known.trip)]) > now


def test_a_trip_that_is_scheduled_longer_on_a_link_takes_longer_there():
    """The model alone. The padding comes and goes from trip to trip, so no calendar can learn it."""
    street = Street("R")
    padded = {trip for trip in street.trips if np.random.default_rng(int(trip[1:])).random() < 0.5}
    calls = street.gtfs["stop_times"]
    later = calls.trip_id.isin(padded) & (calls.stop_sequence > 6)
    for column in ("arrival_time", "departure_time"):
        calls[column] = (
            pd.to_datetime(calls[column], format="%H:%M:%S") + pd.to_timedelta(100 * later, "s")
        ).dt.strftime("%T")
    runs = street.drive(DATES[:2])
    for (_, trip), times in runs.items():
        times[110:] += 100 * (trip in padded)
    config = Config.load(sampler=SHORT, forecast={"model_share": 1})
    model = torchmsvar.fit(street.pings(runs, every=20), config, gtfs=street.gtfs)
    for trip in (min(padded), min(street.trips.keys() - padded)):
        links = street.waits(model, street.seen_at(trip, [(0, 0), (30, 200)]), trip).diff()
        assert links["s6"] == pytest.approx(60 + 100 * (trip in padded), abs=12)


def test_visits_under_other_names_than_the_timetables_give_one_model_with_its_pace(tmp_path):
    street = Street("R")
    visits = torchmsvar.visits_from_positions(street.pings(street.drive(DATES[:2]), 20), street.gtfs)
    visits.assign(direction_id="East").to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "gtfs.zip").write_bytes(zipped(street.gtfs))
    command = f"fit {tmp_path}/visits.csv --gtfs {tmp_path}/gtfs.zip --all-routes --out {tmp_path}/models --draws 9"
    assert main(command.split()) == 0
    (model,) = torchmsvar.Network(tmp_path / "models").values()
    assert len(model.posteriors) == 1
    assert len(prepared(model).pace.seconds) == 10
