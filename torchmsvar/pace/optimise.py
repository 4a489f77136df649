"""Maximum a posteriori estimates of effects that have standard normal priors."""

from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

Effects = dict[str, Tensor]

_HISTORY = 15


def most_likely(
    shapes: Mapping[str, tuple[int, ...]],
    losses: Callable[[Effects], Iterable[Tensor]],
    iterations: int,
    like: Tensor,
) -> Effects:
    """Find the mode by L-BFGS from zero. `losses` yields the negative log-likelihood in pieces, to bound memory."""
    with torch.enable_grad():
        effects = {name: like.new_zeros(shape, requires_grad=True) for name, shape in shapes.items()}
        optimiser = torch.optim.LBFGS(
            list(effects.values()), max_iter=iterations, history_size=_HISTORY, line_search_fn="strong_wolfe"
        )

        def total() -> Tensor:
            optimiser.zero_grad()
            prior = torch.stack([effect.square().sum() / 2 for effect in effects.values()]).sum()
            prior.backward()
            value = prior.detach()
            for loss in losses(effects):
                loss.backward()
                value = value + loss.detach()
            return value

        optimiser.step(total)
    return {name: effect.detach() for name, effect in effects.items()}
