import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.support import enumerate_paths, simplex
from torchmsvar.distributions import ffbs, hmm


@pytest.fixture
def in_blocks(monkeypatch):
    return lambda length: monkeypatch.setattr(ffbs, "block_length", lambda steps, *_: min(steps, length))


def p_value_of_paths(steps, device, dtype):
    initial, transition, log_likelihood = simplex(3), simplex(3, 3), torch.randn(steps, 3).double()
    paths, chances, log_marginal = enumerate_paths(initial, transition, log_likelihood)
    initial, transition, log_likelihood = (each.to(device, dtype) for each in (initial, transition, log_likelihood))
    copies = 60_000
    model = ffbs.HiddenMarkov(initial[None, None], transition[None, None, None], log_likelihood.repeat(1, copies, 1, 1))
    filtered = ffbs.filter_forward(model)
    assert filtered.log_density[0, 0].sum().item() == pytest.approx(log_marginal, abs=1e-5)
    assert hmm.log_marginal(initial, transition[None], log_likelihood).item() == pytest.approx(log_marginal, abs=1e-5)

    drawn = ffbs.sample_backward(filtered.probabilities, model.transition)[0].cpu().numpy()
    counts = np.bincount(drawn @ 3 ** np.arange(steps)[::-1], minlength=len(paths))
    cells = np.where(chances * copies < 10, chances.argmax(), np.arange(len(paths)))
    observed, expected = np.bincount(cells, counts), np.bincount(cells, chances * copies)
    return stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue


@pytest.mark.parametrize(("steps", "length"), [(1, 1), (2, 1), (2, 2), (5, 1), (5, 2), (5, 5)])
def test_paths_and_the_marginal_match_enumeration(steps, length, in_blocks, device, dtype):
    in_blocks(length)
    assert p_value_of_paths(steps, device, dtype) > 1e-3


def test_that_test_fails_if_the_blocks_are_not_joined(in_blocks, monkeypatch):
    in_blocks(2)
    monkeypatch.setattr(ffbs, "_following_regimes", lambda first, _: 0 * first[:, :1])
    assert p_value_of_paths(5, "cpu", torch.float64) < 1e-6


@pytest.mark.parametrize("length", [1, 2, 5])
@pytest.mark.parametrize("varies", [False, True])
def test_smoothed_regimes_and_pairs_match_enumeration(length, varies, in_blocks, device):
    in_blocks(length)
    initial, transition, log_likelihood = simplex(3), simplex(5 if varies else 1, 3, 3), torch.randn(5, 3).double()
    paths, step = enumerate_paths(initial, transition[0], log_likelihood)[0], np.arange(5)
    moves = transition.expand(5, 3, 3).numpy()[step[1:], paths[:, :-1], paths[:, 1:]]
    log_joint = np.log(initial.numpy()[paths[:, 0]] * moves.prod(1)) + log_likelihood.numpy()[step, paths].sum(1)
    chances, is_in = special.softmax(log_joint), np.eye(3)[paths]

    model = ffbs.HiddenMarkov._make(each[None, None].to(device) for each in (initial, transition, log_likelihood))
    probabilities, pairs, log_density = (each[0, 0].cpu() for each in ffbs.smooth(model))
    np.testing.assert_allclose(probabilities, np.einsum("p,ptk->tk", chances, is_in))
    np.testing.assert_allclose(pairs, np.einsum("p,ptj,ptk->tjk", chances, is_in[:, :-1], is_in[:, 1:]))
    assert log_density.sum().item() == pytest.approx(special.logsumexp(log_joint))


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize(("evidence", "stickiness"), [(30, 0), (1, 0), (0.05, 8), (100, 300)])
def test_the_block_length_changes_neither_the_filter_nor_the_paths(evidence, stickiness, varies, in_blocks, device):
    """The chain forgets its start at once, soon, never, and against moves that are all but impossible."""
    logits = torch.randn(2, *((3, 133) if varies else (1, 1)), 4, 4).double() + stickiness * torch.eye(4)
    model = ffbs.HiddenMarkov(simplex(2, 1, 4), logits.softmax(-1), evidence * torch.randn(2, 3, 133, 4).double())
    model, results = ffbs.HiddenMarkov._make(each.to(device) for each in model), []
    for length in (133, 1, 7, 50):
        in_blocks(length)
        torch.manual_seed(1)
        filtered = ffbs.filter_forward(model)
        results.append((*filtered, ffbs.sample_backward(filtered.probabilities, model.transition)))
    for other in results[1:]:
        torch.testing.assert_close(other, results[0], atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("length", [1, 2, 4])
def test_an_outlier_against_an_impossible_move_leaves_finite_probabilities(length, in_blocks, device, dtype):
    in_blocks(length)
    log_likelihood = torch.tensor([[0, -5000], [-5000, 0], [0, -5000], [-5000, -5000]]).to(device, dtype)
    stay = torch.eye(2).to(device, dtype)[None]
    model = ffbs.HiddenMarkov(stay[:, :1], stay[None, None], log_likelihood[None, None])
    for result in (ffbs.filter_forward(model), ffbs.smooth(model)):
        torch.testing.assert_close(result.probabilities.sum(-1), torch.ones(1, 1, 4).to(device, dtype))
        assert result.log_density.isfinite().all()


def test_blocks_are_shorter_for_less_work_and_on_a_gpu():
    assert ffbs.block_length(133, 60, 30, on_cpu=True) == 133
    assert ffbs.block_length(133, 60, 30, on_cpu=False) < 133
    assert ffbs.block_length(10_000, 4, 2, True) < ffbs.block_length(10_000, 4, 10, True) < 300
