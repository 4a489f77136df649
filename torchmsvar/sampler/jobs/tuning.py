"""Settling the prior, the number of regimes and the start, from the training data alone."""

import logging
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices import dtypes
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.data.series import Series
from torchmsvar.sampler.jobs.centres import Centres, fit_centres
from torchmsvar.sampler.priors.pooled import PooledRegression
from torchmsvar.sampler.priors.prior import make_prior, paper_emission, pooled_emission
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs
from torchmsvar.sampler.sweep.emission import log_likelihood
from torchmsvar.sampler.sweep.missing import AT_ONCE, draw_missing
from torchmsvar.sampler.sweep.switching import Chances, filter_regimes

log = logging.getLogger("torchmsvar")

MOST_STATES = 6
_STRENGTHS = (0.001, 0.03, 0.5, 10.0)
_PILOT_SWEEPS, _SCORED_SWEEPS = 20, 5
# What one more regime must add to the held-out log-likelihood: so much per value, and more than a pilot's noise.
_WORTH_PER_VALUE, _PILOT_NOISE = 0.003, 6.0
_PATIENCE = 2
_POOLED_ROUNDS = 8
_FEWEST_ROWS = 16


class Plan(NamedTuple):
    """The prior on the regressions, and the regimes that the chains start from, if not random ones."""

    gram: Float[Tensor, "1 #state width width"]
    df: Float[Tensor, " 1"]
    states: Int[Tensor, ""]
    strength: Float[Tensor, ""]
    start: Int[Tensor, " #row"]


class _Candidate(NamedTuple):
    centres: Centres
    strength: float
    score: float


def make_plan(
    series: Series, settings: SamplerSettings, device: torch.device, at_once: int, start: Int[Tensor, " row"] | None
) -> Plan:
    """Raise the number of regimes, each with its best prior strength, while held-out data gains by it."""
    data = series.packed(settings.lag).to(device, dtypes(settings.precision, device)[1])
    if settings.prior == "paper":
        first = torch.zeros(0, dtype=torch.long) if start is None else start
        gram, df = paper_emission(data)
        return Plan(gram.cpu(), df.cpu(), torch.tensor(settings.states), torch.tensor(0.0), first)

    log.info("Fitting the prior.")
    pooled, fills = fit_pooled(data, series.layout)
    rows, pilot = data.filled(fills)[0], _Pilot(series, fills[0].cpu(), settings, device)
    best = None
    for states in [settings.states] if settings.states else range(1, MOST_STATES + 1 if pilot.possible else 2):
        prior = make_prior(paper_emission(data), data, states, settings)
        centres = fit_centres(pooled, rows, data, series.layout.value_kind, prior, start)
        if (settings.states and settings.strength) or not pilot.possible:
            best = _Candidate(centres, settings.strength or 1.0, 0.0)
            break
        strengths = rows.new_tensor([settings.strength] if settings.strength else _STRENGTHS)
        scores = torch.cat([pilot.score(centres, rows, some) for some in strengths.split(at_once)]).nan_to_num(
            -torch.inf
        )
        log.debug("Held-out log-likelihood per value with %d regimes: %s", states, scores.tolist())
        score = float(scores.max()) - pilot.worth_of_a_regime * states
        if best is None or score > best.score:
            best = _Candidate(centres, float(strengths[scores.argmax()]), score)
        elif states == len(best.centres.emission) + _PATIENCE:
            break
    assert best is not None
    gram, df = pooled_emission(best.centres.emission, rows, rows.new_tensor([best.strength]))
    return Plan(
        gram.cpu(), df.cpu(), torch.tensor(gram.shape[1]), torch.tensor(best.strength), best.centres.regimes.cpu()
    )


def fit_pooled(data: Sequences, layout: Layout) -> tuple[Float[Tensor, "dim width"], Float[Tensor, "1 hole"]]:
    """The whitened pooled regression, and a draw of the missing values under it, by stochastic EM."""
    regression, one = PooledRegression(data, layout), data.rows.new_ones(1, 1, 1)
    fills, regimes = data.rows.new_zeros(1, data.holes), torch.zeros_like(data.period)[None]
    for _ in range(_POOLED_ROUNDS):
        pooled = regression.improve(data.filled(fills)[0])
        for turn in range(-(-int(data.missing.sum(-1).max()) // AT_ONCE)):
            fills, _ = draw_missing(fills, regimes, pooled[None, None], Chances(one[0], one, one), data, turn)
    return pooled, fills


class _Pilot:
    """Short chains on three quarters of the data, scored on the rest. Holes keep one draw of their values."""

    def __init__(
        self, series: Series, fills: Float[Tensor, " hole"], settings: SamplerSettings, device: torch.device
    ) -> None:
        values = series.values.masked_scatter(series.values.isnan(), fills.to(series.values.dtype))
        lengths, step = series.lengths, torch.arange(values.shape[1])
        usable = lengths > 1
        # Every fourth sequence is held out or, with fewer than four, the last quarter of each.
        kept = lengths * (usable.flip(0).cumsum(0).flip(0) % 4 != 1) if usable.sum() >= 4 else (3 * lengths + 3) // 4
        skipped = (kept - 1).clamp(min=0)
        later = (skipped[:, None] + step).clamp(max=len(step) - 1)[..., None]
        held_out = series._replace(
            values=values.take_along_dim(later, 1),
            lengths=lengths - skipped,
            covariates=series.covariates.take_along_dim(later, 1),
            period=series.period.gather(1, later[..., 0]),
        )
        self.settings = settings
        self.in_training = (step < kept[:, None])[(step > 0) & (step < lengths[:, None])].to(device)
        self.possible = int(self.in_training.sum()) >= _FEWEST_ROWS and not self.in_training.all()
        self.splits: list[Sequences] = [
            part.packed(settings.lag).to(device, dtypes(settings.precision, device)[0])
            for part in (series._replace(values=values, lengths=kept), held_out) * self.possible
        ]

    @property
    def worth_of_a_regime(self) -> float:
        """In the units of `score`."""
        held_out = self.splits[1]
        return _WORTH_PER_VALUE + _PILOT_NOISE / (len(held_out.rows) * held_out.dim)

    def score(self, centres: Centres, rows: Tensor, strengths: Float[Tensor, " chain"]) -> Float[Tensor, " chain"]:
        """The held-out log-likelihood per value, with one chain for each strength."""
        (training, held_out), states = self.splits, len(centres.emission)
        prior = make_prior(pooled_emission(centres.emission, rows, strengths), training, states, self.settings)
        state = gibbs.init(len(strengths), training, prior)
        state = state._replace(regimes=centres.regimes[self.in_training].repeat(len(strengths), 1))
        total = torch.zeros_like(strengths)
        for remaining in reversed(range(_PILOT_SWEEPS if states > 1 else _SCORED_SWEEPS)):
            state, info = gibbs.sweep(state, training, prior)
            if remaining < _SCORED_SWEEPS:
                fit = log_likelihood(held_out.rows[None], info.emission)
                total += filter_regimes(fit, state.chances, held_out).log_marginal.sum(-1)
        return total / (_SCORED_SWEEPS * len(held_out.rows) * held_out.dim)
