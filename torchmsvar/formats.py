"""What has changed since each released format, so that its files keep their meaning."""

from collections.abc import Mapping
from typing import Any

FORMAT = 4

_ADDED_IN_FORMAT: dict[int, dict[str, dict[str, Any]]] = {
    2: {"data": {"mend": False}, "model": {"operations": False}, "sampler": {"early_stop": False, "collapsed": False}},
    3: {"model": {"fine_calendar": False, "scheduled_links": False}},
}
"""For each new setting whose default would change an earlier format's results: the value that does not."""
_REMOVED = {("sampler", "ffbs")}  # Settings that earlier formats store, and that changed no result.


def as_in_format(number: int, table: str) -> dict[str, Any]:
    """Those values, for the settings of a table that a format lacks."""
    later = [added.get(table, {}) for since, added in _ADDED_IN_FORMAT.items() if since > number]
    return {name: value for added in later for name, value in added.items()}


def stored_settings(header: Mapping[str, Any]) -> dict[str, Any]:
    """A model's settings in today's terms."""
    kept = {
        name: {key: value for key, value in table.items() if (name, key) not in _REMOVED}
        for name, table in header["config"].items()
    }
    # How records are read is no part of what a model has learnt, so it gets today's repairs.
    return {
        name: ({} if name == "data" else as_in_format(header["format"], name)) | table for name, table in kept.items()
    }
