"""Adding to the store, which one server does at a time."""

import hashlib
import json
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from torchmsvar.errors import InputError, TorchmsvarError
from torchmsvar.files import make_folder
from torchmsvar.service.store.packing import Packet, by_hour, pack, unpack
from torchmsvar.service.store.reading import STEPS, Entry, Row, connect
from torchmsvar.transit.tables.dates import DAY

# A packet's header takes about 1 kB, which is little once it is shared by this many requests, or this many pings.
_MOST_LOOSE_PACKETS, _MOST_LOOSE_PINGS = 256, 100_000
_MIGRATED_AT_ONCE = 50_000
# SQLite's log is written back every 250 pages, and then cut to a megabyte.
_PRAGMAS = "journal_mode = WAL", "synchronous = FULL", "wal_autocheckpoint = 250", "journal_size_limit = 1000000"

ReadPings = Callable[[list[Row], list[float]], tuple[list[pd.DataFrame], list[int]]]
"""From rows and their times: the stated pings, and which rows those are."""


class StoreError(TorchmsvarError):
    """Nothing was stored, most likely because the disk is full."""


class Store:
    """Safe to use from any thread. A second `Store` on the same folder is refused, until the first's process ends.

    Each write is all or nothing, and is on the disk when it returns.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = make_folder(folder)
        try:
            self._claim = sqlite3.connect(folder / "lock", timeout=2, isolation_level=None, check_same_thread=False)
            self._claim.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            raise InputError(
                f"{folder} is in use by another server, or cannot be written. Give each server its own --state."
            ) from error
        self._db, version = connect(folder)
        self._lock = threading.Lock()
        with self._writing() as db:
            db.executescript("".join(f"PRAGMA {pragma};" for pragma in _PRAGMAS))
            for number, step in enumerate(STEPS[version:], version + 1):
                db.executescript(f"BEGIN; {step} PRAGMA user_version = {number}; COMMIT;")

    def close(self) -> None:
        """Let another server have the folder."""
        with self._lock:
            self._db.close()
            self._claim.close()

    def add(self, entries: Sequence[Entry]) -> None:
        """A repeat moves to the end, as the newest word."""
        with self._writing() as db:
            db.executemany("REPLACE INTO entries VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", map(_encoded, entries))

    def add_pings(self, tables: Iterable[pd.DataFrame]) -> None:
        """Stated pings, as loose packets."""
        packets = list(map(pack, tables))
        with self._writing() as db:
            _insert(db, packets, is_loose=True)

    def pack_pings(self) -> None:
        """Join the loose packets, if they are many."""
        loose = self._read("SELECT id, size FROM pings WHERE is_loose")
        if len(loose) < _MOST_LOOSE_PACKETS and sum(size for _, size in loose) < _MOST_LOOSE_PINGS:
            return
        newest = max(loose)[0]
        contents = self._read("SELECT content FROM pings WHERE is_loose AND id <= ? ORDER BY id", newest)
        packets = list(by_hour(unpack(content for (content,) in contents)))
        with self._writing() as db:
            db.execute("DELETE FROM pings WHERE is_loose AND id <= ?", (newest,))
            _insert(db, packets, is_loose=False)

    def migrate_pings(self, read: ReadPings) -> tuple[int, int]:
        """Pack the pings that version 1 kept as JSON. Gives how many were moved, and how many are unreadable."""
        ids = [each for (each,) in self._read("SELECT id FROM entries WHERE kind = 'ping' ORDER BY id")]
        moved = 0
        for start in range(0, len(ids), _MIGRATED_AT_ONCE):
            some = ids[start : start + _MIGRATED_AT_ONCE]
            query = "SELECT rows, time FROM entries WHERE +kind = 'ping' AND id BETWEEN ? AND ? ORDER BY id"
            texts, times = zip(*self._read(query, some[0], some[-1]), strict=True)
            tables, rows = read([json.loads(text)[0] for text in texts], list(times))
            with self._writing() as db:
                _insert(db, (packet for pings in tables for packet in by_hour(pings)), is_loose=False)
                db.executemany("DELETE FROM entries WHERE id = ?", [(some[row],) for row in rows])
            moved += len(rows)
        if moved:
            with self._writing() as db:
                db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")
        return moved, len(ids) - moved

    def add_edition(self, since: float, file: str) -> None:
        """Note that an edition of the timetable has come into use."""
        with self._writing() as db:
            db.execute(
                "INSERT INTO editions SELECT max(?, coalesce(max(since) + 1, 0)), ? FROM editions", (since, file)
            )

    def trips(self, route: str, date: str, near: float) -> set[str]:
        """The trips that a route has on a service date, whose rows are within two days of a time."""
        query = "SELECT DISTINCT trip FROM entries WHERE route = ? AND time BETWEEN ? AND ? AND date = ?"
        return {trip for (trip,) in self._read(query, route, near - 2 * DAY, near + 2 * DAY, date)}

    def forget(self, before: float) -> None:
        """Delete what is older, and the editions that nothing newer needs. SQLite uses the room again."""
        with self._writing() as db:
            db.execute("DELETE FROM entries WHERE kind IN ('visit', 'trip', 'ping', 'run') AND time < ?", (before,))
            db.execute("DELETE FROM pings WHERE last < ?", (before,))
            db.execute(
                "DELETE FROM editions WHERE since < (SELECT max(since) FROM editions WHERE since < ?)", (before,)
            )

    def set_marks(self, **marks: float) -> None:
        """Keep some numbers."""
        with self._writing() as db:
            db.executemany("REPLACE INTO marks VALUES (?, ?)", marks.items())

    def set_notes(self, **notes: str) -> None:
        """Keep some texts."""
        with self._writing() as db:
            db.executemany("REPLACE INTO notes VALUES (?, ?)", notes.items())

    def _read(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._db:
                yield self._db
        except sqlite3.Error as error:
            raise StoreError(f"Nothing was stored: {error}. Make room on the disk, and send the rows again.") from error


def _insert(db: sqlite3.Connection, packets: Iterable[Packet], is_loose: bool) -> None:
    db.executemany("INSERT INTO pings VALUES (NULL, ?, ?, ?, ?, ?)", [(is_loose, *packet) for packet in packets])


def _encoded(entry: Entry) -> tuple[Any, ...]:
    """With a name first, which is the same for a repeat."""
    rows = json.dumps(entry.rows, sort_keys=True, separators=(",", ":"))
    return hashlib.blake2b(f"{entry.kind}{rows}".encode(), digest_size=16).digest(), *entry[:-1], rows
