"""The service's only state: every row that it has taken, in SQLite."""

import hashlib
import json
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from torchmsvar.errors import InputError, TorchmsvarError
from torchmsvar.files import make_folder

VERSION = 1
_FILE = "store.sqlite"
_SCHEMA = f"""
BEGIN;
CREATE TABLE entries (id INTEGER PRIMARY KEY AUTOINCREMENT, name BLOB UNIQUE, kind TEXT, route TEXT, date TEXT,
    trip TEXT, vehicle TEXT, time REAL, rows TEXT);
CREATE INDEX by_route ON entries (route, time);
CREATE INDEX by_kind ON entries (kind, time);
CREATE TABLE marks (name TEXT PRIMARY KEY, value REAL);
PRAGMA user_version = {VERSION};
COMMIT;
"""

Row = dict[str, Any]
Kind = Literal["visit", "trip", "ping", "run"]


class StoreError(TorchmsvarError):
    """Nothing was stored, most likely because the disk is full."""


class Entry(NamedTuple):
    """A visit, planned trip or ping as it was sent, or the visits of a run that was found in pings."""

    kind: Kind
    route: str
    date: str
    trip: str
    vehicle: str
    time: float
    rows: list[Row]

    @property
    def name(self) -> bytes:
        """What the store knows it by, which is the same for a repeat."""
        return _encoded(self)[0]


class Store:
    """Safe to use from any thread. A second `Store` on the same folder is refused, until the first's process ends."""

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        try:
            self._claim = sqlite3.connect(folder / "lock", timeout=2, isolation_level=None, check_same_thread=False)
            self._claim.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            raise InputError(
                f"{folder} is in use by another server, or cannot be written. Give each server its own --state."
            ) from error
        self._db, self._lock = _connect(folder, create=True), threading.Lock()

    def close(self) -> None:
        """Let another server have the folder."""
        with self._lock:
            self._db.close()
            self._claim.close()

    def add(self, entries: Sequence[Entry], without: Iterable[bytes] = ()) -> None:
        """Store all or none, on the disk when this returns. A repeat moves to the end, as the newest word.

        The entries that `without` names are deleted first.
        """
        with self._writing() as db:
            db.executemany("DELETE FROM entries WHERE name = ?", [(name,) for name in without])
            db.executemany(
                "INSERT OR REPLACE INTO entries VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", map(_encoded, entries)
            )

    def entries(self, kind: Kind, since: float) -> Iterator[Entry]:
        """Those of one kind, as they came."""
        query = (
            "SELECT kind, route, date, trip, vehicle, time, rows FROM entries WHERE kind = ? AND time >= ? ORDER BY id"
        )
        return (Entry._make([*fields, json.loads(rows)]) for *fields, rows in self._read(query, kind, since))

    def trips(self, route: str, date: str, near: float) -> set[str]:
        """The trips that a route has on a service date, whose rows are within two days of a time."""
        query = "SELECT DISTINCT trip FROM entries WHERE route = ? AND time BETWEEN ? AND ? AND date = ?"
        return {trip for (trip,) in self._read(query, route, near - 172_800, near + 172_800, date)}

    def newest(self, kind: Kind) -> float:
        """The latest time of any entry of a kind, or zero."""
        return self._read("SELECT max(time) FROM entries WHERE kind = ?", kind)[0][0] or 0.0

    def forget(self, before: float, pings_before: float) -> None:
        """Delete what is older. Pings go sooner, since their runs are stored. SQLite uses the room again."""
        with self._writing() as db:
            db.execute("DELETE FROM entries WHERE kind IN ('visit', 'trip', 'run') AND time < ?", (before,))
            db.execute("DELETE FROM entries WHERE kind = 'ping' AND time < ?", (pings_before,))

    def mark(self, name: str) -> float:
        """A number that outlasts a restart, or zero."""
        return next(iter(self._read("SELECT value FROM marks WHERE name = ?", name)), (0.0,))[0]

    def set_marks(self, **marks: float) -> None:
        """Keep some such numbers."""
        with self._writing() as db:
            db.executemany("INSERT OR REPLACE INTO marks VALUES (?, ?)", marks.items())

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


def stored_visits(folder: Path) -> list[Row]:
    """Every visit in a store, as they came. Its server may be running."""
    with closing(_connect(folder, create=False)) as db:
        return [
            row
            for (rows,) in db.execute("SELECT rows FROM entries WHERE kind IN ('visit', 'run') ORDER BY id")
            for row in json.loads(rows)
        ]


def _encoded(entry: Entry) -> tuple[Any, ...]:
    rows = json.dumps(entry.rows, sort_keys=True, separators=(",", ":"))
    return hashlib.blake2b(f"{entry.kind}{rows}".encode(), digest_size=16).digest(), *entry[:-1], rows


def _connect(folder: Path, create: bool) -> sqlite3.Connection:
    if not create and not (folder / _FILE).is_file():
        raise InputError(f"{folder} holds no store. Give the folder that `serve` had as --state.")
    db = sqlite3.connect(folder / _FILE, check_same_thread=False)
    try:
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version == 0:
            db.executescript(_SCHEMA)
    except sqlite3.Error as error:
        db.close()
        raise InputError(
            f"{folder / _FILE} cannot be opened ({error}). Restore it from a copy, or give a new --state."
        ) from error
    if version > VERSION:
        db.close()
        raise InputError(
            f"{folder / _FILE} has version {version}, newer than this release reads ({VERSION}). Upgrade torchmsvar."
        )
    return db
