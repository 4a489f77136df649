"""The batched sums, beside plain loops over runs."""

import numpy as np
import pytest
import torch

from tests.pace.street import DATES, moment
from torchmsvar.core.faults import Faults
from torchmsvar.devices.tensors import send
from torchmsvar.forecast.backtest import trips_as_of
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.timetable import read_gtfs
from torchmsvar.models.paces import timetabled_trips
from torchmsvar.models.reading import read_history
from torchmsvar.pace.baseline import StopCrossings, TripBaseline, from_origin
from torchmsvar.pace.covariates import SameDayDelays
from torchmsvar.pace.fit import NetworkRuns, learn_paces
from torchmsvar.pace.links import LinkTable
from torchmsvar.pace.regression import learn_baseline
from torchmsvar.pace.sampling import PaceSampler
from torchmsvar.pace.trip_tensors import TripTensors


@pytest.fixture(scope="module")
def baseline(street):
    runs = street.drive(DATES[:2]) | street.drive(DATES[:1], route="S", seed=1)
    records = read_history(street.pings(runs, every=150), Config(), read_gtfs(street.gtfs), Faults(), None)
    routes = timetabled_trips(records, records.timetable.by_route_key, Config().data)
    city = NetworkRuns.of(list(routes.values()), torch.empty((), dtype=torch.float64))
    return TripBaseline.of(learn_baseline(city.survey, city.pieces, city.weights()).usual, city.pieces[0])


def test_crossings_are_numpys_interpolation_in_usual_time(baseline):
    fixes = baseline.tensors.fixes
    elapsed = baseline.position(fixes.run, fixes.place).total(baseline.seconds)
    found = StopCrossings.of(baseline).time
    for run in range(0, len(found), 17):
        own = fixes.run == run
        expected = np.interp(from_origin(baseline.seconds)[run], elapsed[own], fixes.time[own], np.nan, np.nan)
        np.testing.assert_allclose(found[run], expected, atol=1e-6)
    assert found.isfinite().double().mean() > 0.5


def test_a_links_mean_is_of_the_same_routes_crossings_that_were_known_that_day(baseline):
    tensors, crossings = baseline.tensors, StopCrossings.of(baseline)
    buses = tensors.fixes.cut(torch.arange(5, len(tensors.fixes.run), 97))
    moments = 1800 * torch.arange(48, dtype=torch.float64)
    slot = (buses.time / 1800).long()
    found = SameDayDelays.of(baseline, crossings, buses, moments, slot).link_lately
    slower = (crossings.time.diff() / baseline.seconds - 1).clamp(-0.8, 1.5)
    for bus, (run, now) in enumerate(zip(buses.run, moments[slot], strict=True)):
        age = now - crossings.known[:, 1:]
        counts = (tensors.day == tensors.day[run])[:, None] & (age >= 0) & slower.isfinite()
        weight = (0.5 ** (age / 1200)).where(counts, 0)
        torch.testing.assert_close(found[bus], (weight * slower.nan_to_num()).sum(0) / (weight.sum(0) + 1))
    assert found.abs().max() > 0.05


def test_a_fit_and_a_forecast_make_every_tensor_where_they_are_asked_to(street):
    """With another default device, a tensor that is made without one would not mix with the others."""
    pings = street.pings(street.drive(DATES[:2]), every=200)
    records = read_history(pings, Config(), read_gtfs(street.gtfs), Faults(), None)
    (past,) = timetabled_trips(records, [("R", "0")], Config().data).values()
    now = moment(DATES[1], 43_500).timestamp()
    (trips,) = trips_as_of(past, [(DATES[1], now)])
    like = torch.empty(())
    noise = torch.randn(1, 12, 5)
    with torch.device("meta"):
        (fitted,) = learn_paces([past], like)
        roads, usual, habits = fitted.pace.over(LinkTable.of(past.layout), {})
        tensors = TripTensors.of(trips, trips.trails(), roads, like)
        paced = PaceSampler.of(
            usual, habits, tensors, send(np.flatnonzero(~trips.ended), like), send(now - trips.midnight, like)
        )
        seconds = paced.sample(send(np.arange(11)[None], like), [], noise[:0, 0], noise[:, 1:], noise[:, 0])
    assert seconds.shape == (1, 11, 5)
    assert (seconds.diff(dim=1) >= 0).all()
    assert {each.device.type for each in fitted.pace.buffers()} == {"cpu"}
