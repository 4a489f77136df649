"""From a series to its posterior: budget, prior, chains, and the ranks that share them."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices import DeviceLike, dtypes, keep_freed_memory, one_thread_if, own_defaults, reproducible, stream
from torchmsvar.errors import ConvergenceWarning, InputError, warn
from torchmsvar.files import PathLike
from torchmsvar.presets import Settings, read_preset
from torchmsvar.sampler.data.series import Series, fingerprint, make_series
from torchmsvar.sampler.jobs.budget import plan_budget, split_chains, with_sizes
from torchmsvar.sampler.jobs.checkpoint import Checkpoints, resumed_settings, stored_header
from torchmsvar.sampler.jobs.ranks import World
from torchmsvar.sampler.jobs.run import Callback, ChainGroup, Job
from torchmsvar.sampler.jobs.stages import has_converged, stages
from torchmsvar.sampler.jobs.tuning import MOST_STATES, STRENGTHS, Plan, make_plan
from torchmsvar.sampler.posterior.assembly import assemble, in_closed_form
from torchmsvar.sampler.posterior.closed_form import ClosedForm, has_closed_form
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sampler.posterior.probes import Probes
from torchmsvar.sampler.priors.prior import make_prior
from torchmsvar.sampler.settings import Errors, SamplerSettings
from torchmsvar.sampler.sweep.one_regime import FixedStatistics

log = logging.getLogger("torchmsvar")

T = TypeVar("T")

_SERIES_CHAIN_STORAGE_MB = 250.0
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
    y: Float[Tensor, "sequence step dim"],
    lengths: Int[Tensor, " sequence"] | Sequence[int] | None = None,
    *,
    config: PathLike | Settings = "default",
    states: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    covariates: Float[Tensor, "sequence step covariate"] | None = None,
    period: Int[Tensor, "sequence step"] | None = None,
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
    transition_covariates: Float[Tensor, "sequence step transition_covariate"] | None = None,
) -> Posterior:
    """Fit a Markov-switching vector autoregression to any multivariate series.

    Args:
        y: padded sequences, with NaN for a missing value. Each one's first step is conditioned on.
        lengths: each sequence's length. By default there is no padding.
        config: a preset's name, a TOML file or a `Config`. Only its `sampler` table is used.
        states: the number of regimes. This and the next three override `config`.
        chains: the number of chains.
        warmup: sweeps before the first draw.
        draws: sweeps after the warm-up. Without this or `warmup`, `default` stops once converged.
        seed: the same seed gives the same draws on the same hardware. Torch's generator is left alone.
        covariates: further regressors for each step.
        period: each step's period, from 0, for `switching = "periodic"`.
        device: where to run, or "auto". By default, where `y` is.
        dtype: float32 or float64. By default, float64 if `y` is, unless `config` says otherwise.
        storage_mb: the size to which the stored draws are thinned. By default, 1,000 for every four chains,
            within a quarter of the memory budget.
        callback: called with a `SweepRecord` after each sweep.
        checkpoint: a folder for checkpoints.
        resume: whether to go on from the checkpoints there.
        distributed: whether to spread the chains over the default process group. Every rank must call.
        lags: how many earlier steps a step is regressed on, and so how many at the start are conditioned on.
        stickiness: what the prior adds to the count of staying in a regime (kappa).
        errors: "student" for multivariate Student-t errors, whose degrees of freedom each regime learns.
        transition_covariates: what the probabilities of the transition into each step depend on.
    """
    settings = _sampler_settings(config)
    if dtype is None and getattr(y, "dtype", None) in (torch.float64, "float64") and settings.precision == "mixed":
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
    if transition_covariates is not None and settings.switching == "periodic":
        raise InputError('Periodic weights have no transitions for transition_covariates. Set switching = "free".')
    world = World.of(distributed)
    chosen = world.own_device(device or (y.device if isinstance(y, Tensor) else "cpu"))
    how = Execution(seed, chosen, callback, checkpoint, resume, world)
    series = make_series(
        y, lengths, covariates, period, lags=settings.lags_used, transition_covariates=transition_covariates
    )
    digest = fingerprint(y, series.lengths, covariates, series.period, transition_covariates)
    posterior = fit_series(series, settings, how, {"digest": digest})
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
    strengths: Sequence[float] = STRENGTHS,
    prefer_closed_form: bool = False,
) -> Posterior:
    """Sample the posterior.

    `context` is whatever else a resumed fit must share with the stopped one, with the data's fingerprint
    as "digest". `name` sets the checkpoint files apart, and `start` is the regimes to start from.
    `strengths` are those of the pooled prior to choose among, if the settings give none.
    With `prefer_closed_form`, a posterior that has one is kept so, and not as draws.
    """
    device, world = how.device, how.world
    resumed = how.checkpoint if how.resume else None
    settings = resumed_settings(settings, "sampler", resumed, name)
    settings = world.share(partial(with_sizes, settings, device, stored_header(resumed, name)["job"]))
    if settings.fused and device.type == "cuda" and not find_spec("triton"):
        raise InputError("sampler.fused needs Triton, which this build of torch lacks. Install it, or leave that out.")
    budget = plan_budget(series, settings, settings.states or MOST_STATES, device)
    log.debug("The sampler needs about %.0f MB, with %d chains at a time.", budget.estimate_mb, budget.chains_at_once)
    identity = {"sampler": settings.model_dump(), "seed": how.seed, "device": device.type, "ranks": world.size}
    checkpoints = Checkpoints(how.checkpoint, {**context, **identity}, how.resume, name)
    keep_freed_memory()

    def plan_once() -> Plan:
        if saved := checkpoints.load("plan"):
            return Plan(**{"warmup": torch.tensor(settings.warmup), **saved})  # The first plans had none of their own.
        if how.resume:
            log.warning("There is no checkpoint in %s, so the fit starts afresh.", how.checkpoint)
        with reproducible(stream(how.seed, "plan"), device), one_thread_if(budget.is_small):
            plan = make_plan(series, settings, device, budget.chains_at_once, start, strengths)
        if not how.resume:
            checkpoints.clear()
        checkpoints.save("plan", plan._asdict())
        return plan

    plan = world.share(plan_once)
    settings = settings.model_copy(update={"warmup": int(plan.warmup)})
    dtype, wide = dtypes(settings.precision, device)
    data = series.packed().to(device, dtype)
    prior = make_prior((plan.gram.to(wide).to(device), plan.df.to(wide).to(device)), data, int(plan.states), settings)
    final = plan_budget(series, settings, prior.states, device)
    first = plan.start.to(device) if len(plan.start) else None
    fixed = FixedStatistics.of(data, prior) if prior.is_one_gaussian else None
    job = Job(
        data, prior, Probes.of(data, series.layout.value_kind), settings, final.stored_draws, how.seed, first, fixed
    )

    groups = split_chains(settings.chains, budget.chains_at_once, world.size, world.share(checkpoints.chain_groups))
    mine = [ChainGroup(job, chains, checkpoints, how.callback) for chains in groups[world.rank :: world.size]]

    def from_all(own: list[T]) -> list[T]:
        by_rank = world.gather(own)
        return [by_rank[group % world.size][group // world.size] for group in range(len(groups))]

    is_closed = prefer_closed_form and has_closed_form(data, prior)
    for stage in stages(settings, is_closed):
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
    posterior = assemble(joined, probes, series, plan.strength, ending)
    if is_closed:
        posterior = in_closed_form(posterior, ClosedForm.of(data, prior, joined["fills"].to(device)))
    return posterior.to(device)


def warn_of_problems(posterior: Posterior) -> None:
    """Tell the user if the chains cannot be trusted."""
    for problem in posterior.diagnostics.problems():
        warn(problem, ConvergenceWarning)


def _sampler_settings(config: PathLike | Settings) -> SamplerSettings:
    tables = config.model_dump() if isinstance(config, Settings) else read_preset(config)
    if unknown := set(tables) - {"sampler", "model", "data", "forecast"}:
        raise InputError(f"{config}: unknown setting '{min(unknown)}'. The sampler's settings go under [sampler].")
    return SamplerSettings.checked(tables.get("sampler", {}), f"{config} [sampler]")
