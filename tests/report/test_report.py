import re

import numpy as np
import pandas as pd
import pytest

import torchmsvar
from tests.support import AT, LAST_TRAINING_DAY, QUICK
from torchmsvar import report
from torchmsvar.report.regimes import regime_table, verdict
from torchmsvar.report.runs import TrainingRuns
from torchmsvar.simulation.simulate import _operate


@pytest.fixture(scope="module")
def alike(_visits):
    """A model with two regimes in use that hardly differ. With no search, the runs are dealt to both at random."""
    config = torchmsvar.Config.load(QUICK, sampler={"collapsed": False, "concentration": 5.0})
    return torchmsvar.fit(_visits, config, until=LAST_TRAINING_DAY)


def own_table(model):
    return regime_table(model, TrainingRuns(model))


@pytest.mark.parametrize(
    ("preset", "dropped", "pictures"), [("default", ["departure_load", "boarding_1"], 12), ("bgmm-s", [], 19)]
)
def test_the_page_is_self_contained_and_users_text_stays_text(preset, dropped, pictures, visits, tmp_path):
    hostile = "<script>alert(1)</script>$\\frac$"
    visits = visits.drop(columns=dropped).assign(route_id=hostile, trip_id_performed=hostile + visits.trip_id_performed)
    visits["stop_id"] = visits.stop_id.replace({"S02": "$\\frac$ <b>站", "S03": hostile})
    visits = visits[visits.service_date <= "2025-03-07"]
    model = torchmsvar.fit(visits, preset, until=LAST_TRAINING_DAY, states=2, chains=2, warmup=0, draws=8)
    report.write_report(
        model, visits, tmp_path / "page.html", evaluation=torchmsvar.evaluate(model, visits, every_minutes=120)
    )
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    sources = re.findall(r'(?:src|href)="(.{5})', page)
    assert (sources.count("data:"), set(sources)) == (pictures, {"data:", "#sect"})


def test_figures_draw_the_numbers_that_they_claim(model, alike, day):
    image = report.transition_matrix(alike).axes[0].images[0].get_array()
    np.testing.assert_allclose(image, alike.posterior.transition.mean((0, 1)))
    diagram = report.time_space_diagram(model, day).axes[0]
    assert len(diagram.collections[0].get_segments()) == 7 * day.trip_id_performed.nunique()
    assert diagram.get_yticklabels()[0].get_text().startswith("S01")

    forecast = model.forecast(day, AT)
    truth = report.forecast_distributions(forecast, model, day).axes[-2].lines[0].get_ydata()
    last_bus = forecast.to_frame().merge(day).groupby("trip_id_performed").departure_load.agg(list).iloc[-1]
    np.testing.assert_array_equal(truth[:-1], last_bus[:-1])


def test_a_bus_on_a_branch_is_left_out_of_the_distributions_and_a_short_turn_has_its_own_end(town):
    model, day = town.network["1-spring", "0"], town.old

    def first_row(time):
        forecast = model.forecast(day.pings_before(day.at(time)), day.at(time), gtfs=day.gtfs, samples=20)
        own = forecast.to_frame().groupby("trip_id_performed", sort=False).arrival_q50.max()
        return own.index[0], own.iloc[0], report.forecast_distributions(forecast, model).axes[0].get_ylabel()

    trip, end, label = first_row("08:12")
    assert (trip, label) == ("short0-0806a", f"short0-0806a\nends about {end.round('min'):%R}")
    trip, _, label = first_row("08:44")
    assert trip == "branch0-0830a"
    assert label.startswith("full0-0836a")


def test_a_forecast_with_no_bus_can_still_be_drawn(model, day):
    figure = report.forecast_diagram(model.forecast(day, "2025-03-07 03:00"), model, day)
    assert "No bus on the road" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_regimes_average_to_the_route_in_minutes(visits):
    table = own_table(torchmsvar.fit(visits, QUICK))
    trips = visits.groupby(["service_date", "trip_id_performed"]).actual_arrival_time.agg(np.ptp).dt.total_seconds()
    assert table["Trip (min)"] @ table["Share of runs (%)"] / 100 == pytest.approx(trips.mean() / 60, rel=1e-4)


def test_only_regimes_in_use_are_shown_and_the_page_says_whether_they_differ(alike, visits):
    assert "hardly differ" in verdict(own_table(alike))
    held = visits.trip_id_performed.str.endswith("0") & (visits.trip_stop_sequence > 4)
    visits["actual_arrival_time"] += pd.to_timedelta(600 * held, unit="s")
    fitted = torchmsvar.fit(visits, "paper", states=12, chains=1, warmup=30, draws=8)
    table = own_table(fitted)
    assert 1 < len(table) == len(report.transition_matrix(fitted).axes[0].images[0].get_array()) < 12
    assert "differ in trip time" in verdict(table)
    # The simulator's own incidents lose as much and have regimes too, which a held run may be in if it met one.
    runs = TrainingRuns(fitted)
    theirs = runs.regime_means(runs.seconds)[runs.in_use, 3] > 600
    assert (table["Trip (min)"][theirs] > table["Trip (min)"][0] + 7).all()
    no_incident = _operate(np.random.default_rng(1), np.arange(7) < 5, 8, 480).blocked.sum(2).ravel() == 0
    found = runs.regimes[:, runs.in_use][:, theirs].sum(1)
    # A chain leaves 1 to 9 of these 872 runs in another regime, whatever its warm-up.
    assert np.abs(found - held[visits.trip_stop_sequence == 5])[no_incident].sum() < 10
