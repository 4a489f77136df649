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
    """Consecutive groups of rows in a flat array. The reductions need every group to have a row."""

    def __init__(self, sizes: Int[np.ndarray, " group"]) -> None:
        self.sizes = sizes
        self.last = sizes.cumsum() - 1
        self.first = self.last - sizes + 1

    @classmethod
    def of(cls, parts: Sequence[Sized]) -> Self:
        """The groups that some arrays form when they are joined end to end."""
        return cls(np.fromiter(map(len, parts), int, len(parts)))

    @classmethod
    def starting_at(cls, starts: Bool[np.ndarray, " row"]) -> Self:
        """The groups that begin at each true row. The first row must be true."""
        bounds = np.append(starts, True).nonzero()[0]
        return cls(bounds[1:] - bounds[:-1])

    @classmethod
    def by_key(cls, key: Int[np.ndarray, " row"]) -> Self:
        """The groups of consecutive rows that have the same key."""
        starts = np.ones(len(key), bool)
        starts[1:] = key[1:] != key[:-1]
        return cls.starting_at(starts)

    @cached_property
    def of_row(self) -> Int[np.ndarray, " row"]:
        """Each row's group."""
        return self.each(np.arange(len(self.sizes)))

    @cached_property
    def nth(self) -> Int[np.ndarray, " row"]:
        """Each row's index within its group."""
        return self.counting_from(np.zeros_like(self.first))

    @property
    def slices(self) -> list[slice]:
        """Each group's rows."""
        return list(map(slice, self.first.tolist(), (self.last + 1).tolist()))

    def counting_from(self, start: Int[np.ndarray, " group"]) -> Int[np.ndarray, " row"]:
        """Consecutive numbers for each group's rows, from that group's `start`."""
        shift = self.each(start - self.first)
        return shift + np.arange(len(shift))

    def each(self, values: Shaped[np.ndarray, " group"]) -> Shaped[np.ndarray, " row"]:
        """Repeat each group's value on all of its rows."""
        return values.repeat(self.sizes)

    def max(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " group"]:
        """Each group's maximum, ignoring NaN."""
        return np.fmax.reduceat(values, self.first)

    def min(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " group"]:
        """Each group's minimum, ignoring NaN."""
        return np.fmin.reduceat(values, self.first)

    def sum(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " group"]:
        """Each group's sum, which for booleans is the count of true rows."""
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
        """Make values searchable by group. They must already be sorted within each group."""
        return Rising(_keys(self.of_row, values))

    def highest_so_far(self, values: Float[np.ndarray, " row"]) -> "Rising":
        """The running maximum within each group."""
        return Rising(np.maximum.accumulate(_keys(self.of_row, values)))

    def lowest_to_come(self, values: Float[np.ndarray, " row"]) -> "Rising":
        """The running minimum within each group, taken backwards from its end."""
        keys = _keys(self.of_row, values)
        np.minimum.accumulate(keys[::-1], out=keys[::-1])
        return Rising(keys)

    def spread(self, values: Shaped[np.ndarray, "row *rest"], fill: object) -> Shaped[np.ndarray, "group nth *rest"]:
        """The values as a table with a row for each group, padded with `fill` to the longest."""
        rows = np.full((len(self.first), self.sizes.max(initial=0), *values.shape[1:]), fill, values.dtype)
        rows[self.of_row, self.nth] = values
        return rows

    def total(self, values: Shaped[np.ndarray, "row *rest"]) -> Float[np.ndarray, "group *rest"]:
        """Each group's sum along the first axis, in float32."""
        return np.add.reduceat(values, self.first, axis=0, dtype=np.float32)

    def since_the_last(self, times: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
        """Each row's time less that of the row before it, or NaN for a group's first."""
        return np.where(self.nth > 0, times - np.roll(times, 1), np.nan)


class Rising:
    """Values that are sorted within each group, ready for binary search."""

    def __init__(self, keys: Shaped[np.ndarray, " row"]) -> None:
        self._keys = keys
        self.values: Float[np.ndarray, " row"] = keys.imag

    def search(
        self, group: Int[np.ndarray, " query"], value: Float[np.ndarray, " query"], side: Literal["left", "right"]
    ) -> Int[np.ndarray, " query"]:
        """Find where each value would be inserted in its group, as a row of the whole flat array."""
        return self._keys.searchsorted(_keys(group, value), side)


def _keys(group: Int[np.ndarray, " row"], value: Float[np.ndarray, " row"]) -> Shaped[np.ndarray, " row"]:
    """Sort keys of group and then value. NumPy orders complex numbers by real part, and then by imaginary part."""
    keys = np.empty(len(value), complex)
    keys.real = group
    keys.imag = value
    return keys


def as_records(columns: Mapping[str, Shaped[np.ndarray, "row ..."]], dtype: np.dtype) -> Shaped[np.ndarray, " row"]:
    """A structured array of some columns, filled a few rows at a time so that they stay in the processor's cache."""
    records = np.zeros(len(next(iter(columns.values()))), dtype)
    for start in range(0, len(records), _RECORDS_AT_ONCE):
        rows = slice(start, start + _RECORDS_AT_ONCE)
        block = records[rows]
        for name, column in columns.items():
            for part in np.ndindex(column.shape[1:]):
                block[name][:, *part] = column[rows, *part]
    return records


def joined(parts: Sequence[Shaped[np.ndarray, " _row"]]) -> Shaped[np.ndarray, " row"]:
    """Concatenate contiguous arrays of one dtype. A single array is not copied."""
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
    """The number of stops to which a route is padded. It depends on no other route."""
    return next((size for size in _SIZE_CLASSES if size >= stops), stops)


def padded(array: np.ndarray, *shape: int, fill: object = 0) -> np.ndarray:
    """A copy of an array, with its first axes padded to `shape`."""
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
