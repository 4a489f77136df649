"""Forecasting many routes at once. Those of one kind and size class go through every step together.

requests -> `Routes` -> `Scenes` -> `Arrivals` -> `Answers`
            on the host             on the device
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from torchmsvar.devices import own_defaults, reproducible
from torchmsvar.route.forecast.answers import STATISTICS, Answers, answer
from torchmsvar.route.forecast.arrivals import Rows, sample_arrivals
from torchmsvar.route.forecast.routes import Request, Routes
from torchmsvar.route.forecast.scene import Scenes
from torchmsvar.route.forecast.windows import check_samples, piece_values
from torchmsvar.transit.limits import LIMITS, check_limit
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_RUNS = "runs of a route in a day"


class Batch:
    """The forecasts of some requests of one kind. The samples stay on their device until they are asked for."""

    def __init__(self, requests: Sequence[Request], samples: int, seed: int | None) -> None:
        self.samples = samples
        self.routes = Routes(requests)
        scenes = Scenes.of(self.routes)
        self.buses, self.doubted, self.stalled = scenes.buses, scenes.doubted, scenes.stalled
        self.rows = Rows.of(self.buses)
        self.first_bus = self.buses.route.searchsorted(np.arange(len(requests) + 1))
        self.first_row = self.rows.bus.searchsorted(self.first_bus)
        self.arrivals = None
        if len(self.buses.trips):
            with reproducible(seed, requests[0].model.device), torch.inference_mode():
                self.arrivals = sample_arrivals(scenes, self.rows, samples)

    @cached_property
    @own_defaults()
    def answers(self) -> Float[np.ndarray, "14 row"]:
        """As `Answers.read` takes them."""
        if self.arrivals is None:
            return np.empty((14, 0))
        with torch.inference_mode():
            table = answer(self.arrivals, self.rows, self.buses).cpu().double().numpy()
        load = Answers.read(table).load
        load[:] = self.exact_loads(load, slice(None))
        return table

    @cached_property
    def effective_samples(self) -> list[float]:
        """For each bus, what the samples of its scene are worth."""
        return self.arrivals.effective_samples.tolist() if self.arrivals else []

    def exact_loads(self, loads: Float[np.ndarray, "*batch row"], rows: slice) -> Float[np.ndarray, "*batch row"]:
        """A load that is forecast not to change is given exactly, not as float32 has it."""
        runs = self.buses.runs
        bus = self.rows.bus[rows]
        last = runs.loads[bus, runs.reached[bus]]
        return np.where(loads == last.astype(np.float32), last, loads)

    def frame(self, route: int) -> pd.DataFrame:
        """One route's part of a table that is made for all of them."""
        table, first = self._frame
        own = table[first[route] : first[route + 1]]
        own = own if _COPIES_ON_WRITE else own.copy()
        own.index = pd.RangeIndex(len(own))
        has_names = self.routes.models[route].line.stop_names
        return own.drop(columns=col.STOP_NAME) if col.STOP_NAME in table and not has_names else own

    @cached_property
    def _frame(self) -> tuple[pd.DataFrame, list[int]]:
        """A row for each bus and stop ahead, and where each route's begin."""
        trips, requests = self.buses.trips, self.routes.requests
        bus, _, stop, _ = (field[self.rows.is_ahead] for field in self.rows)
        route = self.buses.route[bus]
        answers = Answers.read(self.answers[:, self.rows.is_ahead])
        later = (self.routes.now - self.routes.now[0])[route]
        at = requests[0].at
        is_in_levels = requests[0].model.line.load_unit == col.LEVELS
        loads = [answers.load[0], *(answers.load[1:].round() if is_in_levels else answers.load[1:])]
        columns = {
            col.DATE: pd.array(trips.date, "str").take(bus),
            col.TRIP: pd.array(trips.trip, "str").take(bus),
            col.STOP: pd.array(self.routes.layout.stop_ids[trips.variant[bus], stop], "str"),
            "stop_position": stop + 1,
            **{
                f"arrival_{name}": as_times(each + later, at)
                for name, each in zip(STATISTICS, answers.arrival, strict=True)
            },
            **{f"link_seconds_{name}": each for name, each in zip(STATISTICS, answers.link_seconds, strict=True)},
            **{f"load_{name}": each for name, each in zip(STATISTICS, loads, strict=True)},
            "arrival_shown": as_times(answers.shown + later, at),
        }
        if any(request.model.line.stop_names for request in requests):
            columns[col.STOP_NAME] = self.routes.layout.stop_names[trips.variant[bus], stop]
        return pd.DataFrame(columns), route.searchsorted(np.arange(len(requests) + 1)).tolist()


def as_times(seconds: Float[np.ndarray, " row"], at: pd.Timestamp) -> pd.DatetimeIndex:
    """So many seconds after a moment, to the millisecond."""
    times = at.to_datetime64().astype("datetime64[us]") + (seconds * 1e3).round().astype("timedelta64[ms]")
    return pd.DatetimeIndex(times) if at.tz is None else pd.DatetimeIndex(times, tz="UTC").tz_convert(at.tz)


def check_request(request: Request, samples: int) -> None:
    """Refuse what would spoil a batch for the other routes."""
    model, trips, _, _ = request
    check_samples(samples, model.line.dim * int(np.count_nonzero(~trips.ended)))
    if model.engine_in_use and len(trips) > LIMITS[_RUNS][0]:
        for date, count in zip(*np.unique(trips.date, return_counts=True), strict=True):
            check_limit(_RUNS, count, f"Route {model.line.name} on {date}")


def _likely_buses(request: Request) -> int:
    """The unfinished trips, without those that went silent, of which a day's records gather many."""
    model, trips, at, _ = request
    is_silent = trips.located < clock.moment_seconds(at) - 60 * model.config.forecast.stale_minutes
    return int(np.count_nonzero(~trips.ended & ~is_silent))


def pieces(requests: Sequence[Request], samples: int) -> Iterator[list[int]]:
    """Which requests to put in each batch."""
    of_kind: dict[Hashable, list[int]] = defaultdict(list)
    for number, (model, trips, at, _) in enumerate(requests):
        of_kind[model.kind(trips.layout), str(at.tz)].append(number)
    for numbers in of_kind.values():
        model, trips, _, _ = requests[numbers[0]]
        engine = model.engine_in_use
        per_run = engine.values_per_run(samples) if engine else samples * trips.layout.width
        values = per_run * np.cumsum([_likely_buses(requests[number]) for number in numbers])
        count = min(len(numbers), int(values[-1] // piece_values(model.device)) + 1)
        ends = values.searchsorted(values[-1] * np.arange(1, count) / count, "right")
        yield from (piece.tolist() for piece in np.split(np.array(numbers), ends) if len(piece))
