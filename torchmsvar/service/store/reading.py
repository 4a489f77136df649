"""What a store holds. It can be read beside its server, and in any version."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.service.store.packing import unpack

FILE = "store.sqlite"
STEPS = (
    """
    CREATE TABLE entries (id INTEGER PRIMARY KEY AUTOINCREMENT, name BLOB UNIQUE, kind TEXT, route TEXT, date TEXT,
        trip TEXT, vehicle TEXT, time REAL, rows TEXT);
    CREATE INDEX by_route ON entries (route, time);
    CREATE INDEX by_kind ON entries (kind, time);
    CREATE TABLE marks (name TEXT PRIMARY KEY, value REAL);
    """,
    """
    CREATE TABLE pings (id INTEGER PRIMARY KEY, is_loose INTEGER, first REAL, last REAL, size INTEGER, content BLOB);
    CREATE INDEX loose ON pings (id, size) WHERE is_loose;
    CREATE TABLE editions (since REAL PRIMARY KEY, file TEXT);
    CREATE TABLE notes (name TEXT PRIMARY KEY, text TEXT);
    """,
)
"""What each version adds to the one before."""
VERSION = len(STEPS)

_PINGS_AT_ONCE = 1_000_000

Row = dict[str, Any]
Kind = Literal["visit", "trip", "ping", "run"]
"""Only version 1 wrote the last two."""


class Entry(NamedTuple):
    """A visit or planned trip as it was sent, and what it is filed under."""

    kind: Kind
    route: str
    date: str
    trip: str
    vehicle: str
    time: float
    rows: list[Row]


class Contents:
    """A store as it was when it was first read from, whatever is written meanwhile."""

    def __init__(self, folder: Path, db: sqlite3.Connection) -> None:
        self.folder = folder
        self._db = db

    def entries(self, kind: Kind, since: float = -np.inf, until: float = np.inf) -> Iterator[Entry]:
        """Those of one kind and a span of time, as they came."""
        found = self._db.execute(
            "SELECT kind, route, date, trip, vehicle, time, rows FROM entries WHERE id IN "
            "(SELECT id FROM entries WHERE kind = ? AND time >= ? AND time < ?) ORDER BY id",
            (kind, since, until),
        )
        return (Entry._make([*fields, json.loads(rows)]) for *fields, rows in found)

    def days(self, kind: Kind) -> list[tuple[str, float, float, int]]:
        """Each service date that has such entries, their first and last times, and how many they are."""
        query = "SELECT date, min(time), max(time), count(*) FROM entries WHERE kind = ? GROUP BY date ORDER BY date"
        return self._db.execute(query, (kind,)).fetchall()

    def pings(self, since: float = -np.inf, until: float = np.inf) -> Iterator[pd.DataFrame]:
        """The stated pings of a span of time, in tables of a fair size."""
        query = "SELECT id, size FROM pings WHERE last >= ? AND first < ? ORDER BY first, id"
        ids, sizes = np.reshape(self._db.execute(query, (since, until)).fetchall(), (-1, 2)).T
        part = sizes.cumsum() // _PINGS_AT_ONCE
        for number in np.unique(part):
            table = unpack(map(self._content, ids[part == number].tolist()))
            is_within = table["time"].between(since, until, "left")
            if is_within.any():
                yield table if is_within.all() else table[is_within]

    def count_pings(self, since: float = -np.inf, until: float = np.inf) -> int:
        """How many there are in the packets that reach into a span of time."""
        query = "SELECT total(size) FROM pings WHERE last >= ? AND first < ?"
        return int(self._db.execute(query, (since, until)).fetchone()[0])

    def newest(self, before: float) -> float:
        """The time of the last ping or visit before another, or zero."""
        query = """SELECT max(coalesce((SELECT max(last) FROM pings WHERE last < :before), 0),
            coalesce((SELECT max(time) FROM entries WHERE kind = 'visit' AND time < :before), 0))"""
        found = self._db.execute(query, {"before": before}).fetchone()[0]
        return max([found, *(table["time"].max() for table in self.pings(found + 1, before))])

    def editions(self) -> list[tuple[float, str]]:
        """When each edition of the timetable came into use, in order, and its file's name."""
        return self._db.execute("SELECT since, file FROM editions ORDER BY since").fetchall()

    def mark(self, name: str) -> float:
        """A number that outlasts a restart, or zero."""
        return next(self._db.execute("SELECT value FROM marks WHERE name = ?", (name,)), (0.0,))[0]

    def note(self, name: str) -> str:
        """A text that does, or nothing."""
        return next(self._db.execute("SELECT text FROM notes WHERE name = ?", (name,)), ("",))[0]

    def _content(self, packet: int) -> bytes:
        return self._db.execute("SELECT content FROM pings WHERE id = ?", (packet,)).fetchone()[0]


@contextmanager
def read_store(folder: Path) -> Iterator[Contents]:
    """An older store is left as it is, since an older server may be running on it."""
    if not (folder / FILE).is_file():
        raise InputError(f"{folder} holds no store. Give the folder that `serve` had as --state.")
    db, version = connect(folder)
    with closing(db):
        db.executescript("".join(STEPS[version:]).replace("CREATE TABLE", "CREATE TEMP TABLE"))  # Empty stand-ins.
        db.execute("BEGIN")
        try:
            yield Contents(folder, db)
        except sqlite3.Error as error:
            raise _damaged(folder, error) from error


def connect(folder: Path) -> tuple[sqlite3.Connection, int]:
    """The database, and its version."""
    db = sqlite3.connect(folder / FILE, check_same_thread=False)
    try:
        version = db.execute("PRAGMA user_version").fetchone()[0]
    except sqlite3.Error as error:
        db.close()
        raise _damaged(folder, error) from error
    if version > VERSION:
        db.close()
        raise InputError(
            f"{folder / FILE} has version {version}, newer than this release reads ({VERSION}). Upgrade torchmsvar."
        )
    return db, version


def _damaged(folder: Path, error: sqlite3.Error) -> InputError:
    return InputError(f"{folder / FILE} cannot be read ({error}). Restore it from a copy, or give a new --state.")
