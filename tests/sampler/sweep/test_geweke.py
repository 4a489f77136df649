"""Geweke's joint-distribution test, with many independent chains in place of one long one.

Parameters, regimes and data are drawn from the model by plain NumPy and SciPy. Sweeps, and fresh data
given the parameters, must then leave every statistic's distribution as it was.
"""

import numpy as np
import pytest
import torch
from scipy import stats

from torchmsvar.distributions.mniw import pseudo_data, unwhiten
from torchmsvar.sampler.data.sequences import Sequences, pack
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep import gibbs, missing
from torchmsvar.sampler.sweep.switching import Chances

CHAINS, STATES, DIM, DF, ALPHA = 6000, 2, 2, 7.0, 0.6
LENGTHS = np.array([5, 2, 3, 2])
REAL = np.arange(5) < LENGTHS[:, None]
MODELLED = REAL & (np.arange(5) > 0)
COVARIATE = np.random.default_rng(0).normal(size=(4, 5, 1))
PERIOD = np.arange(20).reshape(4, 5) % 2
LOC = np.array([[[0.5, 0.2, 0.5, 0.0], [0.0, 0.0, 0.3, -0.4]], [[-0.5, 0.0, 0.0, 0.4], [0.6, -0.3, 0.0, 0.2]]])
SCALE = np.array([[[3.0, 1.5], [1.5, 2.0]], [[2.0, -1.0], [-1.0, 4.0]]])
PRECISION = np.diag([2.0, 3.0, 6.0, 6.0])


def from_prior(rng, switching):
    covariance = np.stack([stats.invwishart(DF, scale).rvs(CHAINS, rng) for scale in SCALE], 1)
    coef = LOC + np.linalg.cholesky(covariance) @ rng.normal(size=(CHAINS, *LOC.shape)) / np.sqrt(PRECISION.diagonal())
    drawn = rng.dirichlet([ALPHA] * STATES, (CHAINS, 3))
    initial, transition, weights = drawn[:, 0], drawn[:, 1:], np.ones((CHAINS, 2, STATES))
    if switching == "stationary":
        leaving = transition[:, [1, 0], [0, 1]]
        initial = leaving / leaving.sum(-1, keepdims=True)
    if switching == "periodic":
        initial, transition, weights = np.full_like(initial, 0.5), np.full_like(transition, 0.5), 2 * transition
    regimes, chances = np.zeros((CHAINS, 4, 5), int), np.repeat(initial[:, None], 4, 1)
    for step in range(1, 5):
        chances = chances * weights[:, PERIOD[:, step]]
        regimes[:, :, step] = rng.random((CHAINS, 4)) < chances[..., 1] / chances.sum(-1)
        chances = transition[np.arange(CHAINS)[:, None], regimes[:, :, step]]
    return coef, covariance, (initial, transition, weights), regimes


def draw_data(rng, coef, covariance, regimes):
    y, chain = rng.normal(size=(CHAINS, 4, 5, DIM)), np.arange(CHAINS)[:, None]
    for step in range(1, 5):
        x = np.concatenate(
            [np.ones((CHAINS, 4, 1)), np.tile(COVARIATE[:, step], (CHAINS, 1, 1)), y[:, :, step - 1]], -1
        )
        own = chain, regimes[:, :, step]
        y[:, :, step] = (coef[own] @ x[..., None] + np.linalg.cholesky(covariance)[own] @ y[:, :, step, :, None])[
            ..., 0
        ]
    return y


def statistics(coef, covariance, chances, regimes, y):
    path, initial, transition = regimes[:, MODELLED], chances[0], chances[1]
    parameters = [coef - LOC, np.log(covariance[..., [0, 1], [0, 1]]), covariance[..., 0, 1], *chances]
    mixed = [
        path[:, :, None] * path[:, None],
        initial[:, 1, None] * path,
        transition[:, 1, 1, None] * path[:, 1:] * path[:, :-1],
        y[:, :, 1:, 0] * y[:, :, :-1, 0] * MODELLED[:, 1:],
        y[:, REAL][..., 0] * y[:, REAL][..., 1],
        coef[np.arange(CHAINS), path[:, 0], 0, 0] * y[:, 0, 1, 0],
    ]
    flat = np.tanh(np.concatenate([each.reshape(CHAINS, -1) for each in [*parameters, y[:, REAL], *mixed]], 1))
    return np.concatenate([flat, flat**2], 1)


@pytest.mark.parametrize(
    ("switching", "holes", "at_once", "scan"),
    [
        ("free", False, 16, False),
        ("stationary", False, 16, True),
        ("periodic", False, 16, False),
        ("free", True, 16, False),
        ("stationary", True, 1, False),
    ],
)
def test_sweeps_leave_the_joint_distribution_unchanged(switching, holes, at_once, scan, device, monkeypatch):
    monkeypatch.setattr(missing, "AT_ONCE", at_once)
    rng = np.random.default_rng(1)
    absent = np.zeros((4, 5, DIM), bool)
    absent[0, 0, 1] = absent[0, 1, 0] = absent[0, 2] = absent[0, 4, 1] = absent[2, 1] = absent[3, 1, 0] = holes
    layout = pack(
        torch.tensor(np.where(absent, np.nan, 0)), *map(torch.tensor, (LENGTHS, COVARIATE, PERIOD)), periods=2
    )

    class EachChainItsOwnData(Sequences):
        def filled(self, fills):
            y[:, absent] = fills.cpu().numpy()
            own = torch.tensor(np.concatenate([np.roll(y, 1, 2), y], -1)[:, MODELLED], device=device)
            return torch.cat([self.rows[:, :2].expand(CHAINS, -1, -1), own], -1)

    data = EachChainItsOwnData(*layout.to(device, torch.float64))
    gram = pseudo_data(*map(torch.tensor, (LOC, PRECISION, SCALE)))[None].to(device)
    prior = Prior(gram, gram.new_tensor([DF]), DIM, STATES, ALPHA, switching)

    coef, covariance, chances, regimes = from_prior(rng, switching)
    state = gibbs.State(
        0,
        torch.tensor(regimes[:, MODELLED], device=device),
        None,
        Chances(*(torch.tensor(c, device=device) for c in chances)),
    )
    start = state.regimes
    for _ in range(8):
        y = draw_data(rng, coef, covariance, regimes)
        state = state._replace(fills=torch.tensor(y[:, absent], device=device))
        for _ in range(2):
            state, info = gibbs.sweep(state, data, prior, scan=scan)
        coef, root = (each.cpu().numpy() for each in unwhiten(info.emission))
        covariance, regimes[:, MODELLED] = root @ root.swapaxes(-1, -2), state.regimes.cpu().numpy()
        y[:, absent] = state.fills.cpu().numpy()
    after = statistics(coef, covariance, [each.cpu().numpy() for each in state.chances], regimes, y)

    fresh = from_prior(rng, switching)
    before = statistics(*fresh, draw_data(rng, fresh[0], fresh[1], fresh[3]))
    z = (after.mean(0) - before.mean(0)) / np.sqrt((after.var(0) + before.var(0)) / CHAINS + 1e-20)
    assert np.abs(z).max() < 4.3
    assert (state.regimes != start).double().mean() > 0.1


def test_holes_are_filled_where_they_stand_as_values_and_as_lags():
    y = torch.randn(2, 4, 3).double()
    holey = y.masked_fill(torch.rand(y.shape) < 0.4, torch.nan)
    arguments = torch.tensor([4, 4]), y[..., :0], torch.zeros(2, 4).long()
    assert torch.equal(pack(holey, *arguments).filled(y[holey.isnan()][None])[0], pack(y, *arguments).rows)
