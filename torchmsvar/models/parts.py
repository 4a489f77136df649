"""Rebuilding a route's model from a file's header and tensors, or from a `state_dict`."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Fault
from torchmsvar.features.batch import RunBatch
from torchmsvar.features.calendar import Calendar
from torchmsvar.features.features import Features
from torchmsvar.features.transforms import TRANSFORMS
from torchmsvar.forecast.config import Config
from torchmsvar.forecast.encoder import Encoder
from torchmsvar.forecast.prepared import ModelParts
from torchmsvar.loads.profile import LoadProfile
from torchmsvar.pace.pace import Pace
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.storage.container import section
from torchmsvar.storage.migrations import upgraded_model_header
from torchmsvar.trips.line import Line


def stored_parts(
    header: Mapping[str, Any], tensors: Mapping[str, Tensor], source: str, **tables: dict[str, Any]
) -> ModelParts:
    """Rebuild a stored model's parts, with changes to its settings. Formats 3 and 4 added the pace and profile."""
    config, line = settings_of(header, source, **tables)
    stored_pace = section(tensors, "_pace")
    pace = Pace(**stored_pace) if stored_pace else Pace.untaught(tensors["_history.run_values"], model_share=1.0)
    profile = LoadProfile(**section(tensors, "_profile")) if section(tensors, "_profile") else None
    parts = ModelParts(line, config, pace, profile, header["days"], [Fault(**fault) for fault in header["faults"]])
    if not section(tensors, "_encoder"):
        return parts
    transform = TRANSFORMS[config.model.transform](**section(tensors, "_encoder.transform"))
    calendar = Calendar(**section(tensors, "_encoder.calendar"))
    encoder = Encoder(line, config, transform, calendar, Features(**section(tensors, "_encoder.features")))
    posteriors = [Posterior(**section(tensors, f"_posteriors.{part}")) for part in range(len(encoder.parts()))]
    history = RunBatch(*(tensors[f"_history.run_{name}"] for name in RunBatch._fields))
    return parts._replace(encoder=encoder, posteriors=posteriors, history=history)


def settings_of(header: Mapping[str, Any], source: str, **tables: dict[str, Any]) -> tuple[Config, Line]:
    """Read the settings and the `Line` in a model file's header, with some changes to the settings."""
    if fixed := set(tables) - {"data", "forecast"}:
        raise InputError(f"Only the data and forecast settings can change after the fit, not '{min(fixed)}'.")
    header = upgraded_model_header(header)
    return Config.load(Config.checked(header["config"], source), **tables), Line.checked(header["line"], source)
