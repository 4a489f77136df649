"""The service without its HTTP layer. One thread owns the forecasts, and the others read its last snapshot.

rows -> `Intake` -> `Store` -> acknowledged
                 -> a queue -> `ServedNetwork` -> `Snapshot`
"""

import logging
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from datetime import date
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchmsvar.core.errors import InputError
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io.dates import DAY
from torchmsvar.service.accuracy import Accuracy
from torchmsvar.service.coverage import NamedTrips, RowTimes, named_trips
from torchmsvar.service.feed import FeedVersions, Version
from torchmsvar.service.freshness import Freshness
from torchmsvar.service.intake import Intake, Judged, Sent, Taken
from torchmsvar.service.live import ServedNetwork
from torchmsvar.service.options import Options
from torchmsvar.service.positions_feed import newest_positions
from torchmsvar.service.schemas import Refit, Summary
from torchmsvar.service.store.database import StoreError
from torchmsvar.service.store.editions import editions_of, pings_under
from torchmsvar.service.store.reading import EntryKind, Row
from torchmsvar.service.store.writing import Store
from torchmsvar.service.threads import Threads
from torchmsvar.service.timetables import Timetables
from torchmsvar.service.views import RouteView
from torchmsvar.state.present import LONGEST_BREAK_SECONDS
from torchmsvar.state.state import RECENT_SECONDS
from torchmsvar.trips.reader import Records
from torchmsvar.trips.route_index import loose_key
from torchmsvar.visits.loads import has_counts

log = logging.getLogger("torchmsvar")

_REFRESH_SECONDS = 20.0  # The best practices of GTFS-realtime ask for a new forecast every 30 s.
_ROUND_SECONDS = 1.0  # Each version of the feed takes a second of its header's clock.
_STANDING_SECONDS = 10.0  # How long an unchanged feed keeps its version.
_RELOAD_SECONDS = 2.0
_SAVING_SECONDS = 60.0
_HOUR = 3600.0
_KEPT_SECONDS = RECENT_SECONDS + _HOUR  # The state's window moves by whole hours.
_STOPPING_SECONDS = 20.0
_REPLAYED_AT_ONCE = 50_000
_SENT_AS: dict[EntryKind, Sent] = {"trip": "trips", "visit": "visits"}


class Snapshot(NamedTuple):
    """Everything that the service publishes at one moment."""

    now: float
    views: Mapping[RouteKey, RouteView]
    feed: Version
    positions: Version
    unmodelled: list[Summary]
    """The routes that have buses and no model."""
    named_trips: NamedTrips
    made: float
    """When the snapshot was made, by the monotonic clock."""

    @property
    def buses(self) -> int:
        """The number of buses that are on a trip."""
        return sum(view.buses for view in self.views.values())

    @property
    def due(self) -> int:
        """The number of trips that should be under way, by the timetable."""
        return sum(view.due for view in self.views.values())


class Service:
    """The live forecaster. Any thread may give it rows, and one calls `round` repeatedly to renew `snapshot`.

    Attributes:
        feed_problem: why the last poll failed, if it did.
        rows: how many rows of each kind were taken and refused.
        counts_came, counts_gap: when counts last came, or zero, and how long after those before.
        count_problems: why each file in the folder of counts that was refused was.
        refit: the report of the last nightly refit.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self.threads = Threads()
        self.feed_problem = ""
        self.freshness = Freshness(None)
        self.rows: Counter[tuple[str, str]] = Counter()
        self.row_times = RowTimes()
        self.snapshot: Snapshot
        self.counts_came = self.counts_gap = 0.0
        self.count_problems: dict[Path, str] = {}
        self._taking = threading.Lock()
        self._taken: deque[Taken] = deque()
        self._wake = threading.Event()
        self._reloaded = self._saved = time.monotonic()
        self._tidied = 0.0
        with ExitStack() as opened:
            self.store = opened.enter_context(closing(Store(options.state)))
            self.timetables = Timetables(options, self.store) if options.gtfs else None
            self._resume()
            self.step()
            self.freshness = Freshness(options.poll_seconds if options.positions else None)  # A start may take long.
            self._opened = opened.pop_all()

    @property
    def gtfs(self) -> Timetable | None:
        """The timetable in use."""
        return self.timetables.in_use.gtfs if self.timetables and self.timetables.in_use else None

    @property
    def newest_record(self) -> float:
        """The POSIX time of the newest row that is not in the future, or zero. In a replay, the present."""
        return self.row_times.heard if self.options.clock == "wall" else self.snapshot.now

    @property
    def withdrawn(self) -> str:
        """The reason why no forecasts are published for now, or an empty string."""
        return "Withdrawn: the positions are stale." if self.freshness.is_stale else ""

    def take(self, kind: Sent, rows: list[Row]) -> dict[int, str]:
        """Store the usable rows, and return why each other row is refused, by index. May raise `StoreError`."""
        with self._taking:
            judged = self._intake.judge(kind, rows)
            if judged.taken and kind == "positions":
                self.store.add_pings(judged.taken)
            elif judged.taken:
                self.store.add(list(judged.entries.values()))
            self._enqueue(kind, len(rows), judged)
            if judged.taken and kind == "visits":
                self.freshness.hear([], should_move=False)
                if any(isinstance(each, Records) and has_counts(each.visits) for each in judged.taken):
                    self.hear_counts()
            elif judged.taken and kind == "positions":
                self.freshness.hear(judged.taken, bool(self.snapshot.due) and self.options.clock == "wall")
        return judged.refused

    def hear_counts(self) -> None:
        """Note that counts have come. Those that come within an hour of others are of the same delivery."""
        now = max(self.snapshot.now, self.counts_came)
        if self.counts_came and now - self.counts_came > _HOUR:
            self.counts_gap = now - self.counts_came
        self.counts_came = now

    def take_poll(self, rows: list[Row], has_vehicles: bool) -> dict[int, str]:
        """Take a poll's new rows, and return why any is refused, by index.

        A frozen feed's rows are dropped, or a refit would learn that its buses stood still. Rows that cannot be stored
        are still forecast from, since nobody would send them again.
        """
        with self._taking:
            judged = self._intake.judge("positions", rows)
            # At night a sound feed is empty, or keeps its last buses.
            self.freshness.hear(judged.taken, should_move=has_vehicles and bool(self.snapshot.due))
            if not self.freshness.is_frozen:
                with suppress(StoreError):  # /healthz reports the failure.
                    self.store.add_pings(judged.taken)
                self._enqueue("positions", len(rows), judged)
        return judged.refused

    def round(self) -> float:
        """Take a `step`, and wait until there is reason for another. Return the further seconds to wait."""
        began = time.monotonic()
        self._wake.clear()
        if not self.step():
            self._wake.wait(_ROUND_SECONDS)
        return max(0.0, began + _ROUND_SECONDS - time.monotonic()) if self.options.clock == "wall" else 0.0

    def step(self) -> bool:
        """Add the queued rows, forecast the routes whose turn it is, and publish. Return whether work is left."""
        if time.monotonic() > self._reloaded + _RELOAD_SECONDS:
            self._reloaded = time.monotonic()
            self._follow_files()
        has_news = bool(self._taken)
        for _ in range(len(self._taken)):
            self.network.add(self._taken.popleft())
        now = self._now()
        # In a replay nothing else moves the clock, so with time to spare every route is brought up to it.
        idle_refresh = 0.0 if self.options.clock == "records" else _REFRESH_SECONDS
        self.network.update(now, _REFRESH_SECONDS if has_news else idle_refresh)
        self._publish(now)
        with suppress(StoreError):  # With a full disk, what is known is still published.
            self._save(now)
        return bool(self.network.next_routes(now, idle_refresh))

    def close(self) -> None:
        """Let the threads finish what they have in hand, and leave the store to another server."""
        self.threads.stopping.set()
        self._wake.set()
        self.threads.stop(_STOPPING_SECONDS)
        with suppress(StoreError):
            self._save_notes()
        self._opened.close()

    def _enqueue(self, kind: Sent, count: int, judged: Judged) -> None:
        self._taken.extend(judged.taken)
        self.row_times.hear(judged.times, time.time())
        self.rows.update({(kind, "taken"): count - len(judged.refused), (kind, "refused"): len(judged.refused)})
        self._wake.set()

    def _now(self) -> float:
        return float(int(time.time())) if self.options.clock == "wall" else self.network.state.clock.present or 0.0

    def _resume(self) -> None:
        """Restore the service's state from the store."""
        is_wall = self.options.clock == "wall"
        with self.store.reading() as contents:
            self._stamped = int(contents.mark("timestamp"))
            confirmed = contents.mark("confirmed")
            self._keep_days = _days_to_keep(self.options, contents.mark("keep_days") or math.inf)
            self.accuracy = Accuracy(contents.note("accuracy"), contents.note("load_accuracy"))
            self.counts_came, self.counts_gap = contents.mark("counts_came"), contents.mark("counts_gap")
            self.refit = Refit.model_validate_json(text) if (text := contents.note("refit")) else None
        self._feed, self._positions = (FeedVersions(self._stamped, _STANDING_SECONDS * is_wall) for _ in range(2))
        if self.timetables:
            self.timetables.adopt(time.time() if is_wall else confirmed)
        self.network = ServedNetwork(self.options, self.gtfs, self.accuracy)
        if not self.network.views:
            source = self.options.models or (self.timetables and self.timetables.name)
            no_routes = f"{source} holds no route to serve. Check the path, and --routes."
            raise InputError(next(iter(self.network.files.problems.values()), no_routes))
        self._intake = Intake(self.network.state, self.network.share, self.store)
        with suppress(StoreError):  # /healthz reports the failure.
            self._save_notes()
            if self.gtfs and any(counts := self.store.migrate_pings(self._intake.stored_pings)):
                log.info("The store's pings have been packed: %d are moved, and %d stay as they were.", *counts)
        self._replay(confirmed)

    def _follow_files(self) -> None:
        self.network.reload()
        if self.timetables and self.timetables.adopt(self._now()):
            confirmed = self.network.state.clock.confirmed
            self.network = ServedNetwork(self.options, self.gtfs, self.accuracy)
            with self._taking:
                self._intake.read_for(self.network.state, self.network.share)
                self._taken.clear()
            self._replay(confirmed)

    def _replay(self, confirmed: float) -> None:
        """Rebuild the network's state from the store's recent rows. The store is the source of truth."""
        self.network.state.clock.confirmed = confirmed
        present = time.time() if self.options.clock == "wall" else confirmed
        # Taken all at once, the rows of a wrong date would pass for the latest.
        until = max(present, self._stamped) + LONGEST_BREAK_SECONDS if present else math.inf
        for taken in self._stored(present - _KEPT_SECONDS, until):
            self.network.add(taken)

    def _stored(self, since: float, until: float) -> Iterator[Taken]:
        with self.store.reading() as contents:
            contents.since, contents.until = since, until
            for kind, sent in _SENT_AS.items():
                entries = contents.entries(kind)
                while rows := [entry.rows[0] for entry in islice(entries, _REPLAYED_AT_ONCE)]:
                    judged = self._intake.judge(sent, rows)
                    self.row_times.recall(judged.times, time.time())
                    yield from judged.taken
            for pings in pings_under(contents, editions_of(contents), self.gtfs) if self.gtfs else ():
                self.row_times.recall(pings["time"].to_numpy(), time.time())
                yield pings

    def _publish(self, now: float) -> None:
        network, withdrawn = self.network, self.withdrawn
        views = {
            key: RouteView(view.route_labels, problem=withdrawn, due=view.due) if withdrawn else view
            for key, view in sorted(network.views.items(), key=lambda each: loose_key(each[0]))
        }
        feed = self._feed.version(b"".join(view.entities for view in views.values()), now)
        buses = newest_positions(each for view in views.values() for each in view.positions)
        positions = self._positions.version(buses, now)
        if (stamped := max(feed.timestamp, positions.timestamp)) != self._stamped:
            with suppress(StoreError):
                self.store.set_marks(timestamp=stamped, confirmed=network.state.clock.confirmed)
                self._stamped = stamped
        named = named_trips(network.state.tracker, now) if network.state.tracker else NamedTrips()
        self.snapshot = Snapshot(now, views, feed, positions, network.unmodelled(now), named, time.monotonic())

    def _save(self, now: float) -> None:
        is_new_hour = abs(now - self._tidied) > _HOUR
        is_due = is_new_hour or time.monotonic() > self._saved + _SAVING_SECONDS
        if is_due:
            self._saved = time.monotonic()
        if is_new_hour:
            self._tidied = now
            self._tidy(min(now, self.network.state.clock.confirmed))
        if is_due:
            self._save_notes()
        if is_due or not self.store.problems.get("packing"):
            self.store.pack_pings()

    def _save_notes(self) -> None:
        self.store.set_marks(keep_days=self._keep_days, counts_came=self.counts_came, counts_gap=self.counts_gap)
        self.store.set_notes(**self.accuracy.notes, settings=self.network.state.reader.settings.model_dump_json())

    def _tidy(self, surely_past: float) -> None:
        """Forget old state, and delete the records that are older than --keep-days.

        Only the machine's clock causes a deletion. The rows' times can hold one back, should that clock be wrong.
        """
        self.network.forget(surely_past - _KEPT_SECONDS)
        self._intake.forget(surely_past - 2 * _KEPT_SECONDS)
        if self.options.clock == "wall" and surely_past and self._keep_days < math.inf:
            self._intake.oldest = surely_past - self._keep_days * DAY
            self.store.delete_before(self._intake.oldest)
            self.store.files.delete_counts(before=str(date.fromtimestamp(self._intake.oldest - DAY)))
            with self.store.reading() as contents:
                self.store.files.delete_timetables(but={file for _, file in contents.editions()})


def _days_to_keep(options: Options, remembered: float) -> float:
    """Return the days for which to keep records: --keep-days, or else the value that the store remembers."""
    if options.clock == "records":
        if options.keep_days is not None:
            log.warning("--keep-days is not used under --clock records, where a row's wrong date could delete others.")
        return remembered
    days = options.keep_days or remembered
    if days < math.inf:
        log.info("Records are deleted after %g days. To keep them all, give --keep-days inf.", days)
    return days
