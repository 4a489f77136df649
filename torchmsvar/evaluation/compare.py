"""The paper's comparison of four models over the number of regimes, on any route."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchmsvar.core.errors import DataWarning, InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import PathLike
from torchmsvar.devices import DeviceLike, own_defaults, pick_device
from torchmsvar.evaluation.cases import summarise
from torchmsvar.evaluation.evaluate import evaluate
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.timetable import TimetableLike, read_gtfs
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.sources import Data, name_of
from torchmsvar.models.reading import read_history
from torchmsvar.models.training import Training
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.trips.reader import Reader

log = logging.getLogger("torchmsvar")

VARIANTS = ("bgmm-s", "bgmm-j", "msar-s", "msar-j")
_TARGETS = ["link", "load", "trip"]
_WORTHWHILE_GAIN = 0.01
_RESAMPLES = 2000


@own_defaults()
def compare(
    visits: Data,
    *,
    states: Sequence[int] = (1, 5, 10, 20, 30),
    config: PathLike | Config = "default",
    until: clock.Moment | None = None,
    chains: int = 2,
    warmup: int = 200,
    draws: int = 100,
    every_minutes: float = 30.0,
    samples: int = 200,
    seed: int = 0,
    device: DeviceLike = "cpu",
    gtfs: TimetableLike | None = None,
) -> pd.DataFrame:
    """Score BGMM-S, BGMM-J, MSAR-S and MSAR-J at each number of regimes, beside `config` and the history baseline.

    The days after `until`, by default the last quarter, are the test days. The last quarter of the
    others are validation days, and every model is fitted on the rest, with the given chains and sweeps.

    Returns:
        A row per model, number of regimes and target, with its scores on the test days. `validation` is
        the validation CRPS over history's, averaged over the targets. `chosen` marks where raising the
        regimes stopped gaining 1 % of that. `crps_gap` is the CRPS less that of `config`'s model, which
        is called "default", and `gap_low` and `gap_high` bound its 95 % interval from resampling test days.
    """
    settings, faults, name = Config.load(config), Faults(), name_of(visits)
    if not states:
        raise InputError("states is empty. Give the numbers of regimes to try, such as 1 5 10.")
    sweeps = {"chains": chains, "warmup": warmup, "draws": draws}
    shared = {"data": settings.data.model_dump(), "forecast": settings.forecast.model_dump(exclude={"model_share"})}
    models = [("default", Config.load(settings, sampler=sweeps))] + [
        (variant, Config.load(variant, sampler=sweeps | {"states": count}, **shared))
        for variant in VARIANTS
        for count in sorted(set(states))
    ]
    how = Execution(seed, pick_device(device))
    timetable = None if gtfs is None else read_gtfs(gtfs)
    records = Reader(settings.data, settings.model.covariates, timetable).read(visits, faults)
    recorded = read_history(records, settings, timetable, faults)
    last_fitted, last_validated = _split(recorded.dates, until, name)

    rows: list[dict[str, Any]] = []
    for label, each in models:
        log.info("Fitting %s with K = %s.", label, each.sampler.states or "its own choice")
        training = Training(recorded.between(until=last_fitted), each, Faults() if rows else faults, name)
        model = training.fit(training.own_pace(how), how)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            scored = evaluate(model, records, gtfs=timetable, every_minutes=every_minutes, samples=samples, seed=seed)
        cases = scored.cases[scored.cases["target"].isin(_TARGETS)]
        is_test = cases[col.DATE].astype(str) > last_validated
        if is_test.all() or not is_test.any():
            raise InputError(f"{name} has no run to score on the validation or on the test days. Try another --until.")
        validation = cases[~is_test].groupby(["forecaster", "target"], observed=True)["crps"].mean()
        ours, history = (cases[is_test & (cases["forecaster"] == who)] for who in ("model", "history"))
        if not rows:
            reference = ours
            rows += _rows(history, reference, seed, model="history", states=None, validation=1.0, moved=np.nan)
        regimes, moved = model.posterior.initial.shape[-1], model.posterior.diagnostics.moved
        relative_crps = (validation["model"] / validation["history"]).mean()
        rows += _rows(ours, reference, seed, model=label, states=regimes, validation=relative_crps, moved=moved)
    faults.warn()
    result = pd.DataFrame(rows).astype({"states": "Int64"})
    scores = result.groupby(["model", "states"])["validation"].first()
    chosen = {label: choose_states(scores[label].to_dict()) for label in VARIANTS}
    fits = zip(result["model"], result["states"].fillna(0), strict=True)
    result.insert(2, "chosen", [chosen.get(label, count) == count for label, count in fits])
    return result


def wide_table(table: pd.DataFrame) -> pd.DataFrame:
    """Lay out the result of `compare` as the paper does, with a row per model and number of regimes."""
    rows = []
    for (label, states), scores in table.groupby(["model", "states"], sort=False, dropna=False):
        star = "*" if label in VARIANTS and scores["chosen"].iloc[0] else ""
        regimes = "" if label == "history" else f"{states}{star}"
        row = {"model": label, "K": regimes, "validation": scores["validation"].iloc[0]}
        for each in scores.to_dict("records"):
            target = each["target"]
            row |= {f"{target} {name}": each[name] for name in ("rmse", "mae", "crps")}
            row[f"{target} gap"] = "" if label == "default" else f"{each['gap_low']:+.2f} {each['gap_high']:+.2f}"
        rows.append(row)
    return pd.DataFrame(rows)


def choose_states(scores: dict[int, float]) -> int:
    """Choose the number of regimes by the paper's rule: take the next for as long as it gains enough."""
    best, *larger = sorted(scores)
    for count in larger:
        if scores[count] > (1 - _WORTHWHILE_GAIN) * scores[best]:
            break
        best = count
    return best


def gap_interval(cases: pd.DataFrame, reference: pd.DataFrame, seed: int) -> tuple[float, float]:
    """Bootstrap a 95 % interval for the gap in mean CRPS. It resamples days, since a day's cases move together."""
    by_day = (each.groupby(col.DATE, observed=True)["crps"] for each in (cases, reference))
    ours, theirs = (each.agg(["sum", "size"]).to_numpy() for each in by_day)
    if len(ours) < 2:
        return np.nan, np.nan
    days = np.random.default_rng(abs(seed)).integers(len(ours), size=(_RESAMPLES, len(ours)))
    means = [totals[days, 0].sum(axis=1) / totals[days, 1].sum(axis=1) for totals in (ours, theirs)]
    low, high = np.quantile(means[0] - means[1], [0.025, 0.975])
    return low, high


def _rows(
    cases: pd.DataFrame, reference: pd.DataFrame, seed: int, model: str, states: int | None, **about: Any
) -> list[dict[str, Any]]:
    rows = []
    table = summarise(cases, ["target"]).drop(columns=["cover50", "cover80", "cases"])
    for scores in table.to_dict("records"):
        ours, theirs = (each[each["target"] == scores["target"]] for each in (cases, reference))
        low, high = gap_interval(ours, theirs, seed)
        gaps = {"crps_gap": scores["crps"] - theirs["crps"].mean(), "gap_low": low, "gap_high": high}
        rows.append({"model": model, "states": states, **about, **scores, **gaps})
    return rows


def _split(days: list[str], until: clock.Moment | None, name: str) -> tuple[str, str]:
    """Return the last training day and the last validation day."""
    if until is None:
        earlier = days[: -max(1, round(len(days) / 4))]
    else:
        earlier = [day for day in days if day <= clock.read_date(until, "until")]
    if len(earlier) < 2 or earlier == days:
        raise InputError(f"{name} needs a day each to fit, validate and test on. Give more days, or another --until.")
    return earlier[-1 - max(1, round(len(earlier) / 4))], earlier[-1]
