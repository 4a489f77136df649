"""What some records hold, and what is wrong with them."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.route.config import Config
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import read_records, with_gtfs
from torchmsvar.transit.records.lines import line_name, split_lines
from torchmsvar.transit.records.visits import name_of
from torchmsvar.transit.runs.line import check_enough, survey
from torchmsvar.transit.runs.pattern import count_patterns, run_openings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.sources import Data
from torchmsvar.transit.timetable.gtfs import Timetable

_PATTERNS_SHOWN = 5


@dataclass(frozen=True)
class Inspection:
    """Three tables.

    Attributes:
        routes: a row per route and direction, with its days, runs, patterns, and any reason that it cannot be fitted.
        patterns: each route's five weightiest stop patterns, and which of them a fit would use.
        faults: a row per kind of fault, with its count, an example and what is done about it.
    """

    routes: pd.DataFrame
    patterns: pd.DataFrame
    faults: pd.DataFrame


def inspect(visits: Data, *, config: PathLike | Config = "default", gtfs: Timetable | None = None) -> Inspection:
    """Survey records as `fit` would, for every route in them, without sampling."""
    settings, faults = Config.load(config), Faults()
    table = read_records(with_gtfs(visits, gtfs), settings.data, faults, settings.model.covariates)
    if not len(table):
        raise InputError(f"{name_of(visits)} has no stop visits. Give a table with rows below its header.")
    routes, patterns = [], []
    for (route, direction), rows in split_lines(table).items():
        own, key = table.iloc[rows], {col.ROUTE: route, col.DIRECTION: direction}
        found, days, name = count_patterns(own), sorted(own[col.DATE].unique()), f"Route {line_name(route, direction)}"
        stops: tuple[str, ...] = ()
        outcome: dict[str, Any] = {"stops": 0, "loads": False, "problem": ""}
        try:
            line, runs = survey(own, settings.data, settings.model, faults, name)
            stops = line.stops
            outcome |= {"stops": len(stops), "loads": line.has_loads}
            check_enough(line, runs, name)
        except InputError as error:
            outcome["problem"] = str(error)
        counts = {"days": len(days), "first_day": days[0], "last_day": days[-1], "runs": int(run_openings(own).sum())}
        routes.append(key | counts | {"patterns": len(found)} | outcome)
        for pattern in found[:_PATTERNS_SHOWN]:
            use = {"runs": pattern.runs, "first_day": pattern.first_day, "last_day": pattern.last_day}
            shape = {"stops": len(pattern.stops), "used": pattern.stops == stops, "stop_ids": list(pattern.stops)}
            patterns.append(key | use | shape)
    ledger = pd.DataFrame([asdict(fault) for fault in faults], columns=["kind", "count", "example", "action"])
    return Inspection(pd.DataFrame(routes), pd.DataFrame(patterns), ledger)
