"""The regimes that take part in a sweep, so that the empty ones cost next to nothing.

Every regime in use is active, and each empty one with probability `rate`. Given the active set, the
posterior is confined to its regimes and gains a factor of 1 / rate for each one in use. Every move
allows for the factor, so the sweep stays exact; docs/model.md derives this. With a rate of one, all
are active, and shapes are static.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.noise import standard_uniform
from torchmsvar.sampler.sweep.blocks import count_each
from torchmsvar.sampler.sweep.metropolis import accept

_FEW_STATES = 4  # With no more than these, choosing an active set costs as much as it saves.
_CHEAP_DIM = 24  # At this many values one empty regime is active per sweep. Fewer values make them cheap, and useful.
_SPARE = 1.5  # The mean number of empty regimes that a collapsed move is given.


def activation_rate(states: int, dim: int, device: torch.device, collapsing: bool) -> float:
    """A collapsed move needs an empty regime or two. In many dimensions, no other move ever enters one."""
    if device.type != "cpu" or states <= _FEW_STATES:  # To size a smaller set, a GPU would have to be waited for.
        return 1.0
    return min(1.0, max(_SPARE * collapsing, (_CHEAP_DIM / dim) ** 4) / states)


class ActiveSet(NamedTuple):
    """Each chain's active regimes, in as many *slots* as the chain with the most needs."""

    regime: Int[Tensor, "chain slot"]
    slot: Int[Tensor, "chain state"]
    is_active: Bool[Tensor, "chain slot"]
    """False for the slots that only pad."""
    rate: float

    @classmethod
    def sample(cls, regimes: Int[Tensor, "chain row"], states: int, rate: float, spare: int = 0) -> "ActiveSet":
        """Draw the set. To insist on `spare` empty regimes is not exact."""
        if rate == 1:
            every = torch.arange(states, device=regimes.device).expand(len(regimes), -1)
            return cls(every, every, torch.ones_like(every, dtype=torch.bool), rate)
        is_empty = count_each(regimes, states) == 0
        uniform = standard_uniform(is_empty.shape, regimes.new_empty((), dtype=torch.float32))
        is_active = ~is_empty | (uniform < rate) | (is_empty.cumsum(1) <= spare)
        order = is_active.byte().argsort(dim=1, descending=True, stable=True)
        regime = order[:, : int(is_active.sum(1).max())]
        return cls(regime, order.argsort(1), is_active.gather(1, regime), rate)

    def put(self, by_regime: Float[Tensor, "chain state *rest"], by_slot: Float[Tensor, "chain slot *rest"]) -> Tensor:
        """Write each slot's over its regime's, in place."""
        chain = torch.arange(len(by_slot), device=by_slot.device)[:, None]
        return by_regime.index_put_((chain, self.regime), by_slot)

    def log_factor(self, before: Int[Tensor, "chain row"], after: Int[Tensor, "chain row"]) -> Float[Tensor, " chain"]:
        """What a move, between these regimes or slots, adds to its log acceptance ratio."""
        in_use = [(count_each(each, self.slot.shape[1]) > 0).sum(1, dtype=torch.float32) for each in (before, after)]
        return (in_use[0] - in_use[1]) * math.log(self.rate)

    def admits(self, before: Int[Tensor, "chain row"], after: Int[Tensor, "chain row"]) -> Bool[Tensor, "chain 1"]:
        """The Metropolis step that makes a reversible move exact if it took no account of the active set."""
        if self.rate == 1:
            return self.is_active[:, :1]
        return accept(self.log_factor(before, after))[:, None]
