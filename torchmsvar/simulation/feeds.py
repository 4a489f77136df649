"""The two feeds that an agency would publish of a simulated route: a GTFS timetable, and vehicle positions."""

import io
import zipfile

import numpy as np
import pandas as pd

from torchmsvar.io import columns as col
from torchmsvar.io.dates import DAY, to_seconds

ZONE, UTC_OFFSET = "America/Bahia", -3 * 3600
_METRES_PER_SECOND, _PING_SECONDS, _NOISE_METRES = 5.0, 20, 6.0
_LAYOVER_SECONDS, _CAPACITY = 90, 80


def simulate_feeds(visits: pd.DataFrame, seed: int = 0) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """Make the GTFS tables, and a noisy ping every 20 s, from the visits that `simulate` returns."""
    rng = np.random.default_rng(seed)
    stops = visits[col.STOP].unique()
    arrival, due = (to_seconds(visits[name]).reshape(-1, len(stops)) for name in (col.TIME, col.SCHEDULED))
    along = _METRES_PER_SECOND * (due[0] - due[0, 0])
    # The street winds, so that a line through the stops is not the shape.
    metres = np.arange(0, along[-1] + 40, 20.0)
    heading = 0.6 + 0.9 * np.sin(metres / 450)
    street = np.cumsum(20 * np.stack([np.sin(heading), np.cos(heading)]), axis=1)

    def place(distance: np.ndarray, noise: float = 0.0) -> list[np.ndarray]:
        north, east = (np.interp(distance, metres, axis) + noise * rng.normal(size=len(distance)) for axis in street)
        return degrees(east, north)

    runs = visits[:: len(stops)]
    day = visits[visits[col.DATE] == visits[col.DATE].iloc[0]]
    clock = (to_seconds(day[col.SCHEDULED]) - due[0, 0] // DAY * DAY).astype(int)
    times = [f"{each // 3600}:{each // 60 % 60:02}:{each % 60:02}" for each in clock]
    trips, route = day[:: len(stops)], visits[col.ROUTE].iloc[0]
    tables = {
        "agency": {"agency_name": ["Simulated buses"], "agency_url": "https://example.org", "agency_timezone": ZONE},
        "stops": {"stop_id": stops, "stop_name": [f"Street {n + 1}" for n in range(len(stops))]}
        | dict(zip(("stop_lat", "stop_lon"), place(along), strict=True)),
        "routes": {"route_id": [route], "route_short_name": route, "route_type": 3},
        "trips": {
            "trip_id": trips[col.TRIP],
            "route_id": route,
            "service_id": "daily",
            "direction_id": 0,
            "shape_id": "street",
            "block_id": trips[col.VEHICLE],
        },
        "stop_times": {
            "trip_id": day[col.TRIP],
            "arrival_time": times,
            "departure_time": times,
            "stop_id": day[col.STOP],
            "stop_sequence": 10 * day[col.SEQUENCE],
        },
        "calendar_dates": {
            "service_id": "daily",
            "date": [date.replace("-", "") for date in visits[col.DATE].unique()],
            "exception_type": 1,
        },
        "shapes": {"shape_id": "street", "shape_pt_sequence": range(len(metres))}
        | dict(zip(("shape_pt_lat", "shape_pt_lon"), place(metres), strict=True)),
    }

    # A bus waits at the origin before its recorded time there, and dwells at the other stops after theirs.
    riders = (visits["boarding_1"] + visits["alighting_1"]).to_numpy().reshape(arrival.shape)
    dwell = np.minimum(2.5 * riders, 0.4 * np.diff(arrival, append=np.inf))
    knots = np.stack([arrival, arrival + dwell], -1)
    knots[:, 0] = arrival[:, :1] - [_LAYOVER_SECONDS, 0]
    knots[:, -1, 1] = arrival[:, -1] + 2 * _PING_SECONDS
    counts = ((knots[:, -1, 1] - knots[:, 0, 0]) // _PING_SECONDS).astype(int)
    run = np.repeat(np.arange(len(runs)), counts)
    time = knots[run, 0, 0] + _PING_SECONDS * (np.arange(len(run)) - (np.cumsum(counts) - counts)[run])
    apart = DAY * np.arange(len(runs)) - knots[:, 0, 0]
    reached = np.interp(time + apart[run], (knots + apart[:, None, None]).ravel(), np.tile(along.repeat(2), len(runs)))
    load = visits[col.LOAD].to_numpy().reshape(arrival.shape)[run, np.searchsorted(along, reached, "right") - 1]
    latitude, longitude = place(reached, _NOISE_METRES)
    pings = {
        "vehicle_id": runs[col.VEHICLE].to_numpy()[run],
        "timestamp": (time - UTC_OFFSET).astype(int),
        "trip_id": runs[col.TRIP].to_numpy()[run],
        "route_id": route,
        "latitude": latitude,
        "longitude": longitude,
        "occupancy_percentage": 100 * load // _CAPACITY,
    }
    gtfs = {name: pd.DataFrame(table) for name, table in tables.items()}
    return gtfs, pd.DataFrame(pings).sort_values("timestamp", kind="stable", ignore_index=True)


def degrees(east: np.ndarray, north: np.ndarray) -> list[np.ndarray]:
    """Return the latitude and longitude of places given in metres east and north of a point in Salvador."""
    return [np.round(-13 + north / 111_200, 6), np.round(-38.5 + east / 108_350, 6)]


def zipped(tables: dict[str, pd.DataFrame]) -> bytes:
    """Return a timetable's tables as the bytes of a GTFS zip file."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, table in tables.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.txt"), table.to_csv(index=False), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
