"""Joint samples of a sequence of partly seen steps, by a particle filter within each posterior draw.

From the first step to the last, a particle weighs the regimes by what is seen of the step, picks
one, and draws the rest of the step exactly. Its weight collects how well its earlier choices explain
each later step, which is how a follower informs its leaders.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.distributions.base import standard_normal, standard_uniform
from torchmsvar.distributions.linalg import cholesky, invert_tril, log_diagonal
from torchmsvar.forecasting.draws import Draws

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

    def most_holes(self) -> list[int]:
        """The most unseen values before the front, at each step. This one read fixes every later shape."""
        return (self.front() - (~self.values.isnan()).sum(-1)).amax(0).tolist()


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
    draws: Draws, evidence: Evidence, most_holes: Sequence[int], samples: int, oversample: float
) -> Samples:
    """Sample everything unseen, given everything seen. Each posterior draw keeps an equal share."""
    count, states, dim, _ = draws.emission.shape
    batch, steps, _ = evidence.values.shape
    particles = particles_per_draw(samples, count, oversample)
    rows = draws.rows(evidence.covariates, torch.full_like(evidence.values, torch.nan), evidence.values)
    known = (rows.transpose(0, 1).flatten(0, 1) @ draws.emission.flatten(1, 2).mT).view(
        count, steps, batch, states, dim
    )
    before_front = torch.arange(dim, device=rows.device) < evidence.front()[..., None]
    hidden = before_front & evidence.values.isnan()
    lower = draws.values.apply(evidence.lower)

    previous = draws.values.apply(evidence.previous).nan_to_num(0.0)[None, :, None].expand(count, -1, particles, -1)
    log_chances = evidence.chances.to(rows.dtype).log()[:, :, None].expand(-1, -1, particles, -1)
    log_weight = rows.new_zeros(count, batch, particles)
    history = []
    for step, holes in enumerate(most_holes):
        white = (previous[..., : draws.lag.shape[1]].flatten(1, 2) @ draws.lag).view(*log_chances.shape, dim)
        white += known[:, step, :, None]
        seen = _condition(draws, white, before_front[:, step], hidden[:, step], holes, lower[:, step])
        joint = log_chances + draws.log_weights[:, evidence.period[:, step], None] + seen.log_likelihood
        parent, log_weight = _resample_if_uneven(log_weight + joint.logsumexp(-1))
        regime = hmm.choose(_pick(joint, parent).softmax(-1))
        previous = rows[:, step, None, -dim:] + _draw_rest(draws, white, seen, before_front[:, step], parent, regime)
        log_chances = _pick(draws.transition.log()[:, None].expand(-1, batch, -1, -1), regime)
        history.append((previous, regime, parent))
    return _trace_back(draws, evidence, history, log_weight, samples)


class _Seen(NamedTuple):
    """One step's seen part, under each regime, in whitened units."""

    log_likelihood: Float[Tensor, "draw batch particle state"]
    white: Float[Tensor, "draw batch particle state dim"]
    """With the holes drawn."""
    bound: Float[Tensor, "draw batch particle state"]
    bounded: Bool[Tensor, "batch dim"]


def _condition(
    draws: Draws,
    white: Float[Tensor, "draw batch particle state dim"],
    prefix: Bool[Tensor, "batch dim"],
    hidden: Bool[Tensor, "batch dim"],
    holes: int,
    lower: Float[Tensor, "batch dim"],
) -> _Seen:
    """`white` is the whitened residual with zero for every unseen value. A prefix's density is a partial sum."""
    counted, bounded = prefix.to(white.dtype), ~lower.isnan()
    log_likelihood = torch.einsum("dki,bi->dbk", draws.log_precision, counted)[:, :, None]
    if holes:
        white, volume = _draw_holes(draws, white, counted, hidden, holes)
        log_likelihood = log_likelihood + volume
    log_likelihood = log_likelihood - torch.linalg.vector_norm(white * counted[:, None, None], dim=-1).square() / 2

    index = bounded.byte().argmax(-1)[:, None, None, None].expand(*white.shape[:-1], 1)
    offset = torch.einsum("dki,bi->dbk", draws.log_precision.exp(), lower.nan_to_num(0.0))[:, :, None]
    bound = (white.gather(-1, index)[..., 0] + offset).where(bounded.any(-1)[:, None, None], -torch.inf)
    return _Seen(log_likelihood + _log_survival(bound), white, bound, bounded)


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
    wide = on_prefix.to(draws.wide_emission.dtype)
    inverse = invert_tril(cholesky(wide.mT @ wide + unused.diag_embed()[:, None])).to(white.dtype)

    by_state = white.transpose(2, 3)
    noise = standard_normal((*by_state.shape[:-1], holes), white) * (1 - unused)[:, None, None]
    filled = by_state + (noise - by_state @ on_prefix @ inverse.mT) @ inverse @ effect.mT
    volume = log_diagonal(inverse).sum(-1, keepdim=True) + noise.square().sum(-1) / 2
    return filled.transpose(2, 3), volume.mT


def _draw_rest(
    draws: Draws,
    white: Float[Tensor, "draw batch particle state dim"],
    seen: _Seen,
    prefix: Bool[Tensor, "batch dim"],
    parent: Int[Tensor, "draw batch particle"],
    regime: Int[Tensor, "draw batch particle"],
) -> Float[Tensor, "draw batch particle dim"]:
    """The unseen values: keep the prefix's residuals, draw the others, and colour the change."""
    count, batch, particles, states, dim = white.shape
    chosen = parent * states + regime
    tail = _normal_above(seen.bound.flatten(2).gather(2, chosen))
    noise = tail[..., None].where(seen.bounded[:, None], standard_normal((count, batch, particles, dim), white))
    change = _pick(seen.white.flatten(2, 3), chosen).where(prefix[:, None], noise) - _pick(white.flatten(2, 3), chosen)
    coloured = change.flatten(1, 2) @ draws.scale_tril.flatten(1, 2).mT
    own = torch.arange(particles, device=white.device) * states + regime
    return _pick(coloured.view(count, batch, particles * states, dim), own)


def _log_survival(bound: Tensor) -> Tensor:
    """Log P(Normal(0, 1) > bound). Far out, where erfc underflows, it follows the tail's expansion."""
    near, far = bound.clamp(max=8), bound.clamp(min=8)
    return (torch.erfc(near / math.sqrt(2)) / 2).log() - (far.square() - 64) / 2 - (far / 8).log()


def _normal_above(bound: Tensor) -> Tensor:
    """Standard normals above `bound`, by inversion. Past 8 the excess is scaled as in an exponential tail."""
    near, chance = bound.clamp(max=8), standard_uniform(bound.shape, bound).clamp(1e-7, 1 - 1e-7)
    drawn = -torch.special.ndtri(chance * torch.erfc(near / math.sqrt(2)) / 2)
    return drawn.where(bound <= 8, bound + (drawn - 8) * 8 / bound).maximum(bound)


def _resample_if_uneven(log_weight: Float[Tensor, "draw batch particle"]) -> tuple[Tensor, Tensor]:
    """Each particle's parent, and the new weights. Groups with half their effective size are left alone."""
    weight, particles = log_weight.softmax(-1), log_weight.shape[-1]
    uneven = weight.square().sum(-1, keepdim=True) * particles > 2
    parent = _systematic(weight, particles).where(uneven, torch.arange(particles, device=weight.device))
    return parent, log_weight.log_softmax(-1).masked_fill(uneven, 0)


def _systematic(weight: Float[Tensor, "*batch particle"], count: int) -> Int[Tensor, "*batch count"]:
    points = (torch.arange(count, device=weight.device) + standard_uniform((*weight.shape[:-1], 1), weight)) / count
    return torch.searchsorted(weight.cumsum(-1), points, right=True).clamp(max=weight.shape[-1] - 1)


def _trace_back(
    draws: Draws,
    evidence: Evidence,
    history: list[tuple[Tensor, Tensor, Tensor]],
    log_weight: Float[Tensor, "draw batch particle"],
    samples: int,
) -> Samples:
    """Pick the final particles by weight, and follow each back through its parents."""
    (count, batch, particles), states = log_weight.shape, draws.initial.shape[-1]
    per_draw = math.ceil(samples / count)
    index = _systematic(log_weight.softmax(-1), per_draw)
    kept = standard_uniform((count * per_draw,), log_weight).argsort()[:samples]
    first = particles * torch.arange(count, device=index.device)[:, None, None]

    def flat(tensor: Tensor) -> Tensor:
        return tensor.transpose(1, 2).flatten(0, 1).index_select(0, kept)

    values, regimes = [], []
    for step_values, regime, parent in reversed(history):
        values.append(flat(_pick(step_values, index)))
        regimes.append(flat(regime.gather(2, index)))
        origin, index = flat(index + first), parent.gather(2, index)
    repeats = log_weight.new_zeros(count * particles, batch).scatter_add_(0, origin, log_weight.new_ones(origin.shape))
    drawn = torch.stack(values[::-1], 2) * draws.values.scale + draws.values.loc
    in_regime = torch.stack(regimes[::-1], 2)[..., None] == torch.arange(states, device=index.device)
    return Samples(
        drawn.where(evidence.values.isnan(), evidence.values),
        in_regime.to(drawn.dtype).mean(0),
        samples**2 / repeats.square().sum(0),
    )


def _pick(options: Float[Tensor, "draw batch option x"], index: Int[Tensor, "draw batch particle"]) -> Tensor:
    count, batch, size, width = options.shape
    first = size * torch.arange(count * batch, device=index.device).view(count, batch, 1)
    return options.reshape(-1, width).index_select(0, (first + index).flatten()).view(*index.shape, width)
