"""Deciding which trip of the timetable each journey is, if any. No two get the same one.

A journey is what its pings say it is, unless another has the better claim or the timetable makes that absurd. The
others take the free departure that is nearest in time, and failing that are extra trips.
"""

import datetime
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchmsvar.transit.positions.journeys import Journey
from torchmsvar.transit.positions.pieces import LEAST_SHARE, ORIGIN_METRES
from torchmsvar.transit.positions.vehicles import CANCELLED, EXTRA
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.schedule import (
    NEAR_SECONDS,
    Departure,
    Option,
    Schedule,
    dates_around,
    miss,
    pair_off,
)

_ABSURD_SECONDS = 3600.0  # A bus that misses its trip's times by more has probably kept an old id.
_DOUBTED_SECONDS = 600.0  # A bus that may be out of service must fit a free departure this well.
_SECONDS_PER_SHARE = 1200.0  # Between two claims, running the whole trip outweighs missing its times by this much.
_ABANDONED_SHARE = 0.5
# No bus leaves earlier than this, or then takes less than this share of its scheduled time.
_EARLIEST_SECONDS, _LEAST_TIME_SHARE = 300.0, 0.4


class Claim(NamedTuple):
    """What the timetable says of one journey, before it is weighed against the others."""

    journey: Journey
    date: str
    """The service date, if it turns out to be no trip of the timetable."""
    clock: str
    """When it began, as HHMMSS."""
    departure: Departure | None
    """The one that its pings name."""
    miss: float
    is_approaching: bool
    """Whether the bus has its trip's id, but is still on its way to the origin."""
    options: dict[Option, Journey]
    """The departures that it could be by its times, each with the journey along that one's pattern."""


class Run(NamedTuple):
    """A journey, as a trip."""

    journey: Journey
    date: str
    name: str
    departure: Departure | None
    slot: Departure | None
    """The departure that it stands for. That differs only in a service that keeps a headway."""
    relation: str
    """Empty for a trip of the timetable."""
    is_approaching: bool


def claim_of(journey: Journey, schedule: Schedule, day_start_hour: float) -> Claim:
    """Look a journey up in the timetable."""
    began = datetime.datetime.fromtimestamp(journey.began, schedule.gtfs.zone)
    date = (began.replace(tzinfo=None) - datetime.timedelta(hours=day_start_hour)).date().isoformat()
    departure = None if journey.pieces[0].guessed else _named_departure(journey, schedule, date)
    missed = _miss(journey, departure) if departure else 0.0
    is_approaching = departure is not None and _is_approaching(journey, departure, schedule)
    return Claim(journey, date, f"{began:%H%M%S}", departure, missed, is_approaching, {})


def _named_departure(journey: Journey, schedule: Schedule, date: str) -> Departure | None:
    """The service date is the one that puts the trip's times nearest."""
    gtfs, label = schedule.gtfs, journey.label
    place, time = journey.first_sight
    repeats = gtfs.repeats[label.trip]
    if repeats and label.start < 0:
        return None
    due = label.start if repeats else float(journey.pattern.due(label.trip, place)[0])
    if not np.isnan(due):
        date = str(np.datetime64(date) + round((time - due - gtfs.day_start(date)) / DAY))
    return schedule.on_date(label.trip, date, gtfs.day_start(date) + label.start)


def _miss(journey: Journey, departure: Departure) -> float:
    """How ill a journey fits a departure's times. A bus may wait at the origin for as long as it likes."""
    place, time = journey.first_sight
    late = time - departure.zero - float(journey.pattern.due(departure.trip, place)[0])
    return float(np.nan_to_num(miss(late) if place else max(0.0, late)))


def _is_approaching(journey: Journey, departure: Departure, schedule: Schedule) -> bool:
    """Whether a bus that was not seen at the origin is too early for its place to be on the trip already."""
    if journey.began_at_origin:
        return False
    place, time = journey.last_sight
    start = schedule.start(departure)
    due = departure.zero + float(journey.pattern.due(departure.trip, place)[0])
    if journey.has_travelled:
        return time < start - _EARLIEST_SECONDS + _LEAST_TIME_SHARE * (due - start)
    at_a_loops_end = journey.metres_from_origin < ORIGIN_METRES
    return time < (due if at_a_loops_end else start + _LEAST_TIME_SHARE * (due - start))


def _options(claim: Claim, schedule: Schedule) -> dict[Option, Journey]:
    """Worked out when first needed, which for a bus that is what it says is never."""
    journey = claim.journey
    if not claim.options:
        rivals = journey.pieces[0].rivals if len(journey.pieces) == 1 else ()
        for each in (journey, *(Journey((rival,)) for rival in rivals)):
            place, time = each.first_sight
            claim.options.update(dict.fromkeys(schedule.options(each.pattern, place, time, dates_around(time)), each))
    return claim.options


def name_runs(claims: Sequence[Claim], schedule: Schedule) -> tuple[list[Run], set[Departure]]:
    """The runs among one route's journeys, which are in order, and the departures that pings say are cancelled."""
    cancelled = {claim.departure for claim in claims if claim.departure and claim.journey.label.relation == CANCELLED}
    extra = [claim for claim in claims if claim.journey.label.relation not in ("", CANCELLED)]
    ordinary = [claim for claim in claims if not claim.journey.label.relation]
    holders, others = _settle_claims(ordinary)
    absurd = [claim for claim in holders if _is_absurd(claim, schedule)]
    believed = [claim for claim in holders if not _is_absurd(claim, schedule)]

    taken = {claim.departure for claim in believed if claim.departure} | cancelled
    slots = _take_slots(believed, schedule, taken)
    runs = [_run(claim, claim.departure, slots.get(claim.journey, claim.departure)) for claim in believed]
    runs += [_run(claim, None, None) for claim in extra]

    doubted = _doubted(others, claims)
    seeking = [*absurd, *(claim for claim in others if claim.journey not in doubted or _is_alone(claim, believed))]
    limits = {claim.journey: _DOUBTED_SECONDS if claim.journey in doubted else NEAR_SECONDS for claim in seeking}
    near = {
        claim.journey: [option for option in _options(claim, schedule) if option.miss <= limits[claim.journey]]
        for claim in seeking
    }
    paired = pair_off(near, taken)
    for claim in seeking:
        if found := paired.get(claim.journey):
            journey = next(each for option, each in claim.options.items() if option.departure == found)
            runs.append(_run(claim._replace(journey=journey, is_approaching=False), found, found))
        elif any(claim is each for each in absurd) and claim.departure not in taken:
            runs.append(_run(claim, claim.departure, claim.departure))
        elif claim.journey not in doubted:
            runs.append(_run(claim, _unslotted(claim, schedule), None))
    return _with_names(sorted(runs, key=lambda run: (run.journey.began, run.journey.vehicle)), schedule), cancelled


def _settle_claims(claims: Sequence[Claim]) -> tuple[list[Claim], list[Claim]]:
    """The best claim to each departure, and the other journeys that are long enough to be runs."""
    rivals = defaultdict(list)
    for claim in claims:
        rivals[claim.departure].append(claim)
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
    """Whether a journey whose id is another's is a run all the same."""
    journey = claim.journey
    long_enough = journey.share > LEAST_SHARE or journey.pieces[-1].is_last
    return journey.has_travelled and long_enough and not claim.is_approaching


def _is_absurd(claim: Claim, schedule: Schedule) -> bool:
    assert claim.departure is not None
    if not claim.journey.has_travelled or claim.is_approaching:
        return False
    return claim.miss > _ABSURD_SECONDS or not schedule.is_running(claim.departure)


def _doubted(others: Sequence[Claim], claims: Sequence[Claim]) -> set[Journey]:
    """The journeys that may be out of service: off the trip that they name, or unnamed where most are named."""
    mostly_named = 2 * sum(claim.journey.label.is_named for claim in claims) > len(claims)
    journeys = [claim.journey for claim in others if claim.journey.pieces[0].guessed]
    return {each for each in journeys if each.label.trip >= 0 or (mostly_named and not each.label.is_named)}


def _is_alone(claim: Claim, believed: Sequence[Claim]) -> bool:
    """Whether the journey did not begin while its vehicle was on a trip that it named."""
    journey = claim.journey
    return not any(
        each.journey.vehicle == journey.vehicle
        and each.journey.has_travelled
        and each.journey.began < journey.first_sight[1] < each.journey.fixes.time[-1]
        for each in believed
    )


def _take_slots(claims: Sequence[Claim], schedule: Schedule, taken: set[Departure]) -> dict[Journey, Departure]:
    """A run of a frequency states its own start, and stands for the timetable's departure that is nearest to that."""
    options = {}
    for claim in claims:
        if claim.departure and schedule.gtfs.repeats[claim.departure.trip]:
            start = schedule.start(claim.departure)
            near = schedule.options(claim.journey.pattern, 0.0, start, [claim.departure.date])
            options[claim.journey] = [option for option in near if option.departure.trip == claim.departure.trip]
            taken.discard(claim.departure)
    return pair_off(options, taken)


def _unslotted(claim: Claim, schedule: Schedule) -> Departure | None:
    """A service that keeps a headway has room for any number of runs."""
    journey, trip = claim.journey, claim.journey.label.trip
    if trip < 0 or not schedule.gtfs.keeps_headway[trip]:
        return None
    place, time = journey.first_sight
    zero = time - float(journey.pattern.due(trip, place)[0])
    return None if np.isnan(zero) else Departure(trip, claim.date, float(round(zero)))


def _run(claim: Claim, departure: Departure | None, slot: Departure | None) -> Run:
    """With its start time for a name, until `_with_names`."""
    journey = claim.journey
    relation = journey.label.relation or ("" if departure else EXTRA)
    if slot and not journey.pattern.gtfs.keeps_headway[slot.trip]:
        departure = slot
    date = departure.date if departure else claim.date
    return Run(journey, date, claim.clock, departure, slot, relation, claim.is_approaching)


def _with_names(runs: Sequence[Run], schedule: Schedule) -> list[Run]:
    """Each run's own id, or its trip's, or else its first vehicle and its start. Of two, the earlier keeps the name."""
    named = []
    used: Counter[tuple[str, str]] = Counter()
    for run in runs:
        label = run.journey.label
        by_start = f"{run.journey.pieces[0].vehicle}-{run.name}"
        is_one_trip = run.departure is not None and not schedule.gtfs.repeats[run.departure.trip]
        scheduled = schedule.trip_ids[run.departure.trip] if run.departure and is_one_trip else ""
        name = label.performed or scheduled or label.stated or by_start
        if used[run.date, name]:
            name = f"{name}-{by_start}"
        used[run.date, name] += 1
        named.append(run._replace(name=name if used[run.date, name] == 1 else f"{name}-{used[run.date, name]}"))
    return named
