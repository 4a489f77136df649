"""Writing tables as files or terminal text, guarding against cells that a spreadsheet would run as formulas."""

import gzip
import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchmsvar.core.errors import InputError

FORMATS = {".csv": "csv", ".gz": "gzip", ".parquet": "parquet", ".json": "json", ".txt": "table"}
_GZIP_LEVEL = 6  # The gzip command's level. Python's 9 is several times slower.
_FORMULA = re.compile(r"^(\s*[=+\-@]|[\t\r'])")


class InParts(Protocol):
    """A table that may be too large for memory."""

    def __len__(self) -> int: ...

    def parts(self) -> Iterator[pd.DataFrame]:
        """Yield the table in one or more parts, which have the same columns."""


AnyTable: TypeAlias = pd.DataFrame | InParts


def parts_of(table: AnyTable) -> Iterable[pd.DataFrame]:
    """A table's parts. A DataFrame is its own only part."""
    return [table] if isinstance(table, pd.DataFrame) else table.parts()


def format_of(path: Path, formats: dict[str, str] = FORMATS) -> str:
    """The format that a file's name asks for."""
    if path.suffix.lower() not in formats:
        raise InputError(f"The format of {path} is not clear. End its name with one of {', '.join(formats)}.")
    return formats[path.suffix.lower()]


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's rows for JSON, with times in ISO 8601 and the table's own clock, and None for NaN."""
    return json.loads(with_iso_times(table).to_json(orient="records", double_precision=6))


def as_text(table: pd.DataFrame) -> str:
    """A table as aligned columns for a terminal."""
    if not len(table):
        return "(none)"
    text = table.to_string(index=False, float_format="{:.2f}".format, na_rep="")
    return "\n".join(line.rstrip() for line in text.split("\n"))


def encode_table(table: pd.DataFrame, kind: str) -> bytes:
    """Encode a table in one of the `FORMATS`. In CSV, text that a spreadsheet would run gets a leading apostrophe."""
    return b"".join(encode_parts([table], kind))


def encode_parts(tables: Iterable[pd.DataFrame], kind: str) -> Iterator[bytes]:
    """Encode one or more tables with the same columns as one file, of which only a part is ever in memory."""
    if kind == "gzip":
        yield from (gzip.compress(part, _GZIP_LEVEL, mtime=0) for part in encode_parts(tables, "csv"))
    elif kind == "parquet":
        yield from _parquet(tables)
    elif kind == "csv":
        yield from (_csv(table, header=not number) for number, table in enumerate(tables))
    elif kind == "json":
        rows = (json.dumps(records(table))[1:-1] for table in tables if len(table))
        yield b"["
        yield from ((f", {text}" if number else text).encode() for number, text in enumerate(rows))
        yield b"]\n"
    else:
        yield from ((as_text(table) + "\n").encode() for table in tables)


def _csv(table: pd.DataFrame, header: bool) -> bytes:
    guarded = {name: _escape_formulas(column) for name, column in table.items() if column.dtype.kind in "OU"}
    table = with_iso_times(table.assign(**guarded)).set_axis(_escape_formulas(table.columns.to_series()), axis=1)
    return table.to_csv(index=False, header=header, lineterminator="\r\n").encode()


def _parquet(tables: Iterable[pd.DataFrame]) -> Iterator[bytes]:
    parts = (pa.Table.from_pandas(table, preserve_index=False) for table in tables)
    first = next(parts)
    # Before pandas 3, a column of text whose values are all missing has no type.
    schema = first.schema
    for number, field in enumerate(first.schema):
        if pa.types.is_null(field.type):
            schema = schema.set(number, field.with_type(pa.string()))
    with pq.ParquetWriter(buffer := io.BytesIO(), schema) as writer:
        for part in chain([first], parts):
            writer.write_table(part.cast(schema))
            yield buffer.getvalue()
            buffer.seek(0)
            buffer.truncate()
    yield buffer.getvalue()


def _escape_formulas(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    cells = [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in distinct]
    return pd.Series(np.array([*cells, None], object)[codes], column.index, dtype=object)


def with_iso_times(table: pd.DataFrame) -> pd.DataFrame:
    """A copy of a table with its times as ISO 8601 text, in their own clock."""
    times = {str(name): column for name, column in table.items() if column.dtype.kind == "M"}
    return table.assign(**{name: _iso_text(column) for name, column in times.items()})


def _iso_text(times: pd.Series) -> pd.Series:
    """Format times as ISO 8601. Pandas would format those with a zone one by one, a hundred times slower."""
    wall = times.dt.tz_localize(None)
    exact = wall.to_numpy("datetime64[us]")
    unit = next(unit for unit in ("s", "ms", "us") if (np.isnat(exact) | (exact.astype(f"M8[{unit}]") == exact)).all())
    text = pd.Series(np.datetime_as_string(exact, unit), times.index, dtype="str").where(times.notna())  # type: ignore[call-overload]
    if times.dt.tz is None:
        return text
    minutes = (wall - times.dt.tz_convert(None)).dt.total_seconds().fillna(0).astype(int) // 60
    offsets = {each: f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" for each in minutes.unique()}
    return text + minutes.map(offsets).astype("str")


def as_plain_text(table: pd.DataFrame) -> pd.DataFrame:
    """Replace categories and Arrow's text by pandas' own, and give the table a fresh index."""
    text = {}
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype):
            codes, distinct = column.factorize()
            text[str(name)] = distinct.astype("str").array.take(codes, allow_fill=True)
    return table.assign(**text).reset_index(drop=True)
