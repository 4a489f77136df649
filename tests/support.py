"""Helpers that several test files share."""

import itertools

import numpy as np
import pandas as pd
import torch
from scipy import special

import torchmsvar
from torchmsvar.distributions import MarkovSwitchingVAR
from torchmsvar.gtfs.timetable import read_gtfs

QUICK = torchmsvar.Config.load(
    sampler={"states": 2, "strength": 3.0, "chains": 2, "warmup": 10, "draws": 12}, forecast={"model_share": 0.75}
)
LAST_TRAINING_DAY = "2025-03-06"
AT = pd.Timestamp("2025-03-07 17:31:00")


def covariances(*shape, dtype=torch.float64):
    root = torch.randn(*shape, shape[-1] + 3, dtype=dtype)
    return root @ root.mT / shape[-1]


def simplex(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype).softmax(-1)


def enumerate_paths(initial, transition, log_likelihood):
    """Every path of regimes, its posterior probability, and the log marginal likelihood."""
    initial, transition, log_likelihood = (x.cpu().double().numpy() for x in (initial, transition, log_likelihood))
    steps, states = log_likelihood.shape
    paths = np.array(list(itertools.product(range(states), repeat=steps)))
    with np.errstate(divide="ignore"):
        joint = np.log(initial[paths[:, 0]]) + np.log(transition[paths[:, :-1], paths[:, 1:]]).sum(1)
    joint += log_likelihood[np.arange(steps), paths].sum(1)
    return paths, special.softmax(joint), special.logsumexp(joint)


TRUTH = {
    "transition": torch.tensor([[0.9, 0.1], [0.25, 0.75]]),
    "coef": torch.tensor([[[0.6, 0.2], [0.0, 0.3]], [[-0.3, 0.0], [0.3, 0.5]]]),
    "intercept": torch.tensor([[0.0, 1.0], [4.0, -2.0]]),
    "covariance": torch.tensor([[[0.5, 0.2], [0.2, 0.4]], [[1.0, -0.4], [-0.4, 1.2]]]),
}


def two_regimes(sequences=8, steps=60):
    return MarkovSwitchingVAR(**TRUTH, first=torch.zeros(2), steps=steps).sample((sequences,))


def tiny_table(stops="ABC", trips=2, start="2025-03-03 08:00:00"):
    """Runs ten minutes apart, with a minute per link and a load equal to the position."""
    rows = [
        (
            start[:10],
            f"t{trip}",
            position + 1,
            stop,
            pd.Timestamp(start) + pd.Timedelta(minutes=10 * trip + position),
            position + 1.0,
        )
        for trip in range(trips)
        for position, stop in enumerate(stops)
    ]
    names = [
        "service_date",
        "trip_id_performed",
        "trip_stop_sequence",
        "stop_id",
        "actual_arrival_time",
        "departure_load",
    ]
    return pd.DataFrame(rows, columns=names)


def fault_counts(faults):
    return {fault.kind: fault.count for fault in faults}


class TownDay:
    """One day of the simulated town: its timetable, its pings and its true visits."""

    def __init__(self, date, tables, pings, visits):
        self.date, self.tables, self.gtfs = date, tables, read_gtfs(tables)
        self.pings, self.visits = pings.reset_index(drop=True), visits.reset_index(drop=True)
        self.letter = tables["trips"].trip_id.iloc[0][-1]

    def at(self, clock):
        return pd.Timestamp(f"{self.date} {clock}", tz="America/Bahia")

    def trip(self, name):
        """A trip's id, from its name less the letter of the edition."""
        return name + self.letter

    def run(self, name):
        """A trip's true visits, by stop."""
        return self.visits[self.visits.trip_id_performed.isin([name, self.trip(name)])].set_index("stop_id")

    def pings_before(self, at, minutes=75):
        return self.pings[self.pings.timestamp.between(at.timestamp() - 60 * minutes, at.timestamp())]


def assert_alike(found, expected, tolerance):
    """Two forecasts' means agree, in units of the width of the 90 % interval."""
    found, expected = found.to_frame(), expected.to_frame()
    assert len(found)
    pd.testing.assert_frame_equal(found.iloc[:, :4], expected.iloc[:, :4])
    for kind, unit in (("arrival", pd.Timedelta("1s")), ("link_seconds", 1), ("load", 1)):
        width = expected[f"{kind}_q95"] - expected[f"{kind}_q05"] + unit
        assert found[f"{kind}_mean"].isna().equals(expected[f"{kind}_mean"].isna())
        assert not ((found[f"{kind}_mean"] - expected[f"{kind}_mean"]).abs() / width > tolerance).any()
