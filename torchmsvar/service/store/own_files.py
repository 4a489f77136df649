"""The list of the files that a server has made in its folder. It replaces and deletes no others."""

import hashlib
import logging
import secrets
import shutil
import sqlite3
from collections.abc import Callable, Container
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from torchmsvar.core.errors import InputError
from torchmsvar.core.files import make_folder, write_atomically

log = logging.getLogger("torchmsvar")

MODELS, TIMETABLES, COUNTS, _SCRATCH = "models", "timetables", "counts", "refit-"
LASTING = "every-date"
"""A stored file of counts is named by its last service date, and one that has only vehicles' sizes by this."""


def count_files(state: Path, since: str = "") -> list[Path]:
    """Return the stored files of counts that have a day from `since` on, in the order in which they came."""
    paths = [path for path in (state / COUNTS).glob("[!.]*") if path.name >= since]
    return sorted(paths, key=lambda path: path.stat().st_mtime_ns)


def digest_of(content: bytes) -> str:
    """Return a short SHA-256 digest of a file's bytes."""
    return hashlib.sha256(content).hexdigest()[:16]


def digest_at(path: Path) -> str:
    """Return the digest of a file or, if it cannot be read, a text that no digest equals."""
    try:
        return digest_of(path.read_bytes())
    except OSError:
        return "unreadable"


class OwnFiles:
    """The files that a server owns: each is listed in the database, and still has the bytes that the server gave it.

    A file is listed before it is written, so a crash between the two leaves no file of the server's unlisted.
    """

    def __init__(
        self,
        folder: Path,
        read: Callable[..., list[Any]],
        writing: Callable[[str], AbstractContextManager[sqlite3.Connection]],
    ) -> None:
        self._folder = folder
        self._read = read
        self._writing = writing

    def is_foreign(self, path: Path) -> bool:
        """Return whether a path holds something that the server did not make, or that somebody has changed since."""
        query = "SELECT 1 FROM files WHERE path = ? AND digest = ?"
        return path.exists() and not self._read(query, self._name(path), digest_at(path))

    def write(self, path: Path, content: bytes) -> None:
        """Create a file, or replace one of the server's. A file that has these bytes already keeps its owner."""
        name, old, new = self._name(path), digest_at(path), digest_of(content)
        if old == new:
            return
        if self.is_foreign(path):
            raise InputError(f"{path} is damaged, or is not the server's own, so it is not replaced. Move it away.")
        with self._writing("notes") as db:
            # The old digest stays, for a crash just now, and for a backup that has just copied the old file.
            db.execute("DELETE FROM files WHERE path = ? AND digest != ?", (name, old))
            db.execute("REPLACE INTO files VALUES (?, ?)", (name, new))
        make_folder(path.parent)
        write_atomically(path, content)

    def delete(self, path: Path, reason: str) -> None:
        """Delete a file if it is the server's, and log that."""
        if path.is_file() and not self.is_foreign(path):
            path.unlink()
            log.info("Deleted %s, %s.", path, reason)
        self._unlist(path)

    def delete_timetables(self, but: Container[str]) -> None:
        """Delete the server's copies of timetables, but for those with some names."""
        for path in self._listed(f"{TIMETABLES}/"):
            if path.name not in but:
                self.delete(path, "a timetable that no kept record needs")

    def delete_counts(self, before: str) -> None:
        """Delete the files of counts whose last day is before a date."""
        for path in self._listed(f"{COUNTS}/"):
            if path.name < before:
                self.delete(path, "counts that are older than --keep-days")

    def new_scratch(self) -> Path:
        """Create a folder for a refit's work, under a name that nobody else would choose."""
        path = self._folder / f"{_SCRATCH}{secrets.token_hex(8)}"
        with self._writing("notes") as db:
            db.execute("INSERT INTO files VALUES (?, '')", (self._name(path),))
        return make_folder(path)

    def delete_scratch(self) -> None:
        """Delete every folder from `new_scratch`, with any that a crash has left."""
        for path in self._listed(_SCRATCH):
            if path.exists():
                shutil.rmtree(path, ignore_errors=True)
                log.info("Deleted %s, a refit's working folder.", path)
            self._unlist(path)

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()

    def _listed(self, prefix: str) -> list[Path]:
        names = self._read("SELECT DISTINCT path FROM files WHERE path GLOB ?", f"{prefix}*")
        return [self._folder / name for (name,) in names if ".." not in name]

    def _unlist(self, path: Path) -> None:
        with self._writing("notes") as db:
            db.execute("DELETE FROM files WHERE path = ?", (self._name(path),))


def adopt_models(db: sqlite3.Connection, folder: Path) -> None:
    """List the models with a refit's names as the server's own, if it ever refitted. Version 2 had no such list."""
    if db.execute("SELECT 1 FROM notes WHERE name = 'refit'").fetchone():
        for path in (folder / MODELS).glob(f"route-*-{'[0-9a-f]' * 8}.safetensors"):
            db.execute("REPLACE INTO files VALUES (?, ?)", (f"{MODELS}/{path.name}", digest_at(path)))
