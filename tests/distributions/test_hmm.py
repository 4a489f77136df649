import numpy as np
import pytest
import torch

from torchmsvar.distributions import hmm


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        ([[0.9, 0.1], [0.3, 0.7]], [0.75, 0.25]),
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[1 - 1e-7, 1e-7], [3e-7, 1 - 3e-7]], [0.75, 0.25]),
    ],
)
def test_the_stationary_distribution_of_awkward_chains(transition, expected, dtype):
    found = hmm.stationary(torch.tensor(transition, dtype=dtype))
    np.testing.assert_allclose(found, expected, atol=1e-5 if dtype == torch.float64 else 0.05)
