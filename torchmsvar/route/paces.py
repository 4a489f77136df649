"""Fitting the pace of the routes that some records and their timetable have."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import torch

from torchmsvar.devices import dtypes, reproducible, stream
from torchmsvar.pace.fit import Fitted, learn_paces
from torchmsvar.route.config import Config
from torchmsvar.route.forecast.forecaster import ModelParts
from torchmsvar.route.model import RouteModel
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.state.cleaning import without_backward_times
from torchmsvar.state.history import History
from torchmsvar.state.laying_out import lay_out
from torchmsvar.state.trips import Trips
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.schedule import Timetable

Name = TypeVar("Name")


def timetable_lines(timetable: Timetable, route: str | None, direction: str | None) -> list[LineKey]:
    """Return the keys of a timetable's route and direction, either of which may be left open."""
    wanted = timetable.route_id(route) if route else None
    return [
        line
        for line in timetable.lines
        if wanted in (None, line[0]) and (direction is None or id_key(direction) == line[1])
    ]


def timetabled_trips(history: History, lines: Iterable[LineKey], settings: DataSettings) -> dict[LineKey, Trips]:
    """Lay out the trips of some of the timetable's routes, on the timetable's own stops."""
    timetable = history.timetable
    assert timetable is not None
    by_route, nothing = history.by_route(), history.on(())
    layouts = {line: lay_out(Line.of_pattern(timetable.lines[line][0], settings), timetable) for line in lines}
    trips = {line: by_route.get(line, nothing).trips(layout, Faults()) for line, layout in layouts.items()}
    return {line: without_backward_times(own, Faults()) for line, own in trips.items()}


def fit_paces(routes: Mapping[Name, Trips], config: Config, how: Execution) -> dict[Name, Fitted]:
    """Fit the paces of some routes together."""
    like = torch.empty((), dtype=dtypes(config.sampler.precision, how.device)[0], device=how.device)
    with reproducible(stream(how.seed, "pace"), how.device), torch.inference_mode(False), torch.no_grad():
        return dict(zip(routes, learn_paces(list(routes.values()), like), strict=True))


def pace_model(trips: Trips, fitted: Fitted, config: Config, faults: Faults) -> RouteModel:
    """Make the model of a route that has a pace and no VAR."""
    line = trips.layout.line.replace(starting=fitted.starting)
    return RouteModel(ModelParts(line, config, fitted.pace, trips.dates, list(faults)))
