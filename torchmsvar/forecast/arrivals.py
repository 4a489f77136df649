"""Sampling each bus's arrivals and loads at its own stops: by the pace, by the VAR, or by a blend of the two.

This runs on the device. The host only says which rows to take, and never waits for a result.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import running_max_, running_sum_, sort, take
from torchmsvar.devices.tensors import send
from torchmsvar.forecast.blending import blend, blend_loads
from torchmsvar.forecast.inputs import ForecastInputs, ModelInputs
from torchmsvar.forecast.loads import sample_loads
from torchmsvar.forecast.noise import Noise
from torchmsvar.forecast.requests import Buses
from torchmsvar.forecast.silences import given_silence
from torchmsvar.forecast.windows import Sampled, sample_windows
from torchmsvar.io import columns as col
from torchmsvar.matching.pieces import LEAST_SHARE
from torchmsvar.pace.sampling import PaceSampler
from torchmsvar.pace.trip_tensors import TripTensors
from torchmsvar.trips.operations import LONGEST_HOLD
from torchmsvar.trips.trips import whole_timetable

_IN_TROUBLE_SECONDS = 300.0  # The least delay of a bus that is in doubt, or has stalled.

Paths = Float[Tensor, "bus step sample"]
"""Sampled arrivals in seconds from now, negative where a bus may have passed. Step 0 is only for a waiting bus."""


class StopRows(NamedTuple):
    """The index of a batch's samples: a row for each bus and each of its steps that is sampled."""

    bus: Int[np.ndarray, " row"]
    step: Int[np.ndarray, " row"]
    column: Int[np.ndarray, " row"]
    is_ahead: Bool[np.ndarray, " row"]
    """Whether the bus serves the stop and is not known to have reached it. If not, it is waiting there."""

    @classmethod
    def of(cls, buses: Buses) -> "StopRows":
        """List each bus's stops ahead, and the origin of each waiting bus."""
        trips = buses.trips
        serves = buses.is_step & (buses.column <= trips.last_stop[:, None]) & ~buses.at_steps(trips.skipped)
        is_here = np.arange(serves.shape[1]) == 0
        ahead = serves & ~(is_here & trips.started[:, None])
        bus, step = (ahead | (is_here & buses.waiting[:, None])).nonzero()
        return cls(bus, step, buses.column[bus, step], ahead[bus, step])

    def among(self, paths: Paths, chosen: np.ndarray | slice = slice(None)) -> Int[Tensor, " chosen"]:
        """Return the `chosen` rows' indices in `paths`, once its bus and step axes are flattened into one."""
        return send((self.bus * paths.shape[1] + self.step)[chosen], paths)


class Arrivals(NamedTuple):
    """Samples of arrivals and loads for each of the `StopRows`, joint across the buses of a queue."""

    seconds: Float[Tensor, "row sample"]
    """The arrival in seconds from now, which is negative where a bus may already have passed."""
    loads: Float[Tensor, "row sample"] | None
    """The load on leaving the stop. It has meaning only where `has_load`."""
    has_load: Bool[np.ndarray, " row"]
    regimes: Float[Tensor, "bus state"]
    effective_samples: Float[Tensor, " bus"]


def sample_arrivals(inputs: ForecastInputs, rows: StopRows, samples: int, seed: int | None) -> Arrivals:
    """Sample every bus's arrivals and loads, once the global generator has that `seed`. There must be a bus."""
    noise = Noise.draw(inputs, samples, seed)
    var = inputs.modelled
    sampled = sample_windows(var.engines, var.windows, noise.of_model, noise.first_place) if var else None
    modelled, paced = _sample_paths(inputs, noise, sampled)
    paths = _blend_paths(modelled, paced, inputs, rows)
    _delay_the_troubled(paths, inputs, noise)
    seconds = take(paths.flatten(0, 1), rows.among(paths))
    loads = _loads(inputs, rows, sampled, paths, noise)

    if sampled is None or var is None:
        ones = seconds.new_ones(len(paths), 1)
        return Arrivals(seconds, *loads, ones, samples * ones[:, 0])
    window, step = send(inputs.buses.queue, seconds), send(var.step, seconds)
    return Arrivals(seconds, *loads, sampled.regime_probabilities[window, step], sampled.effective_samples[window])


def _sample_paths(inputs: ForecastInputs, noise: Noise, sampled: Sampled | None) -> tuple[Paths | None, Paths | None]:
    """Return the arrivals by the VAR and by the pace. Either is None if no bus needs it."""
    buses, progress, share = inputs.buses, inputs.progress, inputs.model_share
    waiting = np.flatnonzero(buses.waiting)
    leaves = noise.of_leaving[:0]
    if len(waiting):
        leaves = inputs.starts.quantile(take(noise.of_leaving, send(waiting, leaves)))
    lacking = (buses.of_variant(inputs.routes.layout.load_link)[:, :-1] < 0) & buses.is_step[:, 1:]
    lacking = np.column_stack([np.zeros(len(lacking), bool), lacking])  # The VAR lacks the links to these steps.
    pace = paced = modelled = None
    if (share < 1).any() or lacking.any() or progress.on_its_way.any():
        pace = _pace_sampler(inputs, leaves)
        paced = _pace_paths(inputs, pace, leaves, noise)
        _keep_scheduled_waits(paced, buses)
    if sampled is not None and share.any():
        steps = _var_link_times(inputs, sampled)
        steps[:, 1] = progress.next_arrival(steps[:, 1], pace.road_left if pace and progress.on_its_way.any() else None)
        if paced is not None and lacking.any():
            _take_from_the_pace(steps, paced, lacking, buses.waiting)
        steps[send(waiting, steps), 0] = leaves
        modelled = _accumulate(steps, inputs)
        _condition_on_silence(modelled, inputs, progress.has_gap, progress.gaps, noise.of_model_silence)
    if paced is not None:
        # Only the pace needs this: the VAR's link times are already bounded by how long their buses have been on them.
        is_next = np.ones((progress.is_recorded.sum(), 1))
        _condition_on_silence(paced, inputs, progress.is_recorded, is_next, noise.of_pace_silence)
        _condition_on_silence(paced, inputs, progress.has_gap, progress.gaps, noise.of_pace_silence)
    return modelled, paced


def _pace_sampler(inputs: ForecastInputs, like: Tensor) -> PaceSampler:
    routes = inputs.routes
    trips, _, queues, wanted = inputs.queued
    tables = routes.pace_tables
    tensors = TripTensors.of(trips, inputs.trails, tables.roads, like, queues.of_row)
    delays = tables.delays_of(send(inputs.buses.route, like))
    now = send(routes.now[trips.route] - trips.midnight, like)
    return PaceSampler.of(tables.usual, delays, tensors, send(np.flatnonzero(wanted), like), now)


def _pace_paths(
    inputs: ForecastInputs, pace: PaceSampler, leaves: Float[Tensor, "waiting sample"], noise: Noise
) -> Paths:
    buses, trails = inputs.buses, inputs.trails
    last_fix = trails.run.searchsorted(np.flatnonzero(inputs.queued.wanted), "right") - 1
    located = send(trails.time[last_fix] - buses.now, leaves)[:, None].repeat(1, leaves.shape[1])
    waiting = np.flatnonzero(buses.waiting)
    later = leaves - located[send(waiting, leaves)]
    located[send(waiting, leaves)] = leaves
    return pace.sample(send(buses.call, leaves), waiting, later, noise.of_pace, noise.lasting).add_(located[:, None])


def _keep_scheduled_waits(paths: Paths, buses: Buses) -> None:
    """Have each bus leave a scheduled wait when it is due to, or at once if it comes later. `paths` is changed.

    The pace counts the wait as part of the next link, as if an early bus waited no longer than a late one.
    """
    trips = buses.trips
    waits = buses.at_steps(trips.has_scheduled_wait) & buses.is_step
    if not waits.any():
        return
    arrival, departure = (buses.at_steps(grid) - buses.now[:, None] for grid in (trips.scheduled, trips.due))
    has_not_left = np.isnan(buses.at_steps(trips.left)[:, 0]) & (departure[:, 0] > 0)
    waits[:, 0] &= np.where(trips.has_fix, np.isnan(trips.fix_share), has_not_left)
    waits = waits[:, :-1] & (arrival[:, 1:] >= departure[:, :-1])
    for step in np.flatnonzero(waits.any(axis=0)).tolist():
        chosen = waits[:, step]
        bus = send(np.flatnonzero(chosen), paths)
        scheduled = np.stack([arrival[chosen, step], departure[chosen, step], arrival[chosen, step + 1]])
        due_in, due_out, due_next = send(scheduled[..., None], paths)
        came, at_next = paths[bus, step], paths[bus, step + 1]

        # The running time keeps its share of the variance that the pace gives the whole link.
        link = at_next - came
        surprise = link - sort(link)[:, link.shape[1] // 2, None]
        usual = due_next - due_out
        running = (usual + surprise * (usual / (due_next - due_in)).sqrt()).maximum(LEAST_SHARE * usual)
        paths[bus, step + 1 :] += (came.maximum(due_out) + running - at_next)[:, None]


def _var_link_times(inputs: ForecastInputs, sampled: Sampled) -> Float[Tensor, "bus step sample"]:
    """Return the VAR's seconds to each of a bus's steps from the one before, which is zero for step 0."""
    assert inputs.modelled is not None
    buses = inputs.buses
    weights = buses.of_variant(inputs.routes.layout.weights) * buses.is_step[..., None]
    weights[:, 0] = 0
    # The VAR's links that make up one of a trip's own links are consecutive.
    is_in = weights > 0
    first = is_in.argmax(axis=2)[..., None]
    span = np.arange(is_in.sum(axis=2).max(initial=1))
    link = np.minimum(first + span, weights.shape[2] - 1)
    weight = np.take_along_axis(weights, link, axis=2) * (link == first + span)

    bus = np.arange(len(link))[:, None, None]
    row = sampled.row[buses.queue, inputs.modelled.step][:, inputs.modelled.engines[0].line.seconds][bus, link]
    links = take(sampled.times, send(row.clip(0), sampled.times))
    if inputs.added.any():
        links.add_(send(inputs.added[bus, link], links)[..., None]).relu_()
    links *= send(weight * (row >= 0), links)[..., None]
    return links.sum(2) if len(span) > 1 else links[:, :, 0]


def _take_from_the_pace(
    steps: Float[Tensor, "bus step sample"],
    paced: Paths,
    lacking: Bool[np.ndarray, "bus step"],
    waiting: Bool[np.ndarray, " bus"],
) -> None:
    """Fill the links that the VAR lacks with the pace's times, in place. A bus's current link counts from now."""
    bus, step = lacking.nonzero()
    is_whole = send((step > 1) | waiting[bus], steps)[:, None]
    at_bus, at_step = send(bus, steps), send(step, steps)
    steps[at_bus, at_step] = paced[at_bus, at_step] - paced[at_bus, at_step - 1] * is_whole


def _accumulate(steps: Float[Tensor, "bus step sample"], inputs: ForecastInputs) -> Paths:
    """Accumulate link times into arrivals, in place. An early bus waits at each timepoint ahead."""
    paths = running_sum_(steps)
    buses = inputs.buses
    layout = inputs.routes.layout
    if not layout.has_timepoints:
        return paths
    position = buses.of_variant(layout.position)
    link = position.clip(0, layout.holding.shape[1] - 1)
    share, shift = np.moveaxis(layout.holding[buses.trips.variant[:, None], link], -1, 0)
    until = np.take_along_axis(whole_timetable(buses.runs), link, axis=1) - buses.now[:, None] + shift
    share = np.where((position == link) & buses.is_step & ~np.isnan(until), share, 0.0)
    shares, untils = (send(np.nan_to_num(each)[..., None], paths) for each in (share, until))
    for step in 1 + np.flatnonzero(share[:, 1:-1].any(axis=0)):
        held = (untils[:, step] - paths[:, step]).clamp_(0, LONGEST_HOLD).mul_(shares[:, step])
        paths[:, step + 1 :] += held[:, None]
    return paths


def _condition_on_silence(
    paths: Paths,
    inputs: ForecastInputs,
    chosen: Bool[np.ndarray, " bus"],
    chances: Float[np.ndarray, "chosen near"],
    uniform: Float[Tensor, "bus 3 sample"],
) -> None:
    """Condition the `chosen` buses' paths, in place, on having had no record. `chances` is from `first_recorded`."""
    if chosen.any():
        bus = send(np.flatnonzero(chosen), paths)
        waited = send((inputs.buses.now - inputs.buses.trips.heard)[chosen], paths)
        ahead = paths[:, 1:]
        ahead.index_copy_(0, bus, given_silence(take(ahead, bus), send(chances, paths), waited, take(uniform, bus)))


def _blend_paths(modelled: Paths | None, paced: Paths | None, inputs: ForecastInputs, rows: StopRows) -> Paths:
    """Blend the VAR's paths with the pace's, at each bus's own weight."""
    share = inputs.model_share[rows.bus]
    if modelled is None or paced is None or (share == 1).all():
        paths = paced if modelled is None else modelled
        assert paths is not None
        return paths
    var_rows, pace_rows = modelled.flatten(0, 1), paced.flatten(0, 1)
    by_pace = send(np.flatnonzero(inputs.model_share == 0), modelled)
    modelled.index_copy_(0, by_pace, take(paced, by_pace))
    is_shared = (share > 0) & (share < 1)
    shared = rows.among(modelled, is_shared)
    days = inputs.routes.layout.days[inputs.buses.trips.variant[rows.bus[is_shared]]]
    var_rows.index_copy_(0, shared, blend(take(var_rows, shared), take(pace_rows, shared), share[is_shared], days))
    # A blend of ranks can put two near stops out of order.
    is_row = np.zeros(modelled.shape[:2], bool)
    is_row[rows.bus, rows.step] = True
    var_rows.index_fill_(0, send(np.flatnonzero(~is_row), var_rows), -torch.inf)
    return running_max_(var_rows.view_as(modelled))


def _delay_the_troubled(paths: Paths, inputs: ForecastInputs, noise: Noise) -> None:
    """Delay doubted and stalled buses, in place. The longer a trouble has lasted, the longer it is likely to go on."""
    troubled = inputs.doubted | inputs.stalled
    if troubled.any():
        trips = inputs.buses.trips
        bus = send(np.flatnonzero(troubled), paths)
        lasted = send(np.fmax(inputs.buses.now - trips.located, trips.standing)[troubled, None], paths)
        delay = _IN_TROUBLE_SECONDS - lasted / 2 * (-noise.of_trouble[bus]).log1p()
        paths[bus] = paths[bus].relu_().add_(delay[:, None])


def _loads(
    inputs: ForecastInputs, rows: StopRows, sampled: Sampled | None, paths: Paths, noise: Noise
) -> tuple[Tensor | None, Bool[np.ndarray, " row"]]:
    """Return each row's load samples, and whether it has any. A trip has none at its last stop."""
    buses, models = inputs.buses, inputs.routes.models
    goes_on = rows.column != buses.trips.last_stop[rows.bus]
    var_row = _var_load_rows(buses, inputs.modelled, rows, sampled)
    if inputs.loads is None:  # A model of an earlier release has no profile, and so no loads off the VAR's links.
        has_loads = sampled is not None and models[0].line.has_loads
        loads = take(sampled.loads, send(var_row.clip(0), paths)) if sampled and has_loads else None
        return loads, goes_on & (var_row >= 0)

    route = buses.route[rows.bus]
    loads = take(sample_loads(inputs.loads, paths, noise.of_loads).flatten(0, 1), rows.among(paths))
    loads.clamp_(max=send(buses.trips.layout.load_range[buses.trips.variant[rows.bus], 1:], loads))
    share = np.array([model.load_share for model in models])[route] * ~inputs.loads.is_interval[rows.bus]
    share *= goes_on & (var_row >= 0)
    for chosen, is_blended in ((share == 1, False), ((share > 0) & (share < 1), True)):
        if sampled is not None and chosen.any():
            row = send(np.flatnonzero(chosen), loads)
            modelled = take(sampled.loads, send(var_row[chosen], loads))
            loads.index_copy_(
                0, row, blend_loads(modelled, take(loads, row), share[chosen]) if is_blended else modelled
            )
    return loads.round_() if models[0].line.load_unit == col.LEVELS else loads, goes_on


def _var_load_rows(
    buses: Buses, var: ModelInputs | None, rows: StopRows, sampled: Sampled | None
) -> Int[np.ndarray, " row"]:
    """Return each row's place among the VAR's load samples, or -1."""
    if sampled is None or var is None or not var.engines[0].line.has_loads:
        return np.full(len(rows.bus), -1)
    link = buses.of_variant(buses.trips.layout.load_link)[rows.bus, rows.step]
    return np.where(link >= 0, sampled.row[buses.queue[rows.bus], var.step[rows.bus], 2 * link + 1], -1)
