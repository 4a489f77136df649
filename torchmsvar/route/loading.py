"""Opening a route's file, or making its model from the timetable where it has none."""

from typing import Any

import torch

from torchmsvar.archive import read_archive
from torchmsvar.devices import DeviceLike, own_defaults, pick_device, widest_float
from torchmsvar.files import PathLike
from torchmsvar.route.model import RouteModel
from torchmsvar.route.parts import stored_parts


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
    model = RouteModel(stored_parts(header, tensors, str(path), **tables))
    return (model if widest_float(chosen) == torch.float64 else model.float()).to(chosen)
