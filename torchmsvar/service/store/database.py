"""The store's SQLite database: its tables in each version, opening it, and its errors in plain words."""

import sqlite3
from pathlib import Path

from torchmsvar.core.errors import InputError, TorchmsvarError

FILE = "store.sqlite"
STEPS = (
    """
    CREATE TABLE entries (id INTEGER PRIMARY KEY AUTOINCREMENT, name BLOB UNIQUE, kind TEXT, route TEXT, date TEXT,
        trip TEXT, vehicle TEXT, time REAL, rows TEXT);
    CREATE INDEX by_route ON entries (route, time);
    CREATE INDEX by_kind ON entries (kind, time);
    CREATE TABLE marks (name TEXT PRIMARY KEY, value REAL)
    """,
    """
    CREATE TABLE pings (id INTEGER PRIMARY KEY, is_loose INTEGER, first REAL, last REAL, size INTEGER, content BLOB);
    CREATE INDEX loose ON pings (id, size) WHERE is_loose;
    CREATE TABLE editions (since REAL PRIMARY KEY, file TEXT);
    CREATE TABLE notes (name TEXT PRIMARY KEY, text TEXT)
    """,
    """
    CREATE INDEX by_time ON pings (last, first, size);
    CREATE TABLE checksums (packet INTEGER PRIMARY KEY, crc32 INTEGER);
    INSERT INTO checksums SELECT id, crc32(CAST(content AS BLOB)) FROM pings;
    CREATE TABLE files (path TEXT, digest TEXT, PRIMARY KEY (path, digest));
    INSERT INTO files SELECT DISTINCT 'timetables/' || file, substr(file, 1, 16) FROM editions
    """,
)
"""The schema's migrations: the SQL that each version adds to the one before."""
VERSION = len(STEPS)


class StoreError(TorchmsvarError):
    """The store cannot be used for now. `is_full` tells a lack of room from other causes."""

    def __init__(self, message: str, is_full: bool = False) -> None:
        super().__init__(message)
        self.is_full = is_full


def statements_after(version: int) -> list[str]:
    """Return the SQL statements that bring a store of some version up to date."""
    return [statement.strip() for step in STEPS[version:] for statement in step.split(";")]


def connect(folder: Path, flags: str = "") -> tuple[sqlite3.Connection, int]:
    """Open a store's database with some URI flags, and return its version too. Another program's is refused."""
    path = folder / FILE
    db = sqlite3.connect(f"{path.absolute().as_uri()}?{flags}", uri=True, check_same_thread=False)
    db.text_factory = lambda text: text.decode(errors="replace")  # A damaged text must not end a whole query.
    try:
        version = db.execute("PRAGMA user_version").fetchone()[0]
        tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
        if tables and not (version and {"entries", "marks"} <= tables):
            raise InputError(f"{path} is not a store of torchmsvar's. Give another folder as --state.")
        if version > VERSION:
            raise InputError(
                f"{path} has version {version}, newer than this release reads ({VERSION}). Upgrade torchmsvar."
            )
    except BaseException:
        db.close()
        raise
    return db, version


def explained(folder: Path, error: sqlite3.Error) -> StoreError:
    """Turn an error of SQLite's into a `StoreError` that gives its cause and remedy."""
    path = folder / FILE
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        return StoreError(f"{path} is locked by another program. End that program's transaction, or close it.")
    if code == sqlite3.SQLITE_FULL:
        return StoreError(f"The disk of {path} is full. Make room on it.", is_full=True)
    if code == sqlite3.SQLITE_IOERR:
        return StoreError(f"The disk of {path} is full or failing ({error}). Make room on it.", is_full=True)
    if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
        return StoreError(f"{path} cannot be written ({error}). Check the rights to it and to its folder.")
    return StoreError(f"{path} is damaged ({error}). Restore it from a backup, or give a new --state.")
