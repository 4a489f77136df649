"""Starting a refit when a service day has ended, and saying what came of it."""

import logging
import math
import time
from contextlib import suppress
from dataclasses import replace

from torchmsvar.errors import TorchmsvarError
from torchmsvar.network.workers import Workers
from torchmsvar.service.core import Service
from torchmsvar.service.refit import Job, refit
from torchmsvar.service.schemas import Refit
from torchmsvar.service.store.reading import read_store
from torchmsvar.service.store.writing import StoreError
from torchmsvar.transit.tables.dates import DAY

log = logging.getLogger("torchmsvar")

_LOOK_SECONDS = 2.0
_RETRY_SECONDS = 3 * 3600.0


class Nightly:
    """One thread calls `look`, which waits for the other process. A refit that a restart cut short is begun again."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._workers = Workers(refit)
        self._newest = 0.0
        self._ended = -math.inf
        self._is_closed = False

    def look(self) -> float:
        """Refit, if that is due. Gives the seconds until the next look."""
        if job := self._due():
            self._run(job)
        return _LOOK_SECONDS

    def close(self) -> None:
        """Give up any refit that is under way."""
        self._is_closed = True
        self._workers.close()

    def _due(self) -> Job | None:
        service = self._service
        timetable, now = service.timetables and service.timetables.in_use, service.snapshot.now
        if not (timetable and now) or self._is_closed:
            return None
        hour = service.options.config.data.day_start_hour
        today_began = timetable.gtfs.day_start(timetable.date(now, hour)) + 3600 * hour
        yesterday = timetable.date(today_began - DAY / 2, hour)
        if self._is_done(yesterday):
            return None
        with read_store(service.options.state) as contents:
            earlier, self._newest = self._newest, contents.newest(before=today_began)
        # While a past day's rows are still being sent, it has not ended.
        date = min(timetable.date(self._newest, hour), yesterday)
        if not self._newest or self._newest != earlier or self._is_done(date):
            return None
        options = replace(service.options, token="", positions_header="", gtfs_header="")
        return Job(options, date, timetable.gtfs.day_start(date) + DAY / 2)

    def _is_done(self, date: str) -> bool:
        last = self._service.refit
        may_retry = last and last.state != "done" and time.monotonic() > self._ended + _RETRY_SECONDS
        return last is not None and last.date >= date and not may_retry

    def _run(self, job: Job) -> None:
        log.info("Refitting with the records up to %s.", job.date)
        last = self._service.refit
        self._report(Refit(date=job.date, state="running", problem=last.problem if last else ""))
        try:
            [report] = self._workers.as_completed([job], 1)
        except Exception as error:  # The models in use stay.
            why = str(error) if isinstance(error, TorchmsvarError) else f"{error!r}. Please report this."
            report = Refit(date=job.date, state="failed", problem=why)
        self._workers.close()  # Its memory goes back.
        self._ended = time.monotonic()
        if not self._is_closed:
            self._report(report)
            _log(report)

    def _report(self, report: Refit) -> None:
        self._service.refit = report
        with suppress(StoreError):
            self._service.store.set_notes(refit=report.model_dump_json())


def _log(report: Refit) -> None:
    for fault in report.faults:
        log.info("In the refit's records: %r", fault)
    for each in report.routes:
        outcome = "has a new model" if each.replaced else "keeps its old model"
        errors = "" if each.old_error is None else f" Its error is {each.new_error} s, and the old {each.old_error} s."
        log.info("Route %r to %r %s. %s%s", each.route_name, each.headsign, outcome, each.reason, errors)
    replaced = sum(each.replaced for each in report.routes)
    log.info("The refit up to %s has ended: %d of %d models are replaced.", report.date, replaced, len(report.routes))
