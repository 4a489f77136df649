"""All the stops of one route and direction in one order, and where each of its patterns calls."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.sizes import padded
from torchmsvar.state.editions import KnownStops, find_line, merge_stops
from torchmsvar.state.links import Links
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey, Pattern
from torchmsvar.transit.timetable.schedule import Schedule


class Variant(NamedTuple):
    """One pattern of the route."""

    pattern: int
    """Its number in the schedule, or -1."""
    direction: str
    """As the feed is to give it."""
    columns: Int[np.ndarray, " call"]
    """Where its calls are among the route's stops."""
    weights: Float[np.ndarray, "link own_link"] | None
    """How much of each of the model's links is in each of its own. None if they are the same."""
    metres: Float[np.ndarray, " own_link"]
    """Along its path. These three are NaN where no timetable tells."""
    scheduled_seconds: Float[np.ndarray, " own_link"]
    scheduled_dwells: Float[np.ndarray, " own_link"]


class Calls(Protocol):
    """Where the variants of one route, or of several, call."""

    @property
    def origins(self) -> Int[np.ndarray, " variant"]:
        """Each one's first stop."""

    @property
    def call_counts(self) -> Int[np.ndarray, " variant"]:
        """How many calls it has."""

    @property
    def call_columns(self) -> Int[np.ndarray, "variant call"]:
        """Their stops, with the last repeated."""

    @property
    def scheduled_seconds(self) -> Float[np.ndarray, "variant own_link"]:
        """The timetable's mean time between them, and then NaN."""


@dataclass(frozen=True, eq=False)
class RouteStops:
    """The model's stops, with those that only the timetable has merged in. The bays of a station share a column."""

    route: str | None
    """As the feed is to give it."""
    timetable_line: LineKey | None
    fit: float
    """As `find_line` gives it."""
    ids: tuple[str, ...]
    names: tuple[str, ...] | None
    modelled: Int[np.ndarray, " model_stop"]
    """The columns of the model's stops."""
    variants: tuple[Variant, ...]
    """The one with most trips is first."""
    stop_ids: Shaped[np.ndarray, "variant stop"]
    """Empty where a variant does not call."""
    stop_names: Shaped[np.ndarray, "variant stop"]
    seconds: Float[np.ndarray, "variant stop"]
    """The usual time to each stop from the variant's call before, or zero."""
    model_link: Int[np.ndarray, "variant stop"]
    """The model's link that is just the variant's way on from each stop, or -1."""
    load_link: Int[np.ndarray, "variant stop"]
    """The model's link whose load a bus has on leaving each stop, or -1."""
    unmodelled: Bool[np.ndarray, "variant stop"]
    """Whether the way to each stop is no part of the model."""
    changes: tuple[tuple[Kind, str], ...] = ()
    """How the timetable differs from the model."""

    @classmethod
    def of(cls, line: Line, schedule: Schedule | None) -> "RouteStops":
        """Relate a model's line to a timetable, if there is one and it has the route."""
        if schedule is not None:
            known = KnownStops.of_line(line, schedule.gtfs)
            key, fit = find_line(line, known, schedule)
            if key is not None:
                return _in_timetable(line, known, schedule, key, fit)
        count = len(line.stops)
        link = np.append(np.arange(count - 1), -1)[None]
        unknown = np.full(count - 1, np.nan)
        return cls(
            route=line.route,
            timetable_line=None,
            fit=0.0,
            ids=line.stops,
            names=line.stop_names,
            modelled=np.arange(count),
            variants=(Variant(-1, line.direction or "", np.arange(count), None, unknown, unknown, unknown),),
            stop_ids=np.array([line.stops], object),
            stop_names=np.array([line.labels], object),
            seconds=np.array([[0, *line.usual_seconds]]),
            model_link=link,
            load_link=link,
            unmodelled=np.zeros((1, count), bool),
            changes=() if schedule is None else ((Kind.NO_ROUTE, f"route {line.name}"),),
        )

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def calls(self) -> Bool[np.ndarray, "variant stop"]:
        """Where each variant calls."""
        return self.stop_ids != ""

    @cached_property
    def following(self) -> Int[np.ndarray, "variant stop"]:
        """Each variant's first call after each stop, or else the route's last stop."""
        last = len(self) - 1
        at_or_after = np.minimum.accumulate(np.where(self.calls, np.arange(len(self)), last)[:, ::-1], axis=1)[:, ::-1]
        return np.pad(at_or_after[:, 1:], ((0, 0), (0, 1)), constant_values=last)

    @cached_property
    def origins(self) -> Int[np.ndarray, " variant"]:
        """Each variant's first stop."""
        return self.call_columns[:, 0]

    @cached_property
    def call_counts(self) -> Int[np.ndarray, " variant"]:
        """How many calls each has."""
        return np.array([len(variant.columns) for variant in self.variants])

    @cached_property
    def scheduled_seconds(self) -> Float[np.ndarray, "variant own_link"]:
        """Each one's own, and then NaN."""
        links = self.call_counts.max() - 1
        return np.array([padded(variant.scheduled_seconds, links, fill=np.nan) for variant in self.variants])

    @cached_property
    def call_columns(self) -> Int[np.ndarray, "variant call"]:
        """Each variant's columns, with its last repeated to make them all one length."""
        width = max(len(variant.columns) for variant in self.variants)
        return np.array([np.pad(each.columns, (0, width - len(each.columns)), "edge") for each in self.variants])

    @property
    def labels(self) -> tuple[str, ...]:
        """What to call each stop: its name where there is one, and otherwise its id."""
        return self.names or self.ids

    def variant_of(self, pattern: Pattern) -> int:
        """Which variant a pattern of the timetable is."""
        return [variant.pattern for variant in self.variants].index(pattern.number)

    def columns_of(self, stop_id: str) -> Int[np.ndarray, " found"]:
        """Where a stop is, under any of its ids."""
        every = np.concatenate([[self.ids], self.stop_ids], dtype=object)
        found = (every == stop_id).any(axis=0)
        if not found.any():
            found = np.array([[id_key(each) == id_key(stop_id) != "" for each in row] for row in every]).any(axis=0)
        return np.flatnonzero(found)

    def report(self, faults: Faults) -> None:
        """Count how the timetable differs from the model."""
        for kind, example in self.changes:
            faults.add(kind, 1, example)


def _in_timetable(line: Line, known: KnownStops, schedule: Schedule, key: LineKey, fit: float) -> RouteStops:
    patterns = schedule.lines[key]
    modelled, columns = merge_stops(known, patterns)
    shape = len(patterns), 1 + max(modelled[-1], *(each[-1] for each in columns))
    stop_ids, stop_names = np.full((2, *shape), "", object)
    seconds = np.zeros(shape)
    model_link, load_link = np.full((2, *shape), -1)
    unmodelled = np.zeros(shape, bool)
    position = np.full(shape[1], -1)
    position[modelled] = np.arange(len(modelled))

    variants = []
    for number, (pattern, own) in enumerate(zip(patterns, columns, strict=True)):
        names = schedule.gtfs.stops["stop_name"].to_numpy()[pattern.stops]
        stop_ids[number, own] = pattern.stop_ids
        stop_names[number, own] = np.where(names == "", pattern.stop_ids, names)
        links = Links.of(pattern, position[own], line, known)
        seconds[number, own[1:]] = links.seconds
        unmodelled[number, own[1:]] = ~links.is_modelled
        load_link[number, own[:-1]] = links.first_link
        model_link[number, own[:-1]] = links.same_link
        weights = None if links.are_the_models else links.weights
        timetabled = np.diff(pattern.path.stops), pattern.scheduled_seconds, pattern.scheduled_dwells
        variants.append(Variant(pattern.number, pattern.direction, own, weights, *timetabled))

    # A column goes by what the commonest pattern there calls it, or else by what the model does.
    served = (stop_ids != "").any(axis=0)
    first = (stop_ids != "").argmax(axis=0), np.arange(shape[1])
    ids = np.where(served, stop_ids[first], np.array(line.stops, object)[position])
    names = np.where(served, stop_names[first], np.array(line.labels, object)[position])
    return RouteStops(
        route=key[0],
        timetable_line=key,
        fit=fit,
        ids=tuple(ids),
        names=tuple(names) if line.stop_names else None,
        modelled=modelled,
        variants=tuple(variants),
        stop_ids=stop_ids,
        stop_names=stop_names,
        seconds=seconds,
        model_link=model_link,
        load_link=load_link,
        unmodelled=unmodelled,
        changes=() if line.is_from_timetable else _changes(line, patterns[0], stop_ids, ids, position),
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
