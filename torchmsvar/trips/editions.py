"""Finding a model's route and stops in a timetable, which may be a later edition than it was fitted on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.gtfs.patterns import Pattern, RouteKey
from torchmsvar.gtfs.tables import GtfsTables
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.trips.line import Line

# The score of each kind of likeness between two stops.
_SAME_ID, _SAME_STATION, _SAME_PLACE, _SAME_NAME = 1.0, 0.9, 0.8, 0.6
_SAME_PLACE_METRES = 60.0  # Another bay, or the far side of a crossing.
_MOVED_METRES = 250.0  # Beyond this, an id or a name has been given to another stop.
_LEAST_SHARE_OF_NAMESAKE, _LEAST_SHARE_OF_OTHER = 0.25, 0.75  # Of the stops that a route must have to be the model's.


class KnownStops(NamedTuple):
    """The stops of a model or of a pattern, in the form in which they are compared with a timetable's."""

    rows: Int[np.ndarray, " stop"]
    """Each stop's row of `timetable.stops`, or -1."""
    names: np.ndarray
    places: Float[np.ndarray, "stop 2"]
    """Each stop's coordinates in the timetable's metres, or NaN."""

    @classmethod
    def of_line(cls, line: Line, timetable: GtfsTables) -> "KnownStops":
        """Look up a model's stops. Where it has stored no places, they are taken to be where its ids are now."""
        rows = np.array([timetable.stop_ids.row(stop) for stop in line.stops])
        names = np.array(line.stop_names or [""] * len(rows), object)
        current = np.where(rows[:, None] >= 0, timetable.places[rows], np.nan)
        stored = [place or (np.nan, np.nan) for place in line.places or [None] * len(rows)]
        places = timetable.metres(*np.array(stored).T)
        places = np.where(np.isnan(places), current, places)
        return cls(np.where(np.linalg.norm(places - current, axis=1) > _MOVED_METRES, -1, rows), names, places)

    @classmethod
    def of_rows(cls, rows: Int[np.ndarray, " stop"], timetable: GtfsTables) -> "KnownStops":
        """Look up some rows of the timetable's stops."""
        return cls(rows, timetable.stops["stop_name"].to_numpy()[rows], timetable.places[rows])

    def insert(self, before: Int[np.ndarray, " new"], more: "KnownStops") -> "KnownStops":
        """Return these stops with `more` inserted before the given indices."""
        return KnownStops._make(np.insert(old, before, new, axis=0) for old, new in zip(self, more, strict=True))

    def likeness(self, other: "KnownStops", timetable: GtfsTables) -> Float[np.ndarray, "stop other"]:
        """Score from 0 to 1 how sure it is that two stops are one. The `other` stops must all be the timetable's."""
        known = self.rows[:, None] >= 0
        distance = np.linalg.norm(self.places[:, None] - other.places, axis=-1)
        same_name = (self.names[:, None] == other.names) & (self.names[:, None] != "") & ~(distance > _MOVED_METRES)
        by_id = _SAME_ID * (self.rows[:, None] == other.rows)
        by_station = _SAME_STATION * (known & (timetable.station[self.rows, None] == timetable.station[other.rows]))
        by_place = np.where(distance < _SAME_PLACE_METRES, _SAME_PLACE - distance / _SAME_PLACE_METRES / 10, 0)
        return np.maximum.reduce([by_id, by_station, by_place, _SAME_NAME * same_name])


def pair_stops(likeness: Float[np.ndarray, "stop other"]) -> Int[np.ndarray, " other"]:
    """Align two sequences of stops for the greatest total likeness. Returns each column's partner row, or -1."""
    count, others = likeness.shape
    total = np.zeros((count + 1, others + 1))
    for stop in range(count):
        total[stop + 1, 1:] = np.maximum.accumulate(np.maximum(total[stop, 1:], total[stop, :-1] + likeness[stop]))
    partner = np.full(others, -1)
    while count and others:
        if total[count, others] == total[count - 1, others]:
            count -= 1
        elif total[count, others] == total[count, others - 1]:
            others -= 1
        else:
            count -= 1
            others -= 1
            partner[others] = count
    return partner


def merge_stops(
    known: KnownStops, patterns: Sequence[Pattern]
) -> tuple[Int[np.ndarray, " model_stop"], list[Int[np.ndarray, " call"]]]:
    """Merge a model's stops and some patterns' into one order. Returns the model's columns, and each pattern's.

    A new stop goes just after the previous call of its pattern.
    """
    timetable = patterns[0].timetable
    placed = [np.arange(len(known.rows))]
    for pattern in patterns:
        partner = pair_stops(known.likeness(KnownStops.of_rows(pattern.stops, timetable), timetable))
        new = np.flatnonzero(partner < 0)
        inserted_before = np.maximum.accumulate(partner)[new] + 1
        old = np.arange(len(known.rows))
        moved = old + np.searchsorted(inserted_before, old, "right")
        columns = moved[partner]
        columns[new] = inserted_before + np.arange(len(new))
        placed = [*(moved[each] for each in placed), columns]
        known = known.insert(inserted_before, KnownStops.of_rows(pattern.stops[new], timetable))
    return placed[0], placed[1:]


def find_route(line: Line, stops: KnownStops, timetable: Timetable) -> tuple[RouteKey | None, float]:
    """Find the timetable's route and direction for a model, and score the fit. A route found by name scores above 1.

    The route is the one with the model's id or short name or, failing that, with nearly all of its stops. The
    direction is the one that has those stops in the model's order, whatever it is called.
    """
    named = {timetable.route_id(name) for name in (line.route, line.short_name) if name}
    if line.short_name:
        named |= set(timetable.route_ids[timetable.short_names == line.short_name])
    namesakes = [pattern for route in sorted(named) for pattern in timetable.routes.get(route, [])]
    key, share = _best_route(namesakes, line, stops, timetable)
    if share >= _LEAST_SHARE_OF_NAMESAKE:
        return key, 1 + share
    key, share = _best_route(_nearby_patterns(stops, timetable), line, stops, timetable)
    return (key, share) if share >= _LEAST_SHARE_OF_OTHER else (None, 0.0)


def _best_route(
    patterns: Sequence[Pattern], line: Line, stops: KnownStops, timetable: GtfsTables
) -> tuple[RouteKey | None, float]:
    """Return the route and direction of the pattern that best matches the stops in order, and the share that it has."""
    ranked = []
    for pattern in patterns:
        likeness = stops.likeness(KnownStops.of_rows(pattern.stops, timetable), timetable)
        partner = pair_stops(likeness)
        paired = np.flatnonzero(partner >= 0)
        if len(paired) > 1:
            as_named = pattern.route_key == (line.route, line.direction)
            total = round(likeness[partner[paired], paired].sum(), 6)
            ranked.append((total, as_named, -len(pattern.stops), -pattern.number, pattern.route_key, len(paired)))
    if not ranked:
        return None, 0.0
    *_, key, count = max(ranked)
    return key, count / len(line.stops)


def _nearby_patterns(stops: KnownStops, timetable: Timetable) -> list[Pattern]:
    """Return the patterns that call at a stop like one of the model's first few."""
    first = KnownStops._make(field[: len(stops.rows) // 4 + 2] for field in stops)
    alike = first.likeness(KnownStops.of_rows(np.arange(len(timetable.stops)), timetable), timetable).any(axis=0)
    stations = np.unique(timetable.station[alike]).tolist()
    return list(dict.fromkeys(pattern for each in stations for pattern, _ in timetable.calling_at.get(each, ())))
