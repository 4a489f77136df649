"""Stop visits from positions, as a table for users."""

import pandas as pd

from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, nothing_found, on_route
from torchmsvar.transit.positions.matching import Matched, match
from torchmsvar.transit.records.lines import choose_line
from torchmsvar.transit.records.timetable import add_timetable
from torchmsvar.transit.records.visits import as_plain_text
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col

_ORDER = (
    col.DATE,
    col.TRIP,
    col.SEQUENCE,
    col.GTFS_TRIP,
    col.GTFS_SEQUENCE,
    col.STOP,
    col.STOP_NAME,
    col.VEHICLE,
    col.ROUTE,
    col.DIRECTION,
)


def export_visits(feeds: Feeds, settings: DataSettings, faults: Faults) -> tuple[pd.DataFrame, Matched, str]:
    """TIDES stop_visits, the match behind them, and a line that accounts for the pings."""
    pings, gtfs = feeds.pings(settings, faults, insist=True), feeds.gtfs
    assert pings is not None
    route = settings.route and gtfs.route_id(settings.route)
    matched = match(on_route(pings, route, gtfs, faults), gtfs, settings, faults)
    if not len(matched.visits) or pings[col.VEHICLE].is_unique:
        raise nothing_found(str(feeds), pings)
    visits = matched.visits.drop(columns="run")
    visits[col.DIRECTION] = visits[col.DIRECTION].cat.set_categories(
        [name for name in visits[col.DIRECTION].cat.categories if name]
    )
    visits = choose_line(add_timetable(visits, gtfs, faults, str(feeds)), route, settings.direction, str(feeds))
    visits = as_plain_text(
        visits[[*(name for name in _ORDER if name in visits), *(name for name in visits if name not in _ORDER)]]
    )
    runs, times = int((visits[col.SEQUENCE] == 1).sum()), visits[col.TIME].count()
    account = f"Of {len(pings):,} pings, {matched.used:,} lie on {runs:,} runs, and give {times:,} stop times."
    if col.LOAD in visits:
        account += f" Loads, and forecasts of them, are in {visits[col.LOAD_UNIT].iloc[0]}."
    return visits.astype({name: "Int64" for name in (col.GTFS_SEQUENCE, col.LOAD) if name in visits}), matched, account
