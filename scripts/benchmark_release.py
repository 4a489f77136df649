"""Time this checkout beside a release that is installed in another environment.

python scripts/benchmark_release.py OTHER/bin/python fit ROUTE.csv...
python scripts/benchmark_release.py OTHER/bin/python live
python scripts/benchmark_release.py OTHER/bin/python demo
python scripts/benchmark_release.py OTHER/bin/python network-fit sunt/ models/
python scripts/benchmark_release.py OTHER/bin/python network-forecast DAY.parquet models/ "2024-09-08 15:30"

Each job runs in a fresh process, and the two releases take turns. The networks are SUNT's.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

JOBS = Path(__file__).resolve().with_name("release_jobs.py")
COMMAND = "-m", "torchmsvar"
PRESET, ZONE = "sunt", "America/Bahia"
TURNS = 5


class Release:
    """A Python that has torchmsvar, and a folder of its own away from the checkout."""

    def __init__(self, python: str, folder: Path) -> None:
        self.python, self.folder = Path(python).absolute(), folder
        folder.mkdir()

    def run(self, *arguments: object) -> str:
        """What Python prints."""
        words = [str(each.resolve() if isinstance(each, Path) else each) for each in arguments]
        done = subprocess.run([self.python, "-W", "ignore", *words], cwd=self.folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        return done.stdout

    def seconds(self, *arguments: object) -> float:
        """How long it takes."""
        start = time.perf_counter()
        self.run(*arguments)
        return time.perf_counter() - start

    def job(self, *arguments: object) -> Any:
        """The figures of a function in release_jobs.py."""
        return json.loads(self.run(JOBS, *arguments))


def show(what: str, new: float, old: float, unit: str = "s") -> float:
    """Print one line of results, and give the ratio."""
    print(f"{what}: {new:.4g} {unit} against {old:.4g} {unit}, a ratio of {new / old:.2f}", flush=True)
    return new / old


def in_turn(*contestants: Callable[[], float]) -> list[float]:
    """The median of each one's turns."""
    turns = [[each() for each in contestants] for _ in range(TURNS)]
    return [statistics.median(each) for each in zip(*turns, strict=True)]


def fit(new: Release, old: Release, *routes: str) -> None:
    """The whole command, with default settings."""
    ratios = []
    for route in map(Path, routes):
        times = [each.seconds(*COMMAND, "fit", route, "--out", "model") for each in (new, old)]
        ratios.append(show(f"Fitting {route.name}", *times))
        show("  its file", *((each.folder / "model").stat().st_size / 1e6 for each in (new, old)), "MB")
    print(f"Geometric mean: {statistics.geometric_mean(ratios):.2f}")


def live(new: Release, old: Release) -> None:
    """A live update, and the start of `forecast`."""
    new.job("prepare", "route")
    old.job("prepare", "route")
    new.job("prepare", "alone")
    blended, alone, before = in_turn(
        lambda: 1e3 * new.job("live", "route"),
        lambda: 1e3 * new.job("live", "alone"),
        lambda: 1e3 * old.job("live", "route"),
    )
    show("A live update and a forecast", blended, before, "ms")
    show("  by the model alone, with no pace", alone, before, "ms")
    forecast = (*COMMAND, "forecast", "route.safetensors", "day.csv", "--at", "2025-03-18 17:30")
    times = in_turn(lambda: new.seconds(*forecast), lambda: new.seconds("-c", "import torch, pandas"))
    show("`forecast` beside importing torch and pandas", *times)


def demo(new: Release, old: Release) -> None:
    """What scripts/demo.sh runs."""
    show("The demo", *(each.seconds(*COMMAND, "demo", "--out", "demo") for each in (new, old)))


def network_fit(new: Release, old: Release, records: str, models: str) -> None:
    """With default settings. Both leave their models in `models`."""
    folders = Path(models, "new"), Path(models, "old")
    command = (*COMMAND, "fit", Path(records), "--config", PRESET, "--timezone", ZONE, "--all-routes", "--out")
    times = new.seconds(*command, folders[0]), old.seconds(*command, folders[1])
    show("Fitting the network", *times)
    sizes = [[file.stat().st_size / 1e9 for file in folder.glob("*.safetensors")] for folder in folders]
    show(f"  its {len(sizes[0])} models, against {len(sizes[1])}", *map(sum, sizes), "GB")


def network_forecast(new: Release, old: Release, records: str, models: str, at: str) -> None:
    """From the models that `network-fit` left."""
    for each in (new, old):
        each.job("in_service", Path(records), PRESET, ZONE, at)
    turns = [[each.job("network", Path(models, each.folder.name), at) for each in (new, old)] for _ in range(TURNS)]
    ours, theirs = (
        {key: statistics.median(turn[key] for turn in own) for key in own[0]} for own in zip(*turns, strict=True)
    )
    show(f"{ours['all routes']} routes against {theirs['all routes']}, with their tables", ours["all"], theirs["all"])
    show("  the most memory", ours["GB"], theirs["GB"], "GB")
    show(f"  beside {ours['tenth routes']} of them", ours["all"], ours["tenth"])


def main() -> None:
    """Run one section."""
    sections = {each.__name__.replace("_", "-"): each for each in (fit, live, demo, network_fit, network_forecast)}
    if len(sys.argv) < 3 or sys.argv[2] not in sections:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        releases = Release(sys.executable, Path(folder, "new")), Release(sys.argv[1], Path(folder, "old"))
        sections[sys.argv[2]](*releases, *sys.argv[3:])


if __name__ == "__main__":
    main()
