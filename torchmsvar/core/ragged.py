"""Arrays of different lengths, laid end to end or padded to one size, so that one operation serves them all.

A group's results are the same to the bit whichever other groups are there.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from functools import cached_property
from typing import Literal, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

Item = TypeVar("Item")
Name = TypeVar("Name", bound=Hashable)
_RECORDS_AT_ONCE = 8192
# Each is about a third more than the last, so padding adds a seventh on average.
_SIZE_CLASSES = (8, 16, 24, 32, 42, 54, 70, 92, 120, 160, 220, 300)


class Groups:
    """Where each group's rows are. The reductions need every group to have some."""

    def __init__(self, sizes: Int[np.ndarray, " group"]) -> None:
        self.sizes = sizes
        self.last = sizes.cumsum() - 1
        self.first = self.last - sizes + 1

    @classmethod
    def of(cls, parts: Sequence[Sized]) -> Self:
        """Those of some arrays, once they are joined."""
        return cls(np.fromiter(map(len, parts), int, len(parts)))

    @classmethod
    def starting_at(cls, starts: Bool[np.ndarray, " row"]) -> Self:
        """A group begins at each true row, as the first must be."""
        bounds = np.append(starts, True).nonzero()[0]
        return cls(bounds[1:] - bounds[:-1])

    @classmethod
    def by_key(cls, key: Int[np.ndarray, " row"]) -> Self:
        """A group ends wherever the key changes."""
        starts = np.ones(len(key), bool)
        starts[1:] = key[1:] != key[:-1]
        return cls.starting_at(starts)

    @cached_property
    def of_row(self) -> Int[np.ndarray, " row"]:
        """Each row's group."""
        return self.each(np.arange(len(self.sizes)))

    @cached_property
    def nth(self) -> Int[np.ndarray, " row"]:
        """Each row's place in its group."""
        return self.counting_from(np.zeros_like(self.first))

    @property
    def slices(self) -> list[slice]:
        """Each group's rows."""
        return list(map(slice, self.first.tolist(), (self.last + 1).tolist()))

    def counting_from(self, start: Int[np.ndarray, " group"]) -> Int[np.ndarray, " row"]:
        """Numbers that rise by one along each group."""
        shift = self.each(start - self.first)
        return shift + np.arange(len(shift))

    def each(self, values: Shaped[np.ndarray, " group"]) -> Shaped[np.ndarray, " row"]:
        """A group's value on all of its rows."""
        return values.repeat(self.sizes)

    def max(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " group"]:
        """NaN is passed over."""
        return np.fmax.reduceat(values, self.first)

    def min(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " group"]:
        """Likewise."""
        return np.fmin.reduceat(values, self.first)

    def sum(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " group"]:
        """Of truth values, the count."""
        return np.add.reduceat(values, self.first)

    def first_where(self, is_true: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " group"]:
        """Each group's first true row, or a row past its end."""
        rows = np.append(is_true, True).nonzero()[0]
        return rows[rows.searchsorted(self.first)]

    def last_where(self, is_true: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " group"]:
        """Each group's last true row, or a row before its start."""
        rows = np.append(True, is_true).nonzero()[0] - 1
        return rows[rows.searchsorted(self.last, "right") - 1]

    def rising(self, values: Float[np.ndarray, " row"]) -> "Rising":
        """For values that are already in order within each group."""
        return Rising(_keys(self.of_row, values))

    def highest_so_far(self, values: Float[np.ndarray, " row"]) -> "Rising":
        """The greatest of each row and those before it in its group."""
        return Rising(np.maximum.accumulate(_keys(self.of_row, values)))

    def lowest_to_come(self, values: Float[np.ndarray, " row"]) -> "Rising":
        """The least of each row and those after it in its group."""
        keys = _keys(self.of_row, values)
        np.minimum.accumulate(keys[::-1], out=keys[::-1])
        return Rising(keys)

    def spread(self, values: Shaped[np.ndarray, "run *rest"], fill: object) -> Shaped[np.ndarray, "queue place *rest"]:
        """A row for each queue, padded to the longest."""
        rows = np.full((len(self.first), self.sizes.max(initial=0), *values.shape[1:]), fill, values.dtype)
        rows[self.of_row, self.nth] = values
        return rows

    def total(self, values: Shaped[np.ndarray, "run *rest"]) -> Float[np.ndarray, "queue *rest"]:
        """Each queue's sum."""
        return np.add.reduceat(values, self.first, axis=0, dtype=np.float32)

    def since_the_last(self, times: Float[np.ndarray, " run"]) -> Float[np.ndarray, " run"]:
        """Each run's time less that of the one before it, or NaN for a queue's first."""
        return np.where(self.nth > 0, times - np.roll(times, 1), np.nan)


class Rising:
    """Values that never fall within a group."""

    def __init__(self, keys: Shaped[np.ndarray, " row"]) -> None:
        self._keys = keys
        self.values: Float[np.ndarray, " row"] = keys.imag

    def search(
        self, group: Int[np.ndarray, " query"], value: Float[np.ndarray, " query"], side: Literal["left", "right"]
    ) -> Int[np.ndarray, " query"]:
        """As `searchsorted` within each query's group. The rows are counted over all groups."""
        return self._keys.searchsorted(_keys(group, value), side)


def _keys(group: Int[np.ndarray, " row"], value: Float[np.ndarray, " row"]) -> Shaped[np.ndarray, " row"]:
    """NumPy orders complex numbers by their real parts, and then by their imaginary ones."""
    keys = np.empty(len(value), complex)
    keys.real = group
    keys.imag = value
    return keys


def as_records(columns: Mapping[str, Shaped[np.ndarray, "row ..."]], dtype: np.dtype) -> Shaped[np.ndarray, " row"]:
    """An array with these fields, filled a few rows at a time so that they stay in the processor's cache."""
    records = np.zeros(len(next(iter(columns.values()))), dtype)
    for start in range(0, len(records), _RECORDS_AT_ONCE):
        rows = slice(start, start + _RECORDS_AT_ONCE)
        some = records[rows]
        for name, column in columns.items():
            for part in np.ndindex(column.shape[1:]):
                some[name][:, *part] = column[rows, *part]
    return records


def joined(parts: Sequence[Shaped[np.ndarray, " _row"]]) -> Shaped[np.ndarray, " row"]:
    """Contiguous arrays of one dtype, end to end. One alone is not copied."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].dtype.names:  # NumPy would copy records one field at a time.
        whole = np.dtype((np.void, parts[0].itemsize))
        return np.concatenate([part.getfield(whole) for part in parts]).view(parts[0].dtype)
    return np.concatenate(parts)


def group_by(items: Iterable[Item], key: Callable[[Item], Name]) -> dict[Name, list[Item]]:
    """Gather items in lists by a key, keeping their order."""
    groups: dict[Name, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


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
