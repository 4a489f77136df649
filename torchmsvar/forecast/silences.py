"""Inference for a bus that is overdue at its next stop: it is either held up, or has passed stops without a record."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.core.ragged import Groups
from torchmsvar.trips.trips import Trips

# A live feed drops out now and then, which an archive that was filled in afterwards does not show. These are the
# chances that it does so at a stop, and that it is still out at the next. Chosen on validation days.
_DROP_OUT = 0.01
_STILL_OUT = 0.85
_TRAINING_WORTH_RUNS = 5
_RECENT_RUNS = 3  # In a jam, one or two buses may still get through.
_SLOW_SHARE = 0.002  # The share of any times that are twice the usual, beyond which the tail falls as a square.
_LOG_SCALE = 0.15  # Of the log-logistic time over several links, which makes a standard deviation of about 27 %.
_HELD_UP_SHARE = 0.3  # A bus that is later than every sample has, on average, this share of its wait still to go.


def unrecorded_chances(trips: Trips, runs: Trips, queues: Groups) -> Float[np.ndarray, "queue stop 2"]:
    """Return the chance that each stop goes unrecorded, if the one before was recorded and if it was not.

    `trips` and `runs` are the day's so far. Of a stop that the model lacks, only they can tell.
    """
    layout = trips.layout
    position = layout.position[trips.variant[queues.first]]
    of_model = unrecorded_on_links(runs, trips.started, queues)
    chances = of_model[np.arange(len(position))[:, None], (position - 1).clip(0)]
    if (layout.calls & (layout.position < 0)).any():
        column = np.arange(layout.width)
        is_between = (column > trips.first[:, None]) & (column < trips.reached[:, None])
        passed = layout.calls[trips.variant] & is_between & trips.started[:, None]
        today = (queues.total(passed & np.isnan(trips.times)) + 0.5) / (queues.total(passed) + 1)
        chances = np.where(position[..., None] > 0, chances, today[..., None])
        # To miss a stop that is never recorded says nothing of the next.
        chances[:, 1:, 1] = np.where(position[:, :-1] < 0, chances[:, 1:, 0], chances[:, 1:, 1])
    return chances


def unrecorded_on_links(
    runs: Trips, counts: Bool[np.ndarray, " run"], queues: Groups
) -> Float[np.ndarray, "queue link 2"]:
    """Return `unrecorded_chances` for the model's stops: training's, moved toward the day's, as coverage can change."""
    layout, variant = runs.layout, runs.variant[queues.first]
    timed = ~np.isnan(runs.times)
    link = np.arange(timed.shape[1] - 1)
    inside = (link >= runs.first[:, None]) & (link < runs.reached[:, None]) & counts[:, None]
    chances = _TRAINING_WORTH_RUNS * layout.unrecorded[variant]
    for case, tried in enumerate((inside & timed[:, :-1], inside & ~timed[:, :-1])):
        chances[..., case] += queues.total(tried & ~timed[:, 1:])
        chances[..., case] /= queues.total(tried) + _TRAINING_WORTH_RUNS
    chances[..., 0] = np.maximum(chances[..., 0], layout.least_unrecorded[variant])
    return chances * layout.has_operations[variant, None, None]


def slowest_lately(
    runs: Trips, queues: Groups, queue: Int[np.ndarray, " bus"], link: Int[np.ndarray, " bus"]
) -> Float[np.ndarray, " bus"]:
    """Return the longest time on each bus's link among the last few runs of its queue to finish it, or zero."""
    run = queues.spread(np.arange(len(runs)), -1)[queue, ::-1]
    seconds = runs.times[run, link[:, None] + 1] - runs.times[run, link[:, None]]
    finished = ~np.isnan(seconds) & (run >= 0) & (link[:, None] >= 0)
    return seconds.max(axis=1, where=finished & (finished.cumsum(axis=1) <= _RECENT_RUNS), initial=0.0)


def first_recorded(
    chances: Float[np.ndarray, "bus stop 2"],
    usual: Float[np.ndarray, "bus stop"],
    count: Int[np.ndarray, " bus"],
    waited: Float[np.ndarray, " bus"],
    slower: Float[np.ndarray, " bus"],
    at_origin: Bool[np.ndarray, " bus"],
) -> Float[np.ndarray, "bus stop"]:
    """Return the chance that each of a bus's stops ahead is the first to be recorded, given that none has been.

    Args:
        chances: `unrecorded_chances` of those stops.
        usual: the seconds from the last record to each.
        count: how many stops are ahead. The rest is padding.
        waited: the seconds since that record.
        slower: how often the first link takes that long, or NaN.
        at_origin: whether that record is the origin's, where a long wait is far likelier than a drop-out.
    """
    is_next = np.arange(usual.shape[1]) == 0
    learnt = _first_success(np.where(is_next, chances[..., 0], chances[..., 1]), count)
    dropped = _first_success(np.where(is_next, 1.0, np.full(usual.shape, _STILL_OUT)), count)
    ratio = waited[:, None] / usual.clip(1)
    survival = 1 / (1 + ratio ** (1 / _LOG_SCALE))
    survival[:, 0] = np.where(np.isnan(slower), survival[:, 0], slower)
    survival = np.maximum(survival, _SLOW_SHARE * (2 / ratio).clip(max=1) ** 2)
    drop_out = np.where(at_origin[:, None], 0.0, _DROP_OUT)
    weight = ((1 - drop_out) * learnt + drop_out * dropped) * survival
    return weight / weight.sum(axis=1, keepdims=True)


def _first_success(
    missed: Float[np.ndarray, "bus stop"], count: Int[np.ndarray, " bus"]
) -> Float[np.ndarray, "bus stop"]:
    """Return the chance that each stop is the first that is not missed. The last is taken to be recorded."""
    all_missed = (missed * (np.arange(missed.shape[1]) < count[:, None] - 1)).cumprod(axis=1)
    return -np.diff(all_missed, prepend=1)


def given_silence(
    seconds: Float[Tensor, "bus stop sample"],
    chances: Float[Tensor, "bus near"],
    waited: Float[Tensor, " bus"],
    uniform: Float[Tensor, "bus 3 sample"],
) -> Float[Tensor, "bus stop sample"]:
    """Resample arrivals at the stops ahead, given that the `first_recorded` of the near ones is yet to be reached."""
    near, samples = chances.shape[1], seconds.shape[2]
    of_stop, of_path, of_delay = uniform.unbind(1)
    up_to = chances.cumsum(1)
    stop = (of_stop[:, None] * up_to[:, -1:, None] > up_to[:, :-1, None]).sum(1)

    # Each sample keeps its path if that fits. If not, it takes one that does, or failing that is held back.
    fits = seconds[:, :near] > 0
    counted = fits.flatten(1).cumsum(1)
    fitting = fits.sum(2).gather(1, stop)
    earlier = counted.gather(1, samples * stop + samples - 1) - fitting
    other = torch.searchsorted(counted, earlier + (of_path * fitting).long(), right=True) - samples * stop
    keeps = fits.gather(1, stop[:, None])[:, 0] | (fitting == 0)
    path = torch.arange(samples, device=stop.device).where(keeps, other)
    paths = seconds.gather(2, path[:, None].expand_as(seconds))

    there = paths.gather(1, stop[:, None])
    to_go = -_HELD_UP_SHARE * waited[:, None, None] * (-of_delay[:, None]).log1p()
    held_back = (to_go - there) * (there <= 0)
    paths[:, :near] += held_back * (torch.arange(near, device=stop.device)[:, None] >= stop[:, None])
    paths[:, near:] += held_back
    return paths
