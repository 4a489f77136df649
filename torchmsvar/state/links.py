"""How a pattern's links relate to the model's.

The model knows the links of one pattern. A trip's link is one of those, a sum of several, a part of one, or none.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.state.editions import KnownStops
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.timetable.patterns import PLAIN_SPEED, Pattern

_SAME_ROAD = 1.3  # Two ways between the same stops are one road if their lengths are within this factor.
_MOST_SCALE = 2.0  # The timetable may speed up or slow down a stretch of the model's links by this factor.
_LEAST_SECONDS = 1e-3  # So that two stops at one place still have shares of a link.


class Links(NamedTuple):
    """One pattern's links, in the model's terms."""

    weights: Float[np.ndarray, "link own_link"]
    """How much of each of the model's links is in each of its own."""
    seconds: Float[np.ndarray, " own_link"]
    """The usual time: the model's where it has one, and otherwise the timetable's."""

    @classmethod
    def of(cls, pattern: Pattern, position: Int[np.ndarray, " call"], line: Line, known: KnownStops) -> "Links":
        """`position` is each call's among the model's stops, or -1."""
        scheduled = pattern.scheduled_seconds
        metres = _straight_links(pattern.gtfs.places[pattern.stops])
        seconds = np.where(np.isnan(scheduled), metres / _usual_speed(line, known), scheduled) + _LEAST_SECONDS

        # Between two stops that it shares with the model, a pattern takes the model's time if it takes the same road.
        weights = np.zeros((len(line.stops) - 1, len(position) - 1))
        for start, end in pairwise(np.flatnonzero(position >= 0).tolist()):
            links = slice(position[start], position[end])
            own = slice(start, end)
            places = pattern.gtfs.places[pattern.stops[start : end + 1]]
            if end - start == position[end] - position[start] == 1:
                weights[links, own] = 1
            elif _is_same_road(places, known.places[position[start] + 1 : position[end]]):
                weights[links, own] = _scale(line, links, scheduled[own].sum()) * (seconds[own] / seconds[own].sum())
        return cls(weights, np.where(weights.any(axis=0), np.array(line.usual_seconds) @ weights, seconds))

    @property
    def is_modelled(self) -> Bool[np.ndarray, " own_link"]:
        """Whether the model has any of its road."""
        return self.weights.sum(axis=0) > 0

    @property
    def first_link(self) -> Int[np.ndarray, " own_link"]:
        """The model's link that it begins on, or -1."""
        return np.where(self.is_modelled, (self.weights > 0).argmax(axis=0), -1)

    @property
    def same_link(self) -> Int[np.ndarray, " own_link"]:
        """The model's link that it is, no more and no less, or -1."""
        is_same = (self.weights == 1).any(axis=0) & ((self.weights > 0).sum(axis=0) == 1)
        return np.where(is_same, self.first_link, -1)


def _usual_speed(line: Line, known: KnownStops) -> float:
    """Metres a second on the model's own links, as the crow flies."""
    metres = _straight_links(known.places)
    seconds = np.array(line.usual_seconds)[~np.isnan(metres)].sum()
    return np.nansum(metres) / seconds if seconds > 0 and np.nansum(metres) > 0 else PLAIN_SPEED


def _is_same_road(places: Float[np.ndarray, "call 2"], between: Float[np.ndarray, "stop 2"]) -> bool:
    """Whether some calls make about as long a way as the model's stops `between` the first and the last do."""
    modelled = np.concatenate([places[:1], between[~np.isnan(between[:, 0])], places[-1:]])
    shorter, longer = sorted(_straight_links(each).sum() for each in (places, modelled))
    return bool(longer <= _SAME_ROAD * shorter)


def _scale(line: Line, links: slice, scheduled: float) -> float:
    """What a pattern's other stops do to the time on some of the model's links: by the timetable, or by the dwells."""
    if line.operations is None:
        return 1.0
    before = line.operations.scheduled_seconds[links]
    if min(before) > 0 and scheduled > 0:
        return float(np.clip(scheduled / sum(before), 1 / _MOST_SCALE, _MOST_SCALE))
    usual = sum(line.usual_seconds[links])
    saved = sum(line.operations.dwell[links][1:])
    return max(1 / _MOST_SCALE, 1 - saved / usual) if usual > 0 else 1.0


def _straight_links(places: Float[np.ndarray, "stop 2"]) -> Float[np.ndarray, " link"]:
    return np.linalg.norm(np.diff(places, axis=0), axis=1)
