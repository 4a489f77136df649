"""Working on a long table's columns or rows side by side, which Arrow and NumPy do without Python's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import pyarrow as pa

Result = TypeVar("Result")
_MANY_ROWS = 50_000  # With fewer, starting the threads takes about as long as they save.


def side_by_side(work: Callable[..., Result], *arguments: Iterable[Any], rows: int) -> list[Result]:
    """Do as `map` does, in threads if the table has many rows."""
    if rows < _MANY_ROWS:
        return list(map(work, *arguments))
    with ThreadPoolExecutor(pa.cpu_count()) as threads:
        return list(threads.map(work, *arguments))
