"""Making a `RouteLayout` from a model's `Line` and the timetable that is in force.

The model knows the links of one pattern. A trip's link is one of those, a sum of several, a part of one, or none.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.core.faults import Kind
from torchmsvar.core.ragged import stack_padded
from torchmsvar.gtfs.patterns import PLAIN_SPEED, Pattern
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io.cells import id_key
from torchmsvar.trips.editions import KnownStops, find_route, merge_stops
from torchmsvar.trips.layout import USUALLY_EMPTY, RouteLayout
from torchmsvar.trips.line import Line
from torchmsvar.trips.operations import Operations

_SAME_ROAD = 1.3  # Two ways between the same stops are one road if their lengths are within this factor.
_MOST_SCALE = 2.0  # The timetable may speed up or slow down a stretch of the model's links by this factor.
_LEAST_SECONDS = 1e-3  # So that two stops at one place still have shares of a link.
_OPERATIONS_FIELDS = (
    "layover",
    "overlaps",
    "keeps_to_schedule",
    "holding",
    "dwell",
    "running",
    "unrecorded",
    "least_unrecorded",
)


def _pattern_links(
    pattern: Pattern, position: Int[np.ndarray, " call"], line: Line, known: KnownStops
) -> tuple[Float[np.ndarray, "link own_link"], Float[np.ndarray, " own_link"]]:
    """Return how much of each of the model's links is in each of a pattern's, and the usual seconds on the latter.

    The seconds are the model's where it has any, and otherwise the timetable's. `position` is each call's index among
    the model's stops, or -1.
    """
    scheduled = pattern.scheduled_seconds
    places = pattern.timetable.places[pattern.stops]
    by_distance = _straight_links(places) / _usual_speed(line, known)
    seconds = np.where(np.isnan(scheduled), by_distance, scheduled) + _LEAST_SECONDS

    # Between two stops that it shares with the model, a pattern takes the model's time if it takes the same road.
    weights = np.zeros((len(line.stops) - 1, len(position) - 1))
    for start, end in pairwise(np.flatnonzero(position >= 0).tolist()):
        links = slice(position[start], position[end])
        span = slice(start, end)
        if end - start == position[end] - position[start] == 1:
            weights[links, span] = 1
        elif _is_same_road(places[start : end + 1], known.places[position[start] + 1 : position[end]]):
            weights[links, span] = _scale(line, links, scheduled[span].sum()) * (seconds[span] / seconds[span].sum())
    return weights, np.where(weights.any(axis=0), np.array(line.usual_seconds) @ weights, seconds)


def _usual_speed(line: Line, known: KnownStops) -> float:
    """Return the usual metres a second on the model's links, as the crow flies."""
    metres = _straight_links(known.places)
    seconds = np.array(line.usual_seconds)[~np.isnan(metres)].sum()
    return np.nansum(metres) / seconds if seconds > 0 and np.nansum(metres) > 0 else PLAIN_SPEED


def _is_same_road(places: Float[np.ndarray, "call 2"], between: Float[np.ndarray, "stop 2"]) -> bool:
    """Return whether a way through some calls is about as long as one through the model's stops `between` its ends."""
    modelled = np.concatenate([places[:1], between[~np.isnan(between[:, 0])], places[-1:]])
    shorter, longer = sorted(_straight_links(each).sum() for each in (places, modelled))
    return bool(longer <= _SAME_ROAD * shorter)


def _scale(line: Line, links: slice, scheduled: float) -> float:
    """Return the factor by which a pattern's other stops scale some of the model's links, by timetable or by dwells."""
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
    """Lay out a model's route on the timetable's patterns or, with no timetable that has it, on the model's stops."""
    if timetable is not None:
        known = KnownStops.of_line(line, timetable)
        key, likeness = find_route(line, known, timetable)
        if key is not None:
            return _in_timetable(line, known, timetable.by_route_key[key], likeness)
    stops = np.arange(len(line.stops))
    link = np.append(stops[:-1], -1)[None]
    unknown = np.full((1, len(stops) - 1), np.nan)
    return RouteLayout(
        line=line,
        route_id=line.route,
        timetable_route=None,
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
    """Return the layout's arrays that come from the model, and so are the same for every variant."""
    operations = line.operations or Operations.none(len(line.stops) - 1)
    values = {
        "modelled": modelled,
        "position": position,
        "elapsed": np.cumsum([0.0, *line.usual_seconds]),
        "max_seconds": line.max_seconds,
        "load_range": (line.min_load, line.max_load) if line.has_loads or line.scale else (np.nan, np.nan),
        "empty": line.empty or (USUALLY_EMPTY,) * len(line.stops),
        "leaving": line.starting.quantiles(operations.layover),
        "has_operations": line.operations is not None,
        "days": operations.days or np.inf,
        "usual_scheduled": operations.scheduled_seconds,
        **{name: getattr(operations, name) for name in _OPERATIONS_FIELDS},
    }
    return {name: np.array([value] * variants) for name, value in values.items()}


def _in_timetable(line: Line, known: KnownStops, patterns: Sequence[Pattern], likeness: float) -> RouteLayout:
    modelled, columns = merge_stops(known, patterns)
    shape = len(patterns), 1 + max(modelled[-1], *(each[-1] for each in columns))
    position = np.full(shape[1], -1)
    position[modelled] = np.arange(len(modelled))

    stop_ids, stop_names = np.full((2, *shape), "", object)
    seconds = np.zeros(shape)
    weights = np.zeros((*shape, len(modelled) - 1), np.float32)
    model_link, load_link = np.full((2, *shape), -1)
    for variant, (pattern, calls) in enumerate(zip(patterns, columns, strict=True)):
        stop_ids[variant, calls] = pattern.stop_ids
        stop_names[variant, calls] = pattern.stop_names
        shares, seconds[variant, calls[1:]] = _pattern_links(pattern, position[calls], line, known)
        weights[variant, calls[1:]] = shares.T
        first_link = np.where(shares.sum(axis=0) > 0, (shares > 0).argmax(axis=0), -1)
        is_same_link = (shares == 1).any(axis=0) & ((shares > 0).sum(axis=0) == 1)
        load_link[variant, calls[:-1]] = first_link
        model_link[variant, calls[:-1]] = np.where(is_same_link, first_link, -1)

    # A column goes by what the commonest pattern there calls it, or else by what the model does.
    served = (stop_ids != "").any(axis=0)
    first = (stop_ids != "").argmax(axis=0), np.arange(shape[1])
    ids = np.where(served, stop_ids[first], np.array(line.stops, object)[position])
    names = np.where(served, stop_names[first], np.array(line.labels, object)[position])
    return RouteLayout(
        line=line,
        route_id=patterns[0].route,
        timetable_route=patterns[0].route_key,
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
    """List how the timetable's route, direction and stops differ from the model's, as faults with examples."""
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
        timetable_ids = {id_key(each) for each in stop_ids[:, column] if each}
        if stop < 0:
            changes.append((Kind.ADDED_STOP, f"stop {ids[column]}"))
        elif not timetable_ids:
            changes.append((Kind.CLOSED_STOP, f"stop {ids[column]}"))
        elif id_key(line.stops[stop]) not in timetable_ids:
            changes.append((Kind.NEW_STOP_ID, f"stop {line.stops[stop]} is {ids[column]}"))
    return tuple(changes)
