"""With one regime there is no path to draw: a regression given the holes, and that is all.

Holes change only the lags and values of a few rows. So the covariates are regressed out once, and a sweep factorises
only what is left, which is half as wide.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.distributions.inverse_wishart import bartlett_rows
from torchmsvar.distributions.linalg import cholesky, invert_tril, log_diagonal
from torchmsvar.distributions.mniw import log_normaliser
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior


class Settled(NamedTuple):
    """What no hole changes. A row is split into its *fixed* columns, the intercept and covariates, and its *rest*."""

    scatter: Float[Tensor, "#chain rest rest"]
    """Of the prior's and the whole rows' rest, about its regression on their fixed columns."""
    predicted: Float[Tensor, "#chain holey rest"]
    """What that regression gives for the rows with holes."""
    white: Float[Tensor, "#chain holey fixed"]
    """Their fixed columns, whitened by the Gram matrix of all the rows."""
    to_fixed: Float[Tensor, "#chain width fixed"]
    """Takes a regression on the whitened fixed columns and on the residuals back to one on the fixed columns."""
    log_root: Float[Tensor, "#chain fixed"]

    @classmethod
    def of(cls, data: Sequences, prior: Prior) -> "Settled":
        """The sums are in the prior's dtype."""
        fixed = data.rows.shape[1] - data.dim * (1 + data.lags)
        rows = data.rows.to(prior.gram.dtype)
        whole = rows.index_fill(0, data.holey_rows, 0)
        gram = prior.gram[:, 0] + whole.T @ whole
        root = invert_tril(cholesky(gram[:, :fixed, :fixed]))
        explained = root @ gram[:, :fixed, fixed:]
        slopes = root.mT @ explained
        holey = rows[data.holey_rows, :fixed]
        full_root = invert_tril(cholesky(gram[:, :fixed, :fixed] + holey.T @ holey))
        narrow = (holey @ slopes, holey @ full_root.mT, torch.cat([full_root, -slopes.mT], 1))
        predicted, white, to_fixed = (each.to(data.rows.dtype) for each in narrow)
        return cls(
            gram[:, fixed:, fixed:] - explained.mT @ explained, predicted, white, to_fixed, log_diagonal(full_root)
        )


def draw_regression(
    holey: Float[Tensor, "#chain holey width"], count: int, settled: Settled, prior: Prior, chains: int
) -> tuple[Float[Tensor, "chain 1 dim width"], Float[Tensor, " chain"]]:
    """A whitened regression for each chain, and log p(rows), from the filled ones of `count` rows."""
    fixed = settled.white.shape[-1]
    residual = holey[..., fixed:] - settled.predicted
    explained = settled.white.mT @ residual
    tril = cholesky(settled.scatter + residual.mT @ (residual - settled.white @ explained))
    df = prior.df + count
    drawn = bartlett_rows(df.to(holey.dtype).expand(chains), prior.dim, leading=holey.shape[2] - prior.dim)
    # The standard draw becomes the regression in place: first on the residuals, and then on the fixed columns.
    of_rest = torch.linalg.solve_triangular(tril.to(holey.dtype), drawn[..., fixed:], upper=False, left=False)
    drawn[..., :fixed] -= of_rest @ residual.mT @ settled.white
    drawn[..., fixed:] = of_rest
    drawn[..., :fixed] = drawn @ settled.to_fixed.squeeze(0)
    log_root = torch.cat([settled.log_root.expand(len(tril), -1), -log_diagonal(tril)], -1)
    evidence = log_normaliser(log_root, df, prior.dim) - prior.log_normaliser[:, 0]
    return drawn[:, None], evidence.expand(chains)
