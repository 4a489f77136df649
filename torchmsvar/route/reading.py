"""Reading records under a model's or a user's settings."""

import numpy as np
import pandas as pd

from torchmsvar.files import PathLike
from torchmsvar.route.config import Config
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, read_records, with_gtfs
from torchmsvar.transit.records.gtfs import Timetable
from torchmsvar.transit.records.lines import choose_line, only_line
from torchmsvar.transit.records.visits import as_plain_text, name_of
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import to_seconds
from torchmsvar.transit.tables.sources import Data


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
    from torchmsvar.transit.positions.export import export_visits  # SciPy is slow to import.

    faults = Faults()
    visits = export_visits(Feeds(positions, gtfs), Config.load(config, data={"route": route}).data, faults)[0]
    faults.warn()
    return visits


def line_visits(data: Data, line: Line, config: Config, faults: Faults, *, required: bool) -> pd.DataFrame:
    """The visits of a fitted line. Unless `required`, records of other routes alone give an empty table."""
    return of_line(all_visits(data, line, config, faults), line, name_of(data), required)


def all_visits(data: Data, line: Line, config: Config, faults: Faults, at: pd.Timestamp | None = None) -> pd.DataFrame:
    """The visits of every route, read as a line's were. Positions give its route's alone, as known `at` a moment."""
    settings, now = (
        config.data.model_copy(update={"stops": config.data.stops or line.stops, "route": None, "direction": None}),
        None,
    )
    if isinstance(data, Feeds) and data.pings(settings, faults) is not None:
        settings, now = settings.model_copy(update={"route": line.route}), moment_in(data, at)
    return read_records(data, settings, faults, config.model.covariates, now)


def moment_in(data: object, at: pd.Timestamp | None) -> float | None:
    """A moment in POSIX seconds, if the records have a timetable to give its zone."""
    return (
        clock.moment_seconds(clock.in_zone(at, data.gtfs.zone)) if at is not None and isinstance(data, Feeds) else None
    )


def with_zone(config: Config, feeds: Feeds) -> Config:
    """The settings, with the timetable's zone unless they name one."""
    return config.replace(data={"timezone": config.data.timezone or feeds.gtfs.zone.key})


def of_line(visits: pd.DataFrame, line: Line, name: str, required: bool) -> pd.DataFrame:
    """A line's rows among those."""
    visits = choose_line(visits, line.route, line.direction, name if required else None)
    if line.route is None or line.direction is None:
        only_line(visits, name)
    return visits


def on_days(visits: pd.DataFrame, since: clock.Moment | None = None, until: clock.Moment | None = None) -> pd.DataFrame:
    """The visits of the service dates from `since` to `until`, both included."""
    first = "0" if since is None else clock.read_date(since, "since")
    last = "9" if until is None else clock.read_date(until, "until")
    dates = visits[col.DATE].array
    return visits[np.array([first <= date <= last for date in dates.categories], bool)[dates.codes]]


def zone_at(visits: pd.DataFrame, at: pd.Timestamp) -> clock.Zone:
    """The records' clock. Where they only give offsets, and those change, the offset last seen by `at`."""
    if not visits[col.TIME].notna().any():
        return visits[col.TIME].dt.tz or at.tz
    if col.OFFSET not in visits:
        return visits[col.TIME].dt.tz
    seconds, offset = to_seconds(visits[col.TIME]), visits[col.OFFSET].to_numpy()
    past = seconds + offset * (at.tz is None) <= clock.moment_seconds(at)
    return clock.fixed_zone(offset[np.nanargmax(np.where(past, seconds, -seconds))])
