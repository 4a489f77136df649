"""Exactness at the settings of real fits: mixed precision, a concentration of 0.02, and hardly an empty regime active.

With ten regimes there are too many paths to list, but their labels are exchangeable. So the exact posterior is over
the 52 ways to group five rows. Many chains start from it, and after some moves must still have it.
"""

import itertools
import math

import numpy as np
import pytest
import torch
from pyro.distributions import Dirichlet, TorchDistribution
from scipy import special, stats

from tests.sampler.sweep.test_moves import DATA, DF, GRAM, OPENS, log_predictive
from torchmsvar.distributions.bartlett import Bartlett
from torchmsvar.distributions.dirichlet import SparseDirichlet
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.priors.prior import make_prior, paper_emission
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs, reassign, regressions, split_merge
from torchmsvar.sampler.sweep.active_set import ActiveSet, activation_rate
from torchmsvar.sampler.sweep.collapsed import Target
from torchmsvar.sampler.sweep.switching import SwitchingParameters

CHAINS, STATES, ALPHA = 6000, 10, SamplerSettings().concentration_for(10)
CPU = torch.device("cpu")
RARE, COLLAPSING = (activation_rate(30, 63, CPU, collapsing) for collapsing in (False, True))
MIXED = DATA.to(CPU, torch.float32)
PRIOR = make_prior((torch.tensor(GRAM)[None, None], torch.tensor([DF]).double()), MIXED, STATES, SamplerSettings())
GROUPINGS = np.array(
    [
        path
        for path in itertools.product(range(5), repeat=5)
        if all(path[i] <= max(path[:i], default=-1) + 1 for i in range(5))
    ]
)


def counts_of(paths):
    counts = np.zeros((len(paths), STATES + 1, STATES))
    np.add.at(counts, (np.arange(len(paths))[:, None], np.where(OPENS, STATES, np.roll(paths, 1, 1)), paths), 1)
    return counts


@pytest.fixture(scope="module")
def exact():
    rows, counts = DATA.rows.numpy(), counts_of(GROUPINGS)
    evidence = [sum(log_predictive(rows[i], rows[:i][path[:i] == path[i]]) for i in range(5)) for path in GROUPINGS]
    switching = np.log(special.poch(ALPHA, counts)).sum((1, 2))
    switching -= np.log(special.poch(STATES * ALPHA, counts.sum(2))).sum(1)
    return special.softmax(evidence + switching + np.log([math.perm(STATES, path.max() + 1) for path in GROUPINGS]))


def grouping_of(paths):
    together = (paths[:, :, None] == paths[:, None])[:, None]
    return (together == (GROUPINGS[:, :, None] == GROUPINGS[:, None])).all((2, 3)).argmax(1)


def collapsed(move):
    def step(state, rate):
        target = Target(MIXED.rows[None], MIXED, PRIOR, ActiveSet.sample(state.regimes, STATES, rate))
        partition, _ = move(target.partition(target.active.slot.gather(1, state.regimes), state.switching), target)
        return state._replace(regimes=target.regimes(partition.slots))

    return step


def whole_sweep(state, _):
    return gibbs.sweep(state, MIXED, PRIOR)[0]


def p_value(step, rate, steps, exact, monkeypatch):
    monkeypatch.setattr(regressions, "_NARROWEST_UPDATED", 0)  # As for a route's wide rows.
    monkeypatch.setattr(gibbs, "activation_rate", lambda _, __, *others: activation_rate(30, 63, *others))
    rng = np.random.default_rng(0)
    labels = rng.random((CHAINS, STATES)).argsort(1)
    start = np.take_along_axis(labels, GROUPINGS[rng.choice(len(exact), CHAINS, p=exact)], 1)
    state = gibbs.State(0, torch.tensor(start), torch.zeros(CHAINS, 0), SwitchingParameters.even(CHAINS, MIXED, PRIOR))
    for _ in range(steps):
        state = step(state, rate)
    end = state.regimes.numpy()
    in_use = [GROUPINGS[grouping_of(each)].max(1) for each in (start, end)]
    assert (in_use[0] != in_use[1]).sum() > 100, "too few regimes opened or closed to show a fault"
    # The rare groupings are pooled, so that each cell has many chains.
    cell = np.unique(np.where(exact * CHAINS < 10, -1, np.arange(len(exact))), return_inverse=True)[1]
    found = np.bincount(cell[grouping_of(end)], minlength=cell.max() + 1)
    return stats.chisquare(found, CHAINS * np.bincount(cell, exact)).pvalue


RUNS = [
    pytest.param(collapsed(reassign.reassign), COLLAPSING, 6, id="reassign"),
    pytest.param(collapsed(split_merge.split_or_merge), COLLAPSING, 4, id="split or merge"),
    pytest.param(collapsed(reassign.reassign), RARE, 40, id="reassign, rarely active", marks=pytest.mark.slow),
    pytest.param(whole_sweep, None, 33, id="whole sweeps", marks=pytest.mark.slow),
]


def test_those_are_the_real_rates():
    assert RARE < 0.001 < COLLAPSING <= 0.05


@pytest.mark.parametrize(("step", "rate", "steps"), RUNS)
def test_the_exact_posterior_is_kept(step, rate, steps, exact, monkeypatch):
    assert p_value(step, rate, steps, exact, monkeypatch) > 1e-3


def test_it_is_kept_at_the_cap_on_reassigned_rows(exact, monkeypatch):
    monkeypatch.setattr(reassign, "_MOST_OFFERED", 2)
    assert p_value(collapsed(reassign.reassign), COLLAPSING, 8, exact, monkeypatch) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("step", "rate", "steps"), RUNS)
def test_those_tests_fail_with_a_quarter_too_little_of_the_active_sets_factor(step, rate, steps, exact, monkeypatch):
    real = ActiveSet.log_factor
    monkeypatch.setattr(ActiveSet, "log_factor", lambda *given: 0.75 * real(*given))
    assert p_value(step, rate, steps, exact, monkeypatch) < 1e-4


def papers_size():
    """Its values are as closely tied as a route's loads, which is what magnifies rounding."""
    rng = np.random.default_rng(0)
    truth = rng.integers(8, size=(15, 134))
    y = 3 * rng.normal(size=(8, 63))[truth] + 0.05 * rng.normal(size=(15, 134, 63)).cumsum(2)
    data = make_series(y).packed().to(CPU, torch.float32)
    prior = make_prior([each.double() for each in paper_emission(data)], data, 30, SamplerSettings())
    return data, prior, torch.tensor(truth[:, 1:].reshape(1, -1)).expand(4, -1)


def dense_log_evidence(rows, regimes, dim=63):
    total, prior = 0, np.diag([2.0] + [1] * 2 * dim)
    for regime in np.unique(regimes):
        own = rows[regimes == regime]
        for sign, gram, df in ((1, prior + own.T @ own, dim + 2 + len(own)), (-1, prior, dim + 2)):
            of_all, of_regressors = (np.linalg.slogdet(each)[1] for each in (gram, gram[:-dim, :-dim]))
            volume = dim * of_regressors + df * (of_all - of_regressors)
            total += sign * (special.multigammaln(df / 2, dim) - volume / 2)
    return total


def largest_error_of_a_log_ratio():
    data, prior, regimes = papers_size()
    target = Target(data.rows[None], data, prior, ActiveSet.sample(regimes, 30, 1e-9, spare=1))
    current = target.partition(target.active.slot.gather(1, regimes), SwitchingParameters.even(4, data, prior))
    moved = target.moved(current, current.slots.where(torch.rand(regimes.shape) > 0.003, 2))
    errors, rows = [], data.rows.double().numpy()
    for proposed in (moved, split_merge.some_split(current, target), split_merge.some_merge(current, target)):
        others = target.counts(proposed.slots).log_marginal() - target.counts(current.slots).log_marginal()
        others += target.active.log_factor(current.slots, proposed.slots)
        for found, before, after in zip(
            target.log_ratio(current, proposed) - others, current.slots, proposed.slots, strict=True
        ):
            errors.append(
                abs(found - dense_log_evidence(rows, after.numpy()) + dense_log_evidence(rows, before.numpy()))
            )
    return max(errors)


def test_at_the_papers_size_a_log_acceptance_ratio_is_as_a_dense_calculation_gives_it():
    assert largest_error_of_a_log_ratio() < 1e-4


def test_that_test_fails_with_sums_in_float32(monkeypatch):
    real = regressions._scatter_matrices
    monkeypatch.setattr(regressions, "_scatter_matrices", lambda rows, *given: real(rows.float(), *given).double())
    assert largest_error_of_a_log_ratio() > 0.01


def test_carried_statistics_stay_those_of_the_rows():
    data = make_series(torch.randn(4, 60, 16)).packed().to(CPU, torch.float32)
    prior = make_prior([each.double() for each in paper_emission(data)], data, 12, SamplerSettings())
    state, slots = gibbs.init(3, data, prior), set()
    for number in range(24):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(gibbs, "activation_rate", lambda *_: 0.3)
            state, info = gibbs.sweep(state, data, prior, search=3.0 * (number < 12))
        carried = state.carried
        count = carried.regressions.df.shape[1]
        fresh = regressions.Regressions.given(data.rows[None], carried.slot.gather(1, carried.regimes), count, prior)
        torch.testing.assert_close(carried.regressions, fresh)
        slots.add(count)
        # Some rows go elsewhere and one regime empties, as the paths' draw may have it.
        stirred = state.regimes.where(torch.rand(state.regimes.shape) > 0.01, number % 12)
        state = state._replace(regimes=stirred.where(stirred != (number - 2) % 12, stirred[:, :1]))
    assert len(slots) > 2
    assert info.log_likelihood.isfinite().all()


@pytest.mark.parametrize("states", [1, 3])
def test_a_sweeps_parameters_are_drawn_by_pyro_distributions(states, monkeypatch):
    prior = make_prior(paper_emission(DATA), DATA, states, SamplerSettings())
    state, used = gibbs.init(2, DATA, prior), set()
    for kind in (SparseDirichlet, Bartlett):
        real = kind.rsample
        monkeypatch.setattr(kind, "rsample", lambda self, *a, real=real: used.add(type(self)) or real(self, *a))
    gibbs.sweep(state, DATA, prior)
    assert used == {Bartlett, SparseDirichlet}
    assert issubclass(Bartlett, TorchDistribution)
    assert issubclass(SparseDirichlet, Dirichlet)
