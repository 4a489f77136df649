"""The sizes that routes are padded to, so that they can be stacked."""

import numpy as np

# Each is about a third more than the last, so padding adds a seventh on average.
_SIZE_CLASSES = (8, 16, 24, 32, 42, 54, 70, 92, 120, 160, 220, 300)


def size_class(stops: int) -> int:
    """How many stops a route is padded to. It depends on no other route."""
    return next((size for size in _SIZE_CLASSES if size >= stops), stops)


def padded(array: np.ndarray, *shape: int, fill: object = 0) -> np.ndarray:
    """An array whose first axes have been lengthened to `shape`."""
    result = np.full((*shape, *array.shape[len(shape) :]), fill, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result
