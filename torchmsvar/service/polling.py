"""Polling an agency's feed of vehicle positions."""

import time

from torchmsvar.core.errors import InputError, TorchmsvarError
from torchmsvar.matching.pings import MESSAGE_COLUMNS, message_rows
from torchmsvar.service.core import Service
from torchmsvar.service.fetching import Fetcher
from torchmsvar.service.options import Options

_NAME = "The feed"
_ANSWER_SECONDS = 10.0
_LONGEST_WAIT = 120.0


class Poller:
    """A poller of a GTFS-realtime VehiclePositions feed, which gives a service the new rows of each message."""

    def __init__(self, options: Options) -> None:
        self._fetcher = Fetcher(
            str(options.positions),
            options.positions_header,
            name=_NAME,
            flag="--positions",
            variable="TORCHMSVAR_POSITIONS_HEADER",
            limit="bytes in one message",
        )
        self._seconds = self._wait = options.poll_seconds
        self._rows: set[tuple[object, ...]] = set()

    def poll(self, service: Service) -> float:
        """Poll once. Return the seconds until the next poll, which grow while the feed fails."""
        began = time.monotonic()
        problem = ""
        try:
            self._take(service)
        except Exception as error:  # Whatever one message does, the next may be sound.
            is_foreseen = isinstance(error, TorchmsvarError)
            problem = str(error) if is_foreseen else f"{_NAME} cannot be read ({type(error).__name__})."
            self._fetcher.forget()
        service.feed_problem = problem
        self._wait = max(self._seconds, min(_LONGEST_WAIT, 2 * self._wait)) if problem else self._seconds
        return max(self._fetcher.retry_after, began + self._wait - time.monotonic())

    def _take(self, service: Service) -> None:
        content = self._fetcher.fetch(_ANSWER_SECONDS)
        rows = list(self._rows) if content is None else message_rows(content, _NAME)
        new = [dict(zip(MESSAGE_COLUMNS, row, strict=True)) for row in rows if row not in self._rows]
        refused = service.take_poll(new, has_vehicles=bool(rows))
        if rows and len(refused) == len(rows) and service.snapshot.due:
            raise InputError(f"No vehicle in the feed can be used. For one: {refused[0]}")
        self._rows = set(rows)
