"""Scoring one moment's forecast of a route, and the baselines' of the same buses and stops."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float

from torchmsvar.evaluation.baseline import HistoryBaseline
from torchmsvar.evaluation.held_out import Tested
from torchmsvar.evaluation.lookup import LookUp
from torchmsvar.evaluation.replay import Moment
from torchmsvar.evaluation.scores import score_cases
from torchmsvar.route.forecast.countdown import BUCKET_ENDS, best_countdown, bucket_of, is_accurate
from torchmsvar.state.timekeeping import departures
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY

TARGETS = ("link", "load", "trip", "arrival")
FORECASTERS = ("model", "history", "lookup")


class _Samples(NamedTuple):
    seconds: Float[np.ndarray, "sample bus stop"]
    loads: Float[np.ndarray, "sample bus stop"]


class Scorer:
    """One route's baselines: history where it has a model, and the look-up where there are earlier pings."""

    def __init__(self, tested: Tested) -> None:
        history = tested.model.history
        self._history = None if history is None else HistoryBaseline(history, tested.model.line)
        self._lookup = LookUp(tested.earlier, tested.trips.layout) if tested.earlier else None

    def score(self, moment: Moment) -> tuple[list[dict[str, Any]], pd.DataFrame]:
        """Columns of cases for each forecaster, and the countdowns."""
        outlook = moment.outlook
        forecasts = {"model": _Samples(*map(outlook.at_model_stops, (outlook.seconds, outlook.loads)))}
        if self._history:
            forecasts["history"] = _by_history(moment, self._history)
        if self._lookup:
            seconds = outlook.at_model_stops(self._lookup.forecast(outlook.trips, outlook.now))
            forecasts["lookup"] = _Samples(seconds, np.full_like(seconds, np.nan))
        return list(_cases(moment, forecasts)), _countdowns(moment, forecasts)


def _by_history(moment: Moment, history: HistoryBaseline) -> _Samples:
    outlook, now = moment.outlook, moment.outlook.now
    runs, stops = outlook.runs, len(outlook.line.stops)
    departure = departures(runs) + runs.offset - np.datetime64(runs.date[0], "D").astype(float) * DAY
    waited = now - runs.last_time
    ahead = np.arange(1, stops) > runs.reached[:, None]
    reached = runs.reached.clip(max=stops - 2)  # A bus may be on a branch that goes beyond the model's last stop.
    past = [history.forecast(departure[b], at, waited[b], runs.loads[b, at]) for b, at in enumerate(reached)]
    links, loads = (np.stack(part, axis=1) for part in zip(*past, strict=True))
    count = min(len(links), len(loads))
    usual_seconds = np.pad(links[:count] * ahead, ((0, 0), (0, 0), (1, 0))).cumsum(axis=-1)
    usual_loads = np.pad(loads[:count], ((0, 0), (0, 0), (0, stops - loads.shape[-1])), constant_values=np.nan)
    return _Samples(usual_seconds - waited[:, None], usual_loads)


def _true_waits(moment: Moment) -> np.ndarray:
    """For each bus and stop ahead, where the truth was recorded and is plausible. Elsewhere, what was seen or NaN."""
    outlook, truth = moment
    now, ahead = outlook.now, outlook.at_model_stops(outlook.ahead)
    implausible = np.pad(np.diff(truth.times) > outlook.line.max_seconds, ((0, 0), (1, 0))) & ahead
    return np.where(implausible.cumsum(axis=1) > 0, np.nan, truth.times - now)


def _cases(moment: Moment, forecasts: dict[str, _Samples]) -> Iterator[dict[str, Any]]:
    outlook, truth = moment
    now, ahead = outlook.now, outlook.at_model_stops(outlook.ahead)
    # Between two pings a bus may have come unseen. Its wait is then zero, as in the forecasts.
    runs, wait = outlook.runs, _true_waits(moment)
    actual = _targets(np.where(ahead, wait.clip(0), wait), truth.loads)
    # A bus may have passed the stop before its next without a time there, and then that link has no forecast.
    scored = ~np.isnan(actual + _targets(*(each[0] for each in forecasts["model"]))) & ahead
    # The look-up has no loads, and its samples are no paths. All are scored only where it has an answer.
    is_arrival = np.isin(TARGETS, ["trip", "arrival"])[:, None, None]
    if "lookup" in forecasts:
        scored &= ~(is_arrival & np.isnan(forecasts["lookup"].seconds[0]))
    for name, samples in forecasts.items():
        own = scored & is_arrival if name == "lookup" else scored
        target, bus, stop = own.nonzero()
        yield {
            "forecaster": np.int8(FORECASTERS.index(name)),
            "target": target.astype(np.int8),
            col.DATE: np.datetime64(runs.date[0], "D").astype(float),
            "hour": ((now + runs.offset[bus]) // 3600 % 24).astype(np.int8),
            "stops_ahead": (stop + 1 - ahead.argmax(axis=1)[bus]).astype(np.int16),
            **score_cases(_targets(*samples)[:, own], actual[own]),
        }


def _countdowns(moment: Moment, forecasts: dict[str, _Samples]) -> pd.DataFrame:
    """The baselines are given their own best times too."""
    outlook = moment.outlook
    wait, ahead = _true_waits(moment), outlook.at_model_stops(outlook.ahead)
    shown = {
        "arrival_shown": outlook.at_model_stops(outlook.answers.shown),
        "median": np.median(forecasts["model"].seconds, axis=0),
    }
    shown |= {name: _best_times(each.seconds, ahead) for name, each in forecasts.items() if name != "model"}
    shown["timetable"] = moment.truth.scheduled - outlook.now
    scored = ahead & (wait >= 0) & (wait < BUCKET_ENDS[-1])
    accurate = {name: np.where(np.isnan(each), np.nan, is_accurate(each, wait))[scored] for name, each in shown.items()}
    return pd.DataFrame({"bucket": bucket_of(wait[scored]), **accurate})


def _best_times(seconds: Float[np.ndarray, "sample bus stop"], ahead: Bool[np.ndarray, "bus stop"]) -> np.ndarray:
    """They never fall along a run, and are NaN where there are no samples."""
    answered = ahead & ~np.isnan(seconds[0])
    ranked = np.sort(np.ascontiguousarray(seconds[:, answered].T))
    best = np.full(ahead.shape, np.nan)
    best[answered] = best_countdown(torch.from_numpy(ranked), torch.from_numpy(np.median(ranked, axis=1))).numpy()
    return np.where(answered, np.fmax.accumulate(best, axis=1), np.nan)


def _targets(seconds: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Arrivals and loads [..., bus, stop] as [..., target, bus, stop]."""
    last = np.arange(seconds.shape[-1]) == seconds.shape[-1] - 1
    each = np.diff(seconds, prepend=np.nan), np.where(last, np.nan, loads), np.where(last, seconds, np.nan), seconds
    return np.stack(each, axis=-3)
