"""Finding a stop's id among those of a route."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from torchmsvar.transit.tables.cells import id_key


def stop_positions(names: Sequence[str], stops: Sequence[str]) -> Int[np.ndarray, "name+1 repeat"]:
    """Each name's positions on the route, padded with -1. The last row, for the code -1, has none."""
    exact: dict[str, list[int]] = {}
    for position, stop in enumerate(stops):
        exact.setdefault(stop, []).append(position)
    present = set(names)
    loose = {id_key(stop): positions for stop, positions in exact.items() if stop not in present}
    table = np.full((len(names) + 1, max(map(len, exact.values()))), -1)
    for row, name in enumerate(names):
        positions = exact.get(name) or loose.get(id_key(name), [])
        table[row, : len(positions)] = positions
    return table
