"""The service without its HTTP. One thread owns the forecasts, and others read its last snapshot."""

import logging
import math
import statistics
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

from torchmsvar.errors import InputError
from torchmsvar.service.accuracy import Accuracy
from torchmsvar.service.found_runs import FoundRuns
from torchmsvar.service.intake import Intake, Sent
from torchmsvar.service.models import Models, Share, route_key
from torchmsvar.service.routes import LiveRoute
from torchmsvar.service.store import Entry, Kind, Row, Store, StoreError
from torchmsvar.service.views import Summary, View, without_model
from torchmsvar.state.rows import Reader, Rows
from torchmsvar.state.state import RECENT_SECONDS, State
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.gtfs_realtime import FeedStamps
from torchmsvar.transit.records.lines import line_name
from torchmsvar.transit.tables.dates import DAY
from torchmsvar.transit.timetable.gtfs import Gtfs
from torchmsvar.transit.timetable.schedule import schedule_of

log = logging.getLogger("torchmsvar")

_REFRESH_SECONDS, _NEWS_PER_OVERDUE = 20.0, 8
_ROUND_SECONDS, _RELOAD_SECONDS = 1.0, 2.0
_SAVING_SHARE = 0.05  # Of the writer's time, for storing the runs that are found in positions.
_AHEAD_SECONDS = 600.0
_REPLAYED_AT_ONCE = 50_000
_SENT_AS: dict[Kind, Sent] = {"trip": "trips", "visit": "visits", "ping": "positions"}


@dataclass(frozen=True)
class Options:
    """How to serve."""

    models: Path
    state: Path
    clock: Literal["wall", "records"] = "wall"
    gtfs: Gtfs | None = None
    routes: str | None = None
    capacity: float | None = None
    samples: int = 500
    keep_days: float = 35.0
    device: str = "cpu"
    changes: dict[str, dict[str, Any]] = field(default_factory=dict)


class Snapshot(NamedTuple):
    """All that is published at one time."""

    now: float
    views: Mapping[str, View]
    feed: bytes
    timestamp: int
    unmodelled: list[Summary]
    """The routes that have buses and no model."""


class Service:
    """Takes rows from any thread. `run` keeps `snapshot` up to date until `stop`.

    Attributes:
        withdrawn: why nothing should be published for now, which the poller sets.
        rows: how many rows of each kind were taken and refused.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self._share = Share(options.routes)
        self.store = Store(options.state)
        try:
            schedule = schedule_of(options.gtfs) if options.gtfs else None
            self.models = Models(options.models, self._share, options.device, options.changes, schedule)
        except InputError:
            self.store.close()
            raise
        config = next(iter(self.models.routes.values())).forecaster.config
        own = dict.fromkeys(name for line in self.models.lines.values() for name in line.own_columns)
        reader = Reader(config.data.model_copy(update={"stops": None}), list(own), options.gtfs)
        self.state = State(reader, self.models.lines)
        self.intake = Intake(self.state, self._share, self.store)
        self.accuracy = Accuracy()
        self.rows: Counter[tuple[str, str]] = Counter()
        self.withdrawn = ""
        self.store_problem = ""

        self._stale_seconds = 60 * config.forecast.stale_minutes
        self._found_runs = self.state.tracker and FoundRuns(self.state.tracker, self.store)
        self._stamps = FeedStamps(int(self.store.mark("timestamp")))
        self._taking = threading.Lock()
        self._taken: deque[Rows] = deque()
        self._wake = threading.Event()
        self._stopping = False
        self._ahead = 0.0
        self._with_news = dict.fromkeys(self.models.routes)
        self._routes: dict[str, LiveRoute] = {}
        self._views: dict[str, View] = {}
        self._made: dict[str, float] = {}
        self._reloaded = time.monotonic()
        self._save_after = 0.0
        self._tidied = 0.0
        self._report_changes(self.models.routes)
        self._replay()
        self.step(math.inf)

    @property
    def newest(self) -> float:
        """The time of the newest row that is believed, or zero."""
        return self.state.clock.present or 0.0

    def problems(self) -> list[str]:
        """What is wrong with the store, the models, the timetable, the rows' clock or any route."""
        snapshot = self.snapshot
        gtfs = self.options.gtfs
        found = [self.store_problem, self.withdrawn, *self.models.problems.values()]
        if gtfs and snapshot.now and not gtfs.covers(snapshot.now):
            found.append("The timetable has no service on this date. Start the server again with the one in force.")
        if self._ahead > _AHEAD_SECONDS:
            found.append(
                f"The last rows were stamped {self._ahead / 60:,.0f} minutes in the future. Check their clock."
            )
        found += [f"Route {line_name(*key)}. {why}" for key, why in self.state.lines.unplaced().items()]
        if not self.withdrawn:
            found += [f"Route {view.line.name}. {view.problem}" for view in snapshot.views.values() if view.problem]
        return [text for text in found if text]

    def take(self, kind: Sent, rows: list[Row]) -> dict[int, str]:
        """Store the rows that can be used, or raise `StoreError`, and say why each of the others cannot."""
        with self._taking:
            verdicts, taken = self.intake.judge(kind, rows)
            entries = [each for each in verdicts if isinstance(each, Entry)]
            try:
                self.store.add(entries)
            except StoreError as error:
                self.store_problem = str(error)
                raise
            self._taken.extend(taken)
            refused = {row: each for row, each in enumerate(verdicts) if isinstance(each, str)}
            self.rows.update({(kind, "taken"): len(rows) - len(refused), (kind, "refused"): len(refused)})
            if entries:
                self.store_problem = ""
            if entries and kind == "positions" and self.options.clock == "wall":
                self._ahead = statistics.median(entry.time for entry in entries) - time.time()
        self._wake.set()
        return refused

    def run(self) -> None:
        """The writer's loop."""
        while not self._stopping:
            began = time.monotonic()
            busy = False
            self._wake.clear()
            try:
                busy = self.step(_ROUND_SECONDS)
            except Exception as error:  # The service outlives anything that one round meets.
                log.error("A round of forecasts failed: %r", error)
            if not busy:
                self._wake.wait(_ROUND_SECONDS)
                # Each new version of the feed takes a second of its header's clock.
                time.sleep(max(0.0, began + _ROUND_SECONDS - time.monotonic()) * (self.options.clock == "wall"))
        self._save_runs(self.snapshot.now)

    def stop(self) -> None:
        """End `run` after the round in hand."""
        self._stopping = True
        self._wake.set()

    def step(self, seconds: float) -> bool:
        """Update routes for about this long, and publish. Those with news take turns with those that are overdue.

        Returns whether work is left.
        """
        if time.monotonic() > self._reloaded + _RELOAD_SECONDS:
            self._reload()
        for _ in range(len(self._taken)):
            self._add(self._taken.popleft())
        now = float(int(time.time())) if self.options.clock == "wall" else self.newest
        self._match(now)
        news = list(self._with_news)
        # In a replay nothing else moves the clock, so with time to spare every route is brought up to it.
        least = 0 if self.options.clock == "records" and not news else _REFRESH_SECONDS
        overdue = sorted(
            (key for key, made in self._made.items() if abs(now - made) > least and key not in news),
            key=self._made.__getitem__,
        )
        turns = [*((n / _NEWS_PER_OVERDUE, key) for n, key in enumerate(news)), *enumerate(overdue, 1)]
        turns.sort(reverse=True)
        deadline = time.monotonic() + seconds
        while turns and time.monotonic() < deadline:
            self._update(turns.pop()[1], now)
        self._publish(now)
        return bool(turns)

    def _replay(self) -> None:
        """The store is the truth, and the state is what its recent rows make."""
        self.state.clock.confirmed = self.store.mark("confirmed")
        present = time.time() if self.options.clock == "wall" else self.state.clock.confirmed
        for kind, sent in _SENT_AS.items():
            entries = self.store.entries(kind, present - RECENT_SECONDS - 3600)
            while rows := [entry.rows[0] for entry in islice(entries, _REPLAYED_AT_ONCE)]:
                for taken in self.intake.judge(sent, rows).taken:
                    self._add(taken)

    def _reload(self) -> None:
        if changed := self.models.reload():
            self.state.set_lines(self.models.lines)
            self._with_news |= dict.fromkeys([*changed, *self.models.routes])
            self._report_changes(changed & self.models.routes.keys())
        self._reloaded = time.monotonic()

    def _report_changes(self, keys: Iterable[str]) -> None:
        for key in keys:
            line = self.models.routes[key].line
            changes = Faults()
            self.state.lines.stops[line.route, line.direction].report(changes)
            for change in changes:
                log.warning("Route %r differs from its timetable. %r", line.name, str(change))

    def _add(self, rows: Rows) -> None:
        try:
            lines = self.state.add(rows, Faults()).lines
        except Exception as error:  # They are in the store, and the rows after them must still be used.
            log.error("Some rows that were stored cannot be used: %r", error)
            return
        keys = (self.state.lines.model_of(line) for line in sorted(lines))
        self._with_news |= dict.fromkeys(route_key(key) for key in keys if key)

    def _match(self, now: float) -> None:
        routes = self.state.advance(now)
        keys = (key for key, stops in self.state.lines.stops.items() if stops.route in routes)
        self._with_news |= dict.fromkeys(map(route_key, keys))
        if self._found_runs:
            self._found_runs.note(routes)

    def _update(self, key: str, now: float) -> None:
        self._with_news.pop(key, None)
        if (route := self.models.routes.get(key)) is None:
            for table in (self._routes, self._views, self._made):
                table.pop(key, None)
            return
        if key not in self._routes or self._routes[key].route is not route:
            self._routes[key] = LiveRoute(key, route, self.options.capacity)
        old = self._views.get(key)
        view = View(route.line, self.state.lines.stops[route.line.route, route.line.direction])
        try:
            view = self._routes[key].view(self.state, now, self.options.samples, self.accuracy) if now else view
        except Exception as error:  # One route must not hold up the others.
            view = replace(view, problem=f"No forecast: {error if isinstance(error, InputError) else repr(error)}")
            if not old or old.problem != view.problem:
                log.warning("Route %r. %r", route.line.name, view.problem)
        self._views[key] = view
        self._made[key] = now

    def _publish(self, now: float) -> None:
        views = {
            key: View(view.line, view.stops, problem=self.withdrawn) if self.withdrawn else view
            for key, view in sorted(self._views.items())
        }
        heard = self.state.active_lines(now, self._stale_seconds)
        unmodelled = [line for line in heard if line[0] in self._share and self.state.lines.model_of(line) is None]
        before = self._stamps.timestamp
        confirmed = self.state.clock.confirmed
        feed = self._stamps.serialise(b"".join(view.entities for view in views.values()), now)
        with suppress(StoreError):  # With a full disk, what is known is still published.
            if self._stamps.timestamp != before:
                self.store.set_marks(timestamp=self._stamps.timestamp, confirmed=confirmed)
            if abs(now - self._tidied) > 3600:
                self._tidied = now
                self.state.forget()
                sure = min(now, confirmed)
                self.store.forget(sure - self.options.keep_days * DAY, sure - RECENT_SECONDS - 3600)
        self.snapshot = Snapshot(
            now, views, feed, self._stamps.timestamp, [without_model(*line) for line in unmodelled]
        )
        if time.monotonic() >= self._save_after:
            self._save_runs(now)

    def _save_runs(self, now: float) -> None:
        began = time.monotonic()
        with suppress(StoreError):
            if self._found_runs:
                self._found_runs.save(now)
        self._save_after = began + (time.monotonic() - began) / _SAVING_SHARE
