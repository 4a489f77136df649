"""Inspecting records before a fit: their routes, stop patterns and faults."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import PathLike
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.patterns import route_in_words
from torchmsvar.gtfs.timetable import TimetableLike, read_gtfs
from torchmsvar.io import columns as col
from torchmsvar.io.sources import Data, name_of
from torchmsvar.matching.archive import too_sparse
from torchmsvar.models.reading import read_history
from torchmsvar.trips.survey import check_enough, count_patterns, survey
from torchmsvar.visits.counters import survey_counters

_PATTERNS_SHOWN = 5


@dataclass(frozen=True)
class Inspection:
    """The routes, stop patterns, counters and faults that `inspect` found in some records.

    Attributes:
        routes: a row per route and direction, with its days, runs, patterns, and any reason that it cannot be fitted.
        patterns: each route's five commonest stop patterns, favouring recent days, and which one a fit would use.
        counters: a row per vehicle that counts passengers, with its `problem`, if it has one.
        faults: a row per kind of fault, with its count, an example and what is done about it.
    """

    routes: pd.DataFrame
    patterns: pd.DataFrame
    faults: pd.DataFrame
    counters: pd.DataFrame


def inspect(visits: Data, *, config: PathLike | Config = "default", gtfs: TimetableLike | None = None) -> Inspection:
    """Survey records as `fit` would, for every route in them, without sampling."""
    settings, faults = Config.load(config), Faults()
    history = read_history(visits, settings, None if gtfs is None else read_gtfs(gtfs), faults)
    if history.matched and not len(history.visits):
        raise too_sparse(history.name)
    if not history:
        raise InputError(f"{name_of(visits)} has no stop visits. Give a table with rows below its header.")
    routes, patterns = [], []
    for key, records in history.by_route().items():
        route, direction = history.names[key]
        ids = {col.ROUTE: route or None, col.DIRECTION: direction or None}
        found, days, name = count_patterns(records.visits), records.dates, f"Route {route_in_words(route, direction)}"
        stops: tuple[str, ...] = ()
        outcome: dict[str, Any] = {"stops": 0, "loads": False, "problem": ""}
        try:
            runs = survey(records, settings.data, settings.model, faults, name)[1]
            stops = runs.layout.line.stops
            outcome |= {"stops": len(stops), "loads": runs.layout.line.scale is not None}
            check_enough(runs, name)
        except InputError as error:
            outcome["problem"] = str(error)
        counts = {"days": len(days), "first_day": days[0], "last_day": days[-1], "runs": len(records.visits.runs.sizes)}
        routes.append(ids | counts | {"patterns": len(found)} | outcome)
        for pattern in found[:_PATTERNS_SHOWN]:
            use = {"runs": pattern.runs, "first_day": pattern.first_day, "last_day": pattern.last_day}
            shape = {"stops": len(pattern.stops), "used": pattern.stops == stops, "stop_ids": list(pattern.stops)}
            patterns.append(ids | use | shape)
    fault_table = pd.DataFrame([asdict(fault) for fault in faults], columns=["kind", "count", "example", "action"])
    return Inspection(pd.DataFrame(routes), pd.DataFrame(patterns), fault_table, survey_counters(history.visits))
