"""Time `read_gtfs` on a timetable of 5 million stop times, beside pandas reading those from the same file.

python scripts/benchmark_timetable.py
"""

import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import torchmsvar
from torchmsvar.gtfs.files import clock_text
from torchmsvar.simulation.feeds import degrees, zipped

PATTERNS, TRIPS, CALLS, STOPS, POINTS = 1000, 125, 40, 15_000, 400


def city() -> dict[str, pd.DataFrame]:
    """Each pattern has its own shape, and a third of the times are blank."""
    rng = np.random.default_rng(0)
    stop = np.tile(rng.integers(STOPS, size=(PATTERNS, 1, CALLS)), (1, TRIPS, 1))
    seconds = rng.integers(5 * 3600, 24 * 3600, (PATTERNS, TRIPS, 1)) + rng.integers(40, 120, stop.shape).cumsum(-1)
    clock = np.array([*map(clock_text, range(seconds.max() + 1))], object)[seconds]
    clock[..., 1::3] = ""
    pattern = np.arange(PATTERNS).repeat(TRIPS)
    trip_ids = np.array([f"WKD-{each // 2}-{trip}" for trip, each in enumerate(pattern)], object)
    latitude, longitude = degrees(*rng.uniform(0, 30_000, (2, STOPS + PATTERNS * POINTS)))
    tables = {
        "agency": {"agency_timezone": ["America/Bahia"]},
        "calendar_dates": {"service_id": ["WKD"], "date": 20250303, "exception_type": 1},
        "stops": {"stop_id": range(STOPS), "stop_lat": latitude[:STOPS], "stop_lon": longitude[:STOPS]},
        "trips": {
            "trip_id": trip_ids,
            "route_id": pattern // 2,
            "direction_id": pattern % 2,
            "service_id": "WKD",
            "shape_id": pattern,
        },
        "stop_times": {
            "trip_id": trip_ids.repeat(CALLS),
            "arrival_time": clock.ravel(),
            "departure_time": clock.ravel(),
            "stop_id": stop.ravel(),
            "stop_sequence": np.tile(np.arange(CALLS), len(trip_ids)),
        },
        "shapes": {
            "shape_id": np.arange(PATTERNS).repeat(POINTS),
            "shape_pt_sequence": np.tile(np.arange(POINTS), PATTERNS),
            "shape_pt_lat": latitude[STOPS:],
            "shape_pt_lon": longitude[STOPS:],
        },
    }
    return {name: pd.DataFrame(table) for name, table in tables.items()}


def main() -> None:
    """Three times each, as a zip and as a folder."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "gtfs.zip")
        path.write_bytes(zipped(city()))
        zipfile.ZipFile(path).extractall(unpacked := Path(folder, "gtfs"))
        for feed in [path] * 3 + [unpacked] * 3:
            with (
                zipfile.ZipFile(path).open("stop_times.txt")
                if feed == path
                else (feed / "stop_times.txt").open("rb") as file
            ):
                start = time.perf_counter()
                rows = len(pd.read_csv(file))
            middle = time.perf_counter()
            gtfs = torchmsvar.read_gtfs(feed)
            read = time.perf_counter() - middle
            assert gtfs.patterns
            ready = time.perf_counter() - middle
            print(
                f"{feed.name}, {rows:,} stop times: {read:.2f} s, {read / (middle - start):.1f} times pandas; "
                f"with its patterns, {ready:.2f} s, {ready / (middle - start):.1f} times"
            )


if __name__ == "__main__":
    main()
