"""A route's model as it is stored, and as it is prepared for forecasts."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch

from torchmsvar.devices import dtypes
from torchmsvar.pace.pace import Pace, Tables
from torchmsvar.pace.roads import Roads
from torchmsvar.route.config import Config
from torchmsvar.route.encoder import Encoder
from torchmsvar.route.forecast.engine import Engine
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sizes import padded, size_class
from torchmsvar.state.layout import RouteLayout
from torchmsvar.transit.faults import Fault
from torchmsvar.transit.runs.batch import RunBatch
from torchmsvar.transit.runs.line import Line


class ModelParts(NamedTuple):
    """All that a `RouteModel` is made of. A route with too few records for a VAR has none of the last three."""

    line: Line
    config: Config
    pace: Pace
    days: Sequence[str] = ()
    faults: Sequence[Fault] = ()
    encoder: Encoder | None = None
    posteriors: Sequence[Posterior] = ()
    history: RunBatch | None = None
    """The runs that the VAR was fitted on."""


class PreparedModel:
    """One route's pace and, where there were records enough, its VAR, made ready for any number of forecasts.

    Attributes:
        model_share: the VAR's weight in the arrival times. The loads are always its own.
    """

    def __init__(self, parts: ModelParts) -> None:
        self.line, self.config, self.pace, self.history = parts.line, parts.config, parts.pace, parts.history
        self.engine = Engine(parts.encoder, parts.posteriors) if parts.encoder else None
        self.device: torch.device = self.pace.level.device
        asked = self.config.forecast.model_share
        self.model_share = 0.0 if self.engine is None else float(self.pace.model_share) if asked is None else asked
        self._tables: tuple[RouteLayout, Tables] | None = None

    @classmethod
    def of_timetable(cls, line: Line, config: Config, device: torch.device) -> "PreparedModel":
        """Make the model of a route on which no bus has been seen."""
        like = torch.empty((), dtype=dtypes(config.sampler.precision, device)[0], device=device)
        return cls(ModelParts(line, config, Pace.untaught(like, model_share=0.0)))

    @property
    def states(self) -> int:
        """The number of regimes."""
        return self.engine.states if self.engine else 1

    @property
    def engine_in_use(self) -> Engine | None:
        """The model, if a forecast would have anything of it."""
        return self.engine if self.model_share or self.line.has_loads or self.states > 1 else None

    @property
    def method(self) -> str:
        """What its times are forecast by, in words."""
        if 0 < self.model_share < 1:
            return f"the model for {self.model_share:.0%}, and the pace"
        return "the model" if self.model_share else "the pace" if len(self.pace.seconds) else "the timetable"

    def kind(self, layout: RouteLayout) -> Hashable:
        """Return what two routes share if they can be forecast in one batch."""
        engine = self.engine_in_use
        sizes = size_class(len(self.line.stops)), size_class(layout.width)
        return engine and engine.kind, sizes, self.device, self.pace.stored["level"].dtype

    def pace_tables(self, layout: RouteLayout) -> Tables:
        """Lay the pace over a timetable's patterns, which may have new ids for the model's stops."""
        if self._tables is None or self._tables[0] is not layout:
            rows = layout.stop_ids[:, layout.modelled[0]]
            former = {new: old for row in rows for new, old in zip(row, self.line.stops, strict=True)}
            roads = Roads.of(layout)
            of_variant = padded(roads.of_variant, len(layout.pattern), size_class(layout.width) - 1, fill=-1)
            self._tables = layout, self.pace.over(roads._replace(of_variant=of_variant), former)
        return self._tables[1]
