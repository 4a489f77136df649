"""Forecast quantities that are traced at every draw. Unlike the parameters, they carry no regime labels."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions.linalg import log_diagonal
from torchmsvar.sampler.blocks import tally
from torchmsvar.sampler.sequences import Sequences

_ROWS = 8


class Probes(NamedTuple):
    """For a few rows seen halfway, the forecast of what each kind of value adds up to in the other half."""

    rows: Float[Tensor, "probe width"]
    sums: Float[Tensor, "rest kind"]

    @classmethod
    def of(cls, data: Sequences, kind: Int[Tensor, " dim"]) -> "Probes":
        """Spread the probes over the rows with the fewest holes."""
        holes = data.missing.sum(-1).cpu()
        candidates = (holes <= holes.kthvalue(min(_ROWS, len(holes))).values).nonzero()[:, 0]
        chosen = candidates[torch.linspace(0, len(candidates) - 1, _ROWS).long()]
        rest = kind[data.dim // 2 :]
        return cls(data.rows[chosen.to(data.rows.device)], (rest[:, None] == rest.unique()).to(data.rows))

    def forecast(
        self, emission: Float[Tensor, "chain state dim width"], regimes: Int[Tensor, "chain row"]
    ) -> Float[Tensor, "chain quantity"]:
        """The means and standard deviations, with the regimes weighed by their use and by the half seen."""
        (states, dim), rest = emission.shape[1:3], len(self.sums)
        seen = dim - rest
        white = emission @ self.rows.T
        fit = log_diagonal(emission[..., -dim:])[..., :seen, None] - white[:, :, :seen].square() / 2
        weight = (tally(regimes, states).to(white.dtype).log()[..., None] + fit.sum(2)).softmax(1)[..., None]
        loading = torch.linalg.solve_triangular(emission[..., -rest:, -rest:].mT, self.sums, upper=True)
        means = self.rows[:, -rest:] @ self.sums - white[:, :, seen:].mT @ loading
        mean = (weight * means).sum(1)
        variance = (weight * ((means - mean[:, None]).square() + loading.square().sum(2, keepdim=True))).sum(1)
        return torch.cat([mean, variance.sqrt()], -1).flatten(1)
