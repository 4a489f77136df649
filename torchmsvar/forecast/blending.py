"""Blending the VAR's forecast with the pace's and the load profile's, by averaging their quantiles."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.devices.kernels import sort, sort_with_order
from torchmsvar.devices.tensors import send

# Variance added to a blend from few training days: a constant, and a factor on the squared disagreement.
# With these, the least well covered of 22 validation routes that were trained on four days has 85 % coverage.
_SHARED_ERROR, _OF_DISAGREEMENT = 10.0, 4.0
_CANCELLED = 0.2  # The variance share lost in an even blend. Five routes with many days go from 93 to 91 % coverage.
_FEWEST_DAYS, _MOST_APART = 4, 3.0
_ONE_SIGMA = (0.16, 0.5, 0.84)

_RowSamples = Float[Tensor, "row sample"]


def blend(
    modelled: _RowSamples, paced: _RowSamples, share: Float[np.ndarray, " #row"], days: Float[np.ndarray, " #row"]
) -> _RowSamples:
    """Blend unsorted samples. The result keeps the VAR's ranks, and so stays joint with its loads."""
    ranked, order = sort_with_order(modelled)
    return torch.empty_like(modelled).scatter_(1, order, blend_ranked(ranked, sort(paced), share, days))


def blend_loads(modelled: _RowSamples, profiled: _RowSamples, share: Float[np.ndarray, " row"]) -> _RowSamples:
    """Average the quantiles of unsorted loads. The result keeps the profile's ranks, which follow the arrivals."""
    ranked, order = sort_with_order(profiled)
    return torch.empty_like(profiled).scatter_(1, order, ranked.lerp(sort(modelled), send(share[:, None], ranked)))


def blend_ranked(
    modelled: _RowSamples, paced: _RowSamples, share: Float[np.ndarray, " #row"], days: Float[np.ndarray, " #row"]
) -> _RowSamples:
    """Blend sorted samples: each quantile is the mean of the VAR's and the pace's, with weight `share` on the VAR.

    Some of their errors cancel, so the blend is narrowed. But two forecasts from the same few training `days` are
    wrong together. It is then widened, and the more so the further apart they are, though never into the past.
    """
    weight = send(share[:, None], modelled)
    ranked = torch.lerp(paced, modelled, weight)
    low, middle, high = (int(level * ranked.shape[1]) for level in _ONE_SIGMA)
    apart = (modelled[:, middle] - paced[:, middle]) / ((ranked[:, high] - ranked[:, low]) / 2 + 1)
    extra_variance = _SHARED_ERROR + _OF_DISAGREEMENT * apart.square().clamp(max=_MOST_APART**2)
    extra_variance = extra_variance[:, None] / send(days.clip(_FEWEST_DAYS)[:, None] ** 2.0, modelled)
    factor = (1 + 4 * weight * (1 - weight) * (extra_variance - _CANCELLED)).sqrt()
    scaled = torch.lerp(ranked[:, middle, None], ranked, factor)
    soonest = torch.minimum(ranked, ranked / factor.square())
    return torch.where(factor > 1, scaled.maximum(soonest), scaled)
