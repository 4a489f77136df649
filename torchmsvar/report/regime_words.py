"""Each regime in plain words: what it is, when it occurs, and how long it lasts."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchmsvar.report.profiles import STRETCH
from torchmsvar.report.runs import TrainingRuns

# What an operator would notice, as shares of the route's median.
_NOTICED_TIME, _NOTICED_LOAD = 0.08, 0.2
_HELD_UP_SECONDS, _HELD_UP_TIMES = 90.0, 2.5  # A hold-up is at least so long, and so many times the median one.
_ONE_PLACE = 0.4  # The share of the hold-ups that must be at one stretch, or next to it, for that to be named.
_DAILY, _FEW_DAYS = 0.9, 14  # What happens on over this share of the days, and on over so many, is no incident.
_REGULAR = 1 / 3  # The share of a regime's runs that its usual hours must hold, for it to have any.


class Description(NamedTuple):
    """One regime in words: its name, its share of the runs, what it is, when it occurs and how long it lasts."""

    regime: int
    name: str
    share: float
    what: str
    when: str
    lasts: str

    def __str__(self) -> str:
        return f"{self.name}, {self.share:.0%} of runs. {self.what} {self.when} {self.lasts}"


def describe(runs: TrainingRuns) -> list[Description]:
    """Describe each regime that is some run's likeliest, the commonest first."""
    likeliest = runs.regimes.argmax(axis=1)
    return [_describe(runs, regime, likeliest == regime) for regime in np.unique(likeliest).tolist()]


def regime_labels(runs: TrainingRuns) -> list[str]:
    """Return a legend label for each regime: its number and its name, or "Rare" if it has none."""
    names = {each.regime: each.name for each in describe(runs)}
    return [f"{regime}: {names.get(regime, 'Rare')}" for regime in range(runs.regimes.shape[1])]


def _describe(runs: TrainingRuns, regime: int, in_regime: Bool[np.ndarray, " run"]) -> Description:
    profiles = pd.DataFrame(runs.profiles._asdict())
    typical, usual = profiles[in_regime].median(), profiles.median()
    slower = typical.slowness / usual.slowness - 1
    fuller = (typical.load - usual.load) / max(usual.load, 1)
    is_held_up = typical.hold_up > max(_HELD_UP_SECONDS, _HELD_UP_TIMES * usual.hold_up)
    hours = _usual_hours(runs, in_regime)

    what = []
    if np.isfinite(slower):
        minutes = typical.slowness * pd.DataFrame(runs.seconds).median().sum() / 60
        gap = f"{abs(slower):.0%} {'over' if slower > 0 else 'under'}" if abs(slower) >= 0.005 else "which is"
        what.append(f"A trip takes {minutes:.0f} min, {gap} the route's median.")
    if is_held_up:
        what.append(f"It loses {typical.hold_up / 60:.0f} min on a few links, {_place(runs, in_regime)}.")
    if np.isfinite(fuller):
        what.append(f"The load is {typical.load:.0f}, where the median is {usual.load:.0f}.")
    days, all_days = len(np.unique(runs.day[in_regime])), runs.day.max() + 1
    name = _name(slower, fuller, is_held_up, bool(hours), days > max(_FEW_DAYS, _DAILY * all_days))
    when = hours or f"At no set time, on {days} of {all_days} days."
    return Description(regime, name, in_regime.mean(), " ".join(what), when, _duration(runs, in_regime))


def _name(slower: float, fuller: float, is_held_up: bool, is_regular: bool, is_daily: bool) -> str:
    """Name a regime by how it differs from the route's median. `fuller` is NaN on a route with no loads."""
    if is_held_up:
        return "Congestion" if is_regular or is_daily else "Incident"
    if slower > _NOTICED_TIME:
        return "Peak" if is_regular and not fuller < 0 else "Slow"
    if abs(fuller) > _NOTICED_LOAD:
        return "Busy" if fuller > 0 else "Quiet"
    return "Quick" if slower < -_NOTICED_TIME else "Ordinary"


def _place(runs: TrainingRuns, in_regime: Bool[np.ndarray, " run"]) -> str:
    stretches = runs.profiles.stretch[in_regime]
    first = int(np.bincount(stretches).argmax())
    if (np.abs(stretches - first) <= 1).mean() < _ONE_PLACE:
        return "at no one place"
    stops = runs.line.stops[first : first + STRETCH + 1]
    return f"most often from stop {stops[0]} to {stops[-1]}"


def _usual_hours(runs: TrainingRuns, in_regime: Bool[np.ndarray, " run"]) -> str:
    """Say in which hours of workdays and weekends the regime holds most runs. Empty if it keeps to no hours."""
    is_weekend = runs.weekday >= 5
    table = pd.DataFrame({"held": in_regime, "day": runs.day, "hour": runs.hours.astype(int), "weekend": is_weekend})
    by_hour = table.groupby(["weekend", "hour"]).agg(runs=("held", "sum"), of=("held", "size"), days=("day", "nunique"))
    # One day cannot show a pattern, nor can an hour in which only the odd early run leaves.
    is_telling = (by_hour["days"] > 1) & (by_hour["of"] >= by_hour["of"].groupby("weekend").transform("median") / 3)
    usual = by_hour[is_telling & (by_hour["runs"] > by_hour["of"] / 2)]
    if usual["runs"].sum() < _REGULAR * in_regime.sum():
        return ""
    phrases = [
        f"{'at weekends' if weekend else 'on workdays'} {_spans(hours.index.get_level_values('hour').to_numpy())}"
        for weekend, hours in usual.groupby("weekend")
    ]
    return f"It is the rule {'; and '.join(phrases)}."


def _spans(hours: Int[np.ndarray, " hour"]) -> str:
    """Word some hours as spans of the clock. Hours may pass 24, and a span may run on into the next day's first."""
    is_usual = np.isin(np.arange(24), hours % 24)
    if is_usual.all():
        return "at all hours"
    starts = np.flatnonzero(is_usual & ~np.roll(is_usual, 1))
    ends = np.flatnonzero(~is_usual & np.roll(is_usual, 1))
    if ends[0] < starts[0]:
        ends = np.roll(ends, -1)
    *others, last = (f"{start:02}:00 to {end:02}:00" for start, end in zip(starts, ends, strict=True))
    return f"from {', '.join(others)} and {last}" if others else f"from {last}"


def _duration(runs: TrainingRuns, in_regime: Bool[np.ndarray, " run"]) -> str:
    """Say how long the spell lasts that holds the regime's median run. A spell ends with the day, if not before."""
    spell = np.cumsum((in_regime != np.roll(in_regime, 1)) | (runs.order == 0))
    hours = pd.Series(runs.hours[in_regime]).groupby(spell[in_regime])
    count = hours.transform("size").median()
    if count < 2:
        return "It seldom lasts beyond one run."
    span = (hours.transform("max") - hours.transform("min")).median() * count / (count - 1)
    duration = f"{span:.1f} h" if span >= 1.5 else f"{60 * span:.0f} min"
    return f"It typically lasts {duration}, or {count:.0f} runs."
