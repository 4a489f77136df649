"""Fitting a route's load profile.

Each day's usual loads are fitted on the other days. Its surprises are then as large as a new day's will be, and the
regression and the covariance that are learnt from them are honest.
"""

from functools import partial

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.core.ragged import Groups
from torchmsvar.loads import covariates
from torchmsvar.loads.covariates import DAY_TYPES, SLOT_SECONDS, SLOTS, TimeOfDay
from torchmsvar.loads.profile import LoadProfile, pattern_names, stop_names
from torchmsvar.trips.occupancy import LEAST_LOADS
from torchmsvar.trips.trips import Trips, departure_order, departures

_ALL_DAYS, _WEEKENDS, _OWN_TYPE = np.ones((3, 3)), np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]]), np.eye(3)
# Each step smooths what the earlier ones left: over which day types, and over how many seconds. The last finds the
# crowd of a class or a train, and was worth 6 % on Rutgers' validation days.
_STEPS = ((_ALL_DAYS, 3600), (_WEEKENDS, 3600), (_OWN_TYPE, 3600), (_ALL_DAYS, 450))
# The days that are left out choose among these.
_SHRINK_RUNS = (3, 10, 30, 100, np.inf)
_HALF_LIVES_DAYS = (np.inf, 8, 3)
_PRIOR_RUNS = 10  # The weight of the plain guess of a slope, an offset, a spread or a correlation.
_FOLDS_OF_ONE_DAY = 4
_LEAST_VARIANCE = 1e-6  # For a load that never varies.
_BASELINE_RUNS = 300


def learn_profile(trips: Trips, like: Tensor) -> LoadProfile:
    """Fit a profile to one route's finished trips, whose loads have been cleaned."""
    runs = trips.at_model_stops()
    order = departure_order(runs)
    order = order[~np.isnan(departures(runs)[order]) & ~trips.is_cancelled[order]]
    trips, when = trips[order], TimeOfDay.of(trips, departures(runs)).cut(order)
    loads = np.where(np.arange(trips.layout.width) < trips.last_stop[:, None], trips.loads, np.nan)
    is_counted = ~np.isnan(loads).all(axis=1)
    if is_counted.sum() < LEAST_LOADS:
        return LoadProfile.none(like)
    stop = np.flatnonzero(~np.isnan(loads).all(axis=0))
    days = Groups.by_key(np.unique(trips.date, return_inverse=True)[1]).slices

    roots = covariates.root_of(loads[:, stop])
    usual, errors = _usual(roots, when, trips.date)
    spread = np.sqrt(_mean_square(errors))
    surprise = errors / spread
    usual_gap, gap = _gaps(trips, when, days)
    of_days = [
        covariates.recent_surprises(surprise[day], when.clock[day], trips.vehicle[day], np.arange(day.stop - day.start))
        for day in days
    ]
    recent, informed = map(np.concatenate, zip(*of_days, strict=True))

    regressors = np.concatenate([gap[:, stop, None], recent], axis=-1)
    known = regressors[~np.isnan(surprise)]
    ridge = _PRIOR_RUNS * known.var(axis=0).clip(_LEAST_VARIANCE) * len(stop)
    slopes = np.linalg.solve(known.T @ known + np.diag(ridge), known.T @ surprise[~np.isnan(surprise)])
    errors = surprise - regressors @ slopes
    is_pattern = (trips.variant == np.arange(len(trips.layout.pattern))[:, None]).astype(float)
    offset = is_pattern @ np.nan_to_num(errors) / (is_pattern @ ~np.isnan(errors) + _PRIOR_RUNS)
    errors -= offset[trips.variant]
    # Runs of one day err together, so the days and not the runs say how well the variance is known.
    widening = 1 + 1 / len(set(trips.date[is_counted]))
    kept = np.flatnonzero(is_counted)[-_BASELINE_RUNS:]
    return LoadProfile.of(
        [stop_names(trips.layout)[column] for column in stop],
        pattern_names(trips.layout),
        like,
        usual=usual,
        usual_gap=usual_gap,
        spread=spread,
        slopes=slopes,
        offset=offset,
        variance=widening * np.stack([_mean_square(errors + recent @ slopes[1:]), _mean_square(errors)]),
        informed=informed[is_counted].mean(),
        correlation=_correlation(errors),
        run_clock=when.clock[kept],
        run_loads=loads[kept][:, stop],
    )


def _gaps(
    trips: Trips, when: TimeOfDay, days: list[slice]
) -> tuple[Float[np.ndarray, "day_type slot 1"], Float[np.ndarray, "run stop"]]:
    """Return the usual root gap, and each run's mean gap effect up to each stop: its riders boarded at all of those."""
    times = covariates.boarding_times(trips)
    ahead = np.concatenate([covariates.at_leaders(times[day], covariates.leaders_of(trips[day])) for day in days])
    root_gap = covariates.root_gaps(times - ahead)
    with np.errstate(invalid="ignore"):
        of_run = np.nansum(root_gap, axis=1, keepdims=True) / np.isfinite(root_gap).sum(axis=1, keepdims=True)
    usual = np.ones((DAY_TYPES, SLOTS, 1)) if np.isnan(of_run).all() else _usual(of_run, when, trips.date)[0].clip(1)
    calls = trips.layout.calls[trips.variant].cumsum(axis=1).clip(1)
    return usual, covariates.gap_effects(root_gap, when.look_up(usual)).cumsum(axis=1) / calls


def _usual(
    values: Float[np.ndarray, "run column"], when: TimeOfDay, date: np.ndarray
) -> tuple[Float[np.ndarray, "day_type slot column"], Float[np.ndarray, "run column"]]:
    """Smooth values by day type and time. Also return their errors, under the table that is fitted to other days."""
    has_value = ~np.isnan(values).all(axis=1)
    dates, fold = np.unique(date[has_value], return_inverse=True)
    if len(dates) == 1:
        fold = np.arange(len(fold)) % _FOLDS_OF_ONE_DAY
    when = when.cut(has_value)
    day_type = np.zeros(fold.max() + 1, int)
    day_type[fold] = when.day_type

    level = np.nanmean(values)
    below, fraction = when.slots
    sums, counts = np.zeros((2, len(day_type), SLOTS, values.shape[1]))
    for slot, weight in ((below, 1 - fraction), (below + 1, fraction)):
        np.add.at(sums, (fold, slot), weight * np.nan_to_num(values[has_value] - level))
        np.add.at(counts, (fold, slot), weight * ~np.isnan(values[has_value]))
    half_lives = _HALF_LIVES_DAYS if len(dates) > 1 else (np.inf,)
    fits = (_smooth(sums, counts, day_type, half_life) for half_life in half_lives)
    tables = level + min(fits, key=partial(_loss, sums, counts, day_type))

    errors = values.copy()
    errors[has_value] -= when._replace(day_type=fold).look_up(tables[np.arange(len(day_type)), day_type])
    return tables[-1], errors


def _smooth(
    sums: Float[np.ndarray, "day slot column"], counts: np.ndarray, day_type: Int[np.ndarray, " day"], half_life: float
) -> Float[np.ndarray, "day+1 day_type slot column"]:
    """Fit each day's table on the other days, and then the next day's on all, by kernel smoothing with shrinkage."""
    days_apart = abs(np.arange(len(sums) + 1)[:, None] - np.arange(len(sums)))
    weight = 0.5 ** ((days_apart - 1) / half_life) * (days_apart > 0)
    by_type = weight[:, None] * (day_type == np.arange(DAY_TYPES)[:, None])
    total, count = (np.tensordot(by_type, each, 1) for each in (sums, counts))
    tables = total.sum((1, 2), keepdims=True) / count.sum((1, 2), keepdims=True).clip(1e-9)
    seconds_apart = SLOT_SECONDS * (np.arange(SLOTS)[:, None] - np.arange(SLOTS))
    for shared, width in _STEPS:
        kernel = np.exp(-(np.minimum(abs(seconds_apart) / width, 8) ** 2) / 2)  # Smaller weights are slow to multiply.
        left, runs = (kernel @ np.einsum("ab,dbsc->dasc", shared, each) for each in (total - count * tables, count))
        options = (tables + left / (runs + shrink) for shrink in _SHRINK_RUNS)
        tables = min(options, key=partial(_loss, sums, counts, day_type))
    return tables


def _loss(sums: np.ndarray, counts: np.ndarray, day_type: np.ndarray, tables: np.ndarray) -> float:
    """Return the days' squared error under their own tables, up to a constant."""
    fitted = tables[np.arange(len(day_type)), day_type]
    return float((fitted * (counts * fitted - 2 * sums)).sum())


def _mean_square(errors: Float[np.ndarray, "run stop"]) -> Float[np.ndarray, " stop"]:
    """Return each stop's mean squared error. A stop with few runs borrows one from all the stops."""
    squares = np.square(errors)
    total = np.nansum(squares, axis=0) + np.nanmean(squares)
    return (total / (np.isfinite(squares).sum(axis=0) + 1)).clip(_LEAST_VARIANCE)


def _correlation(errors: Float[np.ndarray, "run stop"]) -> Float[np.ndarray, "stop stop"]:
    """Correlate each two stops on the runs that have both, shrunk toward a correlation that fades by the stop."""
    known, is_known = np.nan_to_num(errors), (~np.isnan(errors)).astype(float)
    squares = (np.square(known).T @ is_known).clip(_LEAST_VARIANCE)
    observed, runs = known.T @ known / np.sqrt(squares * squares.T), is_known.T @ is_known
    of_neighbours = np.diagonal(observed * runs, 1).sum() / max(1, np.diagonal(runs, 1).sum())
    stop = np.arange(len(runs))
    plain = max(0, of_neighbours) ** abs(stop[:, None] - stop)
    correlation = (runs * observed + _PRIOR_RUNS * plain) / (runs + _PRIOR_RUNS)
    np.fill_diagonal(correlation, 1)
    return correlation
