"""How far each bus has got with the link that it is on, and what that says of the link's time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.silences import first_recorded, slowest_lately, unrecorded_chances
from torchmsvar.state.stops import RouteStops
from torchmsvar.state.trips import Trips
from torchmsvar.transit.runs.operations import Operations
from torchmsvar.transit.runs.runs import Runs

_LEAST_LEFT = 0.05  # A bus that has not come to its stop has some way to go, whatever its fix says.
_ORDINARY = 1.5  # The slowest of a few runs takes this many times the usual with no jam. Chosen on validation days.
_LIKELY_GAP = 0.3  # Below this chance of an unrecorded stop, a silence is taken for a delay. Chosen on validation days.


class Progress(NamedTuple):
    """A bus whose link takes x seconds reaches the next stop at `base + share * x`, in seconds from now."""

    stop: Int[np.ndarray, " bus"]
    """The last that it has come to."""
    next_stop: Int[np.ndarray, " bus"]
    base: Float[np.ndarray, " bus"]
    share: Float[np.ndarray, " bus"]
    rest: Float[np.ndarray, " bus"]
    """How much of the link a fix shows to be left, or 1."""
    floor: Float[np.ndarray, "bus 2"]
    """A base and a share for the soonest that it can, given where it was last known to be."""
    link: Int[np.ndarray, " bus"]
    """The model's link that it is on, or -1 if its own is not one of those."""
    bound: Float[np.ndarray, " bus"]
    """What that link's time is known to exceed, or zero."""
    held_up: Float[np.ndarray, " bus"]
    """By how many seconds its records show it to have taken over twice what the link lately has, or zero."""
    is_recorded: Bool[np.ndarray, " bus"]
    """Whether its records show that it has yet to reach the next stop."""
    gaps: dict[int, Float[np.ndarray, " stop"]]
    """For each bus that has probably passed stops without a record: `first_recorded` of its stops ahead."""

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        stops: RouteStops,
        day: tuple[Trips, Runs],
        wanted: Bool[np.ndarray, " run"],
        waiting: Bool[np.ndarray, " bus"],
        road_left: Float[np.ndarray, " bus"],
        added: Float[np.ndarray, "bus link"],
        now: float,
    ) -> "Progress":
        """From each wanted bus's fix, or else its last records. For a `waiting` one it counts from its start.

        `road_left` is how much of its link's running time each has before it, by the pace.
        """
        trips = day[0][wanted]
        stop = trips.stop_reached(stops)
        next_stop = stops.following[trips.variant, stop]
        link = stops.model_link[trips.variant, stop]
        extra = np.where(link >= 0, added[np.arange(len(link)), link], 0.0)
        usual = stops.seconds[trips.variant, next_stop] + extra
        operations = forecaster.line.operations
        arrived, left, fixed, running, dwells = _Stay.of(operations, stops, trips, day[1], wanted, link, extra)

        # The link is counted from the latest of these that is known: arriving, leaving, and a fix on the way.
        has_left = ~np.isnan(left)
        base = np.where(has_left, left - now + fixed, arrived - now)
        share = np.where(has_left, running, 1.0)
        located = trips.fix_time - now
        on_its_way = trips.has_fix & ~np.isnan(trips.fix_share)
        rest = np.where(on_its_way, road_left.clip(_LEAST_LEFT), 1.0)
        base = np.where(on_its_way, located + rest * fixed, base)
        share = np.where(on_its_way, rest * running, share)
        base[waiting] = 0.0
        share[waiting] = 1.0

        # Records alone say that the next stop has not been reached. After a fix, a silence says nothing.
        is_recorded = ~trips.has_fix & ~waiting
        waited = np.where(is_recorded, -base / share, 0.0)
        # Where the buses ahead were held up too, a long wait is no surprise.
        lately = np.maximum(usual, np.where(link >= 0, slowest_lately(day[1])[link], 0.0))
        overdue = np.where(waited > usual, waited - extra, 0.0)
        congestion = (lately / (_ORDINARY * usual.clip(1))).clip(1)
        gaps = _gaps(forecaster, stops, day, trips, overdue, congestion)
        is_recorded[list(gaps)] = False

        # A bus that was still at the stop then has all of its running time to go.
        at_the_stop = np.where(trips.has_fix, ~on_its_way & ~waiting, is_recorded & dwells & ~has_left)
        since = np.where(trips.has_fix & ~waiting, located, np.where(is_recorded, 0.0, -np.inf))
        floor = np.stack([since + at_the_stop * fixed.clip(-running * usual), at_the_stop * running], axis=1)
        bound = np.where(is_recorded & ~at_the_stop & (link >= 0), waited - extra, 0.0)
        held_up = np.where(is_recorded, waited - 2 * lately, 0.0).clip(0)
        return cls(stop, next_stop, base, share, rest, floor, link, bound, held_up, is_recorded, gaps)

    def next_arrival(self, link: Float[np.ndarray, "sample bus"]) -> Float[np.ndarray, "sample bus"]:
        """Seconds from now, which are negative only for a bus that may be past the stop."""
        if (self.rest < 1).any():
            # The rest of a link has its share of the time and of the variance, so for its length it varies more.
            median = np.median(link, axis=0)
            link = median + (link - median) / np.sqrt(self.rest)
        return np.maximum(self.base + self.share * link, self.floor[:, 0] + self.floor[:, 1] * link)


class _Stay(NamedTuple):
    """Each bus at the last stop that it has come to. If its link takes x, it is `fixed + running * x` on the road."""

    arrived: Float[np.ndarray, " bus"]
    """With any wait for the timetable."""
    left: Float[np.ndarray, " bus"]
    """NaN if that is not known, or of no use to the model."""
    fixed: Float[np.ndarray, " bus"]
    running: Float[np.ndarray, " bus"]
    dwells: Bool[np.ndarray, " bus"]
    """Whether the records would show it to have left."""

    @classmethod
    def of(
        cls,
        operations: Operations | None,
        stops: RouteStops,
        trips: Trips,
        day: Runs,
        wanted: Bool[np.ndarray, " run"],
        link: Int[np.ndarray, " bus"],
        extra: Float[np.ndarray, " bus"],
    ) -> "_Stay":
        """`trips` are the `wanted` ones of the day."""
        count = len(trips)
        stop = trips.stop_reached(stops)
        recorded = trips.times[np.arange(count), stop]
        arrived = np.where(np.isnan(recorded), trips.fix_time, recorded)
        if operations is None:
            return cls(arrived, np.full(count, np.nan), np.zeros(count), np.ones(count), np.zeros(count, bool))
        fixed, running = np.where(link[:, None] >= 0, np.array(operations.running)[link], (0.0, 1.0)).T
        has_departures = (day.left[:, 1:] > 0).any()
        return cls(
            arrived=arrived + _held(operations, day[wanted], stops, stop, arrived),
            left=trips.left[np.arange(count), stop],
            fixed=fixed + (1 - running) * extra,
            running=running,
            dwells=(link >= 0) & (np.array(operations.dwell)[link] > 0) & has_departures,
        )


def _held(
    operations: Operations,
    runs: Runs,
    stops: RouteStops,
    stop: Int[np.ndarray, " bus"],
    arrival: Float[np.ndarray, " bus"],
) -> Float[np.ndarray, " bus"]:
    """How long each bus waits for its time at the stop that it has come to."""
    if not operations.timepoints:
        return np.zeros(len(runs))
    held = operations.held(arrival[:, None], operations.whole_timetable(runs.due)[:, :-1])
    return (held * (stops.modelled[:-1] == stop[:, None])).sum(axis=1)


def _gaps(
    forecaster: Forecaster,
    stops: RouteStops,
    day: tuple[Trips, Runs],
    trips: Trips,
    overdue: Float[np.ndarray, " bus"],
    congestion: Float[np.ndarray, " bus"],
) -> dict[int, Float[np.ndarray, " stop"]]:
    """Of the buses that have been `overdue` for so long on their link, those that have probably gone unrecorded."""
    if not overdue.any():
        return {}
    started = day[0].started
    chances = unrecorded_chances(day[0][started], day[1][started], stops, forecaster.line.operations)
    stop = trips.stop_reached(stops)
    link = stops.model_link[trips.variant, stop]
    slower = np.full(len(trips), np.nan)
    if engine := forecaster.engine:
        slower = np.where(link >= 0, engine.share_slower(link, overdue / congestion), np.nan)
    at_origin = stop == trips.origin(stops)
    gaps = {}
    for bus in np.flatnonzero(overdue).tolist():
        ahead = stops.ahead(trips.variant[bus], stop[bus])
        usual = stops.seconds[trips.variant[bus], ahead].cumsum()
        first = first_recorded(chances[ahead], usual, overdue[bus], slower[bus], at_origin[bus])
        if 1 - first[0] > _LIKELY_GAP:
            gaps[bus] = first
    return gaps
