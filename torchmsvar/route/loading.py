"""Opening a route's file, or making its model from the timetable where it has none."""

from typing import Any

import torch

from torchmsvar.archive import read_archive
from torchmsvar.devices import DeviceLike, dtypes, own_defaults, pick_device, widest_float
from torchmsvar.files import PathLike
from torchmsvar.pace.pace import Pace
from torchmsvar.route.config import Config
from torchmsvar.route.model import RouteModel
from torchmsvar.route.parts import RouteParts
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
    model = RouteModel(RouteParts.stored(header, tensors, str(path), **tables))
    return (model if widest_float(chosen) == torch.float64 else model.float()).to(chosen)


def timetable_model(line: Line, config: Config, device: torch.device) -> RouteModel:
    """That of a line of the timetable on which no bus has been seen."""
    like = torch.empty((), dtype=dtypes(config.sampler.precision, device)[0], device=device)
    return RouteModel(RouteParts(line, config, Pace.untaught(like, model_share=0.0), None, [], []))
