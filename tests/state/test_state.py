"""The state depends on which rows have come, and not on how."""

import itertools
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmsvar
from tests.service.support import settle
from torchmsvar.forecast.forecast import Forecast, samples_of
from torchmsvar.io.writing import records
from torchmsvar.matching import journeys, map_matching
from torchmsvar.service import live as served
from torchmsvar.service.core import Service
from torchmsvar.service.options import Options
from torchmsvar.simulation.feeds import zipped
from torchmsvar.state import state
from torchmsvar.state.present import RecordClock
from torchmsvar.trips.editions import pair_stops

TIME = "actual_arrival_time"
EAST = "1-spring", "0"


def recent_rows(day, kind, at):
    """Three quarters of an hour of rows, which run on a little past the moment."""
    if kind == "visits":
        return day.visits[day.visits[TIME].between(at - pd.Timedelta("40min"), at + pd.Timedelta("5min"))].sort_values(
            TIME
        )
    pings = day.pings_before(at + pd.Timedelta("5min"), minutes=45)
    return pings[["vehicle_id", "timestamp", "latitude", "longitude"]] if kind == "bare pings" else pings


def as_delivered(rows, rng):
    """The rows in a few batches of any size, with some late and some sent twice."""
    sent = np.concatenate([np.arange(len(rows)), rng.choice(len(rows), len(rows) // 10)])
    delay = rng.exponential(len(rows) / 5, len(sent)) * (rng.random(len(sent)) < 0.2)
    sent = sent[np.argsort(sent + delay)]
    cuts = np.sort(rng.choice(np.arange(1, len(sent)), 6, replace=False))
    return [rows.iloc[batch] for batch in np.split(sent, [*cuts, len(sent) - 1])]


def assert_same_but_for_rounding(found, expected):
    """A route's sums round otherwise beside other routes than alone."""
    found_samples, expected_samples = found.samples_frame(), expected.samples_frame()
    assert (found_samples.pop("arrival_time") - expected_samples.pop("arrival_time")).abs().max() < pd.Timedelta("20ms")
    pd.testing.assert_frame_equal(found_samples, expected_samples, atol=1e-3)
    pd.testing.assert_frame_equal(found.stale, expected.stale)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.samples_frame(), expected.samples_frame())
    pd.testing.assert_frame_equal(found.stale, expected.stale)
    assert found.to_gtfs_realtime() == expected.to_gtfs_realtime()


@pytest.mark.parametrize("kind", ["pings", "bare pings", "visits"])
@settings(max_examples=3)
@given(seed=st.integers(1, 2**32), edition=st.sampled_from(["new", "old"]))
def test_however_rows_come_and_across_a_restart_the_forecasts_are_those_of_one_batch(town, kind, seed, edition):
    rng, day = np.random.default_rng(seed), getattr(town, edition)
    at = day.at(rng.choice(["08:08", "08:33", "08:57", "09:20", "09:45", "10:32", "11:30"]))
    rows = recent_rows(day, kind, at)
    batches = as_delivered(rows, rng)
    expected = town.network.forecast(rows, at, gtfs=day.gtfs, samples=8)
    assert samples_of(expected[EAST]).trips.started.any()

    live = town.network[EAST].live(gtfs=day.gtfs)
    for batch in batches:
        live.update(batch)
        live.forecast(samples=1)
    alone = town.network[EAST].forecast(rows, at, gtfs=day.gtfs, samples=8)
    assert_same(live.forecast(at, samples=8), alone)
    assert_same_but_for_rounding(alone, expected[EAST])

    spy = mock.patch.object(served.ServedNetwork, "_view", autospec=True, side_effect=served.ServedNetwork._view)
    with tempfile.TemporaryDirectory() as folder, spy as viewed:
        (gtfs := Path(folder, "gtfs.zip")).write_bytes(zipped(day.tables))
        options = Options(town.models, Path(folder, "state"), "records", gtfs, samples=8)
        service, restart = Service(options), rng.integers(1, len(batches))
        for number, batch in enumerate(batches):
            if number == restart:
                service.close()
                service = Service(options)
            assert service.take("visits" if kind == "visits" else "positions", records(batch)) == {}
            service.step()
        settle(service)
        service.close()
    expected = town.network.forecast(
        rows, pd.Timestamp(service.snapshot.now, unit="s", tz="UTC"), gtfs=day.gtfs, samples=8
    )
    outlooks = dict(call.args[1:] for call in viewed.call_args_list)
    assert len(expected) == len(service.snapshot.views)
    for key, each in expected.items():
        assert_same_but_for_rounding(Forecast(outlooks[key]), each)


def test_sums_of_boardings_carry_over_between_trips_that_come_apart(model, day):
    """Nobody leaves the first trip at its end, and its bus then starts the next from there."""
    first = day[:8].drop(columns="departure_load").assign(route_id="other", stop_id=day.stop_id[:8][::-1].tolist())
    first.loc[7, "alighting_1"], first.loc[6, "boarding_1"] = 0, 25
    second = day[16:19].drop(columns="departure_load").assign(vehicle_id=first.vehicle_id[0])
    live, at = model.live(), second[TIME].max()
    live.update(second)
    alone = live.forecast(at).to_frame().load_q50[0]
    live.update(first)
    pd.testing.assert_frame_equal(
        live.forecast(at).to_frame(), model.forecast(pd.concat([first, second]), at).to_frame()
    )
    assert live.forecast(at).to_frame().load_q50[0] > alone + 15


@pytest.mark.parametrize("kind", ["pings", "bare pings"])
def test_a_new_ping_takes_one_step_of_the_matching_however_long_the_day_has_been(town, kind, monkeypatch):
    day, at = town.old, town.old.at("12:00")
    pings = day.pings[day.pings.route_id == "2-spring"]
    pings = pings.drop(columns="trip_id") if kind == "bare pings" else pings
    live = town.network["2-spring", "0"].live(gtfs=day.gtfs)
    live.update(pings[pings.timestamp <= at.timestamp()])
    live.forecast(samples=1)
    steps, timed, forward, time_stops = [], [], map_matching._forward, journeys.time_stops
    monkeypatch.setattr(map_matching, "_forward", lambda *given: steps.append(len(given[2])) or forward(*given))
    monkeypatch.setattr(journeys, "time_stops", lambda *given: timed.extend(given[0]) or time_stops(*given))
    later = pings[pings.timestamp > at.timestamp()][:30]
    for ping in later.to_dict("records"):
        live.update(ping)
        live.forecast(samples=1)
    # A bare ping is tried both ways, and one that starts a trip is borrowed by the trip before.
    assert len(later) <= sum(steps) <= 2 * len(later) + 10
    assert 0 < len(timed) <= len(later) + 5


def test_a_new_visit_has_only_its_own_trip_worked_out_again(model, day, monkeypatch):
    live, sizes, normalise = model.live(), [], state.normalise
    live.update(day[:803])
    monkeypatch.setattr(state, "normalise", lambda rows, *rest: sizes.append(len(rows)) or normalise(rows, *rest))
    live.update(day.iloc[803].to_dict())
    assert sizes == [4]


def test_pings_of_old_days_are_let_go(town):
    live, pings = town.network[EAST].live(gtfs=town.old.gtfs), town.old.pings[:500]
    for days in range(6):
        live.update(pings.assign(timestamp=pings.timestamp + 86_400 * days, vehicle_id=pings.vehicle_id + str(days)))
        live.forecast(samples=1)
    assert sum(len(vehicle.pings) for vehicle in live._state.tracker.vehicles.values()) == 3 * len(pings)
    assert len(live._state.tracker.vehicles) <= 4 * pings.vehicle_id.nunique()


def heard(*updates):
    """The present after some updates, each a dict of vehicles' times. A name in capitals has ended its trip."""
    clock = RecordClock()
    for update in updates:
        clock.hear((name.lower(), np.atleast_1d(times) + 1e9, name.isupper()) for name, times in update.items())
    return clock.present - 1e9


@pytest.mark.parametrize(
    ("updates", "present"),
    [
        ([{"a": 10, "b": 30}, {"a": 5}], 30),
        ([{"a": time, "fast": time + 3000} for time in range(0, 7200, 60)], 7140),
        ([each for time in range(0, 7200, 60) for each in ({"a": time}, {"fast": time + 3000})], 7140),
        ([{"a": 0, "b": 0}, *({"a": time} for time in range(60, 3000, 60))], 2940),
        ([{"a": 0, "b": 0}, {"a": 86_400}, {"a": 30}, {"a": 60}], 60),
        ([{"a": 9e8}, {"a": 30}], 30),
        ([{"a": 0}, {"b": 30_000}], 0),
        ([{"a": 0}, {"b": 30_000}, {"c": 30_010}], 30_010),
        ([{"a": 0}, {"b": 30_000}, {"b": 30_600}], 30_600),
        ([{"A": 0}, {"b": 30_000}], 30_000),
        ([{"A": 0}, {"b": 9e8}], 0),
    ],
    ids=[
        "late row",
        "fast in each poll",
        "fast in turn",
        "last bus",
        "slip",
        "slip first",
        "alone",
        "borne out",
        "goes on",
        "morning",
        "typo",
    ],
)
def test_the_present_follows_the_fleet_and_not_one_clock(updates, present):
    assert heard(*updates) == present


@pytest.mark.parametrize("seed", range(20))
def test_stops_are_paired_as_well_as_any_order_allows(seed):
    rng = np.random.default_rng(seed)
    likeness = rng.random((5, 6)) * (rng.random((5, 6)) < 0.4)
    partner = pair_stops(likeness)
    paired = np.flatnonzero(partner >= 0)
    best = max(
        likeness[list(ours), list(theirs)].sum()
        for count in range(1, 6)
        for ours in itertools.combinations(range(5), count)
        for theirs in itertools.combinations(range(6), count)
    )
    assert (np.diff(partner[paired]) > 0).all()
    assert likeness[partner[paired], paired].sum() == pytest.approx(best)


def test_a_load_typed_with_a_per_cent_sign_is_read(day, feeds):
    typed = torchmsvar.read_visits(day.assign(departure_load=day.departure_load.astype(str) + "%"))
    assert typed.departure_load.tolist() == day.departure_load.tolist()
    assert set(typed.load_unit) == {"% of capacity"}
    pings = feeds.pings[:600]
    expected = torchmsvar.visits_from_positions(pings, feeds.gtfs)
    for name in ("occupancy_percentage", "load"):
        typed = pings.drop(columns="occupancy_percentage").assign(
            **{name: pings.occupancy_percentage.astype(str) + " %"}
        )
        pd.testing.assert_frame_equal(torchmsvar.visits_from_positions(typed, feeds.gtfs), expected)
