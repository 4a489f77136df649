"""Reading a store: while its server runs, in any version of the schema, and past any damaged packet or row."""

import hashlib
import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from torchmsvar.core import faults
from torchmsvar.core.errors import InputError
from torchmsvar.core.settings import DataSettings
from torchmsvar.io import clock
from torchmsvar.service.store.database import FILE, connect, explained, statements_after
from torchmsvar.service.store.packing import joined, unpack

_PINGS_AT_ONCE = 1_000_000

Row = dict[str, Any]
EntryKind = Literal["visit", "trip", "ping", "run"]
"""The kinds of stored entry. Only version 1 of the store wrote "ping" and "run"."""


class Entry(NamedTuple):
    """A visit or planned trip as it was sent, and what it is filed under."""

    kind: EntryKind
    route: str
    date: str
    trip: str
    vehicle: str
    time: float
    rows: list[Row]


def entry_name(kind: EntryKind, rows: str) -> bytes:
    """Return the hash of an entry's JSON. It finds a repeat, and serves as a checksum."""
    return hashlib.blake2b(f"{kind}{rows}".encode(), digest_size=16).digest()


class Damage(faults.Faults):
    """The parts of a store that have been skipped."""

    def __init__(self) -> None:
        super().__init__()
        self._met: set[str] = set()

    def note(self, kind: faults.Kind, which: str) -> None:
        """Count a part once, however often it is met."""
        self.add(kind, which not in self._met, which)
        self._met.add(which)


class Contents:
    """A store as it was when it was first read from, whatever is written meanwhile.

    Attributes:
        since, until: the times before which, and from which on, records are passed over at no cost.
        damage: what has been skipped so far.
    """

    def __init__(self, folder: Path, db: sqlite3.Connection) -> None:
        self.folder = folder
        self.db = db
        self.since, self.until = -np.inf, np.inf
        self.damage = Damage()

    def entries(self, kind: EntryKind, since: float = -np.inf, until: float = np.inf) -> Iterator[Entry]:
        """Yield the entries of one kind within a span of time, in the order in which they came."""
        found = self.db.execute(
            "SELECT id, name, route, date, trip, vehicle, time, rows FROM entries WHERE id IN "
            "(SELECT id FROM entries WHERE kind = ? AND time >= ? AND time < ?) ORDER BY id",
            (kind, max(since, self.since), min(until, self.until)),
        )
        for number, name, *fields, rows in found:
            if name == entry_name(kind, rows):
                yield Entry._make([kind, *fields, json.loads(rows)])
            else:
                self.damage.note(faults.Kind.DAMAGED_ROW, f"{kind} {number}, of {fields[1]}")

    def days(self, kind: EntryKind) -> list[tuple[str, float, float, int]]:
        """Return each service date that has entries of a kind, with their first and last times and their number."""
        query = """SELECT date, min(time), max(time), count(*) FROM entries WHERE kind = ? AND time >= ?
            GROUP BY date ORDER BY date"""
        return self.db.execute(query, (kind, self.since)).fetchall()

    def pings(self, since: float = -np.inf, until: float = np.inf) -> Iterator[pd.DataFrame]:
        """Yield the pings within a span of time, as their feed stated them, in tables of up to about a million rows."""
        since, until = max(since, self.since), min(until, self.until)
        query = "SELECT id, size FROM pings WHERE last >= ? AND first < ? ORDER BY first, id"
        ids, sizes = np.reshape(self.db.execute(query, (since, until)).fetchall(), (-1, 2)).T
        part = sizes.cumsum() // _PINGS_AT_ONCE
        for number in np.unique(part):
            if sound := self.sound_packets(ids[part == number].tolist()):
                table = joined(sound.values())
                is_within = table["time"].between(since, until, "left")
                if is_within.any():
                    yield table if is_within.all() else table[is_within]

    def sound_packets(self, ids: Iterable[int]) -> dict[int, pa.Table]:
        """Unpack some packets, and skip those that are damaged. Before version 3 they had no checksum."""
        query = "SELECT CAST(content AS BLOB), crc32, first FROM pings LEFT JOIN checksums ON packet = id WHERE id = ?"
        sound = {}
        for packet in ids:
            begins = ""
            with suppress(sqlite3.DatabaseError, pa.ArrowException, OSError, ValueError, TypeError, OverflowError):
                content, checksum, first = self.db.execute(query, (packet,)).fetchone()
                if checksum in (None, zlib.crc32(content)):
                    sound[packet] = unpack(content)
                    continue
                begins = f", from {clock.from_seconds(np.array([first]))[0]:%F %R} UTC"
            self.damage.note(faults.Kind.DAMAGED_PACKET, f"number {packet}{begins}")
        return sound

    def count_pings(self) -> int:
        """Count the pings from `since` on, with the earlier ones of any packet that reaches across it."""
        return int(self.db.execute("SELECT total(size) FROM pings WHERE last >= ?", (self.since,)).fetchone()[0])

    def newest(self, before: float) -> float:
        """Return the time of the last ping or visit before a given time, or zero."""
        query = """SELECT max(coalesce((SELECT max(last) FROM pings WHERE last < :before), 0),
            coalesce((SELECT max(time) FROM entries WHERE kind = 'visit' AND time < :before), 0))"""
        found = self.db.execute(query, {"before": before}).fetchone()[0]
        return max([found, *(table["time"].max() for table in self.pings(found + 1, before))])

    def editions(self) -> list[tuple[float, str]]:
        """Return, in order, when each edition of the timetable came into use, and its file's name."""
        return self.db.execute("SELECT since, file FROM editions ORDER BY since").fetchall()

    def settings(self) -> DataSettings:
        """Return the data settings with which the store's server last read rows."""
        return DataSettings.model_validate_json(self.note("settings") or "{}")

    def mark(self, name: str) -> float:
        """Return a named number that the server stored, or zero."""
        return next(self.db.execute("SELECT value FROM marks WHERE name = ?", (name,)), (0.0,))[0]

    def note(self, name: str) -> str:
        """Return a named text that the server stored, or an empty string."""
        return next(self.db.execute("SELECT text FROM notes WHERE name = ?", (name,)), ("",))[0]


@contextmanager
def read_store(folder: Path) -> Iterator[Contents]:
    """Open a store for reading. An older one is left as it is, since an older server may be running on it."""
    if not (folder / FILE).is_file():
        raise InputError(f"{folder} holds no store. Give the folder that `serve` had as --state.")
    try:
        db, version = _connect_even_if_full(folder)
        with closing(db):
            # Empty stand-ins for the tables of later versions.
            for statement in statements_after(version):
                if statement.startswith("CREATE TABLE"):
                    db.execute(statement.replace("CREATE TABLE", "CREATE TEMP TABLE"))
            db.execute("BEGIN")
            yield Contents(folder, db)
    except sqlite3.Error as error:
        raise explained(folder, error) from error


def _connect_even_if_full(folder: Path) -> tuple[sqlite3.Connection, int]:
    """Connect even on a full disk. A reader writes 32 kB beside the database, unless told to keep them in memory."""
    try:
        return connect(folder)
    except sqlite3.OperationalError as error:
        if not explained(folder, error).is_full:
            raise
        return connect(folder, "mode=ro&readonly_shm=1")
