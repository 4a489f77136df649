"""Learning the `Operations` of a route: layovers, holding at timepoints, dwells and gaps in coverage."""

import warnings

import numpy as np
from jaxtyping import Float

from torchmsvar.trips.cleaning import from_departure, resumed_after_another
from torchmsvar.trips.operations import LONGEST_HOLD, Operations, Pair, held_seconds
from torchmsvar.trips.trips import Trips

_SHIFTS = (-120.0, -60.0, -30.0, 0.0, 30.0)
_SHARES = (0.25, 0.5, 0.75, 1.0)
_LEAST_HELD_RUNS, _LEAST_Z_SCORE = 8, 3.5
_LEAST_DWELLS = 10
_HALF_LIFE_DAYS = 2.5


def recency_weights(days: int) -> Float[np.ndarray, " day"]:
    """Return a weight for each training day in order, which is 1 for the last and fades for the earlier ones."""
    return 0.5 ** (np.arange(days)[::-1] / _HALF_LIFE_DAYS)


def learn_operations(runs: Trips, timetable: bool, scheduled_links: bool) -> Operations:
    """Learn how a route is run from its training runs."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Any column may be empty.
        stayed = runs.left[:, 0] - runs.times[:, 0]
        layover = float(np.nan_to_num(np.nanmedian(stayed)))
        runs = from_departure(runs, layover)
        links, early = np.diff(runs.times), (runs.due - runs.times)[:, :-1]
        holding = tuple(_holding(*each) if timetable else (0.0, 0.0) for each in zip(links.T, early.T, strict=True))
        held = held_seconds(early, np.array(holding))
        running = runs.times[:, 1:] - runs.left[:, :-1]
        return Operations(
            layover=layover,
            scheduled_seconds=tuple(np.nan_to_num(np.nanmedian(np.diff(runs.due), axis=0))),
            holding=holding,
            dwell=tuple(np.nan_to_num(np.nanmedian(links - held - running, axis=0)).clip(0)),
            running=tuple(_running(*each) for each in zip((links - held).T, running.T, strict=True)),
            unrecorded=tuple(map(tuple, _unrecorded(runs).tolist())),
            overlaps=bool(resumed_after_another(runs).sum() > 1),
            days=len(set(runs.date)),
            keeps_to_schedule=_slope(links - held, np.diff(runs.due)) if timetable and scheduled_links else 0.0,
        )


def _holding(link: Float[np.ndarray, " run"], early: Float[np.ndarray, " run"]) -> Pair:
    """Fit a stop's holding rule: the one that leaves the rest of the link steadiest, if the gain is significant."""
    known = ~np.isnan(link + early)
    link, early = link[known], early[known]
    rules = np.array([(share, shift) for share in _SHARES for shift in _SHIFTS])
    if len(link) < _LEAST_HELD_RUNS:
        return 0.0, 0.0
    held = held_seconds(early[:, None], rules)
    rest = link[:, None] - held
    gain = np.abs(link - np.median(link))[:, None] - np.abs(rest - np.median(rest, axis=0))
    best = int(gain.mean(axis=0).argmax())
    is_significant = gain[:, best].sum() > _LEAST_Z_SCORE * np.linalg.norm(gain[:, best])
    if is_significant and (held[:, best] > 0).sum() >= _LEAST_HELD_RUNS:
        return float(rules[best, 0]), float(rules[best, 1])
    return 0.0, 0.0


def _slope(links: Float[np.ndarray, "run link"], scheduled: Float[np.ndarray, "run link"]) -> float:
    """Regress link times on scheduled times, each less its link's median. Returns the slope if significant, or zero."""
    took, longer = (each - np.nanmedian(each, axis=0) for each in (links, scheduled))
    known = (abs(took) < LONGEST_HOLD) & (abs(longer) < LONGEST_HOLD)
    by_run = (took * longer).sum(axis=1, where=known)
    if by_run.sum() <= _LEAST_Z_SCORE * np.linalg.norm(by_run):
        return 0.0
    return min(1.0, float(by_run.sum() / np.square(longer[known]).sum()))


def _running(link: Float[np.ndarray, " run"], running: Float[np.ndarray, " run"]) -> Pair:
    """Fit the intercept and slope that give the link times the median and spread of the running times."""
    known = ~np.isnan(link + running)
    if known.sum() < _LEAST_DWELLS:
        return 0.0, 1.0
    whole, part = (np.quantile(each[known], [0.05, 0.5, 0.95]) for each in (link, running))
    share = float(np.clip((np.ptp(part) + 1) / (np.ptp(whole) + 1), 0.1, 1))
    return float(part[1] - share * whole[1]), share


def _unrecorded(runs: Trips) -> Float[np.ndarray, "link 2"]:
    """Estimate the chance that each link's end goes unrecorded, if its start was recorded and if it was not.

    Only stops between a run's first and last record count, on days when the stop was served. Recent days weigh most.
    """
    dates, day = np.unique(runs.date.astype(str), return_inverse=True)
    weight = recency_weights(len(dates))[day]
    stop = np.arange(1, runs.times.shape[1])
    inside = (stop > runs.first[:, None]) & (stop <= runs.reached[:, None])
    missing = np.isnan(runs.times)
    served = np.zeros((len(dates), missing.shape[1]), bool)
    np.logical_or.at(served, day, ~missing)
    inside &= served[day, 1:]
    chances = []
    for start in (~missing[:, :-1], missing[:, :-1]):
        tried, missed = weight @ (inside & start), weight @ (inside & start & missing[:, 1:])
        chances.append((missed + 2 * missed.sum() / (tried.sum() + 1)) / (tried + 2) * (stop < stop[-1]))
    return np.stack(chances, axis=1)
