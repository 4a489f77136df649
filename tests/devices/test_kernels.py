"""Each kernel against NumPy, in its form for a CPU and in that for any other device."""

import numpy as np
import pytest
import torch

from torchmsvar.devices import kernels


class Elsewhere(torch.Tensor):
    """It takes the form for another device, and still has numbers to check."""

    is_cpu = False


@pytest.fixture(params=[torch.Tensor, Elsewhere])
def placed(request):
    return lambda array: torch.tensor(array).as_subclass(request.param)


@pytest.fixture(params=[np.float32, np.float64])
def values(request):
    """With ties, and both signs."""
    return np.random.default_rng(0).normal(size=(3, 5, 40)).round(1).astype(request.param)


def test_a_sort_says_where_each_value_was(placed, values):
    ranked, order = kernels.sort_with_order(placed(values))
    np.testing.assert_array_equal(kernels.sort(placed(values)), np.sort(values))
    np.testing.assert_array_equal(ranked, np.sort(values))
    np.testing.assert_array_equal(np.take_along_axis(values, order.numpy(), -1), ranked)
    assert (np.sort(order.numpy()) == np.arange(40)).all()


def test_running_sums_and_maxima_go_along_the_steps(placed, values):
    np.testing.assert_allclose(kernels.running_sum_(placed(values)), values.cumsum(1), atol=1e-6)
    np.testing.assert_array_equal(kernels.running_max_(placed(values)), np.maximum.accumulate(values, 1))


def test_a_value_is_not_above_an_edge_that_it_equals_and_nan_is_above_none(placed, values):
    edges = values[..., :4].copy()
    values[..., -1] = np.nan
    expected = (values[..., None] > edges[..., None, :]).sum(-1)
    np.testing.assert_array_equal(kernels.count_above(placed(values), placed(edges)), expected)


@pytest.mark.parametrize("tables", [1, 5])
def test_rows_are_interpolated_in_their_own_tables_or_in_one_that_they_share(placed, values, tables):
    knots = values[0, :tables]
    position = np.random.default_rng(1).uniform(0, 39, (5, 7)).astype(values.dtype)
    found = kernels.interpolate(placed(knots), placed(position.astype(np.int64)), placed(position % 1))
    expected = [np.interp(position[row], np.arange(40), knots[row % tables]) for row in range(5)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_work_on_numbers_leaves_nan_in_its_place(placed, values):
    first, second = values[0, :2]
    first[::3] = np.nan
    found = kernels.on_numbers(lambda a, b: torch.stack([a + b, a * b]), placed(first), placed(second))
    np.testing.assert_array_equal(found, [first + second, first * second])


def test_a_cpu_works_on_the_rows_needed_and_another_device_on_all(placed):
    needed = placed(np.array([False, True, False, True]))
    assert torch.arange(4)[kernels.rows_covering(needed)].tolist() == ([1, 3] if needed.is_cpu else [0, 1, 2, 3])


def test_a_group_with_no_rows_sums_to_zero(placed, values):
    group = np.arange(40) % 3 * 2
    found = kernels.sums_by_group(placed(values[0, 0]), placed(group), 6)
    np.testing.assert_allclose(found, np.bincount(group, values[0, 0], 6), atol=1e-5)
