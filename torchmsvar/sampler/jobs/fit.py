"""From a series to its posterior: budget, prior, chains, and the ranks that share them."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar

import torch
from jaxtyping import Int
from torch import Tensor

from torchmsvar.core.errors import ConvergenceWarning, InputError, warn
from torchmsvar.core.files import PathLike
from torchmsvar.core.presets import Settings, read_preset
from torchmsvar.devices import DeviceLike, dtypes, keep_freed_memory, one_thread_if, own_defaults, reproducible, stream
from torchmsvar.sampler.data.frames import Labels, PaddedTable, Sequential, is_double
from torchmsvar.sampler.data.series import Series, fingerprint, make_series
from torchmsvar.sampler.jobs.budget import plan_budget, split_chains, with_sizes
from torchmsvar.sampler.jobs.checkpoint import Checkpoints, stored_header
from torchmsvar.sampler.jobs.ranks import World
from torchmsvar.sampler.jobs.regime_count import MOST_STATES
from torchmsvar.sampler.jobs.run import Callback, ChainGroup, SamplingJob
from torchmsvar.sampler.jobs.stages import has_converged, stages
from torchmsvar.sampler.jobs.tuning import Plan, make_plan
from torchmsvar.sampler.posterior.assembly import assemble, in_closed_form, with_training_data
from torchmsvar.sampler.posterior.closed_form import Conjugate
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sampler.posterior.probes import Probes
from torchmsvar.sampler.settings import Errors, SamplerSettings
from torchmsvar.storage.migrations import resumed_settings, upgraded_plan

log = logging.getLogger("torchmsvar")

T = TypeVar("T")

_SERIES_CHAIN_STORAGE_MB = 250.0
_SERIES_CAP = 7620  # Draws: seven stages. A route keeps the preset's three.
_PRECISION = {None: None, torch.float32: "mixed", torch.float64: "float64"}


class Execution(NamedTuple):
    """How a fit is run, as opposed to what is fitted."""

    seed: int
    device: torch.device
    callback: Callback | None = None
    checkpoint: PathLike | None = None
    resume: bool = False
    world: World = World()


@own_defaults()
def sample_posterior(
    y: Sequential,
    lengths: Int[Tensor, " sequence"] | Sequence[int] | None = None,
    *,
    config: PathLike | Settings = "default",
    states: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    covariates: Sequential = None,
    period: Sequential = None,
    device: DeviceLike | None = None,
    dtype: torch.dtype | None = None,
    storage_mb: float | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    distributed: bool = False,
    lags: int | None = None,
    stickiness: float | None = None,
    errors: Errors | None = None,
    transition_covariates: Sequential = None,
) -> Posterior:
    """Fit a Markov-switching vector autoregression to any multivariate series.

    Args:
        y: a DataFrame, a Series or [step, dim]; a list of those; or padded, [sequence, step, dim]. NaN is a missing
            value. Each sequence's first step is conditioned on.
        lengths: each sequence's length, if `y` is padded.
        config: a preset's name, a TOML file or a `Config`. Only its `sampler` table is used.
        states: the number of regimes. This and the next three override `config`.
        chains: the number of chains.
        warmup: sweeps before the first draw.
        draws: sweeps after the warm-up. Without this or `warmup`, `default` stops once converged.
        seed: the same seed gives the same draws on the same hardware. Torch's generator is left alone.
        covariates: further regressors for each step, in any of the forms of `y`.
        period: each step's period, from 0, for `switching = "periodic"`.
        device: where to run, or "auto". By default, where `y` is.
        dtype: float32 or float64. By default, float64 if `y` is, unless `config` says otherwise.
        storage_mb: the size to which the stored draws are thinned. By default, 1,000 for every four chains,
            within a quarter of the memory budget.
        callback: called with a `SweepRecord` after each sweep.
        checkpoint: a folder for checkpoints. The fit goes on from its own there, and refuses another fit's.
        resume: whether to go on from one that has fewer `draws`, or is an earlier release's, too.
        distributed: whether to spread the chains over the default process group. Every rank must call.
        lags: how many earlier steps a step is regressed on, and so how many at the start are conditioned on.
        stickiness: what the prior adds to the count of staying in a regime (kappa).
        errors: "student" for multivariate Student-t errors, whose degrees of freedom each regime learns.
        transition_covariates: what the probabilities of the transition into each step depend on.
    """
    settings = _sampler_settings(config)
    if dtype is None and is_double(y) and settings.precision == "mixed":
        dtype = torch.float64
    if dtype not in _PRECISION:
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype}.")
    precision = None if (dtype, settings.precision) == (torch.float32, "float32") else _PRECISION[dtype]
    settings = settings.model_copy(update={"storage_mb": None}).replace(
        states=states,
        chains=chains,
        warmup=warmup,
        draws=draws,
        precision=precision,
        storage_mb=storage_mb,
        chain_storage_mb=_SERIES_CHAIN_STORAGE_MB,
        lags=lags,
        stickiness=stickiness,
        errors=errors,
    )
    if settings.early_stop and settings.draws == SamplerSettings().draws:
        settings = settings.model_copy(update={"draws": _SERIES_CAP})
    if transition_covariates is not None and settings.switching == "periodic":
        raise InputError('Periodic weights have no transitions for transition_covariates. Set switching = "free".')
    world = World.of(distributed)
    chosen = world.own_device(device or (y.device if isinstance(y, Tensor) else "cpu"))
    how = Execution(seed, chosen, callback, checkpoint, resume, world)
    series, labels, digest = _read(y, lengths, covariates, transition_covariates, period, settings.lags)
    posterior = with_training_data(fit_series(series, settings, how, {"digest": digest}), series, labels)
    warn_of_problems(posterior)
    return posterior


def fit_series(
    series: Series,
    settings: SamplerSettings,
    how: Execution,
    context: Mapping[str, Any],
    *,
    name: str = "",
    start: Int[Tensor, " row"] | None = None,
    is_route: bool = False,
) -> Posterior:
    """Sample the posterior.

    `context` is whatever else a resumed fit must share with the stopped one, with the data's fingerprint
    as "digest". `name` sets the checkpoint files apart, and `start` is the regimes to start from.
    A route is fitted by the hundred, so its regimes are chosen by one search, and one regime is kept in closed form.
    """
    device, world = how.device, how.world
    resumed = how.checkpoint if how.resume else None
    settings = resumed_settings(settings, "sampler", stored_header(resumed, name))
    settings = world.share(partial(with_sizes, settings, device, stored_header(how.checkpoint, name)["job"]))
    if settings.fused and device.type == "cuda" and not find_spec("triton"):
        raise InputError("sampler.fused needs Triton, which this build of torch lacks. Install it, or leave that out.")
    budget = plan_budget(series, settings, settings.states or MOST_STATES, device)
    log.debug("The sampler needs about %.0f MB, with %d chains at a time.", budget.estimate_mb, budget.chains_at_once)
    identity = {"sampler": settings.model_dump(), "seed": how.seed, "device": device.type, "ranks": world.size}
    checkpoints = Checkpoints(how.checkpoint, {**context, **identity}, how.resume, name)
    keep_freed_memory()

    def plan_once() -> Plan:
        if saved := checkpoints.load("plan"):
            return Plan(**upgraded_plan(saved, settings.warmup))
        if how.resume:
            log.warning("There is no checkpoint in %s, so the fit starts afresh.", how.checkpoint)
        with reproducible(stream(how.seed, "plan"), device), one_thread_if(budget.is_small):
            plan = make_plan(series, settings, device, start, is_route)
        checkpoints.save("plan", plan._asdict())
        return plan

    plan = world.share(plan_once)
    settings = settings.model_copy(update={"warmup": int(plan.warmup)})
    dtype = dtypes(settings.precision, device)[0]
    data = series.packed().to(device, dtype)
    prior = plan.prior(series, settings, device, is_route)
    final = plan_budget(series, settings, prior.states, device)
    first = plan.start.to(device) if len(plan.start) else None
    is_closed = is_route and prior.states == 1 and (prior.hierarchy is not None or Conjugate.suits(data, prior))
    equationwise = plan.equationwise(series, dtype) if is_closed and prior.hierarchy else None
    probed = Probes.of(data, series.layout.value_kind)
    known = equationwise.factorised(device) if equationwise else None
    job = SamplingJob(data, prior, probed, settings, final.stored_draws, how.seed, first, known)

    groups = split_chains(settings.chains, budget.chains_at_once, world.size, world.share(checkpoints.chain_groups))
    mine = [ChainGroup(job, chains, checkpoints, how.callback) for chains in groups[world.rank :: world.size]]

    def from_all(own: list[T]) -> list[T]:
        by_rank = world.gather(own)
        return [by_rank[group % world.size][group // world.size] for group in range(len(groups))]

    for stage in stages(settings, is_closed, max(from_all([group.kept_from for group in mine]))):
        with one_thread_if(final.is_small):
            probes = torch.cat(from_all([group.run(stage) for group in mine]))
        if done := settings.early_stop and world.share(partial(has_converged, probes)):
            break
    histories = from_all([group.histories() for group in mine])
    joined = {
        name: torch.cat([each.pop(name) for each in histories]) if len(groups) > 1 else histories[0][name]
        for name in list(histories[0])
    }
    ending = "converged" if done else "cap" if settings.early_stop else "as given"
    posterior = assemble(joined, probes, series, plan.regime_gains, ending)
    if is_closed:
        posterior = in_closed_form(posterior, equationwise or Conjugate.of(data, prior, joined["fills"].to(device)))
    return posterior.to(device)


def warn_of_problems(posterior: Posterior) -> None:
    """Tell the user if the chains cannot be trusted."""
    for problem in posterior.diagnostics.problems():
        warn(problem, ConvergenceWarning)


def _read(
    y: Sequential,
    lengths: Int[Tensor, " sequence"] | Sequence[int] | None,
    covariates: Sequential,
    transition_covariates: Sequential,
    period: Sequential,
    lags: int,
) -> tuple[Series, Labels, str]:
    """A user's data as the sampler takes them, their names and dates, and their fingerprint."""
    table = PaddedTable.of(y, "y")
    regressors = table.beside(covariates, "covariates")
    drivers = table.beside(transition_covariates, "transition_covariates")
    x = None if covariates is None else regressors.values
    w = None if transition_covariates is None else drivers.values
    lengths = table.lengths if lengths is None else lengths
    series = make_series(table.values, lengths, x, table.periods(period), lags=lags, transition_covariates=w)
    indexes = [index[:length] for index, length in zip(table.indexes or [], series.lengths.tolist(), strict=False)]
    labels = Labels(table.names, regressors.names, drivers.names, indexes)
    return series, labels, fingerprint(table.values, series.lengths, x, series.period, w)


def _sampler_settings(config: PathLike | Settings) -> SamplerSettings:
    tables = config.model_dump() if isinstance(config, Settings) else read_preset(config)
    if unknown := set(tables) - {"sampler", "model", "data", "forecast"}:
        raise InputError(f"{config}: unknown setting '{min(unknown)}'. The sampler's settings go under [sampler].")
    return SamplerSettings.checked(tables.get("sampler", {}), f"{config} [sampler]")
