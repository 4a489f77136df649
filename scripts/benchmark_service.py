"""Replay recorded visits into a server on loopback, and time how soon each shows in the feed.

python scripts/benchmark_service.py MODELS RECORDS START [--config sunt] [--timezone ZONE] [--minutes 60] [--speeds 1 4]

A visit has shown once the feed has a forecast of its route that was made at or after its time. It
needs the `test` extra. Each speed replays the next stretch of the day.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict, deque

import httpx
import numpy as np
import pandas as pd
import psutil

import torchmsvar
from torchmsvar.io.writing import records
from torchmsvar.trips.route_index import loose_key

TIME = "actual_arrival_time"


def timed_read(client: httpx.Client, path: str) -> float:
    """Seconds to fetch."""
    start = time.perf_counter()
    client.get(path).raise_for_status()
    return time.perf_counter() - start


def replay(client: httpx.Client, visits: pd.DataFrame, speed: float) -> str:
    """Send each second's visits when they are due, and follow the routes' forecasts."""
    due = deque(visits.groupby(((visits[TIME] - visits[TIME].min()).dt.total_seconds() // speed).to_numpy()))
    waiting, delays, reads, began = defaultdict(deque), [], [], time.monotonic()
    last = began + due[-1][0] + 60
    while (due or any(waiting.values())) and time.monotonic() < last:
        if due and time.monotonic() >= began + due[0][0]:
            second, rows = due.popleft()
            client.post("/visits", json=records(rows)).raise_for_status()
            for route, direction, when in zip(rows.route_id, rows.direction_id, rows[TIME], strict=True):
                waiting[loose_key((route, direction))].append((when, began + second))
            continue
        for route in client.get("/routes").json():
            own = waiting[loose_key((route["route_id"], route["direction_id"]))]
            while own and route["at"] and pd.Timestamp(route["at"]) >= own[0][0]:
                delays.append(time.monotonic() - own.popleft()[1])
        reads.append(timed_read(client, "/trip-updates.pb"))
        time.sleep(0.25)
    delays += [np.inf] * sum(map(len, waiting.values()))
    (middle, late), feed = np.quantile(delays, [0.5, 0.99], method="higher"), 1e3 * np.median(reads)
    return (
        f"{len(delays):,} visits showed in {middle:.1f} s (median) and {late:.1f} s (99th centile). Reading the feed "
        f"of {len(client.get('/trip-updates.pb').content):,} bytes took {feed:.0f} ms."
    )


def main() -> None:
    """Print a line for each speed."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("models", "records", "start"):
        parser.add_argument(name)
    parser.add_argument("--config", default="default")
    parser.add_argument("--timezone", default="UTC")
    parser.add_argument("--minutes", type=float, default=60, help="of the day, for each speed")
    parser.add_argument("--speeds", type=float, nargs="+", default=[1])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    config = torchmsvar.Config.load(arguments.config, data={"timezone": arguments.timezone})
    visits = torchmsvar.read_visits(arguments.records, config=config).sort_values(TIME)
    start, stretch = pd.Timestamp(arguments.start, tz=arguments.timezone), pd.Timedelta(minutes=arguments.minutes)
    with tempfile.TemporaryDirectory() as state:
        options = ["--state", state, "--port", "0", "--clock", "records", "--timezone", arguments.timezone]
        server = subprocess.Popen(
            [sys.executable, "-m", "torchmsvar", "serve", arguments.models, *options],
            env=os.environ | {"TORCHMSVAR_TOKEN": "benchmark"},
            stderr=subprocess.PIPE,
            text=True,
        )
        try:
            address = next(found[0] for line in server.stderr if (found := re.search(r"http://\S+", line)))
            client = httpx.Client(base_url=address, headers={"Authorization": "Bearer benchmark"}, timeout=120)
            served = {loose_key((each["route_id"], each["direction_id"])) for each in client.get("/routes").json()}
            visits = visits[
                [loose_key(key) in served for key in zip(visits.route_id, visits.direction_id, strict=True)]
            ]
            earlier = records(visits[(visits[TIME] < start) & (visits[TIME] > start.normalize())])
            for first in range(0, len(earlier), 20_000):
                client.post("/visits", json=earlier[first : first + 20_000]).raise_for_status()
            time.sleep(len(served) / 10)
            for speed in arguments.speeds:
                result = replay(client, visits[visits[TIME].between(start, start + stretch, "left")], speed)
                memory, start = psutil.Process(server.pid).memory_info().rss / 1e9, start + stretch
                print(f"{len(served)} routes at {speed:g} times real speed, in {memory:.2f} GB: {result}", flush=True)
            print("Problems:", client.get("/healthz").json()["problems"])
        finally:
            server.terminate()
            server.wait()


if __name__ == "__main__":
    main()
