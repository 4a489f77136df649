"""Which model each route and direction belongs to, whatever the rows or the timetable call it."""

from collections.abc import Mapping

from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.schedule import Schedule

Key = tuple[str | None, str | None]
"""A model's route and direction."""


def loosely(key: Key) -> LineKey:
    """What all spellings of a route and direction share."""
    return id_key(key[0] or ""), id_key(key[1] or "")


class Lines:
    """The models' lines, each related to the timetable. It does not change, so any thread may read it.

    Attributes:
        stops: each model's.
        displaced: the models whose route in the timetable is better fitted by another.
        terminals: the ids of the stops at which trips end.
    """

    def __init__(self, lines: Mapping[Key, Line], schedule: Schedule | None, earlier: "Lines | None" = None) -> None:
        self.lines = dict(lines)
        kept = {key: earlier.stops[key] for key, line in lines.items() if earlier and earlier.lines.get(key) is line}
        self.stops = {key: kept.get(key) or RouteStops.of(line, schedule) for key, line in lines.items()}
        self.terminals = {stops.ids[each.columns[-1]] for stops in self.stops.values() for each in stops.variants}
        self._timetable = schedule.lines if schedule else {}
        self._by_name = {loosely(key): key for key in lines}
        self._by_timetable: dict[LineKey, Key] = {}
        self.displaced: set[Key] = set()
        for key, stops in sorted(self.stops.items(), key=lambda item: -item[1].fit):
            if stops.timetable_line and self._by_timetable.setdefault(stops.timetable_line, key) != key:
                self.displaced.add(key)
        self._found: dict[LineKey, Key | None] = {}

    def unplaced(self) -> dict[Key, str]:
        """Why some models can have no buses from positions, in words."""
        lost = [key for key, stops in self.stops.items() if self._timetable and stops.timetable_line is None]
        reasons = dict.fromkeys(
            lost, "The timetable has neither its route nor its stops, so only stop visits can serve it. Refit it."
        )
        return reasons | dict.fromkeys(
            self.displaced, "Another model fits its stops in the timetable better. Remove its file."
        )

    def model_of(self, line: LineKey) -> Key | None:
        """The model of a line of the timetable, or of a route and direction as rows name them."""
        if line not in self._found:
            key = self._by_timetable.get(line) or self.named(line)
            is_elsewhere = (
                key is not None and line in self._timetable and self.stops[key].timetable_line not in (None, line)
            )
            self._found[line] = None if is_elsewhere or key in self.displaced else key
        return self._found[line]

    def named(self, line: LineKey) -> Key | None:
        """The model with these names. A name that either leaves out fits, if only one model then does."""
        route, direction = loosely(line)
        if (route, direction) in self._by_name:
            return self._by_name[route, direction]
        fitting = [
            key
            for names, key in self._by_name.items()
            if all(
                not ours or not theirs or ours == theirs for ours, theirs in zip(names, (route, direction), strict=True)
            )
        ]
        return fitting[0] if len(fitting) == 1 else None
