"""Fit the coefficients that a city with no records is given, in `torchmsvar/pace/delays.py`, and print them.

    python scripts/learn_delays.py GTFS,LAST_TRAINING_DAY,POSITIONS[,POSITIONS...] ...

Each city counts twice: with a pace that was fitted on its other days, and with its timetable alone.
"""

import sys
import warnings

import numpy as np
import torch

from torchmsvar.core.faults import Faults
from torchmsvar.devices import reproducible
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.timetable import read_gtfs
from torchmsvar.models.paces import timetabled_trips
from torchmsvar.models.reading import read_history
from torchmsvar.pace.baseline import TripBaseline
from torchmsvar.pace.calibration import Cases, shape_of
from torchmsvar.pace.delays import FADING, MEDIAN, SPREAD, DelayCoefficients
from torchmsvar.pace.fit import FOLDS, NetworkRuns, learn_startings
from torchmsvar.pace.optimise import Effects, most_likely
from torchmsvar.pace.regression import learn_baseline

LIKE = torch.empty(())
TERMS = {"of_median": MEDIAN, "of_spread": SPREAD, "fading": FADING}
WIDE_PRIOR = 0.5
ITERATIONS = 150


def cases_of(argument: str) -> list[tuple[Cases, int, float]]:
    """A city's cases, each with the size of its table of links and its weight."""
    gtfs, until, *positions = argument.split(",")
    config = Config()
    records = read_history(positions, config, read_gtfs(gtfs), Faults(), until)
    lines = records.timetable.by_route_key
    routes = list(timetabled_trips(records, lines, config.data).values())
    city = NetworkRuns.of(routes, LIKE)
    baselines = city.cross_fit(city.folds()[0])[2]
    for name, seconds in learn_startings(routes, baselines)[0]:
        print(gtfs, name, np.array(seconds)[[0, 1, 6, 12, 18, 23, 24]].round())
    untaught = learn_baseline(city.survey, city.pieces, [0 * weight for weight in city.weights()]).usual
    has_timetable = any(roads.is_scheduled.any() for roads in city.roads)
    links = FOLDS * len(city.survey.road)
    return [(Cases.of(baseline), links, 1.0) for baseline in baselines] + [
        (Cases.of(TripBaseline.of(untaught, piece)), links, 1.0 if has_timetable else 0.3) for piece in city.pieces
    ]


def delays_of(effects: Effects, links: int) -> DelayCoefficients:
    """Today's, moved by some effects."""
    plain = DelayCoefficients.plain(links, LIKE)
    return plain._replace(**{name: getattr(plain, name) + WIDE_PRIOR * effects[name] for name in TERMS})


def main() -> None:
    """Print the tables."""
    warnings.simplefilter("ignore")
    with reproducible(0, LIKE.device):
        every = [each for argument in sys.argv[1:] for each in cases_of(argument)]
    shapes = {name: tuple(getattr(DelayCoefficients.plain(0, LIKE), name).shape) for name in TERMS}

    def losses(effects: Effects) -> list[torch.Tensor]:
        return [weight * cases.loss(delays_of(effects, links)) for cases, links, weight in every]

    effects = most_likely(shapes, losses, ITERATIONS, LIKE)
    for name, table in TERMS.items():
        print(dict(zip(table, getattr(delays_of(effects, 0), name).double().numpy().round(2).tolist(), strict=True)))
    errors = [cases.errors(delays_of(effects, links))[0][cases.is_known] for cases, links, _ in every]
    print(shape_of(torch.cat(errors)).double().numpy().round(2).tolist())


if __name__ == "__main__":
    main()
