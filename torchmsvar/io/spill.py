"""Keeping tables until they are needed: in memory while they are small, and after that in a temporary file."""

import pickle
import tempfile
import weakref
from functools import cached_property
from typing import IO, NamedTuple

import pandas as pd
import pyarrow as pa

from torchmsvar.core.errors import InputError

_CELLS_IN_MEMORY = 20_000_000  # About 100 MB.


class _OnDisk(NamedTuple):
    start: int
    packed_bytes: int
    plain_bytes: int


class Spill:
    """A list of tables that spills to disk. Its file has no name, so it is private, and goes with the process."""

    def __init__(self) -> None:
        self._tables: list[pd.DataFrame | _OnDisk] = []
        self._cells = 0

    def __len__(self) -> int:
        return len(self._tables)

    def __getitem__(self, number: int) -> pd.DataFrame:
        table = self._tables[number]
        if isinstance(table, pd.DataFrame):
            return table
        self._file.seek(table.start)
        return pickle.loads(pa.decompress(self._file.read(table.packed_bytes), table.plain_bytes, "lz4"))

    def has_room(self, table: pd.DataFrame) -> bool:
        """Whether a table would be kept in memory."""
        return self._cells + table.size <= _CELLS_IN_MEMORY

    def append(self, table: pd.DataFrame) -> None:
        """Add a table, in memory if there is room, and otherwise on disk."""
        self._tables.append(table if self.has_room(table) else self._write(table))
        self._cells += table.size

    def _write(self, table: pd.DataFrame) -> _OnDisk:
        plain = pickle.dumps(table, pickle.HIGHEST_PROTOCOL)
        packed = pa.compress(plain, "lz4")
        try:
            start = self._file.seek(0, 2)
            self._file.write(packed)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Cannot write to {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder that has room."
            ) from error
        return _OnDisk(start, len(packed), len(plain))

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file
