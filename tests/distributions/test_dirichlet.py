import pytest
import torch
from pyro.distributions import Dirichlet
from scipy import stats

from torchmsvar.distributions.dirichlet import SparseDirichlet


@pytest.mark.parametrize("concentration", [[0.2, 3.0, 0.5], [40.0, 1.0, 7.0]])
def test_a_share_has_its_beta_distribution(concentration, device, dtype):
    drawn = SparseDirichlet(torch.tensor(concentration, dtype=dtype, device=device)).sample((20_000,))
    assert stats.kstest(drawn[:, 0].cpu(), stats.beta(concentration[0], sum(concentration[1:])).cdf).pvalue > 1e-3


def p_value_of_middling_rows(kind, concentration, device, dtype):
    share = kind(torch.full((100_000, 2), concentration, dtype=dtype, device=device)).sample()[:, 0]
    expected = 1 - 2 * stats.beta(concentration, concentration).cdf(0.25)
    return stats.binomtest(int(((share - 0.5).abs() < 0.25).sum()), len(share), expected).pvalue


@pytest.mark.parametrize("concentration", [0.02, 0.001])
def test_rows_of_a_small_concentration_are_as_seldom_even_as_they_should_be(concentration, device, dtype):
    assert p_value_of_middling_rows(SparseDirichlet, concentration, device, dtype) > 1e-3


def test_torchs_own_fails_that_test():
    assert p_value_of_middling_rows(Dirichlet, 0.001, "cpu", torch.float32) < 1e-6
