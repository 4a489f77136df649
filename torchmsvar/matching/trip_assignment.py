"""Trip assignment: deciding which trip of the timetable each journey is, if any. No two get the same one.

A journey is what its pings say it is, unless another has the better claim or the timetable makes that absurd. The
others take the free departure that is nearest in time, and failing that are extra trips.
"""

import datetime
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchmsvar.core.ragged import group_by
from torchmsvar.gtfs.relationship import Relationship
from torchmsvar.gtfs.timetable import NEAR_SECONDS, Departure, Option, Timetable, dates_around, miss, pair_off
from torchmsvar.io.clock import service_date
from torchmsvar.io.dates import DAY
from torchmsvar.matching.journeys import Journey
from torchmsvar.matching.pieces import LEAST_METRES, LEAST_SHARE, ORIGIN_METRES
from torchmsvar.matching.stretches import TripLabel

_ABSURD_SECONDS = 3600.0  # A bus that misses its trip's times by more has probably kept an old id.
_EARLIEST_SECONDS = 300.0  # No bus leaves earlier than this,
_LEAST_TIME_SHARE = 0.4  # or then takes less than this share of its scheduled time.
_DOUBTED_SECONDS = 600.0  # A bus that may be out of service must fit a free departure this well.
_SECONDS_PER_SHARE = 1200.0  # Between two claims, running the whole trip outweighs missing its times by this much.
_COUPLED_METRES = 100.0  # A long tram, and the error of a place that is read between two fixes.
_ABANDONED_SHARE = 0.5  # A bus that goes back to the origin from short of this has not run the trip.


class Claim:
    """A journey, and the departure that its pings name.

    Attributes:
        date: the service date, if it turns out to be no trip of the timetable.
        clock: when it began, as HHMMSS.
        departure: the departure that the pings name, or None if they name none or the bus is not on its path.
        miss: how ill it fits that departure's times, in seconds.
        is_approaching: whether the bus has its trip's id, but is still on its way to the origin.
    """

    def __init__(self, journey: Journey, timetable: Timetable, day_start_hour: float) -> None:
        self.journey = journey
        self._timetable = timetable
        began = datetime.datetime.fromtimestamp(journey.began, timetable.zone)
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
        return self.miss > _ABSURD_SECONDS or not self._timetable.is_running(self.departure)

    @cached_property
    def options(self) -> dict[Option, Journey]:
        """The departures that fit the journey's times, each with the journey along that departure's pattern."""
        pieces = self.journey.pieces
        rivals = [Journey((rival,)) for rival in pieces[0].rivals] if len(pieces) == 1 else []
        found: dict[Option, Journey] = {}
        for journey in (self.journey, *rivals):
            time, place = journey.first_sight
            found |= dict.fromkeys(self._timetable.options(journey.pattern, place, time, dates_around(time)), journey)
        return found

    def between_slots(self) -> Departure | None:
        """Make up a departure, if the journey names a service that keeps a headway and so has any number of runs."""
        trip = self.journey.label.trip
        if trip < 0 or not self._timetable.keeps_headway[trip]:
            return None
        time, place = self.journey.first_sight
        zero = time - self.journey.pattern.due(trip, place)
        return None if np.isnan(zero) else Departure(trip, self.date, float(round(zero)))

    def _named_departure(self) -> Departure | None:
        """Return the departure that the pings name, on the service date that puts the trip's times nearest."""
        timetable = self._timetable
        label = self.journey.label
        if timetable.repeats[label.trip] and label.start < 0:
            return None
        time, place = self.journey.first_sight
        due = label.start if timetable.repeats[label.trip] else self.journey.pattern.due(label.trip, place)
        days_late = 0 if math.isnan(due) else round((time - due - timetable.day_start(self.date)) / DAY)
        date = str(np.datetime64(self.date) + days_late) if days_late else self.date
        return self._timetable.on_date(label.trip, date, timetable.day_start(date) + label.start)

    def _miss(self, departure: Departure) -> float:
        """Return how ill the journey fits a departure, in seconds. A bus may be early at the origin by any amount."""
        time, place = self.journey.first_sight
        late = time - self._timetable.due(departure, place)
        if math.isnan(late):
            return 0.0
        return float(miss(late)) if place else max(0.0, late)

    def _is_approaching(self, departure: Departure) -> bool:
        """Say whether the bus cannot be on the trip yet: it was not seen at the origin, and is early for its place."""
        journey = self.journey
        if journey.began_at_origin:
            return False
        time, place = journey.last_sight
        start = self._timetable.start_of(departure)
        due = self._timetable.due(departure, place)
        soonest = start + _LEAST_TIME_SHARE * (due - start)
        if journey.has_travelled:
            return time < soonest - _EARLIEST_SECONDS
        is_at_a_loops_end = journey.metres_from_origin < ORIGIN_METRES and place > len(journey.pattern.stops) / 2
        return time < (due if is_at_a_loops_end else soonest)


class MatchedRun(NamedTuple):
    """A journey with the trip that it has been assigned."""

    journey: Journey
    date: str
    name: str
    departure: Departure | None
    slot: Departure | None
    """The departure that it stands for. That differs only in a service that keeps a headway."""
    relation: Relationship
    """The schedule relationship, which is UNSTATED for a trip of the timetable."""
    is_approaching: bool
    has_left: bool = False
    """Whether the bus has since pinged far away, or out of service."""


def assign_trips(
    claims: Sequence[Claim], timetable: Timetable
) -> tuple[list[MatchedRun], dict[Departure, Relationship]]:
    """Return the runs among one route's journeys, which are in order, and the departures that pings cancel."""
    claims = _without_second_cars(claims)
    relation = {claim: claim.journey.label.relation for claim in claims}
    cancelled = {claim.departure: kind for claim, kind in relation.items() if claim.departure and kind.is_cancelled}
    extra = [claim for claim in claims if relation[claim].is_extra]
    scheduled = [claim for claim, kind in relation.items() if not (kind.is_extra or kind.is_cancelled)]
    holders, others = _settle_claims(scheduled)

    # The journeys that are what they say they are.
    believed = [claim for claim in holders if not claim.is_absurd]
    taken = {claim.departure for claim in believed if claim.departure} | set(cancelled)
    taken |= set(map(timetable.first_twin, taken))
    slots = _take_slots(believed, timetable, taken)
    runs = [_run(claim, claim.departure, slots.get(claim, claim.departure)) for claim in believed]
    runs += [_run(claim, None, None) for claim in extra]

    # The rest share out the departures that are left.
    absurd = [claim for claim in holders if claim.is_absurd]
    doubted = _doubted(others, claims)
    others = [claim for claim in others if claim not in doubted or _is_alone(claim, believed)]
    runs += _by_time(absurd, others, doubted, taken)

    runs.sort(key=lambda run: (run.journey.began, run.journey.vehicle))
    return _with_names(runs, timetable), cancelled


def _without_second_cars(claims: Sequence[Claim]) -> list[Claim]:
    """Drop each journey that names an earlier one's trip and travels with it, as the second car of a tram does."""
    by_label: dict[TripLabel, list[Journey]] = defaultdict(list)
    kept = []
    for claim in claims:
        journey = claim.journey
        earlier = by_label[journey.label] if journey.label.is_named else []
        if not any(_travel_together(each, journey) for each in earlier):
            earlier.append(journey)
            kept.append(claim)
    return kept


def _travel_together(first: Journey, second: Journey) -> bool:
    if first.vehicle == second.vehicle or first.pattern is not second.pattern or second.began > first.heard:
        return False
    time, along, _ = second.fixes
    is_under_way = (along > along[0] + LEAST_METRES) & (time <= first.fixes.time[-1])
    apart = abs(along - np.interp(time, first.fixes.time, first.fixes.along))[is_under_way]
    return bool(second.has_travelled and len(apart) and np.median(apart) < _COUPLED_METRES)


def _settle_claims(claims: Sequence[Claim]) -> tuple[list[Claim], list[Claim]]:
    """Return the best claim to each departure, and the other journeys that are long enough to be runs."""
    rivals = group_by(claims, lambda claim: claim.departure)
    others = rivals.pop(None, [])
    holders = []
    for group in rivals.values():
        serious = [claim for number, claim in enumerate(group) if not _is_false_start(claim, group[number + 1 :])]
        holders.append(min(serious, key=lambda claim: claim.miss - _SECONDS_PER_SHARE * claim.journey.share))
        others += [claim for claim in serious if claim is not holders[-1] and _stands_alone(claim)]
    return holders, others


def _is_false_start(claim: Claim, later: Sequence[Claim]) -> bool:
    """Whether the bus began its trip again, without having got far."""
    return (claim.journey.share < _ABANDONED_SHARE or claim.is_approaching) and any(
        each.journey.vehicle == claim.journey.vehicle and each.journey.began_at_origin for each in later
    )


def _stands_alone(claim: Claim) -> bool:
    """Whether a journey that lost its claim to a departure is a run all the same."""
    journey = claim.journey
    long_enough = journey.share > LEAST_SHARE or journey.pieces[-1].is_last
    return journey.has_travelled and long_enough and not claim.is_approaching


def _by_time(
    absurd: list[Claim], others: list[Claim], doubted: set[Claim], taken: set[Departure]
) -> Iterator[MatchedRun]:
    """Give each journey the nearest free departure. With none, an absurd claim stands and a doubted one is no run."""
    near = {}
    for claim in (*absurd, *others):
        limit = _DOUBTED_SECONDS if claim in doubted else NEAR_SECONDS
        near[claim] = [option for option in claim.options if option.miss <= limit]
    paired = pair_off(near, taken)
    for claim in near:
        if departure := paired.get(claim):
            journey = next(each for option, each in claim.options.items() if option.departure == departure)
            yield _run(claim, departure, departure)._replace(journey=journey, is_approaching=False)
        elif claim in absurd and claim.departure not in taken:
            yield _run(claim, claim.departure, claim.departure)
        elif claim not in doubted:
            yield _run(claim, claim.between_slots(), None)


def _doubted(others: Sequence[Claim], claims: Sequence[Claim]) -> set[Claim]:
    """Return the journeys that may be out of service: off the trip that they name, or unnamed where most are named."""
    mostly_named = 2 * sum(claim.journey.label.is_named for claim in claims) > len(claims)
    labels = {claim: claim.journey.label for claim in others if claim.journey.pieces[0].guessed}
    return {claim for claim, label in labels.items() if label.trip >= 0 or (mostly_named and not label.is_named)}


def _is_alone(claim: Claim, believed: Sequence[Claim]) -> bool:
    """Whether the journey did not begin while its vehicle was on a trip that it named."""
    journey = claim.journey
    return not any(
        each.journey.vehicle == journey.vehicle
        and each.journey.has_travelled
        and each.journey.began < journey.first_sight.time < each.journey.fixes.time[-1]
        for each in believed
    )


def _take_slots(claims: Sequence[Claim], timetable: Timetable, taken: set[Departure]) -> dict[Claim, Departure]:
    """Pair each run of a frequency-based trip, which states its own start, with the nearest timetabled departure."""
    options = {}
    for claim in claims:
        if claim.departure and timetable.repeats[claim.departure.trip]:
            start = timetable.start_of(claim.departure)
            near = timetable.options(claim.journey.pattern, 0.0, start, [claim.departure.date])
            options[claim] = [option for option in near if option.departure.trip == claim.departure.trip]
            taken.discard(claim.departure)
    return pair_off(options, taken)


def _run(claim: Claim, departure: Departure | None, slot: Departure | None) -> MatchedRun:
    """Make a claim into a run. Its name is its start time until `_with_names` replaces it."""
    journey = claim.journey
    relation = journey.label.relation or (Relationship.UNSTATED if departure else Relationship.NEW)
    if slot and not journey.pattern.timetable.keeps_headway[slot.trip]:
        departure = slot
    date = departure.date if departure else claim.date
    return MatchedRun(journey, date, claim.clock, departure, slot, relation, claim.is_approaching)


def _with_names(runs: Sequence[MatchedRun], timetable: Timetable) -> list[MatchedRun]:
    """Name each run by its own id, its trip's, or else its first vehicle and start. The earlier of two keeps a name."""
    named = []
    used: Counter[tuple[str, str]] = Counter()
    for run in runs:
        label = run.journey.label
        by_start = f"{run.journey.pieces[0].vehicle}-{run.name}"
        is_one_trip = run.departure and not timetable.repeats[run.departure.trip]
        scheduled = timetable.trip_names[run.departure.trip] if run.departure and is_one_trip else ""
        name = label.performed or scheduled or label.stated or by_start
        if used[run.date, name]:
            name = f"{name}-{by_start}"
        used[run.date, name] += 1
        if used[run.date, name] > 1:
            name = f"{name}-{used[run.date, name]}"
        named.append(run._replace(name=name))
    return named
