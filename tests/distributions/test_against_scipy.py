import numpy as np
import pytest
import torch
from scipy import linalg, stats

from tests.support import covariances
from torchmsvar.distributions import InverseWishart, MatrixNormal, MatrixNormalInverseWishart
from torchmsvar.distributions.linalg import cholesky, inverse_cholesky, invert_tril

DRAWS = 20_000


def assert_same_distribution(ours, theirs):
    ours, theirs = (np.reshape(each, (DRAWS, -1)) for each in (ours.cpu().numpy(), theirs))
    mixes = np.hstack([np.eye(ours.shape[1]), np.random.default_rng(0).normal(size=(ours.shape[1], 10))])
    assert stats.ks_2samp(ours @ mixes, theirs @ mixes).pvalue.min() > 1e-4


def test_inverse_wishart_matches_scipy(device, dtype):
    scale = covariances(3)
    ours, theirs = InverseWishart(4.5, scale.to(device, dtype)), stats.invwishart(4.5, scale.numpy(), seed=0)
    value = covariances(3)
    assert ours.log_prob(value.to(device, dtype)).item() == pytest.approx(theirs.logpdf(value.numpy()), rel=1e-4)
    np.testing.assert_allclose(ours.mean.cpu(), theirs.mean(), rtol=1e-5)
    assert_same_distribution(ours.sample((DRAWS,)), theirs.rvs(DRAWS))


def test_matrix_normal_matches_scipy(device, dtype):
    arguments = torch.randn(3, 2).double(), covariances(3), covariances(2)
    ours = MatrixNormal(*(each.to(device, dtype) for each in arguments))
    theirs = stats.matrix_normal(*(each.numpy() for each in arguments), seed=0)
    value = ours.sample()
    assert ours.log_prob(value).item() == pytest.approx(theirs.logpdf(value.cpu().numpy()), rel=1e-4)
    assert_same_distribution(ours.sample((DRAWS,)), theirs.rvs(DRAWS))


def test_mniw_matches_scipys_two_stages(device, dtype):
    loc, precision, scale = torch.randn(3, 2).double(), covariances(2), covariances(3)
    ours = MatrixNormalInverseWishart(*(each.to(device, dtype) for each in (loc, precision, scale)), 6.0)
    column, of_covariance = np.linalg.inv(precision.numpy()), stats.invwishart(6, scale.numpy(), seed=0)
    covariance = of_covariance.rvs(DRAWS)
    noise = np.random.default_rng(1).normal(size=(DRAWS, 3, 2))
    coef = loc.numpy() + np.linalg.cholesky(covariance) @ noise @ np.linalg.cholesky(column).T
    theirs = np.concatenate([coef, covariance], -1)
    assert_same_distribution(ours.expand((DRAWS,)).sample(), theirs)
    expected = of_covariance.logpdf(covariance[0]) + stats.matrix_normal(loc.numpy(), covariance[0], column).logpdf(
        coef[0]
    )
    assert ours.log_prob(torch.tensor(theirs[0]).to(device, dtype)).item() == pytest.approx(expected, rel=1e-3)


def test_too_few_degrees_of_freedom_are_refused():
    with pytest.raises(ValueError, match="above 2"):
        InverseWishart(2.0, torch.eye(3))


@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize("dim", [64, 65, 259])
def test_a_triangle_inverted_by_halves_equals_lapacks_inverse_and_has_its_gradient(batch, dim):
    tril = torch.linalg.cholesky(covariances(*batch, dim) + torch.eye(dim)).requires_grad_()
    expected = [linalg.lapack.dtrtri(each, lower=True)[0] for each in tril.detach().reshape(-1, dim, dim).numpy()]
    found = invert_tril(tril)
    torch.testing.assert_close(found, torch.tensor(np.array(expected)).view_as(tril))
    gradients = [torch.autograd.grad(each.square().sum(), tril)[0].tril() for each in (found, tril.inverse())]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("dim", [5, 32, 33, 127])
def test_the_blocked_inverse_factor_equals_a_dense_one(dim, device):
    matrix = covariances(4, 5, dim) + torch.eye(dim)
    expected = torch.linalg.inv(torch.linalg.cholesky(matrix))
    torch.testing.assert_close(inverse_cholesky(matrix.to(device)).cpu(), expected)


def test_a_failed_factorisation_is_nan_and_spares_the_rest_of_the_batch(device):
    factor = cholesky(torch.stack([torch.eye(2), -torch.eye(2)]).to(device))
    assert factor[0].isfinite().all()
    assert factor[1].isnan().all()
