"""Runs as tensors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmsvar.devices import own_defaults
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import Runs

_LONGEST_HEADWAY = 2 * 3600.0
_LATEST = 1800.0


class RunBatch(NamedTuple):
    """Sequences of runs in order of departure, padded to one length. A single sequence has no batch axis."""

    values: Float[Tensor, "*batch run dim"]
    """In seconds and passengers, as `RouteModel.value_names` labels them. NaN is missing, or padding."""
    clock: Float[Tensor, "*batch run"]
    """The departure, in seconds since the service date's midnight."""
    weekday: Int[Tensor, "*batch"]
    """Monday is 0."""
    vehicle: Int[Tensor, "*batch run"]
    """Any number that is the same for the runs of one vehicle, or -1."""
    extras: Float[Tensor, "*batch run extra"]
    """As `RouteModel.extra_names` labels them. NaN stands for the average."""
    lengths: Int[Tensor, "*batch"]

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "RunBatch":
        """The same runs on a device, with `dtype` for the floating-point fields."""
        return RunBatch(*(field.to(dtype=dtype if field.is_floating_point() else None).to(device) for field in self))


@own_defaults()
def collate_runs(days: Sequence[RunBatch]) -> RunBatch:
    """Pad single sequences into a batch. This is the `collate_fn` for a `DataLoader`."""
    values, clock, weekday, vehicle, extras, lengths = map(list, zip(*days, strict=True))
    return RunBatch(
        values=pad_sequence(values, batch_first=True, padding_value=torch.nan),
        clock=pad_sequence(clock, batch_first=True),
        weekday=torch.stack(weekday),
        vehicle=pad_sequence(vehicle, batch_first=True, padding_value=-1),
        extras=pad_sequence(extras, batch_first=True, padding_value=torch.nan),
        lengths=torch.stack(lengths),
    )


def day_tensors(line: Line, day: Runs, faults: Faults, less_holds: bool = True) -> RunBatch:
    """One day's runs, which must be in order, without a batch axis. What the timetable adds is no part of a link."""
    check_limit("runs of a route in a day", len(day), f"Route {line.name} on {day.date[0]}")
    departure, links = line.departures(day), np.diff(day.times)
    values = np.empty((len(day), len(line.value_names)))
    values[:, 0] = np.diff(departure, prepend=np.nan).clip(max=_LONGEST_HEADWAY)
    values[:, line.seconds] = np.where(links > line.max_seconds, np.nan, links)
    operations = line.operations
    if less_holds and operations and operations.timepoints:
        held = operations.held(day.times[:, :-1], operations.whole_timetable(day.due)[:, :-1])
        values[:, line.seconds] = (values[:, line.seconds] - held).clip(0)
    if less_holds and operations and operations.keeps_to_schedule:
        values[:, line.seconds] = (values[:, line.seconds] - operations.by_schedule(day.due)).clip(0)
    values[:, line.loads] = day.loads[:, : -1 if line.has_loads else 0]

    extras = [covariate.encode(day.own[:, index]) for index, covariate in enumerate(line.own)]
    for encoded in extras:
        faults.mark(Kind.NO_COVARIATE, np.isnan(encoded).any(axis=1), day.describe)
    if line.timetable:
        due = line.departures(day, day.scheduled)
        spacing = np.diff(due, prepend=np.nan).clip(0, _LONGEST_HEADWAY)
        extras.append(np.stack([(departure - due).clip(-_LATEST, _LATEST), spacing], axis=1))

    days = np.datetime64(day.date[0], "D").astype(int)
    return RunBatch(
        values=torch.from_numpy(values),
        clock=torch.from_numpy(departure + day.offset - 86_400.0 * days),
        weekday=torch.tensor((days + 3) % 7),
        vehicle=torch.from_numpy(np.where(day.vehicle == "", -1, pd.factorize(day.vehicle)[0])),
        extras=torch.from_numpy(np.concatenate([values[:, :0], *extras], axis=1)),
        lengths=torch.tensor(len(day)),
    )


def batch_of(line: Line, runs: Runs, faults: Faults, less_holds: bool = True) -> RunBatch:
    """Runs in order, as a padded batch of days."""
    return collate_runs([day_tensors(line, day, faults, less_holds) for day in runs.days()])
