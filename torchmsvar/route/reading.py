"""Reading records under a model's or a user's settings."""

import numpy as np
import pandas as pd

from torchmsvar.files import PathLike
from torchmsvar.garbage import collection_paused
from torchmsvar.route.config import Config
from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, read_records, with_gtfs
from torchmsvar.transit.records.lines import choose_line, only_line
from torchmsvar.transit.records.visits import as_plain_text, name_of
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.sources import Data
from torchmsvar.transit.timetable.gtfs import Gtfs, Timetable
from torchmsvar.transit.timetable.schedule import schedule_of


def read_visits(
    data: Data,
    *,
    config: PathLike | Config = "default",
    route: str | None = None,
    direction: str | None = None,
    timezone: str | None = None,
    gtfs: Timetable | None = None,
) -> pd.DataFrame:
    """Read records into one table of stop visits with TIDES column names. Faults give a `DataWarning`.

    Args:
        data: files, folders or DataFrames of TIDES, GTFS-ride, smart-card rides or a mapped table.
        config: a preset's name, a TOML file or a `Config`. Its `data` table says how to read.
        route: keep only this route.
        direction: keep only this direction.
        timezone: the agency's zone, such as "America/Bahia".
        gtfs: a GTFS timetable, for the zone, routes, stop names and scheduled times. `data` may then be positions.
    """
    settings = Config.load(config, data={"route": route, "direction": direction, "timezone": timezone})
    faults = Faults()
    visits = as_plain_text(read_records(with_gtfs(data, gtfs), settings.data, faults, settings.model.covariates))
    faults.warn()
    return visits


@collection_paused()
def visits_from_positions(
    positions: Data, gtfs: Timetable, *, config: PathLike | Config = "default", route: str | None = None
) -> pd.DataFrame:
    """Turn vehicle positions into TIDES stop visits. What is set aside gives a `DataWarning`.

    Args:
        positions: GTFS-realtime messages, their flattened archives, TIDES vehicle_locations or a mapped table.
        gtfs: the timetable, as a zip, a folder, or its tables by name.
        config: a preset's name, a TOML file or a `Config`. Its `data` table says how to read.
        route: keep only this route.
    """
    faults = Faults()
    visits = Feeds(positions, gtfs).match(Config.load(config, data={"route": route}).data, faults).table()
    faults.warn()
    return visits


def line_visits(data: Data, line: Line, config: Config, faults: Faults, *, required: bool) -> pd.DataFrame:
    """The visits of a fitted line. Unless `required`, records of other routes alone give an empty table."""
    changes = {"stops": config.data.stops or line.stops, "route": None, "direction": None}
    visits = read_records(data, config.data.model_copy(update=changes), faults, config.model.covariates)
    own = visits_of_line(
        visits, line, data.gtfs if isinstance(data, Feeds) else None, name_of(data) if required else None
    )
    if line.route is None or line.direction is None:
        only_line(own, name_of(data))
    return own


def visits_of_line(visits: pd.DataFrame, line: Line, gtfs: Gtfs | None, name: str | None) -> pd.DataFrame:
    """A fitted line's rows of a table. With the table's `name`, there must be some."""
    if gtfs:
        line, visits = _in_this_edition(line, visits, gtfs)
    return choose_line(visits, line.route, line.direction, name)


def _in_this_edition(line: Line, visits: pd.DataFrame, gtfs: Gtfs) -> tuple[Line, pd.DataFrame]:
    """The line under the timetable's names for its route and direction, and the visits under the line's for stops."""
    stops = RouteStops.of(line, schedule_of(gtfs))
    if stops.timetable_line is None:
        return line, visits
    route, direction = stops.timetable_line
    if len(choose_line(visits, route, direction or None, None)):
        line = line.model_copy(update={"route": route, "direction": direction or None})
    theirs = stops.stop_ids[:, stops.modelled]
    ours = {own: stop for row in theirs for own, stop in zip(row, line.stops, strict=True) if own and own != stop}
    if ours:
        visits = visits.assign(**{col.STOP: pd.Categorical([ours.get(each, each) for each in visits[col.STOP]])})
    return line, visits


def with_zone(config: Config, feeds: Feeds) -> Config:
    """The settings, with the timetable's zone unless they name one."""
    return config.replace(data={"timezone": config.data.timezone or feeds.gtfs.zone.key})


def on_days(visits: pd.DataFrame, since: clock.Moment | None = None, until: clock.Moment | None = None) -> pd.DataFrame:
    """The visits of the service dates from `since` to `until`, both included."""
    first = "0" if since is None else clock.read_date(since, "since")
    last = "9" if until is None else clock.read_date(until, "until")
    dates = visits[col.DATE].array
    return visits[np.array([first <= date <= last for date in dates.categories], bool)[dates.codes]]
