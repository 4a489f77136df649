"""The parts of check_device.py. Each yields its figures as it finds them, and raises if a check fails."""

import importlib.util
import multiprocessing
import os
import platform
import re
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from benchmark_sampler import jax_moseq_sweep, peak_mb, series

import torchmsvar
from torchmsvar import cli
from torchmsvar.devices import pick_device, wait_for
from torchmsvar.sampler.jobs import checkpoint

ROOT = Path(__file__).resolve().parents[1]
CYCLE = 32  # Sweeps, in which every move at the paper's size comes its usual number of times.

Figures = Iterator[dict[str, Any]]


class Check(NamedTuple):
    """What a part is asked to do."""

    device: torch.device
    fused: bool
    quick: bool
    route: Path | None
    out: Path

    @classmethod
    def of(cls, device: str, *others: Any) -> "Check":
        """From the device's name."""
        return cls(pick_device(device), *others)

    @property
    def series(self) -> torch.Tensor:
        """One of the paper's size, unless the check is quick."""
        return torch.from_numpy(series(2, 2) if self.quick else series(15, 31))

    def config(self, preset: str = "paper", **sampler: Any) -> torchmsvar.Config:
        """A preset, fused or not."""
        return torchmsvar.Config.load(preset, sampler={"fused": self.fused} | sampler)

    def small_fit(self, **options: Any) -> torchmsvar.Posterior:
        """One that has missing values, the search and every move."""
        y = torch.from_numpy(series(3, 1))[:, :40, :2]
        y[:, 5::7, 0] = torch.nan
        config = self.config(states=2, warmup=8, draws=12 if self.quick else 60)
        return torchmsvar.sample_posterior(y, config=config, device=self.device, **options)

    def seconds(self, work: Callable[[], object]) -> float:
        """How long some work takes, until the device has done it."""
        start = time.perf_counter()
        work()
        wait_for(self.device)
        return round(time.perf_counter() - start, 4)


def machine(check: Check) -> Figures:
    """What the figures are of."""
    name = torch.cuda.get_device_name(check.device) if check.device.type == "cuda" else platform.machine()
    yield {"device": str(check.device), "name": name, "threads": torch.get_num_threads(), "quick": check.quick}
    yield {"python": platform.python_version(), "torch": str(torch.__version__)}


def numerical_tests(check: Check) -> Figures:
    """The tests that take the `device` fixture."""
    tests = sorted(ROOT.glob("tests/distributions/test_ffbs.py" if check.quick else "tests/**/test_*.py"))
    files = [path for path in tests if re.search(r"def test_\w+\([^)]*device", path.read_text())]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-m", "not slow", "--device", str(check.device)]
    workers = [] if check.quick else ["--numprocesses", "auto", "--maxprocesses", "8", "--dist", "worksteal"]
    command += ["-p", "no:benchmark"]  # If it is installed, it warns of the workers, and a warning is an error.
    with subprocess.Popen([*command, *workers, *files], cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            yield {"last_line": line.strip()}
    assert process.returncode == 0, "Some tests failed. The log has them."


def seed_twice(check: Check) -> Figures:
    """A series' and a route's fit, and a forecast, are each the same twice."""
    _assert_same(check.small_fit(), check.small_fit())
    yield {"series": "the same"}
    visits = torchmsvar.simulate(days=3, stops=5)
    config = check.config("default", states=2, warmup=4, draws=8)
    models = [torchmsvar.fit(visits, config, device=check.device) for _ in range(2)]
    _assert_same(*models)
    pd.testing.assert_frame_equal(*(model.forecast(visits, "2025-03-05 17:30").to_frame() for model in models))
    yield {"route": "the same"}


def kill_and_resume(check: Check) -> Figures:
    """A fit whose process is killed goes on to the draws of an unbroken one."""
    with tempfile.TemporaryDirectory() as folder:
        process = multiprocessing.get_context("spawn").Process(target=_fit_until_killed, args=(check, folder))
        process.start()
        unbroken = check.small_fit()
        process.join()
        assert process.exitcode == -signal.SIGKILL, f"The fit ended with status {process.exitcode} before the kill."
        done: list[torchmsvar.SweepRecord] = []
        _assert_same(check.small_fit(checkpoint=folder, resume=True, callback=done.append), unbroken)
    assert done[0].sweep > 1, "The fit started afresh."
    yield {"resumed_at_sweep": done[0].sweep}


def _fit_until_killed(check: Check, folder: str) -> None:
    vars(checkpoint).update(_INTERVAL_SECONDS=0, _WORK_PER_COST=0)  # A checkpoint after every sweep.
    check.small_fit(checkpoint=folder, callback=lambda done: done.sweep < 14 or os.kill(os.getpid(), signal.SIGKILL))


def _assert_same(first: torch.nn.Module, second: torch.nn.Module) -> None:
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0, equal_nan=True)


def waits(check: Check) -> Figures:
    """The lines at which the host waits for CUDA: in sweeps between two looks for a failure, and in a forecast."""
    is_cuda = check.device.type == "cuda"
    watch = torch.cuda.set_sync_debug_mode if is_cuda else lambda _: None
    # By the 50th sweep, every kind has been captured.
    first, last = (2, 4) if check.quick else (51, 99)
    visits = torchmsvar.simulate(days=3, stops=5)
    model = torchmsvar.fit(visits, check.config("default", states=2, warmup=4, draws=8), device=check.device)
    model.forecast(visits, "2025-03-05 17:20")  # The first one prepares the model.

    def watch_some(record: torchmsvar.SweepRecord) -> None:
        watch("warn" if first <= record.sweep < last else "default")

    with warnings.catch_warnings(record=True, action="always") as caught:
        y = check.series[:4]
        y[:, 5::7, 0] = torch.nan
        config = check.config(warmup=0, draws=last)
        torchmsvar.sample_posterior(y, config=config, device=check.device, callback=watch_some)
        watch("warn")
        model.forecast(visits, "2025-03-05 17:30")
        watch("default")
    found = Counter(f"{each.filename}:{each.lineno}" for each in caught if "a synchronizing" in str(each.message))
    yield {"waits": found} if is_cuda else {"status": "skipped", "why": "only CUDA reports its waits"}
    assert not found, "The host waited for the device."


def sweeps(check: Check) -> Figures:
    """The milliseconds of a sweep of all the chains, with all that is kept of it."""
    timed, groups = {}, {}
    for chains in (2,) if check.quick else (4, 64, 256):
        clock: list[float] = []
        _mark_sweeps(check, chains, CYCLE, lambda clock=clock: clock.append(time.perf_counter()))
        # Chains that do not fit the memory budget at once run in groups, each of which is marked.
        timed[chains], groups[chains] = round(1e3 * (sum(clock[1::2]) - sum(clock[::2])) / CYCLE, 2), len(clock) // 2
        yield {"ms_a_sweep_by_chains": timed, "groups": groups, "peak_mb": round(peak_mb(check.device))}


def _mark_sweeps(check: Check, chains: int, count: int, mark: Callable[[], object]) -> None:
    """Call `mark` before and after the last `count` sweeps of two cycles. In the first, every kind of sweep has run."""
    warmup = 4 if check.quick else 20

    def at_the_ends(record: torchmsvar.SweepRecord) -> None:
        if record.sweep in (2 * CYCLE + 1 - count, 2 * CYCLE + 1):
            wait_for(check.device)
            mark()

    config = check.config(chains=chains, warmup=warmup, draws=2 * CYCLE + 1 - warmup)
    torchmsvar.sample_posterior(check.series, config=config, device=check.device, callback=at_the_ends)


def profile(check: Check) -> Figures:
    """Where the time of some sweeps goes. Two of them reassign runs, and one tries a split or a merge."""
    chains, count = 4, 8
    profiler = torch.profiler.profile()
    switches = iter([profiler.start, profiler.stop])
    _mark_sweeps(check, chains, count, lambda: next(switches)())
    is_cuda = check.device.type == "cuda"
    order = "self_device_time_total" if is_cuda else "self_cpu_time_total"
    table = profiler.key_averages().table(sort_by=order, row_limit=60, max_name_column_width=90)
    path = check.out / ("profile-fused.txt" if check.fused else "profile.txt")
    path.write_text(f"{count} sweeps of {chains} chains\n{table}")
    kernels = sum(event.device_type.name == "CUDA" for event in profiler.events())
    yield {"profile": path.name} | ({"kernels_a_sweep": round(kernels / count)} if is_cuda else {})


def jax_moseq(check: Check) -> Figures:
    """The milliseconds of the peer's sweep of one chain, on the same kind of device."""
    if not importlib.util.find_spec("jax_moseq"):
        yield {"status": "skipped", "why": "jax-moseq is not installed"}
        return
    os.environ |= {"JAX_PLATFORMS": check.device.type, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    sweep = jax_moseq_sweep(check.series.numpy(), 30)
    times = [check.seconds(sweep) for _ in range(12)]
    yield {"ms_a_sweep": round(1e3 * statistics.median(times[2:]), 2)}


def papers_job(check: Check) -> Figures:
    """The paper's model of a route, 4 chains of 10,000 sweeps, and its scores on the last quarter of the days."""
    size = {"days": 4, "stops": 4} if check.quick else {"days": 20, "stops": 32, "headway_minutes": 8}
    visits = torchmsvar.read_visits(check.route) if check.route else torchmsvar.simulate(**size)
    days = sorted(visits["service_date"].unique())

    def fit(**sweeps: int) -> torchmsvar.RouteModel:
        return torchmsvar.fit(visits, check.config(**sweeps), until=days[-1 - len(days) // 4], device=check.device)

    start = time.perf_counter()
    model = fit(warmup=8, draws=8) if check.quick else fit()
    wait_for(check.device)
    diagnostics = model.posterior.diagnostics
    yield {"fit_seconds": round(time.perf_counter() - start, 1), "fit_peak_mb": round(peak_mb(check.device))}
    yield {"rhat_forecast": diagnostics.rhat_forecast, "rhat_log_likelihood": diagnostics.rhat_log_likelihood}

    start = time.perf_counter()
    table = torchmsvar.evaluate(model, visits, every_minutes=240 if check.quick else 15).table()
    yield {"evaluate_seconds": round(time.perf_counter() - start, 1), "peak_mb": round(peak_mb(check.device))}
    yield {"scores": table[["target", "forecaster", "cases", "crps", "cover90"]].round(3).to_dict("records")}


def network(check: Check) -> Figures:
    """The seconds to fit some simulated routes, and to forecast them all, on the device and on the CPU."""
    routes, stops = (2, 4) if check.quick else (8, 20)
    tables = [torchmsvar.simulate(days=4, stops=stops, seed=n).assign(route_id=str(n)) for n in range(routes)]
    visits = pd.concat(tables).assign(vehicle_id=lambda table: table["route_id"] + table["vehicle_id"])
    today = visits[visits["service_date"] == visits["service_date"].max()]
    yield {"routes": routes}
    with tempfile.TemporaryDirectory() as folder:
        visits.to_csv(f"{folder}/visits.csv", index=False)
        for device in dict.fromkeys(["cpu", str(check.device)]):
            out = f"{folder}/{device}"
            command = ["fit", f"{folder}/visits.csv", "--all-routes", "--out", out, "--device", device]
            yield {f"fit_seconds_on_{device}": check.seconds(lambda command=command: cli.main(command))}
            models = torchmsvar.Network(out, device=device)

            def forecast(models: torchmsvar.Network = models) -> None:
                frames = [each.to_frame() for each in models.forecast(today, "2025-03-06 17:30").values()]
                assert len(frames) == routes, "Some routes have no model. The log says why."

            yield {f"forecast_seconds_on_{device}": statistics.median(check.seconds(forecast) for _ in range(5))}
