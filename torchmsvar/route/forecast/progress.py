"""How far each bus has got with the link that it is on, and what that says of the link's time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.runs import Runs

_OFTEN_UNRECORDED = 0.03
_MOST_COVERED = 0.95
_NEXT_PING_SECONDS = 120.0


class Progress(NamedTuple):
    """A bus whose link takes x seconds reaches the next stop at `base + share * x`, in seconds from now."""

    base: Float[np.ndarray, " bus"]
    share: Float[np.ndarray, " bus"]
    running: Float[np.ndarray, "bus 2"]
    """The same two numbers if it left now, for a bus that still stands at its stop. Otherwise zero."""
    bound: Float[np.ndarray, " bus"]
    """What x is known to exceed."""
    unrecorded: dict[int, Float[np.ndarray, "stop 2"]]
    """For each bus that may well have passed stops without a record, so that its silence sets no bound: the chances."""
    may_be_past: Bool[np.ndarray, " bus"]
    """Whether it may have reached the next stop: unrecorded, or since its last ping."""

    @classmethod
    def of(cls, runs: Runs, day: Runs, line: Line, now: float, detour: Float[np.ndarray, " link"]) -> "Progress":
        """From each bus's last arrival, and any departure or later position. `day` has all the day's runs."""
        bus, stop, operations = np.arange(len(runs)), runs.reached, line.operations
        arrived, left, (located, covered) = runs.last_time - now, runs.left[bus, stop] - now, runs.sighting.T
        base, share, running = arrived + detour[stop], np.ones(len(runs)), np.tile([0.0, 1.0], (len(runs), 1))
        gone, standing, unrecorded = np.zeros((3, len(runs)), bool)
        chances = np.zeros((len(detour), 2))
        if operations:
            running = np.array(operations.running)[stop]
            running[:, 0] += detour[stop]
            gone, dwells_seen, chances = ~np.isnan(left), (day.left[:, 1:] > 0).any(), operations.unrecorded_on(day)
            standing = ~gone & dwells_seen & (np.array(operations.dwell)[stop] > 0) & np.isnan(located)
            if operations.timepoints:
                base += operations.held(runs.times[:, :-1], operations.whole_timetable(runs.due)[:, :-1])[bus, stop]
            # Not today's chances: a long silence can outweigh however many runs were recorded.
            patchy = np.array(operations.unrecorded)[stop, 0] > _OFTEN_UNRECORDED
            unrecorded = patchy & (-base > np.array(line.usual_seconds)[stop]) & np.isnan(located)
        base, share = np.where(gone, left + running[:, 0], base), np.where(gone, running[:, 1], share)
        if (sighted := ~np.isnan(located)).any():
            # The rest of a link has its share of the usual time, and its share of the variance.
            rest, usual = 1 - covered.clip(0, _MOST_COVERED), running[:, 1] * np.array(line.usual_seconds)[stop]
            base = np.where(sighted, located - now + rest * (running[:, 0] + usual) - np.sqrt(rest) * usual, base)
            share = np.where(sighted, np.sqrt(rest) * running[:, 1], share)
        may_be_past = unrecorded | (now - located < _NEXT_PING_SECONDS)
        bound = np.where(standing | may_be_past, 0, -base / share)
        silent = {int(each): chances[stop[each] :] for each in np.flatnonzero(unrecorded)}
        return cls(base, share, running * (standing & ~unrecorded)[:, None], bound, silent, may_be_past)

    def next_arrival(self, link: Float[np.ndarray, "sample bus"]) -> Float[np.ndarray, "sample bus"]:
        """Seconds from now, which are negative only for a bus that may be past the stop."""
        arrival = self.base + self.share * link
        return np.where(
            self.may_be_past, arrival, np.maximum(arrival, (self.running[:, 0] + self.running[:, 1] * link).clip(0))
        )
