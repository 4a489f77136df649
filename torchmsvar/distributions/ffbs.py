"""Forward filtering, backward sampling (FFBS) and smoothing, in few tensor operations however long the sequences.

Each sequence is cut into blocks of steps, and one loop runs through all the blocks side by side. A block does not know
how its neighbour ends, so it is first worked out for every regime there, and the blocks are then joined by a parallel
prefix scan. With one block this is the textbook loop. The block length changes the time taken, and not the result.

Inside, the last axis is the *lane*, which is one block of one sequence. Sums over a short last axis are slow on a CPU.
An *option* is one regime that the neighbouring block may have.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import torch
from jaxtyping import Float, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.distributions.hmm import at_least_possible, race_times, smallest_probability

# How many more elements make an operation take twice as long as an empty one. The CPU's was measured. A GPU's is an
# estimate: 5 microseconds of a launch, at 1 TB/s.
_CPU_ELEMENTS, _GPU_ELEMENTS = 5_000, 300_000
_LOOK_EVERY = 8  # Steps, between a CPU's looks at whether a block's options have become alike.
_ROUNDING = 1e-13  # Options that differ by a smaller share than this are alike.

_Matrices: TypeAlias = Float[Tensor, "chain state state *lane"]
"""Transposed transitions, which take a column of probabilities at one step to those at the next. Lanes may share."""
_Columns: TypeAlias = Float[Tensor, "chain state *option #lane"]


class HiddenMarkov(NamedTuple):
    """Sequences under hidden Markov chains. No move counts as less likely than `hmm.smallest_probability`."""

    initial: Float[Tensor, "chain #sequence state"]
    transition: Float[Tensor, "chain #sequence #step state state"]
    """Either all of a chain's sequences and steps share one, or each step has the one that leads into it."""
    log_likelihood: Float[Tensor, "chain sequence step state"]


class Filtered(NamedTuple):
    """P(regime at a step | the steps up to it), and the log density of each step given those before it."""

    probabilities: Float[Tensor, "chain sequence step state"]
    log_density: Float[Tensor, "chain sequence step"]


class Smoothed(NamedTuple):
    """Given all the steps: P(regime at a step), and P(regimes at a step and at the next)."""

    probabilities: Float[Tensor, "chain sequence step state"]
    pairs: Float[Tensor, "chain sequence step-1 state state"]
    log_density: Float[Tensor, "chain sequence step"]
    """As in `Filtered`."""


@lru_cache(maxsize=256)
def block_length(steps: int, sequences: int, states: int, on_cpu: bool) -> int:
    """The number of steps to a block that should be quickest. `sequences` counts those of every chain."""

    def cost(blocks: int) -> float:
        length, rounds = math.ceil(steps / blocks), math.log2(blocks)
        if blocks == 1:
            return length
        elements = sequences * states**2 * (steps + blocks * rounds * states / 2)
        return 2 * length + 2 * rounds + elements / (_CPU_ELEMENTS if on_cpu else _GPU_ELEMENTS)

    return math.ceil(steps / min((2**power for power in range(steps.bit_length() + 1)), key=cost))


def least_log_likelihood(dtype: torch.dtype) -> float:
    """The floor under a regime's log-likelihood at a step, relative to the best regime's.

    Underflow is slow on a CPU. The floor matters only where the best regime needs a move that is all but impossible.
    """
    return 1.6 * math.log(smallest_probability(dtype))


def filter_forward(model: HiddenMarkov) -> Filtered:
    """The forward recursion, in the dtype of the transitions."""
    layout = _BlockLayout.of(model.log_likelihood)
    dtype = model.transition.dtype
    log_likelihood = layout.into_lanes(model.log_likelihood).to(dtype)
    peak = log_likelihood.amax(2, keepdim=True)
    likelihood = (log_likelihood - peak).clamp_(min=least_log_likelihood(dtype)).exp_()
    transitions = layout.matrices(model.transition.mT).squeeze(4).unbind()

    predicted = at_least_possible(model.initial).mT
    if layout.blocks > 1:
        predicted = _predict_first_steps(predicted, transitions, likelihood.unsqueeze(3).unbind(), layout)
    # The likelihoods become the filtered probabilities, in place.
    filtered = likelihood.unbind()
    evidence = [_normalise_(filtered[0].mul_(predicted))]
    for transition, (before, own) in zip(transitions[1:], pairwise(filtered), strict=True):
        evidence.append(_normalise_(own.mul_(_times(transition, before))))

    log_density = torch.stack(evidence).log_().add_(peak)
    return Filtered(layout.out_of_lanes(likelihood), layout.out_of_lanes(log_density).squeeze(3))


def sample_backward(
    filtered: Float[Tensor, "chain sequence step state"], transition: Float[Tensor, "chain #sequence #step state state"]
) -> Int[Tensor, "chain sequence step"]:
    """Draw whole paths of regimes from filtered probabilities."""
    layout = _BlockLayout.of(filtered)
    chains, _, _, states = filtered.shape
    scores = filtered / path_noise(filtered)
    # The last step depends on no later one, so only its winner keeps a score.
    last = scores[:, :, -1]
    last.copy_(last == last.amax(-1, keepdim=True))
    onward = layout.matrices(transition.roll(-1, 2)).expand(-1, -1, -1, -1, layout.lanes).unbind()

    # Each block is drawn for every regime that could follow it. Nothing follows a lone block.
    options = states if layout.blocks > 1 else 1
    regime = torch.arange(options, device=filtered.device)[:, None].expand(chains, 1, options, layout.lanes)
    drawn: list[Tensor] = []
    for score, matrix in zip(layout.into_lanes(scores).unsqueeze(3).unbind()[::-1], onward[::-1], strict=True):
        into_next = matrix.gather(2, regime.expand(-1, states, -1, -1))
        drawn.append(into_next.mul_(score).max(1, keepdim=True).indices)
        regime = _one_if_alike(drawn[-1], len(drawn))
    paths = torch.stack(torch.broadcast_tensors(*drawn[::-1])).squeeze(2)
    if layout.blocks > 1:
        paths = paths.take_along_dim(_following_regimes(paths[0], layout)[None], 2)
    return layout.out_of_lanes(paths).squeeze(3)


def path_noise(like: Float[Tensor, "chain sequence step state"]) -> Float[Tensor, "chain sequence step state"]:
    """The random numbers that decide a draw of paths, with each regime's together in memory."""
    chains, sequences, steps, states = like.shape
    return race_times((chains, states, sequences, steps), like).movedim(1, -1)


def smooth(model: HiddenMarkov) -> Smoothed:
    """The forward-backward algorithm. Its backward pass is the filter of the reversed chain, so both run as one."""
    initial, transition, log_likelihood = model
    reversed_chain = torch.ones_like(initial), transition.flip(2).roll(1, 2).mT, log_likelihood.flip(2)
    both = HiddenMarkov._make(map(torch.cat, zip(model, reversed_chain, strict=True)))
    filtered = filter_forward(both)
    forward, backward = filtered.probabilities.movedim(-1, 0).chunk(2, 1)
    backward = backward.flip(-1)

    moves = at_least_possible(transition if transition.shape[2] == 1 else transition[:, :, 1:]).permute(3, 4, 0, 1, 2)
    pairs = forward[:, None, :, :, :-1] * moves * backward[..., 1:]
    pairs /= pairs.sum((0, 1))
    first = at_least_possible(initial).movedim(-1, 0)[..., None] * backward[..., :1]
    probabilities = torch.cat([first / first.sum(0), pairs.sum(0)], -1)
    return Smoothed(probabilities.movedim(0, -1), pairs.permute(2, 3, 4, 0, 1), filtered.log_density[: len(initial)])


class _BlockLayout(NamedTuple):
    """How some sequences are cut into blocks."""

    sequences: int
    steps: int
    length: int
    blocks: int

    @classmethod
    def of(cls, by_step: Float[Tensor, "chain sequence step state"]) -> "_BlockLayout":
        chains, sequences, steps, states = by_step.shape
        length = block_length(steps, chains * sequences, states, by_step.is_cpu)
        return cls(sequences, steps, length, math.ceil(steps / length))

    @property
    def lanes(self) -> int:
        return self.sequences * self.blocks

    def into_lanes(self, by_step: Float[Tensor, "chain sequence step x"]) -> Float[Tensor, "length chain x lane"]:
        """The lanes have every sequence's first block, then every second one, and so on. The padding is zeros."""
        padded = pad(by_step.permute(0, 3, 1, 2), (0, self.blocks * self.length - self.steps))
        return padded.unflatten(3, (self.blocks, self.length)).permute(4, 0, 1, 3, 2).contiguous().flatten(3)

    def out_of_lanes(self, by_lane: Float[Tensor, "length chain x lane"]) -> Float[Tensor, "chain sequence step x"]:
        padded = by_lane.unflatten(3, (self.blocks, self.sequences)).permute(1, 2, 4, 3, 0).flatten(3)
        return padded.narrow(3, 0, self.steps).permute(0, 2, 3, 1)

    def matrices(
        self, by_step: Float[Tensor, "chain #sequence #step state state"]
    ) -> Float[Tensor, "length chain state state #lane"]:
        """Transitions for each step of a block, with none under the smallest probability."""
        if by_step.shape[1:3] == (1, 1):
            return at_least_possible(by_step).contiguous().permute(1, 0, 3, 4, 2).expand(self.length, -1, -1, -1, -1)
        every = by_step.flatten(3).expand(-1, self.sequences, self.steps, -1)
        return at_least_possible(self.into_lanes(every)).unflatten(2, by_step.shape[3:])

    def doublings(self) -> Iterator[int]:
        """How many lanes apart the blocks are that each round of a scan joins."""
        return (self.sequences << power for power in range((self.blocks - 1).bit_length()))


def _times(matrices: _Matrices, columns: _Columns) -> _Columns:
    """Each lane's matrix product."""
    if matrices.ndim == 3:
        product = matrices.bmm(columns.flatten(2))
        return product if columns.ndim == 3 else product.view_as(columns)
    return ((matrices if columns.ndim == 3 else matrices.unsqueeze(3)) * columns.unsqueeze(1)).sum(2)


def _normalise_(weights: _Columns) -> Float[Tensor, "chain 1 *option lane"]:
    """Make each column sum to one, in place, and give what it summed to."""
    total = weights.sum(1, keepdim=True)
    weights.div_(total)
    return total


def _one_if_alike(options: Shaped[Tensor, "chain x option lane"], step: int) -> Shaped[Tensor, "chain x #option lane"]:
    """The options, or only the first once they all agree, as they do when the chain has forgotten how it began.

    Only a CPU looks, since a GPU would have to be waited for.
    """
    if step % _LOOK_EVERY or not options.is_cpu or options.shape[2] == 1:
        return options
    first = options[:, :, :1]
    return first.contiguous() if torch.allclose(options, first, rtol=_ROUNDING, atol=0) else options


def _predict_first_steps(
    initial: _Columns, transitions: Sequence[_Matrices], likelihood: Sequence[_Columns], layout: _BlockLayout
) -> _Columns:
    """P(regime at each block's first step | the blocks before it)."""
    chains, states, _ = initial.shape
    entering = initial.new_empty(chains, states, states, layout.lanes)
    entering.copy_(transitions[0].view(chains, states, states, -1))
    entering.narrow(3, 0, layout.sequences).copy_(initial.unsqueeze(2))

    # A block's matrix is P(its steps, and its last regime | the regime before it), up to a factor.
    filtered = entering * likelihood[0]
    by_option = [_normalise_(filtered)]
    for step in range(1, layout.length):
        filtered = _times(transitions[step], filtered).mul_(likelihood[step])
        evidence = _normalise_(filtered)
        if evidence.shape[2] > 1:
            by_option.append(evidence)
        filtered = _one_if_alike(filtered, step)
    # An entry of a product can matter though it is as small as `least` cubed. So each matrix is scaled to sum to
    # 1 / least, and not to one, which keeps such an entry from underflowing.
    least = smallest_probability(filtered.dtype)
    matrices = filtered * torch.stack(by_option).log_().sum(0).softmax(2).div_(least)

    # The scan makes each matrix the product of all up to its own. The first block starts from `initial` whatever the
    # option, so every product has equal columns, and any one of them is the filter at that block's end.
    for reach in layout.doublings():
        later = matrices.narrow(3, reach, layout.lanes - reach)
        joined = _times(later, matrices.narrow(3, 0, layout.lanes - reach))
        torch.div(joined, joined.sum((1, 2), keepdim=True).mul_(least), out=later)
    before = matrices.select(2, 0).roll(layout.sequences, 2)
    _normalise_(before)
    return _times(entering, before)


def _following_regimes(first: Int[Tensor, "chain state lane"], layout: _BlockLayout) -> Int[Tensor, "chain 1 lane"]:
    """The regime that follows each block, from each block's first regime for every one that could follow it."""
    maps = first.clone()
    for reach in layout.doublings():
        maps[..., :-reach] = maps[..., :-reach].gather(1, maps[..., reach:])
    return maps[:, :1].roll(-layout.sequences, 2)
