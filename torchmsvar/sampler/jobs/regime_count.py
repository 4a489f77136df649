"""How many regimes the data hold."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.devices import reproducible, stream
from torchmsvar.distributions import ffbs
from torchmsvar.distributions.emission import log_likelihood
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.posterior.diagnostics import FROZEN_BELOW
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep import gibbs
from torchmsvar.sampler.sweep.active_set import ActiveSet
from torchmsvar.sampler.sweep.blocks import count_each
from torchmsvar.sampler.sweep.collapsed import Target
from torchmsvar.sampler.sweep.paths import hidden_markov
from torchmsvar.sampler.sweep.search import search_objective

MOST_STATES = 10  # Real routes fill about five under the weakest priors.

CHAINS = 12
_SEARCH_SWEEPS, _WARMUP_SWEEPS, _SWEEPS, _THINNING = 30, 50, 200, 3
_LEAST_GAIN = 4.0  # A smaller difference in log score is within its error, whatever that seems (Sivula et al., 2020).
_STANDARD_ERRORS = 2.0
_SAME_MODE = 2.0  # Standard deviations within a chain, by which two chains' mean scores of the rows may differ.

_FEWEST_ROWS, _LEAST_SHARE = 5, 0.01  # In a route's search, a regime with fewer of the rows is not counted.
_MOST_STEPS, _PATIENCE = 60, 6  # Sweeps of a route's search: in all, and over which its gain is judged.
_WORTH = 0.02  # The gain in log joint per row that keeps the search going.
_PRICE = 5.0  # What a regime must add, to be more than the noise of the search.


def count_regimes(
    data: Sequences, prior_for: Callable[[int], Prior], at_once: int
) -> tuple[int, Float[Tensor, "addition 2"]]:
    """Add regimes while each clearly improves the forecasts. Gives each one's gain in log score, and its error.

    A regime must also gain one for each effective parameter that it adds. WAIC alone, like AIC, keeps too many.
    The chains have a seed of their own, so that the same data always give the same model.
    """
    gains = []
    with reproducible(stream(0, "regimes"), data.rows.device):
        before, fewer = _expected_log_scores(data, prior_for(1), at_once)
        for states in range(2, MOST_STATES + 1):
            after, parameters = _expected_log_scores(data, prior_for(states), at_once)
            gain, error = float((after - before).sum()), float((after - before).std()) * len(after) ** 0.5
            gains.append((gain, error))
            if not gain > max(_LEAST_GAIN, _STANDARD_ERRORS * error, parameters - fewer):
                return states - 1, torch.tensor(gains, dtype=torch.float64)
            before, fewer = after, parameters
    return MOST_STATES, torch.tensor(gains, dtype=torch.float64)


def _expected_log_scores(data: Sequences, prior: Prior, at_once: int) -> tuple[Float[Tensor, " row"], float]:
    """Each row's one-step log score as if left out, and the effective parameters, by WAIC (Watanabe, 2010)."""
    groups = torch.arange(CHAINS).split(at_once)
    scores, moved = map(torch.cat, zip(*(_log_scores(data, prior, len(chains)) for chains in groups), strict=True))
    # With too few regimes, chains differ on which of the true ones to merge. Only the best chain's mode counts.
    means = scores.mean(1)
    best = means.sum(1).argmax()
    is_frozen = prior.states > 1 and moved.mean() < FROZEN_BELOW
    tolerance = 0 if is_frozen else _SAME_MODE**2 * scores[best].var(0).sum()
    drawn = scores[(means - means[best]).square().sum(1) <= tolerance].flatten(0, 1)
    return drawn.logsumexp(0) - math.log(len(drawn)) - drawn.var(0), float(drawn.var(0).sum())


def _log_scores(
    data: Sequences, prior: Prior, chains: int
) -> tuple[Float[Tensor, "chain draw row"], Float[Tensor, "chain draw"]]:
    """Each row's one-step log score under some draws, and the share of the rows that changed regime."""
    state, scores, moved = gibbs.init(chains, data, prior), [], []
    for sweep in range(_SWEEPS):
        state, info = gibbs.sweep(state, data, prior, search=float(sweep < _SEARCH_SWEEPS))
        if sweep >= _WARMUP_SWEEPS and sweep % _THINNING == 0:
            fit = log_likelihood(data.rows[None], info.emission, state.tails and state.tails.among(info.active).df)
            model = hidden_markov(fit, state.switching.among(info.active), data)
            scores.append(data.off_grid(ffbs.filter_forward(model).log_density))
            moved.append(info.moved)
    return torch.stack(scores, 1), torch.stack(moved, 1)


def search_regimes(data: Sequences, prior: Prior) -> int:
    """For a route, which cannot afford chains: the number in use at the best point of one search among spare ones."""
    state = gibbs.init(1, data, prior)
    regimes = torch.zeros_like(state.regimes)
    rate = 1 / prior.states if regimes.is_cpu else 1
    fewest = max(_FEWEST_ROWS, _LEAST_SHARE * len(data.rows))
    objectives, counts = [], []
    for step in range(_MOST_STEPS):
        active = ActiveSet.sample(regimes, prior.states, rate)
        target = Target.of(data.rows[None], data, prior, active, None)
        partition = target.partition(active.slot.gather(1, regimes), state.switching)
        counts.append(max(1, int((count_each(regimes, prior.states) >= fewest).sum())))
        objectives.append(float(search_objective(partition, target).nan_to_num(-torch.inf)) - _PRICE * counts[-1])
        if step > _PATIENCE:
            # It goes on while it still gains, and is either on top or is set to get there.
            gain = objectives[-1] - objectives[-1 - _PATIENCE]
            if not (gain > _WORTH * len(data.rows) and objectives[-1] + gain > max(objectives)):
                break
        state, _ = gibbs.sweep(state, data, prior, search=1.0)
        regimes = state.regimes
    return max(zip(objectives, counts, strict=True))[1]
