"""Scoring one moment's forecast of a route, and the baselines' of the same buses and stops."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float

from torchmsvar.evaluation.baselines import HistoryBaseline, LoadHistory, LookUp
from torchmsvar.evaluation.loads import load_cases
from torchmsvar.evaluation.replay import ForecastAndTruth, HeldOutRoute
from torchmsvar.forecast.backtest import crps
from torchmsvar.forecast.summary import BUCKET_ENDS, best_countdown, bucket_of, is_accurate
from torchmsvar.io import columns as col
from torchmsvar.io.dates import DAY
from torchmsvar.trips.trips import departures

LEVELS = (50, 80, 90)
TARGETS = ("link", "load", "trip", "arrival")
FORECASTERS = ("model", "history", "lookup")


def score_cases(samples: Float[np.ndarray, "sample case"], truth: Float[np.ndarray, " case"]) -> dict[str, np.ndarray]:
    """Return each case's error of the mean, its CRPS, and whether each central interval holds the truth."""
    tails = np.array([(1 - level / 100) / 2 for level in LEVELS])
    ranked = np.sort(samples, axis=0)
    below, fraction = np.divmod(np.array([tails, 1 - tails]) * (len(samples) - 1), 1)
    start = ranked[below.astype(int)]
    low, high = start + fraction[..., None] * (ranked[np.minimum(below.astype(int) + 1, len(samples) - 1)] - start)
    covered = (low <= truth) & (truth <= high)
    return {
        "error": samples.mean(axis=0) - truth,
        "crps": crps(ranked, truth),
        **{f"cover{level}": inside for level, inside in zip(LEVELS, covered, strict=True)},
    }


def summarise(cases: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Return the RMSE, MAE, CRPS and coverage of each group of cases."""
    groups = cases.assign(rmse=cases["error"] ** 2, mae=cases["error"].abs()).groupby(by, observed=True)
    means = groups[["rmse", "mae", "crps", *(f"cover{level}" for level in LEVELS)]].mean()
    return means.assign(rmse=np.sqrt(means["rmse"]), cases=groups.size()).reset_index()


class _Predicted(NamedTuple):
    seconds: Float[np.ndarray, "sample bus stop"]
    loads: Float[np.ndarray, "sample bus stop"]

    @classmethod
    def of(cls, seconds: np.ndarray | None, loads: np.ndarray | None) -> "_Predicted":
        """Cut a baseline's times and loads to one number of samples. If it has only one of them, the other is NaN."""
        shortest = min((each for each in (seconds, loads) if each is not None), key=len)
        return cls._make(shortest * np.nan if each is None else each[: len(shortest)] for each in (seconds, loads))


class Scorer:
    """A route's scorer. Its baselines are history, if it has a VAR, and the look-up, if there are earlier pings."""

    def __init__(self, tested: HeldOutRoute, crowded: float | None = None) -> None:
        self._loads = LoadHistory(tested.model, tested.trips.layout) if tested.model.has_loads else None
        self._crowded = crowded
        history = tested.model.history
        self._history = None if history is None else HistoryBaseline(history, tested.model.line)
        self._lookup = LookUp(tested.earlier, tested.trips.layout) if tested.earlier else None

    def score(self, moment: ForecastAndTruth) -> tuple[list[dict[str, Any]], pd.DataFrame, pd.DataFrame]:
        """Score one moment. Returns columns of cases for each forecaster, the countdowns' accuracy, and the loads'."""
        route_samples, truth = moment
        at_model_stops = route_samples.at_model_stops
        forecasts = {"model": _Predicted(at_model_stops(route_samples.seconds), at_model_stops(route_samples.loads))}
        usual_loads, of_loads = None, pd.DataFrame()
        if self._loads:
            loads = self._loads.forecast(route_samples)
            crowded = self._loads.busy if self._crowded is None else self._crowded
            of_loads = load_cases(route_samples, loads, crowded, (truth.loads, truth.occupancy))
            usual_loads = at_model_stops(loads)
        if self._history or self._loads:
            forecasts["history"] = _Predicted.of(
                _by_history(moment, self._history) if self._history else None, usual_loads
            )
        if self._lookup:
            seconds = at_model_stops(self._lookup.forecast(route_samples.trips, route_samples.now))
            forecasts["lookup"] = _Predicted.of(seconds, None)
        return list(_cases(moment, forecasts)), _countdowns(moment, forecasts), of_loads


def _by_history(moment: ForecastAndTruth, history: HistoryBaseline) -> Float[np.ndarray, "sample bus stop"]:
    route_samples, now = moment.route_samples, moment.route_samples.now
    runs, stops = route_samples.runs, len(route_samples.line.stops)
    departure = departures(runs) + runs.offset - np.datetime64(runs.date[0], "D").astype(float) * DAY
    waited = now - runs.last_time
    ahead = np.arange(1, stops) > runs.reached[:, None]
    reached = runs.reached.clip(max=stops - 2)  # A bus may be on a branch that goes beyond the model's last stop.
    links = np.stack([history.forecast(departure[bus], at, waited[bus]) for bus, at in enumerate(reached)], axis=1)
    return np.pad(links * ahead, ((0, 0), (0, 0), (1, 0))).cumsum(axis=-1) - waited[:, None]


def _true_waits(moment: ForecastAndTruth) -> np.ndarray:
    """Return the true seconds from now to each stop. NaN if unrecorded, or beyond an implausibly long link ahead."""
    route_samples, truth = moment
    now, ahead = route_samples.now, route_samples.at_model_stops(route_samples.ahead)
    implausible = np.pad(np.diff(truth.times) > route_samples.line.max_seconds, ((0, 0), (1, 0))) & ahead
    return np.where(implausible.cumsum(axis=1) > 0, np.nan, truth.times - now)


def _cases(moment: ForecastAndTruth, forecasts: dict[str, _Predicted]) -> Iterator[dict[str, Any]]:
    route_samples, truth = moment
    now, ahead = route_samples.now, route_samples.at_model_stops(route_samples.ahead)
    # Between two pings a bus may have come unseen. Its wait is then zero, as in the forecasts.
    runs, wait = route_samples.runs, _true_waits(moment)
    actual = _targets(np.where(ahead, wait.clip(0), wait), truth.loads)
    # A bus may have passed the stop before its next without a time there, and then that link has no forecast.
    scored = ~np.isnan(actual + _targets(*(each[0] for each in forecasts["model"]))) & ahead
    # The look-up has no loads, and its samples are not joint paths. Arrivals count only where it has a forecast.
    is_arrival = np.isin(TARGETS, ["trip", "arrival"])[:, None, None]
    if "lookup" in forecasts:
        scored &= ~(is_arrival & np.isnan(forecasts["lookup"].seconds[0]))
    for name, samples in forecasts.items():
        values = _targets(*samples)
        is_scored = scored & (is_arrival if name == "lookup" else ~np.isnan(values[0]))
        target, bus, stop = is_scored.nonzero()
        yield {
            "forecaster": np.int8(FORECASTERS.index(name)),
            "target": target.astype(np.int8),
            col.DATE: np.datetime64(runs.date[0], "D").astype(float),
            "hour": ((now + runs.offset[bus]) // 3600 % 24).astype(np.int8),
            "stops_ahead": (stop + 1 - ahead.argmax(axis=1)[bus]).astype(np.int16),
            **score_cases(values[:, is_scored], actual[is_scored]),
        }


def _countdowns(moment: ForecastAndTruth, forecasts: dict[str, _Predicted]) -> pd.DataFrame:
    """Tell whether each kind of countdown was accurate. The baselines are given their own best countdowns too."""
    route_samples = moment.route_samples
    wait, ahead = _true_waits(moment), route_samples.at_model_stops(route_samples.ahead)
    shown = {
        "arrival_shown": route_samples.at_model_stops(route_samples.summary.shown),
        "median": np.median(forecasts["model"].seconds, axis=0),
    }
    shown |= {name: _best_times(each.seconds, ahead) for name, each in forecasts.items() if name != "model"}
    shown["timetable"] = moment.truth.scheduled - route_samples.now
    scored = ahead & (wait >= 0) & (wait < BUCKET_ENDS[-1])
    accurate = {name: np.where(np.isnan(each), np.nan, is_accurate(each, wait))[scored] for name, each in shown.items()}
    return pd.DataFrame({"bucket": bucket_of(wait[scored]), **accurate})


def _best_times(seconds: Float[np.ndarray, "sample bus stop"], ahead: Bool[np.ndarray, "bus stop"]) -> np.ndarray:
    """Return the best countdown to each stop. It never falls along a run, and is NaN where there are no samples."""
    has_samples = ahead & ~np.isnan(seconds[0])
    ranked = np.sort(np.ascontiguousarray(seconds[:, has_samples].T))
    best = np.full(ahead.shape, np.nan)
    best[has_samples] = best_countdown(torch.from_numpy(ranked), torch.from_numpy(np.median(ranked, axis=1))).numpy()
    return np.where(has_samples, np.fmax.accumulate(best, axis=1), np.nan)


def _targets(seconds: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Turn arrivals and loads [..., bus, stop] into the values of `TARGETS`, as [..., target, bus, stop]."""
    last = np.arange(seconds.shape[-1]) == seconds.shape[-1] - 1
    each = np.diff(seconds, prepend=np.nan), np.where(last, np.nan, loads), np.where(last, seconds, np.nan), seconds
    return np.stack(each, axis=-3)
