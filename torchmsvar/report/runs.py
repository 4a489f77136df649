"""The runs that the report's figures and tables are made from."""

import copy
import warnings
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from torchmsvar.core.faults import Faults
from torchmsvar.gtfs.timetable import TimetableLike, read_gtfs
from torchmsvar.io.sources import Data
from torchmsvar.models.model import RouteModel, prepared, recorded_trips, training_runs
from torchmsvar.report.profiles import Profiles
from torchmsvar.trips.cleaning import finished_runs
from torchmsvar.trips.trips import Trips, departures

_NEAR_HOURS = 1.0
_UNUSUAL_SHOWN = 5


def recorded_runs(model: RouteModel, visits: Data | Trips, gtfs: TimetableLike | None = None) -> Trips:
    """Find the runs of a model's route in some records, in order. Runs that were found already are given back."""
    if isinstance(visits, Trips):
        return visits
    timetable = None if gtfs is None else read_gtfs(gtfs)
    return finished_runs(recorded_trips(model, visits, Faults(), timetable)[1], Faults())


def hours(runs: Trips) -> Float[np.ndarray, "run stop"]:
    """Return the runs' times at their stops, as hours since the service date's midnight."""
    return (runs.times - runs.midnight[:, None]) / 3600


class TrainingRuns:
    """The runs that a model was fitted on, one after another, with their regime probabilities."""

    def __init__(self, model: RouteModel, part: int = 0) -> None:
        self.line = line = prepared(model).line
        values, clock, weekday, _, _, lengths = (field.cpu().numpy() for field in training_runs(model))
        real = np.arange(clock.shape[1]) < lengths[:, None]
        self.day, self.order = real.nonzero()
        self.weekday = weekday[self.day]
        self.hours = clock[real] / 3600
        self.values = values[real].astype(float)
        self.seconds = self.values[:, line.seconds]
        self.loads = self.values[:, line.loads]
        probabilities = model.posteriors[part].regime_probabilities.cpu().numpy()
        self.regimes, self.in_use = _regimes_in_use(probabilities[:, 1:][real])

    @cached_property
    def profiles(self) -> Profiles:
        """Each run's slowness, hold-up and load."""
        return Profiles.of(self.seconds, self.loads)

    def with_regimes(self, probabilities: Float[np.ndarray, "run state"]) -> "TrainingRuns":
        """Return a copy of the runs with other regime probabilities than their model's."""
        runs = copy.copy(self)
        runs.regimes, runs.in_use = _regimes_in_use(probabilities)
        return runs

    def typical(self, regime: int) -> int:
        """Return a regime's typical run: of those surest to be in it, the one with link times nearest their median."""
        sure = np.flatnonzero(self.regimes[:, regime] >= 0.8 * self.regimes[:, regime].max())
        seconds = np.where(np.isnan(self.seconds[sure]), np.inf, self.seconds[sure])
        with np.errstate(invalid="ignore"):
            miss = np.abs(seconds - np.quantile(seconds, 0.5, axis=0, method="lower"))
        return int(sure[np.nan_to_num(miss, nan=0.0, posinf=1e6).sum(axis=1).argmin()])

    def regime_means(self, values: Float[np.ndarray, "run column"]) -> Float[np.ndarray, "state column"]:
        """Return each column's mean in each regime, weighted by its probability, and skipping missing values."""
        with np.errstate(invalid="ignore"):
            return self.regimes.T @ np.nan_to_num(values) / (self.regimes.T @ ~np.isnan(values))


def _regimes_in_use(probabilities: Float[np.ndarray, "run state"]) -> tuple[Float[np.ndarray, "run state"], list[int]]:
    """Return the probabilities with unused regimes emptied, and the list of the regimes in use.

    A regime is in use if it holds half a run over the draws. What the others hold goes to each run's likeliest.
    """
    is_used = probabilities.sum(axis=0) >= 0.5
    kept = probabilities * is_used
    likeliest = np.where(is_used, kept, -1).argmax(axis=1)
    kept[np.arange(len(kept)), likeliest] += 1 - kept.sum(axis=1)
    return kept, np.flatnonzero(is_used).tolist()


def unusual_tables(model: RouteModel, runs: Trips) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the days, and the runs, that were furthest from what runs at that time of day usually do."""
    departure = (departures(runs) - runs.midnight) / 3600
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A run may have no loads.
        measures = {
            "Trip (min)": (runs.times[:, -1] - runs.times[:, 0]) / 60,
            "Mean load": np.nanmean(runs.loads[:, :-1], axis=1),
        }
    table = pd.DataFrame({"Date": runs.date, "Trip": runs.trip, "Left at": departure})
    for name, values in measures.items():
        if not np.isnan(values).all():
            table[name] = values
            table[f"Usual {name.lower()}"] = pd.Series(values).groupby(departure // _NEAR_HOURS).transform("median")
    names = [name for name in measures if name in table]

    def furthest(rows: pd.DataFrame) -> pd.DataFrame:
        differences = {name: rows[name] - rows[f"Usual {name.lower()}"] for name in names}
        gaps = pd.DataFrame(differences, index=rows.index).abs()
        return rows.loc[(gaps / (gaps.median() + 1e-9)).max(axis=1).nlargest(_UNUSUAL_SHOWN).index]

    days = table.drop(columns=["Trip", "Left at"]).groupby("Date").mean().reset_index()
    days.insert(1, "Day", pd.to_datetime(days["Date"]).dt.day_name())
    return furthest(days), furthest(table)
