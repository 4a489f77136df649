"""Adding to the store, which one server does at a time."""

import datetime
import json
import logging
import sqlite3
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.files import make_folder
from torchmsvar.io.dates import DAY
from torchmsvar.service.store.database import VERSION, StoreError, connect, explained, statements_after
from torchmsvar.service.store.own_files import OwnFiles, adopt_models
from torchmsvar.service.store.packing import Packet, by_hour, joined, pack
from torchmsvar.service.store.reading import Contents, Damage, Entry, Row, entry_name, read_store

log = logging.getLogger("torchmsvar")

# A packet's header takes about 1 kB, which is little once it is shared by this many requests, or this many pings.
_MOST_LOOSE_PACKETS, _MOST_LOOSE_PINGS = 256, 100_000
_ENTRIES_AT_ONCE, _PACKETS_AT_ONCE = 50_000, 24  # In one transaction, which needs as much room again for its log.
# SQLite's log is written back every 250 pages, and then cut to a megabyte.
_PRAGMAS = "journal_mode = WAL", "synchronous = FULL", "wal_autocheckpoint = 250", "journal_size_limit = 1000000"

ReadPings = Callable[[list[Row], list[float]], tuple[list[pd.DataFrame], list[int]]]
"""A parser that takes rows and their times, and returns tables of pings and the indices of the rows kept."""


class Store:
    """A server's store, open for writing from any thread. A second on the folder is refused while this one is open.

    Each write is on the disk when it returns, or else raises `StoreError` and changes nothing.

    Attributes:
        files: the files that the server has made beside the database.
        problems: for each sort of write, why the last one failed, if it did.
        damage: what the server has had to skip since it started.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = make_folder(folder)
        self.files = OwnFiles(folder, self._read, self._writing)
        self.problems: dict[str, str] = {}
        self.damage = Damage()
        self._claim = _claim(folder)
        self._db: sqlite3.Connection | None = None
        self._lock = threading.Lock()
        try:
            with suppress(StoreError), self._writing("notes"):  # On a full disk it is opened once there is room.
                pass
        except InputError:
            self._claim.close()
            raise

    def close(self) -> None:
        """Let another server have the folder."""
        with self._lock:
            if self._db:
                self._db.close()
            self._claim.close()

    def add(self, entries: Sequence[Entry]) -> None:
        """Store visits or planned trips. A repeated row moves to the end, and so counts as the newest."""
        with self._writing("rows") as db:
            db.executemany("REPLACE INTO entries VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", map(_encoded, entries))

    def add_pings(self, tables: Iterable[pd.DataFrame]) -> None:
        """Store tables of pings as loose packets, which `pack_pings` later joins."""
        packets = list(map(pack, tables))
        with self._writing("rows") as db:
            _insert(db, packets, is_loose=True)

    def pack_pings(self) -> None:
        """Join the loose packets, if they are many. A damaged one stays as it is."""
        loose = dict(self._read("SELECT id, size FROM pings WHERE is_loose ORDER BY id"))
        if len(loose) < _MOST_LOOSE_PACKETS and sum(loose.values()) < _MOST_LOOSE_PINGS:
            return
        with self.reading() as contents:
            sound = contents.sound_packets(loose)
        packets = list(by_hour(joined(sound.values()))) if sound else []
        with self._writing("packing") as db:
            _delete_packets(db, sound)
            db.execute("UPDATE pings SET is_loose = 0 WHERE is_loose AND id <= ?", (max(loose),))
            _insert(db, packets, is_loose=False)

    def migrate_pings(self, read: ReadPings) -> tuple[int, int]:
        """Pack the pings that version 1 kept as JSON. Return how many were moved, and how many are unreadable."""
        ids = [each for (each,) in self._read("SELECT id FROM entries WHERE kind = 'ping' ORDER BY id")]
        moved = 0
        for start in range(0, len(ids), _ENTRIES_AT_ONCE):
            query = "SELECT id, name, rows, time FROM entries WHERE +kind = 'ping' AND id BETWEEN ? AND ? ORDER BY id"
            found = self._read(query, ids[start], ids[start : start + _ENTRIES_AT_ONCE][-1])
            sound = [(number, text, time) for number, name, text, time in found if name == entry_name("ping", text)]
            tables, rows = read([json.loads(text)[0] for _, text, _ in sound], [time for _, _, time in sound])
            with self._writing("rows") as db:
                _insert(db, (packet for pings in tables for packet in by_hour(pings)), is_loose=False)
                db.executemany("DELETE FROM entries WHERE id = ?", [sound[row][:1] for row in rows])
            moved += len(rows)
        if moved:
            with self._writing("rows") as db:
                db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")
        return moved, len(ids) - moved

    def add_edition(self, since: float, file: str) -> None:
        """Note that an edition of the timetable has come into use."""
        with self._writing("notes") as db:
            db.execute(
                "INSERT INTO editions SELECT max(?, coalesce(max(since) + 1, 0)), ? FROM editions", (since, file)
            )

    def trips(self, route: str, date: str, near: float) -> set[str]:
        """Return the ids of a route's trips on a service date, among the rows within two days of a time."""
        query = "SELECT DISTINCT trip FROM entries WHERE route = ? AND time BETWEEN ? AND ? AND date = ?"
        return {trip for (trip,) in self._read(query, route, near - 2 * DAY, near + 2 * DAY, date)}

    def delete_before(self, time: float) -> None:
        """Delete the records that are older, and the timetables that only they needed. SQLite uses the room again."""
        old_packets = "SELECT id, size FROM pings WHERE last < ? LIMIT ?"
        old_entries = "SELECT id FROM entries WHERE kind IN ('visit', 'trip', 'ping', 'run') AND time < ? LIMIT ?"
        pings = rows = 0
        try:
            while packets := dict(self._read(old_packets, time, _PACKETS_AT_ONCE)):
                with self._writing("deleting") as db:
                    _delete_packets(db, packets)
                pings += sum(packets.values())
            while entries := self._read(old_entries, time, _ENTRIES_AT_ONCE):
                with self._writing("deleting") as db:
                    db.executemany("DELETE FROM entries WHERE id = ?", entries)
                rows += len(entries)
        finally:
            if pings or rows:
                moment = f"{datetime.datetime.fromtimestamp(time, datetime.UTC):%F %R} UTC"
                log.info("Deleted %d pings and %d other rows from before %s, by --keep-days.", pings, rows, moment)
        with self._writing("deleting") as db:
            db.execute("DELETE FROM editions WHERE since < (SELECT max(since) FROM editions WHERE since < ?)", (time,))

    def set_marks(self, **marks: float) -> None:
        """Store some named numbers, which outlast a restart."""
        with self._writing("notes") as db:
            db.executemany("REPLACE INTO marks VALUES (?, ?)", marks.items())

    def set_notes(self, **notes: str) -> None:
        """Store some named texts, which outlast a restart."""
        with self._writing("notes") as db:
            db.executemany("REPLACE INTO notes VALUES (?, ?)", notes.items())

    @contextmanager
    def reading(self) -> Iterator[Contents]:
        """Open a consistent view of the store as it now is. Any damage that is met goes into `damage`."""
        with read_store(self.folder) as contents:
            contents.damage = self.damage
            yield contents

    def _read(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            try:
                if self._db:
                    return self._db.execute(query, values).fetchall()
            except sqlite3.Error as error:
                raise explained(self.folder, error) from error
        with read_store(self.folder) as contents:
            return contents.db.execute(query, values).fetchall()

    @contextmanager
    def _writing(self, sort: str) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock:
                self._db = self._db or _open_and_upgrade(self.folder)
                with self._db:
                    yield self._db
        except sqlite3.Error as error:
            failure = explained(self.folder, error)
            self.problems[sort] = str(failure)
            raise failure from error
        self.problems[sort] = ""


def _claim(folder: Path) -> sqlite3.Connection:
    """Lock the folder until the process ends, however it ends. No byte is written, so a full disk allows it."""
    try:
        claim = sqlite3.connect(folder / "lock", timeout=2, isolation_level=None, check_same_thread=False)
        claim.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"{folder} is in use by another server. Give each server its own --state.") from error
        raise InputError(f"Cannot lock {folder / 'lock'} ({error}). Give a --state that can be written.") from error
    return claim


def _open_and_upgrade(folder: Path) -> sqlite3.Connection:
    db, version = connect(folder)
    try:
        db.executescript("".join(f"PRAGMA {pragma};" for pragma in _PRAGMAS))
        db.create_function("crc32", 1, lambda content: zlib.crc32(content or b""))
        with db:
            db.execute("BEGIN IMMEDIATE")
            for statement in statements_after(version):
                db.execute(statement)
            if version == 2:
                adopt_models(db, folder)
            if version < VERSION:
                db.execute(f"PRAGMA user_version = {VERSION}")
    except BaseException:
        db.close()
        raise
    return db


def _insert(db: sqlite3.Connection, packets: Iterable[Packet], is_loose: bool) -> None:
    for packet in packets:
        number = db.execute("INSERT INTO pings VALUES (NULL, ?, ?, ?, ?, ?)", (is_loose, *packet)).lastrowid
        db.execute("REPLACE INTO checksums VALUES (?, ?)", (number, zlib.crc32(packet.content)))


def _delete_packets(db: sqlite3.Connection, ids: Iterable[int]) -> None:
    for packet in ids:
        db.execute("DELETE FROM pings WHERE id = ?", (packet,))
        db.execute("DELETE FROM checksums WHERE packet = ?", (packet,))


def _encoded(entry: Entry) -> tuple[Any, ...]:
    rows = json.dumps(entry.rows, sort_keys=True, separators=(",", ":"))
    return entry_name(entry.kind, rows), *entry[:-1], rows
