"""Fitting every route to the store's records, and choosing the models that do no worse than those in use.

A model that has learnt from a day would be flattered by it. So each route is fitted twice: a trial fit stops part of
the way through the last day, and is scored on the rest. The fit to all the data is the one that is installed.
"""

import datetime
import math
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import write_atomically
from torchmsvar.devices import for_many_fits, own_defaults, pick_device
from torchmsvar.forecast.backtest import backtest_models, crps
from torchmsvar.forecast.prepared import PreparedModel
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import columns as col
from torchmsvar.io.writing import InParts, encode_parts
from torchmsvar.models.fit_network import fit_network
from torchmsvar.models.paces import timetabled_trips
from torchmsvar.models.reading import read_history, with_zone
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.service.labels import RouteLabels
from torchmsvar.service.models import Served, ServedModels, Share
from torchmsvar.service.options import Options
from torchmsvar.service.schemas import Refit, Verdict
from torchmsvar.service.store.editions import editions_of
from torchmsvar.service.store.export import Positions, StoredVisits, start_of
from torchmsvar.service.store.reading import Contents, read_store
from torchmsvar.trips.cleaning import without_backward_times
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.reader import Reader, Records
from torchmsvar.trips.trips import Trips

_MOMENTS = 32
_AFTER_SECONDS = 5.0  # A forecast is made a little after the record that it rests on.
_DAYS = 35  # Five of each weekday, and recent enough to follow the seasons.
_NICENESS = 10  # The server's forecasts come first.
_ROWS_AT_ONCE = 10_000_000  # Half of what one fit may keep, since parts are not quite even.
_TRIAL_SHARE = 0.6  # Of the last day's records. The rest holds the evening's peak.


def errors_on(models: Sequence[tuple[PreparedModel, Trips]], since: float = -np.inf) -> list[float] | None:
    """Backtest some models, each with one day's trips on its own layout, from moments after a time.

    Returns each one's CRPS of the same arrivals in seconds, or None if there are no such arrivals. A stop counts for
    less the further ahead it is, or the far ones alone would decide.
    """
    day = models[0][1]
    times = np.sort(day.trails().time)
    if not len(times := times[times >= since]):
        return None
    moments = np.unique(times[np.linspace(0, len(times) - 1, _MOMENTS).astype(int)].round() + _AFTER_SECONDS)
    cases = backtest_models(models, _arrivals(day), [(day.date[0], now) for now in moments], seed=0)
    if not len(cases.wait):
        return None
    return [float(np.average(crps(each.T, cases.wait), weights=cases.stops_ahead**-0.5)) for each in cases.samples]


def _arrivals(trips: Trips) -> Float[np.ndarray, "run call"]:
    """Return the arrival times at the stops nearest to the fixes, and NaN elsewhere, where a time is only a guess."""
    trails = trips.trails()
    timed = np.take_along_axis(trips.times, trips.layout.call_columns[trips.variant], axis=1)
    arrivals = np.full(timed.shape, np.nan)
    for run in np.unique(trails.run):
        trail = trails.cut(trails.run == run)
        calls = np.unique(trail.place + 0.25).astype(int)  # The link to the next call runs from 0.5 to 1.
        passing = np.interp(calls, trail.place, trail.time, np.nan, np.nan)
        arrivals[run, calls] = np.where(np.isnan(timed[run, calls]), passing, timed[run, calls])
    return arrivals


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
            self._pings = self._read(Positions(contents, editions), "positions") if self._parts else None
            sent = _sent_visits(contents, first, self._date)
            self._visits = self._read(sent, "visits") if len(sent) else None
        self._faults.merge(contents.damage)

    def run(self) -> tuple[Refit, list[Decision]]:
        decisions = list(self._decisions())
        if not decisions:
            self._problems += self._unusable
        state: Literal["failed", "done"] = "failed" if self._problems else "done"
        problem = next(iter(self._problems), "")
        return Refit(date=self._date, state=state, problem=problem, faults=self._faults.lines()), decisions

    def _read(self, table: InParts, name: str) -> Records | None:
        """Write and read back the file that `export` would write, so that a fit by hand gives the same models."""
        path = self._scratch / f"{name}.parquet"
        write_atomically(path, encode_parts(table.parts(), "parquet"))
        reader = Reader(self._config.data.with_our_names, self._config.model.covariates, self._timetable)
        try:
            return reader.read(path, self._faults, name="The store")
        except InputError as error:
            self._unusable.append(str(error))
            return None

    def _decisions(self) -> Iterator[Decision]:
        """Fit and judge the routes, a part at a time. Stop visits are preferred to pings, if they have as many days."""
        share = Share(self._options.routes, self._timetable)
        routes = [route for route in self._timetable.routes if route in share]
        sent = self._history(self._visits, None)
        sent_days = _days_by_route(sent)
        by_visits = {route for route in routes if self._date in sent_days[route]}
        for number in range(min(self._parts, len(routes))):
            part = routes[number :: self._parts]
            tracked = self._history(self._pings, part if len(part) < len(self._timetable.routes) else None)
            days = _days_by_route(tracked)
            by_visits -= {
                route for route in part if self._date in days[route] and len(days[route]) > len(sent_days[route])
            }
            if tracked:
                yield from self._decide(tracked, set(part) - by_visits, self._scratch / str(number))
            del tracked  # Or its runs would stay in memory while the next part is matched.
        if sent and by_visits:
            yield from self._decide(sent, by_visits if self._pings else set(routes), self._scratch / "sent")

    def _history(self, records: Records | None, routes: list[str] | None) -> TripHistory | None:
        try:
            history = read_history(records, self._config, self._timetable, self._faults, self._date, routes)
        except InputError as error:
            self._unusable.append(str(error))
            return None
        if records and not history:
            self._unusable.append("The store has no stop visits to use.")
        return history or None

    def _decide(self, history: TripHistory, routes: set[str], folder: Path) -> Iterator[Decision]:
        last_day = history.between(self._date, self._date)
        keys = [key for key in last_day.names if key in self._timetable.by_route_key and key[0] in routes]
        trips = timetabled_trips(last_day, keys, self._config.data)
        times = np.concatenate([np.empty(0), *(each.trails().time for each in trips.values())])
        if not len(times):
            return
        cut = float(np.quantile(times, _TRIAL_SHARE))
        old = ServedModels(self._options.model_path, routes, self._options, self._timetable)
        trial = self._fitted(history.ended_before(cut), routes, folder / "trial")
        new = self._fitted(history, routes, folder / "whole")
        for key, day in last_day.by_route().items():
            if key in trips and len(trips[key]) and (in_use := old.of_route(key)):
                yield _decision(day, cut, in_use, trial.of_route(key), new.of_route(key))

    def _fitted(self, history: TripHistory, routes: set[str], folder: Path) -> ServedModels:
        how = Execution(0, pick_device(for_many_fits(self._options.device)))
        results = fit_network(history, self._config, folder, how, routes)
        failed = results[results["status"] == "failed"]
        self._problems += [f"Route {row[col.ROUTE]} cannot be fitted: {row['note']}" for _, row in failed.iterrows()]
        models = ServedModels(folder, routes, self._options, self._timetable)
        self._problems += models.problems.values()
        return models


def _decision(day: TripHistory, cut: float, old: Served, trial: Served | None, new: Served | None) -> Decision:
    def errors_beside_old(other: Served, since: float = -np.inf) -> list[float] | None:
        trips = [without_backward_times(day.trips(each.layout, Faults()), Faults()) for each in (old, other)]
        # As on a new day: the runs that the trial has learnt from would only tell it that today is as usual.
        rest = [each[trips[0].heard >= since] for each in trips]
        return errors_on([(old.model, rest[0]), (other.model, rest[1])], since)

    named = RouteLabels(old.layout, day.timetable).named
    if not (new and new.path and trial and trial.path):
        return Decision(Verdict(**dict(named), replaced=False, reason="It could not be fitted."))
    seen = errors_beside_old(new)
    if seen is None:
        return Decision(Verdict(**dict(named), replaced=False, reason="No arrival of the day could be scored."))
    unseen = errors_beside_old(trial, since=cut)
    errors, where = seen, "on the whole day, which it has learnt from"
    if unseen and (seen[1] <= seen[0] or unseen[1] > unseen[0]):
        errors, where = unseen, "on the hours that its trial fit had not seen"
    is_no_worse = errors[1] <= errors[0]
    verdict = Verdict(
        **dict(named),
        replaced=is_no_worse,
        old_error=round(errors[0], 1),
        new_error=round(errors[1], 1),
        reason=f"The new model did {'no worse' if is_no_worse else 'worse'} {where}.",
    )
    return Decision(verdict, new.path, old.path) if is_no_worse else Decision(verdict)


def _sent_visits(contents: Contents, since: str, until: str) -> StoredVisits:
    """Return the stop visits that clients sent, for as many of the last days as one fit can take."""
    days = [(date, count) for date, _, _, count in reversed(contents.days("visit")) if since <= date <= until]
    fitting = (np.cumsum([count for _, count in days]) <= _ROWS_AT_ONCE).sum()
    visits = StoredVisits(contents)
    if days:
        visits.add_sent(since=days[max(fitting, 1) - 1][0])
    return visits


def _days_by_route(history: TripHistory | None) -> dict[str, set[str]]:
    days = defaultdict(set)
    for (route, _), of_route in history.by_route().items() if history else ():
        days[route].update(of_route.dates)
    return days
