"""Starting a refit when a service day has ended, installing its models, and reporting the outcome."""

import logging
import math
import time
from contextlib import suppress
from dataclasses import replace

from torchmsvar.core.errors import TorchmsvarError
from torchmsvar.io.dates import DAY
from torchmsvar.models.workers import Workers
from torchmsvar.service.core import Service
from torchmsvar.service.refit import Decision, RefitJob, refit
from torchmsvar.service.schemas import Refit, Verdict
from torchmsvar.service.store.database import StoreError

log = logging.getLogger("torchmsvar")

_LOOK_SECONDS = 2.0
_RETRY_SECONDS = 3 * 3600.0


class Nightly:
    """The scheduler of nightly refits. A refit that a restart cut short is begun again.

    One thread calls `look`, which waits for the refit's process.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._workers = Workers(refit)
        self._newest = 0.0
        self._ended = -math.inf
        self._is_closed = False

    def look(self) -> float:
        """Run a refit, if one is due. Return the seconds until the next look."""
        if due := self._due():
            self._run(*due)
        return _LOOK_SECONDS

    def close(self) -> None:
        """Give up any refit that is under way."""
        self._is_closed = True
        self._workers.close()

    def _due(self) -> tuple[str, float] | None:
        """Return the service date to refit up to and its noon, or None if no refit is due."""
        service = self._service
        timetable, now = service.timetables and service.timetables.in_use, service.snapshot.now
        if not (timetable and now) or self._is_closed:
            return None
        hour = service.options.config.data.day_start_hour
        today_began = timetable.gtfs.day_start(timetable.date(now, hour)) + 3600 * hour
        yesterday = timetable.date(today_began - DAY / 2, hour)
        if self._is_done(yesterday):
            return None
        with service.store.reading() as contents:
            earlier, self._newest = self._newest, contents.newest(before=today_began)
        # While a past day's rows are still being sent, it has not ended.
        date = min(timetable.date(self._newest, hour), yesterday)
        if not self._newest or self._newest != earlier or self._is_done(date):
            return None
        return date, timetable.gtfs.day_start(date) + DAY / 2

    def _is_done(self, date: str) -> bool:
        last = self._service.refit
        may_retry = last and last.state != "done" and time.monotonic() > self._ended + _RETRY_SECONDS
        return last is not None and last.date >= date and not may_retry

    def _run(self, date: str, noon: float) -> None:
        log.info("Refitting with the records up to %s.", date)
        files, last = self._service.store.files, self._service.refit
        self._report(Refit(date=date, state="running", problem=last.problem if last else ""))
        options = replace(self._service.options, token="", positions_header="", gtfs_header="")
        try:
            files.delete_scratch()
            [(report, decisions)] = self._workers.as_completed([RefitJob(options, date, noon, files.new_scratch())], 1)
            report.routes = list(map(self._install, decisions))
        except Exception as error:  # The models in use stay.
            why = str(error) if isinstance(error, TorchmsvarError) else f"{error!r}. Please report this."
            report = Refit(date=date, state="failed", problem=why)
        self._workers.close()  # Frees the worker's memory.
        with suppress(StoreError):
            files.delete_scratch()
        self._ended = time.monotonic()
        if not self._is_closed:
            self._report(report)
            _log(report)

    def _install(self, decision: Decision) -> Verdict:
        """Replace a route's model, if that was decided and the one in use is the server's own."""
        verdict, new, old = decision
        if new is None:
            return verdict
        files, path = self._service.store.files, self._service.options.model_path / new.name
        if foreign := [each for each in (old, path) if each and files.is_foreign(each)]:
            why = f"But the server did not make {foreign[0].name} as it now is. Move that away, to have it replaced."
            return verdict.model_copy(
                update={"replaced": False, "loads_replaced": False, "reason": f"{verdict.reason} {why}"}
            )
        files.write(path, new.read_bytes())
        if old and old != path:
            files.delete(old, f"whose route's model is now {path.name}")
        return verdict

    def _report(self, report: Refit) -> None:
        self._service.refit = report
        with suppress(StoreError):
            self._service.store.set_notes(refit=report.model_dump_json())


def _log(report: Refit) -> None:
    for fault in report.faults:
        log.info("In the refit's records: %r", fault)
    for each in report.routes:
        outcome = (
            "has a new model" if each.replaced else "has new loads" if each.loads_replaced else "keeps its old model"
        )
        errors = "" if each.old_error is None else f" Its error is {each.new_error} s, and the old {each.old_error} s."
        log.info("Route %r to %r %s. %s%s", each.route_name, each.headsign, outcome, each.reason, errors)
    replaced = sum(each.replaced for each in report.routes)
    log.info("The refit up to %s has ended: %d of %d models are replaced.", report.date, replaced, len(report.routes))
