"""Time the matching of simulated pings, and measure its memory in a process of its own.

python scripts/benchmark_positions.py million
python scripts/benchmark_positions.py month --routes 10 --days 30

The first is `visits_from_positions` beside pandas reading the same CSV file. The second is the command `visits` on
one CSV file. A route has about 34,000 pings a day, so a city of 100 has 100 million in a month.
"""

import multiprocessing
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import cyclopts
import pandas as pd

import torchmsvar
from torchmsvar.cli import main
from torchmsvar.simulation.feeds import simulate_feeds, zipped

IDS = ["vehicle_id", "trip_id", "route_id", "route_short_name", "stop_id", "shape_id", "block_id"]
TURNS = 7

app = cyclopts.App(help=__doc__)


@app.command
def million() -> None:
    """One route, on as many days as it takes."""
    with tempfile.TemporaryDirectory() as folder:
        in_another_process(write_city, Path(folder), 1, 30, 1_000_000)
        in_another_process(beside_pandas, Path(folder))


@app.command
def month(routes: int = 10, days: int = 30) -> None:
    """Copies of that route, side by side."""
    with tempfile.TemporaryDirectory() as folder:
        in_another_process(write_city, Path(folder), routes, days, None)
        in_another_process(by_command, Path(folder))


def in_another_process(job: Callable[..., None], *arguments: object) -> None:
    """So that its memory is its own."""
    process = multiprocessing.get_context("spawn").Process(target=job, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def write_city(folder: Path, routes: int, days: int, most: int | None) -> None:
    """As gtfs.zip and positions.csv."""
    gtfs, pings = simulate_feeds(torchmsvar.simulate(days=days, stops=31, headway_minutes=6))
    tables = {name: copies(table, routes) if {*IDS} & {*table} else table for name, table in gtfs.items()}
    (folder / "gtfs.zip").write_bytes(zipped(tables))
    pings = pings[:most]
    for start in range(0, len(pings), 20_000):
        part = copies(pings[start : start + 20_000], routes).sort_values("timestamp", kind="stable")
        part.to_csv(folder / "positions.csv", mode="a", header=not start, index=False)


def copies(table: pd.DataFrame, routes: int) -> pd.DataFrame:
    """Each but the first has other ids, and lies a kilometre further east."""
    every = [table]
    for route in range(1, routes):
        ids = {name: table[name] + f"-{route}" for name in IDS if name in table}
        places = {name: (table[name] + route / 100).round(6) for name in table if "lon" in name}
        every.append(table.assign(**ids, **places))
    return pd.concat(every)


def beside_pandas(folder: Path) -> None:
    """In turns, after one that loads the code."""
    warnings.simplefilter("ignore")
    turns = []
    for turn in range(1 + TURNS):
        start = time.perf_counter()
        rows = len(pd.read_csv(folder / "positions.csv"))
        middle = time.perf_counter()
        torchmsvar.visits_from_positions(folder / "positions.csv", folder / "gtfs.zip")
        turns += [(middle - start, time.perf_counter() - middle)] if turn else []
    theirs, ours = map(statistics.median, zip(*turns, strict=True))
    print(f"{rows:,} pings: {ours:.2f} s, {ours / theirs:.1f} times pandas' {theirs:.2f} s, {peak():.2f} GB at most")


def by_command(folder: Path) -> None:
    """It shows its own progress."""
    start = time.perf_counter()
    main(["visits", f"{folder}/positions.csv", "--gtfs", f"{folder}/gtfs.zip", "--out", f"{folder}/visits.parquet"])
    size = (folder / "positions.csv").stat().st_size / 1e9
    print(f"{size:.2f} GB of CSV: {time.perf_counter() - start:.0f} s, {peak():.2f} GB at most")


def peak() -> float:
    """This process's, in GB, on Linux."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6


if __name__ == "__main__":
    app()
