"""Copying a store while its server runs."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import make_folder, write_atomically
from torchmsvar.service.store.database import FILE
from torchmsvar.service.store.editions import editions_of
from torchmsvar.service.store.own_files import COUNTS, MODELS, TIMETABLES, count_files
from torchmsvar.service.store.reading import read_store


def back_up(state: Path, out: Path) -> Faults:
    """Copy a store to `out`, whole or not at all, for a server to start from. Return the damage found in the copy."""
    if os.path.lexists(out):
        raise InputError(f"{out} is there already, and a backup replaces nothing. Give a new name.")
    try:
        partial = Path(tempfile.mkdtemp(".partial", f".{out.name}.", out.parent))
        try:
            damage = _copy(state, partial)
            shutil.copymode(state, partial)
            partial.rename(out)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    except OSError as error:
        raise InputError(f"Cannot copy {state} to {out}: {error.strerror}. Check the paths and the rights.") from error
    return damage


def _copy(state: Path, folder: Path) -> Faults:
    """Copy the models, the counts, the database and the timetables, and check the copy.

    In this order, the database lists each model that is copied, and each timetable that it lists is there.
    """
    _copy_files(list((state / MODELS).glob("[!.]*.safetensors")), folder / MODELS)
    _copy_files(count_files(state), folder / COUNTS)
    with read_store(state) as contents, closing(sqlite3.connect(folder / FILE)) as copy:
        timetables = [state / TIMETABLES / file for _, file in contents.editions()]
        try:
            contents.db.backup(copy)
        except sqlite3.OperationalError as error:
            raise InputError(f"Cannot write to {folder.parent}: {error}. Choose a disk that has room.") from error
    _copy_files(timetables, folder / TIMETABLES)

    with read_store(folder) as contents:
        editions_of(contents)
        for records in (contents.pings(), contents.entries("visit"), contents.entries("trip")):
            for _ in records:  # Reading them checks them.
                pass
    return contents.damage


def _copy_files(paths: list[Path], folder: Path) -> None:
    for path in paths:
        with suppress(FileNotFoundError):
            write_atomically(make_folder(folder) / path.name, path.read_bytes())
