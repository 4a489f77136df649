"""Seconds until the chains reach the posterior, and effective samples a second, on a route's whole runs.

python scripts/benchmark_mixing.py ROUTE.csv

The model is the paper's, with 30 regimes and 4 chains. jax-moseq, where it is installed, gets the same runs and as
much time. A chain's gain is log p(data, regimes) above that of one regime. The chains have arrived once each is
within a tenth of the greatest gain that any reached.
"""

import argparse
import importlib.util
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from benchmark_sampler import jax_moseq_model
from torch import Tensor

import torchmsvar
from torchmsvar.devices import keep_freed_memory
from torchmsvar.distributions.mniw import whiten
from torchmsvar.models.model import prepared
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.jobs.stages import search_temperature
from torchmsvar.sampler.posterior.diagnostics import rhat_and_ess
from torchmsvar.sampler.posterior.probes import Probes
from torchmsvar.sampler.priors.prior import Prior, make_prior, paper_emission
from torchmsvar.sampler.sweep import gibbs
from torchmsvar.sampler.sweep.active_set import ActiveSet
from torchmsvar.sampler.sweep.collapsed import Target
from torchmsvar.sampler.sweep.switching import SwitchingParameters

CHAINS, STATES, WARMUP = 4, 30, 500
SETTINGS = torchmsvar.Config.load("paper", sampler={"warmup": WARMUP}).sampler


class Draw(NamedTuple):
    """What one sweep of all chains took, and gave."""

    seconds: float
    regimes: Tensor
    emission: Tensor
    switching: SwitchingParameters


def whole_runs(runs: torchmsvar.RunBatch) -> tuple[Tensor, Tensor]:
    """The z-scores of the runs without holes, by day, and each day's length."""
    days = [day[:length][~day[:length].isnan().any(-1)] for day, length in zip(runs.values, runs.lengths, strict=True)]
    spread, mean = torch.std_mean(torch.cat(days), 0)
    days = [((day - mean) / spread)[:, spread > 0] for day in days if len(day) > 1]
    return torch.nn.utils.rnn.pad_sequence(days, True), torch.tensor([len(day) for day in days])


def ours(data: Sequences, prior: Prior) -> Iterator[Draw]:
    """The sweeps of a fit."""
    state = gibbs.init(CHAINS, data, prior)
    while True:
        start = time.perf_counter()
        state, info = gibbs.sweep(state, data, prior, search=search_temperature(SETTINGS, state.sweep, data.dim))
        yield Draw(time.perf_counter() - start, state.regimes, info.emission, state.switching.among(info.active))


def jax_moseq(y: Tensor, lengths: Tensor) -> Iterator[Draw]:
    """Its chains take turns, each from regimes dealt at random. Compilation is left out."""
    import jax
    from jax_moseq.models import arhmm

    real = torch.arange(y.shape[1]) < lengths[:, None]
    data, models = zip(*(jax_moseq_model(y.numpy(), real.numpy(), STATES, seed) for seed in range(CHAINS)), strict=True)
    jax.block_until_ready(arhmm.resample_model(data[0], **models[0]))

    def stacked(group: str, name: str) -> Tensor:
        return torch.tensor(np.stack([model[group][name] for model in models]))

    while True:
        start = time.perf_counter()
        models = [jax.block_until_ready(arhmm.resample_model(data[0], **model)) for model in models]
        seconds, transition = time.perf_counter() - start, stacked("params", "pi").double()
        emission = whiten(stacked("params", "Ab").roll(1, -1).double(), stacked("params", "Q").double()).float()
        switching = SwitchingParameters(
            transition.mean(1), transition, torch.ones_like(transition[:, :1]), transition[..., None][..., :0]
        )
        yield Draw(seconds, stacked("states", "z")[:, real[:, 1:]].long(), emission, switching)


class Trace(NamedTuple):
    """One sampler's sweeps."""

    seconds: Tensor
    gains: Tensor
    forecasts: Tensor

    def report(self, name: str, best: float) -> None:
        """The second half of the sweeps count as draws."""
        arrived, half = (self.gains >= 0.9 * best).all(1), len(self.seconds) // 2
        when = f"after {self.seconds[arrived][0]:.1f} s" if arrived.any() else f"not in {self.seconds[-1]:.0f} s"
        rhat, ess = rhat_and_ess(self.forecasts[:, half:])
        print(f"{name}: arrived {when}, and ended at gains of {self.gains[-1].round().long().tolist()}.")
        print(f"  Worst forecast: R-hat {rhat:.2f}, {ess / (self.seconds[-1] - self.seconds[half]):.2f} effective/s")


def follow(draws: Iterator[Draw], gain: Callable[[Tensor], Tensor], probes: Probes, seconds: float) -> Trace:
    """Score each sweep, off the clock."""
    rows, spent = [], 0.0
    for draw in draws:
        spent += draw.seconds
        rows.append((spent, gain(draw.regimes), probes.forecast(draw.emission, draw.switching)))
        if spent > seconds:
            break
    times, gains, forecasts = zip(*rows, strict=True)
    return Trace(torch.tensor(times), torch.stack(gains), torch.stack(forecasts, 1))


@torch.inference_mode()
def compare(y: Tensor, lengths: Tensor) -> None:
    """Print each sampler's figures."""
    series = make_series(y, lengths)
    data = series.packed().to(y.device, torch.float32)
    prior = make_prior(tuple(each.double() for each in paper_emission(data)), data, STATES, SETTINGS)
    probes, even = Probes.of(data, series.layout.value_kind), SwitchingParameters.even(CHAINS, data, prior)

    def log_joint(regimes: Tensor) -> Tensor:
        target = Target(data.rows[None], data, prior, ActiveSet.sample(regimes, STATES, 1e-9))
        return target.log_joint(target.partition(target.active.slot.gather(1, regimes), even))

    level = log_joint(torch.zeros(CHAINS, len(data.rows), dtype=torch.long))
    scoring = (lambda regimes: log_joint(regimes) - level), probes
    traces = {"torchmsvar": follow(itertools.islice(ours(data, prior), 2 * WARMUP), *scoring, torch.inf)}
    if importlib.util.find_spec("jax_moseq"):
        traces["jax-moseq"] = follow(jax_moseq(y, lengths), *scoring, float(traces["torchmsvar"].seconds[-1]))
    for name, trace in traces.items():
        trace.report(name, max(float(each.gains.max()) for each in traces.values()))


def main() -> None:
    """Time a default fit, and then the paper's model."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("route")
    parser.add_argument("--whole", action="store_true", help="run the paper's 9,000 + 1,000 sweeps, and no peer")
    warnings.simplefilter("ignore")
    keep_freed_memory()
    given = parser.parse_args()
    visits = torchmsvar.read_visits(given.route)
    start = time.perf_counter()
    model = torchmsvar.fit(visits)
    seconds = time.perf_counter() - start
    print(f"Default fit: {seconds:.1f} s in all, {model.posterior.diagnostics.ess_forecast / seconds:.0f} effective/s")
    torch.manual_seed(0)
    y, lengths = whole_runs(prepared(model).history)
    if not given.whole:
        compare(y, lengths)
        return
    posterior = torchmsvar.sample_posterior(y, lengths, config="paper", dtype=torch.float32)
    print(
        posterior.diagnostics, "Runs in each regime:", posterior.regime_probabilities.sum((0, 1))[:10].round(), sep="\n"
    )


if __name__ == "__main__":
    main()
