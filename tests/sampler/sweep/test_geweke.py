"""Geweke's joint-distribution test, with many independent chains in place of one long one.

Parameters, regimes and data are drawn from the model by plain NumPy and SciPy. Sweeps, and fresh data
given the parameters, must then leave every statistic's distribution as it was.
"""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchmsvar.distributions import ffbs
from torchmsvar.distributions.mniw import pseudo_data, unwhiten
from torchmsvar.sampler.data.sequences import Sequences, pack
from torchmsvar.sampler.priors.prior import make_prior
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs, hamiltonian, marginal, missing, tails, transition_coef
from torchmsvar.sampler.sweep.active_set import ActiveSet
from torchmsvar.sampler.sweep.switching import SwitchingParameters, TransitionCounts

CHAINS, STATES, DIM, DF = 3000, 2, 2, 7.0
LENGTHS = np.array([5, 2, 3, 2])
REAL = np.arange(5) < LENGTHS[:, None]
COVARIATE = np.random.default_rng(0).normal(size=(4, 5, 1))
DRIVERS = np.random.default_rng(2).normal(size=(4, 5, 2))
PERIOD = np.arange(20).reshape(4, 5) % 2
LOC = np.array(
    [
        [[0.5, 0.2, 0.5, 0.0, 0.3, 0.0], [0.0, 0.0, 0.3, -0.4, -0.4, 0.3]],
        [[-0.5, 0.0, 0.0, 0.4, 0.0, 0.5], [0.6, -0.3, 0.0, 0.2, 0.4, 0.0]],
    ]
)
SCALE = np.array([[[3.0, 1.5], [1.5, 2.0]], [[2.0, -1.0], [-1.0, 4.0]]])
PRECISION = np.array([2.0, 3.0, 6.0, 6.0, 8.0, 8.0])
ERROR_DFS = 2 ** (1 + np.arange(1, 97) / 16)
DF_RATE = 0.5  # Five times the sampler's own, so that most regimes have tails heavy enough to show a fault.
CHAIN = np.arange(CHAINS)[:, None]


class Case(NamedTuple):
    switching: str = "free"
    holes: bool = True
    collapsed: bool = True
    rate: float = 1
    hamiltonian: bool = False
    lags: int = 1
    at_once: int = 16
    block: int = 5
    student: bool = False
    drivers: int = 0
    alpha: float = 0.6
    stickiness: float = 0.7
    dtype: torch.dtype = torch.float64

    def __str__(self):
        return " ".join(f"{name}={value}" for name, value in self._asdict().items() if value != getattr(Case(), name))


class Drawn(NamedTuple):
    """All but the data."""

    coef: np.ndarray
    covariance: np.ndarray
    switching: tuple
    regimes: np.ndarray
    df: np.ndarray
    precision: np.ndarray


class Model:
    """Without the collapsed moves, each regime has a prior of its own, as in a checkpoint of format 1."""

    def __init__(self, case):
        self.case, self.lags, self.rng = case, case.lags, np.random.default_rng(1)
        self.stickiness = case.stickiness * (case.switching != "periodic")
        which, width = [0, 0] if case.collapsed else [0, 1], 2 + DIM * case.lags
        self.loc, self.scale, self.precision = LOC[which, :, :width], SCALE[which], PRECISION[:width]
        self.real = REAL & (LENGTHS[:, None] > case.lags)
        self.modelled = self.real & (np.arange(5) >= case.lags)
        self.drivers = DRIVERS[..., : case.drivers]

    def from_prior(self):
        rng = self.rng
        covariance = np.stack([stats.invwishart(DF, scale).rvs(CHAINS, rng) for scale in self.scale], 1)
        noise = rng.normal(size=(CHAINS, *self.loc.shape)) / np.sqrt(self.precision)
        switching = self.draw_switching()
        regimes = self.draw_regimes(*switching)
        df, precision = np.zeros((CHAINS, STATES)), np.ones(regimes.shape)
        if self.case.student:
            density = stats.gamma(2, scale=1 / DF_RATE).pdf(ERROR_DFS) * ERROR_DFS
            df = rng.choice(ERROR_DFS, df.shape, p=density / density.sum())
            own = df[CHAIN[..., None], regimes]
            precision = rng.chisquare(own) / own
        return Drawn(self.loc + np.linalg.cholesky(covariance) @ noise, covariance, switching, regimes, df, precision)

    def draw_switching(self):
        # As logs of gammas, each from one of a shape higher by one, which stays exact for the smallest concentrations.
        shape = np.tile(self.case.alpha + self.stickiness * np.eye(3, 2, -1), (CHAINS, 1, 1))
        logs = np.log(self.rng.gamma(shape + 1)) - self.rng.exponential(size=shape.shape) / shape
        drawn = special.softmax(logs, -1).clip(1e-150)
        initial, transition, weights = drawn[:, 0], drawn[:, 1:], np.ones((CHAINS, 2, STATES))
        if self.case.switching == "stationary":
            leaving = transition[:, [1, 0], [0, 1]]
            initial = leaving / leaving.sum(-1, keepdims=True)
        if self.case.switching == "periodic":
            initial, transition, weights = np.full_like(initial, 0.5), np.full_like(transition, 0.5), 2 * transition
        return initial, transition, weights, 2 * self.rng.normal(size=(CHAINS, STATES, STATES, self.case.drivers))

    def draw_regimes(self, initial, transition, weights, slopes):
        regimes = np.zeros((CHAINS, 4, 5), int)
        for step in range(self.lags, 5):
            before = CHAIN, regimes[:, :, step - 1]
            odds = transition[before] * np.exp((slopes[before] * self.drivers[:, step, None]).sum(-1))
            odds = (initial[:, None] if step == self.lags else odds) * weights[:, PERIOD[:, step]]
            regimes[:, :, step] = self.rng.random((CHAINS, 4)) < odds[..., 1] / odds.sum(-1)
        return regimes

    def draw_data(self, drawn):
        y = self.rng.normal(size=(CHAINS, 4, 5, DIM))
        for step in range(self.lags, 5):
            earlier = [y[:, :, step - 1 - lag] for lag in range(self.lags)]
            x = np.concatenate([np.ones((CHAINS, 4, 1)), np.tile(COVARIATE[:, step], (CHAINS, 1, 1)), *earlier], -1)
            own = CHAIN, drawn.regimes[:, :, step]
            error = np.linalg.cholesky(drawn.covariance)[own] @ y[:, :, step, :, None]
            y[:, :, step] = (drawn.coef[own] @ x[..., None])[..., 0]
            y[:, :, step] += error[..., 0] / np.sqrt(drawn.precision[:, :, step, None])
        return y

    def statistics(self, drawn, y):
        coef, covariance, (initial, transition, _, slopes) = drawn[:3]
        path, log_precision = drawn.regimes[:, self.modelled], np.log(drawn.precision[:, self.modelled])
        parameters = [coef - self.loc, np.log(covariance[..., [0, 1], [0, 1]]), covariance[..., 0, 1], drawn.df / 8]
        odds = np.einsum("cjd,rd->crj", slopes[:, :, 1] - slopes[:, :, 0], self.drivers[self.modelled])
        mixed = [
            path[:, :, None] == path[:, None],
            (path == path[:, :1]).all(1),
            initial[:, 1, None] * path,
            transition[:, 1, 1, None] * path[:, 1:] * path[:, :-1],
            *(y[:, :, lag:, 0] * y[:, :, :-lag, 0] * self.modelled[:, lag:] for lag in (1, 2)),
            y[:, self.real][..., 0] * y[:, self.real][..., 1],
            coef[np.arange(CHAINS), path[:, 0], 0, 0] * y[:, 0, self.lags, 0],
            log_precision,
            log_precision * np.abs(y[:, self.modelled]).sum(-1) / 4,
            (log_precision**2 * (drawn.df[CHAIN, path] - 4)).mean(1),
            np.take_along_axis(odds, np.roll(path, 1, 1)[..., None], 2)[..., 0] * (path - 0.5),
        ]
        every = [*parameters, *drawn.switching[:3], slopes / 2, y[:, self.real], *mixed]
        flat = np.tanh(np.concatenate([each.reshape(CHAINS, -1) for each in every], 1))
        return np.concatenate([flat, flat**2], 1)


def patch_sampler(monkeypatch, case):
    monkeypatch.setattr(ffbs, "block_length", lambda steps, *_: min(steps, case.block))
    monkeypatch.setattr(missing, "AT_ONCE", case.at_once)
    monkeypatch.setattr(tails, "_DF_RATE", DF_RATE)
    monkeypatch.setattr(hamiltonian, "_LEAPFROG_STEPS", 3)
    monkeypatch.setattr(hamiltonian, "_LOGIT_STEP", 2.0)
    monkeypatch.setattr(gibbs, "_REASSIGN_EVERY", 1)
    monkeypatch.setattr(gibbs, "_SPLIT_EVERY", 2)
    monkeypatch.setattr(gibbs, "_HAMILTONIAN_EVERY", 1)
    monkeypatch.setattr(gibbs, "activation_rate", lambda *_: case.rate)
    monkeypatch.setattr(gibbs, "is_small", lambda *_: case.hamiltonian)


def largest_z(monkeypatch, device, case):
    patch_sampler(monkeypatch, case)
    model, absent = Model(case), np.zeros((4, 5, DIM), bool)
    absent[0, 0, 1] = absent[0, 1, 0] = absent[0, 2] = absent[0, 4, 1] = absent[2, 1] = absent[3, 1, 0] = case.holes
    absent &= model.real[..., None]
    layout = pack(
        *map(torch.tensor, (np.where(absent, np.nan, 0), LENGTHS, COVARIATE, PERIOD)),
        periods=2,
        lags=case.lags,
        transition_covariates=torch.tensor(model.drivers),
    )

    def sent(array):
        return torch.tensor(array, device=device)

    def fetched(tensor):
        return tensor.cpu().double().numpy()

    class EachChainItsOwnData(Sequences):
        def filled(self, fills):
            y[:, absent] = fetched(fills)
            own = np.concatenate([*(np.roll(y, 1 + lag, 2) for lag in range(case.lags)), y], -1)[:, model.modelled]
            return torch.cat([self.rows[:, :2].expand(CHAINS, -1, -1), sent(own).to(case.dtype)], -1)

    data = EachChainItsOwnData(*layout.to(device, case.dtype))
    gram = pseudo_data(*map(sent, (model.loc, np.diag(model.precision), model.scale)))[None, : 2 - case.collapsed]
    settings = SamplerSettings(
        concentration=case.alpha,
        switching=case.switching,
        stickiness=model.stickiness,
        errors="student" if case.student else "gaussian",
    )
    prior = make_prior((gram, gram.new_tensor([DF])), data, STATES, settings)

    drawn = model.from_prior()
    start = sent(drawn.regimes[:, model.modelled])
    own_tails = tails.Tails(sent(drawn.df), sent(drawn.precision[:, model.modelled])) if case.student else None
    state = gibbs.State(0, start, None, SwitchingParameters(*map(sent, drawn.switching)), own_tails)
    for _ in range(5):
        y = model.draw_data(drawn)
        state = state._replace(fills=sent(y[:, absent]).to(case.dtype))
        for _ in range(2):
            state, info = gibbs.sweep(state, data, prior, collapsed=case.collapsed)
        emission = info.active.put(gibbs.from_prior(prior, CHAINS, case.dtype), info.emission)
        coef, root = map(fetched, unwhiten(emission))
        drawn = drawn._replace(coef=coef, covariance=root @ root.mT, switching=tuple(map(fetched, state.switching)))
        drawn.regimes[:, model.modelled] = fetched(state.regimes)
        if case.student:
            drawn.df[:], drawn.precision[:, model.modelled] = map(fetched, state.tails)
        y[:, absent] = fetched(state.fills)
    after = model.statistics(drawn, y)

    fresh = model.from_prior()
    before = model.statistics(fresh, model.draw_data(fresh))
    assert (state.regimes != start).double().mean() > (0.1 if case.alpha > 0.1 else 0.01)
    assert not case.hamiltonian or info.taken[:, -1].mean() > 0.2
    return np.abs((after.mean(0) - before.mean(0)) / np.sqrt((after.var(0) + before.var(0)) / CHAINS + 1e-20)).max()


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


AS_REALLY_RUN = Case(dtype=torch.float32, alpha=0.02, stickiness=0, rate=0.0007)


@pytest.mark.parametrize(
    "case",
    [
        Case(collapsed=False, at_once=1),
        Case("stationary", collapsed=False, holes=False, block=1),
        Case(rate=0.4, lags=2),
        Case("stationary", rate=0.4),
        Case("periodic", rate=0.4),
        Case(hamiltonian=True),
        slow(Case("stationary", hamiltonian=True)),
        slow(Case("periodic", hamiltonian=True)),
        Case(student=True, rate=0.4),
        slow(Case("stationary", student=True, lags=2, hamiltonian=True)),
        Case(drivers=2),
        Case("stationary", drivers=1, block=2, holes=False),
        slow(Case(drivers=2, student=True, hamiltonian=True, dtype=torch.float32)),
        AS_REALLY_RUN,
        slow(AS_REALLY_RUN._replace(rate=1, drivers=1, hamiltonian=True)),
    ],
    ids=str,
)
def test_sweeps_leave_the_joint_distribution_unchanged(case, device, monkeypatch):
    assert largest_z(monkeypatch, device, case) < 4.3


def admit_all(self, *_):
    return self.is_active[:, :1]


def without_the_priors_powers(self, *given, real=marginal.MarginalPosterior.__init__):
    real(self, *given)
    self._powers = 0 * self._powers


PLANTED = {
    "active set": (ActiveSet, "admits", admit_all, Case("stationary", rate=0.4)),
    "active set, as really run": (ActiveSet, "log_factor", lambda *_: torch.zeros(CHAINS), AS_REALLY_RUN),
    "stationary start": (TransitionCounts, "log_initial", lambda self, _: 0 * self.counts[:, 0, 0], Case("stationary")),
    "hamiltonian": (
        marginal.MarginalPosterior,
        "__init__",
        without_the_priors_powers,
        Case("stationary", hamiltonian=True),
    ),
    "rows not weighed": (tails.Tails, "weigh", lambda _, rows: rows, Case(student=True)),
    "holes not weighed": (missing._Quadratic, "weighed", lambda self, *_: self, Case(student=True)),
    "no way back": (transition_coef._Point, "log_proposal", lambda *_: 0, Case(drivers=2)),
    "gammas of equal rates": (
        TransitionCounts,
        "draw",
        lambda self, like, _, real=TransitionCounts.draw: real(self, like),
        Case(drivers=2),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("planted", PLANTED)
def test_the_test_fails_on_a_planted_bug(planted, monkeypatch):
    owner, name, bug, case = PLANTED[planted]
    monkeypatch.setattr(owner, name, bug)
    assert not largest_z(monkeypatch, torch.device("cpu"), case) < 5


def test_holes_are_filled_where_they_stand_as_values_and_as_lags():
    y = torch.randn(2, 4, 3).double()
    incomplete = y.masked_fill(torch.rand(y.shape) < 0.4, torch.nan)
    arguments = torch.tensor([4, 4]), y[..., :0], torch.zeros(2, 4).long()
    assert torch.equal(pack(incomplete, *arguments).filled(y[incomplete.isnan()][None])[0], pack(y, *arguments).rows)
