"""`MarkovSwitchingVAR` with holes, and its reparameterised samples."""

import itertools

import pytest
import torch
from torch.distributions import MultivariateNormal

from torchmsvar.distributions import MarkovSwitchingVAR

STEPS = 5


def parameters(*batch):
    root = torch.randn(*batch, 2, 2, 2).double().tril() + 3 * torch.eye(2)
    transition = torch.randn(*batch, 2, 2).double().softmax(-1)
    return transition, 0.4 * torch.randn(*batch, 2, 2, 2).double(), torch.randn(*batch, 2, 2).double(), root @ root.mT


def by_enumeration(series, value):
    """Given each path the series is Gaussian, so the holes are simply left out."""
    is_known, terms = ~value.isnan().flatten(), []
    for path in map(torch.tensor, itertools.product(range(2), repeat=len(value))):
        lagged = torch.nn.functional.pad(torch.block_diag(*series.coef[path[1:]]), (0, 2, 2, 0))
        spread = torch.linalg.inv(torch.eye(value.numel()) - lagged)
        drift = series.intercept[path]
        drift[0] += series.coef[path[0]] @ series.first
        covariance = spread @ torch.block_diag(*series.covariance[path]) @ spread.T
        law = MultivariateNormal((spread @ drift.flatten())[is_known], covariance[is_known][:, is_known])
        prior = series.initial[path[0]].log() + series.transition[path[:-1], path[1:]].log().sum()
        terms.append(prior + law.log_prob(value.flatten()[is_known]))
    return torch.stack(terms).logsumexp(0)


@pytest.mark.parametrize("batch", [(), (3,), (2, 1)])
def test_holes_are_integrated_out_however_the_parameters_are_batched(batch):
    own, first, lengths = parameters(*batch), torch.randn(3, 2).double(), torch.tensor([5, 5, 4])
    y = torch.randn(3, STEPS, 2).double()
    y[0, 1, 0] = y[0, 2] = y[2, 0, 1] = y[2, 3, 0] = torch.nan
    found = MarkovSwitchingVAR(*own, first, STEPS, lengths=lengths).log_prob(y)
    for index in itertools.product(*map(range, found.shape)):
        one = (each.expand(*found.shape, *each.shape[len(batch) :])[index] for each in own)
        series = MarkovSwitchingVAR(*one, first[index[-1]], STEPS)
        torch.testing.assert_close(found[index], by_enumeration(series, y[index[-1], : lengths[index[-1]]]))


def test_the_gradient_through_holes_is_that_of_finite_differences():
    transition, coef, intercept, covariance = parameters()
    y, is_known = torch.randn(2, STEPS, 2).double(), torch.ones(2, STEPS, 2, dtype=torch.bool)
    is_known[0, 1, 0] = is_known[0, 4] = False

    def log_prob(logits, coef, intercept, root, y):
        series = MarkovSwitchingVAR(logits.softmax(-1), coef, intercept, root @ root.mT, y[:, 0].flip(-1), STEPS)
        return series.log_prob(y.where(is_known, torch.nan))

    given = [each.requires_grad_() for each in (transition, coef, intercept, covariance, y)]
    assert torch.autograd.gradcheck(log_prob, given, fast_mode=True)


def test_a_hole_in_what_is_conditioned_on_is_refused():
    series = MarkovSwitchingVAR(*parameters(), torch.tensor([0, torch.nan]).double(), STEPS)
    with pytest.raises(ValueError, match="cannot hold NaN"):
        series.log_prob(torch.zeros(STEPS, 2).double())


def test_samples_given_the_regimes_have_their_mean_and_its_gradient():
    transition, coef, intercept, covariance = parameters()
    intercept.requires_grad_()
    series = MarkovSwitchingVAR(transition, coef, intercept, covariance, torch.ones(2).double(), 2)
    last = series.rsample((100_000,), torch.tensor([1, 0]))[:, 1].mean(0)
    expected = intercept[0] + coef[0] @ (intercept[1] + coef[1].sum(1))
    torch.testing.assert_close(last, expected, atol=0.06, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), intercept) for each in (last, expected)))
