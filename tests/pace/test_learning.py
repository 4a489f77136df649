"""What the pace learns of a street, against the times that its buses were simulated with."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize
from torch.utils._python_dispatch import TorchDispatchMode

import torchmsvar
from tests.pace.street import APART, DATES, EDGES, SIGNAL, moment
from torchmsvar.cli import main
from torchmsvar.models.model import prepared
from torchmsvar.pace.fit import blocks_of
from torchmsvar.pace.optimise import most_likely
from torchmsvar.simulation.feeds import degrees, zipped

NOON = f"R{12 * 3600}"
PACE_ALONE = torchmsvar.Config.load(
    sampler={"states": 1, "chains": 1, "warmup": 2, "draws": 4}, forecast={"model_share": 0}
)


def fit(street, pings, **options):
    return torchmsvar.fit(pings, PACE_ALONE, gtfs=street.gtfs, **{"route": "R"} | options)


def true_seconds(start, stop):
    """A bus arrives 20 m short of a stop."""
    end = APART * stop - 20
    return 3 * (end - start) / 20 + 90 * (start <= SIGNAL < end)


@pytest.fixture(scope="module")
def learnt(street):
    return fit(street, street.pings(street.drive(DATES[:3], late=60), every=30))


def test_a_queue_within_a_link_is_found(street, learnt):
    before = street.waits(learnt, street.seen_at(NOON, [(0, 0), (90, 600), (150, 1000)]), NOON)
    after = street.waits(learnt, street.seen_at(NOON, [(0, 0), (90, 600), (262, 1150)]), NOON)
    assert before["s3"] == pytest.approx(true_seconds(1000, 3), abs=15)
    assert after["s3"] == pytest.approx(true_seconds(1150, 3), abs=12)
    assert before["s9"] == pytest.approx(true_seconds(1000, 9), rel=0.05)


def test_it_is_found_on_any_device_and_a_seed_repeats_there(street, device):
    pings = street.pings(street.drive(DATES[:3], late=60), every=30)
    first, second = (fit(street, pings, device=device) for _ in range(2))
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0, equal_nan=True)
    assert prepared(first).device.type == device.type
    waits = street.waits(first, street.seen_at(NOON, [(0, 0), (90, 600), (150, 1000)]), NOON)
    assert waits["s3"] == pytest.approx(true_seconds(1000, 3), abs=15)


def test_its_fit_for_a_gpu_makes_no_sum_whose_order_cuda_leaves_open(street, gpu_branches):
    names = set()

    class FloatOperations(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            result = operation(*arguments, **keywords or {})
            if torch.is_tensor(result) and result.is_floating_point():
                names.add(operation.overloadpacket.__name__.strip("_"))
            return result

    with pytest.MonkeyPatch.context() as patch, FloatOperations():
        patch.setattr("torchmsvar.pace.fit.ThreadPoolExecutor", lambda _: nullcontext(SimpleNamespace(map=map)))
        patch.setattr("torchmsvar.pace.regression._ITERATIONS", 2)
        patch.setattr("torchmsvar.pace.calibration._ITERATIONS", 2)
        fit(street, street.pings(street.drive(DATES[:2]), every=900))
    assert "index_put" in names
    assert not names & {"index_add", "scatter_add", "scatter_reduce", "index_reduce", "put"}


def test_its_intervals_cover_and_it_beats_history(street, learnt):
    pings = street.pings(street.drive(DATES[2:4], seed=1, late=60), every=30)
    scores = torchmsvar.evaluate(learnt, pings, gtfs=street.gtfs, every_minutes=7).table()
    scores = scores[scores.target == "arrival"].set_index("forecaster")
    assert 0.85 < scores.cover90["model"] < 0.96
    assert scores.crps["model"] < scores.crps["history"]
    assert scores.cases.nunique() == 1


def test_a_ping_every_quarter_of_an_hour_is_enough(street):
    runs = street.drive(DATES[:5], factor=lambda clock, metres: 3.0)
    model = fit(street, street.pings(runs, every=900))
    assert model.posteriors == []
    assert "Times are by the pace" in model.summary()
    waits = street.waits(model, street.seen_at(NOON, [(0, 0), (90, 200)]), NOON)
    assert waits["s9"] == pytest.approx(3 * true_seconds(200, 9), rel=0.08)  # The timetable has 0.38 of that.


def test_the_peak_is_slower_where_it_was(street):
    def peak(clock, metres):
        return 1 + (abs(clock - 17 * 3600) < 5400) * (metres >= 2400)

    model = fit(street, street.pings(street.drive(DATES[:3], factor=peak), every=120))
    for trip, factor in ((NOON, 1), (f"R{17 * 3600}", 2)):
        waits = street.waits(model, street.seen_at(trip, [(0, 0), (30, 200)]), trip)
        assert waits["s9"] - waits["s6"] == pytest.approx(180 * factor, rel=0.15)
        assert waits["s6"] - waits["s3"] == pytest.approx(180, rel=0.2)


def test_after_one_day_of_training_slow_buses_ahead_make_a_forecast_later(street):
    model = fit(street, street.pings(street.drive(DATES[:1], late=60), every=30))
    runs = street.drive(DATES[-1:], seed=1, factor=lambda clock, metres: 1.4)
    ahead = street.pings({key: times for key, times in runs.items() if int(key[1][1:]) < 12 * 3600 - 1500}, every=30)
    own = street.seen_at(NOON, [(0, 0), (42, 200)])
    alone, informed = (street.waits(model, pings, NOON)["s9"] for pings in (own, pd.concat([ahead, own])))
    assert informed > alone + 30


def test_a_route_with_no_records_has_the_cells_of_one_that_shares_its_stops(street, tmp_path, capsys):
    (tmp_path / "gtfs.zip").write_bytes(zipped(street.gtfs))
    street.pings(street.drive(DATES[:2]), every=60).to_csv(tmp_path / "pings.csv", index=False)
    command = f"fit {tmp_path}/pings.csv --gtfs {tmp_path}/gtfs.zip --all-routes --out {tmp_path}/models --states 1"
    assert main([*command.split(), "--chains", "1", "--draws", "4"]) == 0
    assert "S direction 0" in capsys.readouterr().out.split("Times are by the pace")[1]
    trip = f"S{12 * 3600}"
    model = torchmsvar.Network(tmp_path / "models")["S", "0"]
    waits = street.waits(model, street.seen_at(trip, [(0, 0), (90, 600), (150, 1000)]), trip)
    assert waits["s3"] == pytest.approx(true_seconds(1000, 3), abs=25)  # The timetable has 30 s.


def test_early_buses_are_learnt_to_wait_where_they_did(street):
    model = fit(street, street.pings(street.drive(DATES[:4], late=90, hold_at=7), every=45))
    early, less_early = (
        street.waits(model, street.seen_at(NOON, [(lead, 0), (lead + 300, 1400)]), NOON) for lead in (-180, -60)
    )
    gained = early - less_early
    assert gained["s6"] < 30
    assert gained["s9"] > 85  # In truth, all of the 120 s.


def test_a_bus_that_has_stood_for_minutes_is_expected_to_stand_on(street):
    runs = street.drive(DATES[:4])
    for times, place in zip(list(runs.values())[::4], np.random.default_rng(0).uniform(1300, 3900, 999), strict=False):
        times[place < EDGES] += 500
    model = fit(street, street.pings(runs, every=30))
    came = [(0, 0), (300, 1400), (420, 2210)]
    moving = street.waits(model, street.seen_at(NOON, came), NOON)
    stood = street.waits(model, street.seen_at(NOON, came + [(420 + t, 2210) for t in range(30, 240, 30)]), NOON)
    assert stood["s7"] > moving["s7"] + 60


def test_it_is_stored_whole_and_keeps_to_its_dtype(street, learnt, tmp_path):
    learnt.save(tmp_path / "model")
    pings = street.seen_at(NOON, [(0, 0), (90, 600)])
    expected = street.waits(learnt, pings, NOON)
    pd.testing.assert_series_equal(street.waits(torchmsvar.load(tmp_path / "model"), pings, NOON), expected)
    doubled = torchmsvar.load(tmp_path / "model").double()
    assert prepared(doubled).pace.seconds.dtype == torch.float64
    np.testing.assert_allclose(street.waits(doubled, pings, NOON), expected, atol=3)


def test_days_after_until_have_no_part_in_it(street):
    usual = street.pings(street.drive(DATES[:2]), every=120)
    later = street.pings(street.drive(DATES[2:3], factor=lambda clock, metres: 2.0), every=120)
    alone, with_later = (fit(street, pings, until=DATES[1]) for pings in (usual, pd.concat([usual, later])))
    torch.testing.assert_close(with_later.state_dict(), alone.state_dict(), rtol=0, atol=0, equal_nan=True)
    with pytest.raises(torchmsvar.InputError, match=f"no ping up to {DATES[0]}"):
        fit(street, later, until=DATES[0])


def test_later_pings_have_no_part_in_a_forecast(street, learnt):
    pings = street.pings(street.drive(DATES[-1:], factor=lambda clock, metres: 1 + (clock > 43_000)), every=30)
    at = moment(DATES[-1], 43_400)
    frames = [
        learnt.forecast(rows, at, gtfs=street.gtfs).to_frame()
        for rows in (pings, pings[pings.timestamp <= at.timestamp()])
    ]
    assert len(frames[0])
    pd.testing.assert_frame_equal(*frames)


def test_the_optimiser_finds_what_scipy_does():
    design, counts = torch.rand(40, 3, dtype=torch.float64), torch.arange(40.0, dtype=torch.float64) % 7

    def loss(effects, rows=slice(None)):
        return ((design[rows] @ effects).exp() - counts[rows] * (design[rows] @ effects)).sum()

    found = most_likely({"b": (3,)}, lambda e: (loss(e["b"], rows) for rows in (slice(9), slice(9, 40))), 60, design)
    expected = optimize.minimize(lambda b: float(loss(torch.tensor(b))) + b @ b / 2, np.zeros(3)).x
    np.testing.assert_allclose(found["b"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("runs", "blocks"),
    [([9], [2]), ([9, 9], [0, 2]), ([9] * 6, [0, 0, 1, 1, 2, 2]), ([1, 30, 30], [0, 0, 2]), ([30, 1], [1, 2])],
)
def test_days_are_held_back_in_order(runs, blocks):
    assert blocks_of(torch.tensor(runs)).tolist() == blocks


def test_a_layover_well_short_of_the_last_stop_is_not_learnt_as_the_time_to_it(street):
    runs = street.drive(DATES[:3])
    short = EDGES[-1] - 300 < EDGES
    pings = street.pings({key: times + 900 * short for key, times in runs.items()}, every=30)
    furthest = degrees(np.array([EDGES[-1] - 280.0]), np.zeros(1))[1][0]
    model = fit(street, pings[pings.longitude < furthest])
    waits = street.waits(model, street.seen_at(NOON, [(0, 0), (90, 600)]), NOON)
    assert waits["s10"] - waits["s9"] < 150  # A link takes 60 s, and the layover 900.
