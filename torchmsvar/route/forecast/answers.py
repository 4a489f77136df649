"""The means, quantiles and times to show of a batch of forecasts: all that most callers read from a device."""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchmsvar.kernels import sort, take
from torchmsvar.route.forecast.arrivals import Arrivals, Rows
from torchmsvar.route.forecast.buses import Buses
from torchmsvar.route.forecast.countdown import best_countdown
from torchmsvar.stacking import send

STATISTICS = ("mean", "q05", "q50", "q95")

_LEVELS = (0.05, 0.5, 0.95)
_SURELY = 0.95  # A rider is not told to wait for a bus that has passed with this chance.


class Answers(NamedTuple):
    """For each row, or for each bus and stop. Times are in seconds from now, and the first three have `STATISTICS`."""

    arrival: Float[np.ndarray, "4 *row"]
    link_seconds: Float[np.ndarray, "4 *row"]
    load: Float[np.ndarray, "4 *row"]
    shown: Float[np.ndarray, "*row"]
    """The time to show a rider."""
    passed_unseen: Float[np.ndarray, "*row"]
    """Where a bus has surely been since it was last heard of: the median of when. Elsewhere NaN."""

    @classmethod
    def read(cls, table: Float[np.ndarray, "14 *row"]) -> "Answers":
        """From what `answer` gives."""
        return cls(table[:4], table[4:8], table[8:12], table[12], table[13])


def answer(arrivals: Arrivals, rows: Rows, buses: Buses) -> Float[Tensor, "14 row"]:
    """The fields of `Answers`, one after another."""
    ranked = sort(arrivals.seconds)
    passed_unseen = _quantile(ranked, 0.5).where(has_passed(ranked), torch.nan)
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
    return torch.cat(
        [rising[:4], _link_seconds(arrivals.seconds.relu(), rows, buses), loads, rising[4:], passed_unseen[None]]
    )


def has_passed(ranked: Float[Tensor, "row sample"]) -> Bool[Tensor, " row"]:
    """Whether sorted arrivals are surely in the past."""
    return ranked[:, math.ceil(_SURELY * ranked.shape[1]) - 1] < 0


def statistics(ranked: Float[Tensor, "row sample"]) -> Float[Tensor, "4 row"]:
    """The `STATISTICS` of sorted samples. The mean of equal ones is exact."""
    mean = ranked.mean(1).clamp_(ranked[:, 0], ranked[:, -1])
    return torch.stack([mean, *(_quantile(ranked, level) for level in _LEVELS)])


def _quantile(ranked: Float[Tensor, "row sample"], level: float) -> Float[Tensor, " row"]:
    last = ranked.shape[1] - 1
    below, fraction = divmod(level * last, 1)
    return torch.lerp(ranked[:, int(below)], ranked[:, min(int(below) + 1, last)], fraction)


def _link_seconds(seconds: Float[Tensor, "row sample"], rows: Rows, buses: Buses) -> Float[Tensor, "4 row"]:
    """From the call before: its samples if it has any, and otherwise its record, which may be NaN."""
    follows = (np.diff(rows.bus, prepend=-1) == 0) & (np.diff(rows.step, prepend=0) == 1)
    before = send((np.arange(len(follows)) - 1).clip(0), seconds)
    links = seconds.addcmul_(take(seconds, before), send(follows.astype(float), seconds)[:, None], value=-1)
    recorded = buses.at_steps(buses.trips.times)[rows.bus, rows.step - 1] - buses.now[rows.bus]
    return statistics(sort(links)) - send(np.select([follows, rows.step > 0], [0.0, recorded], np.nan), seconds)
