"""Replay days of positions into a server that begins with no models, through its nightly refits and some kills.

python scripts/benchmark_days.py [--routes 40] [--kills 2]
python scripts/benchmark_days.py --gtfs GTFS --positions FILE [--since DATE] [--kills 0]

Without files it replays three days of a simulated city, which has a new timetable on the third. Each minute's pings
are sent once the last minute's have been forecast, and each morning waits for the refit. It needs the `test` extra.
"""

import argparse
import shutil
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
from served_city import City, Server, exported_pings

from torchmsvar.core.files import write_atomically
from torchmsvar.gtfs.timetable import read_gtfs

_DATES = ("2025-03-10", "2025-03-11", "2025-03-12")


class Replay:
    """A server, which is started again after each kill, and all that it has acknowledged."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.server = Server(folder, "--gtfs", folder / "gtfs.zip")
        self.acknowledged: list[pd.DataFrame] = []
        self.kills = 0

    def restart(self) -> None:
        """After a kill."""
        self.server.kill()
        self.kills += 1
        self.server = Server(self.folder, "--gtfs", self.folder / "gtfs.zip")

    def send(self, pings: pd.DataFrame, kill_after: float | None = None) -> None:
        """And wait until they are forecast. What a kill leaves unacknowledged is not sent again."""
        if kill_after is None:
            self.acknowledged.append(self.server.send(pings))
            deadline = time.monotonic() + 5  # The present does not follow a lone bus far.
            newest = pd.Timestamp(pings.timestamp.max(), unit="s", tz="UTC")
            while pd.Timestamp(self.server.read("/healthz")["now"]) < newest and time.monotonic() < deadline:
                time.sleep(0.02)
            return
        killer = threading.Timer(kill_after, self.server.process.kill)
        killer.start()
        with suppress(httpx.TransportError):
            self.acknowledged.append(self.server.send(pings))
        killer.join()
        self.restart()

    def wait_for_refit(self, date: str, is_killed: bool) -> None:
        """Print what came of it."""
        began = time.monotonic()
        while (
            not (refit := self.server.read("/accuracy")["refit"]) or refit["date"] < date or refit["state"] == "running"
        ):
            if is_killed and time.monotonic() > began + 15:
                self.restart()
                is_killed = False
            time.sleep(1)
        replaced = sum(route["replaced"] for route in refit["routes"])
        seconds = time.monotonic() - began
        print(f"  The refit is {refit['state']} after {seconds:.0f} s: {replaced} of {len(refit['routes'])} replaced.")

    def day(self, pings: pd.DataFrame, yesterday: str | None, kills: int, rng: np.random.Generator) -> None:
        """With a kill during the night's refit, if there are any."""
        minutes = [own for _, own in pings.groupby(pings.timestamp // 60)]
        doomed = rng.choice(np.arange(10, len(minutes)), kills, replace=False)
        memory = []
        for number, own in enumerate(minutes):
            self.send(own, rng.uniform(0, 0.05) if number in doomed else None)
            memory.append(self.server.gigabytes())
            if yesterday and number == 5:
                self.wait_for_refit(yesterday, is_killed=kills > 0)
        print(f"  Memory: {np.median(memory):.2f} GB in the median, and at most {max(memory):.2f}.")
        print(f"  Problems at its end: {self.server.read('/healthz')['problems']}", flush=True)

    def report(self) -> None:
        """What was lost, and each day's running accuracy."""
        sent, kept = pd.concat(self.acknowledged), exported_pings(self.folder)
        times = (kept.event_timestamp - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        keys = set(zip(kept.vehicle_id, times, strict=True))
        lost = sum(key not in keys for key in zip(sent.vehicle_id.astype(str), sent.timestamp, strict=True))
        print(f"After {self.kills} kills, {lost} of {len(sent):,} acknowledged pings are lost.")
        days = self.server.read("/accuracy")["days"]
        rows = [
            {"date": day["date"], **each, "minutes": each["minutes"][1]} for day in days for each in day["horizons"]
        ]
        print(pd.DataFrame(rows).pivot(index="date", columns="minutes").to_string())


def recorded_days(path: Path, gtfs: Path, since: str) -> dict[str, pd.DataFrame]:
    """From a table whose `timestamp` has a UTC offset."""
    pings = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, dtype={"vehicle_id": str})
    times = pd.to_datetime(pings.timestamp, utc=True).dt.tz_convert(read_gtfs(gtfs).zone)
    pings["timestamp"] = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().astype(int)
    return {date: own for date, own in pings.groupby((times - pd.Timedelta("3h")).dt.strftime("%F")) if date >= since}


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--routes", type=int, default=40)
    parser.add_argument("--kills", type=int, default=2, help="a day, and then one in each refit too")
    parser.add_argument("--gtfs", type=Path)
    parser.add_argument("--positions", type=Path)
    parser.add_argument("--since", default="")
    parser.add_argument("--keep", type=Path, help="a new folder for the store and the log")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = arguments.keep or Path(name)
        folder.mkdir(exist_ok=True)
        if arguments.gtfs:
            shutil.copyfile(arguments.gtfs, folder / "gtfs.zip")
            days, editions = recorded_days(arguments.positions, arguments.gtfs, arguments.since), {}
        else:
            city = City(arguments.routes)
            (folder / "gtfs.zip").write_bytes(city.timetable())
            days = {date: city.pings(date, edition=int(date == _DATES[-1])) for date in _DATES}
            editions = {_DATES[-1]: city.timetable(edition=1)}
        replay, rng = Replay(folder), np.random.default_rng(0)
        try:
            for yesterday, (date, pings) in zip([None, *days], days.items(), strict=False):
                print(date, flush=True)
                if date in editions:
                    write_atomically(folder / "gtfs.zip", editions[date])
                    time.sleep(15)
                replay.day(pings, yesterday, arguments.kills, rng)
            replay.report()
        finally:
            replay.server.kill()


if __name__ == "__main__":
    main()
