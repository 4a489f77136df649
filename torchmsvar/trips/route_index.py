"""Which model each route and direction belongs to, whatever the rows or the timetable call it."""

from collections.abc import Collection, Iterable
from functools import cached_property

from torchmsvar.core.errors import InputError
from torchmsvar.gtfs.patterns import RouteKey, route_in_words
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io.cells import id_key
from torchmsvar.trips.laying_out import lay_out
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.line import Line
from torchmsvar.visits.departures import route_named

_MOST_LISTED = 40
_NOT_IN_TIMETABLE = "The timetable has neither its route nor its stops, so only stop visits can serve it. Refit it."
_DISPLACED = "Another model fits its stops in the timetable better. Remove its file."


def loose_key(key: RouteKey) -> RouteKey:
    """Return the key that all spellings of a route and direction share."""
    return id_key(key[0]), id_key(key[1])


class RouteIndex:
    """Some models' routes, each laid out under one timetable. It does not change, so any thread may read it.

    Args:
        lines: each model's `Line`.
        timetable: the timetable in force, if any.
        earlier: other indexes, whose layouts are used again where they still hold.

    Attributes:
        layouts: each model's layout, by the model's own names for its route.
        displaced: the models whose route in the timetable is better fitted by another.
    """

    timetable: Timetable | None

    def __init__(self, lines: Iterable[Line], timetable: Timetable | None, *earlier: "RouteIndex | None") -> None:
        self.timetable = timetable
        reusable: dict[RouteKey, RouteLayout] = {}
        for index in earlier:
            if index and index.timetable is timetable:
                reusable |= index.layouts
        self.layouts: dict[RouteKey, RouteLayout] = {}
        for line in lines:
            old = reusable.get(line.key)
            self.layouts[line.key] = old if old and old.line == line else lay_out(line, timetable)
        self.displaced: set[RouteKey] = set()
        self._timetable_routes = timetable.by_route_key if timetable else {}
        self._by_name = {loose_key(key): key for key in self.layouts}
        self._by_timetable: dict[RouteKey, RouteKey] = {}
        best_first = sorted(self.layouts.items(), key=lambda each: (each[1].line.is_from_timetable, -each[1].likeness))
        for key, layout in best_first:
            if layout.timetable_route and self._by_timetable.setdefault(layout.timetable_route, key) != key:
                self.displaced.add(key)
        self._found: dict[RouteKey, RouteKey | None] = {}

    @cached_property
    def terminals(self) -> set[str]:
        """The ids of the stops at which trips end."""
        return {layout.ids[column] for layout in self.layouts.values() for column in layout.call_columns[:, -1]}

    def unplaced(self) -> dict[RouteKey, str]:
        """Return the models that can get no buses from positions, each with the reason."""
        lost = [
            key for key, layout in self.layouts.items() if self._timetable_routes and layout.timetable_route is None
        ]
        return dict.fromkeys(lost, _NOT_IN_TIMETABLE) | dict.fromkeys(self.displaced, _DISPLACED)

    def unserved(self) -> list[RouteKey]:
        """Return the timetable's routes and directions that have no model."""
        unmatched = (route for route in self._timetable_routes if route not in self._by_timetable)
        return [route for route in unmatched if loose_key(route) not in self._by_name]

    def model_of(self, route: RouteKey) -> RouteKey | None:
        """Find the model of a route of the timetable, or of a route and direction as rows name them."""
        if route not in self._found:
            key = self._by_timetable.get(route) or self.named(route)
            if key and route in self._timetable_routes and self.layouts[key].timetable_route not in (None, route):
                key = None  # The model has these names, but its stops are now another route's.
            self._found[route] = None if key in self.displaced else key
        return self._found[route]

    def stops_of(self, route: str, direction: str) -> tuple[str, ...] | None:
        """Return the stops of a route and direction as rows name them, if it has a model."""
        key = self.model_of(route_named(route, direction, self.timetable))
        return None if key is None else self.layouts[key].ids

    def named(self, route: RouteKey) -> RouteKey | None:
        """Find the model of a route and direction by name. A missing name matches any, if only one model then fits."""
        names = loose_key(route)
        if names in self._by_name:
            return self._by_name[names]
        fitting = [key for model_names, key in self._by_name.items() if all(map(may_be_same, model_names, names))]
        return fitting[0] if len(fitting) == 1 else None


def may_be_same(name: str, other: str) -> bool:
    """Say whether two names, of which either may be missing, can be of one thing."""
    return not name or not other or name == other


def only_route(routes: Collection[RouteKey], name: str) -> RouteKey:
    """Return the only route and direction in some records, and refuse several. A missing name matches any."""
    named = [{route[part] for route in routes} - {""} for part in (0, 1)]
    if any(len(names) > 1 for names in named):
        raise InputError(f"{name} has several routes. Choose one with --route and --direction: {list_routes(routes)}.")
    return next(iter(named[0]), ""), next(iter(named[1]), "")


def list_routes(routes: Collection[RouteKey]) -> str:
    """Write the first few of some routes in words."""
    more = len(routes) - _MOST_LISTED
    listed = "; ".join(route_in_words(*route) for route in sorted(routes)[:_MOST_LISTED])
    return f"{listed}; and {more} more, which `torchmsvar inspect` lists" if more > 0 else listed
