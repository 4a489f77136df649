"""The versions of the network's GTFS-realtime feed, and how each is sent: compressed, and only if it is new."""

import gzip
import hashlib
from email.utils import formatdate, parsedate_to_datetime
from typing import NamedTuple

from starlette.datastructures import Headers
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from torchmsvar.gtfs.realtime import FeedStamps

GZIP_LEVEL = 1  # Higher ones save a tenth of the bytes, for three times the time.


class Version(NamedTuple):
    """One version of the feed: a serialised FeedMessage, plain and gzipped."""

    timestamp: int
    content: bytes
    gzipped: bytes
    digest: str


class FeedVersions:
    """The feed's successive versions, after a header `timestamp`. For caches, one stands for `standing_seconds`.

    A change to the entities makes a new version at once.
    """

    def __init__(self, timestamp: int, standing_seconds: float) -> None:
        self._stamps = FeedStamps(timestamp)
        self._standing_seconds = standing_seconds
        self._entities = b""
        self._latest: Version | None = None

    def version(self, entities: bytes, now: float) -> Version:
        """Return the version that holds some serialised entities at a time: the last one, if it still stands."""
        if not self._latest or entities != self._entities or now >= self._latest.timestamp + self._standing_seconds:
            content = self._stamps.serialise(entities, now)
            digest = hashlib.sha256(content).hexdigest()[:20]
            self._latest = Version(self._stamps.timestamp, content, gzip.compress(content, GZIP_LEVEL, mtime=0), digest)
            self._entities = entities
        return self._latest


class Compressing(GZipMiddleware):
    """Gzip middleware that honours `gzip;q=0`. Starlette's would take that refusal for a request."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer one request."""
        is_wanted = scope["type"] == "http" and _accepts_gzip(Headers(scope=scope))
        await (super().__call__ if is_wanted else self.app)(scope, receive, send)


def feed_response(feed: Version, request: Headers) -> Response:
    """Return the feed, or status 304 if the client has it already (RFC 9110, section 13)."""
    headers = {
        "ETag": f'W/"{feed.digest}"',  # Weak, since it is the same with gzip and without.
        "Last-Modified": formatdate(feed.timestamp, usegmt=True),
        "Cache-Control": "no-cache",
        "Vary": "Accept-Encoding",
    }
    if _is_current(feed, request):
        return Response(status_code=304, headers=headers)
    if _accepts_gzip(request):
        return Response(feed.gzipped, 200, headers | {"Content-Encoding": "gzip"}, "application/x-protobuf")
    return Response(feed.content, 200, headers, "application/x-protobuf")


def _is_current(feed: Version, request: Headers) -> bool:
    if tags := request.get("If-None-Match"):
        return any(tag.strip().removeprefix("W/") in (f'"{feed.digest}"', "*") for tag in tags.split(","))
    try:
        return feed.timestamp <= parsedate_to_datetime(request.get("If-Modified-Since", "")).timestamp()
    except (ValueError, OverflowError):
        return False


def _accepts_gzip(request: Headers) -> bool:
    codings = (each.partition(";q=") for each in request.get("Accept-Encoding", "").lower().replace(" ", "").split(","))
    return any(name == "gzip" and (not weight or bool(weight.strip("0."))) for name, _, weight in codings)
