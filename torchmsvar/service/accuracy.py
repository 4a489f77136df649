"""How accurate the published times turn out to be, by horizon and by day."""

import json
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from torchmsvar.forecast.batch import RouteSamples
from torchmsvar.forecast.summary import BUCKET_ENDS, is_accurate
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.service.load_accuracy import NotedLoads, load_scores, read_sums
from torchmsvar.service.schemas import DayScores, Horizon
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.trips import Trips

HORIZON_ENDS = np.append(BUCKET_ENDS, 1800)
"""The horizons' ends, in seconds of actual wait: the ETA Accuracy Benchmark's four buckets, then half an hour."""

_EVERY_SECONDS = 60.0
_KEPT_SECONDS = 2700.0  # A time that is further off than this, or older, could only be scored after a wild miss.
_DAYS_KEPT = 60
_WAITS = [(name, "f4") for name in ("shown", "low", "median", "high")]
_NOTED = np.dtype([("run", "i8"), ("made", "f8"), ("stop", "i2"), *_WAITS])


class Sums(NamedTuple):
    """Counts and sums, for each horizon, over the published times whose bus has come."""

    times: Float[np.ndarray, " horizon"]
    accurate: Float[np.ndarray, " horizon"]
    """The number that the ETA Accuracy Benchmark counts as accurate."""
    covered: Float[np.ndarray, " horizon"]
    """The number whose 90 % interval held the arrival."""
    error: Float[np.ndarray, " horizon"]
    """The summed absolute error of the median, in seconds. The time that is shown errs early on purpose."""


class _Unscored(NamedTuple):
    layout: RouteLayout
    noted_at: float
    times: Shaped[np.ndarray, " time"]
    loads: NotedLoads | None


class Accuracy:
    """The running accuracy: each route's published times are noted about once a minute, and scored on arrival.

    Attributes:
        total: the fields of `Sums`, since the server started.
        days: those fields by service date, which outlast a restart as `notes`. Each attribute is replaced whole.
        load_days: the `LoadSums` by service date.
    """

    def __init__(self, text: str, of_loads: str = "") -> None:
        self.total = np.zeros((len(Sums._fields), len(HORIZON_ENDS)))
        self.days, self.load_days = read_sums(text), read_sums(of_loads)
        self._unscored: dict[RouteKey, _Unscored] = {}

    @property
    def notes(self) -> dict[str, str]:
        """The sums of the last days as JSON, for the store."""
        return {
            name: json.dumps({date: days[date].round(3).tolist() for date in sorted(days)[-_DAYS_KEPT:]})
            for name, days in (("accuracy", self.days), ("load_accuracy", self.load_days))
        }

    def scores(self) -> list[DayScores]:
        """Return each day's accuracy by horizon, the latest day first."""
        days = sorted(self.days.items(), reverse=True)
        loads = {date: load_scores(sums) for date, sums in self.load_days.items()}
        return [
            DayScores(date=date, horizons=list(_horizons(Sums(*sums))), loads=loads.get(date, []))
            for date, sums in days
        ]

    def follow(self, key: RouteKey, route_samples: RouteSamples) -> None:
        """Note a route's forecast as it is published, and score the earlier times whose buses have come."""
        earlier = self._unscored.get(key)
        still_open = np.empty(0, _NOTED)
        loads = None
        if earlier and earlier.layout is route_samples.layout:
            if abs(route_samples.now - earlier.noted_at) < _EVERY_SECONDS:
                return
            still_open = self._settle(earlier.times, route_samples.day_trips, route_samples.now)
            loads = earlier.loads
        if route_samples.model.has_loads:
            loads = loads or NotedLoads(route_samples)
            self._follow_loads(loads, route_samples)
        times = np.concatenate([still_open, _published(route_samples)])
        self._unscored[key] = _Unscored(route_samples.layout, route_samples.now, times, loads)

    def _follow_loads(self, loads: NotedLoads, route_samples: RouteSamples) -> None:
        day, running = route_samples.day_trips, _run_codes(route_samples.trips)
        for date, sums in loads.settle(day, _run_codes(day), running).items():
            self.load_days = self.load_days | {date: self.load_days.get(date, 0) + sums}
        loads.note(route_samples, running)

    def drop(self, key: RouteKey) -> None:
        """Forget a route that is no longer served."""
        self._unscored.pop(key, None)

    def _settle(self, times: Shaped[np.ndarray, " time"], trips: Trips, now: float) -> Shaped[np.ndarray, " open"]:
        """Score the times whose bus has come, where a record or a ping is near enough to say when. Return the rest."""
        runs = _run_codes(trips)
        wanted = np.flatnonzero(np.isin(runs, times["run"]))
        wanted = wanted[runs[wanted].argsort()]
        trips, runs = trips[wanted], runs[wanted]
        times = times[np.isin(times["run"], runs) & (abs(now - times["made"]) < _KEPT_SECONDS)]
        run = runs.searchsorted(times["run"])
        wait = trips.sure_times()[run, times["stop"]] - times["made"]
        is_scored = (wait >= 0) & (wait < HORIZON_ENDS[-1])
        for date in set(trips.date[run[is_scored]]):
            is_of_date = is_scored & (trips.date[run] == date)
            sums = _sums(times[is_of_date], wait[is_of_date])
            self.total = self.total + sums
            self.days = self.days | {date: self.days.get(date, 0) + sums}
        return times[np.isnan(trips.times[run, times["stop"]])]


def _horizons(sums: Sums) -> Iterator[Horizon]:
    for number, ends in enumerate(pairwise([0, *(HORIZON_ENDS // 60).tolist()])):
        times = sums.times[number]
        yield Horizon(
            minutes=ends,
            times=round(times),
            error_seconds=round(sums.error[number] / times, 1) if times else None,
            accurate=round(sums.accurate[number] / times, 3) if times and number < len(BUCKET_ENDS) else None,
            covered=round(sums.covered[number] / times, 3) if times else None,
        )


def _published(route_samples: RouteSamples) -> Shaped[np.ndarray, " time"]:
    summary = route_samples.summary
    bus, stop = np.nonzero(route_samples.promised & (summary.shown < _KEPT_SECONDS))
    times = np.empty(len(bus), _NOTED)
    times["run"] = _run_codes(route_samples.trips)[bus]
    times["made"] = route_samples.now
    times["stop"] = stop
    times["shown"] = summary.shown[bus, stop]
    times["low"], times["median"], times["high"] = summary.arrival[1:, bus, stop]
    return times


def _sums(times: Shaped[np.ndarray, " time"], wait: Float[np.ndarray, " time"]) -> Float[np.ndarray, "4 horizon"]:
    scores = Sums(
        times=np.ones(len(wait)),
        accurate=is_accurate(times["shown"], wait),
        covered=(times["low"] <= wait) & (wait <= times["high"]),
        error=abs(times["median"] - wait),
    )
    horizon = HORIZON_ENDS.searchsorted(wait, "right")
    return np.array([np.bincount(horizon, each, len(HORIZON_ENDS)) for each in scores])


def _run_codes(trips: Trips) -> np.ndarray:
    return np.array(list(map(hash, zip(trips.date, trips.trip, strict=True))), np.int64)
