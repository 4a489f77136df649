"""What a route's model is made of, and how that is read from a file's or a `state_dict`'s tensors."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchmsvar.archive import section
from torchmsvar.errors import InputError
from torchmsvar.pace.pace import Pace
from torchmsvar.route.config import Config
from torchmsvar.route.encoder import Encoder
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.storage.migrations import upgraded_model_header
from torchmsvar.transit.faults import Fault
from torchmsvar.transit.features.calendar import Calendar
from torchmsvar.transit.features.features import Features
from torchmsvar.transit.features.transforms import TRANSFORMS
from torchmsvar.transit.runs.batch import RunBatch
from torchmsvar.transit.runs.line import Line


class Modelled(NamedTuple):
    """The route's own model, and the runs that it was fitted on."""

    encoder: Encoder
    posteriors: Sequence[Posterior]
    history: RunBatch


class RouteParts(NamedTuple):
    """All of a `RouteModel`."""

    line: Line
    config: Config
    pace: Pace
    modelled: Modelled | None
    days: Sequence[str]
    faults: Sequence[Fault]

    @classmethod
    def stored(
        cls, header: Mapping[str, Any], tensors: Mapping[str, Tensor], source: str, **tables: dict[str, Any]
    ) -> "RouteParts":
        """Those that a model stored, with some changes to its settings."""
        config, line = settings_of(header, source, **tables)
        modelled = _stored_model(tensors, line, config) if section(tensors, "_encoder") else None
        stored = section(tensors, "_pace")
        pace = Pace(**stored) if stored else Pace.untaught(tensors["_history.run_values"], model_share=1.0)
        return cls(line, config, pace, modelled, header["days"], [Fault(**fault) for fault in header["faults"]])


def settings_of(header: Mapping[str, Any], source: str, **tables: dict[str, Any]) -> tuple[Config, Line]:
    """What a model file's header holds, with some changes to its settings."""
    if fixed := set(tables) - {"data", "forecast"}:
        raise InputError(f"Only the data and forecast settings can change after the fit, not '{min(fixed)}'.")
    header = upgraded_model_header(header)
    return Config.load(Config.checked(header["config"], source), **tables), Line.checked(header["line"], source)


def _stored_model(tensors: Mapping[str, Tensor], line: Line, config: Config) -> Modelled:
    transform = TRANSFORMS[config.model.transform](**section(tensors, "_encoder.transform"))
    calendar = Calendar(**section(tensors, "_encoder.calendar"))
    encoder = Encoder(line, config, transform, calendar, Features(**section(tensors, "_encoder.features")))
    posteriors = [Posterior(**section(tensors, f"_posteriors.{part}")) for part in range(len(encoder.parts()))]
    return Modelled(encoder, posteriors, RunBatch(*(tensors[f"_history.run_{name}"] for name in RunBatch._fields)))
