"""The forward pass over new data, with each particle a path of regimes and the holes integrated out.

Steps with no hole among their values or lags are a plain hidden Markov chain, which `ffbs` filters all at once.
At a hole, every particle branches into every regime, and that is exact too until the paths outnumber the particles.
Student-t errors also need a precision for each step near a hole, which a particle draws.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.noise import standard_uniform
from torchmsvar.distributions import ffbs, hmm
from torchmsvar.distributions.emission import log_likelihood
from torchmsvar.distributions.prediction.holes import StepQuadratic, WhitenedGaussian, condition, pick, total_by
from torchmsvar.distributions.prediction.observed import Observed
from torchmsvar.distributions.prediction.parameters import Parameters
from torchmsvar.distributions.resampling import without_repeats
from torchmsvar.distributions.student import precision_given

PARTICLES = 64
"""Enough for every path of two regimes through a hole of five steps, or of four through one of two."""
_FROM_PRIOR = 0.25  # The share of precisions drawn from their prior after a hole, which bounds the weights.


class Particles(NamedTuple):
    """One step's, given the steps up to it."""

    regime: Int[Tensor, "sequence draw particle"]
    parent: Int[Tensor, "sequence draw particle"]
    """It means nothing at a fresh step, to which every particle of the step before can lead."""
    log_weight: Float[Tensor, "sequence draw particle"]
    """Normalised."""
    precision: Float[Tensor, "sequence draw particle"]

    def regime_shares(self, mass: Float[Tensor, "sequence draw particle"], states: int) -> Tensor:
        """Sum something over each regime's particles."""
        return total_by(mass, self.regime, states)


class Segment(NamedTuple):
    """One step whose row has a hole, or consecutive *complete* steps, whose rows have none in any sequence."""

    steps: range
    last: Particles
    """After complete steps, there is one for each regime."""
    filtered: Float[Tensor, "sequence draw step state"]
    log_density: Float[Tensor, "sequence draw step"]
    """Of each step's known values, given the earlier steps'."""
    complete: ffbs.HiddenMarkov | None
    """The complete steps, with each draw as a chain."""


def filter_segments(parameters: Parameters, observed: Observed, most: int) -> Iterator[Segment]:
    """Filter the steps that have a regime, with at most `most` particles, which is no fewer than the regimes."""
    gaussian = WhitenedGaussian.at_start(observed, len(parameters.emission), 1)
    zeros = gaussian.log_volume()
    particles = Particles(zeros.long(), zeros.long(), zeros, zeros + 1)
    for has_holes, group in groupby(observed.modelled, observed.has_holes):
        steps = list(group)
        if not has_holes:
            segment = _filter_complete(particles, parameters, observed, range(steps[0], steps[-1] + 1))
            particles = segment.last
            yield segment
            continue
        for step in steps:
            segment, gaussian = _filter_incomplete(particles, gaussian, parameters, observed, step, most)
            particles = segment.last
            yield segment


def log_densities(parameters: Parameters, observed: Observed, most: int) -> Float[Tensor, "sequence draw step"]:
    """The differentiable log density of each modelled step's known values, given the earlier steps'."""
    return torch.cat([each.log_density for each in filter_segments(parameters, observed, most)], 2)


def _filter_complete(previous: Particles, parameters: Parameters, observed: Observed, steps: range) -> Segment:
    """The Hamilton filter."""
    rows = observed.rows(steps, observed.values)
    fit = log_likelihood(rows.flatten(0, 1)[None], parameters.emission, parameters.df).unflatten(1, rows.shape[:2])
    fit = fit.masked_fill_(observed.is_ahead[:, steps.start : steps.stop, None], 0)
    fit += parameters.weights(observed, steps).log()
    onward = pick(parameters.into(observed, steps.start, weighted=False), previous.regime)
    initial = (previous.log_weight.exp()[..., None] * onward).sum(2).transpose(0, 1)
    complete = ffbs.HiddenMarkov(initial, parameters.transitions(observed, steps), fit)

    if any(each.requires_grad for each in complete):  # FFBS works in place.
        forward = hmm.log_forward(*complete).transpose(0, 1)
        so_far = forward.logsumexp(-1)
        filtered, log_weight = forward.softmax(-1), forward[:, :, -1].log_softmax(-1)
        log_density = so_far.diff(prepend=torch.zeros_like(so_far[..., :1]))
    else:
        filtered, log_density = (each.transpose(0, 1) for each in ffbs.filter_forward(complete))
        log_weight = filtered[:, :, -1].log()
    regime = torch.arange(log_weight.shape[-1], device=log_weight.device).expand_as(log_weight)
    last = Particles(regime, torch.zeros_like(regime), log_weight, torch.ones_like(log_weight))
    return Segment(steps, last, filtered, log_density, complete)


def _filter_incomplete(
    previous: Particles, gaussian: WhitenedGaussian, parameters: Parameters, observed: Observed, step: int, most: int
) -> tuple[Segment, WhitenedGaussian]:
    """One step, and each particle's Gaussian over the holes that later rows have too."""
    parent, regime, log_weight = _branch(previous, parameters, observed, step, most)
    before = gaussian.of_particles(parent)
    row = StepQuadratic.of(parameters.emission, observed, step).in_regimes(regime)
    precision = torch.ones_like(log_weight)
    if parameters.df is not None:
        precision, log_ratio = _draw_precision(before, row, pick(parameters.df[None], regime), observed, step)
        log_weight = log_weight + log_ratio
    after, log_density = condition(before, row, precision, observed, step)
    log_weight = log_weight + log_density
    total = log_weight.logsumexp(-1, keepdim=True)

    particles = Particles(regime, parent, log_weight - total, precision)
    filtered = particles.regime_shares(particles.log_weight.exp(), parameters.initial.shape[-1])
    segment = Segment(range(step, step + 1), particles, filtered[:, :, None], total, None)
    return segment, after.without_first(observed.sizes.slots[step - observed.lags])


def _branch(
    previous: Particles, parameters: Parameters, observed: Observed, step: int, most: int
) -> tuple[Int[Tensor, "sequence draw particle"], Int[Tensor, "sequence draw particle"], Tensor]:
    """The next particles' parents, regimes and log weights, before the step is seen."""
    states, parents = parameters.initial.shape[-1], previous.regime.shape[-1]
    onward = pick(parameters.into(observed, step), previous.regime).log()
    candidates = (previous.log_weight[..., None] + onward).mT
    is_student = parameters.df is not None
    paths = states if observed.sizes.all_fresh[step] else states * parents
    count = most if is_student else min(most, paths)

    # Under Student-t errors, spare particles repeat the others, to draw more precisions.
    regime, pooled = _filled_up(candidates.logsumexp(-1), count, is_student)
    if observed.sizes.all_fresh[step]:
        return torch.zeros_like(regime), regime, pooled
    if states * parents > count:
        kept, log_weight = without_repeats(candidates.flatten(-2), count)
    else:
        kept, log_weight = _filled_up(candidates.flatten(-2), count, is_student)
    is_fresh = observed.is_fresh[:, step, None, None]
    return kept % parents, regime.where(is_fresh, kept // parents), pooled.where(is_fresh, log_weight)


def _filled_up(
    log_weight: Float[Tensor, "sequence draw candidate"], count: int, repeat: bool
) -> tuple[Int[Tensor, "sequence draw count"], Float[Tensor, "sequence draw count"]]:
    """Every candidate, and then copies, which either share its weight or have none."""
    candidates = log_weight.shape[-1]
    place = torch.arange(count, device=log_weight.device)
    index = place % candidates
    if repeat:
        share = 1 / ((count - 1 - index) // candidates + 1).to(log_weight.dtype)
    else:
        share = (place < candidates).to(log_weight.dtype)
    return index.expand(*log_weight.shape[:-1], -1), log_weight[..., index] + share.log()


def _draw_precision(
    before: WhitenedGaussian,
    row: StepQuadratic,
    df: Float[Tensor, "sequence draw particle"],
    observed: Observed,
    step: int,
) -> tuple[Float[Tensor, "sequence draw particle"], Float[Tensor, "sequence draw particle"]]:
    """A precision for each particle, and the log of its prior density over that of the draw.

    At a fresh step this is the exact conditional, so the particle's weight has no noise.
    """
    gaussian, _ = condition(before, row, torch.ones_like(df), observed, step)
    # The Mahalanobis distance of the known values, from the least that the row and the earlier holes add up to.
    distance = row.distance + before.white.square().sum((-2, -1)) - gaussian.white.square().sum((-2, -1))
    known = (observed.values.shape[2] - observed.holes[:, step]) * ~observed.is_ahead[:, step]
    prior = precision_given(df)
    fitted = precision_given(df, distance.clamp(min=0), known[:, None, None])
    share = ~observed.is_fresh[:, step, None, None] * df.new_full((), _FROM_PRIOR)
    precision = prior.rsample().where(standard_uniform(df.shape, df) < share, fitted.rsample())
    log_prior = prior.log_prob(precision)
    return precision, log_prior - torch.logaddexp(
        share.log() + log_prior, (-share).log1p() + fitted.log_prob(precision)
    )
