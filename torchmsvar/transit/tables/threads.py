"""Working on a long table's columns or rows side by side, which Arrow and NumPy do without Python's lock."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import pyarrow as pa

from torchmsvar.transit.faults import Faults

Result = TypeVar("Result")

_MANY_ROWS = 50_000  # With fewer, starting the threads takes about as long as they save.


def side_by_side(work: Callable[..., Result], *arguments: Iterable[Any], rows: int) -> list[Result]:
    """As `map`, for a table of so many rows."""
    if rows < _MANY_ROWS:
        return list(map(work, *arguments))
    with ThreadPoolExecutor(pa.cpu_count()) as threads:
        return list(threads.map(work, *arguments))


def read_each(
    read: Callable[[str, Faults], Result], names: Sequence[str], rows: int, faults: Faults
) -> dict[str, Result]:
    """The faults are counted, and any error is raised, as if the columns had been read in turn."""
    ledgers = [Faults() for _ in names]
    columns = dict(zip(names, side_by_side(read, names, ledgers, rows=rows), strict=True))
    for ledger in ledgers:
        faults.merge(ledger)
    return columns
