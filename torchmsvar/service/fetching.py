"""Fetching an agency's files. Neither an address nor a key is ever put in a message, since either may be secret."""

import re
import time
from typing import Any
from urllib.parse import urlsplit

import requests
import urllib3

from torchmsvar import __version__
from torchmsvar.errors import InputError
from torchmsvar.transit.limits import check_limit

_SILENCE_SECONDS = 10.0  # For connecting, and between one part of an answer and the next.
_PART_BYTES = 2**20
_HEADER = re.compile(r"\s*([\w-]+)\s*:\s*([ -~]*?)\s*", re.ASCII)


def is_address(source: object) -> bool:
    """Whether it is one of the web, and not a file."""
    return str(source).lower().startswith(("http://", "https://"))


def is_same_host(address: object, other: object) -> bool:
    """Whether a key for one address may be sent to another, as it would be after a redirect."""
    try:
        return is_address(address) and is_address(other) and not _Session().should_strip_auth(address, other)
    except ValueError:
        return False


class _Session(requests.Session):
    """Treats the agency's key as requests treats a password: a redirect to another host goes without it."""

    key_name = ""

    def rebuild_auth(self, prepared_request: Any, response: Any) -> None:
        super().rebuild_auth(prepared_request, response)
        if self.should_strip_auth(response.request.url, prepared_request.url):
            prepared_request.headers.pop(self.key_name, None)


class Fetcher:
    """Conditional requests to one address.

    Args:
        name: what to call the file in a message.
        flag, variable: where the address and the header came from.
        limit: which of the `LIMITS` applies to its size, unpacked.
        seconds: the longest that one answer may take.
    """

    def __init__(self, url: str, header: str, name: str, flag: str, variable: str, limit: str, seconds: float) -> None:
        try:
            has_host = is_address(url) and urlsplit(url).hostname
        except ValueError:
            has_host = False
        if not has_host:
            raise InputError(f"{flag} must be an http or https address.")
        self._session = _Session()
        self._session.headers["User-Agent"] = f"torchmsvar/{__version__}"
        if header:
            if not (key := _HEADER.fullmatch(header)):
                raise InputError(f'{variable} must be one line such as "X-Api-Key: KEY".')
            self._session.key_name = key[1]
            self._session.headers[key[1]] = key[2]
        self._url = url
        self._name = name
        self._limit = limit
        self._seconds = seconds
        self._conditions: dict[str, str] = {}

    def fetch(self) -> bytes | None:
        """The file, or None if it has not changed since the last time. A failure is an `InputError`."""
        try:
            with self._session.get(
                self._url, headers=self._conditions, stream=True, timeout=_SILENCE_SECONDS
            ) as answer:
                if answer.status_code == 304:
                    return None
                if not answer.ok:
                    raise InputError(
                        f"{self._name} answers with status {answer.status_code}. Check its address and key."
                    )
                content = self._read(answer.raw)
        except InputError:
            raise
        except urllib3.exceptions.ProtocolError:
            raise InputError(f"{self._name} is cut short.") from None
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            raise InputError(f"{self._name} cannot be fetched ({type(error).__name__}). Check its address.") from None
        echoes = {"If-None-Match": answer.headers.get("ETag"), "If-Modified-Since": answer.headers.get("Last-Modified")}
        self._conditions = {name: value for name, value in echoes.items() if value}
        return content

    def forget(self) -> None:
        """Have the next answer whole, as when the last could not be used."""
        self._conditions = {}

    def close(self) -> None:
        """End its connections."""
        self._session.close()

    def _read(self, stream: Any) -> bytes:
        deadline = time.monotonic() + self._seconds
        content = bytearray()
        while part := stream.read1(_PART_BYTES, decode_content=True):
            content += part
            check_limit(self._limit, len(content), self._name)
            if time.monotonic() > deadline:
                raise TimeoutError
        return bytes(content)
