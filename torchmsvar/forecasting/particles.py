"""Joint samples of a sequence of partly seen steps, by a particle filter within each posterior draw.

From the first step to the last, a particle weighs the regimes by what is seen of the step, picks
one, and draws the rest of the step exactly. Its weight collects how well its earlier choices explain
each later step, which is how a follower informs its leaders.

Particles are numbered through all draws and sequences, so that following a parent is one lookup.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions.linalg import cholesky, invert_tril, log_diagonal
from torchmsvar.forecasting.draws import Draws
from torchmsvar.noise import normal_quantile, standard_exponential, standard_normal, standard_uniform

_LEAST_PARTICLES = 16


class Evidence(NamedTuple):
    """What is known of some sequences."""

    values: Float[Tensor, "batch step dim"]
    """NaN where unseen."""
    lower: Float[Tensor, "batch step dim"]
    """NaN, but for at most one value per step, after the last seen one, that is known to exceed this."""
    covariates: Float[Tensor, "batch step covariate"]
    period: Int[Tensor, "batch step"]
    previous: Float[Tensor, "batch dim"]
    """The step before the first, with NaN standing for the mean."""
    chances: Float[Tensor, "draw batch state"]
    """P(regime of the first step) before it is seen."""

    def front(self) -> Int[Tensor, "batch step"]:
        """How many values come before the part of which nothing, or only a bound, is known."""
        index = torch.arange(self.values.shape[-1], device=self.values.device)
        return torch.maximum((index + 1) * ~self.values.isnan(), index * ~self.lower.isnan()).amax(-1)

    def sizes(self) -> list[list[int]]:
        """At each step, the most unseen values before the front, and the nearest front. This read fixes all shapes."""
        front = self.front()
        return torch.stack([(front - (~self.values.isnan()).sum(-1)).amax(0), front.amin(0)], -1).tolist()


class Samples(NamedTuple):
    """Equally weighted samples, joint across steps."""

    values: Float[Tensor, "sample batch step dim"]
    regime_probabilities: Float[Tensor, "batch step state"]
    effective_samples: Float[Tensor, " batch"]
    """The samples' worth, allowing for repeats, at the step that has the most of them."""


def particles_per_draw(samples: int, draws: int, oversample: float) -> int:
    """Enough that most samples are distinct and that weights mean something within one draw."""
    return max(_LEAST_PARTICLES, math.ceil(oversample * samples / draws))


def sample_sequences(
    draws: Draws, evidence: Evidence, sizes: Sequence[Sequence[int]], samples: int, oversample: float
) -> Samples:
    """Sample everything unseen, given everything seen. Each posterior draw keeps an equal share."""
    (count, states, dim, _), batch = draws.emission.shape, len(evidence.values)
    particles = particles_per_draw(samples, count, oversample)
    previous = draws.values.apply(evidence.previous).nan_to_num(0.0)[None, :, None].expand(count, -1, particles, -1)
    log_chances = evidence.chances.to(previous.dtype).log()[:, :, None]
    log_transition, log_weight, history = draws.transition.log(), previous.new_zeros(count, batch, particles), []
    own = torch.arange(log_weight.numel(), device=log_weight.device).view_as(log_weight)
    own_draw = own // (batch * particles)
    for step, (holes, front) in zip(_steps(draws, evidence, particles), sizes, strict=True):
        white = previous[..., : draws.lag.shape[1]].flatten(1, 2) @ draws.lag
        white = white.view(count, batch, particles, states, dim).add_(step.white)
        seen = _condition(draws, step, white, holes)
        joint = log_chances + seen.log_likelihood
        parent, log_weight = _resample_if_uneven(log_weight + joint.logsumexp(-1), step.resampling_uniform, own)
        regime = _pick(joint, parent).add_(step.gumbel).max(-1).indices
        coloured = _draw_rest(draws, step, white, seen, regime.add(parent, alpha=states), 0 if holes else front)
        previous = _pick(coloured, regime.add(own, alpha=states)).add_(step.values)
        log_chances = _pick(log_transition, regime.add(own_draw, alpha=states))
        history.append((previous, regime, parent))
    return _trace_back(draws, evidence, history, log_weight, own, samples)


class _Step(NamedTuple):
    """What can be worked out about one step before its leader is drawn. Everything unseen counts as zero."""

    values: Float[Tensor, "batch 1 dim"]
    prefix: Float[Tensor, "batch 1 dim"]
    """One before the front, and zero from there on."""
    hidden: Bool[Tensor, "batch dim"]
    bounded: Float[Tensor, "batch 1 dim"]
    bound_index: Int[Tensor, "batch 1 1 1"]
    white: Float[Tensor, "draw batch 1 state dim"]
    """The whitened residual."""
    constant: Float[Tensor, "draw batch 1 state"]
    """The prefix's log normaliser, and the period's log weight."""
    bound_offset: Float[Tensor, "draw batch 1 state"]
    resampling_uniform: Float[Tensor, "draw batch 1"]
    tail_uniform: Float[Tensor, "draw batch particle"]
    gumbel: Float[Tensor, "draw batch particle state"]


def _steps(draws: Draws, evidence: Evidence, particles: int) -> Iterator[_Step]:
    count, states, dim, _ = draws.emission.shape
    rows = draws.rows(evidence.covariates, torch.full_like(evidence.values, torch.nan), evidence.values)
    rows, lower = rows.transpose(0, 1), draws.values.apply(evidence.lower).transpose(0, 1)
    prefix = torch.arange(dim, device=rows.device) < evidence.front().T[..., None]
    bounded, (steps, batch) = ~lower.isnan(), rows.shape[:2]
    white = (rows.flatten(0, 1) @ draws.emission.flatten(1, 2).mT).view(count, steps, batch, 1, states, dim)
    constant = torch.einsum("dki,sbi->sdbk", draws.log_precision, prefix.to(rows.dtype))
    offset = torch.einsum("dki,sbi->sdbk", draws.log_precision.exp(), lower.nan_to_num(0.0))
    fields = (
        rows[:, :, None, -dim:],
        prefix[:, :, None].to(rows.dtype),
        prefix & evidence.values.isnan().transpose(0, 1),
        bounded[:, :, None].to(rows.dtype),
        bounded.byte().argmax(-1)[..., None, None, None],
        white.transpose(0, 1),
        (constant + draws.log_weights[:, evidence.period.T].transpose(0, 1))[..., None, :],
        offset.where(bounded.any(-1)[:, None, :, None], -torch.inf)[..., None, :],
        standard_uniform((steps, count, batch, 1), rows),
        standard_uniform((steps, count, batch, particles), rows).clamp_(1e-7, 1 - 1e-7),
        standard_exponential((steps, count, batch, particles, states), rows).log_().neg_(),
    )
    return map(_Step, *fields)


class _Seen(NamedTuple):
    """One step's seen part, under each regime, in whitened units."""

    log_likelihood: Float[Tensor, "draw batch particle state"]
    white: Float[Tensor, "draw batch particle state dim"]
    """With the holes drawn."""
    bound: Float[Tensor, "draw batch particle state"]


def _condition(draws: Draws, step: _Step, white: Float[Tensor, "draw batch particle state dim"], holes: int) -> _Seen:
    """The root of the precision is triangular, so a prefix's density is a partial sum of squares."""
    log_likelihood = step.constant
    if holes:
        white, volume = _draw_holes(draws, white, step.prefix[:, 0], step.hidden, holes)
        log_likelihood = log_likelihood + volume
    distance = torch.linalg.vector_norm(white * step.prefix[:, None], dim=-1)
    bound = white.gather(-1, step.bound_index.expand(*white.shape[:-1], 1))[..., 0] + step.bound_offset
    return _Seen(torch.addcmul(log_likelihood + _log_survival(bound), distance, distance, value=-0.5), white, bound)


def _draw_holes(
    draws: Draws,
    white: Float[Tensor, "draw batch particle state dim"],
    counted: Float[Tensor, "batch dim"],
    hidden: Bool[Tensor, "batch dim"],
    holes: int,
) -> tuple[Float[Tensor, "draw batch particle state dim"], Float[Tensor, "draw batch particle state"]]:
    """Draw the holes under each regime. Also gives minus the draw's log density, which integrates them out."""
    dim = white.shape[-1]
    slot = torch.arange(holes, device=white.device)
    selector = ((hidden.cumsum(-1)[..., None] == slot + 1) & hidden[..., None]).to(white.dtype)
    unused = 1 - selector.sum(1)
    effect = torch.einsum("dkij,bjh->dbkih", draws.emission[..., -dim:], selector)
    on_prefix = effect * counted[:, None, :, None]
    wide = on_prefix.to(draws.wide)
    inverse = invert_tril(cholesky(wide.mT @ wide + unused.diag_embed()[:, None])).to(white.dtype)

    by_state = white.transpose(2, 3)
    noise = standard_normal((*by_state.shape[:-1], holes), white) * (1 - unused)[:, None, None]
    filled = by_state + (noise - by_state @ on_prefix @ inverse.mT) @ inverse @ effect.mT
    volume = log_diagonal(inverse).sum(-1, keepdim=True) + noise.square().sum(-1) / 2
    return filled.transpose(2, 3), volume.mT


def _draw_rest(
    draws: Draws,
    step: _Step,
    white: Float[Tensor, "draw batch particle state dim"],
    seen: _Seen,
    chosen: Int[Tensor, "draw batch particle"],
    first: int,
) -> Float[Tensor, "draw batch particle state dim"]:
    """Keep the prefix's residuals of the `chosen` parent and regime, draw the others, and colour the change.

    Nothing changes before the value `first`.
    """
    before = _pick(white[..., first:], chosen)
    kept = before if seen.white is white else _pick(seen.white, chosen)
    tail = _normal_above(_pick(seen.bound[..., None], chosen), step.tail_uniform[..., None])
    change = standard_normal(before.shape, white).lerp_(tail, step.bounded[..., first:])
    change.lerp_(kept, step.prefix[..., first:]).sub_(before)
    return (change.flatten(1, 2) @ draws.colour[:, first:]).view_as(white)


def _log_survival(bound: Tensor) -> Tensor:
    """Log P(Normal(0, 1) > bound). Far out, where erfc underflows, it follows the tail's expansion."""
    near, far = bound.clamp(max=8), bound.clamp(min=8)
    return (torch.erfc(near * math.sqrt(0.5)) / far).log_().addcmul_(far, far, value=-0.5).add_(32 + math.log(4))


def _normal_above(bound: Tensor, uniform: Tensor) -> Tensor:
    """Standard normals above `bound`, by inversion. Past 8 the excess is scaled as in an exponential tail."""
    survival = torch.erfc(bound.clamp(max=8) * math.sqrt(0.5)) / 2
    drawn = -normal_quantile(uniform * survival)
    return drawn.where(bound <= 8, bound + (drawn - 8) * 8 / bound).maximum(bound)


def _resample_if_uneven(
    log_weight: Float[Tensor, "draw batch particle"],
    uniform: Float[Tensor, "draw batch 1"],
    own: Int[Tensor, "draw batch particle"],
) -> tuple[Tensor, Tensor]:
    """Each particle's parent, and the new weights. Groups with half their effective size are left alone."""
    weight, particles = log_weight.softmax(-1), log_weight.shape[-1]
    uneven = torch.linalg.vector_norm(weight, dim=-1, keepdim=True) > math.sqrt(2 / particles)
    return _systematic(weight, particles, uniform, own).where(uneven, own), weight.log_().masked_fill_(uneven, 0)


def _systematic(
    weight: Float[Tensor, "*batch particle"],
    count: int,
    uniform: Float[Tensor, "*batch 1"],
    own: Int[Tensor, "*batch particle"],
) -> Int[Tensor, "*batch count"]:
    points = (torch.arange(count, device=weight.device, dtype=weight.dtype) + uniform) / count
    within = torch.searchsorted(weight.cumsum(-1), points, right=True).clamp_(max=weight.shape[-1] - 1)
    return within.add_(own[..., :1])


def _trace_back(
    draws: Draws,
    evidence: Evidence,
    history: list[tuple[Tensor, Tensor, Tensor]],
    log_weight: Float[Tensor, "draw batch particle"],
    own: Int[Tensor, "draw batch particle"],
    samples: int,
) -> Samples:
    """Pick the final particles by weight, and follow each back through its parents."""
    (count, batch, _), states = log_weight.shape, draws.initial.shape[-1]
    per_draw = math.ceil(samples / count)
    final = _systematic(log_weight.softmax(-1), per_draw, standard_uniform((count, batch, 1), log_weight), own)
    index = final.mT.flatten(0, 1)[standard_uniform((count * per_draw,), log_weight).argsort()[:samples]]
    values, regimes = [], []
    for step_values, regime, parent in reversed(history):
        values.append(_pick(step_values, index))
        regimes.append(regime.flatten()[index])
        origin, index = index.flatten(), parent.flatten()[index]
    repeats = log_weight.new_zeros(own.numel()).scatter_add_(0, origin, log_weight.new_ones(origin.shape))
    drawn = torch.stack(values[::-1], 2).mul_(draws.values.scale).add_(draws.values.loc)
    in_regime = torch.stack(regimes[::-1], 2)[..., None] == torch.arange(states, device=index.device)
    return Samples(
        drawn.where(evidence.values.isnan(), evidence.values),
        in_regime.to(drawn.dtype).mean(0),
        samples**2 / repeats.view_as(own).square().sum((0, 2)),
    )


def _pick(options: Float[Tensor, "*option x"], index: Int[Tensor, "*batch"]) -> Float[Tensor, "*batch x"]:
    """The rows with these numbers, counting through all axes but the last."""
    return options.flatten(0, -2).index_select(0, index.flatten()).view(*index.shape, options.shape[-1])
