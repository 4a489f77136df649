"""What the timetable says of one journey, before it is weighed against the others."""

import datetime
import math
from functools import cached_property

import numpy as np

from torchmsvar.transit.positions.journeys import Journey
from torchmsvar.transit.positions.pieces import ORIGIN_METRES
from torchmsvar.transit.tables.clock import service_date
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.schedule import Departure, Option, Timetable, dates_around, miss

_ABSURD_SECONDS = 3600.0  # A bus that misses its trip's times by more has probably kept an old id.
_EARLIEST_SECONDS = 300.0  # No bus leaves earlier than this,
_LEAST_TIME_SHARE = 0.4  # or then takes less than this share of its scheduled time.


class Claim:
    """A journey, and the departure that its pings name.

    Attributes:
        date: the service date, if it turns out to be no trip of the timetable.
        clock: when it began, as HHMMSS.
        departure: or None if they name none, or the bus is not on its path.
        miss: how ill it fits that departure's times, in seconds.
        is_approaching: whether the bus has its trip's id, but is still on its way to the origin.
    """

    def __init__(self, journey: Journey, schedule: Timetable, day_start_hour: float) -> None:
        self.journey = journey
        self._schedule = schedule
        began = datetime.datetime.fromtimestamp(journey.began, schedule.zone)
        self.date = service_date(began, day_start_hour)
        self.clock = f"{began.hour:02}{began.minute:02}{began.second:02}"
        self.departure = None if journey.pieces[0].guessed else self._named_departure()
        self.miss = self._miss(self.departure) if self.departure else 0.0
        self.is_approaching = self.departure is not None and self._is_approaching(self.departure)

    @cached_property
    def is_absurd(self) -> bool:
        """Whether the bus is under way on a trip that runs at quite another time, or not that day."""
        if self.departure is None or not self.journey.has_travelled or self.is_approaching:
            return False
        return self.miss > _ABSURD_SECONDS or not self._schedule.is_running(self.departure)

    @cached_property
    def options(self) -> dict[Option, Journey]:
        """The departures that it could be by its times, each with the journey along that one's pattern."""
        pieces = self.journey.pieces
        rivals = [Journey((rival,)) for rival in pieces[0].rivals] if len(pieces) == 1 else []
        found: dict[Option, Journey] = {}
        for journey in (self.journey, *rivals):
            time, place = journey.first_sight
            found |= dict.fromkeys(self._schedule.options(journey.pattern, place, time, dates_around(time)), journey)
        return found

    def between_slots(self) -> Departure | None:
        """A departure of its own, if it names a service that keeps a headway. That has room for any number of runs."""
        trip = self.journey.label.trip
        if trip < 0 or not self._schedule.keeps_headway[trip]:
            return None
        time, place = self.journey.first_sight
        zero = time - self.journey.pattern.due(trip, place)
        return None if np.isnan(zero) else Departure(trip, self.date, float(round(zero)))

    def _named_departure(self) -> Departure | None:
        """The service date is the one that puts the trip's times nearest."""
        gtfs = self._schedule
        label = self.journey.label
        if gtfs.repeats[label.trip] and label.start < 0:
            return None
        time, place = self.journey.first_sight
        due = label.start if gtfs.repeats[label.trip] else self.journey.pattern.due(label.trip, place)
        days_late = 0 if math.isnan(due) else round((time - due - gtfs.day_start(self.date)) / DAY)
        date = str(np.datetime64(self.date) + days_late) if days_late else self.date
        return self._schedule.on_date(label.trip, date, gtfs.day_start(date) + label.start)

    def _miss(self, departure: Departure) -> float:
        """A bus may wait at the origin for as long as it likes."""
        time, place = self.journey.first_sight
        late = time - self._schedule.due(departure, place)
        return 0.0 if math.isnan(late) else float(miss(late)) if place else max(0.0, late)

    def _is_approaching(self, departure: Departure) -> bool:
        """A bus that was not seen at the origin, and is too early for its place, cannot be on the trip yet."""
        journey = self.journey
        if journey.began_at_origin:
            return False
        time, place = journey.last_sight
        start = self._schedule.start_of(departure)
        due = self._schedule.due(departure, place)
        soonest = start + _LEAST_TIME_SHARE * (due - start)
        if journey.has_travelled:
            return time < soonest - _EARLIEST_SECONDS
        is_at_a_loops_end = journey.metres_from_origin < ORIGIN_METRES and place > len(journey.pattern.stops) / 2
        return time < (due if is_at_a_loops_end else soonest)
