"""How far each bus has got with the link that it is on, and what that says of the link's time."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import sort
from torchmsvar.devices.tensors import send
from torchmsvar.features.quantiles import place_among
from torchmsvar.forecast.prepared import SCORES
from torchmsvar.forecast.requests import Buses, QueuedRuns, RequestBatch
from torchmsvar.forecast.silences import first_recorded, slowest_lately, unrecorded_chances
from torchmsvar.trips.trips import seconds_held

_LEAST_LEFT = 0.05  # A bus that has not come to its stop has some way to go, whatever its fix says.
_ORDINARY = 1.5  # The slowest of a few runs takes this many times the usual with no jam. Chosen on validation days.
_LIKELY_GAP = 0.3  # Below this chance of an unrecorded stop, a silence is taken for a delay. Chosen on validation days.


class Progress(NamedTuple):
    """Each bus's progress along its current link, as the terms that turn that link's time into an arrival.

    A bus whose link takes x seconds reaches the next stop at `since + rest * (fixed + running * x)` from now.
    `rest` is 1, but for a bus that is `on_its_way`: it is then how much of the link its fix shows to be left.
    """

    since: Float[np.ndarray, " bus"]
    fixed: Float[np.ndarray, " bus"]
    running: Float[np.ndarray, " bus"]
    on_its_way: Bool[np.ndarray, " bus"]
    floor: Float[np.ndarray, "bus 2"]
    """The soonest arrival, given where the bus was last known to be, as a base in seconds and a share of x."""
    link: Int[np.ndarray, " bus"]
    """The VAR's link that the bus is on, or -1 if its own link is not one of the VAR's."""
    bound: Float[np.ndarray, " bus"]
    """The seconds that the link's time is known to exceed, or zero."""
    held_up: Float[np.ndarray, " bus"]
    """The seconds by which records show the bus to have exceeded twice the link's recent time, or zero."""
    is_recorded: Bool[np.ndarray, " bus"]
    """Whether the records show that the bus has yet to reach the next stop."""
    has_gap: Bool[np.ndarray, " bus"]
    """Whether the bus has probably passed stops without a record."""
    gaps: Float[np.ndarray, "gap step-1"]
    """For each bus that `has_gap`, the chance that each stop ahead is the first to be recorded."""

    @classmethod
    def of(
        cls, routes: RequestBatch, queued: QueuedRuns, buses: Buses, added: Float[np.ndarray, "bus link"]
    ) -> "Progress":
        """Work out each bus's progress from its fix, or else its last records. A waiting bus counts from its start."""
        trips, now, waiting = buses.trips, buses.now, buses.waiting
        link = buses.of_variant(routes.layout.model_link)[:, 0]
        extra = np.where(link >= 0, added[np.arange(len(link)), link], 0.0)
        usual = buses.of_variant(routes.layout.seconds)[:, 1] + extra
        stay = _Stay.of(routes, queued, buses, link, extra)

        # The link is counted from the latest of these that is known: arriving, leaving, and a fix on the way.
        has_left = ~np.isnan(stay.left)
        located = trips.fix_time - now
        on_its_way = trips.has_fix & ~np.isnan(trips.fix_share) & ~waiting
        is_on_the_road = (has_left | on_its_way) & ~waiting
        since = np.select([waiting, on_its_way, has_left], [0.0, located, stay.left - now], stay.arrived - now)
        fixed = np.where(is_on_the_road, stay.fixed, 0.0)
        running = np.where(is_on_the_road, stay.running, 1.0)

        # Records alone say that the next stop has not been reached. After a fix, a silence says nothing.
        is_recorded = ~trips.has_fix & ~waiting
        waited = np.where(is_recorded, -(since + fixed) / running, 0.0)
        # Where the buses ahead were held up too, a long wait is no surprise.
        lately = np.maximum(usual, slowest_lately(queued.runs, queued.queues, buses.queue, link))
        overdue = np.where(waited > usual, waited - extra, 0.0)
        congestion = (lately / (_ORDINARY * usual.clip(1))).clip(1)
        has_gap, gaps = _find_gaps(routes, queued, buses, link, overdue, congestion)
        is_recorded &= ~has_gap

        # A bus that was still at the stop then has all of its running time to go.
        at_the_stop = np.where(trips.has_fix, ~on_its_way & ~waiting, is_recorded & stay.dwells & ~has_left)
        last_known = np.where(trips.has_fix & ~waiting, located, np.where(is_recorded, 0.0, -np.inf))
        soonest = last_known + at_the_stop * stay.fixed.clip(-stay.running * usual)
        floor = np.stack([soonest, at_the_stop * stay.running], axis=1)
        bound = np.where(is_recorded & ~at_the_stop & (link >= 0), waited - extra, 0.0)
        held_up = np.where(is_recorded, waited - 2 * lately, 0.0).clip(0)
        return cls(since, fixed, running, on_its_way, floor, link, bound, held_up, is_recorded, has_gap, gaps)

    def next_arrival(
        self, link: Float[Tensor, "bus sample"], road_left: Float[Tensor, " bus"] | None
    ) -> Float[Tensor, "bus sample"]:
        """Turn samples of the link's time into seconds from now to the next stop, negative if it may be passed.

        `road_left` is how much of its link's running time each has before it, by the pace. Buses on their way need it.
        """
        fields = self.since, self.fixed, self.running, *self.floor.T
        since, fixed, running, soonest, least_share = send(np.stack(fields)[..., None], link)
        if road_left is not None:
            rest = road_left.clamp(min=_LEAST_LEFT).where(send(self.on_its_way, link), 1)[:, None]
            # The rest of a link has its share of the time and of the variance, so for its length it varies more.
            median = sort(link)[:, link.shape[1] // 2, None]
            link = torch.lerp(median, link, rest.rsqrt())
            fixed, running = rest * fixed, rest * running
        return torch.maximum(since + fixed + running * link, soonest + least_share * link)


class _Stay(NamedTuple):
    """Each bus's stay at the last stop it came to. Of a link time x, `fixed + running * x` is spent on the road."""

    arrived: Float[np.ndarray, " bus"]
    """When the bus arrived, plus any wait for the timetable."""
    left: Float[np.ndarray, " bus"]
    """When the bus left, or NaN if that is not known or of no use to the model."""
    fixed: Float[np.ndarray, " bus"]
    running: Float[np.ndarray, " bus"]
    dwells: Bool[np.ndarray, " bus"]
    """Whether the records would show it if the bus had left."""

    @classmethod
    def of(
        cls,
        routes: RequestBatch,
        queued: QueuedRuns,
        buses: Buses,
        link: Int[np.ndarray, " bus"],
        extra: Float[np.ndarray, " bus"],
    ) -> "_Stay":
        """Read each bus's stay. `link` is the VAR's link that it is on, which takes so many `extra` seconds."""
        trips, layout, variant = buses.trips, routes.layout, buses.trips.variant
        at_stop = np.arange(len(trips)), buses.column[:, 0]
        arrived = np.where(np.isnan(trips.times[at_stop]), trips.fix_time, trips.times[at_stop])
        held = seconds_held(buses.runs, arrived[:, None])
        is_here = np.arange(held.shape[1]) == buses.of_variant(layout.position)[:, :1]
        fixed, running = np.where(link[:, None] >= 0, layout.running[variant, link], (0.0, 1.0)).T
        has_departures = queued.queues.total(np.count_nonzero(queued.runs.left[:, 1:] > 0, axis=1)) > 0
        return cls(
            arrived=arrived + held.sum(axis=1, where=is_here),
            left=np.where(layout.has_operations[variant], trips.left[at_stop], np.nan),
            fixed=fixed + (1 - running) * extra,
            running=running,
            dwells=(link >= 0) & (layout.dwell[variant, link] > 0) & has_departures[buses.queue],
        )


def _find_gaps(
    routes: RequestBatch,
    queued: QueuedRuns,
    buses: Buses,
    link: Int[np.ndarray, " bus"],
    overdue: Float[np.ndarray, " bus"],
    congestion: Float[np.ndarray, " bus"],
) -> tuple[Bool[np.ndarray, " bus"], Float[np.ndarray, "gap step-1"]]:
    """Find the `overdue` buses that have probably passed stops unrecorded, and give `first_recorded` for those."""
    has_gap = (overdue != 0) & buses.is_step[:, 1]
    late = np.flatnonzero(has_gap)
    ahead = buses.column[late, 1:]
    if not len(late):
        return has_gap, np.empty(ahead.shape)
    chances = unrecorded_chances(queued.trips, queued.runs, queued.queues)
    quantiles = np.full((len(late), len(SCORES)), np.nan, np.float32)
    for row, bus in enumerate(late.tolist()):
        if engine := routes.models[buses.route[bus]].engine:
            quantiles[row] = engine.link_quantiles[link[bus]]
    place = place_among(quantiles, (overdue / congestion)[late])
    slower = torch.special.ndtr(torch.from_numpy(-np.interp(place, np.arange(len(SCORES)), SCORES))).numpy()
    first = first_recorded(
        chances[buses.queue[late, None], ahead],
        usual=buses.of_variant(routes.layout.seconds)[late, 1:].cumsum(axis=1),
        count=buses.is_step[late, 1:].sum(axis=1),
        waited=overdue[late],
        slower=np.where(link[late] >= 0, slower, np.nan),
        at_origin=buses.call[late, 0] == 0,
    )
    has_gap[late] = 1 - first[:, 0] > _LIKELY_GAP
    return has_gap, first[has_gap[late]]
