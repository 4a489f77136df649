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
from torchmsvar.sampler.priors.prior import make_prior
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs, missing, nudge
from torchmsvar.sampler.sweep.roster import Roster
from torchmsvar.sampler.sweep.switching import Chances, Tallies

CHAINS, STATES, DIM, DF, ALPHA = 3000, 2, 2, 7.0, 0.6
LENGTHS = np.array([5, 2, 3, 2])
REAL = np.arange(5) < LENGTHS[:, None]
COVARIATE = np.random.default_rng(0).normal(size=(4, 5, 1))
PERIOD = np.arange(20).reshape(4, 5) % 2
LOC = np.array(
    [
        [[0.5, 0.2, 0.5, 0.0, 0.3, 0.0], [0.0, 0.0, 0.3, -0.4, -0.4, 0.3]],
        [[-0.5, 0.0, 0.0, 0.4, 0.0, 0.5], [0.6, -0.3, 0.0, 0.2, 0.4, 0.0]],
    ]
)
SCALE = np.array([[[3.0, 1.5], [1.5, 2.0]], [[2.0, -1.0], [-1.0, 4.0]]])
PRECISION = np.array([2.0, 3.0, 6.0, 6.0, 8.0, 8.0])


class Model:
    """Without the collapsed moves, each regime has a prior of its own, as in a checkpoint of format 1."""

    def __init__(self, switching, collapsed, lags):
        self.switching, self.lags, self.rng = switching, lags, np.random.default_rng(1)
        self.stickiness = 0.7 * (switching != "periodic")
        which, width = [0, 0] if collapsed else [0, 1], 2 + DIM * lags
        self.loc, self.scale, self.precision = LOC[which, :, :width], SCALE[which], PRECISION[:width]
        self.real = REAL & (LENGTHS[:, None] > lags)
        self.modelled = self.real & (np.arange(5) >= lags)

    def from_prior(self):
        rng, switching = self.rng, self.switching
        covariance = np.stack([stats.invwishart(DF, scale).rvs(CHAINS, rng) for scale in self.scale], 1)
        coef = self.loc + np.linalg.cholesky(covariance) @ rng.normal(size=(CHAINS, *self.loc.shape)) / np.sqrt(
            self.precision
        )
        drawn = np.stack([rng.dirichlet(row, CHAINS) for row in ALPHA + self.stickiness * np.eye(3, 2, -1)], 1)
        initial, transition, weights = drawn[:, 0], drawn[:, 1:], np.ones((CHAINS, 2, STATES))
        if switching == "stationary":
            leaving = transition[:, [1, 0], [0, 1]]
            initial = leaving / leaving.sum(-1, keepdims=True)
        if switching == "periodic":
            initial, transition, weights = np.full_like(initial, 0.5), np.full_like(transition, 0.5), 2 * transition
        regimes, chances = np.zeros((CHAINS, 4, 5), int), np.repeat(initial[:, None], 4, 1)
        for step in range(self.lags, 5):
            chances = chances * weights[:, PERIOD[:, step]]
            regimes[:, :, step] = rng.random((CHAINS, 4)) < chances[..., 1] / chances.sum(-1)
            chances = transition[np.arange(CHAINS)[:, None], regimes[:, :, step]]
        return coef, covariance, (initial, transition, weights), regimes

    def draw_data(self, coef, covariance, regimes):
        y, chain = self.rng.normal(size=(CHAINS, 4, 5, DIM)), np.arange(CHAINS)[:, None]
        for step in range(self.lags, 5):
            earlier = [y[:, :, step - 1 - lag] for lag in range(self.lags)]
            x = np.concatenate([np.ones((CHAINS, 4, 1)), np.tile(COVARIATE[:, step], (CHAINS, 1, 1)), *earlier], -1)
            own = chain, regimes[:, :, step]
            y[:, :, step] = (coef[own] @ x[..., None] + np.linalg.cholesky(covariance)[own] @ y[:, :, step, :, None])[
                ..., 0
            ]
        return y

    def statistics(self, coef, covariance, chances, regimes, y):
        path, initial, transition = regimes[:, self.modelled], chances[0], chances[1]
        parameters = [coef - self.loc, np.log(covariance[..., [0, 1], [0, 1]]), covariance[..., 0, 1], *chances]
        mixed = [
            path[:, :, None] == path[:, None],
            (path == path[:, :1]).all(1),
            initial[:, 1, None] * path,
            transition[:, 1, 1, None] * path[:, 1:] * path[:, :-1],
            *(y[:, :, lag:, 0] * y[:, :, :-lag, 0] * self.modelled[:, lag:] for lag in (1, 2)),
            y[:, self.real][..., 0] * y[:, self.real][..., 1],
            coef[np.arange(CHAINS), path[:, 0], 0, 0] * y[:, 0, self.lags, 0],
        ]
        flat = np.tanh(np.concatenate([each.reshape(CHAINS, -1) for each in [*parameters, y[:, self.real], *mixed]], 1))
        return np.concatenate([flat, flat**2], 1)


def largest_z(
    monkeypatch, device, switching, holes=True, collapsed=True, rate=1, nudged=False, lags=1, at_once=16, scan=False
):
    monkeypatch.setattr(missing, "AT_ONCE", at_once)
    monkeypatch.setattr(nudge, "_MOST_CANDIDATES", 4)
    monkeypatch.setattr(nudge, "_REGRESSION_STEP", 0.4)
    monkeypatch.setattr(nudge, "_CHANCE_STEP", 1.5)
    patches = {"_REASSIGN_EVERY": 1, "_SPLIT_EVERY": 2, "calling_rate": lambda *_: rate, "is_small": lambda *_: nudged}
    for name, value in patches.items():
        monkeypatch.setattr(gibbs, name, value)
    model, absent = Model(switching, collapsed, lags), np.zeros((4, 5, DIM), bool)
    absent[0, 0, 1] = absent[0, 1, 0] = absent[0, 2] = absent[0, 4, 1] = absent[2, 1] = absent[3, 1, 0] = holes
    absent &= model.real[..., None]
    layout = pack(
        torch.tensor(np.where(absent, np.nan, 0)),
        *map(torch.tensor, (LENGTHS, COVARIATE, PERIOD)),
        periods=2,
        lags=lags,
    )

    class EachChainItsOwnData(Sequences):
        def filled(self, fills):
            y[:, absent] = fills.cpu().numpy()
            own = np.concatenate([*(np.roll(y, 1 + lag, 2) for lag in range(lags)), y], -1)[:, model.modelled]
            return torch.cat([self.rows[:, :2].expand(CHAINS, -1, -1), torch.tensor(own, device=device)], -1)

    data = EachChainItsOwnData(*layout.to(device, torch.float64))
    gram = pseudo_data(*map(torch.tensor, (model.loc, np.diag(model.precision), model.scale)))[
        None, : 2 - collapsed
    ].to(device)
    settings = SamplerSettings(concentration=ALPHA, switching=switching, stickiness=model.stickiness)
    prior = make_prior((gram, gram.new_tensor([DF])), data, STATES, settings)

    coef, covariance, chances, regimes = model.from_prior()
    start = torch.tensor(regimes[:, model.modelled], device=device)
    state = gibbs.State(0, start, None, Chances(*(torch.tensor(each, device=device) for each in chances)))
    for _ in range(5):
        y = model.draw_data(coef, covariance, regimes)
        state = state._replace(fills=torch.tensor(y[:, absent], device=device))
        for _ in range(2):
            state, info = gibbs.sweep(state, data, prior, collapsed=collapsed, scan=scan)
        emission = gibbs.every_regression(info, lambda: gibbs.from_prior(prior, CHAINS, torch.float64))
        coef, root = (each.cpu().numpy() for each in unwhiten(emission))
        covariance, regimes[:, model.modelled] = root @ root.swapaxes(-1, -2), state.regimes.cpu().numpy()
        y[:, absent] = state.fills.cpu().numpy()
    after = model.statistics(coef, covariance, [each.cpu().numpy() for each in state.chances], regimes, y)

    fresh = model.from_prior()
    before = model.statistics(*fresh, model.draw_data(fresh[0], fresh[1], fresh[3]))
    assert (state.regimes != start).double().mean() > 0.1
    return np.abs((after.mean(0) - before.mean(0)) / np.sqrt((after.var(0) + before.var(0)) / CHAINS + 1e-20)).max()


@pytest.mark.parametrize(
    ("switching", "options"),
    [
        ("free", {"collapsed": False, "at_once": 1}),
        ("stationary", {"collapsed": False, "holes": False, "scan": True}),
        ("free", {"rate": 0.4, "lags": 2}),
        ("stationary", {"rate": 0.4}),
        ("periodic", {"rate": 0.4}),
        ("free", {"nudged": True}),
        ("stationary", {"nudged": True}),
        ("periodic", {"nudged": True}),
    ],
    ids=str,
)
def test_sweeps_leave_the_joint_distribution_unchanged(switching, options, device, monkeypatch):
    assert largest_z(monkeypatch, device, switching, **options) < 4.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "bug", "options"),
    [
        (Roster, "admits", lambda self, *_: self.called[:, :1], {"rate": 0.4}),
        (Tallies, "log_opening", lambda self, _: 0 * self.counts[:, 0, 0], {}),
        (
            nudge,
            "_log_prior",
            lambda emissions, _: 0 * emissions[..., -DIM:].diagonal(0, -2, -1).log().sum((-2, -1)),
            {"nudged": True},
        ),
    ],
    ids=["roster", "stationary start", "nudge"],
)
def test_the_test_fails_on_a_planted_bug(owner, name, bug, options, monkeypatch):
    monkeypatch.setattr(owner, name, bug)
    assert not largest_z(monkeypatch, torch.device("cpu"), "stationary", **options) < 5


def test_holes_are_filled_where_they_stand_as_values_and_as_lags():
    y = torch.randn(2, 4, 3).double()
    holey = y.masked_fill(torch.rand(y.shape) < 0.4, torch.nan)
    arguments = torch.tensor([4, 4]), y[..., :0], torch.zeros(2, 4).long()
    assert torch.equal(pack(holey, *arguments).filled(y[holey.isnan()][None])[0], pack(y, *arguments).rows)
