"""Fitting the paces and load profiles of routes, and making models that have those alone."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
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
from torchmsvar.loads.fit import learn_profile
from torchmsvar.loads.profile import LoadProfile
from torchmsvar.models.model import RouteModel
from torchmsvar.pace.fit import FittedPace, learn_paces
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.trips.cleaning import clean, without_backward_times, without_faulty_counters
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.laying_out import lay_out
from torchmsvar.trips.line import Line
from torchmsvar.trips.occupancy import in_own_unit, with_load_scale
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
    trips = {}
    for key in keys:
        records = by_route.get(key, nothing)
        line = Line.of_pattern(timetable.by_route_key[key][0], settings).replace(load_unit=records.load_unit)
        trips[key] = without_backward_times(records.trips(lay_out(line, timetable), Faults()), Faults())
    return trips
    return {key: without_backward_times(route_trips, Faults()) for key, route_trips in trips.items()}


def fit_paces(routes: Mapping[Name, Trips], config: Config, how: Execution) -> dict[Name, FittedPace]:
    """Fit the paces of some routes together."""
    like = torch.empty((), dtype=dtypes(config.sampler.precision, how.device)[0], device=how.device)
    with reproducible(stream(how.seed, "pace"), how.device), torch.inference_mode(False), torch.no_grad():
        return dict(zip(routes, learn_paces(list(routes.values()), like), strict=True))


def fit_profile(trips: Trips, config: Config, how: Execution) -> LoadProfile:
    """Fit a route's load profile to its trips as they were recorded."""
    like = torch.empty((), dtype=dtypes(config.sampler.precision, how.device)[0], device=how.device)
    return learn_profile(without_faulty_counters(clean(trips, Faults()), Faults()), like)


def pace_model(
    trips: Trips, history: TripHistory, fitted: FittedPace, config: Config, how: Execution, faults: Faults
) -> RouteModel:
    """Make the model of a route that has no VAR: its pace and, if it has loads, their profile."""
    line = with_load_scale(trips.layout.line.replace(starting=fitted.starting), trips, history.sizes, config.data)
    trips = replace(trips, layout=lay_out(line, history.timetable), loads=in_own_unit(trips, line))
    return RouteModel(ModelParts(line, config, fitted.pace, fit_profile(trips, config, how), trips.dates, list(faults)))
