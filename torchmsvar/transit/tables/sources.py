"""Opening files of any supported kind as raw tables. Cells are not interpreted here."""

import csv
import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import charset_normalizer
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import python_calamine
from pyarrow import csv as arrow_csv

from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables.columns import match_columns

Data: TypeAlias = pd.DataFrame | PathLike | Sequence[Any]

_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".gz", ".zip", ".parquet", ".pq", ".xlsx", ".xls", ".ods"}
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_MESSAGE = re.compile(rb"\n[\x05-\x7f]\n[\x01-\x09][12]")  # A header whose first field is the version.
_MESSAGE_SUFFIXES = {".pb", ".pbf", ".bin", ".proto", ".dat", ""}
_NO_TABLE = pd.DataFrame()
_LARGE_BYTES = 2**20
_TITLE_ROWS = 50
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


def open_sources(
    data: Data, settings: DataSettings, faults: Faults, only: Container[str] | None = None
) -> Iterator[Source]:
    """Every table in some files, folders or DataFrames, one at a time. `only` names the files wanted from within."""
    opener = _Opener(settings, faults, only)
    for item in data if isinstance(data, list | tuple) else [data]:
        if isinstance(item, Source):
            yield item
        elif isinstance(item, pd.DataFrame):
            opener.count("rows", len(item), "The table")
            yield Source("The table", item)
        elif not isinstance(item, str | os.PathLike):
            raise InputError(f"Records must be a DataFrame, a path or a list of them, not a {type(item).__name__}.")
        elif os.path.isdir(item):
            paths = sorted(path for path in Path(item).rglob("*") if opener.wants(path.relative_to(item)))
            for path in filter(Path.is_file, paths):
                yield from opener.file(path, optional=True)
        else:
            yield from opener.file(Path(item), optional=False)


def _cells_spanned(sheet: bytes) -> int:
    """A worksheet is read as a full grid, so one far-off cell in a small file could take all the memory."""
    columns = {found[1] for found in re.finditer(rb'<c r="([A-Z]{1,3})', sheet)}
    widths = [sum((letter - 64) * 26**place for place, letter in enumerate(name[::-1])) for name in columns]
    return max(widths, default=0) * max(map(int, re.findall(rb'<row r="(\d{1,9})"', sheet)), default=0)


class _Opener:
    """Tells a file's kind from its content, and keeps the totals that the limits apply to."""

    def __init__(self, settings: DataSettings, faults: Faults, only: Container[str] | None) -> None:
        self.settings, self.faults, self.only = settings, faults, only
        self.totals = {"rows": 0, "bytes once unpacked": 0}

    def wants(self, path: Path) -> bool:
        hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
        named = (
            path.suffix.lower() in _SUFFIXES | _MESSAGE_SUFFIXES
            if self.only is None
            else path.name.lower() in self.only
        )
        return named and not hidden

    def count(self, what: str, amount: int, name: str) -> None:
        self.totals[what] += amount
        check_limit(what, self.totals[what], name if amount == self.totals[what] else f"The input up to {name}")

    def file(self, path: Path, optional: bool) -> Iterator[Source]:
        try:
            self.count("bytes once unpacked", path.stat().st_size, str(path))
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        yield from self.content(str(path), content, optional, depth=0)

    def content(self, name: str, content: bytes, optional: bool, depth: int) -> Iterator[Source]:
        if depth > _DEEPEST:
            raise InputError(f"{name} is packed more than {_DEEPEST} times over. Unpack it first.")
        try:
            if content.startswith(b"\x1f\x8b"):
                yield from self.content(name, self.gunzip(name, content), optional, depth + 1)
            elif content.startswith(b"PK\x03\x04"):
                yield from self.archive(name, content, optional, depth)
            elif content.startswith(b"\xd0\xcf\x11\xe0"):
                yield from self.workbook(name, content, optional)
            elif content.startswith(b"PAR1"):
                yield Source(name, self.parquet(name, content), optional)
            elif _MESSAGE.match(content):
                check_limit("bytes in one message", len(content), name)
                yield Source(name, _NO_TABLE, optional, content)
            elif not optional or Path(name).suffix.lower() not in _MESSAGE_SUFFIXES:
                yield Source(name, self.text(name, content), optional)
        except InputError:
            raise
        except (*_DAMAGE, python_calamine.CalamineError) as error:
            reason = " ".join(str(error).split()).removeprefix("Error tokenizing data. C error: ")[:200]
            raise InputError(f"{name} is damaged or not a table ({reason}). Export it again.") from error

    def gunzip(self, name: str, content: bytes) -> bytes:
        # A gzip file's stated size wraps at 4 GB, so it is measured, without being kept, first.
        check_limit("bytes once unpacked", int.from_bytes(content[-4:], "little") * (len(content) > 2**20), name)
        with gzip.open(io.BytesIO(content)) as stream:
            while chunk := stream.read(2**24):
                self.count("bytes once unpacked", len(chunk), name)
        return gzip.decompress(content)

    def archive(self, name: str, content: bytes, optional: bool, depth: int) -> Iterator[Source]:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            is_workbook = {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
            members = [
                each
                for each in archive.infolist()
                if is_workbook or (self.wants(Path(each.filename)) and not each.is_dir())
            ]
            self.count("bytes once unpacked", sum(member.file_size for member in members), name)
            if is_workbook:
                sheets = (archive.read(each) for each in members if "worksheets/" in each.filename)
                check_limit("bytes once unpacked", _BYTES_PER_CELL * max(map(_cells_spanned, sheets), default=0), name)
                yield from self.workbook(name, content, optional)
                return
            for member in sorted(members, key=lambda each: each.filename):
                inner = f"{name}/{member.filename}"
                yield from self.content(inner, archive.read(member), optional or len(members) > 1, depth + 1)

    def workbook(self, name: str, content: bytes, optional: bool) -> Iterator[Source]:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title)
            self.count("rows", sheet.total_height, name)
            check_limit("columns", sheet.total_width, name)
            rows = sheet.to_python(skip_empty_area=False) or [[]]
            header = max(range(min(len(rows), _TITLE_ROWS)), key=lambda row: self.known(rows[row]))
            numbers = pd.RangeIndex(header + 2, len(rows) + 1)
            table = pd.DataFrame(rows[header + 1 :], numbers, [str(cell) for cell in rows[header]], dtype=object)
            yield Source(f"{name} [{title}]", table, optional or len(book.sheet_names) > 1)

    def parquet(self, name: str, content: bytes) -> pd.DataFrame:
        metadata = pq.read_metadata(io.BytesIO(content))
        self.count("rows", metadata.num_rows, name)
        check_limit("columns", metadata.num_columns, name)
        unpacked = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        self.count("bytes once unpacked", max(unpacked, 4 * metadata.num_rows * metadata.num_columns), name)
        table = pq.ParquetFile(io.BytesIO(content)).read().to_pandas(ignore_metadata=True, strings_to_categorical=True)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1))

    def text(self, name: str, content: bytes) -> pd.DataFrame:
        content = self.to_utf8(name, content)
        content = (re.sub(rb"\r+\n?", b"\n", content) if b"\r" in content else content).rstrip(b"\x1a\0")
        self.count("rows", content.count(b"\n"), name)
        if b"\0" in content:
            raise InputError(f"{name} is not text. Give CSV, TSV, Parquet or xlsx, or a gzip or zip of them.")
        lines = list(islice(io.BytesIO(content), _TITLE_ROWS)) or [b""]
        options = [
            (row, separator, next(csv.reader([line[:65536].decode(errors="ignore")], delimiter=separator), []))
            for row, line in enumerate(lines)
            for separator in ",;\t|"
        ]
        row, separator, header = max(options, key=lambda each: (self.known(each[2]), -each[0], len(each[2])))
        body = content[sum(map(len, lines[: row + 1])) :]
        check_limit("columns", len(header), name)
        check_limit("bytes once unpacked", len(header) * body.count(b"\n"), name)  # Short rows are padded.
        if (table := _plain_text(body, separator, len(header))) is not None:
            return table.set_axis(table.index + row + 2).set_axis(header, axis=1)
        # A leading row of empty cells fixes the width, with two to spare for catching rows that spill over.
        ruler = separator.encode() * (len(header) + 1) + b"\n"
        with warnings.catch_warnings(record=True) as too_long:
            warnings.simplefilter("always", pd.errors.ParserWarning)
            table = pd.read_csv(
                io.BytesIO(ruler + body),
                sep=separator,
                header=None,
                dtype="category",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                on_bad_lines="warn",
            )
        for line in re.findall(r"Skipping line (\d+)", " ".join(str(warning.message) for warning in too_long)):
            self.faults.add(Kind.RAGGED, 1, f"{name} row {int(line) + row}")
        table = table.set_axis(table.index + row + 1)[1:]
        spilt = table.iloc[:, len(header) :].ne("").to_numpy().any(axis=1)
        self.faults.mark(Kind.RAGGED, spilt, lambda index: f"{name} row {table.index[index]}")
        if spilt.sum() > len(table) / 5:
            raise InputError(
                f"{name}: row {table.index[spilt.argmax()]}, like many others, has more cells than the header. "
                f"Put quotes around cells that contain '{separator}', or save with another separator."
            )
        return table.iloc[~spilt, : len(header)].set_axis(header, axis=1)

    def to_utf8(self, name: str, content: bytes) -> bytes:
        marked = next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), None)
        encoding = marked or self.settings.encoding or self.guess_encoding(name, content)
        try:
            return content.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeError as error:
            raise InputError(f"{name} is not {encoding} text. Set data.encoding, or save it as UTF-8.") from error

    def guess_encoding(self, name: str, content: bytes) -> str:
        for encoding, high_bytes in (("utf-16-le", content[1:200:2]), ("utf-16-be", content[:200:2])):
            if high_bytes.count(0) > len(high_bytes) / 2:
                return encoding
        try:
            content.decode()
        except UnicodeError:
            accented = b"".join(islice((line for line in io.BytesIO(content) if not line.isascii()), 200))[:65536]
            # Lone accented letters mean a Latin script, which a detector often mistakes in a few short ids.
            words = re.findall(rb"[\x80-\xff]+", accented)
            latin = sum(map(len, words)) <= 1.5 * len(words) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", content)
            match = (
                None
                if latin
                else charset_normalizer.from_bytes(accented, cp_exclusion=["utf_16_le", "utf_16_be"]).best()
            )
            encoding = match.encoding if match else "cp1252" if latin else "latin-1"
            self.faults.add(Kind.ENCODING, 1, f"{name}, read as {encoding}")
            return encoding
        return "utf-8"

    def known(self, cells: Iterable[Any]) -> int:
        return len(match_columns(map(str, cells), self.settings.columns))


def _plain_text(body: bytes, separator: str, width: int) -> pd.DataFrame | None:
    """A shortcut for a large table with no quotes, blank lines or ragged rows, whose cells may all differ."""
    if len(body) < _LARGE_BYTES or b'"' in body or b"\n\n" in body or body.startswith(b"\n"):
        return None
    names = [str(index) for index in range(width)]
    as_text = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(body),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator),
            as_text,
        )
    except pa.ArrowInvalid:
        return None
    return pd.DataFrame({name: table[name].combine_chunks().dictionary_encode().to_pandas() for name in names})
