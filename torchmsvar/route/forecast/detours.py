"""Detours: a link that every bus today, or a long row of them, has taken a steady amount longer or shorter over.

Scores stop at the edge of the training data, and the model expects a delay to fade. So a detour's
seconds are taken off the day's link times before they are scored, and put back on the samples.
"""

import numpy as np
from jaxtyping import Float

from torchmsvar.route.forecast.engine import Engine
from torchmsvar.transit.runs.batch import RunBatch

_FROM_THE_FIRST_RUN, _IN_A_ROW = 3, 10
_LEAST_SECONDS, _LEAST_SPREADS = 30.0, 2.0
_MOST_SPREADS, _LEAST_DURATION = 2.0, 2 * 3600.0
_STEP_SECONDS = 5.0  # A detour that changed with every run would have the whole day filtered again.


def detours(engine: Engine, day: RunBatch) -> Float[np.ndarray, " link"]:
    """Each link's extra seconds, which are taken off the values of `day` in place."""
    links = day.values.numpy()[:, engine.line.seconds]
    found = np.zeros(links.shape[1])
    clock = day.clock.numpy()
    low, usual, high = engine.usual_links(int(day.weekday), clock)
    seen = ~np.isnan(links)
    for ordinary in (links <= high, links >= low):
        streak = seen & ~np.logical_or.accumulate(ordinary[::-1], axis=0)[::-1]
        needed = np.where(ordinary.any(axis=0), _IN_A_ROW, _FROM_THE_FIRST_RUN)
        for link in np.flatnonzero(streak.sum(axis=0) >= needed):
            runs = streak[:, link]
            added, spread = (links - usual)[runs, link], np.mean((high - low)[runs, link]) / 2
            lower, extra, upper = np.quantile(added, [0.25, 0.5, 0.75])
            # A jam swells and ebbs, where a detour adds the same to every run. A link of no time is a fault.
            lasting = not ordinary[:, link].any() or np.ptp(clock[runs]) > _LEAST_DURATION
            steady = max(upper - lower, abs(np.median(added[-3:]) - extra)) < _MOST_SPREADS * spread
            if (
                lasting
                and steady
                and abs(extra) > max(_LEAST_SECONDS, _LEAST_SPREADS * spread)
                and np.median(links[runs, link])
            ):
                found[link] = _STEP_SECONDS * round(extra / _STEP_SECONDS)
                links[runs, link] = (links[runs, link] - found[link]).clip(0)
    return found
