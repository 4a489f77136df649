"""Which model each route and direction belongs to, whatever the rows or the timetable call it."""

from collections.abc import Mapping
from functools import cached_property, lru_cache

from torchmsvar.state.notices import Notice
from torchmsvar.state.records import RecordedRun
from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.recorded import likeliest_pattern, named_trip
from torchmsvar.transit.timetable.schedule import Schedule

Key = tuple[str | None, str | None]
"""A model's route and direction."""

_NAMES_KEPT = 4096  # More than the lines of a city.
_NOT_IN_TIMETABLE = "The timetable has neither its route nor its stops, so only stop visits can serve it. Refit it."
_DISPLACED = "Another model fits its stops in the timetable better. Remove its file."


def loosely(key: Key) -> LineKey:
    """What all spellings of a route and direction share."""
    return id_key(key[0] or ""), id_key(key[1] or "")


class Lines:
    """The models' lines, each related to the timetable. It does not change, so any thread may read it.

    Attributes:
        stops: each model's.
        displaced: the models whose route in the timetable is better fitted by another.
    """

    _schedule: Schedule | None

    def __init__(self, lines: Mapping[Key, Line], schedule: Schedule | None, earlier: "Lines | None" = None) -> None:
        self.lines = dict(lines)
        earlier = earlier if earlier and earlier._schedule is schedule else None  # noqa: SLF001
        kept = {key: earlier.stops[key] for key, line in lines.items() if earlier and earlier.lines.get(key) is line}
        self.stops: dict[Key, RouteStops] = {
            key: kept.get(key) or RouteStops.of(line, schedule) for key, line in lines.items()
        }
        self._schedule = schedule
        self._timetable = schedule.lines if schedule else {}
        self._by_name = {loosely(key): key for key in lines}
        self._by_timetable: dict[LineKey, Key] = {}
        self.displaced: set[Key] = set()
        for key, stops in sorted(self.stops.items(), key=lambda item: (lines[item[0]].is_from_timetable, -item[1].fit)):
            if stops.timetable_line and self._by_timetable.setdefault(stops.timetable_line, key) != key:
                self.displaced.add(key)
        self._line_named = lru_cache(_NAMES_KEPT)(self._find_named)
        self._found: dict[LineKey, Key | None] = {}

    @cached_property
    def terminals(self) -> set[str]:
        """The ids of the stops at which trips end."""
        return {stops.ids[each.columns[-1]] for stops in self.stops.values() for each in stops.variants}

    def unplaced(self) -> dict[Key, str]:
        """Why some models can have no buses from positions, in words."""
        reasons = dict.fromkeys(self.displaced, _DISPLACED)
        lost = [key for key, stops in self.stops.items() if self._timetable and stops.timetable_line is None]
        return dict.fromkeys(lost, _NOT_IN_TIMETABLE) | reasons

    def unserved(self, settings: DataSettings) -> dict[Key, Line]:
        """The timetable's lines that no model is of, as it has them."""
        lacking = [
            line for line in self._timetable if line not in self._by_timetable and loosely(line) not in self._by_name
        ]
        lines = [Line.of_pattern(self._timetable[line][0], settings) for line in lacking]
        return {(line.route, line.direction): line for line in lines}

    def line_of_run(self, run: RecordedRun) -> LineKey:
        """The timetable's line for a run, by its trip, its names or its stops, or else the names that it gives."""
        route = run.route
        line = self._line_named(route, run.direction)
        if (schedule := self._schedule) is None:
            return line
        recorded = run.in_timetable(run.visits, schedule)
        if (trip := named_trip(recorded, schedule)) >= 0:
            return schedule.pattern_of(trip).line
        if line in schedule.lines or (route and schedule.gtfs.route_id(route) not in schedule.routes):
            return line
        pattern = likeliest_pattern(recorded, schedule)
        return pattern.line if pattern else line

    def line_of_notice(self, notice: Notice) -> LineKey:
        """The same for what is said of a trip."""
        if self._schedule:
            for column in (col.GTFS_TRIP, col.TRIP):
                if (trip := self._schedule.trip(notice.get(column))) >= 0:
                    return self._schedule.pattern_of(trip).line
        return self._line_named(notice.get(col.ROUTE), notice.get(col.DIRECTION))

    def model_of(self, line: LineKey) -> Key | None:
        """The model of a line of the timetable, or of a route and direction as rows name them."""
        if line not in self._found:
            key = self._by_timetable.get(line) or self.named(line)
            if key and line in self._timetable and self.stops[key].timetable_line not in (None, line):
                key = None  # The model has these names, but its stops are now another line's.
            self._found[line] = None if key in self.displaced else key
        return self._found[line]

    def stop_ids_of(self, line: LineKey) -> tuple[str, ...] | None:
        """The stops of a route and direction as rows name them, if it has a model."""
        key = self.model_of(self._line_named(*line))
        return None if key is None else self.stops[key].ids

    def named(self, line: LineKey) -> Key | None:
        """The model with these names. A name that either leaves out fits, if only one model then does."""
        names = loosely(line)
        if names in self._by_name:
            return self._by_name[names]
        fitting = [key for own, key in self._by_name.items() if all(map(_may_be_same, own, names))]
        return fitting[0] if len(fitting) == 1 else None

    def _find_named(self, route: str, direction: str) -> LineKey:
        """The timetable's line that has these names, or else what all their spellings share."""
        if self._schedule and route:
            line = self._schedule.gtfs.route_id(route), id_key(direction)
            if line in self._timetable:
                return line
        return loosely((route, direction))


def _may_be_same(name: str, other: str) -> bool:
    return not name or not other or name == other
