"""How a shock carries through a vector autoregression."""

import torch
from jaxtyping import Float
from torch import Tensor


def impulse_responses(
    coef: Float[Tensor, "*batch dim lags*dim"], impact: Float[Tensor, "*batch dim shock"], steps: int
) -> Float[Tensor, "*batch step dim shock"]:
    """The `impact`, and what the recursion makes of it over the `steps` after it."""
    width = coef.shape[-1]
    responses = [impact]
    lagged = impact.new_zeros(*impact.shape[:-2], width, impact.shape[-1])
    for _ in range(steps):
        lagged = torch.cat([responses[-1], lagged], -2)[..., :width, :]
        responses.append(coef @ lagged)
    return torch.stack(responses, -3)


def spectral_radius(coef: Float[Tensor, "*batch dim lags*dim"]) -> Float[Tensor, "*batch"]:
    """The factor by which a shock grows at each step in the long run, on the CPU. Above one is explosive."""
    dim, width = coef.shape[-2:]
    shift = torch.eye(width - dim, width, dtype=torch.float64).expand(*coef.shape[:-2], -1, -1)
    companion = torch.cat([coef.cpu().double().nan_to_num(), shift], -2)
    return torch.linalg.eigvals(companion).abs().amax(-1)
