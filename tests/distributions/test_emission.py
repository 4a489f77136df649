import numpy as np
import pytest
import torch
from scipy import stats

from tests.support import covariances
from torchmsvar.distributions import emission, linalg
from torchmsvar.distributions.mniw import whiten
from torchmsvar.sampler.sweep import regressions


@pytest.mark.parametrize("add_up", [linalg._add_by_index, linalg._add_by_product])
@pytest.mark.parametrize(("copies", "width"), [(1, 4), (3, 4), (1, 3), (3, 3)])
def test_statistics_equal_each_regimes_own_sum(add_up, copies, width, monkeypatch, device):
    monkeypatch.setattr(linalg, "_add_by_index", add_up)
    rows = torch.randn(copies, 200, width).double().to(device)
    regimes = torch.stack([torch.randint(5, (200,)), torch.full((200,), 4), torch.arange(200) // 32 % 2]).to(device)
    member = torch.nn.functional.one_hot(regimes, 5).double()
    expected = torch.einsum("crk,cri,crj->ckij", member, rows, rows)
    torch.testing.assert_close(regressions._scatter_matrices(rows, regimes, 5), expected)


def test_the_banded_likelihood_in_pieces_matches_scipy(monkeypatch, device):
    monkeypatch.setattr(emission, "piece_bytes", lambda _: 1)
    coef, covariance, rows = torch.randn(2, 70, 3).double(), covariances(2, 70), torch.randn(300, 73).double()
    found = emission.log_likelihood(rows[None].to(device), whiten(coef, covariance)[None].to(device))[0].cpu()
    for state in range(2):
        expected = stats.multivariate_normal(cov=covariance[state]).logpdf(rows[:, 3:] - rows[:, :3] @ coef[state].T)
        np.testing.assert_allclose(found[:, state], expected)
