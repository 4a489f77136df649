"""Fetching an agency's files. Neither an address nor a key is ever put in a message, since either may be secret."""

import asyncio
import gzip
import io
import re
import time
from contextlib import closing, suppress
from email.utils import mktime_tz, parsedate_tz

import httpx

from torchmsvar import __version__
from torchmsvar.core.errors import InputError
from torchmsvar.core.limits import check_limit
from torchmsvar.io.dates import DAY

_SILENCE_SECONDS = 10.0  # For connecting, and between one part of an answer and the next.
_MOST_REDIRECTS = 10
_PART_BYTES = 2**20
_HEADER = re.compile(r"\s*([\w-]+)\s*:\s*([ -~]*?)\s*", re.ASCII)


def is_address(source: object) -> bool:
    """Return whether a source is an http or https URL, and not a file."""
    return str(source).lower().startswith(("http://", "https://"))


def is_same_host(address: object, other: object) -> bool:
    """Return whether a key for one URL may be sent to another: it has the same host and port, and is no less secure."""
    try:
        old, new = httpx.URL(str(address)), httpx.URL(str(other))
    except httpx.InvalidURL:
        return False
    is_secure_enough = new.scheme == old.scheme or (new.scheme == "https" and new.port is None)
    return is_address(old) and is_secure_enough and (old.host, old.port) == (new.host, new.port)


class Fetcher:
    """A client that makes conditional GET requests to one URL.

    Args:
        name: what to call the file in a message.
        flag, variable: where the address and the header came from.
        limit: which of the `LIMITS` applies to its size, packed and unpacked.

    Attributes:
        retry_after: the seconds for which the last answer asked to be left alone, up to a day.
    """

    def __init__(self, url: str, header: str, name: str, flag: str, variable: str, limit: str) -> None:
        if not (is_same_host(url, url) and httpx.URL(url).host):
            raise InputError(f"{flag} must be an http or https address.")
        key = _HEADER.fullmatch(header)
        if header and not key:
            raise InputError(f'{variable} must be one line such as "X-Api-Key: KEY".')
        self.retry_after = 0.0
        self._key = {key[1]: key[2]} if key else {}
        self._url = url
        self.name = name
        self._limit = limit
        self._conditions: dict[str, str] = {}
        self._tls = httpx.create_ssl_context()

    def fetch(self, seconds: float) -> bytes | None:
        """Return the file, or None if it has not changed since the last time. A failure is an `InputError`.

        The `seconds` cover all of it: finding the host, every redirect, the headers and the body.
        """
        self.retry_after = 0.0
        # Only a coroutine can be given up at any point. `asyncio.run` would still wait for a host's look-up to end.
        with closing(asyncio.new_event_loop()) as loop:
            try:
                return loop.run_until_complete(asyncio.wait_for(self._follow_redirects(), seconds))
            except InputError:
                raise
            except (TimeoutError, httpx.TimeoutException):
                raise InputError(f"{self.name} takes too long to answer. Check it with its owner.") from None
            except Exception as error:  # Its own text may hold the address.
                why = type(error).__name__
                raise InputError(f"{self.name} cannot be fetched ({why}). Check its address.") from None
            finally:
                loop.run_until_complete(loop.shutdown_asyncgens())

    def forget(self) -> None:
        """Make the next request unconditional, as when the last answer could not be used."""
        self._conditions = {}

    async def _follow_redirects(self) -> bytes | None:
        """Follow redirects by hand, since httpx would read each redirect's body, and pass the key on to any host."""
        headers = {"User-Agent": f"torchmsvar/{__version__}", "Accept-Encoding": "gzip"}
        async with httpx.AsyncClient(headers=headers, verify=self._tls, timeout=_SILENCE_SECONDS) as client:
            request = client.build_request("GET", self._url, headers=self._conditions | self._key)
            for _ in range(_MOST_REDIRECTS):
                answer = await client.send(request, stream=True)
                try:
                    if answer.next_request is None:
                        return await self._read(answer)
                finally:
                    await answer.aclose()
                request = answer.next_request
                for name in () if is_same_host(answer.url, request.url) else self._key:
                    request.headers.pop(name, None)
        raise InputError(f"{self.name} cannot be fetched, since it redirects without end. Check its address.")

    async def _read(self, answer: httpx.Response) -> bytes | None:
        if answer.status_code == 304:
            return None
        if not answer.is_success:
            self.retry_after = _seconds_asked(answer.headers.get("Retry-After", ""))
            remedy = f"It is left alone for {self.retry_after:,.0f} s, as it asks." if self.retry_after else ""
            raise InputError(
                f"{self.name} answers with status {answer.status_code}. {remedy or 'Check its address and key.'}"
            )
        content = io.BytesIO()
        try:
            async for part in answer.aiter_raw():
                self._append(content, part)
        except httpx.RemoteProtocolError:
            raise InputError(f"{self.name} is cut short.") from None
        if answer.headers.get("Content-Encoding", "").lower() in ("gzip", "x-gzip"):
            content = self._unpacked(content)
        echoes = {"If-None-Match": answer.headers.get("ETag"), "If-Modified-Since": answer.headers.get("Last-Modified")}
        self._conditions = {name: value for name, value in echoes.items() if value and value.isascii()}
        return content.getvalue()

    def _unpacked(self, packed: io.BytesIO) -> io.BytesIO:
        packed.seek(0)
        content = io.BytesIO()
        with gzip.open(packed) as stream:
            while part := stream.read(_PART_BYTES):
                self._append(content, part)
        return content

    def _append(self, content: io.BytesIO, part: bytes) -> None:
        check_limit(self._limit, content.tell() + len(part), self.name)
        content.write(part)


def _seconds_asked(retry_after: str) -> float:
    """Return the seconds that a Retry-After header asks for, up to a day. It holds seconds or a date."""
    with suppress(ValueError, OverflowError):
        date = parsedate_tz(retry_after)
        seconds = mktime_tz(date) - time.time() if date else int(retry_after)
        return min(max(seconds, 0), DAY)
    return 0.0
