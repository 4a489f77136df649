"""Counts of the faults found in the input, and of what was dropped or repaired because of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from jaxtyping import Bool, Int

from torchmsvar.core.errors import DataWarning, warn


class Kind(Enum):
    """A kind of fault: what it is, and what is done about it."""

    OTHER_FILE = "files that hold no stop visits", "skipped"
    UNUSED_FILE = "files of positions or counts that cannot be used", "skipped"
    ENCODING = "files that are not UTF-8", "read as Windows-1252; data.encoding names another"
    ABSENT_COLUMN = "columns in data.columns that the table lacks", "not read"
    LINK_ROWS = "rows that are links", "read as visits, with one added at each run's start"
    RAGGED = "rows with more cells than the header", "dropped"
    UNREADABLE = "unreadable cells", "treated as empty"
    NO_KEY = "rows with no date, trip or stop", "dropped"
    NOT_IN_SERVICE = "rows of trips not in service", "dropped"
    CANCELED = "rows of cancelled trips", "dropped"
    WRONG_DATE = "times whose date is a placeholder or far off", "moved to the service date"
    SCHEDULE_DAY = "scheduled times that are a day out", "moved to the day of the run"
    SHARED_ID = "runs that share a trip id with an earlier run", "kept apart, with their start time added to the id"
    REPEATED = "repeated rows", "the last is kept"
    AMBIGUOUS_HOUR = "times in the hour that a clock change repeats", "placed by the run's other times"
    RIDE_OFF_ROUTE = "rides that board off the route or go the other way", "dropped"
    RIDE_NO_END = "rides with no tap-off on the route", "end where that stop's riders usually do"
    OFF_PATTERN = "visits to stops off the pattern", "dropped; the run is kept"
    RENUMBERED = "terminals under another stop id", "taken as the terminal"
    UNTIMED_STOP = "stops with too few times", "left out of the route"
    LAYOVER = "second visits to a stop", "merged: the first time, the last load"
    NO_TIMES = "runs with no time on the pattern", "dropped"
    BACKWARDS = "times out of order", "treated as missing"
    LONG_LINK = "implausibly long links", "treated as missing"
    BAD_LOAD = "implausible loads", "treated as missing"
    SMALL_NEGATIVE = "slightly negative loads", "set to zero"
    LATE_START = "runs that start after the origin", "departure estimated; the links before are missing"
    SHORT_TURN = "runs that end before the last stop", "the links after are missing"
    MISSED_STOP = "skipped or missed stops", "the links on both sides are missing"
    NO_COUNTER = "runs with no loads", "their loads are missing"
    DEAD_COUNTER = "runs whose counter stays at zero", "their loads are missing"
    STAYED_ON = "runs that more riders leave than board", "the others were on board at the origin"
    FEW_LOADS = "links with too few loads", "the route's VAR has no loads, and any are by their profile alone"
    STUCK_COUNTER = "runs whose counter sticks at one number", "their loads are missing"
    DRIFTING_COUNTER = "vehicles whose counters drift or stick", "`inspect` lists them"
    UNJOINED = "counted runs that no tracked run fits", "kept as runs of their own, if they have times"
    UNJOINED_EVENT = "counts, passenger events or rides that fit no run", "dropped"
    NO_SIZE = "vehicles with no usable number of seats", "their size is unknown"
    NO_CAPACITY = "loads in another unit, with no capacity", "used loosely; give data.capacity or the vehicles' sizes"
    OTHER_UNIT = "loads in a unit that the model cannot use", "not used; refit with them"
    NOT_IN_TIMETABLE = "runs that match no trip of the timetable", "kept, with no scheduled times"
    PING_UNREADABLE = "pings with no vehicle, time or place", "set aside"
    PING_REPEATED = "pings that repeat a fix", "set aside"
    PING_OTHER_ROUTE = "pings of other routes", "set aside"
    PING_OUT_OF_SERVICE = "pings with no trip, where most have one", "set aside, unless they fit a trip that has no bus"
    PING_OFF_RUN = "pings off the path, or on no run", "set aside"
    UNKNOWN_TRIP = "trip ids that the timetable lacks", "their pings are matched by place"
    STALE_TRIP = (
        "runs whose trip id cannot be theirs",
        "matched to the timetable by place and time, or else extra trips",
    )
    PREDICTION_UNREADABLE = "predictions with no moment, trip, stop or time", "not scored"
    PREDICTION_UNSEEN = "predictions of arrivals that the records do not show", "not scored"
    NEW_VEHICLE_ID = "runs whose vehicle id changes", "followed as one bus"
    SHORT_SHAPE = "shapes that stop short of their trips", "carried on in straight lines through the stops"
    NEW_ROUTE_ID = "routes that the timetable names otherwise than the model", "matched by short name or by stops"
    NEW_DIRECTION = "directions that the timetable names otherwise than the model", "matched by the order of the stops"
    NEW_STOP_ID = "stops of the model that have another id in the timetable", "matched by place or by name"
    CLOSED_STOP = "stops of the model that no trip calls at", "not forecast; refit to learn the longer links"
    ADDED_STOP = "stops of the timetable that the model lacks", "timed by the model's link, or else by the pace"
    NO_ROUTE = "models whose route and stops the timetable lacks", "forecast from stop visits alone; refit"
    TRIP_UNMATCHED = "trips whose pings pass no stop", "set aside"
    SILENCE = "stops passed in a silence or on a detour", "left without a time"
    SPARSE = "stop times between pings over 90 s apart", "interpolated, and may be a minute out"
    NO_COVARIATE = "missing or unknown covariate values", "set to the average"
    UNPLACED_STOP = "stops of the timetable with no latitude or longitude", "left out of their trips"
    MIDNIGHT = "trips whose times start again at midnight", "read as past 24:00"
    TOO_FREQUENT = "routes that the timetable gives too many runs", "those runs are left out"
    IMPUTED = "values that `impute` filled", "treated as missing"
    DAMAGED_PACKET = "damaged packets of pings in the store", "skipped"
    DAMAGED_ROW = "damaged rows in the store", "skipped"
    LOST_TIMETABLE = "missing or damaged copies of timetables", "skipped; their pings are read under another edition"


_NAMED = (
    Kind.ABSENT_COLUMN,
    Kind.UNUSED_FILE,
    Kind.DRIFTING_COUNTER,
    Kind.NEW_ROUTE_ID,
    Kind.NEW_DIRECTION,
    Kind.NEW_STOP_ID,
    Kind.CLOSED_STOP,
    Kind.ADDED_STOP,
    Kind.UNPLACED_STOP,
    Kind.TOO_FREQUENT,
    Kind.DAMAGED_PACKET,
    Kind.DAMAGED_ROW,
    Kind.LOST_TIMETABLE,
)
_WITH_EXAMPLE = {kind.value[0] for kind in _NAMED}
"""The kinds that are shown with their example, since a count is of little use without the name of the thing."""


@dataclass(frozen=True)
class Fault:
    """How often one kind of fault was found, and where first."""

    kind: str
    count: int
    example: str
    action: str

    def __str__(self) -> str:
        example = f": {self.example}" if self.kind in _WITH_EXAMPLE else ""
        return f"{self.kind}: {self.count:,} ({self.action}{example})"


class Faults:
    """Faults, counted by kind."""

    def __init__(self) -> None:
        self._found: dict[Kind, Fault] = {}

    def __iter__(self) -> Iterator[Fault]:
        return iter(list(self._found.values()))  # Another thread may be adding.

    def add(self, kind: Kind, count: int, example: str) -> None:
        """Count some faults of one kind. Only the kind's first example is kept."""
        if count:
            fault = self._found.get(kind) or Fault(kind.value[0], 0, example, kind.value[1])
            self._found[kind] = replace(fault, count=fault.count + int(count))

    def merge(self, other: "Faults") -> None:
        """Add another `Faults`' counts to these."""
        for fault in other:
            self.add(Kind((fault.kind, fault.action)), fault.count, fault.example)

    def mark(self, kind: Kind, where: Bool[np.ndarray, "..."], describe: Callable[..., str]) -> None:
        """Count a fault for each true cell of `where`. `describe` is given the first one's index, for the example."""
        if where.any():
            self.add(kind, int(where.sum()), describe(*np.unravel_index(where.argmax(), where.shape)))

    def lines(self) -> list[str]:
        """One line of text for each kind of fault that was found."""
        return [str(fault) for fault in self]

    def warn(self) -> None:
        """Give one `DataWarning` that lists the faults, if there are any."""
        if self._found:
            warn("\n  ".join(["The records have faults:", *self.lines()]), DataWarning)


class SharedFaults:
    """The `Faults` of several routes, for checks that are made on all of their runs at once."""

    def __init__(self, faults: Sequence[Faults], route: Int[np.ndarray, " run"]) -> None:
        self._faults = faults
        self._route = route

    def mark(self, kind: Kind, where: Bool[np.ndarray, "run ..."], describe: Callable[..., str]) -> None:
        """Count a fault for each true cell of `where`, as `Faults.mark` does, under its run's route."""
        if where.any():
            found = np.argwhere(where)
            routes = np.unique(self._route[found[:, 0]], return_index=True, return_counts=True)
            for route, first, count in zip(*routes, strict=True):
                self._faults[route].add(kind, count, describe(*found[first]))


Counts = Faults | SharedFaults
