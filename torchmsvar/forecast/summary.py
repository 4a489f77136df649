"""The means, quantiles and countdowns of a batch of forecasts: all that most callers read from a device.

A countdown is chosen for the ETA Accuracy Benchmark (github.com/TransitApp/ETA-Accuracy-Benchmark).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import rows_covering, sort, take
from torchmsvar.devices.tensors import send
from torchmsvar.forecast.arrivals import Arrivals, StopRows
from torchmsvar.forecast.requests import Buses

BUCKET_ENDS, _EARLY, _LATE = np.array([[180, 360, 600, 900], [30, 60, 60, 90], [90, 150, 210, 270]])
_STEP, _BELOW, _ABOVE = 5, 60, 18
"""The grid of candidate countdowns: its step in seconds, and how many steps lie below and above the median."""
_SHARPNESS = 80.0
_NEGLIGIBLE = -40.0  # The log of a weight. Much smaller ones are subnormal numbers, on which a CPU is slow.
_ONLY_MEDIAN_SECONDS = 1500.0
STATISTICS = ("mean", "q05", "q50", "q95")

_LEVELS = (0.05, 0.5, 0.95)
_SURELY = 0.95  # A rider is not told to wait for a bus that has passed with this chance.


def bucket_of(wait: Float[np.ndarray, "*batch"]) -> Int[np.ndarray, "*batch"]:
    """Return the benchmark's bucket for each true wait. Waits past the last bucket count with it."""
    return np.asarray(sum((wait >= end).view(np.int8) for end in BUCKET_ENDS[:-1]))


def is_accurate(shown: Float[np.ndarray, "*batch"], wait: Float[np.ndarray, "*batch"]) -> Bool[np.ndarray, "*batch"]:
    """Tell whether a countdown of `shown` seconds was accurate, for a bus that came after `wait`."""
    bucket = bucket_of(wait)
    return (-_EARLY[bucket] <= wait - shown) & (wait - shown <= _LATE[bucket])


def best_countdown(ranked: Float[Tensor, "row sample"], median: Float[Tensor, " row"]) -> Float[Tensor, " row"]:
    """Choose the countdown likeliest to count as accurate, from sorted samples. It fades into the median far ahead."""
    nearness = ((_ONLY_MEDIAN_SECONDS - median) / (_ONLY_MEDIAN_SECONDS - BUCKET_ENDS[-1])).clamp_(0, 1)
    near = rows_covering(nearness > 0)
    best = median.clone()
    best[near] = _likeliest(ranked[near], median[near])
    return torch.lerp(median, best, nearness).clamp_(min=0)


def _likeliest(ranked: Float[Tensor, "row sample"], median: Float[Tensor, " row"]) -> Float[Tensor, " row"]:
    """Score candidate countdowns by their chance of being accurate, and return a soft maximum of them.

    Many are nearly as likely as the best, and which wins is chance. A steeply weighted mean of them does not jump.
    """
    early, late = _EARLY // _STEP, _LATE // _STEP
    count = _BELOW + _ABOVE + 1
    grid = median[:, None] + send(_STEP * np.arange(-_BELOW - early.max(), _ABOVE + late.max() + 1.0), median)
    cell = (ranked - grid[:, :1]).div_(_STEP).add_(1).nan_to_num_(grid.shape[1]).clamp_(0, grid.shape[1]).long()
    in_cell = ranked.new_zeros(len(cell), grid.shape[1] + 1).scatter_add_(1, cell, ranked.new_ones(()).expand_as(cell))
    below_grid = in_cell.cumsum(1)
    ends = send(np.array([-np.inf, *BUCKET_ENDS[:-1], np.inf]), median).repeat(len(median), 1)
    below_ends = torch.searchsorted(ranked, ends).to(ranked.dtype)

    # A candidate is accurate for the samples of each bucket that lie in a range about it.
    accurate = torch.zeros_like(below_grid[:, :count])
    for bucket, edges in enumerate(zip(early.max() - early, early.max() + late, strict=True)):
        limits = below_ends[:, bucket, None], below_ends[:, bucket + 1, None]
        soonest, latest = (below_grid[:, edge : edge + count].clamp(*limits) for edge in edges)
        accurate += latest - soonest
    candidates = grid[:, early.max() : early.max() + count]
    share = (accurate / ranked.shape[1]).masked_fill_(candidates <= -_STEP, -1)
    log_weight = (share - share.amax(1, keepdim=True)).mul_(_SHARPNESS).clamp_(min=_NEGLIGIBLE)
    return (log_weight.softmax(1) * candidates).sum(1)


class SummaryStats(NamedTuple):
    """Statistics by row, or by bus and stop. Times are in seconds from now. A first axis of 4 is `STATISTICS`."""

    arrival: Float[np.ndarray, "4 *row"]
    link_seconds: Float[np.ndarray, "4 *row"]
    load: Float[np.ndarray, "4 *row"]
    shown: Float[np.ndarray, "*row"]
    """The time to show a rider."""
    passed_unseen: Float[np.ndarray, "*row"]
    """Where a bus has surely passed since it was last heard of, the median of when. Elsewhere NaN."""

    @classmethod
    def read(cls, table: Float[np.ndarray, "14 *row"]) -> "SummaryStats":
        """Name the parts of the table that `summarise_arrivals` gives. The fields are views of it."""
        return cls(table[:4], table[4:8], table[8:12], table[12], table[13])


def summarise_arrivals(arrivals: Arrivals, rows: StopRows, buses: Buses) -> Float[Tensor, "14 row"]:
    """Summarise the samples in one table, which holds the fields of `SummaryStats` one after another."""
    ranked = sort(arrivals.seconds)
    has_passed = ranked[:, math.ceil(_SURELY * ranked.shape[1]) - 1] < 0
    passed_unseen = _quantile(ranked, 0.5).where(has_passed, torch.nan)
    arrival = statistics(ranked.relu_())
    shown = best_countdown(ranked, arrival[2]) * send(rows.is_ahead, ranked)
    # None of these may fall along a run, if only by rounding.
    along = ranked.new_zeros(5, *buses.column.shape)
    at = send(rows.bus, ranked), send(rows.step, ranked)
    along[:, *at] = torch.cat([arrival, shown[None]])
    rising = along.cummax(2).values[:, *at]

    loads = torch.full_like(arrival, torch.nan)
    if arrivals.loads is not None:
        loads = statistics(sort(arrivals.loads)).where(send(arrivals.has_load, loads), loads)
    link_seconds = _link_seconds(arrivals.seconds.relu(), rows, buses)
    return torch.cat([rising[:4], link_seconds, loads, rising[4:], passed_unseen[None]])


def statistics(ranked: Float[Tensor, "row sample"]) -> Float[Tensor, "4 row"]:
    """Return the `STATISTICS` of sorted samples. The mean of equal ones is exact."""
    mean = ranked.mean(1).clamp_(ranked[:, 0], ranked[:, -1])
    return torch.stack([mean, *(_quantile(ranked, level) for level in _LEVELS)])


def _quantile(ranked: Float[Tensor, "row sample"], level: float) -> Float[Tensor, " row"]:
    last = ranked.shape[1] - 1
    below, fraction = divmod(level * last, 1)
    return torch.lerp(ranked[:, int(below)], ranked[:, min(int(below) + 1, last)], fraction)


def _link_seconds(seconds: Float[Tensor, "row sample"], rows: StopRows, buses: Buses) -> Float[Tensor, "4 row"]:
    """Return the `STATISTICS` of the time from the call before: from its samples, or else its record, maybe NaN."""
    follows = (np.diff(rows.bus, prepend=-1) == 0) & (np.diff(rows.step, prepend=0) == 1)
    before = send((np.arange(len(follows)) - 1).clip(0), seconds)
    links = seconds.addcmul_(take(seconds, before), send(follows.astype(float), seconds)[:, None], value=-1)
    recorded = buses.at_steps(buses.trips.times)[rows.bus, rows.step - 1] - buses.now[rows.bus]
    return statistics(sort(links)) - send(np.select([follows, rows.step > 0], [0.0, recorded], np.nan), seconds)
