"""Making a `RouteLayout` of a model's line and of the timetable that is in force.

The model knows the links of one pattern. A trip's link is one of those, a sum of several, a part of one, or none.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.core.faults import Kind
from torchmsvar.core.ragged import stack_padded
from torchmsvar.gtfs.patterns import PLAIN_SPEED, Pattern
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io.cells import id_key
from torchmsvar.trips.editions import KnownStops, find_line, merge_stops
from torchmsvar.trips.layout import USUALLY_EMPTY, RouteLayout
from torchmsvar.trips.line import Line
from torchmsvar.trips.operations import Operations

_SAME_ROAD = 1.3  # Two ways between the same stops are one road if their lengths are within this factor.
_MOST_SCALE = 2.0  # The timetable may speed up or slow down a stretch of the model's links by this factor.
_LEAST_SECONDS = 1e-3  # So that two stops at one place still have shares of a link.
_OF_OPERATIONS = (
    "layover",
    "overlaps",
    "keeps_to_schedule",
    "holding",
    "dwell",
    "running",
    "unrecorded",
    "least_unrecorded",
)


class PatternLinks(NamedTuple):
    """One pattern's links, in the model's terms."""

    weights: Float[np.ndarray, "link own_link"]
    """How much of each of the model's links is in each of its own."""
    seconds: Float[np.ndarray, " own_link"]
    """The usual time: the model's where it has one, and otherwise the timetable's."""

    @classmethod
    def of(cls, pattern: Pattern, position: Int[np.ndarray, " call"], line: Line, known: KnownStops) -> "PatternLinks":
        """`position` is each call's among the model's stops, or -1."""
        scheduled = pattern.scheduled_seconds
        metres = _straight_links(pattern.timetable.places[pattern.stops])
        seconds = np.where(np.isnan(scheduled), metres / _usual_speed(line, known), scheduled) + _LEAST_SECONDS

        # Between two stops that it shares with the model, a pattern takes the model's time if it takes the same road.
        weights = np.zeros((len(line.stops) - 1, len(position) - 1))
        for start, end in pairwise(np.flatnonzero(position >= 0).tolist()):
            links = slice(position[start], position[end])
            own = slice(start, end)
            places = pattern.timetable.places[pattern.stops[start : end + 1]]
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


def lay_out(line: Line, timetable: Timetable | None = None) -> RouteLayout:
    """Relate a model's line to a timetable, if there is one and it has the route."""
    if timetable is not None:
        known = KnownStops.of_line(line, timetable)
        key, likeness = find_line(line, known, timetable)
        if key is not None:
            return _in_timetable(line, known, timetable.lines[key], likeness)
    stops = np.arange(len(line.stops))
    link = np.append(stops[:-1], -1)[None]
    unknown = np.full((1, len(stops) - 1), np.nan)
    return RouteLayout(
        line=line,
        route_id=line.route,
        timetable_line=None,
        likeness=0.0,
        changes=() if timetable is None else ((Kind.NO_ROUTE, f"route {line.name}"),),
        ids=line.stops,
        labels=line.labels,
        pattern=np.array([-1]),
        direction=np.array([line.direction or ""], object),
        stop_ids=np.array([line.stops], object),
        stop_names=np.array([line.labels], object),
        seconds=np.array([[0, *line.usual_seconds]]),
        metres=unknown,
        scheduled_seconds=unknown,
        scheduled_dwells=unknown,
        weights=np.eye(len(stops), len(stops) - 1, -1, np.float32)[None],
        model_link=link,
        load_link=link,
        **_of_model(line, stops, stops, variants=1),
    )


def _of_model(line: Line, modelled: np.ndarray, position: np.ndarray, variants: int) -> dict[str, Any]:
    """Return the arrays that are the same for every variant."""
    operations = line.operations or Operations.none(len(line.stops) - 1)
    facts = {
        "modelled": modelled,
        "position": position,
        "elapsed": np.cumsum([0.0, *line.usual_seconds]),
        "max_seconds": line.max_seconds,
        "load_range": (line.min_load, line.max_load) if line.has_loads else (np.nan, np.nan),
        "empty": line.empty or (USUALLY_EMPTY,) * len(line.stops),
        "leaving": line.starting.quantiles(operations.layover),
        "has_operations": line.operations is not None,
        "days": operations.days or np.inf,
        "usual_scheduled": operations.scheduled_seconds,
        **{name: getattr(operations, name) for name in _OF_OPERATIONS},
    }
    return {name: np.array([fact] * variants) for name, fact in facts.items()}


def _in_timetable(line: Line, known: KnownStops, patterns: Sequence[Pattern], likeness: float) -> RouteLayout:
    modelled, columns = merge_stops(known, patterns)
    shape = len(patterns), 1 + max(modelled[-1], *(each[-1] for each in columns))
    position = np.full(shape[1], -1)
    position[modelled] = np.arange(len(modelled))

    stop_ids, stop_names = np.full((2, *shape), "", object)
    seconds = np.zeros(shape)
    weights = np.zeros((*shape, len(modelled) - 1), np.float32)
    model_link, load_link = np.full((2, *shape), -1)
    for variant, (pattern, own) in enumerate(zip(patterns, columns, strict=True)):
        stop_ids[variant, own] = pattern.stop_ids
        stop_names[variant, own] = pattern.stop_names
        links = PatternLinks.of(pattern, position[own], line, known)
        seconds[variant, own[1:]] = links.seconds
        weights[variant, own[1:]] = links.weights.T
        load_link[variant, own[:-1]] = links.first_link
        model_link[variant, own[:-1]] = links.same_link

    # A column goes by what the commonest pattern there calls it, or else by what the model does.
    served = (stop_ids != "").any(axis=0)
    first = (stop_ids != "").argmax(axis=0), np.arange(shape[1])
    ids = np.where(served, stop_ids[first], np.array(line.stops, object)[position])
    names = np.where(served, stop_names[first], np.array(line.labels, object)[position])
    return RouteLayout(
        line=line,
        route_id=patterns[0].route,
        timetable_line=patterns[0].line,
        likeness=likeness,
        changes=() if line.is_from_timetable else _changes(line, patterns[0], stop_ids, ids, position),
        ids=tuple(ids),
        labels=tuple(names if line.stop_names else ids),
        pattern=np.array([pattern.number for pattern in patterns]),
        direction=np.array([pattern.direction for pattern in patterns], object),
        stop_ids=stop_ids,
        stop_names=stop_names,
        seconds=seconds,
        metres=stack_padded([np.diff(pattern.path.stops)[None] for pattern in patterns], np.nan),
        scheduled_seconds=stack_padded([pattern.scheduled_seconds[None] for pattern in patterns], np.nan),
        scheduled_dwells=stack_padded([pattern.scheduled_dwells[None] for pattern in patterns], np.nan),
        weights=weights,
        model_link=model_link,
        load_link=load_link,
        **_of_model(line, modelled, position, len(patterns)),
    )


def _changes(
    line: Line, main: Pattern, stop_ids: np.ndarray, ids: np.ndarray, position: Int[np.ndarray, " stop"]
) -> tuple[tuple[Kind, str], ...]:
    changes = []
    # A model may go by the short name. One that has stored a different short name went by the id.
    names = [main.route]
    if line.short_name in (None, line.route):
        names.append(main.timetable.short_name(main.route))
    if line.route and id_key(line.route) not in map(id_key, names):
        changes.append((Kind.NEW_ROUTE_ID, f"route {line.route} is {main.route}"))
    if line.direction in ("0", "1") and main.direction not in ("", line.direction):
        changes.append((Kind.NEW_DIRECTION, f"route {line.name} is direction {main.direction}"))
    for column, stop in enumerate(position.tolist()):
        theirs = {id_key(each) for each in stop_ids[:, column] if each}
        if stop < 0:
            changes.append((Kind.ADDED_STOP, f"stop {ids[column]}"))
        elif not theirs:
            changes.append((Kind.CLOSED_STOP, f"stop {ids[column]}"))
        elif id_key(line.stops[stop]) not in theirs:
            changes.append((Kind.NEW_STOP_ID, f"stop {line.stops[stop]} is {ids[column]}"))
    return tuple(changes)
