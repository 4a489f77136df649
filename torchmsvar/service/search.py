"""Finding routes, buses and stops by what a dispatcher calls them."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import TypeVar

from torchmsvar.service.schemas import Found, FoundStop
from torchmsvar.service.views import RouteView

_MOST = 12  # Of each kind, which fits a phone's screen.

Item = TypeVar("Item")


def search(views: Sequence[RouteView], text: str) -> Found:
    """Find the routes, buses and stops that have all the words of a text, in any order, case or accents."""
    words = _folded(text).split()
    stops: dict[str, FoundStop] = {}
    calls = ((stop, name, view) for view in views for stop, name in view.route_labels.stop_names.items())
    for stop, name, view in _ranked(words, calls, lambda call: call[:2]):
        if stop in stops or len(stops) < _MOST:
            stops.setdefault(stop, FoundStop(stop_id=stop, name=name, routes=[])).routes.append(view.route_labels.named)
    routes = (view.summary for view in views)
    buses = (bus for view in views for bus in view.standings if bus.started)
    return Found(
        routes=_ranked(words, routes, lambda it: (it.route_name, it.route_id, it.headsign, it.long_name))[:_MOST],
        buses=_ranked(words, buses, lambda it: (it.vehicle_label, it.vehicle_id, it.trip_id))[:_MOST],
        stops=list(stops.values()),
    )


def _ranked(words: list[str], items: Iterable[Item], names_of: Callable[[Item], Sequence[str]]) -> list[Item]:
    """Return the items that have all the words: exact names first, then names that begin so, then the rest."""
    whole = " ".join(words)
    found = []
    for item in items if words else ():
        names = list(map(_folded, names_of(item)))
        if all(word in " ".join(names) for word in words):
            found.append(((whole not in names, not any(name.startswith(whole) for name in names)), item))
    return [item for _, item in sorted(found, key=lambda each: each[0])]


@lru_cache(maxsize=2**16)
def _folded(text: str) -> str:
    return "".join(each for each in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(each))
