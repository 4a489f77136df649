"""Fitting every route to the store's records, and choosing the models that do no worse than those in use."""

import datetime
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.files import write_atomically
from torchmsvar.devices import for_many_fits, own_defaults, pick_device
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import columns as col
from torchmsvar.io.writing import InParts, encode_parts
from torchmsvar.models.fit_network import fit_network
from torchmsvar.models.model import RouteModel
from torchmsvar.models.paces import timetabled_trips
from torchmsvar.models.reading import read_history, with_zone
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.service.judging import TRIAL_SHARE, judge_loads, judge_times, with_loads_of
from torchmsvar.service.labels import RouteLabels
from torchmsvar.service.models import Served, ServedModels, Share
from torchmsvar.service.options import Options
from torchmsvar.service.schemas import Refit, Verdict
from torchmsvar.service.store.editions import editions_of
from torchmsvar.service.store.export import Positions, StoredVisits, start_of
from torchmsvar.service.store.own_files import count_files
from torchmsvar.service.store.reading import Contents, read_store
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.reader import Reader, Records

_DAYS = 35  # Five of each weekday, and recent enough to follow the seasons.
_NICENESS = 10  # The server's forecasts come first.
_ROWS_AT_ONCE = 10_000_000  # Half of what one fit may keep, since parts are not quite even.


class RefitJob(NamedTuple):
    """The inputs of one night's refit."""

    options: Options
    date: str
    """The last service date to learn from."""
    noon: float
    """The POSIX time of that date's noon. The models are fitted to the edition of the timetable then in use."""
    scratch: Path
    """An empty folder, which is the only place where the refit writes."""


class Decision(NamedTuple):
    """A route's verdict and, if its model is to be replaced, the new file and the one in use."""

    verdict: Verdict
    new: Path | None = None
    old: Path | None = None


@own_defaults()
def refit(job: RefitJob) -> tuple[Refit, list[Decision]]:
    """Fit and judge every route, in a process of its own. The server installs the models, and adds the verdicts."""
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    warnings.simplefilter("ignore")  # What is dropped goes into the report.
    return _Night(job).run()


class _Night:
    def __init__(self, job: RefitJob) -> None:
        self._options, self._date, noon, self._scratch = job
        self._faults = Faults()
        self._problems: list[str] = []
        self._unusable: list[str] = []
        with read_store(self._options.state) as contents:
            first = (datetime.date.fromisoformat(self._date) - datetime.timedelta(_DAYS - 1)).isoformat()
            contents.since = start_of(first, contents.settings())
            if not (editions := editions_of(contents, noon) or editions_of(contents)):
                raise InputError("The store has no copy of a timetable. Restart the server, which stores one.")
            self._timetable = Timetable(editions[-1].path)
            self._config = with_zone(self._options.config, self._timetable)
            self._parts = math.ceil(contents.count_pings() / _ROWS_AT_ONCE)
            tables: dict[str, InParts] = {"positions": Positions(contents, editions)} if self._parts else {}
            tables |= {"visits": sent} if len(sent := _sent_visits(contents, first, self._date)) else {}
            parts = [self._read(self._exported(table, name), is_export=True) for name, table in tables.items()]
        self._faults.merge(contents.damage)
        self._first = first
        parts += [self._read(path, is_export=False) for path in count_files(self._options.state, since=first)]
        self._records = Records.join("The store", list(filter(None, parts)))

    def run(self) -> tuple[Refit, list[Decision]]:
        decisions = list(self._decisions())
        if not decisions:
            self._problems += self._unusable
        state: Literal["failed", "done"] = "failed" if self._problems else "done"
        problem = next(iter(self._problems), "")
        return Refit(date=self._date, state=state, problem=problem, faults=self._faults.lines()), decisions

    def _exported(self, table: InParts, name: str) -> Path:
        """Write the file that `export` would write, so that a fit by hand gives the same models."""
        path = self._scratch / f"{name}.parquet"
        write_atomically(path, encode_parts(table.parts(), "parquet"))
        return path

    def _read(self, path: Path, is_export: bool) -> Records | None:
        """Read an export, which has our names for the columns, or else a file of counts."""
        settings = self._config.data.with_our_names if is_export else self._config.data
        reader = Reader(settings, self._config.model.covariates, self._timetable)
        try:
            return reader.read(path, self._faults, keep=None if is_export else "counts", name="The store")
        except InputError as error:
            self._unusable.append(str(error))
            self._faults.add(Kind.UNUSED_FILE, 1, str(error))
            return None

    def _decisions(self) -> Iterator[Decision]:
        """Fit and judge the routes, a part at a time."""
        share = Share(self._options.routes, self._timetable)
        routes = [route for route in self._timetable.routes if route in share]
        parts = max(1, min(self._parts, len(routes)))
        for number in range(parts):
            part = routes[number::parts]
            if history := self._history(part if len(part) < len(self._timetable.routes) else None):
                yield from self._decide(history, set(part), self._scratch / str(number))
            del history  # Or its runs would stay in memory while the next part is matched.

    def _history(self, routes: list[str] | None) -> TripHistory | None:
        try:
            history = read_history(self._records, self._config, self._timetable, self._faults, self._date, routes)
        except InputError as error:
            self._unusable.append(str(error))
            return None
        if not history:
            self._unusable.append("The store has no stop visits to use.")
        return history.between(since=self._first)

    def _decide(self, history: TripHistory, routes: set[str], folder: Path) -> Iterator[Decision]:
        last_day = history.between(self._date, self._date)
        keys = [key for key in last_day.names if key in self._timetable.by_route_key and key[0] in routes]
        trips = timetabled_trips(last_day, keys, self._config.data)
        times = np.concatenate([np.empty(0), *(each.trails().time for each in trips.values())])
        if not len(times):
            return
        cut = float(np.quantile(times, TRIAL_SHARE))
        old = ServedModels(self._options.model_path, routes, self._options, self._timetable)
        trial = self._fitted(history.ended_before(cut), routes, folder / "trial")
        new = self._fitted(history, routes, folder / "whole")
        for key, of_route in history.by_route().items():
            if key in trips and len(trips[key]) and (in_use := old.of_route(key)):
                yield _decision(of_route, self._date, cut, in_use, trial.of_route(key), new.of_route(key))

    def _fitted(self, history: TripHistory, routes: set[str], folder: Path) -> ServedModels:
        how = Execution(0, pick_device(for_many_fits(self._options.device)))
        results = fit_network(history, self._config, folder, how, routes)
        failed = results[results["status"] == "failed"]
        self._problems += [f"Route {row[col.ROUTE]} cannot be fitted: {row['note']}" for _, row in failed.iterrows()]
        models = ServedModels(folder, routes, self._options, self._timetable)
        self._problems += models.problems.values()
        return models


def _decision(
    history: TripHistory, date: str, cut: float, old: Served, trial: Served | None, new: Served | None
) -> Decision:
    """Judge a route. If only its new times or only its new loads are taken, the new file is rewritten with both."""
    named = dict(RouteLabels(old.layout, history.timetable).named)
    if not (new and new.path and trial and trial.path):
        return Decision(Verdict(**named, replaced=False, reason="It could not be fitted."))
    times, loads = judge_times(history.between(date, date), cut, old, trial, new), judge_loads(history, old, new)
    if old.model.line.has_loads and loads.is_new and old.model.line.load_unit != new.model.line.load_unit:
        times = times._replace(is_new=True, reason="The old model cannot take loads in the new unit.")
    if loads.is_new and not times.is_new:
        RouteModel(with_loads_of(old.model, new.model)).save(new.path)
    elif times.is_new and not loads.is_new and old.model.profile:
        RouteModel(with_loads_of(new.model, old.model)).save(new.path)
    verdict = Verdict(
        **named,
        replaced=times.is_new,
        old_error=times.errors[0],
        new_error=times.errors[1],
        loads_replaced=loads.is_new,
        old_load_error=loads.errors[0],
        new_load_error=loads.errors[1],
        reason=f"{times.reason} {loads.reason}".strip(),
    )
    return Decision(verdict, new.path, old.path) if times.is_new or loads.is_new else Decision(verdict)


def _sent_visits(contents: Contents, since: str, until: str) -> StoredVisits:
    """Return the stop visits that clients sent, for as many of the last days as one fit can take."""
    days = [(date, count) for date, _, _, count in reversed(contents.days("visit")) if since <= date <= until]
    fitting = (np.cumsum([count for _, count in days]) <= _ROWS_AT_ONCE).sum()
    visits = StoredVisits(contents)
    if days:
        visits.add_sent(since=days[max(fitting, 1) - 1][0])
    return visits
