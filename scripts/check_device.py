"""Check and time torchmsvar on a device, in under 8 minutes. Run it first on a new card.

python scripts/check_device.py --device cuda --out FOLDER [--quick] [ROUTE.csv.gz]

Each part runs in a process of its own, for its share of the time that is left, so that one which fails or hangs costs
only itself. FOLDER gets results.json, which is written anew after every figure, log.txt and the profiles. The exit
status is 1 if a part failed. One that ran out of time keeps the figures that it had, and is no failure.
"""

import argparse
import json
import multiprocessing
import os
import platform
import sys
import time
import traceback
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # The checkout need not be installed.

# For each part: its function in device_parts.py, whether it sets `sampler.fused`, and its share of the time.
PARTS = {
    "machine": ("machine", False, 1),
    "seed": ("seed_twice", False, 2),
    "resume": ("kill_and_resume", False, 3),
    "waits": ("waits", False, 2),
    "sweeps": ("sweeps", False, 5),
    "fused-seed": ("seed_twice", True, 2),
    "fused-resume": ("kill_and_resume", True, 3),
    "fused-waits": ("waits", True, 2),
    "fused-sweeps": ("sweeps", True, 5),
    "profile": ("profile", False, 3),
    "fused-profile": ("profile", True, 3),
    "jax-moseq": ("jax_moseq", False, 3),
    "network": ("network", False, 6),
    "tests": ("numerical_tests", False, 12),
    "fused-job": ("papers_job", True, 6),
    "job": ("papers_job", False, 8),
}


def run_part(name: str, given: argparse.Namespace, pipe: Connection) -> None:
    """Send each of a part's figures as it comes, and last its status. All that it prints goes to the log."""
    with (given.out / "log.txt").open("a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    print(f"--- {name}", flush=True)
    warnings.simplefilter("ignore")
    try:
        import device_parts

        function, fused, _ = PARTS[name]
        check = device_parts.Check.of(given.device, fused, given.quick, given.route, given.out)
        if fused and check.device.type != "cuda":
            pipe.send({"status": "skipped", "why": "sampler.fused applies to CUDA alone"})
            return
        for figures in getattr(device_parts, function)(check):
            pipe.send(figures)
    except Exception as error:
        traceback.print_exc()
        pipe.send({"status": "failed", "why": f"{type(error).__name__}: {error}"[:500]})


def watch_part(name: str, given: argparse.Namespace, seconds: float, results: dict[str, dict]) -> None:
    """Run a part for at most so long, and keep the file of results up to date."""
    context, began = multiprocessing.get_context("spawn"), time.monotonic()
    reading, writing = context.Pipe(duplex=False)
    process = context.Process(target=run_part, args=(name, given, writing))
    process.start()
    writing.close()
    own = results[name] = {"status": "running"}
    try:
        while (left := began + seconds - time.monotonic()) > 0 and reading.poll(left):
            own |= reading.recv()
            write(results, given.out)
        ending = {"status": "out of time"}
    except EOFError:
        process.join(10)
        crash = {"status": "failed", "why": f"Its process ended with status {process.exitcode}."}
        ending = {"status": "passed"} if process.exitcode == 0 else crash
    finally:
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()
    own |= (ending if own["status"] == "running" else {}) | {"seconds": round(time.monotonic() - began, 1)}
    write(results, given.out)


def write(results: dict[str, dict], folder: Path) -> None:
    """Write the results, with how many times as fast as jax-moseq each kind of sweep is, for one chain."""
    if peer := results.get("jax-moseq", {}).get("ms_a_sweep"):
        for name in results.keys() & {"sweeps", "fused-sweeps"}:
            timed = results[name].get("ms_a_sweep_by_chains", {})
            results[name]["times_jax_moseq"] = {chains: round(peer * chains / ms, 1) for chains, ms in timed.items()}
    (folder / "results.json").write_text(json.dumps(results, indent=1))


def main() -> int:
    """Run the parts in turn."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("route", nargs="?", type=Path, help="stop visits for the paper's job; by default, simulated")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that every part runs")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seconds", type=float, default=460, help="the time for all the parts together")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    (given.out / "log.txt").write_text(f"{platform.platform()}\n")

    results: dict[str, dict] = {}
    deadline = time.monotonic() + given.seconds
    for done, name in enumerate(given.only):
        share = PARTS[name][2] / sum(PARTS[later][2] for later in given.only[done:])
        # Few parts need all of their time, so each may take twice its share, if that leaves the later ones half.
        watch_part(name, given, max(share, min(2 * share, 0.5)) * (deadline - time.monotonic()), results)
        print(name, json.dumps(results[name]), flush=True)
    return any(part["status"] == "failed" for part in results.values())


if __name__ == "__main__":
    sys.exit(main())
