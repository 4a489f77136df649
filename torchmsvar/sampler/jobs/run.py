"""The loop over sweeps for one group of chains: what is kept, checked and saved along the way."""

import logging
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.utils._pytree import tree_map_only  # noqa: PLC2701

from torchmsvar.core.errors import InputError, SamplingError, StoppedError
from torchmsvar.devices import reproducible, stream
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.jobs.checkpoint import Checkpoints, deferred_signals
from torchmsvar.sampler.jobs.graphs import Graphed
from torchmsvar.sampler.jobs.snapshot import restore, snapshot
from torchmsvar.sampler.jobs.stages import Stage, search_temperature
from torchmsvar.sampler.posterior.closed_form import Factorised
from torchmsvar.sampler.posterior.probes import Probes
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs
from torchmsvar.storage.container import section

log = logging.getLogger("torchmsvar")

_CHECK_EVERY = 50  # Sweeps between looks for a numerical failure, each of which waits for the device.
_MOST_FUSED_STATES = 64  # A larger transition matrix does not fit in the registers of the FFBS kernel.
_STUCK_SPREADS = 5  # The best chain's standard deviations of log-likelihood, by which a stuck one is below it.
_TRACED = ("log_likelihood", "log_joint", "moved", "in_use", "accepted", "taken")


class SweepRecord(NamedTuple):
    """What a callback gets after each sweep. The tensors are on the device, and reading one waits for it."""

    sweep: int
    """Sweeps done, from 1."""
    sweeps: int
    """When the fit will end, unless it stops early and then finds that it has not converged."""
    warmup: bool
    chains: range
    """The chains in this record: all, unless they are split over ranks or to fit the memory budget."""
    log_likelihood: Float[Tensor, " chain"]
    moved: Float[Tensor, " chain"]
    """The share of steps that changed regime."""
    regimes_in_use: Int[Tensor, " chain"]


Callback = Callable[[SweepRecord], object]


class SamplingJob(NamedTuple):
    """What all groups of chains share."""

    data: Sequences
    prior: Prior
    probes: Probes
    settings: SamplerSettings
    stored_draws: int
    seed: int
    start: Int[Tensor, " row"] | None
    closed_form: Factorised | None

    @property
    def is_fused(self) -> bool:
        """Whether the sweeps are replayed as CUDA graphs, with FFBS in one kernel."""
        return self.settings.fused and self.data.rows.is_cuda


class _SweepKind(NamedTuple):
    """All that decides which operations a sweep makes on a GPU."""

    moves: gibbs.Moves
    is_probed: bool


class _Log:
    """Named histories of shape [chain, entry, ...], each allocated once on the device."""

    def __init__(self, capacity: int, saved: dict[str, Tensor]) -> None:
        self.capacity, self.length = capacity, 0
        self._histories: dict[str, Tensor] = {}
        self._extend(saved)

    def append(self, **values: Tensor) -> None:
        self._extend({name: value[:, None] for name, value in values.items()})

    def last(self, name: str) -> Tensor:
        return self._histories[name][:, self.length - 1]

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return {f"{prefix}.{name}": history[:, : self.length] for name, history in self._histories.items()}

    def _extend(self, entries: dict[str, Tensor]) -> None:
        start = self.length
        for name, entry in entries.items():
            if name not in self._histories:
                with torch.inference_mode(False):  # The posterior keeps this memory, and users may write to it.
                    self._histories[name] = entry.new_empty(len(entry), self.capacity, *entry.shape[2:])
                # A history that is newer than a checkpoint is unknown before it.
                self._histories[name][:, :start] = torch.nan if entry.is_floating_point() else 0
            self.length = start + entry.shape[1]
            self._histories[name][:, start : self.length] = entry


class ChainGroup:
    """Some chains, which are run a stage at a time and keep their `draw.*`, `trace.*` and `probe.*` histories."""

    def __init__(self, job: SamplingJob, chains: range, checkpoints: Checkpoints, callback: Callback | None) -> None:
        self.job, self.chains, self._checkpoints, self._callback = job, chains, checkpoints, callback
        self._name, self._seed = f"chains-{chains.start}", stream(job.seed, "chains", chains.start)
        self._kept = checkpoints.load(self._name)
        self.kept_from = int((self._kept or {}).get("kept_from", 0))
        """The sweep after which the checkpoint's draws were kept."""
        if self._kept:
            if (made := int(self._kept["sweep"]) - job.settings.warmup) > job.settings.draws:
                raise InputError(f"The fit in {checkpoints.folder} has made {made} draws. Ask for at least as many.")
            log.info("Resuming chains %d to %d after sweep %d.", chains.start + 1, chains.stop, self._kept["sweep"])

    def run(self, stage: Stage) -> Float[Tensor, "chain draw quantity"]:
        """Go on to the end of a stage, and give its probes. Between stages, the group rests on the CPU."""
        if self._kept is None or int(self._kept["sweep"]) < stage.end:
            self._kept = {name: tensor.cpu() for name, tensor in self._advance(stage).items()}
        warmup = self.job.settings.warmup
        return self._kept["probe.forecast"][:, stage.start - warmup : stage.end - warmup]

    def histories(self) -> dict[str, Tensor]:
        """Hand over the draws, the traces, and what the holes last held."""
        kept, self._kept = self._kept or {}, None
        return {name: tensor for name, tensor in kept.items() if name.startswith(("draw.", "trace.", "fills"))}

    def _advance(self, stage: Stage) -> dict[str, Tensor]:
        job, checkpoints, device = self.job, self._checkpoints, self.job.data.rows.device
        settings = job.settings
        saved = {name: tensor.to(device) for name, tensor in (self._kept or {}).items()}
        state = restore(saved) if saved else _start(job, len(self.chains), self._seed)
        stored = stage.stored(job.stored_draws)
        carried = sum(sweep <= state.sweep for sweep in stored)
        logs = {
            "trace": _Log(stage.end, section(saved, "trace")),
            "probe": _Log(stage.end - settings.warmup, section(saved, "probe")),
            "draw": _Log(len(stored), {name: _thinned(each, carried) for name, each in section(saved, "draw").items()}),
        }

        @lru_cache(maxsize=1)
        def empty(turn: int) -> Float[Tensor, "chain state dim width"]:
            """Nothing depends on the regimes that sit out, so a draw from their prior serves while that lasts."""
            with reproducible(stream(self._seed, "empty", turn), device):
                return gibbs.from_prior(job.prior.given(state.common), len(self.chains), job.data.rows.dtype)

        def everything() -> dict[str, Tensor]:
            tensors = {key: tensor for kind, each in logs.items() for key, tensor in each.tensors(kind).items()}
            _check_finite(tensors["trace.log_likelihood"], self.chains)
            return tensors | snapshot(state) | {"kept_from": torch.tensor(stage.start)}

        sweep: Callable[..., tuple[gibbs.State, gibbs.SweepInfo, Tensor | None]] = partial(_sweep, job)
        if job.is_fused:
            sweep = Graphed(sweep, device)

        with deferred_signals(checkpoints.folder is not None) as signals:
            for done in range(state.sweep, stage.end):
                if done == stage.start > settings.warmup:
                    trace = logs["trace"].tensors("trace")["trace.log_likelihood"]
                    state = _without_stuck_chains(state, trace[:, (settings.warmup + done) // 2 :])
                temperature = search_temperature(settings, done, job.data.dim)
                moves = gibbs.Moves.due(done, job.prior, settings.collapsed, bool(temperature))
                # A seed per sweep lets a checkpoint do without the generator's state.
                with reproducible(self._seed + 1 + done, device), torch.inference_mode():
                    state, info, probes = sweep(_SweepKind(moves, done >= settings.warmup), state, temperature)
                    state = state._replace(sweep=done + 1)
                    logs["trace"].append(**{name: getattr(info, name) for name in _TRACED})
                    if probes is not None:
                        logs["probe"].append(forecast=probes)
                    if state.sweep in stored:
                        _store_draw(logs["draw"], state, info, partial(empty, done // gibbs.prior_lifetime(job.prior)))
                if self._callback:
                    place = state.sweep, stage.end, state.sweep <= settings.warmup, self.chains
                    own = (each.clone() for each in (info.log_likelihood, info.moved, info.in_use))
                    self._callback(SweepRecord(*place, *own))
                if state.sweep % _CHECK_EVERY == 0:
                    everything()
                if signals or checkpoints.due() or state.sweep == stage.end:
                    written = checkpoints.save(self._name, everything())
                    if signals:
                        kept = "The checkpoint is" if written else "An earlier checkpoint, if any, is"
                        raise StoppedError(
                            f"Stopped after sweep {state.sweep} of {stage.end}. {kept} in {checkpoints.folder}; "
                            "repeat the command to go on.",
                            signals[0],
                        )
        return everything()


def _sweep(
    job: SamplingJob, kind: _SweepKind, state: gibbs.State, temperature: Tensor | float
) -> tuple[gibbs.State, gibbs.SweepInfo, Tensor | None]:
    """One sweep, and its forecast probes if they are wanted. This is what a CUDA graph holds."""
    fused = job.is_fused and job.prior.states <= _MOST_FUSED_STATES
    known = job.closed_form.draw if job.closed_form else None
    state, info = gibbs.update(state, job.data, job.prior, kind.moves, temperature, fused=fused, closed_form=known)
    probes = job.probes.forecast(info.emission, state.switching.among(info.active)) if kind.is_probed else None
    return state, info, probes


def _thinned(draws: Tensor, count: int) -> Tensor:
    """So many of each chain's stored draws, evenly spread. A fit that runs longer keeps them further apart."""
    stored = draws.shape[1]
    if count in (0, stored) or not stored:
        return draws[:, :count]
    return draws[:, (torch.arange(1, count + 1, device=draws.device) * stored - 1) // count]


def _store_draw(draws: _Log, state: gibbs.State, info: gibbs.SweepInfo, empty: Callable[[], Tensor]) -> None:
    df = {"df": state.tails.df} if state.tails else {}
    others = {key: value.to(info.emission.dtype) for key, value in (state.switching._asdict() | df).items()}
    has_all = info.active.rate == 1
    emission = info.emission if has_all else empty()
    draws.append(emission=emission, regimes=state.regimes.byte(), **others)
    if not has_all:  # Writing over the stored copy saves making another.
        info.active.put(draws.last("emission"), info.emission)


def _start(job: SamplingJob, chains: int, seed: int) -> gibbs.State:
    with reproducible(seed, job.data.rows.device):
        state = gibbs.init(chains, job.data, job.prior, collapsed=job.settings.collapsed and job.start is None)
    return state if job.start is None else state._replace(regimes=job.start.repeat(chains, 1))


def _without_stuck_chains(state: gibbs.State, log_likelihood: Float[Tensor, "chain sweep"]) -> gibbs.State:
    """Between stages, all of which so far are warm-up: a chain in a local mode goes on from the best chain's state."""
    mean = log_likelihood.mean(1)
    best = mean.argmax()
    is_stuck = mean < mean[best] - _STUCK_SPREADS * log_likelihood[best].std()
    source = best.where(is_stuck, torch.arange(len(mean), device=mean.device))
    return tree_map_only(Tensor, lambda by_chain: by_chain[source], state)


def _check_finite(log_likelihood: Float[Tensor, "chain sweep"], chains: range) -> None:
    failures = (~log_likelihood.isfinite()).T.nonzero()
    if len(failures):
        sweep, chain = failures[0].tolist()
        raise SamplingError(
            f"Chain {chains[chain] + 1} failed numerically at sweep {sweep + 1}. Any earlier checkpoint is kept. "
            'Set sampler.precision = "float64", or leave out columns that repeat others.'
        )
