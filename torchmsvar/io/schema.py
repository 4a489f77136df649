"""Finding and parsing a table's columns. A `Schema` says what a kind of table holds, and `read_table` parses by it."""

import json
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.settings import DataSettings
from torchmsvar.io import columns as col
from torchmsvar.io.cells import Cells, plain
from torchmsvar.io.dates import read_stamps
from torchmsvar.io.table import Table, map_in_threads

Event = Mapping[str, Any]
"""One row of records, as a live feed sends it."""


class Source(NamedTuple):
    """One raw table, whose index is the row number that the user sees, or one GTFS-realtime message."""

    name: str
    table: pd.DataFrame = pd.DataFrame()
    optional: bool = False
    """Whether the table was only found in a folder, an archive or a workbook, and so may be about something else."""
    message: bytes = b""


class Column(NamedTuple):
    """How one column of a schema is found and parsed."""

    parse: Callable[[Cells], Any] | None
    """The column's parser, or None for dates and times, which are parsed together as `Stamps`."""
    aliases: tuple[str, ...] = ()
    """Other headers that the column goes by, the likeliest first. Case and punctuation do not count."""
    header_of: str = ""
    """The name of another column whose cells this one parses in a second way, if any."""


@dataclass(frozen=True, eq=False)
class Schema:
    """The columns of one kind of table."""

    columns: Mapping[str, Column]
    needed: Sequence[Sequence[str]]
    """Groups of column names. The table must have a column from each group."""
    prefix: str = ""
    """A regular expression for what archives of GTFS-realtime put before a header, such as "vehicle.trip."."""

    def find(self, headers: Iterable[object], mapping: Mapping[str, str]) -> dict[str, int]:
        """Return our name and the position of each header that we know. `mapping` has the user's names for ours."""
        return dict(_find(self, tuple(map(str, headers)), tuple(mapping.items())))

    def lacking(self, found: Container[str]) -> list[str]:
        """Return the first name of each needed group of which no column was found."""
        return [group[0] for group in self.needed if not any(name in found for name in group)]

    @cached_property
    def headers(self) -> frozenset[str]:
        """Every header that the schema knows, as `plain` spells it."""
        return frozenset(plain(each) for name, column in self.columns.items() for each in (name, *column.aliases))


@lru_cache(maxsize=256)  # Every live event brings the same headers again.
def _find(schema: Schema, headers: tuple[str, ...], mapping: tuple[tuple[str, str], ...]) -> dict[str, int]:
    numbered = list(enumerate(headers))[::-1]  # Of two alike, the first counts.
    position = {plain(header): index for index, header in numbered}
    mapped = [(ours, plain(theirs)) for ours, theirs in mapping if ours in schema.columns]
    found = {ours: position[theirs] for ours, theirs in mapped if theirs in position}
    unmapped = {
        plain(re.sub(schema.prefix, "", header.strip(), count=1, flags=re.IGNORECASE)): index
        for index, header in numbered
        if index not in found.values()
    }
    for name, column in schema.columns.items():
        matches = [unmapped[plain(each)] for each in (name, *column.aliases) if plain(each) in unmapped]
        if matches and not column.header_of:
            found.setdefault(name, matches[0])
    return found


def read_table(source: Source, schema: Schema, settings: DataSettings, faults: Faults) -> Table:
    """Parse each column of a source that the schema knows. A source that lacks a needed one is refused."""
    found = schema.find(source.table.columns, settings.columns)
    if lacking := schema.lacking(found):
        raise missing_column(source, dict.fromkeys(lacking, "its name"))
    found |= {name: found[column.header_of] for name, column in schema.columns.items() if column.header_of in found}
    raw = [column for _, column in source.table.items()]
    # Each column has its own `Faults`, so that the faults are in one order however the threads run.
    cells = {name: Cells(source.name, raw[index], settings.decimal, Faults()) for name, index in found.items()}
    times = {name: each for name, each in cells.items() if schema.columns[name].parse is None}

    def parse(name: str | None) -> dict[str, Any]:
        if name and (parser := schema.columns[name].parse):
            return {name: parser(cells[name])}
        stamps = read_stamps(times, col.DATE, settings.date_order, zoned=bool(settings.timezone))
        return {each: stamps[each].column for each in times}

    parsed = map_in_threads(parse, [None, *(name for name in cells if name not in times)], rows=len(source.table))
    for each in cells.values():
        faults.merge(each.faults)
    return Table({name: column for part in parsed for name, column in part.items()}, len(source.table))


def missing_column(source: Source, guesses: Mapping[str, str]) -> InputError:
    """Make the error for a table that lacks some columns. `guesses` has a likely header for each of them."""
    headers = ", ".join(str(header)[:40] for header in source.table.columns[:25])
    if not headers.strip(", "):
        return InputError(f"{source.name} is empty. Give a table with a header row.")
    block = "\n".join(f"{ours} = {json.dumps(theirs, ensure_ascii=False)}" for ours, theirs in guesses.items())
    return InputError(
        f"{source.name} has no column '{next(iter(guesses))}'. Its columns are: {headers}. Rename them, or check these "
        f"guesses, save them in a settings file, and give that with --config:\n\n[data.columns]\n{block}"
    )


def source_of_events(name: str, events: Iterable[Event], schema: Schema, mapping: Mapping[str, str]) -> Source:
    """Make one table, with our column names, of events that may each name their columns in their own way."""
    found: dict[tuple[str, ...], dict[str, int]] = {}
    rows = []
    for event in events:
        if (headers := tuple(event)) not in found:
            found[headers] = schema.find(headers, mapping)
        rows.append({ours: event[headers[index]] for ours, index in found[headers].items()})
    columns = list(dict.fromkeys(chain(*found.values())))
    cells = np.fromiter((row.get(column) for row in rows for column in columns), object, len(rows) * len(columns))
    table = pd.DataFrame(cells.reshape(len(rows), len(columns)), columns=pd.Index(columns, object), dtype=object)
    return Source(name, table)
