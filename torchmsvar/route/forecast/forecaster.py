"""All that one route's forecasts are made with."""

import torch

from torchmsvar.pace.pace import Pace, Tables
from torchmsvar.pace.roads import Roads
from torchmsvar.route.config import Config
from torchmsvar.route.forecast.engine import Engine
from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.runs.line import Line


class Forecaster:
    """The pace and, where there were records enough, the route's model.

    Attributes:
        model_share: how far the model takes over the times. The loads are always its own.
    """

    def __init__(self, line: Line, config: Config, pace: Pace, engine: Engine | None) -> None:
        self.line = line
        self.config = config
        self.pace = pace
        self.engine = engine
        self.device: torch.device = pace.level.device
        asked = config.forecast.model_share
        self.model_share = 0.0 if engine is None else float(pace.model_share) if asked is None else asked
        self._laid: tuple[RouteStops, Tables] | None = None

    @property
    def states(self) -> int:
        """The number of regimes."""
        return self.engine.states if self.engine else 1

    @property
    def engine_in_use(self) -> Engine | None:
        """The model, if a forecast would have anything of it."""
        return self.engine if self.model_share or self.line.has_loads or self.states > 1 else None

    def tables(self, stops: RouteStops) -> Tables:
        """The pace over a timetable's patterns, which may have new ids for the line's stops."""
        if self._laid is None or self._laid[0] is not stops:
            rows = stops.stop_ids[:, stops.modelled]
            former = {new: old for row in rows for new, old in zip(row, self.line.stops, strict=True)}
            self._laid = stops, self.pace.over(Roads.of(stops), former)
        return self._laid[1]
