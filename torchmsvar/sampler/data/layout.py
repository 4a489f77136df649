"""Where a series' values and covariates lie, for a prior that treats near ones alike."""

from typing import NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor


class Layout(NamedTuple):
    """What kind of thing each value and covariate is, and where it lies. A covariate at -1 lies nowhere."""

    value_kind: Int[Tensor, " dim"]
    value_place: Int[Tensor, " dim"]
    covariate_kind: Int[Tensor, " covariate"]
    covariate_place: Int[Tensor, " covariate"]

    @classmethod
    def plain(cls, dim: int, covariates: int) -> "Layout":
        """Values of one kind, in a line."""
        nowhere = torch.full((covariates,), -1)
        return cls(torch.zeros(dim, dtype=torch.long), torch.arange(dim), nowhere + 1, nowhere)
