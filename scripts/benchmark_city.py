"""Say whether a server keeps up with a city's evening, how fast its feed is read, and how soon it is back after a kill.

python scripts/benchmark_city.py [--routes 450] [--history-hours 14] [--minutes 3] [-- more arguments of serve]

The server is sent the day up to 20:00, and then every bus's ping each 15 s at real speed. Meanwhile its feed is read in
turn with a copy that Python's own `http.server` serves from a file. It needs the `test` extra.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
from google.transit.gtfs_realtime_pb2 import FeedMessage
from served_city import PING_SECONDS, ZONE, City, Server

DATE = "2025-03-11"
EVENING = int(pd.Timestamp(f"{DATE} 20:00", tz=ZONE).timestamp())
_ROWS_AT_ONCE = 40_000


def published(server: Server) -> dict[str, int]:
    """The time of the ping behind each trip that has a bus."""
    updates = (
        each.trip_update for each in FeedMessage.FromString(server.client.get("/trip-updates.pb").content).entity
    )
    return {each.trip.trip_id: each.timestamp for each in updates if each.vehicle.id}


def seconds_to_read(url: str) -> float:
    """Without gzip, and on a new connection."""
    began = time.perf_counter()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
        answer.read()
    return time.perf_counter() - began


def follow(server: Server, polls: list[pd.DataFrame], static: str) -> None:
    """Send the polls at real speed, and print how fresh the feed stays."""

    def send() -> None:
        for number, pings in enumerate(polls):
            time.sleep(max(0, began + PING_SECONDS * number - time.monotonic()))
            server.send(pings)

    served = {route["route_id"] for route in server.read("/routes")}
    began, used = time.monotonic(), sum(server.process.cpu_times()[:2])
    sender = threading.Thread(target=send)
    sender.start()
    ages, missing, reads, memory = [], [], [], 0.0
    while (elapsed := time.monotonic() - began) < PING_SECONDS * len(polls):
        pings, seen = polls[int(elapsed // PING_SECONDS)], published(server)
        trips = [trip for trip in pings.trip_id[pings.reached.between(0.05, 0.95)] if trip.split("-")[1] in served]
        if elapsed > 2 * PING_SECONDS:
            ages += [polls[0].timestamp.iloc[0] + elapsed - seen[trip] for trip in trips if trip in seen]
            missing += [trip not in seen for trip in trips]
        for _ in range(10):
            reads.append([seconds_to_read(url) for url in (f"{server.client.base_url}trip-updates.pb", static)])
            time.sleep(0.1)
        memory = max(memory, server.gigabytes())
    sender.join()
    busy = (sum(server.process.cpu_times()[:2]) - used) / elapsed
    median, worst = np.quantile(ages, [0.5, 0.99])
    print(f"{server.read('/healthz')['buses']:,} buses, in {memory:.2f} GB and {busy:.0%} of a core.")
    print(
        f"A ping's age is {median:.1f} s (median) and {worst:.1f} s (99th centile); {np.mean(missing):.2%} are missing."
    )
    for name, (ours, file) in {"median": np.median(reads, 0), "mean": np.mean(reads, 0)}.items():
        print(f"Reading the feed takes {1e3 * ours:.1f} ms in the {name}: {ours / file:.1f} times as long as the file.")


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--routes", type=int, default=450)
    parser.add_argument("--history-hours", type=float, default=14)
    parser.add_argument("--minutes", type=int, default=3)
    parser.add_argument("more", nargs="*")
    arguments = parser.parse_args()
    city = City(arguments.routes)
    pings = city.pings(DATE)
    history = pings[pings.timestamp.between(EVENING - 3600 * arguments.history_hours, EVENING)]
    later = pings[pings.timestamp.between(EVENING + 1, EVENING + 60 * arguments.minutes)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "gtfs.zip").write_bytes(city.timetable())
        options = "--gtfs", folder / "gtfs.zip", *arguments.more
        server = Server(folder, *options)
        command = [sys.executable, "-u", "-m", "http.server", "0", "--bind", "127.0.0.1", "--directory", name]
        files = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        try:
            for first in range(0, len(history), _ROWS_AT_ONCE):
                server.send(history[first : first + _ROWS_AT_ONCE])
            while max(published(server).values(), default=0) < EVENING:
                time.sleep(1)
            size = (folder / "feed.pb").write_bytes(server.client.get("/trip-updates.pb").content)
            print(f"The feed has {size:,} bytes, after {len(history):,} pings.")
            static = re.search(r"http://[\d.:]+/", files.stdout.readline())[0] + "feed.pb"
            follow(server, [own for _, own in later.groupby("timestamp")], static)
            stored = sum(file.stat().st_size for file in (folder / "state").rglob("*") if file.is_file())
            print(f"The store takes {stored / (len(history) + len(later)):.0f} bytes a ping.")

            before = published(server)
            server.kill()
            began = time.monotonic()
            server = Server(folder, *options)
            kept = len(published(server).keys() & before.keys()) / len(before)
            print(f"After a kill, it publishes {kept:.1%} of its buses in {time.monotonic() - began:.0f} s.")
        finally:
            files.kill()
            server.kill()


if __name__ == "__main__":
    main()
