import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torchmsvar.core.ragged import Groups, as_records, joined

VALUES = st.floats(-1e6, 1e6) | st.sampled_from([0.0, 1.0])


@given(st.lists(st.lists(VALUES, min_size=1, max_size=5).map(np.array), min_size=1, max_size=5), VALUES)
def test_each_operation_is_that_of_every_group_alone(parts, bound):
    groups, values = Groups.of(parts), joined(parts)
    assert groups.max(values).tolist() == [part.max() for part in parts]
    assert groups.min(values).tolist() == [part.min() for part in parts]
    assert groups.sum(values > bound).tolist() == [(part > bound).sum() for part in parts]
    assert Groups.starting_at(groups.nth == 0).slices == groups.slices

    highest, lowest = groups.highest_so_far(values), groups.lowest_to_come(values)
    first, last = groups.first_where(values > bound), groups.last_where(values > bound)
    for number, (part, rows) in enumerate(zip(parts, groups.slices, strict=True)):
        assert highest.values[rows].tolist() == np.maximum.accumulate(part).tolist()
        assert lowest.values[rows].tolist() == np.minimum.accumulate(part[::-1])[::-1].tolist()
        for side in ("left", "right"):
            found = highest.search(np.array([number]), np.array([bound]), side)
            assert found == rows.start + np.maximum.accumulate(part).searchsorted(bound, side)
        above = rows.start + np.flatnonzero(part > bound)
        if len(above):
            assert (first[number], last[number]) == (above[0], above[-1])
        else:
            assert last[number] < rows.start < rows.stop <= first[number]


def test_records_are_made_and_joined_whole():
    dtype = np.dtype([("one", "f8"), ("three", "i1", 3)])
    columns = {"one": np.arange(20_000.0), "three": np.arange(60_000).reshape(-1, 3) % 101}
    records = as_records(columns, dtype)
    again = joined([records[:7], records[:0], records[7:]])
    assert all(np.array_equal(again[name], column) for name, column in columns.items())
