"""How accurate the published loads, statuses and chances of crowding turn out to be, on buses that report them live."""

import json

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.evaluation.baselines import LoadHistory
from torchmsvar.evaluation.loads import LOAD_FORECASTERS, load_forecasts, score_loads
from torchmsvar.forecast.batch import RouteSamples
from torchmsvar.io.table import Table
from torchmsvar.service.schemas import LoadScores
from torchmsvar.trips.occupancy import last_reported
from torchmsvar.trips.trips import Trips

_SCORES = ("miss", "status_agrees", "brier")
_MOST_STOPS_AHEAD = 10  # About as far as a rider looks before going to the stop.

LoadSums = Float[np.ndarray, "2 score forecaster"]
"""The number of cases of each score, and its sum."""


class NotedLoads:
    """One route's published loads, until their buses have gone on from the stop."""

    def __init__(self, route_samples: RouteSamples) -> None:
        self._history = LoadHistory(route_samples.model, route_samples.layout)
        self._noted = Table({})

    def note(self, route_samples: RouteSamples, runs: Int[np.ndarray, " bus"]) -> None:
        """Note the loads of the buses that have reported one. With no capacity, the busiest tenth are crowded."""
        if (last_reported(route_samples.trips) >= 0).any():
            crowded = np.nan_to_num(route_samples.gauge().capacity, nan=self._history.busy)
            forecasts = load_forecasts(route_samples, self._history.forecast(route_samples), crowded)
            is_near = route_samples.ahead.cumsum(axis=1)[forecasts["bus"], forecasts["stop"]] <= _MOST_STOPS_AHEAD
            forecasts = forecasts.assign({"run": runs[forecasts["bus"]]}).take(is_near & forecasts["reported"])
            self._noted = Table.concat([self._noted, forecasts]) if len(self._noted) else forecasts

    def settle(
        self, trips: Trips, runs: Int[np.ndarray, " run"], running: Int[np.ndarray, " bus"]
    ) -> dict[str, LoadSums]:
        """Score the loads that have been measured, by date, and forget those of the runs that are not `running`."""
        if not len(self._noted):
            return {}
        noted, order = self._noted.take(np.isin(self._noted["run"], runs)), runs.argsort()
        run, stop = order[runs[order].searchsorted(noted["run"])], noted["stop"]
        is_over = trips.stop_reached[run] > stop
        self._noted = noted.take(~is_over & np.isin(noted["run"], running))
        scores = score_loads(noted, trips.loads[run, stop], trips.occupancy[run, stop])
        values = np.stack([scores[name] for name in _SCORES], axis=1)
        # Each score is of the cases that the model and history both have, and so is that of the last report if it can.
        has = ~np.isnan(values) & ~np.isnan(values[..., :2]).any(axis=-1, keepdims=True)
        sums = np.stack([has, np.where(has, values, 0)], axis=1)
        return {date: sums[is_over & (trips.date[run] == date)].sum(axis=0) for date in set(trips.date[run[is_over]])}


def read_sums(text: str) -> dict[str, np.ndarray]:
    """Read each day's sums from the JSON that the store has."""
    return {date: np.array(sums) for date, sums in json.loads(text or "{}").items()}


def load_scores(sums: LoadSums) -> list[LoadScores]:
    """Return each forecaster's mean scores."""
    counts, totals = sums.swapaxes(1, 2)
    scores = []
    for name, count, total in zip(LOAD_FORECASTERS, counts, totals, strict=True):
        mae, agrees, brier = (round(each / n, 3) if n else None for each, n in zip(total, count, strict=True))
        scores.append(LoadScores(forecaster=name, cases=round(count.max()), mae=mae, status_agrees=agrees, brier=brier))
    return scores
