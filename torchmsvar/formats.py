"""What has changed since each released format, so that its files keep their meaning."""

from collections.abc import Mapping
from typing import Any

FORMAT = 3

AS_IN_FORMAT_1: dict[str, dict[str, Any]] = {
    "data": {"mend": False},
    "model": {"operations": False},
    "sampler": {"early_stop": False, "collapsed": False},
}
"""For each setting that format 1 lacks and whose default would change its results: the value that does not."""


def stored_settings(header: Mapping[str, Any]) -> dict[str, Any]:
    """A model's settings in today's terms."""
    tables = header["config"]
    older = AS_IN_FORMAT_1 if header["format"] == 1 else {}
    # How records are read is no part of what a model has learnt, so it gets today's repairs.
    return {name: (older.get(name, {}) if name != "data" else {}) | table for name, table in tables.items()}
