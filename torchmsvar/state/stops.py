"""All the stops of one route and direction in one order, and how each pattern's links relate to the model's.

The model knows the links of one pattern. A trip's link is one of those, a sum of several, a part of one, or none.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.state.editions import KnownStops, find_line, pair_stops
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import PLAIN_SPEED, LineKey, Pattern
from torchmsvar.transit.timetable.schedule import Schedule

_SAME_ROAD = 1.3  # Two ways between the same stops are one road if their lengths are within this factor.
_MOST_SCALE = 2.0  # The timetable may speed up or slow down a stretch of the model's links by this factor.
_FASTEST = 20.0  # Metres a second. Times in whole minutes give short links none at all.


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
        return cls(
            route=line.route,
            timetable_line=None,
            fit=0.0,
            ids=line.stops,
            names=line.stop_names,
            modelled=np.arange(count),
            variants=(Variant(-1, line.direction or "", np.arange(count), None),),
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
    def preceding(self) -> Int[np.ndarray, "variant stop"]:
        """Its last call before each stop, or -1."""
        at_or_before = np.maximum.accumulate(np.where(self.calls, np.arange(len(self)), -1), axis=1)
        return np.pad(at_or_before[:, :-1], ((0, 0), (1, 0)), constant_values=-1)

    def ahead(self, variant: int, stop: int) -> Int[np.ndarray, " call"]:
        """A variant's calls after a stop."""
        columns = self.variants[variant].columns
        return columns[columns > stop]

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
    gtfs, patterns = schedule.gtfs, schedule.lines[key]
    modelled, columns = _merge(known, patterns)
    shape = len(patterns), 1 + max(modelled[-1], *(each[-1] for each in columns))
    stop_ids, stop_names = np.full((2, *shape), "", object)
    seconds = np.zeros(shape)
    model_link, load_link = np.full((2, *shape), -1)
    unmodelled = np.zeros(shape, bool)
    position = np.full(shape[1], -1)
    position[modelled] = np.arange(len(modelled))

    variants = []
    for number, (pattern, own) in enumerate(zip(patterns, columns, strict=True)):
        timetable_seconds = _timetable_seconds(pattern, line, known)
        weights = _weights(pattern, position[own], timetable_seconds, line, known)
        is_known = weights.any(axis=0)
        is_whole = (weights == 1).any(axis=0) & ((weights > 0).sum(axis=0) == 1)
        names = gtfs.stops["stop_name"].to_numpy()[pattern.stops]
        stop_ids[number, own] = pattern.stop_ids
        stop_names[number, own] = np.where(names == "", pattern.stop_ids, names)
        usual = np.where(is_known, np.array(line.usual_seconds) @ weights, timetable_seconds.filled)
        seconds[number, own[1:]] = usual
        unmodelled[number, own[1:]] = ~is_known
        load_link[number, own[:-1]] = np.where(is_known, (weights > 0).argmax(axis=0), -1)
        model_link[number, own[:-1]] = np.where(is_whole, weights.argmax(axis=0), -1)
        is_same = weights.shape[0] == weights.shape[1] and is_whole.all()
        variants.append(Variant(pattern.number, pattern.direction, own, None if is_same else weights))

    # A column goes by what the commonest pattern there calls it, or else by what the model does.
    served, first = (stop_ids != "").any(axis=0), ((stop_ids != "").argmax(axis=0), np.arange(shape[1]))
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
        changes=_changes(line, patterns[0], stop_ids, ids, position),
    )


def _merge(known: KnownStops, patterns: list[Pattern]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The columns of the model's stops, and of each pattern's calls. A new stop goes after its pattern's call before."""
    gtfs = patterns[0].gtfs
    placed = [np.arange(len(known.rows))]
    for pattern in patterns:
        partner = pair_stops(known.likeness(KnownStops.of_rows(pattern.stops, gtfs), gtfs))
        new = np.flatnonzero(partner < 0)
        before = np.maximum.accumulate(partner)[new] + 1
        moved = np.arange(len(known.rows)) + np.searchsorted(before, np.arange(len(known.rows)), "right")
        own = moved[partner]
        own[new] = before + np.arange(len(new))
        placed = [*(moved[each] for each in placed), own]
        known = known.insert(before, KnownStops.of_rows(pattern.stops[new], gtfs))
    return placed[0], placed[1:]


class _Seconds(NamedTuple):
    """A pattern's usual time on each link."""

    scheduled: Float[np.ndarray, " link"]
    """NaN where the timetable is blank."""
    filled: Float[np.ndarray, " link"]


def _timetable_seconds(pattern: Pattern, line: Line, known: KnownStops) -> _Seconds:
    """A blank link is run at the speed of the model's own links, as the crow flies."""
    arrival = pattern.column("arrival", pattern.trips)
    arrival[:, 0] = pattern.column("departure", pattern.trips)[:, 0]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A link may be blank on every trip.
        scheduled = np.nanmean(np.diff(arrival), axis=0)
    modelled = np.linalg.norm(np.diff(known.places, axis=0), axis=1)
    usual = np.array(line.usual_seconds)[~np.isnan(modelled)].sum()
    speed = np.nansum(modelled) / usual if usual > 0 and np.nansum(modelled) > 0 else PLAIN_SPEED
    metres = _straight_links(pattern.gtfs.places[pattern.stops])
    return _Seconds(
        scheduled, np.maximum(np.where(np.isnan(scheduled), metres / speed, scheduled), metres / _FASTEST) + 1e-3
    )


def _weights(
    pattern: Pattern, position: Int[np.ndarray, " call"], seconds: _Seconds, line: Line, known: KnownStops
) -> Float[np.ndarray, "link own_link"]:
    """Between two stops that it shares with the model, a pattern takes the model's time if it takes the same road."""
    weights = np.zeros((len(line.stops) - 1, len(position) - 1))
    places = pattern.gtfs.places[pattern.stops]
    for start, end in pairwise(np.flatnonzero(position >= 0).tolist()):
        links, own = slice(position[start], position[end]), slice(start, end)
        if end - start == position[end] - position[start] == 1:
            weights[links, own] = 1
            continue
        theirs = known.places[position[start] : position[end] + 1].copy()
        theirs[[0, -1]] = places[[start, end]]
        lengths = _straight_links(places[start : end + 1]).sum(), _straight_links(theirs[~np.isnan(theirs[:, 0])]).sum()
        if max(lengths) <= _SAME_ROAD * min(lengths):
            shares = seconds.filled[own] / seconds.filled[own].sum()
            weights[links, own] = _scale(line, links, seconds.scheduled[own].sum()) * shares
    return weights


def _scale(line: Line, links: slice, scheduled: float) -> float:
    """What a pattern's other stops do to the time on some of the model's links: by the timetable, or by the dwells."""
    if line.operations is None:
        return 1.0
    before = line.operations.scheduled_seconds[links]
    if min(before) > 0 and scheduled > 0:
        return float(np.clip(scheduled / sum(before), 1 / _MOST_SCALE, _MOST_SCALE))
    usual = sum(line.usual_seconds[links])
    return max(1 / _MOST_SCALE, 1 - sum(line.operations.dwell[links][1:]) / usual) if usual > 0 else 1.0


def _straight_links(places: Float[np.ndarray, "stop 2"]) -> Float[np.ndarray, " link"]:
    return np.linalg.norm(np.diff(places, axis=0), axis=1)


def _changes(
    line: Line, main: Pattern, stop_ids: np.ndarray, ids: np.ndarray, position: Int[np.ndarray, " stop"]
) -> tuple[tuple[Kind, str], ...]:
    changes = []
    # A model may go by the short name. One that has stored a different short name went by the id.
    went_by_name = line.short_name in (None, line.route)
    names = [main.route, *[main.gtfs.short_name(main.route)] * went_by_name]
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
