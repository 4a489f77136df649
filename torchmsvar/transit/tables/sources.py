"""Opening files of any supported kind as raw tables. Cells are not interpreted here."""

import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias, cast

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import python_calamine

from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables.text import TITLE_ROWS, TextReader, count_bytes, whole_rows

Data: TypeAlias = pd.DataFrame | PathLike | Sequence[Any]

_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".gz", ".zip", ".parquet", ".pq", ".xlsx", ".xls", ".ods"}
_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"
_MESSAGE = re.compile(rb"\n[\x05-\x7f]\n[\x01-\x09][12]")  # A header whose first field is the version.
_MESSAGE_SUFFIXES = {".pb", ".pbf", ".bin", ".proto", ".dat", ""}
_NO_TABLE = pd.DataFrame()
_SMALL_BYTES = 2**22  # Even packed tenfold, a file of this size is only a few parts.
_LARGE_BYTES = 2**26  # A file of more has its rows counted before it is held in memory.
_PART_BYTES = 2**23
_HEAD_BYTES = 2**16
_DEEPEST = 3
_BYTES_PER_CELL = 32
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError, csv.Error, pa.ArrowException)


class Source(NamedTuple):
    """One raw table. Its index is the row number that the user sees."""

    name: str
    table: pd.DataFrame
    optional: bool = False
    """Whether it merely lay in a folder, an archive or a workbook, and may be about something else."""
    message: bytes = b""
    """A GTFS-realtime message, in place of a table."""


class Download(NamedTuple):
    """A file that is in memory, and what to call it."""

    name: str
    content: bytes


Test: TypeAlias = Callable[[Source], bool]


def open_sources(
    data: Data, settings: DataSettings, faults: Faults, only: Container[str] | None = None, in_parts: Test | None = None
) -> Iterator[Source]:
    """Every table in some files, folders or DataFrames, one at a time.

    `only` names the files wanted from within. `in_parts` tells from a table's first rows that the caller can take it
    in parts and will not keep them, so that no limit applies to its size.
    """
    opener = _Opener(settings, faults, only, in_parts)
    for item in data if isinstance(data, list | tuple) else [data]:
        if isinstance(item, Source):
            yield item
        elif isinstance(item, Download):
            yield from opener.content(*item, optional=False, depth=0)
        elif isinstance(item, pd.DataFrame):
            yield from opener.table(Source("The table", item))
        elif not isinstance(item, str | os.PathLike):
            raise InputError(f"Records must be a DataFrame, a path or a list of them, not a {type(item).__name__}.")
        elif os.path.isdir(item):
            for path in files_within(Path(item), only):
                yield from opener.file(path, optional=True)
        else:
            yield from opener.file(Path(item), optional=False)


def files_within(folder: Path, only: Container[str] | None = None) -> list[Path]:
    """The files that are read when a folder is given."""
    return sorted(path for path in folder.rglob("*") if _is_wanted(path.relative_to(folder), only) and path.is_file())


def _is_wanted(path: Path, only: Container[str] | None) -> bool:
    if any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts):
        return False
    return path.suffix.lower() in _SUFFIXES | _MESSAGE_SUFFIXES if only is None else path.name.lower() in only


def _cells_spanned(sheet: bytes) -> int:
    """A worksheet is read as a full grid, so one far-off cell in a small file could take all the memory."""
    columns = {found[1] for found in re.finditer(rb'<c r="([A-Z]{1,3})', sheet)}
    widths = [sum((letter - 64) * 26**place for place, letter in enumerate(name[::-1])) for name in columns]
    return max(widths, default=0) * max(map(int, re.findall(rb'<row r="(\d{1,9})"', sheet)), default=0)


class _Opener:
    """Tells a file's kind from its content, and keeps the totals that the limits apply to."""

    def __init__(
        self, settings: DataSettings, faults: Faults, only: Container[str] | None, in_parts: Test | None
    ) -> None:
        self.settings = settings
        self.only = only
        self.in_parts = in_parts
        self.reader = TextReader(settings, faults)
        self.totals = {"rows": 0, "bytes once unpacked": 0}

    def count(self, what: str, amount: int, name: str) -> None:
        self.totals[what] += amount
        check_limit(what, self.totals[what], name if amount == self.totals[what] else f"The input up to {name}")

    def check_rows(self, name: str, streams: Iterable[IO[bytes]]) -> int:
        """Read through some files, keeping nothing, and stop at the first limit that they pass. Gives their size."""
        size = rows = 0
        for stream in streams:
            while part := stream.read(_PART_BYTES):
                size += len(part)
                line_ends = count_bytes(part, b"\n") or count_bytes(part, b"\r")
                rows += line_ends
                if not line_ends:
                    check_limit("bytes in one row", len(part), name)
                check_limit("bytes once unpacked", size, name)
                check_limit("rows", rows, name)
        return size

    def table(self, source: Source) -> Iterator[Source]:
        if not self.passes(source):
            self.count("rows", len(source.table), source.name)
            yield source
            return
        rows = _PART_BYTES // _BYTES_PER_CELL
        for start in range(0, max(1, len(source.table)), rows):
            yield source._replace(table=source.table.iloc[start : start + rows])

    def file(self, path: Path, optional: bool) -> Iterator[Source]:
        try:
            with path.open("rb") as stream:
                yield from self.stream(str(path), stream, path.stat().st_size, optional, depth=0)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error

    def stream(self, name: str, stream: IO[bytes], size: int, optional: bool, depth: int) -> Iterator[Source]:
        """A file, or a member of a large zip. One whose tables all pass through is not kept, and so does not count."""
        with _damage_reported(name):
            if self.in_parts and size > _SMALL_BYTES:
                if (parts := self.parts(name, stream, optional, depth)) is not None:
                    yield from parts
                    return
                stream.seek(0)
            totals = dict(self.totals)
            self.count("bytes once unpacked", size, name)
            if size > _LARGE_BYTES:
                self.check_rows(name, [stream])
                stream.seek(0)
            all_pass = True
            for source in self.content(name, stream.read(), optional, depth):
                all_pass = all_pass and self.passes(source)
                yield source
            if all_pass:
                self.totals = totals

    def passes(self, source: Source) -> bool:
        return self.in_parts is not None and self.in_parts(source)

    def content(self, name: str, content: bytes, optional: bool, depth: int) -> Iterator[Source]:
        if depth > _DEEPEST:
            raise InputError(f"{name} is packed more than {_DEEPEST} times over. Unpack it first.")
        with _damage_reported(name):
            if content.startswith(_GZIP):
                yield from self.content(name, self.gunzip(name, content), optional, depth + 1)
            elif content.startswith(_ZIP):
                yield from self.archive(name, content, optional, depth)
            elif content.startswith(b"\xd0\xcf\x11\xe0"):
                yield from self.workbook(name, content, optional)
            elif content.startswith(_PARQUET):
                yield Source(name, self.parquet(name, content), optional)
            elif _MESSAGE.match(content):
                check_limit("bytes in one message", len(content), name)
                yield Source(name, _NO_TABLE, optional, content)
            elif not optional or Path(name).suffix.lower() not in _MESSAGE_SUFFIXES:
                yield Source(name, self.text(name, content), optional)

    def gunzip(self, name: str, content: bytes) -> bytes:
        # A gzip file's stated size wraps at 4 GB, so it is measured, without being kept, first.
        check_limit("bytes once unpacked", int.from_bytes(content[-4:], "little") * (len(content) > 2**20), name)
        with gzip.open(io.BytesIO(content)) as stream:
            size = self.check_rows(name, [cast(IO[bytes], stream)])
        self.count("bytes once unpacked", size, name)
        return gzip.decompress(content)

    def archive(self, name: str, content: bytes, optional: bool, depth: int) -> Iterator[Source]:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            is_workbook = _is_workbook(archive)
            members = archive.infolist() if is_workbook else self.wanted_members(archive)
            size = sum(member.file_size for member in members)
            self.count("bytes once unpacked", size, name)
            if size > _LARGE_BYTES and not is_workbook:
                self.check_rows(name, map(archive.open, members))
            if is_workbook:
                sheets = (_unzipped(archive, each) for each in members if "worksheets/" in each.filename)
                check_limit("bytes once unpacked", _BYTES_PER_CELL * max(map(_cells_spanned, sheets), default=0), name)
                yield from self.workbook(name, content, optional)
                return
            for member in members:
                inner = f"{name}/{member.filename}"
                yield from self.content(inner, _unzipped(archive, member), optional or len(members) > 1, depth + 1)

    def wanted_members(self, archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
        members = [each for each in archive.infolist() if _is_wanted(Path(each.filename), self.only)]
        return sorted((each for each in members if not each.is_dir()), key=lambda each: each.filename)

    def workbook(self, name: str, content: bytes, optional: bool) -> Iterator[Source]:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title, load_merged_cells=False)
            self.count("rows", sheet.total_height, name)
            check_limit("columns", sheet.total_width, name)
            rows = sheet.to_python(skip_empty_area=False) or [[]]
            header = max(range(min(len(rows), TITLE_ROWS)), key=lambda row: self.reader.known(rows[row]))
            numbers = pd.RangeIndex(header + 2, len(rows) + 1)
            table = pd.DataFrame(rows[header + 1 :], numbers, [str(cell) for cell in rows[header]], dtype=object)
            yield Source(f"{name} [{title}]", table, optional or len(book.sheet_names) > 1)

    def parquet(self, name: str, content: bytes) -> pd.DataFrame:
        metadata = pq.read_metadata(io.BytesIO(content))
        self.count("rows", metadata.num_rows, name)
        check_limit("columns", metadata.num_columns, name)
        unpacked = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        self.count("bytes once unpacked", max(unpacked, 4 * metadata.num_rows * metadata.num_columns), name)
        return _from_arrow(pq.ParquetFile(io.BytesIO(content)).read(), 0)

    def text(self, name: str, content: bytes) -> pd.DataFrame:
        content = self.reader.plain(name, content)
        line_ends = count_bytes(content, b"\n")
        self.count("rows", line_ends, name)
        return self.reader.table(name, content, line_ends)

    def parts(self, name: str, stream: IO[bytes], optional: bool, depth: int) -> Iterator[Source] | None:
        """A large file a part at a time, or None if it must be read whole."""
        start = _peek(stream, 4)
        if start == _ZIP:
            archive = zipfile.ZipFile(stream)
            return None if _is_workbook(archive) or depth else self.members(name, archive, optional)
        if start == _PARQUET:
            return self.parquet_parts(name, pq.ParquetFile(stream, buffer_size=_HEAD_BYTES, pre_buffer=False), optional)
        unpacked = cast(IO[bytes], gzip.open(stream)) if start.startswith(_GZIP) else stream  # noqa: SIM115
        return self.text_parts(name, unpacked, optional)

    def members(self, name: str, archive: zipfile.ZipFile, optional: bool) -> Iterator[Source]:
        members = self.wanted_members(archive)
        for member in members:
            with archive.open(member) as stream:
                inner = f"{name}/{member.filename}"
                yield from self.stream(inner, stream, member.file_size, optional or len(members) > 1, depth=1)

    def parquet_parts(self, name: str, file: pq.ParquetFile, optional: bool) -> Iterator[Source] | None:
        check_limit("columns", file.metadata.num_columns, name)
        head = next(file.iter_batches(TITLE_ROWS), None)
        if head is None or not self.passes(Source(name, _from_arrow(head, 0))):
            return None

        def sources() -> Iterator[Source]:
            rows = 0
            for batch in file.iter_batches(_PART_BYTES // 8 // file.metadata.num_columns):
                yield Source(name, _from_arrow(batch, rows), optional)
                rows += len(batch)

        return sources()

    def text_parts(self, name: str, stream: IO[bytes], optional: bool) -> Iterator[Source] | None:
        head = _peek(stream, _HEAD_BYTES).rpartition(b"\n")[0]
        if b"\0" in head:  # It is not text, or has several bytes to a letter.
            return None
        try:
            sample = _Opener(self.settings, Faults(), None, None).text(name, head)
        except InputError:
            return None
        if not len(sample) or not self.passes(Source(name, sample)):
            return None
        top = b"".join(stream.readline(_HEAD_BYTES) for _ in range(sample.index[0] - 1))

        def sources() -> Iterator[Source]:
            rows = 0
            for block in whole_rows(stream, _PART_BYTES, top):
                content = self.reader.plain(name, block)
                line_ends = count_bytes(content, b"\n")
                yield Source(name, self.reader.table(name, content, line_ends, rows), optional)
                rows += line_ends - top.count(b"\n")

        return sources()


def _peek(stream: IO[bytes], size: int) -> bytes:
    start = stream.read(size)
    stream.seek(0)
    return start


def _unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """No more than its stated size is unpacked. `ZipFile.read` would unpack a gigabyte before it compared the two."""
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def _from_arrow(rows: pa.Table | pa.RecordBatch, rows_before: int) -> pd.DataFrame:
    table = rows.to_pandas(ignore_metadata=True, strings_to_categorical=True)
    return table.set_axis(pd.RangeIndex(rows_before + 1, rows_before + len(table) + 1))


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, python_calamine.CalamineError) as error:
        reason = " ".join(str(error).split()).removeprefix("Error tokenizing data. C error: ")[:200]
        raise InputError(f"{name} is damaged or not a table ({reason}). Export it again.") from error
