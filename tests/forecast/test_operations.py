"""Buses on the road, on a real day of service."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchmsvar
from tests.support import AT, LAST_TRAINING_DAY, QUICK
from torchmsvar.core.faults import Faults
from torchmsvar.core.ragged import Groups
from torchmsvar.forecast import silences
from torchmsvar.forecast.starts import Starts
from torchmsvar.forecast.summary import best_countdown
from torchmsvar.models.model import prepared, recorded_trips
from torchmsvar.trips.laying_out import lay_out
from torchmsvar.trips.operations import LEVELS
from torchmsvar.trips.trips import Trips

TIME, TRIP, SEQUENCE = "actual_arrival_time", "trip_id_performed", "trip_stop_sequence"


def trips(model, day):
    return list(model.forecast(day, AT, samples=20).to_frame()[TRIP].unique())


def test_a_trip_ends_when_its_vehicle_starts_another(model, day):
    first = trips(model, day)[0]
    start = day[day[TRIP] == first][:2].assign(**{TRIP: "next", TIME: [AT - pd.Timedelta("20s"), AT]})
    now = trips(model, pd.concat([day, start]))
    assert "next" in now
    assert first not in now


def test_one_wrong_clock_does_not_move_the_present(model, day):
    live, seen = model.live(), day[day[TIME] <= AT].sort_values(TIME)
    live.update(seen.to_dict("records"))
    live.update(seen.iloc[0].to_dict() | {TRIP: "x", "vehicle_id": "x", TIME: AT + pd.Timedelta("5h")})
    assert live.forecast(samples=20).at == seen[TIME].max()


def test_a_detour_that_every_bus_took_is_followed(model, files, day):
    """The model then takes over, so the usual time is its own."""
    slow = day.assign(**{TIME: day[TIME] + pd.to_timedelta(600 * (day[SEQUENCE] == 8), "s")})
    alone = torchmsvar.load(files / "route.safetensors", forecast={"model_share": 1})
    usual, today = (
        each.forecast(rows, AT, seed=0).to_frame().query("stop_id == 'S08'").link_seconds_q50.iloc[-1]
        for each, rows in ((alone, day), (model, slow))
    )
    assert today - usual == pytest.approx(600, abs=60)


def test_early_buses_are_forecast_to_wait_at_a_timepoint(visits):
    times = visits[TIME].to_numpy().reshape(-1, 8).copy()
    due = times[:, :1] + np.arange(8) * np.timedelta64(120, "s")
    due[:, 3:] = (times[:, 3] + np.random.default_rng(0).integers(-100, 240, len(times)) * np.timedelta64(1, "s"))[
        :, None
    ]
    times[:, 4:] += np.maximum(due[:, 3] - times[:, 3], np.timedelta64(0, "s"))[:, None]
    held = visits.assign(**{TIME: times.ravel(), "schedule_arrival_time": due.ravel()})
    model, early = (
        torchmsvar.fit(held, QUICK, until=LAST_TRAINING_DAY),
        (due[:, 3] - times[:, 3]) / np.timedelta64(1, "s"),
    )
    run = next(n for n in np.flatnonzero(early > 220) if times[n, 0] > np.datetime64("2025-03-07T10"))
    frame = model.forecast(held, pd.Timestamp(times[run, 3]), seed=0).to_frame()
    row = frame[(frame[TRIP] == held[TRIP][8 * run]) & (frame.stop_id == "S05")].iloc[0]
    usual = np.median((times[:, 4] - times[:, 3])[early < 0]) / np.timedelta64(1, "s")
    assert row.link_seconds_q50 == pytest.approx(usual + early[run], abs=45)


def test_the_time_shown_is_on_average_as_good_as_the_best_by_search():
    scores = []
    for median in range(50, 900, 50):
        waits = median * np.random.default_rng(0).lognormal(0, 0.3, 2000)
        bucket = np.searchsorted([180, 360, 600], waits, "right")
        early, late = np.array([30, 60, 60, 90])[bucket], np.array([90, 150, 210, 270])[bucket]
        shown = best_countdown(torch.tensor(np.sort(waits))[None], torch.tensor([np.median(waits)])).item()
        tried = np.array([shown, median, *range(1000)])[:, None]
        share = ((waits >= tried - early) & (waits <= tried + late)).mean(axis=1)
        scores.append([*share[:2], share.max()])
    ours, of_the_median, best = np.mean(scores, axis=0)
    assert ours > best - 0.01 > of_the_median + 0.02


def test_the_time_shown_is_the_median_far_ahead_whatever_else_is_in_the_batch():
    median = torch.tensor([3000.0, 100, 7000, 700, 400])
    ranked = median[:, None] * torch.tensor(np.sort(np.random.default_rng(0).lognormal(0, 0.3, 500))).float()
    together = best_countdown(ranked, median)
    alone = torch.cat([best_countdown(ranked[row, None], median[row, None]) for row in range(5)])
    torch.testing.assert_close(together, alone)
    assert (together == median).tolist() == [True, False, True, False, False]


@pytest.mark.parametrize("buses", [[], [0], [1, 3]])
def test_the_samples_of_some_buses_are_those_that_they_have_among_all(model, day, buses):
    outlook = model.forecast(day, AT, samples=20, seed=0)._samples
    np.testing.assert_array_equal(outlook.seconds_of(np.array(buses, int)), outlook.seconds[:, buses])


def test_the_time_shown_rises_along_a_run_and_is_steady(model, day):
    one, other = (model.forecast(day, AT, seed=seed).to_frame() for seed in (0, 1))
    assert (one.arrival_shown >= AT).all()
    assert one.groupby(TRIP).arrival_shown.is_monotonic_increasing.all()
    jitter = {name: (one[name] - other[name]).abs().mean() for name in ("arrival_shown", "arrival_q50")}
    assert jitter["arrival_shown"] < 2 * jitter["arrival_q50"]


@pytest.mark.parametrize(
    ("lost_today", "expected"), [(0, 0.3 * 5 / 20), (2, (2 + 0.3 * 5) / 20), (12, (12 + 0.3 * 5) / 20)]
)
def test_the_chance_that_a_stop_is_missed_follows_todays_runs(model, day, lost_today, expected):
    line = prepared(model).line
    runs = recorded_trips(model, day, Faults())[1][:15]
    runs.times[:lost_today, 3] = np.nan
    patchy = line.operations.replace(unrecorded=[(0.3, 0.5)] * (len(line.stops) - 1))
    runs = replace(runs, layout=lay_out(line.replace(operations=patchy)))
    found = silences.unrecorded_on_links(runs, np.ones(15, bool), Groups.by_key(np.zeros(15, int)))
    assert found[0, 2] == pytest.approx([expected, 0.5])


@pytest.fixture(scope="module")
def long_route():
    """On a third of the training runs the bus goes unrecorded for two to five stops, which at any one stop is rare."""
    visits, rng = torchmsvar.simulate(days=5, stops=26, headway_minutes=12), np.random.default_rng(0)
    runs, stop = len(visits) // 26, np.arange(26)
    first, count = rng.integers(1, 20, (runs, 1)), rng.integers(2, 6, (runs, 1)) * (rng.random((runs, 1)) < 1 / 3)
    patchy = visits[~((stop >= first) & (stop < first + count)).ravel()]
    model = torchmsvar.fit(patchy, until=LAST_TRAINING_DAY, states=1, chains=1, warmup=5, draws=20)
    return model, visits[visits.service_date == "2025-03-07"]


@pytest.mark.parametrize("unrecorded", [0, 5])
def test_a_long_silence_outweighs_a_day_of_recorded_runs(long_route, unrecorded):
    (model, day), errors = long_route, []
    for number, last in zip(range(20, 90, 6), itertools.cycle([4, 9, 14]), strict=False):
        run = day[day[TRIP] == f"T{number:03}"]
        at = run[TIME].iloc[last + unrecorded] + pd.Timedelta("20s")
        frame = model.forecast(day.drop(run.index[last + 1 :]), at, samples=200).to_frame()
        errors.append((frame[frame[TRIP] == f"T{number:03}"].arrival_q50.iloc[-1] - run[TIME].iloc[-1]).total_seconds())
    assert np.mean(errors) == pytest.approx(0, abs=90)


def test_the_first_stop_to_be_recorded_has_the_chances_that_simulated_silences_give(monkeypatch):
    monkeypatch.setattr(silences, "_DROP_OUT", 0)
    rng, usual, waited = np.random.default_rng(0), 80.0 * np.arange(1, 7), 200.0
    chances = np.tile([0.2, 0.6], (6, 1))
    missed = rng.random((400_000, 6)) < [0.2, 0.6, 0.6, 0.6, 0.6, 0]
    first = missed.argmin(axis=1)
    is_silent = usual[first] * np.exp(rng.logistic(0, 0.15, len(first))) > waited
    expected = np.bincount(first[is_silent], minlength=6) / is_silent.sum()
    found = silences.first_recorded(*(np.array([each]) for each in (chances, usual, 6, waited, np.nan, False)))
    np.testing.assert_allclose(found[0], expected, atol=0.006)


@pytest.mark.parametrize("overdue", [-300.0, 40.0, 90.0])
def test_a_waiting_bus_leaves_as_those_did_that_had_waited_as_long(model, overdue):
    delays = np.random.default_rng(0).gamma(2, 25, 400_000) - 15
    layout = replace(lay_out(prepared(model).line), leaving=np.tile(np.quantile(delays, LEVELS), (1, 3, 1)))
    trips = Trips.unknown(layout, np.zeros(1, int))
    trips.started[:], trips.start[:] = False, 1000.0
    starts = Starts.of(trips, np.array([1000 + overdue]))
    levels = np.array([0.05, 0.25, 0.5, 0.7])
    expected = np.quantile(delays[delays > overdue], levels)
    np.testing.assert_allclose(starts.quantile(torch.tensor(levels)[None])[0] + overdue, expected, atol=8)


def test_given_a_silence_the_paths_are_those_that_rejection_keeps():
    paths = (torch.randn(1, 4, 100_000) * 40 + 50).cumsum(1) - 120
    found = silences.given_silence(paths, torch.tensor([[0.3, 0.7]]), torch.ones(1), torch.rand(1, 3, 100_000))[0]
    kept = [paths[0, :, paths[0, stop] > 0] for stop in (0, 1)]
    torch.testing.assert_close(found.mean(1), 0.3 * kept[0].mean(1) + 0.7 * kept[1].mean(1), atol=2, rtol=0)
    assert (found.mean(1) - paths[0].mean(1)).min() > 40
