"""Opening a route's file, or making its model from the timetable where it has none."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmsvar.archive import read_archive, section
from torchmsvar.devices import DeviceLike, dtypes, own_defaults, pick_device, widest_float
from torchmsvar.files import PathLike
from torchmsvar.pace.pace import Pace
from torchmsvar.route.config import Config
from torchmsvar.route.encoder import Encoder
from torchmsvar.route.model import Modelled, RouteModel, settings_of
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.transit.faults import Fault
from torchmsvar.transit.features.calendar import Calendar
from torchmsvar.transit.features.features import Features
from torchmsvar.transit.features.transforms import TRANSFORMS
from torchmsvar.transit.runs.batch import RunBatch
from torchmsvar.transit.runs.line import Line


@own_defaults()
def load(path: PathLike, *, device: DeviceLike = "cpu", **tables: dict[str, Any]) -> RouteModel:
    """Open a model that `RouteModel.save` wrote, in this release or an earlier one.

    Args:
        path: the model's file.
        device: where to put it, or "auto".
        tables: changes to its `data` and `forecast` settings, such as `forecast={"stale_minutes": 10}`.
    """
    chosen = pick_device(device)
    header, tensors = read_archive(path, "model")
    config, line = settings_of(header, str(path), **tables)
    modelled = _stored_model(tensors, line, config) if section(tensors, "_encoder") else None
    stored = section(tensors, "_pace")
    pace = Pace(**stored) if stored else Pace.untaught(tensors["_history.run_values"], model_share=1.0)
    model = RouteModel(line, config, pace, modelled, header["days"], [Fault(**fault) for fault in header["faults"]])
    return (model if widest_float(chosen) == torch.float64 else model.float()).to(chosen)


def timetable_model(line: Line, config: Config, device: torch.device) -> RouteModel:
    """That of a line of the timetable on which no bus has been seen."""
    like = torch.empty((), dtype=dtypes(config.sampler.precision, device)[0], device=device)
    return RouteModel(line, config, Pace.untaught(like, model_share=0.0), None, [], [])


def _stored_model(tensors: Mapping[str, Tensor], line: Line, config: Config) -> Modelled:
    transform = TRANSFORMS[config.model.transform](**section(tensors, "_encoder.transform"))
    calendar = Calendar(**section(tensors, "_encoder.calendar"))
    encoder = Encoder(line, config, transform, calendar, Features(**section(tensors, "_encoder.features")))
    posteriors = [Posterior(**section(tensors, f"_posteriors.{part}")) for part in range(len(encoder.parts()))]
    return Modelled(encoder, posteriors, RunBatch(*(tensors[f"_history.run_{name}"] for name in RunBatch._fields)))
