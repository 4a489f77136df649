"""Polling an agency's feed of vehicle positions."""

import statistics
import time
from collections import deque

from torchmsvar.errors import InputError, TorchmsvarError
from torchmsvar.service.core import Service
from torchmsvar.service.fetching import Fetcher
from torchmsvar.service.options import Options
from torchmsvar.transit.positions.pings import MESSAGE_COLUMNS, message_rows

_NAME = "The feed"
_ANSWER_SECONDS = 10.0
_LONGEST_WAIT = 120.0
_STALE_SECONDS = 120.0  # GTFS-realtime asks for data under 90 s old, and a poll may come 30 s later.
_STALE_GAPS = 3  # For a feed that changes more seldom.
_GAPS_KEPT = 15


class Poller:
    """Gives a service the rows that are new in each message, and has it withdraw its forecasts while there are none."""

    def __init__(self, options: Options) -> None:
        self._fetcher = Fetcher(
            str(options.positions),
            options.positions_header,
            name=_NAME,
            flag="--positions",
            variable="TORCHMSVAR_POSITIONS_HEADER",
            limit="bytes in one message",
            seconds=_ANSWER_SECONDS,
        )
        self._seconds = self._wait = options.poll_seconds
        self._rows: set[tuple[object, ...]] = set()
        self._gaps = deque([options.poll_seconds], _GAPS_KEPT)
        self._fresh: float | None = None
        self.close = self._fetcher.close

    def poll(self, service: Service) -> float:
        """Gives the seconds until the next time, which grow while the feed fails."""
        began = time.monotonic()
        fresh = began if self._fresh is None else self._fresh
        problem = ""
        try:
            if self._take(service):
                self._gaps.append(time.monotonic() - fresh)
                fresh = time.monotonic()
            elif not (self._rows and service.snapshot.due):
                fresh = time.monotonic()  # At night a sound feed is empty, or keeps its last buses.
        except Exception as error:  # Whatever one message does, the next may be sound.
            problem = str(error) if isinstance(error, TorchmsvarError) else f"{_NAME} cannot be read ({error!r})."
            self._fetcher.forget()
        self._fresh = fresh

        left = fresh + max(_STALE_SECONDS, _STALE_GAPS * statistics.median(self._gaps)) - time.monotonic()
        service.withdrawn = "Withdrawn: the feed of positions is stale." if left < 0 else ""
        service.reports["feed"] = problem or ("The feed is frozen: its positions are not changing." if left < 0 else "")
        self._wait = max(self._seconds, min(_LONGEST_WAIT, 2 * self._wait)) if problem else self._seconds
        # However long the back-off, forecasts are withdrawn on time.
        wait = self._wait if left < 0 else min(self._wait, max(self._seconds, left))
        return max(0.0, began + wait - time.monotonic())

    def _take(self, service: Service) -> bool:
        """Whether there was any news."""
        if (content := self._fetcher.fetch()) is None:
            return False
        rows = message_rows(content, _NAME)
        new = [dict(zip(MESSAGE_COLUMNS, row, strict=True)) for row in rows if row not in self._rows]
        refused = service.take("positions", new)
        if rows and len(refused) == len(rows) and service.snapshot.due:
            raise InputError(f"No vehicle in the feed can be used. For one: {refused[0]}")
        self._rows = set(rows)
        return len(refused) < len(new)
