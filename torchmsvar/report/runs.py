"""The runs behind the figures and the page's tables."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.errors import InputError
from torchmsvar.route.model import Route, RouteModel
from torchmsvar.route.reading import line_visits
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.visits import name_of
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.tables.sources import Data

_NEAR_HOURS = 1.0


def recorded_runs(model: RouteModel, visits: Data) -> Runs:
    """The model's route in some records, in order."""
    line = Route.of(model).line
    runs = line.in_order(line.lay_out(line_visits(visits, line, model.config, Faults(), required=True), Faults()))
    if not len(runs):
        raise InputError(f"{name_of(visits)} has no run on the model's stops. Check the file and the route.")
    return runs


def midnights(runs: Runs) -> Float[np.ndarray, " run"]:
    """When each run's service date began."""
    return runs.date.astype("datetime64[D]").astype(float) * DAY - runs.offset


def hours(runs: Runs) -> Float[np.ndarray, "run stop"]:
    """Times as hours since the service date's midnight."""
    return (runs.times - midnights(runs)[:, None]) / 3600


class TrainingRuns:
    """The runs that a model was fitted on, one after another, with their regime probabilities."""

    def __init__(self, model: RouteModel, part: int = 0) -> None:
        values, clock, _, _, _, lengths = (field.cpu().numpy() for field in Route.of(model).history)
        real = np.arange(clock.shape[1]) < lengths[:, None]
        self.day, self.order = real.nonzero()
        self.values, self.hours = values[real].astype(float), clock[real] / 3600
        self.seconds, self.loads = (
            self.values[:, Route.of(model).line.seconds],
            self.values[:, Route.of(model).line.loads],
        )
        self.regimes = model.posteriors[part].regime_probabilities.cpu().numpy()[:, 1:][real]

    def regime_means(self, values: Float[np.ndarray, "run column"]) -> Float[np.ndarray, "state column"]:
        """Means weighted by each regime's probability, skipping holes."""
        with np.errstate(invalid="ignore"):
            return self.regimes.T @ np.nan_to_num(values) / (self.regimes.T @ ~np.isnan(values))


def regime_table(model: RouteModel, part: int) -> pd.DataFrame:
    """What each regime in use means, in minutes, seconds and passengers."""
    runs = TrainingRuns(model, part)
    unevenness = np.abs(runs.seconds - np.nanmedian(runs.seconds, axis=0))
    by_hour = pd.DataFrame(runs.regimes).groupby(runs.hours.astype(int))
    common_hours = by_hour.mean()[by_hour.size() >= by_hour.size().median() / 2]
    table = {
        "Regime": np.arange(runs.regimes.shape[1]),
        "Share of runs (%)": 100 * runs.regimes.mean(axis=0),
        "Trip (min)": runs.regime_means(runs.seconds).sum(axis=1) / 60,
        "Typical miss of a link's usual time (s)": runs.regime_means(unevenness).mean(axis=1),
        "Headway (min)": runs.regime_means(runs.values[:, :1])[:, 0] / 60,
    }
    if Route.of(model).line.has_loads:
        table["Mean load"] = runs.regime_means(runs.loads).mean(axis=1)
        table["Change in load per stop"] = runs.regime_means(np.abs(np.diff(runs.loads, prepend=0))).mean(axis=1)
    table["Likeliest at"] = np.array([f"{hour % 24:02d}:00" for hour in common_hours.idxmax()])
    return pd.DataFrame(table)[runs.regimes.sum(axis=0) >= 0.5]


def unusual_tables(model: RouteModel, runs: Runs, count: int = 5) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The days and the runs that were furthest from what runs at that time of day usually do."""
    departure = (Route.of(model).line.departures(runs) - midnights(runs)) / 3600
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A run may have no loads.
        measures = {
            "Trip (min)": (runs.times[:, -1] - runs.times[:, 0]) / 60,
            "Mean load": np.nanmean(runs.loads[:, :-1], axis=1),
        }
    table = pd.DataFrame({"Date": runs.date, "Trip": runs.trip, "Left at": departure})
    for name, values in measures.items():
        if not np.isnan(values).all():
            table[name], table[f"Usual {name.lower()}"] = (
                values,
                pd.Series(values).groupby(departure // _NEAR_HOURS).transform("median"),
            )
    names = [name for name in measures if name in table]

    def furthest(rows: pd.DataFrame) -> pd.DataFrame:
        gaps = pd.DataFrame(
            {name: (rows[name] - rows[f"Usual {name.lower()}"]).abs() for name in names}, index=rows.index
        )
        return rows.loc[(gaps / (gaps.median() + 1e-9)).max(axis=1).nlargest(count).index]

    days = table.drop(columns=["Trip", "Left at"]).groupby("Date").mean().reset_index()
    days.insert(1, "Day", pd.to_datetime(days["Date"]).dt.day_name())
    return furthest(days), furthest(table)
