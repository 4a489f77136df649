"""What is settled before the chains run: a point estimate to start from, and the number of regimes."""

import logging
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.devices import dtypes
from torchmsvar.distributions.linalg import cholesky
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.data.series import Series
from torchmsvar.sampler.jobs.budget import plan_budget
from torchmsvar.sampler.jobs.regime_count import CHAINS, MOST_STATES, count_regimes, search_regimes
from torchmsvar.sampler.jobs.stages import warmup_for
from torchmsvar.sampler.posterior.closed_form import Equationwise, pack_triangle
from torchmsvar.sampler.priors.groups import PriorGroups
from torchmsvar.sampler.priors.hierarchy import Hierarchy
from torchmsvar.sampler.priors.pooled import PooledRegression
from torchmsvar.sampler.priors.prior import Prior, make_prior, paper_emission, pooled_prior
from torchmsvar.sampler.settings import Errors, SamplerSettings
from torchmsvar.sampler.sweep.active_set import ActiveSet
from torchmsvar.sampler.sweep.missing import AT_ONCE, draw_missing
from torchmsvar.sampler.sweep.switching import SwitchingParameters
from torchmsvar.sampler.sweep.tails import Tails

log = logging.getLogger("torchmsvar")

# Each round of the pooled regression is a turn of its equations, or None for all. The whole rounds take three times as
# long. On validation days they forecast 0.2 % better from 17 days of records, and times no better from four.
_WHOLE_ROUNDS = (None,) * 8
_QUICK_ROUNDS = (0, 1, 2, 3, None, None)
_WHOLE_FROM_ROWS = 1000
_MOST_HOLES = 0.1  # The share of its values that a sequence may lack, and still have a say in the regimes.
_ROWS_PER_VALUE = 4  # With fewer, no second regime could be learnt.
# Weaker priors find regimes in how a route's records were kept, such as tied loads, and forecast worse.
_ROUTE_SEARCH_STRENGTH, _ROUTE_STRENGTH = 10.0, 0.5
# Of a unit variance. These keep constant and repeated columns factorisable: in float32, as a route's forecasts need,
# and in float64, where rounding grows with the rows. A steep trend's errors are below the first.
_LEAST_NOISE, _LEAST_NOISE_PER_ROW = 1e-4, 1e-11
_NONE = torch.zeros(0, device="cpu")


class Plan(NamedTuple):
    """It has a fixed prior on the regressions, or else an `estimate` of the pooled prior's common regression."""

    states: Int[Tensor, ""]
    warmup: Int[Tensor, ""]
    start: Int[Tensor, " #row"]
    """The regimes that the chains start from, if not their own."""
    gram: Float[Tensor, "1 #state width width"] = _NONE
    df: Float[Tensor, " 1"] = _NONE
    estimate: Float[Tensor, "dim width"] = _NONE
    coefficient_prior: Float[Tensor, "2 dim width"] = _NONE
    fills: Float[Tensor, "1 hole"] = _NONE
    regime_gains: Float[Tensor, "addition 2"] = _NONE
    """If a series' number of regimes was chosen: what the second, third and so on add, as in `Diagnostics`."""

    def prior(self, series: Series, settings: SamplerSettings, device: torch.device, is_route: bool) -> Prior:
        """The prior, on a device."""
        wide = dtypes(settings.precision, device)[1]
        data = series.packed().to(device, wide)
        gram, df, estimate, fills = (
            each.to(wide).to(device) for each in (self.gram, self.df, self.estimate, self.fills)
        )
        if not len(estimate):
            return make_prior((gram, df), data, int(self.states), settings)
        groups = PriorGroups.of(series.layout, series.lags)
        strength = settings.strength or (_ROUTE_STRENGTH if is_route else None)
        hierarchy = Hierarchy.of(groups, data.filled(fills)[0], estimate, _least_noise(data, is_route), strength)
        if is_route:  # It has hundreds of groups, most of them null, which the point estimate prunes.
            hierarchy = hierarchy._replace(coefficient_prior=self.coefficient_prior.to(estimate))
        return pooled_prior(hierarchy, data, int(self.states), settings)

    def equationwise(self, series: Series, dtype: torch.dtype) -> Equationwise:
        """The pooled prior's posterior of one regime, with the groups' priors at their estimates."""
        data = series.packed()
        rows = data.filled(self.fills.double())[0]
        # A regressor is worth only the share of it that is known.
        known = (~data.missing).sum(0).clamp(min=1).double()
        share = pad((known / len(rows)).repeat(1 + data.lags), (1 + series.covariates.shape[2], 0), value=1)
        rows = rows * share.sqrt()
        # The jitter keeps constant and repeated columns factorisable.
        tril = cholesky(rows.T @ rows / len(rows) + _LEAST_NOISE * torch.eye(rows.shape[1], dtype=rows.dtype))
        fields = pack_triangle(tril), self.estimate, self.coefficient_prior[1], known
        return Equationwise._make(each.to(dtype) for each in fields)


def make_plan(
    series: Series,
    settings: SamplerSettings,
    device: torch.device,
    start: Int[Tensor, " row"] | None,
    is_route: bool,
) -> Plan:
    """Estimate the pooled prior's common regression, and choose the number of regimes if it is left open."""
    dtype, wide = dtypes(settings.precision, device)
    data, states = series.packed().to(device, wide), settings.states
    found: dict[str, Tensor] = {}
    if settings.prior == "paper":
        found["gram"], found["df"] = paper_emission(data)
    else:
        log.debug("Estimating the common regression.")
        least_noise = _least_noise(data, is_route)
        regression, fills = fit_pooled(data, series.layout, settings.errors, least_noise)
        groups = PriorGroups.of(series.layout, series.lags)
        found = {
            "estimate": regression.estimate,
            "coefficient_prior": regression.coefficient_prior(groups),
            "fills": fills,
        }
        if states is None:
            whole = _mostly_whole(series, fills[0].cpu()).to(device, dtype)
            strength = settings.strength or (_ROUTE_SEARCH_STRENGTH if is_route else None)
            hierarchy = Hierarchy.of(groups, data.filled(fills)[0], regression.estimate, least_noise, strength)
            prior_for = partial(pooled_prior, hierarchy, data, settings=settings)
            if len(whole.rows) < _ROWS_PER_VALUE * data.dim:
                states = 1
            elif is_route:
                states = search_regimes(whole, prior_for(MOST_STATES)._replace(hierarchy=None))
            else:
                budget = plan_budget(series, settings.replace(chains=CHAINS, draws=1), MOST_STATES, device)
                states, found["regime_gains"] = count_regimes(whole, prior_for, budget.chains_at_once)
    first = torch.zeros(0, dtype=torch.long) if start is None else start
    sizes = torch.tensor(states), torch.tensor(warmup_for(settings, states))
    return Plan(*sizes, first, **{name: tensor.cpu() for name, tensor in found.items()})


def fit_pooled(
    data: Sequences, layout: Layout, errors: Errors = "gaussian", least_noise: float = _LEAST_NOISE
) -> tuple[PooledRegression, Float[Tensor, "1 hole"]]:
    """The pooled regression, and a draw of the missing values under it, by stochastic EM."""
    regression = PooledRegression(data, layout, least_noise)
    fills = data.rows.new_zeros(1, data.holes)
    regimes = torch.zeros_like(data.period)[None]
    active = ActiveSet.sample(regimes, 1, 1)
    one = data.rows.new_ones(1, 1, 1)
    switching = SwitchingParameters(one[0], one, one, one[..., None][..., :0])
    tails: Tails | None = None
    is_student = errors == "student"
    rounds = _WHOLE_ROUNDS if is_student or len(data.rows) >= _WHOLE_FROM_ROWS else _QUICK_ROUNDS
    for number, own in enumerate(rounds, 1):
        rows = data.filled(fills)
        regression.improve((tails.weigh(rows) if tails else rows)[0], own, is_last=number == len(rounds))
        emission = regression.estimate[None, None]
        if is_student:
            tails = Tails.draw((rows @ regression.estimate.T).square().sum(-1), regimes, 1, data.dim)
            # At the fixed point their mean is one. To hold it there is quicker (Kent, Tyler and Vardi, 1994).
            tails.precision.div_(tails.precision.mean())
        for turn in range(-(-int(data.missing.sum(-1).max()) // AT_ONCE)):
            fills, _ = draw_missing(fills, regimes, emission, switching, data, active, turn, tails)
    return regression, fills


def _least_noise(data: Sequences, is_route: bool) -> float:
    return _LEAST_NOISE if is_route or data.rows.dtype != torch.float64 else _LEAST_NOISE_PER_ROW * len(data.rows)


def _mostly_whole(series: Series, fills: Float[Tensor, " hole"]) -> Sequences:
    """The sequences with few holes, filled. Values drawn from the pooled regression would form a regime."""
    holes = series.values.isnan()
    share = holes.sum((1, 2), dtype=torch.float64) / (series.lengths * holes.shape[2]).clamp(min=1)
    usable = series.lengths > max(1, series.lags)
    kept = share <= max(_MOST_HOLES, 1.5 * float(share[usable].quantile(0.3)))
    return series._replace(
        values=series.values.masked_scatter(holes, fills.double()), lengths=series.lengths * kept
    ).packed()
