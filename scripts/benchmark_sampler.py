"""Time the sampler at the paper's size: 15 days of 134 runs, 63 values, 30 regimes and 4 chains.

python scripts/benchmark_sampler.py [--device cuda] [--only ratios|scaling]

Contestants take turns within one run, so that a noisy machine slows all alike. jax-moseq is timed
where it is installed. It is no dependency, since its licence is non-commercial.
"""

import argparse
import importlib.util
import multiprocessing
import resource
import statistics
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg, stats

import torchmsvar
from torchmsvar.devices import dtypes, keep_freed_memory, pick_device
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.priors.prior import Prior, make_prior, paper_emission
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs

PAPER = {"chains": 4, "regimes": 30, "days": 15, "links": 31}
GROWTH = {"chains": (1, 16), "regimes": (5, 60), "days": (150,), "links": (10, 60)}
RUNS = 134

Work = Callable[[], object]


def series(days: int, links: int) -> np.ndarray:
    """Eight regimes with their own means, which last for some runs, and some dependence on the leader."""
    rng, dim = np.random.default_rng(0), 2 * links + 1
    regimes = rng.integers(8, size=(days, RUNS // 5 + 1)).repeat(5, axis=1)[:, :RUNS]
    y = rng.normal(size=(days, RUNS, dim)) + rng.normal(size=(8, dim))[regimes]
    y[:, 1:] += 0.3 * y[:, :-1]
    return y.astype(np.float32)


def problem(
    device: torch.device, chains: int, regimes: int, days: int, links: int
) -> tuple[gibbs.State, Sequences, Prior]:
    """A state after the warm-up, and its data and prior, as the `paper` preset makes them."""
    keep_freed_memory()
    dtype, wide = dtypes(SamplerSettings().precision, device)
    data, settings = (
        make_series(series(days, links)).packed().to(device, dtype),
        torchmsvar.Config.load("paper").sampler,
    )
    prior = make_prior(tuple(each.to(wide) for each in paper_emission(data)), data, regimes, settings)
    state = gibbs.init(chains, data, prior)
    for _ in range(30):
        state, _ = gibbs.sweep(state, data, prior, search=1.0)
    return state, data, prior


def sweeps(state: gibbs.State, data: Sequences, prior: Prior) -> Work:
    """One more sweep at each call, so that the moves come at their own rate."""

    def work() -> None:
        nonlocal state
        state, _ = gibbs.sweep(state, data, prior)

    return work


@torch.inference_mode()
def take_turns(device: torch.device, contestants: dict[str, Work], rounds: int) -> dict[str, float]:
    """Median milliseconds of each, leaving out the first round."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds + 1):
        for name, work in contestants.items():
            start = time.perf_counter()
            work()
            torch.get_device_module(device).synchronize()
            times[name].append(1e3 * (time.perf_counter() - start))
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def numpy_sweep(y: np.ndarray, regimes: np.ndarray, states: int, rng: np.random.Generator) -> None:
    """One chain's sweep as a textbook has it, with loops over regimes, days and runs."""
    x, target = np.concatenate([np.ones_like(y[:, 1:, :1]), y[:, :-1]], -1).astype(float), y[:, 1:].astype(float)
    dim, density = y.shape[-1], np.empty((*regimes.shape, states))
    counts = np.zeros((states, states))
    np.add.at(counts, (regimes[:, :-1], regimes[:, 1:]), 1)
    transition = np.array([rng.dirichlet(row + 0.2) for row in counts])
    for state in range(states):
        own_x, own_y = x[regimes == state], target[regimes == state]
        spread = np.linalg.inv(own_x.T @ own_x + np.diag([2] + [1] * dim))
        mean = own_y.T @ own_x @ spread
        scale = np.eye(dim) + own_y.T @ own_y - mean @ own_x.T @ own_y
        covariance = stats.invwishart.rvs(dim + 2 + len(own_y), scale, random_state=rng)
        root = np.linalg.cholesky(covariance)
        coef = mean + root @ rng.normal(size=mean.shape) @ np.linalg.cholesky(spread).T
        white = linalg.solve_triangular(root, (target.reshape(-1, dim) - x.reshape(-1, dim + 1) @ coef.T).T, lower=True)
        density[..., state] = (-(white**2).sum(0) / 2 - np.log(root.diagonal()).sum()).reshape(regimes.shape)
    for day, likelihood in enumerate(np.exp(density - density.max(-1, keepdims=True))):
        predicted = np.full(states, 1 / states)
        for run in likelihood:
            run *= predicted
            run /= run.sum()
            predicted = run @ transition
        following = np.ones(states)
        for run in reversed(range(len(likelihood))):
            chances = likelihood[run] * following
            regimes[day, run] = rng.choice(states, p=chances / chances.sum())
            following = transition[:, regimes[day, run]]


def jax_moseq_model(y: np.ndarray, real: np.ndarray, states: int, seed: int) -> tuple[dict, dict]:
    """Its data, and one chain of the same autoregressive hidden Markov model in float32, from random regimes."""
    import jax
    from jax_moseq.models import arhmm

    data = {"x": jax.device_put(y), "mask": jax.device_put(real.astype(np.float32))}
    switching = {"num_states": states, "alpha": 0.2 * states, "kappa": 0.0, "gamma": 1000.0}
    regression = {"nlags": 1, "latent_dim": y.shape[-1], "K_0_scale": 1.0, "S_0_scale": 1.0}
    model = arhmm.init_model(data, seed=jax.random.PRNGKey(seed), trans_hypparams=switching, ar_hypparams=regression)
    model["states"]["z"] = jax.device_put(np.random.default_rng(seed).integers(states, size=real[:, 1:].shape))
    return data, model


def jax_moseq_sweep(y: np.ndarray, states: int) -> Work:
    """One sweep of that chain."""
    import jax
    from jax_moseq.models import arhmm

    data, model = jax_moseq_model(y, np.ones(y.shape[:2]), states, 0)
    return lambda: jax.block_until_ready(arhmm.resample_model(data, **model))


def ratios(device: torch.device) -> None:
    """Beside the alternatives, and the one dense product that the likelihoods amount to."""
    (state, data, prior), y, rng = problem(device, **PAPER), series(15, 31), np.random.default_rng(0)
    regimes, weights = rng.integers(30, size=(15, RUNS - 1)), torch.randn(data.rows.shape[1], 30 * 63, device=device)
    product = data.rows @ weights
    others = {"NumPy loops": lambda: numpy_sweep(y, regimes.copy(), 30, rng)}
    if importlib.util.find_spec("jax_moseq"):
        others["jax-moseq"] = jax_moseq_sweep(y, 30)
    # Each contestant repeats, so that the thread pool of the one before has gone quiet for most of its turn.
    repeats = {"ours": 32, "floor": 40} | dict.fromkeys(others, 3)
    works = {
        "ours": sweeps(state, data, prior),
        "floor": lambda: torch.mm(data.rows, weights, out=product),
    } | others
    turns = {name: lambda name=name: [works[name]() is None for _ in range(repeats[name])] for name in works}
    ms = {name: total / repeats[name] for name, total in take_turns(device, turns, 5).items()}
    ours = ms.pop("ours") / PAPER["chains"]
    print(f"Per chain and sweep: {ours:.1f} ms, {ours / ms['floor']:.1f} times the floor ({ms.pop('floor'):.1f} ms)")
    for name, each in ms.items():
        print(f"  {each / ours:.1f} times as fast as {name} ({each:.0f} ms)")


def peak_mb(device: torch.device) -> float:
    """The most memory that this process has used."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def measure(device: torch.device, size: dict[str, int]) -> tuple[float, float]:
    """Milliseconds per sweep, and the peak MB that sampling adds to a fresh process."""
    before, work = peak_mb(device), sweeps(*problem(device, **size))
    return take_turns(device, {"": lambda: [work() for _ in range(32)]}, 1)[""] / 32, peak_mb(device) - before


def scaling(device: torch.device) -> None:
    """Time and memory as each size moves away from the paper's."""
    changes = [{}] + [{name: value} for name, values in GROWTH.items() for value in values]
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        results = [pool.apply(measure, (device, PAPER | change)) for change in changes]
    for change, (ms, mb) in zip(changes, results, strict=True):
        print(f"{change or PAPER}: {ms:.0f} ms a sweep ({ms / results[0][0]:.2f} times), {mb:.0f} MB")


def main() -> None:
    """Print each section."""
    sections = {"ratios": ratios, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--only", choices=sections)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [arguments.only] if arguments.only else sections:
        sections[name](pick_device(arguments.device))


if __name__ == "__main__":
    main()
