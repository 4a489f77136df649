"""The runs that are known at one moment, from stop visits and from pings, and the departure that each is."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from operator import attrgetter

import numpy as np

from torchmsvar.state.blocks import last_fix, last_record
from torchmsvar.state.lines import Key, Lines
from torchmsvar.state.records import RecordedRun, Records, TimetabledRun, run_of
from torchmsvar.transit.positions.journeys import Sighting
from torchmsvar.transit.positions.naming import Run
from torchmsvar.transit.positions.tracker import Tracker
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.recorded import find_departures
from torchmsvar.transit.timetable.schedule import Departure, Schedule, dates_around


class Moment:
    """A view of the records, and of a tracker that has been advanced to `now`. It holds until either changes."""

    def __init__(self, now: float, lines: Lines, records: Records, tracker: Tracker | None) -> None:
        self.now = now
        self._dates = dates_around(now)
        self._lines = lines
        self._records = records
        self._tracker = tracker
        self._timetabled: dict[LineKey, list[TimetabledRun]] = {}
        self._sightings: dict[LineKey, dict[Departure, Sighting]] = {}

    def active_lines(self, seconds: float) -> list[LineKey]:
        """The lines on which a bus was heard within so long."""
        tracked = (run.journey for own in self._tracker.runs.values() for run in own) if self._tracker else ()
        lines = {
            line for line in self._records.runs if any(run.was_heard(self.now, seconds) for run in self._recent(line))
        }
        lines |= {journey.pattern.line for journey in tracked if journey.fixes.time[-1] >= self.now - seconds}
        return sorted(lines)

    def recorded(self, key: Key | None, *others: LineKey) -> list[RecordedRun]:
        """The runs of a model and of some other lines, in an order that does not depend on how the rows came."""
        lines = {*others, *(self._of_model.get(key, ()) if key else ())}
        runs = [run for line in lines for run in self._recent(line)]
        runs.sort(key=attrgetter("date", "trip", "owner"))
        return _merged(runs)

    def timetabled(self, line: LineKey) -> list[TimetabledRun]:
        """The recorded runs of a line of the timetable, each with the departure that it is."""
        if line not in self._timetabled:
            runs = self.recorded(self._lines.model_of(line), line)
            begun = [run for run in runs if run.is_cancelled or run.was_heard(self.now, np.inf)]
            known = {run: visits for run in begun if (visits := run.visits.as_of(self.now)).size}
            recorded = [run.in_timetable(visits, self._schedule) for run, visits in known.items()]
            departures = find_departures(recorded, self._schedule)
            self._timetabled[line] = list(map(TimetabledRun, known, known.values(), recorded, departures))
        return self._timetabled[line]

    def tracked(self, line: LineKey) -> list[Run]:
        """The runs found in pings on a line of the timetable, on the service dates of those heard in the last day."""
        assert self._tracker is not None
        runs = [run for run in self._tracker.runs.get(line[0], []) if run.journey.pattern.line == line]
        dates = {run.date for run in runs if run.journey.heard > self.now - DAY}
        return [run for run in runs if run.date in dates]

    def taken(self, line: LineKey) -> set[Departure]:
        """The departures of a line of the timetable that have a bus."""
        recorded = {run.departure for run in self.timetabled(line) if run.departure}
        return recorded | {run.slot for run in self.tracked(line) if run.slot}

    def cancelled(self, line: LineKey) -> set[Departure]:
        """Those that pings say are cancelled."""
        assert self._tracker is not None
        of_route = self._tracker.cancelled.get(line[0], ())
        return {departure for departure in of_route if self._schedule.pattern_of(departure.trip).line == line}

    def sighting(self, departure: Departure) -> Sighting | None:
        """Where the bus of a departure on any route was last seen."""
        line = self._schedule.pattern_of(departure.trip).line
        if line not in self._sightings:
            self._sightings[line] = {each: seen for seen, each in sorted(self._every_sighting(line))}
        return self._sightings[line].get(departure)

    @cached_property
    def _of_model(self) -> dict[Key | None, list[LineKey]]:
        lines = defaultdict(list)
        for line in self._records.runs:
            lines[self._lines.model_of(line)].append(line)
        return lines

    @property
    def _schedule(self) -> Schedule:
        assert self._tracker is not None
        return self._tracker.schedule

    def _every_sighting(self, line: LineKey) -> Iterator[tuple[Sighting, Departure]]:
        for run, _, recorded, departure in self.timetabled(line):
            if departure and not run.is_cancelled and (seen := last_record(recorded, departure, self._schedule)):
                yield seen, departure
        for tracked in self.tracked(line):
            if tracked.departure and not tracked.is_approaching:
                yield last_fix(tracked), tracked.departure

    def _recent(self, line: LineKey) -> Iterator[RecordedRun]:
        """A line's recorded runs, on the service dates of those heard in the last day."""
        for date, runs in self._records.runs.get(line, {}).items():
            is_near = self._dates[0] <= date <= self._dates[-1]
            if any(run.was_heard(self.now, DAY) or (is_near and run.is_cancelled) for run in runs.values()):
                yield from runs.values()


def _merged(runs: list[RecordedRun]) -> list[RecordedRun]:
    """Join the neighbours of one name. A run of which some rows name the route and some do not has two owners."""
    merged: list[RecordedRun] = []
    for run in runs:
        if merged and merged[-1].trip == run.trip and merged[-1].date == run.date:
            visits = VisitArrays.join([merged[-1].visits, run.visits])
            merged[-1] = run_of(visits.cut(visits.numbers(col.SEQUENCE).argsort(kind="stable")), run.owner)
            merged[-1].is_cancelled = run.is_cancelled
        else:
            merged.append(run)
    return merged
