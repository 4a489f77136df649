"""Deciding which trip of the timetable each journey is, if any. No two get the same one.

A journey is what its pings say it is, unless another has the better claim or the timetable makes that absurd. The
others take the free departure that is nearest in time, and failing that are extra trips.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchmsvar.transit.positions.claims import Claim
from torchmsvar.transit.positions.journeys import Journey
from torchmsvar.transit.positions.pieces import LEAST_METRES, LEAST_SHARE
from torchmsvar.transit.positions.vehicles import Label
from torchmsvar.transit.timetable.relationship import Relationship
from torchmsvar.transit.timetable.schedule import NEAR_SECONDS, Departure, Timetable, pair_off

_DOUBTED_SECONDS = 600.0  # A bus that may be out of service must fit a free departure this well.
_SECONDS_PER_SHARE = 1200.0  # Between two claims, running the whole trip outweighs missing its times by this much.
_COUPLED_METRES = 100.0  # A long tram, and the error of a place that is read between two fixes.
_ABANDONED_SHARE = 0.5  # A bus that goes back to the origin from short of this has not run the trip.


class Run(NamedTuple):
    """A journey, as a trip."""

    journey: Journey
    date: str
    name: str
    departure: Departure | None
    slot: Departure | None
    """The departure that it stands for. That differs only in a service that keeps a headway."""
    relation: Relationship
    """UNSTATED for a trip of the timetable."""
    is_approaching: bool
    has_left: bool = False
    """Whether its bus has since been heard far away, or out of service."""


def name_runs(claims: Sequence[Claim], schedule: Timetable) -> tuple[list[Run], dict[Departure, Relationship]]:
    """The runs among one route's journeys, which are in order, and the departures that pings say are cancelled."""
    claims = _without_second_cars(claims)
    relation = {claim: claim.journey.label.relation for claim in claims}
    cancelled = {claim.departure: own for claim, own in relation.items() if claim.departure and own.is_cancelled}
    extra = [claim for claim in claims if relation[claim].is_extra]
    holders, others = _settle_claims(
        [claim for claim, own in relation.items() if not (own.is_extra or own.is_cancelled)]
    )

    # The journeys that are what they say they are.
    believed = [claim for claim in holders if not claim.is_absurd]
    taken = {claim.departure for claim in believed if claim.departure} | set(cancelled)
    taken |= set(map(schedule.first_twin, taken))
    slots = _take_slots(believed, schedule, taken)
    runs = [_run(claim, claim.departure, slots.get(claim, claim.departure)) for claim in believed]
    runs += [_run(claim, None, None) for claim in extra]

    # The rest share out the departures that are left.
    absurd = [claim for claim in holders if claim.is_absurd]
    doubted = _doubted(others, claims)
    others = [claim for claim in others if claim not in doubted or _is_alone(claim, believed)]
    runs += _by_time(absurd, others, doubted, taken)

    runs.sort(key=lambda run: (run.journey.began, run.journey.vehicle))
    return _with_names(runs, schedule), cancelled


def _without_second_cars(claims: Sequence[Claim]) -> list[Claim]:
    """Drop each journey that names an earlier one's trip and travels with it, as the second car of a tram does."""
    by_label: dict[Label, list[Journey]] = defaultdict(list)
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


def _by_time(absurd: list[Claim], others: list[Claim], doubted: set[Claim], taken: set[Departure]) -> Iterator[Run]:
    """Each takes the nearest free departure. With none near, an absurd claim stands, and a doubted one is no run."""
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
    """The journeys that may be out of service: off the trip that they name, or unnamed where most are named."""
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


def _take_slots(claims: Sequence[Claim], schedule: Timetable, taken: set[Departure]) -> dict[Claim, Departure]:
    """A run of a frequency states its own start, and stands for the timetable's departure that is nearest to that."""
    options = {}
    for claim in claims:
        if claim.departure and schedule.repeats[claim.departure.trip]:
            start = schedule.start_of(claim.departure)
            near = schedule.options(claim.journey.pattern, 0.0, start, [claim.departure.date])
            options[claim] = [option for option in near if option.departure.trip == claim.departure.trip]
            taken.discard(claim.departure)
    return pair_off(options, taken)


def _run(claim: Claim, departure: Departure | None, slot: Departure | None) -> Run:
    """With its start time for a name, until `_with_names`."""
    journey = claim.journey
    relation = journey.label.relation or (Relationship.UNSTATED if departure else Relationship.NEW)
    if slot and not journey.pattern.gtfs.keeps_headway[slot.trip]:
        departure = slot
    date = departure.date if departure else claim.date
    return Run(journey, date, claim.clock, departure, slot, relation, claim.is_approaching)


def _with_names(runs: Sequence[Run], schedule: Timetable) -> list[Run]:
    """Each run's own id, or its trip's, or else its first vehicle and its start. Of two, the earlier keeps the name."""
    named = []
    used: Counter[tuple[str, str]] = Counter()
    for run in runs:
        label = run.journey.label
        by_start = f"{run.journey.pieces[0].vehicle}-{run.name}"
        is_one_trip = run.departure and not schedule.repeats[run.departure.trip]
        scheduled = schedule.trip_names[run.departure.trip] if run.departure and is_one_trip else ""
        name = label.performed or scheduled or label.stated or by_start
        if used[run.date, name]:
            name = f"{name}-{by_start}"
        used[run.date, name] += 1
        if used[run.date, name] > 1:
            name = f"{name}-{used[run.date, name]}"
        named.append(run._replace(name=name))
    return named
