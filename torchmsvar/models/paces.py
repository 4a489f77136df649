"""Fitting the pace of the routes that some records and their timetable have."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import torch

from torchmsvar.core.faults import Faults
from torchmsvar.core.settings import DataSettings
from torchmsvar.devices import dtypes, reproducible, stream
from torchmsvar.forecast.config import Config
from torchmsvar.forecast.prepared import ModelParts
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io.cells import id_key
from torchmsvar.models.model import RouteModel
from torchmsvar.pace.fit import FittedPace, learn_paces
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.trips.cleaning import without_backward_times
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.laying_out import lay_out
from torchmsvar.trips.line import Line
from torchmsvar.trips.trips import Trips

Name = TypeVar("Name")


def timetable_lines(timetable: Timetable, route: str | None, direction: str | None) -> list[RouteKey]:
    """Return the keys of a timetable's route and direction, either of which may be left open."""
    wanted = timetable.route_id(route) if route else None
    return [
        line
        for line in timetable.lines
        if wanted in (None, line[0]) and (direction is None or id_key(direction) == line[1])
    ]


def timetabled_trips(history: TripHistory, lines: Iterable[RouteKey], settings: DataSettings) -> dict[RouteKey, Trips]:
    """Lay out the trips of some of the timetable's routes, on the timetable's own stops."""
    timetable = history.timetable
    assert timetable is not None
    by_route, nothing = history.by_route(), history.on(())
    layouts = {line: lay_out(Line.of_pattern(timetable.lines[line][0], settings), timetable) for line in lines}
    trips = {line: by_route.get(line, nothing).trips(layout, Faults()) for line, layout in layouts.items()}
    return {line: without_backward_times(own, Faults()) for line, own in trips.items()}


def fit_paces(routes: Mapping[Name, Trips], config: Config, how: Execution) -> dict[Name, FittedPace]:
    """Fit the paces of some routes together."""
    like = torch.empty((), dtype=dtypes(config.sampler.precision, how.device)[0], device=how.device)
    with reproducible(stream(how.seed, "pace"), how.device), torch.inference_mode(False), torch.no_grad():
        return dict(zip(routes, learn_paces(list(routes.values()), like), strict=True))


def pace_model(trips: Trips, fitted: FittedPace, config: Config, faults: Faults) -> RouteModel:
    """Make the model of a route that has a pace and no VAR."""
    line = trips.layout.line.replace(starting=fitted.starting)
    return RouteModel(ModelParts(line, config, fitted.pace, trips.dates, list(faults)))
