"""All that one route's forecasts are made with."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from torchmsvar.pace.pace import Pace, Tables
from torchmsvar.pace.roads import Roads
from torchmsvar.route.config import Config
from torchmsvar.route.forecast.engine import SCORES, Engine
from torchmsvar.sizes import padded, size_class
from torchmsvar.state.lines import Lines
from torchmsvar.state.stacked import StackedStops
from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.rules import Rules


class Layout(NamedTuple):
    """What the host needs of one route, or of a stack of them, as the timetable in force has its stops."""

    stops: StackedStops
    rules: Rules
    leaving: Float[np.ndarray, "route 3 level"]
    """As `Starting.quantiles`."""
    link_quantiles: Float[np.ndarray, "route link score"]
    """As the engine has them, or NaN."""
    stale_seconds: Float[np.ndarray, " route"]
    model_share: Float[np.ndarray, " route"]


class Forecaster:
    """The pace and, where there were records enough, the route's model.

    Attributes:
        model_share: how far the model takes over the times. The loads are always its own.
        lines: its line as it was last related to a timetable, which the next forecast may use again.
    """

    def __init__(self, line: Line, config: Config, pace: Pace, engine: Engine | None) -> None:
        self.line = line
        self.config = config
        self.pace = pace
        self.engine = engine
        self.device: torch.device = pace.level.device
        asked = config.forecast.model_share
        self.model_share = 0.0 if engine is None else float(pace.model_share) if asked is None else asked
        self.lines: Lines | None = None
        self._laid: tuple[RouteStops, Layout, Tables] | None = None

    @property
    def states(self) -> int:
        """The number of regimes."""
        return self.engine.states if self.engine else 1

    @property
    def engine_in_use(self) -> Engine | None:
        """The model, if a forecast would have anything of it."""
        return self.engine if self.model_share or self.line.has_loads or self.states > 1 else None

    def kind(self, stops: RouteStops) -> Hashable:
        """What two routes share if they can be forecast in one batch."""
        engine = self.engine_in_use
        sizes = size_class(len(self.line.stops)), size_class(len(stops))
        return engine and engine.kind, sizes, self.device, self.pace.stored["level"].dtype

    def laid_over(self, stops: RouteStops) -> tuple[Layout, Tables]:
        """Its tables for a timetable's patterns, which may have new ids for the line's stops."""
        if self._laid is None or self._laid[0] is not stops:
            self._laid = stops, self._layout(stops), self._tables(stops)
        return self._laid[1:]

    def _layout(self, stops: RouteStops) -> Layout:
        line = self.line
        width = size_class(len(line.stops))
        unknown = np.full((width - 1, len(SCORES)), np.nan, np.float32)
        return Layout(
            stops=StackedStops.of(stops),
            rules=line.rules(width),
            leaving=line.starting.quantiles(line.operations.layover if line.operations else 0.0)[None],
            link_quantiles=(self.engine.link_quantiles if self.engine else unknown)[None],
            stale_seconds=np.array([60 * self.config.forecast.stale_minutes]),
            model_share=np.array([self.model_share]),
        )

    def _tables(self, stops: RouteStops) -> Tables:
        rows = stops.stop_ids[:, stops.modelled]
        former = {new: old for row in rows for new, old in zip(row, self.line.stops, strict=True)}
        roads = Roads.of(stops)
        of_variant = padded(roads.of_variant, len(stops.variants), size_class(len(stops)) - 1, fill=-1)
        return self.pace.over(roads._replace(of_variant=of_variant), former)
