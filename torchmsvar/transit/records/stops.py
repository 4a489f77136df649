"""Finding a stop's id among those of a route."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np
from jaxtyping import Int

from torchmsvar.transit.tables.cells import id_key


def stop_positions(names: Sequence[str], stops: Sequence[str]) -> Int[np.ndarray, "name+1 repeat"]:
    """Each name's positions on the route, padded with -1. The last row, for the code -1, has none."""
    exact, nowhere = _positions(tuple(stops))
    found = [exact.get(name, nowhere) for name in names]
    if nowhere in found:
        present = set(names)
        loose = {id_key(stop): positions for stop, positions in exact.items() if stop not in present}
        found = [
            loose.get(id_key(name), own) if own is nowhere else own for name, own in zip(names, found, strict=True)
        ]
    return np.fromiter(chain(*found, nowhere), int).reshape(-1, len(nowhere))


@lru_cache(maxsize=4096)  # More than the lines of a city.
def _positions(stops: tuple[str, ...]) -> tuple[dict[str, tuple[int, ...]], tuple[int, ...]]:
    """Each stop's, and the padding."""
    found: dict[str, tuple[int, ...]] = {}
    for position, stop in enumerate(stops):
        found[stop] = (*found.get(stop, ()), position)
    nowhere = (-1,) * max(map(len, found.values()))
    return {stop: (own + nowhere)[: len(nowhere)] for stop, own in found.items()}, nowhere
