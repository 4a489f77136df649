"""With one regime and no holes, each sweep is an independent draw from a posterior that has a closed form."""

import numpy as np
import torch
from scipy import stats

from torchmsvar.distributions.mniw import unwhiten
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.priors.prior import make_prior, paper_emission
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs

CHAINS, DIM = 4000, 2


def swept(device, spare_df=0):
    data = make_series(np.random.default_rng(0).normal(size=(2, 5, DIM)).cumsum(1)).packed().to(device, torch.float64)
    gram, df = paper_emission(data)
    prior = make_prior((gram, df + spare_df), data, 1, SamplerSettings())
    _, info = gibbs.sweep(gibbs.init(CHAINS, data, prior), data, prior)
    rows = data.rows.cpu().numpy()
    return info, rows[:, :-DIM], rows[:, -DIM:]


def closed_form(x, y):
    spread = np.linalg.inv(x.T @ x + np.diag([2, 1, 1]))
    mean = y.T @ x @ spread
    return mean, spread, np.eye(DIM) + y.T @ y - mean @ x.T @ y, DIM + 2 + len(y)


def least_p_value(info, x, y):
    mean, spread, scale, df = closed_form(x, y)
    coef, root = (each[:, 0].cpu().numpy() for each in unwhiten(info.emission))
    white = np.linalg.solve(root, coef - mean) @ np.linalg.inv(np.linalg.cholesky(spread)).T
    covariance, reference = root @ root.swapaxes(1, 2), stats.invwishart(df, scale).rvs(CHAINS, random_state=0)
    normal = stats.kstest(white.reshape(CHAINS, -1), "norm").pvalue
    wishart = stats.ks_2samp(covariance.reshape(CHAINS, -1), reference.reshape(CHAINS, -1)).pvalue
    return min(*normal, *wishart)


def test_the_draws_follow_the_closed_form(device):
    assert least_p_value(*swept(device)) > 1e-4


def test_that_test_fails_with_one_degree_of_freedom_too_many():
    assert least_p_value(*swept(torch.device("cpu"), spare_df=1)) < 1e-4


def test_the_log_joint_is_the_product_of_each_rows_predictive(device):
    info, x, y = swept(device)
    expected = 0
    for row in range(len(y)):
        mean, spread, scale, df = closed_form(x[:row], y[:row])
        shape = scale * (1 + x[row] @ spread @ x[row]) / (df - DIM + 1)
        expected += stats.multivariate_t(mean @ x[row], shape, df - DIM + 1).logpdf(y[row])
    np.testing.assert_allclose(info.log_joint.cpu(), expected)
