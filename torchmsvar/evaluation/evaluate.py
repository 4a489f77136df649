"""Backtesting a model on days that it has not seen, and the tables of its scores."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.devices import own_defaults
from torchmsvar.evaluation.agency import beside_agency, versus_table
from torchmsvar.evaluation.cases import FORECASTERS, TARGETS, Scorer, summarise
from torchmsvar.evaluation.loads import crowding_table, reliability_table
from torchmsvar.evaluation.replay import HeldOut, nothing_to_score, replay
from torchmsvar.forecast.forecaster import Forecaster
from torchmsvar.gtfs.patterns import route_in_words
from torchmsvar.gtfs.predictions import read_predictions
from torchmsvar.gtfs.timetable import TimetableLike, read_gtfs
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.sources import Data, name_of
from torchmsvar.models.model import RouteModel
from torchmsvar.models.network import Network, as_models

BUCKETS = ("0-3 min", "3-6 min", "6-10 min", "10-15 min")


@dataclass(frozen=True)
class Evaluation:
    """Scores of a model or a network, and of the baselines on the same cases.

    The targets are each `link` time ahead, each `load` ahead, the `trip` time to the last stop, and
    the `arrival` at each stop ahead. Times are in seconds, and loads in the model's unit.

    Attributes:
        cases: a row per forecaster, target, moment, bus and stop, with its route, error, CRPS and coverage.
        countdowns: a row per moment, bus and stop reached within 15 minutes, with its `bucket` and whether
            each kind of countdown was accurate.
        predictions: a row per scored prediction of the agency's, with the `actual` wait, the `agency`'s, and the
            `model`'s median, `shown` time, `q05` and `q95`, which are NaN where it had none.
        loads: a row per forecaster, moment, bus and stop ahead: whether the bus had `reported` a load, the median's
            `miss`, whether its status agrees, the `probability` of crowding, and whether the bus was `crowded`.
    """

    cases: pd.DataFrame
    countdowns: pd.DataFrame = field(default_factory=pd.DataFrame)
    predictions: pd.DataFrame = field(default_factory=pd.DataFrame)
    loads: pd.DataFrame = field(default_factory=pd.DataFrame)

    def crowding(self) -> pd.DataFrame:
        """Score loads, statuses and the chance of crowding, beside history and beside repeating the last report."""
        return crowding_table(self.loads) if len(self.loads) else pd.DataFrame()

    def reliability(self) -> pd.DataFrame:
        """Return the mean `probability` of crowding in each of some ranges, and the share that were `crowded`."""
        return reliability_table(self.loads) if len(self.loads) else pd.DataFrame()

    def eta_accuracy(self) -> pd.DataFrame:
        """Return the ETA Accuracy Benchmark: each countdown's share of accurate times by bucket, and their mean."""
        if not len(self.countdowns):
            return pd.DataFrame(columns=["countdown", *BUCKETS, "score"])
        shares = self.countdowns.groupby("bucket").mean().reindex(range(len(BUCKETS))).dropna(axis=1, how="all").T
        table = shares.set_axis(list(BUCKETS), axis=1).assign(score=shares.mean(axis=1))
        return table.rename_axis("countdown").reset_index()

    def table(self, by: Literal["stops_ahead", "hour", "service_date", "route"] | None = None) -> pd.DataFrame:
        """Return the RMSE and MAE of the mean, the CRPS, and the coverage of the 50, 80 and 90 % intervals."""
        if by not in (None, "stops_ahead", "hour", col.DATE, "route"):
            raise InputError(f"by cannot be {by!r}. Use 'stops_ahead', 'hour', '{col.DATE}' or 'route'.")
        return summarise(self.cases, ["target", *([by] if by else []), "forecaster"])

    def routes(self) -> pd.DataFrame:
        """Return a row per route: the CRPS and coverage of its arrivals, and that CRPS over each baseline's."""
        scores = self.table("route").query("target == 'arrival'").set_index("route")
        ours = scores.loc[scores["forecaster"] == "model", ["cases", "crps", "cover90"]]
        for name, theirs in scores[scores["forecaster"] != "model"].groupby("forecaster", observed=True):
            ours[f"of_{name}"] = ours["crps"] / theirs["crps"]
        return ours.reset_index().astype({"route": str})

    def versus(self, by: Literal["horizon", "route"] = "horizon") -> pd.DataFrame:
        """Compare our errors with the agency's. The last row is of all. `wild` is the share over ten minutes out."""
        if not len(self.predictions):
            raise InputError("There are no predictions of the agency's to compare with. Give some to `evaluate`.")
        if by not in ("horizon", "route"):
            raise InputError(f"by cannot be {by!r}. Use 'horizon' or 'route'.")
        return versus_table(self.predictions, by)

    def __repr__(self) -> str:
        return self.table().to_string(index=False, float_format="{:.2f}".format)


@own_defaults()
def evaluate(
    model: RouteModel | Network,
    visits: Data,
    *,
    since: clock.Moment | None = None,
    until: clock.Moment | None = None,
    every_minutes: float = 15.0,
    samples: int = 200,
    seed: int = 0,
    gtfs: TimetableLike | None = None,
    predictions: Data | None = None,
    counts: Literal["live", "next-day"] | None = None,
    crowded: float | None = None,
) -> Evaluation:
    """Replay days, forecasting at regular moments from the rows then in the past, and score the forecasts.

    Args:
        model: the fitted route, or a network of them.
        visits: records that hold the test days, as anything that `read_visits` takes.
        since: the first test day. By default, the test days are those after the model's last training day.
        until: the last test day.
        every_minutes: the time between moments.
        samples: samples per forecast.
        seed: the same seed gives the same scores.
        gtfs: a GTFS timetable, for the zone, routes, stop names and scheduled times. `visits` may then be positions.
        predictions: the agency's archived TripUpdates, as messages or as a table, to be scored beside ours.
        counts: whether a forecast may use the day's counts so far. By default it may, unless there are positions too.
        crowded: the load above which a bus counts as crowded. By default, what one training load in ten exceeded.
    """
    if not every_minutes >= 0.5 or samples < 2:
        raise InputError("Evaluate with at least 2 samples, and at least half a minute between moments.")
    if counts not in (None, "live", "next-day"):
        raise InputError(f"counts cannot be {counts!r}. Use 'live' or 'next-day'.")
    faults = Faults()
    forecaster = Forecaster(as_models(model), None if gtfs is None else read_gtfs(gtfs), is_live=False)
    reader = forecaster.state.reader
    records = reader.read(visits, faults)
    held_out = HeldOut.of(model, forecaster, records, since, until, faults, counts)
    theirs = pd.DataFrame()
    if predictions is not None:
        zone = forecaster.state.zones.timestamp(0).tz
        table = read_predictions(predictions, reader.timetable, zone, reader.settings, faults)
        theirs = beside_agency(held_out, table, 60 * every_minutes, samples, seed, faults)
        if not len(theirs):
            raise InputError(
                f"No prediction in {name_of(predictions)} is of an arrival that {records.name} shows on the test "
                "days. Check the dates, and that both have the same trip and stop ids."
            )
    cases, countdowns, loads = _score_replay(held_out, 60 * every_minutes, samples, seed, crowded, faults)
    if not len(cases):
        raise nothing_to_score(records.name)
    faults.warn()
    return Evaluation(cases, countdowns, theirs, loads)


def _score_replay(
    held_out: HeldOut, every_seconds: float, samples: int, seed: int, crowded: float | None, faults: Faults
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    keys = list(held_out.routes)
    scorers = {key: Scorer(held_out.routes[key], crowded) for key in keys}
    columns = defaultdict(list)
    countdowns, loads = [], []
    for key, moment in replay(held_out, every_seconds, samples, seed, faults):
        parts, shown, of_loads = scorers[key].score(moment)
        countdowns.append(shown)
        loads += [of_loads.assign(route=route_in_words(*key))] if len(of_loads) else []
        for cases in parts:
            for name, values in (cases | {"route": np.int32(keys.index(key))}).items():
                columns[name].append(np.broadcast_to(values, len(cases["crps"])))
    if not countdowns:
        return pd.DataFrame(), pd.DataFrame(), pd.DataFrame()
    joined = {name: np.concatenate(values) for name, values in columns.items()}
    categories = {"forecaster": FORECASTERS, "target": TARGETS, "route": [route_in_words(*key) for key in keys]}
    for name, labels in categories.items():
        joined[name] = pd.Categorical.from_codes(joined[name], pd.Index(labels))
    cases = pd.DataFrame(joined | {col.DATE: pd.Categorical(clock.date_text(joined[col.DATE]))})
    cases["forecaster"] = cases["forecaster"].cat.remove_unused_categories()
    return cases, pd.concat(countdowns, ignore_index=True), pd.concat(loads or [pd.DataFrame()], ignore_index=True)
