"""Each vehicle's pings in time order, cut into stretches that claim one trip."""

import datetime
import hashlib
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.ragged import Groups, joined
from torchmsvar.gtfs.relationship import Relationship, is_in_service
from torchmsvar.gtfs.timetable import Timetable, dates_around
from torchmsvar.io import columns as col
from torchmsvar.io.clock import service_date
from torchmsvar.io.dates import DAY
from torchmsvar.visits.performed import FindPerformed

PING = np.dtype(
    [
        ("time", "f8"),
        ("label", "i8"),  # The `TripLabel.code` of what it says of its trip.
        ("east", "f4"),
        ("north", "f4"),
        ("stopped_at", "f4"),  # The stop_sequence at which it says that it stands.
        ("passenger_count", "f4"),
        ("occupancy_percentage", "f4"),
        ("occupancy_status", "f4"),
        ("serial", "i8"),  # Tells one ping from another without comparing them.
    ]
)
Pings = Shaped[np.ndarray, " ping"]

SILENCE_SECONDS = 1800.0
"""The gap between pings after which where a bus was says nothing of where it is."""


_FOR_MATCHING = {Relationship.SCHEDULED: Relationship.UNSTATED, Relationship.UNSCHEDULED: Relationship.NEW}
_LATEST_NIGHT_HOUR = 6  # A ping before this may be of the service day before.
_BORROWED_PINGS = 2  # An id often changes a ping before the bus arrives, or after it leaves.
_BORROWED_SECONDS = 300.0  # Also the longest that a vehicle may name another trip by mistake.
_POLL_SAMPLE = 30  # A stretch's first moves tell whether it is stamped by polls, so later pings do not change that.


class TripLabel(NamedTuple):
    """What a ping says of its trip, reduced to the fields that affect matching."""

    trip: int
    """The trip's row in the timetable, or -1."""
    stated: str
    """A scheduled trip id that the timetable lacks."""
    performed: str
    route: str
    start: float
    """The start time in seconds, where that tells runs apart, or -1."""
    relation: Relationship
    """The schedule relationship, which is UNSTATED for an ordinary trip of the timetable."""
    in_service: bool = True

    @property
    def is_named(self) -> bool:
        """Whether the label names any trip, by an id or by a start time."""
        return self.trip >= 0 or bool(self.stated or self.performed) or self.start >= 0

    @property
    def code(self) -> int:
        """A hash of the label, which does not depend on the order in which labels were first seen."""
        return int.from_bytes(hashlib.blake2b(repr(tuple(self)).encode(), digest_size=7).digest())


class Labeller:
    """Works out what the ids of pings mean in a timetable.

    Attributes:
        performed: the look-up in trips_performed, for trips that pings name by the agency's own ids.
    """

    def __init__(self, timetable: Timetable) -> None:
        self.performed: FindPerformed = None
        self._timetable = timetable

    def labels(self, pings: pd.DataFrame) -> tuple[list[TripLabel], np.ndarray]:
        """Return the distinct labels in a table of pings, and which of them each row has."""
        names = [col.GTFS_TRIP, col.TRIP, col.ROUTE, col.DIRECTION, col.RELATION, col.TRIP_TYPE]
        start = pings["start"].fillna(-1).to_numpy()
        # Without a scheduled id, which trip is meant depends on the day.
        hour = (pings["time"].to_numpy() // 3600).astype(np.int64) * (pings[col.GTFS_TRIP].array.codes < 0)
        which, distinct = pd.factorize(start)
        for codes in (hour, *(pings[name].array.codes for name in names)):
            if (codes != codes[:1]).any():
                which, distinct = pd.factorize(which * (int(codes.max()) + 2) + codes + 1)
        rows = np.empty(len(distinct), int)
        rows[which] = np.arange(len(which))
        text = [np.array([*pings[name].array.categories, ""], object)[pings[name].array.codes[rows]] for name in names]
        times = pings["time"].to_numpy()[rows].tolist()
        return list(map(self._label, *text, start[rows].tolist(), times)), which

    def with_performed(self, label: TripLabel, time: float) -> TripLabel:
        """Complete the label of a ping at some time by what trips_performed says of its trip."""
        if not (self.performed and label.performed):
            return label
        local = datetime.datetime.fromtimestamp(time, self._timetable.zone)
        dates = [service_date(local, day_start_hour) for day_start_hour in (0, _LATEST_NIGHT_HOUR)]
        row = next((row for date in dates for row in self.performed(label.performed, date, label.route)), None)
        if row is None:
            return label
        stated = self._timetable.trip_names[label.trip] if label.trip >= 0 else label.stated
        route = label.route or row.get(col.ROUTE)
        relation = label.relation or row.relationship
        named = self._named(stated or row.get(col.GTFS_TRIP), label.performed, route, relation, label.start)
        return named._replace(in_service=named.in_service and label.in_service and row.is_in_service)

    def _label(
        self,
        stated: str,
        performed: str,
        route: str,
        direction: str,
        relation: str,
        kind: str,
        start: float,
        time: float,
    ) -> TripLabel:
        label = self._named(stated, performed, route, Relationship.read(relation), start)
        label = self.with_performed(label._replace(in_service=label.in_service and is_in_service(kind)), time)
        is_by_start = label.trip < 0 and start >= 0 and not label.relation.is_extra
        if is_by_start and (trip := self._starting_at(label.route, direction, start, time)) >= 0:
            by_start = self._named(self._timetable.trip_names[trip], performed, route, label.relation, start)
            return by_start._replace(in_service=label.in_service)
        return label

    def _named(self, stated: str, performed: str, route: str, relation: Relationship, start: float) -> TripLabel:
        timetable = self._timetable
        relation = _FOR_MATCHING.get(relation, relation)
        trip = timetable.trip(stated)
        if trip < 0:
            trip = timetable.trip(performed)
        if trip < 0:
            route = timetable.route_id(route)
            in_service = not timetable.serves_nobody(stated)
            known_route = route if route in timetable.routes else ""
            return TripLabel(-1, stated, performed, known_route, start, relation, in_service)
        if timetable.keeps_headway[trip] and relation == Relationship.NEW:
            relation = Relationship.UNSTATED  # Every run of such a trip is UNSCHEDULED.
        start = start if timetable.repeats[trip] or relation == Relationship.DUPLICATED else -1.0
        return TripLabel(trip, "", performed, timetable.pattern_of(trip).route, start, relation)

    def _starting_at(self, route: str, direction: str, start: float, time: float) -> int:
        """Find the trip that starts at a time of day. Of several, it is the one that runs nearest to a ping's time."""
        timetable = self._timetable
        trips = self._by_start.get((route, direction, start % DAY), [-1])
        if len(trips) == 1:
            return trips[0]
        departures = [timetable.on_date(trip, date) for trip in trips for date in dates_around(time)]
        running = filter(timetable.is_running, departures)
        return min(running, key=lambda each: abs(timetable.start_of(each) - time), default=departures[0]).trip

    @cached_property
    def _by_start(self) -> dict[tuple[str, str, float], list[int]]:
        found = defaultdict(list)
        for pattern in self._timetable.patterns:
            for trip, start in zip(pattern.trips.tolist(), self._timetable.start[pattern.trips].tolist(), strict=True):
                found[pattern.route, pattern.direction, start % DAY].append(trip)
        return found


class Stretch(NamedTuple):
    """A vehicle's pings under one label, with one or two borrowed from either side to show the ends of the trip."""

    label: int
    pings: Pings
    own: Bool[np.ndarray, " ping"]
    is_first: bool
    """Whether the vehicle's id has no earlier ping."""
    is_last: bool
    """Whether the vehicle has no later ping."""
    is_frozen: bool = False
    """Whether its pings only repeat the very place that the vehicle last gave under another label."""

    @property
    def signature(self) -> tuple[object, ...]:
        """A key that two stretches share only if they are the same."""
        return self.label, self.pings["serial"].tobytes(), self.is_first, self.is_last, self.is_frozen


def merged(old: Pings, new: Pings) -> Pings:
    """Merge one vehicle's old and new pings, each once and in time order. The order of arrival changes nothing."""
    settled = np.searchsorted(old["time"], new["time"].min())
    rest = joined([old[settled:], new]) if settled < len(old) else new
    time = rest["time"]
    if not (time[1:] > time[:-1]).all():
        rest = rest.take(_in_order(rest))
        rest = rest.compress(np.append(True, (np.diff(rest["time"]) != 0) | (np.diff(rest["label"]) != 0)))
    return joined([old[:settled], rest]) if settled else rest


def _in_order(pings: Pings) -> Int[np.ndarray, " ping"]:
    """Order pings by time. Of two with one time and label, the lesser in the other fields comes first, and so stays."""
    order = np.argsort(pings["time"], kind="stable")
    is_repeat = np.diff(pings["time"][order]) == 0
    is_tied = np.append(is_repeat, False) | np.append(False, is_repeat)
    tied = order[is_tied]
    order[is_tied] = tied[np.lexsort([pings[name][tied] for name in reversed(PING.names or ())])]
    return order


def find_stretches(pings: Pings, heard: tuple[float, float] | None) -> list[Stretch]:
    """Cut one vehicle's pings into stretches, at long silences and where other labels take over for a while.

    `heard` is the time of the vehicle's first ping and of its last, if it may have other pings than these.
    """
    if not len(pings):
        return []
    time = pings["time"]
    has_first, has_last = (True, True) if heard is None else (bool(time[0] <= heard[0]), bool(time[-1] >= heard[1]))
    by_label = np.argsort(pings["label"], kind="stable")
    gap = np.diff(time[by_label])
    interrupted = (np.diff(by_label) > 1) & (gap > _BORROWED_SECONDS)
    ends = (np.diff(pings["label"][by_label]) != 0) | (gap > SILENCE_SECONDS) | interrupted
    groups = Groups.starting_at(np.append(True, ends))
    first, last = by_label[groups.first], by_label[groups.last]

    of_before, before = _borrowed(time, first, np.arange(-_BORROWED_PINGS, 0))
    of_after, after = _borrowed(time, last, np.arange(_BORROWED_PINGS) + 1)
    first_of_row = first[np.concatenate([of_before, groups.of_row, of_after])]
    order = first_of_row.argsort(kind="stable")
    rows = np.concatenate([before, by_label, after])[order]
    own = (order >= len(before)) & (order < len(before) + len(by_label))

    stretches = Groups.by_key(first_of_row[order])
    first_own = np.sort(first)
    labels = pings["label"][first_own].tolist()
    is_frozen = _are_frozen(pings, first, last)[first.argsort()]
    is_first = has_first & (first_own == 0)
    is_last = has_last & (rows[stretches.last] == len(pings) - 1)
    return [
        Stretch(label, pings.take(rows[some]), own[some], *flags)
        for label, some, *flags in zip(
            labels, stretches.slices, is_first.tolist(), is_last.tolist(), is_frozen.tolist(), strict=True
        )
    ]


def _are_frozen(
    pings: Pings, first: Int[np.ndarray, " stretch"], last: Int[np.ndarray, " stretch"]
) -> Bool[np.ndarray, " stretch"]:
    moves = np.append(0, ((np.diff(pings["east"]) != 0) | (np.diff(pings["north"]) != 0)).cumsum())
    before = (first - 1).clip(0)
    return (pings["label"][before] != pings["label"][first]) & (moves[before] == moves[last])


def _borrowed(
    time: Float[np.ndarray, " ping"], end: Int[np.ndarray, " stretch"], offsets: Int[np.ndarray, " offset"]
) -> tuple[Int[np.ndarray, " loan"], Int[np.ndarray, " loan"]]:
    """Find the pings at some offsets from one end of each stretch, and near it in time. Return stretches and rows."""
    rows = end[:, None] + offsets
    apart = abs(time.take(rows, mode="clip") - time[end, None])
    is_near = (rows >= 0) & (rows < len(time)) & (apart > 0) & (apart <= _BORROWED_SECONDS)
    return is_near.nonzero()[0], rows[is_near]


def without_polled_repeats(stretch: Stretch) -> Stretch:
    """Drop the pings that only repeat a fix because the feed was polled again.

    Where most pings repeat a place, their times are those of polls. A repeat is then news only if a fix was due.
    """
    pings = stretch.pings
    time = pings["time"]
    east, north = pings["east"], pings["north"]
    differs = (east[1:] != east[:-1]) | (north[1:] != north[:-1])
    if differs.all():
        return stretch
    moved = np.append(True, differs)
    sample = np.flatnonzero(moved)[:_POLL_SAMPLE]
    if len(sample) < 3 or (np.diff(sample) > 1).mean() <= 0.5:
        return stretch
    interval = max(1.0, np.median(np.diff(time[sample])))
    move = moved.cumsum() - 1
    since = time - time[moved][move]
    until = np.append(time[moved][1:], np.inf)[move] - time
    one_per_interval = np.diff(time // interval, prepend=0) != 0
    kept = moved | ((since >= interval) & (until >= interval) & one_per_interval)
    kept[stretch.own.argmax()] = True
    return stretch._replace(pings=pings.compress(kept), own=stretch.own[kept])
