"""Reading a long table's columns side by side, which Arrow does without Python's lock."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

from torchmsvar.transit.faults import Faults

Column = TypeVar("Column")

_MANY_ROWS = 50_000  # With fewer, starting the threads takes about as long as they save.


def read_each(
    read: Callable[[str, Faults], Column], names: Sequence[str], rows: int, faults: Faults
) -> dict[str, Column]:
    """The faults are counted, and any error is raised, as if the columns had been read in turn."""
    if rows < _MANY_ROWS:
        return {name: read(name, faults) for name in names}
    ledgers = [Faults() for _ in names]
    with ThreadPoolExecutor(pa.cpu_count()) as threads:
        columns = dict(zip(names, threads.map(read, names, ledgers), strict=True))
    for ledger in ledgers:
        faults.merge(ledger)
    return columns
