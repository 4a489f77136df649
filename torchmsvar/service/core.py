"""The service without its HTTP. One thread owns the forecasts, and others read its last snapshot."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from torchmsvar.errors import InputError
from torchmsvar.route.forecast.records import Situation
from torchmsvar.service.accuracy import Accuracy
from torchmsvar.service.intake import Intake, Verdict
from torchmsvar.service.models import Models, Share
from torchmsvar.service.present import present
from torchmsvar.service.routes import LiveRoute
from torchmsvar.service.store import Entry, Row, Store, StoreError
from torchmsvar.service.tracking import Tracker
from torchmsvar.service.views import View
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.records.gtfs_realtime import FeedStamps
from torchmsvar.transit.tables.dates import DAY

log = logging.getLogger("torchmsvar")

_REFRESH_SECONDS, _NEWS_PER_OVERDUE = 20.0, 8
_ROUND_SECONDS, _RELOAD_SECONDS = 1.0, 2.0
_READ_SECONDS = 26 * 3600.0
_HEARD_ROWS = 2000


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


class Service:
    """Takes rows from any thread. `run` keeps `snapshot` up to date until `stop`.

    Attributes:
        withdrawn: why nothing should be published for now, which the poller sets.
        rows: how many rows of each kind were taken and refused.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.store, share = options, Store(options.state), Share(options.routes)
        try:
            self.models = Models(options.models, share, options.device, options.changes)
        except InputError:
            self.store.close()
            raise
        self.intake, self.accuracy = Intake(self.models, share, self.store, options.gtfs), Accuracy()
        self.rows, self.withdrawn, self.store_problem = Counter[tuple[str, str]](), "", ""
        self.newest, self._confirmed = 0.0, self.store.mark("confirmed")
        self._situation, self._stamps = Situation(options.gtfs), FeedStamps(int(self.store.mark("timestamp")))
        self._taking, self._queue_lock, self._wake, self._stopping = (
            threading.Lock(),
            threading.Lock(),
            threading.Event(),
            False,
        )
        self._unread = dict.fromkeys(self.models.routes)
        self._routes, self._views, self._made = dict[str, LiveRoute](), dict[str, View](), dict[str, float]()
        self._reloaded, self._tidied, self._track_after = time.monotonic(), 0.0, 0.0
        self._tracker = options.gtfs and Tracker(options.gtfs, self.intake, self.store, self._now())
        self.step(math.inf)

    def take(self, kind: Literal["visits", "trips", "positions"], rows: list[Row]) -> dict[int, str]:
        """Store the rows that can be used, or raise `StoreError`, and say why each of the others cannot."""
        with self._taking:
            verdicts: list[Verdict] = getattr(self.intake, kind)(rows)
            entries = [each for each in verdicts if isinstance(each, Entry)]
            try:
                self.store.add(entries)
            except StoreError as error:
                self.store_problem = str(error)
                raise
            refused = {row: each for row, each in enumerate(verdicts) if isinstance(each, str)}
            self.rows.update({(kind, "taken"): len(rows) - len(refused), (kind, "refused"): len(refused)})
            self.store_problem = "" if entries else self.store_problem
            if kind == "positions" and self._tracker:
                self._tracker.add([entry.rows[0] for entry in entries])
        self._mark_unread({entry.route for entry in entries})
        self._wake.set()
        return refused

    def run(self) -> None:
        """The writer's loop."""
        while not self._stopping:
            began, busy = time.monotonic(), False
            self._wake.clear()
            try:
                busy = self.step(_ROUND_SECONDS)
            except Exception as error:  # The service outlives anything that one round meets.
                log.error("A round of forecasts failed: %r", error)
            if not busy:
                self._wake.wait(_ROUND_SECONDS)
                # Each new version of the feed takes a second of its header's clock.
                time.sleep(max(0.0, began + _ROUND_SECONDS - time.monotonic()) * (self.options.clock == "wall"))

    def stop(self) -> None:
        """End `run` after the round in hand."""
        self._stopping = True
        self._wake.set()

    def step(self, seconds: float) -> bool:
        """Update routes for about this long, and publish. Those with news take turns with those that are overdue.

        Returns whether work is left.
        """
        if time.monotonic() > self._reloaded + _RELOAD_SECONDS:
            self._mark_unread(self.models.reload())
            self._reloaded = time.monotonic()
        now = self._now()
        if self._tracker and self._tracker.has_news and time.monotonic() >= self._track_after:
            began = time.monotonic()
            self._mark_unread(self._tracker.update(now))
            self._track_after = 2 * time.monotonic() - began  # Matching may take half of the time.
        with self._queue_lock:
            news = list(self._unread)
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

    def _now(self) -> float:
        self.newest, self._confirmed = present(self.store.last_heard(_HEARD_ROWS), self._confirmed)
        return float(int(time.time())) if self.options.clock == "wall" else self.newest

    def _mark_unread(self, keys: set[str]) -> None:
        with self._queue_lock:
            self._unread |= dict.fromkeys(keys)

    def _update(self, key: str, now: float) -> None:
        with self._queue_lock:
            unread = self._unread.pop(key, False) is None
        if (route := self.models.routes.get(key)) is None:
            for table in (self._routes, self._views, self._made):
                table.pop(key, None)
            return
        if key not in self._routes or self._routes[key].route is not route:
            self._routes[key], unread = LiveRoute(key, route, self.options.gtfs, self.options.capacity), True
        live, old, self._made[key] = self._routes[key], self._views.get(key), now
        try:
            if unread or (old and old.problem):
                live.read(*self.store.of_route(key, now - _READ_SECONDS))
            self._views[key] = (
                live.view(self._situation, now, self.options.samples, self.accuracy) if now else View(route.line)
            )
        except Exception as error:  # One route must not hold up the others.
            self._views[key] = View(
                route.line, problem=f"No forecast: {error if isinstance(error, InputError) else repr(error)}"
            )
            if not old or old.problem != self._views[key].problem:
                log.warning("Route %r. %r", route.line.name, self._views[key].problem)

    def _publish(self, now: float) -> None:
        views = {
            key: View(view.line, problem=self.withdrawn) if self.withdrawn else view
            for key, view in sorted(self._views.items())
        }
        before = self._stamps.timestamp
        feed = self._stamps.serialise(b"".join(view.entities for view in views.values()), now)
        with suppress(StoreError):  # With a full disk, what is known is still published.
            if self._stamps.timestamp != before:
                self.store.set_marks(timestamp=self._stamps.timestamp, confirmed=self._confirmed)
            if abs(now - self._tidied) > 3600:
                self._tidied = now
                self._situation.forget(now - 3 * 3600)
                self.store.forget(
                    min(now, self._confirmed) - self.options.keep_days * DAY, min(now, self._confirmed) - DAY
                )
        self.snapshot = Snapshot(now, views, feed, self._stamps.timestamp)
