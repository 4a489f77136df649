"""Joint samples of partly seen steps under several regimes, by a particle filter within each posterior draw.

From the first step to the last, a particle weighs the regimes by what is seen of the step, picks
one, and draws the rest of the step exactly. Its weight collects how well its earlier choices explain
each later step, which is how a follower informs its leaders. The picks look ahead to those steps, or else
no particle might try a regime that only they bear out.

Particles are numbered through all sequences and draws, so that following a parent is one lookup.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.conditioning.draws import Draws
from torchmsvar.conditioning.evidence import Drawn, Observations, Outline
from torchmsvar.conditioning.tails import log_survival, normal_above
from torchmsvar.devices.kernels import take
from torchmsvar.devices.noise import standard_exponential, standard_normal, standard_uniform
from torchmsvar.devices.tensors import send
from torchmsvar.distributions.linalg import cholesky, invert_tril, log_diagonal
from torchmsvar.distributions.resampling import systematic_resample

_LEAST_PARTICLES = 16


def particles_per_draw(samples: int, draws: int, oversample: float) -> int:
    """Enough that most samples are distinct and that weights mean something within one draw."""
    return max(_LEAST_PARTICLES, 2 * math.ceil(oversample * samples / draws / 2))


def sample_switching(
    draws: Draws,
    evidence: Observations,
    outline: Outline,
    predicted: Float[Tensor, "batch draw state"],
    samples: int,
    oversample: float,
) -> Drawn:
    """Sample all that is unseen, from the first step's `predicted` regime. Each draw keeps an equal share."""
    _, count, states, dim, _ = draws.emission.shape
    log_weight = evidence.values.new_zeros(len(predicted), count, particles_per_draw(samples, count, oversample))
    own = torch.arange(log_weight.numel(), device=log_weight.device).view_as(log_weight)
    log_transition = draws.transition.log().expand(len(predicted), -1, -1, -1).contiguous()
    log_predicted = predicted.to(log_weight.dtype).log()[:, :, None]
    start = evidence.values.fmax(evidence.lower)
    change = log_weight[..., None][..., :0]
    history = []
    steps = list(_steps(draws, evidence, outline, start, own.shape[-1]))
    for step, ahead in zip(steps, _look_ahead(draws, steps, log_transition), strict=True):
        white = _times(change, draws.lag[:, :, dim - change.shape[-1] :]).unflatten(-1, (states, dim)) + step.white
        seen = _condition(draws, step, white)
        joint = _log_likelihood(step, seen) + (log_predicted + (step.constant + ahead))
        parent, log_weight = _resample_if_uneven(log_weight + joint.logsumexp(-1), step.offset, own)
        regime = (_pick(joint, parent) - standard_exponential(joint.shape, joint).log_()).max(-1).indices
        # Taking the look-ahead out again leaves the last step's weights exact.
        log_predicted = _pick(log_transition - ahead.mT, regime.add(own // own.shape[-1], alpha=states))
        by_regime = _draw_rest(draws, step, white, seen, regime.add(parent, alpha=states))
        change = _pick(by_regime, regime.add(own, alpha=states))
        change.clamp_(-draws.reach, draws.reach)
        history.append(_Past(change, parent, regime))
    return _trace_back(start, outline, history, log_weight, states, samples)


class _Past(NamedTuple):
    """What each particle chose at one step."""

    change: Float[Tensor, "batch draw particle rest"]
    """What it adds to the last values of the step's start."""
    parent: Int[Tensor, "batch draw particle"]
    regime: Int[Tensor, "batch draw particle"]


class _Size(NamedTuple):
    """How much there is to do at one step, over the whole batch. Past its *front*, nothing of a step is seen."""

    holes: int
    """The most unseen values before a front."""
    first: int
    """Every value before this one is seen."""
    last: int
    """The farthest front."""
    bounded: bool


class _Step(NamedTuple):
    """What can be worked out about one step before its leader is drawn, with each unseen value at its start."""

    size: _Size
    prefix: Float[Tensor, "batch 1 1 dim"]
    """One before the front, and zero from there on."""
    hidden: Bool[Tensor, "batch dim"]
    bounded: Float[Tensor, "batch 1 1 dim"]
    bound_index: Int[Tensor, "batch 1 1 1 1"]
    unbounded: Float[Tensor, "batch 1 1 1"]
    """Minus infinity where there is no bound, and otherwise zero."""
    white: Float[Tensor, "batch draw 1 state dim"]
    """The whitened residual."""
    constant: Float[Tensor, "batch draw 1 state"]
    """What the log joint of a regime and the prefix has besides the residual and the transition."""
    offset: Float[Tensor, "batch draw 1"]
    tail_uniform: Float[Tensor, "batch draw particle 1"]
    noise: Float[Tensor, "batch draw particle rest"]


def _steps(
    draws: Draws, evidence: Observations, outline: Outline, start: Float[Tensor, "batch step dim"], particles: int
) -> Iterator[_Step]:
    """An unseen value starts at its bound or, where that is NaN too, at the mean."""
    _, count, _, dim, _ = draws.emission.shape
    batch, steps, _ = start.shape
    is_seen = outline.is_seen & outline.is_run[..., None]
    bound = np.where(outline.is_run, outline.bound, -1)
    front = np.maximum(((np.arange(dim) + 1) * is_seen).max(axis=-1), bound)
    holes = (front - is_seen.sum(axis=-1)).max(axis=0)
    firsts = np.where(holes > 0, 0, front.min(axis=0))
    sizes = list(map(_Size, holes.tolist(), firsts.tolist(), front.max(axis=0).tolist(), bound.max(axis=0) >= 0))

    in_prefix = np.arange(dim) < front[..., None]
    prefix = send(in_prefix.astype(float), start)
    constant = torch.einsum("bdki,bsi->bsdk", draws.log_precision, prefix) + draws.of_period(evidence)
    uniform = standard_uniform((steps, batch, count, 1 + particles), start).clamp_(1e-7, 1 - 1e-7)
    rest = (dim - firsts).tolist()
    return map(
        _Step,
        sizes,
        prefix[:, :, None, None].unbind(1),
        send(in_prefix & ~is_seen, start).unbind(1),
        send((np.arange(dim) == bound[..., None]).astype(float), start)[:, :, None, None].unbind(1),
        send(bound.T.clip(0), start)[..., None, None, None, None],
        send(np.where(bound.T >= 0, 0, -np.inf), start)[..., None, None, None],
        draws.whiten(evidence.rows(start))[:, :, :, None].unbind(1),
        constant[:, :, :, None].unbind(1),
        uniform[..., :1],
        uniform[..., 1:, None],
        _normals(batch, count, particles, sum(rest), start).split(rest, -1),
    )


def _normals(
    batch: int, count: int, particles: int, width: int, like: Tensor
) -> Float[Tensor, "batch draw particle width"]:
    """Standard normals, of which few are drawn, since torch draws them on one core.

    Particles come in opposite pairs. Sequence b in draw d takes block b + d, so those that meet in one
    sample are independent.
    """
    half = standard_normal((batch + count - 1, particles // 2, width), like)
    return torch.cat([half, -half], 1).unfold(0, count, 1).movedim(-1, 1)


class _Seen(NamedTuple):
    """One step's seen part, under each regime, in whitened units."""

    white: Float[Tensor, "batch draw particle state dim"]
    """With the holes drawn."""
    log_volume: Float[Tensor, "batch draw particle state"] | None
    bound: Float[Tensor, "batch draw particle state"] | None


def _condition(draws: Draws, step: _Step, white: Float[Tensor, "batch draw particle state dim"]) -> _Seen:
    holes = step.size.holes
    white, volume = _draw_holes(draws, white, step.prefix[:, 0, 0], step.hidden, holes) if holes else (white, None)
    if not step.size.bounded:
        return _Seen(white, volume, None)
    bound = white.gather(-1, step.bound_index.expand(*white.shape[:-1], 1))[..., 0]
    return _Seen(white, volume, bound.add_(step.unbounded))


def _log_likelihood(step: _Step, seen: _Seen) -> Float[Tensor, "batch draw particle state"]:
    """Less its constant. The root of the precision is triangular, so a prefix's density is a partial sum of squares."""
    _, first, last, _ = step.size
    white = seen.white[..., :last]
    distance = torch.linalg.vector_norm(white if first == last else white * step.prefix[..., None, :last], dim=-1)
    others = torch.zeros_like(distance) if seen.bound is None else log_survival(seen.bound)
    return (others if seen.log_volume is None else others + seen.log_volume).addcmul_(distance, distance, value=-0.5)


def _look_ahead(
    draws: Draws, steps: Sequence[_Step], log_transition: Float[Tensor, "batch draw state state"]
) -> list[Float[Tensor, "batch draw 1 state"]]:
    """For each step, roughly the log probability of what the later ones show, given its regime.

    It is the backward pass of a hidden Markov model, with each leader's unseen values left at their start.
    """
    ahead = [torch.zeros_like(steps[-1].constant)]
    for step in reversed(steps[1:]):
        from_here = _log_likelihood(step, _condition(draws, step, step.white)) + step.constant + ahead[-1]
        before = (log_transition + from_here.log_softmax(-1)).logsumexp(-1)
        ahead.append(before[:, :, None])
    return ahead[::-1]


def _draw_holes(
    draws: Draws,
    white: Float[Tensor, "batch draw particle state dim"],
    counted: Float[Tensor, "batch dim"],
    hidden: Bool[Tensor, "batch dim"],
    holes: int,
) -> tuple[Float[Tensor, "batch draw particle state dim"], Float[Tensor, "batch draw particle state"]]:
    """Draw the holes under each regime. Also gives minus the draw's log density, which integrates them out."""
    dim = white.shape[-1]
    slot = torch.arange(holes, device=white.device)
    selector = ((hidden.cumsum(-1)[..., None] == slot + 1) & hidden[..., None]).to(white.dtype)
    unused = 1 - selector.sum(1)
    effect = torch.einsum("bdkij,bjh->bdkih", draws.emission[..., -dim:], selector)
    wide = (effect * counted[:, None, None, :, None]).to(draws.wide)
    inverse = invert_tril(cholesky(wide.mT @ wide + unused.diag_embed()[:, None, None])).to(white.dtype)

    by_state = white.transpose(2, 3)
    noise = standard_normal((*by_state.shape[:-1], holes), white) * (1 - unused)[:, None, None, None]
    filled = by_state + (noise - by_state @ wide.to(white.dtype) @ inverse.mT) @ inverse @ effect.mT
    volume = log_diagonal(inverse).sum(-1, keepdim=True) + noise.square().sum(-1) / 2
    return filled.transpose(2, 3), volume.mT


def _draw_rest(
    draws: Draws,
    step: _Step,
    white: Float[Tensor, "batch draw particle state dim"],
    seen: _Seen,
    chosen: Int[Tensor, "batch draw particle"],
) -> Float[Tensor, "batch draw particle state rest"]:
    """Keep the prefix's residuals of the `chosen` parent and regime, draw the others, and colour the change."""
    states, dim = white.shape[-2:]
    holes, first, last, _ = step.size
    before = _pick(white[..., first:], chosen)
    after = step.noise
    if seen.bound is not None:
        above = normal_above(_pick(seen.bound[..., None], chosen), step.tail_uniform)
        after = after.lerp(above, step.bounded[..., first:])
    if first < last:
        after = after.lerp(_pick(seen.white, chosen) if holes else before, step.prefix[..., first:])
    colour = draws.colour[:, :, first:, :, first:].flatten(3)
    return _times(after - before, colour).unflatten(-1, (states, dim - first))


def _resample_if_uneven(
    log_weight: Float[Tensor, "batch draw particle"],
    offset: Float[Tensor, "batch draw 1"],
    own: Int[Tensor, "batch draw particle"],
) -> tuple[Tensor, Tensor]:
    """Each particle's parent, and the new weights. Groups with half their effective size are left alone."""
    weight = log_weight.softmax(-1)
    particles = log_weight.shape[-1]
    uneven = torch.linalg.vector_norm(weight, dim=-1, keepdim=True) > math.sqrt(2 / particles)
    parent = systematic_resample(weight, offset, particles).add_(own[..., :1])
    return parent.where(uneven, own), weight.log_().masked_fill_(uneven, 0)


def _trace_back(
    start: Float[Tensor, "batch step dim"],
    outline: Outline,
    history: list[_Past],
    log_weight: Float[Tensor, "batch draw particle"],
    states: int,
    samples: int,
) -> Drawn:
    """Pick the final particles by weight, and follow each back through its parents."""
    batch, count, particles = log_weight.shape
    per_draw = math.ceil(samples / count)
    first = particles * torch.arange(batch * count, device=start.device).view(batch, count, 1)
    final = first + systematic_resample(log_weight.softmax(-1), standard_uniform(first.shape, start), per_draw)
    index = final.flatten(1).index_select(1, standard_uniform((count * per_draw,), start).argsort()[:samples])

    sequence, step = (send(each, start) for each in outline.runs)
    values = start[sequence, step].nan_to_num_()[..., None].repeat(1, 1, samples)
    by_step = values.split(outline.is_run.sum(axis=0).tolist())
    shares = []
    for own, (change, parent, regime) in zip(reversed(by_step), reversed(history), strict=True):
        own[:, own.shape[1] - change.shape[-1] :] += _pick(change, index[: len(own)]).mT
        chosen = take(regime.flatten(), index)[..., None] == torch.arange(states, device=index.device)
        shares.append(chosen.mean(1, dtype=start.dtype))
        oldest, index = index, take(parent.flatten(), index)
    repeats = log_weight.new_zeros(log_weight.numel()).scatter_add_(0, oldest.flatten(), start.new_ones(index.numel()))
    return Drawn(values, torch.stack(shares[::-1], 1), samples**2 / repeats.view(batch, -1).square_().sum(1))


def _times(
    rows: Float[Tensor, "batch draw particle x"], matrices: Float[Tensor, "#batch draw x y"]
) -> Float[Tensor, "batch draw particle y"]:
    """Unlike `@`, this does not copy the matrices where the batch shares them."""
    return torch.einsum("bdpx,bdxy->bdpy", rows, matrices)


def _pick(options: Float[Tensor, "*option x"], index: Int[Tensor, "*batch"]) -> Float[Tensor, "*batch x"]:
    """The rows with these numbers, counting through all axes but the last."""
    return take(options.flatten(0, -2), index)
