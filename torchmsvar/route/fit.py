"""Fitting a route."""

from torchmsvar.devices import DeviceLike, own_defaults
from torchmsvar.errors import InputError, TooFewRecordsError
from torchmsvar.files import PathLike
from torchmsvar.route.config import Config
from torchmsvar.route.history import PacedRoute, Records, fit_paces
from torchmsvar.route.model import RouteModel
from torchmsvar.route.parts import RouteParts
from torchmsvar.route.reading import with_zone
from torchmsvar.route.training import CHECKPOINT_PREFIX, Training
from torchmsvar.sampler.jobs.checkpoint import stored_header
from torchmsvar.sampler.jobs.fit import Execution, warn_of_problems
from torchmsvar.sampler.jobs.ranks import World
from torchmsvar.sampler.jobs.run import Callback
from torchmsvar.storage.migrations import resumed_settings, shortens_warmup_from_a_start
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, with_gtfs
from torchmsvar.transit.records.visits import name_of
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables.sources import Data
from torchmsvar.transit.timetable.gtfs import Timetable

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
    gtfs: Timetable | None = None,
) -> RouteModel:
    """Fit one route and direction. Faults give a `DataWarning`, and doubtful chains a `ConvergenceWarning`.

    Args:
        visits: the records, as anything that `read_visits` takes. With `gtfs` it may be None.
        config: a preset's name, a TOML file or a `Config`. The arguments from `route` to `draws` override it.
        until: the last service date to use.
        route: which route, if the records hold several.
        direction: which direction, likewise.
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
        resume: whether to go on from one that has fewer `draws`, or is an earlier release's, too.
        distributed: whether to spread the chains over the default process group. Every rank must call.
        gtfs: a GTFS timetable, for the zone, routes, stop names and scheduled times. `visits` may then be positions.
            The pace then serves alone if the records are too few for a posterior.
    """
    settings = Config.load(config, data={"route": route, "direction": direction, "timezone": timezone})
    settings = Config.load(settings, sampler={"states": states, "chains": chains, "warmup": warmup, "draws": draws})
    older = checkpoint if resume else None
    if start is not None and warmup is None and shortens_warmup_from_a_start(stored_header(older, _FIRST_PART)):
        shorter = {"warmup": settings.sampler.warmup // 4, "early_stop": settings.sampler.early_stop}
        settings = Config.load(settings, sampler=shorter)
    world = World.of(distributed)
    how = Execution(seed, world.own_device(device), callback, checkpoint, resume, world)
    if visits is None and gtfs is None:
        raise InputError("No records were given. Give some, or a timetable as gtfs.")
    faults = Faults()
    source = with_gtfs(visits, gtfs)
    records = Records.read(source, resumed_config(settings, older), until, faults)
    if isinstance(source, Feeds):
        settings = with_zone(settings, source)
    settings = resumed_config(settings, older)
    training = _prepare(records, settings, how, faults, name_of(source))
    faults.warn()
    model = training if isinstance(training, RouteModel) else training.fit(how, start)
    for posterior in model.posteriors:
        warn_of_problems(posterior)
    return model


def _prepare(records: Records, config: Config, how: Execution, faults: Faults, name: str) -> Training | RouteModel:
    """What is to be sampled or, if there is too little for that, the route with its pace alone."""
    training = None
    try:
        if records.visits is not None:
            training = Training(records.visits, config, faults, name, records.schedule)
    except TooFewRecordsError:
        if records.schedule is None:
            raise
    if training and training.stops.timetable_line is None:
        return training.with_own_pace(how)
    line = training.stops.timetable_line if training else None
    line = line or records.only_line(config.data.route, config.data.direction, name)
    paced = fit_paces(records.pasts(records.timetable_lines(line[0], None), config), config, how)[line]
    return training.with_pace(paced) if training else pace_model(paced, config, faults)


def pace_model(paced: PacedRoute, config: Config, faults: Faults) -> RouteModel:
    """A route that has no model of its own."""
    past, fitted = paced
    line = past.line.replace(starting=fitted.starting)
    return RouteModel(RouteParts(line, config, fitted.pace, None, past.days, list(faults)))


def resumed_config(config: Config, checkpoint: PathLike | None) -> Config:
    """The settings under which a checkpoint, which may be of an earlier release, goes on."""
    names = "data", "model", "sampler"
    header = stored_header(checkpoint, _FIRST_PART)
    tables = {name: resumed_settings(getattr(config, name), name, header) for name in names}
    return config.model_copy(update=tables)
