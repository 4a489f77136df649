"""Delimited text as raw tables, whatever its encoding, separator, line ends and title rows."""

import csv
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import IO, Any

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.limits import LIMITS, check_limit
from torchmsvar.io.cells import plain

TITLE_ROWS = 50
"""The number of rows at the top of a table that are searched for the header."""
# With more encodings, such as cp1250 or cp1251, a few accented names are often taken for another language.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_LINE = re.compile(rb"[^\r\n]*(\r\n?|\n|$)")
_BYTES_AT_ONCE = 2**18  # This many stay in the processor's cache.
_LINES_IN_A_CELL = 100  # A quote that is open for longer is taken for a stray one.


def count_known(cells: Iterable[object], known: Container[str]) -> int:
    """Count the cells of a row that are known headers, perhaps after a dotted prefix."""
    return sum(plain(cell) in known or plain(str(cell).rpartition(".")[2]) in known for cell in cells)


def text_tables(
    name: str, blocks: Iterator[bytes], known: Container[str], encoding: str | None, faults: Faults
) -> Iterator[pd.DataFrame]:
    """Parse each of a file's blocks, which end where rows do. The header is the row with most `known` names."""
    header: list[str] = []
    last_row = 0
    for block in blocks:
        content = _as_utf8(name, block, encoding, Faults() if last_row else faults)
        start = 0
        if not last_row:
            lines = [line[0] for line in islice(_LINE.finditer(content), TITLE_ROWS)]
            last_row, separator, header = _find_header(lines, known)
            start = sum(map(len, lines[:last_row]))
            check_limit("columns", lines[last_row - 1].count(separator.encode()) + 1, name)
        table, last_row = _parse(name, memoryview(content)[start:], separator, len(header), last_row, faults)
        yield table.set_axis(header, axis=1)


def _as_utf8(name: str, content: bytes, encoding: str | None, faults: Faults) -> bytes:
    if not content.isascii() or b"\0" in content[:200]:
        allowed = [encoding, "utf_16"] if encoding else _ENCODINGS
        match = charset_normalizer.from_bytes(content, cp_isolation=allowed, threshold=1).best()
        if match is None:
            raise InputError(
                f"{name} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. Set data.encoding, or give "
                "CSV, TSV, Parquet or xlsx, or a gzip or zip of them."
            )
        faults.add(Kind.ENCODING, not encoding and match.encoding == "cp1252", name)
        content = str(match).encode()
    content = content.rstrip(b"\x1a\0")  # Old programs end a file with these bytes.
    if b"\0" in content:
        raise InputError(f"{name} is not text. Give CSV, TSV, Parquet or xlsx, or a gzip or zip of them.")
    _check_row_lengths(name, content)
    return content


def _find_header(lines: Sequence[bytes], known: Container[str]) -> tuple[int, str, list[str]]:
    """Return the header's row number, its separator and its cells."""
    options = [
        (row, separator, _split(line[:65536].decode(errors="ignore"), separator))
        for row, line in enumerate(lines, 1)
        for separator in ",;\t|"
        if separator == "," or separator.encode() in line
    ]
    return max(options, key=lambda each: (count_known(each[2], known), -each[0], len(each[2])))


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _parse(
    name: str, content: bytes | memoryview, separator: str, width: int, rows_before: int, faults: Faults
) -> tuple[pd.DataFrame, int]:
    """Return the rows that are not blank, indexed by their numbers in the file, and the last row's number."""
    lines = count_bytes(content, b"\n") or count_bytes(content, b"\r")
    check_limit("bytes once unpacked", width * lines, name)  # Short rows are padded.
    check_limit("columns", count_bytes(content, separator.encode()) // (lines + 1), name)
    quotes = count_bytes(content, b'"')
    if quotes and b' "' in bytes(content):  # Arrow recognises a quote only at the very start of a cell.
        content = re.sub(rb'("[^"]*")|(?<=%b) +(?=")' % re.escape(separator.encode()), rb"\1", bytes(content))
    uneven: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        uneven[rows_before + row.number] = _split(row.text, separator)
        return "skip"

    names = [str(index) for index in range(max(1, width))]
    as_text = arrow_csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True, check_utf8=False
    )
    reading = arrow_csv.ReadOptions(column_names=names)
    parsing = arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=bool(quotes), ignore_empty_lines=False)
    buffer = pa.py_buffer(content or b"\n")
    try:
        even = arrow_csv.read_csv(buffer, reading, parsing, as_text)
    except pa.ArrowInvalid:  # Some row is uneven or long. Arrow can number rows only in one thread.
        reading.use_threads, reading.block_size = False, len(content) + 1
        parsing.invalid_row_handler = set_aside
        even = arrow_csv.read_csv(buffer, reading, parsing, as_text)
    numbers = pd.RangeIndex(rows_before + 1, rows_before + 1 + len(even) + len(uneven))
    if len(numbers) < lines and quotes % 2:
        raise InputError(f"{name}: a quote in row {numbers[-1]} is never closed. Remove it, or close it.")
    table = even.to_pandas(types_mapper=pd.ArrowDtype).set_axis(numbers.drop(list(uneven)) if uneven else numbers)
    if uneven:
        table = pd.concat([table, _evened(name, uneven, table, separator, faults)]).sort_index()
    table = table.iloc[:, :width]
    return (table.dropna(how="all") if even[0].null_count else table), numbers.stop - 1


def _evened(
    name: str, uneven: Mapping[int, list[str]], even: pd.DataFrame, separator: str, faults: Faults
) -> pd.DataFrame:
    """Pad the rows that are short, and drop those that have more than empty cells beyond the header's."""
    width = even.shape[1]
    ragged = [number for number, cells in uneven.items() if any(map(str.strip, cells[width:]))]
    if len(ragged) > (len(even) + len(uneven)) / 5:
        raise InputError(
            f"{name}: row {ragged[0]}, like many others, has more cells than the header. "
            f"Put quotes around cells that contain '{separator}', or save with another separator."
        )
    faults.add(Kind.RAGGED, len(ragged), f"{name} row {min(ragged, default=0)}")
    rows = [[cell or None for cell in cells[:width]] + [None] * (width - len(cells)) for cells in uneven.values()]
    return pd.DataFrame(rows, list(uneven), even.columns, object).drop(ragged).dropna(how="all").astype(even.dtypes)


def count_bytes(content: bytes | memoryview, byte: bytes) -> int:
    """Count the occurrences of one byte, several times as fast as `bytes.count`."""
    every = np.frombuffer(content, np.uint8)
    starts = range(0, len(every), _BYTES_AT_ONCE)
    return sum(int(np.count_nonzero(every[start : start + _BYTES_AT_ONCE] == ord(byte))) for start in starts)


def _check_row_lengths(name: str, content: bytes) -> None:
    """Refuse a row that is too long. A parser would keep tens of bytes a cell before finding them too many."""
    most, start = LIMITS["bytes in one row"][0], 0
    while len(content) - start > most:
        line_end = max(content.rfind(end, start, start + most + 1) for end in (b"\n", b"\r"))
        if line_end < 0:
            check_limit("bytes in one row", most + 1, name)
        start = line_end + 1


def whole_rows(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """Cut a stream into blocks of about this many bytes, which end where rows do. There is at least one."""
    block = stream.read(size)
    while True:
        more = [stream.readline(size)]
        quotes = (count_bytes(block, b'"') if b'"' in block else 0) + more[0].count(b'"')
        while quotes % 2 and len(more) < _LINES_IN_A_CELL:
            more.append(stream.readline(size))
            quotes += more[-1].count(b'"')
        yield b"".join([block, *more])
        if not (block := stream.read(size)):
            return
