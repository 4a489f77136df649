"""The baselines for positions. The look-up is checked beside a search of the raw pings."""

import numpy as np

import torchmsvar
from tests.pace.street import APART, DATES, EDGES, Street, moment
from tests.support import QUICK
from torchmsvar.core.faults import Faults
from torchmsvar.evaluation.baselines import LookUp
from torchmsvar.evaluation.replay import HeldOut
from torchmsvar.forecast.forecast import samples_of
from torchmsvar.forecast.forecaster import Forecaster
from torchmsvar.gtfs.timetable import read_gtfs
from torchmsvar.models.model import models_of, prepared


def test_its_samples_are_what_followed_the_nearest_pings_of_earlier_days():
    street, trip = Street("R"), f"R{12 * 3600}"
    earlier = street.drive(DATES[:1])
    pings = street.pings(earlier | street.drive(DATES[-1:], factor=lambda *_: 2.0), every=10)
    model = torchmsvar.fit(None, gtfs=street.gtfs)
    forecaster = Forecaster(models_of(model), read_gtfs(street.gtfs), is_live=False)
    held_out = HeldOut.of(model, forecaster, forecaster.state.reader.read(pings, Faults()), DATES[-1], None, Faults())
    lookup = LookUp(held_out.routes["R", "0"].earlier, forecaster.state.index.layouts["R", "0"])
    at = moment(DATES[-1], 43_200 + 130)
    outlook = samples_of(model.forecast(street.seen_at(trip, [(0, 0), (100, 650)]), at, gtfs=street.gtfs))
    found = lookup.forecast(outlook.trips, at.timestamp())[:, list(outlook.trips.trip).index(trip)]

    nearest = []
    for (_, name), times in earlier.items():
        own = pings.timestamp[(pings.trip_id == name) & (pings.timestamp < times[-1])]
        arrivals = times[[stop * APART // 20 - 1 for stop in (2, 5, 9)]]
        nearest += [(abs(np.interp(time, times, EDGES) - 650), *(arrivals - time - 30).clip(0)) for time in own]
    expected = np.array(sorted(nearest)[:25])[:, 1:]
    np.testing.assert_allclose(np.sort(found[:, [2, 5, 9]], axis=0), np.sort(expected, axis=0), atol=7)


def test_buses_on_branches_beyond_the_models_stops_are_scored_on_the_same_cases_by_all():
    street = Street("R")
    calls = street.gtfs["stop_times"]
    is_short = calls.trip_id.str[1:].astype(int) % 1800 > 0
    street.gtfs["stop_times"] = calls[~(is_short & calls.stop_id.isin(["s0", "s1", "s9", "s10"]))]
    pings = street.pings(street.drive(DATES[:2], factor=lambda *_: 3.0), every=60)
    model = torchmsvar.fit(pings, QUICK, gtfs=street.gtfs, until=DATES[0])
    assert len(prepared(model).line.stops) == 7
    cases = torchmsvar.evaluate(model, pings, gtfs=street.gtfs, every_minutes=13, samples=20).cases
    arrivals = cases[cases.target == "arrival"].groupby("forecaster", observed=True).crps
    assert list(arrivals.count()) == [arrivals.size()["model"]] * 3
