"""Settling the prior and the number of regimes, from the training data alone."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices import dtypes
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.data.series import Series
from torchmsvar.sampler.priors.pooled import PooledRegression
from torchmsvar.sampler.priors.prior import Prior, make_prior, paper_emission, pooled_emission
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs
from torchmsvar.sampler.sweep.blocks import tally
from torchmsvar.sampler.sweep.collapsed import Target
from torchmsvar.sampler.sweep.missing import AT_ONCE, draw_missing
from torchmsvar.sampler.sweep.roster import Roster
from torchmsvar.sampler.sweep.rough import rough_regimes
from torchmsvar.sampler.sweep.switching import Chances

log = logging.getLogger("torchmsvar")

MOST_STATES = 10
_STRENGTHS = (0.001, 0.03, 0.5, 10.0)
_POOLED_ROUNDS = 8
_MOST_STEPS, _PATIENCE = 60, 6
_WORTH = 0.02  # The gain in log joint per row that keeps a search going.
_FEWEST_ROWS = 5


class Plan(NamedTuple):
    """The prior on the regressions, and the regimes that the chains start from, if not their own."""

    gram: Float[Tensor, "1 #state width width"]
    df: Float[Tensor, " 1"]
    states: Int[Tensor, ""]
    strength: Float[Tensor, ""]
    start: Int[Tensor, " #row"]


def make_plan(
    series: Series, settings: SamplerSettings, device: torch.device, at_once: int, start: Int[Tensor, " row"] | None
) -> Plan:
    """Fit the prior, if it is the pooled one, and choose what the settings leave open."""
    dtype, wide = dtypes(settings.precision, device)
    data, states, strength = series.packed().to(device, wide), settings.states, 0.0
    if settings.prior == "paper":
        gram, df = paper_emission(data)
    else:
        log.debug("Fitting the prior.")
        pooled, fills = fit_pooled(data, series.layout)
        rows = data.filled(fills)[0]
        states, strength = _choose(pooled, rows, data, settings, dtype, at_once)
        gram, df = pooled_emission(pooled, rows, rows.new_tensor([strength]))
    first = torch.zeros(0, dtype=torch.long) if start is None else start
    return Plan(gram.cpu(), df.cpu(), torch.tensor(states), torch.tensor(strength, dtype=torch.float64), first)


def fit_pooled(data: Sequences, layout: Layout) -> tuple[Float[Tensor, "dim width"], Float[Tensor, "1 hole"]]:
    """The whitened pooled regression, and a draw of the missing values under it, by stochastic EM."""
    regression, one = PooledRegression(data, layout), data.rows.new_ones(1, 1, 1)
    fills, regimes = data.rows.new_zeros(1, data.holes), torch.zeros_like(data.period)[None]
    for _ in range(_POOLED_ROUNDS):
        pooled = regression.improve(data.filled(fills)[0])
        for turn in range(-(-int(data.missing.sum(-1).max()) // AT_ONCE)):
            fills, _ = draw_missing(
                fills, regimes, pooled[None, None], Chances(one[0], one, one), data, Roster.call(regimes, 1, 1), turn
            )
    return pooled, fills


def _choose(
    pooled: Float[Tensor, "dim width"],
    rows: Float[Tensor, "row width"],
    data: Sequences,
    settings: SamplerSettings,
    dtype: torch.dtype,
    at_once: int,
) -> tuple[int, float]:
    """Search for regimes under each strength of the prior, and keep the pair with the highest log joint."""
    if settings.states and settings.strength:
        return settings.states, settings.strength
    found = []
    for strengths in rows.new_tensor([settings.strength] if settings.strength else _STRENGTHS).split(at_once):
        prior = make_prior(pooled_emission(pooled, rows, strengths), data, settings.states or MOST_STATES, settings)
        for scores, counts in _search(rows[None].to(dtype), data, prior):
            found += zip(scores.nan_to_num(-torch.inf).tolist(), counts.tolist(), strengths.tolist(), strict=True)
    _, count, strength = max(found)
    return settings.states or count, strength


def _search(
    rows: Tensor, data: Sequences, prior: Prior
) -> Iterator[tuple[Float[Tensor, " chain"], Int[Tensor, " chain"]]]:
    """Log joints, with the number of regimes that are not tiny: of one regime, then along a climb from many."""
    chains, rate = len(prior.df), 1 / prior.states if rows.is_cpu else 1.0
    chances, regimes = Chances.even(chains, data, prior), torch.zeros_like(data.period).repeat(chains, 1)
    path: list[Tensor] = []
    for step in range(_MOST_STEPS if prior.states > 1 else 1):
        target = Target(rows, data, prior, Roster.call(regimes, prior.states, rate, spare=1))
        partition = target.partition(target.roster.slot.gather(1, regimes), chances)
        partition = gibbs.climb(partition, target, 0.0, step) if step else partition
        path.append(target.log_joint(partition))
        regimes = (
            target.regimes(partition.slots) if step else rough_regimes(rows[0, :, -data.dim :], chains, prior.states)
        )
        yield path[-1], (tally(partition.slots, prior.states) >= _FEWEST_ROWS).sum(1).clamp(min=1)
        # A chain counts while it still gains, and is either on top or is set to get there.
        if step > _PATIENCE:
            gain, best = path[-1] - path[-1 - _PATIENCE], torch.stack(path).max()
            if not (
                (gain > _WORTH * len(data.rows)) & (path[-1] + gain > best) & (regimes != regimes[:, :1]).any(1)
            ).any():
                return
