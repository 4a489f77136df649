"""`RunBatch`: a route's runs as padded tensors, and how to make one from `Trips`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.limits import check_limit
from torchmsvar.core.ragged import Groups
from torchmsvar.devices import own_defaults
from torchmsvar.io.dates import DAY
from torchmsvar.trips.line import Line
from torchmsvar.trips.trips import Trips, departures, seconds_by_schedule, seconds_held

LONGEST_HEADWAY = 2 * 3600.0
_LATEST = 1800.0


class RunBatch(NamedTuple):
    """Sequences of runs in order of departure, padded to one length. A single sequence has no batch axis."""

    values: Float[Tensor, "*batch run dim"]
    """Headways, link times and loads, as `RouteModel.value_names` labels them. NaN is missing, or padding."""
    clock: Float[Tensor, "*batch run"]
    """The departure, in seconds since the service date's midnight."""
    weekday: Int[Tensor, "*batch"]
    """The service date's day of the week. Monday is 0."""
    vehicle: Int[Tensor, "*batch run"]
    """Any number that is the same for the runs of one vehicle, or -1."""
    extras: Float[Tensor, "*batch run extra"]
    """The extra covariates, as `RouteModel.extra_names` labels them. NaN stands for the average."""
    lengths: Int[Tensor, "*batch"]

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "RunBatch":
        """Move the runs to a device, with `dtype` for the floating-point fields."""
        cast = (field.to(dtype=dtype if field.is_floating_point() else None) for field in self)
        to_cuda = device is not None and torch.device(device).type == "cuda"
        return RunBatch(*(field.to(device, non_blocking=to_cuda) for field in cast))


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


def day_tensors(day: Trips, faults: Faults, less_holds: bool = True) -> RunBatch:
    """Convert one day's runs, which must be in order, to a `RunBatch` without a batch axis."""
    line = day.layout.line
    check_limit("runs of a route in a day", len(day), f"Route {line.name} on {day.date[0]}")
    queues = Groups.by_key(np.zeros(len(day), int))
    batch = as_batch(line, day, queues, own_extras(line, day, faults), less_holds)
    return RunBatch._make(field[0] for field in batch)


def own_extras(line: Line, runs: Trips, faults: Faults) -> Float[np.ndarray, "run extra"]:
    """Encode the user's covariates as numbers, and count the runs that lack one as faults."""
    extras = [covariate.encode(runs.own[:, index]) for index, covariate in enumerate(line.own)]
    for encoded in extras:
        faults.mark(Kind.NO_COVARIATE, np.isnan(encoded).any(axis=1), runs.describe)
    return np.concatenate([np.empty((len(runs), 0)), *extras], axis=1)


def as_batch(
    line: Line, runs: Trips, queues: Groups, extras: Float[np.ndarray, "run extra"], less_holds: bool = True
) -> RunBatch:
    """Convert ordered runs to a sequence for each queue. With `less_holds`, links omit what the timetable adds.

    The runs may be of several routes, if those have the same values and extras as `line` once they are padded.
    """
    layout = runs.layout
    departure = departures(runs)
    links = np.diff(runs.times)
    links[links > layout.max_seconds[runs.variant]] = np.nan
    if less_holds and layout.has_timepoints:
        links = np.maximum(links - seconds_held(runs, runs.times[:, :-1]), 0)
    if less_holds and layout.keeps_to_schedule.any():
        links = np.maximum(links - seconds_by_schedule(runs), 0)
    values = np.empty((len(runs), line.dim))
    values[:, 0] = queues.since_the_last(departure).clip(max=LONGEST_HEADWAY)
    values[:, line.seconds] = links
    if line.has_loads:
        is_link = layout.modelled[runs.variant, 1:] >= 0
        values[:, line.loads] = np.where(is_link, runs.loads[:, :-1], np.nan)

    if line.timetable:
        due = departures(runs, runs.scheduled)
        spacing = queues.since_the_last(due).clip(0, LONGEST_HEADWAY)
        extras = np.column_stack([extras, (departure - due).clip(-_LATEST, _LATEST), spacing])
    days = runs.date[queues.first].astype("datetime64[D]").astype(int)
    vehicle = np.where(runs.vehicle == "", -1, pd.factorize(runs.vehicle)[0])
    return RunBatch(
        values=torch.from_numpy(queues.spread(values, np.nan)),
        clock=torch.from_numpy(queues.spread(departure + runs.offset - DAY * days[queues.of_row], 0.0)),
        weekday=torch.from_numpy((days + 3) % 7),
        vehicle=torch.from_numpy(queues.spread(vehicle, -1)),
        extras=torch.from_numpy(queues.spread(extras, np.nan)),
        lengths=torch.from_numpy(queues.sizes),
    )


def batch_of(runs: Trips, faults: Faults, less_holds: bool = True) -> RunBatch:
    """Convert runs, which must be in order, to a padded batch with a sequence for each day."""
    return collate_runs([day_tensors(day, faults, less_holds) for day in runs.days()])
