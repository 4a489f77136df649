"""Reading records under a model's or a user's settings."""

from collections.abc import Collection

import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import PathLike
from torchmsvar.core.garbage import collection_paused
from torchmsvar.core.settings import DataSettings
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.patterns import route_in_words
from torchmsvar.gtfs.timetable import Timetable, TimetableLike, read_gtfs
from torchmsvar.io import clock
from torchmsvar.io.sources import Data
from torchmsvar.matching.archive import too_sparse
from torchmsvar.matching.matched_visits import MatchedVisits
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.reader import Reader
from torchmsvar.trips.route_index import list_routes
from torchmsvar.visits.performed import PerformedTrips


def read_visits(
    data: Data,
    *,
    config: PathLike | Config = "default",
    route: str | None = None,
    direction: str | None = None,
    timezone: str | None = None,
    gtfs: TimetableLike | None = None,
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
    timetable = None if gtfs is None else read_gtfs(gtfs)
    records = Reader(settings.data, (), timetable).read(data, faults, keep="all")
    visits = read_history(records, settings, timetable, faults).to_frame(faults, records.other_columns)
    faults.warn()
    return visits


@collection_paused()
def visits_from_positions(
    positions: Data, gtfs: TimetableLike, *, config: PathLike | Config = "default", route: str | None = None
) -> pd.DataFrame:
    """Turn vehicle positions into TIDES stop visits. What is set aside gives a `DataWarning`.

    Args:
        positions: GTFS-realtime messages, their flattened archives, TIDES vehicle_locations or a mapped table.
            Files of counts among them are joined to the runs.
        gtfs: the timetable, as a zip, a folder, or its tables by name.
        config: a preset's name, a TOML file or a `Config`. Its `data` table says how to read.
        route: keep only this route.
    """
    faults = Faults()
    match, counted = match_positions(positions, gtfs, Config.load(config, data={"route": route}).data, faults)
    visits = match.table() if counted is None else counted
    faults.warn()
    return visits


def read_history(
    data: Data | None,
    config: Config,
    timetable: Timetable | None,
    faults: Faults,
    until: clock.Moment | None = None,
    routes: Collection[str] | None = None,
) -> TripHistory:
    """Read the route and direction that the settings choose, or all. Map matching may be limited to some `routes`."""
    reader = Reader(config.data, config.model.covariates, timetable)
    if timetable and config.data.route:
        routes = [timetable.route_id(config.data.route)]
    history = TripHistory.of(reader.read(data, faults), reader, faults, until, routes)
    return history.choose(config.data.route, config.data.direction)


def match_positions(
    positions: Data, gtfs: TimetableLike, settings: DataSettings, faults: Faults, trip: str | None = None
) -> tuple[MatchedVisits, pd.DataFrame | None]:
    """Time the stops of the chosen route, or of all, in any number of positions. With counts, also join the two."""
    timetable = read_gtfs(gtfs)
    reader = Reader(settings, (), timetable)
    records = reader.read(positions, faults, keep="pings")
    has_counts = len(records.visits) or len(records.passengers)
    of_pings = Faults() if has_counts else faults  # The join counts these again.
    assert records.archive is not None
    match = MatchedVisits(records.archive.count, settings.direction, trip)
    routes = [timetable.route_id(settings.route)] if settings.route else None
    for span in records.archive.runs(routes, None, PerformedTrips().including(records.performed), of_pings):
        match.add(span)
    if not match.routes:
        raise too_sparse(records.name)
    if not len(match):
        asked = route_in_words(None, settings.direction)
        raise InputError(f"{records.name} has no route {asked}. It has {list_routes(match.routes)}.")
    if not has_counts:
        return match, None
    history = TripHistory.of(records, reader, faults, None, routes).choose(settings.route, settings.direction)
    return match, history.to_frame(faults)


def with_zone(config: Config, timetable: Timetable | None) -> Config:
    """Return the settings with a timetable's zone, unless they name one."""
    return config.replace(data={"timezone": config.data.timezone or timetable.zone.key}) if timetable else config
