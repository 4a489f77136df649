"""The regimes that take part in a sweep, so that the empty ones cost next to nothing.

Every regime in use is called up, and each empty one with probability `rate`. Given that roster, the
posterior is confined to its regimes and gains a factor of 1 / rate for each one in use. Every move
allows for the factor, so the sweep stays exact. With a rate of one, all are called, and shapes are static.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torchmsvar.noise import standard_uniform
from torchmsvar.sampler.sweep.blocks import tally
from torchmsvar.sampler.sweep.metropolis import accept

_CHEAP_DIM = 24
_SPARE = 1.5


def calling_rate(states: int, dim: int, device: torch.device, collapsing: bool) -> float:
    """A collapsed move needs an empty regime or two. In many dimensions, no other move ever enters one."""
    if device.type != "cpu" or states <= 4:  # To size a shorter roster, a GPU would have to be waited for.
        return 1.0
    return min(1.0, max(_SPARE * collapsing, (_CHEAP_DIM / dim) ** 4) / states)


class Roster(NamedTuple):
    """Each chain's regimes, in as many slots as the chain with the most needs."""

    regime: Int[Tensor, "chain slot"]
    slot: Int[Tensor, "chain state"]
    called: Bool[Tensor, "chain slot"]
    """False for the slots that only pad."""
    rate: float

    @classmethod
    def call(cls, regimes: Int[Tensor, "chain row"], states: int, rate: float, spare: int = 0) -> "Roster":
        """Draw a roster. To insist on `spare` empty regimes is not exact."""
        if rate == 1:
            every = torch.arange(states, device=regimes.device).expand(len(regimes), -1)
            return cls(every, every, torch.ones_like(every, dtype=torch.bool), rate)
        empty = tally(regimes, states) == 0
        chance = standard_uniform(empty.shape, regimes.new_empty((), dtype=torch.float32))
        called = ~empty | (chance < rate) | (empty.cumsum(1) <= spare)
        order = called.byte().argsort(dim=1, descending=True, stable=True)
        regime = order[:, : int(called.sum(1).max())]
        return cls(regime, order.argsort(1), called.gather(1, regime), rate)

    def log_factor(self, before: Int[Tensor, "chain row"], after: Int[Tensor, "chain row"]) -> Tensor:
        """What a move, between these regimes or slots, adds to its log acceptance ratio."""
        in_use = [(tally(each, self.slot.shape[1]) > 0).sum(1, dtype=torch.float32) for each in (before, after)]
        return (in_use[0] - in_use[1]) * math.log(self.rate)

    def admits(self, before: Int[Tensor, "chain row"], after: Int[Tensor, "chain row"]) -> Bool[Tensor, "chain 1"]:
        """The Metropolis step that makes a reversible move exact if it took no account of the roster."""
        if self.rate == 1:
            return self.called[:, :1]
        return accept(self.log_factor(before, after))[:, None]
