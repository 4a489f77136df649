"""The Bartlett factor of a Wishart matrix, from which every inverse-Wishart and MNIW draw is made."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from pyro.distributions import Gamma, constraints
from torch import Tensor

from torchmsvar.devices.noise import standard_normal
from torchmsvar.distributions.base import BatchedDistribution


class Bartlett(BatchedDistribution):
    """Matrices [N | B]: `leading` columns of a standard matrix normal, then a lower B with B'B ~ Wishart(df, I).

    That is the whitened form of an MNIW draw whose Gram matrix is the identity. It is for sampling only.
    """

    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, df: Float[Tensor, "*batch"], dim: int, leading: int = 0) -> None:
        self.df = df
        super().__init__(df.shape, torch.Size((dim, leading + dim)), validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Float[Tensor, "*sample_and_batch dim width"]:
        """Draw matrices."""
        dim, width = self.event_shape
        df = self.df.expand((*sample_shape, *self.batch_shape))
        row_df = df[..., None] - torch.arange(dim - 1, -1, -1, dtype=df.dtype, device=df.device)
        rows = standard_normal((*df.shape, dim, width), df).tril_(width - dim - 1)
        # `Chi2` would copy its rate from the host.
        chi_square = Gamma(row_df / 2, df.new_full((), 0.5), validate_args=False)
        rows.diagonal(width - dim, -2, -1).copy_(chi_square.rsample().sqrt())
        return rows
