"""Opening files of any supported kind as raw tables. Cells are not interpreted here."""

import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias, cast

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import python_calamine

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import PathLike
from torchmsvar.core.limits import LIMITS, check_limit
from torchmsvar.core.settings import DataSettings
from torchmsvar.io.cells import plain
from torchmsvar.io.schema import Schema, Source
from torchmsvar.io.text import TITLE_ROWS, count_bytes, count_known, text_tables, whole_rows

Data: TypeAlias = pd.DataFrame | PathLike | Sequence[Any]
"""Files, folders or DataFrames, or what a `Reader` has already made of them."""
_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".gz", ".zip", ".parquet", ".pq", ".xlsx", ".xls", ".ods"}
_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"
_MESSAGE = re.compile(rb"\n[\x05-\x7f]\n[\x01-\x09][12]")  # A header whose first field is the version.
_MESSAGE_SUFFIXES = {".pb", ".pbf", ".bin", ".proto", ".dat", ""}
_PART_BYTES = 2**23
_DEEPEST = 3
_BYTES_PER_CELL = 32
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError, csv.Error, pa.ArrowException)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_HEAD_BYTES = 2**16
_PARTS_KEPT = 32


class Download(NamedTuple):
    """A file that is in memory, and what to call it."""

    name: str
    content: bytes


def files_within(folder: Path, only: Container[str] | None = None) -> list[Path]:
    """The files that are read when a folder is given."""
    return sorted(path for path in folder.rglob("*") if _is_wanted(path.relative_to(folder), only) and path.is_file())


def _is_wanted(path: Path, only: Container[str] | None) -> bool:
    if any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts):
        return False
    return path.suffix.lower() in _SUFFIXES | _MESSAGE_SUFFIXES if only is None else path.name.lower() in only


def _cells_spanned(sheet: bytes) -> int:
    """The cells in a worksheet's full grid. All are read, so one far-off cell could take all the memory."""
    columns = {found[1] for found in re.finditer(rb'<c r="([A-Z]{1,3})', sheet)}
    widths = [sum((letter - 64) * 26**place for place, letter in enumerate(name[::-1])) for name in columns]
    return max(widths, default=0) * max(map(int, re.findall(rb'<row r="(\d{1,9})"', sheet)), default=0)


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, python_calamine.CalamineError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{name} is damaged or not a table ({reason}). Export it again.") from error


def name_of(data: Any) -> str:
    """The name for some input in a message: its path if it is one file or folder, or else "The table"."""
    items = data if isinstance(data, list | tuple) else [data]
    return str(items[0]) if len(items) == 1 and isinstance(items[0], str | os.PathLike) else "The table"


class Opener:
    """Opens files, tells each one's kind from its content, and keeps the totals that the limits apply to.

    Args:
        schemas: the kinds of table that are expected, by whose headers title rows are told from the header.
        settings: for the encoding, and the user's own headers.
        faults: counts what is dropped.
        only: the names of the files that are wanted from a folder or an archive, if not all.
        in_parts: tells from a table's first rows that the caller takes it in parts and does not keep them. No limit
            then applies to its size.
    """

    def __init__(
        self,
        schemas: Iterable[Schema],
        settings: DataSettings,
        faults: Faults,
        only: Container[str] | None = None,
        in_parts: Callable[[Source], bool] = lambda _: False,
    ) -> None:
        self._known = set(map(plain, settings.columns.values())).union(*(schema.headers for schema in schemas))
        self._encoding = settings.encoding
        self._faults = faults
        self._only = only
        self._in_parts = in_parts
        self._totals: Counter[str] = Counter()

    def open(self, data: Data) -> Iterator[Source]:
        """Yield every table in some files, folders or DataFrames, one at a time."""
        for item in data if isinstance(data, list | tuple) else [data]:
            if isinstance(item, Source):
                yield item
            elif isinstance(item, Download):
                yield from self._stream(Source(item.name), io.BytesIO(item.content), len(item.content), depth=0)
            elif isinstance(item, pd.DataFrame):
                yield from self._frame(Source("The table", item))
            elif not isinstance(item, str | os.PathLike):
                raise InputError(f"Records must be a DataFrame, a path or a list of them, not a {type(item).__name__}.")
            elif os.path.isdir(item):
                for path in files_within(Path(item), self._only):
                    yield from self._file(path, optional=True)
            else:
                yield from self._file(Path(item), optional=False)

    def _count(self, what: str, amount: int, name: str) -> None:
        self._totals[what] += amount
        check_limit(what, self._totals[what], name if amount == self._totals[what] else f"The input up to {name}")

    def _frame(self, source: Source) -> Iterator[Source]:
        if not self._in_parts(source):
            self._count("rows", len(source.table), source.name)
            yield source
            return
        rows = _PART_BYTES // _BYTES_PER_CELL
        for start in range(0, max(1, len(source.table)), rows):
            yield source._replace(table=source.table.iloc[start : start + rows])

    def _file(self, path: Path, optional: bool) -> Iterator[Source]:
        try:
            with path.open("rb") as file:
                stream = file if file.seekable() else io.BytesIO(file.read())
                yield from self._stream(Source(str(path), optional=optional), stream, path.stat().st_size, depth=0)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error

    def _stream(self, file: Source, stream: IO[bytes], size: int, depth: int) -> Iterator[Source]:
        """Yield the tables of one `file`, which is said to have at least `size` bytes."""
        name = file.name
        if depth > _DEEPEST:
            raise InputError(f"{name} is packed more than {_DEEPEST} times over. Unpack it first.")
        with _damage_reported(name):
            head = stream.read(_HEAD_BYTES)
            stream.seek(0)
            if head.startswith(_GZIP):
                with gzip.open(stream) as unpacked:
                    yield from self._stream(file, cast(IO[bytes], unpacked), size, depth + 1)
            elif head.startswith(_ZIP):
                yield from self._archive(file, stream, depth)
            elif head.startswith(_OLD_WORKBOOK):
                yield from self._workbook(file, stream, size)
            elif head.startswith(_PARQUET):
                yield from self._parquet(file, pq.ParquetFile(stream, buffer_size=_HEAD_BYTES, pre_buffer=False))
            elif _MESSAGE.match(head):
                message = stream.read(LIMITS["bytes in one message"][0] + 1) if len(head) == _HEAD_BYTES else head
                check_limit("bytes in one message", len(message), name)
                yield file._replace(message=message)
            elif not file.optional or Path(name).suffix.lower() not in _MESSAGE_SUFFIXES:
                yield from self._text(file, stream, head, size)

    def _archive(self, file: Source, stream: IO[bytes], depth: int) -> Iterator[Source]:
        with zipfile.ZipFile(stream) as archive:
            members = [each for each in archive.infolist() if not each.is_dir()]
            if _is_workbook(archive):
                size = sum(member.file_size for member in members)
                check_limit("bytes once unpacked", size, file.name)
                for member in [each for each in members if "worksheets/" in each.filename]:
                    with archive.open(member) as sheet:
                        cells = _cells_spanned(sheet.read(member.file_size + 1))
                    check_limit("bytes once unpacked", _BYTES_PER_CELL * cells, file.name)
                stream.seek(0)
                yield from self._workbook(file, stream, size)
                return
            members = [each for each in members if _is_wanted(Path(each.filename), self._only)]
            for member in sorted(members, key=lambda each: each.filename):
                inner = Source(f"{file.name}/{member.filename}", optional=file.optional or len(members) > 1)
                with archive.open(member) as unpacked:
                    yield from self._stream(inner, unpacked, member.file_size, depth + 1)

    def _workbook(self, file: Source, stream: IO[bytes], size: int) -> Iterator[Source]:
        self._count("bytes once unpacked", size, file.name)
        book = python_calamine.CalamineWorkbook.from_filelike(stream)
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title, load_merged_cells=False)
            self._count("rows", sheet.total_height, file.name)
            check_limit("columns", sheet.total_width, file.name)
            rows = sheet.to_python(skip_empty_area=False) or [[]]
            header = max(range(min(len(rows), TITLE_ROWS)), key=lambda row: count_known(rows[row], self._known))
            numbers = pd.RangeIndex(header + 2, len(rows) + 1)
            table = pd.DataFrame(rows[header + 1 :], numbers, [str(cell) for cell in rows[header]], dtype=object)
            yield Source(f"{file.name} [{title}]", table, file.optional or len(book.sheet_names) > 1)

    def _parquet(self, file: Source, parquet: pq.ParquetFile) -> Iterator[Source]:
        metadata = parquet.metadata
        check_limit("columns", metadata.num_columns, file.name)
        head = next(parquet.iter_batches(TITLE_ROWS), None)
        if head is not None and self._in_parts(file._replace(table=head.to_pandas(ignore_metadata=True))):
            batches = parquet.iter_batches(_PART_BYTES // 8 // metadata.num_columns)
        else:
            self._count("rows", metadata.num_rows, file.name)
            unpacked = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
            self._count("bytes once unpacked", max(unpacked, 4 * metadata.num_rows * metadata.num_columns), file.name)
            batches = [parquet.read()]
        rows = 0
        for batch in batches:
            table = batch.to_pandas(ignore_metadata=True, strings_to_categorical=True)
            yield file._replace(table=table.set_axis(pd.RangeIndex(rows + 1, rows + len(table) + 1)))
            rows += len(table)

    def _text(self, file: Source, stream: IO[bytes], head: bytes, size: int) -> Iterator[Source]:
        def tables(blocks: Iterable[bytes], faults: Faults) -> Iterator[pd.DataFrame]:
            return text_tables(file.name, iter(blocks), self._known, self._encoding, faults)

        first_rows = head.rpartition(b"\n")[0] if b"\0" not in head else b""  # UTF-16 cannot be cut at that byte.
        sample = None
        with suppress(InputError):  # If the fault is real, reading the whole file raises it again.
            sample = next(tables([first_rows], Faults())) if first_rows and len(head) == _HEAD_BYTES else None
        if sample is not None and self._in_parts(file._replace(table=sample)):
            yield from (file._replace(table=each) for each in tables(whole_rows(stream, _PART_BYTES), self._faults))
            return
        check_limit("bytes once unpacked", size, file.name)
        totals_before = self._totals.copy()
        blocks: list[bytes] = []
        # A very large file is only counted at first, so that one past a limit is refused before it takes much memory.
        while block := stream.read(_PART_BYTES):
            line_ends = count_bytes(block, b"\n") or count_bytes(block, b"\r")
            check_limit("bytes in one row", 0 if line_ends else len(block), file.name)
            self._count("rows", line_ends, file.name)
            self._count("bytes once unpacked", len(block), file.name)
            blocks.append(block if len(blocks) < _PARTS_KEPT else b"")
        if len(blocks) > _PARTS_KEPT:
            stream.seek(0)
            blocks = [stream.read()]
        source = file._replace(table=next(tables([b"".join(blocks)], self._faults)))
        if self._in_parts(source):
            self._totals = totals_before
        yield source
