"""Sampling loads by the load profile, given the sampled arrivals: a bus that falls behind in a sample fills up in it.

The host works out all that does not depend on the samples.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.core.ragged import padded
from torchmsvar.devices.kernels import running_sum_, take
from torchmsvar.devices.noise import as_uniform
from torchmsvar.devices.tensors import send
from torchmsvar.features.batch import LONGEST_HEADWAY
from torchmsvar.features.quantiles import score_within
from torchmsvar.forecast.requests import Buses, QueuedRuns, RequestBatch
from torchmsvar.loads import covariates
from torchmsvar.loads.covariates import FAR_TAIL, MOST_GAP_EFFECT, ROOT_SHIFT, TimeOfDay
from torchmsvar.trips.occupancy import Reports
from torchmsvar.trips.trips import departures


class LoadInputs(NamedTuple):
    """A root load is `mean`, plus `per_gap` times the gap effects so far, plus the noise."""

    mean: Float[np.ndarray, "bus step"]
    per_gap: Float[np.ndarray, "bus step"]
    loading: Float[np.ndarray, "bus step 1+stop"]
    """The noise, as a sum of standard normals. The first is the error at the newest report, and is truncated."""
    reported: Float[np.ndarray, "bus 2"]
    """The interval in which that report puts it."""
    is_interval: Bool[np.ndarray, " bus"]
    """Whether the report is in another unit than the route's, and so unknown to the VAR."""
    usual_gap: Float[np.ndarray, "bus 1"]
    leader: Int[np.ndarray, "bus step"]
    """The flat index of the bus ahead's sampled arrival at each step's stop, or -1."""
    leader_seconds: Float[np.ndarray, "bus step"]
    """What to add to that: its recorded arrival, in seconds from now, or 0 if it is sampled, or NaN with neither."""

    @classmethod
    def of(cls, routes: RequestBatch, queued: QueuedRuns, buses: Buses) -> "LoadInputs":
        """Gather the inputs of a batch whose models all have a profile."""
        sampled = np.full(queued.trips.times.shape, -1)
        bus, step = (buses.is_step & ((np.arange(buses.call.shape[1]) > 0) | buses.waiting[:, None])).nonzero()
        sampled[np.flatnonzero(queued.wanted)[bus], buses.column[bus, step]] = bus * buses.call.shape[1] + step
        when = TimeOfDay.of(queued.trips, departures(queued.runs))
        of_queues = [
            _of_queue(routes, queued, runs, when.cut(runs), sampled[runs], buses.column[buses.queue == queue])
            for queue, runs in enumerate(queued.queues.slices)
        ]
        inputs = cls._make(map(np.concatenate, zip(*of_queues, strict=True)))
        inputs.leader_seconds[~buses.waiting, 0] = np.nan  # The gap at a stop that has been reached is in `mean`.
        return inputs


def _of_queue(
    routes: RequestBatch,
    queued: QueuedRuns,
    runs: slice,
    when: TimeOfDay,
    sampled: Int[np.ndarray, "run stop"],
    column: Int[np.ndarray, "bus step"],
) -> LoadInputs:
    route = queued.trips.route[runs.start]
    model, own_trips, _, faults = routes.requests[route]
    tables = model.load_tables(own_trips.layout)
    day, chosen = queued.trips[runs].of_route(route), np.flatnonzero(queued.wanted[runs])
    trips, bus = day[chosen], np.arange(len(chosen))

    usual = when.look_up(tables.usual)[:, tables.own_stop]
    loads = np.where(np.arange(day.layout.width) < day.last_stop[:, None], day.loads, np.nan)
    surprise = (covariates.root_of(loads) - usual) / tables.spread
    recent, informed = covariates.recent_surprises(surprise, when.clock, day.vehicle, chosen)
    informed = (informed / max(tables.informed, 1e-9)).clip(max=1)[:, None]
    deviation = tables.spread * np.sqrt((1 - informed) * tables.variance[0] + informed * tables.variance[1])

    times, leader = covariates.boarding_times(day), covariates.leaders_of(day)[chosen]
    ahead = covariates.at_leaders(times, leader)
    usual_gap = when.cut(chosen).look_up(tables.usual_gap)
    is_sampled = sampled[chosen, : day.layout.width] >= 0
    gap_effects = covariates.gap_effects(covariates.root_gaps(times[chosen] - ahead), usual_gap) * ~is_sampled
    per_gap = tables.spread * tables.slopes[0] / day.layout.calls[trips.variant].cumsum(axis=1).clip(1)
    mean = usual[chosen] + tables.spread * (tables.offset[trips.variant] + recent @ tables.slopes[1:])
    mean += per_gap * gap_effects.cumsum(axis=1)

    # Earlier reports add under 0.5 % to the newest, so the noise is conditioned on that alone, by Matheron's rule.
    stop, low, high = Reports.of(trips, model.line, model.config.data, faults)
    roots = covariates.root_of(np.stack([low, high], axis=1))
    reported = np.nan_to_num((roots - mean[bus, stop, None]) / deviation[bus, stop, None], posinf=np.inf)
    at_report = tables.root[stop] * (stop >= 0)[:, None]
    correlation = tables.root[column] @ at_report[..., None]
    loading = np.concatenate([correlation, tables.root[column] - correlation * at_report[:, None]], axis=-1)
    # Riders beyond anything in training are carried on as riders, and not magnified where loads vary more.
    least, most = (np.square((mean + side * deviation)[bus, stop].clip(0)) for side in (-FAR_TAIL, FAR_TAIL))
    excess = np.nan_to_num((np.square(roots[:, 0]) - most).clip(min=0) + (np.square(roots[:, 1]) - least).clip(max=0))
    squares = np.square(mean.clip(0)) + excess[:, None] * (at_report @ tables.root.T)
    mean += np.sqrt(squares.clip(0)) - mean.clip(0)
    mean[:, tables.is_empty] = -np.inf

    at_steps = bus[:, None], column
    index = np.where(leader >= 0, np.take_along_axis(sampled[:, : day.layout.width], leader, axis=0), -1)
    return LoadInputs(
        mean=mean[at_steps],
        per_gap=per_gap[at_steps],
        loading=padded(loading * deviation[at_steps][..., None], *column.shape, 1 + routes.layout.width),
        reported=reported.clip(-FAR_TAIL, FAR_TAIL),
        is_interval=low < high,
        usual_gap=usual_gap,
        leader=index[at_steps],
        leader_seconds=np.where(index >= 0, 0, ahead - routes.now[route])[at_steps],
    )


def sample_loads(
    inputs: LoadInputs, arrivals: Float[Tensor, "bus step sample"], normals: Float[Tensor, "bus 1+stop sample"]
) -> Float[Tensor, "bus step sample"]:
    """Sample the load on leaving each step's stop. The `normals` are changed."""
    mean, per_gap, leader_seconds, usual_gap = (
        send(each[..., None], arrivals)
        for each in (inputs.mean, inputs.per_gap, inputs.leader_seconds, inputs.usual_gap)
    )
    ahead = take(arrivals.flatten(0, 1), send(inputs.leader.clip(0), arrivals))
    ahead = ahead.masked_fill_(send(inputs.leader[..., None] < 0, arrivals), 0).add_(leader_seconds)
    root_gap = (arrivals - ahead).clamp_(0, LONGEST_HEADWAY).sqrt_()
    effects = root_gap.div_(usual_gap).sub_(1).clamp_(max=MOST_GAP_EFFECT).nan_to_num_(0)

    low, high = send(inputs.reported.T[..., None], arrivals)
    normals[:, 0] = score_within(low, high, as_uniform(normals[:, 0]))
    roots = torch.addcmul(mean, per_gap, running_sum_(effects)).baddbmm_(send(inputs.loading, arrivals), normals)
    return roots.relu_().square_().sub_(ROOT_SHIFT).relu_()
