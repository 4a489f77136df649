"""The regimes that describe a route, against what the simulator really did."""

import re
from functools import cache

import numpy as np
import pytest

import torchmsvar
from torchmsvar import report
from torchmsvar.report.profiles import Profiles
from torchmsvar.report.regime_runs import runs_by_regime
from torchmsvar.report.regime_words import _spans, describe
from torchmsvar.simulation.simulate import _operate, _peak

ONE_REGIME = torchmsvar.Config.load(
    sampler={"states": 1, "chains": 1, "warmup": 1, "draws": 8}, forecast={"model_share": 1}
)
IS_WORKDAY = np.is_busday(np.datetime64("2025-03-03") + np.arange(10))


@cache
def simulated(seed):
    visits = torchmsvar.simulate(days=10, stops=10, seed=seed)
    return visits, torchmsvar.fit(visits, ONE_REGIME), _operate(np.random.default_rng(seed), IS_WORKDAY, 10, 600)


def named(runs, name):
    return np.isin(runs.regimes.argmax(1), [each.regime for each in describe(runs) if each.name == name])


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_the_simulators_peaks_and_incidents_are_found(seed):
    _, model, truth = simulated(seed)
    runs = runs_by_regime(model)
    lost = truth.blocked.sum(2).ravel()
    rush = (_peak(truth.arrival[:, :, 5]) * IS_WORKDAY[:, None]).ravel()
    incident, peak = named(runs, "Incident"), named(runs, "Peak")
    assert incident[lost > 120].mean() > 0.9
    assert (lost[incident] > 0).mean() > 0.85
    assert peak[(rush > 0.7) & (lost == 0)].mean() > 0.9
    assert (rush[peak] > 0.2).mean() > 0.9


def test_they_are_put_in_words_with_when_they_occur_and_how_long_they_last():
    words = {each.name: each for each in describe(runs_by_regime(simulated(0)[1]))}
    hours = re.fullmatch(
        r"It is the rule on workdays from (..):00 to (..):00 and (..):00 to (..):00.", words["Peak"].when
    )
    assert list(map(int, hours.groups())) == pytest.approx([6.5, 9.5, 15.5, 19.5], abs=0.5)
    assert words["Incident"].when.startswith("At no set time")
    assert "min on a few links" in words["Incident"].what
    assert "at weekends" in words["Quiet"].when
    # The simulator's incidents last from half an hour to two, and its peaks about three.
    number, unit = re.search(r"lasts ([\d.]+) (h|min)", words["Incident"].lasts).groups()
    assert 30 < float(number) * (60 if unit == "h" else 1) < 130
    assert re.search(r"lasts [234]\.\d h", words["Peak"].lasts)


@pytest.mark.slow
def test_the_report_shows_them_where_the_model_has_one_regime(tmp_path):
    visits, model, _ = simulated(0)
    evaluation = torchmsvar.evaluate(model, visits, since="2025-03-12", every_minutes=240)
    report.write_report(model, visits, tmp_path / "page.html", evaluation=evaluation)
    page = (tmp_path / "page.html").read_text()
    for text in (": Peak.</strong>", ": Incident.</strong>", "When each regime occurs", "a short fit"):
        assert text in page
    assert "change regime" not in page + model.summary()
    assert [axes.get_ylabel() for axes in report.chain_traces(model).axes if "regime" in axes.get_ylabel()] == []


@pytest.mark.slow
def test_a_route_with_holes_and_no_loads_is_described_too():
    visits = simulated(0)[0].drop(columns=["departure_load", "boarding_1", "alighting_1"])
    words = describe(runs_by_regime(torchmsvar.fit(visits.sample(frac=0.9, random_state=0), ONE_REGIME)))
    assert {"Peak", "Incident"} <= {each.name for each in words}
    assert not any("load" in str(each) or "nan" in str(each) for each in words)


@pytest.mark.parametrize(
    ("hours", "words"),
    [
        ([7, 8, 12, 16], "from 07:00 to 09:00, 12:00 to 13:00 and 16:00 to 17:00"),
        ([3, 4, 5, 6, 12, 23, 24, 25, 26], "from 12:00 to 13:00 and 23:00 to 07:00"),
        ([22, 23], "from 22:00 to 00:00"),
        (range(3, 27), "at all hours"),
    ],
)
def test_hours_are_joined_into_spans_round_the_clock(hours, words):
    assert _spans(np.array(hours)) == words


def test_a_hold_up_that_comes_every_day_is_congestion_and_no_incident():
    runs = runs_by_regime(simulated(0)[1])
    is_held_up = named(runs, "Incident")
    runs.day = np.arange(len(runs.day)) % 20
    assert is_held_up.any()
    assert np.array_equal(named(runs, "Congestion"), is_held_up)


def test_a_hold_up_is_what_a_runs_own_pace_does_not_explain():
    seconds = np.tile([60.0, 30, 90, 60, 40, 80, 60], (7, 1))
    seconds[0] *= 1.5
    seconds[1, 3:5] += 100
    seconds[2, :4] = np.nan
    profiles = Profiles.of(seconds, seconds[:, :0])
    np.testing.assert_allclose(profiles.slowness[:4], [1.5, 620 / 420, np.nan, 1])
    np.testing.assert_allclose(profiles.hold_up[:4], [0, 200, np.nan, 0])
    assert profiles.stretch[1] in (2, 3)
