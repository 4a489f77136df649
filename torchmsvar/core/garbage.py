"""Keeping Python's collector out of the way of large calls."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """For a call that makes many objects, none of which is garbage before its end.

    Python would take them for lasting ones meanwhile, and so soon search every object of the program for garbage.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
