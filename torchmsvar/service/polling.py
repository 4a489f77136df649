"""Fetching an agency's feed of vehicle positions. Its address and key are never logged, since either may be secret."""

import http.client
import logging
import threading
import time
import urllib.error
import urllib.request
from urllib.parse import urlsplit

from torchmsvar.errors import InputError, TorchmsvarError
from torchmsvar.service.core import Service
from torchmsvar.transit.limits import LIMITS, check_limit
from torchmsvar.transit.positions.pings import MESSAGE_COLUMNS, message_rows

log = logging.getLogger("torchmsvar")

_TIMEOUT_SECONDS, _LONGEST_WAIT, _STALE_SECONDS = 10.0, 120.0, 120.0


class Poller:
    """Polls until `stop`, backing off while the feed fails.

    Attributes:
        problem: what is wrong with the feed, if anything.
    """

    def __init__(self, url: str, header: str, seconds: float) -> None:
        name, colon, value = (part.strip() for part in header.partition(":"))
        if urlsplit(url).scheme not in ("http", "https"):
            raise InputError("--positions must be an http or https address.")
        if header and not (
            colon
            and name.isascii()
            and name.replace("-", "").replace("_", "").isalnum()
            and value.isascii()
            and value.isprintable()
        ):
            raise InputError('TORCHMSVAR_POSITIONS_HEADER must be one line such as "X-Api-Key: KEY".')
        self._url, self._header, self._seconds = url, (name, value) if header else None, seconds
        self._conditions: dict[str, str] = {}
        self._stopping, self._newest, self._fresh = threading.Event(), 0, time.monotonic()
        self.problem = ""

    def run(self, service: Service) -> None:
        """Give the service each new message, and have it withdraw its forecasts while there is none."""
        wait = 0.0
        while not self._stopping.wait(wait):
            problem = self._poll(service)
            stale = time.monotonic() - self._fresh > _STALE_SECONDS
            wait = min(_LONGEST_WAIT, 2 * max(wait, self._seconds)) if problem else self._seconds
            problem = problem or "The feed is frozen: its positions are not changing." * stale
            if problem != self.problem:
                log.warning("%s", problem or "The feed of positions is back.")
            self.problem, service.withdrawn = problem, "Withdrawn: the feed of positions is stale." * stale
            if not stale:  # However long the back-off, forecasts are withdrawn on time.
                wait = min(wait, max(self._seconds, self._fresh + _STALE_SECONDS - time.monotonic()))

    def stop(self) -> None:
        """End `run`."""
        self._stopping.set()

    def _poll(self, service: Service) -> str:
        try:
            content, conditions = self._fetch()
            rows = [dict(zip(MESSAGE_COLUMNS, row, strict=True)) for row in message_rows(content, "The feed")]
            refused = service.take("positions", rows)
        except urllib.error.HTTPError as error:
            error.close()
            return f"The feed answers with status {error.code}." * (error.code != 304)
        except TorchmsvarError as error:
            return str(error)
        except (OSError, ValueError, http.client.HTTPException) as error:
            return f"The feed cannot be fetched ({type(getattr(error, 'reason', error)).__name__})."
        times = sorted(row[MESSAGE_COLUMNS[1]] for index, row in enumerate(rows) if index not in refused)
        # At night a sound feed is empty. Otherwise its vehicles, and not only its header, must move on.
        if not rows or (times and sum(times) != self._newest):
            self._newest, self._fresh = sum(times), time.monotonic()
        self._conditions = conditions
        return ""

    def _fetch(self) -> tuple[bytes, dict[str, str]]:
        request, deadline = (
            urllib.request.Request(self._url, headers=self._conditions),
            time.monotonic() + _TIMEOUT_SECONDS,
        )
        if self._header:
            request.add_unredirected_header(*self._header)
        content = bytearray()
        with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as answer:
            while chunk := answer.read1(LIMITS["bytes in one message"][0] // 64):
                content += chunk
                check_limit("bytes in one message", len(content), "The feed")
                if time.monotonic() > deadline:
                    raise TimeoutError
            if answer.length:
                raise InputError("The feed is cut short.")
            echoes = {"If-None-Match": answer.headers["ETag"], "If-Modified-Since": answer.headers["Last-Modified"]}
        return bytes(content), {name: value for name, value in echoes.items() if value}
