"""Delimited text as a raw table, whatever its encoding, separator, line ends and title rows."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, Any

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import LIMITS, check_limit
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables.columns import match_columns

TITLE_ROWS = 50
"""The header is looked for this far down."""

_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_BYTES_AT_ONCE = 2**18  # They stay in the processor's cache.
_LINES_IN_A_CELL = 100  # A quote that is open for longer is taken for a stray one.


class TextReader:
    """Reads files, or parts of them, in two steps, between which the rows can be counted."""

    def __init__(self, settings: DataSettings, faults: Faults) -> None:
        self.settings = settings
        self.faults = faults
        self._guessed: dict[str, str] = {}

    def plain(self, name: str, content: bytes) -> bytes:
        """As UTF-8, with one kind of line end."""
        content = self.to_utf8(name, content)
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n") if b"\r\r" not in content else content
            content = re.sub(rb"\r+\n?", b"\n", content) if b"\r" in content else content
        return content.rstrip(b"\x1a\0")

    def table(self, name: str, content: bytes, line_ends: int, rows_before: int = 0) -> pd.DataFrame:
        """From `plain` content with so many `line_ends`. In the file, `rows_before` lie between header and body."""
        if b"\0" in content:
            raise InputError(f"{name} is not text. Give CSV, TSV, Parquet or xlsx, or a gzip or zip of them.")
        _check_row_lengths(name, content)
        lines = list(islice(io.BytesIO(content), TITLE_ROWS)) or [b""]
        options = [
            (row, separator, next(csv.reader([line[:65536].decode(errors="ignore")], delimiter=separator), []))
            for row, line in enumerate(lines)
            for separator in ",;\t|"
            if separator == "," or separator.encode() in line
        ]
        row, separator, header = max(options, key=lambda each: (self.known(each[2]), -each[0], len(each[2])))
        start = sum(map(len, lines[: row + 1]))
        count = line_ends - row - content.endswith(b"\n")
        row += rows_before
        check_limit("columns", len(header), name)
        check_limit("bytes once unpacked", len(header) * count, name)  # Short rows are padded.
        if (table := _regular_table(content, start, separator, count, len(header))) is not None:
            return table.set_axis(table.index + row + 2).set_axis(header, axis=1)
        separators_per_row = content.count(separator.encode(), start) // max(count, 1)
        check_limit("columns", separators_per_row, name)
        # A leading row of empty cells fixes the width, with two to spare for catching rows that spill over.
        ruler = separator.encode() * (len(header) + 1) + b"\n"
        with warnings.catch_warnings(record=True) as too_long:
            warnings.simplefilter("always", pd.errors.ParserWarning)
            table = pd.read_csv(
                io.BytesIO(ruler + content[start:]),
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
        """By its mark, by the settings, or else by a guess."""
        if self.settings.encoding is None and b"\0" not in content[:200] and content.isascii():
            return content
        marked = next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), None)
        encoding = marked or self.settings.encoding or self.guess_encoding(name, content)
        try:
            return content.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeError as error:
            raise InputError(f"{name} is not {encoding} text. Set data.encoding, or save it as UTF-8.") from error

    def guess_encoding(self, name: str, content: bytes) -> str:
        """Any but a form of Unicode is counted as a fault."""
        for encoding, high_bytes in (("utf-16-le", content[1:200:2]), ("utf-16-be", content[:200:2])):
            if high_bytes.count(0) > len(high_bytes) / 2:
                return encoding
        try:
            content.decode()
        except UnicodeError:
            if name in self._guessed:
                return self._guessed[name]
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
            return self._guessed.setdefault(name, encoding)
        return "utf-8"

    def known(self, cells: Iterable[Any]) -> int:
        """How many of a row's cells are the headers of known columns."""
        return len(match_columns(map(str, cells), self.settings.columns))


def count_bytes(content: bytes, byte: bytes) -> int:
    """As `bytes.count`, which is several times slower."""
    every = np.frombuffer(content, np.uint8)
    starts = range(0, len(every), _BYTES_AT_ONCE)
    return sum(int(np.count_nonzero(every[start : start + _BYTES_AT_ONCE] == ord(byte))) for start in starts)


def _check_row_lengths(name: str, content: bytes) -> None:
    """A parser keeps some tens of bytes for each cell of a row, before it finds that they are too many."""
    most, start = LIMITS["bytes in one row"][0], 0
    while len(content) - start > most:
        line_end = content.rfind(b"\n", start, start + most + 1)
        if line_end < 0:
            check_limit("bytes in one row", most + 1, name)
        start = line_end + 1


def _regular_table(content: bytes, start: int, separator: str, rows: int, width: int) -> pd.DataFrame | None:
    """A shortcut for a table in which every line from `start` is a whole row, and quotes are in their places."""
    if b'"' in content and (b' "' in content or count_bytes(content, b'"') % 2):
        return None
    names = [str(index) for index in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content).slice(start)),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return table.to_pandas(types_mapper=pd.ArrowDtype) if table.num_rows == rows else None


def whole_rows(stream: IO[bytes], size: int, top: bytes) -> Iterator[bytes]:
    """The rest of a stream, in blocks of about this many bytes that start with `top` and end where rows do."""
    while block := stream.read(size):
        more = [stream.readline(size)]
        quotes = (count_bytes(block, b'"') if b'"' in block else 0) + more[0].count(b'"')
        while quotes % 2 and len(more) < _LINES_IN_A_CELL:
            more.append(stream.readline(size))
            quotes += more[-1].count(b'"')
        yield b"".join([top, block, *more])
