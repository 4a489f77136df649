"""The service's health checks, whose findings say what is wrong and what to do."""

import datetime
import logging
import math
import shutil
import time
from collections.abc import Iterator
from typing import NamedTuple

from torchmsvar.gtfs.patterns import route_in_words
from torchmsvar.io.dates import DAY
from torchmsvar.service.core import Service
from torchmsvar.service.coverage import HEARD_SECONDS, SKEW_SECONDS
from torchmsvar.service.store.database import FILE

log = logging.getLogger("torchmsvar")

_WARNING_DAYS = 7
_STARTING_SECONDS = 120.0  # For the first rows to come.
_STUCK_SECONDS = 90.0  # GTFS-realtime asks for data that is younger.
_LONGEST_NIGHT_SECONDS = 8 * 3600.0
_LOOK_SECONDS = 1.0
_UNKNOWN_SHARE = 0.15  # In Madison's sound feed, up to a tenth of the vehicles name a trip that the timetable lacks.
_LONGEST_STEPS = {"timetables": 3600.0, "refits": DAY}  # Seconds. A download has 15 minutes, and a refit one night.
_LEAST_FREE_BYTES = 10**9  # A week of the largest city's pings.
_LATE_COUNTS_SECONDS = 4 * DAY  # Over a long weekend.
_CLEAR_SECONDS = 60.0  # What comes and goes faster than this is logged once.


class Finding(NamedTuple):
    """One thing that is wrong. Its text may change while its name stays."""

    name: str
    text: str
    is_problem: bool = True
    """True for a problem, which makes the service degraded, and False for a warning."""


class Monitor:
    """The health checks of a service. Any thread may ask for the `findings`, and one calls `watch`."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._started = time.monotonic()
        self._few_since = math.inf
        self._logged: dict[str, tuple[Finding, float]] = {}

    def findings(self) -> list[Finding]:
        """Return the current problems and warnings, the gravest first."""
        parts = [self._of_store, self._of_parts, self._of_timetable, self._of_rows, self._of_buses, self._of_routes]
        return [finding for part in (*parts, self._of_counts) for finding in part() if finding.text]

    def timetable_end(self) -> float:
        """Return the POSIX time at which the timetable runs out, counting the editions that wait to follow it."""
        timetables = self._service.timetables
        if not (timetables and timetables.in_use):
            return math.inf
        editions = [(each.gtfs, each.gtfs.dates()) for each in (timetables.in_use, *timetables.waiting)]
        spans = [(gtfs.day_start(dates[0]), gtfs.day_start(dates[1]) + DAY) for gtfs, dates in editions if dates]
        end = spans[0][1] if editions[0][1] else math.inf
        for first, last in sorted(spans):
            end = max(end, last) if first < end + DAY / 2 else end
        return end

    def watch(self) -> float:
        """Log the findings that have come up or cleared. Return the seconds until the next look."""
        snapshot = self._service.snapshot
        self._few_since = min(self._few_since, snapshot.now) if 2 * snapshot.buses < snapshot.due else math.inf
        for finding in self.findings():
            if finding.name not in self._logged or finding.is_problem > self._logged[finding.name][0].is_problem:
                log.warning("%s: %s", "Problem" if finding.is_problem else "Warning", _one_line(finding.text))
            self._logged[finding.name] = finding, time.monotonic()
        for name, (finding, last_found) in list(self._logged.items()):
            if time.monotonic() > last_found + _CLEAR_SECONDS:
                log.info("No longer so: %s", _one_line(finding.text))
                del self._logged[name]
        return _LOOK_SECONDS

    def _of_store(self) -> Iterator[Finding]:
        store = self._service.store
        for text in set(store.problems.values()) - {""}:
            yield Finding(text, f"Nothing can be stored. {text}")
        for fault in store.damage:
            yield Finding(fault.kind, f"Found {fault}. A backup may have them.", is_problem=False)
        try:
            disk, size = shutil.disk_usage(store.folder), (store.folder / FILE).stat().st_size
        except OSError as error:
            yield Finding("gone", f"The store is out of reach: {error.strerror}. Restore it, and restart the server.")
            return
        # A refit needs room for two copies of its pings.
        if disk.free < max(_LEAST_FREE_BYTES, min(disk.total / 10, 2 * size)):
            free_mb = disk.free / 1e6
            text = f"The store's disk is nearly full: {free_mb:,.0f} MB are free. Make room, or set --keep-days."
            yield Finding("disk", text, is_problem=False)

    def _of_parts(self) -> Iterator[Finding]:
        service = self._service
        if (stuck := time.monotonic() - service.snapshot.made) > _STUCK_SECONDS:
            yield Finding("stuck", f"No forecast has been made for {_span(stuck)}. Divide the work with --routes.")
        for name, longest in _LONGEST_STEPS.items():
            if (busy := service.threads.busy_seconds(name)) > longest:
                yield Finding(f"stuck {name}", f"The thread for {name} has hung for {_span(busy)}. Restart the server.")
        for name, text in service.threads.problems().items():
            yield Finding(name, text)
        yield Finding(service.feed_problem, service.feed_problem)
        if service.freshness.is_frozen:
            yield Finding("frozen", "The feed is frozen: its positions are not changing.")
        yield Finding("withdrawn", service.withdrawn)
        for text in service.network.files.problems.values():
            yield Finding(text, f"A model cannot be opened, and any older one stays. {text}")
        if (refit := service.refit) and refit.problem and not service.options.models:
            yield Finding("refit", f"The refit with the records up to {refit.date} failed. {refit.problem}")

    def _of_timetable(self) -> Iterator[Finding]:
        service = self._service
        if not (service.timetables and service.gtfs):
            return
        now = service.snapshot.now
        left = self.timetable_end() - now if now else math.inf
        first, last = service.gtfs.dates() or ("", "")
        has_ended = last and now > service.gtfs.day_end(last, service.options.config.data.day_start_hour)
        if now and first and (has_ended or now < service.gtfs.day_start(first)):
            why = f"it ran out on {last}" if has_ended else f"it begins on {first}"
            yield Finding("dates", f"The timetable has no service on this date: {why}. Put the one in force at --gtfs.")
        elif left < _WARNING_DAYS * DAY:
            end = datetime.datetime.fromtimestamp(now + left - DAY / 2, service.gtfs.zone).date()
            yield Finding("dates", f"The timetable runs out on {end}. Put the next at --gtfs.", is_problem=False)
        if problem := service.timetables.problem:
            yield Finding(problem, f"The new timetable cannot be used, and the old one stays. {problem}")
        if problem := service.timetables.unsaved:
            yield Finding("unsaved", f"The timetable cannot be stored. {problem}")
        for fault in service.gtfs.faults:
            yield Finding(fault.kind, f"The timetable has {fault}.", is_problem=False)

    def _of_rows(self) -> Iterator[Finding]:
        service = self._service
        row_times, snapshot = service.row_times, service.snapshot
        if row_times.ahead > SKEW_SECONDS:
            text = f"The last rows were stamped {_span(row_times.ahead)} in the future. Check their clock."
            yield Finding("future", text, is_problem=service.options.clock == "wall")
        if service.options.clock != "wall":
            return
        silence = snapshot.now - row_times.heard if row_times.heard else time.monotonic() - self._started
        has_had_time = service.rows.total() or time.monotonic() > self._started + _STARTING_SECONDS
        if snapshot.due and has_had_time and silence > (HEARD_SECONDS if row_times.heard else _STARTING_SECONDS):
            text = f"No bus has been heard for {_span(silence)}, with {snapshot.due:,} due to be running."
            yield Finding("silent", f"{text} Check the feed.")
        elif not service.gtfs and silence > _LONGEST_NIGHT_SECONDS:
            yield Finding("silent", f"No bus has been heard for {_span(silence)}.", is_problem=False)

    def _of_buses(self) -> Iterator[Finding]:
        snapshot = self._service.snapshot
        vehicles, unknown = snapshot.named_trips
        if len(unknown) > _UNKNOWN_SHARE * vehicles:
            text = (
                f"{len(unknown):,} of {vehicles:,} vehicles name trips that the timetable lacks, such as "
                f"{min(unknown)!r}. Check that --gtfs is the edition that the feed uses."
            )
            yield Finding("unknown trips", text, is_problem=2 * len(unknown) > vehicles)
        if snapshot.now - self._few_since >= HEARD_SECONDS and 2 * snapshot.buses < snapshot.due:
            text = (
                f"The timetable has {snapshot.due:,} trips under way, and buses are heard on {snapshot.buses:,}. "
                "Check the feed, or name the routes that it covers in --routes."
            )
            yield Finding("few buses", text)

    def _of_counts(self) -> Iterator[Finding]:
        service = self._service
        silence = service.snapshot.now - service.counts_came
        if service.counts_came and silence > max(_LATE_COUNTS_SECONDS, 2 * service.counts_gap):
            text = f"No passenger counts have come for {silence / DAY:.0f} days, so the loads rest on older ones."
            yield Finding("counts", f"{text} Check their export.", is_problem=False)
        for path, text in service.count_problems.items():
            yield Finding(f"counts {path}", f"A file of counts cannot be used. {text}", is_problem=False)

    def _of_routes(self) -> Iterator[Finding]:
        service = self._service
        for key, why in service.network.state.index.unplaced().items():
            yield Finding(f"unplaced {key}", f"Route {route_in_words(*key)}. {why}")
        for key, view in service.snapshot.views.items():
            if view.problem and not view.problem.startswith("Withdrawn"):
                yield Finding(f"route {key}", f"Route {route_in_words(*key)}. {view.problem}")


def _span(seconds: float) -> str:
    return f"{seconds / 60:,.0f} minutes" if seconds < 2 * 3600 else f"{seconds / 3600:,.0f} hours"


def _one_line(text: str) -> str:
    """Collapse a text's whitespace, so that an id cannot forge a line of the log."""
    return " ".join(text.split())
