"""Fitting one route and direction: its pace and, given enough records, its VAR."""

from torchmsvar.core.errors import InputError, TooFewRecordsError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import PathLike
from torchmsvar.core.settings import DataSettings
from torchmsvar.devices import DeviceLike, own_defaults
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.patterns import RouteKey, route_in_words
from torchmsvar.gtfs.timetable import Timetable, TimetableLike, read_gtfs
from torchmsvar.io import clock
from torchmsvar.io.sources import Data
from torchmsvar.models.model import RouteModel
from torchmsvar.models.paces import fit_paces, pace_model, timetable_routes, timetabled_trips
from torchmsvar.models.reading import read_history, with_zone
from torchmsvar.models.training import CHECKPOINT_PREFIX, Training
from torchmsvar.sampler.jobs.checkpoint import stored_header
from torchmsvar.sampler.jobs.fit import Execution, warn_of_problems
from torchmsvar.sampler.jobs.ranks import World
from torchmsvar.sampler.jobs.run import Callback
from torchmsvar.storage.migrations import resumed_settings, shortens_warmup_from_a_start
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.route_index import only_route

_FIRST_PART = f"{CHECKPOINT_PREFIX}0-"


@own_defaults()
def fit(
    visits: Data | None,
    config: PathLike | Config = "default",
    *,
    until: clock.Moment | None = None,
    route: str | None = None,
    direction: str | None = None,
    timezone: str | None = None,
    states: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    device: DeviceLike = "cpu",
    start: RouteModel | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    distributed: bool = False,
    gtfs: TimetableLike | None = None,
) -> RouteModel:
    """Fit one route and direction. Faults give a `DataWarning`, and doubtful chains a `ConvergenceWarning`.

    Args:
        visits: the records, as anything that `read_visits` takes. With `gtfs` it may be None.
        config: a preset's name, a TOML file or a `Config`. The arguments from `route` to `draws` override it.
        until: the last service date to use.
        route: which route, if the records hold several.
        direction: which direction, if the records hold several.
        timezone: the agency's zone, such as "America/Bahia".
        states: the number of regimes. The default preset chooses it on the training days.
        chains: the number of chains.
        warmup: sweeps before the first draw.
        draws: sweeps after the warm-up.
        seed: the same seed gives the same model on the same hardware. Torch's generator is left alone.
        device: where to sample and to leave the model, or "auto".
        start: an earlier model of the route. Its regimes start the chains, which then need a quarter of the warm-up.
        callback: called with a `SweepRecord` after each sweep.
        checkpoint: a folder for checkpoints. The fit goes on from its own there, and refuses another fit's.
        resume: whether to go on also from a checkpoint that has fewer `draws`, or is an earlier release's.
        distributed: whether to spread the chains over the default process group. Every rank must call.
        gtfs: a GTFS timetable, for the zone, routes, stop names and scheduled times. `visits` may then be positions.
            The pace then serves alone if the records are too few for a posterior.
    """
    settings = Config.load(config, data={"route": route, "direction": direction, "timezone": timezone})
    settings = Config.load(settings, sampler={"states": states, "chains": chains, "warmup": warmup, "draws": draws})
    resumed_from = checkpoint if resume else None
    if start is not None and warmup is None and shortens_warmup_from_a_start(stored_header(resumed_from, _FIRST_PART)):
        shorter = {"warmup": settings.sampler.warmup // 4, "early_stop": settings.sampler.early_stop}
        settings = Config.load(settings, sampler=shorter)
    world = World.of(distributed)
    how = Execution(seed, world.own_device(device), callback, checkpoint, resume, world)
    if visits is None and gtfs is None:
        raise InputError("No records were given. Give some, or a timetable as gtfs.")
    faults = Faults()
    timetable = None if gtfs is None else read_gtfs(gtfs)
    settings = resumed_config(with_zone(settings, timetable), resumed_from)
    history = read_history(visits, settings, timetable, faults, until)
    if visits is not None and not history:
        raise InputError(f"{history.name} has no stop visits to use. Check the files, and --until if you gave it.")
    model = _fit_route(history, settings, how, start, faults)
    for posterior in model.posteriors:
        warn_of_problems(posterior)
    return model


def _fit_route(
    history: TripHistory, config: Config, how: Execution, start: RouteModel | None, faults: Faults
) -> RouteModel:
    """Fit the pace and the VAR. With too few records for a VAR, fit the pace alone if there is a timetable."""
    training = None
    try:
        if len(history.visits):
            training = Training(history, config, faults, history.name)
    except TooFewRecordsError:
        if history.timetable is None:
            raise
    faults.warn()
    if training and training.timetable_route is None:
        return training.fit(training.own_pace(how), how, start)

    assert history.timetable is not None
    key = (training and training.timetable_route) or _only_timetable_route(history, history.timetable, config.data)
    trips = timetabled_trips(history, timetable_routes(history.timetable, key[0], None), config.data)
    fitted = fit_paces(trips, config, how)[key]
    return (
        training.fit(fitted, how, start) if training else pace_model(trips[key], history, fitted, config, how, faults)
    )


def _only_timetable_route(history: TripHistory, timetable: Timetable, settings: DataSettings) -> RouteKey:
    """Of the timetable's routes that the settings allow, find the one that has any runs, or else the only one."""
    keys = timetable_routes(timetable, settings.route, settings.direction)
    if not keys:
        wanted = route_in_words(settings.route, settings.direction)
        raise InputError(f"{timetable.name} has no route {wanted}. Check the names.")
    keys = [key for key in keys if key in history.names] or keys
    only_route(keys, history.name if history else timetable.name)
    return keys[0]


def resumed_config(config: Config, checkpoint: PathLike | None) -> Config:
    """Return the settings under which to resume a checkpoint, which may be of an earlier release."""
    names = "data", "model", "sampler"
    header = stored_header(checkpoint, _FIRST_PART)
    tables = {name: resumed_settings(getattr(config, name), name, header) for name in names}
    return config.model_copy(update=tables)
