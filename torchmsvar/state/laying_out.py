"""Making a `RouteLayout` of a model's line, and of the timetable that is in force."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from torchmsvar.sizes import stack_padded
from torchmsvar.state.editions import KnownStops, find_line, merge_stops
from torchmsvar.state.layout import USUALLY_EMPTY, RouteLayout
from torchmsvar.state.links import Links
from torchmsvar.transit.faults import Kind
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.runs.operations import Operations
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import Pattern
from torchmsvar.transit.timetable.schedule import Timetable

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
        links = Links.of(pattern, position[own], line, known)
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
        names.append(main.gtfs.short_name(main.route))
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
