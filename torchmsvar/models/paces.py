"""Fitting the paces of a timetable's routes, and making models that have a pace alone."""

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


def timetable_routes(timetable: Timetable, route: str | None, direction: str | None) -> list[RouteKey]:
    """Return the keys of the timetable's routes that match a route and a direction. None matches any."""
    wanted = timetable.route_id(route) if route else None
    keys = [key for key in timetable.by_route_key if wanted in (None, key[0])]
    return keys if direction is None else [key for key in keys if key[1] == id_key(direction)]


def timetabled_trips(history: TripHistory, keys: Iterable[RouteKey], settings: DataSettings) -> dict[RouteKey, Trips]:
    """Lay out the trips of some of the timetable's routes, on the timetable's own stops."""
    timetable = history.timetable
    assert timetable is not None
    by_route, nothing = history.by_route(), history.on(())
    layouts = {key: lay_out(Line.of_pattern(timetable.by_route_key[key][0], settings), timetable) for key in keys}
    trips = {key: by_route.get(key, nothing).trips(layout, Faults()) for key, layout in layouts.items()}
    return {key: without_backward_times(route_trips, Faults()) for key, route_trips in trips.items()}


def fit_paces(routes: Mapping[Name, Trips], config: Config, how: Execution) -> dict[Name, FittedPace]:
    """Fit the paces of some routes together."""
    like = torch.empty((), dtype=dtypes(config.sampler.precision, how.device)[0], device=how.device)
    with reproducible(stream(how.seed, "pace"), how.device), torch.inference_mode(False), torch.no_grad():
        return dict(zip(routes, learn_paces(list(routes.values()), like), strict=True))


def pace_model(trips: Trips, fitted: FittedPace, config: Config, faults: Faults) -> RouteModel:
    """Make the model of a route that has a pace and no VAR."""
    line = trips.layout.line.replace(starting=fitted.starting)
    return RouteModel(ModelParts(line, config, fitted.pace, trips.dates, list(faults)))
