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
from torchmsvar.forecasting.evidence import Cells, Evidence, Size
from torchmsvar.noise import normal_quantile, standard_exponential, standard_normal, standard_uniform

_LEAST_PARTICLES = 16


class Samples(NamedTuple):
    """Equally weighted samples, joint across steps."""

    values: Float[Tensor, "sample batch step dim"]
    regime_probabilities: Float[Tensor, "batch step state"]
    effective_samples: Float[Tensor, " batch"]
    """The samples' worth, allowing for repeats, at the step that has the most of them."""


class Drawn(NamedTuple):
    """The same, with values at the cells alone."""

    cells: Cells
    values: Float[Tensor, "cell batch sample"]
    regime_probabilities: Float[Tensor, "batch step state"]
    effective_samples: Float[Tensor, " batch"]


def particles_per_draw(samples: int, draws: int, oversample: float) -> int:
    """Enough that most samples are distinct and that weights mean something within one draw."""
    return max(_LEAST_PARTICLES, 2 * math.ceil(oversample * samples / draws / 2))


def sample_sequences(draws: Draws, evidence: Evidence, sizes: Sequence[Size], samples: int, oversample: float) -> Drawn:
    """Sample everything unseen, given everything seen. Each posterior draw keeps an equal share."""
    (count, states, dim, _), batch = draws.emission.shape, len(evidence.values)
    log_weight = evidence.values.new_zeros(count, batch, particles_per_draw(samples, count, oversample))
    own = torch.arange(log_weight.numel(), device=log_weight.device).view_as(log_weight)
    start = evidence.values.fmax(evidence.lower)
    switching = _Switching(draws, evidence, own) if states > 1 else None
    change, history = log_weight[..., None][..., :0], list[_Past]()
    for step in _steps(draws, evidence, start, sizes, own.shape[-1]):
        lag = draws.lag[:, dim - change.shape[-1] :]
        white = torch.bmm(change.flatten(1, 2), lag).view(*own.shape, states, dim).add_(step.white)
        seen, parent, regime = _condition(draws, step, white), None, None
        if switching:
            joint = switching.weigh(len(history), _log_likelihood(step, seen))
            parent, log_weight = _resample_if_uneven(log_weight + joint.logsumexp(-1), step.points, own)
            regime = switching.choose(_pick(joint, parent))
        elif history:  # With one regime, the particles are all alike until they have a past.
            parent, log_weight = _resample_if_uneven(log_weight + _log_likelihood(step, seen)[..., 0], step.points, own)
        chosen = parent if regime is None or parent is None else regime.add(parent, alpha=states)
        change = _draw_rest(draws, step, white, seen, chosen)
        change = change[..., 0, :] if regime is None else _pick(change, regime.add(own, alpha=states))
        history.append(_Past(change, parent, regime))
    return _trace_back(draws, evidence, start, history, log_weight, own, samples)


class _Past(NamedTuple):
    """What each particle chose at one step. None stands for itself as parent, and for the only regime."""

    change: Float[Tensor, "draw batch particle rest"]
    """What it adds to the last values of the step's start, in standard units."""
    parent: Int[Tensor, "draw batch particle"] | None
    regime: Int[Tensor, "draw batch particle"] | None


class _Switching:
    """Each particle's chances of the next regime."""

    def __init__(self, draws: Draws, evidence: Evidence, own: Int[Tensor, "draw batch particle"]) -> None:
        prefix = torch.arange(evidence.values.shape[-1], device=own.device) < evidence.front()[..., None]
        normaliser = torch.einsum("dki,bsi->dbsk", draws.log_precision, prefix.to(draws.log_precision.dtype))
        self._constant = normaliser + draws.log_weights[:, evidence.period]
        self._log_transition, self._draw = draws.transition.log(), own // own[0].numel()
        self._log_chances = evidence.chances.to(normaliser.dtype).log()[:, :, None]

    def weigh(self, step: int, log_likelihood: Float[Tensor, "draw batch particle state"]) -> Tensor:
        """The log joint of the regime and what is seen."""
        return log_likelihood + (self._log_chances + self._constant[:, :, step, None])

    def choose(self, joint: Float[Tensor, "draw batch particle state"]) -> Int[Tensor, "draw batch particle"]:
        """Draw the regimes, and move on."""
        regime = (joint - standard_exponential(joint.shape, joint).log_()).max(-1).indices
        self._log_chances = _pick(self._log_transition, regime.add(self._draw, alpha=joint.shape[-1]))
        return regime


class _Step(NamedTuple):
    """What can be worked out about one step before its leader is drawn, with each unseen value at its start."""

    size: Size
    prefix: Float[Tensor, "batch 1 dim"]
    """One before the front, and zero from there on."""
    hidden: Bool[Tensor, "batch dim"]
    bounded: Float[Tensor, "batch 1 dim"]
    bound_index: Int[Tensor, "draw batch particle state 1"]
    unbounded: Float[Tensor, "batch 1 1"]
    """Minus infinity where there is no bound, and otherwise zero."""
    white: Float[Tensor, "draw batch 1 state dim"]
    """The whitened residual."""
    points: Float[Tensor, "draw batch particle"]
    tail_uniform: Float[Tensor, "draw batch particle 1"]
    noise: Float[Tensor, "draw batch particle rest"]


def _steps(
    draws: Draws, evidence: Evidence, start: Float[Tensor, "batch step dim"], sizes: Sequence[Size], particles: int
) -> Iterator[_Step]:
    """An unseen value starts at its bound or, where that is NaN too, at the mean."""
    (count, states, dim, _), (batch, steps, _) = draws.emission.shape, start.shape
    rows = draws.rows(evidence.covariates, torch.cat([evidence.previous[:, None], start[:, :-1]], 1), start)
    white = (rows @ draws.emission.flatten(0, 2).T).view(batch, steps, count, 1, states, dim)
    prefix = torch.arange(dim, device=rows.device) < evidence.front().T[..., None]
    bounded = (~evidence.lower.isnan()).transpose(0, 1)[:, :, None].to(rows.dtype)
    any_bound, bound_index = bounded.max(-1, keepdim=True)
    uniform = standard_uniform((steps, count, batch, 1 + particles), rows).clamp_(1e-7, 1 - 1e-7)
    rest = [dim - size.first for size in sizes]
    return map(
        _Step,
        sizes,
        prefix[:, :, None].to(rows.dtype),
        prefix & evidence.values.isnan().transpose(0, 1),
        bounded,
        bound_index[:, None, ..., None].expand(-1, count, -1, particles, states, -1),
        any_bound.log(),
        white.permute(1, 2, 0, 3, 4, 5),
        _even_points(uniform[..., :1], particles),
        uniform[..., 1:, None],
        _normals(count, batch, particles, sum(rest), rows).split(rest, -1),
    )


def _normals(
    count: int, batch: int, particles: int, width: int, like: Tensor
) -> Float[Tensor, "draw batch particle width"]:
    """Standard normals, of which few are drawn, since torch draws them on one core.

    Particles come in opposite pairs. Sequence b in draw d takes block d + b, so those that meet in one
    sample are independent.
    """
    half = standard_normal((count + batch - 1, particles // 2, width), like)
    return torch.cat([half, -half], 1).unfold(0, batch, 1).movedim(-1, 1)


class _Seen(NamedTuple):
    """One step's seen part, under each regime, in whitened units."""

    white: Float[Tensor, "draw batch particle state dim"]
    """With the holes drawn."""
    log_volume: Float[Tensor, "draw batch particle state"] | None
    bound: Float[Tensor, "draw batch particle state"] | None


def _condition(draws: Draws, step: _Step, white: Float[Tensor, "draw batch particle state dim"]) -> _Seen:
    holes = step.size.holes
    white, volume = _draw_holes(draws, white, step.prefix[:, 0], step.hidden, holes) if holes else (white, None)
    bound = white.gather(-1, step.bound_index)[..., 0].add_(step.unbounded) if step.size.bounded else None
    return _Seen(white, volume, bound)


def _log_likelihood(step: _Step, seen: _Seen) -> Float[Tensor, "draw batch particle state"]:
    """Less its constant. The root of the precision is triangular, so a prefix's density is a partial sum of squares."""
    _, first, last, _ = step.size
    white = seen.white[..., :last]
    distance = torch.linalg.vector_norm(white if first == last else white * step.prefix[:, None, :, :last], dim=-1)
    others = torch.zeros_like(distance) if seen.bound is None else _log_survival(seen.bound)
    return (others if seen.log_volume is None else others + seen.log_volume).addcmul_(distance, distance, value=-0.5)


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
    chosen: Int[Tensor, "draw batch particle"] | None,
) -> Float[Tensor, "draw batch particle state rest"]:
    """Keep the prefix's residuals of the `chosen` parent and regime, draw the others, and colour the change."""
    (count, states, dim, _), (holes, first, last, _) = draws.emission.shape, step.size

    def own(each: Float[Tensor, "draw batch particle state x"]) -> Float[Tensor, "draw batch particle x"]:
        return each[..., 0, :] if chosen is None else _pick(each, chosen)

    before, after = own(white[..., first:]), step.noise
    if seen.bound is not None:
        after = after.lerp(_normal_above(own(seen.bound[..., None]), step.tail_uniform), step.bounded[..., first:])
    if first < last:
        after = after.lerp(own(seen.white) if holes else before, step.prefix[..., first:])
    colour = draws.colour[:, first:, :, first:].flatten(2)
    change = (after - before).reshape(count, white.shape[1:3].numel(), dim - first)
    return torch.bmm(change, colour).view(*white.shape[:3], states, dim - first)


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
    points: Float[Tensor, "draw batch particle"],
    own: Int[Tensor, "draw batch particle"],
) -> tuple[Tensor, Tensor]:
    """Each particle's parent, and the new weights. Groups with half their effective size are left alone."""
    weight, particles = log_weight.softmax(-1), log_weight.shape[-1]
    uneven = torch.linalg.vector_norm(weight, dim=-1, keepdim=True) > math.sqrt(2 / particles)
    return _systematic(weight, points, own).where(uneven, own), weight.log_().masked_fill_(uneven, 0)


def _even_points(uniform: Float[Tensor, "*batch 1"], count: int) -> Float[Tensor, "*batch count"]:
    return (torch.arange(count, device=uniform.device, dtype=uniform.dtype) + uniform).div_(count)


def _systematic(
    weight: Float[Tensor, "*batch particle"], points: Float[Tensor, "*batch count"], own: Int[Tensor, "*batch particle"]
) -> Int[Tensor, "*batch count"]:
    within = torch.searchsorted(weight.cumsum(-1), points, right=True).clamp_(max=weight.shape[-1] - 1)
    return within.add_(own[..., :1])


def _trace_back(
    draws: Draws,
    evidence: Evidence,
    start: Float[Tensor, "batch step dim"],
    history: list[_Past],
    log_weight: Float[Tensor, "draw batch particle"],
    own: Int[Tensor, "draw batch particle"],
    samples: int,
) -> Drawn:
    """Pick the final particles by weight, and follow each back through its parents."""
    (count, batch, _), (states, dim) = log_weight.shape, draws.emission.shape[1:3]
    per_draw = math.ceil(samples / count)
    uniform, order = standard_uniform((count, batch + per_draw), log_weight).split([batch, per_draw], 1)
    final = _systematic(log_weight.softmax(-1), _even_points(uniform[..., None], per_draw), own)
    index = final.transpose(0, 1).flatten(1).index_select(1, order.flatten().argsort()[:samples]).flatten()
    cells = Cells.of([dim - past.change.shape[-1] for past in history], dim, index.device)
    drawn, shares = start.new_zeros(len(cells.step), len(index)), start.new_ones(batch, len(history), states)
    for step, (change, parent, regime) in reversed(list(enumerate(history))):
        chosen = change.flatten(0, 2).index_select(0, index)
        drawn.index_copy_(0, cells.number[step, dim - change.shape[-1] :], chosen.T)
        if regime is not None:
            chosen = regime.flatten().index_select(0, index).view(batch, samples, 1)
            shares[:, step] = (chosen == torch.arange(states, device=index.device)).mean(1, dtype=shares.dtype)
        if step:
            index = index if parent is None else parent.flatten().index_select(0, index)
    repeats = log_weight.new_zeros(own.numel()).scatter_add_(0, index, log_weight.new_ones(index.shape))
    scale, loc = cells.take(
        torch.stack([draws.values.scale * evidence.values.isnan(), draws.values.loc.where(start.isnan(), start)])
    )
    return Drawn(
        cells,
        drawn.view(-1, batch, samples).mul_(scale).add_(loc),
        shares,
        samples**2 / repeats.view_as(own).square_().sum((0, 2)),
    )


def _pick(options: Float[Tensor, "*option x"], index: Int[Tensor, "*batch"]) -> Float[Tensor, "*batch x"]:
    """The rows with these numbers, counting through all axes but the last."""
    return options.flatten(0, -2).index_select(0, index.flatten()).view(*index.shape, options.shape[-1])
