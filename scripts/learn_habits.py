"""Fit the habits that a city with no records is given, in `torchmsvar/pace/habits.py`, and print them.

    python scripts/learn_habits.py GTFS,LAST_TRAINING_DAY,POSITIONS[,POSITIONS...] ...

Each city counts twice: with a pace that was fitted on its other days, and with its timetable alone.
"""

import sys
import warnings

import numpy as np
import torch

from torchmsvar.devices import reproducible
from torchmsvar.pace.calibration import Cases, shape_of
from torchmsvar.pace.fit import FOLDS, City, startings
from torchmsvar.pace.habits import FADING, MEDIAN, SPREAD, Habits
from torchmsvar.pace.optimise import Effects, most_likely
from torchmsvar.pace.regression import learn_usual
from torchmsvar.pace.usual import Course
from torchmsvar.route.config import Config
from torchmsvar.route.paces import timetabled_trips
from torchmsvar.route.reading import read_history
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.timetable.schedule import read_gtfs

LIKE = torch.empty(())
TERMS = {"of_median": MEDIAN, "of_spread": SPREAD, "fading": FADING}
WIDE_PRIOR = 0.5
ITERATIONS = 150


def cases_of(argument: str) -> list[tuple[Cases, int, float]]:
    """A city's cases, each with the size of its table of links and its weight."""
    gtfs, until, *positions = argument.split(",")
    config = Config()
    records = read_history(positions, config, read_gtfs(gtfs), Faults(), until)
    lines = records.timetable.lines
    routes = list(timetabled_trips(records, lines, config.data).values())
    city = City.of(routes, LIKE)
    courses = city.cross_fit(city.folds()[0])[2]
    for name, seconds in startings(routes, courses)[0]:
        print(gtfs, name, np.array(seconds)[[0, 1, 6, 12, 18, 23, 24]].round())
    untaught = learn_usual(city.survey, city.pieces, [0 * weight for weight in city.weights()]).usual
    has_timetable = any(roads.is_scheduled.any() for roads in city.roads)
    links = FOLDS * len(city.survey.road)
    return [(Cases.of(course), links, 1.0) for course in courses] + [
        (Cases.of(Course.of(untaught, piece)), links, 1.0 if has_timetable else 0.3) for piece in city.pieces
    ]


def habits_of(effects: Effects, links: int) -> Habits:
    """Today's, moved by some effects."""
    plain = Habits.plain(links, LIKE)
    return plain._replace(**{name: getattr(plain, name) + WIDE_PRIOR * effects[name] for name in TERMS})


def main() -> None:
    """Print the tables."""
    warnings.simplefilter("ignore")
    with reproducible(0, LIKE.device):
        every = [each for argument in sys.argv[1:] for each in cases_of(argument)]
    shapes = {name: tuple(getattr(Habits.plain(0, LIKE), name).shape) for name in TERMS}

    def losses(effects: Effects) -> list[torch.Tensor]:
        return [weight * cases.loss(habits_of(effects, links)) for cases, links, weight in every]

    effects = most_likely(shapes, losses, ITERATIONS, LIKE)
    for name, table in TERMS.items():
        print(dict(zip(table, getattr(habits_of(effects, 0), name).double().numpy().round(2).tolist(), strict=True)))
    errors = [cases.errors(habits_of(effects, links))[0][cases.is_known] for cases, links, _ in every]
    print(shape_of(torch.cat(errors)).double().numpy().round(2).tolist())


if __name__ == "__main__":
    main()
