"""A straight street whose buses are simulated metre by metre, so that every time has a known truth."""

import numpy as np
import pandas as pd

from torchmsvar.gtfs.files import clock_text
from torchmsvar.simulation.feeds import ZONE, degrees

STOPS, APART = 11, 400
SCHEDULED_LINK = 80.0
SIGNAL = 1100
"""Metres from the origin, three quarters of the way along the third link."""
DATES = [f"2025-03-{day:02}" for day in (3, 4, 5, 6, 7, 10)]
STARTS = np.arange(6 * 3600, 20 * 3600, 600)
EDGES = np.arange(0, (STOPS - 1) * APART + 1, 20)


def midnight(date):
    return pd.Timestamp(date, tz=ZONE).timestamp()


def moment(date, seconds):
    return pd.Timestamp(midnight(date) + seconds, unit="s", tz="UTC").tz_convert(ZONE)


class Street:
    """Routes R and S run the same stops, and S five minutes behind. A bus takes 60 s a link, and 90 s at the signal."""

    def __init__(self, routes="RS"):
        self.stop_ids = [f"s{number}" for number in range(STOPS)]
        latitude, longitude = degrees(APART * np.arange(STOPS), np.zeros(STOPS))
        self.trips = {
            f"{route}{start}": (route, start + 300 * "RS".index(route)) for route in routes for start in STARTS
        }
        calls = [
            (trip, *[clock_text(start + SCHEDULED_LINK * number)] * 2, stop, number + 1)
            for trip, (_, start) in self.trips.items()
            for number, stop in enumerate(self.stop_ids)
        ]
        tables = {
            "agency": {"agency_name": ["Street"], "agency_url": "https://example.org", "agency_timezone": ZONE},
            "stops": {
                "stop_id": self.stop_ids,
                "stop_name": self.stop_ids,
                "stop_lat": latitude,
                "stop_lon": longitude,
            },
            "routes": {"route_id": list(routes), "route_short_name": list(routes), "route_type": 3},
            "trips": {
                "trip_id": list(self.trips),
                "route_id": [route for route, _ in self.trips.values()],
                "service_id": "daily",
                "direction_id": 0,
            },
            "calendar_dates": {"service_id": "daily", "date": [d.replace("-", "") for d in DATES], "exception_type": 1},
        }
        columns = ["trip_id", "arrival_time", "departure_time", "stop_id", "stop_sequence"]
        self.gtfs = {name: pd.DataFrame(table) for name, table in tables.items()}
        self.gtfs["stop_times"] = pd.DataFrame(calls, columns=columns)

    def drive(self, dates, route="R", seed=0, factor=lambda clock, metres: 1.0, late=0.0, hold_at=None):
        """For each date and trip, the times at `EDGES`."""
        rng = np.random.default_rng(seed)
        runs = {}
        for date in dates:
            for trip, (own, start) in self.trips.items():
                if own == route:
                    seconds = 3.0 + 90 * (EDGES[:-1] == SIGNAL)
                    seconds = rng.gamma(seconds * factor(start, EDGES[:-1]) / 3, 3)
                    times = start + late * rng.normal() + np.append(0, seconds.cumsum())
                    if hold_at:
                        edge = hold_at * APART // 20
                        times[edge + 1 :] += max(0, start + SCHEDULED_LINK * hold_at - times[edge])
                    runs[date, trip] = midnight(date) + times
        return runs

    def pings(self, runs, every, seed=0):
        rng = np.random.default_rng(seed)
        parts = []
        for number, ((_, trip), times) in enumerate(runs.items()):
            when = np.arange(times[0] - 60 + rng.uniform(0, every), times[-1] + min(every, 60), every).round()
            latitude, longitude = degrees(np.interp(when, times, EDGES), np.zeros(len(when)))
            ids = {"vehicle_id": f"{trip[0]}{number % 12}", "trip_id": trip}
            parts.append(pd.DataFrame({"timestamp": when, "latitude": latitude, "longitude": longitude} | ids))
        return pd.concat(parts, ignore_index=True).astype({"timestamp": int})

    def seen_at(self, trip, places):
        """Pings of one bus on the last date, from pairs of the seconds since it was due to start, and metres."""
        seconds, metres = np.array(places, float).T
        latitude, longitude = degrees(metres, 0 * metres)
        when = (midnight(DATES[-1]) + self.trips[trip][1] + seconds).astype(int)
        return pd.DataFrame(
            {"timestamp": when, "latitude": latitude, "longitude": longitude, "vehicle_id": trip, "trip_id": trip}
        )

    def waits(self, model, pings, trip, column="arrival_q50"):
        """The seconds to each stop ahead of one bus, forecast at the last ping."""
        at = pd.Timestamp(pings.timestamp.max(), unit="s", tz="UTC")
        frame = model.forecast(pings, at, gtfs=self.gtfs, samples=2000).to_frame()
        return (frame[frame.trip_id_performed == trip].set_index("stop_id")[column] - at).dt.total_seconds()
