"""How good a model's forecasts are on days that it has not seen."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchmsvar.devices import own_defaults
from torchmsvar.errors import DataWarning, InputError
from torchmsvar.evaluation.baseline import History
from torchmsvar.evaluation.replay import Moment, replay
from torchmsvar.evaluation.scores import score_cases, summarise
from torchmsvar.route.forecast.countdown import BUCKET_ENDS, best_countdown, bucket_of, is_accurate
from torchmsvar.route.model import Route, RouteModel
from torchmsvar.route.reading import line_visits, on_days
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import with_gtfs
from torchmsvar.transit.records.visits import name_of
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.tables.sources import Data
from torchmsvar.transit.timetable.gtfs import Timetable

TARGETS = ("link", "load", "trip", "arrival")
FORECASTERS = ("model", "history")
BUCKETS = ("0-3 min", "3-6 min", "6-10 min", "10-15 min")


@dataclass(frozen=True)
class Evaluation:
    """Scores of a model, and of the history baseline on the same cases.

    The targets are each `link` time ahead, each `load` ahead, the `trip` time to the last stop, and
    the `arrival` at each stop ahead. Times are in seconds, and loads in passengers.

    Attributes:
        cases: a row per forecaster, target, moment, bus and stop, with its error, CRPS and coverage.
        countdowns: a row per moment, bus and stop reached within 15 minutes, with its `bucket` and whether
            each kind of countdown was accurate.
    """

    cases: pd.DataFrame
    countdowns: pd.DataFrame = field(default_factory=pd.DataFrame)

    def eta_accuracy(self) -> pd.DataFrame:
        """The ETA Accuracy Benchmark: each countdown's share of accurate times in each bucket, and their mean."""
        if not len(self.countdowns):
            return pd.DataFrame(columns=["countdown", *BUCKETS, "score"])
        shares = self.countdowns.groupby("bucket").mean().reindex(range(len(BUCKETS))).dropna(axis=1, how="all").T
        table = shares.set_axis(list(BUCKETS), axis=1).assign(score=shares.mean(axis=1))
        return table.rename_axis("countdown").reset_index()

    def table(self, by: Literal["stops_ahead", "hour", "service_date"] | None = None) -> pd.DataFrame:
        """RMSE and MAE of the mean, CRPS, and the coverage of the 50, 80 and 90 % intervals."""
        if by not in (None, "stops_ahead", "hour", col.DATE):
            raise InputError(f"by cannot be {by!r}. Use 'stops_ahead', 'hour' or '{col.DATE}'.")
        return summarise(self.cases, ["target", *([by] if by else []), "forecaster"])

    def __repr__(self) -> str:
        return self.table().to_string(index=False, float_format="{:.2f}".format)


@own_defaults()
def evaluate(
    model: RouteModel,
    visits: Data,
    *,
    since: clock.Moment | None = None,
    until: clock.Moment | None = None,
    every_minutes: float = 15.0,
    samples: int = 200,
    seed: int = 0,
    gtfs: Timetable | None = None,
) -> Evaluation:
    """Replay days, forecasting at regular moments from the rows then in the past, and score the forecasts.

    Args:
        model: the fitted route.
        visits: records that hold the test days, as anything that `read_visits` takes.
        since: the first test day. By default, the test days are those after the model's last training day.
        until: the last test day.
        every_minutes: the time between moments.
        samples: samples per forecast.
        seed: the same seed gives the same scores.
        gtfs: a GTFS timetable, for the zone, routes, stop names and scheduled times. `visits` may then be positions.
    """
    if not every_minutes >= 0.5 or samples < 2:
        raise InputError("Evaluate with at least 2 samples, and at least half a minute between moments.")
    line, faults, visits = Route.of(model).line, Faults(), with_gtfs(visits, gtfs)
    table = on_days(line_visits(visits, line, model.config, faults, required=True), since, until)
    later = on_days(table, since=np.datetime64(model.days[-1]) + 1)
    table = later if since is None and len(later) else table
    if shared := sorted(set(table[col.DATE].unique()) & set(model.days)):
        warnings.warn(
            f"The test days overlap training on {len(shared)} of them, from {shared[0]}, so the scores flatter "
            "the model. Fit with --until, and test on later days.",
            DataWarning,
            stacklevel=2,
        )
    history = History(Route.of(model).training_runs, line)
    columns, countdowns = defaultdict(list), []
    for moment in replay(Route.of(model).forecaster, visits, table, 60 * every_minutes, samples, seed, faults):
        forecasts = _with_history(moment, line, history)
        countdowns.append(_countdowns(moment, forecasts))
        for cases in _cases(moment, forecasts):
            for name, values in cases.items():
                columns[name].append(np.broadcast_to(values, len(cases["crps"])))
    if not sum(map(len, columns["crps"])):
        raise InputError(f"{name_of(visits)} has no run to score on the test days. Check the dates and the route.")
    faults.warn()
    joined = {name: np.concatenate(values) for name, values in columns.items()}
    for name, labels in (("forecaster", FORECASTERS), ("target", TARGETS)):
        joined[name] = pd.Categorical.from_codes(joined[name], pd.Index(labels))
    return Evaluation(
        pd.DataFrame(joined | {col.DATE: clock.date_text(joined[col.DATE])}), pd.concat(countdowns, ignore_index=True)
    )


def _with_history(moment: Moment, line: Line, history: History) -> list[tuple[np.ndarray, np.ndarray]]:
    """The model's samples of arrivals and loads, and then the baseline's."""
    now, outlook, _ = moment
    runs, stops = outlook.runs, len(line.stops)
    departure = line.departures(runs) + runs.offset - np.datetime64(runs.date[0], "D").astype(float) * DAY
    waited, ahead = now - runs.last_time, np.arange(1, stops) > runs.reached[:, None]
    past = [history.forecast(departure[b], at, waited[b], runs.loads[b, at]) for b, at in enumerate(runs.reached)]
    links, loads = (np.stack(part, axis=1) for part in zip(*past, strict=True))
    count = min(len(links), len(loads))
    usual_seconds = np.pad(links[:count] * ahead, ((0, 0), (0, 0), (1, 0))).cumsum(axis=-1)
    usual_loads = np.pad(loads[:count], ((0, 0), (0, 0), (0, stops - loads.shape[-1])), constant_values=np.nan)
    return [(outlook.seconds, outlook.loads), (usual_seconds - waited[:, None], usual_loads)]


def _true_waits(moment: Moment) -> np.ndarray:
    """For each bus and stop ahead, where the truth was recorded and is plausible. Elsewhere, what was seen or NaN."""
    now, outlook, truth = moment
    implausible = np.pad(np.diff(truth.times) > outlook.line.max_seconds, ((0, 0), (1, 0))) & outlook.ahead
    return np.where(implausible.cumsum(axis=1) > 0, np.nan, truth.times - now)


def _cases(moment: Moment, forecasts: list[tuple[np.ndarray, np.ndarray]]) -> Iterator[dict[str, Any]]:
    now, outlook, truth = moment
    # Between two pings a bus may have come unseen. Its wait is then zero, as in the forecasts.
    runs, wait = outlook.runs, _true_waits(moment)
    actual = _targets(np.where(outlook.ahead, wait.clip(0), wait), truth.loads)
    # A bus may have passed the stop before its next without a time there, and then that link has no forecast.
    scored = ~np.isnan(actual + _targets(outlook.seconds[0], outlook.loads[0])) & outlook.ahead
    target, bus, stop = scored.nonzero()
    for forecaster, (seconds, on_board) in enumerate(forecasts):
        yield {
            "forecaster": np.int8(forecaster),
            "target": target.astype(np.int8),
            col.DATE: np.datetime64(runs.date[0], "D").astype(float),
            "hour": ((now + runs.offset[bus]) // 3600 % 24).astype(np.int8),
            "stops_ahead": (stop + 1 - outlook.ahead.argmax(axis=1)[bus]).astype(np.int16),
            **score_cases(_targets(seconds, on_board)[:, scored], actual[scored]),
        }


def _countdowns(moment: Moment, forecasts: list[tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """The baseline is given its own best time too."""
    (ours, _), (theirs, _) = forecasts
    wait, ahead, median = _true_waits(moment), moment.outlook.ahead, np.median(ours, axis=0)
    shown = {
        "arrival_shown": best_countdown(ours, median, ahead),
        "median": median,
        "history": best_countdown(theirs, np.median(theirs, axis=0), ahead),
        "timetable": moment.truth.scheduled - moment.now,
    }
    scored = ahead & (wait >= 0) & (wait < BUCKET_ENDS[-1])
    accurate = {name: np.where(np.isnan(each), np.nan, is_accurate(each, wait))[scored] for name, each in shown.items()}
    return pd.DataFrame({"bucket": bucket_of(wait[scored]), **accurate})


def _targets(seconds: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Arrivals and loads [..., bus, stop] as [..., target, bus, stop]."""
    last = np.arange(seconds.shape[-1]) == seconds.shape[-1] - 1
    each = np.diff(seconds, prepend=np.nan), np.where(last, np.nan, loads), np.where(last, seconds, np.nan), seconds
    return np.stack(each, axis=-3)
