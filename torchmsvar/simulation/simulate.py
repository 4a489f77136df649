"""A bus route simulated from its mechanics, which share nothing with the forecasting model.

Passengers gather at stops and ride to later ones, and each adds to the dwell, so a late bus gets
later and buses bunch. Traffic has peaks, rainy days and incidents, and drivers differ in speed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.core.errors import InputError
from torchmsvar.core.limits import check_limit
from torchmsvar.io import columns as col
from torchmsvar.io.clock import from_seconds, read_date

_HOUR = 3600.0
_CAPACITY = 80
_SECONDS_TO_STOP, _SECONDS_TO_BOARD, _SECONDS_TO_ALIGHT = 6.0, 3.0, 1.2
_LOST_TAP_OFFS = 0.04


class _ServiceDay(NamedTuple):
    scheduled: Float[np.ndarray, "run stop"]
    arrival: Float[np.ndarray, "day run stop"]
    dwell: Float[np.ndarray, "day run stop"]
    riders: Int[np.ndarray, "day run stop stop"]
    """The number of riders, by boarding and alighting stop."""
    vehicle: Int[np.ndarray, " run"]
    rain: np.ndarray
    blocked: Float[np.ndarray, "day run stop"]
    """The seconds that incidents added to the link from each stop."""


def simulate(
    *,
    days: int = 15,
    stops: int = 16,
    headway_minutes: float = 10.0,
    start: str = "2025-03-03",
    seed: int = 0,
    rides: bool = False,
) -> pd.DataFrame:
    """Simulate one route from 06:00 to 22:00 on consecutive days.

    Args:
        days: how many service days.
        stops: how many stops. They are named S01, S02 and so on.
        headway_minutes: the scheduled headway off the peaks. It is shorter within them.
        start: the first service date.
        seed: the same seed gives the same service, as visits or as rides.
        rides: whether to give smart-card rides, 4 % of them with no tap-off, and not TIDES stop visits.
    """
    if days < 1 or stops < 2 or not 1 <= headway_minutes <= 240 or seed < 0:
        raise InputError("Simulate at least 1 day and 2 stops, with a headway of 1 to 240 minutes and a seed from 0.")
    check_limit("stops on a route", stops, "The simulation")
    check_limit("bytes once unpacked", int(2 * days * 1200 / headway_minutes * stops**2), "The simulation")
    dates = np.datetime64(read_date(start, "start")) + np.arange(days)
    rng = np.random.default_rng(seed)
    service = _operate(rng, np.is_busday(dates), stops, 60 * headway_minutes)
    names = np.array([f"S{stop + 1:02d}" for stop in range(stops)])
    return _rides(service, dates, names, rng) if rides else _visits(service, dates, names)


def _peak(seconds: np.ndarray | float) -> np.ndarray:
    hours = np.asarray(seconds) / _HOUR
    return np.exp(-((hours - 8) ** 2) / 2) + 0.9 * np.exp(-((hours - 17.5) ** 2) / 3)


def _operate(rng: np.random.Generator, workday: np.ndarray, stops: int, headway: float) -> _ServiceDay:
    """Run the buses one after another, on all days at once."""
    days, links = len(workday), stops - 1
    free_flow, sensitivity = rng.uniform(45, 130, links), rng.uniform(0.1, 0.7, links)
    demand = rng.gamma(3, 1 / 3, stops) * np.linspace(1.6, 0.3, stops) * 30 / (stops * headway)
    stops_apart = abs(np.arange(stops) - np.arange(stops)[:, None])
    attraction = np.triu(rng.gamma(3, 1, stops) * np.exp(-stops_apart / (stops / 2)), 1)
    due = [6 * _HOUR]
    while due[-1] < 22 * _HOUR:
        due.append(due[-1] + round(headway / (1 + 0.4 * float(_peak(due[-1])))))
    scheduled = (np.array(due)[:, None] + np.cumsum([0, *(free_flow * 1.1 + 15)])).round()
    fleet = int(2.4 * (scheduled[0, -1] - due[0]) / headway * 1.4) + 3
    vehicle, driver_factor = np.arange(len(due)) % fleet, rng.lognormal(0, 0.05, (days, fleet))

    rain, crowd = rng.random(days) < 0.25, np.where(workday, 1, 0.6) * rng.lognormal(0, 0.1, days)
    # Up to three incidents a day each slow a few neighbouring links for a while.
    begins, lasts = rng.uniform(6, 21, (3, days)) * _HOUR, rng.uniform(0.5, 2, (3, days)) * _HOUR
    site = rng.integers(links, size=(3, days))
    severity = rng.uniform(0.8, 2.5, (3, days)) * (rng.random((3, days)) < 0.4)

    arrival, dwell, lost = np.zeros((3, days, len(due), stops))
    riders = np.zeros((days, len(due), stops, stops), np.int16)
    waiting, last_served = np.zeros((days, stops), int), np.tile(scheduled[0] - headway, (days, 1))
    traffic = rng.normal(0, 0.06, days)
    for run, departure in enumerate(due):
        traffic = 0.9 * traffic + rng.normal(0, 0.026, days)
        now, load = departure + rng.gamma(1.5, 40, days) - 30, np.zeros(days, int)
        for stop in range(stops):
            now = np.maximum(now, last_served[:, stop] + 5)  # A bus that catches up queues behind its leader.
            alighting = riders[:, run, :, stop].sum(axis=1)
            rate = demand[stop] * crowd * (1 + 1.8 * workday * _peak(now)) * (stop < links)
            waiting[:, stop] += rng.poisson(rate * (now - last_served[:, stop]))
            boarding = np.minimum(waiting[:, stop], _CAPACITY - load + alighting)
            waiting[:, stop] -= boarding
            load += boarding - alighting
            busy = np.maximum(_SECONDS_TO_BOARD * boarding * (1 + load / _CAPACITY), _SECONDS_TO_ALIGHT * alighting)
            arrival[:, run, stop], last_served[:, stop] = now.round(), now
            dwell[:, run, stop] = busy + _SECONDS_TO_STOP * (busy > 0)
            if stop < links:
                riders[:, run, stop] = rng.multinomial(boarding, attraction[stop] / attraction[stop].sum())
                blocked = (severity * (abs(site - stop) <= 1) * (now > begins) * (now < begins + lasts)).sum(axis=0)
                slowness = (1 + sensitivity[stop] * workday * _peak(now) + 0.12 * rain + blocked) * np.exp(traffic)
                driving = free_flow[stop] * slowness * driver_factor[:, vehicle[run]] * rng.lognormal(0, 0.1, days)
                lost[:, run, stop] = free_flow[stop] * blocked
                now = now + dwell[:, run, stop] + driving + rng.uniform(0, 40, days) * (rng.random(days) < 0.3)
    return _ServiceDay(scheduled, arrival, dwell, riders, vehicle, rain, lost)


def _visits(service: _ServiceDay, dates: np.ndarray, names: np.ndarray) -> pd.DataFrame:
    day, run, stop = np.indices(service.arrival.shape).reshape(3, -1)
    midnight = dates.astype("datetime64[s]").astype(float)[day]
    boarding, alighting = service.riders.sum(axis=3), service.riders.sum(axis=2)
    return pd.DataFrame(
        {
            col.DATE: dates.astype(str)[day],
            col.TRIP: np.char.mod("T%03d", np.arange(len(service.vehicle)) + 1)[run],
            col.SEQUENCE: stop + 1,
            col.STOP: names[stop],
            col.VEHICLE: np.char.mod("V%02d", service.vehicle + 1)[run],
            col.ROUTE: "SIM",
            col.DIRECTION: "0",
            col.SCHEDULED: from_seconds(midnight + service.scheduled[run, stop]),
            col.TIME: from_seconds(midnight + service.arrival.ravel()),
            "boarding_1": boarding.ravel(),
            "alighting_1": alighting.ravel(),
            col.LOAD: (boarding - alighting).cumsum(axis=2).ravel(),
            "rain": service.rain[day].astype(int),
        }
    )


def _rides(service: _ServiceDay, dates: np.ndarray, names: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    taken = service.riders.nonzero()
    day, run, on, off = (index.repeat(service.riders[taken]) for index in taken)
    midnight = dates.astype("datetime64[s]").astype(float)[day]
    on_at, off_at = (
        (midnight + service.arrival[day, run, stop] + rng.random(len(day)) * service.dwell[day, run, stop]).round()
        for stop in (on, off)
    )
    lost = rng.random(len(day)) < _LOST_TAP_OFFS
    table = {
        col.VEHICLE: np.char.mod("V%02d", service.vehicle + 1)[run],
        "boarding_stop_id": names[on],
        "boarding_time": from_seconds(on_at),
        "alighting_stop_id": pd.Series(names[off]).mask(lost),
        "alighting_time": from_seconds(np.where(lost, np.nan, off_at)),
    }
    return pd.DataFrame(table).sort_values("boarding_time", kind="stable", ignore_index=True)
