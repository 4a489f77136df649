"""The versions of the network's GTFS-realtime feed, each ready to be sent."""

import gzip
import hashlib
from typing import NamedTuple

from torchmsvar.transit.records.gtfs_realtime import FeedStamps

GZIP_LEVEL = 1  # Higher ones save a tenth of the bytes, for three times the time.


class Version(NamedTuple):
    """One message."""

    timestamp: int
    content: bytes
    gzipped: bytes
    digest: str


class Feed:
    """Goes on from a header's `timestamp`. With no change, a version stands for `standing_seconds`, for caches."""

    def __init__(self, timestamp: int, standing_seconds: float) -> None:
        self._stamps = FeedStamps(timestamp)
        self._standing_seconds = standing_seconds
        self._entities = b""
        self._version: Version | None = None

    def version(self, entities: bytes, now: float) -> Version:
        """The one that has some entities at a time."""
        old = self._version
        if old is None or entities != self._entities or now >= old.timestamp + self._standing_seconds:
            content = self._stamps.serialise(entities, now)
            digest = hashlib.sha256(content).hexdigest()[:20]
            old = Version(self._stamps.timestamp, content, gzip.compress(content, GZIP_LEVEL, mtime=0), digest)
        self._entities = entities
        self._version = old
        return old
