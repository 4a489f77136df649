"""The sizes that routes are padded to, so that they can be stacked."""

from collections.abc import Sequence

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


def stack_padded(arrays: Sequence[np.ndarray], fill: object, *shape: int) -> np.ndarray:
    """Join arrays along their first axis, padding the others to the longest, or to `shape`."""
    shapes = {array.shape[1:] for array in arrays}
    if len(shapes) == 1 and (not shape or shape in shapes):
        return np.concatenate(arrays)
    result = np.full((sum(map(len, arrays)), *(shape or np.max(list(shapes), axis=0))), fill, arrays[0].dtype)
    start = 0
    for array in arrays:
        result[start : start + len(array), *map(slice, array.shape[1:])] = array
        start += len(array)
    return result
