"""The loop over sweeps for one group of chains: what is kept, checked and saved along the way."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.archive import section
from torchmsvar.devices import reproducible, stream
from torchmsvar.errors import SamplingError, StoppedError
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.jobs.checkpoint import Checkpoints, deferred_signals
from torchmsvar.sampler.posterior.probes import Probes
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs
from torchmsvar.sampler.sweep.switching import Chances

log = logging.getLogger("torchmsvar")

_CHECK_EVERY = 50


class SweepRecord(NamedTuple):
    """What a callback gets after each sweep. The tensors are on the device, and reading one waits for it."""

    sweep: int
    """Sweeps done, from 1."""
    sweeps: int
    warmup: bool
    chains: range
    """The chains in this record: all, unless they are split over ranks or to fit the memory budget."""
    log_likelihood: Float[Tensor, " chain"]
    moved: Float[Tensor, " chain"]
    """The share of steps that changed regime."""
    regimes_in_use: Int[Tensor, " chain"]


Callback = Callable[[SweepRecord], object]


class Job(NamedTuple):
    """What all groups of chains share."""

    data: Sequences
    prior: Prior
    probes: Probes
    settings: SamplerSettings
    stored_draws: int
    seed: int
    start: Int[Tensor, " row"] | None


class _Log:
    """Named histories of shape [chain, entry, ...], each allocated once on the device."""

    def __init__(self, capacity: int, saved: dict[str, Tensor]) -> None:
        self.capacity, self.length = capacity, 0
        self._histories: dict[str, Tensor] = {}
        self._extend(saved)

    def append(self, **values: Tensor) -> None:
        self._extend({name: value[:, None] for name, value in values.items()})

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return {f"{prefix}.{name}": history[:, : self.length] for name, history in self._histories.items()}

    def _extend(self, entries: dict[str, Tensor]) -> None:
        start = self.length
        for name, entry in entries.items():
            if name not in self._histories:
                self._histories[name] = entry.new_empty(len(entry), self.capacity, *entry.shape[2:])
            self.length = start + entry.shape[1]
            self._histories[name][:, start : self.length] = entry


def run_chains(job: Job, chains: range, checkpoints: Checkpoints, callback: Callback | None) -> dict[str, Tensor]:
    """Run some chains to the end. Returns their `draw.*`, `trace.*` and `probe.*` histories."""
    settings, device, dtype = job.settings, job.data.rows.device, job.data.rows.dtype
    sweeps, name = settings.warmup + settings.draws, f"chains-{chains.start}"
    stored = {settings.warmup + (n + 1) * settings.draws // job.stored_draws for n in range(job.stored_draws)}
    seed = stream(job.seed, "chains", chains.start)

    saved = {key: tensor.to(device) for key, tensor in (checkpoints.load(name) or {}).items()}
    state = _restore(saved) if saved else _start(job, len(chains), seed)
    if saved:
        log.info("Resuming chains %d to %d after sweep %d.", chains.start + 1, chains.stop, state.sweep)
    sizes = {"trace": sweeps, "probe": settings.draws, "draw": job.stored_draws}
    logs = {kind: _Log(size, section(saved, kind)) for kind, size in sizes.items()}

    def histories() -> dict[str, Tensor]:
        tensors = {key: tensor for kind, each in logs.items() for key, tensor in each.tensors(kind).items()}
        _check_finite(tensors["trace.log_likelihood"], chains)
        return tensors

    with deferred_signals(checkpoints.folder is not None) as signals:
        while state.sweep < sweeps:
            # A seed per sweep lets a checkpoint do without the generator's state.
            with reproducible(seed + 1 + state.sweep, device), torch.inference_mode():
                state, info = gibbs.sweep(state, job.data, job.prior, scan=settings.ffbs == "scan")
                probe = job.probes.forecast(info.emission, state.chances) if state.sweep > settings.warmup else None
            if probe is not None:
                logs["probe"].append(forecast=probe)
            logs["trace"].append(
                log_likelihood=info.log_likelihood, moved=info.moved, in_use=info.in_use, accepted=info.accepted
            )
            if state.sweep in stored:
                chances = {key: value.to(dtype) for key, value in state.chances._asdict().items()}
                logs["draw"].append(emission=info.emission, regimes=state.regimes.byte(), **chances)
            if callback:
                warmup = state.sweep <= settings.warmup
                callback(SweepRecord(state.sweep, sweeps, warmup, chains, info.log_likelihood, info.moved, info.in_use))
            if state.sweep % _CHECK_EVERY == 0:
                histories()
            if signals or checkpoints.due() or state.sweep == sweeps:
                written = checkpoints.save(name, histories() | _snapshot(state))
                if signals:
                    kept = "The checkpoint is" if written else "An earlier checkpoint, if any, is"
                    raise StoppedError(
                        f"Stopped after sweep {state.sweep} of {sweeps}. {kept} in {checkpoints.folder}; "
                        "add --resume to go on.",
                        signals[0],
                    )
    return histories()


def _start(job: Job, chains: int, seed: int) -> gibbs.State:
    with reproducible(seed, job.data.rows.device):
        state = gibbs.init(chains, job.data, job.prior)
    return state if job.start is None else state._replace(regimes=job.start.repeat(chains, 1))


def _snapshot(state: gibbs.State) -> dict[str, Tensor]:
    chances = {f"chances.{key}": value for key, value in state.chances._asdict().items()}
    return {"sweep": torch.tensor(state.sweep), "regimes": state.regimes, "fills": state.fills, **chances}


def _restore(saved: dict[str, Tensor]) -> gibbs.State:
    return gibbs.State(int(saved["sweep"]), saved["regimes"], saved["fills"], Chances(**section(saved, "chances")))


def _check_finite(log_likelihood: Float[Tensor, "chain sweep"], chains: range) -> None:
    failures = (~log_likelihood.isfinite()).T.nonzero()
    if len(failures):
        sweep, chain = failures[0].tolist()
        raise SamplingError(
            f"Chain {chains[chain] + 1} failed numerically at sweep {sweep + 1}. Any earlier checkpoint is kept. "
            'Set sampler.precision = "float64", or leave out columns that repeat others.'
        )
