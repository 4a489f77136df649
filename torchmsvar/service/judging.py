"""Whether a route's new model does no worse than the one in use. Its times and its loads are judged apart.

A model that has learnt from a day would be flattered by it. So a trial fit stops part of the way through the last day,
and is scored on the rest. The fit to all the data is the one that is installed.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchmsvar.core.faults import Faults
from torchmsvar.forecast.backtest import ArrivalCases, backtest_models, crps
from torchmsvar.forecast.prepared import ModelParts, PreparedModel
from torchmsvar.models.paces import fit_profile
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.service.models import Served
from torchmsvar.trips.cleaning import without_backward_times
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.trips import Trips

TRIAL_SHARE = 0.6
"""Of the last day's records. The rest holds the evening's peak."""
_MOMENTS = 32
_AFTER_SECONDS = 5.0  # A forecast is made a little after the record that it rests on.


class Ruling(NamedTuple):
    """Whether to take the new times, or the new loads, and why."""

    is_new: bool
    reason: str
    errors: Sequence[float | None] = (None, None)
    """The old model's CRPS and the new one's."""

    @classmethod
    def by(cls, errors: Sequence[float], what: str, where: str) -> "Ruling":
        """Take the new if it is no worse."""
        is_no_worse = errors[1] <= errors[0]
        reason = f"The new {what} did {'no worse' if is_no_worse else 'worse'} {where}."
        return cls(is_no_worse, reason, [round(each, 1) for each in errors])


def judge_times(day: TripHistory, cut: float, old: Served, trial: Served, new: Served) -> Ruling:
    """Score the whole fit on the last `day`, and the trial on that day's runs after `cut`."""

    def errors_beside_old(other: Served, since: float = -np.inf) -> list[float] | None:
        trips = [without_backward_times(day.trips(each.layout, Faults()), Faults()) for each in (old, other)]
        # As on a new day: the runs that the trial has learnt from would only tell it that today is as usual.
        rest = [each[trips[0].heard >= since] for each in trips]
        return errors_on([(old.model, rest[0]), (other.model, rest[1])], since)

    if (seen := errors_beside_old(new)) is None:
        return Ruling(False, "No arrival of the day could be scored.")
    unseen = errors_beside_old(trial, since=cut)
    if unseen and (seen[1] <= seen[0] or unseen[1] > unseen[0]):
        return Ruling.by(unseen, "model", "on the hours that its trial fit had not seen")
    return Ruling.by(seen, "model", "on the whole day, which it has learnt from")


def judge_loads(history: TripHistory, old: Served, new: Served) -> Ruling:
    """Score the two load profiles on the last day that has counts, however long ago that is."""
    if not new.model.profile:
        return Ruling(False, "No loads have come to learn from, so the old stay." if old.model.has_loads else "")
    if not old.model.profile or old.model.line.load_unit != new.model.line.load_unit:
        return Ruling(True, f"It now has loads in {new.model.line.load_unit}.")
    trips = without_backward_times(history.trips(new.layout, Faults()), Faults())
    is_counted = (trips.loads > 0).any(axis=1)
    date = max(trips.date[is_counted], default="")
    cut = float(np.quantile(np.append(trips.heard[is_counted & (trips.date == date)], 0), TRIAL_SHARE))
    trial = fit_profile(trips[trips.heard < cut], new.model.config, Execution(0, new.model.device))
    bare = ModelParts(new.model.line.replace(has_loads=False), new.model.config, new.model.pace)
    models = [PreparedModel(bare._replace(profile=profile)) for profile in (old.model.profile, trial)]
    cases = _backtest([(model, trips[(trips.date == date) & (trips.heard >= cut)]) for model in models], cut)
    errors = np.array([crps(each.T, cases.load) for each in cases.load_samples]) if cases else np.empty((2, 0))
    if not (errors := errors[:, ~np.isnan(errors).any(axis=0)]).size:
        return Ruling(True, f"No load of {date} could be scored, so the loads are those of the most days.")
    return Ruling.by(
        errors.mean(axis=1).tolist(), "loads", f"on the last counts of {date}, which their trial had not seen"
    )


def with_loads_of(times: PreparedModel, loads: PreparedModel) -> ModelParts:
    """Put one model's load profile in another. The weight of the other's VAR was never chosen, and so is zero."""
    profile = copy.deepcopy(loads.profile)
    assert profile is not None
    profile.model_share.zero_()
    line = times.line.model_copy(
        update={name: getattr(loads.line, name) for name in ("load_unit", "scale", "max_load")}
    )
    return times.parts._replace(line=line, profile=profile)


def errors_on(models: Sequence[tuple[PreparedModel, Trips]], since: float = -np.inf) -> list[float] | None:
    """Backtest some models, each with one day's trips on its own layout, from moments after a time.

    Returns each one's CRPS of the same arrivals in seconds, or None if there are no such arrivals. A stop counts for
    less the further ahead it is, or the far ones alone would decide.
    """
    if (cases := _backtest(models, since)) is None or not len(cases.wait):
        return None
    return [float(np.average(crps(each.T, cases.wait), weights=cases.stops_ahead**-0.5)) for each in cases.samples]


def _backtest(models: Sequence[tuple[PreparedModel, Trips]], since: float) -> ArrivalCases | None:
    day = models[0][1]
    times = np.sort(day.trails().time)
    if not len(times := times[times >= since]):
        return None
    moments = np.unique(times[np.linspace(0, len(times) - 1, _MOMENTS).astype(int)].round() + _AFTER_SECONDS)
    return backtest_models(models, _arrivals(day), [(day.date[0], now) for now in moments], seed=0)


def _arrivals(trips: Trips) -> Float[np.ndarray, "run call"]:
    """Return the arrival times at the stops nearest to the fixes, and NaN elsewhere, where a time is only a guess."""
    trails = trips.trails()
    timed = np.take_along_axis(trips.times, trips.layout.call_columns[trips.variant], axis=1)
    arrivals = np.full(timed.shape, np.nan)
    for run in np.unique(trails.run):
        trail = trails.cut(trails.run == run)
        calls = np.unique(trail.place + 0.25).astype(int)  # The link to the next call runs from 0.5 to 1.
        passing = np.interp(calls, trail.place, trail.time, np.nan, np.nan)
        arrivals[run, calls] = np.where(np.isnan(timed[run, calls]), passing, timed[run, calls])
    return arrivals
