"""A bus that is overdue at its next stop is either held up, or has passed stops without a record."""

import numpy as np
from jaxtyping import Float

from torchmsvar.noise import uniform_array
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Trips
from torchmsvar.transit.runs.operations import Operations
from torchmsvar.transit.runs.runs import Runs

# A live feed drops out now and then, which an archive that was filled in afterwards does not show. These are the
# chances that it does so at a stop, and that it is still out at the next. Chosen on validation days.
_DROP_OUT = 0.01
_STILL_OUT = 0.85
_RECENT_RUNS = 3  # In a jam, one or two buses may still get through.
_SLOW_SHARE = 0.002  # The share of any times that are twice the usual, beyond which the tail falls as a square.
_LOG_SCALE = 0.15  # Of the log-logistic time over several links, which makes a standard deviation of about 27 %.
_HELD_UP_SHARE = 0.3  # A bus that is later than every sample has, on average, this share of its wait still to go.


def unrecorded_chances(
    trips: Trips, runs: Runs, stops: RouteStops, operations: Operations | None
) -> Float[np.ndarray, "stop 2"]:
    """The chance that each stop goes unrecorded, if the one before was recorded and if it was not.

    `trips` and `runs` are the day's so far. Of a stop that the model lacks, only they can tell.
    """
    column = np.arange(len(stops))
    passed = stops.calls[trips.variant] & (column > trips.first[:, None]) & (column < trips.reached[:, None])
    today = ((passed & np.isnan(trips.times)).sum(axis=0) + 0.5) / (passed.sum(axis=0) + 1)
    chances = np.stack([today, today], axis=1)
    chances[stops.modelled[1:]] = operations.unrecorded_on(runs) if operations else 0.0
    # To miss a stop that is never recorded says nothing of the next.
    after_unmodelled = ~np.isin(column - 1, stops.modelled)
    chances[after_unmodelled, 1] = chances[after_unmodelled, 0]
    return chances


def slowest_lately(runs: Runs) -> Float[np.ndarray, " link"]:
    """Each link's longest time among the last few runs to have finished it, or zero. The runs are in order."""
    seconds = np.diff(runs.times)
    finished = ~np.isnan(seconds)
    is_recent = finished & (finished[::-1].cumsum(axis=0)[::-1] <= _RECENT_RUNS)
    return np.where(is_recent, seconds, 0.0).max(axis=0, initial=0.0)


def first_recorded(
    chances: Float[np.ndarray, "stop 2"],
    usual: Float[np.ndarray, " stop"],
    waited: float,
    slower: float,
    at_origin: bool,
) -> Float[np.ndarray, " stop"]:
    """For each of a bus's stops ahead, the chance that it is the first to be recorded, given that none has been.

    Args:
        chances: `unrecorded_chances` of those stops.
        usual: the seconds from the last record to each.
        waited: the seconds since that record.
        slower: how often the first link takes that long, or NaN.
        at_origin: whether that record is the origin's, where a long wait is far likelier than a drop-out.
    """
    learnt = _first_success(np.append(chances[0, 0], chances[1:, 1]))
    dropped = _first_success(np.append(1.0, np.full(len(usual) - 1, _STILL_OUT)))
    ratio = waited / usual.clip(1)
    survival = 1 / (1 + ratio ** (1 / _LOG_SCALE))
    if not np.isnan(slower):
        survival[0] = slower
    survival = np.maximum(survival, _SLOW_SHARE * (2 / ratio).clip(max=1) ** 2)
    drop_out = 0.0 if at_origin else _DROP_OUT
    weight = ((1 - drop_out) * learnt + drop_out * dropped) * survival
    return weight / weight.sum()


def _first_success(missed: Float[np.ndarray, " stop"]) -> Float[np.ndarray, " stop"]:
    """The chance that each stop is the first that is not missed. The last is taken to be recorded."""
    reached = np.append(1, missed[:-1].cumprod())
    return reached * np.append(1 - missed[:-1], 1)


def given_silence(
    seconds: Float[np.ndarray, "sample stop"], chances: Float[np.ndarray, " stop"], waited: float
) -> Float[np.ndarray, "sample stop"]:
    """Arrivals at the stops ahead, given that the `first_recorded` of them has not been reached yet."""
    count = len(seconds)
    still_to_come = (seconds > 0).sum(axis=0)
    stop = np.searchsorted(chances.cumsum(), uniform_array(count), side="right").clip(max=len(chances) - 1)

    # Each sample keeps its path if that fits. If not, it takes one that does, or failing that is held back.
    own = np.arange(count)
    latest_first = np.argsort(-seconds, axis=0)
    other = latest_first[(uniform_array(count) * still_to_come[stop].clip(1)).astype(int), stop]
    paths = seconds[np.where((seconds[own, stop] > 0) | (still_to_come[stop] == 0), own, other)]
    to_go = -_HELD_UP_SHARE * waited * np.log1p(-uniform_array(count))
    held_back = np.where(paths[own, stop] > 0, 0, to_go - paths[own, stop])
    return paths + held_back[:, None] * (np.arange(seconds.shape[1]) >= stop[:, None])
