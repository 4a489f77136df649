"""When the bus for a trip that has not left can be there, from where it is on the trips before in its block."""

from collections.abc import Callable

import numpy as np

from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.timetable.patterns import Sighting
from torchmsvar.transit.timetable.schedule import Departure, Timetable

OVERDUE_SECONDS = 600.0
"""After this, a trip of the timetable that has not been seen was likelier missed than late."""
LONGEST_DELAY_SECONDS = 3600.0
"""The same, if its bus is known to be late."""

_SETTING_DOWN_SECONDS = 45.0  # From reaching one trip's last stop to being ready at the next one's first.

FindSighting = Callable[[Departure], Sighting | None]


def last_fix(run: Run) -> Sighting:
    """Where pings last showed a run or, if it has ended, when it did."""
    times = run.journey.times
    if not np.isnan(ended := times.arrival.time[-1]):
        return Sighting(float(ended), times.reached)
    return Sighting(float(run.journey.fixes.time[-1]), times.reached + np.nan_to_num(times.covered))


def bus_is_free(departure: Departure, schedule: Timetable, sighting: FindSighting, now: float) -> float:
    """When the block's last trip to have been seen, and any between, can be over at the timetable's pace. Or NaN."""
    unseen: list[Departure] = []
    for earlier in reversed(schedule.earlier_in_block(departure)):
        if _end(earlier, schedule) < now - 2 * LONGEST_DELAY_SECONDS:
            break
        if (seen := sighting(earlier)) is None:
            unseen.insert(0, earlier)
            continue
        free = _expected_end(earlier, seen, schedule, now)
        for each in unseen:
            start = schedule.start_of(each)
            free = np.maximum(free + _SETTING_DOWN_SECONDS, start) + _end(each, schedule) - start
        return free + _SETTING_DOWN_SECONDS
    return np.nan


def _expected_end(departure: Departure, seen: Sighting, schedule: Timetable, now: float) -> float:
    """When a trip ends if its bus keeps its delay. NaN if that is so long ago that it says nothing of the next."""
    pattern = schedule.pattern_of(departure.trip)
    delay = seen.time - schedule.due(departure, seen.place)
    if not seen.place:  # An early bus waits at the origin.
        delay = max(0.0, delay)
    end = _end(departure, schedule) + delay
    if not now <= end + OVERDUE_SECONDS:
        return np.nan
    has_ended = seen.place >= len(pattern.stops) - 1
    return end if has_ended else max(now, end)


def _end(departure: Departure, schedule: Timetable) -> float:
    return schedule.due(departure, len(schedule.pattern_of(departure.trip).stops) - 1)
