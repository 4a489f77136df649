"""Fitting every route to the store's records, and choosing the models that do no worse than those in use.

A model that has learnt from a day would be flattered by it. So each route is fitted twice: a trial fit stops part of
the way through the last day, and is scored on the rest. The whole fit is the one that is put in.
"""

import datetime
import math
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.devices import for_many_fits, own_defaults, pick_device
from torchmsvar.errors import InputError
from torchmsvar.evaluation.trial import Contender, errors_on
from torchmsvar.files import write_atomically
from torchmsvar.network.fit import fit_network
from torchmsvar.route.history import Records
from torchmsvar.route.reading import with_zone
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.service.models import Models, Share
from torchmsvar.service.options import Options
from torchmsvar.service.schemas import Refit, Verdict
from torchmsvar.service.signs import Signs
from torchmsvar.service.store.editions import editions_of
from torchmsvar.service.store.export import Positions, Visits, start_of
from torchmsvar.service.store.reading import Contents, read_store
from torchmsvar.state.past import Past
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds
from torchmsvar.transit.records.lines import split_lines
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.writing import InParts, encode_parts
from torchmsvar.transit.timetable.gtfs import Gtfs
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.schedule import schedule_of

_DAYS = 35  # Five of each weekday, and recent enough to follow the seasons.
_NICENESS = 10  # The server's forecasts come first.
_ROWS_AT_ONCE = 10_000_000  # Half of what one fit may keep, since parts are not quite even.
_TRIAL_SHARE = 0.6  # Of the last day's records. The rest holds the evening's peak.


class Job(NamedTuple):
    """One night's refit."""

    options: Options
    date: str
    """The last service date to learn from."""
    noon: float
    """That of the date. The models are fitted to the edition of the timetable that was then in use."""
    scratch: Path
    """An empty folder, which is the only place where the refit writes."""


class Decision(NamedTuple):
    """A route's verdict and, if its model is to be replaced, the new file and the one in use."""

    verdict: Verdict
    new: Path | None = None
    old: Path | None = None


@own_defaults()
def refit(job: Job) -> tuple[Refit, list[Decision]]:
    """Fit and judge every route, in a process of its own. The server puts the models in, and adds the verdicts."""
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    warnings.simplefilter("ignore")  # What is dropped goes into the report.
    return _Night(job).run()


class _Night:
    def __init__(self, job: Job) -> None:
        self._options, self._date, noon, self._scratch = job
        self._faults = Faults()
        self._problems: list[str] = []
        self._unusable: list[str] = []
        with read_store(self._options.state) as contents:
            first = (datetime.date.fromisoformat(self._date) - datetime.timedelta(_DAYS - 1)).isoformat()
            contents.since = start_of(first, contents.settings())
            if not (editions := editions_of(contents, noon) or editions_of(contents)):
                raise InputError("The store has no copy of a timetable. Restart the server, which stores one.")
            gtfs = Gtfs(editions[-1].path)
            self._parts = math.ceil(contents.count_pings() / _ROWS_AT_ONCE)
            self._pings = (
                Feeds(self._written(Positions(contents, editions), "positions"), gtfs) if self._parts else None
            )
            sent = _sent_visits(contents, first, self._date)
            self._visits = Feeds(self._written(sent, "visits"), gtfs) if len(sent) else None
        self._faults.merge(contents.damage)
        self._schedule = schedule_of(gtfs)
        self._config = with_zone(self._options.config, Feeds(None, gtfs))

    def run(self) -> tuple[Refit, list[Decision]]:
        decisions = list(self._decisions())
        if not decisions:
            self._problems += self._unusable
        state: Literal["failed", "done"] = "failed" if self._problems else "done"
        problem = next(iter(self._problems), "")
        return Refit(date=self._date, state=state, problem=problem, faults=self._faults.lines()), decisions

    def _written(self, table: InParts, name: str) -> Path:
        """As `export` would, so that a fit by hand gives the same models."""
        path = self._scratch / f"{name}.parquet"
        write_atomically(path, encode_parts(table.parts(), "parquet"))
        return path

    def _decisions(self) -> Iterator[Decision]:
        """For a part of the routes at a time. Stop visits are surer than pings, if they have as many days."""
        share = Share(self._options.routes, self._schedule)
        routes = [route for route in self._schedule.routes if route in share]
        sent = self._read(self._visits, None)
        sent_days = _days_by_route(sent)
        by_visits = {route for route in routes if self._date in sent_days[route]}
        for number in range(min(self._parts, len(routes))):
            part = routes[number :: self._parts]
            tracked = self._read(self._pings, part if len(part) < len(self._schedule.routes) else None)
            days = _days_by_route(tracked)
            by_visits -= {
                route for route in part if self._date in days[route] and len(days[route]) > len(sent_days[route])
            }
            if tracked:
                yield from self._decide(tracked, set(part) - by_visits, self._scratch / str(number))
            del tracked  # Or its runs would stay in memory while the next part is matched.
        if sent and by_visits:
            yield from self._decide(sent, by_visits if self._pings else set(routes), self._scratch / "sent")

    def _read(self, feeds: Feeds | None, routes: list[str] | None) -> Records | None:
        config = self._config.model_copy(update={"data": self._config.data.with_our_names})
        try:
            return Records.read(feeds, config, self._date, self._faults, routes) if feeds else None
        except InputError as error:
            self._unusable.append(str(error).replace(str(feeds), "the store"))
            return None

    def _decide(self, records: Records, routes: set[str], folder: Path) -> Iterator[Decision]:
        lines = [line for line in self._schedule.lines if line[0] in routes]
        days = {
            line: past._replace(trips=past.trips[past.trips.date == self._date])
            for line, past in records.pasts(lines, self._config).items()
            if self._date in past.days
        }
        times = np.concatenate([np.empty(0), *(day.trips.trails(day.stops).time for day in days.values())])
        if not len(times):
            return
        cut = float(np.quantile(times, _TRIAL_SHARE))
        old = Models(self._options.model_path, routes, self._options, self._schedule)
        trial = self._fitted(_ended_before(records, cut), routes, folder / "trial")
        new = self._fitted(records, routes, folder / "whole")
        for line, day in days.items():
            if old.related.model_of(line):
                yield _decision(line, day, cut, old, trial, new)

    def _fitted(self, records: Records, routes: set[str], folder: Path) -> Models:
        how = Execution(0, pick_device(for_many_fits(self._options.device)))
        results = fit_network(records, self._config, folder, how, routes)
        failed = results[results["status"] == "failed"]
        self._problems += [f"Route {row[col.ROUTE]} cannot be fitted: {row['note']}" for _, row in failed.iterrows()]
        models = Models(folder, routes, self._options, self._schedule)
        self._problems += models.problems.values()
        return models


def _decision(line: LineKey, day: Past, cut: float, old: Models, trial: Models, new: Models) -> Decision:
    in_use = _contender(old, line)
    named = Signs(in_use.forecaster.line, in_use.stops, old.schedule).named
    if not (new.file_of(line) and trial.file_of(line)):
        return Decision(Verdict(**dict(named), replaced=False, reason="It could not be fitted."))
    seen = errors_on(day, [in_use, _contender(new, line)])
    if seen is None:
        return Decision(Verdict(**dict(named), replaced=False, reason="No arrival of the day could be scored."))
    # As on a new day: the runs that the trial has learnt from would only tell it that today is as usual.
    rest = day._replace(trips=day.trips[day.trips.heard >= cut])
    unseen = errors_on(rest, [in_use, _contender(trial, line)], since=cut)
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
    return Decision(verdict, new.file_of(line), old.file_of(line)) if is_no_worse else Decision(verdict)


def _contender(models: Models, line: LineKey) -> Contender:
    key = models.related.model_of(line)
    assert key is not None
    return Contender(models.routes[key].forecaster, models.related.stops[key])


def _sent_visits(contents: Contents, since: str, until: str) -> Visits:
    """Those of as many of the last days as one fit can take."""
    days = [(date, count) for date, _, _, count in reversed(contents.days("visit")) if since <= date <= until]
    fitting = (np.cumsum([count for _, count in days]) <= _ROWS_AT_ONCE).sum()
    visits = Visits(contents)
    if days:
        visits.add_sent(since=days[max(fitting, 1) - 1][0])
    return visits


def _days_by_route(records: Records | None) -> dict[str, set[str]]:
    days = defaultdict(set)
    if records and records.runs is not None:
        for run in records.runs:
            days[run.journey.pattern.route].add(run.date)
    elif records and records.visits is not None:
        for rows in split_lines(records.visits).values():
            if line := records.line_of(rows):
                days[line[0]].update(records.visits[col.DATE].iloc[rows])
    return days


def _ended_before(records: Records, time: float) -> Records:
    visits, runs, schedule = records
    if visits is not None:
        names = [name for name in (col.ROUTE, col.DIRECTION, col.DATE, col.TRIP) if name in visits]
        ends = visits.groupby(names, observed=True, dropna=False)[col.TIME].transform("max")
        visits = visits[ends < pd.Timestamp(time, unit="s", tz="UTC")]
    return Records(
        visits if visits is not None and len(visits) else None,
        None if runs is None else [run for run in runs if run.journey.heard < time],
        schedule,
    )
