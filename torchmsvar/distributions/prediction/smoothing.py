"""The backward pass over new data: the regimes given every step, as probabilities or as sampled paths."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.distributions import ffbs, hmm
from torchmsvar.distributions.prediction.filtering import Particles, Segment
from torchmsvar.distributions.prediction.holes import pick, total_by
from torchmsvar.distributions.prediction.observed import Observed
from torchmsvar.distributions.prediction.parameters import Parameters


class RegimePaths(NamedTuple):
    """Each sample's regime and precision at the steps that have a regime. A complete step's precision is left at 1."""

    regime: Int[Tensor, "sequence draw sample step"]
    precision: Float[Tensor, "sequence draw sample step"]


def smoothed(
    history: Sequence[Segment], parameters: Parameters, observed: Observed
) -> Float[Tensor, "sequence draw step state"]:
    """P(regime | all that is known), at each step that has one."""
    mass = history[-1].last.log_weight.exp()
    shares = []
    for segment, earlier in _backward(history):
        shares.append(_smoothed_within(segment, segment.last.regime_shares(mass, parameters.initial.shape[-1])))
        if earlier:
            step = segment.steps.start
            parents = _parent_probabilities(earlier, parameters, observed, step)
            by_regime = (shares[-1][:, :, 0, :, None] * parents).sum(-2)
            by_parent = total_by(mass, segment.last.parent, by_regime.shape[-1])
            mass = by_regime.where(observed.is_fresh[:, step, None, None], by_parent)
    return torch.cat(shares[::-1], 2)


def sample_paths(history: Sequence[Segment], parameters: Parameters, observed: Observed, samples: int) -> RegimePaths:
    """So many paths for each sequence and draw."""
    chosen = hmm.sample_categorical(history[-1].last.log_weight.exp()[:, :, None].expand(-1, -1, samples, -1))
    parts = []
    for segment, earlier in _backward(history):
        regime = _sampled_within(segment, pick(segment.last.regime, chosen))
        parts.append((regime, pick(segment.last.precision, chosen)[..., None].expand_as(regime)))
        if earlier:
            step = segment.steps.start
            parents = pick(_parent_probabilities(earlier, parameters, observed, step), regime[..., 0])
            is_fresh = observed.is_fresh[:, step, None, None]
            chosen = hmm.sample_categorical(parents).where(is_fresh, pick(segment.last.parent, chosen))
    return RegimePaths._make(torch.cat(each, -1) for each in zip(*parts[::-1], strict=True))


def _backward(history: Sequence[Segment]) -> Iterator[tuple[Segment, Particles | None]]:
    """Each segment, from the last, with the particles before it."""
    before = [None, *(segment.last for segment in history[:-1])]
    return zip(history[::-1], before[::-1], strict=True)


def _smoothed_within(
    segment: Segment, last: Float[Tensor, "sequence draw state"]
) -> Float[Tensor, "sequence draw step state"]:
    """The regime's probabilities at each of a segment's steps, given those at its last."""
    if segment.complete is None:
        return last[:, :, None]
    # The later steps count as more evidence at the last one: the ratio by which they change its probabilities.
    ratio = last / hmm.at_least_possible(segment.filtered[:, :, -1])
    later = pad(ratio.log().transpose(0, 1)[:, :, None], (0, 0, len(segment.steps) - 1, 0))
    model = segment.complete._replace(log_likelihood=segment.complete.log_likelihood + later)
    return ffbs.smooth(model).probabilities.transpose(0, 1)


def _sampled_within(
    segment: Segment, last: Int[Tensor, "sequence draw sample"]
) -> Int[Tensor, "sequence draw sample step"]:
    """The regimes of a segment's steps, given that of its last."""
    if segment.complete is None:
        return last[..., None]
    sequences, _, samples = last.shape
    filtered = segment.filtered[:, :, None].repeat(1, 1, samples, 1, 1)
    filtered[..., -1, :] = last[..., None] == torch.arange(filtered.shape[-1], device=last.device)
    # To FFBS, each sample is a sequence.
    transition = segment.complete.transition
    if transition.shape[1] > 1:
        transition = transition[:, :, None].expand(-1, -1, samples, -1, -1, -1).flatten(1, 2)
    paths = ffbs.sample_backward(filtered.transpose(0, 1).flatten(1, 2), transition)
    return paths.unflatten(1, (sequences, samples)).transpose(0, 1)


def _parent_probabilities(
    earlier: Particles, parameters: Parameters, observed: Observed, step: int
) -> Float[Tensor, "sequence draw state particle"]:
    """Which particle came before a fresh step, given its regime."""
    onward = pick(parameters.into(observed, step), earlier.regime).log()
    return (earlier.log_weight[..., None] + onward).mT.softmax(-1)
