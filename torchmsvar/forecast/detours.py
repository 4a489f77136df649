"""Detecting detours: links on which all of today's buses, or many in a row, took a steady amount more or less time.

Scores stop at the edge of the training data, and the model expects a delay to fade. So a detour's
seconds are taken off the day's link times before they are scored, and put back on the samples.
"""

import statistics
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from torchmsvar.features.batch import RunBatch
from torchmsvar.forecast.prepared import HALF_HOUR_SECONDS, HALF_HOURS, Engine

_FROM_THE_FIRST_RUN, _IN_A_ROW = 3, 10
_LEAST_SECONDS, _LEAST_SPREADS = 30.0, 2.0
_MOST_SPREADS, _LEAST_DURATION = 2.0, 2 * 3600.0


def detours(
    engines: Sequence[Engine], days: RunBatch, applies: Bool[np.ndarray, " day"]
) -> Float[np.ndarray, "day link"]:
    """Return each link's detour seconds on each day, by its own engine, and subtract them from `days` in place."""
    links = days.values.numpy()[..., engines[0].line.seconds]
    clock = days.clock.numpy()
    day_type = (days.weekday.numpy() - 4).clip(0)
    tables = np.stack(
        [engine.usual_links[kind] for engine, kind in zip(engines, day_type.tolist(), strict=True)], axis=1
    )
    half_hour = (clock // HALF_HOUR_SECONDS).astype(int).clip(0, HALF_HOURS - 1)
    low, usual, high = tables[:, np.arange(len(half_hour))[:, None], half_hour]

    found = np.zeros((len(links), links.shape[2]))
    seen = ~np.isnan(links) & applies[:, None, None]
    for ordinary in (links <= high, links >= low):
        is_ever_ordinary = ordinary.any(axis=1)
        last_ordinary = np.where(is_ever_ordinary, ordinary.shape[1] - 1 - ordinary[:, ::-1].argmax(axis=1), -1)
        streak = seen & (np.arange(ordinary.shape[1])[:, None] > last_ordinary[:, None])
        needed = np.where(is_ever_ordinary, _IN_A_ROW, _FROM_THE_FIRST_RUN)
        for day, link in np.argwhere(streak.sum(axis=1) >= needed).tolist():
            runs = day, streak[day, :, link], link
            is_lasting = not is_ever_ordinary[day, link] or np.ptp(clock[runs[:2]]) > _LEAST_DURATION
            if is_lasting and (extra := _steady_extra(links[runs], usual[runs], (high[runs] - low[runs]).mean() / 2)):
                found[day, link] = extra
                links[runs] = (links[runs] - extra).clip(0)
    return found


def _steady_extra(seconds: Float[np.ndarray, " run"], usual: Float[np.ndarray, " run"], spread: float) -> float:
    """Return the seconds that a detour adds to these runs of a link, or zero if they show none.

    A jam swells and ebbs, where a detour adds the same to every run. A link of no time is a fault.
    """
    added = seconds - usual
    extra = statistics.median(added)
    if abs(extra) <= max(_LEAST_SECONDS, _LEAST_SPREADS * spread) or not statistics.median(seconds):
        return 0.0
    lower, upper = np.quantile(added, [0.25, 0.75])
    is_steady = max(upper - lower, abs(statistics.median(added[-3:]) - extra)) < _MOST_SPREADS * spread
    return float(extra) if is_steady else 0.0
