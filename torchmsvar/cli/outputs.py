"""The one check that every command makes before it writes: that it replaces no input, and nothing of another kind."""

import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchmsvar.core.errors import InputError
from torchmsvar.core.files import check_writable

_HEAD_BYTES, _TAIL_BYTES = 2**20, 2**16
_JSON_PAIR = re.compile(r'"(\w+)": ("[^"]*"|[\w.-]*)')
_EMPTY_TABLES = b"[]\n", b"(none)\n"  # As JSON and as text, which then show no names.


class FileKind(NamedTuple):
    """A kind of file that a command writes, and a regex that any earlier file of that kind matches from its start.

    A table is matched by words, each with a space after it: its column names, "|", and the words of its first row.
    """

    name: str
    pattern: str
    is_table: bool = True


_VISIT_KEYS = "service_date trip_id_performed trip_stop_sequence"

MODEL = FileKind("a model", r'.{8}\{"__metadata__":\{"torchmsvar".*\\"kind\\": \\"model\\"', is_table=False)
REPORT = FileKind("a report", r".*<footer>Made by torchmsvar ", is_table=False)
FIGURE = FileKind("a figure", r".*Matplotlib v", is_table=False)
TRIP_UPDATES = FileKind("a feed of trip updates", "", is_table=False)
FORECAST = FileKind("a forecast", r".* arrival_q50 |.* stop arrival 90 between |at forecast ")
SCORES = FileKind(
    "a table of scores", r"(target|countdown|horizon|route|model|reported) .*\b(crps|score|agency_mae|brier) "
)
FILLED = FileKind("a table from `impute`", rf"{_VISIT_KEYS} stop_id stop_position .*arrival_imputed ")
FOUND_VISITS = FileKind(
    "a table from `visits`", rf"{_VISIT_KEYS} (trip_id_scheduled|stop_id vehicle_id) .* arrival_recorded_time "
)
EXPORTED_VISITS = FileKind("an export of visits", rf"{_VISIT_KEYS} stop_id actual_arrival_time route_id direction_id ")
EXPORTED_POSITIONS = FileKind(
    "an export of positions", r"vehicle_id event_timestamp latitude longitude trip_id_scheduled .* vehicle_label "
)
# Simulated tables have an agency's columns, so their made-up ids must be there too.
SIMULATED = FileKind(
    "a simulated table",
    rf"({_VISIT_KEYS} (trip_id_scheduled )?stop_id vehicle_id|vehicle_id (timestamp|boarding_stop_id)) "
    r".*\| .*\b(V\d+ .*\b(SIM|S\d\d)|bus\d\d .*\b(spring|summer)) "
    r"|(service_date stop_id )?vehicle_id (actual_arrival_time|capacity_seated) .*\| .*\bbus\d\d ",
)
SIMULATED_GTFS = FileKind("a simulated timetable", r".*\n(Simulated|Town) buses,https://example\.org,", is_table=False)


def check_output(out: Path | None, kind: FileKind, *inputs: Path | str | None) -> None:
    """Refuse, before any work, an output that cannot be written, or that would replace what it should not."""
    if out is None:
        return
    check_writable(out)
    if not out.is_file() or not out.stat().st_size:
        return
    if any(out.samefile(path) for path in _files_read(inputs)):
        raise InputError(f"{out} would replace an input. Give another name, or another folder.")
    if not _is_of_kind(out, kind):
        raise InputError(
            f"{out} is there already, and is not {kind.name} that torchmsvar wrote. Give another name, or delete it."
        )


def _files_read(inputs: tuple[Path | str | None, ...]) -> Iterator[Path]:
    from torchmsvar.io.sources import files_within

    for path in map(Path, filter(None, inputs)):
        if path.is_dir():
            yield from files_within(path)
        elif os.path.exists(path):
            yield path


def _is_of_kind(path: Path, kind: FileKind) -> bool:
    try:
        if kind.is_table and path.stat().st_size < 10 and path.read_bytes() in _EMPTY_TABLES:
            return True
        if kind is TRIP_UPDATES:
            return _holds_trip_updates(path)
        text = _first_words(path) if kind.is_table else _text(path)
    except (OSError, EOFError, ValueError, KeyError, zlib.error, zipfile.BadZipFile):
        return False
    return bool(re.match(kind.pattern, text, re.DOTALL))


def _text(path: Path) -> str:
    """Return the start and the end of a file, which is where formats name their maker. Of a GTFS zip, agency.txt."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive, archive.open("agency.txt") as agency:
            return agency.read(_TAIL_BYTES).decode("latin-1")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(max(len(head), path.stat().st_size - _TAIL_BYTES))
        return (head + file.read()).decode("latin-1")


def _first_words(path: Path) -> str:
    """Return the words of a table's header and first row, in any format that tables are written in."""
    import pyarrow.parquet as pq

    with path.open("rb") as file:
        start = file.peek(4)[:4]
        if start == b"PAR1":
            table = pq.ParquetFile(file)
            rows = [row for batch in islice(table.iter_batches(1), 1) for row in batch.to_pylist()]
            names, cells = table.schema_arrow.names, [cell for row in rows for cell in row.values()]
        else:
            text = (gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file).read(_TAIL_BYTES)
            lines = text.decode("latin-1").splitlines() or [""]
            pairs = _JSON_PAIR.findall(lines[0].partition("}")[0]) if start.startswith((b"[", b"{")) else []
            names, cells = map(list, zip(*pairs, strict=True)) if pairs else (lines[:1], lines[1:2])
    header, row = (re.findall(r"\w+", " ".join(map(str, each))) for each in (names, cells))
    return " ".join([*header, "|", *row, ""])


def _holds_trip_updates(path: Path) -> bool:
    from torchmsvar.core.limits import LIMITS
    from torchmsvar.gtfs.realtime import parse_message

    with path.open("rb") as file:
        feed = parse_message(file.read(LIMITS["bytes in one message"][0]), str(path))
    return feed.HasField("header") and all(entity.HasField("trip_update") for entity in feed.entity)
