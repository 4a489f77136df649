"""A posterior inside a torch program."""

import pytest
import torch

from torchmsvar import InputError, sample_posterior


@pytest.fixture(scope="module")
def inputs():
    return torch.randn(3, 2, 14, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64).unbind()


@pytest.fixture(scope="module", params=["gaussian", "student"])
def posterior(request, inputs):
    y, x, w = inputs
    job = {"states": 2, "chains": 2, "warmup": 4, "draws": 2, "errors": request.param}
    return sample_posterior(5 * y + x, covariates=x, transition_covariates=w, lags=2, **job)


@pytest.mark.parametrize("holes", [False, True])
def test_the_log_scores_gradient_is_that_of_finite_differences(posterior, inputs, holes):
    is_known = torch.ones(2, 7, 2, dtype=torch.bool)
    is_known[0, 3, 0] = is_known[1, 5:] = not holes

    def score(y, x, w):
        return posterior.log_score(y.where(is_known, torch.nan), covariates=x, transition_covariates=w)

    given = [each[:, :7].clone().requires_grad_() for each in inputs]
    with torch.no_grad():
        plain = score(*given)
    torch.testing.assert_close(score(*given), plain)
    assert torch.autograd.gradcheck(score, given, fast_mode=True)


def test_the_draws_as_a_distribution_give_the_same_log_score(posterior, inputs):
    y, x, w = inputs
    series = posterior.distribution(y[:, :2], 1, covariates=x[:, 2:3], transition_covariates=w[:, 2:3])
    assert series.batch_shape == (2, 2, 2)
    expected = posterior.log_score(y, covariates=x, transition_covariates=w)[:, 2]
    torch.testing.assert_close(series.log_prob(y[:, 2:3]).exp().mean((0, 1)).log(), expected)
    with pytest.raises(InputError, match=r"must end in \[2, 2\]"):
        posterior.distribution(y[:, 0, None], 1)
    with pytest.raises(InputError, match="had 2 covariates, and 0 were given"):
        posterior.distribution(y[:, :2], 1)
