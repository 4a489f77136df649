"""What a restart, a write and a refit cost with a year in the store, beside a store that has only the last 35 days.

python scripts/benchmark_store.py [--routes 12] [--days 365]

The city is simulated. Every bus pings, two routes also send stop visits, and each month has its own timetable.
It needs the `test` extra, and 3 GB of disk.
"""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from served_city import City, Server

from torchmsvar.core.faults import Faults
from torchmsvar.core.settings import DataSettings
from torchmsvar.io.schema import Source
from torchmsvar.matching.pings import stated_pings
from torchmsvar.service.models import route_key
from torchmsvar.service.store.own_files import TIMETABLES, digest_of
from torchmsvar.service.store.reading import Entry
from torchmsvar.service.store.writing import Store
from torchmsvar.simulation.feeds import ZONE

_TODAY = pd.Timestamp("2025-06-20")
_REFIT_DAYS = 35
_WRITES = 200


def visits_of(pings: pd.DataFrame, date: str) -> pd.DataFrame:
    """The first two routes' stop visits, by the first ping past each stop."""
    own = pings[pings.trip_id.str.match(r"\d+-[01]-")]
    own = own.assign(stop=(own.reached * 39).astype(int)).drop_duplicates(["trip_id", "stop"])
    route = own.trip_id.str.split("-").str[1]
    columns = {"service_date": date, "trip_id_performed": own.trip_id.astype(str), "route_id": route, "direction_id": 0}
    stops = {"stop_id": route + "-" + own.stop.astype(str), "trip_stop_sequence": own.stop + 1}
    return pd.DataFrame(columns | stops | {"actual_arrival_time": own.timestamp})


def fill(stores: dict[int, Store], city: City) -> None:
    """Give each store its number of days, up to yesterday."""
    for age in range(max(stores), 0, -1):
        date = f"{_TODAY - pd.Timedelta(days=age):%F}"
        edition = age // 30
        pings = city.pings(date, edition)
        stated = stated_pings(Source("The pings", pings), DataSettings(timezone=ZONE), Faults())
        entries = [
            Entry(
                "visit",
                route_key((row["route_id"], "0")),
                date,
                row["trip_id_performed"],
                "",
                row["actual_arrival_time"],
                [row],
            )
            for row in visits_of(pings, date).to_dict("records")
        ]
        for days, store in stores.items():
            if age == days or (age < days and age % 30 == 29):
                content = city.timetable(edition)
                store.files.write(store.folder / TIMETABLES / f"{digest_of(content)}.zip", content)
                store.add_edition(pd.Timestamp(date, tz=ZONE).timestamp(), f"{digest_of(content)}.zip")
            if age <= days:
                store.add_pings([stated])
                store.pack_pings()
                store.add(entries)
                store.set_marks(confirmed=float(pings.timestamp.max()))


def measure(folder: Path, city: City) -> dict[str, float]:
    """Start a server, send it a morning, and wait for its refit."""
    began = time.monotonic()
    server = Server(folder, "--gtfs", folder / "gtfs.zip")
    figures = {
        "store, MB": sum(path.stat().st_size for path in (folder / "state").rglob("*")) / 1e6,
        "restart, s": time.monotonic() - began,
        "restart, MB read": server.process.io_counters().read_chars / 1e6,
    }
    try:
        pings = city.pings(f"{_TODAY:%F}")
        pings = pings[pings.timestamp > pings.timestamp.min() + 3600]
        began = time.monotonic()
        server.send(pings[:500])
        peak = 0
        while not (refit := server.read("/accuracy")["refit"]) or refit["state"] == "running":
            peak = max([peak, *map(_resident, server.process.children())])
            time.sleep(0.5)
        assert refit["state"] == "done", refit
        figures |= {"refit, s": time.monotonic() - began, "refit, GB": peak / 1e9}
        for path, rows in (
            ("/positions", pings.drop(columns="reached")),
            ("/visits", visits_of(pings, f"{_TODAY:%F}")),
        ):
            size, seconds = (50 if path == "/positions" else 10), []
            for start in range(500, 500 + _WRITES * size, size):
                body = rows[start : start + size].to_json(orient="records")
                began = time.monotonic()
                server.client.post(path, content=body).raise_for_status()
                seconds.append(time.monotonic() - began)
            figures[f"write to {path}, ms"] = 1000 * np.median(seconds)
    finally:
        server.kill()
    return figures


def _resident(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.Error:
        return 0


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--routes", type=int, default=12)
    parser.add_argument("--days", type=int, default=365)
    arguments = parser.parse_args()
    city = City(arguments.routes)
    with tempfile.TemporaryDirectory() as name:
        short, long = folders = [Path(name, str(days)) for days in (_REFIT_DAYS, arguments.days)]
        with closing(Store(short / "state")) as month, closing(Store(long / "state")) as year:
            fill({_REFIT_DAYS: month, arguments.days: year}, city)
        for folder in folders:
            (folder / "gtfs.zip").write_bytes(city.timetable())
        table = pd.DataFrame({f"{folder.name} days": measure(folder, city) for folder in folders})
    print(table.assign(ratio=table.iloc[:, 1] / table.iloc[:, 0]).round(2).to_string())


if __name__ == "__main__":
    main()
