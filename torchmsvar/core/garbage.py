"""Pausing Python's garbage collector during large calls."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause garbage collection for a call that makes many objects, none of which is garbage before its end.

    Python would otherwise take them for long-lived, and so soon search every object of the program for garbage.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
