"""How accurate the published times turn out to be, by the ETA Accuracy Benchmark."""

from collections import defaultdict

import numpy as np

from torchmsvar.route.forecast.countdown import BUCKET_ENDS, bucket_of, is_accurate
from torchmsvar.route.forecast.outlook import Outlook
from torchmsvar.transit.runs.runs import Runs

_EVERY_SECONDS, _KEPT_SECONDS = 60.0, 1800.0


class Accuracy:
    """Keeps a route's countdowns about once a minute, until its buses arrive.

    Attributes:
        counts: for each bucket, the countdowns that were scored and those that were accurate.
    """

    def __init__(self) -> None:
        self.counts = np.zeros((len(BUCKET_ENDS), 2), int)
        self._open: dict[str, list[tuple[float, str, str, int, float]]] = defaultdict(list)
        self._noted: dict[str, float] = defaultdict(float)

    def is_due(self, route: str, now: float) -> bool:
        """Whether it is time to `settle` a route's countdowns and `note` new ones."""
        return abs(now - self._noted[route]) >= _EVERY_SECONDS

    def note(self, route: str, now: float, outlook: Outlook) -> None:
        """Keep the times that the feed shows."""
        self._noted[route] = now
        trips = outlook.trips
        shown = outlook.answers.shown
        for bus, stop in np.argwhere(outlook.promised & (shown < _KEPT_SECONDS)).tolist():
            self._open[route].append((now, trips.date[bus], trips.trip[bus], stop, shown[bus, stop]))

    def settle(self, route: str, now: float, seen: Runs) -> None:
        """Score those whose bus has come."""
        times, still_open, scored = dict(zip(zip(seen.date, seen.trip, strict=True), seen.times, strict=True)), [], []
        for each in self._open.pop(route, []):
            made, date, trip, stop, shown = each
            arrival = times[date, trip][stop] if stop < len(times.get((date, trip), ())) else np.nan
            if 0 <= arrival - made < BUCKET_ENDS[-1]:
                scored.append((shown, arrival - made))
            elif np.isnan(arrival) and 0 <= now - made < _KEPT_SECONDS:
                still_open.append(each)
        shown, wait = np.reshape(scored, (-1, 2)).T
        np.add.at(self.counts, bucket_of(wait), np.stack([np.ones(len(wait), int), is_accurate(shown, wait)], 1))
        self._open[route] = still_open
