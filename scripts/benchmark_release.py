"""Time this checkout beside an earlier release, which is installed in another environment.

python scripts/benchmark_release.py OTHER/bin/python [ROUTE.csv ...] [--only fit|live|demo]

Each job runs in a fresh process, through the public interface, and the two releases take turns.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_LIVE = """
import statistics, time, torchmsvar
visits = torchmsvar.simulate(days=16, stops=31, headway_minutes=7.5)
model = torchmsvar.fit(visits, until="2025-03-17", warmup=10, draws=20)
day = visits[visits.service_date == "2025-03-18"].sort_values("actual_arrival_time")
events, live, times = day.astype(str).to_dict("records"), model.live(), []
live.update(events[:3000])
for event in events[3000:3100]:
    start = time.perf_counter()
    live.update(event), live.forecast()
    times.append(time.perf_counter() - start)
print(statistics.median(times))
model.save("route.safetensors"), day.to_csv("day.csv", index=False)
"""


def seconds(python: str, folder: Path, *arguments: str) -> tuple[float, str]:
    """Run Python away from the checkout, and give its time and output."""
    start = time.perf_counter()
    done = subprocess.run([python, "-W", "ignore", *arguments], cwd=folder, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, done.stdout


def show(what: str, new: float, old: float, unit: str = "s") -> None:
    """One line of results."""
    print(f"{what}: {new:.3g} {unit} against {old:.3g} {unit}, a ratio of {new / old:.2f}", flush=True)


def main() -> None:
    """Print each section."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("python")
    parser.add_argument("routes", nargs="*", type=lambda name: str(Path(name).resolve()))
    parser.add_argument("--only", choices=["fit", "live", "demo"])
    arguments = parser.parse_args()
    pythons, command = (sys.executable, arguments.python), ("-m", "torchmsvar")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for route in arguments.routes * (arguments.only in (None, "fit")):
            times = [
                seconds(each, folder, *command, "fit", route, "--out", f"{n}")[0] for n, each in enumerate(pythons)
            ]
            show(f"Fitting {Path(route).name}", *times)
            show("  its file", *((folder / n).stat().st_size / 1e6 for n in "01"), "MB")
        if arguments.only in (None, "live"):
            old, new = (float(seconds(each, folder, "-c", _LIVE)[1]) for each in pythons[::-1])
            show("A live update and a forecast", 1e3 * new, 1e3 * old, "ms")
            forecast = (*command, "forecast", "route.safetensors", "day.csv", "--at", "2025-03-18 17:30")
            turns = [
                [seconds(sys.executable, folder, *job)[0] for job in (forecast, ("-c", "import torch, pandas"))]
                for _ in range(3)
            ]
            show("`forecast` beside importing torch and pandas", *map(statistics.median, zip(*turns, strict=True)))
        if arguments.only in (None, "demo"):
            show("The demo", *(seconds(each, folder, *command, "demo", "--out", "demo")[0] for each in pythons))


if __name__ == "__main__":
    main()
