"""The network under one edition of the timetable: its models, its state, and the last forecast of each route."""

import logging
import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import islice

import pandas as pd

from torchmsvar.devices import wait_for
from torchmsvar.errors import InputError
from torchmsvar.route.forecast.batch import check_request
from torchmsvar.route.forecast.forecast import Forecast
from torchmsvar.route.forecast.outlook import Outlook, look_ahead
from torchmsvar.route.forecast.routes import Request
from torchmsvar.service.accuracy import Accuracy
from torchmsvar.service.census import Expected
from torchmsvar.service.intake import Taken
from torchmsvar.service.models import Models, Share
from torchmsvar.service.options import Options
from torchmsvar.service.running import Running
from torchmsvar.service.schemas import Summary
from torchmsvar.service.signs import Signs
from torchmsvar.service.views import View, without_model
from torchmsvar.state.lines import Key
from torchmsvar.state.rows import Reader, Rows
from torchmsvar.state.state import Asked, State
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.pings import on_map
from torchmsvar.transit.records.gtfs_realtime import entity_bytes
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.timetable.gtfs import Gtfs
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.schedule import schedule_of

log = logging.getLogger("torchmsvar")

_ROUTES_AT_ONCE = 32  # More are no faster, and their samples take more memory.
_TURN_SECONDS = 2.0  # So much work makes the cost of publishing small.
_FULL = {col.PERCENT: 100.0, col.LEVELS: 3.0}  # The level is STANDING_ROOM_ONLY.


class LiveNetwork:
    """Use it from one thread.

    Attributes:
        views: each served route's, once it has been forecast.
        due: how many trips of each line of the timetable should be under way.
    """

    def __init__(self, options: Options, gtfs: Gtfs | None, accuracy: Accuracy) -> None:
        schedule = schedule_of(gtfs) if gtfs else None
        self.share = Share(options.routes, schedule)
        self.models = Models(options.model_path, self.share, options, schedule)
        own = dict.fromkeys(name for line in self.models.lines.values() for name in line.own_columns)
        reader = Reader(self.models.config.data.model_copy(update={"stops": None}), list(own), gtfs)
        self.state = State(reader, self.models.lines, every_route=not options.routes, earlier=self.models.related)
        self.views: dict[Key, View] = {}
        self.due: Counter[LineKey] = Counter()
        self._options = options
        self._accuracy = accuracy
        self._expected = Expected(schedule) if schedule else None
        self._labels: dict[str, str] = {}
        self._waiting: dict[Key, None] = {}
        self._made: dict[Key, float] = {}
        self._begin_with(self.models.routes)

    def add(self, taken: Taken) -> None:
        """Take rows that are in the store."""
        try:
            lines = self.state.add(taken if isinstance(taken, Rows) else self._placed(taken), Faults()).lines
        except Exception as error:  # The rows after them must still be used.
            log.error("Some rows that were stored cannot be used: %r", error)
            return
        self._enqueue(filter(None, map(self.state.lines.model_of, lines)))

    def reload(self) -> None:
        """Follow the models' files."""
        if changed := self.models.reload():
            self.state.set_lines(self.models.lines, self.models.related)
            for key in changed:
                for table in (self.views, self._made, self._waiting):
                    table.pop(key, None)
                self._accuracy.drop(key)
            self._begin_with(changed & self.models.routes.keys())

    def update(self, now: float, refresh_seconds: float) -> None:
        """Forecast, for a few seconds, the routes that have news or are older than so long, each in turn."""
        matched = self.state.advance(now)
        self._enqueue(key for key, stops in self.state.lines.stops.items() if stops.route in matched)
        if not now:
            return
        self.due = self._expected.at(now) if self._expected else Counter()
        began = time.monotonic()
        while keys := self.next_routes(now, refresh_seconds):
            for key in keys:
                self._waiting.pop(key, None)
            self._forecast(keys, now)
            # After a start, a new timetable or new models, to publish too soon would leave buses out.
            if time.monotonic() > began + _TURN_SECONDS and len(self._made) == len(self.views):
                return

    def next_routes(self, now: float, refresh_seconds: float) -> list[Key]:
        """Those whose news has waited longest or, if there are none, those that are older than so long."""
        overdue = (key for key, made in self._made.items() if abs(now - made) > refresh_seconds)
        in_turn = self._waiting or sorted(overdue, key=self._made.__getitem__)
        return list(islice(in_turn, _ROUTES_AT_ONCE)) if now else []

    def unmodelled(self, now: float) -> list[Summary]:
        """The routes that have buses and no model."""
        heard = self.state.active_lines(now, 60 * self.models.config.forecast.stale_minutes)
        model_of = self.state.lines.model_of
        return [without_model(*line) for line in heard if line[0] in self.share and model_of(line) is None]

    def forget(self, before: float) -> None:
        """Drop the days that are over, and the pings before a time."""
        self.state.forget()
        if tracker := self.state.tracker:
            tracker.forget_before(before)
            for vehicle in self._labels.keys() - tracker.vehicles.keys():
                del self._labels[vehicle]

    def _placed(self, pings: pd.DataFrame) -> Rows:
        assert self.state.reader.gtfs is not None
        labelled = pings[[col.VEHICLE, col.VEHICLE_LABEL]].dropna().drop_duplicates(col.VEHICLE, keep="last")
        self._labels.update(labelled.itertuples(index=False))
        return Rows("The positions", pings=on_map(pings, self.state.reader.gtfs))

    def _enqueue(self, keys: Iterable[Key]) -> None:
        """One that is waiting keeps its place."""
        self._waiting |= dict.fromkeys(sorted(set(keys).difference(self._waiting), key=self._kind))

    def _begin_with(self, keys: Collection[Key]) -> None:
        self._enqueue(keys)
        for key in keys:
            line, stops = self.models.routes[key].line, self.state.lines.stops[key]
            self.views[key] = View(Signs(line, stops, self.state.schedule))
            changes = Faults()
            if self._options.models:  # The server's own follow the timetable by themselves, from night to night.
                stops.report(changes)
            for change in changes:
                log.warning("Route %r differs from its timetable. %r", line.name, str(change))

    def _kind(self, key: Key) -> tuple[str, str]:
        """Routes of one kind go through a forecast together."""
        return repr(self.models.routes[key].forecaster.kind(self.state.lines.stops[key])), repr(key)

    def _forecast(self, keys: Sequence[Key], now: float) -> None:
        """Routes that fail together are tried in halves, so that one does not hold up the others."""
        try:
            self.views |= {
                key: self._view(key, each) for key, each in zip(keys, self._outlooks(keys, now), strict=True)
            }
        except Exception as error:
            wait_for(self.models.routes[keys[0]].forecaster.device)  # If that has failed, no route can be forecast.
            if len(keys) > 1:
                self._forecast(keys[: len(keys) // 2], now)
                self._forecast(keys[len(keys) // 2 :], now)
            else:
                problem = f"No forecast: {error if isinstance(error, InputError) else repr(error)}"
                self.views[keys[0]] = replace(self.views[keys[0]], running=None, entities=b"", problem=problem)
        self._made |= dict.fromkeys(keys, now)

    def _outlooks(self, keys: Sequence[Key], now: float) -> list[Outlook]:
        forecasters = [self.models.routes[key].forecaster for key in keys]
        asked = [
            Asked(key, Faults(), each.config.forecast.plan_minutes) for key, each in zip(keys, forecasters, strict=True)
        ]
        days = self.state.days(asked, pd.Timestamp(now, unit="s", tz="UTC"))
        requests = [Request(forecaster, day, Faults()) for forecaster, day in zip(forecasters, days, strict=True)]
        samples = self._options.samples_for(len(self.models.routes))
        for request in requests:
            check_request(request, samples)
        return look_ahead(requests, samples, seed=0)

    def _view(self, key: Key, outlook: Outlook) -> View:
        capacity = _FULL.get(outlook.line.load_unit, self._options.capacity)
        running = Running.of(outlook, capacity)
        entities = entity_bytes(Forecast(outlook).to_gtfs_realtime(capacity, shown=True))
        self._accuracy.follow(key, outlook)
        line = outlook.stops.timetable_line
        due = max(0, self.due[line] - running.cancelled) if line else 0
        return View(self.views[key].signs, running, entities, due=due, labels=self._labels)
