"""A simulated city of any size, and a server on loopback to send it to. The service's benchmarks share them."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import psutil

from torchmsvar.simulation.feeds import ZONE, degrees, zipped

COMMAND = [sys.executable, "-m", "torchmsvar"]
PING_SECONDS = 15
_STOPS, _LINK_METRES, _LINK_SECONDS = 40, 400, 75
_OPENS, _HEADWAY, _TRIPS, _BLOCKS = 6 * 3600, 780, 70, 6


class City:
    """Each route has four buses on the road from 06:00 to 22:00. Each link is always faster or slower than is planned.

    Edition 1 of its timetable has other trip ids than edition 0, and later starts.
    """

    def __init__(self, routes: int) -> None:
        self._routes = routes
        self._usual = _LINK_SECONDS * np.random.default_rng(0).lognormal(0, 0.25, (routes, 1, _STOPS))

    def timetable(self, edition: int = 0) -> bytes:
        """As a zip."""
        route, trip, stop = np.indices((self._routes, _TRIPS, _STOPS)).reshape(3, -1)
        due = self._starts(edition)[route, trip] + _LINK_SECONDS * stop
        clock = pd.Series(pd.to_datetime(due, unit="s")).dt.time.astype(str)
        ids = {"trip_id": _names(edition, route, trip), "stop_id": _names(route, stop), "stop_sequence": stop}
        calls = pd.DataFrame(ids | {"arrival_time": clock, "departure_time": clock})
        latitude, longitude = degrees(*_place(route, stop))
        stops = calls[["stop_id"]].assign(stop_name=calls.stop_id, stop_lat=latitude, stop_lon=longitude)
        trips = calls[["trip_id"]].assign(route_id=route, service_id="all", block_id=_names(route, trip % _BLOCKS))
        dates = pd.date_range("2025-03-01", "2025-06-30").strftime("%Y%m%d")
        agency = {"agency_name": "City", "agency_url": "https://example.org", "agency_timezone": ZONE}
        tables = {
            "agency": pd.DataFrame([agency]),
            "routes": pd.DataFrame({"route_id": range(self._routes), "route_type": 3}),
            "stops": stops[trip == 0],
            "trips": trips[stop == 0].assign(direction_id=0),
            "stop_times": calls,
            "calendar_dates": pd.DataFrame({"service_id": "all", "date": dates, "exception_type": 1}),
        }
        return zipped(tables)

    def pings(self, date: str, edition: int = 0) -> pd.DataFrame:
        """One day's, in order of time, with the stop that each bus has `reached`."""
        midnight = int(pd.Timestamp(date, tz=ZONE).timestamp())
        rng = np.random.default_rng(midnight)
        starts = self._starts(edition)[..., None]
        peak = 1 + 0.12 * np.exp(-np.square(abs(starts / 3600 - 12.5) - 4.5))
        links = self._usual * peak * rng.lognormal(0, 0.04, starts.shape)
        links = links * rng.lognormal(0, 0.2, links.shape)
        times = (starts + links.cumsum(axis=-1) - links[..., :1]).reshape(-1, _STOPS)
        first = (times[:, 0] - 60) // PING_SECONDS * PING_SECONDS
        counts = ((times[:, -1] - first) // PING_SECONDS).astype(int) + 2
        run = np.repeat(np.arange(len(times)), counts)
        now = first[run] + PING_SECONDS * (np.arange(len(run)) - (counts.cumsum() - counts)[run])
        apart = 1e6 * np.arange(len(times))  # So that one interpolation serves every run.
        within = now.clip(times[run, 0], times[run, -1]) + apart[run]
        reached = np.interp(within, (times + apart[:, None]).ravel(), np.tile(np.arange(_STOPS), len(times)))
        route, trip = np.divmod(np.arange(len(times)), _TRIPS)
        latitude, longitude = degrees(*(_place(route[run], reached) + rng.normal(0, 6, (2, len(run)))))
        columns = {
            "vehicle_id": pd.Categorical(_names(route, trip % _BLOCKS)).take(run),
            "trip_id": pd.Categorical(_names(edition, route, trip)).take(run),
            "timestamp": midnight + now.astype(int),
            "latitude": latitude,
            "longitude": longitude,
            "reached": reached / (_STOPS - 1),
        }
        return pd.DataFrame(columns).sort_values("timestamp", kind="stable", ignore_index=True)

    def _starts(self, edition: int) -> np.ndarray:
        route, trip = np.indices((self._routes, _TRIPS))
        return _OPENS + _HEADWAY * trip + 53 * route % _HEADWAY + 120 * edition


def _place(route: np.ndarray, along: np.ndarray) -> np.ndarray:
    return np.stack([_LINK_METRES * along + 17_000 * (route % 4), 250 * (route // 4)])


def _names(*numbers: np.ndarray | int) -> list[str]:
    return ["-".join(map(str, each)) for each in zip(*(n.tolist() for n in np.broadcast_arrays(*numbers)), strict=True)]


class Server:
    """`torchmsvar serve` by the records' clock, with its store and its log in a folder. It is up once it is made."""

    def __init__(self, folder: Path, *options: object) -> None:
        log = folder / "log"
        log.touch()
        earlier = log.stat().st_size
        arguments = ["serve", *options, "--state", folder / "state", "--port", 0, "--clock", "records"]
        with log.open("a") as file:
            environment = os.environ | {"TORCHMSVAR_TOKEN": "benchmark"}
            self.process = psutil.Popen([*COMMAND, *map(str, arguments)], env=environment, stderr=file)
        while not (address := re.search(rb"http://127\S+", log.read_bytes()[earlier:])):
            if self.process.poll() is not None:
                raise SystemExit(log.read_text())
            time.sleep(0.1)
        headers = {"Authorization": "Bearer benchmark"}
        self.client = httpx.Client(base_url=address[0].decode(), headers=headers, timeout=600, trust_env=False)
        self.read("/healthz")

    def read(self, path: str) -> dict:
        """Its JSON."""
        return self.client.get(path).raise_for_status().json()

    def send(self, pings: pd.DataFrame) -> pd.DataFrame:
        """Gives those that it acknowledged."""
        body = pings.drop(columns="reached", errors="ignore").to_json(orient="records")
        refused = self.client.post("/positions", content=body).raise_for_status().json()["refused"]
        return pings.drop(pings.index[[each["row"] for each in refused]])

    def gigabytes(self) -> float:
        """Its resident memory, without that of a refit."""
        return self.process.memory_info().rss / 1e9

    def kill(self) -> None:
        """As a power cut would."""
        self.process.kill()
        self.process.wait()


def exported_pings(folder: Path) -> pd.DataFrame:
    """Those of the store."""
    out = folder / "exported.parquet"
    subprocess.run([*COMMAND, "export", folder / "state", "--positions", "--out", out], check=True, capture_output=True)
    return pd.read_parquet(out)
